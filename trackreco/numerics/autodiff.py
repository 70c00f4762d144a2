"""Forward-mode automatic differentiation: dual numbers carry their own gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from trackreco.numerics.arrays import Matrix, Real, Vector


class Dual:
    """A value, and its derivatives with respect to the inputs of `differentiate`."""

    def __init__(self, value: Real, gradient: Vector) -> None:
        self.value, self.gradient = value, gradient

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.gradient + other.gradient)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Dual(self.value + other, self.gradient)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            gradient = self.gradient * other.value + other.gradient * self.value
            return Dual(self.value * other.value, gradient)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Dual(self.value * other, self.gradient * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.gradient)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        inverse = 1 / self.value
        return other * Dual(inverse, self.gradient * -(inverse * inverse))

    def __pow__(self, power: int) -> Any:
        return math.prod([self] * power) if power >= 0 else (1 / self) ** -power

    def sqrt(self) -> "Dual":
        """Returns the square root. `np.sqrt` calls this."""
        root = np.sqrt(self.value)
        return Dual(root, self.gradient * (0.5 / root))


def differentiate(
    function: Callable[[Vector], Vector], point: Vector, inner: Matrix | None = None
) -> tuple[Vector, Matrix]:
    """Returns the vector `function(point)`, and the Jacobian of the function at that point.

    If the Jacobian of the point itself is given as `inner`, the chain rule is applied to it.
    """
    seeds = (np.eye(len(point)) if inner is None else inner).astype(object)
    outputs = function(np.array([Dual(*pair) for pair in zip(point, seeds)]))
    duals = [out if isinstance(out, Dual) else Dual(out, 0 * seeds[0]) for out in outputs]
    values = np.array([dual.value for dual in duals])
    return values, np.array([list(dual.gradient) for dual in duals])


def variation(number: Real | Vector) -> Real | Vector:
    """Returns the first-order change of a number or vector: its derivatives, at the value zero."""
    if isinstance(number, np.ndarray):
        return np.array([variation(element) for element in number])
    return Dual(0.0, number.gradient) if isinstance(number, Dual) else 0.0
