"""States that belong to no plane of the detector. Each has its own, normal to its momentum."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.fitting.tables import normal_axes
from trackreco.jit import Array
from trackreco.units import CURVATURE


class FreeStates(NamedTuple):
    qop: Array  # 1/p for a neutral particle; the other four parameters are zero
    jacobian: Array  # ∂parameters/∂(x, y, z, px, py, pz)


def free_states(geometry: Geometry, points: Array, momenta: Array, charge: Array) -> FreeStates:
    """A particle that is moved off its plane runs back to it, and bends on the way."""
    axes, size = normal_axes(momenta), np.linalg.norm(momenta, axis=1)
    qop = np.where(charge == 0, 1, charge) / size
    turn = np.cross(axes[:, 2], geometry.field(points)) * (CURVATURE * charge / size)[:, None]
    jacobian = np.zeros((len(points), 5, 6))
    jacobian[:, :2, :3] = axes[:, :2]
    jacobian[:, 2:4, :3] = -(axes[:, :2] @ turn[:, :, None]) * axes[:, 2:]
    jacobian[:, 2:4, 3:] = axes[:, :2] / size[:, None, None]
    jacobian[:, 4, 3:] = -axes[:, 2] * (qop / size)[:, None]
    return FreeStates(qop, jacobian)
