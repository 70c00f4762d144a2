"""Least squares with constraints, by Lagrange's multipliers, for many fits at once."""

import numpy as np

from trackreco.jit import Array
from trackreco.kalman.extensions import times, transposed

RIDGE = 1e-15  # keeps singular equations solvable; their errors then tell


def constrained_solution(
    information: Array, pull: Array, rows: Array, values: Array
) -> tuple[Array, Array]:
    """The δ that minimises δ·information·δ − 2 pull·δ with rows·δ = values, and its covariance.

    A row of zeros is no constraint. The information alone may be singular.
    """
    size, diagonal = pull.shape[1], np.diagonal(information, axis1=1, axis2=2)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    square, rows = scale[:, None] * scale[:, :, None], rows * scale[:, None]
    norms = np.linalg.norm(rows, axis=2)
    idle, norms = np.eye(rows.shape[1]) * (norms == 0)[:, None], np.where(norms > 0, norms, 1.0)
    rows = rows / norms[..., None]
    bordered = np.block(
        [[information * square + RIDGE * np.eye(size), transposed(rows)], [rows, idle]]
    )
    try:
        inverse = np.linalg.inv(bordered)[:, :size]
    except np.linalg.LinAlgError:  # rounding has cancelled the ridge of one of them
        inverse = np.linalg.inv(bordered + 100 * RIDGE * np.eye(bordered.shape[1]))[:, :size]
    covariance = inverse[..., :size] * square
    shift = scale * times(inverse, np.hstack([pull * scale, values / norms]))
    return shift, (covariance + transposed(covariance)) / 2
