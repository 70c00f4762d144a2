"""Holds the figures of an evaluation to stated limits."""

import difflib
import math
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, model_validator

from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.schema import Model, key_error
from trackreco.units import UNITS, quantity

SECTIONS = (
    *("events", "hits", "tracks", "per_event"),
    *("finding", "fit", "states", "residuals", "vertex", "decays"),
)


class Verdict(NamedTuple):
    figure: str
    holds: bool
    text: str


def _in_base_unit(value: object) -> float:
    """A figure's dimension is not known here, so its unit says which."""
    unit = str(value).lstrip("-+−0123456789., ").strip()
    known = (dimension for dimension, units in UNITS.items() if unit in units)
    return quantity(value, next(known, "energy" if unit.lower().endswith("ev") else "length"))


class Range(Model):
    min: Annotated[float, BeforeValidator(_in_base_unit)] = -math.inf
    max: Annotated[float, BeforeValidator(_in_base_unit)] = math.inf

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.min > self.max:
            raise key_error("min", "is above the max")
        return self

    def __str__(self) -> str:
        if math.isinf(self.min) or math.isinf(self.max):
            return f"at most {self.max:g}" if math.isinf(self.min) else f"at least {self.min:g}"
        return f"from {self.min:g} to {self.max:g}"


class Limit(NamedTuple):
    path: tuple[str, ...]  # its parts may have wildcards
    allowed: Range
    place: Document


def read_limits(document: Document, path: tuple[str, ...] = ()) -> list[Limit]:
    """Keys nest or have dots, and end in `{min, max}` or in a list of those two."""
    data = document.data
    if path and path[0].lower() not in SECTIONS:
        raise document.error(unknown("figure", path[0], SECTIONS))
    if path and isinstance(data, list) and len(data) == 2:
        ends = Document(
            dict(zip(("min", "max"), data)),
            *[getattr(document, n) for n in ("source", "lines", "keys")],
        )
        return [Limit(path, Range.read(ends), document)]
    if not (isinstance(data, dict) and data):
        example = "{min: 0.99} or [0.9, 1.1]" if path else "'finding.efficiency: {min: 0.99}'"
        raise document.error(f"expected limits, such as {example}")
    if path and {key.lower() for key in data} & {"min", "max"}:
        return [Limit(path, Range.read(document), document)]
    return [
        limit for key in data for limit in read_limits(document.part(key), (*path, *key.split(".")))
    ]


def judge(limits: list[Limit], figures: dict[str, Any]) -> list[Verdict]:
    """A figure that is undefined, or is not there, fails."""
    verdicts = []
    for limit in limits:
        for path, value in list(_named(limit, figures, ())) or [(limit.path, None)]:
            if isinstance(value, dict):
                choices = ", ".join(value)
                raise limit.place.error(f"'{'.'.join(path)}' is no number; it has {choices}")
            holds = value is not None and limit.allowed.min <= value <= limit.allowed.max
            shown = "undefined" if value is None else f"{value:.6g}"
            verdicts.append(
                Verdict(".".join(path), holds, f"is {shown}, and should be {limit.allowed}")
            )
    return verdicts


def _named(limit: Limit, part: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(path) == len(limit.path) or part is None:
        yield (*path, *limit.path[len(path) :]), part
        return
    wanted, keys = limit.path[len(path)], list(part) if isinstance(part, dict) else []
    exact = [key for key in keys if key == wanted] or [
        key for key in keys if key.lower() == wanted.lower()
    ]
    found = exact or [key for key in keys if fnmatchcase(key, wanted)]
    # A missing plane or decay is a failure, but a near miss of any other name is a slip.
    is_open = path in ((), ("residuals",), ("decays",), ("states",)) or "*" in "".join(limit.path)
    if (
        not found
        and not is_open
        and (not keys or difflib.get_close_matches(wanted, keys, cutoff=0.7))
    ):
        raise limit.place.error(unknown("figure", wanted, keys))
    for key in found:
        yield from _named(limit, part[key], (*path, key))
