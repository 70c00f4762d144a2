"""Field maps: reading them, and carrying them in a ROOT file."""

import base64
import hashlib
import math
import zlib
from array import array
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from trackreco.errors import InputError
from trackreco.jit import Array
from trackreco.text import read_lines

MOST_POINTS = 50_000_000
MOST_EMBEDDED_POINTS = 500_000


@dataclass(frozen=True)
class FieldMap:
    """A field on a rectangular grid, in the units of its file."""

    path: Path
    knots: tuple[Array, ...]  # the grid's x, y and z
    values: Array  # shape (points, 3), with z running fastest

    @cached_property
    def _bytes(self) -> bytes:
        return np.concatenate([*self.knots, self.values.ravel()]).astype("<f8").tobytes()

    @cached_property
    def checksum(self) -> str:
        return hashlib.sha256(self._bytes).hexdigest()

    def stored(self) -> dict[str, Any]:
        """The map for a file's header: whole if it is small, or else by path and checksum."""
        if len(self.values) > MOST_EMBEDDED_POINTS:
            return {"path": str(self.path.absolute()), "sha256": self.checksum}
        data = base64.b64encode(zlib.compress(self._bytes, 1)).decode()
        return {"shape": [len(k) for k in self.knots], "data": data, "sha256": self.checksum}


def restore_map(stored: dict[str, Any]) -> FieldMap:
    if "data" in stored:
        numbers = np.frombuffer(zlib.decompress(base64.b64decode(stored["data"])), "<f8")
        *knots, values = np.split(numbers.astype(float), np.cumsum(stored["shape"]))
        return FieldMap(Path(), tuple(knots), values.reshape(-1, 3))
    found = read_map(Path(stored["path"]))
    if found.checksum != stored["sha256"]:
        raise InputError(f"{found.path}: the field map has changed; pass -g to use it as it is now")
    return found


def read_map(path: Path) -> FieldMap:
    """Reads lines of `x y z bx by bz`, in any order, with `#` comments."""
    numbers, lines = array("d"), array("q")
    for line, text in enumerate(read_lines(path), 1):
        if cells := _cells(text.partition("#")[0]):
            numbers.extend(_point(cells, f"{path}, line {line}"))
            lines.append(line)
            if len(lines) > MOST_POINTS:
                raise InputError(f"{path}: more than the limit of {MOST_POINTS:,} points")
    table = np.array(numbers).reshape(-1, 6)
    knots, places = zip(*(np.unique(table[:, axis], return_inverse=True) for axis in range(3)))
    shape = [len(values) for values in knots]
    if min(shape) < 2:
        axis = "xyz"[np.argmin(shape)]
        raise InputError(f"{path}: a map needs two values of {axis} or more, not {min(shape)}")
    node = (places[0] * shape[1] + places[1]) * shape[2] + places[2]
    order = np.argsort(node, kind="stable")
    if len(twice := np.flatnonzero(np.diff(node[order]) == 0)):
        first, second = (lines[row] for row in order[twice[0] : twice[0] + 2])
        raise InputError(f"{path}, line {second}: this grid point is also on line {first}")
    if len(node) < math.prod(shape):
        absent = np.argmax(np.append(node[order] != np.arange(len(node)), True))
        point = ", ".join(f"{k[i]:g}" for k, i in zip(knots, np.unravel_index(absent, shape)))
        raise InputError(f"{path}: the grid of {' × '.join(map(str, shape))} lacks ({point})")
    return FieldMap(path, tuple(knots), table[order, 3:])


def _cells(text: str) -> list[str]:
    """Commas part the cells only if nothing else does. Otherwise they are decimal commas."""
    cells = text.replace(";", " ").split()
    if len(cells) == 6 and not any(cell.endswith(",") for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    return " ".join(cells).replace(",", " ").split()


def _point(cells: list[str], place: str) -> list[float]:
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        numbers = []
    if len(numbers) != 6 or not math.isfinite(sum(numbers)):
        found = " ".join(cells)[:80]
        raise InputError(f"{place}: expected six finite numbers 'x y z bx by bz', not '{found}'")
    return numbers
