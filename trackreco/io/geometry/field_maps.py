"""Reads a field map: bare columns, a table with a header, an OPERA table, or a TTree.

Each reader returns a table with the row x, y, z, bx, by, bz for each grid point, the header, and a
function that says where in the file a row is, for messages.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trackreco.core.encoding import open_binary, read_lines
from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.units import unit_factor
from trackreco.geometry.fields.maps import (
    UNSTATED_UNIT,
    FieldMap,
    embedded_map,
    field_map_from_rows,
)
from trackreco.io.importers.tables import MAX_TITLE_LINES, plain_name, unit_in
from trackreco.io.root.trees import RootTree, is_root_file, open_root, tree_names
from trackreco.numerics.arrays import FloatArray

MAX_MAP_POINTS = 30_000_000  # The limit on the grid points of a map.
BLOCK_LINES = 50_000  # So many lines are parsed at once.
COLUMNS = "x", "y", "z", "bx", "by", "bz"
DIMENSIONS = ("length",) * 3 + ("field",) * 3  # The kind of unit of each column.
# The units of length and of field in each of OPERA's sets of units.
OPERA_SETS = {"metre": ("m", "T"), "si": ("m", "T"), "mm": ("mm", "T"), "cgs": ("cm", "G")}
# OPERA's description of a column, such as "1 X [MM]".
_OPERA_COLUMN = re.compile(r"\s*\d+[\s;,]+([A-Za-z][^;,]*?)[\s;,]*")
# A heading, perhaps with its unit in brackets, such as "Bx (kG)".
_HEADING = re.compile(r"[^\s;,|\"\[(]+(?:\s*[\[(][^\])]*[\])])?")
_AS_PYTHON = str.maketrans(",−Dd", ".-ee")  # Fortran writes 1.0D-03.
# The start of a cell that is meant as a number.
_NUMBER = re.compile(r"[-+−]?(\d|[.,]\d|nan$|inf$)", re.IGNORECASE)


class _MapHeader(NamedTuple):
    """What a map's file says about its columns."""

    names: list[str]  # The heading of each column.
    units: list[str | None]  # The unit of each column, if the file names one.
    points: int | None = None  # The number of grid points, if the file announces it.


def restore_map(stored: dict[str, Any]) -> FieldMap:
    """Returns the map that a ROOT file's header embeds, or reads the file that it names."""
    if "data" in stored:
        return embedded_map(stored)
    found = read_field_map(Path(stored["path"]))
    if found.checksum != stored["sha256"] or found.units != stored.get("units", {}):
        raise InputError(f"{found.path}: the field map has changed; pass -g to use it as it is now")
    return found


def read_field_map(path: Path) -> FieldMap:
    """Reads and checks the field map in a text file or a ROOT file."""
    table, header, place = _read_tree(path) if is_root_file(str(path)) else _read_text(path)
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"{path}, {place(int(finite.argmin()))}: expected six finite numbers")
    if header.points not in (None, len(table)):
        cause = f"its header announces {header.points:,} points, and it has {len(table):,}"
        raise InputError(f"{path}: {cause}; is it cut short?")
    return field_map_from_rows(path, table, _units(header, path), place)


def _check_size(points: int, path: Path) -> None:
    """Refuses a map with too many points."""
    if points > MAX_MAP_POINTS:
        raise InputError(f"{path}: more than the limit of {MAX_MAP_POINTS:,} points")


def _column_positions(header: _MapHeader, path: Path) -> list[int]:
    """Returns the position of each of `COLUMNS` among the file's columns."""
    names = [plain_name(name).replace("_", "") for name in header.names]
    for name in COLUMNS:
        if names.count(name) != 1:
            cause = (
                f"'{name}' is there twice"
                if name in names
                else unknown_name_message("column", name, names)
            )
            raise InputError(f"{path}: a map has x, y, z, bx, by and bz: {cause}")
    return [names.index(name) for name in COLUMNS]


def _units(header: _MapHeader, path: Path) -> dict[str, str]:
    """Returns the units that the file names for lengths and fields, and refuses mixed ones."""
    units: dict[str, str] = {}
    for dimension, column in zip(DIMENSIONS, _column_positions(header, path)):
        if unit := header.units[column]:
            try:
                if unit != UNSTATED_UNIT:
                    unit_factor(unit, dimension)  # This refuses an unknown unit.
            except InputError as error:
                raise InputError(f"{path}: column '{header.names[column]}': {error}") from None
            if units.setdefault(dimension, unit).lower() != unit.lower():
                raise InputError(f"{path}: its columns are in both {units[dimension]} and {unit}")
    return units


def _read_tree(path: Path) -> tuple[FloatArray, _MapHeader, Callable[[int], str]]:
    """Reads a map from the only tree of a ROOT file."""
    with open_binary(path) as stream:
        file = open_root(stream, str(path))
        if len(names := tree_names(file)) != 1:
            raise InputError(f"{path}: a map is one tree, and it has {', '.join(names) or 'none'}")
        tree = RootTree(file, names[0], str(path))
        _check_size(tree.entries, path)
        header = _MapHeader(tree.names, [None] * len(tree.names))
        tree.names = [header.names[k] for k in _column_positions(header, path)]
        entries = tree.read(0, tree.entries)
    if any(entries[name].ndim != 1 for name in tree.names):
        raise InputError(f"{path}: a map has one grid point in each entry")
    table = np.column_stack([entries[name].to_numpy() for name in tree.names]).astype(float)
    return table, header, "entry {}".format


