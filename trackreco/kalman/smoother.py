"""The smoother of the diffuse filter, in the Bryson-Frazier form, which inverts no matrix.

Going backward, an adjoint gathers what the later measurements say. Its `force` alone gives the
smoothed states. Their covariances need the costlier `Stiffness` too.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, maximum, sandwich, symmetric
from trackreco.formula import formula
from trackreco.kalman.filter import Filter, Innovation, Solution

INDISPENSABLE = 1e-11  # the least share of the information that the other measurements hold


class Stiffness(NamedTuple):
    matrix: Matrix  # the variance of the force, for a known δ
    response: Matrix  # ∂force/∂δ


@formula
def no_force(like: Vector) -> Vector:
    return np.zeros(len(like))


@formula
def force_before_update(force: Vector, row: Vector, step: Innovation, shift: Vector) -> Vector:
    residual = step.residual - step.response @ shift
    return force + row * (residual * step.weight - step.gain @ force)


@formula
def force_before_prediction(force: Vector, jacobian: Matrix) -> Vector:
    return jacobian.T @ force


@formula
def smoothed_state(f: Filter, force: Vector, shift: Vector) -> Vector:
    return f.state + f.sensitivity @ shift + symmetric(f.covariance) @ force


@formula
def no_stiffness(like: Vector) -> Stiffness:
    return Stiffness(np.zeros((len(like), len(like))), np.zeros((len(like), len(like))))


@formula
def stiffness_before_update(later: Stiffness, row: Vector, step: Innovation) -> Stiffness:
    kept = np.eye(len(row)) - np.outer(row, step.gain)
    return Stiffness(
        symmetric(sandwich(kept, later.matrix) + np.outer(row, row) * step.weight),
        kept @ later.response - np.outer(row, step.response) * step.weight,
    )


@formula
def stiffness_before_prediction(later: Stiffness, jacobian: Matrix) -> Stiffness:
    return Stiffness(sandwich(jacobian.T, later.matrix), jacobian.T @ later.response)


@formula
def smoothed_covariance(f: Filter, later: Stiffness, solution: Solution) -> Matrix:
    covariance = symmetric(f.covariance)
    sensitivity = f.sensitivity + covariance @ later.response
    known_start = covariance - sandwich(covariance, later.matrix)
    return symmetric(known_start + sandwich(sensitivity, solution.covariance))


def without_measurement(
    state: Vector, covariance: Matrix, row: Vector, value: Real, weight: Real
) -> tuple[Vector, Matrix]:
    """The inverse filter (Krebs 4.23): a smoothed state, had row·state never been measured."""
    spread = symmetric(covariance) @ row
    gain = spread * (weight / maximum(1 - weight * (row @ spread), INDISPENSABLE))
    return state - gain * (value - row @ state), symmetric(covariance + np.outer(gain, spread))
