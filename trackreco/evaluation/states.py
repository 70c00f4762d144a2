"""Figures of the states that `fit --at` gives."""

from typing import Any

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.errors import Status
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.tally import Tally
from trackreco.evaluation.tracks import compare_states
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, Collection
from trackreco.fitting.tables import normal_axes
from trackreco.jit import Array


def tally_states(
    tally: Tally,
    states: Collection,
    geometry: Geometry,
    truth: Matching | None,
    names: tuple[str, ...],
) -> None:
    tally.sections.add("states")
    place, good = states.integers("at"), states.integers("status") == Status.GOOD
    true = _true_states(states, truth, good) if truth and truth.has_crossings else None
    for index in np.unique(place):
        name, here = names[index] if 0 <= index < len(names) else str(index), place == index
        tally.count(("states", name, "tracks"), here)
        tally.count(("states", name, "reached"), here & good)
        if true is not None:
            chosen = here & np.isfinite(true[:, 0])
            compare_states(tally, ("states", name), states, chosen, true[chosen], geometry)


def state_figures(tally: Tally) -> dict[str, Any]:
    names = [
        key[1]
        for key in tally.counts
        if isinstance(key, tuple) and key[::2] == ("states", "tracks")
    ]
    return {
        name: {
            "reached": tally.ratio(("states", name, "reached"), ("states", name, "tracks")),
            **tally.summaries("states", name),
        }
        for name in names
    }


def _true_states(states: Collection, truth: Matching, good: Array) -> Array:
    """On a sensor, or where a particle starts that is primary or has an origin hit. Else NaN."""
    tracks, ids = Collection(states.events, "track"), truth.geometry.planes["id"]
    track, true = states.links("track", tracks), np.full((len(states), 5), np.nan)
    wanted, order = states.integers("plane"), np.argsort(ids)
    plane = order[np.searchsorted(ids, wanted, sorter=order).clip(max=len(ids) - 1)]
    at = truth.crossings_at(np.where(good & (wanted >= 0), plane, -1), track)
    true[at >= 0] = truth.crossings.matrix(PARAMETERS)[at[at >= 0]]
    particles, particle = truth.particles, truth.particle[track]
    if not all(column in particles for column in (*POSITION, *MOMENTUM, "q", "parent")):
        return true
    at_start = np.append(particles.integers("parent") < 0, False)[particle]
    if "origin" in tracks:
        at_start |= (tracks.integers("origin")[track] >= 0) & (particle >= 0)
    rows = np.flatnonzero(good & (wanted < 0) & at_start)
    axes = normal_axes(states.matrix(MOMENTUM)[rows])
    offset = particles.matrix(POSITION)[particle[rows]] - states.matrix(POSITION)[rows]
    offset, p = (
        np.einsum("nij,nj->ni", axes, x)
        for x in (offset, particles.matrix(MOMENTUM)[particle[rows]])
    )
    slopes = p[:, :2] / p[:, 2:]
    qop = particles.numbers("q")[particle[rows]] / np.linalg.norm(p, axis=1)
    true[rows] = np.c_[offset[:, :2] - slopes * offset[:, 2:], slopes, qop]
    return true
