"""Turns the outcome of a fit into the columns of `track`, `trackhit` and `state`."""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import W
from trackreco.event_model.events import MOMENTUM, Collection, Table, covariance_columns
from trackreco.event_model.fit_tables import (
    ASSIGNMENT_COLUMNS,
    KINK_COLUMNS,
    RESIDUAL_COLUMNS,
    STATE_COLUMNS,
    FitResults,
)
from trackreco.event_model.helix_parameters import HELIX_CONVENTIONS, helix_columns
from trackreco.event_model.hit_frames import sensor_frames
from trackreco.event_model.one_projection import depends_on, unmeasured_axis
from trackreco.event_model.track_table import TrackHitTable
from trackreco.fitting.fitters.timtrack.columns import TIMING_COLUMNS
from trackreco.fitting.hypotheses import FitOutcome
from trackreco.fitting.postfit.driver import CONSTRAINTS, PostFit
from trackreco.fitting.postfit.extrapolation import ExtrapolatedStates
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.traits import HAS_ALTERNATIVES
from trackreco.numerics.arrays import Array, FloatArray, IntArray
from trackreco.numerics.jagged import parents_from_offsets
from trackreco.propagation.curvilinear import curvilinear_frames


def optional_branches() -> list[str]:
    """Returns the branches of `track` and `trackhit` that a fit writes only with some settings."""
    helices = [
        f"{name}_{key}"
        for name, convention in HELIX_CONVENTIONS.items()
        for key in (*convention.names, *covariance_columns(convention.names))
    ]
    constraints = [f"{name}_{part}" for name in CONSTRAINTS for part in ("chi2", "weight")]
    of_tracks = [*helices, *constraints, "cluster", *TIMING_COLUMNS]
    of_hits = RESIDUAL_COLUMNS + ASSIGNMENT_COLUMNS + KINK_COLUMNS
    return [f"track_{name}" for name in of_tracks] + [f"trackhit_{name}" for name in of_hits]


def output_tables(
    outcome: FitOutcome, geometry: Geometry, track_hits: TrackHitTable, hits: Collection
) -> dict[str, Table]:
    """Returns a table for each collection that the fit writes to."""
    results, postfit, offsets = outcome.results, outcome.postfit, track_hits.event_offsets
    tables: dict[str, Table] = {
        "track": (offsets, _track_columns(outcome, geometry, hits)),
        "trackhit": (
            track_hits.offsets[offsets],
            _track_hit_columns(results, postfit, geometry, track_hits),
        ),
    }
    if postfit.states_at:
        tables["state"] = _state_table(postfit.states_at, results, geometry, offsets)
    return tables


def _track_columns(outcome: FitOutcome, geometry: Geometry, hits: Collection) -> dict[str, Array]:
    """Returns the columns of `track`. A track of the opposite charge becomes the antiparticle."""
    results, postfit = outcome.results, outcome.postfit
    columns, is_good = _state_columns(results, geometry), results.status == Status.GOOD
    sign = np.where(columns["qop"] * outcome.charge < 0, -1, 1).astype(np.int32)
    columns["q"] = outcome.charge * sign * is_good
    columns |= {"pdg": outcome.pdg * sign, "ndf": results.ndf, "engine": outcome.engine}
    if geometry.has(SensorKind.ORIGIN):
        columns["origin_weight"] = results.origin_weight
    columns |= _constraint_columns(postfit, hits)
    if postfit.settings.is_timed:
        columns |= zip(TIMING_COLUMNS, np.where(is_good, postfit.timing, np.nan))
    for name, states in zip(postfit.settings.helix, postfit.helix_states):
        columns |= helix_columns(name, geometry, np.where(is_good, states.numbers, np.nan))
    return columns


def _state_columns(states: FitResults | ExtrapolatedStates, geometry: Geometry) -> dict[str, Array]:
    """Returns the status, the plane's id and STATE_COLUMNS. Without a field, q/p is unmeasured."""
    numbers = dict(zip(STATE_COLUMNS, states.numbers))
    numbers["dir"] = np.nan_to_num(numbers["dir"]).astype(np.int32)
    if not geometry.has_field:
        numbers["cov_qop_qop"][states.status == Status.GOOD] = np.inf
    if (axis := geometry.derived(unmeasured_axis)) is not None:
        _mark_unmeasured(numbers, states, geometry, axis)
    ids = np.append(geometry.planes["id"], -1)  # So the index −1 gives the id −1.
    return {"status": states.status, "plane": ids[states.plane], **numbers}


