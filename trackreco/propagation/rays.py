"""Finds the bounding boxes that a straight line crosses on its way through a whole detector.

Navigation compares a box with the box around a step. That suits a short step, but the box around
a long slanted one holds much of the detector. So the boxes along a ray are selected once, by the
slab method, and navigation then searches only those.
"""

import numpy as np

from trackreco.geometry.bvh import NOT_A_LEAF, BoundingBox
from trackreco.numerics.algebra import maximum, minimum, where
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.navigation import NAVIGATION_MARGIN

TINY_SLOPE = 1e-100  # It stands for a component of the direction that is 0, to avoid 0/0.


@formula
def _crosses(box: BoundingBox, start: Vector, direction: Vector) -> bool:
    """Returns whether a ray is, somewhere, within a box's bounds along all its four axes."""
    entry, leave = 0.0, np.inf
    starts, slopes = [*start, start @ box.normal], [*direction, direction @ box.normal]
    for x, slope, low, high in zip(starts, slopes, box.low, box.high):
        inverse: Real = 1 / where(abs(slope) < TINY_SLOPE, TINY_SLOPE, slope)
        a, b = (low - NAVIGATION_MARGIN - x) * inverse, (high + NAVIGATION_MARGIN - x) * inverse
        entry, leave = maximum(entry, minimum(a, b)), minimum(leave, maximum(a, b))
    return entry <= leave


@routine
def select_along_ray(
    boxes: RecordArray[BoundingBox], start: Vector, direction: Vector, out: RecordArray[BoundingBox]
) -> None:
    """Writes the leaves that a ray crosses, as a hierarchy that has nothing but leaves.

    `out` must have room for one more. That one is empty, and ends every search.
    """
    i = count = 0
    while i < len(boxes):
        box = boxes[i]
        if not _crosses(box, start, direction):
            i = box.subtree_stop
            continue
        if box.plane != NOT_A_LEAF:
            out[count] = box
            out[count].subtree_stop = count + 1
            count += 1
        i += 1
    out[count].low[0], out[count].subtree_stop = np.inf, len(out)
