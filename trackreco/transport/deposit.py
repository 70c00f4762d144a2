"""The energy that a sensor collects from a particle that crosses it."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, minimum
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.particles import Species
from trackreco.transport import material

ESCAPING = 50.0  # ξ; an electron of this energy has about the range of the sensor's thickness


class Deposit(NamedTuple):
    """Collisions that transfer T come at the rate ξ (1 − spin T/largest) dT/T²."""

    xi: Real
    largest: Real
    spin: Real
    mean: Real
    median: Real
    core: Real  # its width, squared


@formula
def deposit(substance: Record, species: Species, qop: Real, path: Real) -> Deposit:
    """Bethe and Bloch's loss in the middle of the sensor, less the electrons that leave it.

    The median and the core join Gauss's, for a thick sensor, to Landau's for a thin one.
    """
    species = Species(species.mass, species.charge, 0.0)  # soft collisions are alike for all
    loss = material.ionisation(substance, species, qop) * path
    qop = material.after_loss(
        species, qop, minimum(loss, material.motion(species, qop).kinetic) / 2
    )
    xi = material.landau_width(substance, species, qop) * path
    largest, beta2 = material.largest_transfer(species, qop), material.motion(species, qop).beta2
    kept = minimum(largest, ESCAPING * xi)
    escaped = xi * (np.log(largest / kept) - beta2 * (1 - kept / largest))
    mean, spin = (
        material.ionisation(substance, species, qop) * path - escaped,
        beta2 * kept / largest,
    )
    variance = kept / xi * (1 - spin / 2)  # in ξ²
    core = xi**2 / (1 / variance + 1 / material.LANDAU_CORE**2)
    return Deposit(xi, kept, spin, mean, mean - xi * np.log(1 + variance / 6), core)
