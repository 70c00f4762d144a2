"""The automaton's evolution: counts along chains of neighbouring cells, and picks the best."""

import numpy as np

from trackreco.finding.cells import link_cost
from trackreco.finding.plan import Pass
from trackreco.finding.points import is_free, take
from trackreco.finding.triplets import Belief, combined
from trackreco.formula import store
from trackreco.jit import Array, Record, kernel, routine

NONE = -1
END_COST = 4.0  # a chain ends sooner than go on at this cost

# The best chain that starts with a cell.
CHAIN = np.dtype(
    [("hits", "i4"), ("next", "i4"), ("cost", "f8"), ("qop", "f8"), ("variance", "f8")]
)


@routine
def belief_of(row: Record) -> Belief:
    return Belief(np.float64(row.qop), np.float64(row.variance))


@kernel
def count_chains(cells: Array, starts: Array, cuts: Pass, chains: Array) -> None:
    """A neighbour shares two points and agrees in q/p. `starts` has each point's first cell."""
    for i in range(len(cells) - 1, -1, -1):
        cell, chain = cells[i], chains[i]
        chain.hits, chain.next, chain.cost = 3, NONE, END_COST
        for j in range(starts[cell.middle], starts[cell.middle + 1]):
            if cells[j].middle != cell.last:
                continue
            cost = chains[j].cost + link_cost(belief_of(cell), belief_of(cells[j]), cuts)
            if cost < chain.cost:
                chain.hits, chain.next, chain.cost = chains[j].hits + 1, j, cost
        belief = belief_of(cell)
        if chain.next != NONE:
            belief = combined(belief, belief_of(chains[chain.next]))
        chain.cost = cell.cost + (chain.cost if chain.next != NONE else 0.0)
        store(chain, belief)


@routine
def _is_intact(points: Array, cells: Array, chains: Array, i: int, taken: Array) -> bool:
    intact = is_free(points[cells[i].first], taken) and is_free(points[cells[i].middle], taken)
    while intact and i != NONE:
        intact, i = is_free(points[cells[i].last], taken), chains[i].next
    return intact


@kernel
def accept_chains(
    points: Array, cells: Array, chains: Array, ranked: Array, taken: Array, tracks: Array,
    members: Array, count: int,
) -> int:  # fmt: skip
    """Makes a track of each chain, best first, whose points are still free. Returns the new count.

    `members` has a row for each track, with its hit on each station or NONE.
    """
    stations = members.shape[1]
    for head in ranked:
        if not _is_intact(points, cells, chains, head, taken):
            continue
        i = head
        while i != NONE:
            for index in cells[i].first, cells[i].middle, cells[i].last:
                take(points[index], taken)
                members[count, points[index].layer % stations] = points[index].hit
            i = chains[i].next
        tracks[count].event = points[cells[head].first].layer // stations
        store(tracks[count], belief_of(chains[head]))
        count += 1
    return count


@kernel
def keep_free(points: Array, taken: Array, cells: Array, starts: Array) -> int:
    """Moves the cells whose points are all free to the front, and indexes them in `starts`."""
    count = point = 0
    for i in range(len(cells)):
        cell = cells[i]
        if (
            is_free(points[cell.first], taken)
            and is_free(points[cell.middle], taken)
            and is_free(points[cell.last], taken)
        ):
            while point <= cell.first:
                starts[point], point = count, point + 1
            cells[count], count = cell, count + 1
    while point < len(starts):
        starts[point], point = count, point + 1
    return count
