"""Computes what momentum and time of flight together say about a particle's mass.

The functions work on many tracks at once. Their argument `qop_and_slowness` has a row of those two
numbers for each track, and `covariance` has their 2 × 2 covariance. S is the slowness, 1/v.
"""

import numpy as np

from trackreco.core.indices import QOP, SLOWNESS
from trackreco.core.particles import Species
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.events import Collection
from trackreco.kalman.constrained_updates import transform_covariances
from trackreco.numerics.arrays import FloatArray

QOP_AND_SLOWNESS = slice(QOP, None, SLOWNESS - QOP)  # It selects those two of the seven parameters.
MASS_COLUMNS = "qop", "slowness"  # Their columns in `track`.


def expected_slowness(species: Species, qop: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns S = √(1 + (m/p)²)/c in ns/mm for this species, and its derivative by q/p."""
    mass_over_charge2 = (species.mass / species.charge) ** 2
    inverse_beta = np.sqrt(1 + mass_over_charge2 * qop**2)
    return inverse_beta / SPEED_OF_LIGHT, mass_over_charge2 * qop / (inverse_beta * SPEED_OF_LIGHT)


def _propagate_variance(
    by_qop: FloatArray, by_slowness: FloatArray, covariance: FloatArray
) -> FloatArray:
    """Returns the variance of a quantity that has these derivatives by q/p and by the slowness."""
    jacobian = np.stack(np.broadcast_arrays(by_qop, by_slowness), axis=-1)[:, None]
    return np.array(transform_covariances(jacobian, covariance)[:, 0, 0])


def mass_chi2(species: Species, qop_and_slowness: FloatArray, covariance: FloatArray) -> FloatArray:
    """Returns the χ², of one degree of freedom, for the tracks to have the mass of this species.

    It compares |S| with the slowness that the momentum gives. The errors of those are Gaussian,
    whereas that of a mass is not.
    """
    qop, slowness = qop_and_slowness.T
    expected, by_qop = expected_slowness(species, qop)
    variance = _propagate_variance(-by_qop, np.sign(slowness), covariance)
    return np.array((np.abs(slowness) - expected) ** 2 / variance)


def squared_mass(
    charge: float, qop_and_slowness: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns m² = p² ((c S)² − 1) in GeV², and its error.

    It is negative for a track that seems faster than light.
    """
    qop, slowness = qop_and_slowness.T
    momentum2 = (charge / qop) ** 2
    mass2 = momentum2 * ((slowness * SPEED_OF_LIGHT) ** 2 - 1)
    by_slowness = 2 * momentum2 * slowness * SPEED_OF_LIGHT**2
    return mass2, np.sqrt(_propagate_variance(-2 * mass2 / qop, by_slowness, covariance))


def measured_mass_chi2(tracks: Collection, species: Species) -> FloatArray:
    """Returns `mass_chi2` for fitted tracks. It is 0 for one whose mass was not measured."""
    chi2 = np.zeros(len(tracks))
    if "mass2" in tracks:
        has_mass = np.isfinite(tracks.numbers("mass2"))
        chi2[has_mass] = mass_chi2(
            species,
            tracks.matrix(MASS_COLUMNS)[has_mass],
            tracks.covariances(MASS_COLUMNS)[has_mass],
        )
    return chi2
