"""Matches the headings of an input to the columns that `import` knows, and finds their units."""

import math
import re
from collections.abc import Mapping

from trackreco.core.errors import InputError, unknown_name_message, warn
from trackreco.core.units import find_unit, unit_factor
from trackreco.event_model.events import POSITION
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.shapes import face_tracks
from trackreco.io.importers.column_schema import (
    DIMENSIONS,
    ERROR_FORMS,
    canonical,
    dimension_of_column,
    measures_in,
    spellings,
)
from trackreco.io.importers.settings import ImportSettings
from trackreco.io.tables.dimensions import INVERSE, Dimension, base_unit, factor_of
from trackreco.io.tables.headings import Heading, Vocabulary, parse_heading
from trackreco.io.tables.remarks import Remarks

# The names that probably stand for an event number.
_LIKE_EVENT = re.compile(r"i?(ev|evt|event|entry)(id|idx|no|nr|num|number|index)?")
# In a header such as "u v [um]", the unit of the last column may be meant for all.
_UNIT_MAY_BE_SHARED = {("u", "v"), ("x", "z"), ("px", "pz")}
_NO_COLUMNS = Vocabulary(lambda _: None, lambda _: None, "")


class ColumnMatcher:
    """Knows under which headings an input may have each column, and which columns it needs."""

    def __init__(self, settings: ImportSettings, geometry: Geometry) -> None:
        self.settings, self.layout = settings, settings.layout
        self._needed = _needed_columns(settings, geometry)
        given = {
            column: canonical(parse_heading(text, _NO_COLUMNS).name)
            for column, text in settings.column.items()
        }
        prefixes = ["track_perigee_", "perigee_"] if settings.tracks == "perigee" else []
        prefixes += ["", f"{self.layout.collection}_"]
        # The canonical names of each column, the best first.
        self._names = {
            column: [
                name
                for prefix in prefixes
                for spelling in spellings(column, bool(settings.tracks))
                if (name := canonical(prefix + spelling)) not in given.values()
            ]
            for column in self.layout.columns
        } | {column: [name] for column, name in given.items()}
        self._dimensions = {
            name: dimension_of_column(column)
            for column, names in self._names.items()
            for name in names
        }
        example = ",".join(dict.fromkeys(["event", *self._needed]))
        self.vocabulary = Vocabulary(self._dimension, self._shortfall, example)

    def choose(self, headings: list[Heading], is_flat: bool = True) -> dict[str, int]:
        """Returns the position among the headings of each known column that is there.

        It refuses headings that lack a needed column, or one that the setting `column` names. Flat
        rows need an `event`, but tracks with nothing like an event number are one event.
        """
        names, chosen = [canonical(heading.name) for heading in headings], {}
        is_numbered = not self.settings.tracks or any(map(_LIKE_EVENT.fullmatch, names))
        needed = {*self._needed, *self.settings.column, *(["event"] * (is_flat and is_numbered))}
        for column in sorted(self.layout.columns, key=lambda name: name != self.layout.landmark):
            written = self.settings.column.get(column, column)
            best = next((name for name in self._names[column] if name in names), None)
            found = [k for k, name in enumerate(names) if name == best]
            found = [k for k in found if headings[k].text == written] or found
            if len(found) > 1:
                first, second = (headings[k].text for k in found[:2])
                raise InputError(f"the column '{column}' is there twice: '{first}' and '{second}'")
            if found:
                chosen[column] = found[0]
            elif column in needed:
                message = unknown_name_message("column", written, (h.name for h in headings))
                raise InputError(message + self._hint(column, set(names)))
        return chosen

    def warn_of_unused_errors(
        self, headings: list[Heading], chosen: Mapping[str, int], source: str
    ) -> None:
        """Points out columns that hold errors of the hits under a name that is not known."""
        unused = {canonical(h.name): h for k, h in enumerate(headings) if k not in chosen.values()}
        for axis in "uv":
            if axis not in chosen or {f"sigma_{axis}", f"var_{axis}"} & chosen.keys():
                continue
            theirs = headings[chosen[axis]].name
            for column in f"sigma_{axis}", f"var_{axis}":
                for name in (canonical(x.format(theirs)) for x in ERROR_FORMS[column[:-2]]):
                    if heading := unused.get(name):
                        flag = f"--column {column}={heading.name}"
                        warn(
                            f"{source}: '{heading.name}' is not used as an error; that needs {flag}"
                        )

    def _dimension(self, name: str) -> Dimension | None:
        """Returns the dimension of the column that a name stands for, or None if it is unknown."""
        return self._dimensions.get(canonical(name))

    def _shortfall(self, headings: list[Heading]) -> str | None:
        """Returns why the headings of a table do not suffice, or None."""
        try:
            self.choose(headings)
        except InputError as error:
            return str(error)
        return None

    def _hint(self, column: str, names: set[str]) -> str:
        """Returns what to do about a missing column, to follow the message."""
        if column in self.settings.column:
            return ""
        hint = f". Name it with --column {column}=NAME"
        if column == "plane" and {"px", "d0"} & names:
            hint += ", or import --tracks"
        if column in ("plane", "u") and set(POSITION) <= names:
            hint += ", or take x, y and z with --global"
        return hint


