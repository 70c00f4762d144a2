"""Reads a header that describes each column on a numbered line of its own, as OPERA's does."""

import re

from trackreco.core.errors import InputError
from trackreco.geometry.fields.maps import UNSTATED_UNIT
from trackreco.io.tables.cells import Line
from trackreco.io.tables.headings import MAX_HEADING_LENGTH, Heading, Vocabulary, parse_headings

MAX_LISTED_COLUMNS = 200
# The units of length and of field in each of OPERA's sets of units.
OPERA_SETS = {"metre": ("m", "T"), "si": ("m", "T"), "mm": ("mm", "T"), "cgs": ("cm", "G")}
_UNITS_OF_THE_MODEL = "lengu", "fluxu"  # OPERA writes these for units that only the user knows.
# The description of a column, such as "1 X [MM]" or "Column 2: y".
_DESCRIPTION = re.compile(r"(?:col(?:umn)?\s*)?(\d{1,3})[\s;,:.)=]+([^\W\d].*)", re.IGNORECASE)
_END = re.compile(r"0(?:[\s;,]+[^\d\s;,.+-].*)?")  # OPERA's last line, such as "0 [CGS]".


def numbered_columns(
    top: list[Line], vocabulary: Vocabulary
) -> tuple[list[Heading], tuple[Line, ...]] | None:
    """Returns the headings and the lines of a list of columns that ends with the last of `top`.

    It returns None unless there is one that has all the needed columns.
    """
    has_end = bool(_END.fullmatch(_trimmed(top[-1]))) and len(top) > 1
    last = _DESCRIPTION.fullmatch(_trimmed(top[-1 - has_end]))
    if not last or not 3 <= (count := int(last[1])) <= MAX_LISTED_COLUMNS:
        return None
    lines = top[-count - has_end :]
    matches = [_DESCRIPTION.fullmatch(_trimmed(line)) for line in lines[:count]]
    if [match and int(match[1]) for match in matches] != list(range(1, count + 1)):
        return None
    headings = parse_headings([match[2] for match in matches if match], vocabulary)
    if cause := vocabulary.shortfall(headings):
        if has_end:
            raise InputError(f"line {lines[0].number}: {cause}")
        return None
    return _with_opera_units(headings, lines[-1]) if has_end else headings, tuple(lines)


def _trimmed(line: Line) -> str:
    """Returns a line without its quotes, and without the delimiters at its ends."""
    return line.text.replace('"', "").strip(" \t;,")[: 2 * MAX_HEADING_LENGTH]


def _with_opera_units(headings: list[Heading], end: Line) -> list[Heading]:
    """Gives the columns that name no unit those of the set that the last line names, if any."""
    named = re.search(r"\[(\w+)\]", end.text)
    units = OPERA_SETS.get(named[1].lower() if named else "", (UNSTATED_UNIT, UNSTATED_UNIT))
    of_dimension = dict(zip(("length", "field"), units))
    return [
        heading
        if heading.unit and heading.unit.lower() not in _UNITS_OF_THE_MODEL
        else heading._replace(unit=of_dimension.get("".join(heading.dimension or ())))
        for heading in headings
    ]
