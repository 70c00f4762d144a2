"""Helix parameters, where a track is nearest to a line through the target's centre.

The line is the z axis of the convention's frame. With (x, y, z) the point of closest approach, φ
the azimuth of the momentum there and θ its polar angle, the two conventions are

    perigee   d0 = y cos φ − x sin φ,   z0 = z,   φ,   θ,   q/p
    kaltest   dρ = −d0,   φ0 = φ − π/2,   κ = q/pT,   dz = z,   tan λ = 1/tan θ

Their covariance comes from that of the curvilinear parameters, by central differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import (
    LOCAL_POSITION,
    PARAMETER_NAMES,
    QOP,
    SLOPES,
    STATE_DIMENSION,
    W,
    X,
    Z,
)
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.events import MOMENTUM, POSITION, covariance_columns, covariance_terms
from trackreco.event_model.fit_tables import STATE_COLUMNS
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import Array, FloatArray
from trackreco.propagation.curvilinear import curvilinear_frames

DIFFERENCE_STEP = 1e-3  # [σ] The step of the central differences.
FIELD_SAMPLES = 20  # Points at which the field's direction is sought, if the target has no field.
MAX_BEAM_COSINE = 0.7  # A beam that is nearer than this to the field cannot define the x axis.
TRANSVERSE = slice(X, Z)  # The components of a vector that lie across the line.


def field_frame(geometry: Geometry) -> FloatArray:
    """Returns the rows x, y and z of a frame with z along the field at the target.

    x is along beam × z, as in Johnson's eq. 9. If the target lies outside the field, z is along the
    mean field between the target and the middle of the planes.
    """
    z = geometry.field(geometry.source)
    if not z.any() and len(geometry.planes):
        middle = geometry.planes["centre"].mean(axis=0)
        z = geometry.field(np.linspace(geometry.source, middle, FIELD_SAMPLES)).sum(axis=0)
    beam = _nearest_axis(geometry.beam_axis)
    z = z / np.linalg.norm(z) if z.any() else np.roll(beam, -1)
    x = np.cross(beam if abs(beam @ z) < MAX_BEAM_COSINE else np.roll(np.abs(beam), -1), z)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _nearest_axis(direction: FloatArray) -> FloatArray:
    """Returns the one of ±x, ±y and ±z that is nearest to a direction."""
    return np.array(np.sign(direction) * np.eye(3)[np.abs(direction).argmax()])


def _perigee_frame(geometry: Geometry) -> FloatArray:
    """Returns the global axes in cyclic order, ending with the one that is nearest to the field."""
    return np.roll(np.eye(3), Z - np.abs(field_frame(geometry)[Z]).argmax(), axis=0)


def _perigee_parameters(point: FloatArray, direction: FloatArray, qop: FloatArray) -> FloatArray:
    """Returns a row of d0, z0, φ, θ and q/p for each track at its closest approach."""
    (x, y, z), (tx, ty, tz) = point.T, direction.T
    transverse = np.hypot(tx, ty)
    d0, phi, theta = (y * tx - x * ty) / transverse, np.arctan2(ty, tx), np.arctan2(transverse, tz)
    return np.column_stack([d0, z, phi, theta, qop])


def from_perigee(
    geometry: Geometry, reference: FloatArray, parameters: FloatArray, charge: Array
) -> tuple[FloatArray, FloatArray]:
    """Converts perigee parameters about a `reference` point into the global frame.

    Returns a row of position and momentum for each track, and the 6 × 5 Jacobian of each.
    """
    (d0, z0, phi, theta, qop), (x, y, z) = parameters.T[..., None], _perigee_frame(geometry)
    forward, left = np.cos(phi) * x + np.sin(phi) * y, np.cos(phi) * y - np.sin(phi) * x
    p, zero = charge[:, None] / np.abs(qop), np.zeros_like(left)
    momentum = p * (np.sin(theta) * forward + np.cos(theta) * z)
    # The derivatives of position and momentum by d0, z0, φ, θ and q/p.
    derivatives = [
        (left, zero),
        (z + zero, zero),
        (-d0 * forward, p * np.sin(theta) * left),
        (zero, p * (np.cos(theta) * forward - np.sin(theta) * z)),
        (zero, -momentum / qop),
    ]
    values = np.hstack([reference + d0 * left + z0 * z, momentum])
    return values, np.stack([np.hstack(pair) for pair in derivatives], axis=-1)


def _kaltest_parameters(point: FloatArray, direction: FloatArray, qop: FloatArray) -> FloatArray:
    """Returns a row of dρ, φ0, κ, dz and tan λ for each track at its closest approach."""
    d0, z0, phi, theta, _ = _perigee_parameters(point, direction, qop).T
    phi0 = np.arctan2(-np.cos(phi), np.sin(phi))
    return np.column_stack([-d0, phi0, qop / np.sin(theta), z0, 1 / np.tan(theta)])


class HelixConvention(NamedTuple):
    """One way to describe a helix by five numbers."""

    names: tuple[str, ...]  # The names of its parameters.
    frame: Callable[[Geometry], FloatArray]  # It gives the rows x, y and z of its frame.
    # It gives its parameters from the point, the direction and q/p in that frame.
    parameters: Callable[[FloatArray, FloatArray, FloatArray], FloatArray]

    def metric(self, geometry: Geometry) -> FloatArray:
        """Returns the matrix M for which |M r| is the distance of r from the line."""
        return np.array(self.frame(geometry) * [[1], [1], [0]])


HELIX_CONVENTIONS = {
    "perigee": HelixConvention(
        ("d0", "z0", "phi", "theta", "qop"), _perigee_frame, _perigee_parameters
    ),
    "kaltest": HelixConvention(
        ("drho", "phi0", "kappa", "dz", "tanl"), field_frame, _kaltest_parameters
    ),
}


def helix_columns(name: str, geometry: Geometry, numbers: FloatArray) -> dict[str, FloatArray]:
    """Returns the columns of helix parameters and their covariance, in the convention `name`.

    `numbers` has a row for each of STATE_COLUMNS. They are curvilinear states, at each track's
    closest approach to the line.
    """
    convention, column = HELIX_CONVENTIONS[name], dict(zip(STATE_COLUMNS, numbers))
    points, momenta = (np.stack([column[c] for c in part], -1) for part in (POSITION, MOMENTUM))
    frame, axes = convention.frame(geometry), curvilinear_frames(momenta)
    b_field, points = geometry.field(points) @ frame.T, (points - geometry.source) @ frame.T
    axes, covariance = axes @ frame.T, np.zeros((len(points), STATE_DIMENSION, STATE_DIMENSION))
    for i, j, term in zip(*np.tril_indices(STATE_DIMENSION), covariance_columns(PARAMETER_NAMES)):
        covariance[:, i, j] = covariance[:, j, i] = column[term]

    def helix(change: FloatArray) -> FloatArray:
        """Returns the helix parameters after a small change of the curvilinear ones."""
        point = points + np.einsum("ni,nij->nj", change[:, LOCAL_POSITION], axes[:, :W])
        direction = axes[:, W] + np.einsum("ni,nij->nj", change[:, SLOPES], axes[:, :W])
        qop = column["qop"] + change[:, QOP]
        curvature = np.cross(direction, b_field) * (CURVATURE_CONSTANT * qop)[:, None]
        # One Newton step leads to the new closest approach, where point · direction = 0 in x and y.
        derivative = (direction**2 + point * curvature)[:, TRANSVERSE].sum(1)
        path = (-(point * direction)[:, TRANSVERSE].sum(1) / derivative)[:, None]
        return convention.parameters(point + direction * path, direction + curvature * path, qop)

    steps = DIFFERENCE_STEP * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    differences = [helix(steps * unit) - helix(-steps * unit) for unit in np.eye(STATE_DIMENSION)]
    jacobian = np.stack(differences, axis=-1)
    azimuth = next(k for k, key in enumerate(convention.names) if key.startswith("phi"))
    jacobian[:, azimuth] -= 2 * np.pi * np.rint(jacobian[:, azimuth] / (2 * np.pi))
    jacobian /= 2 * steps[:, None]
    terms = covariance_terms(convention.names, jacobian @ covariance @ jacobian.swapaxes(1, 2))
    values = dict(zip(convention.names, helix(0 * steps).T))
    return {f"{name}_{key}": value for key, value in (values | terms).items()}
