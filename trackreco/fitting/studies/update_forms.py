"""The formulations of the Kalman filter in Krebs, section 4.2.4, which start from a covariance.

They are equal but for rounding. Each is an immutable filter whose steps return a new one. The
measurements m of H·x must be independent and scaled to a variance of 1, so V is the unit matrix.
The symbols are listed in `trackreco/kalman/__init__.py`.
"""

from typing import NamedTuple, Self

import numpy as np

from trackreco.numerics.algebra import invert, symmetric, transform_covariance, vector, where
from trackreco.numerics.arrays import Matrix, Real, Vector

# If a pivot is below this share of its diagonal term, the process noise lacks that direction.
MIN_PIVOT_RATIO = 1e-12


class ConventionalFilter(NamedTuple):
    """The filter as Kalman wrote it (Krebs, eqs. 4.20 and 4.21), and the base of the others."""

    state: Vector  # x, the state vector.
    matrix: Matrix  # Its covariance C, or in a factored form the factors of C.

    @classmethod
    def start(cls, state: Vector, variances: Vector) -> Self:
        """Returns a filter with this state vector and a diagonal covariance."""
        return cls(state, np.diag(variances))

    @property
    def covariance(self) -> Matrix:
        """Returns C."""
        return self.matrix

    def predicted(self, state: Vector, jacobian: Matrix, process_noise: Matrix) -> Self:
        """Returns the filter with the transported `state`, and C ← F·C·Fᵀ + Q."""
        return type(self)(
            state, symmetric(transform_covariance(jacobian, self.matrix) + process_noise)
        )

    def updated(self, rows: Matrix, values: Vector) -> tuple[Self, Real]:
        """Returns the filter after these measurements, and the χ² that they add.

        With W = (H·C·Hᵀ + 1)⁻¹, the gain is K = C·Hᵀ·W, x ← x + K·r, and χ² = rᵀ·W·r.
        """
        residuals = values - rows @ self.state
        weight = invert(transform_covariance(rows, self.matrix) + np.eye(len(rows)))[0]
        gain = self.matrix @ rows.T @ weight
        covariance = symmetric(self._updated_covariance(np.eye(len(gain)) - gain @ rows, gain))
        return type(self)(self.state + gain @ residuals, covariance), residuals @ weight @ residuals

    def _updated_covariance(self, gain_complement: Matrix, gain: Matrix) -> Matrix:
        """Returns (1 − K·H)·C, where `gain_complement` is the first factor."""
        return gain_complement @ self.matrix


class JosephFilter(ConventionalFilter):
    """Joseph's form (Krebs, eq. 4.29). C stays positive whatever the error of the gain."""

    def _updated_covariance(self, gain_complement: Matrix, gain: Matrix) -> Matrix:
        """Returns (1 − K·H)·C·(1 − K·H)ᵀ + K·Kᵀ."""
        return transform_covariance(gain_complement, self.matrix) + gain @ gain.T


class SwerlingFilter(ConventionalFilter):
    """Swerling's form (Krebs, eq. 4.28). The covariance comes first, and the gain from it."""

    def updated(self, rows: Matrix, values: Vector) -> tuple[Self, Real]:
        """Returns the filter after these measurements, and the χ² that they add.

        The new covariance is C′ = (C⁻¹ + Hᵀ·H)⁻¹, and x moves by Δ = C′·Hᵀ·r. With the filtered
        residuals r′, χ² = r′·r′ + Δᵀ·C⁻¹·Δ (Krebs, eq. 4.22).
        """
        information_matrix = invert(self.matrix)[0]
        covariance = invert(information_matrix + rows.T @ rows)[0]
        step = covariance @ (rows.T @ (values - rows @ self.state))
        residuals = values - rows @ (self.state + step)
        filtered = type(self)(self.state + step, covariance)
        return filtered, residuals @ residuals + step @ information_matrix @ step


class SequentialFilter(ConventionalFilter):
    """The sequential form (Krebs, eq. 4.30): one measurement at a time, with no inversion."""

    def updated(self, rows: Matrix, values: Vector) -> tuple[Self, Real]:
        """Returns the filter after these measurements, and the χ² that they add.

        For each, with the variance R of its residual, x ← x + C·h r/R and χ² grows by r²/R.
        """
        filtered, chi2 = self, 0.0
        for row, value in zip(rows, values):
            residual = value - row @ filtered.state
            cross_covariance, variance, matrix = filtered._scalar_update(row)
            filtered = type(self)(filtered.state + cross_covariance * (residual / variance), matrix)
            chi2 += residual**2 / variance
        return filtered, chi2

    def _scalar_update(self, row: Vector) -> tuple[Vector, Real, Matrix]:
        """Returns C·h, the variance R = 1 + hᵀ·C·h of the residual, and C − (C·h)·(C·h)ᵀ/R."""
        cross_covariance = self.matrix @ row
        variance = 1 + row @ cross_covariance
        reduction = np.outer(cross_covariance, cross_covariance / variance)
        return cross_covariance, variance, symmetric(self.matrix - reduction)


