"""The columns that `import` knows, how others spell them, and their units."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from trackreco.detector.ends import ENDS
from trackreco.errors import InputError, unknown
from trackreco.events import MOMENTUM, POSITION, covariance_columns
from trackreco.io.tables import plain
from trackreco.particles import ChargedName
from trackreco.schema import (
    Angle,
    AnyCase,
    Fraction,
    Length,
    Model,
    NotNegative,
    Positive,
    Words,
    key_error,
)
from trackreco.units import unit_factor

CARTESIAN, PERIGEE = (*POSITION, *MOMENTUM), ("d0", "z0", "phi", "theta", "qop")
DIMENSIONS = {
    **dict.fromkeys(("u", "v", "drift", *POSITION, "d0", "z0"), "length"),
    **dict.fromkeys((*MOMENTUM, "qop"), "momentum"),
    **dict.fromkeys(("t", *ENDS), "time"),
    **{"phi": "angle", "theta": "angle"},
}
_OTHER_WORDS = {"qoverp|qovp|qp": "qop", "charge": "q", "^ndof$": "ndf", "^pdg(id|code)$": "pdg"}


class Layout(NamedTuple):
    collection: str
    measures: tuple[str, ...]  # the columns that have a unit
    others: tuple[str, ...]
    landmark: str  # one that every input has

    @property
    def errors(self) -> tuple[str, ...]:
        if self.collection == "hit":
            return "sigma_u", "sigma_v"
        return *(f"sigma_{name}" for name in self.measures), *covariance_columns(self.measures)

    @property
    def targets(self) -> tuple[str, ...]:
        return "event", *self.others, *self.measures, *self.errors


_OF_TRACKS = "pdg", "chi2", "ndf"
LAYOUTS = {
    None: Layout("hit", ("u", "v", "drift", "t", *ENDS), ("plane", "strip", "mc", "amp"), "plane"),
    "global": Layout("hit", (*POSITION, "drift", "t"), ("plane", "mc", "amp"), "x"),
    "cartesian": Layout("track", CARTESIAN, ("q", *_OF_TRACKS), "px"),
    "perigee": Layout("track", PERIGEE, _OF_TRACKS, "d0"),
}


class StatedErrors(Model):
    """As if each track had been measured in one place, a `distance` further on."""

    position: Positive[Length]
    angle: Positive[Angle]
    momentum: Positive[Fraction]
    scattering: NotNegative[Angle] = 0.0
    """At 1 GeV/c. It goes as 1/p, and adds to `angle` in quadrature."""
    distance: Length = 0.0
    barrel: bool = False
    """Whether that place is a cylinder about the beam, whose radius is the `distance`."""


class ImportSettings(Model):
    column: dict[str, str] = {}  # noqa: RUF012
    """For a column of ours, the input's. By default, that of the same name."""
    unit: dict[str, str] = {}  # noqa: RUF012
    """For a column of ours, its unit in the input. A key like `length` covers that kind."""
    tree: str | None = None
    """Needed if a ROOT file has several."""
    in_space: bool = False
    """Whether hits are x, y and z in the detector's frame."""
    tracks: AnyCase[Literal["cartesian", "perigee"]] | None = None
    """The input holds fitted tracks in this form, and not hits."""
    errors: StatedErrors | None = None
    """In place of the input's covariance."""
    reference: Words[Length] | None = None
    """The point that perigee parameters count from. By default the target's centre."""
    particle: ChargedName = "pi"
    """What the tracks were fitted as, unless the input has `pdg`."""

    @model_validator(mode="after")
    def _known(self) -> Self:
        for name, unit in self.unit.items():
            measure = name.removeprefix("sigma_")
            if measure not in DIMENSIONS and name not in DIMENSIONS.values():
                choices = dict.fromkeys([*DIMENSIONS, *DIMENSIONS.values()])
                raise key_error("unit", unknown("column with a unit", name, choices))
            _unit_factor(unit, measure)
        if self.reference is not None and len(self.reference) != 3:
            raise key_error("reference", "give x, y and z")
        return self

    @property
    def layout(self) -> Layout:
        return LAYOUTS["global" if self.in_space else self.tracks]

    def factor(self, target: str, written: dict[str, str]) -> float:
        """The most specific unit wins, and an error is in the unit of its coordinate.

        `written` has the units that the input names, by our columns.
        """
        if target.startswith("cov_"):
            _, first, second = target.split("_")
            return self.factor(first, written) * self.factor(second, written)
        measure = target.removeprefix("sigma_")
        units = [given.get(name) for name in (target, measure) for given in (self.unit, written)]
        if own := next(filter(None, units), None):
            return _unit_factor(own, measure)
        common = self.unit.get(DIMENSIONS[measure])
        return (
            unit_factor(common, DIMENSIONS[measure]) ** (-1 if measure == "qop" else 1)
            if common
            else 1.0
        )

    def headings(self, target: str) -> list[str]:
        """The forms in which the input may name one of our columns, the best first."""
        if target in self.column:
            return [squashed(self.column[target])]
        names = [target]
        if target.startswith("cov_"):
            names.append("cov_{2}_{1}".format(*target.split("_")))
        if target.startswith("sigma_") and self.tracks:
            names.append(target.removeprefix("sigma_") + "_err")
        prefixes = ["track_perigee_", "perigee_"] * (self.tracks == "perigee")
        return [
            squashed(p + name)
            for p in (*prefixes, "", f"{self.layout.collection}_")
            for name in names
        ]

    def choose(self, names: Iterable[str], needed: Iterable[str], source: str) -> dict[str, str]:
        """For each of our columns that the input has, its name there."""
        names, taken = list(names), set(map(squashed, self.column.values()))
        available, chosen = {squashed(name): name for name in names}, {}
        for target in self.layout.targets:
            given = self.column.get(target)
            found = next((available[s] for s in self.headings(target) if s in available), None)
            found = given if given in names else found
            if found and (given or squashed(found) not in taken):
                chosen[target] = found
            elif given or target in needed:
                hint = "" if given else f". Name it with --column {target}=NAME"
                if target == "u" and not given and set(POSITION) <= set(available):
                    hint += ", or take x, y and z with --global"
                raise InputError(f"{source}: {unknown('column', given or target, names)}{hint}")
        return chosen


def squashed(heading: str) -> str:
    """The same for `covD0QovP` and `cov_d0_qop`."""
    name = plain(heading).replace("_", "")
    for others, ours in _OTHER_WORDS.items():
        name = re.sub(others, ours, name)
    return name


def _unit_factor(unit: str, measure: str) -> float:
    if measure != "qop":
        return unit_factor(unit, DIMENSIONS.get(measure, measure))
    if not (inverse := re.fullmatch(r"\s*(?:1|e|c|e ?c)\s*/\s*\(?([^()]+)\)?\s*", unit)):
        raise InputError(f"the unit of q/p is one such as 1/MeV, and not '{unit}'")
    return 1 / unit_factor(inverse[1].strip(), "momentum")
