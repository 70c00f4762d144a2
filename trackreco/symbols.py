"""Numbers that write machine code for whatever is done to them. `formula` runs on these."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from trackreco.lanes import SINGLES, Lanes, split_exponent


class Code:
    """The function being written, in float64 or in lanes."""

    def __init__(self, builder: Any, lanes: Lanes | None) -> None:
        self.builder = builder
        self.lanes = lanes
        self.type = lanes.vector if lanes else ir.DoubleType()

    def value(self, number: Any) -> Any:
        if isinstance(number, Symbol):
            return number.value
        return ir.Constant(
            self.type, [float(number)] * self.lanes.width if self.lanes else float(number)
        )

    def arithmetic(self, instruction: str, left: Any, right: Any) -> Any:
        if not isinstance(left, Symbol | Real) or not isinstance(right, Symbol | Real):
            return NotImplemented  # an array or a dual number, which knows what to do
        emit = getattr(self.builder, instruction)
        return Symbol(self, emit(self.value(left), self.value(right), flags=("contract",)))

    def compare(self, operator: str, left: Any, right: Any) -> "Condition":
        values = self.value(left), self.value(right)
        return Condition(self, self.builder.fcmp_ordered(operator, *values))

    def call(self, name: str, argument: "Symbol") -> "Symbol":
        name = f"llvm.{name}.{self.lanes.suffix if self.lanes else 'f64'}"
        signature = ir.FunctionType(self.type, [self.type])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Symbol(self, self.builder.call(function, [argument.value]))


class Condition:
    """The outcome of a comparison, in each lane. A comparison with NaN is false."""

    def __init__(self, code: Code, value: Any) -> None:
        self.code, self.value = code, value

    def __and__(self, other: "Condition") -> "Condition":
        return Condition(self.code, self.code.builder.and_(self.value, other.value))

    def __rand__(self, known: bool) -> Any:
        return self if known else False

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.code, self.code.builder.or_(self.value, other.value))

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its numbers; use algebra.where")

    def select(self, chosen: Any, otherwise: Any) -> Any:
        if not isinstance(chosen, Symbol) and _is(otherwise, chosen):
            return chosen
        values = self.code.value(chosen), self.code.value(otherwise)
        return Symbol(self.code, self.code.builder.select(self.value, *values))


class Symbol:
    """One number. Literal zeros and ones cost nothing, so sparse matrices need no special code."""

    def __init__(self, code: Code, value: Any) -> None:
        self.code, self.value = code, value

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else self.code.arithmetic("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else self.code.arithmetic("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if _is(other, 0) else self.code.arithmetic("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0):
            return 0.0
        return self if _is(other, 1) else self.code.arithmetic("fmul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    @cached_property
    def _reciprocal(self) -> Any:
        return self.code.arithmetic("fdiv", 1.0, self)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return other * self._reciprocal

    def __pow__(self, power: int) -> Any:
        return math.prod([self] * power) if power >= 0 else (1 / self) ** -power

    def __neg__(self) -> "Symbol":
        return Symbol(self.code, self.code.builder.fneg(self.value))

    def __abs__(self) -> "Symbol":
        return self.code.call("fabs", self)

    def __lt__(self, other: Any) -> Condition:
        return self.code.compare("<", self, other)

    def __le__(self, other: Any) -> Condition:
        return self.code.compare("<=", self, other)

    def __gt__(self, other: Any) -> Condition:
        return self.code.compare(">", self, other)

    def __ge__(self, other: Any) -> Condition:
        return self.code.compare(">=", self, other)

    # np.sqrt and np.log call the methods of these names.
    def sqrt(self) -> "Symbol":
        return self.code.call("sqrt", self)

    def log(self) -> Any:
        if not (lanes := self.code.lanes):
            return self.code.call("log", self)
        # LLVM would call the C library once for each lane.
        parts = split_exponent(self.code.builder, lanes, self.value)
        mantissa, exponent = (Symbol(self.code, part) for part in parts)
        ratio, series = (mantissa - 1) / (mantissa + 1), 0.0
        square = ratio * ratio
        for power in range(7 if lanes == SINGLES else 19, 0, -2):
            series = series * square + 2 / power
        return exponent * math.log(2) + ratio * series


def _is(number: Any, constant: float) -> bool:
    return isinstance(number, Real) and number == constant
