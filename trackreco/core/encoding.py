"""The one place where the bytes of a user's text file become text.

A file may be gzipped, may be in UTF-8, UTF-16, UTF-32 or Windows-1252, and may have any line ends.
"""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from trackreco.core.errors import InputError

MAX_LINE_LENGTH = 16_000_000  # [characters] It bounds the memory that a wrong file can take.
_GZIP_MAGIC = b"\x1f\x8b"  # The first bytes of a gzipped file.
# Those of UTF-32 come first, because one begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode_as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Reads the bytes that are not UTF-8 as Windows-1252, which keeps µ and °."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("trackreco.western", _decode_as_windows_1252)


def open_binary(path: Path) -> IO[bytes]:
    """Opens a file for reading. If that fails, it raises an InputError that names the file."""
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def decode_lines(stream: IO[bytes], name: str) -> Iterator[str]:
    """Yields the lines of a seekable stream, with plain spaces for non-breaking ones.

    The `name` stands for the stream in error messages.
    """
    try:
        is_gzipped = _peek(stream).startswith(_GZIP_MAGIC)
        source: Any = gzip.GzipFile(fileobj=stream) if is_gzipped else stream
        text = io.TextIOWrapper(source, _guess_encoding(_peek(source)), "trackreco.western")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
            if "\0" in line:
                raise InputError(f"{name}, line {number}: this is not a text file")
            if len(line) > MAX_LINE_LENGTH:
                cause = f"longer than the limit of {MAX_LINE_LENGTH:,} characters"
                raise InputError(f"{name}, line {number}: {cause}")
            yield line.replace("\xa0", " ")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the compressed file is damaged: {error}") from None


def read_lines(path: Path) -> Iterator[str]:
    """Yields the lines of a file. A pipe cannot seek, so it is first read into memory."""
    with open_binary(path) as stream:
        yield from decode_lines(
            stream if stream.seekable() else io.BytesIO(stream.read()), str(path)
        )


def _peek(stream: IO[bytes]) -> bytes:
    """Returns the first four bytes of a stream, and rewinds it."""
    head = stream.read(4)
    stream.seek(0)
    return head


def _guess_encoding(head: bytes) -> str:
    """Returns the encoding of a text that starts with these four bytes.

    Without a byte order mark, UTF-16 shows by the zero byte in each of its ASCII characters.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    by_zero_bytes: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return by_zero_bytes.get(tuple(byte == 0 for byte in head), "utf-8-sig")
