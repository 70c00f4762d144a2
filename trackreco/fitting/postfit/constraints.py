"""Constraints on fitted tracks: where and when they start, their speed or mass, and their energy.

Most are a virtual state that measures something, such as a calorimeter's energy (Johnson, section
16). The track is fitted again with it, and keeps the constraint if its χ² rises by less than a cut.
Each function returns the batch after that, and the rise of each χ². The rise is NaN where the
constraint could not be tried.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import LOCAL_POSITION, SLOPES, W
from trackreco.event_model.fit_tables import STATE_COLUMNS
from trackreco.event_model.hits import Hits
from trackreco.event_model.track_states import (
    NO_TRACK_HIT,
    REFERENCE_SLOWNESS,
    RUNNING,
    FitBatch,
    TrackState,
)
from trackreco.fitting.fitters.timtrack.solver import ASSUMED_MASS_CONSTRAINT, VERTEX_CONSTRAINT
from trackreco.fitting.postfit.extrapolation import ExtrapolatedStates, extrapolate
from trackreco.fitting.postfit.virtual_states import (
    insert_states_at_goals,
    insert_virtual_states,
    spot_metric,
    target_metric,
)
from trackreco.fitting.trajectory.driver import GeneralEngine
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.kalman.gain_matrix import Estimate, predicted_chi2
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import (
    NONE,
    concatenate_ranges,
    offsets_from_parents,
    parents_from_offsets,
)
from trackreco.numerics.records import RecordArray, as_records
from trackreco.propagation.parameters import CLOSEST_APPROACH

MIN_START_VARIANCE = 1e-8  # [mm² or ns²] The least variance of where or when tracks start.


class CalorimeterClusters(NamedTuple):
    """The hits on calorimeters that have an energy."""

    hit_rows: IntArray  # Their rows of `hit`.
    first: IntArray  # For each track, the index in `hit_rows` of the first that is in its event.
    stop: IntArray  # For each track, the index after that of the last.


def find_clusters(
    geometry: Geometry, hits: Hits, event_of_hit: IntArray, track_offsets: IntArray
) -> CalorimeterClusters:
    """Returns the clusters among the hits. `track_offsets` say where each event's tracks begin."""
    is_cluster = geometry.planes["kind"][hits.plane] == SensorKind.CALORIMETER
    if is_cluster.any():
        is_cluster &= (hits.amp > 0) & (hits.amp < np.inf)
    rows = np.flatnonzero(is_cluster)
    offsets, event = (
        offsets_from_parents(event_of_hit[rows], len(track_offsets) - 1),
        parents_from_offsets(track_offsets),
    )
    return CalorimeterClusters(rows, offsets[event], offsets[event + 1])


def _refit_and_choose(
    engine: GeneralEngine, batch: FitBatch, constrained: FitBatch, max_chi2: float
) -> tuple[FitBatch, FloatArray]:
    """Refits the RUNNING fits of the `constrained` copy of a batch, and takes the compatible ones.

    The batch that it returns has the states of both, and each fit points to one of its versions.
    """
    is_tried = constrained.fits["status"] == RUNNING
    engine.refit(constrained)
    chi2_rise = (constrained.fits["solution"]["chi2"] - batch.fits["solution"]["chi2"]).clip(0)
    chi2_rise[~is_tried | (constrained.fits["status"] != Status.GOOD)] = np.nan
    fits = batch.fits.copy()
    fits["first"] += len(constrained.states)
    fits["stop"] += len(constrained.states)
    fits[chi2_rise < max_chi2] = constrained.fits[chi2_rise < max_chi2]
    states = np.concatenate([constrained.states, batch.states], dtype=batch.states.dtype)
    return FitBatch(fits, as_records(TrackState, states), batch.fit_mask), chi2_rise


def constrain_slowness(
    engine: GeneralEngine, batch: FitBatch, constraint: int, max_chi2: float
) -> tuple[FitBatch, FloatArray]:
    """Switches on the timed solver's constraint with this index, that of the speed or the mass."""
    count = len(batch.fits)
    copy, _ = insert_virtual_states(batch, np.zeros(count, int), wanted=np.zeros(count, bool))
    copy.fits["status"], copy.fits["timing"]["constraints"][:, constraint] = RUNNING, 1
    return _refit_and_choose(engine, batch, copy, max_chi2)


