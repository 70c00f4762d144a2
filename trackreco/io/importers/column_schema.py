"""The columns that `import` knows, with their spellings and dimensions."""

import re
from typing import NamedTuple

from trackreco.event_model.events import MOMENTUM, POSITION, covariance_columns
from trackreco.geometry.sensors.double_ended_strips import END_TIME_BRANCHES
from trackreco.io.tables.dimensions import INVERSE, Dimension
from trackreco.io.tables.headings import plain_name

# The parameters of an imported track, in its two forms.
CARTESIAN, PERIGEE = (*POSITION, *MOMENTUM), ("d0", "z0", "phi", "theta", "qop")
KINDS = "length", "momentum", "angle", "time"  # The dimensions whose unit can be set as a whole.
DIMENSIONS = {
    **dict.fromkeys(("u", "v", "drift", *POSITION, "d0", "z0"), "length"),
    **dict.fromkeys(MOMENTUM, "momentum"),
    **dict.fromkeys(("t", *END_TIME_BRANCHES), "time"),
    **{"qop": f"{INVERSE}momentum", "phi": "angle", "theta": "angle", "amp": "energy"},
}
IDENTIFIERS = (
    "run",
    "event",
    "plane",
    "mc",
    "pdg",
)  # The columns of whole numbers that name a thing.
# Patterns for the words of other programs, each with the word that it stands for.
_SYNONYMS = {"qoverp|qovp|qp": "qop", "charge": "q", "^ndof$": "ndf", "^pdg(id|code)$": "pdg"}
_RUN_SPELLINGS = "run", "run_number", "run_id", "run_no", "run_nr", "run_num", "irun"
# How the error and the variance of a measure may be called.
ERROR_FORMS = {
    "sigma": ("sigma_{0}", "{0}_err", "err_{0}", "{0}_error", "error_{0}", "{0}_sigma"),
    "var": (
        *("cov_{0}_{0}", "var_{0}", "{0}_var", "variance_{0}", "{0}_variance"),
        *("sigma2_{0}", "sigma_{0}2"),
    ),
}


class ColumnLayout(NamedTuple):
    """The columns of one kind of input: local hits, global hits, or tracks in one of two forms."""

    collection: str  # The collection that the rows go into: "hit" or "track".
    measures: tuple[str, ...]  # The columns that have a unit.
    others: tuple[str, ...]  # The columns that need none.
    landmark: str  # A column that every input has, which shows whether a tree is flat or jagged.

    @property
    def errors(self) -> tuple[str, ...]:
        """Returns the columns that can hold errors, variances or terms of the covariance."""
        if self.collection == "hit":
            return "sigma_u", "sigma_v", "var_u", "var_v"
        return *(f"sigma_{name}" for name in self.measures), *covariance_columns(self.measures)

    @property
    def columns(self) -> tuple[str, ...]:
        """Returns all the columns that are known."""
        return "event", "run", *self.others, *self.measures, *self.errors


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


def measures_in(column: str) -> list[str]:
    """Returns the measures whose product a column is, as u and u for `var_u`, or else none."""
    prefix, _, rest = column.partition("_")
    parts = {"sigma": [rest], "var": [rest, rest], "cov": rest.split("_")}.get(prefix, [column])
    return parts if set(parts) <= DIMENSIONS.keys() else []


def dimension_of_column(column: str) -> Dimension:
    """Returns the dimension of a known column."""
    return tuple(DIMENSIONS[measure] for measure in measures_in(column))


def spellings(column: str, is_of_tracks: bool) -> list[str]:
    """Returns the names that an input may have for a known column, the best first.

    The error of a hit has only its own name, since `u_err` may be a residual or a flag.
    """
    parts = measures_in(column)
    if column == "run":
        return list(_RUN_SPELLINGS)
    if column.startswith("sigma_") and is_of_tracks:
        return [form.format(*parts) for form in ERROR_FORMS["sigma"]]
    if len(parts) == 2 and parts[0] == parts[1]:
        return [form.format(*parts) for form in ERROR_FORMS["var"]]
    return [column, "cov_{1}_{0}".format(*parts)] if len(parts) == 2 else [column]


def canonical(name: str) -> str:
    """Returns a name in a form that is the same for `covD0QovP` and `cov_d0_qop`."""
    name = plain_name(name.replace("²", "2").replace("σ", "sigma")).replace("_", "")
    for others, ours in _SYNONYMS.items():
        name = re.sub(others, ours, name)
    return name
