"""Convex polygons, which outline planes and the cross-section of a toroid."""

import numpy as np

from trackreco.numerics.arrays import FloatArray

MAX_TOTAL_TURN = 7  # [rad] The sides of a polygon turn by 2π in all, and those of a star by 4π.
MIN_SIDE = 1e-6  # [mm] Clipping leaves no side that is shorter.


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


def clip_polygon(points: FloatArray, edges: FloatArray) -> FloatArray:
    """Returns the corners of the part of a convex polygon that lies within some `edges`.

    Those are rows as `polygon_edges` gives them. If nothing is left, there are no corners.
    """
    for edge in edges:
        outside = points @ edge[:2] - edge[2]
        if not (outside > MIN_SIDE).any():
            continue
        kept = []
        for i, following in enumerate(np.roll(np.arange(len(points)), -1)):
            if outside[i] <= 0:
                kept.append(points[i])
            if outside[i] * outside[following] < 0:
                share = outside[i] / (outside[i] - outside[following])
                kept.append(points[i] + share * (points[following] - points[i]))
        points = np.reshape(kept, (-1, 2))
    points = points[np.hypot(*(np.roll(points, -1, axis=0) - points).T) > MIN_SIDE]
    return np.array(points if len(points) > 2 else points[:0])


def polygon_corners(edges: FloatArray) -> FloatArray:
    """Returns the points (u, v) at which each of some `polygon_edges` meets the next."""
    pairs = np.stack([edges, np.roll(edges, -1, axis=0)], axis=1)
    return np.array(np.linalg.solve(pairs[..., :-1], pairs[..., -1:])[..., 0])
