"""A tree of bounding boxes, so that finding the planes near a point takes logarithmic time."""

import numpy as np

from trackreco.detector.planes import corners
from trackreco.detector.sensors import Kind
from trackreco.jit import Array

# Boxes are stored parent first. A search that misses one jumps to `after`, past its children.
# Each is bounded along x, y, z and a `normal` of its own, which keeps it tight around slanted rows.
BOX = np.dtype(
    [("low", "f8", 4), ("high", "f8", 4), ("normal", "f8", 3), ("plane", "i4"), ("after", "i4")]
)
NOT_A_LEAF = -1
TURNING = 8.0  # half widths; planes at 1 rad to each other count as this far apart


def box_tree(planes: Array, skipped: Array | None = None) -> Array:
    """It is built a level at a time. Each box is halved across the widest spread of its planes."""
    members = np.flatnonzero(planes["kind"] != Kind.ORIGIN)
    members = members if skipped is None else members[~skipped[members]]
    if len(members) == 0:
        return np.zeros(0, BOX)
    points, normals = corners(planes), planes["axes"][:, 2]
    normals = normals * np.where(normals @ (0.31, 0.17, 0.93) < 0, -1, 1)[:, None]
    places = np.c_[planes["centre"], normals * TURNING * np.median(planes["half"])]
    boxes = np.zeros(2 * len(members) - 1, BOX)
    index, sizes = np.zeros(1, int), np.array([len(members)])
    while len(members):
        first, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        normal = normals[members[first]]
        extents = np.dstack([points[members], points[members] @ normal[owner, :, None]])
        boxes["low"][index] = np.minimum.reduceat(extents.min(axis=1), first)
        boxes["high"][index] = np.maximum.reduceat(extents.max(axis=1), first)
        boxes["normal"][index], boxes["after"][index] = normal, index + 2 * sizes - 1
        boxes["plane"][index] = np.where(sizes == 1, members[first], NOT_A_LEAF)

        low, high = (side.reduceat(places[members], first) for side in (np.minimum, np.maximum))
        axis = (high - low).argmax(axis=1)[owner]
        beyond = places[members, axis] - (low + high)[owner, axis] / 2
        lower = np.add.reduceat(beyond < 0, first, dtype=int)
        lower = np.where((lower == 0) | (lower == sizes), sizes // 2, lower)[sizes > 1]
        members = members[np.lexsort((beyond, owner))][sizes[owner] > 1]
        index, sizes = index[sizes > 1], sizes[sizes > 1]
        index, sizes = (
            np.c_[index + 1, index + 2 * lower].ravel(),
            np.c_[lower, sizes - lower].ravel(),
        )
    return boxes
