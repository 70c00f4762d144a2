"""Least squares with linear constraints, by Lagrange's multipliers, for many fits at once."""

import numpy as np

from trackreco.kalman.constrained_updates import matvec, transposed
from trackreco.numerics.arrays import FloatArray

# This is added to the diagonal of normal equations that are scaled to a diagonal of 1. It keeps
# singular equations solvable. The parameters that they do not fix then show by their huge errors.
RIDGE = 1e-15


def solve_constrained(
    information_matrix: FloatArray,
    information_vector: FloatArray,
    rows: FloatArray,
    values: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Returns the δ that minimises δᵀ·S·δ − 2 s·δ subject to R·δ = c, and its covariance.

    S and s are the information matrix and vector, R the `rows` and c the `values`. The first axis
    of each array counts the fits. With the multipliers λ, the solution is that of

        ⎡S  Rᵀ⎤ ⎡δ⎤   ⎡s⎤
        ⎣R  0 ⎦ ⎣λ⎦ = ⎣c⎦

    and its covariance is the upper left block of the inverse of this bordered matrix. A row of
    zeros is no constraint. S alone may be singular.
    """
    size = information_vector.shape[1]
    # For a good condition, S is scaled to a diagonal of 1, and each constraint to a length of 1.
    diagonal = np.diagonal(information_matrix, axis1=1, axis2=2)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    matrix_scale, rows = scale[:, None] * scale[:, :, None], rows * scale[:, None]
    norms = np.linalg.norm(rows, axis=2)
    # A row of zeros gets a 1 on the diagonal of the lower right block, which keeps that regular.
    unused_rows = np.eye(rows.shape[1]) * (norms == 0)[:, None]
    norms = np.where(norms > 0, norms, 1.0)
    rows = rows / norms[..., None]
    scaled_matrix = information_matrix * matrix_scale + RIDGE * np.eye(size)
    bordered = np.block([[scaled_matrix, transposed(rows)], [rows, unused_rows]])
    try:
        inverse = np.linalg.inv(bordered)[:, :size]
    except np.linalg.LinAlgError:  # Rounding has cancelled the ridge in one of the fits.
        inverse = np.linalg.inv(bordered + 100 * RIDGE * np.eye(bordered.shape[1]))[:, :size]
    covariance = inverse[..., :size] * matrix_scale
    shift = scale * matvec(inverse, np.hstack([information_vector * scale, values / norms]))
    return shift, (covariance + transposed(covariance)) / 2
