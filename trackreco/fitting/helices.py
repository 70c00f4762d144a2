"""Helix parameters, where a track is nearest to a line through the target's centre."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, covariance_columns, covariance_terms
from trackreco.fitting.tables import NUMBERS, normal_axes
from trackreco.jit import Array
from trackreco.units import CURVATURE

STEP = 1e-3  # σ, of the differences that carry the errors over


def field_frame(geometry: Geometry) -> Array:
    """Johnson's equation 9. Its rows are x, y and z, with z along the field at the target."""
    z = geometry.field(geometry.source)
    if not z.any() and len(geometry.planes):
        between = np.linspace(geometry.source, geometry.planes["centre"].mean(axis=0), 20)
        z = geometry.field(between).sum(axis=0)
    z = z / np.linalg.norm(z) if z.any() else np.roll(_nearest_axis(geometry.beam_axis), -1)
    beam = _nearest_axis(geometry.beam_axis)
    x = np.cross(beam if abs(beam @ z) < 0.7 else np.roll(np.abs(beam), -1), z)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _nearest_axis(direction: Array) -> Array:
    return np.array(np.sign(direction) * np.eye(3)[np.abs(direction).argmax()])


def _axis_frame(geometry: Geometry) -> Array:
    """The detector's axes in cyclic order, ending with the one that is nearest to the field."""
    return np.roll(np.eye(3), 2 - np.abs(field_frame(geometry)[2]).argmax(), axis=0)


def _perigee(point: Array, direction: Array, qop: Array) -> Array:
    (x, y, z), (tx, ty, tz) = point.T, direction.T
    across = np.hypot(tx, ty)
    d0, phi, theta = (y * tx - x * ty) / across, np.arctan2(ty, tx), np.arctan2(across, tz)
    return np.column_stack([d0, z, phi, theta, qop])


def from_perigee(
    geometry: Geometry, reference: Array, parameters: Array, charge: Array
) -> tuple[Array, Array]:
    """Positions and momenta, six numbers for each track, and their derivatives."""
    (d0, z0, phi, theta, qop), (x, y, z) = parameters.T[..., None], _axis_frame(geometry)
    onward, left = np.cos(phi) * x + np.sin(phi) * y, np.cos(phi) * y - np.sin(phi) * x
    size, none = charge[:, None] / np.abs(qop), np.zeros_like(left)
    momentum = size * (np.sin(theta) * onward + np.cos(theta) * z)
    derivatives = [
        (left, none),
        (z + none, none),
        (-d0 * onward, size * np.sin(theta) * left),
        (none, size * (np.cos(theta) * onward - np.sin(theta) * z)),
        (none, -momentum / qop),
    ]
    values = np.hstack([reference + d0 * left + z0 * z, momentum])
    return values, np.stack([np.hstack(pair) for pair in derivatives], axis=-1)


def _kaltest(point: Array, direction: Array, qop: Array) -> Array:
    d0, z0, phi, theta, _ = _perigee(point, direction, qop).T
    phi0 = np.arctan2(-np.cos(phi), np.sin(phi))
    return np.column_stack([-d0, phi0, qop / np.sin(theta), z0, 1 / np.tan(theta)])


class Convention(NamedTuple):
    names: tuple[str, ...]
    frame: Callable[[Geometry], Array]
    parameters: Callable[[Array, Array, Array], Array]

    def metric(self, geometry: Geometry) -> Array:
        """Only distances across the line count."""
        return np.array(self.frame(geometry) * [[1], [1], [0]])


CONVENTIONS = {
    "perigee": Convention(("d0", "z0", "phi", "theta", "qop"), _axis_frame, _perigee),
    "kaltest": Convention(("drho", "phi0", "kappa", "dz", "tanl"), field_frame, _kaltest),
}


def helix_columns(name: str, geometry: Geometry, numbers: Array) -> dict[str, Array]:
    """From states that are normal to the track, at its nearest approach to the line."""
    convention, column = CONVENTIONS[name], dict(zip(NUMBERS, numbers))
    points, momenta = (np.stack([column[c] for c in part], -1) for part in (POSITION, MOMENTUM))
    frame, axes = convention.frame(geometry), normal_axes(momenta)
    b, points = geometry.field(points) @ frame.T, (points - geometry.source) @ frame.T
    axes, covariance = axes @ frame.T, np.zeros((len(points), 5, 5))
    rows, columns = np.tril_indices(5)
    for i, j, term in zip(rows, columns, covariance_columns(PARAMETERS)):
        covariance[:, i, j] = covariance[:, j, i] = column[term]

    def helix(change: Array) -> Array:
        point = points + np.einsum("ni,nij->nj", change[:, :2], axes[:, :2])
        direction = axes[:, 2] + np.einsum("ni,nij->nj", change[:, 2:4], axes[:, :2])
        qop = column["qop"] + change[:, 4]
        turn = np.cross(direction, b) * (CURVATURE * qop)[:, None]
        path = -(point * direction)[:, :2].sum(1) / (direction**2 + point * turn)[:, :2].sum(1)
        path = path[:, None]
        return convention.parameters(point + direction * path, direction + turn * path, qop)

    steps = STEP * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    jacobian = np.stack([helix(steps * way) - helix(-steps * way) for way in np.eye(5)], axis=-1)
    azimuth = next(k for k, key in enumerate(convention.names) if key.startswith("phi"))
    jacobian[:, azimuth] -= 2 * np.pi * np.rint(jacobian[:, azimuth] / (2 * np.pi))
    jacobian /= 2 * steps[:, None]
    terms = covariance_terms(convention.names, jacobian @ covariance @ jacobian.swapaxes(1, 2))
    values = dict(zip(convention.names, helix(0 * steps).T))
    return {f"{name}_{key}": x for key, x in (values | terms).items()}
