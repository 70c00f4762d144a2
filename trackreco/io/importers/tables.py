"""Reads a table of text, such as a CSV file, into columns of numbers."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, NamedTuple

import numpy as np

from trackreco.core.encoding import decode_lines
from trackreco.core.errors import InputError, unknown_name_message
from trackreco.numerics.arrays import Array, IntArray

DELIMITERS = "\t;,| "  # They are tried in this order.
MAX_TITLE_LINES = 100  # The header must be among so many lines.
BLOCK_ROWS = 100_000  # So many rows are parsed at once.
# A name and its unit, which is in brackets, or is one of length or time after a slash.
_WITH_UNIT = re.compile(r"(.+?)\s*(?:[\[(]|/\s*(?=[nuµμcm]?m$|[pnum]s$))([^\])]+)[\])]?")


class TextTable(NamedTuple):
    """The columns of a table, under their `plain_name`."""

    columns: dict[str, Array]  # The columns that hold numbers, and perhaps blanks, which are NaN.
    faults: dict[str, str]  # For each other column, the message to give if it is needed.
    units: dict[str, str]  # The units from headings such as `x [um]`.
    lines: IntArray  # The line number of each row.


def plain_name(name: str) -> str:
    """Returns a heading without its unit, in lower case, and with underscores between its words."""
    match = _WITH_UNIT.fullmatch(name.strip())
    return re.sub(r"\W+", "_", (match[1] if match else name).lower()).strip("_")


def unit_in(heading: str) -> str | None:
    """Returns the unit that a heading names, as in `x [um]`, `x (um)` or `x/um`, or else None."""
    match = _WITH_UNIT.fullmatch(heading.strip())
    return match[2].strip() if match else None


def read_table(
    stream: IO[bytes], source: str, landmark: str, is_landmark: Callable[[str], bool]
) -> TextTable:
    """Reads a table whose header is the first line that has the `landmark` column.

    `is_landmark` tells whether a name stands for that column. A column that does not hold numbers
    is no error here, since it may not be needed.
    """
    lines = enumerate(decode_lines(stream, source), 1)
    line, delimiter, headings = _find_header(lines, source, landmark, is_landmark)
    names = [plain_name(heading) or f"column_{i + 1}" for i, heading in enumerate(headings)]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{source}, line {line}: the column '{min(twice)}' is there twice")
    units = {name: unit for name, unit in zip(names, map(unit_in, headings)) if unit}
    blocks: dict[str, list[Array]] = {name: [np.zeros(0, np.int64)] for name in names}
    faults, line_numbers, marks = {}, [np.zeros(0, np.int64)], set[str]()
    rows = _rows(lines, delimiter, headings, source)
    while block := list(islice(rows, BLOCK_ROWS)):
        line_numbers.append(np.array([number for number, _ in block]))
        for name, cells in zip(names, zip(*(cells for _, cells in block))):
            if name not in faults:
                try:
                    blocks[name].append(_parse_column(cells, delimiter, marks))
                except _NotANumber as error:
                    row, cause = error.args
                    faults[name] = f"{source}, line {line_numbers[-1][row]}: {name}: {cause}"
    columns = {name: np.concatenate(parts) for name, parts in blocks.items() if name not in faults}
    return TextTable(columns, faults, units, np.concatenate(line_numbers))


def _split(text: str, delimiter: str) -> list[str]:
    """Splits a line into cells. Quotes protect any delimiter but the space."""
    if delimiter == " ":
        return text.split()
    if '"' in text:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return text.split(delimiter)


def _find_header(
    lines: Iterator[tuple[int, str]], source: str, landmark: str, is_landmark: Callable[[str], bool]
) -> tuple[int, str, list[str]]:
    """Reads lines up to the header, and returns its line number, its delimiter and its cells.

    If there is none, the error lists the cells of the line that came closest to being one.
    """
    widest: list[str] = []
    for number, text in islice(lines, MAX_TITLE_LINES):
        for delimiter in DELIMITERS:
            cells = _split(text.strip("\r\n").lstrip("#"), delimiter)
            while cells and not cells[-1].strip():
                cells.pop()
            names = [plain_name(cell) for cell in cells]
            if (
                len(cells) >= 3
                and any(map(is_landmark, names))
                and (delimiter != " " or not text.startswith("#") or "event" in names)
            ):
                return number, delimiter, cells
            if len(cells) > len(widest) and (delimiter != " " or len(widest) < 3):
                widest = names
    # The letter e alone shows no header, because a number may have it.
    if not any(re.search("[a-df-z]", name) for name in widest):
        raise InputError(f"{source}: there is no header line, such as 'event,{landmark},...'")
    hint = f"Name it with --column {landmark}=NAME"
    if landmark == "plane" and {"px", "d0"} & set(widest):
        hint += ", or import --tracks"
    if landmark == "plane" and {"x", "y", "z"} <= set(widest):
        hint += ", or import --global"
    raise InputError(f"{source}: {unknown_name_message('column', landmark, widest)}. {hint}")


def _rows(
    lines: Iterator[tuple[int, str]], delimiter: str, headings: list[str], source: str
) -> Iterator[tuple[int, list[str]]]:
    """Yields the line number and the cells of each row, and skips comments and empty lines."""
    size = len(headings)
    for number, text in lines:
        if text.lstrip().startswith("#") or not text.strip(f'{DELIMITERS}"\r\n'):
            continue
        cells = _split(text.rstrip("\r\n"), delimiter)
        if len(cells) < size or any(cell.strip() for cell in cells[size:]):
            raise InputError(
                f"{source}, line {number}: {len(cells)} cells, where the header has {size}"
            )
        if cells[:size] != headings:  # Files that were joined repeat the header.
            yield number, cells[:size]


class _NotANumber(Exception):
    """A cell is not a number. The arguments are its row within the block, and the cause."""


def _parse_column(cells: tuple[str, ...], delimiter: str, marks: set[str]) -> Array:
    """Parses cells of one column, as integers if all are, and else as floats with NaN for blanks.

    `marks` gathers the decimal marks of the file. It must not have both a point and a comma, since
    1.234 could then mean a thousand.
    """
    try:
        return np.array(list(map(int, cells)), np.int64)
    except (ValueError, OverflowError):
        pass
    values, seen_marks = np.empty(len(cells)), set(marks)
    for row, cell in enumerate(cells):
        text = cell.strip().replace("−", "-")
        seen_marks.update(mark for mark in ".," if mark in text)
        try:
            values[row] = float((text if delimiter == "," else text.replace(",", ".")) or "nan")
        except ValueError:
            raise _NotANumber(row, f"'{cell.strip()}' is not a number") from None
        if len(seen_marks) > 1:
            raise _NotANumber(
                row, f"'{text}' is ambiguous: the file has both decimal points and commas"
            )
    marks |= seen_marks
    return values
