"""Lanes: numbers that one instruction works on, one for each track or candidate.

They fill 512 bits. LLVM splits them over AVX2, SSE or NEON registers where there is no AVX-512.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 16  # of float32
DOUBLE_WIDTH = 8  # of float64


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, number: Any, width: int) -> None:
        super().__init__(name=f"lanes of {element}")
        self.element, self.width, self.vector = element, width, ir.VectorType(number, width)
        self.suffix = f"v{width}f{element.bitwidth}"  # of LLVM's functions


SINGLES = Lanes(types.float32, ir.FloatType(), WIDTH)
DOUBLES = Lanes(types.float64, ir.DoubleType(), DOUBLE_WIDTH)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def in_lanes(name: str, *shape: int) -> tuple[str, type, tuple[int, ...]]:
    """Declares a field of a record that formulas read as lanes of float32."""
    return name, np.float32, (*shape, WIDTH)


def in_lanes_of(dtype: np.dtype[Any], *names: str) -> np.dtype[np.void]:
    """A record that has these fields of another, or all, with lanes in place of their numbers."""
    fields: list[Any] = []
    for name in names or dtype.names or ():
        field = dtype[name]
        if field.names:
            fields.append((name, in_lanes_of(field)))
        else:
            width = WIDTH if field.base == np.float32 else DOUBLE_WIDTH
            fields.append((name, field.base, (*field.shape, width)))
    return np.dtype(fields)


def lanes_in(kind: Any) -> Lanes | None:
    """The lanes that a value of this numba type holds, if any."""
    if isinstance(kind, types.NestedArray):
        fitting = (
            k for k in (SINGLES, DOUBLES) if (k.element, k.width) == (kind.dtype, kind.shape[-1])
        )
        return next(fitting, None)
    if isinstance(kind, types.Record):
        kind = [field.type for field in kind.fields.values()]
    if isinstance(kind, types.BaseTuple | tuple | list):
        return next(filter(None, map(lanes_in, kind)), None)
    return kind if isinstance(kind, Lanes) else None


@intrinsic  # type: ignore[untyped-decorator]
def positive(_: Any, kind: Any) -> Any:
    """A bit for each lane that is above zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.fcmp_ordered(">", values[0], ir.Constant(kind.vector, [0.0] * kind.width))
        return builder.zext(builder.bitcast(mask, ir.IntType(kind.width)), ir.IntType(64))

    return types.int64(kind), lower


@intrinsic  # type: ignore[untyped-decorator]
def first_of(_: Any, bits: Any) -> Any:
    """The lowest lane among these bits, and the other bits."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lane = builder.cttz(values[0], cgutils.true_bit)
        rest = builder.and_(values[0], builder.sub(values[0], values[0].type(1)))
        return context.make_tuple(builder, signature.return_type, (lane, rest))

    return types.UniTuple(types.int64, 2)(types.int64), lower


@intrinsic  # type: ignore[untyped-decorator]
def lane_numbers(_: Any) -> Any:
    """0, 1, 2 and so on, as float32."""
    return SINGLES(), lambda *_: SINGLES.vector([float(lane) for lane in range(WIDTH)])


def _reduction(name: str) -> Any:
    def reduced(_: Any, kind: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            shape = ir.FunctionType(kind.vector.element, [kind.vector])
            full_name = f"llvm.vector.reduce.{name}.{kind.suffix}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, shape, full_name), values
            )

        return kind.element(kind), lower

    return intrinsic(reduced)


lowest, highest = _reduction("fmin"), _reduction("fmax")  # of the lanes that are not NaN


@intrinsic  # type: ignore[untyped-decorator]
def spread(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Writes lanes of float32 to consecutive elements of a contiguous float64 array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        doubles = ir.VectorType(ir.DoubleType(), WIDTH)
        first = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, [values[1]]
        )
        builder.store(
            builder.fpext(values[2], doubles), builder.bitcast(first, doubles.as_pointer()), align=8
        )
        return context.get_dummy_value()

    return types.none(types.float64[::1], types.intp, SINGLES), lower


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to bring an element of a contiguous array into the cache."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, values[1:]
        )
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # to read, to keep, and data
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *hints])
        return context.get_dummy_value()

    return types.none(array, types.intp), lower


def address_in(builder: Any, address: Any, offset: int, pointee: Any) -> Any:
    """A pointer to so many bytes further on."""
    start = builder.bitcast(address, cgutils.voidptr_t)
    return builder.bitcast(builder.gep(start, [cgutils.intp_t(offset)]), pointee.as_pointer())


def shuffled(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """The elements at these places of two vectors that are put end to end."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(first, second, order)


def broadcast(builder: Any, kind: Lanes, scalar: Any) -> Any:
    """Copies a number into every lane."""
    empty = ir.Constant(kind.vector, ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return shuffled(builder, first, empty, [0] * kind.width)


def split_exponent(builder: Any, kind: Lanes, value: Any) -> tuple[Any, Any]:
    """Writes positive lanes as m·2^e with m between √½ and √2, and returns m and e."""
    integers, root = ir.VectorType(ir.IntType(kind.element.bitwidth), kind.width), math.sqrt(0.5)
    least = np.array(root, kind.element.name)
    start, digits = (
        ir.Constant(integers, [int(number)] * kind.width)
        for number in (least.view(f"i{least.itemsize}"), np.finfo(least.dtype).nmant)
    )
    bits = builder.bitcast(value, integers)
    exponent = builder.ashr(builder.sub(bits, start), digits)
    mantissa = builder.sub(bits, builder.shl(exponent, digits))
    return builder.bitcast(mantissa, kind.vector), builder.sitofp(exponent, kind.vector)
