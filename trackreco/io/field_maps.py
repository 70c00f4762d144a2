"""Reads a field map: bare columns, a table with a header, an OPERA table, or a TTree."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trackreco.detector.maps import UNSTATED, FieldMap, embedded_map, on_grid
from trackreco.errors import InputError, unknown
from trackreco.io.tables import MOST_TITLE_LINES, plain, unit_in
from trackreco.io.trees import Tree, is_root_file, open_root, tree_names
from trackreco.jit import Array
from trackreco.text import open_binary, read_lines
from trackreco.units import unit_factor

MOST_POINTS = 30_000_000
BLOCK = 50_000  # lines
COLUMNS = "x", "y", "z", "bx", "by", "bz"
DIMENSIONS = ("length",) * 3 + ("field",) * 3
OPERA_SETS = {"metre": ("m", "T"), "si": ("m", "T"), "mm": ("mm", "T"), "cgs": ("cm", "G")}
_OPERA_COLUMN = re.compile(r"\s*\d+[\s;,]+([A-Za-z][^;,]*?)[\s;,]*")
_HEADING = re.compile(r"[^\s;,|\"\[(]+(?:\s*[\[(][^\])]*[\])])?")
_AS_PYTHON = str.maketrans(",−Dd", ".-ee")  # Fortran writes 1.0D-03
_NUMBER = re.compile(r"[-+−]?(\d|[.,]\d|nan$|inf$)", re.IGNORECASE)


class _Header(NamedTuple):
    names: list[str]
    units: list[str | None]
    points: int | None = None


def restore_map(stored: dict[str, Any]) -> FieldMap:
    if "data" in stored:
        return embedded_map(stored)
    found = read_map(Path(stored["path"]))
    if found.checksum != stored["sha256"] or found.units != stored.get("units", {}):
        raise InputError(f"{found.path}: the field map has changed; pass -g to use it as it is now")
    return found


def read_map(path: Path) -> FieldMap:
    table, header, place = _from_tree(path) if is_root_file(str(path)) else _from_text(path)
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"{path}, {place(int(finite.argmin()))}: expected six finite numbers")
    if header.points not in (None, len(table)):
        cause = f"its header announces {header.points:,} points, and it has {len(table):,}"
        raise InputError(f"{path}: {cause}; is it cut short?")
    return on_grid(path, table, _units(header, path), place)


def _check_size(points: int, path: Path) -> None:
    if points > MOST_POINTS:
        raise InputError(f"{path}: more than the limit of {MOST_POINTS:,} points")


def _chosen(header: _Header, path: Path) -> list[int]:
    names = [plain(name).replace("_", "") for name in header.names]
    for name in COLUMNS:
        if names.count(name) != 1:
            cause = f"'{name}' is there twice" if name in names else unknown("column", name, names)
            raise InputError(f"{path}: a map has x, y, z, bx, by and bz: {cause}")
    return [names.index(name) for name in COLUMNS]


def _units(header: _Header, path: Path) -> dict[str, str]:
    """Those that the file names, by their dimension."""
    units: dict[str, str] = {}
    for dimension, column in zip(DIMENSIONS, _chosen(header, path)):
        if unit := header.units[column]:
            try:
                _ = unit == UNSTATED or unit_factor(unit, dimension)
            except InputError as error:
                raise InputError(f"{path}: column '{header.names[column]}': {error}") from None
            if units.setdefault(dimension, unit).lower() != unit.lower():
                raise InputError(f"{path}: its columns are in both {units[dimension]} and {unit}")
    return units


def _from_tree(path: Path) -> tuple[Array, _Header, Callable[[int], str]]:
    with open_binary(path) as stream:
        file = open_root(stream, str(path))
        if len(names := tree_names(file)) != 1:
            raise InputError(f"{path}: a map is one tree, and it has {', '.join(names) or 'none'}")
        tree = Tree(file, names[0], str(path))
        _check_size(tree.entries, path)
        header = _Header(tree.names, [None] * len(tree.names))
        tree.names = [header.names[k] for k in _chosen(header, path)]
        entries = tree.read(0, tree.entries)
    if any(entries[name].ndim != 1 for name in tree.names):
        raise InputError(f"{path}: a map has one grid point in each entry")
    table = np.column_stack([entries[name].to_numpy() for name in tree.names]).astype(float)
    return table, header, "entry {}".format


def _from_text(path: Path) -> tuple[Array, _Header, Callable[[int], str]]:
    lines = enumerate(read_lines(path), 1)
    header, first = _header(lines, path)
    _check_size(header.points or 0, path)
    # Counting is far quicker than parsing, so an oversized map is refused before that.
    _check_size(sum(1 for _ in islice(read_lines(path), MOST_POINTS + 1000)) - 999, path)
    rows = ((n, text) for n, line in chain(first, lines) if (text := _content(line)))
    chosen, parts, numbers, marks = _chosen(header, path), [np.zeros((0, 6))], [], set[str]()
    while block := list(islice(rows, BLOCK)):
        parts.append(_numbers(block, len(header.names), chosen, marks, path))
        numbers.append(np.array([number for number, _ in block], np.int32))
    return np.concatenate(parts), header, lambda row: f"line {np.concatenate(numbers)[row]}"


def _content(line: str) -> str:
    return line.partition("#")[0].replace('"', "").strip(" \t\r\n;,|")


def _header(lines: Iterator[tuple[int, str]], path: Path) -> tuple[_Header, list[tuple[int, str]]]:
    """It takes lines up to the first grid point, and returns that line too."""
    header, opera, counts, titles = _Header(list(COLUMNS), [None] * 6), list[str](), None, 0
    for number, line in lines:
        cells, headings = _cells(_content(line)), _HEADING.findall(line.lstrip("#% "))
        if len(cells) >= 6 and 2 * sum(bool(_NUMBER.match(cell)) for cell in cells) > len(cells):
            return header, [(number, line)]
        if set(COLUMNS) <= {plain(heading).replace("_", "") for heading in headings}:
            first = next(k for k, heading in enumerate(headings) if plain(heading)[:1] in "xyzb")
            headings = headings[first:] if line.lstrip().startswith("#") else headings
            header = _Header(headings, list(map(unit_in, headings)))
        elif len(cells) in (3, 4) and all(map(str.isdecimal, cells)):
            counts = int(cells[0]) * int(cells[1]) * int(cells[2])
        elif cells[:1] == ["0"] and opera:
            header = _opera_header(opera, line.replace('"', ""), counts)
        elif (column := _OPERA_COLUMN.fullmatch(line.replace('"', ""))) and int(cells[0]) == len(
            opera
        ) + 1:
            opera.append(column[1])
        elif cells and (
            all(map(_NUMBER.match, cells)) or (titles := titles + 1) > MOST_TITLE_LINES
        ):
            raise _not_a_point(path, number, line, 6)
    raise InputError(f"{path}: it has no line of six finite numbers 'x y z bx by bz'")


def _opera_header(columns: list[str], last_line: str, points: int | None) -> _Header:
    """Its last line may name a set of units, which holds for the columns that name none."""
    named = re.search(r"\[(\w+)\]", last_line)
    length, field = OPERA_SETS.get(named[1].lower(), (UNSTATED,) * 2) if named else (UNSTATED,) * 2
    units: list[str | None] = []
    for column in columns:
        own = unit_in(column)
        is_stated = own and own.lower() not in ("lengu", "fluxu")
        units.append(own if is_stated else field if column[0] in "Bb" else length)
    return _Header(columns, units, points)


def _cells(text: str) -> list[str]:
    """Commas part the cells only if nothing else does. Otherwise they are decimal commas."""
    cells = text.replace(";", " ").replace("|", " ").split()
    if len(cells) >= 6 and not any(cell.endswith(",") for cell in cells):
        return cells
    return " ".join(cells).replace(",", " ").split()


def _numbers(
    block: list[tuple[int, str]], width: int, chosen: list[int], marks: set[str], path: Path
) -> Array:
    """`marks` gathers the decimal marks of the file. With both, 1.234 could mean a thousand."""
    numbers = np.empty((len(block), len(chosen)))
    for row, (number, line) in zip(numbers, block):
        cells = _cells(line)
        text = " ".join(cells[k] for k in chosen) if len(cells) == width else ""
        marks.update(mark for mark in ".," if mark in text)
        if len(marks) > 1:
            cause = "it is ambiguous: the file has both decimal points and commas"
            raise InputError(f"{path}, line {number}: {cause}")
        try:
            values = list(map(float, text.translate(_AS_PYTHON).split()))
        except ValueError:
            values = []
        if not values:
            raise _not_a_point(path, number, line, width)
        row[:] = values
    return numbers


def _not_a_point(path: Path, number: int, text: str, width: int) -> InputError:
    wanted = (
        "six finite numbers 'x y z bx by bz'"
        if width == 6
        else f"{width} cells, with numbers for the point and the field"
    )
    return InputError(f"{path}, line {number}: expected {wanted}, not '{text.strip():.80}'")
