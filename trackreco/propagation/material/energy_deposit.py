"""The energy that a sensor collects from a particle that crosses it.

It is the particle's loss by ionisation, less the energy of the δ electrons that escape from the
sensor. This is known as the restricted energy loss.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.particles import Species
from trackreco.geometry.materials import MaterialConstants
from trackreco.numerics.algebra import minimum
from trackreco.numerics.arrays import Real
from trackreco.numerics.formula import formula
from trackreco.propagation.material import interactions

# [ξ] A δ electron of this energy has about the range of the sensor's thickness, and so escapes.
ESCAPE_ENERGY = 50.0


class EnergyDeposit(NamedTuple):
    """The distribution of the energy that a sensor collects.

    The number of collisions that transfer the energy T is ξ (1 − spin_term T/max_transfer) dT/T².
    """

    xi: Real  # [GeV] Landau's ξ for the whole path.
    max_transfer: Real  # [GeV] The largest transfer that stays in the sensor.
    spin_term: Real  # The share by which the spectrum at that transfer falls short of ξ dT/T².
    mean: Real  # [GeV] The mean of the collected energy.
    median: Real  # [GeV] Its median.
    core_variance: Real  # [GeV²] The square of the width of its core.


@formula
def energy_deposit(
    material: MaterialConstants, species: Species, qop: Real, path: Real
) -> EnergyDeposit:
    """Returns the distribution of the energy that is collected along a path in mm.

    The mean is the Bethe-Bloch loss at the q/p in the middle of the sensor, less the transfers from
    T_cut = min(ESCAPE_ENERGY ξ, T_max) up to the kinematic limit T_max, which amount to

        ξ [ln(T_max / T_cut) − β² (1 − T_cut / T_max)].

    The remaining collisions have the variance σ² = ξ T_cut (1 − β² T_cut / (2 T_max)). The median
    and the core interpolate between a Gaussian of that variance, for a thick sensor, and Landau's
    distribution with the core width σ_L = LANDAU_CORE_WIDTH ξ, for a thin one:

        median = mean − ξ ln(1 + σ² / (6 ξ²)),    1 / core variance = 1 / σ² + 1 / σ_L².

    The 6 gives the thin limit, in which σ² = ξ T_cut: Landau's distribution, cut at T_cut, has its
    mean about ξ ln(T_cut / (6 ξ)) above its median.
    """
    # Soft collisions are alike for all particles, so electrons are treated as heavy ones are.
    # This also drops the limits on q/p and the scale factors that a fit may have set.
    radiates = 0.0
    species = Species(species.mass, species.charge, radiates)
    loss = interactions.ionisation_loss_rate(material, species, qop) * path
    middle_qop = interactions.qop_after_loss(
        species, qop, minimum(loss, interactions.kinematics(species, qop).kinetic_energy) / 2
    )
    xi = interactions.landau_xi(material, species, middle_qop) * path
    t_max = interactions.max_energy_transfer(species, middle_qop)
    beta2 = interactions.kinematics(species, middle_qop).beta2
    t_cut = minimum(t_max, ESCAPE_ENERGY * xi)
    escaped = xi * (np.log(t_max / t_cut) - beta2 * (1 - t_cut / t_max))
    mean = interactions.ionisation_loss_rate(material, species, middle_qop) * path - escaped
    spin_term = beta2 * t_cut / t_max
    variance_over_xi2 = t_cut / xi * (1 - spin_term / 2)
    core_variance = xi**2 / (1 / variance_over_xi2 + 1 / interactions.LANDAU_CORE_WIDTH**2)
    median = mean - xi * np.log(1 + variance_over_xi2 / 6)
    return EnergyDeposit(xi, t_cut, spin_term, mean, median, core_variance)
