"""Gorbunov's extensions of the filter (1.4), for states of any size.

They are plain NumPy, and work on many independent fits at once: the first axis of every array.
A measurement m of H·r is given by its `rows` H, its `residuals` m − H·r and its `variance`.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from trackreco.jit import Array

ROUNDING = 1e-13  # of a variance before its terms cancel; a hard constraint may then be repeated


class Estimates(NamedTuple):
    state: Array
    covariance: Array
    chi2: Array

    def only(self, chosen: Any) -> Self:
        return type(self)(*(part[chosen] for part in self))

    def replacing(self, chosen: Array, others: Self) -> Self:
        """A copy in which the chosen ones are the others."""
        result = type(self)(*(part.copy() for part in self))
        result.state[chosen], result.covariance[chosen], result.chi2[chosen] = others
        return result

    def joined(self, others: Self, correlation: Array | None = None) -> Self:
        """Both states as one. `correlation` is the covariance of the others with these."""
        count, size = self.state.shape
        if correlation is None:
            correlation = np.zeros((count, others.state.shape[1], size))
        covariance = np.block(
            [[self.covariance, transposed(correlation)], [correlation, others.covariance]]
        )
        return type(self)(
            np.hstack([self.state, others.state]), covariance, self.chi2 + others.chi2
        )

    def errors(self, rows: Array) -> Array:
        """Of functions of the state that have these derivatives."""
        return np.array(np.sqrt(((rows @ self.covariance) * rows).sum(axis=-1).clip(0)))


def transposed(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


def times(matrices: Array, vectors: Array) -> Array:
    return np.array((matrices * vectors[:, None, :]).sum(axis=-1))


def unit_rows(vectors: Array) -> Array:
    return np.array(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def sandwiched(jacobians: Array, covariances: Array) -> Array:
    return _symmetric(jacobians @ covariances @ transposed(jacobians))


def chi2_of(residuals: Array, variance: Array) -> Array:
    return np.array((residuals * times(np.linalg.inv(variance), residuals)).sum(axis=-1))


def _symmetric(matrices: Array) -> Array:
    return np.array((matrices + transposed(matrices)) / 2, copy=None)


def measured(
    before: Estimates, rows: Array, residuals: Array, variance: Array,
    correlation: Array | None = None,
) -> Estimates:  # fmt: skip
    """1.23. `correlation` is D, the covariance of the measurement with the state."""
    spread = rows @ before.covariance
    terms = times(rows**2, np.abs(np.diagonal(before.covariance, axis1=1, axis2=2)))
    variance = variance + np.eye(rows.shape[1]) * (ROUNDING * terms + 1e-100)[:, None]
    if correlation is not None:
        spread, variance = spread - correlation, variance - rows @ transposed(correlation)
    weight = np.linalg.inv(variance + spread @ transposed(rows))
    gain = transposed(spread) @ weight
    return Estimates(
        before.state + times(gain, residuals),
        _symmetric(before.covariance - gain @ spread),
        before.chi2 + (residuals * times(weight, residuals)).sum(axis=-1),
    )


def measured_through(
    before: Estimates, rows: Array, mixing: Array, values: Array, variance: Array
) -> Estimates:
    """1.18, where it is G·m that measures H·r. `mixing` is G, and `values` are m."""
    residuals = times(mixing, values) - times(rows, before.state)
    return measured(before, rows, residuals, sandwiched(mixing, variance))


def constrained(before: Estimates, row: Array, residual: Array, softness: float = 0.0) -> Estimates:
    """1.73, for one equation that holds within this σ. With none it is Lagrange's, 1.70."""
    return measured(before, row[:, None], residual[:, None], np.full((len(row), 1, 1), softness**2))


def subtracted(
    after: Estimates, rows: Array, residuals: Array, variance: Array, weight: Array
) -> Estimates:
    """1.45, for a measurement that was added with this weight. It adds the opposite weight."""
    root = np.sqrt(weight)[:, None]
    return measured(after, rows * root[..., None], residuals * root, -variance)


def with_best_estimator(before: Estimates, rows: Array, best: Estimates) -> Estimates:
    """1.37. `best` knows all that `before` does about H·r, and more.

    Its state is the residual, and its χ² is what the further measurements added.
    """
    known = sandwiched(rows, before.covariance)
    gain = transposed(np.linalg.solve(known, rows @ before.covariance))
    return Estimates(
        before.state + times(gain, best.state),
        before.covariance - sandwiched(gain, known - best.covariance),
        before.chi2 + best.chi2,
    )
