"""Counts and distributions that add up over chunks, in memory that does not grow."""

import math
from collections import Counter
from typing import Any

import numpy as np

from trackreco.evaluation.clouds import Cloud, Scale
from trackreco.jit import Array

# Bins are even in asinh(x/FINEST): the same relative width, over any range and in any unit.
FINEST = 1e-9
BIN_WIDTH = 0.002
CORE = 0.158655, 0.841345


class Distribution:
    """Exact moments, and quantiles to 0.2 % of their value."""

    def __init__(self, values: Array | None = None) -> None:
        values = np.zeros(0) if values is None else values[np.isfinite(values)]
        self.moments = np.array([len(values), values.sum(), values @ values])
        self.bins, self.counts = np.unique(
            np.floor(np.arcsinh(values / FINEST) / BIN_WIDTH), return_counts=True
        )

    def __add__(self, other: "Distribution") -> "Distribution":
        total = Distribution()
        total.moments = self.moments + other.moments
        total.bins, index = np.unique(np.append(self.bins, other.bins), return_inverse=True)
        total.counts = np.bincount(index, np.append(self.counts, other.counts)).astype(np.int64)
        return total

    def __len__(self) -> int:
        return int(self.moments[0])

    @property
    def values(self) -> Array:
        """The middle of each bin that has entries."""
        return np.array(FINEST * np.sinh((self.bins + 0.5) * BIN_WIDTH))

    def quantile(self, share: float) -> float:
        """Entries are taken as spread evenly over their bin, and never between bins."""
        after = np.cumsum(self.counts)
        ranks = np.c_[after - self.counts, after].ravel()
        edges = FINEST * np.sinh(np.c_[self.bins, self.bins + 1].ravel() * BIN_WIDTH)
        rank = share * len(self) + np.array([-1e-6, 1e-6])  # between two entries, their mean
        return float(np.interp(rank, ranks, edges).mean())

    def quantile_error(self, share: float) -> float:
        """From how far it moves with the count below it, and from the width of its bin."""
        reach = 2 * np.sqrt(share * (1 - share) / len(self))
        spread = (self.quantile(share + reach) - self.quantile(share - reach)) / 4
        return float(np.hypot(spread, BIN_WIDTH * self.quantile(share) / 2))

    def summary(self) -> dict[str, Any]:
        if len(self) == 0:
            return {"count": 0} | dict.fromkeys(
                ("mean", "std", "median", "core", "median_err", "core_err")
            )
        _, mean, square = self.moments / len(self)
        return {
            "count": len(self),
            "mean": float(mean),
            "std": float(np.sqrt(max(square - mean**2, 0))),
            "median": self.quantile(0.5),
            "core": (self.quantile(CORE[1]) - self.quantile(CORE[0])) / 2,
            "median_err": self.quantile_error(0.5),
            "core_err": float(math.hypot(*map(self.quantile_error, CORE)) / 2),
        }


class Tally:
    """All that `evaluate` has seen, by key."""

    def __init__(self) -> None:
        self.counts: Counter[Any] = Counter()
        self.distributions: dict[tuple[Any, ...], Distribution] = {}
        self.clouds: dict[tuple[str, ...], Cloud] = {}  # for pictures
        self.sections: set[str] = set()
        self.facts: dict[Any, Any] = {}  # which are the same for every chunk

    def count(self, key: Any, number: Any) -> None:
        """Adds a number, or counts what is true in an array."""
        self.counts[key] += np.sum(number).item()

    def fill(self, *key: Any, values: Array | Distribution) -> None:
        more = values if isinstance(values, Distribution) else Distribution(values)
        self.distributions[key] = (
            self.distributions[key] + more if key in self.distributions else more
        )

    def scatter(self, key: tuple[str, ...], *axes: tuple[Scale, Array]) -> None:
        self._join(key, Cloud.of(*axes))

    def _join(self, key: tuple[str, ...], cloud: Cloud) -> None:
        self.clouds[key] = self.clouds[key].joined(cloud) if key in self.clouds else cloud

    def compare(self, *key: Any, residuals: Array, errors: Array) -> None:
        self.fill(*key[:-1], "resolution", key[-1], values=residuals)
        self.fill(
            *key[:-1], "pull", key[-1], values=residuals / np.where(errors > 0, errors, np.nan)
        )

    def add(self, other: "Tally") -> None:
        self.counts.update(other.counts)
        self.sections |= other.sections
        self.facts |= other.facts
        for key, distribution in other.distributions.items():
            self.fill(*key, values=distribution)
        for key, cloud in other.clouds.items():
            self._join(key, cloud)

    def ratio(self, part: Any, whole: Any) -> float | None:
        return self.counts[part] / self.counts[whole] if self.counts[whole] else None

    def summaries(self, *start: Any) -> dict[str, Any]:
        """Of the distributions whose keys start like this, nested by the rest of their keys."""
        tree: dict[str, Any] = {}
        for key, distribution in self.distributions.items():
            if key[: len(start)] == start:
                branch = tree
                for name in key[len(start) : -1]:
                    branch = branch.setdefault(str(name), {})
                branch[str(key[-1])] = distribution.summary()
        return tree
