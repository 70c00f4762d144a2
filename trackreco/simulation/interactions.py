"""Random scattering and energy loss: Gaussian as the fit assumes, or with realistic tails."""

import numpy as np

from trackreco.algebra import Real, Vector, axes_normal_to, unit, vector
from trackreco.formula import formula
from trackreco.jit import Record, routine, subroutine
from trackreco.particles import Species
from trackreco.simulation.dice import gamma, normals, on_circle, poisson, uniform
from trackreco.transport import material
from trackreco.transport.deposit import deposit

# Highland's width describes the central 98 % of angles. The rest are single Rutherford scatters,
# whose share falls as 1/θ². With this core, that 98 % has the rms of a Gaussian's.
TAIL_SHARE = 0.02
TAIL_START = 3.0
CORE_WIDTH = 0.97
FAST = 0.9  # β², from which no fit takes a charge, so that it has no ideal model
HARD_COLLISIONS = 8.0  # so many of the largest are drawn one by one; the rest add up to a Gaussian


@formula
def _deflected(direction: Vector, first: Real, second: Real) -> Vector:
    return unit(vector(first, second, 1.0) @ axes_normal_to(direction))


@subroutine
def scattered(
    dice: Record, direction: Vector, variance: float, kicks: float, ideal: bool
) -> Vector:
    """One of several kicks in a plane or medium of this variance. The tail is that of the whole."""
    width = np.sqrt(variance)
    if not ideal and uniform(dice) < TAIL_SHARE / kicks:
        (x, y), width = on_circle(dice), width * TAIL_START / np.sqrt(uniform(dice))
    else:
        (x, y), width = normals(dice), width * (1.0 if ideal else CORE_WIDTH) / np.sqrt(kicks)
    return _deflected(direction, x * width, y * width)


@routine
def _excess_ionisation(dice: Record, xi: float, largest: float, beta2: float) -> float:
    """A loss less its mean, from collisions at the rate ξ (1 − β² T/Tmax) dT/T²."""
    cut = min(xi / HARD_COLLISIONS, largest)
    excess = normals(dice)[0] * np.sqrt(xi * cut * (1 - beta2 * cut / largest / 2))
    for _ in range(poisson(dice, xi / cut - xi / largest)):
        transfer = 1 / (1 / largest + (1 / cut - 1 / largest) * uniform(dice))
        if uniform(dice) > beta2 * transfer / largest:
            excess += transfer
    return float(excess - xi * (np.log(largest / cut) - beta2 * (1 - cut / largest)))


@subroutine
def deposited(
    dice: Record, substance: Record, species: Species, qop: float, path: float, ideal: bool
) -> float:
    d = deposit(substance, species, qop, path)
    if ideal and material.motion(species, qop).beta2 < FAST:
        return float(d.median + normals(dice)[0] * np.sqrt(d.core))
    return float(max(d.mean + _excess_ionisation(dice, d.xi, d.largest, d.spin), 0.0))


@subroutine
def straggled(
    dice: Record, substance: Record, species: Species, qop: float, path: float, variance: float,
    ideal: bool,
) -> float:  # fmt: skip
    """Adds the fluctuation to a q/p that has already lost its mean energy over `path`."""
    if ideal:
        drawn = qop + normals(dice)[0] * np.sqrt(variance)
        return float(drawn if drawn * qop > 0 else qop)
    motion, xi = (
        material.motion(species, qop),
        material.landau_width(substance, species, qop) * path,
    )
    excess = _excess_ionisation(dice, xi, material.largest_transfer(species, qop), motion.beta2)
    excess = max(excess, -material.ionisation(substance, species, qop) * path)
    if species.radiates:
        x0s = path * substance.inverse_x0
        kept = np.exp(x0s - gamma(dice, x0s / np.log(2)))  # Bethe-Heitler, over its mean
        excess += (motion.energy - excess) * (1 - kept)
    return float(material.after_loss(species, qop, excess))
