"""Navigation: finds the plane that a track meets next.

Over one step the track is taken as a parabola, which lies within a triangle. The search walks the
detector's bounding volume hierarchy, skips each box that the triangle cannot touch, and intersects
the parabola with the planes and cylinders that remain. A line is met at the closest approach.
"""

import numpy as np

from trackreco.core.indices import W
from trackreco.geometry.bvh import NOT_A_LEAF, BoundingBox
from trackreco.geometry.detector import Detector
from trackreco.geometry.surfaces.cylinders import next_crossing
from trackreco.geometry.surfaces.lines import path_to_line
from trackreco.geometry.surfaces.planes import LocalFrame, Plane, contains, to_local
from trackreco.geometry.surfaces.shapes import STRAIGHT, is_flat, path_to_curved
from trackreco.numerics.algebra import add_scaled, along_parabola, maximum, minimum, sign, where
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.numerics.simd import pop_lane, positive_lanes
from trackreco.propagation.parameters import NO_PLANE, FreeParameters

# [mm] Planes that coincide are met in the order of their index, as if they were this far apart.
TIE_BREAK_SPACING = 1e-9
NAVIGATION_MARGIN = 1e-3  # [mm] Searches reach this much farther, so rounding hides no plane.


@formula
def intersection_paths(
    surface: LocalFrame, free: FreeParameters, curvature: Vector
) -> tuple[Real, Real]:
    """Returns the two signed paths at which a parabola crosses a surface, the nearer first.

    The parabola is x + t s + k s²/2, for the track's position x and direction t and the curvature
    vector k. Its height over the surface is h + r s + b s²/2, where h, r and b are the components
    of x − centre, t and k along the normal. The roots are taken in the form that does not cancel:

        q = −(r + sign(r) √(r² − 2 h b)),    s = 2 h / q  and  q / b.

    Both are NaN if it does not cross, and the second is infinite if b is 0. The surface's bounds
    are ignored.
    """
    normal = surface.axes[W]
    height, rise = (free.position - surface.centre) @ normal, free.direction @ normal
    bend = curvature @ normal
    q = -(rise + sign(rise) * np.sqrt(rise**2 - 2 * height * bend))
    return 2 * height / q, q / bend


@formula
def bounding_triangle(free: FreeParameters, curvature: Vector, length: Real) -> Matrix:
    """Returns the three corners of a triangle that holds a parabola of this signed length.

    They are its start, the point where the tangents at its two ends meet, and its end.
    """
    end = free.position + (free.direction + curvature * (length / 2)) * length
    return np.array([free.position, free.position + free.direction * (length / 2), end])


@formula
def _may_overlap(box: BoundingBox, triangle: Matrix) -> Real:
    """Returns 1 if a triangle overlaps a bounding box along each of the box's four axes, or else 0.

    The rows of `triangle` are its corners, and a, b and c are their coordinates along one axis. The
    result is a number so that `positive_lanes` can take it.
    """
    along_x, along_y, along_z, along_normal = (
        (minimum(minimum(a, b), c) - NAVIGATION_MARGIN <= high)
        & (maximum(maximum(a, b), c) + NAVIGATION_MARGIN >= low)
        for (a, b, c), low, high in zip([*triangle.T, triangle @ box.normal], box.low, box.high)
    )
    return where(along_x & along_y & along_z & along_normal, 1.0, 0.0)


@routine
def path_to_nearby(
    plane: Plane, free: FreeParameters, curvature: Vector, direction: float, reach: float
) -> float:
    """Returns the signed path at which a parabola meets a surface, whatever its bounds.

    It is not finite if there is none. A cylinder is looked for only within `reach`, back along the
    `direction` of propagation.
    """
    if plane.radius > 0:
        backward = add_scaled(STRAIGHT, free.direction, -direction)
        distance = next_crossing(plane, free.position, backward, curvature, 0.0, reach, False)
        return -direction * distance
    if not plane.is_line:
        return float(intersection_paths(plane, free, curvature)[0])
    path = path_to_line(plane, free.position, free.direction, STRAIGHT)
    point, tangent = (
        along_parabola(free.position, free.direction, curvature, path),
        add_scaled(free.direction, curvature, path),
    )
    return float(path + path_to_line(plane, point, tangent, curvature))


