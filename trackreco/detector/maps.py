"""Field maps: their grid, and how they are carried in a ROOT file."""

import base64
import hashlib
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trackreco.errors import InputError
from trackreco.jit import Array

MOST_EMBEDDED_POINTS = 500_000
UNSTATED = "?"  # OPERA writes LENGU and FLUXU for units that only its user knows
ROUNDING = 1e-6  # of a map's extent


@dataclass(frozen=True)
class FieldMap:
    """A field on a rectangular grid, in the units of its file."""

    path: Path  # absolute, since a worker may be in another folder
    knots: tuple[Array, ...]  # the grid's x, y and z
    values: Array  # shape (points, 3), with z running fastest
    units: dict[str, str]  # those of `length` and `field` that the file names

    @cached_property
    def _bytes(self) -> bytes:
        return np.concatenate([*self.knots, self.values.ravel()]).astype("<f8").tobytes()

    @cached_property
    def checksum(self) -> str:
        return hashlib.sha256(self._bytes).hexdigest()

    def stored(self) -> dict[str, Any]:
        """The map for a file's header: whole if it is small, or else by path and checksum."""
        facts: dict[str, Any] = {"sha256": self.checksum} | (
            {"units": self.units} if self.units else {}
        )
        if len(self.values) > MOST_EMBEDDED_POINTS:
            return {"path": str(self.path), **facts}
        data = base64.b64encode(zlib.compress(self._bytes, 1)).decode()
        return {"shape": [len(k) for k in self.knots], "data": data, **facts}


def embedded_map(stored: dict[str, Any]) -> FieldMap:
    numbers = np.frombuffer(zlib.decompress(base64.b64decode(stored["data"])), "<f8")
    *knots, values = np.split(numbers.astype(float), np.cumsum(stored["shape"]))
    return FieldMap(Path(), tuple(knots), values.reshape(-1, 3), stored.get("units", {}))


def _grid_lines(values: Array) -> tuple[Array, Array]:
    """The distinct values, and each one's place. Those that differ by rounding alone are one."""
    distinct, places = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > ROUNDING * np.ptp(distinct)
    return distinct[is_new], (np.cumsum(is_new) - 1)[places]


def on_grid(
    path: Path, table: Array, units: dict[str, str], place: Callable[[int], str]
) -> FieldMap:
    """From rows of x, y, z and the field, in any order. `place` says where a row is in the file."""
    if len(table) == 0:
        raise InputError(f"{path}: it has no grid points")
    knots, places = zip(*(_grid_lines(table[:, axis]) for axis in range(3)))
    shape = [len(values) for values in knots]
    if min(shape) < 2:
        axis = "xyz"[np.argmin(shape)]
        raise InputError(f"{path}: a map needs two values of {axis} or more, not {min(shape)}")
    node = (places[0] * shape[1] + places[1]) * shape[2] + places[2]
    order = np.argsort(node, kind="stable")
    if len(twice := np.flatnonzero(np.diff(node[order]) == 0)):
        first, second = (place(row) for row in order[twice[0] : twice[0] + 2])
        raise InputError(f"{path}, {second}: this grid point is also on {first}")
    if len(node) < math.prod(shape):
        absent = np.argmax(np.append(node[order] != np.arange(len(node)), True))
        point = ", ".join(f"{k[i]:g}" for k, i in zip(knots, np.unravel_index(absent, shape)))
        raise InputError(f"{path}: the grid of {' × '.join(map(str, shape))} lacks ({point})")
    return FieldMap(path.absolute(), tuple(knots), table[order, 3:], units)
