"""Reads and writes the text of a table of surfaces, for any `TableLayout`."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from math import isnan
from pathlib import Path

from trackreco.core.encoding import read_lines
from trackreco.core.errors import InputError, unknown_name_message, warn
from trackreco.core.units import unit_factor
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.surfaces.planes import NO_ID
from trackreco.geometry.surfaces.tables import MAX_PLANES, SurfaceTable, TableEntry, TableLayout
from trackreco.io.geometry.field_maps import MAX_OTHER_LINES, require_regular_file
from trackreco.io.tables.columns import (
    IdentifierColumn,
    NumberColumn,
    TextColumn,
    check_decimal_marks,
)
from trackreco.io.tables.dimensions import Dimension
from trackreco.io.tables.headings import Heading, Vocabulary
from trackreco.io.tables.reader import TextTable

# Other names of columns. Underscores do not count, so `u_x` is `ux` without an entry here.
_ALIASES = {
    **dict.fromkeys(("plane", "planeid", "wire", "wireid"), "id"),
    **{f"{word}{axis}": axis for word in ("c", "centre", "center", "pos") for axis in "xyz"},
    "thick": "thickness",
}


def read_table(folder: Path, source: YamlDocument, layout: TableLayout) -> SurfaceTable:
    """Reads the table of an entry, which holds its lines, or names a file relative to a folder."""
    entry = TableEntry.read(source)
    if "\n" in entry.table:  # Its lines count as those of the geometry file.
        above = source.part("table").line or 0
        return _read(entry.table.split("\n"), source.source, entry, layout, above + 1)
    path = folder / entry.table
    try:
        require_regular_file(path, "table")
    except InputError as error:
        raise source.error(str(error), "table") from None
    return replace(_read(read_lines(path), str(path), entry, layout), path=path.absolute())


def table_text(table: SurfaceTable) -> str:
    """Returns a table as CSV, which gives the very same table when it is read again."""
    ids = [] if table.ids is None else [["" if x == NO_ID else str(x) for x in table.ids.tolist()]]
    numbers = [["" if isnan(x) else repr(x) for x in c.tolist()] for c in table.numbers.values()]
    texts = [[f'"{x}"' if re.search(r"\W", x) else x for x in c] for c in table.texts.values()]
    return "".join(f"{','.join(row)}\n" for row in (table.columns, *zip(*ids, *numbers, *texts)))


def _column_of(layout: TableLayout, name: str) -> str | None:
    """Returns the column of a layout that a plain name stands for, or None."""
    name = _ALIASES.get(name := name.replace("_", ""), name)
    known = "id", *layout.numbers, *layout.texts
    return next((column for column in known if column.replace("_", "") == name), None)


def _dimension(layout: TableLayout, name: str) -> Dimension | None:
    """Returns the dimension of the column of a plain name, or None unless it holds numbers."""
    if (column := _column_of(layout, name)) is None or column in layout.texts:
        return None
    return () if column in ("id", *layout.directions) else ("length",)


def _shortfall(layout: TableLayout, headings: list[Heading]) -> str | None:
    """Returns why these headings do not suffice for a layout, or None if they do."""
    names = [_column_of(layout, heading.name) for heading in headings]
    for name in (name for name in dict.fromkeys(names) if name and names.count(name) > 1):
        return f"the column '{name}' is there twice"
    # The shape that is most nearly complete is the one that was meant.
    shape = max(layout.shapes, key=lambda x: len(set(x) & set(names)) / len(x), default=())
    for name in (name for name in (*layout.required, *shape) if name not in names):
        needed = " ".join(layout.required)
        if layout.shapes:
            needed += f", and either {' or '.join(' '.join(each) for each in layout.shapes)}"
        cause = unknown_name_message("column", name, (heading.name for heading in headings))
        return f"the table needs {needed}: {cause}"
    return None


def _limited(lines: Iterable[str]) -> Iterator[str]:
    """Yields the lines of a table, and refuses it as soon as it has too many."""
    for number, line in enumerate(lines):
        if number > MAX_PLANES + MAX_OTHER_LINES:
            raise InputError(f"more than the limit of {MAX_PLANES:,} rows")
        yield line


def _read(
    lines: Iterable[str], source: str, entry: TableEntry, layout: TableLayout, first_line: int = 1
) -> SurfaceTable:
    """Reads the lines of a table, which messages call `source`."""
    example = " ".join(("id", *layout.required, *(layout.shapes or [()])[0]))
    vocabulary = Vocabulary(
        partial(_dimension, layout), partial(_shortfall, layout), example, has_names=True
    )
    table = TextTable(_limited(lines), source, vocabulary, first_line)
    headings = table.headings
    position = {_column_of(layout, heading.name): k for k, heading in enumerate(headings)}
    numbers = {x: NumberColumn(headings[position[x]]) for x in layout.numbers if x in position}
    texts = {name: TextColumn() for name in layout.texts if name in position}
    ids = {"id": IdentifierColumn(headings[position["id"]], NO_ID)} if "id" in position else {}
    columns: dict[str, NumberColumn | TextColumn] = {**ids, **numbers, **texts}
    row_lines = table.read({position[name]: column for name, column in columns.items()})
    with table.naming_file():
        if len(row_lines) == 0:
            raise InputError("the table has no rows")
        for fault in filter(None, (column.fault for column in (ids | numbers).values())):
            raise fault
        check_decimal_marks(numbers.values(), table.delimiter)
        lengths = {name: x for name, x in numbers.items() if name not in layout.directions}
        factors = _length_factors(table, lengths, entry.length_unit)
        read = SurfaceTable(
            ids["id"].values() if ids else None,
            {name: x.in_base_unit(factors.get(name, 1.0)) for name, x in numbers.items()},
            {name: column.cells for name, column in texts.items()},
            source,
            row_lines,
        )
    if unused := [x.name for x in headings if x.text and not _column_of(layout, x.name)]:
        warn(f"{source}: left out the column(s) {', '.join(unused)}")
    return read


def _length_factors(
    table: TextTable, columns: dict[str, NumberColumn], given: str | None
) -> dict[str, float]:
    """Returns the size of the unit of each column of lengths. `given` is the entry's unit."""
    factors, stated = {}, table.remarks.stated_unit("length")
    for name, column in columns.items():
        if column.heading.unit:
            try:
                factors[name] = unit_factor(column.heading.unit, "length")
            except InputError as error:
                raise InputError(f"column '{column.heading.name}': {error}") from None
    bare = [name for name, x in columns.items() if name not in factors and x.has_bare_numbers]
    if given and stated and unit_factor(given, "length") != unit_factor(stated, "length"):
        raise InputError(f"it says {stated}, and length_unit says {given}")
    if bare and not given:
        advice = "say which holds, as in length_unit: mm"
        if doubt := table.remarks.doubt("length"):
            raise InputError(f"{doubt}; {advice}")
        # A thickness is often in a unit of its own, which says nothing about the other columns.
        for name in (x for x in factors if factors[x] != 1 and x != "thickness" and not stated):
            unit = columns[name].heading.unit
            raise InputError(f"'{name}' is in {unit}, and '{bare[0]}' has no unit; {advice}")
        if doubt := table.remarks.doubt("length", is_weak=True):
            warn(f"{table.source}, {doubt}; it is read in the latter, but to be sure, {advice}")
    return dict.fromkeys(columns, unit_factor(given or stated or "mm", "length")) | factors
