"""Converts tracks between a surface's own coordinates, which files have, and its flat frames.

On a plane the two are the same. This is the switch between the other shapes, whose formulas are in
`cylinder_coordinates.py` and `line_coordinates.py`. Each `b_field` is the field at the track.
"""

import numpy as np

from trackreco.core.indices import STATE_DIMENSION, U
from trackreco.geometry.surfaces.planes import LocalFrame, Plane
from trackreco.geometry.surfaces.shapes import is_flat, place_of_frame
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.algebra import transform_covariance
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.cylinder_coordinates import on_tangent_plane, to_cylinder_coordinates
from trackreco.propagation.line_coordinates import (
    free_to_line,
    line_to_free,
    on_facing_plane,
    path_to_wire,
    to_line_coordinates,
)
from trackreco.propagation.parameters import (
    BoundParameters,
    Conversion,
    FreeParameters,
    Surface,
    bound_to_free,
    free_to_bound,
    surface_at,
    surface_near,
)


@formula
def _unchanged(bound: BoundParameters) -> Conversion:
    """Returns the conversion that changes nothing."""
    return Conversion(bound.parameters, bound.w_sign, np.eye(STATE_DIMENSION))


@formula
def converted_estimate(conversion: Conversion, estimate: Estimate) -> Estimate:
    """Returns an estimate after the conversion of its parameters."""
    covariance = transform_covariance(conversion.jacobian, estimate.covariance)
    return Estimate(conversion.parameters, covariance)


@subroutine
def to_own_coordinates(
    plane: Plane, frame: LocalFrame, bound: BoundParameters, b_field: Vector
) -> Conversion:
    """Converts a track that is bound to one of a surface's flat frames, and is near the surface."""
    if plane.is_line:
        return to_line_coordinates(plane, frame, bound, b_field)
    if plane.radius > 0:
        return to_cylinder_coordinates(bound, plane.radius, place_of_frame(plane, frame))
    return _unchanged(bound)


@routine
def in_own_coordinates(
    plane: Plane, frame: LocalFrame, estimate: Estimate, w_sign: float, b_field: Vector
) -> tuple[Estimate, float]:
    """Returns an estimate on a flat frame, and its sign, as files have them."""
    if is_flat(plane):
        return estimate, w_sign
    own = to_own_coordinates(plane, frame, BoundParameters(estimate.state, w_sign), b_field)
    return converted_estimate(own, estimate), own.w_sign


@routine
def to_flat_frame(
    planes: RecordArray[Plane], index: int, own: BoundParameters, b_field: Vector
) -> tuple[Surface, Conversion]:
    """Returns the flat surface of a track in a surface's own coordinates, and the track on that."""
    plane = planes[index]
    if plane.is_line:
        free = line_to_free(plane, own)
        facing = surface_near(planes, index, free.position, free.direction)
        return facing, on_facing_plane(plane, own, b_field)
    surface = surface_at(planes, index, own.parameters[U])
    return surface, on_tangent_plane(own, plane.radius) if plane.radius > 0 else _unchanged(own)


@routine
def own_to_free(planes: RecordArray[Plane], index: int, own: BoundParameters) -> FreeParameters:
    """Returns the free parameters of a track in a surface's own coordinates."""
    if planes[index].is_line:
        return line_to_free(planes[index], own)
    return bound_to_free(surface_at(planes, index, own.parameters[U]), own)


@routine
def free_to_own(
    planes: RecordArray[Plane], index: int, free: FreeParameters, b_field: Vector
) -> tuple[BoundParameters, float]:
    """Returns the own coordinates of a track that has stopped at a surface, and the path to them.

    That is 0 but for a line, where a propagation stops only near the closest approach.
    """
    plane = planes[index]
    if plane.is_line:
        return free_to_line(plane, free, b_field), path_to_wire(plane, free, b_field)
    return free_to_bound(surface_near(planes, index, free.position, free.direction), free), 0.0
