"""A Kalman filter that needs no starting covariance (de Jong's diffuse filter).

The true start differs from the seed by an unknown shift δ. The filter runs as if δ were zero, from
a covariance of zero, and carries along the sensitivity A = ∂x/∂δ of its state vector. For any δ
the filtered state is then x + A·δ, and the χ² of the measurements so far is the parabola

    χ²(δ) = χ²₀ − 2 s·δ + δᵀ·S·δ

with the information matrix S and the information vector s. Its minimum gives the start and the
covariance of the start. The seed is never counted as data, and no huge starting covariance has to
cancel in the updates, so float32 is enough for them. The least χ² is still a difference, χ²₀ − δ·s,
which loses precision if the seed is many σ off. The other symbols are listed in this package's
`__init__.py`.
"""

from typing import NamedTuple

import numpy as np

from trackreco.kalman.information_filter import InformationState
from trackreco.numerics.algebra import invert, symmetric, transform_covariance
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.records import Record, StateMatrix, StateVector


class DiffuseState(NamedTuple):
    """All that the filter carries from one step to the next. Units are those of the state."""

    state: Vector  # x, the state vector for δ = 0.
    covariance: Matrix  # C, its covariance if δ were known.
    sensitivity: Matrix  # A = ∂x/∂δ.
    information_matrix: Matrix  # S, the information matrix of δ.
    information_vector: Vector  # s, the information vector of δ.
    chi2: Real  # χ²₀, the χ² for δ = 0.


class Innovation(Record):
    """What one measurement did to the filter. The smoother needs it on its way back."""

    residual: Real  # r = m − h·x, the predicted residual for δ = 0, in the measurement's unit.
    weight: Real  # w, 1 over the variance of that residual. It is 0 for a skipped measurement.
    gain: StateVector  # K, the Kalman gain.
    sensitivity: StateVector  # a = Aᵀ·h, the derivative of the predicted measurement by δ.


class Solution(Record):
    """The minimum of χ²(δ), which gives the fitted state at the start of the filter."""

    shift: StateVector  # δ, the fitted start less the seed.
    covariance: StateMatrix  # S⁻¹, the covariance of δ.
    chi2: Real  # The χ² at the minimum.
    significance: Real  # δᵀ·S·δ, the squared distance of the seed from the solution, in σ².
    # The smallest ratio of a pivot of S to its diagonal term: 1 if S is diagonal, 0 if singular.
    pivot_ratio: Real


@formula
def start_filter(seed: Vector) -> DiffuseState:
    """Returns the filter before any measurement: x is the seed, A = I, and all else is zero."""
    size = len(seed)
    zeros = np.zeros((size, size))
    return DiffuseState(seed, zeros, np.eye(size), zeros, np.zeros(size), 0.0)


@formula
def predict(
    filtered: DiffuseState, state: Vector, jacobian: Matrix, process_noise: Matrix
) -> DiffuseState:
    """Returns the filter after a transport (Gorbunov, eq. 1.10, with A added).

        C ← F·C·Fᵀ + Q        A ← F·A

    `state` is the transported state vector. The caller supplies it, and so chooses where to
    linearise.
    """
    return filtered._replace(
        state=state,
        covariance=symmetric(transform_covariance(jacobian, filtered.covariance) + process_noise),
        sensitivity=jacobian @ filtered.sensitivity,
    )


@formula
def update(
    predicted: DiffuseState, row: Vector, value: Real, weight: Real
) -> tuple[DiffuseState, Innovation]:
    """Adds one measurement m of h·x, and returns the updated filter and the innovation.

    `weight` is 1/V, and a weight of 0 skips the measurement. The first two lines are Gorbunov,
    eq. 1.11. The third follows because the residual for a shifted start is r − a·δ, with a = Aᵀ·h.

        r = m − h·x        w = 1 / (V + hᵀ·C·h)      K = w C·h
        x ← x + K r        C ← C − K·(C·h)ᵀ          χ²₀ ← χ²₀ + w r²
        A ← A − K·aᵀ       S ← S + w a·aᵀ            s ← s + w r a

    w is `residual_weight`. It is computed as (1/V) / (1 + hᵀ·C·h / V), which allows 1/V = 0. Even
    then `row` and `value` must be finite.
    """
    cross_covariance = symmetric(predicted.covariance) @ row
    residual_weight = weight / (1 + weight * (row @ cross_covariance))
    residual = value - row @ predicted.state
    gain = cross_covariance * residual_weight
    sensitivity = row @ predicted.sensitivity
    weighted_sensitivity = sensitivity * residual_weight
    filtered = DiffuseState(
        predicted.state + gain * residual,
        symmetric(predicted.covariance - np.outer(gain, cross_covariance)),
        predicted.sensitivity - np.outer(gain, sensitivity),
        symmetric(predicted.information_matrix + np.outer(weighted_sensitivity, sensitivity)),
        predicted.information_vector + weighted_sensitivity * residual,
        predicted.chi2 + residual_weight * residual * residual,
    )
    return filtered, Innovation(residual, residual_weight, gain, sensitivity)


@formula
def solve(filtered: DiffuseState | InformationState, is_fitted: Vector) -> Solution:
    """Returns the minimum of χ²(δ), where δ = S⁻¹·s and χ² = χ²₀ − δ·s.

    `is_fitted` is 1 or 0 for each element of δ. Those with 0 stay zero, and get no variance. To
    that end their rows and columns of S are replaced by those of the unit matrix, which keeps S
    regular, and are zeroed in the inverse. A singular S shows only in the `pivot_ratio`.
    """
    mask = np.outer(is_fitted, is_fitted)
    inverse, pivot_ratio = invert(filtered.information_matrix * mask + np.diag(1 - is_fitted))
    covariance = symmetric(inverse * mask)
    shift = covariance @ filtered.information_vector
    significance = shift @ filtered.information_vector
    return Solution(shift, covariance, filtered.chi2 - significance, significance, pivot_ratio)
