"""Copies several records into the SIMD lanes of one record, and back.

The record in lanes is declared with the keyword `lanes` of `Record`. In compiled code, the numbers
that lie side by side in a row are loaded together, and then transposed in registers.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from trackreco.numerics.arrays import Array, IntArray
from trackreco.numerics.interpreter import holds_lanes
from trackreco.numerics.numba_internals import (
    Emitter,
    LlvmValue,
    NumbaType,
    Signature,
    replace_calls,
)
from trackreco.numerics.records import Record, RecordArray, select_fields
from trackreco.numerics.simd import LaneType, lane_type_of, shuffle


def gather(batch: Record, rows: RecordArray[Record], indices: IntArray, fields: str = "") -> None:
    """Fills each lane of `batch` from the row with its index. A negative index gives zeros.

    `fields` is a literal text that names the fields to copy, such as "centre hit.position". By
    default, all that have lanes are copied.
    """
    for lanes, column in _columns(batch, rows, fields.split()):
        for lane in range(lanes.shape[-1]):
            lanes[..., lane] = column[indices[lane]] if indices[lane] >= 0 else 0


def scatter(batch: Record, rows: RecordArray[Record], indices: IntArray, fields: str = "") -> None:
    """Writes each lane of `batch` to the row with its index, unless that index is negative."""
    for lanes, column in _columns(batch, rows, fields.split()):
        for lane in range(lanes.shape[-1]):
            if indices[lane] >= 0:
                column[indices[lane]] = lanes[..., lane]


def _columns(batch: Any, rows: Any, paths: list[str]) -> Iterator[tuple[Array, Array]]:
    """Yields each chosen field of a record in lanes, with the same column of the rows."""
    for name, inner in select_fields(batch.dtype.names, paths).items():
        if isinstance(field := batch[name], np.void):
            yield from _columns(field, rows[name], inner)
        elif holds_lanes(field.dtype, field.shape):
            yield field, rows[name]


class _Tile(NamedTuple):
    """Numbers that lie side by side in a row, and are at most as many as there are lanes."""

    kind: LaneType  # The type of their lanes.
    start: int  # [bytes] Where the first is in the row.
    places: list[int]  # [bytes] Where the lanes of each are in the batch.


def _emit_gather(emitter: Emitter, batch: LlvmValue, *arguments: LlvmValue) -> None:
    """Loads each tile from the row of every lane, transposes it, and stores it in the batch."""
    builder, row_size = emitter.builder, emitter.signature.args[1].dtype.size
    zeros = emitter.constant(".zeros", ir.Constant(ir.ArrayType(ir.IntType(8), row_size), None))
    addresses = _row_addresses(emitter, arguments[0], arguments[1], zeros)
    for kind, start, places in _tiles(emitter.signature):
        part = ir.VectorType(kind.vector.element, len(places))
        loaded = (builder.load(emitter.pointer_at(a, start, part), align=1) for a in addresses)
        order = [min(k, len(places)) for k in range(kind.width)]
        padded = [shuffle(builder, row, part(ir.Undefined), order) for row in loaded]
        for place, lanes in zip(places, _transpose(builder, padded)):
            builder.store(lanes, emitter.pointer_at(batch, place, kind.vector), align=1)


def _emit_scatter(emitter: Emitter, batch: LlvmValue, *arguments: LlvmValue) -> None:
    """Loads each tile from the batch, transposes it, and stores it in the row of every lane."""
    builder, row_size = emitter.builder, emitter.signature.args[1].dtype.size
    discarded = emitter.allocate(ir.ArrayType(ir.IntType(8), row_size))
    addresses = _row_addresses(emitter, arguments[0], arguments[1], discarded)
    for kind, start, places in _tiles(emitter.signature):
        lanes = [
            builder.load(emitter.pointer_at(batch, place, kind.vector), align=1) for place in places
        ]
        lanes += [kind.vector(ir.Undefined)] * (kind.width - len(places))
        for address, row in zip(addresses, _transpose(builder, lanes)):
            part = shuffle(builder, row, row, range(len(places)))
            builder.store(part, emitter.pointer_at(address, start, part.type), align=1)


replace_calls(gather, types.none, _emit_gather, keep_literals=True)
replace_calls(scatter, types.none, _emit_scatter, keep_literals=True)


def _row_addresses(
    emitter: Emitter, rows: LlvmValue, indices: LlvmValue, fallback: LlvmValue
) -> list[LlvmValue]:
    """Returns the address of each lane's row, or `fallback` where its index is negative."""
    builder, (batch, *kinds) = emitter.builder, emitter.signature.args[:3]
    if any(kind.layout != "C" for kind in kinds) or not (lanes := lane_type_of(batch)):
        raise TypeError("the batch must have lanes, and the arrays be contiguous")
    rows, indices = map(emitter.array_data, kinds, (rows, indices))
    addresses, pointer = [], ir.IntType(8).as_pointer()
    for lane in range(lanes.width):
        index = builder.load(builder.gep(indices, [ir.IntType(64)(lane)]), align=1)
        is_none = builder.icmp_signed("<", index, index.type(0))
        both = (builder.bitcast(a, pointer) for a in (fallback, builder.gep(rows, [index])))
        addresses.append(builder.select(is_none, *both))
    return addresses


def _tiles(signature: Signature) -> list[_Tile]:
    """Groups the numbers that a call copies into tiles."""
    batch, rows, _, *fields = signature.args
    paths = fields[0].literal_value.split() if fields else []
    tiles: list[_Tile] = []
    end = -1
    for start, place, kind in sorted(_numbers(batch, rows.dtype, 0, 0, paths)):
        if start != end or len(tiles[-1].places) == kind.width:
            tiles.append(_Tile(kind, start, []))
        tiles[-1].places.append(place)
        end = start + kind.bits // 8
    return tiles


def _numbers(
    batch: NumbaType, row: NumbaType, place: int, start: int, paths: list[str]
) -> Iterator[tuple[int, int, LaneType]]:
    """Yields where each number is in a row and in the batch, and the type of its lanes."""
    if isinstance(batch, types.Record):
        for name, inner in select_fields(batch.fields, paths).items():
            if lane_type_of(batch.typeof(name)):
                offsets = place + batch.offset(name), start + row.offset(name)
                yield from _numbers(batch.typeof(name), row.typeof(name), *offsets, inner)
        return
    kind = lane_type_of(batch)
    assert kind is not None
    if (getattr(row, "dtype", row), getattr(row, "shape", ())) != (kind.element, batch.shape[:-1]):
        raise TypeError(f"{batch} is not {row} in lanes")
    size = kind.bits // 8
    for k in range(math.prod(batch.shape[:-1])):
        yield start + k * size, place + k * size * kind.width, kind


def _transpose(builder: ir.IRBuilder, vectors: list[LlvmValue]) -> list[LlvmValue]:
    """Transposes a square of vectors. Each round parts the even elements from the odd ones."""
    width = len(vectors)
    for _ in range(width.bit_length() - 1):
        vectors = [
            shuffle(builder, first, second, range(parity, 2 * width, 2))
            for parity in range(2)
            for first, second in zip(vectors[::2], vectors[1::2])
        ]
    return vectors
