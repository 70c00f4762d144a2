"""The branching step of the combinatorial Kalman filter.

A track that is being followed has a branch for each likely choice of hits. At each new plane, a
branch gives a child for every compatible hit, and one for a hole. If no hit is compatible with the
best branch, it tries again with more process noise, which stands for a hard scatter or radiation.
Only the few children with the best scores are kept.

A score is the ln of the odds that a branch's hits come from one track and not from chance. A hit
adds the ln of the Gaussian density of its predicted residual over the density ρ of free hits,

    −½ [χ² + ln(ρ² det 2πS)],

where S is the covariance of that residual. Its time adds a like term, and penalties are
subtracted. The penalties and limits below are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import QOP, STATE_DIMENSION, U, V
from trackreco.event_model.track_states import TrackState, transport_to
from trackreco.finding.following.context import (
    SECOND_COORDINATE_CHI2,
    SearchContext,
    extend_time_range,
    is_in_time,
    is_weak,
    is_within,
    measurement_chi2,
    measurement_of,
    time_of,
    update_with_measurement,
)
from trackreco.finding.hit_index import columns_near, hits_near
from trackreco.geometry.surfaces.planes import distance_outside_bounds
from trackreco.kalman.gain_matrix import Estimate, predict, search_window
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import IntArray, Matrix, Real
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import (
    Record,
    RecordArray,
    RecordTable,
    StateMatrix,
    StateVector,
    Vector2,
    record_table,
    records,
)

MAX_BRANCHES = 6  # At each track state.
MAX_SCORE_GAP = 8.0  # A branch whose score is so far below the best is dropped.
MAX_MISSED_COORDINATES = 4  # Where holes are limited, those in a row may stand for so many.
HOLE_PENALTY = 3.0  # For crossing a sensor without a hit.
# [σ] That penalty starts so far outside the sensor's edge, and rises to its full size over this.
HOLE_RAMP_START, HOLE_RAMP_WIDTH = 1, 3
WEAK_HIT_PENALTY = 1.5  # For a hit with a low amplitude.
MAX_TIME_PENALTY = 9.0  # The most by which a hit's time can lower the score.
REQUIRED_HIT_CHI2_FACTOR = 3  # By this factor, the cut on χ² is looser for a required hit.

# Process noise is a mixture of a Gaussian core and two tails, for hard scatters and radiation.
CORE = 0  # The index of the core among these components.
NOISE_FACTORS = 1.0, 30.0, 600.0  # The variance of each, over that of the core.
NOISE_PENALTIES = 0.0, 4.0, 7.5  # The penalty for needing each.
RADIATED_FRACTION = 0.03  # In a tail, the relative error of q/p is this times √(its factor).


class Branch(Record):
    """One choice of hits, up to a track state, and the filtered estimate that it gives there."""

    state: StateVector  # The filtered track parameters.
    covariance: StateMatrix  # Their covariance.
    score: float  # The ln of the odds that its hits are a track and not chance.
    penalty: float  # What holes, tails of the process noise and weak hits have taken from that.
    time_score: float  # What the times of its hits have added to it.
    t: float  # [ns] When the particle crosses this plane. It is NaN until a hit has a time.
    t_variance: float  # [ns²] The variance of that.
    time_range: Vector2  # [ns] The earliest and the latest time of its hits.
    shared_hits: int  # How many of its hits belong to other tracks.
    missed_coordinates: int  # How many coordinates its holes stand for, since its last hit.
    parent: int  # The branch that it continues, among those of the previous state.
    hit: int  # Its hit at this state, or NONE.
    noise_component: int  # The index into NOISE_FACTORS, for the transport to this state.


class MultiTrajectory(NamedTuple):
    """The tree of branches of one track. It has a track state for each plane that it crosses."""

    states: RecordArray[TrackState]  # Their surfaces and transports serve all the branches.
    branches: RecordTable[Branch]  # A row for each state, by falling score.
    branch_counts: IntArray  # For each state, how many branches it has.
    chosen: IntArray  # For each state, the branch through which the final track goes.
    required_hits: IntArray  # The hits that the track has yet to meet, in order, and then NONE.


def make_multi_trajectory(length: int) -> MultiTrajectory:
    """Returns an empty multi-trajectory that can hold so many track states."""
    states, branches = records(TrackState, length), record_table(Branch, length, MAX_BRANCHES)
    branch_counts, chosen, required_hits = np.zeros((3, length), np.int64)
    return MultiTrajectory(states, branches, branch_counts, chosen, required_hits)


@routine
def branch_out(
    search: SearchContext,
    event: int,
    trajectory: MultiTrajectory,
    k: int,
    required_hit: int,
    seeks_hits: bool,
    limits_holes: bool,
) -> None:
    """Makes the branches of state k, from those of the previous state.

    If there is a `required_hit`, they all take it, and each parent tries the tails of the process
    noise until the hit passes `chi2_cut`. Otherwise they take any compatible hit or a hole if the
    state `seeks_hits`, and are only predicted if it does not. If it `limits_holes`, a branch ends
    after a few holes in a row. State k must have its surface and its transport already.
    """
    states = trajectory.states
    trajectory.branch_counts[k] = 0
    for parent in range(trajectory.branch_counts[k - 1]):
        branch = trajectory.branches[k - 1, parent]
        if branch.score < trajectory.branches[k - 1, 0].score - MAX_SCORE_GAP:
            break
        for component in range(len(NOISE_FACTORS)):
            prediction = _predict_branch(branch, states[k - 1], states[k], NOISE_FACTORS[component])
            if required_hit != NONE:
                is_done = _branch_on_required_hit(
                    search, event, trajectory, k, parent, prediction, component, required_hit
                )
            else:
                has_hit = seeks_hits and _branch_on_compatible_hits(
                    search, event, trajectory, k, parent, prediction, component
                )
                if component == CORE:
                    _branch_on_hole(
                        search, trajectory, k, parent, prediction, seeks_hits, limits_holes
                    )
                is_best = parent == 0  # Only the best branch tries the tails.
                is_done = has_hit or not seeks_hits or not is_best
            if is_done:
                break


@formula
def inflated_process_noise(state: TrackState, previous: TrackState, factor: Real) -> Matrix:
    """Returns the process noise of the transport to a state, in one of the NOISE_FACTORS.

    It is factor · (Q + d dᵀ), where Q is the transport's own noise. In a tail, d is the effect of
    a change δ = RADIATED_FRACTION · q/p. That may happen anywhere on the way, so d is the mean of
    the effects of a change at the start and at the end: d = (F e + e) δ/2, for the Jacobian F and
    the unit vector e along q/p. In the core, which alone has a factor of 1, d is zero.
    """
    qop_change = where(factor > 1, RADIATED_FRACTION * previous.reference.parameters[QOP], 0.0)
    effect = (state.reference.transport.jacobian[:, QOP] + np.eye(STATE_DIMENSION)[QOP]) * (
        qop_change / 2
    )
    return state.reference.transport.process_noise * factor + np.outer(effect, effect) * factor


@formula
def _predict_branch(
    branch: Branch, previous: TrackState, state: TrackState, noise_factor: Real
) -> Estimate:
    """Predicts a branch of the previous state at this one, linearised about the best branch."""
    parameters = transport_to(state, previous, branch.state)
    process_noise = inflated_process_noise(state, previous, noise_factor)
    return predict(branch, parameters, state.reference.transport.jacobian, process_noise)


@routine
def _branch_on_required_hit(
    search: SearchContext,
    event: int,
    trajectory: MultiTrajectory,
    k: int,
    parent: int,
    prediction: Estimate,
    component: int,
    hit: int,
) -> bool:
    """Makes a child if a required hit passes a loose cut. Returns whether it passes `chi2_cut`."""
    chi2 = measurement_chi2(prediction, measurement_of(search, hit))[0]
    if chi2 < REQUIRED_HIT_CHI2_FACTOR * search.cuts[0].chi2_cut:
        is_shared = False  # If it is shared, the root's `shared_hits` has counted it already.
        _branch_on_hit(search, event, trajectory, k, parent, prediction, component, hit, is_shared)
    return bool(chi2 < search.cuts[0].chi2_cut)


@routine
def _branch_on_compatible_hits(
    search: SearchContext,
    event: int,
    trajectory: MultiTrajectory,
    k: int,
    parent: int,
    prediction: Estimate,
    component: int,
) -> bool:
    """Makes a child for each hit that is compatible with a prediction. Returns whether any is.

    A hit that another track has must pass the tighter cuts for sharing. Weak hits are tried in a
    second sweep. A free one must have a χ² below `low_amp_ratio`² times that of every compatible
    strong free hit (Johnson 2, lowPhThresh).
    """
    plane, cuts, hit_index = trajectory.states[k].surface.plane, search.cuts[0], search.hit_index
    patch, branch = hit_index.patches[event, plane], trajectory.branches[k - 1, parent]
    chi2_cut = cuts.chi2_cut + SECOND_COORDINATE_CHI2 * (search.planes[plane].coordinates - 1)
    may_share = branch.shared_hits < cuts.max_shared and component == CORE
    reach_u, reach_v = search_window(prediction, search.max_variances[plane], chi2_cut)
    has_hit, weak_chi2_cut = False, np.inf
    for sweep in range(2 if cuts.min_seed_amp > 0 else 1):
        tries_weak = sweep == 1
        for column in columns_near(patch, prediction.state[U], reach_u):
            for hit in hits_near(hit_index, patch, column, prediction.state[V], reach_v):
                search.work_left[event] -= 1
                is_shared = hit_index.taken[hit]
                if is_weak(search, hit) != tries_weak or (is_shared and not may_share):
                    continue
                chi2 = measurement_chi2(prediction, measurement_of(search, hit))[0]
                if is_shared:
                    max_chi2, max_residual = cuts.share_chi2, cuts.share_residual
                else:
                    max_chi2 = weak_chi2_cut if tries_weak else np.inf
                    max_residual = cuts.max_residual
                if (
                    chi2 < min(chi2_cut, max_chi2)
                    and is_within(search, hit, prediction.state, max_residual)
                    and is_in_time(search, hit, load(branch.time_range))
                ):
                    _branch_on_hit(
                        search, event, trajectory, k, parent, prediction, component, hit, is_shared
                    )
                    has_hit = True
                    if not (tries_weak or is_shared):
                        weak_chi2_cut = min(weak_chi2_cut, chi2 * cuts.low_amp_ratio**2)
    return has_hit


@routine
def _branch_on_hit(
    search: SearchContext,
    event: int,
    trajectory: MultiTrajectory,
    k: int,
    parent: int,
    prediction: Estimate,
    component: int,
    hit: int,
    is_shared: bool,
) -> None:
    """Scores the child that takes this hit, and filters and keeps it if it is good enough.

    The score gains the term that this module's docstring gives, and the time's, less the penalties.
    A shared hit is explained by its other track, so it can only lower the score.
    """
    child, measurement = scratch(Branch), measurement_of(search, hit)
    _inherit(trajectory, k, parent, child)
    chi2, determinant = measurement_chi2(prediction, measurement)
    time_score = update_time(search, event, hit, child)
    penalty = NOISE_PENALTIES[component] + WEAK_HIT_PENALTY * is_weak(search, hit)
    gain = (
        time_score - penalty - (chi2 + np.log(determinant * search.hit_index.density[hit] ** 2)) / 2
    )
    child.score += min(gain, 0.0) if is_shared else gain
    child.penalty += penalty
    child.time_score += time_score
    child.shared_hits += 1 if is_shared else 0
    child.missed_coordinates, child.hit, child.noise_component = 0, hit, component
    is_only_child = trajectory.branch_counts[k] == 0
    if is_only_child or child.score > trajectory.branches[k, 0].score - MAX_SCORE_GAP:
        store(child, update_with_measurement(prediction, measurement))  # Its state and covariance.
        _insert_by_score(trajectory, k, child)


@routine
def _branch_on_hole(
    search: SearchContext,
    trajectory: MultiTrajectory,
    k: int,
    parent: int,
    prediction: Estimate,
    seeks_hits: bool,
    limits_holes: bool,
) -> None:
    """Makes the child that has no hit. That is a hole only if the state `seeks_hits`.

    The track may have passed beside the sensor. So the penalty rises from nothing, for a
    prediction 1 σ outside the edge, to HOLE_PENALTY for one that is 2 σ inside. σ is the
    prediction's error in u, or for pixels the larger of those in u and v. If the state
    `limits_holes`, a child with more than MAX_MISSED_COORDINATES is not kept.
    """
    child = scratch(Branch)
    _inherit(trajectory, k, parent, child)
    if seeks_hits:
        plane, covariance = search.planes[trajectory.states[k].surface.plane], prediction.covariance
        error = np.sqrt(max(covariance[U][U], covariance[V][V] * (plane.coordinates - 1)))
        sigmas_inside = (
            -distance_outside_bounds(plane, prediction.state[U], prediction.state[V]) / error
        )
        penalty = HOLE_PENALTY * min(
            max((sigmas_inside + HOLE_RAMP_START) / HOLE_RAMP_WIDTH, 0.0), 1.0
        )
        child.score, child.penalty = child.score - penalty, child.penalty + penalty
        child.missed_coordinates += plane.coordinates if sigmas_inside > 0 else 0
    if not limits_holes or child.missed_coordinates <= MAX_MISSED_COORDINATES:
        store(child, prediction)
        _insert_by_score(trajectory, k, child)


@routine
def _inherit(trajectory: MultiTrajectory, k: int, parent: int, child: Branch) -> None:
    """Starts a child at state k with its parent's history and no hit, and predicts its time."""
    branch = trajectory.branches[k - 1, parent]
    time_of_flight = trajectory.states[k].reference.transport.time
    child.score, child.penalty, child.time_score = branch.score, branch.penalty, branch.time_score
    child.shared_hits, child.missed_coordinates = branch.shared_hits, branch.missed_coordinates
    store(child.time_range, load(branch.time_range))
    # Nothing says how slow the particle is, so the error is half the time of flight.
    child.t, child.t_variance = branch.t + time_of_flight, branch.t_variance + time_of_flight**2 / 4
    child.parent, child.hit, child.noise_component = parent, NONE, CORE


