"""Compares the figures of two evaluations, allowing for their statistical errors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from trackreco.evaluation.accumulators import Figures
from trackreco.evaluation.limits import Verdict

MIN_ENTRIES = 30  # With fewer entries, the error of a figure is not to be trusted.
# These are added to every error, so that rounding is no change, and that nothing divides by zero.
RELATIVE_ERROR_FLOOR, ERROR_FLOOR = 1e-9, 1e-300
# The figures that are a fraction of the tracks.
_TRACK_FRACTIONS = "ghost_rate", "clone_rate", "success", "kept", "reached"


class MeasuredFigure(NamedTuple):
    """A figure, with what is needed to tell its statistical error."""

    value: float  # The figure.
    error: float = math.nan  # Its Gaussian error. A fraction has none, since it is binomial.
    trials: int = 0  # The number of entries that it comes from.


def compare_figures(earlier: Figures, figures: Figures, sigmas: float) -> list[Verdict]:
    """Returns a verdict for each earlier figure that has an error and enough entries.

    A figure fails if it has moved by more than `sigmas`, for better or for worse, or has gone.
    """
    current, verdicts = dict(_figures_with_errors(figures, "", figures["tracks"])), []
    for name, old in _figures_with_errors(earlier, "", earlier["tracks"]):
        new = current.get(name)
        if any(0 < one.trials < MIN_ENTRIES for one in (old, new) if one is not None):
            continue
        if new is None:
            verdicts.append(Verdict(name, False, f"was {old.value:.6g}, and is now undefined"))
            continue
        significance = _significance_of_change(old, new)
        text = f"was {old.value:.6g}, and is {new.value:.6g}: {significance:+.1f} σ"
        verdicts.append(Verdict(name, abs(significance) <= sigmas, text))
    return verdicts


def _significance_of_change(old: MeasuredFigure, new: MeasuredFigure) -> float:
    """Returns by how many σ a figure has risen."""
    if math.isnan(old.error):
        return math.copysign(math.sqrt(_binomial_deviance(old, new)), new.value - old.value)
    error = math.hypot(old.error, new.error, RELATIVE_ERROR_FLOOR * abs(old.value), ERROR_FLOOR)
    return (new.value - old.value) / error


def _binomial_deviance(old: MeasuredFigure, new: MeasuredFigure) -> float:
    """Returns −2 ln of the likelihood ratio for the hypothesis that two fractions are equal.

    It is distributed as a χ² with one degree of freedom, and is finite down to a count of zero.
    """
    pooled = (old.value * old.trials + new.value * new.trials) / (old.trials + new.trials)
    terms = (
        one.trials * observed * math.log(observed / expected)
        for one in (old, new)
        for observed, expected in ((one.value, pooled), (1 - one.value, 1 - pooled))
        if observed > 0
    )
    return max(2 * sum(terms), 0.0)


def _figures_with_errors(
    part: Figures, path: str, tracks: int
) -> Iterator[tuple[str, MeasuredFigure]]:
    """Yields the figures in this part and below it whose errors are known, with their paths.

    A mean or a standard deviation is left out if tails can dominate it.
    """
    found: dict[str, MeasuredFigure] = {}
    if count := part.get("count"):
        if path.startswith("per_event"):
            found = {"mean": MeasuredFigure(part["mean"], part["std"] / math.sqrt(count), count)}
        elif "core_err" in part:
            found = {
                key: MeasuredFigure(part[key], part[f"{key}_err"], count)
                for key in ("median", "core")
            }
    if part.get("efficiency") is not None:
        found["efficiency"] = MeasuredFigure(part["efficiency"], trials=part["findable"])
    for key in _TRACK_FRACTIONS:
        if part.get(key) is not None:
            found[key] = MeasuredFigure(part[key], trials=tracks)
    if part.get("median_chi2_over_ndf_err") is not None:
        key = "median_chi2_over_ndf"
        found[key] = MeasuredFigure(part[key], part[f"{key}_err"], tracks)
    if path.endswith("peak."):
        signal, signal_error = part["signal"], math.sqrt(part["signal"] + 2 * part["background"])
        entries = round(signal) + 1
        found["mass"] = MeasuredFigure(part["mass"], part["mass_err"], entries)
        found["width"] = MeasuredFigure(
            part["width"], part["width"] * signal_error / signal, entries
        )
    yield from ((path + key, one) for key, one in found.items())
    for key, inner in part.items():
        if isinstance(inner, dict):
            yield from _figures_with_errors(inner, f"{path}{key}.", tracks)
