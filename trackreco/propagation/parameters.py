"""Free and bound track parameters, the conversions between them, and their Jacobians.

Free parameters describe a track anywhere in space by seven numbers: its position x, its unit
direction t, and q/p. Bound parameters describe it on a surface with the axes u, v and w by five:
(u, v, du/dw, dv/dw, q/p). Fits estimate bound parameters, and propagation works on free ones.
"""

from typing import NamedTuple

from trackreco.core.indices import W
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.geometry.surfaces.planes import LocalFrame, Plane, to_global, to_local
from trackreco.geometry.surfaces.shapes import frame_at, frame_near
from trackreco.numerics.algebra import cross, curvilinear_axes, normalise, sign, vector
from trackreco.numerics.arrays import Matrix, Real, Vector, int64
from trackreco.numerics.autodiff import differentiate, variation
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray

# `Surface.plane` is the index of a plane of the detector, or one of these three. They are all
# negative, so `plane >= 0` tests for a plane of the detector.
NO_PLANE = -1  # It is no plane of the detector, and so has neither material nor bounds.
# A propagation ends where the track comes closest to the surface's centre c. The surface's `axes`
# are then a matrix A that weighs the distance, as |A (x − c)|.
CLOSEST_APPROACH = -2
NO_SURFACE = -3  # There is no surface: the propagation has no goal, or did not end on one.

ALONG_MOMENTUM, AGAINST_MOMENTUM = 1.0, -1.0  # The two values of a `propagation_direction`.

# The parts of the vector of free parameters, which also index its Jacobians and covariances.
FREE_POSITION, FREE_DIRECTION, FREE_QOP = slice(0, 3), slice(3, 6), 6
FREE_DIMENSION = 7


class FreeParameters(NamedTuple):
    """A track at a point in space, in the global frame."""

    position: Vector  # [mm] The point.
    direction: Vector  # The unit vector along the momentum.
    qop: Real  # [e/GeV] The charge over the momentum.


class Surface(NamedTuple):
    """A flat surface on which a propagation starts or ends."""

    centre: Vector  # [mm] The origin of its frame.
    axes: Matrix  # Its rows are the unit vectors u, v and w, of which w is the normal.
    plane: int  # The index of the detector's plane, or NO_PLANE, CLOSEST_APPROACH or NO_SURFACE.


class BoundParameters(NamedTuple):
    """A track where it crosses a surface, in the frame of that surface."""

    parameters: Vector  # [mm, mm, 1, 1, e/GeV] They are u, v, du/dw, dv/dw and q/p.
    w_sign: Real  # The sign of the momentum along w, which the slopes do not tell.


class Conversion(NamedTuple):
    """Bound parameters that have been restated in other coordinates, at about the same point."""

    parameters: Vector  # [mm, mm, 1, 1, e/GeV] The new ones.
    w_sign: Real  # The sign of the momentum along the new w.
    jacobian: Matrix  # The derivatives of the new parameters by the old.


def free_to_vector(free: FreeParameters) -> Vector:
    """Returns the free parameters as one vector of seven numbers."""
    return vector(free.position, free.direction, free.qop)


def free_from_vector(numbers: Vector) -> FreeParameters:
    """Returns the free parameters that a vector of seven numbers holds."""
    return FreeParameters(numbers[FREE_POSITION], numbers[FREE_DIRECTION], numbers[FREE_QOP])


@formula
def curvature_vector(direction: Vector, qop: Real, b_field: Vector) -> Vector:
    """Returns the curvature vector dt/ds, the change of the direction t with the path s, in 1/mm.

    It is the Lorentz force, dt/ds = κ (q/p) t × B, where κ is `CURVATURE_CONSTANT`.
    """
    return cross(direction, b_field) * (CURVATURE_CONSTANT * qop)


@formula
def parabolic_step(free: FreeParameters, b_field: Vector, length: Real) -> FreeParameters:
    """Returns the track after a step so short that its curvature is constant and its turn small.

    For the length s and the curvature vector k, the track follows the parabola x + t s + k s²/2.
    The new direction t + k s is not normalised.
    """
    turn = curvature_vector(free.direction, free.qop, b_field) * length
    return FreeParameters(
        free.position + (free.direction + turn / 2) * length, free.direction + turn, free.qop
    )


