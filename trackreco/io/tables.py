"""Reads a table of text, such as a CSV file, into columns of numbers."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, NamedTuple

import numpy as np

from trackreco.errors import InputError, unknown
from trackreco.jit import Array
from trackreco.text import lines_of

DELIMITERS = "\t;,| "
MOST_TITLE_LINES = 100
BLOCK = 100_000
_WITH_UNIT = re.compile(r"(.+?)\s*(?:[\[(]|/\s*(?=[nuµμcm]?m$|[pnum]s$))([^\])]+)[\])]?")


class TextTable(NamedTuple):
    columns: dict[str, Array]  # those that hold numbers, and perhaps blanks, which are NaN
    faults: dict[str, str]  # for each of the others, the message to give if it is needed
    units: dict[str, str]  # from headings such as `x [um]`
    lines: Array  # of each row


def plain(name: str) -> str:
    """A heading without its unit, and in a form that does not depend on how it was typed."""
    match = _WITH_UNIT.fullmatch(name.strip())
    return re.sub(r"\W+", "_", (match[1] if match else name).lower()).strip("_")


def unit_in(heading: str) -> str | None:
    match = _WITH_UNIT.fullmatch(heading.strip())
    return match[2].strip() if match else None


def read_table(
    stream: IO[bytes], source: str, landmark: str, is_landmark: Callable[[str], bool]
) -> TextTable:
    """The header is the first line that has the `landmark` column among its cells."""
    lines = enumerate(lines_of(stream, source), 1)
    line, delimiter, headings = _find_header(lines, source, landmark, is_landmark)
    names = [plain(heading) or f"column_{i + 1}" for i, heading in enumerate(headings)]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{source}, line {line}: the column '{min(twice)}' is there twice")
    units = {name: unit for name, unit in zip(names, map(unit_in, headings)) if unit}
    blocks: dict[str, list[Array]] = {name: [np.zeros(0, np.int64)] for name in names}
    faults, numbers, marks = {}, [np.zeros(0, np.int64)], set[str]()
    rows = _rows(lines, delimiter, headings, source)
    while block := list(islice(rows, BLOCK)):
        numbers.append(np.array([number for number, _ in block]))
        for name, cells in zip(names, zip(*(cells for _, cells in block))):
            if name not in faults:
                try:
                    blocks[name].append(_numbers(cells, delimiter, marks))
                except _NotANumber as error:
                    row, cause = error.args
                    faults[name] = f"{source}, line {numbers[-1][row]}: {name}: {cause}"
    columns = {name: np.concatenate(parts) for name, parts in blocks.items() if name not in faults}
    return TextTable(columns, faults, units, np.concatenate(numbers))


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return text.split()
    if '"' in text:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return text.split(delimiter)


def _find_header(
    lines: Iterator[tuple[int, str]], source: str, landmark: str, is_landmark: Callable[[str], bool]
) -> tuple[int, str, list[str]]:
    widest: list[str] = []
    for number, text in islice(lines, MOST_TITLE_LINES):
        for delimiter in DELIMITERS:
            cells = _split(text.strip("\r\n").lstrip("#"), delimiter)
            while cells and not cells[-1].strip():
                cells.pop()
            names = [plain(cell) for cell in cells]
            if (
                len(cells) >= 3
                and any(map(is_landmark, names))
                and (delimiter != " " or not text.startswith("#") or "event" in names)
            ):
                return number, delimiter, cells
            if len(cells) > len(widest) and (delimiter != " " or len(widest) < 3):
                widest = names
    if not any(re.search("[a-df-z]", name) for name in widest):
        raise InputError(f"{source}: there is no header line, such as 'event,{landmark},...'")
    raise InputError(
        f"{source}: {unknown('column', landmark, widest)}. Name it with --column {landmark}=NAME"
        + ", or import --tracks" * (landmark == "plane" and bool({"px", "d0"} & set(widest)))
        + ", or import --global" * (landmark == "plane" and {"x", "y", "z"} <= set(widest))
    )


def _rows(
    lines: Iterator[tuple[int, str]], delimiter: str, headings: list[str], source: str
) -> Iterator[tuple[int, list[str]]]:
    size = len(headings)
    for number, text in lines:
        if text.lstrip().startswith("#") or not text.strip(f'{DELIMITERS}"\r\n'):
            continue
        cells = _split(text.rstrip("\r\n"), delimiter)
        if len(cells) < size or any(cell.strip() for cell in cells[size:]):
            raise InputError(
                f"{source}, line {number}: {len(cells)} cells, where the header has {size}"
            )
        if cells[:size] != headings:  # files that were joined repeat it
            yield number, cells[:size]


class _NotANumber(Exception):
    """Its arguments are the row and the cause."""


def _numbers(cells: tuple[str, ...], delimiter: str, marks: set[str]) -> Array:
    """`marks` gathers the decimal marks of the file. With both, 1.234 could mean a thousand."""
    try:
        return np.array(list(map(int, cells)), np.int64)
    except (ValueError, OverflowError):
        pass
    values, own = np.empty(len(cells)), set(marks)
    for row, cell in enumerate(cells):
        text = cell.strip().replace("−", "-")
        own.update(mark for mark in ".," if mark in text)
        try:
            values[row] = float((text if delimiter == "," else text.replace(",", ".")) or "nan")
        except ValueError:
            raise _NotANumber(row, f"'{cell.strip()}' is not a number") from None
        if len(own) > 1:
            raise _NotANumber(
                row, f"'{text}' is ambiguous: the file has both decimal points and commas"
            )
    marks |= own
    return values
