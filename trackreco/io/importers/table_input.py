"""Reads the rows of hits or tracks from a text table."""

from collections.abc import Callable, Sequence
from typing import IO

import numpy as np

from trackreco.core.encoding import decode_lines
from trackreco.core.errors import InputError, warn
from trackreco.core.particles import particle_by_name
from trackreco.io.importers.column_matching import ColumnMatcher, ColumnUnits
from trackreco.io.importers.column_schema import IDENTIFIERS, measures_in
from trackreco.io.tables.columns import IdentifierColumn, NumberColumn, check_decimal_marks
from trackreco.io.tables.headings import Heading
from trackreco.io.tables.reader import TextTable
from trackreco.numerics.arrays import Array, IntArray
from trackreco.numerics.jagged import NONE


class _RunColumn(IdentifierColumn):
    """The column of runs. It may hold a text instead of numbers, if that never changes."""

    def __init__(self, heading: Heading) -> None:
        super().__init__(heading)
        self.texts = set[str]()  # The first few different cells.

    def extend(self, cells: Sequence[str], lines: IntArray) -> None:
        """Parses more cells, which are on these lines."""
        if len(self.texts) < 2:
            self.texts.update(cells)
        super().extend(cells, lines)


def read_rows(
    stream: IO[bytes], source: str, matcher: ColumnMatcher
) -> tuple[dict[str, Array], dict[str, Array], Callable[[int], str]]:
    """Returns the known columns in the base units, the other columns, and where each row is."""
    table = TextTable(decode_lines(stream, source), source, matcher.vocabulary)
    headings, names = table.headings, [heading.name for heading in table.headings]
    header_line = table.header.line and table.header.line.number
    if len(set(names)) < len(names):
        twice = next(name for k, name in enumerate(names) if name in names[:k])
        raise InputError(f"{source}, line {header_line}: the column '{twice}' is there twice")
    chosen = matcher.choose(headings)
    matcher.warn_of_unused_errors(headings, chosen, source)
    # The numbers that stand for a cell without a value.
    missing = {"mc": NONE}
    if "pdg" in chosen:
        missing["pdg"] = particle_by_name(matcher.settings.particle).pdg
    columns = dict(enumerate(map(NumberColumn, headings)))
    for name in chosen.keys() & set(IDENTIFIERS):
        heading = headings[chosen[name]]
        columns[chosen[name]] = (
            _RunColumn(heading) if name == "run" else IdentifierColumn(heading, missing.get(name))
        )
    lines = table.read(columns)

    known = {name: columns[position] for name, position in chosen.items()}
    if isinstance(run := known.get("run"), _RunColumn) and run.fault and len(run.texts) == 1:
        del known["run"]
    others = [
        column for column in columns.values() if column is run or column not in known.values()
    ]
    with table.naming_file():
        for fault in filter(None, (column.fault for column in known.values())):
            raise fault
        for column in others:
            if (
                column.fault
                and column.heading.name in ("unit", "units")
                and not matcher.settings.unit
            ):
                raise InputError(f"line {header_line}: a column of units is not read; give --unit")
        check_decimal_marks(known.values(), table.delimiter)
        values = {name: column.values() for name, column in known.items()}
    own_headings = {name: column.heading for name, column in known.items()}
    units = ColumnUnits(own_headings, matcher.settings, source, table.remarks)
    for name in filter(measures_in, known):
        factor = units.factor(name)
        if name != "amp" or factor != 1 or known[name].has_own_units:
            values[name] = known[name].in_base_unit(factor)
    kept = _usable(others, list(known.values()), table)
    return values, kept, lambda row: f"{source}, line {lines[row]}"


def _usable(
    others: list[NumberColumn], known: list[NumberColumn], table: TextTable
) -> dict[str, Array]:
    """Returns those of the other columns that hold numbers, and reports the rest in one line."""
    kept, left_out = {}, {}
    for column in others:
        try:
            if column.fault:
                raise column.fault
            check_decimal_marks([*known, column], table.delimiter)
            if column.heading.text or not np.isnan(column.values()).all():  # It may be a margin.
                kept[column.heading.name] = column.values()
        except InputError as error:
            left_out[column.heading.name] = error
    if left_out:
        warn(
            f"{table.source}: left out the column(s) {', '.join(left_out)}, which are not all "
            f"numbers ({next(iter(left_out.values()))})"
        )
    return kept
