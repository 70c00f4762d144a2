"""Follows a track through any detector, with the combinatorial Kalman filter.

The best branch is the reference track. It is propagated to the next plane in its way, where a new
track state is made. All branches are predicted there with the Jacobian and the process noise of
that one transport, because a transport costs ten times as much as a filter step.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.particles import Species
from trackreco.finding.following.context import EMPTY_TIME_RANGE, SearchContext
from trackreco.finding.following.measurement_selection import (
    CORE,
    Branch,
    MultiTrajectory,
    branch_out,
)
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.arrays import IntArray, int64
from trackreco.numerics.formula import load, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import (
    CLOSEST_APPROACH,
    NO_SURFACE,
    BoundParameters,
    Surface,
    surface_of,
)
from trackreco.propagation.propagator import propagate_to_next_surface

# The penalty for a track that stops, decays or starts before the last sensor. It is empirical.
EARLY_END_PENALTY = 4.0
TRANSPORT_WORK = 100  # [hits tried] What one transport counts for in `max_work`.
RECENT_STATES = 4  # A plane that is met again within so many states gives no second hit.


class FollowingResult(NamedTuple):
    """The best track that following has found. Its branches are the `chosen` ones."""

    score: float  # The ln of the odds that its hits are a track and not chance.
    penalty: float  # What holes, tails, weak hits and an early end have taken from the score.
    time_score: float  # What the times of its hits have added.
    # The index of its last state with a hit, or else 0. It is NONE if a required hit was not met.
    last_hit_state: int
    target_state: int  # The state at the closest approach to the target, or NONE.


@routine
def start_following(
    trajectory: MultiTrajectory,
    planes: RecordArray[Plane],
    plane: int,
    estimate: Estimate,
    w_sign: float,
) -> Branch:
    """Starts a multi-trajectory with one branch on this plane, and returns that branch.

    It has no hit, and no hits are required. The caller may change both.
    """
    state, root = trajectory.states[0], trajectory.branches[0, 0]
    store(state.surface, surface_of(planes, plane))
    state.reference.w_sign = w_sign
    trajectory.branch_counts[0], trajectory.required_hits[0] = 1, NONE
    store(root, estimate)
    store(root.time_range, EMPTY_TIME_RANGE)
    root.score = root.penalty = root.time_score = 0.0
    root.shared_hits = root.missed_coordinates = 0
    root.t, root.hit, root.noise_component = np.nan, NONE, CORE
    return root


@subroutine
def follow_track(
    search: SearchContext,
    event: int,
    species: Species,
    trajectory: MultiTrajectory,
    propagation_direction: float,
) -> FollowingResult:
    """Follows a track from `start_following`, ALONG_MOMENTUM or AGAINST_MOMENTUM to the target.

    It goes on until it meets no further plane, reaches the target, or has no branch left. Required
    hits leave their list as they are met. Once that is empty, following also stops where the track
    turns back, and the track may end at any earlier state, for EARLY_END_PENALTY. The end with the
    best score is chosen, and `trajectory.chosen` is written up to it.
    """
    states, branches, counts = trajectory.states, trajectory.branches, trajectory.branch_counts
    best_score, best_end, target_state, k = -np.inf, NONE, int64(NONE), 0
    while k + 1 < len(states) and counts[k] > 0 and target_state == NONE:
        may_end = trajectory.required_hits[0] == NONE
        if may_end and branches[k, 0].score - EARLY_END_PENALTY > best_score:
            best_score, best_end = branches[k, 0].score - EARLY_END_PENALTY, k
        search.work_left[event] -= TRANSPORT_WORK
        if not _propagate_best_branch(search, species, trajectory, k, propagation_direction):
            break
        plane = states[k + 1].surface.plane  # At the target, it is CLOSEST_APPROACH, which is < 0.
        is_sensor = plane >= 0 and search.detector.planes[plane].coordinates > 0
        if (
            is_sensor
            and may_end
            and states[k + 1].reference.w_sign * search.outward_w_sign[plane] < 0
        ):
            break  # It has turned back: its momentum crosses this sensor towards the source.
        k += 1
        seeks_hits = is_sensor and not _repeats_recent_plane(trajectory, k)
        required_hit = _pop_required_hit(search, trajectory.required_hits, plane)
        limits_holes = propagation_direction > 0 and may_end
        branch_out(search, event, trajectory, k, required_hit, seeks_hits, limits_holes)
        if plane == CLOSEST_APPROACH and counts[k] > 0:
            target_state = k
    # An end at the last state that was reached has no penalty.
    if counts[k] > 0 and trajectory.required_hits[0] == NONE and branches[k, 0].score > best_score:
        best_score, best_end = branches[k, 0].score, k
    if best_end == NONE:
        return FollowingResult(best_score, 0.0, 0.0, int64(NONE), target_state)
    best = branches[best_end, 0]
    # `best.score` exceeds `best_score` by EARLY_END_PENALTY after an early end, and else by 0.
    penalty = best.penalty + best.score - best_score
    last_hit_state = _trace_back(trajectory, best_end)
    return FollowingResult(best_score, penalty, best.time_score, last_hit_state, target_state)


@routine
def _propagate_best_branch(
    search: SearchContext,
    species: Species,
    trajectory: MultiTrajectory,
    k: int,
    propagation_direction: float,
) -> bool:
    """Propagates the best branch of state k, and gives the next state its surface and transport.

    The branch heads for the plane of the next required hit, or else inward for the target, or
    outward for no goal. It stops at any plane in its way. Its parameters become the reference of
    state k. Returns whether it has met a plane or the target.
    """
    detector, cuts = search.detector, search.cuts[0]
    previous, state = trajectory.states[k], trajectory.states[k + 1]
    goal_kind = int64(CLOSEST_APPROACH if propagation_direction < 0 else NO_SURFACE)
    goal = Surface(load(cuts.source), load(cuts.target_metric), goal_kind)
    if trajectory.required_hits[0] != NONE:
        goal = surface_of(detector.planes, search.hit_index.hits.plane[trajectory.required_hits[0]])
    bound = BoundParameters(load(trajectory.branches[k, 0].state), previous.reference.w_sign)
    store(previous.reference.parameters, bound.parameters)
    start = Surface(
        load(previous.surface.centre), load(previous.surface.axes), int64(previous.surface.plane)
    )
    status, end = propagate_to_next_surface(
        detector, species, start, bound, goal, propagation_direction, state.reference.transport
    )
    store(state.surface, end)
    state.reference.w_sign = state.reference.transport.w_sign
    return status == Status.GOOD


@routine
def _repeats_recent_plane(trajectory: MultiTrajectory, k: int) -> bool:
    """Returns whether the track has just been on the plane of state k.

    That happens when the update with a hit pushes it back through a plane.
    """
    for earlier in range(max(k - RECENT_STATES, 0), k):
        if trajectory.states[earlier].surface.plane == trajectory.states[k].surface.plane:
            return True
    return False


@routine
def _pop_required_hit(search: SearchContext, required_hits: IntArray, plane: int) -> int:
    """Removes the required hit on this plane from the list and returns it, or returns NONE."""
    hit, i = NONE, 0
    while required_hits[i] != NONE:
        if hit == NONE and search.hit_index.hits.plane[required_hits[i]] == plane:
            hit = required_hits[i]
        if hit != NONE:  # The later hits and the closing NONE move up by one.
            required_hits[i] = required_hits[i + 1]
        i += 1
    return int(hit)


@routine
def _trace_back(trajectory: MultiTrajectory, end: int) -> int:
    """Marks the best branch of state `end` and its ancestors as `chosen`.

    Returns the last state at which they have a hit, or 0 if there is none.
    """
    branch = last_hit_state = 0
    for k in range(end, -1, -1):
        trajectory.chosen[k] = branch
        if last_hit_state == 0 and trajectory.branches[k, branch].hit != NONE:
            last_hit_state = k
        branch = trajectory.branches[k, branch].parent
    return last_hit_state
