"""What material does to a particle, on average and in variance. All rates are per mm."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, maximum, minimum, sign, where
from trackreco.formula import formula
from trackreco.jit import Record, routine
from trackreco.particles import Species
from trackreco.units import ELECTRON_MASS, SPEED_OF_LIGHT

HIGHLAND = 0.0136  # GeV
RADIATION_VARIANCE = 2 - np.log2(3)  # of E'/E for each radiation length (Bethe-Heitler)
LANDAU_CORE = 4.05  # ξ; half the distance between its 15.87 % and 84.13 % quantiles
LEAST_QOP = 1e-4  # material treats a stiffer track as having this q/p, which keeps it finite
THINNEST = 1e-6  # radiation lengths; Highland's logarithm is held at its value there
SLOWEST = 0.03  # βγ; below it Bethe's formula fails, and a particle counts as stopped
LEAST_ENERGY = 1e-4  # kinetic energy at which an electron does
THIN_LOSS = 1e-3  # a share of the kinetic energy that one evaluation of dE/dx gets right
SLICE_LOSS = 0.02  # and one that the midpoint rule does


class Motion(NamedTuple):
    momentum: Real
    energy: Real
    kinetic: Real
    beta2: Real


class Slowed(NamedTuple):
    """q/p after some material."""

    qop: Real
    by_qop: Real  # its derivative by q/p before
    by_path: Real
    variance: Real


@formula
def motion(species: Species, qop: Real) -> Motion:
    momentum = species.charge / minimum(maximum(abs(qop), LEAST_QOP), species.most_qop)
    energy = np.sqrt(momentum**2 + species.mass**2)
    return Motion(momentum, energy, momentum**2 / (energy + species.mass), (momentum / energy) ** 2)


@formula
def slowness(species: Species, qop: Real) -> Real:
    """In ns for each mm."""
    m = motion(species, qop)
    return m.energy / (m.momentum * SPEED_OF_LIGHT)


@formula
def slowness_by_qop(species: Species, qop: Real) -> Real:
    """Its derivative."""
    return (
        sign(qop)
        * species.mass**2
        / (motion(species, qop).energy * species.charge * SPEED_OF_LIGHT)
    )


@formula
def is_stopped(species: Species, qop: Real) -> bool:
    is_stated = species.most_qop <= species.least_qop
    m = motion(species._replace(most_qop=where(is_stated, species.most_qop, np.inf)), qop)
    stopped: bool = (m.momentum < SLOWEST * species.mass) | (m.kinetic < LEAST_ENERGY)
    return stopped


@formula
def scattering_per_x0(species: Species, qop: Real) -> Real:
    """The variance of a projected angle for each radiation length, without the logarithm."""
    m = motion(species, maximum(abs(qop), species.least_qop))
    return species.scatters * (HIGHLAND * species.charge * m.energy / m.momentum**2) ** 2


@formula
def opacity(species: Species, qop: Real) -> Real:
    """z²/β², by which collisions are more frequent than for a fast unit charge."""
    return species.charge**2 / motion(species, qop).beta2


@formula
def highland_factor(x0s: Real) -> Real:
    """What the logarithm does to the variance of a whole plane or medium: x0s times the opacity."""
    return (1 + 0.038 * np.log(maximum(x0s, THINNEST))) ** 2


@formula
def scattering_variance(material: Record, species: Species, qop: Real, path: Real) -> Real:
    x0s = path * material.inverse_x0
    return scattering_per_x0(species, qop) * x0s * highland_factor(x0s * opacity(species, qop))


@formula
def largest_transfer(species: Species, qop: Real) -> Real:
    """The most energy that one atomic electron can take. Krebs 6.54."""
    m = motion(species, qop)
    invariant2 = species.mass**2 + ELECTRON_MASS * (2 * m.energy + ELECTRON_MASS)
    most = 2 * ELECTRON_MASS * m.momentum**2 / invariant2
    # Of two electrons, the faster one counts as the one that came in.
    return where((species.radiates > 0) & (qop < 0), most / 2, most)


@formula
def landau_width(material: Record, species: Species, qop: Real) -> Real:
    """ξ: collisions that transfer T to T + dT come at the rate ξ dT/T²."""
    return material.xi * opacity(species, qop)


def _density_effect(material: Record, log_beta_gamma: Real) -> Real:
    below_end = maximum(material.delta_end - log_beta_gamma, 0.0)
    delta = 2 * log_beta_gamma - material.delta_offset + material.delta_cubic * below_end**3
    return where(log_beta_gamma > material.delta_start, delta, 0.0)


@formula
def ionisation(material: Record, species: Species, qop: Real) -> Real:
    """The mean loss: Bethe's for heavy particles, Berger and Seltzer's for e⁻ and e⁺."""
    m, light = motion(species, qop), species.radiates > 0
    beta_gamma, tau = m.momentum / species.mass, m.kinetic / species.mass
    transfer = where(light, m.kinetic / 4, largest_transfer(species, qop))
    logarithm = np.log(2 * ELECTRON_MASS * beta_gamma**2 * transfer / material.excitation**2)
    electron = (
        1 - m.beta2 + (tau**2 / 8 - (2 * tau + 1) * np.log(2)) * (species.mass / m.energy) ** 2
    )
    y = species.mass / (m.energy + species.mass)
    positron = 2 * np.log(2) - m.beta2 / 12 * (23 + y * (14 + y * (10 + 4 * y)))
    spin = where(light, where(qop < 0, electron, positron), -2 * m.beta2)
    bracket = logarithm + spin - _density_effect(material, np.log(beta_gamma))
    return landau_width(material, species, qop) * maximum(bracket, 1.0)


@formula
def ionisation_variance(material: Record, species: Species, qop: Real) -> Real:
    spin = 1 - motion(species, qop).beta2 / 2
    return landau_width(material, species, qop) * largest_transfer(species, qop) * spin


@formula
def loss_rate(material: Record, species: Species, qop: Real) -> Real:
    """The mean loss by ionisation and radiation. Krebs 6.52 and 6.57."""
    radiation = species.radiates * material.inverse_x0 * motion(species, qop).energy
    return species.slows * (ionisation(material, species, qop) + radiation)


@formula
def qop_per_loss(species: Species, qop: Real) -> Real:
    """−d(q/p)/dE."""
    m = motion(species, qop)
    return qop * m.energy / m.momentum**2


def _radiation_variance(material: Record, species: Species, qop: Real) -> Real:
    x0s = species.radiates * material.inverse_x0
    return RADIATION_VARIANCE * x0s * motion(species, qop).energy ** 2


@formula
def straggling_rate(material: Record, species: Species, qop: Real) -> Real:
    """The variance of q/p."""
    radiation = _radiation_variance(material, species, qop)
    variance = species.slows * (ionisation_variance(material, species, qop) + radiation)
    return variance * qop_per_loss(species, qop) ** 2


@formula
def landau_core(material: Record, species: Species, qop: Real) -> tuple[Real, Real]:
    """For `straggling_factor`: the share of ionisation in the variance, and a rate per mm."""
    variance = ionisation_variance(material, species, qop) + 1e-30
    radiation = _radiation_variance(material, species, qop)
    core = LANDAU_CORE * landau_width(material, species, qop)
    return variance / (variance + radiation), core**2 / variance


@formula
def straggling_factor(share: Real, rate: Real, path: Real) -> Real:
    """In a thin plane or gap, rare hard collisions make most of the variance of ionisation.

    Errors describe the core, as Highland's width does, so they take no more than Landau's.
    """
    return 1 - share * maximum(1 - rate * path, 0.0)


@formula
def core_share(material: Record, species: Species, qop: Real, path: Real) -> Real:
    return straggling_factor(*landau_core(material, species, qop), path)


@formula
def after_loss(species: Species, qop: Real, loss: Real) -> Real:
    """q/p after a loss of energy. A loss of all of it leaves a stopped particle."""
    m = motion(species, qop)
    left = 1 - loss * (2 * m.energy - loss) / m.momentum**2
    return where(loss < m.kinetic, qop / np.sqrt(left), sign(qop) * 1e9)


@formula
def is_thin(material: Record, species: Species, qop: Real, path: Real) -> bool:
    loss = loss_rate(material, species, qop) * abs(path)
    thin: bool = loss <= THIN_LOSS * motion(species, qop).kinetic
    return thin


@formula
def thinly_slowed(material: Record, species: Species, qop: Real, path: Real) -> Slowed:
    """For a loss so small that its rate is constant. A negative path goes back in time."""
    rate, m = loss_rate(material, species, qop), motion(species, qop)
    # The change goes as this power of q/p, if ionisation goes as 1/β² and radiation as E.
    power = where(species.radiates > 0, 1.0, 5 - 3 * m.beta2)
    return Slowed(
        after_loss(species, qop, rate * path),
        1 + power * rate * path * m.energy / m.momentum**2,
        rate * qop_per_loss(species, qop),
        straggling_rate(material, species, qop) * abs(path),
    )


@routine
def slowed(material: Record, species: Species, qop: float, path: float) -> Slowed:
    """For any thickness. Test the result with `is_stopped`."""
    if is_thin(material, species, qop, path) or qop == 0:
        return thinly_slowed(material, species, qop, path)
    rate = loss_rate(material, species, qop)
    drift_in = rate * qop_per_loss(species, qop)
    left, spread = abs(path), 0.0
    while left > 0 and not is_stopped(species, qop):
        length = min(left, SLICE_LOSS * motion(species, qop).kinetic / rate)
        signed = np.copysign(length, path)
        middle = after_loss(species, qop, rate * signed / 2)
        rate = loss_rate(material, species, middle)
        # A fluctuation acts as a change of path, and so grows as the drift of q/p does.
        drift = rate * qop_per_loss(species, middle)
        spread += straggling_rate(material, species, middle) * length / drift**2
        qop = after_loss(species, qop, rate * signed)
        rate, left = loss_rate(material, species, qop), left - length
    drift = rate * qop_per_loss(species, qop)
    return Slowed(qop, drift / drift_in, drift, spread * drift**2)
