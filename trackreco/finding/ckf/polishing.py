"""Smooths a followed track, drops the hits that do not fit, and adds those that do."""

from trackreco.algebra import Vector
from trackreco.detector.sensors import Kind
from trackreco.events import NONE
from trackreco.finding.branches import HOLE, TAILS, Trail, noise_in_tail
from trackreco.finding.grid import columns_near, hits_near
from trackreco.finding.search import NO_TIMES, Search, is_in_time, is_within, reading_of, with_time
from trackreco.fitting.diffuse import add_seen, fit_nodes
from trackreco.fitting.measurements import predicted_for, read_hit
from trackreco.fitting.nodes import NO_MEMBER
from trackreco.fitting.reference import LEAST_MARGIN
from trackreco.fitting.tables import is_determined
from trackreco.formula import load, store
from trackreco.jit import Array, Record, routine
from trackreco.kalman.beliefs import mismatch, window

MOST_CHANGES = 6


@routine
def _set_hit(search: Search, hit: int, node: Record) -> None:
    """A node's `member` is its hit."""
    if hit != NONE:
        read_hit(search.detector, search.grid.hits, hit, hit, node)
        return
    node.kind, node.member, node.coordinates = Kind.PASSIVE.value, NO_MEMBER, 0
    store(node.values, (0.0, 0.0))
    store(node.weights, (0.0, 0.0))


@routine
def lay_nodes(search: Search, trail: Trail, count: int) -> None:
    """Gives the first nodes the hits and the scattering of the chosen branch."""
    for k in range(count):
        node, branch = trail.nodes[k], trail.branches[k, trail.chosen[k]]
        _set_hit(search, branch.hit, node)
        if k and branch.tail:
            store(node.hop.noise, noise_in_tail(node, trail.nodes[k - 1], TAILS[branch.tail]))


@routine
def _worst(search: Search, nodes: Array) -> int:
    worst, limit = NONE, search.cuts[0].drop_chi2
    for k, node in enumerate(nodes):
        if node.member != NO_MEMBER:
            chi2 = mismatch(predicted_for(nodes[k : k + 1]), *reading_of(search, node.member))[0]
            if chi2 - 2 * (node.coordinates - 1) > limit:
                worst, limit = k, chi2 - 2 * (node.coordinates - 1)
    return worst


@routine
def _best_free(search: Search, event: int, node: Record, span: Vector) -> int:
    grid, cuts, best = search.grid, search.cuts[0], NONE
    patch, limit, seen = grid.patches[event, node.plane], cuts.add_chi2, node.seen
    reach_u, reach_v = window(seen, search.widest[node.plane], limit)
    for column in columns_near(patch, seen.state[0], reach_u):
        for hit in hits_near(grid, patch, column, seen.state[1], reach_v):
            chi2 = mismatch(seen, *reading_of(search, hit))[0]
            near = is_within(search, hit, load(seen.state), cuts.max_residual)
            if chi2 < limit and near and not grid.taken[hit] and is_in_time(search, hit, span):
                best, limit = hit, chi2
    return int(best)


@routine
def span_of(search: Search, nodes: Array) -> Vector:
    span = NO_TIMES
    for node in nodes:
        if node.member != NO_MEMBER:
            span = with_time(search, node.member, span)
    return span


@routine
def coordinates_of(nodes: Array) -> int:
    total = 0
    for node in nodes:
        total += node.coordinates
    return int(total)


@routine
def polish(
    search: Search, event: int, nodes: Array, free: Vector, solution: Record
) -> tuple[int, int, float]:
    """Returns the range of nodes from the first hit to the last, and the change of score.

    A dropped hit makes way for another on its plane. The range is empty if there is no fit.
    """
    first, stop, change, dropped = 0, len(nodes), 0.0, NONE
    for attempt in range(MOST_CHANGES + 1):
        while nodes[first].member == NO_MEMBER:
            first += 1
        while nodes[stop - 1].member == NO_MEMBER:
            stop -= 1
        own = nodes[first:stop]
        fit_nodes(own, free, solution)
        if not is_determined(solution, LEAST_MARGIN):
            return 0, 0, 0.0
        spare = coordinates_of(own) - 4 - free[4]
        if attempt == MOST_CHANGES or (
            dropped == NONE and solution.chi2 < search.cuts[0].drop_chi2
        ):
            break
        add_seen(own, solution)
        hit = NONE
        if first <= dropped < stop:
            hit = _best_free(search, event, nodes[dropped], span_of(search, own))
        if hit != NONE:
            _set_hit(search, hit, nodes[dropped])
            change, dropped = change + HOLE, NONE
            continue
        worst = _worst(search, own)
        if worst == NONE or spare <= own[worst].coordinates:
            break
        dropped, change = first + worst, change - HOLE
        _set_hit(search, NONE, nodes[dropped])
    return first, stop, change
