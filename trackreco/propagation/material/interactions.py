"""What material does to a particle: multiple scattering, energy loss, and straggling.

Scattering follows Highland's formula. The mean loss is that of Bethe-Bloch for ionisation, plus
that of Bethe-Heitler for the radiation of electrons and positrons. Straggling is the fluctuation of
the loss, which adds a variance to q/p.

Throughout, z, m, p, E and β are the particle's charge, mass, momentum, energy and speed, mₑ is the
electron's mass, and X₀ the radiation length. Energies are in GeV, and all rates are per mm.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.particles import Species
from trackreco.core.units import ELECTRON_MASS, SPEED_OF_LIGHT
from trackreco.geometry.materials import MaterialConstants
from trackreco.numerics.algebra import maximum, minimum, sign, where
from trackreco.numerics.arrays import Real
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine

HIGHLAND_ENERGY = 0.0136  # [GeV] The scale of Highland's formula (Krebs, eq. 6.50).
HIGHLAND_LOG_COEFFICIENT = 0.038  # That of its logarithm, which Krebs misprints as 0.0038.
MIN_HIGHLAND_X_OVER_X0 = 1e-6  # For anything thinner, the logarithm is held at its value here.
# The variance of E'/E for each radiation length: Bethe-Heitler (Krebs, eq. 6.61) to first order.
RADIATION_VARIANCE = 2 - np.log2(3)
# [ξ] Half the distance between the 15.87 % and 84.13 % quantiles of Landau's distribution.
LANDAU_CORE_WIDTH = 4.05
MIN_QOP = 1e-4  # [e/GeV] Material treats a stiffer track as having this, which keeps p finite.
STOPPED_QOP = 1e9  # [e/GeV] It stands for a particle that has lost all its energy.
# Below this βγ the Bethe-Bloch formula fails, and a particle counts as stopped.
MIN_BETA_GAMMA = 0.03
MIN_KINETIC_ENERGY = 1e-4  # [GeV] With less it counts as stopped too. This matters for electrons.
MAX_THIN_LOSS = 1e-3  # The share of the kinetic energy that one evaluation of dE/dx gets right.
MAX_STEP_LOSS = 0.02  # The share that one step of the midpoint rule gets right.
TINY_VARIANCE = 1e-30  # [GeV²/mm] It is added to the variance of ionisation, against 0/0 in vacuum.


class ParticleKinematics(NamedTuple):
    """The kinematics of a particle."""

    momentum: Real  # [GeV] p.
    energy: Real  # [GeV] The total energy E.
    kinetic_energy: Real  # [GeV] The kinetic energy E − m.
    beta2: Real  # β², the square of its speed over that of light.


class EnergyLoss(NamedTuple):
    """The effect on q/p of the energy loss along a path."""

    qop: Real  # [e/GeV] The q/p after the mean loss.
    dqop_dqop: Real  # Its derivative by the q/p before.
    dqop_dpath: Real  # [e/(GeV mm)] Its derivative by the path length.
    variance: Real  # [(e/GeV)²] Its variance from straggling.


@formula
def kinematics(species: Species, qop: Real) -> ParticleKinematics:
    """Returns a particle's kinematics, with |q/p| held between MIN_QOP and `species.max_qop`."""
    momentum = species.charge / minimum(maximum(abs(qop), MIN_QOP), species.max_qop)
    energy = np.sqrt(momentum**2 + species.mass**2)
    # p²/(E + m) equals E − m, but does not cancel for a slow particle.
    return ParticleKinematics(
        momentum, energy, momentum**2 / (energy + species.mass), (momentum / energy) ** 2
    )


@formula
def slowness(species: Species, qop: Real) -> Real:
    """Returns the inverse of the speed, E / (p c), in ns/mm."""
    particle = kinematics(species, qop)
    return particle.energy / (particle.momentum * SPEED_OF_LIGHT)


@formula
def dslowness_dqop(species: Species, qop: Real) -> Real:
    """Returns the derivative of the slowness by q/p, which is sign(q) m² / (E z c)."""
    return (
        sign(qop)
        * species.mass**2
        / (kinematics(species, qop).energy * species.charge * SPEED_OF_LIGHT)
    )


@formula
def is_stopped(species: Species, qop: Real) -> bool:
    """Returns whether a particle is so slow that it counts as having ranged out.

    `species.max_qop` would make a slow particle look faster, so it is ignored here. The exception
    is a momentum that the user has stated, which sets both `min_qop` and `max_qop` to its |q/p|.
    """
    is_stated = species.max_qop <= species.min_qop
    particle = kinematics(species._replace(max_qop=where(is_stated, species.max_qop, np.inf)), qop)
    is_slow: bool = particle.momentum < MIN_BETA_GAMMA * species.mass
    has_no_energy: bool = particle.kinetic_energy < MIN_KINETIC_ENERGY
    return is_slow | has_no_energy


