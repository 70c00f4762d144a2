"""Finds how deep the unbroken medium is around each plane that has no material."""

import numpy as np

from trackreco.core.indices import W
from trackreco.geometry.bvh import NOT_A_LEAF, BoundingBox, build_bvh
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.arrays import PAIRS_AT_ONCE, FloatArray, IntArray
from trackreco.numerics.records import RecordArray

LINES_AT_ONCE = 2000  # It bounds the memory for following lines through the hierarchy.
MAX_PAIRS_WITHOUT_HULL = 50_000_000  # So many projections take about as long as importing scipy.
BOX_MARGIN = 1e-3  # [mm] Boxes are widened by this, so that rounding hides no wall.


def set_medium_depths(planes: RecordArray[Plane], face_count: int, thick: IntArray) -> None:
    """Writes the `medium_depth` of each plane without material, such as a pad row in a gas.

    Such a plane does not divide the medium. The walls that do are the planes with material, and the
    faces of volumes, which are the last `face_count` planes. The depth reaches along the plane's
    normal to the nearest wall on each side. On a side without a wall, it reaches to the farthest
    plane without material. The `thick` planes have none, since theirs is in a volume.
    """
    is_face = np.arange(len(planes))[::-1] < face_count
    is_wall = (planes["thickness"] * planes["material"]["xi"] > 0) | is_face
    is_wall[thick] = False
    radii, is_line = planes["radius"], planes["is_line"] != 0
    is_cylinder, is_flat = radii > 0, (radii == 0) & ~is_line
    if (is_bare := ~is_wall & is_cylinder).any():
        walls = radii[is_wall & is_cylinder]
        planes["medium_depth"][is_bare] = _radial_depths(radii[is_bare], walls)
    if len(cells := planes[~is_wall & is_line]):  # They form one chamber, as deep as they reach.
        heights = (cells["centre"] * cells["axes"][:, W]).sum(axis=1)
        planes["medium_depth"][~is_wall & is_line] = np.ptp(heights) + cells["pitch"]
    immersed = np.flatnonzero(~is_wall & is_flat & (planes["kind"] != SensorKind.ORIGIN))
    if len(immersed) == 0:
        return
    centres, normals = planes["centre"][immersed], planes["axes"][immersed, W]
    to_walls = _distances_to_walls(planes[is_wall & is_flat], centres, normals)
    for side, depths in zip((-1, 1), to_walls):
        if (is_open := depths == np.inf).any():
            outward = side * normals[is_open]
            heights = _highest_projections(centres, outward) - (outward * centres[is_open]).sum(1)
            depths[is_open] = heights.clip(0)
        planes["medium_depth"][immersed] += depths


def _radial_depths(radii: FloatArray, wall_radii: FloatArray) -> FloatArray:
    """Returns the depths around cylinders without material, which count by their radii alone."""
    walls = np.sort(wall_radii)
    low = np.append(radii.min(), walls)[np.searchsorted(walls, radii, "left")]
    high = np.append(walls, radii.max())[np.searchsorted(walls, radii, "right")]
    return np.array(high - low)


def _distances_to_walls(
    walls: RecordArray[Plane], points: FloatArray, directions: FloatArray
) -> FloatArray:
    """Returns how far the nearest wall is from each point, against and along its direction."""
    walls = walls.copy()
    walls["kind"] = SensorKind.PASSIVE  # The hierarchy would leave out an origin sensor.
    boxes, distances = build_bvh(walls), np.full((2, len(points)), np.inf)
    for first in range(0, len(points) if len(walls) else 0, LINES_AT_ONCE):
        chunk = slice(first, first + LINES_AT_ONCE)
        line, wall = _leaves_along_lines(boxes, points[chunk], directions[chunk])
        line, axes = line + first, walls["axes"][wall]
        # Each line, in the frame of the wall that it may meet.
        starts = np.einsum("nij,nj->ni", axes, points[line] - walls["centre"][wall])
        slopes = np.einsum("nij,nj->ni", axes, directions[line])
        with np.errstate(all="ignore"):
            paths = -starts[:, W] / slopes[:, W]
            intersections = (starts + slopes * paths[:, None])[:, :W]
            meets_wall = (np.abs(intersections) <= walls["half_size"][wall]).all(axis=1)
        for side, nearest in zip((-1, 1), distances):
            is_ahead = meets_wall & (side * paths > 0)
            np.minimum.at(nearest, line[is_ahead], side * paths[is_ahead])
    return distances


def _leaves_along_lines(
    boxes: RecordArray[BoundingBox], points: FloatArray, directions: FloatArray
) -> tuple[IntArray, IntArray]:
    """Returns the pairs of a line and a plane whose box it crosses, going down level by level."""
    line, box = np.arange(len(points)), np.zeros(len(points), np.int64)
    low, high = boxes["low"][:, :3].T - BOX_MARGIN, boxes["high"][:, :3].T + BOX_MARGIN
    lines, planes = [], []
    while len(line):
        entry, leave = np.full(len(line), -np.inf), np.full(len(line), np.inf)
        for axis in range(3):
            x, slope = points[line, axis], directions[line, axis]
            with np.errstate(all="ignore"):
                a, b = (low[axis, box] - x) / slope, (high[axis, box] - x) / slope
            entry, leave = np.fmax(entry, np.minimum(a, b)), np.fmin(leave, np.maximum(a, b))
        is_crossed = entry <= leave
        line, box = line[is_crossed], box[is_crossed]
        is_leaf = boxes["plane"][box] != NOT_A_LEAF
        lines.append(line[is_leaf])
        planes.append(boxes["plane"][box[is_leaf]])
        first_child = box[~is_leaf] + 1
        line = np.tile(line[~is_leaf], 2)
        box = np.append(first_child, boxes["subtree_stop"][first_child])
    return np.concatenate(lines), np.concatenate(planes)


def _highest_projections(points: FloatArray, directions: FloatArray) -> FloatArray:
    """Returns, for each direction, the highest projection of any of the points on it."""
    directions, of_row = np.unique(directions, axis=0, return_inverse=True)
    if len(directions) * len(points) > MAX_PAIRS_WITHOUT_HULL:
        from scipy.spatial import ConvexHull  # It is slow to import, and seldom needed.

        points = points[ConvexHull(points, qhull_options="QJ").vertices]  # QJ takes a flat set too.
    chunks = np.array_split(directions, 1 + len(directions) * len(points) // PAIRS_AT_ONCE)
    highest = np.concatenate([(chunk @ points.T).max(axis=1) for chunk in chunks])
    return np.array(highest[of_row.ravel()])
