"""A track in space, the same track as five numbers on a surface, and the way between them."""

from typing import NamedTuple

from trackreco.algebra import Matrix, Real, Vector, axes_normal_to, cross, sign, unit, vector
from trackreco.detector.planes import to_global, to_local
from trackreco.duals import differentiate, variation
from trackreco.formula import formula
from trackreco.jit import Array, int64, routine
from trackreco.units import CURVATURE

# A surface's `plane` is the index of a detector plane, or one of these.
FREE = -1  # a surface without material or bounds
NEAREST = -2  # wherever the track is nearest to the centre; `axes` then weigh the distance
NOWHERE = -3


class Ray(NamedTuple):
    position: Vector
    direction: Vector  # a unit vector
    qop: Real


class Surface(NamedTuple):
    centre: Vector
    axes: Matrix  # rows u, v and w
    plane: int


class State(NamedTuple):
    parameters: Vector  # u, v, du/dw, dv/dw, q/p
    sense: Real  # the sign of the momentum along w


def flat(ray: Ray) -> Vector:
    return vector(ray.position, ray.direction, ray.qop)


def unflat(numbers: Vector) -> Ray:
    return Ray(numbers[:3], numbers[3:6], numbers[6])


@formula
def bending(direction: Vector, qop: Real, b: Vector) -> Vector:
    """The change of direction per mm."""
    return cross(direction, b) * (CURVATURE * qop)


@formula
def drifted(ray: Ray, b: Vector, length: Real) -> Ray:
    """A step so short that the curvature is constant and the angle small."""
    turn = bending(ray.direction, ray.qop, b) * length
    return Ray(ray.position + (ray.direction + turn / 2) * length, ray.direction + turn, ray.qop)


@formula
def to_ray(surface: Surface, state: State) -> Ray:
    u, v, du, dv, qop = state.parameters
    direction = unit(vector(du, dv, 1.0)) * state.sense
    return Ray(to_global(surface, u, v), direction @ surface.axes, qop)


def _parameters(surface: Surface, ray: Ray) -> Vector:
    (u, v, _), (tu, tv, tw) = to_local(surface, ray.position), surface.axes @ ray.direction
    return vector(u, v, tu / tw, tv / tw, ray.qop)


@formula
def to_state(surface: Surface, ray: Ray) -> State:
    """For a ray that starts on the surface."""
    return State(_parameters(surface, ray), sign(surface.axes[2] @ ray.direction))


@formula
def departure(surface: Surface, state: State) -> Matrix:
    """∂ray/∂parameters, 7 × 5."""
    parameters, sense = state
    return differentiate(lambda p: flat(to_ray(surface, State(p, sense))), parameters)[1]


@formula
def arrival(surface: Surface, ray: Ray, b: Vector) -> Matrix:
    """∂parameters/∂ray, 5 × 7. A ray that is moved off the surface must run back to it."""
    normal = surface.axes[2]
    along_track = vector(ray.direction, bending(ray.direction, ray.qop, b), 0.0)

    def parameters(numbers: Vector) -> Vector:
        overshoot = variation(numbers[:3]) @ normal / (ray.direction @ normal)
        return _parameters(surface, unflat(numbers - along_track * overshoot))

    return differentiate(parameters, flat(ray))[1]


@formula
def facing(goal: Surface, direction: Vector) -> Vector:
    """The normal of the plane on which tracks of this direction are NEAREST to a goal."""
    return unit(goal.axes.T @ (goal.axes @ direction))


@formula
def _frame(plane: Surface) -> tuple[Vector, Matrix]:
    return plane.centre, plane.axes


@routine
def surface_of(planes: Array, index: int) -> Surface:
    centre, axes = _frame(planes[index])
    return Surface(centre, axes, int64(index))


@routine
def surface_through(point: Vector, normal: Vector, plane: int) -> Surface:
    return Surface(point, axes_normal_to(normal), int64(plane))
