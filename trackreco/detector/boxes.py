"""A tree of bounding boxes, so that finding the planes near a point takes logarithmic time."""

import numpy as np

from trackreco.detector.planes import corners
from trackreco.detector.sensors import Kind
from trackreco.jit import Array

# Boxes are stored parent first. A search that misses one jumps to `after`, past its children.
BOX = np.dtype([("low", "f8", 3), ("high", "f8", 3), ("plane", "i4"), ("after", "i4")])
NOT_A_LEAF = -1


def box_tree(planes: Array) -> Array:
    points = corners(planes)
    low, high = points.min(axis=1), points.max(axis=1)
    crossed = np.flatnonzero(planes["kind"] != Kind.ORIGIN)
    boxes = np.zeros(max(2 * len(crossed) - 1, 0), BOX)
    waiting = [(0, crossed)] if len(crossed) else []
    while waiting:
        index, members = waiting.pop()
        leaf = members[0] if len(members) == 1 else NOT_A_LEAF
        boxes[index] = low[members].min(0), high[members].max(0), leaf, index + 2 * len(members) - 1
        if len(members) > 1:
            centres = planes["centre"][members]
            members = members[np.argsort(centres[:, np.ptp(centres, 0).argmax()], kind="stable")]
            half = len(members) // 2
            waiting += [(index + 1, members[:half]), (index + 2 * half, members[half:])]
    return boxes
