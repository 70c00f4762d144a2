"""The Jacobian and the noise that a flight carries along, and what each step does to them."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, sandwich, vector
from trackreco.detector.fields import FieldValue
from trackreco.duals import differentiate
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.states import Ray, drifted, flat, unflat
from trackreco.transport.stepper import Step, general_jacobian, uniform_step

GAUSS_POINTS = 0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5

# All are of the ray's seven numbers. The two kinds of noise stay apart
# because each has a factor of its own, which depends on the whole path.
CARRIED = np.dtype(
    [("jacobian", "f8", (7, 5)), ("scattering", "f8", (7, 7)), ("straggling", "f8", (7, 7))]
)


@formula
def _drift_jacobian(ray: Ray, b: Vector, length: Real) -> Matrix:
    return differentiate(lambda start: flat(drifted(unflat(start), b, length)), flat(ray))[1]


@formula
def after_drift(jacobian: Matrix, ray: Ray, b: Vector, length: Real) -> Matrix:
    return _drift_jacobian(ray, b, length) @ jacobian


@formula
def after_uniform_step(jacobian: Matrix, ray: Ray, b: Vector, length: Real) -> Matrix:
    """The columns of u and v stay as they are, since such a field is the same everywhere."""

    def end(start: Vector) -> Vector:
        return flat(uniform_step(unflat(start), length, b))

    return np.c_[jacobian[:, :2], differentiate(end, flat(ray), jacobian[:, 2:])[1]]


@formula
def after_general_step(jacobian: Matrix, ray: Ray, first: FieldValue, step: Step) -> Matrix:
    return general_jacobian(ray, first, step) @ jacobian


class _Carried(NamedTuple):
    jacobian: Matrix
    scattering: Matrix
    straggling: Matrix


@formula
def after_medium(
    carried: Record, ray: Ray, first: FieldValue, step: Step, x0s: Real, species: Species,
    loss: material.Slowed,
) -> _Carried:  # fmt: skip
    """Q ← F Q Fᵀ + Q_step. Noise spread along the step equals halves at its two Gauss points."""
    jacobian = general_jacobian(ray, first, step) @ np.diag(
        vector(np.ones(6), (1 + loss.by_qop) / 2)
    )
    jacobian[6, 6] = loss.by_qop
    kick, slowing = np.zeros((2, 7, 7), dtype=object)
    transverse = np.eye(3) - np.outer(step.end.direction, step.end.direction)
    kick[3:6, 3:6] = transverse * (material.scattering_per_x0(species, ray.qop) * x0s / 2)
    slowing[6, 6] = loss.variance / 2
    drifts = [_drift_jacobian(step.end, step.middle_field.b, step.length * g) for g in GAUSS_POINTS]
    return _Carried(
        jacobian @ carried.jacobian,
        sandwich(jacobian, carried.scattering) + sum(sandwich(d, kick) for d in drifts),
        sandwich(jacobian, carried.straggling) + sum(sandwich(d, slowing) for d in drifts),
    )