def constrain_start_time(
    engine: GeneralEngine,
    batch: FitBatch,
    time: FloatArray,
    time_variance: FloatArray,
    max_chi2: float,
) -> tuple[FitBatch, FloatArray]:
    """Makes each track leave the target at its `time`, unless that is NaN."""
    geometry, count = engine.geometry, len(batch.fits)
    needs_state = batch.states["hit"]["track_hit"][batch.fits["first"]] != NO_TRACK_HIT
    goals, metric = np.full(count, CLOSEST_APPROACH), target_metric(geometry)
    constrained, _, _ = insert_states_at_goals(
        engine, batch, np.zeros(count, int), needs_state, goals, metric
    )
    fits = constrained.fits
    first: RecordArray[TrackState] = constrained.states[fits["first"]]
    # A track that starts off the surface of its first state passes that earlier or later.
    depth_variance = ((first["surface"]["axes"][:, W] @ geometry.target_errors.T) ** 2).sum(axis=1)
    path_variance = depth_variance * (
        1 + (first["reference"]["parameters"][:, SLOPES] ** 2).sum(axis=1)
    )
    passing_variance = path_variance * first["timing"]["reference"][:, REFERENCE_SLOWNESS] ** 2
    has_unknown_depth = (first["hit"]["kind"] != SensorKind.ORIGIN) & (
        fits["timing"]["constraints"][:, VERTEX_CONSTRAINT] == 0
    )
    variance = time_variance + has_unknown_depth * passing_variance + MIN_START_VARIANCE
    fits["timing"]["start_constraint"] = np.c_[time, 1 / variance]
    fits["timing"]["constraints"][:, ASSUMED_MASS_CONSTRAINT] = 0
    fits["status"][~needs_state] = RUNNING
    fits["status"][np.isnan(time)] = Status.GOOD
    return _refit_and_choose(engine, batch, constrained, max_chi2)


def constrain_to_spot(
    engine: GeneralEngine, batch: FitBatch, point: FloatArray, errors: FloatArray, max_chi2: float
) -> tuple[FitBatch, FloatArray]:
    """Makes each track that has no origin hit start in a spot around a `point`.

    The rows of `errors` are the spot's three independent σ. They are zero for a known vertex.
    """
    count, metric = len(batch.fits), spot_metric(errors)
    wanted = batch.states["hit"]["kind"][batch.fits["first"]] != SensorKind.ORIGIN
    constrained, new, _ = insert_states_at_goals(
        engine, batch, np.zeros(count, int), wanted, np.full(count, CLOSEST_APPROACH), metric, point
    )
    constrained.fits["timing"]["constraints"][:, VERTEX_CONSTRAINT] = not errors.any()
    spots: RecordArray[TrackState] = constrained.states[new]
    # These are the u and v at which the track meets the spot's surface, if it starts one σ away.
    local = spots["surface"]["axes"] @ errors.T
    shifts = local[:, :W] - spots["reference"]["parameters"][:, SLOPES, None] * local[:, W:]
    # Along the principal axes of their covariance, the spot is two independent measurements of 0.
    variances, principal_axes = np.linalg.eigh(np.nan_to_num(shifts @ shifts.swapaxes(1, 2)))
    spots["hit"]["kind"] = SensorKind.BEAM_SPOT
    spots["assignment"]["probabilities"] = 1
    spots["measurement"]["values"] = spots["measurement"]["rows"] = 0
    spots["measurement"]["rows"][..., LOCAL_POSITION] = principal_axes.swapaxes(1, 2)
    spots["measurement"]["variance"] = variances + MIN_START_VARIANCE
    spots["measurement"]["weights"] = 1 / spots["measurement"]["variance"]
    constrained.states[new] = spots
    return _refit_and_choose(engine, batch, constrained, max_chi2)


