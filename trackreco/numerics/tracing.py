"""The numbers on which formulas run. Each passes whatever is done to it on to a back end.

One back end writes LLVM instructions (codegen.py), and one computes at once (interpreter.py).
"""

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np

_LITERALS = float, int, np.floating, np.integer


class BackEnd(Protocol):
    """Carries out operations on values of its own kind, which are float64 or SIMD lanes."""

    def constant(self, number: float) -> Any:
        """Returns the value that stands for a literal number."""

    def apply(self, operation: str, *values: Any) -> Any:
        """Applies the operation that NumPy has under this name, such as "add" or "where"."""


class Symbol:
    """One number. Literal zeros and ones cost nothing, so sparse matrices need no special code."""

    def __init__(self, back_end: BackEnd, value: Any) -> None:
        self.back_end, self.value = back_end, value

    def __repr__(self) -> str:
        return str(self.value)

    def _unary(self, operation: str) -> "Symbol":
        """Returns the result of a function of this number."""
        return Symbol(self.back_end, self.back_end.apply(operation, self.value))

    def _binary(self, operation: str, other: Any, is_reflected: bool = False) -> Any:
        """Returns the result of `self operation other`, or of `other operation self`."""
        if isinstance(other, Symbol):
            value = other.value
        elif isinstance(other, _LITERALS):
            value = self.back_end.constant(float(other))
        else:
            return NotImplemented  # An array or a dual number knows what to do.
        values = (value, self.value) if is_reflected else (self.value, value)
        return Symbol(self.back_end, self.back_end.apply(operation, *values))

    def _compare(self, operation: str, other: Any) -> "Condition":
        """Returns the outcome of a comparison with a symbol or a literal number."""
        outcome = self.back_end.apply(operation, self.value, value_of(self.back_end, other))
        return Condition(self.back_end, outcome)

    def __add__(self, other: Any) -> Any:
        return self if _is_literal(other, 0) else self._binary("add", other)

    def __sub__(self, other: Any) -> Any:
        return self if _is_literal(other, 0) else self._binary("subtract", other)

    def __rsub__(self, other: Any) -> Any:
        return (
            -self if _is_literal(other, 0) else self._binary("subtract", other, is_reflected=True)
        )

    def __mul__(self, other: Any) -> Any:
        if _is_literal(other, 0):
            return 0.0
        return self if _is_literal(other, 1) else self._binary("multiply", other)

    __radd__ = __add__
    __rmul__ = __mul__

    @cached_property
    def _reciprocal(self) -> Any:
        """Returns 1/self. Division is slow, so it is done once however often this divides."""
        return self._binary("divide", 1.0, is_reflected=True)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return other * self._reciprocal

    def __pow__(self, power: int) -> Any:
        return math.prod([self] * power) if power >= 0 else (1 / self) ** -power

    def __neg__(self) -> Any:
        return self._unary("negative")

    def __abs__(self) -> Any:
        return self._unary("fabs")

    def __lt__(self, other: Any) -> "Condition":
        return self._compare("less", other)

    def __le__(self, other: Any) -> "Condition":
        return self._compare("less_equal", other)

    def __gt__(self, other: Any) -> "Condition":
        return self._compare("greater", other)

    def __ge__(self, other: Any) -> "Condition":
        return self._compare("greater_equal", other)

    def sqrt(self) -> Any:
        """Returns the square root. `np.sqrt` calls this."""
        return self._unary("sqrt")

    def log(self) -> Any:
        """Returns the natural logarithm. `np.log` calls this."""
        return self._unary("log")


class Condition:
    """The outcome of a comparison, in each lane. A comparison with NaN is false."""

    def __init__(self, back_end: BackEnd, value: Any) -> None:
        self.back_end, self.value = back_end, value

    def __repr__(self) -> str:
        return str(self.value)

    def __and__(self, other: "Condition") -> "Condition":
        return Condition(self.back_end, self.back_end.apply("logical_and", self.value, other.value))

    def __rand__(self, known: bool) -> Any:
        return self if known else False

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.back_end, self.back_end.apply("logical_or", self.value, other.value))

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its numbers; use algebra.where")

    def select(self, chosen: Any, otherwise: Any) -> Any:
        """Returns `chosen` in the lanes where the condition holds, and `otherwise` in the rest."""
        if not isinstance(chosen, Symbol) and _is_literal(otherwise, chosen):
            return chosen
        values = value_of(self.back_end, chosen), value_of(self.back_end, otherwise)
        return Symbol(self.back_end, self.back_end.apply("where", self.value, *values))


def value_of(back_end: BackEnd, number: Any) -> Any:
    """Returns the back end's value for a symbol, a condition or a literal number."""
    is_traced = isinstance(number, Symbol | Condition)
    return number.value if is_traced else back_end.constant(float(number))


def _is_literal(number: Any, constant: float) -> bool:
    """Tells whether a number is known to equal a constant while the formula is traced."""
    return isinstance(number, _LITERALS) and number == constant
