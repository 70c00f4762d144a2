"""Simulates decays, which are flat in phase space, and the conversions of photons.

A decay into n particles is a chain of two-body decays. Step k splits the subsystem of the daughters
k to n − 1 into daughter k and the next subsystem, isotropically in its own rest frame.
"""

from typing import Annotated

import numpy as np

from trackreco.core.units import ELECTRON_MASS
from trackreco.numerics.algebra import (
    add_scaled,
    curvilinear_axes,
    difference,
    dot,
    norm,
    normalise,
)
from trackreco.numerics.arrays import FloatArray, Vector
from trackreco.numerics.formula import append, formula, scratch
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, stored
from trackreco.simulation.generator import SimulatedParticle, at_random_azimuth
from trackreco.simulation.preset_tables import ParticleType
from trackreco.simulation.presets import MAX_DAUGHTERS
from trackreco.simulation.random import RandomStream, uniform


class _DecayMasses(Record):
    """The workspace of one decay."""

    daughters: Annotated[Vector, stored(MAX_DAUGHTERS)]  # [GeV] The mass of each daughter.
    # [GeV] For each daughter, the invariant mass of it together with all the later ones.
    subsystems: Annotated[Vector, stored(MAX_DAUGHTERS)]


@formula
def _two_body_momenta(momentum: Vector, masses: Vector, axis: Vector) -> tuple[Vector, Vector]:
    """Returns the momenta of two daughters, if the first leaves along `axis` in the rest frame.

    `masses` are those of the mother and of both daughters. For a mother of momentum P, energy E
    and mass M, the first has the energy E* = (M² + m₁² − m₂²)/(2M) in the rest frame, and the
    momentum p* along the unit vector `axis`. The boost makes that p = p* + P (p*·P/(E + M) + E*)/M.
    """
    mass, first_mass, second_mass = masses
    first_energy = (mass**2 + first_mass**2 - second_mass**2) / (2 * mass)
    in_rest_frame = axis * np.sqrt(first_energy**2 - first_mass**2)
    boost = (
        in_rest_frame @ momentum / (np.sqrt(momentum @ momentum + mass**2) + mass) + first_energy
    )
    first = in_rest_frame + momentum * (boost / mass)
    return first, momentum - first


@routine
def _conversion_momenta(rng: RandomStream, photon: Vector) -> tuple[Vector, Vector]:
    """Draws the momenta of the pair into which a photon of this momentum converts.

    The fraction x is drawn by rejection from Bethe and Heitler's 1 − (4/3) x (1 − x). For a photon
    of energy E, the first lepton has the momentum m + x (E − 2m) along it, and the electron's mass
    m across it. The second takes the rest of the momentum.
    """
    fraction, energy = uniform(rng), norm(photon)
    while uniform(rng) > 1 - 4 / 3 * fraction * (1 - fraction):
        fraction = uniform(rng)
    transverse = dot(
        at_random_azimuth(rng, ELECTRON_MASS, 0.0), curvilinear_axes(normalise(photon))
    )
    first = add_scaled(
        transverse, photon, fraction * (1 - 2 * ELECTRON_MASS / energy) + ELECTRON_MASS / energy
    )
    return first, difference(photon, first)


@routine
def _breakup_momentum(mass: float, first_mass: float, second_mass: float) -> float:
    """Returns the momentum of two daughters in the rest frame of a mother of this mass M.

    It is √λ/(2M), with Källén's function λ of the three squared masses, and 0 below threshold.
    """
    kallen = (mass**2 - (first_mass + second_mass) ** 2) * (
        mass**2 - (first_mass - second_mass) ** 2
    )
    return float(np.sqrt(max(kallen, 0.0)) / (2 * mass))


@routine
def _draw_subsystem_masses(
    rng: RandomStream, mass: float, daughters: FloatArray, subsystems: FloatArray
) -> None:
    """Fills `subsystems` for daughters of these masses, by the method of Raubold and Lynch.

    `subsystems[k]` is the invariant mass of the daughters from k on: the sum of their masses, plus
    a fraction of the released energy. That fraction is 0 for the last daughter alone, 1 for all of
    them, and sorted uniform numbers in between. A draw is accepted in proportion to its phase
    space, which is the product of the breakup momenta, each divided by the largest that it can be.
    """
    n, released = len(daughters), mass - daughters.sum()
    while True:
        fraction, weight, later_masses = 0.0, 1.0, daughters[n - 1]
        subsystems[n - 1] = later_masses
        for k in range(n - 2, -1, -1):
            # The lowest of k uniform numbers between f and 1 is 1 − (1 − f) U^(1/k), U uniform.
            fraction = 1 - (1 - fraction) * uniform(rng) ** (1 / k) if k > 0 else 1.0
            subsystems[k] = later_masses + daughters[k] + released * fraction
            max_momentum = _breakup_momentum(
                later_masses + daughters[k] + released, daughters[k], later_masses
            )
            momentum = _breakup_momentum(subsystems[k], daughters[k], subsystems[k + 1])
            weight, later_masses = weight * momentum / max_momentum, later_masses + daughters[k]
        if n == 2 or uniform(rng) < weight:  # Two daughters leave nothing to draw.
            subsystems[0] = mass  # The sum above equals it only up to rounding.
            return


@routine
def decay_particle(
    rng: RandomStream,
    types: RecordArray[ParticleType],
    mother: SimulatedParticle,
    mother_index: int,
    mass: float,
    particles: RecordArray[SimulatedParticle],
    count: int,
) -> int:
    """Draws a decay mode, appends the daughters, and returns the new count of particles.

    `mother` is the particle at the moment of its decay, and `mother_index` is its index within the
    event. `mass` is its own, which may have been drawn from its type's range. In a mode that the
    table does not list, it vanishes without daughters.
    """
    mother_type, draw, mode = types[mother.type_index], uniform(rng), 0
    ratios = mother_type.branching_ratios
    # The mode is the first at which the sum of the branching ratios exceeds the uniform number.
    while mode < len(ratios) and (draw := draw - ratios[mode]) >= 0:
        mode += 1
    if mode == len(ratios):
        return count

    masses, n = scratch(_DecayMasses), 0  # n counts the daughters.
    while n < MAX_DAUGHTERS and mother_type.daughters[mode, n] != NONE:
        masses.daughters[n] = types[int(mother_type.daughters[mode, n])].mass
        n += 1
    _draw_subsystem_masses(rng, mass, masses.daughters[:n], masses.subsystems)

    subsystem_momentum = mother.momentum
    for k in range(n):
        momentum = subsystem_momentum  # The last daughter is a whole subsystem.
        if k < n - 1:
            cosine = 2 * uniform(rng) - 1
            axis = at_random_azimuth(rng, np.sqrt(1 - cosine**2), cosine)
            if mother_type.converts:
                momentum, subsystem_momentum = _conversion_momenta(rng, subsystem_momentum)
            else:
                step_masses = masses.subsystems[k], masses.daughters[k], masses.subsystems[k + 1]
                momentum, subsystem_momentum = _two_body_momenta(
                    subsystem_momentum, step_masses, axis
                )
        daughter = SimulatedParticle(
            mother_type.daughters[mode, k], mother_index, mother.position, mother.t, momentum
        )
        count = append(particles, count, daughter)
    return count
