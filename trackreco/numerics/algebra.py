"""Small vectors and matrices, for formulas. Those marked `formula` serve kernels too."""

from typing import Any

import numpy as np

from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.tracing import Condition


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Chooses between two numbers, arrays or named tuples, lane by lane."""
    if not isinstance(condition, Condition):
        return chosen if condition else otherwise
    if isinstance(chosen, tuple):
        return type(chosen)(*(where(condition, *pair) for pair in zip(chosen, otherwise)))
    if isinstance(chosen, np.ndarray):
        return np.array([where(condition, *pair) for pair in zip(chosen, otherwise)])
    return condition.select(chosen, otherwise)


def minimum(a: Real, b: Real) -> Real:
    """Returns the smaller of two numbers, lane by lane. It is `a` if either is NaN."""
    return where(b < a, b, a)


def maximum(a: Real, b: Real) -> Real:
    """Returns the larger of two numbers, lane by lane. It is `a` if either is NaN."""
    return where(b > a, b, a)


def sign(x: Real) -> Real:
    """Returns −1 for a negative number, and otherwise 1."""
    return where(x < 0, -1.0, 1.0)


def vector(*parts: Real | Vector) -> Vector:
    """Joins numbers and vectors into one vector."""
    return np.array([x for part in parts for x in np.ravel(part)])


@formula
def dot(a: Vector | Matrix, b: Vector | Matrix) -> Any:
    """Returns the scalar or matrix product."""
    return a @ b


@formula
def add_scaled(start: Vector, direction: Vector, distance: Real) -> Vector:
    """Returns start + direction·distance."""
    return start + direction * distance


@formula
def along_parabola(start: Vector, direction: Vector, curvature: Vector, path: Real) -> Vector:
    """Returns the point x + (t + k s/2) s, at the signed path s along a parabola."""
    return start + (direction + curvature * (path / 2)) * path


@formula
def difference(a: Vector, b: Vector) -> Vector:
    """Returns a − b."""
    return a - b


@formula
def cross(a: Vector, b: Vector) -> Vector:
    """Returns the vector product a × b."""
    return vector(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@formula
def norm(a: Vector) -> Real:
    """Returns the length of a vector."""
    return np.sqrt(a @ a)


@formula
def normalise(a: Vector) -> Vector:
    """Returns the unit vector along a vector."""
    return a / norm(a)


@formula
def curvilinear_axes(w: Vector) -> Matrix:
    """Returns the rows u, v and w of the curvilinear frame, whose normal is the unit vector w.

    u lies along y × w. If |w_y| > 0.9, where that would be ill-defined, it lies along z × w.
    """
    u = normalise(where(abs(w[1]) > 0.9, vector(-w[1], w[0], 0.0), vector(w[2], 0.0, -w[0])))
    return np.array([u, cross(w, u), w])


def symmetric(matrix: Matrix) -> Matrix:
    """Mirrors the lower triangle, so that the upper one is never computed."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def transform_covariance(jacobian: Matrix, covariance: Matrix) -> Matrix:
    """Returns J C Jᵀ, the covariance of J x if C is that of x."""
    return symmetric(jacobian @ symmetric(covariance) @ jacobian.T)


@formula
def invert(matrix: Matrix) -> tuple[Matrix, Real]:
    """Returns the inverse of a symmetric matrix, by L D Lᵀ, and how far it is from singular.

    That margin is the smallest ratio of a pivot to its diagonal term. It is 1 for a diagonal
    matrix, and not above rounding errors for one that is not positive definite.
    """
    size = len(matrix)
    rest, eliminate = symmetric(matrix).astype(object), np.eye(size).astype(object)
    margin = 1.0
    for k in range(size):
        margin = minimum(margin, where(rest[k, k] > 0, rest[k, k] / matrix[k, k], 0.0))
        for i in range(k + 1, size):
            factor = rest[i, k] / rest[k, k]
            rest[i, k + 1 :] -= factor * rest[k + 1 :, k]
            eliminate[i] -= factor * eliminate[k]
    inverse = eliminate.T @ np.diag(1 / np.diag(rest)) @ eliminate
    return symmetric(np.array(inverse.tolist())), margin


@formula
def log_determinant(matrix: Matrix) -> Real:
    """Returns ln det of a positive definite matrix, from the product of its pivots."""
    rest, product = symmetric(matrix), 1.0
    while len(rest):
        product = product * rest[0, 0]
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[1:, 0] / rest[0, 0])
    return np.log(product)
