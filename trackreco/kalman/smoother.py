"""The smoother of the diffuse filter, in the Bryson-Frazier form, which inverts no matrix.

Going backward through the filter's steps, an adjoint vector λ gathers what the later measurements
say. It alone gives the smoothed state vectors. Their covariances also need its covariance Λ and its
sensitivity G = ∂λ/∂δ, which cost more. The result is that of the Rauch-Tung-Striebel smoother.

The shift δ of the start, the sensitivity A, and an innovation's r, w, K and a are explained in
`diffuse_filter`. The terms with δ are derived here, by replacing each residual r by r − a·δ.
"""

from typing import NamedTuple, Protocol

import numpy as np

from trackreco.kalman.diffuse_filter import Innovation, Solution
from trackreco.kalman.gain_matrix import EstimateLike
from trackreco.numerics.algebra import maximum, symmetric, transform_covariance
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula

# When a measurement is removed, the others count as holding at least this share of the information
# on what it measured. That keeps the result finite if the fit cannot do without it.
MIN_REMAINING_SHARE = 1e-11


class FilteredLike(EstimateLike, Protocol):
    """A `DiffuseState`, or any record that keeps its x, C and A."""

    @property
    def sensitivity(self) -> Matrix:
        """Returns A = ∂x/∂δ."""


class AdjointCovariance(NamedTuple):
    """What the smoothed covariances need to know about the adjoint λ."""

    matrix: Matrix  # Λ, the covariance of λ if δ were known.
    sensitivity: Matrix  # G = ∂λ/∂δ.


@formula
def zero_adjoint(state: Vector) -> Vector:
    """Returns λ after the last measurement, which is zero. `state` gives only the size."""
    return np.zeros(len(state))


@formula
def adjoint_before_update(
    adjoint: Vector, row: Vector, innovation: Innovation, shift: Vector
) -> Vector:
    """Takes the adjoint back across a measurement: λ ← λ + h (w (r − a·δ) − K·λ)."""
    residual = innovation.residual - innovation.sensitivity @ shift
    return adjoint + row * (residual * innovation.weight - innovation.gain @ adjoint)


@formula
def adjoint_before_prediction(adjoint: Vector, jacobian: Matrix) -> Vector:
    """Takes the adjoint back across a transport: λ ← Fᵀ·λ."""
    return jacobian.T @ adjoint


@formula
def smoothed_state(filtered: FilteredLike, adjoint: Vector, shift: Vector) -> Vector:
    """Returns the smoothed state vector x + A·δ + C·λ, where λ holds the later measurements."""
    return filtered.state + filtered.sensitivity @ shift + symmetric(filtered.covariance) @ adjoint


@formula
def zero_adjoint_covariance(state: Vector) -> AdjointCovariance:
    """Returns Λ and G after the last measurement, which are zero. `state` gives only the size."""
    return AdjointCovariance(np.zeros((len(state), len(state))), np.zeros((len(state), len(state))))


@formula
def adjoint_covariance_before_update(
    later: AdjointCovariance, row: Vector, innovation: Innovation
) -> AdjointCovariance:
    """Takes Λ and G back across a measurement.

    With B = I − h·Kᵀ, they become Λ ← B·Λ·Bᵀ + w h·hᵀ and G ← B·G − w h·aᵀ.
    """
    gain_complement = np.eye(len(row)) - np.outer(row, innovation.gain)
    return AdjointCovariance(
        symmetric(
            transform_covariance(gain_complement, later.matrix)
            + np.outer(row, row) * innovation.weight
        ),
        gain_complement @ later.sensitivity
        - np.outer(row, innovation.sensitivity) * innovation.weight,
    )


@formula
def adjoint_covariance_before_prediction(
    later: AdjointCovariance, jacobian: Matrix
) -> AdjointCovariance:
    """Takes Λ and G back across a transport: Λ ← Fᵀ·Λ·F and G ← Fᵀ·G."""
    return AdjointCovariance(
        transform_covariance(jacobian.T, later.matrix), jacobian.T @ later.sensitivity
    )


@formula
def smoothed_covariance(
    filtered: FilteredLike, later: AdjointCovariance, solution: Solution
) -> Matrix:
    """Returns the covariance of the smoothed state vector.

        C − C·Λ·C + (A + C·G)·cov(δ)·(A + C·G)ᵀ

    The first two terms hold for a known start, and the third adds the error of the start.
    """
    covariance = symmetric(filtered.covariance)
    smoothed_sensitivity = filtered.sensitivity + covariance @ later.sensitivity
    for_known_start = covariance - transform_covariance(covariance, later.matrix)
    return symmetric(
        for_known_start + transform_covariance(smoothed_sensitivity, solution.covariance)
    )


def remove_measurement(
    state: Vector, covariance: Matrix, row: Vector, value: Real, weight: Real
) -> tuple[Vector, Matrix]:
    """Returns a smoothed state vector and its covariance, had h·x never been measured.

    This is the inverse Kalman filter (Krebs, eq. 4.17), for a measurement m of `weight` 1/V:

        K = C·h / (V − hᵀ·C·h)        x ← x − K (m − h·x)        C ← C + K·(C·h)ᵀ

    K is computed as C·h / (V f). Here f = 1 − hᵀ·C·h / V is the share of the information on h·x
    that the other measurements hold, and is kept at MIN_REMAINING_SHARE or more.
    """
    cross_covariance = symmetric(covariance) @ row
    remaining_share = maximum(1 - weight * (row @ cross_covariance), MIN_REMAINING_SHARE)
    gain = cross_covariance * (weight / remaining_share)
    return (
        state - gain * (value - row @ state),
        symmetric(covariance + np.outer(gain, cross_covariance)),
    )