@formula
def scattering_variance_per_x0(species: Species, qop: Real) -> Real:
    """Returns the variance of a projected scattering angle for each radiation length, in rad².

    It is Highland's (13.6 MeV z / (β p))², without the logarithm (Krebs, eq. 6.50), times the
    species's `scattering_scale`. |q/p| is taken to be at least the species's `min_qop`.
    """
    particle = kinematics(species, maximum(abs(qop), species.min_qop))
    return (
        species.scattering_scale
        * (HIGHLAND_ENERGY * species.charge * particle.energy / particle.momentum**2) ** 2
    )


@formula
def z2_over_beta2(species: Species, qop: Real) -> Real:
    """Returns z²/β², by which collisions are more frequent than for a fast unit charge."""
    return species.charge**2 / kinematics(species, qop).beta2


@formula
def highland_factor(effective_x_over_x0: Real) -> Real:
    """Returns the factor (1 + 0.038 ln t)² that Highland's logarithm gives the variance.

    The argument is t = (x/X₀) z²/β², held at MIN_HIGHLAND_X_OVER_X0 or more. The variance is then
    not linear in x, so x must be the path through a whole plane or medium, and not that of a step.
    """
    return (
        1 + HIGHLAND_LOG_COEFFICIENT * np.log(maximum(effective_x_over_x0, MIN_HIGHLAND_X_OVER_X0))
    ) ** 2


@formula
def scattering_variance(
    material: MaterialConstants, species: Species, qop: Real, path: Real
) -> Real:
    """Returns Highland's variance of a projected scattering angle after the path x, in rad².

    It is θ₀² = (13.6 MeV z / (β p))² (x/X₀) (1 + 0.038 ln(x z² / (X₀ β²)))². That is the square of
    Krebs, eq. 6.50, with z²/β² added in the logarithm. The limits and the scale factor of
    `scattering_variance_per_x0` and `highland_factor` apply.
    """
    x_over_x0 = path * material.inverse_x0
    return (
        scattering_variance_per_x0(species, qop)
        * x_over_x0
        * highland_factor(x_over_x0 * z2_over_beta2(species, qop))
    )


@formula
def max_energy_transfer(species: Species, qop: Real) -> Real:
    """Returns the most energy that one collision can give to an atomic electron.

    It is T_max = 2 mₑ p² / (m² + 2 mₑ E + mₑ²) (Krebs, eq. 6.54), and half of that for an e⁻.
    """
    particle = kinematics(species, qop)
    invariant_mass2 = species.mass**2 + ELECTRON_MASS * (2 * particle.energy + ELECTRON_MASS)
    t_max = 2 * ELECTRON_MASS * particle.momentum**2 / invariant_mass2
    # Of two electrons, the faster one counts as the one that came in. Only e⁻ and e⁺ radiate.
    return where((species.radiates > 0) & (qop < 0), t_max / 2, t_max)


@formula
def landau_xi(material: MaterialConstants, species: Species, qop: Real) -> Real:
    """Returns Landau's ξ = (K/2) (Z/A) ρ z²/β², in GeV/mm.

    Collisions that transfer an energy from T to T + dT come at the rate ξ dT/T².
    """
    return material.xi * z2_over_beta2(species, qop)


def _density_effect(material: MaterialConstants, log_beta_gamma: Real) -> Real:
    """Returns the density effect δ in Sternheimer's form, as a function of x = ln βγ.

    It is 0 up to x₀, then 2 x − C̄ + a (x₁ − x)³ up to x₁, and 2 x − C̄ beyond. The material has x₀,
    x₁, C̄ and a as `delta_start`, `delta_end`, `delta_offset` and `delta_cubic`.
    """
    below_end = maximum(material.delta_end - log_beta_gamma, 0.0)
    delta = 2 * log_beta_gamma - material.delta_offset + material.delta_cubic * below_end**3
    return where(log_beta_gamma > material.delta_start, delta, 0.0)


