"""The automaton's evolution: counts along chains of neighbouring cells, and picks the best."""

from typing import NamedTuple

import numpy as np

from trackreco.events import NONE
from trackreco.finding.ca.plan import Pass
from trackreco.finding.ca.points import give, is_free
from trackreco.finding.ca.triplets import belief_of, combined, link_cost
from trackreco.formula import store
from trackreco.jit import Array, kernel, routine

END_COST = 4.0  # a chain ends sooner than go on at this cost

# The best chain that starts with a cell.
CHAIN = np.dtype(
    [("hits", "i4"), ("next", "i4"), ("cost", "f8"), ("qop", "f8"), ("variance", "f8")]
)
TRACK = np.dtype([("event", "i8"), ("qop", "f8"), ("variance", "f8")])


class Accepted(NamedTuple):
    tracks: Array
    members: Array  # for each track and station, a hit or NONE
    holders: Array  # for each strip, a track or NONE

    def first(self, count: int) -> "Accepted":
        return Accepted(self.tracks[:count], self.members[:count], self.holders)


@kernel
def _keep_free(points: Array, holders: Array, cells: Array, starts: Array) -> int:
    """Moves the cells whose points are all free to the front, and indexes them in `starts`."""
    count = point = 0
    for cell in cells:
        if (
            is_free(points[cell.first], holders)
            and is_free(points[cell.middle], holders)
            and is_free(points[cell.last], holders)
        ):
            starts[point : cell.first + 1], point = count, cell.first + 1
            cells[count], count = cell, count + 1
    starts[point:] = count
    return count


@kernel
def _count(cells: Array, starts: Array, cuts: Pass, chains: Array) -> int:
    """A neighbour shares two points and agrees in q/p. Returns the most hits of a good chain."""
    longest = 0
    for i in range(len(cells) - 1, -1, -1):
        cell, chain, belief = cells[i], chains[i], belief_of(cells[i])
        chain.hits, chain.next, chain.cost = 3, NONE, END_COST
        for j in range(starts[cell.middle], starts[cell.middle + 1]):
            if cells[j].middle != cell.last:
                continue
            cost = chains[j].cost + link_cost(
                belief, belief_of(cells[j]), cuts.chi2, cuts.largest_qop
            )
            if cost < chain.cost:
                chain.hits, chain.next, chain.cost = chains[j].hits + 1, j, cost
        if chain.next != NONE:
            belief = combined(belief, belief_of(chains[chain.next]))
        chain.cost = cell.cost + (chain.cost if chain.next != NONE else 0.0)
        store(chain, belief)
        if cell.entry + chain.cost < cuts.max_cost:
            longest = max(longest, chain.hits)
    return longest


@kernel
def _list_heads(
    points: Array,
    cells: Array,
    chains: Array,
    stations: int,
    hits: int,
    max_cost: float,
    out: Array,
) -> int:
    """The first cells of the good chains of so many hits, and keys by their event and cost."""
    count = 0
    for i, cell in enumerate(cells):
        cost = cell.entry + chains[i].cost
        if chains[i].hits >= hits and cost < max_cost:
            event = points[cell.first].layer // stations
            out[0, count], out[1, count] = i, (event << 40) + int(cost * 2**24)
            count += 1
    return count


@routine
def _is_intact(points: Array, cells: Array, chains: Array, i: int, holders: Array) -> bool:
    intact = is_free(points[cells[i].first], holders) and is_free(points[cells[i].middle], holders)
    while intact and i != NONE:
        intact, i = is_free(points[cells[i].last], holders), chains[i].next
    return intact


@kernel
def _accept(
    points: Array, cells: Array, chains: Array, ranked: Array, found: Accepted, count: int
) -> int:
    """Makes a track of each chain, best first, whose points are still free."""
    stations = found.members.shape[1]
    for head in ranked:
        if not _is_intact(points, cells, chains, head, found.holders):
            continue
        event, i = points[cells[head].first].layer // stations, head
        found.members[count] = NONE
        while i != NONE:
            for index in cells[i].first, cells[i].middle, cells[i].last:
                give(points[index], found.holders, count)
                found.members[count, points[index].layer - event * stations] = points[index].hit
            i = chains[i].next
        found.tracks[count].event = event
        store(found.tracks[count], belief_of(chains[head]))
        count += 1
    return count


def accept_chains(points: Array, cells: Array, cuts: Pass, found: Accepted, count: int) -> int:
    """The longest first. What they leave is counted again, to find other ways.

    `found` has `count` tracks so far, and the new count is returned.
    """
    starts, chains = np.empty(len(points) + 1, np.int32), np.empty(len(cells), CHAIN)
    room, stations = np.empty((2, len(cells)), np.int64), found.members.shape[1]
    length = stations + 1
    while length >= cuts.min_hits:
        cells = cells[: _keep_free(points, found.holders, cells, starts)]
        if (longest := _count(cells, starts, cuts, chains)) < cuts.min_hits:
            break
        length = min(length - 1, longest)
        least = max(length, cuts.min_hits)
        heads, keys = room[
            :, : _list_heads(points, cells, chains, stations, least, cuts.max_cost, room)
        ]
        count = _accept(points, cells, chains, heads[np.argsort(keys, kind="stable")], found, count)
    return count
