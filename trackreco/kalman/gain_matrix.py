"""The ordinary Kalman filter in its gain-matrix form, on a state vector and its covariance.

The steps call those of the diffuse filter, and keep only x, C and χ². The compiler drops the rest.
The symbols are listed in this package's `__init__.py`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, U, V
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import routine


class Estimate(NamedTuple):
    """A state vector with its covariance. `store` writes it to any record with these fields."""

    state: Vector  # x, the state vector.
    covariance: Matrix  # C, its covariance matrix.


class EstimateLike(Protocol):
    """An `Estimate`, or any record that has its two fields."""

    @property
    def state(self) -> Vector:
        """Returns the state vector."""

    @property
    def covariance(self) -> Matrix:
        """Returns the covariance matrix of the state vector."""


def as_diffuse_state(estimate: EstimateLike) -> DiffuseState:
    """Returns a diffuse filter that starts from this state vector and this covariance."""
    return diffuse_filter.start_filter(estimate.state)._replace(covariance=estimate.covariance)


@formula
def predict(
    estimate: EstimateLike, state: Vector, jacobian: Matrix, process_noise: Matrix
) -> Estimate:
    """Returns the estimate after a transport: C ← F·C·Fᵀ + Q (Gorbunov, eq. 1.10).

    `state` is the transported state vector, which the caller supplies.
    """
    predicted = diffuse_filter.predict(as_diffuse_state(estimate), state, jacobian, process_noise)
    return Estimate(predicted.state, predicted.covariance)


@formula
def inflate_covariance(estimate: EstimateLike, factor: Real) -> Estimate:
    """Returns the estimate with its covariance times a factor. A factor of 1 just copies it."""
    return Estimate(estimate.state, estimate.covariance * factor)


@formula
def update(
    estimate: EstimateLike, rows: Matrix, values: Vector, variances: Vector, has_second: Real
) -> tuple[Estimate, Real]:
    """Adds one or two independent measurements of rows·state, in turn (Gorbunov, eq. 1.11).

    `has_second` is 1 or 0, and multiplies the weight of the second. Even if it is 0, the second
    needs a finite row and value, and a variance above 0. Returns the updated estimate, and the χ²
    that the measurements add.
    """
    filtered, _ = diffuse_filter.update(
        as_diffuse_state(estimate), rows[0], values[0], 1 / variances[0]
    )
    filtered, _ = diffuse_filter.update(filtered, rows[1], values[1], has_second / variances[1])
    return Estimate(filtered.state, filtered.covariance), filtered.chi2


@formula
def update_with_position(
    estimate: EstimateLike, position: Vector, variances: Vector, measures_v: Real
) -> Estimate:
    """Returns the estimate after a measurement of u, and also of v if `measures_v` is 1."""
    projector = np.eye(len(estimate.state))[LOCAL_POSITION]
    updated, _ = update(estimate, projector, position, variances, measures_v)
    return updated


@formula
def predicted_chi2(
    estimate: EstimateLike, position: Vector, variances: Vector, measures_v: Real
) -> tuple[Real, Real]:
    """Returns the χ² of a hit at this u and v against a prediction, and det(2π R).

    R = H·C·Hᵀ + V is the covariance of the residual r. Then χ² = rᵀ·R⁻¹·r, and the probability
    density of the hit is exp(−χ²/2) / √det(2π R). Both are split into a term for u, and one for v
    at a given u:

        r_v|u = r_v − r_u R_uv / R_uu        R_v|u = R_vv − R_uv² / R_uu
        χ² = r_u² / R_uu + r_v|u² / R_v|u    det(2π R) = 2π R_uu · 2π R_v|u

    `measures_v` is 1 or 0. With 0, the term for v adds 0 to χ², and its factor in det(2π R) is 1.
    """
    residual_u, residual_v = position - estimate.state[LOCAL_POSITION]
    variance_u = estimate.covariance[U, U] + variances[U]
    covariance_uv = estimate.covariance[V, U]
    residual_v_given_u = residual_v - residual_u * covariance_uv / variance_u
    variance_v_given_u = estimate.covariance[V, V] + variances[V] - covariance_uv**2 / variance_u
    determinant = (
        2 * np.pi * variance_u * (2 * np.pi * variance_v_given_u * measures_v + (1 - measures_v))
    )
    chi2 = residual_u**2 / variance_u + measures_v * residual_v_given_u**2 / variance_v_given_u
    return chi2, determinant


@routine
def search_window(
    estimate: EstimateLike, max_variances: Vector, max_chi2: float
) -> tuple[float, float]:
    """Returns the half widths in u and v of a box around the prediction, in mm.

    It holds every hit whose χ² is below `max_chi2`, if its variances are below `max_variances`.
    """
    covariance = load(estimate.covariance)
    return (
        np.sqrt(max_chi2 * (covariance[U][U] + max_variances[U])),
        np.sqrt(max_chi2 * (covariance[V][V] + max_variances[V])),
    )
