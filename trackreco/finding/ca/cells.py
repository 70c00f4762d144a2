"""The automaton's cells: triplets of points on neighbouring stations, made in lanes."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, minimum, where
from trackreco.finding.ca.blocks import BLOCK, extend, left_over, new_queue, ready
from trackreco.finding.ca.layers import Grid, Window, points_of
from trackreco.finding.ca.plan import Pass, Plan
from trackreco.finding.ca.points import POINTS
from trackreco.finding.ca.triplets import (
    Allowance,
    Arm,
    Belief,
    Triplet,
    arm_between,
    arm_from_target,
    belief_of,
    cost_of,
    fit_triplet,
    link_cost,
    qop_range,
    window_for,
    window_within,
)
from trackreco.formula import append, formula, scratch, store
from trackreco.jit import Array, Record, filled, kernel, routine
from trackreco.lanes import WIDTH, first_of, in_lanes, positive
from trackreco.transposition import gather

MOST_CELLS = 5_000_000  # in one event
CELLS_PER_POINT = 10  # a first guess at the room that they need
SKIP_COST = 8.0  # of a station that gives no hit
SLOPE_AREA = 0.3  # the range of both slopes that most tracks lie in

CELL = np.dtype(
    [
        ("first", "i4"),
        ("middle", "i4"),
        ("last", "i4"),
        ("qop", "f4"),
        ("variance", "f4"),
        ("cost", "f4"),  # of its last point
        ("entry", "f4"),  # the cost of its middle point, if a track starts with this cell
    ]
)
_FITS = np.dtype([in_lanes(name) for name in ("qop", "variance", "cost", "entry")])


class Cell(NamedTuple):
    first: int
    middle: int
    last: int
    qop: Real
    variance: Real
    cost: Real
    entry: Real


class _Fits(NamedTuple):
    qop: Real
    variance: Real
    cost: Real
    entry: Real


class _Pair(NamedTuple):
    qop: Real
    variance: Real
    entry: Real


class _Material(NamedTuple):
    x0s: Real


class _Search(NamedTuple):
    grid: Grid
    x0s: Array
    targets: Array
    cuts: Pass
    pairs: Array  # two queues
    triplets: Array
    cells: Array


def _unknown(cuts: Pass) -> Belief:
    return Belief(0.0, cuts.largest_qop**2)


def _is_allowed(fit: Triplet, cuts: Pass) -> Real:
    qop, variance = fit.belief
    return (fit.chi2 < cuts.chi2) & (abs(qop) < cuts.largest_qop + np.sqrt(variance))


@formula
def _aimed_window(target: Record, first: Record, layer: Record, x0s: Real, cuts: Pass) -> Window:
    allowance, most = Allowance(x0s, cuts.mass, cuts.largest_qop), cuts.largest_qop
    return window_for(arm_from_target(target, first), layer, -most, most, allowance, cuts.chi2)


@formula
def _aimed_pair(
    target: Record, first: Record, middle: Record, x0s: Real, cuts: Pass, skipped: Real
) -> _Pair:
    allowance = Allowance(x0s, cuts.mass, cuts.largest_qop)
    fit = fit_triplet(arm_from_target(target, first), middle, _unknown(cuts), allowance)
    cost = cost_of(fit, middle) + SKIP_COST * skipped
    return _Pair(*fit.belief, where(_is_allowed(fit, cuts), cost, np.inf))


@formula
def _any_pair(first: Record, middle: Record, layer: Record, cuts: Pass, skipped: Real) -> _Pair:
    area = SLOPE_AREA * (middle.position[2] - first.position[2]) ** 2
    cost = 2 * np.log(minimum(area * middle.density, layer.count)) + SKIP_COST * skipped
    return _Pair(*_unknown(cuts), cost)


@formula
def _goes_on(pairs: Record, arm: Arm, cuts: Pass) -> Real:
    is_flat = arm.chord.direction[2] ** 2 * (1 + cuts.max_slope**2) > 1
    return where(is_flat & (pairs.entry < np.inf), 1.0, 0.0)


@formula
def _material(like: Record, x0s: Real) -> _Material:
    return _Material(x0s)


@formula
def _third_window(pairs: Record, arm: Arm, layer: Record, cuts: Pass) -> Window:
    low, high = qop_range(belief_of(pairs), cuts.chi2, cuts.largest_qop)
    allowance = Allowance(pairs.x0s, cuts.mass, cuts.largest_qop)
    return window_for(arm, layer, low, high, allowance, cuts.chi2)


@formula
def _fitted(
    block: Record, first: Record, middle: Record, last: Record, cuts: Pass
) -> tuple[_Fits, Real]:
    """And 1 for those that make a cell."""
    allowance = Allowance(block.x0s, cuts.mass, cuts.largest_qop)
    fit = fit_triplet(arm_between(first, middle), last, _unknown(cuts), allowance)
    link = link_cost(fit.belief, belief_of(block), cuts.chi2, cuts.largest_qop)
    link = where(cuts.from_target > 0, link, 0.0)
    is_cell = _is_allowed(fit, cuts) & (link < np.inf)
    return _Fits(*fit.belief, cost_of(fit, last), block.entry + link), where(is_cell, 1.0, 0.0)


@routine
def _add_cells(search: _Search, block: Record, size: int, count: int) -> int:
    points, fits = search.grid.points, scratch(_FITS)
    first, middle, last = scratch(POINTS), scratch(POINTS), scratch(POINTS)
    gather(first, points, block.points[0])
    gather(middle, points, block.points[1])
    gather(last, points, block.points[2])
    result, is_cell = _fitted(block, first, middle, last, search.cuts)
    store(fits, result)
    lanes = positive(is_cell) & ((1 << size) - 1)
    while lanes:
        k, lanes = first_of(lanes)
        a, b, c = block.points[0, k], block.points[1, k], block.points[2, k]
        cost = fits.cost[k] + SKIP_COST * (points[c].layer - points[b].layer - 1)
        cell = Cell(a, b, c, fits.qop[k], fits.variance[k], cost, fits.entry[k])
        count = append(search.cells, count, cell)
    return count


@routine
def _add_thirds(
    search: _Search, start: int, one: int, two: int, block: Record, size: int, is_last: bool,
    waiting: int, count: int,
) -> tuple[int, int, int]:  # fmt: skip
    """For a block of pairs. Returns the triplets left `waiting`, the new `count`, and its work."""
    grid, cuts, queue, work = search.grid, search.cuts, search.triplets, 0
    first, middle = scratch(POINTS), scratch(POINTS)
    gather(first, grid.points, block.points[0])
    gather(middle, grid.points, block.points[1])
    if cuts.from_target:
        x0s = search.x0s[-1, one, two]
        store(block, _aimed_pair(search.targets[0], first, middle, x0s, cuts, two - one - 1))
    else:
        store(block, _any_pair(first, middle, grid.layers[start + two], cuts, two - one - 1))
    arm, stop = arm_between(first, middle), min(one + 3 + cuts.skips, len(search.x0s) - 1)
    wanted = _goes_on(block, arm, cuts)
    for three in range(two + 1, stop):
        layer, before = grid.layers[start + three], waiting
        store(block, _material(block, search.x0s[one, two, three]))
        windows = _third_window(block, arm, layer, cuts)
        waiting, tested = extend(grid, layer, windows, wanted, block, size, 2, queue, waiting)
        work, ends = work + tested + waiting - before, is_last and three == stop - 1
        for k in ready(waiting, ends):
            count = _add_cells(search, queue[k], min(waiting - k * WIDTH, WIDTH), count)
        waiting = left_over(queue, waiting, ends)
    return waiting, count, work


@routine
def _add_cells_from(
    search: _Search, start: int, one: int, two: int, count: int, most_cells: int, spare: int
) -> tuple[int, int]:
    """Those whose first two points are on these stations of the event that has the layer `start`.

    Returns the new `count`, and the work that is still `spare`, which is negative past a limit.
    """
    grid, cuts, queue = search.grid, search.cuts, search.pairs
    block, first, layer = scratch(BLOCK), scratch(POINTS), grid.layers[start + two]
    (begin, end), waiting, triplets = points_of(grid, grid.layers[start + one]), 0, 0
    for index in range(begin, end if layer.count else begin, WIDTH):
        for lane in range(WIDTH):
            block.points[0, lane] = min(index + lane, end - 1)
        gather(first, grid.points, block.points[0])
        windows = window_within(first, layer, cuts.max_slope)
        if cuts.from_target:
            windows = _aimed_window(search.targets[0], first, layer, search.x0s[-1, one, two], cuts)
        waiting, tested = extend(grid, layer, windows, 1.0, block, end - index, 1, queue, waiting)
        spare, is_last = spare - tested, index + WIDTH >= end
        blocks = max(len(ready(waiting, is_last)), is_last and triplets > 0)
        for k in range(blocks):
            size, ends = min(waiting - k * WIDTH, WIDTH), is_last and k == blocks - 1
            triplets, count, work = _add_thirds(
                search, start, one, two, queue[k], size, ends, triplets, count
            )
            spare -= size + work
            if spare < 0 or count > most_cells:
                return count, -1
        waiting = left_over(queue, waiting, is_last)
    return count, spare


@kernel
def _make_cells(search: _Search, too_dense: Array) -> int:
    stations, count = len(search.x0s) - 1, 0
    for event in range(len(too_dense)):
        before, spare = count, -1 if too_dense[event] else search.cuts.max_work
        for one in range(stations - 2):
            for two in range(one + 1, min(one + 2 + search.cuts.skips, stations - 1)):
                if spare >= 0:
                    count, spare = _add_cells_from(
                        search, event * stations, one, two, count, before + MOST_CELLS, spare
                    )
        if spare < 0:
            too_dense[event], count = True, before
    return count


def make_cells(grid: Grid, plan: Plan, cuts: Pass, too_dense: Array) -> Array:
    """In the order of their first points. An event past the limits gets none."""
    given = grid, plan.x0s, plan.targets, cuts, new_queue(grid), new_queue(grid)
    room = CELLS_PER_POINT * len(grid.points) + 50_000
    cells = filled(CELL, room, lambda out: _make_cells(_Search(*given, out), too_dense))
    return cells.take(np.argsort(cells["first"], kind="stable"))
