"""Reads a text table: first its header, and then the columns that the caller chooses."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice

import numpy as np

from trackreco.core.errors import InputError, warn
from trackreco.io.tables.cells import (
    MISSING,
    MIXED,
    SPACES,
    Line,
    fitted_to,
    is_empty,
    is_number,
    make_line,
    split_cells,
    split_off_comment,
)
from trackreco.io.tables.columns import NumberColumn, TextColumn
from trackreco.io.tables.header import (
    MAX_TITLE_LINES,
    has_numbers,
    is_other_header,
    read_header,
    wrong_row_error,
)
from trackreco.io.tables.headings import Vocabulary
from trackreco.numerics.arrays import IntArray

BLOCK_CELLS = 300_000  # About so many cells are parsed at once.
MAX_REMEMBERED = 10_000  # So many comments are remembered, so that each is examined only once.

_DIGIT_OR_SIGN = frozenset("0123456789+-.")
# The start of a footer that has a number in each column.
_SUMMARY = re.compile(
    r'[\s",;]*(?:grand )?(?:totals?|sum|summe|mean|average|count|std|rms|min|max)\b', re.IGNORECASE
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
        self._footer: list[Line] = []
        # The first column that holds no names. A name may be any word, even that of a summary.
        self._first = next(k for k, x in enumerate(self.headings) if x.name not in vocabulary.texts)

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
        for line in self._footer[:1]:
            warn(f"{self.source}, line {line.number}: {line.shown} is taken to start a footer")
        return np.concatenate(line_numbers)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and the cells of each row."""
        width, delimiter = len(self.headings), self.delimiter
        last = max(k for k, heading in enumerate(self.headings) if heading.dimension is not None)
        read_already = (
            (line.number, f"# {line.text}" if line.is_comment else line.text)
            for line in self.header.first_rows
        )
        for number, text in chain(read_already, self._lines):
            cells: list[str] | None = split_cells(text.rstrip("\r\n"), delimiter)
            # Nearly every line is plainly a row, which is quick to see.
            is_plain = (
                cells
                and len(cells) == width
                and cells[self._first].lstrip()[:1] in _DIGIT_OR_SIGN
                and cells[last].rstrip()[-1:].isdecimal()
                and "#" not in text
                and "%" not in text
                and "!" not in text
                and "//" not in text
            )
            if not is_plain:
                cells = self._examine(make_line(number, text))
            if cells and self._footer:
                first = self._footer[0]
                raise InputError(
                    f"line {first.number}: {first.shown} is no row, and rows follow it"
                )
            if cells:
                yield number, cells

    def _examine(self, line: Line) -> list[str] | None:
        """Returns the cells of a line that is a row. It takes note of any other, or refuses it."""
        if is_empty(line.text) or _content(line) in self._seen:
            return None
        if line.is_comment:
            self._add_remark(line)
            return None
        content, comment = split_off_comment(line.text)
        cells = self._cells(content)
        if cells is None and comment:  # The sign is within a cell.
            cells, comment = self._cells(line.text), ""
        if comment:
            self._add_remark(Line(line.number, comment, True))
        is_summary = _SUMMARY.match(content) and not (self._first and cells)
        if not is_summary and not self._is_text(content, cells):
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
        others = [MIXED] if self._vocabulary.bare_columns else [SPACES] * (self.delimiter == "\t")
        for delimiter in self.delimiter, *others:
            if cells := fitted_to(split_cells(text, delimiter), len(self.headings)):
                return cells
        return None

    def _is_text(self, text: str, cells: list[str] | None) -> bool:
        """Tells whether a line is text, such as "(16 rows)", and not a row or a damaged one."""
        if cells and has_numbers(cells, self.headings):
            return False
        own_cells = [cell for cell in split_cells(text, self.delimiter) if cell.strip()]
        if self.delimiter != SPACES and len(own_cells) > 1 and any(map(is_number, own_cells[:1])):
            return False
        tokens = [x for x in re.findall(r'[^\s;,|"()]+', text) if x.lower() not in MISSING]
        words = sum(re.match(r"\W*[^\W\d]{2}", token) is not None for token in tokens)
        return words > 0 and words >= sum(token.strip("+-.").isdecimal() for token in tokens)

    def _add_remark(self, line: Line) -> None:
        """Takes note of a comment or a footer, and refuses one that is another header."""
        if _content(line) in self._seen:
            return
        if is_other_header(line, self.headings, self._vocabulary):
            raise InputError(f"line {line.number}: this is a header, and differs from the first")
        self.remarks.add(line, is_above_rows=False)
        if line.is_comment and len(self._seen) < MAX_REMEMBERED:
            self._seen.add(_content(line))


def _content(line: Line) -> tuple[str, bool]:
    """Returns what a line says, and whether it is a comment."""
    return line.text.strip(), line.is_comment
