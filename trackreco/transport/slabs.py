"""A plane's material, as a thin slab that acts on the state of that plane."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, maximum, minimum, vector
from trackreco.formula import formula
from trackreco.jit import Record, routine, subroutine
from trackreco.particles import Species
from trackreco.transport import material


class Slab(NamedTuple):
    path: Real  # negative when going back in time
    loss: material.Slowed
    scattering: Real  # the variance of a projected angle


@formula
def path_in(plane: Record, du: Real, dv: Real) -> Real:
    """How far a track goes in a plane. At grazing incidence, the plane's size ends it."""
    longest = maximum(2 * np.sqrt(plane.half @ plane.half), plane.thickness)
    return minimum(plane.thickness * np.sqrt(1 + du**2 + dv**2), longest)


@routine
def no_slab(qop: float) -> Slab:
    return Slab(0.0, material.Slowed(qop, 1.0, 0.0, 0.0), 0.0)


@formula
def slab_with(
    plane: Record, species: Species, qop: Real, path: Real, loss: material.Slowed
) -> Slab:
    """Once its mean loss is known."""
    middle, length = (qop + loss.qop) / 2, abs(path)
    variance = loss.variance * material.core_share(plane.material, species, qop, length)
    scattering = material.scattering_variance(plane.material, species, middle, length)
    return Slab(path, loss._replace(variance=variance), scattering)


@subroutine
def slab_of(plane: Record, species: Species, parameters: Vector, way: float) -> Slab:
    _, _, du, dv, qop = parameters
    if plane.thickness * plane.material.xi == 0:
        return no_slab(qop)
    path = way * path_in(plane, du, dv)
    return slab_with(plane, species, qop, path, material.slowed(plane.material, species, qop, path))


@formula
def after_slab(parameters: Vector, slab: Slab) -> Vector:
    return vector(parameters[:4], slab.loss.qop)


def slope_noise(slopes: Vector, scattering: Real) -> Matrix:
    """From the variance of a projected angle. Krebs 6.60."""
    return (np.eye(2) + np.outer(slopes, slopes)) * ((1 + slopes @ slopes) * scattering)


def slab_matrices(parameters: Vector, slab: Slab) -> tuple[Matrix, Matrix]:
    """Its Jacobian and its noise."""
    slopes = parameters[2:4]
    secant2 = 1 + slopes @ slopes
    jacobian, noise = np.eye(5).astype(object), np.zeros((5, 5), dtype=object)
    jacobian[4, 2:4] = slopes * (slab.loss.by_path * slab.path / secant2)
    jacobian[4, 4] = slab.loss.by_qop
    noise[2:4, 2:4] = slope_noise(slopes, slab.scattering)
    noise[4, 4] = slab.loss.variance
    return jacobian, noise
