"""Runs kernels and formulas as plain Python, for debugging. `NUMBA_DISABLE_JIT=1` turns it on.

Kernels and formulas then see the same values as when they are compiled: records whose fields are
attributes, tuples in kernels, and arrays in formulas. SIMD lanes are a NumPy array with one
element for each lane. The results agree with the compiled ones to rounding, because only those
fuse multiplications with additions.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

import numba
import numpy as np

from trackreco.numerics.arrays import Array
from trackreco.numerics.records import CACHE_LINE
from trackreco.numerics.tracing import Symbol, value_of

IS_ON = bool(numba.config.DISABLE_JIT)

# On single numbers, Python's operators are ten times as fast as NumPy's functions.
_OPERATORS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}
# Whether the caller is a kernel or a routine, and not a formula or ordinary Python.
_in_kernel = ContextVar("in_kernel", default=False)


def interpret_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function that runs a kernel in Python, where a division by zero is no error."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        keywords = {name: _kernel_argument(value) for name, value in keywords.items()}
        with _running(is_kernel=True), np.errstate(all="ignore"):
            return function(*map(_kernel_argument, arguments), **keywords)

    return run


def interpret_formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function that translates between a kernel's values and those of a formula."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if not _in_kernel.get():
            return function(*arguments)
        back_end = _NumpyBackEnd(_lane_type(arguments))
        with _running(is_kernel=False):
            return back_end.pack(function(*map(back_end.read, arguments)))

    return run


@contextmanager
def _running(is_kernel: bool) -> Iterator[None]:
    """Notes what kind of function runs within the block."""
    token = _in_kernel.set(is_kernel)
    try:
        yield
    finally:
        _in_kernel.reset(token)


def _kernel_argument(value: Any) -> Any:
    """Gives the fields of records as attributes, and floats as NumPy's, which may divide by 0."""
    if isinstance(value, tuple):
        members = map(_kernel_argument, value)
        return type(value)(*members) if hasattr(value, "_fields") else tuple(members)
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return value.view(np.dtype((_WideningRecord, value.dtype)))
    return np.float64(value) if isinstance(value, float) else _widen(value)


def _widen(value: Any) -> Any:
    """Gives int32 as int64. numba computes with 64 bits, where NumPy would overflow."""
    if isinstance(value, np.int32):
        return np.int64(value)
    is_narrow = isinstance(value, np.ndarray) and value.dtype == np.int32
    return value.view(_WideningArray) if is_narrow else value


class _WideningArray(np.ndarray[Any, Any]):
    """An array of int32 whose elements are read as int64."""

    def __getitem__(self, key: Any) -> Any:
        return _widen(super().__getitem__(key))

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))


class _WideningRecord(np.record):  # type: ignore[misc]
    """A record whose fields of int32 are read as int64."""

    def __getattribute__(self, name: str) -> Any:
        return _widen(super().__getattribute__(name))


def flatten(value: Any) -> Array:
    """Returns the numbers of nested tuples, or their lanes, one after another."""
    return (
        np.concatenate(list(map(flatten, value))) if isinstance(value, tuple) else np.ravel(value)
    )


def holds_lanes(element: np.dtype[Any], shape: tuple[int, ...]) -> bool:
    """Tells whether the last axis of an array of this type and shape is one SIMD value."""
    return element.kind == "f" and bool(shape) and shape[-1] * element.itemsize == CACHE_LINE


def _lane_type(value: Any) -> np.dtype[Any] | None:
    """Returns the type of the numbers in the first lanes within a value or a dtype, if any."""
    if isinstance(value, np.ndarray | np.void):
        value = np.dtype((value.dtype, value.shape))
    if isinstance(value, np.dtype):
        if value.names is None:
            return value.base if holds_lanes(value.base, value.shape) else None
        value = tuple(value[name] for name in value.names)
    members = map(_lane_type, value) if isinstance(value, tuple) else ()
    return next((element for element in members if element is not None), None)


class _NumpyBackEnd:
    """Computes each operation of a formula at once, in float64 or in lanes of `element`."""

    def __init__(self, element: np.dtype[Any] | None) -> None:
        self.element = element

    def constant(self, number: Any) -> Any:
        """Returns a number as float64, or copied into every lane."""
        if self.element is None:
            return np.float64(number)
        return np.full(CACHE_LINE // self.element.itemsize, number, self.element)

    def apply(self, operation: str, *values: Any) -> Any:
        """Applies the NumPy function of this name."""
        if operation in _OPERATORS:
            return _OPERATORS[operation](*values)
        return getattr(np, operation)(*values)[()]

    def read(self, value: Any) -> Any:
        """Turns a kernel's value into what a formula sees."""
        if isinstance(value, np.void):
            return _InterpretedRecord(self, value)
        if hasattr(value, "_fields"):
            return type(value)(*map(self.read, value))
        is_array = isinstance(value, np.ndarray)
        if is_array and value.ndim == 1 and holds_lanes(value.dtype, value.shape):
            return Symbol(self, value.copy())
        if is_array or isinstance(value, tuple):
            return np.array([self.read(member) for member in value], dtype=object)
        return Symbol(self, self.constant(value))

    def pack(self, result: Any) -> Any:
        """Turns a formula's result into what a kernel sees."""
        if hasattr(result, "_fields"):
            return type(result)(*map(self.pack, result))
        if isinstance(result, tuple | np.ndarray):
            return tuple(map(self.pack, result))
        return value_of(self, result)


class _InterpretedRecord:
    """A record as a formula sees it."""

    def __init__(self, back_end: _NumpyBackEnd, record: np.void) -> None:
        self._back_end, self._record = back_end, record

    def __repr__(self) -> str:
        return repr(self._record)

    def __getattr__(self, name: str) -> Any:
        if name not in (self._record.dtype.names or ()):
            raise AttributeError(f"the record has no field '{name}'")
        value = self._back_end.read(self._record[name])
        setattr(self, name, value)
        return value
