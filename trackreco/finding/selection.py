"""Chooses among candidates that compete for hits. Each is a row of hits, padded with −1."""

from typing import NamedTuple

import numpy as np

from trackreco.jit import Array, kernel, routine

LEVEL_STEP = 2.0  # in score; candidates that are nearer than this may be taken in either order


def distinct(members: Array, order: Array) -> Array:
    """The first in this order of each set of hits."""
    mixed = (members[order].astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    digest = (mixed ^ (mixed >> np.uint64(32))).sum(axis=1)
    return np.array(order[np.sort(np.unique(digest, return_index=True)[1])])


@kernel
def within_quota(members: Array, order: Array, room: Array, kept: Array) -> None:
    """In this order, keeps those for which a third of their hits still have room."""
    for row in order:
        hits = roomy = 0
        for hit in members[row]:
            if hit >= 0:
                hits, roomy = hits + 1, roomy + (room[hit] > 0)
        kept[row] = 3 * roomy >= hits
        for hit in members[row]:
            if hit >= 0 and kept[row]:
                room[hit] -= 1


class Rules(NamedTuple):
    """A hit that an earlier track has lowers a score by its worth. In each shell, a track must
    keep as many hits as it loses, but for the spare ones.
    """

    ends: Array  # of each shell's columns
    spares: Array  # for each shell
    worth: Array  # of each hit
    least_score: float


@routine
def _score_now(hits: Array, score: float, rules: Rules, taken: Array) -> float:
    first = 0
    for stop, spare in zip(rules.ends, rules.spares):
        balance = spare
        for hit in hits[first:stop]:
            if hit >= 0:
                balance += -1 if taken[hit] else 1
                score -= rules.worth[hit] * taken[hit]
        if balance < 0:
            return -np.inf
        first = stop
    return score


@kernel
def _take(members: Array, scores: Array, rules: Rules, taken: Array, kept: Array) -> None:
    """The candidates come by falling score. One that has lost hits waits for a lower level."""
    level = np.floor(scores[0] / LEVEL_STEP) * LEVEL_STEP if len(scores) else -np.inf
    while level > rules.least_score - LEVEL_STEP:
        needed = max(level, rules.least_score)
        for row, score in enumerate(scores):
            if score < needed:
                break
            if not kept[row] and _score_now(members[row], score, rules, taken) >= needed:
                kept[row] = True
                for k, hit in enumerate(members[row]):
                    if hit >= 0:
                        members[row, k], taken[hit] = -1 if taken[hit] else hit, True
        level -= LEVEL_STEP


def best_of(members: Array, scores: Array, rules: Rules, taken: Array) -> Array:
    """The candidates that become tracks, each without the hits that a better one has taken."""
    order = np.argsort(-scores, kind="stable")
    members, kept = members[order], np.zeros(len(order), bool)
    _take(members, scores[order], rules, taken, kept)
    return np.array(members[kept])
