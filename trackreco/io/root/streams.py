"""Opens inputs so that they are seekable, and outputs so that they appear only when complete."""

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

from trackreco.core.encoding import open_binary
from trackreco.core.errors import InputError

STANDARD = "-"  # The path that stands for standard input or output.
STDIN, STDOUT = 0, 1  # Their file descriptors.
_ACCESS_LIST = "system.posix_acl_access"  # The attribute in which Linux keeps a file's ACL.
_UNFINISHED = set[Path]()  # The hidden files that are being written.


def name_of(path: str) -> str:
    """Returns what messages call an input."""
    return "standard input" if path == STANDARD else path


@contextmanager
def reading(path: str) -> Iterator[IO[bytes]]:
    """Opens a file, a pipe or standard input, and yields a seekable stream.

    ROOT files cannot be read front to back, so a pipe is first copied to a nameless file.
    """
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
    """Yields a nameless temporary file. If its disk fills up, the error says where that is."""
    try:
        with tempfile.TemporaryFile() as spool:
            yield spool
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT) and not error.filename:
            error.filename = f"the output, or its copy in {tempfile.gettempdir()} (TMPDIR)"
        raise


def _identity(path: str, descriptor: int) -> tuple[int, int] | None:
    """Returns the device and the inode of a regular file, or None for anything else.

    For the path "-", it is the file that is open as `descriptor`.
    """
    with suppress(OSError):
        status = os.fstat(descriptor) if path == STANDARD else Path(path).stat()
        return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
    return None


def check_outputs(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """Refuses an output that would replace an input or another output, and so lose data."""
    read = {_identity(path, STDIN) for path in inputs} - {None}
    places = [path if path == STANDARD else Path(path).resolve() for path in outputs]
    for path, place in zip(outputs, places):
        name = "standard output" if path == STANDARD else path
        if _identity(path, STDOUT) in read:
            raise InputError(f"{name}: it is an input too; name another output")
        if places.count(place) > 1 and (path == STANDARD or not is_pipe(path)):
            raise InputError(f"{name}: two outputs cannot go to one place")


def is_pipe(path: str) -> bool:
    """Tells whether an output exists and is something other than a regular file."""
    try:
        return not stat.S_ISREG(
            (os.fstat(sys.stdout.fileno()) if path == STANDARD else Path(path).stat()).st_mode
        )
    except OSError:
        return False


@contextmanager
def writing(path: str) -> Iterator[IO[bytes]]:
    """Yields a seekable stream, whose content becomes the output when the `with` block ends.

    Whatever goes wrong within, `path` is either complete or as it was before. A file is written
    beside its target and then renamed, and keeps the permissions of the one that it replaces. A
    pipe is written to a temporary file and then copied.
    """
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
        nameless = _open_nameless(target.parent)
        stream = nameless or partial.open("x+b")
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from None
    _UNFINISHED.add(partial)
    try:
        with stream:
            _copy_permissions(target, stream)  # A private file must never be open to others.
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # Otherwise a full disk or a crash could show only later.
            if nameless:
                _give_name(nameless, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = path
        raise
    finally:
        partial.unlink(missing_ok=True)
        _UNFINISHED.discard(partial)


def remove_unfinished_outputs() -> None:
    """Removes the hidden files that are being written, for a process that must end at once."""
    for path in _UNFINISHED.copy():
        with suppress(OSError):
            path.unlink()


def _copy_permissions(model: Path, stream: IO[bytes]) -> None:
    """Gives an open file the owner, group, mode and access list of another, as far as it may."""
    if sys.platform == "win32" or not model.exists():
        return
    old, descriptor = model.stat(), stream.fileno()
    for owner in -1, old.st_uid:  # A user may choose among their groups, and only root the owner.
        with suppress(OSError):
            os.fchown(descriptor, owner, old.st_gid)
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode) & 0o777)
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(model, _ACCESS_LIST))


def _open_nameless(folder: Path) -> IO[bytes] | None:
    """Opens a file without a name in a folder, or returns None if the system has no such files.

    Linux can name such a file later, so that not even SIGKILL leaves a part of it behind.
    """
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    return None


def _give_name(stream: IO[bytes], path: Path) -> None:
    """Links a nameless file into its folder as `path`, or else copies it there."""
    try:
        os.link(
            f"/proc/self/fd/{stream.fileno()}",
            path,
            src_dir_fd=stream.fileno(),
            follow_symlinks=True,
        )
    except OSError:  # This file system has no such links.
        stream.seek(0)
        with path.open("xb") as copy:
            _copy_permissions(Path(f"/proc/self/fd/{stream.fileno()}"), copy)
            shutil.copyfileobj(stream, copy)