def _mark_unmeasured(
    numbers: dict[str, Array],
    states: FitResults | ExtrapolatedStates,
    geometry: Geometry,
    axis: FloatArray,
) -> None:
    """Gives an infinite variance to each position and slope that depends on those along `axis`."""
    rows = np.flatnonzero(states.status == Status.GOOD)
    axes = curvilinear_frames(np.column_stack([numbers[name][rows] for name in MOMENTUM]))
    is_on_plane = states.plane[rows] >= 0
    on_plane = rows[is_on_plane]
    frames = sensor_frames(geometry, states.plane[on_plane], *(numbers[n][on_plane] for n in "uv"))
    axes[is_on_plane] = np.stack([frames.u_axis, frames.v_axis, frames.normal], axis=1)
    depends = depends_on(axes, axis)
    for k, name in enumerate("uv"):
        unmeasured = rows[depends[:, k] | depends[:, W]]
        numbers[f"cov_{name}_{name}"][unmeasured] = np.inf
        numbers[f"cov_d{name}_d{name}"][unmeasured] = np.inf


def _constraint_columns(postfit: PostFit, hits: Collection) -> dict[str, Array]:
    """Returns each wanted constraint's rise of χ², and its weight: 1 if it was kept, or else 0."""
    settings, columns = postfit.settings, dict[str, Array]()
    for name, chi2_rise in zip(CONSTRAINTS, postfit.chi2_rises):
        if name in settings.constrain:
            weight = 1.0 * (chi2_rise < settings.constraint_chi2)
            columns |= {f"{name}_chi2": chi2_rise, f"{name}_weight": weight}
    if "energy" in settings.constrain:
        columns["cluster"] = hits.local(postfit.cluster)
    return columns


def _track_hit_columns(
    results: FitResults, postfit: PostFit, geometry: Geometry, track_hits: TrackHitTable
) -> dict[str, Array]:
    """Returns the columns of `trackhit`, in its own order. A hit's weight is 1 by default."""
    columns = dict(zip(ASSIGNMENT_COLUMNS, results.assignments))
    if not geometry.has_trait(HAS_ALTERNATIVES):
        columns = {"weight": columns["weight"]}
    if results.assignments.size:
        columns["weight"] = np.nan_to_num(columns["weight"], nan=1.0)
    else:
        columns["weight"] = np.ones(len(track_hits.hit_rows))
    if postfit.settings.residuals:
        columns |= zip(RESIDUAL_COLUMNS, results.residuals)
    if postfit.settings.kinks:
        columns |= zip(KINK_COLUMNS, postfit.kinks)
    order = (
        slice(None)
        if isinstance(track_hits.trackhit_rows, slice)
        else np.argsort(track_hits.trackhit_rows)
    )
    return {name: values[order] for name, values in columns.items()}


def _state_table(
    states_at: list[ExtrapolatedStates], results: FitResults, geometry: Geometry, offsets: IntArray
) -> Table:
    """Returns the collection `state`: a row for each track and place, the places running fastest.

    A track whose fit failed has that status at every place.
    """
    places, stacked = len(states_at), (np.stack(parts, axis=-1) for parts in zip(*states_at))
    rows = ExtrapolatedStates(*(values.reshape(*values.shape[:-2], -1) for values in stacked))
    fit_status = np.repeat(results.status, places)
    status = np.where(fit_status, fit_status, rows.status)
    track = np.arange(offsets[-1]) - offsets[parents_from_offsets(offsets)]
    columns = {
        "track": np.repeat(track, places).astype(np.int32),
        "at": np.tile(np.arange(places, dtype=np.int32), offsets[-1]),
        **_state_columns(rows._replace(status=status), geometry),
    }
    del columns["chi2"]
    return offsets * places, columns
