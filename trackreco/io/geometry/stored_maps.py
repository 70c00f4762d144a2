"""Restores the field map that the header of a ROOT file embeds or refers to.

A file may come from anyone, so nothing in its header is trusted. In particular, the header must not
be able to make trackreco show what is in another file.
"""

import base64
import math
import warnings
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from trackreco.core.errors import InputError, InputWarning, warn
from trackreco.geometry.fields.maps import CARTESIAN_COLUMNS, MAX_EMBEDDED_POINTS, FieldMap
from trackreco.io.geometry.field_maps import (
    FORMS,
    file_checksum,
    read_field_map,
    require_regular_file,
)

MAX_FILE_BYTES = 10_000_000_000  # No map is larger, and the checksum of such a file takes long.


class StoredModel(BaseModel):
    """A part of a file's header. Its values must have the right types. It may have other keys."""

    model_config = ConfigDict(strict=True, defer_build=True)


class StoredMap(StoredModel):
    """What a header has of a field map. `FieldMap.stored` writes it."""

    sha256: str
    units: dict[str, str] = {}
    columns: list[str] = list(CARTESIAN_COLUMNS)
    shape: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=3, max_length=3)] = []
    data: str | None = None
    path: str | None = None
    file_sha256: str | None = None


def restore_map(stored: dict[str, Any] | None) -> FieldMap:
    """Returns the map that a checked header embeds, or reads the file that it names."""
    entry = StoredMap.model_validate(stored) if stored else None
    if entry is None or tuple(entry.columns) not in FORMS or not (entry.data or entry.path):
        raise InputError("the header is damaged: it lacks the field map")
    return _embedded_map(entry) if entry.data else _map_in_file(entry)


def unpack(text: str, max_bytes: int) -> bytes | None:
    """Returns the bytes that zlib and base64 made into a text, or None if they fail or are more."""
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(text), max_bytes + 1)
    except (ValueError, zlib.error):
        return None
    return data if len(data) <= max_bytes else None


def _embedded_map(entry: StoredMap) -> FieldMap:
    """Unpacks a map, but never more bytes than its shape calls for, and checks it."""
    damaged = InputError("the header is damaged: its field map is not the one that was stored")
    points = math.prod(entry.shape)
    if not entry.shape or points > MAX_EMBEDDED_POINTS:
        raise damaged
    size = 8 * (sum(entry.shape) + 3 * points)
    data = unpack(entry.data or "", size) or b""
    if len(data) != size or not np.isfinite(numbers := np.frombuffer(data, "<f8")).all():
        raise damaged
    *knots, values = np.split(numbers.astype(float), np.cumsum(entry.shape))
    found = FieldMap(Path(), tuple(knots), values.reshape(-1, 3), entry.units, tuple(entry.columns))
    for name, lines in zip(found.columns, knots):
        if (len(lines) < 2 and name != "phi") or (lines[1:] <= lines[:-1]).any():
            raise damaged
    if found.checksum != entry.sha256 or (found.is_cylindrical and knots[0][0] < 0):
        raise damaged
    return found


def _map_in_file(entry: StoredMap) -> FieldMap:
    """Reads the map that a header names, if that is the very map that it was written with.

    The first release stored only the checksum of the numbers, which takes parsing to check. So
    whatever the parser says is dropped, since it could quote the file.
    """
    path = Path(entry.path or "")
    changed = InputError(f"{path}: the field map has changed; pass -g to use it as it is now")
    if not path.is_absolute():
        raise InputError("the header is damaged: the path of its field map is not absolute")
    require_regular_file(path)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise changed
    if entry.file_sha256 is not None and entry.file_sha256 != file_checksum(path):
        raise changed
    found = _read_quietly(path, entry.sha256, skips_titles=False)
    is_read_alike = found and (found.units, found.columns) == (entry.units, tuple(entry.columns))
    if found is None:  # The first release skipped the lines that it did not understand.
        found = _read_quietly(path, entry.sha256, skips_titles=True)
    if found is None or (not is_read_alike and min(map(len, found.knots)) < 2):
        raise changed
    if not is_read_alike:
        warn(f"{path}: it names other units or columns than it was read with; -g reads it anew")
    checksum = found.file_checksum or file_checksum(path)
    return replace(
        found, units=entry.units, columns=tuple(entry.columns), doubts={}, file_checksum=checksum
    )


def _read_quietly(path: Path, checksum: str, skips_titles: bool) -> FieldMap | None:
    """Returns the map in a file if its numbers have this checksum, and else None."""
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
        found = read_field_map(path, skips_titles)
        return found if found.checksum == checksum else None
    return None
