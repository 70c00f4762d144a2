"""Ends the iteration of a fit, or else moves its reference trajectory to the smoothed track.

Linearising leaves out terms of second order. So after a step of n σ that is a fraction ε of the
range in which the fit is linear, the next step would be about n ε σ. A fit ends as soon as that is
negligible, without taking the step.

If a track's hits have to be assigned, its first iterations are coarse: they only bring the
reference near enough for that. All limits here are empirical.

A fit with time must also wait for `timing.last_step` to become small. That is mainly the change of
its time and slowness in σ; its field's comment has the rest. It is always 0 in a fit without time.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.fit_tables import is_determined, is_momentum_known
from trackreco.event_model.track_states import (
    NO_TRACK_HIT,
    RUNNING,
    SPLIT_CROSSING,
    FitBatch,
    TrackFit,
    TrackState,
)
from trackreco.fitting.trajectory.reference import MIN_PIVOT_RATIO
from trackreco.kalman.diffuse_filter import Solution
from trackreco.numerics.algebra import maximum, minimum, norm, where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.material.interactions import slowness

MAX_ATTEMPTS = 30  # Iterations, after which a fit has not converged.
MAX_FALSE_STARTS = 6  # Iterations, after which a seed that cannot be propagated is given up.
# A fit has converged if the next iteration would move the track by less than NEXT_STEP_TOLERANCE
# and change its errors by less than that fraction, or if the last one moved it by less than
# LAST_STEP_TOLERANCE.
NEXT_STEP_TOLERANCE = 0.01  # [σ]
LAST_STEP_TOLERANCE = 0.1  # [σ]
LINEAR_RANGE = 100.0  # [mm] A shift by this much counts as much as a change of slope by 1.
COARSE_TOLERANCE = 0.1  # Below this relative step, the reference is near enough to assign hits.
ASSIGNMENT_TOLERANCE = 0.02  # Below this one, they need not be assigned again.
# Solutions, after which steps are halved. By then the iteration is oscillating, as it does when a
# track skirts the edge of a plane. The coarse iterations also end after so many.
DAMPED_FROM = 6
HALF_WAY = 0.5  # The fraction of a step that is taken when it is damped, or taken back.
MAX_SCATTERING_INFLATIONS = 3  # How often scattering is raised for a poorly measured momentum.
# The search for the side of each wire on which the track passed (fitters/left_right.py) starts from
# the fit's covariance, times at least this.
MIN_SEARCH_INFLATION = 9
EXPECTED_CHI2_PER_STATE = 2  # A generous χ² for a good track: a hit has at most two coordinates.
# [σ] The assignment of hits ends early only if `timing.last_step` is below this. It equals the
# least step that timtrack/solver.py reports for a coarse iteration.
STEADY_TIMING_STEP = 1.0
MAX_CROSSING_SPREAD = 0.01  # [track lengths] Competing hits that are farther apart are doubtful.


@formula
def _relative_step2(state: TrackState) -> Real:
    """Returns ε² for the step from the reference to the smoothed position and slopes.

        ε² = |Δslopes|² (1 + |slopes|²) + |Δposition|²/LINEAR_RANGE²

    At ε = 1, the linearisation has broken down. Steep tracks get there sooner.
    """
    step = state.smoothed.parameters - state.reference.parameters
    slopes = (step[SLOPES] @ step[SLOPES]) * (
        1 + state.reference.parameters[SLOPES] @ state.reference.parameters[SLOPES]
    )
    return slopes + step[LOCAL_POSITION] @ step[LOCAL_POSITION] / LINEAR_RANGE**2


@routine
def _largest_steps(states: RecordArray[TrackState]) -> tuple[float, float]:
    """Returns the largest `_relative_step2`, and the largest squared relative change of q/p.

    The latter means nothing for a reference with q/p = 0. A kernel divides by 0 without raising.
    """
    step2 = qop_change2 = 0.0
    for state in states:
        step2 = max(step2, _relative_step2(state))
        qop_change2 = max(
            qop_change2, (state.smoothed.parameters[QOP] / state.reference.parameters[QOP] - 1) ** 2
        )
    return step2, qop_change2


@formula
def _search_covariance(solution: Solution, state_count: Real) -> Matrix:
    """Returns a covariance that covers the true track, however far wrong hits have pulled this.

    The fit's covariance is multiplied by MIN_SEARCH_INFLATION plus any excess of its χ².
    """
    return solution.covariance * (
        MIN_SEARCH_INFLATION + maximum(solution.chi2 - EXPECTED_CHI2_PER_STATE * state_count, 0.0)
    )


@routine
def _end_coarse_iterations(fit: TrackFit, state_count: int, step2: float) -> None:
    """Lets the assignment of hits begin, if the reference is near enough or gets no nearer."""
    # The step is infinite if the time and the slowness had no reference to step from.
    had_timing_reference = fit.timing.last_step < np.inf
    is_near = step2 < COARSE_TOLERANCE**2 and had_timing_reference
    if is_near or fit.iteration.solutions >= DAMPED_FROM:
        fit.iteration.is_coarse = 0
        fit.iteration.solutions = 0  # The count starts again.
        store(fit.search_covariance, _search_covariance(fit.solution, state_count))


@routine
def _count_assignment(fit: TrackFit, step2: float, qop_change2: float) -> None:
    """Counts one assignment of the hits, or makes it the last if the track has hardly moved.

    For q/p, that is a relative change below ASSIGNMENT_TOLERANCE, or a change within its error.
    """
    is_within_error = fit.solution.shift[QOP] ** 2 < fit.solution.covariance[QOP, QOP]
    is_steady = (
        qop_change2 < ASSIGNMENT_TOLERANCE**2 or is_within_error
    ) and fit.timing.last_step < STEADY_TIMING_STEP
    fit.iteration.assignments_left = (
        0 if step2 < ASSIGNMENT_TOLERANCE**2 and is_steady else fit.iteration.assignments_left - 1
    )


@routine
def _has_converged(
    fit: TrackFit, first_state: TrackState, step2: float, qop_change2: float
) -> bool:
    """Returns whether the last step was negligible, or the next one would be.

    The last step was n σ, with n² the solution's `significance`. A small n is enough, except in the
    first solution, whose reference comes from the seed or from the coarse iterations. That
    exception is empirical.

    The next step would be n ε σ. It would also change the errors by the fraction ε, which is why n
    counts as at least 1. The same test is made for q/p alone, with its relative change as ε. That
    is undefined for a reference with q/p = 0, which can therefore pass only by its last step.
    """
    solution = fit.solution
    if not fit.timing.last_step < LAST_STEP_TOLERANCE:
        return False
    if fit.iteration.solutions > 1 and solution.significance < LAST_STEP_TOLERANCE**2:
        return True
    qop_shift2, qop_variance = solution.shift[QOP] ** 2, solution.covariance[QOP, QOP]
    # This is max(shift²/variance, 1), without dividing by the zero variance of a stated q/p.
    qop_significance = qop_shift2 / qop_variance if qop_shift2 > qop_variance else 1.0
    return bool(
        step2 * max(solution.significance, 1.0) < NEXT_STEP_TOLERANCE**2
        and qop_change2 * qop_significance < NEXT_STEP_TOLERANCE**2
        and first_state.reference.parameters[QOP] != 0
    )


@routine
def _check_convergence(states: RecordArray[TrackState], fit: TrackFit) -> bool:
    """Counts a solution towards the coarse or assigning iterations. Returns whether it is final.

    A coarse solution never is. Any other can be, even if the fit has assignments left.
    """
    step2, qop_change2 = _largest_steps(states)
    if fit.iteration.is_coarse:
        _end_coarse_iterations(fit, len(states), step2)
        return False
    if fit.iteration.assignments_left != 0:
        _count_assignment(fit, step2, qop_change2)
    return _has_converged(fit, states[0], step2, qop_change2)


@routine
def _next_status(
    states: RecordArray[TrackState], fit: TrackFit, species: Species, max_iterations: int
) -> int:
    """Counts an iteration, and returns RUNNING or the `Status` with which the fit ends.

    After `max_iterations` solutions that are not coarse, a fit is taken as it is; 0 sets no limit.
    A fit that converges with a poorly measured q/p gets a higher `min_qop`, and goes on.
    """
    fit.iteration.attempts += 1
    # If energy loss stops a reference that came from a solution, the particle is near the end of
    # its range. From then on, reference.py limits the |q/p| that material sees.
    fit.iteration.ranges_out |= (
        fit.iteration.has_solution and fit.iteration.propagation_status == Status.STOPPED.value
    )
    if fit.iteration.propagation_status == Status.GOOD.value:
        if not is_determined(fit.solution, MIN_PIVOT_RATIO):
            return Status.UNDETERMINED.value
        fit.iteration.solutions += 1
        fit.iteration.has_solution = 1
        if fit.iteration.solutions == max_iterations and not fit.iteration.is_coarse:
            return Status.GOOD.value
        if _check_convergence(states, fit):
            qop, variance = states[0].smoothed.parameters[QOP], fit.solution.covariance[QOP, QOP]
            if (
                fit.iteration.scattering_inflations == MAX_SCATTERING_INFLATIONS
                or is_momentum_known(species, qop, variance)
            ):
                return Status.GOOD.value
            # A track that comes out stiff by chance must not be taken to scatter little.
            # So it scatters as if |q/p| were the root mean square of its estimate.
            fit.iteration.min_qop = max(fit.iteration.min_qop, np.sqrt(qop**2 + variance))
            fit.iteration.scattering_inflations += 1
    if fit.iteration.attempts < (MAX_ATTEMPTS if fit.iteration.has_solution else MAX_FALSE_STARTS):
        return RUNNING
    return (
        Status.NOT_CONVERGED.value
        if fit.iteration.has_solution
        else int(fit.iteration.propagation_status)
    )


@formula
def _shared_distance2(one: TrackState, other: TrackState) -> Real:
    """Returns the squared distance between two hits on one plane, or 0 if either is rejected."""
    offset = one.hit.position - other.hit.position
    least = minimum(one.assignment.probabilities[0], other.assignment.probabilities[0])
    return where(least > 0, offset @ offset, 0.0)


@routine
def _largest_turn(states: RecordArray[TrackState], species: Species) -> float:
    """Returns about the largest angle by which the reference circles the field between two hits.

    It is inf if the reference leaves a surface on the side from which it came. The slopes do not
    show that, so hits that are out of order can have a good χ². Steps in SIMD lanes hardly turn.

    It is SPLIT_CROSSING if hits share a crossing from far apart, and so may be of two legs.
    """
    largest, is_split = 0.0, False
    max_distance = MAX_CROSSING_SPREAD * abs(states[-1].seed.path - states[0].seed.path)
    for k in range(1, len(states)):
        hit, reference = states[k].hit, states[k].reference
        if hit.same_crossing and hit.cell_width == 0:
            is_split |= _shared_distance2(states[k - 1], states[k]) > max_distance**2
        if hit.same_crossing or hit.track_hit == NO_TRACK_HIT:
            continue
        if reference.transport.w_sign != reference.w_sign:
            return np.inf
        if not reference.has_transport:
            qop = reference.parameters[QOP]
            path = reference.transport.time / slowness(species, qop)
            largest = max(largest, abs(qop * path) * norm(states[k].seed.b_field))
    return SPLIT_CROSSING if is_split else largest * CURVATURE_CONSTANT


@formula
def _interpolate(start: Vector, end: Vector, fraction: Real) -> Vector:
    """Returns the vector that is this fraction of the way from `start` to `end`."""
    return start + (end - start) * fraction


@routine
def advance_reference(
    species: Species, max_iterations: int, fit: TrackFit, states: RecordArray[TrackState]
) -> None:
    """Sets a fit's status. If it goes on, its reference moves to the smoothed track.

    From DAMPED_FROM solutions on, it moves only half of the way.

    A reference that could not be propagated goes half way back to its `fallback`. That is the last
    one that could, or until then the seed, with q/p = 0 unless that is stated.
    """
    fit.status = _next_status(states, fit, species, max_iterations)
    if fit.status == Status.GOOD.value:
        fit.largest_turn = _largest_turn(states, species)
    if fit.status != RUNNING:
        return
    damping = 1.0 if fit.iteration.solutions < DAMPED_FROM else HALF_WAY
    for k, state in enumerate(states):
        if fit.iteration.propagation_status != Status.GOOD.value:
            store(
                state.reference.parameters,
                _interpolate(state.reference.fallback, state.reference.parameters, HALF_WAY),
            )
            continue
        store(state.reference.fallback, load(state.reference.parameters))
        store(
            state.reference.parameters,
            _interpolate(state.reference.parameters, state.smoothed.parameters, damping),
        )
        # The track may now cross the surface the other way, which the slopes do not tell.
        if k > 0:
            state.reference.w_sign = (
                states[k - 1].reference.w_sign
                if state.hit.same_crossing
                else state.reference.transport.w_sign
            )


@kernel
def advance_references(species: Species, max_iterations: int, batch: FitBatch) -> int:
    """Runs `advance_reference` on the RUNNING fits of a batch, and returns how many go on."""
    running = 0
    for fit in batch.fits:
        if fit.status == RUNNING:
            advance_reference(species, max_iterations, fit, batch.states[fit.first : fit.stop])
            running += 1 if fit.status == RUNNING else 0
    return running