@routine
def first_crossing(
    detector: Detector,
    free: FreeParameters,
    curvature: Vector,
    length: float,
    start_plane: int,
    goal_plane: int,
) -> tuple[int, float]:
    """Returns the first plane that a parabola crosses within its bounds, and the signed path to it.

    The plane is NO_PLANE if there is none.

    The parabola starts at `free`, and has this curvature vector and this signed length.
    `start_plane` is the plane on which it starts, and `goal_plane` the one that it is to reach;
    each is negative if there is none. Neither is reported, nor is a plane beyond a flat goal. A
    cylinder on which it starts is reported where it is crossed again.

    Planes may coincide. So plane i counts as lying (i − `start_plane`) × TIE_BREAK_SPACING farther
    along the momentum than it does. Of those that coincide with the start, the ones with a higher
    index are then ahead, and the others behind.
    """
    planes, boxes = detector.planes, detector.bvh
    propagation_direction = np.copysign(1.0, length)
    first_plane, first_path, search_distance = NO_PLANE, np.inf, abs(length)
    tie_break_origin = max(start_plane, 0)  # Without a start plane, indices count from 0.
    if goal_plane >= 0 and goal_plane != start_plane and is_flat(planes[goal_plane]):
        to_goal = intersection_paths(planes[goal_plane], free, curvature)[0]
        if to_goal * propagation_direction > -NAVIGATION_MARGIN:
            tie_break = TIE_BREAK_SPACING * (goal_plane - tie_break_origin)
            search_distance = min(search_distance, (to_goal + tie_break) * propagation_direction)
    triangle = bounding_triangle(free, curvature, length)
    i = 0
    while i < len(boxes):
        box = boxes[i]
        # The boxes are stored depth first, so a box's descendants are those up to `subtree_stop`.
        if not _may_overlap(box, triangle):
            i = box.subtree_stop
            continue
        i += 1
        if box.plane == NOT_A_LEAF or box.plane == goal_plane:
            continue
        plane, is_start = planes[box.plane], box.plane == start_plane
        if not is_flat(plane):
            reach = max(search_distance, 0.0) * propagation_direction
            path = path_to_curved(plane, free.position, free.direction, curvature, reach, is_start)
            if abs(path) < search_distance:
                first_plane, first_path, search_distance = box.plane, path, abs(path)
                triangle = bounding_triangle(free, curvature, path)
            continue
        if is_start:
            continue
        for path in intersection_paths(plane, free, curvature):
            tie_break = TIE_BREAK_SPACING * (box.plane - tie_break_origin)
            distance = (path + tie_break) * propagation_direction
            if 0 <= distance < search_distance:
                point = along_parabola(free.position, free.direction, curvature, path)
                u, v, _ = to_local(plane, point)
                if contains(plane, u, v):
                    # Only a nearer plane matters from here on, so the triangle shrinks.
                    first_plane, first_path, search_distance = box.plane, path, distance
                    triangle = bounding_triangle(free, curvature, path)
    return first_plane, first_path


@routine
def unobstructed_lanes(
    boxes: RecordArray[BoundingBox],
    triangles: Matrix,
    lanes: int,
    start_planes: IntArray,
    goal_planes: IntArray,
) -> int:
    """Returns those of the `lanes` whose step comes near no plane but its start and its goal.

    `lanes` and the result have one bit for each SIMD lane, and `triangles` holds the
    `bounding_triangle` of each lane's step. `start_planes` and `goal_planes` are indexed by lane.
    A step that touches a plane's bounding box counts as obstructed, even if it misses the plane.
    """
    i = 0
    while i < len(boxes):
        box = boxes[i]
        touching = lanes & positive_lanes(_may_overlap(box, triangles))
        i = i + 1 if touching != 0 else box.subtree_stop  # If no lane touches it, skip its subtree.
        while touching != 0 and box.plane != NOT_A_LEAF:
            lane, touching = pop_lane(touching)
            if box.plane != start_planes[lane] and box.plane != goal_planes[lane]:
                lanes &= ~(1 << lane)  # It clears the bit of this lane, which is obstructed.
    return lanes