@formula
def ionisation_loss_rate(material: MaterialConstants, species: Species, qop: Real) -> Real:
    """Returns the mean energy loss by ionisation, in GeV/mm:

        −dE/dx = ξ [ln(2 mₑ β²γ² T / I²) + F − δ].

    I is the mean excitation energy, and δ the density effect. For heavy particles T = T_max and
    F = −2 β², which is the Bethe-Bloch formula (Krebs, eq. 6.52, which lacks δ). For electrons and
    positrons it is Berger and Seltzer's. With τ = γ − 1 and y = 1 / (γ + 1), that has T = mₑ τ / 4,

        F(e⁻) = 1 − β² + (τ²/8 − (2 τ + 1) ln 2) / γ²,
        F(e⁺) = 2 ln 2 − (β²/12) (23 + 14 y + 10 y² + 4 y³).

    The bracket is held at 1 or more, since the formula would turn negative for slow particles.
    """
    particle, is_electron_or_positron = kinematics(species, qop), species.radiates > 0
    beta_gamma, tau = particle.momentum / species.mass, particle.kinetic_energy / species.mass
    transfer = where(
        is_electron_or_positron, particle.kinetic_energy / 4, max_energy_transfer(species, qop)
    )
    logarithm = np.log(2 * ELECTRON_MASS * beta_gamma**2 * transfer / material.excitation**2)
    f_electron = (
        1
        - particle.beta2
        + (tau**2 / 8 - (2 * tau + 1) * np.log(2)) * (species.mass / particle.energy) ** 2
    )
    y = species.mass / (particle.energy + species.mass)
    f_positron = 2 * np.log(2) - particle.beta2 / 12 * (23 + y * (14 + y * (10 + 4 * y)))
    f = where(is_electron_or_positron, where(qop < 0, f_electron, f_positron), -2 * particle.beta2)
    bracket = logarithm + f - _density_effect(material, np.log(beta_gamma))
    return landau_xi(material, species, qop) * maximum(bracket, 1.0)


@formula
def ionisation_variance(material: MaterialConstants, species: Species, qop: Real) -> Real:
    """Returns the variance of the loss by ionisation, ξ T_max (1 − β²/2), in GeV²/mm.

    It is the second moment of the spectrum of collisions, ξ (1 − β² T/T_max) dT/T².
    """
    spin_factor = 1 - kinematics(species, qop).beta2 / 2
    return landau_xi(material, species, qop) * max_energy_transfer(species, qop) * spin_factor


@formula
def energy_loss_rate(material: MaterialConstants, species: Species, qop: Real) -> Real:
    """Returns the mean energy loss −dE/dx by ionisation and radiation, in GeV/mm.

    Only electrons and positrons radiate, at the Bethe-Heitler rate E/X₀ (Krebs, eq. 6.57):
    `species.radiates` is 1 for them and 0 for others. The sum is scaled by `energy_loss_scale`.
    """
    radiation = species.radiates * material.inverse_x0 * kinematics(species, qop).energy
    return species.energy_loss_scale * (ionisation_loss_rate(material, species, qop) + radiation)


@formula
def qop_per_energy_loss(species: Species, qop: Real) -> Real:
    """Returns the change of q/p for each GeV that is lost, −d(q/p)/dE = (q/p) E / p²."""
    particle = kinematics(species, qop)
    return qop * particle.energy / particle.momentum**2


def _radiation_variance(material: MaterialConstants, species: Species, qop: Real) -> Real:
    """Returns the variance of the loss by radiation, (2 − log₂ 3) E² / X₀, in GeV²/mm.

    It is 0 for a species that does not radiate.
    """
    inverse_x0 = species.radiates * material.inverse_x0
    return RADIATION_VARIANCE * inverse_x0 * kinematics(species, qop).energy ** 2


@formula
def straggling_rate(material: MaterialConstants, species: Species, qop: Real) -> Real:
    """Returns the variance that each mm adds to q/p, by ionisation and radiation.

    It is the variance of the loss, times the species's `energy_loss_scale`, times (d(q/p)/dE)².
    """
    radiation = _radiation_variance(material, species, qop)
    energy_variance = species.energy_loss_scale * (
        ionisation_variance(material, species, qop) + radiation
    )
    return energy_variance * qop_per_energy_loss(species, qop) ** 2


@formula
def landau_core_terms(
    material: MaterialConstants, species: Species, qop: Real
) -> tuple[Real, Real]:
    """Returns the two terms of `core_factor_from_terms`, which do not depend on the path.

    The first is the share of ionisation in the variance of the loss. The second is the square of
    Landau's core width over the variance of ionisation, for a path of 1 mm.
    """
    variance = ionisation_variance(material, species, qop) + TINY_VARIANCE
    radiation = _radiation_variance(material, species, qop)
    core_width = LANDAU_CORE_WIDTH * landau_xi(material, species, qop)
    return variance / (variance + radiation), core_width**2 / variance


