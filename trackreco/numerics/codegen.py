"""Writes the LLVM instructions of a formula, by running it once on symbols."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from trackreco.numerics.numba_internals import Emitter, LlvmValue, NumbaType, call_llvm
from trackreco.numerics.simd import FLOAT32_VECTOR, LaneType, lane_type_of, shuffle
from trackreco.numerics.tracing import Condition, Symbol, value_of

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_INSTRUCTIONS = {"negative": "fneg", "logical_and": "and_", "logical_or": "or_", "where": "select"}


class _LlvmBackEnd:
    """Writes an instruction for each operation of a formula, in float64 or in lanes."""

    def __init__(self, builder: ir.IRBuilder, lanes: LaneType | None) -> None:
        self.builder, self.lanes = builder, lanes
        self.type = lanes.vector if lanes else ir.DoubleType()

    def constant(self, number: float) -> LlvmValue:
        """Returns a literal number, in every lane."""
        return ir.Constant(self.type, [number] * self.lanes.width if self.lanes else number)

    def apply(self, operation: str, *values: LlvmValue) -> LlvmValue:
        """Writes the instruction that does what NumPy's function of this name does."""
        if operation in _ARITHMETIC:  # "contract" lets LLVM fuse a product with a sum.
            return getattr(self.builder, _ARITHMETIC[operation])(*values, flags=("contract",))
        if operation in _COMPARISONS:
            return self.builder.fcmp_ordered(_COMPARISONS[operation], *values)
        if operation in _INSTRUCTIONS:
            return getattr(self.builder, _INSTRUCTIONS[operation])(*values)
        if operation == "log" and self.lanes:
            return self._log_in_lanes(self.lanes, *values)
        name = f"llvm.{operation}.{self.lanes.suffix if self.lanes else 'f64'}"
        return call_llvm(self.builder, name, self.type, *values)

    def _log_in_lanes(self, lanes: LaneType, value: LlvmValue) -> LlvmValue:
        """Writes the logarithm as a series, since LLVM would call the C library for each lane.

        ln(m·2^e) = e ln 2 + 2 (r + r³/3 + r⁵/5 + …), where r = (m − 1)/(m + 1).
        """
        mantissa, exponent = (Symbol(self, part) for part in self._split_exponent(lanes, value))
        ratio, series = (mantissa - 1) / (mantissa + 1), 0.0
        square = ratio * ratio
        for power in range(7 if lanes == FLOAT32_VECTOR else 19, 0, -2):  # |r| < 0.172
            series = series * square + 2 / power
        return (exponent * math.log(2) + ratio * series).value

    def _split_exponent(self, lanes: LaneType, value: LlvmValue) -> tuple[LlvmValue, LlvmValue]:
        """Writes positive lanes as m·2^e, with m between √½ and √2, and returns m and e."""
        builder, integers = self.builder, ir.VectorType(ir.IntType(lanes.bits), lanes.width)
        least = np.array(math.sqrt(0.5), lanes.element.name)
        least_bits, digits = (
            ir.Constant(integers, [int(number)] * lanes.width)
            for number in (least.view(f"i{least.itemsize}"), np.finfo(least.dtype).nmant)
        )
        bits = builder.bitcast(value, integers)
        exponent = builder.ashr(builder.sub(bits, least_bits), digits)
        mantissa = builder.sub(bits, builder.shl(exponent, digits))
        return builder.bitcast(mantissa, lanes.vector), builder.sitofp(exponent, lanes.vector)

    def broadcast(self, scalar: LlvmValue) -> LlvmValue:
        """Copies a number into every lane, if there are lanes."""
        if not self.lanes:
            return scalar
        empty = ir.Constant(self.type, ir.Undefined)
        first = self.builder.insert_element(empty, scalar, ir.IntType(32)(0))
        return shuffle(self.builder, first, empty, [0] * self.lanes.width)


def result_type(formula: Callable[..., Any], kinds: Sequence[NumbaType]) -> NumbaType:
    """Runs a formula on placeholders of these types, and returns the type of its result."""
    host = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "placeholder")
    back_end = _LlvmBackEnd(ir.IRBuilder(host.append_basic_block()), lane_type_of(tuple(kinds)))
    reader = _ArgumentReader(None, back_end)
    return _type_of(formula(*(reader.read(kind, None) for kind in kinds)), back_end.lanes)


def emit_formula(formula: Callable[..., Any], emitter: Emitter, *values: LlvmValue) -> LlvmValue:
    """Writes the instructions of a formula for these arguments, and returns its result."""
    kinds = emitter.signature.args
    back_end = _LlvmBackEnd(emitter.builder, lane_type_of(kinds))
    result = formula(*map(_ArgumentReader(emitter, back_end).read, kinds, values))
    return _pack(emitter, back_end, emitter.signature.return_type, result)


def emit_store(emitter: Emitter, target: LlvmValue, value: LlvmValue) -> None:
    """Writes the instructions that store a value into a record or into an array field."""
    target_kind, kind = emitter.signature.args
    _write(emitter, target_kind, _address(emitter, target_kind, target), kind, value)


