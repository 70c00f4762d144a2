"""Combinations of points that wait until they fill the lanes, in blocks."""

import numpy as np

from trackreco.algebra import Real, where
from trackreco.finding.ca.layers import Grid, Window, inside, points_in, rows_in
from trackreco.finding.ca.points import are_in_time
from trackreco.formula import formula
from trackreco.jit import Array, Record, records, routine, uint64
from trackreco.lanes import WIDTH, first_of, highest, in_lanes, lane_numbers, lowest, positive

BLOCK = np.dtype(
    [
        ("points", "i4", (3, WIDTH)),  # as many as it has so far
        in_lanes("qop"),  # what is known of it before the last point
        in_lanes("variance"),
        in_lanes("entry"),  # the cost of the middle point, if a track starts here
        in_lanes("x0s"),  # at the last kink
    ]
)


def new_queue(grid: Grid) -> Array:
    """It has room for what one block can find in one layer, and for what was left before."""
    return records(BLOCK, grid.layers["count"].max(initial=0) + 2)


@formula
def _only(window: Window, wanted: Real, lane: Real, filled: Real) -> Window:
    """NaN holds no point."""
    nothing = np.full(2, np.nan)
    kept: Window = where((wanted > 0) & (lane < filled), window, Window(nothing, nothing))
    return kept


@routine
def extend(
    grid: Grid, layer: Record, windows: Window, wanted: Real, block: Record, filled: int,
    depth: int, queue: Array, count: int,
) -> tuple[int, int]:  # fmt: skip
    """Queues each `wanted` combination of `depth` points with each point in its window.

    The windows of a block are near each other, so the points in the box around them all are
    tested against all at once. Returns the length of the queue, and how many points that were.
    """
    windows, tested = _only(windows, wanted, lane_numbers(), filled), 0
    (left, bottom), (right, top) = windows
    box = Window((lowest(left), lowest(bottom)), (highest(right), highest(top)))
    for row in rows_in(layer, box):
        indices = points_in(grid, layer, row, box)
        tested += len(indices)
        for index in indices:
            point = grid.points[uint64(index)]
            lanes = positive(inside(point, windows))
            while lanes:
                lane, lanes = first_of(lanes)
                count += _add(grid.points, block, uint64(lane), depth, index, queue, uint64(count))
    return count, tested


@routine
def _add(
    points: Array, block: Record, lane: int, depth: int, index: int, queue: Array, count: int
) -> bool:
    """Returns whether it stays. Its indices are unsigned, which saves testing their sign."""
    new, place, point = queue[count // uint64(WIDTH)], count % uint64(WIDTH), points[uint64(index)]
    for k in range(depth):
        new.points[k, place] = block.points[k, lane]
        if not (np.isnan(point.t) or are_in_time(point, points[uint64(block.points[k, lane])])):
            return False
    new.points[depth, place], new.x0s[place] = index, block.x0s[lane]
    new.qop[place], new.variance[place] = block.qop[lane], block.variance[lane]
    new.entry[place] = block.entry[lane]
    return True


@routine
def ready(count: int, is_last: bool) -> range:
    """The blocks of a queue that are worked on now: the full ones, or at last all."""
    return range((count + (WIDTH - 1) * is_last) // WIDTH)


@routine
def left_over(queue: Array, count: int, is_last: bool) -> int:
    """Moves a block that was not `ready` to the front, and returns the new length."""
    if is_last:
        return 0
    if count > WIDTH:
        queue[0] = queue[count // WIDTH]
    return count % WIDTH