@formula
def core_factor_from_terms(ionisation_share: Real, core_ratio_per_mm: Real, path: Real) -> Real:
    """Returns the factor that cuts the variance of straggling down to the core of its distribution.

    In a thin plane or gap, rare hard collisions make most of the variance of ionisation. But errors
    describe the core, as Highland's width does. So the part from ionisation is limited to the
    square of Landau's core width, and the part from radiation is kept. That width grows as the path
    does, and so does the ratio of its square to the variance, `core_ratio_per_mm * path`. With
    that ratio r and the share f of ionisation, the factor is

        (1 − f) + f min(r, 1) = 1 − f max(1 − r, 0).
    """
    return 1 - ionisation_share * maximum(1 - core_ratio_per_mm * path, 0.0)


@formula
def landau_core_factor(
    material: MaterialConstants, species: Species, qop: Real, path: Real
) -> Real:
    """Returns `core_factor_from_terms` for the path through a whole plane or a whole medium."""
    return core_factor_from_terms(*landau_core_terms(material, species, qop), path)


@formula
def qop_after_loss(species: Species, qop: Real, loss: Real) -> Real:
    """Returns q/p after the loss of the energy ΔE, from p'² = p² − ΔE (2 E − ΔE).

    A loss of all the kinetic energy or more gives ±STOPPED_QOP, and `where` then discards the root,
    which may be NaN. A negative loss is a gain.
    """
    particle = kinematics(species, qop)
    momentum_ratio2 = 1 - loss * (2 * particle.energy - loss) / particle.momentum**2
    return where(
        loss < particle.kinetic_energy, qop / np.sqrt(momentum_ratio2), sign(qop) * STOPPED_QOP
    )


@formula
def is_thin(material: MaterialConstants, species: Species, qop: Real, path: Real) -> bool:
    """Returns whether the loss along a path is so small that `thin_energy_loss` gets it right."""
    loss = energy_loss_rate(material, species, qop) * abs(path)
    thin: bool = loss <= MAX_THIN_LOSS * kinematics(species, qop).kinetic_energy
    return thin


@formula
def thin_energy_loss(
    material: MaterialConstants, species: Species, qop: Real, path: Real
) -> EnergyLoss:
    """Returns the effect of a loss so small that its rate is constant along the path.

    A negative path goes back in time, and so gains energy. The change Δ(q/p) goes as (q/p)ⁿ, so

        d(q/p)'/d(q/p) = 1 + n Δ(q/p) / (q/p) = 1 + n ΔE E / p².

    If the loss goes as 1/β², as ionisation does, then Δ(q/p) ∝ E³/p⁵. Since d ln E / d ln p = β²,
    that gives n = 5 − 3 β². If it goes as E ≈ p, as an electron's radiation does, then n = 1.
    """
    dedx, particle = energy_loss_rate(material, species, qop), kinematics(species, qop)
    power = where(species.radiates > 0, 1.0, 5 - 3 * particle.beta2)
    return EnergyLoss(
        qop_after_loss(species, qop, dedx * path),
        1 + power * dedx * path * particle.energy / particle.momentum**2,
        dedx * qop_per_energy_loss(species, qop),
        straggling_rate(material, species, qop) * abs(path),
    )


@routine
def energy_loss(
    material: MaterialConstants, species: Species, qop: float, path: float
) -> EnergyLoss:
    """Returns the effect of the loss along a signed path of any length.

    If the particle ranges out on the way, the result is that up to there. The caller finds this out
    by `is_stopped` on the new q/p.

    The midpoint rule integrates d(q/p)/ds = g(q/p). As g does not depend on s itself, a change δ of
    q/p acts like a change δ/g of the path. So the derivative by the first q/p is g_end / g_start,
    and the variance at the end is g_end² ∫ (straggling rate / g²) ds. That integral is the variance
    of the equivalent path, `path_variance`. At q/p = 0, g is 0 and cannot be divided by.
    """
    if is_thin(material, species, qop, path) or qop == 0:
        return thin_energy_loss(material, species, qop, path)
    dedx = energy_loss_rate(material, species, qop)
    g_start = dedx * qop_per_energy_loss(species, qop)
    path_left, path_variance = abs(path), 0.0
    while path_left > 0 and not is_stopped(species, qop):
        length = min(path_left, MAX_STEP_LOSS * kinematics(species, qop).kinetic_energy / dedx)
        signed_length = np.copysign(length, path)
        middle_qop = qop_after_loss(species, qop, dedx * signed_length / 2)
        dedx = energy_loss_rate(material, species, middle_qop)
        g_middle = dedx * qop_per_energy_loss(species, middle_qop)
        path_variance += straggling_rate(material, species, middle_qop) * length / g_middle**2
        qop = qop_after_loss(species, qop, dedx * signed_length)
        dedx, path_left = energy_loss_rate(material, species, qop), path_left - length
    g_end = dedx * qop_per_energy_loss(species, qop)
    return EnergyLoss(qop, g_end / g_start, g_end, path_variance * g_end**2)
