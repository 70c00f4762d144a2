"""Draws scattering angles and energy losses.

With `ideal`, they are Gaussian, as the fit assumes. Otherwise they have the tails of single
scattering, of hard collisions with electrons, and of bremsstrahlung.
"""

import numpy as np

from trackreco.core.particles import Species
from trackreco.geometry.materials import MaterialConstants
from trackreco.numerics.algebra import curvilinear_axes, normalise, vector
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine, subroutine
from trackreco.propagation.material import interactions
from trackreco.propagation.material.energy_deposit import energy_deposit
from trackreco.simulation.random import (
    RandomStream,
    gamma,
    normal_pair,
    poisson,
    random_azimuth,
    uniform,
)

# Highland's width θ₀ describes the central 98 % of the angles. The rest are single Rutherford
# scatters, of which the fraction beyond θ falls as 1/θ².
TAIL_PROBABILITY = 0.02  # The probability of such a scatter, in a whole plane or medium.
TAIL_START = 3.0  # [θ₀] The smallest angle of the tail.
CORE_WIDTH = 0.97  # [θ₀] With this Gaussian core, the central 98 % have the rms of a Gaussian's.

MAX_IDEAL_BETA2 = 0.9  # From this β² on, no fit uses a deposit, which so has no ideal model.
# About so many of the hardest collisions are drawn one by one. The rest add up to a Gaussian.
HARD_COLLISIONS = 8.0


@formula
def _deflect(direction: Vector, slope_u: Real, slope_v: Real) -> Vector:
    """Returns the direction that has these slopes in the curvilinear frame of `direction`."""
    return normalise(vector(slope_u, slope_v, 1.0) @ curvilinear_axes(direction))


@subroutine
def draw_scattered_direction(
    rng: RandomStream, direction: Vector, variance: float, kinks: float, ideal: bool
) -> Vector:
    """Returns the direction after one of the `kinks` that stand for a plane or a medium.

    `variance` is θ₀² for the whole of it. The kinks share the variance of the core and the
    probability of the tail, but an angle in the tail is as large as that of the whole. In a
    medium, `kinks` need not be a whole number.
    """
    width = np.sqrt(variance)
    if not ideal and uniform(rng) < TAIL_PROBABILITY / kinks:
        # The fraction of the tail beyond θ is (TAIL_START·θ₀/θ)², and is set to a uniform number.
        (x, y), width = random_azimuth(rng), width * TAIL_START / np.sqrt(uniform(rng))
    else:
        (x, y), width = normal_pair(rng), width * (1.0 if ideal else CORE_WIDTH) / np.sqrt(kinks)
    return _deflect(direction, x * width, y * width)


@routine
def _ionisation_fluctuation(
    rng: RandomStream, xi: float, max_transfer: float, spin_term: float
) -> float:
    """Draws an ionisation loss less its mean, in GeV.

    The number of collisions that transfer the energy T is ξ (1 − s T/Tmax) dT/T². The `spin_term` s
    is β², or less if Tmax is a cut below the kinematic limit.

    Those below a cut c are replaced by a Gaussian of their variance, ξ c (1 − s c/(2 Tmax)). Those
    above it are drawn from ξ dT/T², which has ξ/c − ξ/Tmax of them and is uniform in 1/T, and are
    accepted with the probability 1 − s T/Tmax. Their mean loss, ξ [ln(Tmax/c) − s (1 − c/Tmax)], is
    subtracted at the end.
    """
    cut = min(xi / HARD_COLLISIONS, max_transfer)
    loss = normal_pair(rng)[0] * np.sqrt(xi * cut * (1 - spin_term * cut / max_transfer / 2))
    for _ in range(poisson(rng, xi / cut - xi / max_transfer)):
        transfer = 1 / (1 / max_transfer + (1 / cut - 1 / max_transfer) * uniform(rng))
        if uniform(rng) > spin_term * transfer / max_transfer:
            loss += transfer
    return float(loss - xi * (np.log(max_transfer / cut) - spin_term * (1 - cut / max_transfer)))


@subroutine
def draw_deposit(
    rng: RandomStream,
    material: MaterialConstants,
    species: Species,
    qop: float,
    path: float,
    ideal: bool,
) -> float:
    """Draws the energy that a sensor collects over this path, in GeV.

    The ideal mode gives a slow particle the fit's Gaussian around the median. Any other deposit
    has the tail of hard collisions, and is raised to 0 if it comes out negative.
    """
    expected = energy_deposit(material, species, qop, path)
    if ideal and interactions.kinematics(species, qop).beta2 < MAX_IDEAL_BETA2:
        return float(expected.median + normal_pair(rng)[0] * np.sqrt(expected.core_variance))
    fluctuation = _ionisation_fluctuation(
        rng, expected.xi, expected.max_transfer, expected.spin_term
    )
    return float(max(expected.mean + fluctuation, 0.0))


@subroutine
def draw_straggled_qop(
    rng: RandomStream,
    material: MaterialConstants,
    species: Species,
    qop: float,
    path: float,
    ideal_variance: float,
    ideal: bool,
) -> float:
    """Adds straggling to a q/p that has already lost its mean energy over `path`, and returns it.

    With `ideal`, q/p gets a Gaussian of the `ideal_variance` that the fit assumes. Otherwise the
    ionisation loss fluctuates, and an electron also radiates. Bethe and Heitler's E'/E after t
    radiation lengths is exp(−g), where g has a gamma distribution of shape t/ln 2. Its mean exp(−t)
    has been applied already, so the energy is multiplied by exp(t − g), which may exceed 1.
    """
    if ideal:
        drawn = qop + normal_pair(rng)[0] * np.sqrt(ideal_variance)
        return float(drawn if drawn * qop > 0 else qop)  # The charge must keep its sign.
    particle = interactions.kinematics(species, qop)
    xi = interactions.landau_xi(material, species, qop) * path
    max_transfer = interactions.max_energy_transfer(species, qop)
    extra_loss = _ionisation_fluctuation(rng, xi, max_transfer, particle.beta2)
    # The whole loss by ionisation cannot be negative.
    extra_loss = max(extra_loss, -interactions.ionisation_loss_rate(material, species, qop) * path)
    if species.radiates:
        x_over_x0 = path * material.inverse_x0
        kept_over_mean = np.exp(x_over_x0 - gamma(rng, x_over_x0 / np.log(2)))
        extra_loss += (particle.energy - extra_loss) * (1 - kept_over_mean)
    return float(interactions.qop_after_loss(species, qop, extra_loss))
