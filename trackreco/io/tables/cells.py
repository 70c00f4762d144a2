"""Splits a line of a table into its cells and its comment."""

import csv
import re
from typing import NamedTuple

SPACES = " "  # As a delimiter, it stands for any run of spaces and tabs.
MIXED = "any"  # This delimiter stands for any mixture of spaces, semicolons, bars and commas.
# They are tried in this order. ROOT parts cells by * in a scan, and names by : in a descriptor.
DELIMITERS = "\t", ";", ",", "|", "*", ":", SPACES
# What a cell without a value holds, in lower case.
MISSING = frozenset(
    ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-", "--")
)
MAX_SHOWN = 80  # A message quotes no more characters of a line or a cell than these.

# A spreadsheet's #N/A or #DIV/0! is a cell, and starts no comment.
_HASH = r"#(?!N/A|[A-Z/0]{3,6}[!?])"
_COMMENT_LINE = re.compile(rf'\s*"?(?:{_HASH}|%|!|//)[#%!/]*')
_COMMENT_AFTER_CELLS = re.compile(rf"{_HASH}|\s(?:%\s|!|//)")
_WORD_OR_QUOTED = re.compile(r'"([^"]*)"|(\S+)')
_NUMBER = re.compile(r"\s*(?:[-+−]?[.,]?\d|[-+]?(?:nan|inf)\s*$)", re.IGNORECASE)


class Line(NamedTuple):
    """A line of a text file."""

    number: int  # It counts from 1.
    text: str  # The line without its end. For a comment, it also lacks the sign that starts it.
    is_comment: bool  # Whether the whole line is a comment.

    @property
    def shown(self) -> str:
        """Returns the start of the line in quotes, for a message."""
        return f"'{self.text.strip():.{MAX_SHOWN}}'"


def make_line(number: int, text: str) -> Line:
    """Returns the `Line` for a line of a file."""
    sign = _COMMENT_LINE.match(text)
    return Line(number, text[sign.end() if sign else 0 :].rstrip("\r\n"), bool(sign))


def split_off_comment(text: str) -> tuple[str, str]:
    """Returns what stands before a comment at the end of a line, and that comment or ""."""
    sign = _COMMENT_AFTER_CELLS.search(text)
    return (text[: sign.start()], text[sign.end() :]) if sign else (text, "")


def split_cells(text: str, delimiter: str) -> list[str]:
    """Splits a line at a delimiter, except within double quotes. The cells may keep spaces."""
    if delimiter == MIXED:
        text = text.replace('"', "").strip(" \t;,|")
        return re.split(r",?[\s;|]+" if re.search(r"[\s;|]", text) else ",", text)
    if '"' not in text:
        return text.split(None if delimiter == SPACES else delimiter)
    if delimiter == SPACES:
        return [quoted or word for quoted, word in _WORD_OR_QUOTED.findall(text)]
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A cell is too long to be of any use.
        return [text]


def fitted_to(cells: list[str], width: int) -> list[str] | None:
    """Returns the first `width` cells, or None if there are fewer, or more that are not blank."""
    return None if len(cells) < width or "".join(cells[width:]).strip() else cells[:width]


def is_number(cell: str) -> bool:
    """Tells whether a cell is meant as a number, by its start."""
    return _NUMBER.match(cell) is not None


def is_mostly_numbers(text: str) -> bool:
    """Tells whether a line has more numbers than other words, whatever parts them."""
    words = re.findall(r'[^\s;,|*"]+', text)
    return 2 * sum(is_number(word) and ":" not in word for word in words) > len(words)


def is_empty(text: str) -> bool:
    """Tells whether a line has neither a letter nor a digit, like a blank line or a ruler."""
    return re.search(r"[^\W_]", text) is None
