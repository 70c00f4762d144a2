"""Splits a line of a table into its cells and its comment."""

import csv
import re
from typing import NamedTuple

from trackreco.core.units import dimension_of

SPACES = " "  # As a delimiter, it stands for any run of spaces and tabs.
MIXED = "any"  # This delimiter stands for any mixture of spaces, semicolons, bars and commas.
QUANTITIES = "units"  # This one stands for spaces, except between a number and its unit.
# They are tried in this order. ROOT parts cells by * in a scan, and names by : in a descriptor.
DELIMITERS = "\t", ";", ",", "|", "*", ":", SPACES
# What a cell without a value holds, in lower case.
MISSING = frozenset(
    (
        "",
        "nan",
        "-nan",
        "na",
        "n/a",
        "#n/a",
        "#nv",
        "#n/d",
        "<na>",
        "null",
        "none",
        "\\n",
        "-",
        "--",
    )
)
MAX_EXAMINED = 2000  # So many characters of a line suffice to tell a row from a sentence.
MAX_SHOWN = 80  # A message quotes no more characters of a line or a cell than these.

# A spreadsheet's #N/A, #DIV/0! or ##### is a cell, and starts no comment.
_HASH = r"(?<!#)#(?!N/?[AVD]\b|(?:[A-Z/0]{3,6}[!?]|#{3,})(?:[,;\t]|\s*$))"
_COMMENT_LINE = re.compile(rf'\s*"?(?:{_HASH}|%|!|//)[#%!/]*')
_COMMENT_AFTER_CELLS = re.compile(rf"{_HASH}|\s%|\s//|(?<![A-Z0])!|(?<=\d\d)!")
_WORD_OR_QUOTED = re.compile(r'"([^"]*)"|(\S+)')
_DIGITS = r"[-+−]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_PLAIN_NUMBER = re.compile(rf"\s*{_DIGITS}\s*(?:[^\W\d]+\s*)?")
_TWO_NUMBERS = re.compile(rf'(?<![^\s;,|*"]){_DIGITS}[\s;,|*"]+{_DIGITS}(?![^\s;,|*"])')
_NUMBER = re.compile(r"\s*(?:[-+−]?[.,]?\d|[-+]?(?:nan|inf)\s*$)", re.IGNORECASE)


class Line(NamedTuple):
    """A line of a text file."""

    number: int  # It counts from 1.
    text: str  # The line without its end, and without its `sign`.
    sign: str = ""  # What starts it and makes it a comment, if it is one.

    @property
    def is_comment(self) -> bool:
        """Returns whether the whole line is a comment."""
        return bool(self.sign)

    @property
    def shown(self) -> str:
        """Returns the start of the line in quotes, for a message."""
        return f"'{self.text.strip():.{MAX_SHOWN}}'"


def make_line(number: int, text: str) -> Line:
    """Returns the `Line` for a line of a file."""
    sign = match[0] if (match := _COMMENT_LINE.match(text)) else ""
    return Line(number, text[len(sign) :].rstrip("\r\n"), sign)


def split_off_comment(text: str, has_names: bool = False) -> tuple[str, str]:
    """Returns what stands before a comment at the end of a line, and that comment or "".

    In a row that `has_names`, such as `chip#3`, no comment starts within a word or within quotes.
    """
    quotes = counted = 0
    for sign in _COMMENT_AFTER_CELLS.finditer(text):
        start = sign.start()
        quotes, counted = quotes + text.count('"', counted, start), start
        is_in_word = not sign[0][0].isspace() and text[start - 1 : start] not in ' \t,;|"'
        if not (has_names and (quotes % 2 or is_in_word)):
            return text[:start], text[sign.end() :]
    return text, ""


def split_cells(text: str, delimiter: str) -> list[str]:
    """Splits a line at a delimiter, except within double quotes. The cells may keep spaces."""
    if delimiter == MIXED:
        text = text.replace('"', "").strip(" \t;,|")
        return re.split(r",?[\s;|]+" if re.search(r"[\s;|]", text) else ",", text)
    if delimiter == QUANTITIES:
        cells: list[str] = []
        for word in text.split():
            is_unit = cells and is_number(cells[-1]) and dimension_of(word)
            cells.append(f"{cells.pop()} {word}" if is_unit else word)
        return cells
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


def is_plain_number(cell: str) -> bool:
    """Tells whether a cell is one number, with at most one word after it, such as its unit."""
    return _PLAIN_NUMBER.fullmatch(cell) is not None


def has_run_of_numbers(text: str) -> bool:
    """Tells whether a line has two numbers in a row, as any row has and few sentences have."""
    return _TWO_NUMBERS.search(text[:MAX_EXAMINED]) is not None


def is_mostly_numbers(text: str) -> bool:
    """Tells whether a line has more numbers than other words, whatever parts them."""
    words = re.findall(r'[^\s;,|*"]+', text)
    return 2 * sum(is_number(word) and ":" not in word for word in words) > len(words)


def is_empty(text: str) -> bool:
    """Tells whether a line has neither a letter nor a digit, like a blank line or a ruler."""
    return re.search(r"[^\W_]", text) is None
