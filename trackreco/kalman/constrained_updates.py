"""The extensions of the Kalman filter in Gorbunov, section 1.4, for state vectors of any size.

They are plain NumPy, and work on many independent fits at once, which the first axis of every array
counts. A measurement m of H·x is given by its `rows` H, its `residuals` r = m − H·x, and its
covariance matrix V, which is called `variance`.
"""

from typing import NamedTuple, Self

import numpy as np

from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray

# A measurement's variance is raised by this share of Σ Hᵢ² |Cᵢᵢ|, which is the size of H·C·Hᵀ
# before its terms cancel. That covers rounding, so that a hard constraint may be repeated.
ROUNDING_SHARE = 1e-13
MIN_VARIANCE = 1e-100  # It is added too, so that even a row of zeros can be inverted.


class Estimates(NamedTuple):
    """The results of many independent fits. Units are those of their parameters."""

    state: FloatArray  # x, the state vector of each fit.
    covariance: FloatArray  # C, the covariance matrix of each.
    chi2: FloatArray  # The χ² of each.

    def only(self, chosen: IntArray | BoolArray | slice) -> Self:
        """Returns the chosen fits."""
        return type(self)(*(column[chosen] for column in self))

    def replacing(self, chosen: IntArray | BoolArray, others: Self) -> Self:
        """Returns a copy in which `others` take the places of the chosen fits."""
        result = type(self)(*(column.copy() for column in self))
        result.state[chosen], result.covariance[chosen], result.chi2[chosen] = others
        return result

    def joined(self, others: Self, correlation: FloatArray | None = None) -> Self:
        """Returns fits whose state vectors are these followed by the others, with the sum of χ².

        `correlation` is the covariance of the others with these. By default they are independent.
        """
        count, size = self.state.shape
        if correlation is None:
            correlation = np.zeros((count, others.state.shape[1], size))
        covariance = np.block(
            [[self.covariance, transposed(correlation)], [correlation, others.covariance]]
        )
        return type(self)(
            np.hstack([self.state, others.state]), covariance, self.chi2 + others.chi2
        )

    def errors(self, rows: FloatArray) -> FloatArray:
        """Returns the errors √(hᵀ·C·h) of functions of the state whose gradients are these rows."""
        return np.array(np.sqrt(((rows @ self.covariance) * rows).sum(axis=-1).clip(0)))


def transposed(matrices: FloatArray) -> FloatArray:
    """Returns the transpose of each matrix, contiguous in memory."""
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


def matvec(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Returns the product of each matrix with its vector."""
    return np.array((matrices * vectors[:, None, :]).sum(axis=-1))


def transform_covariances(jacobians: FloatArray, covariances: FloatArray) -> FloatArray:
    """Returns J·C·Jᵀ for each Jacobian J and covariance C, exactly symmetric."""
    return _symmetrised(jacobians @ covariances @ transposed(jacobians))


def residual_chi2(residuals: FloatArray, variance: FloatArray) -> FloatArray:
    """Returns rᵀ·V⁻¹·r for each vector of residuals r and its covariance matrix V."""
    return np.array((residuals * matvec(np.linalg.inv(variance), residuals)).sum(axis=-1))


def _symmetrised(matrices: FloatArray) -> FloatArray:
    """Returns the mean of each matrix and its transpose."""
    return np.array((matrices + transposed(matrices)) / 2, copy=None)


def update_estimates(
    before: Estimates,
    rows: FloatArray,
    residuals: FloatArray,
    variance: FloatArray,
    correlation: FloatArray | None = None,
) -> Estimates:
    """Adds a measurement, which may be correlated with the state (Gorbunov, eq. 1.23).

        W = (V + H·C·Hᵀ − D·Hᵀ − H·Dᵀ)⁻¹        K = (H·C − D)ᵀ·W
        x ← x + K·r        C ← C − K·(H·C − D)        χ² ← χ² + rᵀ·W·r

    `correlation` is D, the covariance of the measurement with the state. Without it, this is the
    ordinary update of eq. 1.11.
    """
    cross_covariance = rows @ before.covariance
    uncancelled = matvec(rows**2, np.abs(np.diagonal(before.covariance, axis1=1, axis2=2)))
    rounding_variance = ROUNDING_SHARE * uncancelled + MIN_VARIANCE
    variance = variance + np.eye(rows.shape[1]) * rounding_variance[:, None]
    if correlation is not None:
        cross_covariance = cross_covariance - correlation
        variance = variance - rows @ transposed(correlation)
    weight = np.linalg.inv(variance + cross_covariance @ transposed(rows))
    gain = transposed(cross_covariance) @ weight
    return Estimates(
        before.state + matvec(gain, residuals),
        _symmetrised(before.covariance - gain @ cross_covariance),
        before.chi2 + (residuals * matvec(weight, residuals)).sum(axis=-1),
    )


def update_with_extended_model(
    before: Estimates,
    rows: FloatArray,
    mixing: FloatArray,
    values: FloatArray,
    variance: FloatArray,
) -> Estimates:
    """Adds a measurement m of which G·m measures H·x (Gorbunov, eq. 1.18).

    `mixing` is G, and `values` are m. The ordinary update then takes G·m with the variance G·V·Gᵀ.
    """
    residuals = matvec(mixing, values) - matvec(rows, before.state)
    return update_estimates(before, rows, residuals, transform_covariances(mixing, variance))


def apply_constraint(
    before: Estimates, row: FloatArray, residual: FloatArray, sigma: float = 0.0
) -> Estimates:
    """Applies one linear constraint, as a measurement with the error `sigma` (Gorbunov, eq. 1.73).

    With no error the constraint is hard, and the result is that of Lagrange's method, eq. 1.70.
    """
    return update_estimates(
        before, row[:, None], residual[:, None], np.full((len(row), 1, 1), sigma**2)
    )


def subtract_measurement(
    after: Estimates,
    rows: FloatArray,
    residuals: FloatArray,
    variance: FloatArray,
    weight: FloatArray,
) -> Estimates:
    """Removes a measurement that was added with the variance V/weight (Gorbunov, eq. 1.45).

    It does so by adding it again with the opposite weight. The residuals are those against `after`.
    """
    root_weight = np.sqrt(weight)[:, None]
    return update_estimates(
        after, rows * root_weight[..., None], residuals * root_weight, -variance
    )


def update_with_best_estimator(before: Estimates, rows: FloatArray, best: Estimates) -> Estimates:
    """Updates the state with a better estimate of H·x (Gorbunov, eq. 1.37).

    `best` rests on all the measurements of `before`, and on further ones. Its `state` is given as
    the residual r against H·x, its covariance is V, and its χ² is what the further ones added.

        K = C·Hᵀ·(H·C·Hᵀ)⁻¹        x ← x + K·r        C ← C − K·(H·C·Hᵀ − V)·Kᵀ
    """
    projected_covariance = transform_covariances(rows, before.covariance)
    gain = transposed(np.linalg.solve(projected_covariance, rows @ before.covariance))
    return Estimates(
        before.state + matvec(gain, best.state),
        before.covariance - transform_covariances(gain, projected_covariance - best.covariance),
        before.chi2 + best.chi2,
    )
