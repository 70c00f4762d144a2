"""A tree of oriented boxes around the sensors, which finds those near an uncertain track.

Navigation asks which surface one exact track meets next. A finder asks which sensors lie within the
errors of a track, which may be far larger in one direction than in another. Each box here has the
axes of one of its sensors, and so stays tight around stereo wires and tilted modules.

The boxes are stored depth first, as those of `bvh.py` are.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import V, W
from trackreco.geometry.bvh import NOT_A_LEAF, OBLIQUE_DIRECTION, split_boxes
from trackreco.geometry.caching import cached_for_large_detectors
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import plane_corners
from trackreco.numerics.algebra import maximum
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Int32, Matrix3, Record, RecordArray, Vector3, as_records


class OrientedBox(Record):
    """A box around some sensors."""

    axes: Matrix3  # Its rows are the directions of its edges.
    middle: Vector3  # [mm] The coordinates of its centre along those.
    half_size: Vector3  # [mm] Its half widths along them.
    plane: Int32  # The index of the sensor of a leaf, or NOT_A_LEAF.
    subtree_stop: Int32  # The index of the first box after all its descendants.
    first_leaf: Int32  # Where its sensors begin in `SensorTree.leaves`.
    leaf_stop: Int32  # Where they end.


class SensorTree(NamedTuple):
    """The boxes around the sensors that tracks cross."""

    boxes: RecordArray[OrientedBox]  # Each comes before its children.
    leaves: IntArray  # The indices of the sensors, in an order that keeps neighbours together.


class Road(NamedTuple):
    """The space that a short piece of an uncertain track may pass through."""

    middle: Vector  # [mm] The middle of its chord.
    half_chord: Vector  # [mm] The vector from there to one end.
    spread: Matrix  # [mm] Two vectors, which span the ellipse of its errors.
    margin: Real  # [mm] It is wider by this on all sides.


@cached_for_large_detectors
def build_sensor_tree(geometry: Geometry) -> SensorTree:
    """Builds the tree a level at a time, for all boxes of that level at once."""
    planes = geometry.planes
    pending = np.flatnonzero((planes["coordinates"] > 0) & (planes["kind"] != SensorKind.ORIGIN))
    boxes = as_records(OrientedBox, np.zeros(max(2 * len(pending) - 1, 0), OrientedBox.dtype))
    corners, leaves = plane_corners(planes), np.empty_like(pending)
    # Splitting by direction too keeps the wires of one stereo angle together.
    lengthwise = planes["axes"][:, V] * planes["half_size"][:, [V]]
    lengthwise *= np.where(lengthwise @ OBLIQUE_DIRECTION < 0, -1, 1)[:, None]
    keys = np.c_[planes["centre"], lengthwise]
    index, first_leaf, sizes = np.zeros(1, int), np.zeros(1, int), np.array([len(pending)])
    while len(pending):
        first, box_of = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        order, left_sizes = split_boxes(keys[pending], box_of, first, sizes)
        pending = pending[order]
        axes = planes["axes"][pending[first + sizes // 2]]
        along_axes = corners[pending] @ axes[box_of].swapaxes(1, 2)
        low = np.minimum.reduceat(along_axes.min(axis=1), first)
        high = np.maximum.reduceat(along_axes.max(axis=1), first)
        boxes["axes"][index], boxes["subtree_stop"][index] = axes, index + 2 * sizes - 1
        boxes["middle"][index], boxes["half_size"][index] = (low + high) / 2, (high - low) / 2
        boxes["first_leaf"][index], boxes["leaf_stop"][index] = first_leaf, first_leaf + sizes
        is_parent = sizes > 1
        boxes["plane"][index] = np.where(is_parent, NOT_A_LEAF, pending[first])
        leaves[first_leaf[~is_parent]] = pending[first[~is_parent]]
        pending = pending[is_parent[box_of]]
        index = np.c_[index + 1, index + 2 * left_sizes][is_parent].ravel()
        first_leaf = np.c_[first_leaf, first_leaf + left_sizes][is_parent].ravel()
        sizes = np.c_[left_sizes, sizes - left_sizes][is_parent].ravel()
    return SensorTree(boxes, leaves)


@formula
def _separation(box: OrientedBox, road: Road) -> Real:
    """Returns a number that is positive only if one of the box's axes separates it from a road."""
    gaps = abs(box.axes @ road.middle - box.middle) - abs(box.axes @ road.half_chord)
    gaps = [maximum(gap, 0.0) for gap in gaps - box.half_size - road.margin]
    excess = np.array(gaps) ** 2 - ((box.axes @ road.spread.T) ** 2).sum(axis=1)
    return maximum(maximum(excess[0], excess[1]), excess[W])


@routine
def sensors_on_road(tree: SensorTree, road: Road, wanted_before: IntArray, out: IntArray) -> int:
    """Writes the wanted sensors whose boxes a road may touch, and returns their number.

    `wanted_before[k]` counts the wanted sensors among the first k `leaves`.
    """
    i = count = 0
    while i < len(tree.boxes):
        box = tree.boxes[i]
        is_wanted = wanted_before[box.leaf_stop] > wanted_before[box.first_leaf]
        if not is_wanted or _separation(box, road) > 0:
            i = box.subtree_stop
            continue
        if box.plane != NOT_A_LEAF:
            out[count], count = box.plane, count + 1
        i += 1
    return count
