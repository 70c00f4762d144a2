"""Inputs that can be seeked in, and outputs that appear only when they are complete."""

import errno
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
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
        with _spool() as spool:
            shutil.copyfileobj(stream, spool)
            spool.seek(0)
            yield spool


@contextmanager
def _spool() -> Iterator[IO[bytes]]:
    try:
        with tempfile.TemporaryFile() as spool:
            yield spool
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT) and not error.filename:
            error.filename = f"the output, or its copy in {tempfile.gettempdir()} (TMPDIR)"
        raise


def _identity(path: str, descriptor: int) -> tuple[int, int] | None:
    """Of a regular file, whatever its name."""
    with suppress(OSError):
        status = os.fstat(descriptor) if path == STANDARD else Path(path).stat()
        return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
    return None


def check_outputs(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """An output must not replace an input, whose data would be lost, or another output."""
    read = {_identity(path, 0) for path in inputs} - {None}
    places = [path if path == STANDARD else Path(path).resolve() for path in outputs]
    for path, place in zip(outputs, places):
        name = "standard output" if path == STANDARD else path
        if _identity(path, 1) in read:
            raise InputError(f"{name}: it is an input too; name another output")
        if places.count(place) > 1 and (path == STANDARD or not is_pipe(path)):
            raise InputError(f"{name}: two outputs cannot go to one place")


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
        with _spool() as spool:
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
        nameless = _nameless(target.parent)
        stream = nameless or partial.open("x+b")
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from None
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # or a full disk, or a crash, could show only later
            if nameless:
                _give_name(nameless, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = path
        raise
    finally:
        partial.unlink(missing_ok=True)


def _nameless(folder: Path) -> IO[bytes] | None:
    """Linux can name such a file later, so that not even SIGKILL leaves a part of it."""
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    return None


def _give_name(stream: IO[bytes], path: Path) -> None:
    try:
        os.link(
            f"/proc/self/fd/{stream.fileno()}",
            path,
            src_dir_fd=stream.fileno(),
            follow_symlinks=True,
        )
    except OSError:  # this file system has no such links
        stream.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(stream, copy)
