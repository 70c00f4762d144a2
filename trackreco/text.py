"""The one place where the bytes of a user's text file become text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from trackreco.errors import InputError

LONGEST_LINE = 16_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows-1252, which keeps µ and °."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("trackreco.western", _as_western)


def open_binary(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def lines_of(stream: IO[bytes], name: str) -> Iterator[str]:
    """The lines of a seekable stream, whatever its encoding and line ends, gzipped or not."""
    try:
        source: Any = gzip.GzipFile(fileobj=stream) if _head(stream)[:2] == b"\x1f\x8b" else stream
        text = io.TextIOWrapper(source, _encoding(_head(source)), "trackreco.western")
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
            if "\0" in line:
                raise InputError(f"{name}, line {number}: this is not a text file")
            if len(line) > LONGEST_LINE:
                cause = f"longer than the limit of {LONGEST_LINE:,} characters"
                raise InputError(f"{name}, line {number}: {cause}")
            yield line.replace("\xa0", " ")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the compressed file is damaged: {error}") from None


def read_lines(path: Path) -> Iterator[str]:
    with open_binary(path) as stream:
        yield from lines_of(stream if stream.seekable() else io.BytesIO(stream.read()), str(path))


def _head(stream: IO[bytes]) -> bytes:
    head = stream.read(4)
    stream.seek(0)
    return head


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    unmarked = {(False, True, False, True): "utf-16-le", (True, False, True, False): "utf-16-be"}
    return next((e for z, e in unmarked.items() if z == tuple(b == 0 for b in head)), "utf-8-sig")
