"""The decorators that compile loops, and the cache that keeps the compiled code.

With the environment variable `NUMBA_DISABLE_JIT=1`, nothing is compiled and all runs as Python.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from trackreco.numerics import interpreter
from trackreco.numerics.numba_internals import cache_on_disk, compile_kernel, compile_routine

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^ *from trackreco([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_PACKAGE = Path(__file__).parents[1]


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
    if (root := cache_folder()) is not None:
        # numba notices edits to the kernel's own file only, so the folder's name covers the rest.
        cache_on_disk(dispatcher, root / _digest(Path(function.__code__.co_filename)))
    return cast(Function, dispatcher)


@cache
def cache_folder() -> Path | None:
    """Returns the first usable place for compiled code.

    Code is loaded from that place, so it must belong to this user unless they have named it.
    """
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
    """Returns a digest of a module and of all that it imports from trackreco, even indirectly."""
    seen, waiting = set(), [source]
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imported_files(path)
    return hashlib.sha256(b"".join(map(_file_digest, sorted(seen)))).hexdigest()[:16]


@cache
def _file_digest(source: Path) -> bytes:
    """Returns a digest of one file."""
    return hashlib.sha256(source.read_bytes()).digest()


@cache
def _imported_files(source: Path) -> list[Path]:
    """Returns the files of trackreco that a module imports. Parsing it would be too slow."""
    paths = []
    for module, names in _IMPORT.findall(source.read_text("utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        paths.append(base)
        if base.is_dir():  # The names may then be modules.
            paths += [base / name for name in re.findall(r"\w+", names)]
    files = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py") for path in paths)
    # The top of the package imports every stage, and holds no compiled code.
    return [file for file in files if file.is_file() and file.parent != _PACKAGE]