def _read_text(path: Path) -> tuple[FloatArray, _MapHeader, Callable[[int], str]]:
    """Reads a map from a text file."""
    lines = enumerate(read_lines(path), 1)
    header, first = _read_header(lines, path)
    _check_size(header.points or 0, path)
    # Counting is far quicker than parsing, so an oversized map is refused before that.
    # The count allows for 999 lines that are not grid points.
    _check_size(sum(1 for _ in islice(read_lines(path), MAX_MAP_POINTS + 1000)) - 999, path)
    rows = ((n, text) for n, line in chain(first, lines) if (text := _content(line)))
    parts: list[FloatArray]
    chosen, parts, numbers, marks = (
        _column_positions(header, path),
        [np.zeros((0, 6))],
        [],
        set[str](),
    )
    while block := list(islice(rows, BLOCK_LINES)):
        parts.append(_parse_block(block, len(header.names), chosen, marks, path))
        numbers.append(np.array([number for number, _ in block], np.int32))
    return np.concatenate(parts), header, lambda row: f"line {np.concatenate(numbers)[row]}"


def _content(line: str) -> str:
    """Returns a line without its comment, its quotes, and the delimiters at its ends."""
    return line.partition("#")[0].replace('"', "").strip(" \t\r\n;,|")


def _read_header(
    lines: Iterator[tuple[int, str]], path: Path
) -> tuple[_MapHeader, list[tuple[int, str]]]:
    """Reads lines up to the first grid point. Returns the header, and that line in a list.

    A line before the points is a row of headings, OPERA's counts of points along the axes, OPERA's
    numbered description of one column, the 0 that ends those descriptions, or a title.
    """
    header, opera, counts, titles = _MapHeader(list(COLUMNS), [None] * 6), list[str](), None, 0
    for number, line in lines:
        cells, headings = _cells(_content(line)), _HEADING.findall(line.lstrip("#% "))
        if len(cells) >= 6 and 2 * sum(bool(_NUMBER.match(cell)) for cell in cells) > len(cells):
            return header, [(number, line)]
        if set(COLUMNS) <= {plain_name(heading).replace("_", "") for heading in headings}:
            first = next(
                k for k, heading in enumerate(headings) if plain_name(heading)[:1] in "xyzb"
            )
            headings = headings[first:] if line.lstrip().startswith("#") else headings
            header = _MapHeader(headings, list(map(unit_in, headings)))
        elif len(cells) in (3, 4) and all(map(str.isdecimal, cells)):
            counts = int(cells[0]) * int(cells[1]) * int(cells[2])
        elif cells[:1] == ["0"] and opera:
            header = _opera_header(opera, line.replace('"', ""), counts)
        elif (column := _OPERA_COLUMN.fullmatch(line.replace('"', ""))) and int(cells[0]) == len(
            opera
        ) + 1:
            opera.append(column[1])
        elif cells and (all(map(_NUMBER.match, cells)) or (titles := titles + 1) > MAX_TITLE_LINES):
            raise _not_a_point(path, number, line, 6)
    raise InputError(f"{path}: it has no line of six finite numbers 'x y z bx by bz'")


def _opera_header(columns: list[str], last_line: str, points: int | None) -> _MapHeader:
    """Returns the header of an OPERA table, from its descriptions of the columns.

    Its last line may name a set of units, which holds for the columns that name none.
    """
    named = re.search(r"\[(\w+)\]", last_line)
    length, field = (
        OPERA_SETS.get(named[1].lower(), (UNSTATED_UNIT,) * 2) if named else (UNSTATED_UNIT,) * 2
    )
    units: list[str | None] = []
    for column in columns:
        own = unit_in(column)
        is_stated = own and own.lower() not in ("lengu", "fluxu")
        units.append(own if is_stated else field if column[0] in "Bb" else length)
    return _MapHeader(columns, units, points)


def _cells(text: str) -> list[str]:
    """Splits a line into cells.

    Commas part the cells only if nothing else does. Otherwise they are decimal commas.
    """
    cells = text.replace(";", " ").replace("|", " ").split()
    if len(cells) >= 6 and not any(cell.endswith(",") for cell in cells):
        return cells
    return " ".join(cells).replace(",", " ").split()


def _parse_block(
    block: list[tuple[int, str]], width: int, chosen: list[int], marks: set[str], path: Path
) -> FloatArray:
    """Parses the `chosen` columns of a block of numbered lines, each of which has `width` cells.

    `marks` gathers the decimal marks of the file. It must not have both a point and a comma, since
    1.234 could then mean a thousand.
    """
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
    """Returns the error for a line that should be a grid point and is not."""
    wanted = (
        "six finite numbers 'x y z bx by bz'"
        if width == 6
        else f"{width} cells, with numbers for the point and the field"
    )
    return InputError(f"{path}, line {number}: expected {wanted}, not '{text.strip():.80}'")