def _match_clusters(
    engine: GeneralEngine,
    tracks: IntArray,
    clusters: CalorimeterClusters,
    on_calorimeter: ExtrapolatedStates,
    max_chi2: float,
) -> IntArray:
    """Returns the row of `hit` of the cluster that best fits each track's position, or NONE."""
    hits, planes = engine.tracks.hits, engine.geometry.planes
    cluster, owner = concatenate_ranges(clusters.first[tracks], clusters.stop[tracks])
    track, hit = tracks[owner], clusters.hit_rows[cluster]  # Every pair within an event.
    u, v, uu, uv, vv = (
        on_calorimeter.numbers[STATE_COLUMNS.index(name), track]
        for name in ("u", "v", "cov_u_u", "cov_v_u", "cov_v_v")
    )
    variances = planes["sigma"][hits.plane[hit]] ** 2
    for axis, errors in enumerate((hits.sigma_u, hits.sigma_v)):
        if len(errors):
            variances[:, axis] = errors[hit] ** 2
    prediction = Estimate(np.array([u, v]), np.array([[uu, uv], [uv, vv]]))
    position = np.array([hits.u[hit], hits.v[hit]])
    chi2 = predicted_chi2(prediction, position, variances.T + hits.alignment_variance, 1.0)[0]
    matches = np.flatnonzero((chi2 < max_chi2) & (on_calorimeter.plane[track] == hits.plane[hit]))
    matches = matches[np.argsort(-chi2[matches], kind="stable")]
    best = np.full(len(tracks), NONE)
    best[owner[matches]] = hit[matches]  # The last to be written has the lowest χ².
    return best


def constrain_energy(
    engine: GeneralEngine,
    batch: FitBatch,
    clusters: CalorimeterClusters,
    on_calorimeter: ExtrapolatedStates,
    max_chi2: float,
) -> tuple[FitBatch, FloatArray, IntArray]:
    """Gives each track the energy of its cluster. The third result is that cluster's hit, or NONE.

    It writes the tracks' states on the calorimeters into `on_calorimeter`, to match them.
    """
    hits, planes = engine.tracks.hits, engine.geometry.planes
    extrapolate(
        engine, batch, np.flatnonzero(planes["kind"] == SensorKind.CALORIMETER), on_calorimeter
    )
    cluster = _match_clusters(engine, batch.fits["track"], clusters, on_calorimeter, max_chi2)
    goals, chi2_rises = hits.plane[cluster].astype(np.int64), np.full(len(cluster), np.nan)
    for is_corrected in np.unique(planes["energy_is_corrected"][goals[cluster != NONE]]):
        wanted = (cluster != NONE) & (planes["energy_is_corrected"][goals] == is_corrected)
        first, stop = batch.fits["first"], batch.fits["stop"]
        if is_corrected:  # The energy is then that at the first hit, so it joins that crossing.
            first_hit = (batch.states["hit"]["track_hit"][first] == NO_TRACK_HIT).astype(int)
            state_indices = first_hit + batch.states["hit"]["group_size"][first + first_hit]
            constrained, new = insert_virtual_states(batch, state_indices, wanted)
            constrained.states["hit"]["same_crossing"][new] = 1
            constrained.fits["status"][wanted] = RUNNING
        else:
            unused_metric = np.eye(3)  # All these goals are planes.
            constrained, new, _ = insert_states_at_goals(
                engine, batch, stop - first, wanted, goals, unused_metric
            )
        states = constrained.states
        constrained.fits["is_nonlinear"] |= wanted
        states["hit"]["kind"][new] = SensorKind.CALORIMETER
        states["assignment"]["probabilities"][new] = 1, 0  # It has only one measurement.
        states["hit"]["energy"][new] = hits.amp[cluster[wanted]]
        states["hit"]["amp_variance"][new] = planes["amp_variance"][goals[wanted]]
        batch, chi2_rise = _refit_and_choose(engine, batch, constrained, max_chi2)
        chi2_rises[wanted] = chi2_rise[wanted]
    return batch, chi2_rises, cluster
