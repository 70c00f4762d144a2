"""Finds the header of a text table, and reads all that stands above the first row.

The header is a line that names the needed columns, and has as many cells as the rows. A plain line
goes before a comment, and a later one before an earlier. Each other line above the rows is a row of
units, or is handed to `Remarks`, or is refused.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from trackreco.core.errors import InputError
from trackreco.io.tables.bare_columns import refuse_other_names
from trackreco.io.tables.cells import (
    MIXED,
    SPACES,
    Line,
    has_run_of_numbers,
    is_empty,
    is_mostly_numbers,
    make_line,
    split_cells,
    split_off_comment,
)
from trackreco.io.tables.header_lines import (
    HeaderCandidate,
    candidates_in,
    complete_candidates,
    with_row_of_units,
)
from trackreco.io.tables.headings import Heading, Vocabulary, parse_headings
from trackreco.io.tables.numbered_columns import numbered_columns
from trackreco.io.tables.remarks import Remarks

MAX_TITLE_LINES = 200  # The first row must be among so many lines that are no comments.
MAX_TOP_CHARACTERS = 2_000_000  # The limit on all that stands above the first row.
MAX_CANDIDATES = 50  # Of the lines that could be the header, so many of the last are kept.

_ANNOUNCED_ROWS = re.compile(r"\s*Nodes\s*[:,]\s*(\d{1,15})\s*")  # COMSOL writes this.
_GRID_COUNTS = re.compile(r"[\s;,]*(\d{1,9})[\s;,]+(\d{1,9})[\s;,]+(\d{1,9})(?:[\s;,]+\d+)?[\s;,]*")


@dataclass(frozen=True)
class TableHeader:
    """All that stands above the rows of a table."""

    remarks: Remarks  # What its other lines say about units. It has the headings.
    line: Line | None  # The header's own line, or None if the table has bare columns.
    delimiter: str  # What parts the cells of a row.
    announced_rows: int | None  # The number of rows, if it is stated.
    lines: list[Line]  # The lines above the first row.
    unit_lines: list[Line]  # Those of them that give units, apart from the header itself.
    first_rows: list[Line]  # The lines from the first row on that had to be read to find it.


def read_header(lines: Iterator[tuple[int, str]], vocabulary: Vocabulary) -> TableHeader:
    """Reads numbered lines up to the first row, and returns what they say.

    An error starts with its line, and leaves it to the caller to name the file.
    """
    bare_headings = parse_headings(list(vocabulary.bare_columns), vocabulary)
    bare = [HeaderCandidate(bare_headings, SPACES, ())] if bare_headings else []
    candidates: list[HeaderCandidate] = []
    top: list[Line] = []
    for line in _top_lines(lines):
        fitting = [(c, d) for c in bare + candidates if (d := c.delimiter_of_row(line, vocabulary))]
        if fitting:
            header, delimiter = max(fitting, key=lambda pair: pair[0].rank)
            _refuse_rival(header, [other for other, _ in fitting])
            return _read_top(header, delimiter, top, [line], vocabulary)
        top.append(line)
        candidates += complete_candidates(line, vocabulary)
        if listed := numbered_columns(top, vocabulary):
            candidates.append(listed)
        candidates = candidates[-MAX_CANDIDATES:]
    # No row fits any header. The table is empty, or reading its rows will tell what is wrong.
    if not candidates:
        raise _no_header_error(top, vocabulary)
    header = max(candidates, key=lambda candidate: candidate.rank)
    below = (k for k, line in enumerate(top) if line.number > header.lines[-1].number)
    first = next((k for k in below if _is_meant_as_row(top[k], vocabulary)), len(top))
    return _read_top(header, header.delimiter, top[:first], top[first:], vocabulary)


def is_other_header(line: Line, header: TableHeader, vocabulary: Vocabulary) -> bool:
    """Tells whether a line is a header for as many columns as a table has, and another one."""
    own = [_known(c.headings) for c in complete_candidates(header.line or line, vocabulary)]
    own = own if header.line else [_known(header.remarks.headings)]
    others = [
        _known(candidate.headings)
        for candidate in complete_candidates(line, vocabulary)
        if len(candidate.headings) == len(header.remarks.headings)
    ]
    return bool(others) and not any(other in own for other in others)


def _known(headings: list[Heading]) -> list[tuple[int, str, str | None]]:
    """Returns the position, the name and the unit of each known column."""
    return [(k, h.name, h.unit) for k, h in enumerate(headings) if h.dimension is not None]


def _top_lines(lines: Iterator[tuple[int, str]]) -> Iterator[Line]:
    """Yields the lines that are not empty, for as long as the first row may be among them."""
    titles = characters = 0
    for number, text in lines:
        if (characters := characters + len(text)) > MAX_TOP_CHARACTERS:
            raise InputError(f"line {number}: no table starts in {MAX_TOP_CHARACTERS:,} characters")
        if not is_empty((line := make_line(number, text)).text):
            yield line
            if (titles := titles + (not line.is_comment)) == MAX_TITLE_LINES:
                return


def _is_meant_as_row(line: Line, vocabulary: Vocabulary) -> bool:
    """Tells whether a line is a row, good or damaged, and so must not be taken for a title.

    A grid shows by itself that a point is missing, so its titles may have more numbers.
    """
    content = split_off_comment(line.text)[0]
    has_numbers = has_run_of_numbers(content) and not vocabulary.bare_columns
    return not line.is_comment and (has_numbers or is_mostly_numbers(content))


def _refuse_rival(header: HeaderCandidate, fitting: list[HeaderCandidate]) -> None:
    """Refuses a header in a comment, if another comment would do as well and differs from it."""
    if header.lines and header.lines[0].is_comment:
        for other in fitting:
            is_other_line = other.lines not in ((), header.lines)
            if is_other_line and _known(other.headings) != _known(header.headings):
                first, second = other.lines[0].number, header.lines[0].number
                raise InputError(f"line {second}: this or line {first} could be the header")


def _read_top(
    header: HeaderCandidate,
    delimiter: str,
    top: list[Line],
    rows: list[Line],
    vocabulary: Vocabulary,
) -> TableHeader:
    """Reads the other lines above the first row, once the header is known."""
    headings, announced, unit_lines, others = header.headings, None, [], []
    for line in (line for line in top if line not in header.lines):
        if count := _ANNOUNCED_ROWS.fullmatch(line.text):
            announced = int(count[1])
        elif vocabulary.bare_columns and (counts := _GRID_COUNTS.fullmatch(line.text)):
            # OPERA gives the points along each axis above its list of columns.
            announced = math.prod(map(int, counts.groups())) if len(header.lines) > 1 else None
        elif (with_units := with_row_of_units(headings, line, delimiter)) is not None:
            headings = with_units
            unit_lines.append(line)
        else:
            _refuse_unless_remark(line, header, vocabulary)
            others.append(line)
    remarks, own_line = Remarks(headings), header.lines[-1] if header.lines else None
    if own_line is None:
        refuse_other_names(others, vocabulary)
    unit_lines += [line for line in others if remarks.add(line)]
    # A remark may also end the header's line, or stand in a cell to the right of the names.
    phrases = [h.text for h in headings if h.dimension is None and h.text.count(" ") > 2]
    for text in filter(None, [header.comment, *phrases]):
        remarks.add(Line(header.lines[-1].number, text))
    return TableHeader(remarks, own_line, delimiter, announced, top, unit_lines, rows)


def _refuse_unless_remark(line: Line, header: HeaderCandidate, vocabulary: Vocabulary) -> None:
    """Refuses a plain line above the first row that is a row itself, or may be one of units."""
    if line.is_comment:
        return
    width = len(header.headings)
    if header.lines and line.number < header.lines[-1].number:
        if has_run_of_numbers(line.text) and header.delimiter_of_row(line, vocabulary):
            raise InputError(f"line {line.number}: this row stands above the header")
    elif _is_meant_as_row(line, vocabulary):
        raise wrong_row_error(line, header.delimiter, width, bool(header.lines))
    elif header.lines and _has_cells(line, header.delimiter, width):
        raise InputError(
            f"line {line.number}: {line.shown} is neither a row of numbers, nor known units for "
            f"the header on line {header.lines[-1].number}"
        )


def _has_cells(line: Line, delimiter: str, width: int) -> bool:
    """Tells whether a line has cells under the columns, and is not one piece of text."""
    cells = split_cells(line.text, delimiter)
    return len(cells) == width if delimiter == SPACES else bool("".join(cells[1:]).strip())


def wrong_row_error(line: Line, delimiter: str, width: int, has_header: bool) -> InputError:
    """Returns the error for a line that should be a row, and is not."""
    count = len(split_cells(split_off_comment(line.text)[0], delimiter))
    if count == width:
        return InputError(f"line {line.number}: expected {width} numbers, not {line.shown}")
    wanted = f"the header has {width}" if has_header else f"a table without a header has {width}"
    return InputError(f"line {line.number}: {count} cells, where {wanted}: {line.shown}")


def _no_header_error(top: list[Line], vocabulary: Vocabulary) -> InputError:
    """Returns the error for a table without a header, about the line that came closest to one."""
    first_row = next((k for k, x in enumerate(top) if _is_meant_as_row(x, vocabulary)), len(top))
    attempts = [
        candidate
        for line in top[:first_row][-MAX_TITLE_LINES:]
        for candidate in candidates_in(line, vocabulary)
        if not candidate.is_prose
    ]

    def merit(candidate: HeaderCandidate) -> tuple[int, bool, tuple[bool, bool, int]]:
        """Returns a key that is highest for the likeliest header."""
        return len(_known(candidate.headings)), candidate.delimiter != SPACES, candidate.rank

    if attempts and (cause := vocabulary.shortfall((best := max(attempts, key=merit)).headings)):
        return InputError(f"line {best.lines[0].number}: {cause}")
    if vocabulary.bare_columns and first_row < len(top):
        error = wrong_row_error(top[first_row], MIXED, len(vocabulary.bare_columns), False)
        return InputError(f"{error}. Other columns than '{vocabulary.example}' need a header")
    return InputError(f"there is no header line, such as '{vocabulary.example}'")
