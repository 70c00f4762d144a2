"""A bounding volume hierarchy (BVH), which finds the planes near a step in logarithmic time.

It is a binary tree of bounding boxes, with one plane in each leaf. The boxes are stored depth
first, each before its children. So a search needs no stack: if it touches a box it goes on to the
next one, and if it does not it jumps to that box's `subtree_stop`.
"""

from typing import Annotated

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, plane_corners
from trackreco.geometry.surfaces.shapes import face_tracks
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Vector
from trackreco.numerics.records import Int32, Record, RecordArray, Vector3, as_records, stored

NOT_A_LEAF = -1  # The `plane` of a box that has children.
# When a box is split, planes at 1 rad to each other count as this many median half widths apart.
ORIENTATION_WEIGHT = 8.0
# Normals are flipped to the side of this direction, so that parallel planes have equal ones. It is
# oblique, since the normals of a detector are often perpendicular to a coordinate axis.
OBLIQUE_DIRECTION = 0.31, 0.17, 0.93


class BoundingBox(Record):
    """A box around some planes. A fourth axis of its own keeps it tight around slanted rows."""

    low: Annotated[Vector, stored(4)]  # [mm] Its lower bounds along x, y, z and `normal`.
    high: Annotated[Vector, stored(4)]  # [mm] Its upper bounds along them.
    normal: Vector3  # The fourth axis, which is the normal of one of its planes, or a line's u.
    plane: Int32  # The index of the plane of a leaf, or NOT_A_LEAF.
    subtree_stop: Int32  # The index of the first box after all its descendants.


def build_bvh(
    planes: RecordArray[Plane], skipped: BoolArray | None = None
) -> RecordArray[BoundingBox]:
    """Builds the hierarchy of all planes that tracks can cross, but for those that are `skipped`.

    It is built a level at a time, for all boxes of that level at once. A box of n planes and its
    descendants take 2 n − 1 places, so the index of each box is known as soon as its parent splits.
    """
    # The planes of the boxes on the present level, box after box.
    pending = np.flatnonzero(planes["kind"] != SensorKind.ORIGIN)
    pending = pending if skipped is None else pending[~skipped[pending]]
    if len(pending) == 0:
        return as_records(BoundingBox, np.zeros(0, BoundingBox.dtype))
    points, (normals, split_keys) = plane_corners(planes), _normals_and_keys(planes)
    boxes = as_records(BoundingBox, np.zeros(2 * len(pending) - 1, BoundingBox.dtype))
    # For each box on the present level, its index in `boxes` and its number of planes.
    index, sizes = np.zeros(1, int), np.array([len(pending)])
    while len(pending):
        first, box_of = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        normal = normals[pending[first]]
        projections = np.dstack([points[pending], points[pending] @ normal[box_of, :, None]])
        boxes["low"][index] = np.minimum.reduceat(projections.min(axis=1), first)
        boxes["high"][index] = np.maximum.reduceat(projections.max(axis=1), first)
        boxes["normal"][index], boxes["subtree_stop"][index] = normal, index + 2 * sizes - 1
        boxes["plane"][index] = np.where(sizes == 1, pending[first], NOT_A_LEAF)

        order, left_sizes = split_boxes(split_keys[pending], box_of, first, sizes)
        is_parent = sizes > 1
        pending = pending[order][is_parent[box_of]]
        index, sizes, left_sizes = index[is_parent], sizes[is_parent], left_sizes[is_parent]
        index = np.c_[index + 1, index + 2 * left_sizes].ravel()
        sizes = np.c_[left_sizes, sizes - left_sizes].ravel()
    return boxes


def _normals_and_keys(planes: RecordArray[Plane]) -> tuple[FloatArray, FloatArray]:
    """Returns the fourth axis of each plane's box, and the numbers by which boxes are split.

    The keys are its centre and its orientation. A stereo wire is slanted within its layer, so its
    box is kept narrow along u, and its orientation is the vector to one of its ends.
    """

    def flipped(vectors: FloatArray) -> FloatArray:
        return vectors * np.where(vectors @ OBLIQUE_DIRECTION < 0, -1, 1)[:, None]

    axes, is_line = planes["axes"], face_tracks(planes)[:, None]
    normals = flipped(np.where(is_line, axes[:, U], axes[:, W]))
    orientations = np.where(
        is_line,
        flipped(axes[:, V]) * planes["half_size"][:, [V]],
        normals * ORIENTATION_WEIGHT * np.median(planes["half_size"]),
    )
    return normals, np.c_[planes["centre"], orientations]


def split_boxes(
    keys: FloatArray, box_of: IntArray, first: IntArray, sizes: IntArray
) -> tuple[IntArray, IntArray]:
    """Splits each box in the middle of the column of `keys` in which its planes spread the most.

    `keys` and `box_of` have a row for each plane, and `first` and `sizes` give each box's rows.
    Returns the order that sorts the planes within their boxes, and the size of each left child.
    If one child would be empty, each takes half of the planes.
    """
    low, high = np.minimum.reduceat(keys, first), np.maximum.reduceat(keys, first)
    column = (high - low).argmax(axis=1)[box_of]
    past_middle = keys[np.arange(len(keys)), column] - (low + high)[box_of, column] / 2
    left_sizes = np.add.reduceat(past_middle < 0, first, dtype=int)
    left_sizes = np.where((left_sizes == 0) | (left_sizes == sizes), sizes // 2, left_sizes)
    return np.lexsort((past_middle, box_of)), left_sizes
