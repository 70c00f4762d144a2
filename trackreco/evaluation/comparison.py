"""Compares the figures of two evaluations, allowing for their statistical errors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from trackreco.evaluation.limits import Verdict

FEWEST = 30  # entries of a distribution; with fewer, its errors are not to be trusted
_OF_TRACKS = "ghost_rate", "clone_rate", "success", "kept", "reached"


class Measured(NamedTuple):
    value: float
    error: float = math.nan  # or, for a share:
    trials: int = 0


def compare(earlier: dict[str, Any], figures: dict[str, Any], sigmas: float) -> list[Verdict]:
    """A figure fails if it has moved, for better or for worse, or if it has gone."""
    now, verdicts = dict(_measured(figures, "", figures["tracks"])), []
    for name, old in _measured(earlier, "", earlier["tracks"]):
        new = now.get(name)
        if min(old.trials or FEWEST, (new.trials if new else 0) or FEWEST) < FEWEST:
            continue
        if new is None:
            verdicts.append(Verdict(name, False, f"was {old.value:.6g}, and is now undefined"))
            continue
        distance = _distance(old, new)
        text = f"was {old.value:.6g}, and is {new.value:.6g}: {distance:+.1f} σ"
        verdicts.append(Verdict(name, abs(distance) <= sigmas, text))
    return verdicts


def _distance(old: Measured, new: Measured) -> float:
    if math.isnan(old.error):
        return math.copysign(math.sqrt(_deviance(old, new)), new.value - old.value)
    error = math.hypot(old.error, new.error, 1e-9 * abs(old.value), 1e-300)
    return (new.value - old.value) / error


def _deviance(old: Measured, new: Measured) -> float:
    """−2 ln of the likelihood that two shares are one. It holds down to a count of zero."""
    common = (old.value * old.trials + new.value * new.trials) / (old.trials + new.trials)
    terms = (
        one.trials * own * math.log(own / both)
        for one in (old, new)
        for own, both in ((one.value, common), (1 - one.value, 1 - common))
        if own > 0
    )
    return max(2 * sum(terms), 0.0)


def _measured(part: dict[str, Any], path: str, tracks: int) -> Iterator[tuple[str, Measured]]:
    """The figures whose errors are known. A mean or an rms is left out if tails can rule it."""
    found: dict[str, Measured] = {}
    if count := part.get("count"):
        if path.startswith("per_event"):
            found = {"mean": Measured(part["mean"], part["std"] / math.sqrt(count), count)}
        elif "core_err" in part:
            found = {
                key: Measured(part[key], part[f"{key}_err"], count) for key in ("median", "core")
            }
    if part.get("efficiency") is not None:
        found["efficiency"] = Measured(part["efficiency"], trials=part["findable"])
    for key in _OF_TRACKS:
        if part.get(key) is not None:
            found[key] = Measured(part[key], trials=tracks)
    if part.get("median_chi2_over_ndf_err") is not None:
        key = "median_chi2_over_ndf"
        found[key] = Measured(part[key], part[f"{key}_err"], tracks)
    if path.endswith("peak."):
        signal, noise = part["signal"], math.sqrt(part["signal"] + 2 * part["background"])
        found["mass"] = Measured(part["mass"], part["mass_err"], round(signal) + 1)
        found["width"] = Measured(part["width"], part["width"] * noise / signal, round(signal) + 1)
    yield from ((path + key, one) for key, one in found.items())
    for key, inner in part.items():
        if isinstance(inner, dict):
            yield from _measured(inner, f"{path}{key}.", tracks)
