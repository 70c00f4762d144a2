"""Copies several records into one that has their fields `in_lanes_of` them, and back."""

import math
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from trackreco.lanes import Lanes, address_in, lanes_in, shuffled


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def gather(_: Any, block: Any, rows: Any, indices: Any, fields: Any = None) -> Any:
    """Fills each lane of a block from the row with its index. A negative index gives zeros.

    `fields` is a literal text of their names. By default it takes all that the block has.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blank = ir.Constant(ir.ArrayType(cgutils.int8_t, rows.dtype.size), None)
        zeros = cgutils.global_constant(builder, ".zeros", blank)
        addresses = _addresses(context, builder, signature, values, zeros)
        for kind, start, places in _tiles(block, rows.dtype, fields):
            part = ir.VectorType(kind.vector.element, len(places))
            loaded = (builder.load(address_in(builder, a, start, part), align=1) for a in addresses)
            order = [min(k, len(places)) for k in range(kind.width)]
            whole = [shuffled(builder, row, part(ir.Undefined), order) for row in loaded]
            for place, lanes in zip(places, _transposed(builder, whole)):
                builder.store(lanes, address_in(builder, values[0], place, kind.vector), align=1)
        return context.get_dummy_value()

    return types.none(block, rows, indices, fields or types.none), lower


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def scatter(_: Any, block: Any, rows: Any, indices: Any, fields: Any = None) -> Any:
    """Writes each lane of a block to the row with its index, unless that is negative."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        nowhere = cgutils.alloca_once(builder, ir.ArrayType(cgutils.int8_t, rows.dtype.size))
        addresses = _addresses(context, builder, signature, values, nowhere)
        for kind, start, places in _tiles(block, rows.dtype, fields):
            lanes = [
                builder.load(address_in(builder, values[0], place, kind.vector), align=1)
                for place in places
            ]
            lanes += [kind.vector(ir.Undefined)] * (kind.width - len(places))
            for address, row in zip(addresses, _transposed(builder, lanes)):
                part = shuffled(builder, row, row, range(len(places)))
                builder.store(part, address_in(builder, address, start, part.type), align=1)
        return context.get_dummy_value()

    return types.none(block, rows, indices, fields or types.none), lower


def _addresses(context: Any, builder: Any, signature: Any, values: Any, other: Any) -> list[Any]:
    """Of the row of each lane, or else the `other` one."""
    block, *kinds, _ = signature.args
    if any(kind.layout != "C" for kind in kinds) or not (lanes := lanes_in(block)):
        raise TypeError("the block must have lanes, and the arrays be contiguous")
    rows, indices = (
        context.make_array(kind)(context, builder, value).data
        for kind, value in zip(kinds, values[1:])
    )
    addresses = []
    for lane in range(lanes.width):
        index = builder.load(builder.gep(indices, [cgutils.intp_t(lane)]), align=1)
        is_none = builder.icmp_signed("<", index, index.type(0))
        both = (builder.bitcast(a, cgutils.voidptr_t) for a in (other, builder.gep(rows, [index])))
        addresses.append(builder.select(is_none, *both))
    return addresses


def _numbers(
    block: Any, row: Any, place: int, start: int, names: list[str] | None = None
) -> Iterator[tuple[int, int, Lanes]]:
    """Where each number is in a row and in the block. Fields without lanes are left out."""
    if not (kind := lanes_in(block)):
        return
    if isinstance(block, types.Record):
        for name in names or block.fields:
            if lanes_in(block.typeof(name)):
                offsets = place + block.offset(name), start + row.offset(name)
                yield from _numbers(block.typeof(name), row.typeof(name), *offsets)
        return
    if (getattr(row, "dtype", row), getattr(row, "shape", ())) != (kind.element, block.shape[:-1]):
        raise TypeError(f"{block} is not {row} in lanes")
    size = kind.element.bitwidth // 8
    for k in range(math.prod(block.shape[:-1])):
        yield start + k * size, place + k * size * kind.width, kind


def _tiles(block: Any, row: Any, fields: Any) -> list[tuple[Lanes, int, list[int]]]:
    """Numbers that are side by side in a row: their start there, and their places in the block."""
    tiles: list[tuple[Lanes, int, list[int]]] = []
    end, names = -1, fields.literal_value.split() if isinstance(fields, types.Literal) else None
    for start, place, kind in sorted(_numbers(block, row, 0, 0, names)):
        if start != end or len(tiles[-1][2]) == kind.width:
            tiles.append((kind, start, []))
        tiles[-1][2].append(place)
        end = start + kind.element.bitwidth // 8
    return tiles


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Of a square. Each round parts the even elements from the odd ones."""
    width = len(vectors)
    for _ in range(width.bit_length() - 1):
        vectors = [
            shuffled(builder, first, second, range(parity, 2 * width, 2))
            for parity in range(2)
            for first, second in zip(vectors[::2], vectors[1::2])
        ]
    return vectors
