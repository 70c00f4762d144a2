"""Tables that give one surface in each row, as an entry `{table: modules.csv}` names them.

A `TableLayout` says which columns one kind of table has. Reading, storing and writing a table need
nothing else, so they serve every kind of surface.
"""

import base64
import hashlib
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import AfterValidator, Field

from trackreco.core.schema import MAX_MAGNITUDE
from trackreco.core.units import unit_factor
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.sensors.kinds import SlabEntry
from trackreco.geometry.surfaces.planes import NO_ID
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray

MAX_PLANES = 200_000  # The most planes that a geometry may have, with all their copies.
MAX_TEXT_LENGTH = 100  # [characters] The limit on a name in a table.
FirstId = Annotated[int, Field(ge=0, lt=2**63 - MAX_PLANES, strict=True)]


class TableLayout(NamedTuple):
    """The columns of one kind of table. Any table may also have an `id`."""

    required: tuple[str, ...]  # The numbers that every row has.
    shapes: tuple[tuple[str, ...], ...] = ()  # Each row has one of these sets of numbers, if any.
    optional: tuple[str, ...] = ()  # The numbers that a row may have.
    directions: tuple[str, ...] = ()  # The numbers that have no unit. All others are lengths.
    texts: tuple[str, ...] = ("sensor", "name")  # The texts that a row may have.

    @property
    def numbers(self) -> tuple[str, ...]:
        """Returns the names of all the columns of numbers, but for `id`."""
        return *self.required, *(name for shape in self.shapes for name in shape), *self.optional


class TableEntry(SlabEntry):
    """An entry that names a table. Its other keys hold for the rows that do not say otherwise."""

    table: str
    """The table's file, relative to the geometry file, or the lines of the table themselves."""
    length_unit: Annotated[str, AfterValidator(lambda x: unit_factor(x, "length") and x)] | None = (
        None
    )
    """The unit of the columns that name none. By default it is the one that is stated, or mm."""
    id: FirstId | None = None
    """For a table without ids, that of its first row. The others count up from this."""
    name: str | None = None
    """A name for settings to refer to."""
    sensor: str | None = None
    """The name of an entry of `sensors:`."""


