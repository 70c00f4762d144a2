"""Converts a track between a plane that touches a cylinder, and the cylinder's own coordinates.

In the latter, which files have, the slopes count from the tangent plane at the track's own u. That
plane turns by δu/R when u changes, so the two covariances differ even where the planes are one.
"""

import numpy as np

from trackreco.core.indices import DU, DV, STATE_DIMENSION, U
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.algebra import transform_covariance, vector
from trackreco.numerics.arrays import FloatArray, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula


@formula
def to_cylinder_coordinates(estimate: Estimate, radius: Real, touching_u: Real) -> Estimate:
    """Converts an estimate on the plane that touches a cylinder at the arc `touching_u`.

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

    parameters, jacobian = differentiate(convert, estimate.state)
    return Estimate(parameters, transform_covariance(jacobian, estimate.covariance))


def covariances_on_tangent_planes(
    parameters: FloatArray, covariances: FloatArray, radii: FloatArray
) -> FloatArray:
    """Returns the covariances of tracks on cylinders as they are on their own tangent planes.

    The parameters stay the same. Seen from the fixed plane, a shift δu adds (1 + du²) δu/R to du,
    and du dv δu/R to dv.
    """
    du, dv = parameters[:, DU], parameters[:, DV]
    jacobians = np.tile(np.eye(STATE_DIMENSION), (len(radii), 1, 1))
    jacobians[:, DU, U], jacobians[:, DV, U] = (1 + du**2) / radii, du * dv / radii
    return np.array(jacobians @ covariances @ jacobians.swapaxes(1, 2))
