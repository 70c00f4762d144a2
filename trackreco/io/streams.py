"""Inputs that can be seeked in, and outputs that appear only when they are complete."""

import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from trackreco.errors import InputError
from trackreco.text import open_binary

STANDARD = "-"


def name_of(path: str) -> str:
    return "standard input" if path == STANDARD else path


@contextmanager
def reading(path: str) -> Iterator[IO[bytes]]:
    """ROOT files cannot be read front to back, so a pipe is first copied to a nameless file."""
    if path == STANDARD and sys.stdin.isatty():
        raise InputError("no input: name a file, or pipe one in")
    with (
        os.fdopen(os.dup(sys.stdin.fileno()), "rb")
        if path == STANDARD
        else open_binary(Path(path)) as stream
    ):
        if stream.seekable():
            yield stream
            return
        with tempfile.TemporaryFile() as spool:
            shutil.copyfileobj(stream, spool)
            spool.seek(0)
            yield spool


def is_pipe(path: str) -> bool:
    """Whether an output is something other than a regular file."""
    try:
        return not stat.S_ISREG(
            (os.fstat(sys.stdout.fileno()) if path == STANDARD else Path(path).stat()).st_mode
        )
    except OSError:
        return False


@contextmanager
def writing(path: str) -> Iterator[IO[bytes]]:
    """Whatever goes wrong within, `path` is either complete or as it was before."""
    if path != STANDARD and Path(path).is_dir():
        raise InputError(f"{path}: is a folder, not a file")
    if path == STANDARD or is_pipe(path):
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            with (
                os.fdopen(os.dup(sys.stdout.fileno()), "wb")
                if path == STANDARD
                else Path(path).open("wb") as out
            ):
                shutil.copyfileobj(spool, out)
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        stream = partial.open("x+b")
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from None
    try:
        with stream:
            yield stream
        partial.replace(target)
    except OSError as error:
        error.filename = error.filename or path
        raise
    finally:
        partial.unlink(missing_ok=True)
