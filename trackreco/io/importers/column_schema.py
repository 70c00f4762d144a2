"""The settings of `import`, and the columns that it knows, with their spellings and units.

A "target" is one of the columns that trackreco knows, and a "heading" is the name of a column in
the input. The settings match each target to a heading, and give the factor that converts its values
to the base units.
"""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.particles import ChargedParticleName
from trackreco.core.schema import (
    Angle,
    AnyCase,
    CommaSeparated,
    Fraction,
    Length,
    NotNegative,
    Positive,
    StrictModel,
    key_error,
)
from trackreco.core.units import unit_factor
from trackreco.event_model.events import MOMENTUM, POSITION, covariance_columns
from trackreco.geometry.sensors.double_ended_strips import END_TIME_BRANCHES
from trackreco.io.importers.tables import plain_name

# The parameters of an imported track, in its two forms.
CARTESIAN, PERIGEE = (*POSITION, *MOMENTUM), ("d0", "z0", "phi", "theta", "qop")
# The kind of unit of each column. That of qop is the inverse of a momentum.
DIMENSIONS = {
    **dict.fromkeys(("u", "v", "drift", *POSITION, "d0", "z0"), "length"),
    **dict.fromkeys((*MOMENTUM, "qop"), "momentum"),
    **dict.fromkeys(("t", *END_TIME_BRANCHES), "time"),
    **{"phi": "angle", "theta": "angle"},
}
# Patterns for the words of other programs, each with the word that it stands for.
_SYNONYMS = {"qoverp|qovp|qp": "qop", "charge": "q", "^ndof$": "ndf", "^pdg(id|code)$": "pdg"}


class ColumnLayout(NamedTuple):
    """The columns of one kind of input: local hits, global hits, or tracks in one of two forms."""

    collection: str  # The collection that the rows go into: "hit" or "track".
    measures: tuple[str, ...]  # The columns that have a unit.
    others: tuple[str, ...]  # The columns that have none.
    landmark: str  # A column that every input has, by which a header line is recognised.

    @property
    def errors(self) -> tuple[str, ...]:
        """Returns the columns that can hold errors or terms of the covariance."""
        if self.collection == "hit":
            return "sigma_u", "sigma_v"
        return *(f"sigma_{name}" for name in self.measures), *covariance_columns(self.measures)

    @property
    def targets(self) -> tuple[str, ...]:
        """Returns all the columns that are known, of which `event` is the first."""
        return "event", *self.others, *self.measures, *self.errors


_OPTIONAL_TRACK_COLUMNS = "pdg", "chi2", "ndf"
# The key is the setting `tracks`, or "global" for hits in space.
LAYOUTS = {
    None: ColumnLayout(
        "hit",
        ("u", "v", "drift", "t", *END_TIME_BRANCHES),
        ("plane", "strip", "mc", "amp"),
        "plane",
    ),
    "global": ColumnLayout("hit", (*POSITION, "drift", "t"), ("plane", "mc", "amp"), "x"),
    "cartesian": ColumnLayout("track", CARTESIAN, ("q", *_OPTIONAL_TRACK_COLUMNS), "px"),
    "perigee": ColumnLayout("track", PERIGEE, _OPTIONAL_TRACK_COLUMNS, "d0"),
}


class StatedErrors(StrictModel):
    """Errors that are stated for imported tracks, as if each had been measured in one place."""

    position: Positive[Length]
    """Gives the error of each coordinate of the track's position, at the place where it was
    measured.
    """
    angle: Positive[Angle]
    """Gives the error of each angle of the track's direction."""
    momentum: Positive[Fraction]
    """Gives the relative error of the momentum, such as `1%`."""
    scattering: NotNegative[Angle] = 0.0
    """Gives a scattering angle at 1 GeV/c, which goes as 1/p and adds to `angle` in quadrature."""
    distance: Length = 0.0
    """Says how far beyond its given point the track was measured."""
    barrel: bool = False
    """Makes `distance` a radius about the beam, so that a slanted track goes further and scatters
    more.
    """


