"""The ways to read one line as a table's header, or as its row of units."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from trackreco.core.errors import InputError
from trackreco.core.units import dimension_of
from trackreco.io.tables.cells import (
    DELIMITERS,
    MISSING,
    MIXED,
    QUANTITIES,
    SPACES,
    Line,
    fitted_to,
    is_mostly_numbers,
    is_number,
    is_plain_number,
    split_cells,
    split_off_comment,
)
from trackreco.io.tables.dimensions import FOREIGN_UNITS, is_unit_of
from trackreco.io.tables.headings import Heading, Vocabulary, parse_headings, split_headings
from trackreco.io.tables.unit_phrases import FILLERS, word_set

MAX_HEADER_LENGTH = 50_000  # [characters] A longer line is not tried as the header.
MAX_LABEL_WORDS = 5  # So many words may stand before the names, as in "# the columns are: x y z".

# What a row of units has for a column without one.
_NO_UNIT = {"", *word_set("- -- 1 # e id no. int none n/a na index count unit units unit: units:")}
_PROSE = word_set("and are at by for is map of on the was were with")  # No header has these words.
_LABEL = re.compile(r"\s*([A-Za-z]+)(?:\s*[:=]\s*|\s+)")


class HeaderCandidate(NamedTuple):
    """One way to read some lines as the header."""

    headings: list[Heading]  # The columns.
    delimiter: str  # What parts the headings.
    lines: tuple[Line, ...]  # The lines that it takes up. Bare columns take none.
    comment: str = ""  # The comment at the end of its line.

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """Returns a key that is highest for the candidate to prefer."""
        if not self.lines:
            return False, False, 0
        return True, not self.lines[-1].is_comment, self.lines[-1].number

    @property
    def is_prose(self) -> bool:
        """Returns whether what was split at spaces is a sentence, and no list of names."""
        unknown = [heading for heading in self.headings if heading.dimension is None]
        return self.delimiter == SPACES and any(
            heading.name in _PROSE or heading.text.endswith(":") for heading in unknown
        )

    def delimiter_of_row(self, line: Line, vocabulary: Vocabulary) -> str | None:
        """Returns the delimiter by which a line is a row under this header, or None."""
        line = as_row(line, self.headings, self.delimiter)
        others = [*DELIMITERS, QUANTITIES, *([MIXED] if vocabulary.bare_columns else [])]
        # Decimal commas can make a row fit the comma too, but then fewer cells are plain numbers.
        plain_numbers: dict[str, int] = {}
        for delimiter in () if line.is_comment else (self.delimiter, *others):
            for text in split_off_comment(line.text, vocabulary.has_names)[0], line.text:
                cells = fitted_to(split_cells(text, delimiter), len(self.headings))
                if cells and has_numbers(cells, self.headings):
                    plain_numbers.setdefault(delimiter, sum(map(is_plain_number, cells)))
        return max(plain_numbers, key=plain_numbers.__getitem__, default=None)


def has_numbers(cells: list[str], headings: list[Heading]) -> bool:
    """Tells whether cells are a row, if perhaps a damaged one.

    They are if half of the known columns have numbers, as far as they have anything. One of those
    must be a column that measures something, because a row of units may have a 1 in the others.
    """
    known = [
        (cell, heading)
        for cell, heading in zip(cells, headings)
        if heading.dimension is not None and cell.strip().lower() not in MISSING
    ]
    numeric = [heading for cell, heading in known if is_number(cell)]
    return 2 * len(numeric) >= len(known) and any(heading.dimension for heading in numeric)


def as_row(line: Line, headings: list[Heading], delimiter: str) -> Line:
    """Returns a line that seems to be a comment as a plain one, if its sign is part of a cell.

    That is so for a row whose first column has any text, such as a path that starts with //. A
    line that starts with # is always a comment.
    """
    if line.is_comment and not line.sign.lstrip().startswith("#") and delimiter != SPACES:
        cells = fitted_to(split_cells(line.sign + line.text, delimiter), len(headings))
        if cells and headings[0].dimension is None and has_numbers(cells, headings):
            return Line(line.number, line.sign + line.text)
    return line


def candidates_in(line: Line, vocabulary: Vocabulary) -> Iterator[HeaderCandidate]:
    """Yields each way to split a line into three headings or more."""
    if len(line.text) > MAX_HEADER_LENGTH:
        return
    content, comment = split_off_comment(line.text)
    readings = [(content, comment), *([(line.text, "")] if comment else [])]
    for _ in range(MAX_LABEL_WORDS):
        if (label := _LABEL.match(content)) and label[1].lower() in FILLERS | {"fields"}:
            content = content[label.end() :]
            readings.append((content, comment))
    for text, comment in readings:
        for delimiter in DELIMITERS:
            for cells in split_headings(text, delimiter):
                if len(cells) >= 3:
                    headings = parse_headings(cells, vocabulary)
                    yield HeaderCandidate(headings, delimiter, (line,), comment)


def complete_candidates(line: Line, vocabulary: Vocabulary) -> list[HeaderCandidate]:
    """Returns the ways to read a line as a header that has all the needed columns."""
    if is_mostly_numbers(line.text):
        return []
    return [
        candidate
        for candidate in candidates_in(line, vocabulary)
        if vocabulary.shortfall(candidate.headings) is None and not candidate.is_prose
    ]


def with_row_of_units(headings: list[Heading], line: Line, delimiter: str) -> list[Heading] | None:
    """Returns the headings with the units that a row of units gives, or None for another line.

    Such a row has a cell for each column, or for each column that measures something. Those cells
    hold nothing but units, so that "# pitch 80 um" is none. Its units may yet be unknown or wrong.
    """
    measured = [k for k, heading in enumerate(headings) if heading.dimension]
    for each in delimiter, *DELIMITERS:
        for text in line.text, split_off_comment(line.text)[0]:
            cells = [cell.strip() for cell in split_cells(text, each)]
            columns = list(range(len(headings))) if fitted_to(cells, len(headings)) else measured
            filled = {k: x for k, x in zip(columns, cells) if _bare(x).lower() not in _NO_UNIT}
            if (
                fitted_to(cells, len(columns))
                and any(k in measured for k in filled)
                and not (len(cells) == 1 and text.isupper())  # That is a name, such as PS.
                and all(_may_be_unit(cell, headings[k]) for k, cell in filled.items())
            ):
                units = {k: _bare(cell) for k, cell in filled.items()}
                return [_with_unit(h, units.get(k), line) for k, h in enumerate(headings)]
    return None


def _may_be_unit(cell: str, heading: Heading) -> bool:
    """Tells whether a cell may stand under this heading in a row of units."""
    if cell != _bare(cell) or is_unit_of(cell, heading.dimension or ()):
        return True
    if heading.dimension is None or heading.dimension == ("energy",):  # It may be in ADC counts.
        return not is_number(cell) and " " not in cell
    is_unit = dimension_of(cell) or cell.lower() in (*FOREIGN_UNITS, "in")
    return bool(heading.dimension and is_unit and heading.name != cell.lower())


def _bare(cell: str) -> str:
    """Returns a cell of a row of units without its brackets."""
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()", "{}", "<>") else cell


def _with_unit(heading: Heading, unit: str | None, line: Line) -> Heading:
    """Returns a heading with the unit from a row of units, which must agree with its own."""
    if unit and heading.unit and heading.dimension and unit.lower() != heading.unit.lower():
        cause = f"'{heading.name}' is in {unit} here, and in {heading.unit} above"
        raise InputError(f"line {line.number}: {cause}")
    needs_unit = heading.dimension not in (None, (), ("energy",))
    if unit and needs_unit and not is_unit_of(unit, heading.dimension or ()):
        raise InputError(f"line {line.number}: '{unit}' is no known unit for '{heading.name}'")
    return heading._replace(unit=unit or heading.unit)
