"""Queues in which combinations of space points wait until they fill a SIMD batch.

Few combinations pass each cut, so most lanes would be empty if they were fitted at once. A queue
is an array of batches together with its `length`, which counts combinations: number n is in lane
n % FLOAT32_LANES of batch n // FLOAT32_LANES. The caller adds to a queue, works on its
`ready_batches`, and then calls `drop_ready_batches`. Unused lanes hold zeros or old combinations.
So their indices are valid and they can be fitted with the rest, but their results must be ignored.
"""

from typing import Annotated

import numpy as np

from trackreco.finding.seeding.space_point_index import (
    SearchWindow,
    SpacePointIndex,
    SpacePointLayer,
    is_in_window,
    points_in_row,
    rows_in_window,
)
from trackreco.finding.seeding.space_points import SpacePoint, are_in_time
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import IntArray, Real, uint64
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Float32Lanes, Record, RecordArray, records, stored
from trackreco.numerics.simd import (
    FLOAT32_LANES,
    lane_maximum,
    lane_minimum,
    lane_numbers,
    pop_lane,
    positive_lanes,
)

FIRST, MIDDLE, LAST = range(3)  # The places of the points in a triplet.
ALL_WANTED = 1.0  # As `is_wanted` of `queue_extensions`, it is 1 in every lane.


class CombinationLanes(Record):
    """A SIMD batch of combinations of one, two or three space points."""

    # For FIRST, MIDDLE and LAST, the index of each lane's point, as far as it has them yet.
    points: Annotated[IntArray, stored(3, FLOAT32_LANES, element=np.int32)]
    qop: Float32Lanes  # [1/GeV] What is known of q/p without the last point.
    variance: Float32Lanes  # [1/GeV²] The variance of that q/p.
    # The cost of the middle point and of the holes before it, if a track starts with these points.
    start_cost: Float32Lanes
    x_over_x0: Float32Lanes  # The material that scatters into the kink at the middle point.


def make_queue(point_index: SpacePointIndex) -> RecordArray[CombinationLanes]:
    """Returns a queue that holds all that one batch can find in one layer, and what was left.

    Each point can pair with every lane, and so fill a batch. One more batch is for what was left
    in the queue, and one is spare.
    """
    return records(CombinationLanes, point_index.layers["point_count"].max(initial=0) + 2)


@formula
def _mask_windows(window: SearchWindow, is_wanted: Real, lane: Real, size: Real) -> SearchWindow:
    """Returns the windows with NaN, which holds no point, in lanes that are unwanted or unused."""
    nowhere = np.full(2, np.nan)
    masked: SearchWindow = where(
        (is_wanted > 0) & (lane < size), window, SearchWindow(nowhere, nowhere)
    )
    return masked


@routine
def queue_extensions(
    point_index: SpacePointIndex,
    layer: SpacePointLayer,
    windows: SearchWindow,
    is_wanted: Real,
    batch: CombinationLanes,
    size: int,
    place: int,
    queue: RecordArray[CombinationLanes],
    length: int,
) -> tuple[int, int]:
    """Queues each combination of a batch with each point of a layer that lies in its window.

    Only the first `size` lanes count, and of those the ones in which `is_wanted` is 1. The new
    point takes the `place` MIDDLE or LAST, and must be in time with the earlier ones. The windows
    of a batch are near each other, so each point in their common bounding box is tested against all
    of them at once.

    Returns the new length of the queue, and the number of points that were tested.
    """
    windows, tested = _mask_windows(windows, is_wanted, lane_numbers(), size), 0
    (left, bottom), (right, top) = windows
    bounding_box = SearchWindow(
        (lane_minimum(left), lane_minimum(bottom)), (lane_maximum(right), lane_maximum(top))
    )
    for row in rows_in_window(layer, bounding_box):
        indices = points_in_row(point_index, layer, row, bounding_box)
        tested += len(indices)
        for index in indices:
            point = point_index.points[uint64(index)]
            lane_bits = positive_lanes(is_in_window(point, windows))  # Bit n stands for lane n.
            while lane_bits != 0:
                lane, lane_bits = pop_lane(lane_bits)
                # The queue grows by 1 if this returns True.
                length += _queue_if_in_time(
                    point_index.points, batch, uint64(lane), place, index, queue, uint64(length)
                )
    return length, tested


@routine
def _queue_if_in_time(
    points: RecordArray[SpacePoint],
    batch: CombinationLanes,
    lane: int,
    place: int,
    index: int,
    queue: RecordArray[CombinationLanes],
    length: int,
) -> bool:
    """Writes one lane's combination with the point `index` to the end of the queue.

    Returns whether the new point is in time with all the others. If not, the entry is incomplete,
    and the next one overwrites it. The indices are unsigned, which saves numba testing their sign.
    """
    end, end_lane = queue[length // uint64(FLOAT32_LANES)], length % uint64(FLOAT32_LANES)
    point = points[uint64(index)]
    for k in range(place):
        end.points[k, end_lane] = batch.points[k, lane]
        # Without a time, the other point need not even be loaded.
        if not (np.isnan(point.t) or are_in_time(point, points[uint64(batch.points[k, lane])])):
            return False
    end.points[place, end_lane], end.x_over_x0[end_lane] = index, batch.x_over_x0[lane]
    end.qop[end_lane], end.variance[end_lane] = batch.qop[lane], batch.variance[lane]
    end.start_cost[end_lane] = batch.start_cost[lane]
    return True


@routine
def ready_batches(length: int, flush: bool) -> range:
    """Returns the batches to work on now: the full ones, or all if the queue is to be flushed."""
    return range((length + FLOAT32_LANES - 1 if flush else length) // FLOAT32_LANES)


@routine
def batch_size(length: int, batch_number: int) -> int:
    """Returns how many lanes of one batch of a queue are in use."""
    return min(length - batch_number * FLOAT32_LANES, FLOAT32_LANES)


@routine
def drop_ready_batches(queue: RecordArray[CombinationLanes], length: int, flush: bool) -> int:
    """Moves the batch that was not ready to the front, and returns the queue's new length."""
    if flush:
        return 0
    if length > FLOAT32_LANES:
        queue[0] = queue[length // FLOAT32_LANES]
    return length % FLOAT32_LANES
