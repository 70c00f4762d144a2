"""Converts a track between the plane that faces it from a wire, and the wire's own coordinates.

Files have the latter. They describe the track where it comes closest to the wire: u is its signed
distance, and v the place along the wire. The slopes and their sign count in the wire's own frame,
so that all five numbers mean the same for every track.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import V, W
from trackreco.geometry.surfaces.lines import facing_axes, path_to_line
from trackreco.geometry.surfaces.planes import LocalFrame, to_local
from trackreco.numerics.algebra import cross, normalise, sign, vector
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula
from trackreco.propagation.parameters import (
    BoundParameters,
    Conversion,
    FreeParameters,
    bound_to_free,
    curvature_vector,
    parabolic_step,
)


class _Frame(NamedTuple):
    """A `LocalFrame` within a formula."""

    centre: Vector  # [mm] Its origin.
    axes: Matrix  # Its rows are u, v and w.


@formula
def path_to_wire(line: LocalFrame, free: FreeParameters, b_field: Vector) -> Real:
    """Returns the signed path to the closest approach to a wire, for a track that is near it."""
    curvature = curvature_vector(free.direction, free.qop, b_field)
    return path_to_line(line, free.position, free.direction, curvature)


def _line_vector(line: LocalFrame, free: FreeParameters, b_field: Vector) -> Vector:
    """Returns the five coordinates of a track that is near its closest approach to a wire."""
    path = path_to_wire(line, free, b_field)
    free = parabolic_step(free, b_field, path)
    (u, v, w), (tu, tv, tw) = to_local(line, free.position), line.axes @ free.direction
    return vector((u * tw - w * tu) / np.sqrt(tu**2 + tw**2), v, tu / tw, tv / tw, free.qop)


@formula
def free_to_line(line: LocalFrame, free: FreeParameters, b_field: Vector) -> BoundParameters:
    """Returns a wire's own coordinates of a track that is near its closest approach to it."""
    curvature = curvature_vector(free.direction, free.qop, b_field)
    direction = free.direction + curvature * path_to_wire(line, free, b_field)
    return BoundParameters(_line_vector(line, free, b_field), sign(line.axes[W] @ direction))


@formula
def line_to_free(line: LocalFrame, bound: BoundParameters) -> FreeParameters:
    """Returns the free parameters of a track that is given in a wire's own coordinates."""
    distance, v, du, dv, qop = bound.parameters
    direction = (normalise(vector(du, dv, 1.0)) * bound.w_sign) @ line.axes
    offset = normalise(cross(line.axes[V], direction)) * distance
    return FreeParameters(line.centre + line.axes[V] * v + offset, direction, qop)


@formula
def to_line_coordinates(
    line: LocalFrame, facing: LocalFrame, bound: BoundParameters, b_field: Vector
) -> Conversion:
    """Converts a track on a facing plane to its wire's own coordinates."""

    def free_of(parameters: Vector) -> FreeParameters:
        return bound_to_free(facing, BoundParameters(parameters, bound.w_sign))

    parameters, jacobian = differentiate(
        lambda varied: _line_vector(line, free_of(varied), b_field), bound.parameters
    )
    w_sign = free_to_line(line, free_of(bound.parameters), b_field).w_sign
    return Conversion(parameters, w_sign, jacobian)


@formula
def on_facing_plane(line: LocalFrame, own: BoundParameters, b_field: Vector) -> Conversion:
    """Converts a track in a wire's own coordinates to the plane that faces it from there."""
    facing = _Frame(line.centre, facing_axes(line.axes[V], line_to_free(line, own).direction))

    def convert(parameters: Vector) -> Vector:
        free = line_to_free(line, BoundParameters(parameters, own.w_sign))
        path = -to_local(facing, free.position)[W] / (free.direction @ facing.axes[W])
        position, direction, qop = parabolic_step(free, b_field, path)
        (u, v, _), (tu, tv, tw) = to_local(facing, position), facing.axes @ direction
        return vector(u, v, tu / tw, tv / tw, qop)

    parameters, jacobian = differentiate(convert, own.parameters)
    return Conversion(parameters, 1.0, jacobian)