@dataclass(frozen=True)
class SurfaceTable:
    """The columns of a table that its layout knows, in the layout's order."""

    ids: IntArray | None  # The `id` of each row or NO_ID, or None if there is no such column.
    numbers: dict[str, FloatArray]  # Lengths are in mm. A cell without a value is NaN.
    texts: dict[str, list[str]]  # A cell without a value is "".
    source: str  # What messages call it.
    lines: IntArray | None = None  # The line of each row, unless it comes from a ROOT file.
    path: Path | None = None  # Its file, if it was read from one of its own.

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    @property
    def columns(self) -> list[str]:
        """Returns the names of its columns."""
        return [*["id"] * (self.ids is not None), *self.numbers, *self.texts]

    def column(self, name: str) -> FloatArray:
        """Returns a column of numbers, which is all NaN if the table lacks it."""
        return self.numbers.get(name, np.full(len(self), np.nan))

    def vectors(self, *names: str) -> FloatArray:
        """Returns some columns of numbers side by side."""
        return np.column_stack([self.column(name) for name in names])

    def text(self, name: str, default: str | None) -> list[str | None]:
        """Returns a column of texts, with the `default` for each row that has none."""
        return [cell or default for cell in self.texts.get(name, [""] * len(self))]

    def row(self, index: int) -> YamlDocument:
        """Returns a document whose errors name the table and the line of one row."""
        place = f"row {index + 1}" if self.lines is None else f"line {self.lines[index]}"
        return YamlDocument({}, f"{self.source}, {place}")

    def refuse(self, is_wrong: BoolArray, cause: str, *column: str) -> None:
        """Raises an error about the first of the rows that are wrong, if any is."""
        if is_wrong.any():
            raise self.row(int(is_wrong.argmax())).error(cause, *column)

    def check(self, layout: TableLayout) -> None:
        """Refuses a row that lacks a value, or has one that no detector could."""
        for name in layout.required:
            self.refuse(np.isnan(self.column(name)), "it has no value", name)
        for name, values in self.numbers.items():
            cause = f"a number must be below {MAX_MAGNITUDE:g}"
            self.refuse(np.abs(values) > MAX_MAGNITUDE, cause, name)
        for name, cells in self.texts.items():
            is_wrong = [len(cell) > MAX_TEXT_LENGTH or not cell.isprintable() for cell in cells]
            cause = f"a name must be at most {MAX_TEXT_LENGTH} printable characters"
            self.refuse(np.array(is_wrong), cause, name)
            # It is what is left of a quoted cell that had a line break.
            self.refuse(np.array(['"' in x for x in cells]), "a name cannot have a quote", name)
        if self.ids is not None:
            self.refuse(self.ids < NO_ID, "must not be negative", "id")
            is_repeat = self.ids != NO_ID
            is_repeat[np.unique(self.ids, return_index=True)[1]] = False
            self.refuse(is_repeat, f"{self.ids[is_repeat.argmax()]} is in an earlier row too", "id")
        if layout.shapes:
            given = [~np.isnan(self.vectors(*shape)) for shape in layout.shapes]
            complete = sum(cells.all(axis=1) for cells in given)
            begun = sum(cells.any(axis=1) for cells in given)
            choices = ", or ".join(" ".join(shape) for shape in layout.shapes)
            self.refuse(np.array((complete != 1) | (begun != 1)), f"give either {choices}")

    @cached_property
    def _bytes(self) -> bytes:
        """Returns its columns one after another: 8 bytes for a number, and a line for a text."""
        ids = b"" if self.ids is None else self.ids.astype("<i8").tobytes()
        numbers = np.array(list(self.numbers.values()), "<f8").tobytes()
        texts = "".join(f"{cell}\n" for cells in self.texts.values() for cell in cells)
        return ids + numbers + texts.encode()

    @cached_property
    def checksum(self) -> str:
        """Returns the SHA-256 digest of a line that names its columns, and of what they hold."""
        return hashlib.sha256(f"{' '.join(self.columns)}\n".encode() + self._bytes).hexdigest()

    @cached_property
    def stored(self) -> dict[str, Any]:
        """Returns the whole table as JSON, for a file's header."""
        data = base64.b64encode(zlib.compress(self._bytes)).decode()
        return {"sha256": self.checksum, "rows": len(self), "columns": self.columns, "data": data}


# It returns the table of an entry, given the entry as it was written and the table's layout.
FetchTable: TypeAlias = Callable[[YamlDocument, TableLayout], SurfaceTable]
Tables: TypeAlias = dict[str, SurfaceTable]  # The table of each entry that has one, by `table_key`.


def table_key(entry: YamlDocument) -> str:
    """Returns the place of an entry in its file, such as `planes[2]`."""
    section, index = entry.keys
    return f"{str(section).lower()}[{index}]"


def table_entries(section: YamlDocument) -> Iterator[YamlDocument]:
    """Yields the entries of a section that name a table."""
    for index, entry in enumerate(section.data):
        if isinstance(entry, dict) and "table" in map(str.lower, entry):
            yield section.part(index)


def read_tables(
    document: YamlDocument, layouts: dict[str, TableLayout], fetch_table: FetchTable
) -> Tables:
    """Returns the checked tables of a geometry file. `layouts` has that of each section."""
    tables, rows = Tables(), 0
    for name, layout in layouts.items():
        for entry in table_entries(document.part(name)):
            tables[table_key(entry)] = table = fetch_table(entry, layout)
            if (rows := rows + len(table)) > MAX_PLANES:
                raise entry.error(f"this makes more than the limit of {MAX_PLANES:,} planes")
            table.check(layout)
    return tables
