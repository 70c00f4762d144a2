"""Opens a compressed file, which is known by its first bytes and not by its name."""

import bz2
import gzip
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

from trackreco.core.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

# A file may unpack to the larger of these sizes. gzip cannot exceed the ratio, and real tables stay
# far below it, but a few kilobytes of bz2 could fill any memory.
MAX_EXPANSION = 1100
ALWAYS_ALLOWED_BYTES = 64_000_000

# What the libraries raise for a damaged file. zipfile has RuntimeError for an encrypted one.
_DAMAGE = (
    *(EOFError, OSError, ValueError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile),
)


def peek(stream: IO[bytes], count: int) -> bytes:
    """Returns the first bytes of a stream, and rewinds it."""
    head = stream.read(count)
    stream.seek(0)
    return head


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    """Opens the one file in a zip archive. The hidden files that macOS adds do not count."""
    archive = zipfile.ZipFile(stream)
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError("it is a spreadsheet; save its table as CSV")
    if len(names) != 1:
        raise InputError(f"a zip archive must hold one file, and this has {len(names)}")
    return archive.open(names[0])


# The function that opens each format, by the first bytes of its files.
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"PK\x03\x04": _only_member,
}


@contextmanager
def unpacked(stream: IO[bytes], name: str) -> Iterator[tuple[IO[bytes], int]]:
    """Yields the content of a seekable stream, and the most bytes that it may have.

    Damage that shows while the content is read becomes an error about the file of this `name`.
    """
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    head, limit = peek(stream, 6), max(MAX_EXPANSION * size, ALWAYS_ALLOWED_BYTES)
    opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
    if opener is None:
        yield stream, limit
        return
    try:
        try:
            content = opener(stream)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        yield content, limit
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name}: the compressed file is damaged: {error}") from None
