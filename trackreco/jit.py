"""How loops are compiled, and where the compiled code is kept."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numpy.typing import NDArray

from trackreco.linking import KernelCompiler, PartCompiler

if sys.platform != "win32":
    import fcntl

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array, with its fields as attributes
Function = TypeVar("Function", bound=Callable[..., Any])

# A literal has a type of its own in numba, for which routines would be compiled again.
_LITERALS = types.IntegerLiteral, types.BooleanLiteral
int64 = cast(Callable[[int], int], np.int64)  # for one within a tuple
uint64 = cast(Callable[[int], int], np.uint64)

_OPTIONS = {
    "fastmath": {"contract"},  # all of fastmath would let NaN pass isfinite
    "error_model": "numpy",  # Python's would raise on 1/0
    "_nrt": False,  # counting references costs more than the arithmetic, so kernels cannot allocate
    "no_cfunc_wrapper": True,
}
_PART = {"no_cpython_wrapper": True, "pipeline_class": PartCompiler}
CACHE_LINE = 64
_IMPORT = re.compile(r"^from trackreco([\w.]*) import ([\w, ]*)", re.MULTILINE)
_PACKAGE = Path(__file__).parent


def _compiled(function: Function, copied: bool, **options: Any) -> Any:
    """numba would take `forceinline` from the first caller, unless it is stated."""
    compiled: Any = numba.njit(forceinline=copied, **options, **_OPTIONS)(function)
    template_for = compiled.get_call_template
    compiled.get_call_template = lambda kinds, keywords: template_for(
        tuple(kind.literal_type if isinstance(kind, _LITERALS) else kind for kind in kinds),
        keywords,
    )
    return compiled


def routine(function: Function) -> Function:
    """Compiles a part of a kernel, which is copied into each caller. Python cannot call it."""
    return cast(Function, _compiled(function, copied=True, **_PART))


def subroutine(function: Function) -> Function:
    """A routine that is called and not copied, because it is large and has several callers."""
    return cast(Function, _compiled(function, copied=False, **_PART))


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls, releases the GIL in it, and keeps it on disk."""
    compiled = _compiled(function, copied=False, nogil=True, pipeline_class=KernelCompiler)
    if (root := cache_folder()) is not None:
        # numba notices edits to the kernel's own file only, so the folder's name covers the rest.
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(root / _digest(Path(function.__code__.co_filename)))
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = users_folder
        _compile_in_turn(compiled, Path(compiled._cache.cache_path, f"{function.__name__}.lock"))
        _load_lightly(compiled._cache)
    return cast(Function, compiled)


def _compile_in_turn(compiled: Any, lock_file: Path) -> None:
    """Of several processes, one compiles a kernel and the others then load it.

    That spares their work, and two that saved different signatures at once could swap their code.
    """
    compile_now = compiled.compile

    def locked(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as held:  # in this order, or threads could jam
            if sys.platform != "win32":
                with suppress(OSError):  # a cache is optional
                    fcntl.flock(held.enter_context(lock_file.open("w")), fcntl.LOCK_EX)
            return compile_now(signature)

    compiled.compile = locked


def _load_lightly(disk: Any) -> None:
    """numba would first set up all that it needs for compiling, which takes half a second."""

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with disk._guard_against_spurious_io_errors():
            return disk._load_overload(signature, context)

    disk.load_overload = load


def when_compiling(announce: Callable[[], None]) -> None:
    """Calls `announce` once, if and when anything has to be compiled."""
    once = cache(announce)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            once()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def records(dtype: np.dtype[Any], count: int) -> Array:
    """Zeroed records whose fields are attributes in Python too. They start on a cache line."""
    size = int(count) * dtype.itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE :][:size].view(np.dtype((np.record, dtype)))


def filled(dtype: np.dtype[Any], guess: int, fill: Callable[[Array], int]) -> Array:
    """Runs a kernel whose output has an unknown size. It returns how many records it needs."""
    out = np.empty(max(guess, 16), dtype)
    while (needed := fill(out)) > len(out):
        out = np.empty(max(needed, 2 * len(out)), dtype)
    return out[:needed]


@cache
def cache_folder() -> Path | None:
    """The first usable place for compiled code. Code is loaded from it, so it must be our own."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if chosen := os.environ.get("TRACKRECO_CACHE"):
        folders = [Path(chosen).absolute()]
    else:
        folders = [Path(home, "trackreco"), Path(tempfile.gettempdir(), f"trackreco-{user}")]
    for folder in filter(Path.is_absolute, folders):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and (chosen or folder.stat().st_uid == user):
                return folder
        except OSError:
            continue
    return None


@cache
def _digest(source: Path) -> str:
    """A digest of a module and of all that it imports from this package, however indirectly."""
    seen, waiting = set(), [source]
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imports(path)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(seen))).hexdigest()[:16]


@cache
def _imports(source: Path) -> list[Path]:
    paths = []
    for module, names in _IMPORT.findall(source.read_text("utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        paths += [base, *(base / name for name in re.findall(r"\w+", names))]
    return [file for path in paths if (file := path.with_suffix(".py")).is_file()]
