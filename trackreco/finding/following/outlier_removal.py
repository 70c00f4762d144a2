"""Smooths a followed track, removes its outliers, and looks for hits to take their places.

The track states are those of the fit, so its filter and smoother serve here too. A finder has no
table of track hits yet, and so a state's `track_hit` is the hit's place in the hit index.
"""

from trackreco.core.indices import QOP, STATE_DIMENSION, U, V
from trackreco.event_model.fit_tables import is_determined
from trackreco.event_model.track_states import NO_TRACK_HIT, TrackState
from trackreco.finding.following.context import (
    EMPTY_TIME_RANGE,
    SECOND_COORDINATE_CHI2,
    SearchContext,
    extend_time_range,
    is_in_time,
    is_within,
    measurement_chi2,
    measurement_of,
)
from trackreco.finding.following.measurement_selection import (
    CORE,
    HOLE_PENALTY,
    NOISE_FACTORS,
    MultiTrajectory,
    inflated_process_noise,
)
from trackreco.finding.hit_index import columns_near, hits_near
from trackreco.fitting.fitters.diffuse_kalman import filter_and_smooth, smooth_projections
from trackreco.fitting.trajectory.reference import MIN_PIVOT_RATIO
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.gain_matrix import search_window
from trackreco.measurements.projection import read_hit, unbiased_prediction
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import load, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray

MAX_HIT_CHANGES = 6  # How often a hit of one track may be dropped or added.


@routine
def has_hit(state: TrackState) -> bool:
    """Returns whether a track state has a hit."""
    return state.hit.track_hit != NO_TRACK_HIT


@routine
def time_range_of(search: SearchContext, states: RecordArray[TrackState]) -> Vector:
    """Returns the earliest and the latest time of a track's hits."""
    time_range = EMPTY_TIME_RANGE
    for state in states:
        if has_hit(state):
            time_range = extend_time_range(search, state.hit.track_hit, time_range)
    return time_range


@routine
def degrees_of_freedom(states: RecordArray[TrackState], fit_mask: Vector) -> float:
    """Returns the number of measured coordinates, less that of the fitted parameters.

    The `fit_mask` has 1 for each parameter that is fitted. Only q/p can be fixed.
    """
    coordinates = 0
    for state in states:
        coordinates += state.hit.coordinates
    return float(coordinates - (STATE_DIMENSION - 1) - fit_mask[QOP])


@routine
def apply_chosen_branches(search: SearchContext, trajectory: MultiTrajectory, count: int) -> None:
    """Gives the first `count` states the hits and the process noise of their chosen branches."""
    for k in range(count):
        state, branch = trajectory.states[k], trajectory.branches[k, trajectory.chosen[k]]
        _set_hit(search, branch.hit, state)
        if k > 0 and branch.noise_component != CORE:
            previous, factor = trajectory.states[k - 1], NOISE_FACTORS[branch.noise_component]
            store(
                state.reference.transport.process_noise,
                inflated_process_noise(state, previous, factor),
            )


@routine
def smooth_and_remove_outliers(
    search: SearchContext,
    event: int,
    states: RecordArray[TrackState],
    fit_mask: Vector,
    solution: Solution,
) -> tuple[int, int, float]:
    """Smooths a track, and drops its worst hit until none is an outlier.

    A dropped hit makes way for another on its plane, and the track is smoothed again after each
    change. A hit stays if the fit would have no degree of freedom without it.

    The states must have a hit. Writes the `solution`. Returns the range `first`, `stop` of the
    states from the innermost hit to the outermost, and the change of score: −HOLE_PENALTY for each
    hit that is dropped and not replaced. The range is empty if the fit fails.
    """
    first, stop, score_change = 0, len(states), 0.0
    dropped = NONE  # The index of the state that has just lost its hit.
    for changes in range(MAX_HIT_CHANGES + 1):
        while not has_hit(states[first]):
            first += 1
        while not has_hit(states[stop - 1]):
            stop -= 1
        track = states[first:stop]
        filter_and_smooth(track, fit_mask, solution)
        if not is_determined(solution, MIN_PIVOT_RATIO):
            return 0, 0, 0.0
        ndf = degrees_of_freedom(track, fit_mask)
        # No one hit can have a higher χ² than the whole track.
        is_clean = dropped == NONE and solution.chi2 < search.cuts[0].drop_chi2
        if is_clean or changes == MAX_HIT_CHANGES:
            break
        smooth_projections(track, solution)
        hit = NONE
        if dropped != NONE and first <= dropped < stop:  # A hole at an end is left as it is.
            hit = _best_free_hit(search, event, states[dropped], time_range_of(search, track))
        if hit != NONE:
            _set_hit(search, hit, states[dropped])
            score_change, dropped = score_change + HOLE_PENALTY, NONE
            continue
        worst = _worst_outlier(search, track)  # An index into `track`.
        if worst == NONE or ndf <= track[worst].hit.coordinates:
            break
        score_change, dropped = score_change - HOLE_PENALTY, first + worst
        _set_hit(search, NONE, states[dropped])
    return first, stop, score_change


@routine
def _set_hit(search: SearchContext, hit: int, state: TrackState) -> None:
    """Makes a state measure this hit, or nothing if the hit is NONE."""
    if hit != NONE:
        track_hit = hit  # A finder has no table of track hits.
        read_hit(search.detector, search.hit_index.hits, hit, track_hit, state)
        return
    state.hit.kind = SensorKind.PASSIVE.value
    state.hit.track_hit, state.hit.coordinates = NO_TRACK_HIT, 0
    store(state.measurement.values, (0.0, 0.0))
    store(state.measurement.weights, (0.0, 0.0))


@routine
def _worst_outlier(search: SearchContext, states: RecordArray[TrackState]) -> int:
    """Returns the index of the state with the highest unbiased χ² above `drop_chi2`, or NONE.

    A pixel's χ² counts as lower by SECOND_COORDINATE_CHI2. `smooth_projections` must have run.
    """
    worst, worst_chi2 = NONE, search.cuts[0].drop_chi2
    for k, state in enumerate(states):
        if has_hit(state):
            unbiased = unbiased_prediction(states[k : k + 1])  # No other hit competes with it.
            chi2 = measurement_chi2(unbiased, measurement_of(search, state.hit.track_hit))[0]
            chi2 -= SECOND_COORDINATE_CHI2 * (state.hit.coordinates - 1)
            if chi2 > worst_chi2:
                worst, worst_chi2 = k, chi2
    return worst


@routine
def _best_free_hit(search: SearchContext, event: int, state: TrackState, time_range: Vector) -> int:
    """Returns the free hit with the lowest χ² below `add_chi2` at a smoothed hole, or NONE.

    It must also pass `max_residual`, and be in time with the track's `time_range`.
    """
    hit_index, cuts, smoothed = search.hit_index, search.cuts[0], state.smoothed.projection
    patch, best, best_chi2 = hit_index.patches[event, state.surface.plane], NONE, cuts.add_chi2
    reach_u, reach_v = search_window(smoothed, search.max_variances[state.surface.plane], best_chi2)
    for column in columns_near(patch, smoothed.state[U], reach_u):
        for hit in hits_near(hit_index, patch, column, smoothed.state[V], reach_v):
            chi2 = measurement_chi2(smoothed, measurement_of(search, hit))[0]
            if (
                chi2 < best_chi2
                and is_within(search, hit, load(smoothed.state), cuts.max_residual)
                and not hit_index.taken[hit]
                and is_in_time(search, hit, time_range)
            ):
                best, best_chi2 = hit, chi2
    return int(best)
