"""Grows one hit into a track candidate, by following it forward and back until its hits settle.

The first pass goes forward from the prior. Each later pass starts where the last one ended, with
its errors inflated, and chooses all hits anew. The last pass goes against the momentum, and so ends
with the best estimate at the first hit, where the prior weighs it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import QOP, SLOPES, STATE_DIMENSION, TIME, U, V
from trackreco.finding.following.beam_search import follow
from trackreco.finding.following.hit_likelihood import place_on
from trackreco.finding.following.roads import (
    MAX_TRACK_HITS,
    RoadBranch,
    RoadPrediction,
    RoadSearch,
    RoadWorkspace,
    free_parameters_of,
)
from trackreco.finding.iterations.general import GeneralIteration
from trackreco.finding.seeding.track_priors import TrackSource, log_prior_density, write_prior
from trackreco.geometry.surfaces.planes import to_global
from trackreco.kalman.gain_matrix import Estimate, inflate_covariance
from trackreco.numerics.algebra import difference, dot, log_determinant, norm, vector, where
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Flag, Record, RecordArray, records
from trackreco.propagation.parameters import (
    AGAINST_MOMENTUM,
    ALONG_MOMENTUM,
    BoundParameters,
    bound_to_free,
)

# The numbers below are empirical.
COVARIANCE_INFLATION = 9.0  # Before a pass, so that the hits which it meets again hardly count twice.
MAX_PASSES = 5  # After the first. The number is odd, so that the last goes against the momentum.
FOLLOWING_WIDTH, FOLLOWING_FLOOR = 6, -12.0  # Those of the beam search, once a track is known.
MIN_FIRST_SCORE = -2.0  # The score of the first pass from which a track is followed back.
TIME_ORDER_SIGMAS = 3.0  # Times that differ by more tell which end of a track is the first.
PASSING_COSINE = 0.3  # A track passes through if it heads in at one end and out at the other by this.


class Candidate(Record):
    """A track that has been followed both ways."""

    score: float  # The ln of the odds that its hits are a track and not chance.
    penalty: float  # What holes, tails and early ends have taken from that.
    chi2: float  # The sum of its hits' predicted χ².
    coordinates: int  # How many its hits measure.
    hit_count: int  # How many hits it has.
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
    search: RoadSearch, source: TrackSource, first: RoadBranch, last: RoadPrediction, last_hit: int
) -> bool:
    """Returns whether a particle has more likely gone from the `last` end of a track to the `first`.

    Times decide if they can. Otherwise it runs along the beam, or away from the source, or downward
    if it goes in at one side of the detector and out at the other.
    """
    hits, planes = search.hit_index.hits, search.detector.planes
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


@subroutine
def grow_candidate(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    source: TrackSource,
    iteration: GeneralIteration,
    hit: int,
    start_time: Vector,
    owners: tuple[int, int],
    candidate: Candidate,
) -> None:
    """Grows a hit into a `candidate`, whose hits it leaves in the workspace.

    `owners` are the `RoadCursor.owner` of the first pass and of the later ones. `start_time` is the
    start of the event with its error. A candidate that fails in the first pass has no hits.
    """
    cursor, end, hits = workspace.roads.cursor[0], workspace.end[0], workspace.hits
    start, noise_scale = scratch(RoadPrediction), iteration.noise_scale
    write_prior(search, source, iteration.prior, hit, start_time, start)
    cursor.direction, cursor.owner = ALONG_MOMENTUM, owners[0]
    cursor.width, cursor.floor = iteration.width, iteration.floor
    candidate.passes, candidate.hit_count, has_field = False, 0, 1.0 * source.has_field
    last_sum, is_oriented, first_gain, count, far_penalty = -1, False, 0.0, 0, 0.0
    for number in range(MAX_PASSES + 2):
        count, first_gain = follow(search, workspace.roads, start, hit, noise_scale, workspace.end, hits)
        if count == 0 or end.coordinates < iteration.min_coordinates - 1:
            return
        if number == 0 and end.score < MIN_FIRST_SCORE:
            return
        hit_sum = 0
        for member in hits[:count]:
            hit_sum += (member - cursor.first_hit + 1) ** 2
        if cursor.direction == ALONG_MOMENTUM:
            cursor.direction, far_penalty = AGAINST_MOMENTUM, end.early_end
        elif not is_oriented and _runs_backward(search, source, end, start, hit):
            store(end, _reversed(end, has_field))
            end.w_sign, is_oriented, far_penalty = -end.w_sign, True, end.early_end
        elif (hit_sum == last_sum and (number > 1 or owners[0] == owners[1])) or number >= MAX_PASSES:
            break
        else:
            cursor.direction = ALONG_MOMENTUM
        last_sum, hit, noise_scale = hit_sum, end.hit, end.noise_scale
        place_on(end, inflate_covariance(end, COVARIANCE_INFLATION), start)
        cursor.owner, cursor.width, cursor.floor = owners[1], FOLLOWING_WIDTH, FOLLOWING_FLOOR
    for k in range(count // 2):
        hits[k], hits[count - 1 - k] = hits[count - 1 - k], hits[k]
    candidate.score = end.score + first_gain - far_penalty + _log_volume(start, has_field)
    candidate.score += log_prior_density(search, source, end, end.hit)
    candidate.penalty, candidate.chi2 = end.penalty + far_penalty, end.chi2
    candidate.coordinates, candidate.hit_count = end.coordinates, count
    candidate.passes = (
        candidate.score > iteration.min_score
        and count >= iteration.min_hits
        and end.coordinates >= iteration.min_coordinates
        and abs(end.state[QOP]) * has_field < iteration.max_qop
    )
