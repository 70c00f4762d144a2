"""Reads a header that describes each column on a numbered line of its own, as OPERA's does."""

import re

from trackreco.core.errors import InputError
from trackreco.geometry.fields.maps import UNSTATED_UNIT
from trackreco.io.tables.cells import SPACES, Line
from trackreco.io.tables.header_lines import HeaderCandidate
from trackreco.io.tables.headings import MAX_HEADING_LENGTH, Heading, Vocabulary, parse_headings

MAX_LISTED_COLUMNS = 200
# The units of length and of field in each of OPERA's sets of units.
OPERA_SETS = {"metre": ("m", "T"), "si": ("m", "T"), "mm": ("mm", "T"), "cgs": ("cm", "G")}
_UNITS_OF_THE_MODEL = "lengu", "fluxu"  # OPERA writes these for units that only the user knows.
# The description of a column, such as "1 X [MM]" or "Column 2: y".
_DESCRIPTION = re.compile(r"(?:col(?:umn)?\s*)?(\d{1,3})[\s;,:.)=]+([^\W\d].*)", re.IGNORECASE)
_END = re.compile(r"0(?:[\s;,]+[^\d\s;,.+-].*)?")  # OPERA's last line, such as "0 [CGS]".


def numbered_columns(top: list[Line], vocabulary: Vocabulary) -> HeaderCandidate | None:
    """Returns the header that a list of columns makes, if one ends with the last line of `top`.

    It returns None unless the list has all the needed columns.
    """
    has_end = len(top) > 1 and _END.fullmatch(_trimmed(top[-1])) is not None
    stop = len(top) - 1 if has_end else len(top)
    last = _DESCRIPTION.fullmatch(_trimmed(top[stop - 1]))
    if not last or not 3 <= (count := int(last[1])) <= min(stop, MAX_LISTED_COLUMNS):
        return None
    matches = [_DESCRIPTION.fullmatch(_trimmed(line)) for line in top[stop - count : stop]]
    if [match and int(match[1]) for match in matches] != list(range(1, count + 1)):
        return None
    headings = parse_headings([match[2] for match in matches if match], vocabulary)
    cause, lines = vocabulary.shortfall(headings), tuple(top[stop - count :])
    if cause and has_end:
        raise InputError(f"line {lines[0].number}: {cause}")
    if has_end:
        headings = _with_opera_units(headings, lines[-1])
    return None if cause else HeaderCandidate(headings, SPACES, lines)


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
