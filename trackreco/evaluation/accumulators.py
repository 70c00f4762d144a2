"""Counts and distributions that add up over chunks of events, in memory that does not grow.

The core of a distribution is half the range of its central 68 %. That is σ for a Gaussian, and it
is insensitive to tails.
"""

import math
from collections import Counter
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

from trackreco.evaluation.auto_histograms import FineAxis, SparseHistogram
from trackreco.numerics.arrays import Array, FloatArray, IntArray

Figures: TypeAlias = dict[str, Any]  # Numbers, or None if undefined, in nested dictionaries.

# The bins of a distribution are even in asinh(x / LINEAR_BELOW). So they have the same relative
# width, over any range and in any unit.
LINEAR_BELOW = 1e-9
BIN_WIDTH = 0.002
CORE_QUANTILES = 0.158655, 0.841345  # The quantiles at which a Gaussian is 1 σ from its mean.


class Distribution:
    """The distribution of a quantity, with exact moments, and quantiles to 0.2 % of their value."""

    def __init__(self, values: FloatArray | None = None) -> None:
        """Fills it with those of the values that are finite."""
        values = np.zeros(0) if values is None else values[np.isfinite(values)]
        self.moments = np.array([len(values), values.sum(), values @ values])  # Σ1, Σx and Σx².
        self.bins, self.counts = np.unique(
            np.floor(np.arcsinh(values / LINEAR_BELOW) / BIN_WIDTH), return_counts=True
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
    def bin_centres(self) -> FloatArray:
        """Returns the centre of each bin that has entries."""
        return np.array(LINEAR_BELOW * np.sinh((self.bins + 0.5) * BIN_WIDTH))

    def quantile(self, fraction: float) -> float:
        """Returns the value below which this fraction of the entries lies.

        Entries count as spread evenly over their bin, and never as lying between bins.
        """
        cumulative = np.cumsum(self.counts)
        ranks = np.c_[cumulative - self.counts, cumulative].ravel()
        edges = LINEAR_BELOW * np.sinh(np.c_[self.bins, self.bins + 1].ravel() * BIN_WIDTH)
        # A rank just between two entries gives their mean.
        rank = fraction * len(self) + np.array([-1e-6, 1e-6])
        return float(np.interp(rank, ranks, edges).mean())

    def quantile_error(self, fraction: float) -> float:
        """Returns the statistical error of a quantile, with half of its bin's width in quadrature.

        The fraction of the entries below a value is binomial. The error is a quarter of how far
        the quantile moves between −2 σ and +2 σ of that.
        """
        two_sigma = 2 * np.sqrt(fraction * (1 - fraction) / len(self))
        error = (self.quantile(fraction + two_sigma) - self.quantile(fraction - two_sigma)) / 4
        return float(np.hypot(error, BIN_WIDTH * self.quantile(fraction) / 2))

    def summary(self) -> Figures:
        """Returns its count, mean and standard deviation, and its median and core with errors."""
        if len(self) == 0:
            return {"count": 0} | dict.fromkeys(
                ("mean", "std", "median", "core", "median_err", "core_err")
            )
        _, mean, mean_square = self.moments / len(self)
        low, high = map(self.quantile, CORE_QUANTILES)
        return {
            "count": len(self),
            "mean": float(mean),
            "std": float(np.sqrt(max(mean_square - mean**2, 0))),
            "median": self.quantile(0.5),
            "core": (high - low) / 2,
            "median_err": self.quantile_error(0.5),
            "core_err": float(math.hypot(*map(self.quantile_error, CORE_QUANTILES)) / 2),
        }


class CountDistribution(Distribution):
    """The distribution of a whole count, such as the tracks of an event. Its median is exact."""

    def __init__(self, values: IntArray) -> None:
        super().__init__(values.astype(float))
        self.frequencies = Counter(values.tolist())

    def __add__(self, other: Distribution) -> Distribution:
        assert isinstance(other, CountDistribution)
        total = CountDistribution(np.zeros(0, int))
        vars(total).update(vars(super().__add__(other)))
        total.frequencies = self.frequencies + other.frequencies
        return total

    def exact_quantile(self, fraction: float) -> float:
        """Returns the count below which this fraction lies, or the mean of the two next to it."""
        counts, frequencies = np.array(sorted(self.frequencies.items())).T
        cumulative, rank = np.cumsum(frequencies), fraction * len(self)
        sides = (
            np.searchsorted(cumulative, rank, "left"),
            np.searchsorted(cumulative, rank, "right"),
        )
        return float(counts[list(sides)].mean())

    def summary(self) -> Figures:
        """Returns the summary of any distribution, with the exact median and core."""
        if len(self) == 0:
            return super().summary()
        low, high = map(self.exact_quantile, CORE_QUANTILES)
        return super().summary() | {"median": self.exact_quantile(0.5), "core": (high - low) / 2}


class Tally:
    """All that an evaluation has counted. The tallies of several chunks can be added."""

    def __init__(self) -> None:
        """Starts empty."""
        self.counts: Counter[Hashable] = Counter()  # Counts and other sums.
        self.distributions: dict[tuple[Any, ...], Distribution] = {}  # By their figures' path.
        self.histograms: dict[tuple[str, ...], SparseHistogram] = {}  # Those that only plots need.
        self.sections: set[str] = set()  # The sections of the figures that have been filled.
        # [GeV] The known mass and the mass window of each decay, by its label.
        self.mass_windows: dict[str, tuple[float, float]] = {}

    def count(self, key: Hashable, amount: Array | np.generic | float) -> None:
        """Adds a number, or the sum of an array. For booleans that counts the true ones."""
        self.counts[key] += np.sum(amount).item()

    def fill(self, *key: Hashable, values: FloatArray | Distribution) -> None:
        """Adds values to the distribution with this key."""
        more = values if isinstance(values, Distribution) else Distribution(values)
        self.distributions[key] = (
            self.distributions[key] + more if key in self.distributions else more
        )

    def fill_residuals(self, *key: Hashable, residuals: FloatArray, errors: FloatArray) -> None:
        """Fills the resolution and the pull of the quantity whose name ends the key."""
        *path, name = key
        self.fill(*path, "resolution", name, values=residuals)
        self.fill(*path, "pull", name, values=residuals / np.where(errors > 0, errors, np.nan))

    def fill_histogram(
        self, key: tuple[str, ...], *axes_and_values: tuple[FineAxis, Array]
    ) -> None:
        """Adds entries to the histogram with this key, given as each axis with its values."""
        self._add_histogram(key, SparseHistogram.from_values(*axes_and_values))

    def _add_histogram(self, key: tuple[str, ...], histogram: SparseHistogram) -> None:
        """Adds a histogram to the one with this key."""
        known = self.histograms
        known[key] = known[key].merged_with(histogram) if key in known else histogram

    def add(self, other: "Tally") -> None:
        """Adds another tally to this one."""
        self.counts.update(other.counts)
        self.sections |= other.sections
        self.mass_windows |= other.mass_windows
        for key, distribution in other.distributions.items():
            self.fill(*key, values=distribution)
        for key, histogram in other.histograms.items():
            self._add_histogram(key, histogram)

    def ratio(self, numerator: Hashable, denominator: Hashable) -> float | None:
        """Returns the ratio of the counts with these keys, or None if the second is zero."""
        total = self.counts[denominator]
        return self.counts[numerator] / total if total else None

    def summaries(self, *prefix: Hashable) -> Figures:
        """Returns the summaries of the distributions whose keys start so, nested by the rest."""
        tree: Figures = {}
        for key, distribution in self.distributions.items():
            if key[: len(prefix)] == prefix:
                branch = tree
                for name in key[len(prefix) : -1]:
                    branch = branch.setdefault(str(name), {})
                branch[str(key[-1])] = distribution.summary()
        return tree
