"""The figures of the extrapolated track states that `fit --at` writes."""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import PARAMETER_NAMES, STATE_DIMENSION, U, W
from trackreco.evaluation.accumulators import Figures, Tally
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.tracks import tally_parameter_residuals
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE
from trackreco.propagation.curvilinear import curvilinear_frames


def tally_states(
    tally: Tally,
    states: Collection,
    geometry: Geometry,
    matching: TrackMatching | None,
    names: tuple[str, ...],
) -> None:
    """Counts the tracks that reach each destination of these `names`, and fills their residuals."""
    tally.sections.add("states")
    destination, is_good = states.integers("at"), states.integers("status") == Status.GOOD
    true = None
    if matching and matching.has_crossings:
        true = _true_parameters(states, matching, is_good)
    for index in np.unique(destination):
        name = names[index] if 0 <= index < len(names) else str(index)
        is_here = destination == index
        tally.count(("states", name, "tracks"), is_here)
        tally.count(("states", name, "reached"), is_here & is_good)
        if true is not None:
            is_chosen = is_here & np.isfinite(true[:, U])
            key = "states", name
            tally_parameter_residuals(tally, key, states, is_chosen, true[is_chosen], geometry)


def state_figures(tally: Tally) -> Figures:
    """Returns the section `states` of the figures, with a part for each destination."""
    figures: Figures = {}
    for key in tally.counts:
        match key:
            case ("states", name, "tracks"):
                reached = tally.ratio(("states", name, "reached"), key)
                figures[str(name)] = {"reached": reached, **tally.summaries("states", name)}
    return figures


def _true_parameters(states: Collection, matching: TrackMatching, is_good: BoolArray) -> FloatArray:
    """Returns the true parameters for each state, or NaN where they are not known.

    They are known on a sensor. A state on no plane is compared with the start of its particle, if
    that is a primary particle or if the track has an origin hit.
    """
    tracks, ids = Collection(states.events, "track"), matching.geometry.planes["id"]
    track, true = states.links("track", tracks), np.full((len(states), STATE_DIMENSION), np.nan)
    plane_id, order = states.integers("plane"), np.argsort(ids)
    plane = order[np.searchsorted(ids, plane_id, sorter=order).clip(max=len(ids) - 1)]
    crossing = matching.crossings_at(np.where(is_good & (plane_id >= 0), plane, NONE), track)
    true[crossing >= 0] = matching.crossings.matrix(PARAMETER_NAMES)[crossing[crossing >= 0]]

    particles, particle = matching.particles, matching.particle[track]
    if not all(column in particles for column in (*POSITION, *MOMENTUM, "q", "parent")):
        return true
    # A ghost's index of NONE finds the appended element.
    is_at_start = np.append(particles.integers("parent") < 0, False)[particle]
    if "origin" in tracks:
        is_at_start |= (tracks.integers("origin")[track] >= 0) & (particle >= 0)
    rows = np.flatnonzero(is_good & (plane_id < 0) & is_at_start & matching.first_leg[track])
    true[rows] = _parameters_of_starts(states, rows, particles, particle[rows])
    return true


def _parameters_of_starts(
    states: Collection, rows: IntArray, particles: Collection, particle: IntArray
) -> FloatArray:
    """Returns the start of each particle, moved straight to the curvilinear plane of its state."""
    axes = curvilinear_frames(states.matrix(MOMENTUM)[rows])
    offset = particles.matrix(POSITION)[particle] - states.matrix(POSITION)[rows]
    local_offset = np.einsum("nij,nj->ni", axes, offset)
    local_momentum = np.einsum("nij,nj->ni", axes, particles.matrix(MOMENTUM)[particle])
    slopes = local_momentum[:, :W] / local_momentum[:, W:]
    qop = particles.numbers("q")[particle] / np.linalg.norm(local_momentum, axis=1)
    return np.column_stack([local_offset[:, :W] - slopes * local_offset[:, W:], slopes, qop])
