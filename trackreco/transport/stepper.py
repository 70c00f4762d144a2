"""One adaptive Runge-Kutta-Nyström step in path length, and its Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, cross, norm, unit
from trackreco.detector.field_kinds import Magnet, Shape
from trackreco.detector.fields import FieldValue, distance_outside, field_at
from trackreco.detector.planes import to_local
from trackreco.duals import differentiate, variation
from trackreco.formula import formula
from trackreco.jit import routine
from trackreco.transport.states import Ray, bending, flat, unflat
from trackreco.units import CURVATURE

# Bounds an estimate of a step's error in direction. The estimate is two orders lower than the
# method, so the true error is near 1e-8 rad, or 1e-6 where the field's gradient jumps.
TOLERANCE = 3e-5
SHORTEST_STEP = 1e-3


class Stages(NamedTuple):
    end: Ray
    middle: Vector  # the two further points at which the field is needed
    last: Vector
    curvature: Vector  # of the parabola that joins both ends
    error: Vector


class Step(NamedTuple):
    end: Ray
    length: Real
    curvature: Vector
    middle_field: FieldValue
    last_field: FieldValue
    next_length: Real


def _nystrom(ray: Ray, h: Real, field: Callable[[int, Vector], Vector]) -> Stages:
    x, t, qop = ray
    k1 = bending(t, qop, field(0, x))
    middle = x + t * (h / 2) + k1 * (h * h / 8)
    b = field(1, middle)
    k2 = bending(t + k1 * (h / 2), qop, b)
    k3 = bending(t + k2 * (h / 2), qop, b)
    last = x + t * h + k3 * (h * h / 2)
    k4 = bending(t + k3 * h, qop, field(2, last))
    curvature = (k1 + k2 + k3) / 3
    end = Ray(x + t * h + curvature * (h * h / 2), t + (k1 + (k2 + k3) * 2 + k4) * (h / 6), qop)
    return Stages(end, middle, last, curvature, (k1 - k2 - k3 + k4) * h)


@formula
def _stages(ray: Ray, h: Real, fields: Matrix) -> Stages:
    return _nystrom(ray, h, lambda stage, _: fields[stage])


@formula
def uniform_step(ray: Ray, h: Real, b: Vector) -> Ray:
    """What the stages come to in a uniform field: a helix, to the fourth order in its angle."""
    x, t, qop = ray
    turn, once = qop * (CURVATURE * h), cross(t, b)
    twice, angle2 = cross(once, b), turn * turn * (b @ b)
    sine, versine = turn * (1 - angle2 / 6), turn * (0.5 - angle2 / 24)
    end = x + (t + once * versine + twice * (turn * turn / 6)) * h
    return Ray(end, t + once * sine + twice * (turn * versine), qop)


@formula
def general_jacobian(ray: Ray, first: FieldValue, step: Step) -> Matrix:
    """∂end/∂start of a step, 7 × 7. Moving the track moves it through the field's gradient."""
    fields = first, step.middle_field, step.last_field

    def field(stage: int, x: Vector) -> Vector:
        return fields[stage].b + fields[stage].gradient @ variation(x)

    def end(start: Vector) -> Vector:
        return flat(_nystrom(unflat(start), step.length, field).end)

    return differentiate(end, flat(ray))[1]


@routine
def take_step(magnet: Magnet, ray: Ray, first: FieldValue, length: float, tolerance: float) -> Step:
    """Goes `length`, or as much of it as the tolerance allows. `first` is the field at the ray."""
    header = magnet.header[0]
    uniform = header.shape == Shape.UNIFORM
    if not uniform:
        clear = max(header.feature, distance_outside(header, to_local(header, ray.position)))
        length = min(max(length, -clear), clear)
    middle = last = first
    while True:
        if not uniform:
            middle = field_at(magnet, _stages(ray, length, (first.b, first.b, first.b)).middle)
            last = field_at(magnet, _stages(ray, length, (first.b, middle.b, middle.b)).last)
        stages = _stages(ray, length, (first.b, middle.b, last.b))
        excess = norm(stages.error) / tolerance
        # The estimate goes as the cube of the length, but square roots are much cheaper.
        root = np.sqrt(np.sqrt(max(excess, 1e-4)))
        if not excess > 1 or abs(length) <= SHORTEST_STEP:
            end = Ray(stages.end.position, unit(stages.end.direction), ray.qop)
            return Step(end, length, stages.curvature, middle, last, 0.95 * abs(length) / root)
        length *= max(0.95 / (root * np.sqrt(np.sqrt(root * np.sqrt(root)))), 0.1)