def _needed_columns(settings: ImportSettings, geometry: Geometry) -> list[str]:
    """Returns the columns that an input must have, apart from `event`."""
    layout = settings.layout
    if settings.tracks:
        return [*layout.measures, *(["q"] if "q" in layout.others else [])]
    if settings.in_space:
        return list(POSITION)
    if geometry.has(SensorKind.DOUBLE_ENDED):  # Their hits may have a strip and two times instead.
        return ["plane"]
    if face_tracks(geometry.planes).any():  # The id of a line says all about its place.
        return ["plane"]
    return ["plane", "u", *(["v"] if (geometry.planes["coordinates"] == 2).all() else [])]


class ColumnUnits:
    """Finds the unit of each known column of one input.

    From strongest to weakest, it comes from `--unit` for that column, from its heading, from its
    coordinate if it is an error, from `--unit` for its kind, and from a table's other lines.
    """

    def __init__(
        self,
        headings: Mapping[str, Heading],
        settings: ImportSettings,
        source: str,
        remarks: Remarks | None = None,
    ) -> None:
        """Takes the heading of each known column, and for a text table its `remarks`."""
        self._headings, self._given = headings, settings.unit
        self._source, self._remarks = source, remarks or Remarks([])

    def factor(self, column: str) -> float:
        """Returns the factor that converts a column to the base units."""
        heading, measures = self._headings.get(column), measures_in(column)
        unit = self._given.get(column) or (heading and heading.unit)
        if column == "amp":  # It may be in counts, or in anything else.
            return find_unit(unit or "", "energy") or 1.0
        if unit:
            self._refuse_conflict(column)
            try:
                return factor_of(unit, dimension_of_column(column))
            except InputError as error:
                name = heading.name if heading else column
                raise InputError(f"{self._source}: column '{name}': {error}") from None
        if measures != [column]:
            return math.prod(map(self.factor, measures))
        power = -1 if DIMENSIONS[column].startswith(INVERSE) else 1
        return self._factor_of_kind(DIMENSIONS[column].removeprefix(INVERSE), column) ** power

    def _refuse_conflict(self, column: str) -> None:
        """Refuses a unit that is only inferred, as cm is from `x_cm`, if --unit says otherwise."""
        heading, (kind, *_) = self._headings.get(column), dimension_of_column(column)
        if heading and heading.is_inferred and kind in self._given and column not in self._given:
            own, given = find_unit(heading.unit or "", kind), self._given[kind]
            if own not in (None, unit_factor(given, kind)):
                raise InputError(
                    f"{self._source}: '{heading.text}' seems to be in {heading.unit}, and --unit "
                    f"says {given}; say which holds, as in --unit {column}={given}"
                )

    def _factor_of_kind(self, kind: str, column: str) -> float:
        """Returns the size of the unit of a column that has none of its own."""
        given, stated = self._given.get(kind), self._remarks.stated_unit(kind)
        advice = f"say which holds, as in --unit {kind}={base_unit(kind)}"
        if given and stated and unit_factor(given, kind) != unit_factor(stated, kind):
            raise InputError(f"{self._source}: it says {stated}, and --unit says {given}")
        if not given and (doubt := self._remarks.doubt(kind)):
            raise InputError(f"{self._source}, {doubt}; {advice}")
        if given or stated:
            return unit_factor(given or stated or "", kind)
        if doubt := self._remarks.doubt(kind, is_weak=True):
            warn(f"{self._source}, {doubt}; it is read in the latter, but to be sure, {advice}")
        for other, heading in self._headings.items():
            is_alike = DIMENSIONS.get(other) == kind and column in self._headings
            if is_alike and find_unit(heading.unit or "", kind) not in (None, 1):
                own = self._headings[column].name
                cause = f"'{heading.name}' is in {heading.unit}, but '{own}' has no unit"
                if (column, other) in _UNIT_MAY_BE_SHARED:
                    raise InputError(f"{self._source}: {cause}; {advice}")
                warn(f"{self._source}: {cause}, and is read in {base_unit(kind)}")
        return 1.0
