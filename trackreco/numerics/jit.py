"""The decorators that compile loops.

With the environment variable `NUMBA_DISABLE_JIT=1`, nothing is compiled and all runs as Python.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from trackreco.numerics import interpreter
from trackreco.numerics.kernel_cache import KernelStore
from trackreco.numerics.numba_internals import cache_on_disk, compile_kernel, compile_routine

Function = TypeVar("Function", bound=Callable[..., Any])


def routine(function: Function) -> Function:
    """Compiles a part of a kernel, which is inlined into each caller. Python cannot call it."""
    return function if interpreter.IS_ON else cast(Function, compile_routine(function, inline=True))


def subroutine(function: Function) -> Function:
    """Compiles a routine that is not inlined, because it is large and has several callers."""
    if interpreter.IS_ON:
        return function
    return cast(Function, compile_routine(function, inline=False))


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls. It releases the GIL, and is cached on disk."""
    if interpreter.IS_ON:
        return cast(Function, interpreter.interpret_kernel(function))
    dispatcher = compile_kernel(function)
    cache_on_disk(dispatcher, KernelStore(function))
    return cast(Function, dispatcher)
