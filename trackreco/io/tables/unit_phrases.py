"""Reads what one line of prose says about the units of a table's columns."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from trackreco.core.units import UNITS, dimension_of, find_unit
from trackreco.io.tables.dimensions import FOREIGN_UNITS, INVERSE
from trackreco.io.tables.headings import Heading, plain_name

MAX_REMARK_LENGTH = 20_000  # The rest of a longer line is not read.
MAX_PHRASE_LENGTH = 30  # So many words before a unit may say what it is the unit of.


def word_set(text: str) -> frozenset[str]:
    """Returns the words of a text."""
    return frozenset(text.split())


# The words that stand for all columns of a dimension.
_DIMENSION_OF_WORD = {
    **dict.fromkeys(word_set("length position coordinate distance dimension"), "length"),
    **dict.fromkeys(word_set("b field flux"), "field"),
    **{"time": "time", "momentum": "momentum", "momenta": "momentum", "angle": "angle"},
}
_EVERYTHING = word_set("unit value number")  # These stand for all columns.
_ERRORS = word_set("error sigma uncertainty uncertaintie")  # These stand for the errors.
# These are no columns, though their units are those of columns.
_OTHER_QUANTITIES = word_set("mass energy pitch thickness resolution size spacing step width")
# The other words that a statement may have.
FILLERS = word_set(
    "a all and are as both column columns data default density expressed format given header in is "
    "magnetic map measured of the variables with"
)
_INTRODUCERS = word_set("in [ ( { : =")  # What stands between a subject and its unit.
# The units that are also ordinary words or initials.
_AMBIGUOUS = word_set("m s g t us ms ps gs mt ut ev mum sec second seconds degree meter")
# Units that are spelt out in other languages, or with prefixes that trackreco lacks.
_STEMS = {
    "length": r"(?:mi[ck]r[oó]|mill?[ií]|[cz]ent[ií])m[eè]t\w+|m[eè]t(?:res|ern|ri|ros)",
    "field": r"\w*(?:gau(?:ss|ß)|tesla)",
}
_NO_UNITS = word_set("air vacuum iron gap magnet total order")  # They may follow "field in".

# What has nothing to do with units: a path, a flag, "G. Smith", "Tom's" and "Gauss-Seidel".
_IRRELEVANT = re.compile(
    r"(?<!\S)~?/\S+/\S+|(?<!\S)--?[a-z]+|\b[A-Z]\.\s*(?=[A-Z][a-z.])|['’][sm]\b"
    r"|\b[A-Z][a-z]+-[A-Z][a-z]+"
)
_TOKEN = re.compile(r"\d[\d.]*(?:[eE^][-+−]?\d+)?|(?:[^\W\d]\w*|°)(?:/[^\W\d_]+|\^\d)?|[^\s,]")
# A factor that all values may have to be multiplied by, as in "normB=0.1", "B*10" or "(x10 T)".
_SCALE = re.compile(
    r"\bscale(?:d by| factor|\s*[:=])|\bmultipl(?:y|ied)\b|\bnormB\s*=\s*(?!1(?:\.0*)?(?!\S))"
    r"|\b(?:B[xyzr]?|field)\s*[*×]\s*\d|[(\[]\s*[x×*]\s*\d",
    re.IGNORECASE,
)


class StatedUnit(NamedTuple):
    """One part of a statement, such as "u and v in um"."""

    dimension: str  # What the unit measures.
    unit: str  # The unit.
    columns: list[int]  # The positions of the columns that it is for, or none if it is for all.


class Mention(NamedTuple):
    """What a line says of a unit, without being a statement."""

    dimension: str  # What it could be a unit of.
    factor: float | None  # Its size in the base unit, or None if that is unknown.
    is_weak: bool  # Whether it belongs to some other quantity, as in "300 um sensors".


class Sentence:
    """The words of one line, as they bear on a table with these headings."""

    def __init__(self, text: str, headings: list[Heading]) -> None:
        self._text, self._headings = text[:MAX_REMARK_LENGTH], headings
        self._positions = {heading.name: k for k, heading in enumerate(headings)}
        measured = (name for heading in headings for name in heading.dimension or ())
        self._dimensions = sorted({name.removeprefix(INVERSE) for name in measured})
        text = _IRRELEVANT.sub(" ", re.sub(r"\$?\\mu\$?\s*m\b", "um", self._text))  # As in TeX.
        self._words = [word for token in _TOKEN.findall(text) for word in self._parts_of(token)]

    def statement(self) -> list[StatedUnit]:
        """Returns the units that the line states, or none if it says anything else as well."""
        statement, named, subjects = list[StatedUnit](), list[int](), set[str]()
        for k, word in enumerate(self._words):
            if (dimension := self._dimension_of_unit(k)) and self._is_introduced(k):
                own = [n for n in named if self._headings[n].dimension == (dimension,)]
                is_for_others = named and not any(self._headings[n].dimension for n in named)
                if not (own or is_for_others or dimension in subjects) and (named or subjects):
                    return []  # It is like "momenta in cm".
                if is_for_others and not subjects:
                    own = named  # These are columns that the reader does not know.
                statement.append(StatedUnit(dimension, word, own))
                named = [n for n in named if n not in own and self._headings[n].dimension]
                subjects.discard(dimension)
            elif columns := self._columns_called(word):
                named += columns
            elif _singular(word) in _DIMENSION_OF_WORD:
                subjects.add(_DIMENSION_OF_WORD[_singular(word)])
            elif word[0].isalnum() and not (word.lower() in FILLERS or _is_general(word)):
                return []
        return statement

    def mentions(self) -> Iterator[Mention]:
        """Yields the units of the table's dimensions that the line mentions, or seems to."""
        if _SCALE.search(self._text):
            yield from (Mention(dimension, None, False) for dimension in self._dimensions)
        for k, word in enumerate(self._words):
            dimension = self._dimension_of_unit(k)
            if dimension and self._is_scaled(k):
                yield Mention(dimension, None, False)
            elif dimension and self._is_of_other_quantity(k):
                yield Mention(dimension, find_unit(word, dimension), True)
            elif dimension and (self._is_introduced(k) or _is_unmistakable(word, dimension)):
                yield Mention(dimension, find_unit(word, dimension), False)
            elif not dimension:
                yield from (Mention(each, None, False) for each in self._unknown_unit_for(k))

    def _parts_of(self, token: str) -> list[str]:
        """Splits "pitch_um" and "cm/kG" into words, but not `sigma_u`, "GeV/c" or "T/m"."""
        above, _, below = token.partition("/")
        is_gradient = find_unit(above, "field") and find_unit(below, "length")
        is_unit = dimension_of(token) or token.lower() in FOREIGN_UNITS
        if is_gradient or is_unit or plain_name(token) in self._positions:
            return [token]
        return [word for word in re.split("[_/]", token) if word]

    def _word(self, k: int) -> str:
        """Returns a word in lower case, or "" beyond the ends of the line."""
        return self._words[k].lower() if 0 <= k < len(self._words) else ""

    def _dimension_of_unit(self, k: int) -> str | None:
        """Returns the one of the table's dimensions that a word is a unit of, or None."""
        word = self._words[k] if 0 <= k < len(self._words) else ""
        return next((each for each in self._dimensions if find_unit(word, each)), None)

    def _columns_called(self, word: str) -> list[int]:
        """Returns the positions of the columns that a word such as `u` or "errors" stands for."""
        if _singular(word) in _ERRORS:
            return [k for name, k in self._positions.items() if re.search("sigma|err", name)]
        return [self._positions[name]] if (name := plain_name(word)) in self._positions else []

    def _dimensions_called(self, word: str) -> list[str]:
        """Returns those of the table's dimensions that a word such as `u` or "lengths" means."""
        if _is_general(word):
            return self._dimensions
        named = [self._headings[k].dimension or () for k in self._columns_called(word)]
        own = {_DIMENSION_OF_WORD.get(_singular(word)), *(name for each in named for name in each)}
        return [dimension for dimension in self._dimensions if dimension in own]

    def _subject(self, k: int) -> str:
        """Returns the word that says what the unit at `k` is for, as "lengths" in "lengths in cm".

        That may be any word, or "" if only fillers and other units stand before it.
        """
        for n in range(k - 1, max(k - MAX_PHRASE_LENGTH, 0) - 1, -1):
            word = self._words[n]
            if word[0].isalnum() and not (word.lower() in FILLERS or self._dimension_of_unit(n)):
                return word
        return ""

    def _is_introduced(self, k: int) -> bool:
        """Tells whether a word stands where a unit of columns would, and is written as one.

        So it is in "lengths in m", "Units: CM", "u um" and "cm, kG", but not in "PS data", "CM
        coordinates", "momenta in the CM" or "name: m".
        """
        before, subject = self._word(k - 1), self._subject(k)
        is_about_columns = bool(self._dimensions_called(subject) or self._columns_called(subject))
        is_in_list = bool(self._dimension_of_unit(k - 1 - (before in ("and", "]", ")"))))
        if before in _INTRODUCERS or is_in_list:
            return (
                is_about_columns or not subject or (before in ("in", "and") and self._is_plain(k))
            )
        is_last = not self._word(k + 1).isalpha() or bool(self._dimension_of_unit(k + 1))
        follows_subject = is_about_columns and before == subject.lower()
        return self._is_plain(k) and (follows_subject or (k == 0 and is_last))

    def _is_plain(self, k: int) -> bool:
        """Tells whether a unit is written as usual, and not in capitals as an acronym is."""
        word = self._words[k]
        return not word.isupper() or any(word in units for units in UNITS.values())

    def _is_scaled(self, k: int) -> bool:
        """Tells whether a unit has a factor, as in "units of 0.1 T", "in 10^-4 T" or "mm*10"."""
        has_factor = self._word(k - 1)[:1].isdigit() and (
            self._word(k - 2) in ("in", "[") or _is_general(self._subject(k - 1))
        )
        return has_factor or (self._word(k + 1) == "*" and self._word(k + 2)[:1].isdigit())

    def _is_of_other_quantity(self, k: int) -> bool:
        """Tells whether a unit is not about columns.

        So it is in "300 um", "0.58 T m", "pitch [um]: 55", "mass in MeV" and "from cm to mm".
        """
        after = k + 1 + (self._word(k + 1) in ("]", ")"))
        number = k - 1 - bool(self._dimension_of_unit(k - 1))
        return (
            self._word(number)[:1].isdigit()
            or (self._word(after) in (":", "=") and self._word(after + 1)[:1].isdigit())
            or (_singular(self._subject(k)) in _OTHER_QUANTITIES and self._word(k - 1) != "")
            or (self._word(k + 1) == "to" and bool(self._dimension_of_unit(k + 2)))
        )

    def _unknown_unit_for(self, k: int) -> list[str]:
        """Returns the dimensions for which a word seems to be a unit that trackreco lacks.

        So it does in "B in kOe", "u, v [pixel]", "t in counts of 25 ns", "Units: cgs" and "SI
        units", but not in "hits in pixel planes" or "positions in the local frame".
        """
        word, before, subject = self._word(k), self._word(k - 1), self._subject(k)
        foreign = [each for each in FOREIGN_UNITS.get(word, ()) if each in self._dimensions]
        ends_phrase = not self._word(k + 1)[:1].isalpha() or self._word(k + 1) in ("of", "and")
        is_ordinary = word in (FILLERS - {"in"}) | _NO_UNITS or self._columns_called(word)
        follows_subject = before == subject.lower() and self._dimensions_called(subject)
        if foreign and (
            _singular(self._word(k + 1)) == "unit" or (follows_subject and ends_phrase)
        ):
            return foreign
        if spelt := [each for each in self._dimensions if re.fullmatch(_STEMS.get(each, ""), word)]:
            return spelt
        if not (word[0].isalpha() and ends_phrase) or is_ordinary:
            return []
        is_inch = word == "in" and before in ("[", "(", ":", "in")
        if (
            is_inch
            or (word != "in" and before in ("in", "["))
            or (foreign and before in _INTRODUCERS)
        ):
            return self._dimensions_called(subject) or (foreign if before == "in" else [])
        if _singular(subject) == "unit" and before in (":", "=", "are", "is"):
            of_what = self._subject(self._words.index(subject))  # As in "Length unit: furlong".
            return self._dimensions_called(of_what) if of_what else self._dimensions
        return []


def _singular(word: str) -> str:
    """Returns a word in lower case and without the s of a plural, as the tables here have it."""
    word = word.lower()
    return word if word.endswith("ss") else word.removesuffix("s")


def _is_general(word: str) -> bool:
    """Tells whether a word stands for all the columns."""
    return _singular(word) in _EVERYTHING


def _is_unmistakable(word: str, dimension: str) -> bool:
    """Tells whether a word is a unit wherever it stands, as "cm" and "Gauss" are and "m" is not."""
    is_acronym = word.isupper() and word not in UNITS[dimension] and len(word) < 4
    return word.lower() not in _AMBIGUOUS and not is_acronym
