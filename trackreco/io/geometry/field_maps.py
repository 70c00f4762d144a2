"""Reads a field map from a text table or a TTree, and writes one as text."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from trackreco.core.encoding import open_binary, read_lines
from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.units import find_unit, unit_factor
from trackreco.geometry.fields import maps
from trackreco.geometry.fields.maps import (
    CARTESIAN_COLUMNS,
    UNSTATED_UNIT,
    FieldMap,
    field_map_from_rows,
)
from trackreco.io.root.branch_types import leaf_type
from trackreco.io.root.trees import RootTree, is_root_file, open_root, tree_names
from trackreco.io.tables.cells import is_mostly_numbers
from trackreco.io.tables.columns import NumberColumn, check_decimal_marks
from trackreco.io.tables.dimensions import Dimension, base_unit
from trackreco.io.tables.headings import Heading, Vocabulary, parse_headings
from trackreco.io.tables.reader import TextTable
from trackreco.io.tables.remarks import Remarks
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.decimal_scaling import rescale

MAX_MAP_POINTS = 30_000_000  # The limit on the grid points of a map.
MAX_OTHER_LINES = 100_000  # So many lines of a map may be no grid points.
# The axes and the components that a map may have, in the order in which they are tried.
FORMS = (
    CARTESIAN_COLUMNS,
    ("r", "phi", "z", "br", "bphi", "bz"),
    ("r", "phi", "z", "bx", "by", "bz"),
)
# A map in r and z need not have these. They are then zero.
_OPTIONAL = {FORMS[1]: ({"phi"}, {"phi", "bphi"})}
_AXES = {
    **{name: name for name in ("x", "y", "z", "r", "phi")},
    **{"rho": "r", "ρ": "r", "radius": "r", "φ": "phi", "ϕ": "phi", "theta": "phi", "θ": "phi"},
}
_AXIS = "|".join(_AXES)
# COMSOL puts the name of its interface before that of a component, as in mf.Bx.
_INTERFACE = r"(?:real_)?(?:comp\d_)?(?:mf|mfnc|mef|mfh|rmm|emw)\d?_"
_COMPONENT = re.compile(rf"(?:{_INTERFACE})?(b|field|h)_?({_AXIS})(?:_?re)?")  # CST has BxRe.
_OTHER_COMPONENT = re.compile(r"b_?(?:t|th|tor|p|ph|f|fi|az|azim|y)")
# A remark that says that a map is one of H.
_GIVES_H = re.compile(
    r"\bH[ _-](?:[Ff]ield|Vector)|strength H\b|\bH (?:in |[\[(])"
    r"|(?:\bin |[\[(])k?(?:A/m|Oe|[Oo]ersted)\b"
)
_COORDINATE = re.compile(rf"(?:pos_?)?({_AXIS})(?:_?pos)?")


class _MapColumn(NamedTuple):
    """One of the columns of a map's file."""

    values: FloatArray  # Its numbers.
    unit: str | None  # Their unit, if the column has one of its own.
    is_inferred: bool = False  # Whether that is from a remark, and so is for this column alone.


def _column_of(name: str) -> str | None:
    """Returns the axis or the component, such as `r` or `bphi`, that a plain name stands for."""
    if match := _COMPONENT.fullmatch(name):
        return ("h" if match[1] == "h" else "b") + _AXES[match[2]]
    return _AXES[match[1]] if (match := _COORDINATE.fullmatch(name)) else None


def _dimension(name: str) -> Dimension | None:
    """Returns the dimension of the column of a plain name, or None if no map has such a column."""
    if (column := _column_of(name)) is None:
        return None
    return ("angle",) if column == "phi" else ("field",) if column[0] in "bh" else ("length",)


def _choose(headings: list[Heading]) -> tuple[tuple[str, ...], dict[str, int]]:
    """Returns the form of a map, and the position of each of its columns among the headings."""
    names = [_column_of(heading.name) for heading in headings]
    missing = {form: [name for name in form if name not in names] for form in FORMS}
    for form in FORMS:
        if not missing[form] or set(missing[form]) in _OPTIONAL.get(form, ()):
            if twice := [name for name in form if names.count(name) > 1]:
                raise InputError(f"the column '{twice[0]}' is there twice")
            unknown = [heading for heading, name in zip(headings, names) if name is None]
            third = [h.text for h in unknown if _OTHER_COMPONENT.fullmatch(h.name)]
            if third and "bphi" in missing[form]:
                raise InputError(f"'{third[0]}' may be the field along φ; if so, call it Bphi")
            return form, {name: names.index(name) for name in form if name in names}
    nearest = min(FORMS, key=lambda form: len(missing[form]))
    if h := [heading.text for heading, name in zip(headings, names) if name and name[0] == "h"]:
        raise InputError(f"'{h[0]}' is the field strength H, and a map needs the flux density B")
    wanted = next((name for name in missing[nearest] if "phi" not in name), missing[nearest][0])
    cause = unknown_name_message("column", wanted, (heading.name for heading in headings))
    raise InputError(f"a map has x, y, z, bx, by and bz, or r, z, br and bz: {cause}")


