"""SIMD lanes: several numbers that one instruction works on, one for each track or candidate.

The lanes fill 512 bits. Where there is no AVX-512, LLVM splits them over AVX2, SSE or NEON
registers. A set of lanes, such as those that pass a cut, is an integer with one bit for each.

Each operation here is a Python function that says what it does, and that runs when nothing is
compiled. The function after it writes the instructions that take its place in a kernel.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from trackreco.numerics.arrays import Array, FloatArray, Real
from trackreco.numerics.numba_internals import (
    Emitter,
    LlvmType,
    LlvmValue,
    NumbaType,
    call_llvm,
    replace_calls,
)

FLOAT32_LANES = 16  # The number of lanes of float32.
FLOAT64_LANES = 8  # The number of lanes of float64.


class LaneType(types.Type):  # type: ignore[misc]
    """The numba type of one SIMD value."""

    def __init__(self, element: NumbaType, number: LlvmType, width: int) -> None:
        super().__init__(name=f"lanes of {element}")
        self.element, self.bits, self.width = element, element.bitwidth, width
        self.vector = ir.VectorType(number, width)
        self.suffix = f"v{width}f{self.bits}"  # It ends the names of LLVM's functions.


FLOAT32_VECTOR = LaneType(types.float32, ir.FloatType(), FLOAT32_LANES)
FLOAT64_VECTOR = LaneType(types.float64, ir.DoubleType(), FLOAT64_LANES)


@register_model(LaneType)
class _LaneModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba that a SIMD value is one LLVM vector."""

    def __init__(self, manager: object, kind: LaneType) -> None:
        super().__init__(manager, kind, kind.vector)


def lane_type_of(kind: NumbaType) -> LaneType | None:
    """Returns the type of the lanes that a value of this numba type holds, if it holds any."""
    if isinstance(kind, types.NestedArray):
        by_layout = {(k.element, k.width): k for k in (FLOAT32_VECTOR, FLOAT64_VECTOR)}
        return by_layout.get((kind.dtype, kind.shape[-1]))
    if isinstance(kind, types.Record):
        kind = [field.type for field in kind.fields.values()]
    if isinstance(kind, types.BaseTuple | tuple | list):
        return next(filter(None, map(lane_type_of, kind)), None)
    return kind if isinstance(kind, LaneType) else None


def shuffle(
    builder: ir.IRBuilder, first: LlvmValue, second: LlvmValue, places: Iterable[int]
) -> LlvmValue:
    """Picks the elements at these places from two LLVM vectors that are put end to end."""
    order = list(places)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def positive_lanes(values: Real) -> int:
    """Returns the set of the lanes whose value is above zero."""
    return sum(1 << int(lane) for lane in np.flatnonzero(values > 0))


def _emit_positive(emitter: Emitter, values: LlvmValue) -> LlvmValue:
    """Compares all lanes with zero, and reads the outcomes as the bits of an integer."""
    builder, (kind,) = emitter.builder, emitter.signature.args
    mask = builder.fcmp_ordered(">", values, ir.Constant(kind.vector, [0.0] * kind.width))
    return builder.zext(builder.bitcast(mask, ir.IntType(kind.width)), ir.IntType(64))


replace_calls(positive_lanes, types.int64, _emit_positive)


def pop_lane(lanes: int) -> tuple[int, int]:
    """Returns the lowest lane of a set that is not empty, and the set of the other lanes."""
    return int(lanes & -lanes).bit_length() - 1, lanes & (lanes - 1)


def _emit_pop_lane(emitter: Emitter, lanes: LlvmValue) -> LlvmValue:
    """Counts the trailing zeros, and clears the lowest bit."""
    builder = emitter.builder
    lane = builder.cttz(lanes, ir.IntType(1)(1))
    others = builder.and_(lanes, builder.sub(lanes, lanes.type(1)))
    return emitter.make_tuple(emitter.signature.return_type, (lane, others))


replace_calls(pop_lane, lambda _: types.UniTuple(types.int64, 2)(types.int64), _emit_pop_lane)


def lane_numbers() -> Real:
    """Returns lanes of float32 that hold 0, 1, 2 and so on."""
    return np.arange(FLOAT32_LANES, dtype=np.float32)


replace_calls(
    lane_numbers, FLOAT32_VECTOR, lambda _: FLOAT32_VECTOR.vector(lane_numbers().tolist())
)


def lane_minimum(values: Real) -> Real:
    """Returns the smallest of the lanes that are not NaN."""
    return np.fmin.reduce(values)


def lane_maximum(values: Real) -> Real:
    """Returns the largest of the lanes that are not NaN."""
    return np.fmax.reduce(values)


def _emit_reduction(operation: str, emitter: Emitter, values: LlvmValue) -> LlvmValue:
    """Calls LLVM's reduction of all lanes to one number."""
    name = f"llvm.vector.reduce.{operation}.{emitter.signature.args[0].suffix}"
    return call_llvm(emitter.builder, name, values.type.element, values)


replace_calls(lane_minimum, lambda kind: kind.element(kind), partial(_emit_reduction, "fmin"))
replace_calls(lane_maximum, lambda kind: kind.element(kind), partial(_emit_reduction, "fmax"))


def store_consecutive(array: FloatArray, start: int, values: Real) -> None:
    """Writes lanes of float32 to consecutive elements of a contiguous array of float64."""
    array[start : start + FLOAT32_LANES] = values


def _emit_store_consecutive(
    emitter: Emitter, array: LlvmValue, start: LlvmValue, values: LlvmValue
) -> None:
    """Widens the lanes to float64, and stores them with one instruction."""
    builder, doubles = emitter.builder, ir.VectorType(ir.DoubleType(), FLOAT32_LANES)
    first = builder.gep(emitter.array_data(emitter.signature.args[0], array), [start])
    widened = builder.fpext(values, doubles)
    builder.store(widened, builder.bitcast(first, doubles.as_pointer()), align=8)


replace_calls(
    store_consecutive,
    lambda *_: types.none(types.float64[::1], types.intp, FLOAT32_VECTOR),
    _emit_store_consecutive,
)


def prefetch(array: Array, index: int) -> None:
    """Starts to bring an element of a contiguous array into the cache. It changes no result."""


def _emit_prefetch(emitter: Emitter, array: LlvmValue, index: LlvmValue) -> None:
    """Calls LLVM's prefetch."""
    builder = emitter.builder
    address = builder.gep(emitter.array_data(emitter.signature.args[0], array), [index])
    hints = [ir.IntType(32)(hint) for hint in (0, 3, 1)]  # To read, to keep, and data.
    pointer = builder.bitcast(address, ir.IntType(8).as_pointer())
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)


replace_calls(prefetch, lambda array, _: types.none(array, types.intp), _emit_prefetch)
