"""Grows one hit into a track candidate, by following it forward and back until its hits settle.

The first pass goes forward from the prior. Each later pass starts where the last one ended, with
its errors inflated, and chooses all hits anew. The last pass goes against the momentum, and so ends
with the best estimate at the first hit, where the prior weighs it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import QOP, SLOPES, STATE_DIMENSION
from trackreco.finding.following.beam_search import follow
from trackreco.finding.following.hit_likelihood import place_on
from trackreco.finding.following.roads import (
    ALL_HITS,
    FREE_HITS,
    MAX_TRACK_HITS,
    OWN_HITS,
    RoadBranch,
    RoadPrediction,
    RoadSearch,
    RoadWorkspace,
    free_parameters_of,
)
from trackreco.finding.iterations.general import GeneralIteration
from trackreco.finding.seeding.track_priors import write_prior
from trackreco.kalman.gain_matrix import Estimate, inflate_covariance
from trackreco.numerics.algebra import difference, dot, log_determinant, norm, vector, where
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Flag, Record, RecordArray, records
from trackreco.propagation.parameters import (
    AGAINST_MOMENTUM,
    ALONG_MOMENTUM,
)

# The numbers below are empirical.
COVARIANCE_INFLATION = (
    9.0  # Before a pass, so that the hits which it meets again hardly count twice.
)
MAX_PASSES = 5  # After the first. The number is odd, so that the last goes against the momentum.
SETTLED_SCORE = 100.0  # No looser iteration finds more of a track that has a higher score.
CUT_SHARE, MIN_CUT_HITS = 0.5, 4  # A track that is cut shorter keeps this share, and so many hits.
OPEN_PENALTY = 2.5  # An end is open if the holes beyond it cost more, which is more than one hole.
MAX_QOP_SHARE = (
    0.5  # A track has met the field if its error of q/p is below this share of the prior's.
)
TIME_ORDER_SIGMAS = 3.0  # Times that differ by more tell which end of a track is the first.
PASSING_COSINE = (
    0.3  # A track passes through if it heads in at one end and out at the other by this.
)


class Candidate(Record):
    """A track that has been followed both ways."""

    score: float  # The ln of the odds that its hits are a track and not chance.
    penalty: float  # What holes, tails and early ends have taken from that.
    chi2: float  # The sum of its hits' predicted χ².
    coordinates: int  # How many its hits measure.
    hit_count: int  # How many hits it has.
    is_open: Flag  # Whether it may well go on: it ends early, or has not yet met the field.
    passes: Flag  # Whether it passes the cuts of its iteration.


class GrowthWorkspace(NamedTuple):
    """The memory in which one candidate at a time is grown."""

    roads: RoadWorkspace  # That of the beam search.
    end: RecordArray[RoadBranch]  # One record, for the best branch of the last pass.
    hits: IntArray  # The hits of that pass. Those of a candidate are in order along it.


def make_growth_workspace(roads: RoadWorkspace) -> GrowthWorkspace:
    """Returns a workspace around that of the beam search."""
    return GrowthWorkspace(roads, records(RoadBranch, 1), np.zeros(MAX_TRACK_HITS, np.int64))


@formula
def _log_volume(track: RoadPrediction, has_field: Real) -> Real:
    """Returns ½ ln det 2πC for a start of a pass, with solid angle in place of the slopes.

    The pass has treated that start as a prior, and adding this takes its density out again. The
    start has come from the same hits, which widens the C that is needed by 1/COVARIANCE_INFLATION.
    """
    spatial = slice(STATE_DIMENSION)
    scaled = track.covariance[spatial, spatial] * (2 * np.pi * (1 + 1 / COVARIANCE_INFLATION))
    volume = where(has_field > 0, log_determinant(scaled), log_determinant(scaled[:QOP, :QOP]))
    return (volume - 3 * np.log(1 + track.state[SLOPES] @ track.state[SLOPES])) / 2


@formula
def _reversed(track: RoadBranch, has_field: Real) -> Estimate:
    """Returns the estimate of the particle that runs along the same curve the other way."""
    signs = vector(np.ones(QOP), 1 - 2 * has_field, 1.0)
    return Estimate(track.state * signs, track.covariance * np.outer(signs, signs))


@routine
def _runs_backward(
    search: RoadSearch, first: RoadBranch, last: RoadPrediction, last_hit: int
) -> bool:
    """Returns whether a particle has more likely gone from the `last` end to the `first`.

    Times decide if they can. Otherwise it runs along the beam, or away from the source, or downward
    if it goes in at one side of the detector and out at the other.
    """
    hits, planes, source = search.hit_index.hits, search.detector.planes, search.source[0]
    errors = planes[first.plane].sigma_t, planes[last.plane].sigma_t
    if len(hits.t) and len(hits.drift) == 0 and min(errors) > 0:
        later = hits.t[last_hit] - hits.t[first.hit]
        if abs(later) > TIME_ORDER_SIGMAS * np.hypot(errors[0], errors[1]):
            return bool(later < 0)
    start, end = free_parameters_of(first), free_parameters_of(last)
    chord = difference(end.position, start.position)
    if not source.is_point:
        return bool(dot(chord, load(source.beam)) < 0)
    to_start = difference(start.position, load(source.position))
    to_end = difference(end.position, load(source.position))
    if (
        dot(to_start, start.direction) < -PASSING_COSINE * norm(to_start)
        and dot(to_end, end.direction) > PASSING_COSINE * norm(to_end)
        and dot(start.direction, end.direction) > 0
    ):
        return bool(dot(chord, load(source.down)) < 0)
    return bool(norm(to_end) < norm(to_start))


@routine
def _has(hits: IntArray, hit: int) -> bool:
    """Returns whether a list has this hit."""
    has_it = False
    for member in hits:
        has_it |= member == hit
    return has_it


@routine
def _follow_both_ways(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    iteration: GeneralIteration,
    hit: int,
    start_time: Vector,
    max_first_hits: int,
    candidate: Candidate,
) -> int:
    """Runs the passes, and writes the `candidate`. Its hits are left in reverse order.

    The first pass takes at most `max_first_hits`. If the way back loses the start, as it may in the
    bend of a looper, there is no candidate. It then returns how many hits the first pass has had,
    and otherwise 0.
    """
    cursor, end, hits = workspace.roads.cursor[0], workspace.end[0], workspace.hits
    start, noise_scale = scratch(RoadPrediction), iteration.noise_scale
    write_prior(search, iteration.prior, hit, start_time, start)
    cursor.direction, cursor.max_hits = ALONG_MOMENTUM, max_first_hits
    cursor.reach = FREE_HITS if cursor.track == NONE else OWN_HITS
    candidate.passes, candidate.hit_count, has_field = False, 0, 1.0 * search.source[0].has_field
    count = last_count = 0
    is_oriented, is_cut, first_gain, far_penalty, early_hits = False, False, 0.0, 0.0, (hit, hit)
    for number in range(MAX_PASSES + 2):
        limits = search.rules[0].following if number else iteration.limits
        count, first_gain = follow(
            search, workspace.roads, start, hit, noise_scale, limits, workspace.end, hits
        )
        if number == 1 and not (
            _has(hits[:count], early_hits[0]) or _has(hits[:count], early_hits[1])
        ):
            return last_count
        if count == 0 or end.coordinates < iteration.min_coordinates - 1:
            return 0
        if number == 0:
            if end.score < iteration.min_first_score:
                return 0
            early_hits, is_cut = (hits[1], hits[min(3, count - 1)]), count == max_first_hits
        # Another round can only help if the far end is open, and the track is now known better.
        may_grow = far_penalty > 0 and count > last_count and not is_cut
        if cursor.direction == ALONG_MOMENTUM:
            cursor.direction, far_penalty = AGAINST_MOMENTUM, end.early_end
        elif not is_oriented and _runs_backward(search, end, start, hit):
            store(end, _reversed(end, has_field))
            end.w_sign, is_oriented, far_penalty = -end.w_sign, True, end.early_end
        elif number < MAX_PASSES and (may_grow or (number == 1 and cursor.track != NONE)):
            cursor.direction = ALONG_MOMENTUM
        else:
            break
        last_count, hit, noise_scale = count, end.hit, end.noise_scale
        place_on(end, inflate_covariance(end, COVARIANCE_INFLATION), start)
        cursor.reach = FREE_HITS if cursor.track == NONE else ALL_HITS
        cursor.max_hits = MAX_TRACK_HITS
    candidate.score = end.score + first_gain - far_penalty + _log_volume(start, has_field)
    candidate.penalty, candidate.chi2 = end.penalty + far_penalty, end.chi2
    candidate.coordinates, candidate.hit_count = end.coordinates, count
    is_unbent = end.covariance[QOP, QOP] > (MAX_QOP_SHARE * iteration.prior.qop_error) ** 2
    ends_early = max(far_penalty, end.early_end) > OPEN_PENALTY
    candidate.is_open = is_unbent or (ends_early and candidate.score < SETTLED_SCORE)
    candidate.passes = (
        candidate.score > iteration.min_score
        and count >= iteration.min_hits
        and end.coordinates >= iteration.min_coordinates
        and abs(end.state[QOP]) * has_field < iteration.max_qop
    )
    return 0


@subroutine
def grow_candidate(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    iteration: GeneralIteration,
    hit: int,
    start_time: Vector,
    track: int,
    candidate: Candidate,
) -> None:
    """Grows a hit into a `candidate`, whose hits it leaves in the workspace.

    If `track` is NONE, it takes free hits. Otherwise the first pass takes only the hits of that
    track, and the later ones take any. `start_time` is the start of the event with its error. A
    track that cannot be followed back is cut shorter, and its other parts are found by themselves.
    """
    workspace.roads.cursor[0].track, max_hits, hits = track, MAX_TRACK_HITS, workspace.hits
    while max_hits >= MIN_CUT_HITS:
        lost = _follow_both_ways(search, workspace, iteration, hit, start_time, max_hits, candidate)
        max_hits = int(lost * CUT_SHARE)
    for k in range(candidate.hit_count // 2):
        last = candidate.hit_count - 1 - k
        hits[k], hits[last] = hits[last], hits[k]
