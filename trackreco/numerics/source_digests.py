"""Digests of trackreco's own source, by which it knows compiled code or results for its own."""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_IMPORT = re.compile(r"^ *from trackreco([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_PACKAGE = Path(__file__).parents[1]


@cache
def package_digest() -> str:
    """Returns a digest of all the library's modules, wherever and however it is installed."""
    # The commands are inside the package only in some kinds of installation.
    commands = _PACKAGE / "cli"
    return _digest(path for path in _PACKAGE.rglob("*.py") if commands not in path.parents)


@cache
def module_digest(source: Path) -> str:
    """Returns a digest of a module and of all that it imports from trackreco, even indirectly."""
    seen, waiting = set(), [source]
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imported_files(path)
    return _digest(seen)


def _digest(sources: Iterable[Path]) -> str:
    """Returns a digest of what some files hold."""
    return hashlib.sha256(b"".join(sorted(map(_file_digest, sources)))).hexdigest()[:16]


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
