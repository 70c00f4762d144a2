"""Grows seeds into track candidates, after Johnson 14.

A seed is followed outward, through its own hits and beyond. The best branch is smoothed, and its
outliers are removed. From its first hit, it is then followed inward to the target. If that finds
more hits, or if the momentum has changed much, it is all done again with the hits found so far.

Candidates do not take their hits here, but only claim them. A later seed is skipped if the claims
show that it would give the same track again.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, QOP
from trackreco.core.particles import Species
from trackreco.event_model.track_states import TrackState
from trackreco.finding.ambiguity.scoring import (
    GOLDEN_SCORE,
    CkfCandidate,
    is_shared,
    score_candidate,
)
from trackreco.finding.following.context import (
    SearchContext,
    measurement_of,
    update_with_measurement,
)
from trackreco.finding.following.measurement_selection import MultiTrajectory, update_time
from trackreco.finding.following.outlier_removal import (
    apply_chosen_branches,
    degrees_of_freedom,
    has_hit,
    smooth_and_remove_outliers,
    time_range_of,
)
from trackreco.finding.following.track_following import (
    FollowingResult,
    follow_track,
    start_following,
)
from trackreco.finding.seeding.seed_fit import CkfSeed
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.gain_matrix import Estimate, inflate_covariance
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import AGAINST_MOMENTUM, ALONG_MOMENTUM

# A covariance is inflated by this before its own hits are met again, so that they hardly count
# twice (Johnson 12). The value is empirical, as are the next three.
COVARIANCE_INFLATION = 30.0
MAX_ROUNDS = 4  # Of following outward and inward.
TIMING_STATES = 4  # The hits of so many states give the time at which following inward starts.
QOP_TOLERANCE = 1.3  # The q/p that set the scattering must be right to within this factor.


class HitClaims(NamedTuple):
    """For each hit, the best candidate that has used it so far in this iteration."""

    serial: IntArray  # The serial number of that candidate's seed, or NONE.
    score: FloatArray  # Its score, which is at most GOLDEN_SCORE if it has failed the cuts.
    is_golden: BoolArray  # Whether it has passed them, and is golden.


class CkfWorkspace(NamedTuple):
    """What is assumed of the tracks, and the memory in which one at a time is grown."""

    species: Species  # The particle that is assumed.
    fit_mask: Vector  # 1 for each parameter that is fitted, and 0 for one that is fixed.
    is_stereo: BoolArray  # For each plane, whether it has stereo strips.
    outward: MultiTrajectory  # For following the present track outward.
    inward: MultiTrajectory  # For following it inward.
    hits: IntArray  # Its hits so far, in order, padded with at least one NONE.
    claims: HitClaims  # What the candidates so far have claimed.


@kernel
def grow_seeds(
    search: SearchContext,
    workspace: CkfWorkspace,
    seeds: RecordArray[CkfSeed],
    seed_hits: IntArray,
    are_accepted: bool,
    candidates: RecordArray[CkfSeed],
    track_hits: IntArray,
) -> int:
    """Writes the `candidates` that pass the cuts and their `track_hits`, and returns their number.

    The seeds must be sorted by event, and the best first. `seed_hits` has a row of hits for each,
    padded with NONE. The outputs need a row for each seed. Every candidate also claims its hits.

    If the seeds `are_accepted`, they are tracks that have lost some hits in ambiguity resolution,
    and the hits that they have kept are marked as taken. No seed is then skipped. Each frees its
    old hits once it has been grown, and takes its new ones if it passes.
    """
    taken, hits, count = search.hit_index.taken, workspace.hits, 0
    for row, seed in enumerate(seeds):
        if not are_accepted and _is_skipped(search, workspace, seeds, row):
            continue
        for k in range(len(hits)):
            hits[k] = seed_hits[row, k]
        own_hits = seed_hits[row] if are_accepted else seed_hits[row][:0]  # A new seed owns none.
        candidates[count] = seed  # It grows in this row, which the next one reuses if it fails.
        candidate = candidates[count]
        passes = _grow_seed(search, workspace, candidate, own_hits)
        _set_taken(taken, own_hits, False)
        if passes and are_accepted:
            _set_taken(taken, hits, True)
        _claim_hits(workspace.claims, hits, candidate, passes)
        if passes:
            for k, hit in enumerate(hits):
                track_hits[count, k] = hit
            count += 1
    return count


@routine
def _grow_seed(
    search: SearchContext, workspace: CkfWorkspace, seed: CkfSeed, own_hits: IntArray
) -> bool:
    """Grows one seed from the workspace's `hits`, and returns whether it passes the cuts.

    It updates those hits, and the seed's estimate, plane and score. The score is −∞ if no track can
    be fitted. `own_hits` are marked as taken by this very track, and so do not count as shared.
    """
    solution, fit_mask = scratch(Solution), workspace.fit_mask
    # A track may have no degree of freedom only if the user has set `min_hits`.
    min_ndf = 1 if search.cuts[0].min_hits == 0 else 0
    seed.score = -np.inf
    for round_number in range(MAX_ROUNDS):
        assumed_qop = _scattering_species(workspace.species, seed).min_qop  # The rms of q/p.
        outward = _follow_outward(search, workspace, seed, own_hits)
        # If a required hit was not met, the last state is NONE, or −1, and this range is empty.
        states = workspace.outward.states[: outward.last_hit_state + 1]
        if degrees_of_freedom(states, fit_mask) < min_ndf:
            return False
        first, stop, score_change = smooth_and_remove_outliers(
            search, seed.event, states, fit_mask, solution
        )
        if first == stop:
            return False
        states = states[first:stop]
        # The seed moves to the first hit, where the `solution` has the smoothed covariance.
        store(seed, Estimate(load(states[0].smoothed.parameters), load(solution.covariance)))
        seed.plane, seed.w_sign = states[0].surface.plane, states[0].reference.w_sign
        qop_ratio = _scattering_species(workspace.species, seed).min_qop / assumed_qop
        inward = _follow_inward(search, workspace, seed, own_hits, states)
        # The last round takes no hits inward, since no fit would follow. State 0 is the start.
        innermost = inward.last_hit_state if round_number < MAX_ROUNDS - 1 else 0
        has_new_hits = _collect_hits(workspace.inward, innermost, states, seed, workspace.hits)
        if not has_new_hits and 1 / QOP_TOLERANCE < qop_ratio < QOP_TOLERANCE:
            break
    # The fit covers no hit that is further in. So the way inward can only lower the score.
    penalty = outward.penalty - score_change - min(inward.score, 0.0)
    candidate = CkfCandidate(
        states, own_hits, fit_mask, penalty, outward.time_score, inward.target_state
    )
    return score_candidate(search, workspace.is_stereo, candidate, solution, workspace.inward, seed)


@formula
def _scattering_species(species: Species, seed: CkfSeed) -> Species:
    """Returns the species, set to scatter at least as much as at the root mean square of q/p.

    A track that comes out stiff by chance must not be taken to scatter little.
    """
    return species._replace(min_qop=np.sqrt(seed.state[QOP] ** 2 + seed.covariance[QOP, QOP]))


@routine
def _follow_outward(
    search: SearchContext, workspace: CkfWorkspace, seed: CkfSeed, own_hits: IntArray
) -> FollowingResult:
    """Follows a seed through the workspace's `hits` and beyond, and readies its states to fit."""
    trajectory, hits = workspace.outward, workspace.hits
    estimate = inflate_covariance(seed, COVARIANCE_INFLATION)
    # A track that has lost its first hit in ambiguity resolution starts on a plane without one.
    starts_on_hit = search.hit_index.hits.plane[hits[0]] == seed.plane
    if starts_on_hit:
        estimate = update_with_measurement(estimate, measurement_of(search, hits[0]))
    root = start_following(trajectory, search.planes, seed.plane, estimate, seed.w_sign)
    if starts_on_hit:
        root.hit = hits[0]
        update_time(search, seed.event, hits[0], root)
    for hit in hits:
        if hit != NONE and is_shared(search, hit, own_hits):
            root.shared_hits += 1
    for k, hit in enumerate(hits[1 if starts_on_hit else 0 :]):
        trajectory.required_hits[k] = hit  # The padding NONE ends the list.
    species = _scattering_species(workspace.species, seed)
    result = follow_track(search, seed.event, species, trajectory, ALONG_MOMENTUM)
    apply_chosen_branches(search, trajectory, result.last_hit_state + 1)
    return result


