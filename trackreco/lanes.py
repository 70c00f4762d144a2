"""Lanes: sixteen float32 numbers that one instruction works on, one for each track."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 16  # LLVM splits this over AVX2, SSE or NEON registers where there is no AVX-512
VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="lanes")


lanes = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def in_lanes(name: str, *shape: int) -> tuple[str, type, tuple[int, ...]]:
    """Declares a field of a record that formulas read as lanes."""
    return name, np.float32, (*shape, WIDTH)


@intrinsic  # type: ignore[untyped-decorator]
def any_positive(_: Any, value: Any) -> Any:
    """Whether any lane is above zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.fcmp_ordered(">", values[0], ir.Constant(VECTOR, [0.0] * WIDTH))
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))

    return types.boolean(lanes), lower


@intrinsic  # type: ignore[untyped-decorator]
def spread(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Writes the lanes to consecutive elements of a contiguous float64 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        doubles = ir.VectorType(ir.DoubleType(), WIDTH)
        first = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, [values[1]]
        )
        builder.store(
            builder.fpext(values[2], doubles), builder.bitcast(first, doubles.as_pointer()), align=8
        )
        return context.get_dummy_value()

    return types.none(types.float64[::1], types.intp, lanes), lower


def broadcast(builder: Any, scalar: Any) -> Any:
    """Copies a float32 into every lane."""
    empty = ir.Constant(VECTOR, ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, _integers(0))


def split_exponent(builder: Any, value: Any) -> tuple[Any, Any]:
    """Writes positive lanes as m·2^e with m between √½ and √2, and returns m and e."""
    bits = builder.bitcast(value, _INTEGERS)
    lowest = int(np.float32(math.sqrt(0.5)).view(np.int32))
    exponent = builder.ashr(builder.sub(bits, _integers(lowest)), _integers(23))
    mantissa = builder.sub(bits, builder.shl(exponent, _integers(23)))
    return builder.bitcast(mantissa, VECTOR), builder.sitofp(exponent, VECTOR)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)
