"""The information filter, which runs backward and so ends with the first state.

Let δ be the offset of the state vector from a reference track. The filter holds the χ² of all later
measurements as the parabola

    χ²(δ) = χ²₀ − 2 s·δ + δᵀ·S·δ

with the information matrix S and the information vector s. Each step is derived here, by putting
the forward change of δ into that parabola. The filter starts from no information, so no seed counts
as data, and it is cheap where the reference goes through the measurements. `diffuse_filter.solve`
finds the minimum. These functions are called from within formulas.
"""

from typing import NamedTuple

import numpy as np

from trackreco.numerics.algebra import symmetric, transform_covariance
from trackreco.numerics.arrays import Matrix, Real, Vector


class InformationState(NamedTuple):
    """The coefficients of the parabola χ²(δ). Units follow from those of the state."""

    information_matrix: Matrix  # S, the information matrix.
    information_vector: Vector  # s, the information vector.
    chi2: Real  # χ²₀, the χ² for δ = 0.


def no_information(size: int) -> InformationState:
    """Returns the filter before any measurement, for a state vector of this size."""
    return InformationState(np.zeros((size, size)), np.zeros(size), 0.0)


def add_measurement(later: InformationState, row: Vector, weight: Real) -> InformationState:
    """Adds a measurement that lies on the reference, h·δ = 0, with the weight w: S ← S + w h·hᵀ."""
    return later._replace(
        information_matrix=symmetric(later.information_matrix + np.outer(row * weight, row))
    )


def predict_across_shift(later: InformationState, shift: Vector) -> InformationState:
    """Goes back across a jump of the reference, at which δ becomes δ + d for the shift d.

    The result has s′ = s − S·d and χ²₀′ = χ²₀ − d·(s + s′).
    """
    information_vector = later.information_vector - symmetric(later.information_matrix) @ shift
    chi2 = later.chi2 - shift @ (later.information_vector + information_vector)
    return InformationState(later.information_matrix, information_vector, chi2)


def predict_backward(later: InformationState, jacobian: Matrix) -> InformationState:
    """Goes back across a transport, in which δ becomes F·δ. Then S ← Fᵀ·S·F and s ← Fᵀ·s."""
    return InformationState(
        transform_covariance(jacobian.T, later.information_matrix),
        later.information_vector @ jacobian,
        later.chi2,
    )


def add_process_noise(
    later: InformationState, direction: Vector, variance: Real
) -> tuple[InformationState, Real]:
    """Goes back across process noise of rank one, which adds θ g to δ.

    g is the `direction`, and θ a random number with the `variance` q. Minimising
    χ²(δ + θ g) + θ²/q over θ gives, with f = 1 + q gᵀ·S·g and the variance q′ = q/f of the best θ,

        S ← S − q′ (S·g)·(S·g)ᵀ        s ← s − q′ (s·g) S·g        χ²₀ ← χ²₀ − q′ (s·g)²

    Returns the new filter and f, the factor by which the information along g has fallen.
    """
    matrix_along = symmetric(later.information_matrix) @ direction
    vector_along = later.information_vector @ direction
    inflation = 1 + variance * (direction @ matrix_along)
    fitted_variance = variance / inflation
    earlier = InformationState(
        symmetric(
            later.information_matrix - np.outer(matrix_along * fitted_variance, matrix_along)
        ),
        later.information_vector - matrix_along * fitted_variance * vector_along,
        later.chi2 - vector_along * fitted_variance * vector_along,
    )
    return earlier, inflation
