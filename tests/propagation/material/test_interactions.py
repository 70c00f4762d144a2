"""Material effects, against published tables."""

import numpy as np
import pytest

from trackreco.core.particles import particle_by_name
from trackreco.geometry.materials import BUILT_IN_MATERIALS, MaterialConstants
from trackreco.numerics.records import records
from trackreco.propagation.material import interactions as material


def substance(name):
    row = records(MaterialConstants, 1)
    row[0] = BUILT_IN_MATERIALS[name].constants()
    return row[0]


def stopping_power(name, particle, kinetic_mev):
    """In MeV cm²/g."""
    one, kinetic_energy = particle_by_name(particle), kinetic_mev / 1000
    qop = one.charge / np.sqrt(kinetic_energy * (kinetic_energy + 2 * one.mass))
    return (
        material.ionisation_loss_rate(substance(name), one.species, qop)
        * 1e4
        / BUILT_IN_MATERIALS[name].density
    )


@pytest.mark.parametrize(
    ("name", "least"),
    [("silicon", 1.664), ("iron", 1.451), ("lead", 1.122), ("air", 1.815), ("water", 1.992)],
)
def test_minimum_ionisation_matches_the_particle_data_group(name, least):
    powers = [stopping_power(name, "mu", kinetic_energy) for kinetic_energy in range(150, 500, 10)]
    assert min(powers) == pytest.approx(least, rel=0.025)


@pytest.mark.parametrize(
    ("name", "particle", "kinetic_energy", "expected"),
    [
        ("silicon", "p", 50, 9.856),
        ("silicon", "p", 100, 5.838),
        ("water", "p", 100, 7.289),
        ("water", "e-", 1, 1.849),
        ("water", "e-", 100, 2.202),
        ("water", "e-", 1000, 2.401),
    ],
)
def test_ionisation_matches_the_nist_tables(name, particle, kinetic_energy, expected):
    assert stopping_power(name, particle, kinetic_energy) == pytest.approx(expected, rel=0.015)


def test_fast_positrons_lose_less_than_electrons_by_the_known_constant():
    gap = stopping_power("water", "e-", 1000) - stopping_power("water", "e+", 1000)
    assert gap == pytest.approx(0.307075 / 2 * 0.55509 * (2.61 - 1.95), rel=0.02)


def test_highland_formula_for_a_slow_doubly_charged_particle():
    alpha, x_over_x0 = particle_by_name("alpha"), 1 / 93.69
    beta = 2 / np.hypot(2, alpha.mass)
    expected = (
        0.0136 / (beta * 2) * 2 * np.sqrt(x_over_x0) * (1 + 0.038 * np.log(x_over_x0 * 4 / beta**2))
    )
    variance = material.scattering_variance(substance("silicon"), alpha.species, 1.0, 1.0)
    assert np.sqrt(variance) == pytest.approx(expected, rel=1e-3)
