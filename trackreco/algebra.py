"""Small vectors and matrices, for formulas. Those marked `formula` serve kernels too."""

from typing import Any, TypeAlias

import numpy as np

from trackreco.formula import formula
from trackreco.symbols import Condition

# A float in Python, a symbol in a formula, and a float, lanes or tuples of them in a kernel.
Real: TypeAlias = Any
Vector: TypeAlias = Any
Matrix: TypeAlias = Any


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
    return where(b < a, b, a)


def maximum(a: Real, b: Real) -> Real:
    return where(b > a, b, a)


def sign(x: Real) -> Real:
    return where(x < 0, -1.0, 1.0)


def vector(*parts: Real | Vector) -> Vector:
    """Numbers and vectors, joined into one vector."""
    return np.array([x for part in parts for x in np.ravel(part)])


@formula
def dot(a: Vector | Matrix, b: Vector | Matrix) -> Any:
    return a @ b


@formula
def along(start: Vector, direction: Vector, distance: Real) -> Vector:
    return start + direction * distance


@formula
def difference(a: Vector, b: Vector) -> Vector:
    return a - b


@formula
def cross(a: Vector, b: Vector) -> Vector:
    return vector(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@formula
def norm(a: Vector) -> Real:
    return np.sqrt(a @ a)


@formula
def unit(a: Vector) -> Vector:
    return a / norm(a)


@formula
def axes_normal_to(w: Vector) -> Matrix:
    """Rows u, v and w for a unit vector w. u is along y × w, or along z × w if |w_y| > 0.9."""
    u = unit(where(abs(w[1]) > 0.9, vector(-w[1], w[0], 0.0), vector(w[2], 0.0, -w[0])))
    return np.array([u, cross(w, u), w])


def symmetric(matrix: Matrix) -> Matrix:
    """Mirrors the lower triangle, so that the upper one is never computed."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def sandwich(jacobian: Matrix, covariance: Matrix) -> Matrix:
    """J C Jᵀ."""
    return symmetric(jacobian @ symmetric(covariance) @ jacobian.T)


@formula
def invert(matrix: Matrix) -> tuple[Matrix, Real]:
    """The inverse of a symmetric matrix, by L D Lᵀ, and how far it is from singular.

    That is the smallest ratio of a pivot to its diagonal term: 1 for a diagonal matrix, and not
    above rounding errors for one that is not positive definite.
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
    """Of a positive definite matrix."""
    rest, product = symmetric(matrix), 1.0
    while len(rest):
        product = product * rest[0, 0]
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[1:, 0] / rest[0, 0])
    return np.log(product)