@routine
def _follow_inward(
    search: SearchContext,
    workspace: CkfWorkspace,
    seed: CkfSeed,
    own_hits: IntArray,
    states: RecordArray[TrackState],
) -> FollowingResult:
    """Follows a track inward from the first of its smoothed states, where the seed now is."""
    estimate = Estimate(load(seed.state), load(seed.covariance))
    root = start_following(workspace.inward, search.planes, seed.plane, estimate, seed.w_sign)
    store(root.time_range, time_range_of(search, states))
    for k, state in enumerate(states):
        if has_hit(state):
            root.shared_hits += 1 if is_shared(search, state.hit.track_hit, own_hits) else 0
            if k < TIMING_STATES:
                update_time(search, seed.event, state.hit.track_hit, root)
    species = _scattering_species(workspace.species, seed)
    return follow_track(search, seed.event, species, workspace.inward, AGAINST_MOMENTUM)


@routine
def _collect_hits(
    inward: MultiTrajectory,
    innermost: int,
    states: RecordArray[TrackState],
    seed: CkfSeed,
    hits: IntArray,
) -> bool:
    """Writes the track's `hits`, going outward: those found inward, and then those of `states`.

    The former are at the states of `inward` from `innermost` back to 1, and may fill half of
    `hits`. At least one NONE follows the last hit. Returns whether any were found inward. If so,
    the seed moves to the innermost of them.
    """
    count = 0
    for k in range(innermost, 0, -1):
        branch = inward.branches[k, inward.chosen[k]]
        if branch.hit != NONE and count < len(hits) // 2:
            if count == 0:
                store(seed, Estimate(load(branch.state), load(branch.covariance)))
                seed.plane = inward.states[k].surface.plane
                seed.w_sign = inward.states[k].reference.w_sign
            hits[count], count = branch.hit, count + 1
    has_inward_hits = count > 0
    for state in states:
        if has_hit(state) and count < len(hits) - 1:
            hits[count], count = state.hit.track_hit, count + 1
    hits[count:] = NONE
    return has_inward_hits


