"""A particle's route, as a few lines along it. They tell roughly where particles meet.

No shape of the field is assumed, and trying a combination needs no transport.
"""

import numpy as np

from trackreco.algebra import Real, Vector, along, norm
from trackreco.detector.geometry import Detector
from trackreco.fitting.tracks import first_ray, species_of
from trackreco.formula import formula, load, scratch
from trackreco.jit import Array, Record, routine
from trackreco.transport.propagation import HOP
from trackreco.vertexing.lines import approach, carry, depth_of

LINES = 6
LEAST_SPACING = 25.0  # mm
# An imported track has no first hit, so its route is laid in steps of at most these mm and rad.
OPEN_SPACING, OPEN_TURN = 100.0, 0.3
FIELD_DOUBT = 0.1  # of the bending between a line and a point
KINK = 2e-3  # rad that material between them may add to the errors

ROUTE = np.dtype([("lines", "i8"), ("spacing", "f8"), ("curvature", "f8")])


@formula
def point_of(line: Record) -> Vector:
    return line.centre + line.parameters[:2] @ line.axes[:2]


@formula
def _curvature(line: Record) -> Real:
    return norm(line.turn) * abs(line.parameters[4])


@routine
def lay_route(
    detector: Detector, track: Record, home: Vector, is_short: bool, is_open: bool, route: Record,
    lines: Array,
) -> None:  # fmt: skip
    """From near its `home` to where the track starts. A short one has only the first line."""
    start = first_ray(detector.planes, track).position
    is_reached, path = carry(detector, track, home, scratch(HOP), lines[0])
    is_reached &= is_short or is_open or path < 0
    route.lines, route.spacing = (
        is_reached or approach(detector, track, start, lines[0]),
        LEAST_SPACING,
    )
    route.curvature = _curvature(lines[0])
    if is_short or not is_reached:
        return
    length = abs(path)
    if is_open and species_of(track).charge:
        length = max(length, (LINES - 1) * min(OPEN_SPACING, OPEN_TURN / route.curvature))
    steps = int(min(length / LEAST_SPACING + 0.5, LINES - 1))
    for k in range(steps):
        onward = along(point_of(lines[k]), load(lines[k].axes)[2], length / steps)
        if not approach(detector, track, onward, lines[k + 1]):
            break
        route.lines, route.spacing = k + 2, max(length / steps, LEAST_SPACING)
        route.curvature = max(route.curvature, _curvature(lines[k + 1]))


@routine
def nearest_line(route: Record, lines: Array, point: Vector) -> int:
    nearest, least = 0, np.inf
    for k in range(route.lines if route.lines > 1 else 0):
        distance = _distance2(lines[k], point)
        if distance < least:
            nearest, least = k, distance
    return nearest


@routine
def is_near(route: Record, lines: Array, point: Vector, reach: float) -> bool:
    """Whether the route may come within reach of a point."""
    distance2 = _distance2(lines[nearest_line(route, lines, point)], point)
    return bool(distance2 < (reach + route.spacing) ** 2)


@formula
def _distance2(line: Record, point: Vector) -> Real:
    offset = point_of(line) - point
    return offset @ offset


@formula
def doubt(route: Record, line: Record, point: Vector) -> tuple[Real, Real]:
    """The variances of position and of direction that a line lacks at a point."""
    depth = abs(depth_of(line, point))
    turn = route.curvature * depth
    angle = turn * (FIELD_DOUBT + turn / 2)
    return (depth * (angle + KINK)) ** 2, angle**2