class SquareRootFilter(SequentialFilter):
    """Potter's square-root form. Its `matrix` is an S with C = S·Sᵀ."""

    @classmethod
    def start(cls, state: Vector, variances: Vector) -> Self:
        """Returns a filter with this state vector and a diagonal covariance."""
        return cls(state, np.diag(np.sqrt(variances)))

    @property
    def covariance(self) -> Matrix:
        """Returns C = S·Sᵀ."""
        return symmetric(self.matrix @ self.matrix.T)

    def predicted(self, state: Vector, jacobian: Matrix, process_noise: Matrix) -> Self:
        """Returns the filter with the transported `state`, and S = U·√D of F·C·Fᵀ + Q."""
        upper, diagonal = _ud_with_process_noise(
            jacobian @ self.matrix, np.ones(len(state)), process_noise
        )
        return type(self)(state, upper * vector(*map(np.sqrt, diagonal)))

    def _scalar_update(self, row: Vector) -> tuple[Vector, Real, Matrix]:
        """Returns C·h, R = 1 + φ·φ, and the new S − (C·h)·φᵀ/(R + √R), where φ = Sᵀ·h."""
        projection = row @ self.matrix
        cross_covariance, variance = self.matrix @ projection, 1 + projection @ projection
        reduction = np.outer(cross_covariance, projection / (variance + np.sqrt(variance)))
        return cross_covariance, variance, self.matrix - reduction


class UdFilter(SequentialFilter):
    """Bierman's form, with C = U·D·Uᵀ for an upper triangular U and a diagonal D.

    The diagonal of U is all ones, so `matrix` holds D there, and the rest of U above it.
    """

    @property
    def _factors(self) -> tuple[Matrix, Vector]:
        """Returns copies of U and of the diagonal of D."""
        return np.triu(self.matrix, 1) + np.eye(len(self.state)), np.diag(self.matrix).copy()

    @property
    def covariance(self) -> Matrix:
        """Returns C = U·D·Uᵀ."""
        upper, diagonal = self._factors
        return transform_covariance(upper, np.diag(diagonal))

    def predicted(self, state: Vector, jacobian: Matrix, process_noise: Matrix) -> Self:
        """Returns the filter with the transported `state`, and the factors of F·C·Fᵀ + Q."""
        upper, diagonal = self._factors
        upper, diagonal = _ud_with_process_noise(jacobian @ upper, diagonal, process_noise)
        return type(self)(state, np.triu(upper, 1) + np.diag(diagonal))

    def _scalar_update(self, row: Vector) -> tuple[Vector, Real, Matrix]:
        """Returns C·h, the variance R of the residual, and the new factors.

        With φ = Uᵀ·h, it goes through the columns Uⱼ, starting from R = 1 and b = 0:

            R′ = R + Dⱼ φⱼ²      Uⱼ′ = Uⱼ − b φⱼ/R      b′ = b + Uⱼ Dⱼ φⱼ      Dⱼ′ = Dⱼ R/R′

        At the end b is C·h.
        """
        (upper, diagonal), variance = self._factors, 1.0
        projection, cross_covariance = row @ upper, 0 * row
        for j in range(len(row)):
            previous_variance, variance = variance, variance + diagonal[j] * projection[j] ** 2
            column = upper[:, j].copy()
            upper[:, j] = column - cross_covariance * (projection[j] / previous_variance)
            cross_covariance = cross_covariance + column * (diagonal[j] * projection[j])
            diagonal[j] = diagonal[j] * previous_variance / variance
        return cross_covariance, variance, np.triu(upper, 1) + np.diag(diagonal)


# The filter for each value of the setting `update`.
UPDATE_FORMS: dict[str, type[ConventionalFilter]] = {
    "conventional": ConventionalFilter,
    "joseph": JosephFilter,
    "swerling": SwerlingFilter,
    "sequential": SequentialFilter,
    "square-root": SquareRootFilter,
    "ud": UdFilter,
}


def _ud_factors(covariance: Matrix) -> tuple[Matrix, Vector]:
    """Returns U and the diagonal of D with U·D·Uᵀ = covariance, which may be singular."""
    remainder, size = symmetric(covariance), len(covariance)
    # These arrays hold objects, because a formula is compiled by running it on symbols.
    upper, diagonal = np.eye(size).astype(object), np.zeros(size, object)
    for j in reversed(range(size)):
        pivot = remainder[j, j]
        has_pivot = pivot > MIN_PIVOT_RATIO * covariance[j, j]
        diagonal[j] = where(has_pivot, pivot, 0.0)
        # It is 1/pivot, or else 0/1. Both arms of a `where` are computed, so none may divide by 0.
        inverse_pivot = where(has_pivot, 1.0, 0.0) / where(has_pivot, pivot, 1.0)
        upper[:j, j] = remainder[:j, j] * inverse_pivot
        remainder = remainder[:j, :j] - np.outer(upper[:j, j], remainder[:j, j])
    return upper, diagonal


def _ud_with_process_noise(
    factor: Matrix, weights: Vector, process_noise: Matrix
) -> tuple[Matrix, Vector]:
    """Returns U and the diagonal of D with U·D·Uᵀ = factor·diag(weights)·factorᵀ + Q.

    This is Thornton's weighted Gram-Schmidt method. The factors of Q are appended to the given
    ones, and the rows are then made orthogonal under the weights, from the last to the first.
    """
    noise_factor, noise_weights = _ud_factors(process_noise)
    rows, weights = np.hstack([factor, noise_factor]), np.append(weights, noise_weights)
    # These arrays hold objects, as in `_ud_factors`.
    upper, diagonal = np.eye(len(rows)).astype(object), np.zeros(len(rows), object)
    for j in reversed(range(len(rows))):
        weighted_row = rows[j] * weights
        diagonal[j] = rows[j] @ weighted_row
        for i in range(j):
            upper[i, j] = rows[i] @ weighted_row / diagonal[j]
            rows[i] = rows[i] - rows[j] * upper[i, j]
    return upper, diagonal
