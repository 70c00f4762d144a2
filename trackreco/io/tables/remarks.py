"""Finds the units that a table names outside its header: in titles, comments and footers.

A line that says nothing but which units hold, such as "x, y, z in cm, field in kG", is a statement,
and is followed. Any other line that mentions a unit might mean the columns or might not, as
"converted from cm" shows. If that unit is not the one in force, the user must settle it.
"""

from trackreco.core.errors import InputError
from trackreco.core.units import find_unit
from trackreco.io.tables.cells import Line
from trackreco.io.tables.dimensions import base_unit
from trackreco.io.tables.headings import Heading
from trackreco.io.tables.unit_phrases import Mention, Sentence, StatedUnit


class Remarks:
    """What the titles, comments and footers of one table say about units.

    `headings` are those of the table, with the units that statements give to single columns.
    """

    def __init__(self, headings: list[Heading]) -> None:
        self.headings = list(headings)
        self._stated: dict[str, str] = {}  # The unit of all columns of a dimension.
        self._mentions: dict[Mention, Line] = {}

    def add(self, line: Line, is_above_rows: bool = True) -> bool:
        """Takes note of a line, and returns whether it is a statement.

        Below the first row, a statement can no longer change the units, but only cast doubt.
        """
        sentence = Sentence(line.text, self.headings)
        statement = sentence.statement()
        for stated in statement:
            self._refuse_contradiction(stated, line, is_above_rows)
            if not is_above_rows:
                factor = find_unit(stated.unit, stated.dimension)
                self._mentions.setdefault(Mention(stated.dimension, factor, False), line)
            elif not stated.columns:
                self._stated[stated.dimension] = stated.unit
            for k in stated.columns if is_above_rows else ():
                if not self.headings[k].unit:
                    self.headings[k] = self.headings[k]._replace(unit=stated.unit, is_inferred=True)
        for mention in () if statement else sentence.mentions():
            self._mentions.setdefault(mention, line)
        return bool(statement)

    def stated_unit(self, dimension: str) -> str | None:
        """Returns the unit that a line states for all columns of a dimension, if one does."""
        return self._stated.get(dimension)

    def doubt(self, dimension: str, is_weak: bool = False) -> str | None:
        """Returns why the unit in force for a dimension might be wrong, or None.

        `is_weak` asks for the doubt that a mere quantity in another unit raises.
        """
        in_force = self._stated.get(dimension, base_unit(dimension))
        if is_weak and (dimension in self._stated or dimension not in ("length", "field")):
            return None
        for mention, line in self._mentions.items():
            is_other = mention.factor != find_unit(in_force, dimension)
            if is_other and (mention.dimension, mention.is_weak) == (dimension, is_weak):
                return (
                    f"line {line.number}: {line.shown} suggests another unit of {dimension} "
                    f"than {in_force}"
                )
        return None

    def _refuse_contradiction(self, stated: StatedUnit, line: Line, is_above_rows: bool) -> None:
        """Refuses a statement that differs from what is known of the same columns.

        Above the rows, a heading's own unit is an exception to a statement about all columns.
        """
        dimension = stated.dimension
        known = [self.headings[k].unit for k in stated.columns] or [self._stated.get(dimension)]
        if not (is_above_rows or any(known)):
            known = [h.unit for h in self.headings if h.dimension == (dimension,)]
        factors = {find_unit(unit, dimension) for unit in known if unit}
        if factors - {find_unit(stated.unit, dimension)}:
            raise InputError(f"line {line.number}: {line.shown} contradicts the other units given")