class ImportSettings(StrictModel):
    """The settings of `import`: where the columns are, their units, and what the rows stand for."""

    column: dict[str, str] = {}  # noqa: RUF012
    """Says under which heading the input has one of trackreco's columns, as in `--column u=x`. By
    default a column is sought under its own name and under `hit_NAME`, in any letter case.
    """
    unit: dict[str, str] = {}  # noqa: RUF012
    """Gives the unit of one column, as in `--unit u=um`, or of all columns of a kind, as in
    `--unit cm`. The kinds are `length`, `momentum`, `angle` and `time`, and their defaults are
    mm, GeV, rad and ns.

    A unit in a heading, such as `x [um]`, wins over that of its kind. An error has the unit of its
    coordinate. The unit of momenta covers `qop` too, or write `--unit qop=1/MeV`.
    """
    tree: str | None = None
    """Names the tree to read, which is needed if a ROOT file has several. By default the file's
    only tree is read.
    """
    in_space: bool = False
    """Takes the hits as `x`, `y` and `z` in the detector's frame. Its flag is `--global`. Without a
    column `plane`, each hit goes to the nearest sensor. A hit that is more than 1 mm from its
    sensor is refused.
    """

    # Group: Settings for importing tracks
    tracks: AnyCase[Literal["cartesian", "perigee"]] | None = None
    """Takes the rows as tracks that another program has fitted, in one of two forms. By default the
    rows are hits.

    - `cartesian` needs the columns `x y z px py pz q`, at any point of the track.
    - `perigee` needs `d0 z0 phi theta qop`, as [`fit --helix perigee`](format.md#helices) writes
      them.
    """
    errors: StatedErrors | None = None
    """States the errors of the tracks, in place of the default, which is the input's covariance. An
    example is `--error position=30um --error angle=1mrad --error momentum=1%`.

    They are the errors of a track that was measured in one place. They are about right when the
    χ²/ndf of the vertices is near 1. `benchmarks/cms.yaml` is an example.
    """
    reference: CommaSeparated[Length] | None = None
    """Gives x, y and z of the point that perigee parameters count from. The default is the target's
    centre, or else the origin.
    """
    particle: ChargedParticleName = "pi"
    """Says which particle the tracks were fitted as, unless the input has a column `pdg`."""

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        """Refuses an unknown unit, that of an unknown column, and a reference that is no point."""
        for name, unit in self.unit.items():
            measure = name.removeprefix("sigma_")
            if measure not in DIMENSIONS and name not in DIMENSIONS.values():
                choices = dict.fromkeys([*DIMENSIONS, *DIMENSIONS.values()])
                raise key_error("unit", unknown_name_message("column with a unit", name, choices))
            _unit_factor(unit, measure)
        if self.reference is not None and len(self.reference) != 3:
            raise key_error("reference", "give x, y and z")
        return self

    @property
    def layout(self) -> ColumnLayout:
        """Returns the columns of the kind of input that the settings describe."""
        return LAYOUTS["global" if self.in_space else self.tracks]

    def factor(self, target: str, heading_units: dict[str, str]) -> float:
        """Returns the factor that converts a column to the base units.

        The most specific unit wins, and an error is in the unit of its coordinate. `heading_units`
        has the units that the input's headings name, for each target.
        """
        if target.startswith("cov_"):
            _, first, second = target.split("_")
            return self.factor(first, heading_units) * self.factor(second, heading_units)
        measure = target.removeprefix("sigma_")
        units = [
            given.get(name) for name in (target, measure) for given in (self.unit, heading_units)
        ]
        if own := next(filter(None, units), None):
            return _unit_factor(own, measure)
        common = self.unit.get(DIMENSIONS[measure])
        return (
            unit_factor(common, DIMENSIONS[measure]) ** (-1 if measure == "qop" else 1)
            if common
            else 1.0
        )

    def headings(self, target: str) -> list[str]:
        """Returns the canonical headings that a target may have in the input, the best first."""
        if target in self.column:
            return [canonical_heading(self.column[target])]
        names = [target]
        if target.startswith("cov_"):
            names.append("cov_{2}_{1}".format(*target.split("_")))
        if target.startswith("sigma_") and self.tracks:
            names.append(target.removeprefix("sigma_") + "_err")
        prefixes = ["track_perigee_", "perigee_"] if self.tracks == "perigee" else []
        return [
            canonical_heading(p + name)
            for p in (*prefixes, "", f"{self.layout.collection}_")
            for name in names
        ]

    def choose(self, names: Iterable[str], needed: Iterable[str], source: str) -> dict[str, str]:
        """Returns the input's heading for each target that it has.

        It refuses an input that lacks a `needed` target, or a heading that the setting `column`
        names.
        """
        names, taken = list(names), set(map(canonical_heading, self.column.values()))
        available, chosen = {canonical_heading(name): name for name in names}, {}
        for target in self.layout.targets:
            given = self.column.get(target)
            found = next((available[s] for s in self.headings(target) if s in available), None)
            found = given if given in names else found
            if found and (given or canonical_heading(found) not in taken):
                chosen[target] = found
            elif given or target in needed:
                hint = "" if given else f". Name it with --column {target}=NAME"
                if target == "u" and not given and set(POSITION) <= set(available):
                    hint += ", or take x, y and z with --global"
                raise InputError(
                    f"{source}: {unknown_name_message('column', given or target, names)}{hint}"
                )
        return chosen


def canonical_heading(heading: str) -> str:
    """Returns a heading in a form that is the same for `covD0QovP` and `cov_d0_qop`."""
    name = plain_name(heading).replace("_", "")
    for others, ours in _SYNONYMS.items():
        name = re.sub(others, ours, name)
    return name


def _unit_factor(unit: str, measure: str) -> float:
    """Returns what one `unit` of a column, or of a kind of column, is in the base unit."""
    if measure != "qop":
        return unit_factor(unit, DIMENSIONS.get(measure, measure))
    if not (inverse := re.fullmatch(r"\s*(?:1|e|c|e ?c)\s*/\s*\(?([^()]+)\)?\s*", unit)):
        raise InputError(f"the unit of q/p is one such as 1/MeV, and not '{unit}'")
    return 1 / unit_factor(inverse[1].strip(), "momentum")