@routine
def _set_taken(taken: BoolArray, hits: IntArray, is_taken: bool) -> None:
    """Marks these hits as taken or as free."""
    for hit in hits:
        if hit != NONE:
            taken[hit] = is_taken


@routine
def _claim_hits(claims: HitClaims, hits: IntArray, candidate: CkfSeed, passes: bool) -> None:
    """Claims those of a candidate's hits that no better one has claimed.

    Claims start at a score of 0, so a candidate needs more. One that fails the cuts claims hits
    too, with at most GOLDEN_SCORE, so that other seeds do not grow into it again.
    """
    score = candidate.score if passes else min(candidate.score, GOLDEN_SCORE)
    for hit in hits:
        if hit != NONE and score > claims.score[hit]:
            claims.serial[hit], claims.score[hit] = candidate.serial, score
            claims.is_golden[hit] = passes and candidate.is_golden


@routine
def _is_skipped(
    search: SearchContext, workspace: CkfWorkspace, seeds: RecordArray[CkfSeed], row: int
) -> bool:
    """Returns whether a seed is not worth growing, or its event has no work left."""
    seed, similarity = seeds[row], search.cuts[0].seed_similarity
    return bool(
        search.work_left[seed.event] <= 0
        or _is_covered(search, workspace, seed.hits)
        or (similarity > 0 and _resembles_better_seed(seeds, row, similarity))
    )


@routine
def _is_covered(search: SearchContext, workspace: CkfWorkspace, hits: IntArray) -> bool:
    """Returns whether a seed has nothing new to offer, after the tracks and candidates so far.

    That is so if one of its hits is taken, or if one candidate has claimed them all. If that
    candidate's score is above GOLDEN_SCORE, all but one are enough. A seed may also not split the
    axial or the stereo hits of a golden candidate. It may pair either side with other hits,
    because that candidate may be a ghost made of two tracks.
    """
    claims, is_stereo, planes = workspace.claims, workspace.is_stereo, search.hit_index.hits.plane
    for hit in hits:
        if hit == NONE:
            break
        foreign_hits = 0  # The seed's hits that this hit's claimant has not claimed.
        for other in hits:
            if other != NONE and claims.serial[other] != claims.serial[hit]:
                if claims.is_golden[hit] and is_stereo[planes[hit]] == is_stereo[planes[other]]:
                    return True
                foreign_hits += 1
        max_foreign_hits = 1 if claims.score[hit] > GOLDEN_SCORE else 0
        is_repeat = claims.serial[hit] != NONE and foreign_hits <= max_foreign_hits
        if is_repeat or search.hit_index.taken[hit]:
            return True
    return False


@routine
def _resembles_better_seed(seeds: RecordArray[CkfSeed], row: int, tolerance: float) -> bool:
    """Returns whether an earlier seed of the event has the same first hit, and like parameters."""
    seed = seeds[row]
    for better in seeds[:row][::-1]:
        if better.event != seed.event:
            break
        if better.hits[0] == seed.hits[0] and _are_alike(seed, better, tolerance):
            return True
    return False


@formula
def _are_alike(one: CkfSeed, other: CkfSeed, tolerance: float) -> bool:
    """Returns whether the slopes and q/p of two seeds agree within a relative tolerance.

    These are the parameters from DU on. Each difference is compared with the mean of the two.
    """
    differences = abs(one.state[DU:] - other.state[DU:])
    means = abs(one.state[DU:] + other.state[DU:]) / 2
    same_du, same_dv, same_qop = (d <= tolerance * mean for d, mean in zip(differences, means))
    alike: bool = same_du & same_dv & same_qop
    return alike
