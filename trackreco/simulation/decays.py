"""Decays, flat in phase space, and the conversions of photons."""

import numpy as np

from trackreco.algebra import Vector, along, axes_normal_to, difference, dot, norm, unit
from trackreco.formula import append, formula, scratch
from trackreco.jit import Array, Record, routine
from trackreco.simulation.dice import uniform
from trackreco.simulation.presets import MOST_DAUGHTERS
from trackreco.simulation.production import Birth, polar
from trackreco.units import ELECTRON_MASS

# For each daughter, its own mass and that of the system of it and all the later ones
_MASSES = np.dtype([("own", "f8", MOST_DAUGHTERS), ("rest", "f8", MOST_DAUGHTERS)])


@formula
def _daughter_momenta(momentum: Vector, masses: Vector, axis: Vector) -> tuple[Vector, Vector]:
    """For a decay along `axis` in the rest frame. `masses` are the mother's and both daughters'."""
    mass, first, second = masses
    energy = (mass**2 + first**2 - second**2) / (2 * mass)
    at_rest = axis * np.sqrt(energy**2 - first**2)
    boost = at_rest @ momentum / (np.sqrt(momentum @ momentum + mass**2) + mass) + energy
    moving = at_rest + momentum * (boost / mass)
    return moving, momentum - moving


@routine
def _pair(dice: Record, photon: Vector) -> tuple[Vector, Vector]:
    """The energy is shared as Bethe and Heitler found. Each has about mc across the photon."""
    share, energy = uniform(dice), norm(photon)
    while uniform(dice) > 1 - 4 / 3 * share * (1 - share):
        share = uniform(dice)
    across = dot(polar(dice, ELECTRON_MASS, 0.0), axes_normal_to(unit(photon)))
    first = along(across, photon, share * (1 - 2 * ELECTRON_MASS / energy) + ELECTRON_MASS / energy)
    return first, difference(photon, first)


@routine
def _break_up(mass: float, first: float, second: float) -> float:
    """The momentum of two daughters, where their mother is at rest."""
    return float(
        np.sqrt(max((mass**2 - (first + second) ** 2) * (mass**2 - (first - second) ** 2), 0.0))
        / (2 * mass)
    )


@routine
def _draw_masses(dice: Record, mass: float, own: Array, rest: Array) -> None:
    """Raubold and Lynch: ordered random shares of the energy, kept by their phase space."""
    size, free = len(own), mass - own.sum()
    while True:
        share, weight, below = 0.0, 1.0, own[size - 1]
        rest[size - 1] = below
        for k in range(size - 2, -1, -1):
            share = 1 - (1 - share) * uniform(dice) ** (1 / k) if k else 1.0
            rest[k] = below + own[k] + free * share
            most = _break_up(below + own[k] + free, own[k], below)
            weight, below = weight * _break_up(rest[k], own[k], rest[k + 1]) / most, below + own[k]
        if size == 2 or uniform(dice) < weight:
            rest[0] = mass
            return


@routine
def decay(dice: Record, kinds: Array, mother: Birth, mass: float, mc: Array, count: int) -> int:
    """Appends the daughters. `mother` is as it decays, with its own index as the parent."""
    kind, draw, mode = kinds[mother.kind], uniform(dice), 0
    while mode < len(kind.ratios) and (draw := draw - kind.ratios[mode]) >= 0:
        mode += 1
    if mode == len(kind.ratios):
        return count
    masses, size, left = scratch(_MASSES), 0, mother.momentum
    while size < MOST_DAUGHTERS and kind.daughters[mode, size] >= 0:
        masses.own[size], size = kinds[kind.daughters[mode, size]].mass, size + 1
    _draw_masses(dice, mass, masses.own[:size], masses.rest)
    for k in range(size):
        momentum = left
        if k < size - 1:
            cosine = 2 * uniform(dice) - 1
            axis = polar(dice, np.sqrt(1 - cosine**2), cosine)
            three = masses.rest[k], masses.own[k], masses.rest[k + 1]
            momentum, left = (
                _pair(dice, left) if kind.converts else _daughter_momenta(left, three, axis)
            )
        born = Birth(kind.daughters[mode, k], mother.parent, mother.position, mother.t, momentum)
        count = append(mc, count, born)
    return count