class _ArgumentReader:
    """Turns a kernel's values into symbols. Without an emitter, it makes placeholders."""

    def __init__(self, emitter: Emitter | None, back_end: _LlvmBackEnd) -> None:
        self.emitter, self.back_end = emitter, back_end

    def read(self, kind: NumbaType, value: LlvmValue) -> Any:
        """Returns what a formula sees of a value."""
        emitter, back_end = self.emitter, self.back_end
        if isinstance(kind, types.BaseTuple):
            values = emitter.unpack_tuple(value) if emitter else [None] * len(kind)
            members = list(map(self.read, kind, values))
            if isinstance(kind, types.BaseNamedTuple):
                return kind.instance_class(*members)
            return np.array(members, dtype=object)
        if isinstance(kind, types.Record | types.NestedArray):
            return self.load(kind, emitter and _address(emitter, kind, value), 0)
        if not emitter:
            return Symbol(back_end, ir.Constant(back_end.type, ir.Undefined))
        if kind != back_end.lanes:
            precision = back_end.lanes.element if back_end.lanes else types.float64
            value = back_end.broadcast(emitter.cast(value, kind, precision))
        return Symbol(back_end, value)

    def load(self, kind: NumbaType, address: LlvmValue, offset: int) -> Any:
        """Returns what a formula sees of the field that is `offset` bytes beyond an address."""
        if isinstance(kind, types.Record):
            return _TracedRecord(self, kind, address, offset)
        if isinstance(kind, types.NestedArray):
            shape, element, size = _elements(kind)
            flat = [self.load(element, address, offset + i * size) for i in range(math.prod(shape))]
            return np.array(flat, dtype=object).reshape(shape)[()]
        if not self.emitter:
            return self.read(kind, None)
        pointer = self.emitter.pointer_at(address, offset, self.emitter.memory_type(kind))
        return self.read(kind, self.emitter.builder.load(pointer, align=1))


class _TracedRecord:
    """A record as a formula sees it. Only the fields that the formula asks for are loaded."""

    def __init__(
        self, reader: _ArgumentReader, kind: NumbaType, address: LlvmValue, offset: int
    ) -> None:
        self._source = reader, kind, address, offset

    def __getattr__(self, name: str) -> Any:
        reader, kind, address, offset = self._source
        if name not in kind.fields:
            raise AttributeError(f"the record has no field '{name}'")
        value = reader.load(kind.typeof(name), address, offset + kind.offset(name))
        setattr(self, name, value)
        return value


def _address(emitter: Emitter, kind: NumbaType, value: LlvmValue) -> LlvmValue:
    """Returns the address of a record or of an array field."""
    return emitter.array_data(kind, value) if isinstance(kind, types.NestedArray) else value


def _elements(kind: NumbaType) -> tuple[tuple[int, ...], NumbaType, int]:
    """Returns the shape of a field, and the type and the bytes of each element. Lanes are one."""
    if not isinstance(kind, types.NestedArray):
        return (), kind, 0
    if lanes := lane_type_of(kind):
        return kind.shape[:-1], lanes, lanes.width * lanes.bits // 8
    return kind.shape, kind.dtype, kind.dtype.bitwidth // 8


def _type_of(result: Any, lanes: LaneType | None) -> NumbaType:
    """Returns the type in which a kernel receives a formula's result. Arrays become tuples."""
    if isinstance(result, tuple | np.ndarray):
        members = [_type_of(member, lanes) for member in result]
        named = type(result) if hasattr(result, "_fields") else None
        return types.BaseTuple.from_types(members, named)
    if isinstance(result, Condition):
        if lanes:
            raise TypeError("a formula on lanes returns numbers; use where(condition, 1, 0)")
        return types.boolean
    return lanes or types.float64


def _pack(emitter: Emitter, back_end: _LlvmBackEnd, kind: NumbaType, result: Any) -> LlvmValue:
    """Turns a formula's result into a kernel's value of the given type."""
    if isinstance(kind, types.BaseTuple):
        members = [_pack(emitter, back_end, *pair) for pair in zip(kind, result)]
        return emitter.make_tuple(kind, members)
    return value_of(back_end, result)


def _write(
    emitter: Emitter, target: NumbaType, address: LlvmValue, kind: NumbaType, value: LlvmValue
) -> None:
    """Stores a value of the type `kind` at an address that holds the type `target`."""
    if isinstance(target, types.Record):
        for name, member, part in zip(kind.fields, kind, emitter.unpack_tuple(value)):
            field = emitter.pointer_at(address, target.offset(name), ir.IntType(8))
            _write(emitter, target.typeof(name), field, member, part)
        return
    shape, element, size = _elements(target)
    numbers = _flatten(emitter, kind, value)
    if len(numbers) != math.prod(shape):
        raise TypeError(f"cannot store {kind} in {target}")
    for i, (number_kind, number) in enumerate(numbers):
        number = emitter.cast(number, number_kind, element)
        emitter.builder.store(number, emitter.pointer_at(address, i * size, number.type), align=1)


def _flatten(
    emitter: Emitter, kind: NumbaType, value: LlvmValue
) -> list[tuple[NumbaType, LlvmValue]]:
    """Returns the type and the value of each number in nested tuples."""
    if not isinstance(kind, types.BaseTuple):
        return [(kind, value)]
    members = zip(kind, emitter.unpack_tuple(value))
    return [number for member in members for number in _flatten(emitter, *member)]
