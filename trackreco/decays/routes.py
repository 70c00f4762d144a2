"""A particle's route, as a few lines along it. They tell roughly where particles meet.

No shape of the field is assumed, and trying a combination needs no transport.
"""

import numpy as np

from trackreco.algebra import Real, Vector, along, norm, vector, where
from trackreco.detector.geometry import Detector
from trackreco.fitting.tracks import first_ray, species_of
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, routine
from trackreco.transport.propagation import HOP
from trackreco.vertexing.lines import approach, carry, depth_of

LINES = 6
LEAST_SPACING = 25.0  # mm
# An imported track has no first hit, so its route is laid in steps of at most these mm and rad.
OPEN_SPACING, OPEN_TURN = 100.0, 0.3
FIELD_DOUBT = 0.1  # of the bending between a line and a point
KINK = 2e-3  # rad that material between them may add to the errors

ROUTE = np.dtype(
    [
        *[("lines", "i8"), ("spacing", "f8"), ("curvature", "f8")],
        ("points", "f8", (LINES, 3)),  # of its lines, and then of the last one again
        *[("start", "f8", 3), ("direction", "f8", 3)],  # of the track
    ]
)


@formula
def _point_of(line: Record) -> Vector:
    return line.centre + line.parameters[:2] @ line.axes[:2]


@formula
def _curvature(line: Record) -> Real:
    return norm(line.turn) * abs(line.parameters[4])


@routine
def _extend(detector: Detector, track: Record, length: float, route: Record, lines: Array) -> None:
    steps = int(min(length / LEAST_SPACING + 0.5, LINES - 1))
    for k in range(steps):
        onward = along(_point_of(lines[k]), load(lines[k].axes)[2], length / steps)
        if not approach(detector, track, onward, lines[k + 1]):
            break
        route.lines, route.spacing = k + 2, max(length / steps, LEAST_SPACING)
        route.curvature = max(route.curvature, _curvature(lines[k + 1]))


@routine
def lay_route(
    detector: Detector, track: Record, home: Vector, is_short: bool, is_open: bool, route: Record,
    lines: Array,
) -> None:  # fmt: skip
    """From near its `home` to where the track starts. A short one has only the first line."""
    ray = first_ray(detector.planes, track)
    store(route.start, ray.position)
    store(route.direction, ray.direction)
    is_reached, path = carry(detector, track, home, scratch(HOP), lines[0])
    is_reached &= is_short or is_open or path < 0
    route.lines = is_reached or approach(detector, track, ray.position, lines[0])
    route.spacing, route.curvature = LEAST_SPACING, _curvature(lines[0])
    if is_reached and not is_short:
        length = abs(path)
        if is_open and species_of(track).charge:
            length = max(length, (LINES - 1) * min(OPEN_SPACING, OPEN_TURN / route.curvature))
        _extend(detector, track, length, route, lines)
    for k, point in enumerate(route.points):
        point[0], point[1], point[2] = _point_of(lines[max(min(k, route.lines - 1), 0)])


@formula
def nearest(route: Record, point: Vector) -> tuple[Real, Real]:
    """The number of the line that is nearest to a point, and the square of its distance."""
    best, least = 0.0, np.inf
    for k, offset in enumerate(route.points - point):
        best, least = where(
            offset @ offset < least, vector(k, offset @ offset), vector(best, least)
        )
    return best, least


@routine
def nearest_line(route: Record, point: Vector) -> int:
    return int(nearest(route, point)[0])


@formula
def doubt(route: Record, line: Record, point: Vector) -> tuple[Real, Real]:
    """The variances of position and of direction that a line lacks at a point."""
    depth = abs(depth_of(line, point))
    turn = route.curvature * depth
    angle = turn * (FIELD_DOUBT + turn / 2)
    return (depth * (angle + KINK)) ** 2, angle**2
