"""Which plane a track meets next."""

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, maximum, minimum, sign, where
from trackreco.detector.boxes import NOT_A_LEAF
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import contains, to_local
from trackreco.formula import formula
from trackreco.jit import Array, Record, routine
from trackreco.lanes import first_of, positive
from trackreco.transport.states import FREE, Ray, Surface

# Planes that coincide are met in the order of their index, as if this far apart.
TIE = 1e-9
SLACK = 1e-3  # mm


@formula
def crossings(surface: Surface, ray: Ray, curvature: Vector) -> tuple[Real, Real]:
    """The signed paths at which a parabola crosses a surface, the nearer first. NaN for none."""
    normal = surface.axes[2]
    height, rise = (ray.position - surface.centre) @ normal, ray.direction @ normal
    bend = curvature @ normal
    q = -(rise + sign(rise) * np.sqrt(rise**2 - 2 * height * bend))
    return 2 * height / q, q / bend


@formula
def hull_of(ray: Ray, curvature: Vector, length: Real) -> Matrix:
    """A triangle around a parabola: its ends, and the point where their tangents meet."""
    end = ray.position + (ray.direction + curvature * (length / 2)) * length
    return np.array([ray.position, ray.position + ray.direction * (length / 2), end])


@formula
def _overlap(box: Record, hull: Matrix) -> Real:
    x, y, z, along_normal = (
        (minimum(minimum(a, b), c) - SLACK <= high) & (maximum(maximum(a, b), c) + SLACK >= low)
        for (a, b, c), low, high in zip([*hull.T, hull @ box.normal], box.low, box.high)
    )
    return where(x & y & z & along_normal, 1.0, 0.0)


@routine
def first_crossing(
    detector: Detector, ray: Ray, curvature: Vector, length: float, left: int, goal: int
) -> int:
    """The first plane on a parabola of signed `length`, or FREE if there is none.

    `left` is the plane on which the parabola starts, if any. The `goal` is never reported, and
    neither is a plane that comes after it.
    """
    planes, boxes = detector.planes, detector.boxes
    sense = np.copysign(1.0, length)
    found, nearest = FREE, abs(length)
    if goal >= 0 and goal != left:
        to_goal = crossings(planes[goal], ray, curvature)[0]
        if to_goal * sense > -SLACK:
            nearest = min(nearest, (to_goal + TIE * (goal - max(left, 0))) * sense)
    hull = hull_of(ray, curvature, length)
    i = 0
    while i < len(boxes):
        box = boxes[i]
        if not _overlap(box, hull):
            i = box.after
            continue
        i += 1
        if box.plane == NOT_A_LEAF or box.plane == goal or box.plane == left:
            continue
        plane = planes[box.plane]
        for path in crossings(plane, ray, curvature):
            ahead = (path + TIE * (box.plane - max(left, 0))) * sense
            if 0 <= ahead < nearest:
                point = along(ray.position, along(ray.direction, curvature, path / 2), path)
                u, v, _ = to_local(plane, point)
                if contains(plane, u, v):
                    found, nearest = box.plane, ahead
                    hull = hull_of(ray, curvature, path)
    return found


@routine
def unobstructed(boxes: Array, hulls: Matrix, lanes: int, starts: Array, goals: Array) -> int:
    """Those of these lanes whose hull comes near no plane but its start and its goal."""
    i = 0
    while i < len(boxes):
        box = boxes[i]
        near = lanes & positive(_overlap(box, hulls))
        i = i + 1 if near else box.after
        while near and box.plane != NOT_A_LEAF:
            lane, near = first_of(near)
            lanes &= ~((box.plane != starts[lane] and box.plane != goals[lane]) << lane)
    return lanes
