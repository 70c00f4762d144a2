"""Formulas: NumPy algebra that is written once, and compiled for one track or for SIMD lanes.

A formula is a plain function that does not branch on its numbers. When a kernel calls one, it is
run once on symbols, which write straight-line code in place of the call. Tuples and the array
fields of records arrive as NumPy arrays, and arrays return as nested tuples. If any argument
holds lanes, so does every result. See docs/architecture.md.
"""

from functools import cache, partial
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types

from trackreco.numerics import interpreter
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.codegen import emit_formula, emit_store, result_type
from trackreco.numerics.jit import Function, routine
from trackreco.numerics.numba_internals import (
    Emitter,
    LlvmValue,
    NumbaType,
    Signature,
    replace_calls,
)
from trackreco.numerics.records import CACHE_LINE, R, Record, RecordArray, records
from trackreco.numerics.simd import lane_type_of


def formula(function: Function) -> Function:
    """Lets kernels call a function of small vectors and matrices. Python can still call it too."""
    if interpreter.IS_ON:
        return cast(Function, interpreter.interpret_formula(function))

    @cache
    def signature_for(*kinds: NumbaType) -> Signature:
        return result_type(function, kinds)(*kinds)

    replace_calls(function, signature_for, partial(emit_formula, function))
    return function


@formula
def load(field: Vector | Matrix) -> Vector | Matrix:
    """Returns a copy of an array field of a record, which later writes do not change."""
    return field


def store(target: Any, value: Any) -> None:
    """Writes a formula's result into an array field, or a named tuple into a record.

    The named tuple may have fewer fields than the record. The others are then left as they are.
    """
    if not isinstance(target, np.void):
        target[...] = interpreter.flatten(value).reshape(target.shape)
        return
    for name, member in zip(value._fields, value):
        if isinstance(target[name], np.void | np.ndarray):
            store(target[name], member)
        else:
            target[name] = member


replace_calls(store, types.none, emit_store)


def scratch(record: type[R]) -> R:
    """Returns a record on the stack, which lasts until the calling routine returns.

    Its fields are undefined until they are written.
    """
    return records(record, 1)[0]


def _scratch_signature(record: NumbaType) -> Signature:
    """Returns the signature of `scratch` for one class of record."""
    return numba.from_dtype(record.instance_class.dtype)(record)


def _emit_scratch(emitter: Emitter, _: LlvmValue) -> LlvmValue:
    """Reserves the record of `scratch`. Lanes are aligned, so that each is in one cache line."""
    layout = emitter.signature.return_type
    pointer = emitter.allocate(ir.ArrayType(ir.DoubleType(), -(-layout.size // 8)))
    pointer.align = CACHE_LINE if lane_type_of(layout) else 8
    return emitter.builder.bitcast(pointer, emitter.register_type(layout))


replace_calls(scratch, _scratch_signature, _emit_scratch)


@routine
def append(rows: RecordArray[Record], count: int, row: Record | tuple[Any, ...]) -> int:
    """Writes a row after the first `count` if there is room, and returns the new count.

    The count grows even if there is no room, so that the caller can tell how much was needed.
    """
    if count < len(rows):
        store(rows[count], row)
    return count + 1
