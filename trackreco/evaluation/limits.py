"""Reads limits for the figures of an evaluation from YAML, and checks the figures against them."""

import difflib
import math
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Annotated, NamedTuple, Self

from pydantic import BeforeValidator, model_validator

from trackreco.core.errors import unknown_name_message
from trackreco.core.schema import StrictModel, key_error
from trackreco.core.units import parse_quantity
from trackreco.core.yaml_source import YamlDocument
from trackreco.evaluation.accumulators import Figures

# The keys at the top of the figures.
SECTIONS = (
    *("events", "hits", "tracks", "per_event"),
    *("finding", "fit", "states", "residuals", "vertex", "decays"),
)
# The paths below which the keys depend on the data, as the names of planes and decays do.
_OPEN_PATHS = (), ("residuals",), ("decays",), ("states",)
TYPO_SIMILARITY = 0.7  # From this similarity in difflib on, an unknown name counts as a typo.


class Verdict(NamedTuple):
    """The outcome of one check of a figure."""

    figure: str  # The figure's path, with dots.
    holds: bool  # Whether it has passed.
    text: str  # The rest of a sentence that starts with the path, and gives the values.


def _in_base_unit(value: object) -> float:
    """Returns a limit in the base unit. Only its unit tells the dimension of the figure."""
    return parse_quantity(value, None)


class Range(StrictModel):
    """The values that a figure may have, with both ends."""

    min: Annotated[float, BeforeValidator(_in_base_unit)] = -math.inf  # The lowest.
    max: Annotated[float, BeforeValidator(_in_base_unit)] = math.inf  # The highest.

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        """Refuses a range whose ends are in the wrong order."""
        if self.min > self.max:
            raise key_error("min", "is above the max")
        return self

    def __str__(self) -> str:
        if math.isinf(self.min) or math.isinf(self.max):
            return f"at most {self.max:g}" if math.isinf(self.min) else f"at least {self.min:g}"
        return f"from {self.min:g} to {self.max:g}"


class FigureLimit(NamedTuple):
    """The range that some figures must lie in."""

    path: tuple[str, ...]  # The keys that lead to the figures. They may have wildcards.
    allowed: Range  # The range.
    source: YamlDocument  # Where it is stated, for error messages.


def read_limits(document: YamlDocument, path: tuple[str, ...] = ()) -> list[FigureLimit]:
    """Returns the limits in a document, or in the part of one that `path` has led to.

    Keys are nested or joined by dots, and end in `{min, max}` or in a list of those two.
    """
    data = document.data
    if path and path[0].lower() not in SECTIONS:
        raise document.error(unknown_name_message("figure", path[0], SECTIONS))
    if path and isinstance(data, list) and len(data) == 2:
        ends = replace(document, data=dict(zip(("min", "max"), data)))
        return [FigureLimit(path, Range.read(ends), document)]
    if not (isinstance(data, dict) and data):
        example = "{min: 0.99} or [0.9, 1.1]" if path else "'finding.efficiency: {min: 0.99}'"
        raise document.error(f"expected limits, such as {example}")
    if path and {key.lower() for key in data} & {"min", "max"}:
        return [FigureLimit(path, Range.read(document), document)]
    return [
        limit for key in data for limit in read_limits(document.part(key), (*path, *key.split(".")))
    ]


def check_limits(limits: list[FigureLimit], figures: Figures) -> list[Verdict]:
    """Returns a verdict for each figure that a limit names. An undefined or absent one fails."""
    verdicts = []
    for limit in limits:
        for path, value in list(_matching_figures(limit, figures, ())) or [(limit.path, None)]:
            if isinstance(value, dict):
                choices = ", ".join(value)
                raise limit.source.error(f"'{'.'.join(path)}' is no number; it has {choices}")
            holds = value is not None and limit.allowed.min <= value <= limit.allowed.max
            shown = "undefined" if value is None else f"{value:.6g}"
            verdicts.append(
                Verdict(".".join(path), holds, f"is {shown}, and should be {limit.allowed}")
            )
    return verdicts


def _matching_figures(
    limit: FigureLimit, part: Figures | float | None, path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Figures | float | None]]:
    """Yields the path and the value of each figure that a limit names, in the `part` at `path`.

    A key is matched exactly, or else without regard to case, or else as a pattern.
    """
    if len(path) == len(limit.path) or part is None:
        yield (*path, *limit.path[len(path) :]), part
        return
    wanted, children = limit.path[len(path)], part if isinstance(part, dict) else {}
    keys = list(children)
    found = (
        [key for key in keys if key == wanted]
        or [key for key in keys if key.lower() == wanted.lower()]
        or [key for key in keys if fnmatchcase(key, wanted)]
    )
    # A missing plane or decay fails its limit, but a near miss of any other name is a typo.
    may_be_missing = path in _OPEN_PATHS or "*" in "".join(limit.path)
    if not (found or may_be_missing) and (
        not keys or difflib.get_close_matches(wanted, keys, cutoff=TYPO_SIMILARITY)
    ):
        raise limit.source.error(unknown_name_message("figure", wanted, keys))
    for key in found:
        yield from _matching_figures(limit, children[key], (*path, key))
