"""What momentum and speed together say about a particle's mass."""

import numpy as np

from trackreco.events import Collection
from trackreco.jit import Array
from trackreco.kalman.extensions import sandwiched
from trackreco.particles import Species
from trackreco.units import SPEED_OF_LIGHT

PAIR = "qop", "slowness"  # the functions here take these two, and their covariance


def expected_slowness(species: Species, qop: Array) -> tuple[Array, Array]:
    """For many tracks at once, and its derivative by q/p."""
    ratio2 = (species.mass / species.charge) ** 2
    over_light = np.sqrt(1 + ratio2 * qop**2)
    return over_light / SPEED_OF_LIGHT, ratio2 * qop / (over_light * SPEED_OF_LIGHT)


def _variance(by_qop: Array, by_slowness: Array, covariance: Array) -> Array:
    rows = np.stack(np.broadcast_arrays(by_qop, by_slowness), axis=-1)[:, None]
    return np.array(sandwiched(rows, covariance)[:, 0, 0])


def mass_chi2(species: Species, pair: Array, covariance: Array) -> Array:
    """It compares slownesses, whose errors are Gaussian, as those of a mass are not."""
    expected, by_qop = expected_slowness(species, pair[:, 0])
    return np.array(
        (np.abs(pair[:, 1]) - expected) ** 2 / _variance(-by_qop, np.sign(pair[:, 1]), covariance)
    )


def squared_mass(charge: float, pair: Array, covariance: Array) -> tuple[Array, Array]:
    """And its error. It is negative for a track that seems faster than light."""
    (qop, slowness), momentum2 = pair.T, (charge / pair[:, 0]) ** 2
    square = momentum2 * ((slowness * SPEED_OF_LIGHT) ** 2 - 1)
    by_slowness = 2 * momentum2 * slowness * SPEED_OF_LIGHT**2
    return square, np.sqrt(_variance(-2 * square / qop, by_slowness, covariance))


def measured_mass_chi2(tracks: Collection, species: Species) -> Array:
    """For fitted tracks. It is 0 for one whose mass was not measured."""
    chi2 = np.zeros(len(tracks))
    if "mass2" in tracks:
        known = np.isfinite(tracks.numbers("mass2"))
        chi2[known] = mass_chi2(
            species, tracks.matrix(PAIR)[known], tracks.covariances(PAIR)[known]
        )
    return chi2
