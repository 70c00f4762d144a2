"""Starts a fit: fills its track states with the track's hits, and gives them a first reference."""

from typing import NamedTuple

from trackreco.core.errors import Status
from trackreco.core.indices import QOP, U, V
from trackreco.event_model.fit_tables import DEFERRED, TracksToFit, fitted_parameter_count
from trackreco.event_model.track_states import NO_TRACK_HIT, FitBatch, TrackFit, TrackState
from trackreco.fitting.initial.seeding import seed_reference, zigzags
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.traits import DRIFTS, IS_NONLINEAR
from trackreco.geometry.surfaces.planes import to_global
from trackreco.measurements.alternatives import (
    group_competing_hits,
    has_alternatives,
    set_probabilities,
)
from trackreco.measurements.projection import face_direction, join_crossing, read_hit, read_origin
from trackreco.numerics.arrays import FloatArray, IntArray, Vector
from trackreco.numerics.formula import load, store
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import FreeParameters, free_to_bound

MAX_ASSIGNMENTS = 4  # The hits of a track are assigned in at most so many iterations.
MIN_NDF_TO_ANNEAL = 3  # With fewer degrees of freedom, nothing tells which hit is the wrong one.


class InitialOptions(NamedTuple):
    """What the start of a fit needs of the hypothesis and the method."""

    stated_qop: float  # [e/GeV] The q/p at which the fit holds it, or 0 if q/p is fitted.
    anneals: bool  # Whether hits may be rejected as outliers.
    true_sides: IntArray  # For each track hit −1, +1 or 0. It is empty if the sides are fitted.
    defers_zigzags: bool  # Whether a track whose hits zigzag ends at once, as DEFERRED.


@routine
def _read_hits(
    detector: Detector,
    tracks: TracksToFit,
    true_sides: IntArray,
    fit: TrackFit,
    states: RecordArray[TrackState],
) -> int:
    """Fills the states with the track's hits, and returns how many coordinates those measure.

    If there is one state more than there are track hits, the first takes the origin hit, which
    measures one coordinate. The track's hits must be in order along it, so that those on one plane
    are consecutive. It also notes in the fit which traits its hits have.
    """
    stop = tracks.offsets[fit.track + 1]
    origin_states, coordinates = len(states) - (stop - tracks.offsets[fit.track]), 0
    for k in range(origin_states, len(states)):
        state, track_hit = states[k], stop - len(states) + k
        read_hit(detector, tracks.hits, tracks.hit_rows[track_hit], track_hit, state)
        state.hit.same_crossing = k > origin_states and join_crossing(
            detector.planes, states[k - 1], state
        )
        coordinates += state.hit.coordinates
        fit.has_alternatives |= has_alternatives(state)
        fit.is_nonlinear |= IS_NONLINEAR[state.hit.kind]
        fit.drifts |= DRIFTS[state.hit.kind]
        if len(true_sides) > 0 and has_alternatives(state):
            side = true_sides[track_hit]  # With 0, another particle made the hit.
            set_probabilities(state, 1.0 if side < 0 else 0.0, 1.0 if side > 0 else 0.0)
    if origin_states > 0:
        second_hit = states[min(2, len(states) - 1)]  # Or the first, if there is only one.
        read_origin(detector, tracks.hits, tracks.origins[fit.track], states[0], second_hit)
    return int(coordinates + origin_states)


@subroutine  # It then rounds alike in the fused kernel and in the driver's.
def initialise_fit(
    detector: Detector,
    tracks: TracksToFit,
    options: InitialOptions,
    qop_factor: float,
    fit_mask: Vector,
    fit: TrackFit,
    states: RecordArray[TrackState],
) -> None:
    """Reads and seeds one track, or ends its fit if it has too few hits.

    `qop_factor` multiplies the seed's q/p. The fit must be zeroed but for its track, its range of
    states, its direction and its status. If its hits have to be assigned, it starts as coarse.
    """
    coordinates = _read_hits(detector, tracks, options.true_sides, fit, states)
    ndf = coordinates - fitted_parameter_count(fit_mask)
    hits_compete = len(states) > 0 and group_competing_hits(states)
    if ndf < 0:
        fit.status = Status.TOO_FEW_HITS.value
        return
    fit.anneals = options.anneals and (ndf >= MIN_NDF_TO_ANNEAL or hits_compete)
    if (fit.anneals or hits_compete or fit.has_alternatives) and len(options.true_sides) == 0:
        fit.iteration.is_coarse, fit.iteration.assignments_left = 1, MAX_ASSIGNMENTS
    is_robust = options.anneals and not fit.has_alternatives
    seed_reference(detector, states, options.stated_qop, qop_factor, fit_mask, is_robust)
    if options.defers_zigzags and zigzags(states):
        fit.status = DEFERRED
    for state in states:
        # If the seed cannot be propagated, it falls back towards q/p = 0, unless q/p is stated.
        store(state.reference.fallback, load(state.reference.parameters))
        state.reference.fallback[QOP] *= 1 - fit_mask[QOP]


@kernel
def initialise_fits(
    detector: Detector,
    tracks: TracksToFit,
    options: InitialOptions,
    qop_factors: FloatArray,
    batch: FitBatch,
) -> None:
    """Runs `initialise_fit` on each fit of a batch."""
    for fit, qop_factor in zip(batch.fits, qop_factors):
        states = batch.states[fit.first : fit.stop]
        initialise_fit(detector, tracks, options, qop_factor, batch.fit_mask, fit, states)


@kernel
def replace_seeds(seeds: FloatArray, batch: FitBatch) -> None:
    """Gives the reference at each track hit the direction and the q/p in its row of `seeds`.

    Consecutive hits on one plane are two crossings if the track has turned round between them.
    """
    for fit in batch.fits:
        states = batch.states[fit.first : fit.stop]
        for k, state in enumerate(states):
            if state.hit.track_hit == NO_TRACK_HIT:
                continue
            x, y, z, qop = seeds[state.hit.track_hit]
            position = to_global(state.surface, state.hit.position[U], state.hit.position[V])
            position = position if state.hit.coordinates == 2 else load(state.seed.position)
            free = FreeParameters(position, (x, y, z), qop)
            face_direction(state, free.direction)
            parameters, state.reference.w_sign = free_to_bound(state.surface, free)
            if state.hit.same_crossing and state.reference.w_sign == states[k - 1].reference.w_sign:
                parameters = load(states[k - 1].reference.parameters)
                store(state.surface.axes, load(states[k - 1].surface.axes))
            else:
                state.hit.same_crossing = 0
            store(state.reference.parameters, parameters)
            store(state.reference.fallback, parameters)
        group_competing_hits(states)