def _shortfall(headings: list[Heading]) -> str | None:
    """Returns why these headings make no map, or None if they do."""
    try:
        _choose(headings)
    except InputError as error:
        return str(error)
    return None


VOCABULARY = Vocabulary(_dimension, _shortfall, " ".join(CARTESIAN_COLUMNS), CARTESIAN_COLUMNS)


def read_field_map(path: Path, skips_titles: bool = False) -> FieldMap:
    """Reads and checks the field map in a text file or a ROOT file.

    With `skips_titles`, a text is taken for bare columns whatever its other lines say.
    """
    require_regular_file(path)
    is_tree = is_root_file(str(path))
    form, columns, remarks, place = _read_tree(path) if is_tree else _read_text(path, skips_titles)
    units, doubts = {}, {}
    for dimension in "length", "field", "angle":
        alike = {name: x for name, x in columns.items() if _dimension(name) == (dimension,)}
        try:
            unit, converted = _common_unit(alike, dimension, remarks.stated_unit(dimension))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        columns |= converted
        if alike and not any(column.unit for column in alike.values()):
            strong, weak = remarks.doubt(dimension), remarks.doubt(dimension, is_weak=True)
            unit = UNSTATED_UNIT if strong else unit
            if strong or weak:
                doubts[dimension] = f"{path}, {strong or weak}"
        if unit and alike:
            units[dimension] = unit
    zeros = _MapColumn(np.zeros(len(columns["z"].values)), None)
    table = np.column_stack([columns.get(name, zeros).values for name in form])
    if not (is_finite := np.isfinite(table)).all():
        row, column = np.argwhere(~is_finite)[0]
        raise InputError(f"{path}, {place(row)}: {form[column]} is not a finite number")
    is_large = len(table) > maps.MAX_EMBEDDED_POINTS
    return replace(
        field_map_from_rows(path, table, form, place),
        units=units,
        doubts=doubts,
        file_checksum=file_checksum(path) if is_large else None,
    )


def require_regular_file(path: Path, what: str = "map") -> None:
    """Refuses a path that is a folder, a device or a pipe, or a file that seems empty."""
    try:
        is_usable = path.is_file() and path.stat().st_size > 0  # Those under /proc seem empty.
        path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if not is_usable:
        raise InputError(f"{path}: a {what} must be a regular file, and not empty")


def file_checksum(path: Path) -> str:
    """Returns the SHA-256 digest of a file's bytes."""
    digest = hashlib.sha256()
    with open_binary(path) as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def _common_unit(
    columns: dict[str, _MapColumn], dimension: str, stated: str | None
) -> tuple[str | None, dict[str, _MapColumn]]:
    """Returns the one unit of all the columns of a dimension, and those that it had to convert.

    A column without a unit has the `stated` one. Failing that, it has that of the others, as in the
    header `x y z [cm]`.
    """
    units = {name: column.unit or stated for name, column in columns.items()}
    named = {name: unit for name, unit in units.items() if unit and unit != UNSTATED_UNIT}
    for name, unit in named.items():
        if dimension == "field" and re.fullmatch(r"k?A/c?m|k?Oe|oersted", unit, re.IGNORECASE):
            raise InputError(f"'{name}' is in {unit}, so it is H, and a map needs B")
        if find_unit(unit, dimension) is None:
            try:
                unit_factor(unit, dimension)
            except InputError as error:
                raise InputError(f"column '{name}': {error}") from None
    factors = {name: unit_factor(unit, dimension) for name, unit in named.items()}
    is_mixed = len(set(factors.values())) > 1
    is_partial = any(columns[name].is_inferred and factors[name] != 1 for name in named)
    if named and (is_mixed or UNSTATED_UNIT in units.values() or (is_partial and units != named)):
        if lacking := [name for name in columns if name not in named]:
            raise InputError(f"'{lacking[0]}' has no unit, and others have {min(named.values())}")
        return base_unit(dimension), {
            name: _MapColumn(rescale(column.values, factors[name]), base_unit(dimension))
            for name, column in columns.items()
        }
    return next(filter(None, units.values()), None), {}


