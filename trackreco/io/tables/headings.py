"""Splits the heading of a column, such as `Bx [kG]`, `x/cm` or `t_ps`, into a name and a unit."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from trackreco.core.units import dimension_of
from trackreco.io.tables.cells import SPACES, split_cells
from trackreco.io.tables.dimensions import FOREIGN_UNITS, Dimension, is_unit_of

MAX_HEADING_LENGTH = 100  # No unit is sought in a longer one.

_IN_BRACKETS = (
    r"\[[^\[\]]{0,40}\]|\{[^{}]{0,40}\}|\((?:[^()]|\([^()]{0,20}\)){0,40}\)|<[^<>]{0,40}>"
)
_BRACKETED_UNIT = re.compile(rf"(.+?)[\s/]*({_IN_BRACKETS})")
_BEFORE_UNIT = re.compile(r"[\s/_.,:-]+(?:in[\s_]+)?")
_SLASHED_UNIT = re.compile(r"(.+?)\s*/\s*([nuµμcm]?m|[pnum]s)")  # These follow any name.
_WORD = re.compile(rf'"[^"]*"|(?:{_IN_BRACKETS}|\S)+')
_ROOT_TYPE = re.compile(r"/([BbSsIiFfDdLlGgOC])\s*$")  # The type of a leaf, as in `event/I`.
_TYPES_THAT_ARE_UNITS = set("sG")


class Heading(NamedTuple):
    """What a table or a tree says about one of its columns."""

    text: str  # The heading as it is written.
    name: str  # Its `plain_name`, without the unit.
    unit: str | None  # Its unit, if that is stated.
    # What it measures. That is empty for a plain number, and None if the column is not known.
    dimension: Dimension | None
    is_inferred: bool = False  # Whether the unit is only the end of its name, or from a remark.


class Vocabulary(NamedTuple):
    """The columns that the reader of one kind of table knows."""

    # It returns the dimension of the column with a plain name, or None if it does not know that.
    dimension: Callable[[str], Dimension | None]
    # It returns why these headings do not suffice, or None if they do.
    shortfall: Callable[[list[Heading]], str | None]
    example: str  # A header line that would do, for messages.
    bare_columns: tuple[str, ...] = ()  # The columns of a table without a header, if it may be so.
    has_names: bool = False  # Whether it reads columns of names, which have no dimension.


def plain_name(text: str) -> str:
    """Returns a text in lower case, with underscores between its words and no other signs."""
    return re.sub(r"\W+", "_", text.lower()).strip("_")


def parse_heading(text: str, vocabulary: Vocabulary) -> Heading:
    """Returns the name and the unit in one heading.

    A unit in brackets may follow any name. One after another sign counts if the name is known and
    the unit suits it, so `t_ps` is a time in ps, while `t_low` and `q/p` are names.
    """
    written = text.partition("@")[0].strip(" \t\"'")  # COMSOL adds its parameters after an @.
    name = plain_name(written)
    if len(written) > MAX_HEADING_LENGTH:
        return Heading(text, name, None, None)
    dimension = vocabulary.dimension(name)
    if match := _BRACKETED_UNIT.fullmatch(written):
        stem, unit = plain_name(match[1]), match[2][1:-1].strip().removeprefix("in ")
        if dimension is None or is_unit_of(unit, dimension):  # Otherwise it is like B(x).
            return Heading(text, stem, unit.strip("-") or None, vocabulary.dimension(stem))
    for sign in _BEFORE_UNIT.finditer(written):
        stem, unit = plain_name(written[: sign.start()]), written[sign.end() :].replace("_", "/")
        unit, is_inferred = unit.rstrip("."), sign[0].strip("_.-") == ""  # R turns u[um] into u.um.
        if dimension and stem and (is_unit_of(unit, dimension) or _is_foreign(unit, dimension)):
            # The user has named the column with its unit.
            return Heading(text, name, unit, dimension, is_inferred)
        if dimension is None and is_unit_of(unit, vocabulary.dimension(stem) or ()):
            return Heading(text, stem, unit, vocabulary.dimension(stem), is_inferred)
    if dimension is None and (match := _SLASHED_UNIT.fullmatch(written)):
        stem = plain_name(match[1])
        return Heading(text, stem, match[2], vocabulary.dimension(stem))
    return Heading(text, name, None, dimension)


def _is_foreign(unit: str, dimension: Dimension) -> bool:
    """Tells whether a heading's last word is a unit that trackreco lacks, and no part of a name."""
    is_also_a_name = unit.lower() in ("px", "bx", "min", "tdc", "si")
    return not is_also_a_name and dimension[0] in FOREIGN_UNITS.get(unit.lower(), ())


def parse_headings(texts: list[str], vocabulary: Vocabulary) -> list[Heading]:
    """Returns the headings of all columns. A column without a name is called by its position."""
    types = {match[1] for match in map(_ROOT_TYPE.search, texts) if match}
    if types - _TYPES_THAT_ARE_UNITS and all(map(_ROOT_TYPE.search, texts[:1])):
        texts = [_ROOT_TYPE.sub("", text) for text in texts]
    headings = [parse_heading(text, vocabulary) for text in texts]
    counts = Counter(heading.name for heading in headings)
    for k, heading in enumerate(headings):
        if not heading.name:
            headings[k] = heading._replace(name=f"column_{k + 1}")
        elif counts[heading.name] > 1 and heading.unit and heading.text[-1] not in "])":
            # Beside a column `u`, one called `u_um` is just another.
            headings[k] = Heading(heading.text, plain_name(heading.text), None, None)
    return headings


def split_headings(text: str, delimiter: str) -> Iterator[list[str]]:
    """Yields the ways in which a line may be split into headings, the plainest first.

    Between spaces, a unit in brackets, after a slash or after "in" belongs to the name before it.
    A bare unit may do so, or may be the name of a column, as T is.
    """
    if delimiter != SPACES:
        cells = [cell.strip() for cell in split_cells(text, delimiter)]
        while cells and not cells[-1]:
            cells.pop()
        yield cells
        return
    for joins_bare_units in False, True:
        cells, last = [], ""
        for word in filter(None, (word.strip(",;") for word in _WORD.findall(text))):
            is_unit = word[0] in "[({<" or (joins_bare_units and dimension_of(word) is not None)
            if cells and (is_unit or word[0] in "/@" or word == "in" or last in ("/", "@", "in")):
                cells[-1] += f" {word}"
            else:
                cells.append(word)
            last = word
        yield cells
