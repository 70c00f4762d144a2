"""The material of a plane, as a slab that acts on the bound parameters of that plane.

The slab is a thin scatterer: it leaves the position as it is, changes q/p by the mean energy loss,
and adds process noise to the slopes and to q/p.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import QOP, SLOPES, STATE_DIMENSION
from trackreco.core.particles import Species
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.algebra import maximum, minimum, vector
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine, subroutine
from trackreco.propagation.material import interactions


class MaterialSlab(NamedTuple):
    """The material slab of a plane, as one track crosses it."""

    path: Real  # [mm] The path through it, which is negative when going back in time.
    loss: interactions.EnergyLoss  # What its energy loss does to q/p.
    scattering_variance: Real  # [rad²] The variance of a projected scattering angle.


@formula
def path_in_plane(plane: Plane, du: Real, dv: Real) -> Real:
    """Returns the path through a plane's material, thickness × √(1 + (du/dw)² + (dv/dw)²).

    At grazing incidence it is limited to the plane's diagonal, or to its thickness if that is more.
    """
    max_path = maximum(2 * np.sqrt(plane.half_size @ plane.half_size), plane.thickness)
    return minimum(plane.thickness * np.sqrt(1 + du**2 + dv**2), max_path)


@routine
def empty_slab(qop: float) -> MaterialSlab:
    """Returns a slab without material, which leaves this q/p as it is."""
    path, dqop_dqop, dqop_dpath, qop_variance, angle_variance = 0.0, 1.0, 0.0, 0.0, 0.0
    no_loss = interactions.EnergyLoss(qop, dqop_dqop, dqop_dpath, qop_variance)
    return MaterialSlab(path, no_loss, angle_variance)


@formula
def material_slab_with_loss(
    plane: Plane, species: Species, qop: Real, path: Real, loss: interactions.EnergyLoss
) -> MaterialSlab:
    """Returns the slab of a plane, given the signed path through it and the energy loss on that.

    `qop` is that with which the track enters. The straggling is cut down to Landau's core. The
    scattering is that of the mean of q/p before and after.
    """
    middle_qop, length = (qop + loss.qop) / 2, abs(path)
    qop_variance = loss.variance * interactions.landau_core_factor(
        plane.material, species, qop, length
    )
    angle_variance = interactions.scattering_variance(plane.material, species, middle_qop, length)
    return MaterialSlab(path, loss._replace(variance=qop_variance), angle_variance)


@subroutine
def material_slab(
    plane: Plane, species: Species, parameters: Vector, propagation_direction: float
) -> MaterialSlab:
    """Returns the slab of a plane for a track that enters it with these bound parameters.

    With a `propagation_direction` of −1 the track enters from behind, and regains its energy.
    """
    _, _, du, dv, qop = parameters
    if plane.thickness * plane.material.xi == 0:
        return empty_slab(qop)
    path = propagation_direction * path_in_plane(plane, du, dv)
    loss = interactions.energy_loss(plane.material, species, qop, path)
    return material_slab_with_loss(plane, species, qop, path, loss)


@formula
def parameters_after_slab(parameters: Vector, slab: MaterialSlab) -> Vector:
    """Returns the bound parameters after a slab, which changes only q/p."""
    return vector(parameters[:QOP], slab.loss.qop)


def slope_process_noise(slopes: Vector, angle_variance: Real) -> Matrix:
    """Returns the 2 × 2 process noise of the slopes t = (du/dw, dv/dw) from multiple scattering.

    For the variance θ₀² of a projected angle, it is θ₀² (1 + t·t) (I + t tᵀ) (Krebs, eq. 6.60).
    """
    return (np.eye(2) + np.outer(slopes, slopes)) * ((1 + slopes @ slopes) * angle_variance)


def slab_jacobian_and_noise(parameters: Vector, slab: MaterialSlab) -> tuple[Matrix, Matrix]:
    """Returns the Jacobian and the process noise of a slab, for the parameters that enter it.

    The loss depends on the slopes t through the path s, with ∂s/∂t = s t / (1 + t·t).
    """
    slopes = parameters[SLOPES]
    secant2 = 1 + slopes @ slopes
    # The dtype is object so that the matrices can take the symbols that a formula runs on.
    jacobian = np.eye(STATE_DIMENSION).astype(object)
    process_noise = np.zeros((STATE_DIMENSION, STATE_DIMENSION), dtype=object)
    jacobian[QOP, SLOPES] = slopes * (slab.loss.dqop_dpath * slab.path / secant2)
    jacobian[QOP, QOP] = slab.loss.dqop_dqop
    process_noise[SLOPES, SLOPES] = slope_process_noise(slopes, slab.scattering_variance)
    process_noise[QOP, QOP] = slab.loss.variance
    return jacobian, process_noise
