"""The one place where the bytes of a user's text file become text.

A file may be compressed, may be in UTF-8, UTF-16, UTF-32 or Windows-1252, and may have any line
ends.
"""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from trackreco.core.compression import peek, unpacked
from trackreco.core.errors import InputError

MAX_LINE_LENGTH = 16_000_000  # [characters] It bounds the memory that a wrong file can take.
_PLAIN_SPACES = str.maketrans("\xa0\u2009\u202f", "   ")  # For non-breaking and thin ones.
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
    except ValueError:
        raise InputError(f"{str(path)!r}: no file can have this name") from None


def decode_lines(stream: IO[bytes], name: str) -> Iterator[str]:
    """Yields the lines of a seekable stream, with plain spaces for non-breaking ones.

    The `name` stands for the stream in error messages.
    """
    with (
        unpacked(stream, name) as (content, characters_left),
        io.TextIOWrapper(content, _guess_encoding(peek(content, 4)), "trackreco.western") as text,
    ):
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
            if "\0" in line:
                raise InputError(f"{name}, line {number}: this is not a text file")
            if len(line) > MAX_LINE_LENGTH:
                cause = f"longer than the limit of {MAX_LINE_LENGTH:,} characters"
                raise InputError(f"{name}, line {number}: {cause}")
            if (characters_left := characters_left - len(line)) < 0:
                cause = (
                    "it unpacks to over a thousand times its size; if it should, unpack it first"
                )
                raise InputError(f"{name}: {cause}")
            # Files that were joined have a byte order mark at the start of each.
            yield line if line.isascii() else line.lstrip("\ufeff").translate(_PLAIN_SPACES)


def read_lines(path: Path) -> Iterator[str]:
    """Yields the lines of a file. A pipe cannot seek, so it is first read into memory."""
    with open_binary(path) as stream:
        yield from decode_lines(
            stream if stream.seekable() else io.BytesIO(stream.read()), str(path)
        )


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
