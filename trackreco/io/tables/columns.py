"""Turns the cells of one column into numbers or names, block by block."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.units import split_quantity
from trackreco.io.tables.cells import MAX_SHOWN, MISSING
from trackreco.io.tables.dimensions import factor_of
from trackreco.io.tables.headings import Heading
from trackreco.numerics.arrays import Array, FloatArray, IntArray
from trackreco.numerics.decimal_scaling import rescale

MAX_EXACT_DOUBLE = 2**53  # From here on, a double cannot hold every whole number.
# A number with an exponent and so many digits may have been rounded, as 1.23E+11 has. With fewer
# it is a round number, as R writes 1e+05.
ROUNDED_DIGITS = 3

_NOT_PLAIN = re.compile(r"[^0-9eE+\-. \t]")  # Python also reads 1_000, which no table means.
_THOUSANDS = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")  # The comma of 1,234 may be either.
_INFINITE = {"inf": np.inf, "+inf": np.inf, "-inf": -np.inf, "infinity": np.inf}


class CellText(NamedTuple):
    """A cell, for a message about it."""

    line: int  # The number of its line.
    column: str  # The name of its column.
    text: str  # What it holds.

    def error(self, cause: str) -> InputError:
        """Returns an error that quotes the cell, and starts with its line."""
        shown = self.text.strip()[:MAX_SHOWN]
        return InputError(f"line {self.line}: {self.column}: '{shown}' {cause}")


class NumberColumn:
    """A column of numbers. Counts are integers if all are written so, and a missing one is NaN.

    The first cell that is no number is kept as the `fault`, because the column may not be needed.
    """

    def __init__(self, heading: Heading) -> None:
        self.heading = heading
        self.fault: InputError | None = None
        self.marks: dict[
            str, CellText
        ] = {}  # The first cell with a decimal point, and with a comma.
        self.has_decimal_comma = False  # Whether a comma cannot be one between thousands.
        self._blocks: list[Array] = [np.zeros(0, np.int64)]
        self._count = 0
        self._own_factors: dict[int, float] = {}  # For each row whose cell has a unit, its size.

    def extend(self, cells: Sequence[str], lines: IntArray) -> None:
        """Parses more cells, which are on these lines."""
        if self.fault is None:
            try:
                self._blocks.append(self._parse(self._with_points(cells, lines), cells, lines))
                self._count += len(cells)
            except InputError as error:
                self.fault, self._blocks = error, []

    @property
    def has_own_units(self) -> bool:
        """Returns whether any cell has a unit, as in `20 um`."""
        return bool(self._own_factors)

    @property
    def has_bare_numbers(self) -> bool:
        """Returns whether any cell has a number without a unit."""
        return bool(np.count_nonzero(~np.isnan(self.values())) > len(self._own_factors))

    def values(self) -> Array:
        """Returns the numbers as they are written."""
        self._blocks = [np.concatenate(self._blocks)]
        return self._blocks[0]

    def in_base_unit(self, factor: float) -> FloatArray:
        """Returns the numbers in the base unit, if those without a unit have one of this size."""
        written = self.values().astype(float)
        values = rescale(written, factor)
        rows, factors = np.array(list(self._own_factors), int), [*self._own_factors.values()]
        for own in set(factors):
            chosen = rows[np.equal(factors, own)]
            values[chosen] = rescale(written[chosen], own)
        return values

    def _with_points(self, cells: Sequence[str], lines: IntArray) -> Sequence[str]:
        """Notes which decimal marks the cells have, and returns them with points for commas."""
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self.marks:
                row = next(row for row, cell in enumerate(cells) if mark in cell)
                self.marks[mark] = CellText(int(lines[row]), self.heading.name, cells[row])
        if "," not in joined:
            return cells
        self.has_decimal_comma |= any("," in x and not _THOUSANDS.fullmatch(x) for x in cells)
        return [cell.replace(",", ".") for cell in cells]

    def _parse(self, cells: Sequence[str], written: Sequence[str], lines: IntArray) -> Array:
        """Returns the numbers in cells with decimal points. `written` has them for messages."""
        if not _NOT_PLAIN.search("".join(cells)):
            if self.heading.dimension in (None, (), ("energy",)):  # Integers would lose a −0.
                with suppress(ValueError, OverflowError):
                    return np.array(list(map(int, cells)), np.int64)
            with suppress(ValueError):
                return np.array(list(map(float, cells)))
        values = np.empty(len(cells))
        for row, text in enumerate(cells):
            try:
                values[row] = self._parse_cell(text.strip(), self._count + row)
            except InputError as error:
                cell = CellText(int(lines[row]), self.heading.name, written[row])
                raise cell.error(str(error)) from None
        return values

    def _parse_cell(self, text: str, row: int) -> float:
        """Returns the number in one cell, and notes its unit if it has one."""
        if (quantity := split_quantity(text)) is None:
            if text.lower() in MISSING or text.lower() in _INFINITE:
                return _INFINITE.get(text.lower(), np.nan)
            raise InputError("is not a number")
        digits, unit = quantity
        if unit:
            try:
                self._own_factors[row] = factor_of(unit, self.heading.dimension or ())
            except InputError as error:
                hint = f": {error}" if self.heading.dimension and " " in text else ""
                raise InputError(f"is not a number{hint}") from None
        return float(digits)


class IdentifierColumn(NumberColumn):
    """A column of whole numbers that name something, such as events. They keep every digit."""

    def __init__(self, heading: Heading, missing: int | None = None) -> None:
        """Makes a column in which a cell without a value stands for `missing`, if that is given."""
        super().__init__(heading)
        self._missing = missing
        self._first_large: CellText | None = None  # The first that is too large for a double.
        self._are_all_doubles = True  # Whether a double holds each of those all the same.

    def values(self) -> Array:
        """Returns the numbers, and refuses large ones that seem to have been doubles before."""
        if self._first_large and self._are_all_doubles:
            cause = "has been a floating-point number, and may have lost digits; write an integer"
            raise self._first_large.error(cause)
        return super().values()

    def _parse(self, cells: Sequence[str], written: Sequence[str], lines: IntArray) -> Array:
        """Returns the whole numbers in some cells."""
        if not _NOT_PLAIN.search("".join(cells)):
            with suppress(ValueError, OverflowError):
                return np.array(list(map(int, cells)), np.int64)
        parsed: dict[str, int] = {}  # Neighbouring rows mostly have the same number.
        for text, as_written, line in zip(cells, written, lines.tolist()):
            if text not in parsed:
                parsed[text] = self._whole(
                    text.strip(), CellText(line, self.heading.name, as_written)
                )
        return np.array([parsed[text] for text in cells], np.int64)

    def _whole(self, text: str, cell: CellText) -> int:
        """Returns the whole number in one cell, such as 17, 17.0 or 1e+05."""
        if self._missing is not None and text.lower() in MISSING:
            return self._missing
        digits, unit = split_quantity(text) or ("", "")
        if unit or not digits:
            raise cell.error("is not a number")
        if not abs(float(digits)) <= 2**63 or len(digits.partition("e")[2]) > 4:
            raise cell.error("is not a 64-bit whole number")
        exact = Decimal(digits)
        if exact != (number := int(exact)) or not -(2**63) <= number < 2**63:
            raise cell.error("is not a 64-bit whole number")
        _, figures, last_place = exact.as_tuple()
        is_large = abs(number) >= MAX_EXACT_DOUBLE
        if int(last_place) > 0 and (len(figures) >= ROUNDED_DIGITS or is_large):
            raise cell.error("has lost its last digits; write it out in full")
        if is_large and not digits.lstrip("+-").isdecimal():
            self._first_large = self._first_large or cell
            self._are_all_doubles &= int(float(number)) == number
        return number


class TextColumn:
    """A column of names. They stay as they are written, and are "" where one is missing."""

    def __init__(self) -> None:
        self.cells: list[str] = []

    def extend(self, cells: Sequence[str], _lines: IntArray) -> None:
        """Takes more cells."""
        self.cells += ["" if cell.lower() in MISSING else cell for cell in map(str.strip, cells)]


def check_decimal_marks(columns: Iterable[NumberColumn], delimiter: str) -> None:
    """Refuses columns in which a point or a comma might part the thousands.

    That is so if they have both. It is also so if each comma stands as in 1,234, unless semicolons
    part the cells, which is the custom wherever the decimal mark is a comma.
    """
    first, has_decimal_comma = dict[str, CellText](), delimiter == ";"
    for column in columns:
        has_decimal_comma |= column.has_decimal_comma
        for mark, cell in column.marks.items():
            first[mark] = min(first.get(mark, cell), cell)
    if len(first) > 1:
        cause = "is ambiguous: the file has both decimal points and commas"
        raise max(first.values()).error(cause)
    if "," in first and not has_decimal_comma:
        raise first[","].error("is ambiguous: its comma may part thousands; write a point or none")
