"""The classic forms of the Kalman filter (Krebs 4.2.4), which start from a covariance.

They are equal but for rounding. Each takes measurements of rows·state that are scaled to a
variance of 1, and returns itself with the χ² that they add.
"""

from typing import NamedTuple, Self

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, invert, sandwich, symmetric, vector, where

LEAST_PIVOT = 1e-12  # of its diagonal term; below it, the noise has no part in that direction


class Conventional(NamedTuple):
    """Krebs 4.21."""

    state: Vector
    matrix: Matrix  # the covariance, or its factors

    @classmethod
    def start(cls, state: Vector, variances: Vector) -> Self:
        return cls(state, np.diag(variances))

    @property
    def covariance(self) -> Matrix:
        return self.matrix

    def predicted(self, state: Vector, jacobian: Matrix, noise: Matrix) -> Self:
        return type(self)(state, symmetric(sandwich(jacobian, self.matrix) + noise))

    def updated(self, rows: Matrix, values: Vector) -> tuple[Self, Real]:
        residuals, unit = values - rows @ self.state, np.eye(len(rows))
        weight = invert(sandwich(rows, self.matrix) + unit)[0]
        gain = self.matrix @ rows.T @ weight
        matrix = symmetric(self._shrunk(np.eye(len(gain)) - gain @ rows, gain))
        return type(self)(self.state + gain @ residuals, matrix), residuals @ weight @ residuals

    def _shrunk(self, kept: Matrix, gain: Matrix) -> Matrix:
        return kept @ self.matrix


class Joseph(Conventional):
    """Krebs 4.29. The covariance stays positive whatever the error of the gain."""

    def _shrunk(self, kept: Matrix, gain: Matrix) -> Matrix:
        return sandwich(kept, self.matrix) + gain @ gain.T


class Swerling(Conventional):
    """Krebs 4.28. The covariance comes first, and the gain from it."""

    def updated(self, rows: Matrix, values: Vector) -> tuple[Self, Real]:
        information = invert(self.matrix)[0]
        covariance = invert(information + rows.T @ rows)[0]
        step = covariance @ (rows.T @ (values - rows @ self.state))
        left = values - rows @ (self.state + step)
        return type(self)(self.state + step, covariance), left @ left + step @ information @ step


class Sequential(Conventional):
    """Krebs 4.30. One measurement after another, so that no matrix is inverted."""

    def updated(self, rows: Matrix, values: Vector) -> tuple[Self, Real]:
        chi2 = 0.0
        for row, value in zip(rows, values):
            residual, (spread, variance, matrix) = value - row @ self.state, self._measured(row)
            self = type(self)(self.state + spread * (residual / variance), matrix)
            chi2 += residual**2 / variance
        return self, chi2

    def _measured(self, row: Vector) -> tuple[Vector, Real, Matrix]:
        """C·row, the variance of the residual, and the new matrix."""
        spread = self.matrix @ row
        variance = 1 + row @ spread
        return spread, variance, symmetric(self.matrix - np.outer(spread, spread / variance))


class SquareRoot(Sequential):
    """Its matrix is an S with C = S Sᵀ. The update is Potter's."""

    @classmethod
    def start(cls, state: Vector, variances: Vector) -> Self:
        return cls(state, np.diag(np.sqrt(variances)))

    @property
    def covariance(self) -> Matrix:
        return symmetric(self.matrix @ self.matrix.T)

    def predicted(self, state: Vector, jacobian: Matrix, noise: Matrix) -> Self:
        upper, diagonal = _with_noise(jacobian @ self.matrix, np.ones(len(state)), noise)
        return type(self)(state, upper * vector(*map(np.sqrt, diagonal)))

    def _measured(self, row: Vector) -> tuple[Vector, Real, Matrix]:
        seen = row @ self.matrix
        spread, variance = self.matrix @ seen, 1 + seen @ seen
        return (
            spread,
            variance,
            self.matrix - np.outer(spread, seen / (variance + np.sqrt(variance))),
        )


class UD(Sequential):
    """C = U D Uᵀ, with D held in place of U's diagonal of ones. The update is Bierman's."""

    @property
    def _factors(self) -> tuple[Matrix, Vector]:
        return np.triu(self.matrix, 1) + np.eye(len(self.state)), np.diag(self.matrix).copy()

    @property
    def covariance(self) -> Matrix:
        upper, diagonal = self._factors
        return sandwich(upper, np.diag(diagonal))

    def predicted(self, state: Vector, jacobian: Matrix, noise: Matrix) -> Self:
        upper, diagonal = self._factors
        upper, diagonal = _with_noise(jacobian @ upper, diagonal, noise)
        return type(self)(state, np.triu(upper, 1) + np.diag(diagonal))

    def _measured(self, row: Vector) -> tuple[Vector, Real, Matrix]:
        (upper, diagonal), variance = self._factors, 1.0
        seen, spread = row @ upper, 0 * row
        for j in range(len(row)):
            before, variance = variance, variance + diagonal[j] * seen[j] ** 2
            column = upper[:, j].copy()
            upper[:, j] = column - spread * (seen[j] / before)
            spread = spread + column * (diagonal[j] * seen[j])
            diagonal[j] = diagonal[j] * before / variance
        return spread, variance, np.triu(upper, 1) + np.diag(diagonal)


FORMS = {
    "conventional": Conventional,
    "joseph": Joseph,
    "swerling": Swerling,
    "sequential": Sequential,
    "square-root": SquareRoot,
    "ud": UD,
}


def _factored(noise: Matrix) -> tuple[Matrix, Vector]:
    """U and D of a covariance that may be singular."""
    rest, size = symmetric(noise), len(noise)
    upper, diagonal = np.eye(size).astype(object), np.zeros(size, object)
    for j in reversed(range(size)):
        exists = rest[j, j] > LEAST_PIVOT * noise[j, j]
        diagonal[j] = where(exists, rest[j, j], 0.0)
        upper[:j, j] = rest[:j, j] * (where(exists, 1.0, 0.0) / where(exists, rest[j, j], 1.0))
        rest = rest[:j, :j] - np.outer(upper[:j, j], rest[:j, j])
    return upper, diagonal


def _with_noise(factor: Matrix, weights: Vector, noise: Matrix) -> tuple[Matrix, Vector]:
    """U and D of factor·weights·factorᵀ + noise, by Thornton's weighted Gram-Schmidt."""
    noise_factor, noise_weights = _factored(noise)
    rows, weights = np.hstack([factor, noise_factor]), np.append(weights, noise_weights)
    upper, diagonal = np.eye(len(rows)).astype(object), np.zeros(len(rows), object)
    for j in reversed(range(len(rows))):
        weighted = rows[j] * weights
        diagonal[j] = rows[j] @ weighted
        for i in range(j):
            upper[i, j] = rows[i] @ weighted / diagonal[j]
            rows[i] = rows[i] - rows[j] * upper[i, j]
    return upper, diagonal
