"""Tracklet construction and selection (Gorbunov 5.3): the pieces of tracks within one sector."""

import numpy as np

from trackreco.events import NONE
from trackreco.finding.tpc.tracklets import SHORTEST, mutual
from trackreco.finding.tpc.walking import GATE, Chamber, extend, start_on, through
from trackreco.formula import store
from trackreco.jit import Array, kernel, routine
from trackreco.kalman.beliefs import loosened

SHORTEST_PIECE = 10
MOST_CHI2 = 4.0  # for each hit of a short piece. A long one is real, but may have a kink.
FORGETTING = 50.0

PIECE = np.dtype([("event", "i8"), ("length", "i8"), ("chi2", "f8")])


@routine
def reverse(members: Array) -> None:
    for k in range(len(members) // 2):
        members[k], members[-1 - k] = members[-1 - k], members[k]


@routine
def _construct(
    chamber: Chamber, event: int, room: Array, members: Array, count: int
) -> tuple[int, float, int]:
    """From a tracklet that runs inward, to a piece that runs outward.

    Returns its length and its χ², and how many of the tracklet's hits it follows.
    """
    walker, chi2, used = room[0], 0.0, count
    start_on(chamber, members[:count], walker)
    for way in range(2):
        for k in range(count):
            room[1], more = walker, through(chamber, walker, members[k])
            if (more > 2 * GATE and way == 0) or more == np.inf:  # the chain has changed tracks
                room[0], count = room[1], k
                break
            chi2 += min(more, 2 * GATE) * way
        used = used if way else count
        if count < SHORTEST:
            return 0, 0.0, used
        fitted, count = count, extend(chamber, event, way, False, room, members, count)[0]
        if way == 0:
            reverse(members[:count])
            room[0] = room[1]
            store(walker, loosened(walker, FORGETTING))
    return count, chi2 / fitted, used


@kernel
def construct(
    chamber: Chamber, tracklets: Array, links: Array, claimed: Array, room: Array, pieces: Array,
    members: Array,
) -> int:  # fmt: skip
    """A tracklet with few hits that are not `claimed` is passed over. One with a kink makes two."""
    total = 0
    for tracklet in tracklets:
        last = tracklet.last
        while last != NONE and total < len(pieces):
            own, hit, count, known = members[total], last, 0, 0
            while hit != NONE:
                own[count], count, known = hit, count + 1, known + claimed[hit]
                hit = mutual(links, hit, 0)
            if count - known < max(count / 2, SHORTEST) and count - known < SHORTEST_PIECE:
                break
            count, chi2, used = _construct(chamber, tracklet.event, room, own, count)
            if count >= SHORTEST_PIECE * (1 if chi2 < MOST_CHI2 else 2):
                for hit in own[:count]:
                    claimed[hit] = True
                piece, total = pieces[total], total + 1
                piece.event, piece.length, piece.chi2 = tracklet.event, count, chi2
            for _ in range(max(used, 1)):
                last = mutual(links, last, 0)
    return total


@kernel
def select(order: Array, taken: Array, pieces: Array, members: Array) -> None:
    """In this order, each takes the hits that are left. Its length is 0 if those are too few."""
    for index in order:
        piece, own, count = pieces[index], members[index], 0
        for hit in own[: piece.length]:
            if not taken[hit]:
                own[count], count = hit, count + 1
        piece.length = count if count >= SHORTEST_PIECE else 0
        own[piece.length :] = NONE
        for hit in own[: piece.length]:
            taken[hit] = True
