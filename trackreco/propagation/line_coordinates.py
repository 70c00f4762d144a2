"""Converts a track between the plane that faces it from a wire, and the wire's own coordinates.

Files have the latter. They describe the track where it comes closest to the wire: u is its signed
distance, and v the place along the wire. The slopes and their sign count in the wire's own frame,
so that all five numbers mean the same for every track.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.surfaces.lines import facing_axes
from trackreco.geometry.surfaces.planes import LocalFrame, to_local
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.algebra import cross, normalise, sign, transform_covariance, vector
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula
from trackreco.propagation.parameters import (
    BoundParameters,
    FreeParameters,
    bound_to_free,
    curvature_vector,
    free_to_bound,
    parabolic_step,
)


class _Frame(NamedTuple):
    """A `LocalFrame` within a formula."""

    centre: Vector  # [mm] Its origin.
    axes: Matrix  # Its rows are u, v and w.


@formula
def path_to_line(line: LocalFrame, free: FreeParameters, curvature: Vector) -> Real:
    """Returns Newton's estimate of the signed path to a track's closest approach to a wire.

    It is −x·t / (t·t + x·k), for the parts across the wire of the track's offset x, its direction t
    and its curvature vector k.
    """
    across = line.axes[[U, W]]
    offset, tangent = across @ (free.position - line.centre), across @ free.direction
    return -(offset @ tangent) / (tangent @ tangent + offset @ (across @ curvature))


def _line_vector(line: LocalFrame, free: FreeParameters, b_field: Vector) -> Vector:
    """Returns the five coordinates of a track that is near its closest approach to a wire."""
    path = path_to_line(line, free, curvature_vector(free.direction, free.qop, b_field))
    free = parabolic_step(free, b_field, path)
    (u, v, w), (tu, tv, tw) = to_local(line, free.position), line.axes @ free.direction
    return vector((u * tw - w * tu) / np.sqrt(tu**2 + tw**2), v, tu / tw, tv / tw, free.qop)


@formula
def free_to_line(line: LocalFrame, free: FreeParameters, b_field: Vector) -> BoundParameters:
    """Returns a wire's own coordinates of a track that is near its closest approach to it."""
    curvature = curvature_vector(free.direction, free.qop, b_field)
    direction = free.direction + curvature * path_to_line(line, free, curvature)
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
    facing: LocalFrame, own_w: Vector, estimate: Estimate, w_sign: Real, b_field: Vector
) -> tuple[Estimate, Real]:
    """Converts an estimate on a facing plane, and its sign. `own_w` is the w of the wire itself."""
    line = _Frame(facing.centre, facing_axes(facing.axes[V], own_w))

    def free_of(parameters: Vector) -> FreeParameters:
        return bound_to_free(facing, BoundParameters(parameters, w_sign))

    parameters, jacobian = differentiate(
        lambda varied: _line_vector(line, free_of(varied), b_field), estimate.state
    )
    converted = Estimate(parameters, transform_covariance(jacobian, estimate.covariance))
    return converted, free_to_line(line, free_of(estimate.state), b_field).w_sign


@formula
def on_facing_plane(
    line: LocalFrame, estimate: Estimate, w_sign: Real, b_field: Vector
) -> tuple[Estimate, Vector]:
    """Converts an estimate in a wire's own coordinates. It returns the facing plane's w too."""
    direction = line_to_free(line, BoundParameters(estimate.state, w_sign)).direction
    facing = _Frame(line.centre, facing_axes(line.axes[V], direction))

    def convert(parameters: Vector) -> Vector:
        free = line_to_free(line, BoundParameters(parameters, w_sign))
        path = -to_local(facing, free.position)[W] / (free.direction @ facing.axes[W])
        position, direction, qop = parabolic_step(free, b_field, path)
        (u, v, _), (tu, tv, tw) = to_local(facing, position), facing.axes @ direction
        return vector(u, v, tu / tw, tv / tw, qop)

    parameters, jacobian = differentiate(convert, estimate.state)
    converted = Estimate(parameters, transform_covariance(jacobian, estimate.covariance))
    return converted, facing.axes[W]


@formula
def along_tangent_to(surface: LocalFrame, free: FreeParameters) -> BoundParameters:
    """Returns the parameters with which a track's tangent crosses a surface."""
    path = -to_local(surface, free.position)[W] / (free.direction @ surface.axes[W])
    return free_to_bound(surface, free._replace(position=free.position + free.direction * path))
