"""Convex polygons, which outline planes and the cross-section of a toroid."""

import numpy as np

from trackreco.numerics.arrays import FloatArray

MAX_TOTAL_TURN = 7  # [rad] The sides of a polygon turn by 2π in all, and those of a star by 4π.


def is_convex(points: FloatArray) -> bool:
    """Returns whether a polygon turns the same way at each corner, and goes round only once."""
    sides = (np.roll(points, -1, axis=0) - points) @ (1, 1j)  # They are complex numbers.
    turns = np.angle(np.roll(sides, -1) * sides.conj())
    return bool(abs(np.sign(turns).sum()) == len(turns) and abs(turns.sum()) < MAX_TOTAL_TURN)


def polygon_edges(points: FloatArray) -> FloatArray:
    """Returns a row (a, b, c) for each side of convex polygons with corners of shape (..., n, 2).

    A point (x, y) lies outside that side by the distance a·x + b·y − c.
    """
    sides = np.roll(points, -1, axis=-2) - points
    normals = sides[..., ::-1] * (1, -1) / np.hypot(sides[..., :1], sides[..., 1:])
    outward = (points - points.mean(axis=-2, keepdims=True))[..., :1, :]
    normals *= np.sign((normals[..., :1, :] * outward).sum(axis=-1, keepdims=True))
    return np.concatenate([normals, (normals * points).sum(axis=-1, keepdims=True)], axis=-1)
