"""Makes tracks of merged pieces: cuts them where a particle decays, and extends their ends."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, invert
from trackreco.events import NONE
from trackreco.finding.tpc.pieces import FORGETTING, reverse
from trackreco.finding.tpc.walking import Chamber, extend, move, start_on, through
from trackreco.formula import formula, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman.beliefs import loosened

BREAK = 32.0  # the χ² between what the hits to either side of a gap say, at which a track is cut
SHORTEST_SIDE = 3  # hits

# The state is that on its first hit.
TRACK = np.dtype(
    [
        *[("state", "f8", 5), ("covariance", "f8", (5, 5)), ("plane", "i8")],
        *[("event", "i8"), ("length", "i8"), ("is_open", "i8")],  # whether it may start further in
    ]
)


class Bench(NamedTuple):
    room: Array
    forward: Array  # a walker for each hit, after it and those before it
    chain: Array
    cuts: Array  # where the parts of the chain that are yet to be made end


@formula
def _disagreement(one: Record, other: Record) -> Real:
    apart, spread = one.state - other.state, one.covariance + other.covariance
    return apart @ invert(spread + np.diag([0, 0, 0, 0, 1e-12]))[0] @ apart


@routine
def _break_of(chamber: Chamber, bench: Bench, members: Array) -> int:
    """How many hits come before the worst break, or 0. `room[0]` ends on the first hit."""
    walker, worst, place = bench.room[0], BREAK, 0
    start_on(chamber, members, walker)
    for k, hit in enumerate(members):
        if through(chamber, walker, hit) == np.inf:
            return max(k, 1)
        bench.forward[k] = walker
    store(walker, loosened(walker, 20 * FORGETTING))
    for k in range(len(members) - 1, -1, -1):
        if SHORTEST_SIDE <= k + 1 <= len(members) - SHORTEST_SIDE:
            move(chamber, walker, bench.forward[k].plane, walker)
            chi2 = _disagreement(walker, bench.forward[k])
            if chi2 > worst:
                worst, place = chi2, k + 1
        if through(chamber, walker, members[k]) == np.inf:
            return place or max(k, 1)
    return place


@routine
def _extended(chamber: Chamber, bench: Bench, part: Array, track: Record, members: Array) -> None:
    room, count = bench.room, len(part)
    for k in range(count):
        members[k] = part[count - 1 - k]
    count, track.is_open = extend(chamber, track.event, 0, True, room, members, count)
    store(track, loosened(room[1], 1.0))
    track.plane, room[0] = room[1].plane, bench.forward[len(part) - 1]
    reverse(members[:count])
    track.length = extend(chamber, track.event, 1, True, room, members, count)[0]
    members[track.length :] = NONE
    for hit in members[: track.length]:
        chamber.grid.taken[hit] = True


@kernel
def finish(
    chamber: Chamber, heads: Array, following: Array, pieces: Array, parts: Array, shortest: int,
    bench: Bench, tracks: Array, members: Array,
) -> int:  # fmt: skip
    """Returns the number of tracks. There must be room for a track in each `shortest` hits."""
    total = 0
    for head in heads:
        piece, count = head, 0
        while piece != NONE and count + pieces[piece].length <= len(bench.chain):
            for hit in parts[piece, : pieces[piece].length]:
                bench.chain[count], count = hit, count + 1
            piece = following[piece]
        first, top, bench.cuts[0] = 0, 1, count
        while top:
            part = bench.chain[first : bench.cuts[top - 1]]
            place = _break_of(chamber, bench, part) if len(part) >= shortest else 0
            if place:
                bench.cuts[top], top = first + place, top + 1
                continue
            if len(part) >= shortest:
                tracks[total].event = pieces[head].event
                _extended(chamber, bench, part, tracks[total], members[total])
                total += 1
            first, top = first + len(part), top - 1
    return total
