"""Finds the header of a text table, and reads all that stands above the first row.

The header is a line that names the needed columns, and has as many cells as the rows. A plain line
goes before a comment, and a later one before an earlier. Each other line above the rows is a row of
units, or is handed to `Remarks`, or is refused. None is skipped unread.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from trackreco.core.errors import InputError
from trackreco.core.units import dimension_of
from trackreco.io.tables.cells import (
    DELIMITERS,
    MISSING,
    MIXED,
    SPACES,
    Line,
    fitted_to,
    is_empty,
    is_mostly_numbers,
    is_number,
    make_line,
    split_cells,
    split_off_comment,
)
from trackreco.io.tables.dimensions import is_unit_of
from trackreco.io.tables.headings import (
    Heading,
    Vocabulary,
    parse_heading,
    parse_headings,
    split_headings,
)
from trackreco.io.tables.numbered_columns import numbered_columns
from trackreco.io.tables.remarks import FILLERS, Remarks

MAX_TITLE_LINES = 200  # The first row must be among so many lines that are no comments.
MAX_TOP_CHARACTERS = 2_000_000  # The limit on all that stands above the first row.
MAX_HEADER_LENGTH = 50_000  # [characters] A longer line is not tried as the header.
MAX_CANDIDATES = 50  # Of the lines that could be the header, so many of the last are kept.

# What a row of units has for a column without one.
_NO_UNIT = frozenset(("", "-", "--", "1", "#", "id", "none", "n/a", "na", "index", "count"))
# Words that a sentence has, and a header has not.
_PROSE = frozenset("and are at by for is map of on the was were with".split())  # noqa: SIM905
_LABEL = re.compile(r"\s*([A-Za-z]+)(?:\s*[:=]\s*|\s+)")  # A word before the names in a comment.
_PLAIN_NUMBER = re.compile(
    r"\s*[-+−]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eEdD][-+]?\d+)?\s*[^\W\d]*\s*"
)
_ANNOUNCED_ROWS = re.compile(r"\s*Nodes\s*[:,]\s*(\d{1,15})\s*")  # COMSOL writes this.
_GRID_COUNTS = re.compile(r"[\s;,]*(\d{1,9})[\s;,]+(\d{1,9})[\s;,]+(\d{1,9})(?:[\s;,]+\d+)?[\s;,]*")


@dataclass(frozen=True)
class TableHeader:
    """All that stands above the rows of a table."""

    remarks: Remarks  # What its other lines say about units. It has the headings.
    line: int | None  # The number of the header's line, or None if the table has bare columns.
    delimiter: str  # What parts the cells of a row.
    announced_rows: int | None  # The number of rows, if it is stated.
    lines: list[Line]  # The lines above the first row.
    first_rows: list[Line]  # The lines from the first row on that had to be read to find it.


class _Candidate(NamedTuple):
    """One way to read some lines as the header."""

    headings: list[Heading]  # The columns.
    delimiter: str  # What parts the headings.
    lines: tuple[Line, ...]  # The lines that it takes up. Bare columns take none.
    rest: str = ""  # The comment at the end of its line.

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """Returns a key that is highest for the candidate to prefer."""
        if not self.lines:
            return False, False, 0
        return True, not self.lines[-1].is_comment, self.lines[-1].number

    def delimiter_of_row(self, line: Line, vocabulary: Vocabulary) -> str | None:
        """Returns the delimiter by which a line is a row under this header, or None."""
        others = (*DELIMITERS, MIXED) if vocabulary.bare_columns else DELIMITERS
        # Decimal commas can make a row fit the comma too, but then fewer cells are plain numbers.
        plain_numbers: dict[str, int] = {}
        for delimiter in self.delimiter, *others:
            for text in split_off_comment(line.text)[0], line.text:
                cells = fitted_to(split_cells(text, delimiter), len(self.headings))
                if cells and has_numbers(cells, self.headings):
                    count = sum(_PLAIN_NUMBER.fullmatch(cell) is not None for cell in cells)
                    plain_numbers.setdefault(delimiter, count)
        return max(plain_numbers, key=plain_numbers.__getitem__, default=None)


def has_numbers(cells: list[str], headings: list[Heading]) -> bool:
    """Tells whether cells are a row: whether half of the known ones and a measure are numbers."""
    known = [
        (is_number(cell), bool(heading.dimension))
        for cell, heading in zip(cells, headings)
        if heading.dimension is not None and cell.strip().lower() not in MISSING
    ]
    return (True, True) in known and 2 * sum(number for number, _ in known) >= len(known)


def read_header(lines: Iterator[tuple[int, str]], vocabulary: Vocabulary) -> TableHeader:
    """Reads numbered lines up to the first row, and returns what they say.

    An error starts with its line, and leaves it to the caller to name the file.
    """
    bare = parse_headings(list(vocabulary.bare_columns), vocabulary)
    candidates = [_Candidate(bare, SPACES, ())] if bare else []
    top: list[Line] = []
    for line in _top_lines(lines):
        rows_under = [] if line.is_comment else candidates
        fitting = [(c, d) for c in rows_under if (d := c.delimiter_of_row(line, vocabulary))]
        if fitting:
            header, delimiter = max(fitting, key=lambda pair: pair[0].rank)
            _refuse_rival(header, [other for other, _ in fitting])
            return _read_top(header, delimiter, top, [line], vocabulary)
        top.append(line)
        candidates += _complete_candidates(line, vocabulary)
        if listed := numbered_columns(top, vocabulary):
            candidates.append(_Candidate(listed[0], SPACES, listed[1]))
        del candidates[1:-MAX_CANDIDATES]
    # No row fits any header. The table is empty, or reading its rows will tell what is wrong.
    if not any(candidate.lines for candidate in candidates):
        raise _no_header_error(top, vocabulary)
    header = max(candidates, key=lambda candidate: candidate.rank)
    below = (k for k, line in enumerate(top) if line.number > header.lines[-1].number)
    first = next((k for k in below if _is_numeric(top[k])), len(top))
    return _read_top(header, header.delimiter, top[:first], top[first:], vocabulary)


def is_other_header(line: Line, headings: list[Heading], vocabulary: Vocabulary) -> bool:
    """Tells whether a line is a header for as many columns as these, and differs from them."""
    own = [(heading.name, heading.unit) for heading in headings]
    others = [
        [(heading.name, heading.unit) for heading in candidate.headings]
        for candidate in _complete_candidates(line, vocabulary)
        if len(candidate.headings) == len(headings)
    ]
    return bool(others) and own not in others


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


def _is_numeric(line: Line) -> bool:
    """Tells whether a line is meant as a row, whether or not it is a good one."""
    return not line.is_comment and is_mostly_numbers(split_off_comment(line.text)[0])


def _candidates(line: Line, vocabulary: Vocabulary) -> Iterator[_Candidate]:
    """Yields each way to split a line into three headings or more."""
    if len(line.text) > MAX_HEADER_LENGTH:
        return
    texts = dict([split_off_comment(line.text), (line.text, "")])
    text = line.text
    while (label := _LABEL.match(text)) and label[1].lower() in FILLERS and len(texts) < 10:
        texts[text := text[label.end() :]] = ""
    for text, rest in texts.items():
        for delimiter in DELIMITERS:
            for cells in split_headings(text, delimiter):
                if len(cells) >= 3:
                    yield _Candidate(parse_headings(cells, vocabulary), delimiter, (line,), rest)


def _complete_candidates(line: Line, vocabulary: Vocabulary) -> list[_Candidate]:
    """Returns the ways to read a line as a header that has all the needed columns."""
    return [
        candidate
        for candidate in ([] if _is_numeric(line) else _candidates(line, vocabulary))
        if vocabulary.shortfall(candidate.headings) is None and not _is_prose(candidate)
    ]


def _is_prose(candidate: _Candidate) -> bool:
    """Tells whether what was split at spaces is a sentence, and no list of names."""
    unknown = [heading for heading in candidate.headings if heading.dimension is None]
    return candidate.delimiter == SPACES and any(
        heading.name in _PROSE or heading.text.endswith(":") for heading in unknown
    )


def _refuse_rival(header: _Candidate, fitting: list[_Candidate]) -> None:
    """Refuses a header in a comment, if another comment would do as well and differs from it."""

    def known(candidate: _Candidate) -> list[tuple[int, str, str | None]]:
        """Returns the position, the name and the unit of each known column."""
        columns = enumerate(candidate.headings)
        return [(k, h.name, h.unit) for k, h in columns if h.dimension is not None]

    if header.lines and header.lines[0].is_comment:
        for other in fitting:
            if other.lines not in ((), header.lines) and known(other) != known(header):
                first, second = other.lines[0].number, header.lines[0].number
                raise InputError(f"line {second}: this or line {first} could be the header")


def _read_top(
    header: _Candidate, delimiter: str, top: list[Line], rows: list[Line], vocabulary: Vocabulary
) -> TableHeader:
    """Reads the other lines above the first row, once the header is known."""
    headings, remarks, announced = header.headings, [], None
    last = header.lines[-1].number if header.lines else 0
    if header.rest:
        remarks.append(Line(last, header.rest, True))
    for line in (line for line in top if line not in header.lines):
        if count := _ANNOUNCED_ROWS.fullmatch(line.text):
            announced = int(count[1])
        elif vocabulary.bare_columns and (counts := _GRID_COUNTS.fullmatch(line.text)):
            # OPERA gives the points along each axis above its list of columns.
            announced = math.prod(map(int, counts.groups())) if len(header.lines) > 1 else None
        elif (with_units := _with_row_of_units(headings, line, delimiter)) is not None:
            headings = with_units
        else:
            _refuse_unless_remark(line, header, line.number > last, vocabulary)
            remarks.append(line)
    read = Remarks(headings)
    for line in remarks:
        read.add(line)
    return TableHeader(read, last or None, delimiter, announced, top, rows)


def _with_row_of_units(headings: list[Heading], line: Line, delimiter: str) -> list[Heading] | None:
    """Returns the headings with the units that a row of units gives, or None for another line.

    Such a row has a cell for each column, or for each column that measures something.
    """
    measured = [k for k, heading in enumerate(headings) if heading.dimension]
    for each in delimiter, *DELIMITERS:
        cells = [_bare(cell) for cell in split_cells(split_off_comment(line.text)[0], each)]
        full = fitted_to(cells, len(headings))
        if not full and len(cells) != len(measured):
            continue
        pairs = enumerate(full) if full else zip(measured, cells)
        units = {k: cell for k, cell in pairs if cell.lower() not in _NO_UNIT}
        suits = [is_unit_of(units[k], headings[k].dimension or ()) for k in measured if k in units]
        # A unit that does not suit its column is refused later, by its name.
        if suits and (2 * sum(suits) >= len(suits) if full else all(suits)):
            return [_with_unit(heading, units.get(k), line) for k, heading in enumerate(headings)]
    return None


def _bare(cell: str) -> str:
    """Returns a cell of a row of units without its brackets."""
    cell = cell.strip()
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()", "{}", "<>") else cell


def _with_unit(heading: Heading, unit: str | None, line: Line) -> Heading:
    """Returns a heading with the unit from a row of units, which must agree with its own."""
    if unit and heading.unit and heading.dimension and unit.lower() != heading.unit.lower():
        cause = f"'{heading.name}' is in {unit} here, and in {heading.unit} above"
        raise InputError(f"line {line.number}: {cause}")
    return heading._replace(unit=unit or heading.unit)


def _refuse_unless_remark(
    line: Line, header: _Candidate, is_below: bool, vocabulary: Vocabulary
) -> None:
    """Refuses a line above the first row that is a row itself, or may name columns or units."""
    place, width = f"line {line.number}", len(header.headings)
    if not header.lines:
        _refuse_names(line, width, vocabulary)
    if line.is_comment:
        return
    if not is_below and header.delimiter_of_row(line, vocabulary):
        raise InputError(f"{place}: this row stands above the header")
    if is_below and _is_numeric(line):
        raise wrong_row_error(line, header.delimiter, width, bool(header.lines))
    if is_below and header.lines:
        cells = split_cells(line.text, header.delimiter)
        has_cells = len(cells) > 1 and header.delimiter != SPACES and "".join(cells[1:]).strip()
        if len(cells) == width if header.delimiter == SPACES else has_cells:
            raise InputError(
                f"{place}: {line.shown} is neither a row of numbers, nor known units for the "
                f"header on line {header.lines[-1].number}"
            )


def _refuse_names(line: Line, width: int, vocabulary: Vocabulary) -> None:
    """Refuses a line above bare columns that may name other columns than those are taken for."""
    words = re.findall(r"[^\W\d]\w*", line.text[:MAX_HEADER_LENGTH])
    parsed = (parse_heading(word, vocabulary) for word in words if word != "by")
    named = list({h.name.replace("_", ""): h for h in parsed if h.dimension is not None}.items())
    names = [name for name, _ in named]
    # Single letters, as in "z runs fastest, then y and x", are names only in a mere list.
    is_list = len(names) >= 2 and 2 * len(names) >= len(words)
    is_usual = names == [name for name in vocabulary.bare_columns if name in names]
    suspect = None
    if not is_usual and (is_list or sum(len(name) > 1 for name in names) >= 2):
        suspect = [heading for _, heading in named]
    for candidate in _candidates(line, vocabulary):
        texts = [_bare(heading.text) for heading in candidate.headings]
        is_remark = _is_prose(candidate) or any(
            is_number(text) or dimension_of(text) or text.lower() in FILLERS - {"a", "b"}
            for text in texts
        )
        if len(texts) == width and not is_remark:
            suspect = candidate.headings
    if suspect:
        cause = vocabulary.shortfall(suspect) or f"{line.shown} may name the columns"
        raise InputError(f"line {line.number}: {cause}; a header is like '{vocabulary.example}'")


def wrong_row_error(line: Line, delimiter: str, width: int, has_header: bool) -> InputError:
    """Returns the error for a line that should be a row, and has another number of cells."""
    count = len(split_cells(split_off_comment(line.text)[0], delimiter))
    if count == width:
        return InputError(f"line {line.number}: expected {width} numbers, not {line.shown}")
    wanted = f"the header has {width}" if has_header else f"a table without a header has {width}"
    return InputError(f"line {line.number}: {count} cells, where {wanted}: {line.shown}")


def _no_header_error(top: list[Line], vocabulary: Vocabulary) -> InputError:
    """Returns the error for a table without a header, about the line that came closest to one."""
    above = top[: next((k for k, line in enumerate(top) if _is_numeric(line)), len(top))]
    attempts = [
        candidate
        for line in above[-MAX_TITLE_LINES:]
        for candidate in _candidates(line, vocabulary)
        if not _is_prose(candidate)
    ]

    def merit(candidate: _Candidate) -> tuple[int, bool, tuple[bool, bool, int]]:
        """Returns a key that is highest for the likeliest header."""
        known = sum(heading.dimension is not None for heading in candidate.headings)
        return known, candidate.delimiter != SPACES, candidate.rank

    if attempts and (cause := vocabulary.shortfall((best := max(attempts, key=merit)).headings)):
        return InputError(f"line {best.lines[0].number}: {cause}")
    if vocabulary.bare_columns and len(above) < len(top):
        error = wrong_row_error(top[len(above)], MIXED, len(vocabulary.bare_columns), False)
        return InputError(f"{error}. Other columns than '{vocabulary.example}' need a header")
    return InputError(f"there is no header line, such as '{vocabulary.example}'")
