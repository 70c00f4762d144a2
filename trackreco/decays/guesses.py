"""Where two tracks may have met: the crossings of their circles, seen along the field."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, along, cross, difference, dot, maximum, norm, unit
from trackreco.formula import formula
from trackreco.jit import routine
from trackreco.transport.states import Ray
from trackreco.units import CURVATURE

WEAKEST_FIELD = 1e-3  # T; in less, tracks are straight and the fit needs no guess
# The field is taken as uniform, so a guess is only this good: in mm, and for each mm of track.
SLACK = 5.0
SLACK_PER_PATH = 0.1


class Circle(NamedTuple):
    centre: Vector
    radius: Vector  # from the centre to the track's start
    rate: Real  # the angle turned about the field, per mm of track


@formula
def _circle(ray: Ray, b: Vector) -> Circle:
    rate = -CURVATURE * ray.qop * norm(b)
    radius = cross(ray.direction, unit(b)) / rate
    return Circle(ray.position - radius, radius, rate)


@formula
def _crossing(one: Circle, other: Circle, axis: Vector, side: Real) -> Vector:
    """Where circles do not cross, the point at which they come nearest."""
    between = other.centre - one.centre
    between = between - axis * (between @ axis)
    radius2, distance2 = one.radius @ one.radius, between @ between
    share = (1 + (radius2 - other.radius @ other.radius) / distance2) / 2
    height = np.sqrt(maximum(radius2 / distance2 - share**2, 0.0))
    return one.centre + between * share + cross(axis, between) * (side * height)


@routine
def _path_to(circle: Circle, axis: Vector, point: Vector) -> float:
    radius = difference(point, circle.centre)
    angle = np.arctan2(dot(cross(circle.radius, radius), axis), dot(circle.radius, radius))
    return float(angle / circle.rate)


@routine
def guess(one: Ray, other: Ray, b: Vector, side: float) -> tuple[bool, Vector]:
    """The crossing on one `side`, 1 or −1, and whether it is worth a fit."""
    if norm(b) < WEAKEST_FIELD:
        return side > 0, along(one.position, difference(other.position, one.position), 0.5)
    axis, circles = unit(b), (_circle(one, b), _circle(other, b))
    point = _crossing(circles[0], circles[1], axis, side)
    first, second = _path_to(circles[0], axis, point), _path_to(circles[1], axis, point)
    height = dot(difference(along(one.position, one.direction, first), point), axis)
    other_height = dot(difference(along(other.position, other.direction, second), point), axis)
    slack = SLACK + SLACK_PER_PATH * (abs(first) + abs(second))
    worth = abs(height - other_height) < slack and max(first, second) < 10 * SLACK + slack
    return worth, along(point, axis, (height + other_height) / 2)
