"""The automaton's cells: triplets of points on neighbouring stations."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real
from trackreco.finding.plan import Pass
from trackreco.finding.points import Grid, are_in_time, is_inside, points_in, rows_in
from trackreco.finding.triplets import (
    Allowance,
    Arm,
    Belief,
    Triplet,
    arm_between,
    arm_from_target,
    disagreement,
    fit_triplet,
    window_for,
    window_within,
)
from trackreco.formula import append
from trackreco.jit import Array, Record, kernel, routine

MOST_CELLS = 5_000_000  # in one event
# A cost is −2 ln of how much likelier a point is to belong to a track than to be there by chance.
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


class Cell(NamedTuple):
    first: int
    middle: int
    last: int
    qop: Real
    variance: Real
    cost: Real
    entry: Real


@routine
def qop_range(belief: Belief, chi2: float, largest: float) -> tuple[float, float]:
    width = np.sqrt(chi2 * belief.variance)
    return max(belief.qop - width, -largest), min(belief.qop + width, largest)


@routine
def _is_allowed(fit: Triplet, cuts: Pass) -> bool:
    qop, variance = fit.belief
    return bool(fit.chi2 < cuts.chi2 and abs(qop) < cuts.largest_qop + np.sqrt(variance))


@routine
def cost_of(fit: Triplet, last: Record) -> float:
    return float(fit.chi2 + 2 * np.log(fit.area * last.density))


@routine
def link_cost(one: Belief, other: Belief, cuts: Pass) -> float:
    """Of two triplets having one q/p, in place of two unrelated ones. Infinite if they cannot."""
    chi2 = disagreement(one, other)
    if not chi2 < cuts.chi2:
        return np.inf
    return float(chi2 + np.log(min((one.variance + other.variance) / cuts.largest_qop**2, 1.0)))


@routine
def _add_thirds(
    grid: Grid, x0s: Array, cuts: Pass, a: int, b: int, arm: Arm, belief: Belief, entry: float,
    cells: Array, count: int,
) -> tuple[int, int]:  # fmt: skip
    """Appends the cells that start with points a and b. Returns their new count, and its work."""
    stations, work = len(x0s) - 1, 0
    first, middle = grid.points[a].layer, grid.points[b].layer
    start = first - first % stations
    unknown = Belief(0.0, cuts.largest_qop**2)
    low, high = qop_range(belief, cuts.chi2, cuts.largest_qop)
    for last in range(middle + 1, min(first + 3 + cuts.skips, start + stations)):
        layer = grid.layers[last]
        allowance = Allowance(
            x0s[first - start, middle - start, last - start], cuts.mass, cuts.largest_qop
        )
        window = window_for(arm, layer, low, high, allowance, cuts.chi2)
        for row in rows_in(layer, window):
            for c in points_in(grid, layer, row, window):
                work += 1
                if not is_inside(grid.points[c], window):
                    continue
                if not (
                    are_in_time(grid.points[c], grid.points[b])
                    and are_in_time(grid.points[c], grid.points[a])
                ):
                    continue
                fit = fit_triplet(arm, grid.points[c], unknown, allowance)
                link = link_cost(fit.belief, belief, cuts) if cuts.from_target else 0.0
                if _is_allowed(fit, cuts) and link < np.inf:
                    cost = cost_of(fit, grid.points[c]) + SKIP_COST * (last - middle - 1)
                    count = append(
                        cells,
                        count,
                        Cell(a, b, c, fit.belief.qop, fit.belief.variance, cost, entry + link),
                    )
    return count, work


@routine
def _add_cells_from(
    grid: Grid, x0s: Array, targets: Array, cuts: Pass, a: int, cells: Array, count: int
) -> tuple[int, int]:
    stations, point, work = len(x0s) - 1, grid.points[a], 0
    start = point.layer - point.layer % stations
    unknown, lead = Belief(0.0, cuts.largest_qop**2), arm_from_target(targets[0], point)
    for middle in range(point.layer + 1, min(point.layer + 2 + cuts.skips, start + stations - 1)):
        layer = grid.layers[middle]
        allowance = Allowance(
            x0s[-1, point.layer - start, middle - start], cuts.mass, cuts.largest_qop
        )
        window = window_within(point, layer, cuts.max_slope)
        if cuts.from_target:
            window = window_for(
                lead, layer, -cuts.largest_qop, cuts.largest_qop, allowance, cuts.chi2
            )
        for row in rows_in(layer, window):
            for b in points_in(grid, layer, row, window):
                work += 1
                if not (is_inside(grid.points[b], window) and are_in_time(grid.points[b], point)):
                    continue
                other, belief = grid.points[b], unknown
                if cuts.from_target:
                    fit = fit_triplet(lead, other, unknown, allowance)
                    if not _is_allowed(fit, cuts):
                        continue
                    belief, entry = fit.belief, cost_of(fit, other)
                else:
                    area = SLOPE_AREA * (other.position[2] - point.position[2]) ** 2
                    entry = 2 * np.log(min(area * other.density, layer.count))
                entry += SKIP_COST * (middle - point.layer - 1)
                arm = arm_between(point, other)
                if arm.chord.direction[2] ** 2 * (1 + cuts.max_slope**2) > 1:
                    count, more = _add_thirds(
                        grid, x0s, cuts, a, b, arm, belief, entry, cells, count
                    )
                    work += more
    return count, work


@kernel
def make_cells(
    grid: Grid, x0s: Array, targets: Array, cuts: Pass, too_dense: Array, cells: Array
) -> int:
    """In the order of their first and middle points. An event past the limits gets none."""
    stations, count, a = len(x0s) - 1, 0, 0
    for event in range(len(too_dense)):
        before, work = count, 0
        while a < len(grid.points) and grid.points[a].layer < (event + 1) * stations:
            if not too_dense[event]:
                count, more = _add_cells_from(grid, x0s, targets, cuts, a, cells, count)
                work += more
                too_dense[event] = work > cuts.max_work or count - before > MOST_CELLS
            a += 1
        if too_dense[event]:
            count = before
    return count
