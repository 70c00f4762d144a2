"""Formulas: NumPy algebra written once, and compiled for one track or for a track in each lane.

A formula is a plain function without branches on its numbers. When a kernel calls one, it is
run once on symbols, which write straight-line code in place of the call. Tuples and the array
fields of records arrive as NumPy arrays, and arrays return as nested tuples. If any argument
holds lanes, so does every result. See docs/architecture.md.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from trackreco.jit import CACHE_LINE, Array, Function, routine
from trackreco.lanes import address_in, broadcast, lanes_in
from trackreco.symbols import Code, Condition, Symbol


def formula(function: Function) -> Function:
    """Lets kernels call `function`. Python and other formulas call it as it is."""
    result_types: dict[Any, Any] = {}

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            arguments = tuple(map(types.unliteral, arguments))
            if arguments not in result_types:
                result_types[arguments] = _rehearse(function, arguments)
            return result_types[arguments](*arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Code(builder, lanes_in(signature.args))
        reader = _Reader(context, code)
        result = function(*map(reader.read, signature.args, values))
        return _pack(context, code, signature.return_type, result)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


@formula
def load(source: Any) -> Any:
    """The value of an array field of a record, as it is now."""
    return source


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, target: Any, value: Any) -> Any:
    """Writes a formula's result into an array field, or a named tuple into a record's fields."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, target, values[0])
        _write(context, builder, target, address, value, values[1])
        return context.get_dummy_value()

    return types.none(target, value), lower


@intrinsic  # type: ignore[untyped-decorator]
def scratch(_: Any, dtype: Any) -> Any:
    """An uninitialised record that lasts until the calling routine returns."""

    def lower(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        words = ir.ArrayType(ir.DoubleType(), -(-dtype.dtype.size // 8))
        pointer = cgutils.alloca_once(builder, words)
        pointer.align = CACHE_LINE if lanes_in(dtype.dtype) else 8
        return builder.bitcast(pointer, context.get_value_type(signature.return_type))

    return dtype.dtype(dtype), lower


@routine
def append(rows: Array, count: int, row: tuple[Any, ...]) -> int:
    """Writes a row if there is room. The count grows either way, so the caller can tell."""
    if count < len(rows):
        store(rows[count], row)
    return count + 1


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.NestedArray):
        return context.make_array(kind)(context, builder, value).data
    return value


def _elements(kind: Any) -> tuple[tuple[int, ...], Any, int]:
    """Of a field: its shape, and the type and size of one element."""
    if not isinstance(kind, types.NestedArray):
        return (), kind, 0
    if lanes := lanes_in(kind):
        return kind.shape[:-1], lanes, lanes.width * lanes.element.bitwidth // 8
    return kind.shape, kind.dtype, kind.dtype.bitwidth // 8


class _Reader:
    """Turns a kernel's values into symbols. Without a context, it makes placeholders."""

    def __init__(self, context: Any, code: Code) -> None:
        self.context, self.code, self.builder = context, code, code.builder

    def read(self, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            values = cgutils.unpack_tuple(self.builder, value) if self.context else [0] * len(kind)
            members = list(map(self.read, kind, values))
            if isinstance(kind, types.BaseNamedTuple):
                return kind.instance_class(*members)
            return np.array(members, dtype=object)
        if isinstance(kind, types.Record | types.NestedArray):
            address = self.context and _address(self.context, self.builder, kind, value)
            return self.fetch(kind, address, 0)
        if not self.context:
            return Symbol(self.code, ir.Constant(self.code.type, ir.Undefined))
        if kind != (lanes := self.code.lanes):
            precision = lanes.element if lanes else types.float64
            value = self.context.cast(self.builder, value, kind, precision)
            value = broadcast(self.builder, lanes, value) if lanes else value
        return Symbol(self.code, value)

    def fetch(self, kind: Any, address: Any, offset: int) -> Any:
        if isinstance(kind, types.Record):
            return _Fields(self, kind, address, offset)
        if isinstance(kind, types.NestedArray):
            shape, element, size = _elements(kind)
            flat = [
                self.fetch(element, address, offset + i * size) for i in range(math.prod(shape))
            ]
            return np.array(flat, dtype=object).reshape(shape)[()]
        if not self.context:
            return self.read(kind, None)
        pointer = address_in(self.builder, address, offset, self.context.get_data_type(kind))
        return self.read(kind, self.builder.load(pointer, align=1))


class _Fields:
    """A record as a formula sees it. Only the fields that it asks for are loaded."""

    def __init__(self, reader: _Reader, kind: Any, address: Any, offset: int) -> None:
        self._source = reader, kind, address, offset

    def __getattr__(self, name: str) -> Any:
        reader, kind, address, offset = self._source
        if name not in kind.fields:
            raise AttributeError(f"the record has no field '{name}'")
        value = reader.fetch(kind.typeof(name), address, offset + kind.offset(name))
        setattr(self, name, value)
        return value


def _rehearse(function: Any, arguments: Any) -> Any:
    """Runs a formula on placeholders, to learn the type of its result."""
    host = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "rehearsal")
    code = Code(ir.IRBuilder(host.append_basic_block()), lanes_in(arguments))
    reader = _Reader(None, code)
    return _type_of(function(*(reader.read(kind, None) for kind in arguments)), code)


def _type_of(result: Any, code: Code) -> Any:
    if isinstance(result, tuple | np.ndarray):
        members = [_type_of(member, code) for member in result]
        named = type(result) if hasattr(result, "_fields") else None
        return types.BaseTuple.from_types(members, named)
    if isinstance(result, Condition):
        if code.lanes:
            raise TypeError("a formula on lanes returns numbers; use where(condition, 1, 0)")
        return types.boolean
    return code.lanes or types.float64


def _pack(context: Any, code: Code, kind: Any, result: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = [_pack(context, code, *pair) for pair in zip(kind, result)]
        return context.make_tuple(code.builder, kind, members)
    return result.value if isinstance(result, Condition) else code.value(result)


def _write(context: Any, builder: Any, target: Any, address: Any, kind: Any, value: Any) -> None:
    if isinstance(target, types.Record):
        for name, member, part in zip(kind.fields, kind, cgutils.unpack_tuple(builder, value)):
            field = address_in(builder, address, target.offset(name), cgutils.int8_t)
            _write(context, builder, target.typeof(name), field, member, part)
        return
    shape, element, size = _elements(target)
    leaves = _leaves(builder, kind, value)
    if len(leaves) != math.prod(shape):
        raise TypeError(f"cannot store {kind} in {target}")
    for i, (leaf_kind, leaf) in enumerate(leaves):
        leaf = context.cast(builder, leaf, leaf_kind, element)
        builder.store(leaf, address_in(builder, address, i * size, leaf.type), align=1)


def _leaves(builder: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
    if not isinstance(kind, types.BaseTuple):
        return [(kind, value)]
    members = zip(kind, cgutils.unpack_tuple(builder, value))
    return [leaf for member in members for leaf in _leaves(builder, *member)]