@routine
def update_time(search: SearchContext, event: int, hit: int, branch: Branch) -> float:
    """Updates a branch's time with a hit's, and returns what that adds to the score.

    Chance hits are spread evenly over the event's duration T. For a residual r with variance S,
    the score is ½ [ln(1 + T²/2πS) − r²/S]. The 1 keeps a short event from penalising a time that
    fits. A time that would cost more than MAX_TIME_PENALTY is an outlier: it costs just that, and
    is not filtered. The branch's first time scores nothing. Every time extends its `time_range`.
    """
    t, variance = time_of(search, hit), search.planes[search.hit_index.hits.plane[hit]].sigma_t ** 2
    store(branch.time_range, extend_time_range(search, hit, load(branch.time_range)))
    if variance == 0 or np.isnan(t):
        return 0.0
    if np.isnan(branch.t):
        branch.t, branch.t_variance = t, variance
        return 0.0
    residual, residual_variance = t - branch.t, branch.t_variance + variance
    chance_term = np.log1p(search.durations[event] ** 2 / (2 * np.pi * residual_variance))
    score = (chance_term - residual**2 / residual_variance) / 2
    if score > -MAX_TIME_PENALTY:
        branch.t += residual * branch.t_variance / residual_variance
        branch.t_variance *= variance / residual_variance
    return float(max(score, -MAX_TIME_PENALTY))


@routine
def _insert_by_score(trajectory: MultiTrajectory, k: int, child: Branch) -> None:
    """Copies a child into the sorted branches of state k. If they are full, the worst is lost."""
    branches, count = trajectory.branches[k], trajectory.branch_counts[k]
    place = min(count, MAX_BRANCHES - 1)
    if count == MAX_BRANCHES and not child.score > branches[place].score:
        return
    while place > 0 and child.score > branches[place - 1].score:
        branches[place] = branches[place - 1]
        place -= 1
    branches[place] = child
    trajectory.branch_counts[k] = min(count + 1, MAX_BRANCHES)
