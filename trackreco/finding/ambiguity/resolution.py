"""Ambiguity resolution: chooses among track candidates that compete for hits.

The method is greedy. The candidate with the best score takes its hits. The others lose those
hits, and with them a part of their score, and are accepted later if enough of them is left.

Throughout, `track_hits` has a row of hits for each candidate, padded with NONE, which is negative.
The kernels skip it by `hit >= 0`, which also spares numba its test for a negative index.
"""

from typing import NamedTuple

import numpy as np

from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine

# Candidates whose scores differ by less than this may be accepted in either order.
THRESHOLD_STEP = 2.0
MIN_HIT_SCORE = 1.0  # The least by which losing or sharing a hit lowers a score. It is empirical.
# One in so many of a candidate's hits must have quota left. It is a heuristic, which lets a
# candidate share most of its hits with better ones, as long as it has a part of its own.
QUOTA_ONE_IN = 3


class AmbiguityRules(NamedTuple):
    """What it costs a candidate to lose hits to a better one.

    Each lost hit lowers its score. In each superlayer, it must also keep as many hits as it loses,
    apart from the spare ones.
    """

    superlayer_stops: IntArray  # For each superlayer, where its columns of `track_hits` end.
    spare_hits: IntArray  # For each superlayer, how many more hits may be lost than kept.
    hit_scores: FloatArray  # For each hit, by how much its loss lowers a score.
    min_score: float  # The lowest score with which a candidate is accepted.


def whole_track_rules(width: int, hit_scores: FloatArray, min_score: float) -> AmbiguityRules:
    """Returns the rules by which a row of `width` columns must keep half of all its hits."""
    return AmbiguityRules(np.array([width]), np.zeros(1, int), hit_scores, min_score)


def resolve_ambiguities(
    track_hits: IntArray, scores: FloatArray, rules: AmbiguityRules, taken: BoolArray
) -> tuple[IntArray, IntArray]:
    """Chooses the candidates that become tracks, and marks their hits as `taken`.

    Returns the indices of those candidates, by falling score, and their rows of hits. A hit that
    another track has taken is replaced by NONE.
    """
    order = np.argsort(-scores, kind="stable")
    track_hits, accepted = track_hits[order], np.zeros(len(order), bool)
    _accept_greedily(track_hits, scores[order], rules, taken, accepted)
    return order[accepted], track_hits[accepted]


@kernel
def _accept_greedily(
    track_hits: IntArray,
    scores: FloatArray,
    rules: AmbiguityRules,
    taken: BoolArray,
    accepted: BoolArray,
) -> None:
    """Lowers a threshold in steps, and accepts the candidates whose remaining score reaches it.

    The candidates must come by falling score. One that has lost hits waits for a lower threshold,
    so they need not be sorted again. Each one that is marked `accepted` marks its free hits as
    `taken`, and gets NONE for its others in `track_hits`.
    """
    # The thresholds are multiples of the step, except for the last, which is `min_score`.
    threshold = np.floor(scores[0] / THRESHOLD_STEP) * THRESHOLD_STEP if len(scores) else -np.inf
    while threshold > rules.min_score - THRESHOLD_STEP:
        needed = max(threshold, rules.min_score)
        for candidate, score in enumerate(scores):
            if score < needed:
                break
            hits = track_hits[candidate]
            if not accepted[candidate] and _remaining_score(hits, score, rules, taken) >= needed:
                accepted[candidate] = True
                _take_free_hits(hits, taken)
        threshold -= THRESHOLD_STEP


@routine
def _remaining_score(
    hits: IntArray, score: float, rules: AmbiguityRules, taken: BoolArray
) -> float:
    """Returns a candidate's score without its hits that are taken, or −∞ if those are too many."""
    first = 0
    for stop, spare_hits in zip(rules.superlayer_stops, rules.spare_hits):
        balance = spare_hits  # Plus the hits that are kept, less those that are lost.
        for hit in hits[first:stop]:
            if hit >= 0:
                balance += -1 if taken[hit] else 1
                score -= rules.hit_scores[hit] * taken[hit]  # The factor is 1 or 0.
        if balance < 0:
            return -np.inf
        first = stop
    return score


@routine
def _take_free_hits(hits: IntArray, taken: BoolArray) -> None:
    """Marks a candidate's free hits as taken, and replaces its other hits by NONE."""
    for k, hit in enumerate(hits):
        if hit >= 0:
            if taken[hit]:
                hits[k] = NONE
            taken[hit] = True


def without_duplicates(track_hits: IntArray, order: IntArray) -> IntArray:
    """Returns the candidates in this `order`, less those that have just the hits of an earlier one.

    Sets of hits are compared by the sum of a 64-bit hash of each hit. Adding 1 makes the hash of
    NONE zero. The odd multipliers and the shifts only serve to mix the bits.
    """
    hashes = (track_hits[order].astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ (hashes >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    sums = (hashes ^ (hashes >> np.uint64(32))).sum(axis=1)
    return np.array(order[np.sort(np.unique(sums, return_index=True)[1])])


@kernel
def mark_within_quota(
    track_hits: IntArray, order: IntArray, quotas: IntArray, kept: BoolArray
) -> None:
    """Thins out the candidates that share hits, and marks those that are `kept`.

    Going through them in this `order`, it keeps one if at least one in QUOTA_ONE_IN of its hits has
    quota left. `quotas` is indexed by hit, and is counted down in place for every hit of a kept
    candidate, even below zero. So the limit is soft: a hit may be used more often than its quota.
    """
    for candidate in order:
        hit_count = hits_with_quota = 0
        for hit in track_hits[candidate]:
            if hit >= 0:
                hit_count += 1
                hits_with_quota += 1 if quotas[hit] > 0 else 0
        kept[candidate] = QUOTA_ONE_IN * hits_with_quota >= hit_count
        for hit in track_hits[candidate]:
            if hit >= 0 and kept[candidate]:
                quotas[hit] -= 1
