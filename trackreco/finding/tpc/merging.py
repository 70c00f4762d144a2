"""Finds the piece that continues each, across a sector's border, the central plane or a gap."""

import numpy as np

from trackreco.events import NONE
from trackreco.finding.grid import columns_near, hits_near
from trackreco.finding.tpc.walking import (
    GATE,
    Chamber,
    against,
    beyond,
    move,
    other_sector,
    reach_of,
    start_on,
    take,
    through,
)
from trackreco.jit import Array, Record, kernel, routine

LEVER = 50  # hits at a piece's end that give its direction
TESTED = 16  # hits at the start of the next that must follow
SEARCHED = 8  # rows inside a sector
MOST_TRIED = 24
MOST_CHI2 = 2.2  # times its mean

LINK = np.dtype([("next", "i8"), ("cost", "f8")])


@routine
def _cost(chamber: Chamber, walker: Record, members: Array) -> float:
    """−2 ln L of these hits, over that of hits on a known track; or ∞ if they do not follow."""
    chi2 = cost = 0.0
    for k, hit in enumerate(members):
        if not move(chamber, walker, chamber.grid.hits.plane[hit], walker):
            return np.inf
        more, size = against(chamber, walker, hit)
        size /= 4 * np.pi**2 * chamber.planes[walker.plane].sigma.prod() ** 2
        if more < 2 * GATE:
            take(chamber, walker, hit)
        chi2, cost = chi2 + min(more, 2 * GATE), cost + np.log(size)
        if not chi2 < 3 * GATE + 2 * MOST_CHI2 * k:
            return np.inf
    return chi2 + cost - 2 * len(members) if chi2 < 2 * MOST_CHI2 * len(members) + GATE else np.inf


@routine
def _note_owners(
    chamber: Chamber, event: int, walker: Record, owners: Array, tried: Array, count: int
) -> int:
    grid = chamber.grid
    patch, (reach_u, reach_v) = grid.patches[event, walker.plane], reach_of(chamber, walker)
    for column in columns_near(patch, walker.state[0], reach_u):
        for hit in hits_near(grid, patch, column, walker.state[1], reach_v):
            is_new = owners[hit] != NONE and count < len(tried)
            for other in tried[:count]:
                is_new &= other != owners[hit]
            if is_new and against(chamber, walker, hit)[0] < GATE:
                tried[count], count = owners[hit], count + 1
    return count


@routine
def _candidates(chamber: Chamber, event: int, room: Array, owners: Array, tried: Array) -> int:
    """The pieces that start where `room[0]` is heading."""
    walker, ahead, aside, count, inside = room[0], room[2], room[3], 0, 0
    while inside < SEARCHED:
        plane = chamber.rows[walker.plane].onward[1]
        if plane == NONE or not move(chamber, walker, plane, ahead):
            break
        count = _note_owners(chamber, event, ahead, owners, tried, count)
        for axis in range(2):
            plane = other_sector(chamber, ahead, axis)
            if plane != NONE and move(chamber, walker, plane, aside):
                count = _note_owners(chamber, event, aside, owners, tried, count)
                if beyond(chamber, aside) < beyond(chamber, ahead):
                    room[2] = aside
        room[0] = ahead
        inside += beyond(chamber, walker) < 0
    return count


@kernel
def link(
    chamber: Chamber, pieces: Array, members: Array, owners: Array, room: Array, tried: Array,
    links: Array,
) -> None:  # fmt: skip
    """`owners` has each piece's index on its first few hits."""
    planes = chamber.grid.hits.plane
    for index, piece in enumerate(pieces):
        own, best = members[index, max(piece.length - LEVER, 0) : piece.length], links[index]
        best.next, best.cost = NONE, np.inf
        if chamber.rows[planes[own[-1]]].onward[1] == NONE:
            continue
        start_on(chamber, own, room[0])
        for hit in own:
            through(chamber, room[0], hit)
        room[1] = room[0]
        for other in tried[: _candidates(chamber, piece.event, room, owners, tried)]:
            room[0] = room[1]
            cost = _cost(chamber, room[0], members[other, : min(pieces[other].length, TESTED)])
            if cost < best.cost and other != index:
                best.next, best.cost = other, cost


def chains_of(links: Array) -> tuple[Array, Array]:
    """The first piece of each track, and each piece's next. Of two claims, the better holds."""
    order = np.argsort(links["cost"], kind="stable")
    later, first = np.unique(links["next"][order], return_index=True)
    following = np.full(len(links), NONE)
    following[order[first]] = later
    return np.setdiff1d(np.arange(len(links)), later), following
