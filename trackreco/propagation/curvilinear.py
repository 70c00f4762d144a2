"""Curvilinear parameters: bound parameters on the plane through a track's point, normal to it.

They serve tracks that belong to no plane of the detector, such as imported tracks and the mothers
of decays. On its own curvilinear plane a track has u = v = du/dw = dv/dw = 0.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, W, X, Y, Z
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.geometry.detector import Geometry
from trackreco.numerics.algebra import curvilinear_axes, normalise
from trackreco.numerics.arrays import Array, FloatArray
from trackreco.numerics.formula import store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Matrix3, Record, RecordArray, records

_POSITION, _MOMENTUM = slice(0, 3), slice(3, 6)  # The parts of (x, y, z, px, py, pz).


class CurvilinearStates(NamedTuple):
    """The curvilinear parameters of several particles, of which only q/p is not zero."""

    qop: FloatArray  # [e/GeV] The q/p of each, or 1/p for a neutral particle.
    jacobian: FloatArray  # For each, the 5 × 6 Jacobian ∂parameters/∂(x, y, z, px, py, pz).


class _CurvilinearFrame(Record):
    """The axes of one curvilinear plane."""

    axes: Matrix3  # Its rows are u, v and w, of which w is along the momentum.


@kernel
def _fill_axes(momenta: FloatArray, frames: RecordArray[_CurvilinearFrame]) -> None:
    """Writes the curvilinear axes of each momentum to `frames`."""
    for i in range(len(frames)):
        store(
            frames[i].axes,
            curvilinear_axes(normalise((momenta[i, X], momenta[i, Y], momenta[i, Z]))),
        )


def curvilinear_frames(momenta: FloatArray) -> FloatArray:
    """Returns the rows u, v and w of each momentum's curvilinear plane, with shape (n, 3, 3)."""
    frames = records(_CurvilinearFrame, len(momenta))
    _fill_axes(np.ascontiguousarray(momenta), frames)
    return np.array(frames["axes"])


def to_curvilinear(
    geometry: Geometry, points: FloatArray, momenta: FloatArray, charge: Array
) -> CurvilinearStates:
    """Converts positions x and momenta p to curvilinear parameters, and gives the Jacobians.

    With the plane's axes u, v and w, and the track's curvature vector k, they are derived here as

        δu = u · δx,    δ(du/dw) = u · δp / |p| − (u · k) (w · δx),    δ(q/p) = −(q/p) w · δp / |p|,

    and likewise for v. The term with k arises because a particle that is shifted off its plane has
    to run back to it, and bends on the way.
    """
    axes, momentum = curvilinear_frames(momenta), np.linalg.norm(momenta, axis=1)
    u_and_v, w = axes[:, :W], axes[:, W]
    qop = np.where(charge == 0, 1, charge) / momentum
    curvature = (
        np.cross(w, geometry.field(points)) * (CURVATURE_CONSTANT * charge / momentum)[:, None]
    )
    jacobian = np.zeros((len(points), STATE_DIMENSION, 6))
    jacobian[:, LOCAL_POSITION, _POSITION] = u_and_v
    jacobian[:, SLOPES, _POSITION] = -(u_and_v @ curvature[:, :, None]) * w[:, None]
    jacobian[:, SLOPES, _MOMENTUM] = u_and_v / momentum[:, None, None]
    jacobian[:, QOP, _MOMENTUM] = -w * (qop / momentum)[:, None]
    return CurvilinearStates(qop, jacobian)
