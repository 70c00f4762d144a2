"""Finds the units that a table names outside its header: in titles, comments and footers.

A line that says nothing but which units hold, such as "x, y, z in cm, field in kG", is understood.
Any other line that mentions a unit might mean the columns or might not, as "converted from cm"
shows. If that unit is not the one in force, the user must settle it.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from trackreco.core.errors import InputError
from trackreco.core.units import find_unit
from trackreco.io.tables.cells import Line
from trackreco.io.tables.dimensions import FOREIGN_UNITS, INVERSE, base_unit
from trackreco.io.tables.headings import Heading, plain_name

MAX_REMARK_LENGTH = 100_000  # The rest of a longer line is not searched.

# The words that a statement of units may have besides the units and the names of columns.
FILLERS = frozenset(
    """a all and are as b both column columns coordinate coordinates data default density distance
    distances expressed field fields flux format given header in is length lengths magnetic map
    measured momenta momentum of position positions the time times angle angles energy unit units
    value values variables with""".split()  # noqa: SIM905
)
# The units that are also ordinary words or initials, and so count only where a unit is expected.
_AMBIGUOUS = frozenset(
    """m s g t us ms ps gs mt ut ev mum sec second seconds degree meter px pix pixel pixels pitch
    min bx tdc cycles si mg nt mil feet dm""".split()  # noqa: SIM905
)
_BEFORE_UNIT = frozenset("[ ( { / : = _ in unit units".split())  # noqa: SIM905
_TOKEN = re.compile(r"(?i:k?A/m\b|[kmgt]?eV/c\b)|\d[\d.]*(?:[eE][-+]?\d+)?|[^\W\d]\w*|\S")
# Words that announce a unit or a scale, which must then follow.
_ANNOUNCES_UNIT = re.compile(
    r"\bunits\b|\bunit\s*(?:[:=]|is\b|of\b)|\bscale(?:d by| factor|\s*[:=])|\bmultipl(?:y|ied)\b",
    re.IGNORECASE,
)
_INITIAL = re.compile(r"\b[A-Z]\.\s*(?=[A-Z][a-z.])|(?<=\w\w\w\w\w)\(s\)|['’][sm]\b")


class Mention(NamedTuple):
    """What a line says of a unit, without being a plain statement of units."""

    dimension: str  # What it could be a unit of.
    factor: float | None  # Its size in the base unit, or None if that is unknown.
    is_quantity: bool  # Whether it only belongs to a number, as in "300 um sensors".


class Remarks:
    """What the titles, comments and footers of one table say about units.

    `headings` are those of the table, with the units that statements give to single columns.
    """

    def __init__(self, headings: list[Heading]) -> None:
        self.headings = list(headings)
        self._dimensions = sorted(
            {name.removeprefix(INVERSE) for each in headings for name in each.dimension or ()}
        )
        self._stated: dict[str, tuple[str, Line]] = {}  # The unit of all columns of a dimension.
        self._mentions: dict[Mention, Line] = {}

    def add(self, line: Line, is_above_rows: bool = True) -> None:
        """Takes note of a line. Below the first row, it can no longer change the units."""
        tokens = _TOKEN.findall(_INITIAL.sub(" ", line.text[:MAX_REMARK_LENGTH]))
        if (statement := self._statement(tokens)) is None:
            for mention in self._mentions_in(tokens, line):
                self._mentions.setdefault(mention, line)
            return
        for dimension, unit, columns in statement:
            factor = find_unit(unit, dimension)
            if not is_above_rows:
                self._check_unchanged(dimension, factor, line)
            if is_above_rows and columns:
                for k in columns:
                    own = self.headings[k].unit
                    self.headings[k] = self.headings[k]._replace(unit=own or unit)
            elif is_above_rows and dimension not in self._stated:
                self._stated[dimension] = unit, line
            else:
                self._mentions.setdefault(Mention(dimension, factor, False), line)

    def stated_unit(self, dimension: str) -> str | None:
        """Returns the unit that a line states for all columns of a dimension, if one does."""
        return self._stated[dimension][0] if dimension in self._stated else None

    def doubt(self, dimension: str, from_quantities: bool = False) -> str | None:
        """Returns why the unit in force for a dimension might be wrong, or None.

        `from_quantities` asks for the weaker doubt that a mere quantity in another unit raises.
        """
        in_force = self.stated_unit(dimension) or base_unit(dimension)
        if from_quantities and dimension in self._stated:
            return None
        for mention, line in self._mentions.items():
            is_other = mention.factor != find_unit(in_force, dimension)
            if is_other and (mention.dimension, mention.is_quantity) == (
                dimension,
                from_quantities,
            ):
                return (
                    f"line {line.number}: {line.shown} suggests another unit of {dimension} "
                    f"than {in_force}"
                )
        return None

    def _check_unchanged(self, dimension: str, factor: float | None, line: Line) -> None:
        """Refuses a statement among the rows that contradicts the units in the headings."""
        own = {find_unit(each.unit or "", dimension) for each in self.headings} - {None}
        if own and factor not in own:
            raise InputError(f"line {line.number}: {line.shown} contradicts the header's units")

    def _dimension_of(self, token: str) -> str | None:
        """Returns the one of the table's dimensions that a token is a unit of, or None."""
        return next((each for each in self._dimensions if find_unit(token, each)), None)

    def _statement(self, tokens: list[str]) -> list[tuple[str, str, list[int]]] | None:
        """Returns what a plain statement of units says, or None if the line is anything else.

        Each entry has a dimension, its unit, and the positions of the columns that were named for
        it. Without those, the unit holds for all columns of the dimension.
        """
        positions = {heading.name: k for k, heading in enumerate(self.headings)}
        statement, named = [], list[int]()
        for token in tokens:
            if dimension := self._dimension_of(token):
                own = [k for k in named if self.headings[k].dimension == (dimension,)]
                if named and not own:
                    return None
                statement.append((dimension, token, own))
                named = [k for k in named if k not in own and self.headings[k].dimension]
            elif plain_name(token) in positions:
                named.append(positions[plain_name(token)])
            elif token.lower() not in FILLERS and token[0].isalnum():
                return None
        return statement or None

    def _mentions_in(self, tokens: list[str], line: Line) -> Iterator[Mention]:
        """Yields the units of the table's dimensions that a line mentions."""
        names = {heading.name for heading in self.headings}
        words = [part for token in tokens for part in re.split("(_)", token) if part.strip(",")]
        is_announced, has_unit = bool(_ANNOUNCES_UNIT.search(line.text)), False
        after_number = after_unit = is_scaled = False
        for before, word, after in zip(["", *words], words, [*words[1:], ""]):
            if word[0].isdigit():
                is_scaled = is_announced or is_scaled or before.lower() in ("in", "[", "/", "*")
                after_number, after_unit = True, False
                continue
            is_expected = after_unit or is_announced or before.lower() in _BEFORE_UNIT | names
            is_expected |= before.lower() in FILLERS - {"a", "the", "and", "with", "of", "is"}
            dimension = self._dimension_of(word)
            foreign = set(FOREIGN_UNITS.get(word.lower(), ())) & set(self._dimensions)
            is_name = word.lower() in names and not dimension
            if is_name or (word.lower() in _AMBIGUOUS and not (is_expected or after_number)):
                dimension, foreign = None, set()
            if word.lower() in _AMBIGUOUS and before.lower() != "in" and not is_announced:
                foreign = set()
            for each in [dimension] if dimension else sorted(foreign):
                is_factor = (after_number and is_scaled) or after in ("*", "^")
                factor = None if is_factor else find_unit(word, each)
                yield Mention(each, factor, after_number and not is_factor)
            after_unit = bool(dimension or foreign) or (
                after_unit and (word == "and" or not word.isalnum())
            )
            has_unit |= after_unit
            # A number's unit may have several parts, as in "0.58 T m" or "10^-4 T".
            after_number &= bool(dimension) or word in "/*^-·"
            is_scaled &= after_number
        if is_announced and not has_unit:
            yield from (Mention(each, None, False) for each in self._dimensions)
