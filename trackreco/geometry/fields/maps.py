"""Field maps: how their points form a grid, and how they are carried in a ROOT file."""

import base64
import hashlib
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import X, Y, Z
from trackreco.numerics.arrays import FloatArray, IntArray

MAX_EMBEDDED_POINTS = 500_000  # A larger map is not copied into a ROOT file, but referred to.
# It marks a unit that only the user knows, for which OPERA writes LENGU or FLUXU.
UNSTATED_UNIT = "?"
CARTESIAN_COLUMNS = "x", "y", "z", "bx", "by", "bz"
GRID_ROUNDING = 1e-6  # Coordinates that differ by less than this share of a map's extent are one.


@dataclass(frozen=True)
class FieldMap:
    """A magnetic field on a grid in x, y and z, or in r, φ and z, in the units of its file."""

    path: Path  # Its file. The path is absolute, since a worker may run in another folder.
    knots: tuple[FloatArray, ...]  # The grid lines of each axis. A map in r and z has one of φ.
    values: FloatArray  # The field, with shape (points, 3) and with z running fastest.
    units: dict[str, str]  # The units of "length", "field" and "angle", if the file names them.
    columns: tuple[str, ...] = CARTESIAN_COLUMNS  # The three axes, and the three components.
    doubts: dict[str, str] = field(default_factory=dict)  # Why a unit is in doubt, by dimension.
    file_checksum: str | None = None  # The SHA-256 digest of its file, if it is too large to embed.

    @property
    def is_cylindrical(self) -> bool:
        """Returns whether the grid is in r, φ and z."""
        return self.columns[0] == "r"

    @cached_property
    def _bytes(self) -> bytes:
        """Returns the knots and then the values, as little-endian doubles."""
        return np.concatenate([*self.knots, self.values.ravel()]).astype("<f8").tobytes()

    @cached_property
    def checksum(self) -> str:
        """Returns the SHA-256 digest of the map's numbers."""
        return hashlib.sha256(self._bytes).hexdigest()

    def stored(self) -> dict[str, Any]:
        """Returns JSON for a file's header: the whole map if it is small, or else its path."""
        metadata: dict[str, Any] = {"sha256": self.checksum}
        if self.units:
            metadata["units"] = self.units
        if self.is_cylindrical:
            metadata["columns"] = list(self.columns)
        if self.file_checksum:
            return {"path": str(self.path), "file_sha256": self.file_checksum, **metadata}
        data = base64.b64encode(zlib.compress(self._bytes, 1)).decode()
        return {"shape": [len(lines) for lines in self.knots], "data": data, **metadata}


def _grid_lines(coordinates: FloatArray) -> tuple[FloatArray, IntArray]:
    """Returns the grid lines along one axis, and the index of the line of each coordinate."""
    distinct, index = np.unique(coordinates, return_inverse=True)
    extent = GRID_ROUNDING * distinct[-1] - GRID_ROUNDING * distinct[0]
    is_new_line = np.append(True, distinct[1:] > distinct[:-1] + extent)
    return distinct[is_new_line], (np.cumsum(is_new_line) - 1)[index]


def field_map_from_rows(
    path: Path, table: FloatArray, columns: tuple[str, ...], locate_row: Callable[[int], str]
) -> FieldMap:
    """Returns the map, as yet without units, that rows with these `columns` make in any order.

    Each grid point must occur exactly once. For the message of an error, `locate_row` says where a
    row is in the file.
    """
    if len(table) == 0:
        raise InputError(f"{path}: it has no grid points")
    knots, line_index = zip(*(_grid_lines(table[:, axis]) for axis in (X, Y, Z)))
    shape = [len(lines) for lines in knots]
    for axis, count in zip(columns, shape):
        if count < 2 and axis != "phi":
            raise InputError(f"{path}: a map needs two values of {axis} or more, not {count}")
    if columns[0] == "r" and knots[0][0] < 0:
        raise InputError(f"{path}, {locate_row(int(table[:, 0].argmin()))}: r is negative")
    grid_index = (line_index[X] * shape[Y] + line_index[Y]) * shape[Z] + line_index[Z]
    order = np.argsort(grid_index, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(grid_index[order]) == 0)):
        first, second = (locate_row(row) for row in order[repeats[0] : repeats[0] + 2])
        raise InputError(f"{path}, {second}: this grid point is also on {first}")
    if len(grid_index) < math.prod(shape):
        absent = np.argmax(np.append(grid_index[order] != np.arange(len(grid_index)), True))
        point = ", ".join(f"{k[i]:g}" for k, i in zip(knots, np.unravel_index(absent, shape)))
        raise InputError(f"{path}: the grid of {' × '.join(map(str, shape))} lacks ({point})")
    return FieldMap(path.absolute(), tuple(knots), table[order, 3:], {}, columns)
