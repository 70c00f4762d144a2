"""Reads a text table: first its header, and then the columns that the caller chooses."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice

import numpy as np

from trackreco.core.errors import InputError, warn
from trackreco.io.tables.cells import (
    MIXED,
    QUANTITIES,
    SPACES,
    Line,
    fitted_to,
    has_run_of_numbers,
    is_empty,
    is_number,
    make_line,
    split_cells,
    split_off_comment,
)
from trackreco.io.tables.columns import NumberColumn, TextColumn
from trackreco.io.tables.header import (
    MAX_TITLE_LINES,
    is_other_header,
    read_header,
    wrong_row_error,
)
from trackreco.io.tables.header_lines import as_row, has_numbers
from trackreco.io.tables.headings import Vocabulary
from trackreco.numerics.arrays import IntArray

BLOCK_CELLS = 300_000  # About so many cells are parsed at once.
MAX_REMEMBERED = 10_000  # So many comments are remembered, so that each is examined only once.

_DIGIT_OR_SIGN = frozenset("0123456789+-.")
# The start of a footer that has a number in each column.
_SUMMARY = re.compile(
    r"\s*(?:grand )?(?:totals?|sum|summe|somme|gesamt|mean|average|mittelwert|moyenne|median|count"
    r"|std|stdev|sd|rms|min|max)\b[\s:]*",
    re.IGNORECASE,
)


class TextTable:
    """A table whose header has been read. `read` then takes its rows.

    Its `headings` describe the columns, and its `remarks` know what other lines say about units.
    """

    def __init__(
        self, lines: Iterator[str], source: str, vocabulary: Vocabulary, first_line: int = 1
    ) -> None:
        """Reads the header from the lines of a file, which messages call `source`."""
        self.source, self._vocabulary = source, vocabulary
        self._lines = enumerate(lines, first_line)
        with self.naming_file():
            self.header = read_header(self._lines, vocabulary)
        self.remarks, self.delimiter = self.header.remarks, self.header.delimiter
        self.headings = self.remarks.headings
        # Files that were joined repeat what stands above the rows.
        self._seen = {_content(line) for line in self.header.lines}
        self._footer: list[Line] = []  # The lines of plain text since the last row.
        self._since_row = set[tuple[str, bool]]()  # The repeated lines since then.
        self._known = [k for k, each in enumerate(self.headings) if each.dimension is not None]

    @contextmanager
    def naming_file(self) -> Iterator[None]:
        """Puts the file's name before any error within that lacks it."""
        try:
            yield
        except InputError as error:
            if str(error).startswith((f"{self.source}:", f"{self.source}, line")):
                raise
            sign = "," if re.match(r"line \d", str(error)) else ":"
            raise InputError(f"{self.source}{sign} {error}") from None

    def read(self, columns: Mapping[int, NumberColumn | TextColumn]) -> IntArray:
        """Fills each column with the cells at its position. Returns the line of each row."""
        line_numbers, rows = [np.zeros(0, np.int64)], self._rows()
        with self.naming_file():
            while block := list(islice(rows, BLOCK_CELLS // len(self.headings) + 1)):
                line_numbers.append(np.array([number for number, _ in block]))
                cells = list(zip(*(cells for _, cells in block)))
                for position, column in columns.items():
                    column.extend(cells[position], line_numbers[-1])
            count, announced = sum(map(len, line_numbers)), self.header.announced_rows
            if announced not in (None, count):
                cause = f"its header announces {announced:,} points, and it has {count:,}"
                raise InputError(f"{cause}; is it cut short?")
        if self._footer:
            first, count = self._footer[0], len(self._footer)
            place = f"{self.source}, line {first.number}"
            warn(f"{place}: {first.shown} is taken to start a footer of {count} line(s)")
        return np.concatenate(line_numbers)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and the cells of each row."""
        width, delimiter = len(self.headings), self.delimiter
        first, last = self._known[0], self._known[-1]
        read_already = ((line.number, line.sign + line.text) for line in self.header.first_rows)
        for number, text in chain(read_already, self._lines):
            cells: list[str] | None = split_cells(text.rstrip("\r\n"), delimiter)
            # Nearly every line is plainly a row, which is quick to see.
            is_plain = (
                cells
                and len(cells) == width
                and cells[first].lstrip()[:1] in _DIGIT_OR_SIGN
                and cells[last].rstrip()[-1:].isdecimal()
                and "#" not in text
                and "%" not in text
                and "!" not in text
                and "//" not in text
            )
            if not is_plain:
                cells = self._examine(make_line(number, text))
            if cells and (self._footer or self._since_row):
                self._check_gap()
            if cells:
                yield number, cells

    def _check_gap(self) -> None:
        """Checks the lines between two rows. Only where files were joined may any be plain text."""
        is_joint = self.header.line is not None and _content(self.header.line) in self._since_row
        if self._footer and not is_joint:
            first = self._footer[0]
            raise InputError(f"line {first.number}: {first.shown} is no row, and rows follow it")
        for line in self.header.unit_lines if is_joint else ():
            if _content(line) not in self._since_row:
                cause = f"a file that was joined to this one lacks the units of {line.shown}"
                raise InputError(f"line {line.number}: {cause}")
        self._footer, self._since_row = [], set()

    def _examine(self, line: Line) -> list[str] | None:
        """Returns the cells of a line that is a row. It takes note of any other, or refuses it."""
        line = as_row(line, self.headings, self.delimiter)
        if is_empty(line.text):
            return None
        if _content(line) in self._seen:
            self._since_row.add(_content(line))
            return None
        if line.is_comment:
            self._add_remark(line)
            return None
        content, comment = split_off_comment(line.text, self._vocabulary.has_names)
        cells = self._cells(content)
        if cells is None and comment:  # The sign is within a cell.
            cells, comment = self._cells(line.text), ""
        if comment:
            self._add_remark(Line(line.number, comment, "#"))
        if not self._is_text(content, cells):
            if cells is None:
                has_header = self.header.line is not None
                raise wrong_row_error(line, self.delimiter, len(self.headings), has_header)
            return cells
        if len(self._footer) == MAX_TITLE_LINES:
            first = self._footer[0]
            raise InputError(f"line {first.number}: {first.shown} is no row, nor are the next")
        self._add_remark(line)
        self._footer.append(line)
        return None

    def _cells(self, text: str) -> list[str] | None:
        """Returns the cells of a text, or None if they are not as many as the columns.

        Tabs and spaces may be mixed. The rows of a table that needs no header may mix any
        delimiters, because a grid point that is misread cannot go unnoticed.
        """
        others = [SPACES, QUANTITIES] if self.delimiter in ("\t", SPACES) else []
        others += [MIXED] if self._vocabulary.bare_columns else []
        for delimiter in self.delimiter, *others:
            if cells := fitted_to(split_cells(text, delimiter), len(self.headings)):
                return cells
        return None

    def _is_text(self, text: str, cells: list[str] | None) -> bool:
        """Tells whether a line is no row, nor a damaged one, and so may be a footer.

        That is a row of sums with a word such as "Total" in place of a number that every row has.
        It is also a line such as "(16 rows)", which has a word and no two numbers in a row.
        """
        if cells and has_numbers(cells, self.headings):
            return bool(_SUMMARY.fullmatch(cells[0])) and not is_number(cells[self._known[0]])
        if cells is None and _SUMMARY.match(text) and self._known[0] == 0:
            return True
        return not has_run_of_numbers(text) and re.search(r"(?<![\w.])[^\W\d]", text) is not None

    def _add_remark(self, line: Line) -> None:
        """Takes note of a comment or a footer, and refuses one that is another header."""
        if _content(line) in self._seen:
            return
        if is_other_header(line, self.header, self._vocabulary):
            raise InputError(f"line {line.number}: this is a header, and differs from the first")
        self.remarks.add(line, is_above_rows=False)
        if line.is_comment and len(self._seen) < MAX_REMEMBERED:
            self._seen.add(_content(line))


def _content(line: Line) -> tuple[str, bool]:
    """Returns what a line says, and whether it is a comment."""
    return line.text.strip(), line.is_comment