def _check_size(points: int, path: Path) -> None:
    """Refuses a map with too many points."""
    if points > MAX_MAP_POINTS:
        raise InputError(f"{path}: more than the limit of {MAX_MAP_POINTS:,} points")


# The form of a map, its columns, what else its file says of units, and where in that a row is.
_MapContent = tuple[tuple[str, ...], dict[str, _MapColumn], Remarks, Callable[[int], str]]


def _read_tree(path: Path) -> _MapContent:
    """Reads a map from the only tree of a ROOT file."""
    with open_binary(path) as stream:
        file = open_root(stream, str(path))
        if len(names := tree_names(file)) != 1:
            raise InputError(f"{path}: a map is one tree, and it has {', '.join(names) or 'none'}")
        tree = RootTree(file, names[0], str(path))
        _check_size(tree.entries, path)
        headings = parse_headings(tree.names, VOCABULARY)
        if cause := _shortfall(headings):
            raise InputError(f"{path}: {cause}")
        form, chosen = _choose(headings)
        tree.names = [tree.names[k] for k in chosen.values()]
        entries = tree.read(0, tree.entries)
    columns = {}
    for (name, k), branch in zip(chosen.items(), tree.names):
        if (
            branch not in entries.fields
            or entries[branch].ndim != 1
            or not leaf_type(entries[branch])
        ):
            raise InputError(f"{path}: a map has one grid point in each entry")
        columns[name] = _MapColumn(entries[branch].to_numpy().astype(float), headings[k].unit)
    return form, columns, Remarks([]), "entry {}".format


def _read_text(path: Path, skips_titles: bool) -> _MapContent:
    """Reads a map from a text file."""
    texts = read_lines(path)
    if skips_titles:
        texts = filter(is_mostly_numbers, (text.partition("#")[0] for text in texts))
    table = TextTable(texts, str(path), VOCABULARY)
    _check_size(table.header.announced_rows or 0, path)
    # Counting is far quicker than parsing, so an oversized map is refused before that.
    line_count = sum(1 for _ in islice(read_lines(path), MAX_MAP_POINTS + MAX_OTHER_LINES + 1))
    _check_size(line_count - MAX_OTHER_LINES, path)
    for line in table.header.lines if table.header.line is None else ():
        if _GIVES_H.search(line.text):
            cause = (
                f"{line.shown} tells of the field strength H, and a map needs the flux density B"
            )
            raise InputError(f"{path}, line {line.number}: {cause}")
    form, chosen = _choose(table.headings)
    parsed = {name: NumberColumn(table.headings[k]) for name, k in chosen.items()}
    lines = table.read({chosen[name]: column for name, column in parsed.items()})
    with table.naming_file():
        for fault in filter(None, (column.fault for column in parsed.values())):
            raise fault
        check_decimal_marks(parsed.values(), table.delimiter)
        columns = {name: _with_unit(column, table.remarks) for name, column in parsed.items()}
    return form, columns, table.remarks, lambda row: f"line {lines[row]}"


def _with_unit(column: NumberColumn, remarks: Remarks) -> _MapColumn:
    """Returns the numbers of a column and their unit. If cells have units, it is the base unit."""
    heading = column.heading
    if not column.has_own_units:
        return _MapColumn(column.values().astype(float), heading.unit, heading.is_inferred)
    (dimension,) = heading.dimension or ()
    unit = heading.unit or remarks.stated_unit(dimension) or base_unit(dimension)
    return _MapColumn(column.in_base_unit(unit_factor(unit, dimension)), base_unit(dimension))


def write_field_map(field_map: FieldMap, stream: IO[bytes]) -> None:
    """Writes a map as a table, which gives the same numbers when it is read again."""
    grid = np.stack(np.meshgrid(*field_map.knots, indexing="ij"), axis=-1).reshape(-1, 3)
    headings = []
    for name in field_map.columns:
        (dimension,) = _dimension(name) or ()
        unit = field_map.units.get(dimension, UNSTATED_UNIT)
        headings.append(name if unit == UNSTATED_UNIT else f"{name}[{unit}]")
    table = np.hstack([grid, field_map.values])
    np.savetxt(stream, table, "%.17g", header=" ".join(headings), encoding="utf-8")