@formula
def bound_to_free(surface: LocalFrame, bound: BoundParameters) -> FreeParameters:
    """Returns the free parameters of a track that is given on a surface."""
    u, v, du, dv, qop = bound.parameters
    # The direction is along (du/dw, dv/dw, dw/dw), or against it.
    local_direction = normalise(vector(du, dv, 1.0)) * bound.w_sign
    return FreeParameters(to_global(surface, u, v), local_direction @ surface.axes, qop)


def _bound_vector(surface: LocalFrame, free: FreeParameters) -> Vector:
    """Returns (u, v, du/dw, dv/dw, q/p) for a track whose position lies on the surface."""
    u, v, _ = to_local(surface, free.position)
    tu, tv, tw = surface.axes @ free.direction
    return vector(u, v, tu / tw, tv / tw, free.qop)


@formula
def free_to_bound(surface: LocalFrame, free: FreeParameters) -> BoundParameters:
    """Returns the bound parameters of a track whose position lies on the surface."""
    return BoundParameters(_bound_vector(surface, free), sign(surface.axes[W] @ free.direction))


@formula
def along_tangent_to(surface: LocalFrame, free: FreeParameters) -> BoundParameters:
    """Returns the parameters with which a track's tangent crosses a surface."""
    path = -to_local(surface, free.position)[W] / (free.direction @ surface.axes[W])
    return free_to_bound(surface, free._replace(position=free.position + free.direction * path))


@formula
def bound_to_free_jacobian(surface: LocalFrame, bound: BoundParameters) -> Matrix:
    """Returns the 7 × 5 Jacobian ∂free/∂bound."""
    parameters, w_sign = bound

    def free_vector(varied: Vector) -> Vector:
        return free_to_vector(bound_to_free(surface, BoundParameters(varied, w_sign)))

    _, jacobian = differentiate(free_vector, parameters)
    return jacobian


@formula
def free_to_bound_jacobian(surface: LocalFrame, free: FreeParameters, b_field: Vector) -> Matrix:
    """Returns the 5 × 7 Jacobian ∂bound/∂free, with the correction for the path length.

    A shift δx moves the track off the surface, by the path δs = (δx · w) / (t · w). It has to run
    back by that much, which changes its free parameters by −δs (t, dt/ds, 0).
    """
    normal = surface.axes[W]
    dfree_dpath = vector(free.direction, curvature_vector(free.direction, free.qop, b_field), 0.0)

    def bound_vector(varied: Vector) -> Vector:
        # This is δs. `variation` gives δx, which has the derivatives of x but the value zero.
        overshoot = variation(varied[FREE_POSITION]) @ normal / (free.direction @ normal)
        return _bound_vector(surface, free_from_vector(varied - dfree_dpath * overshoot))

    _, jacobian = differentiate(bound_vector, free_to_vector(free))
    return jacobian


@formula
def closest_approach_normal(goal: Surface, direction: Vector) -> Vector:
    """Returns the normal of the plane on which tracks of this direction come closest to a goal.

    The distance |A (x − c)| is least where (x − c) · AᵀA t = 0, so the normal is along AᵀA t.
    A is `goal.axes`, c its centre, and t the direction.
    """
    return normalise(goal.axes.T @ (goal.axes @ direction))


@routine
def surface_of(planes: RecordArray[Plane], index: int) -> Surface:
    """Returns the surface of the detector's plane with this index, which must be flat."""
    return Surface(load(planes[index].centre), load(planes[index].axes), int64(index))


@routine
def surface_at(planes: RecordArray[Plane], index: int, u: float) -> Surface:
    """Returns the flat surface at this u on the detector's plane with this index."""
    centre, axes = frame_at(planes[index], u)
    return Surface(centre, axes, int64(index))


@routine
def surface_near(
    planes: RecordArray[Plane], index: int, point: Vector, direction: Vector
) -> Surface:
    """Returns the flat surface of a plane, a cylinder or a line, for a track that is next to it."""
    centre, axes = frame_near(planes[index], point, direction)
    return Surface(centre, axes, int64(index))


@routine
def surface_through(point: Vector, normal: Vector, plane: int) -> Surface:
    """Returns the surface through a point with this unit normal, and with this `Surface.plane`.

    Its axes are orthonormal. So as a goal of CLOSEST_APPROACH it stands for the point itself.
    """
    return Surface(point, curvilinear_axes(normal), int64(plane))
