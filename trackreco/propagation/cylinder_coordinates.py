"""Converts a track between a plane that touches a cylinder, and the cylinder's own coordinates.

In the latter, which files have, the slopes count from the tangent plane at the track's own u. That
plane turns by δu/R when u changes, so the two covariances differ even where the planes are one.
"""

import numpy as np

from trackreco.core.indices import STATE_DIMENSION, U
from trackreco.numerics.algebra import vector
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula
from trackreco.propagation.parameters import BoundParameters, Conversion


@formula
def to_cylinder_coordinates(bound: BoundParameters, radius: Real, touching_u: Real) -> Conversion:
    """Converts a track on the plane that touches a cylinder at the arc `touching_u`.

    The track first goes straight down to the cylinder, by its small height h above that. It is then
    at the angle δ from the touching line, with tan δ = (u − touching_u) / (R − h), and its
    direction (du, dv, 1) is turned by δ. The series for δ is that of 2 arctan(tan δ/2).
    """

    def convert(parameters: Vector) -> Vector:
        u, v, du, dv, qop = parameters
        height = np.sqrt(radius**2 + (u - touching_u) ** 2) - radius
        tangent = (u - du * height - touching_u) / (radius - height)
        cosine = 1 / np.sqrt(1 + tangent**2)
        sine = tangent * cosine
        half = sine / (1 + cosine)
        angle, along_w = 2 * half * (1 - half**2 / 3 + half**4 / 5), cosine + sine * du
        slopes = vector(cosine * du - sine, dv) / along_w
        return vector(touching_u + radius * angle, v - dv * height, slopes, qop)

    parameters, jacobian = differentiate(convert, bound.parameters)
    return Conversion(parameters, bound.w_sign, jacobian)


@formula
def on_tangent_plane(own: BoundParameters, radius: Real) -> Conversion:
    """Converts a track in a cylinder's own coordinates to the plane that touches it there.

    The parameters stay the same. Seen from the fixed plane, a shift δu adds (1 + du²) δu/R to du,
    and du dv δu/R to dv.
    """
    _, _, du, dv, _ = own.parameters
    by_u, unit = vector(0.0, 0.0, 1 + du**2, du * dv, 0.0) / radius, np.eye(STATE_DIMENSION)
    return Conversion(own.parameters, own.w_sign, unit + np.outer(by_u, unit[U]))
