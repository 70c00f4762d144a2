"""Histograms of one or two quantities, whose range need not be known when they are filled."""

from typing import NamedTuple, Self

import numpy as np

from trackreco.events import pairs
from trackreco.jit import Array

FAR = 2.0**40  # bins from zero, beyond which values are left out


class Scale(NamedTuple):
    label: str
    step: float  # of its finest bins
    kind: str = "linear"  # or log, or asinh for bins that are relative on both sides of zero
    finest: float = 1e-9  # where such bins become linear

    def bins(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.kind != "linear":
                values = np.log(values) if self.kind == "log" else np.arcsinh(values / self.finest)
            return np.array(np.floor(values / self.step))

    def edges(self, bins: Array) -> Array:
        """The lower edge of each."""
        x = bins * self.step
        if self.kind == "linear":
            return np.array(x)
        return np.array(np.exp(x) if self.kind == "log" else np.sinh(x) * self.finest)


class Cloud(NamedTuple):
    """It keeps the count of each fine bin that has entries, so clouds add up over chunks."""

    scales: tuple[Scale, ...]
    cells: Array  # complex, with the bins of the two quantities as its parts
    counts: Array

    @classmethod
    def of(cls, *axes: tuple[Scale, Array]) -> Self:
        x, y, *_ = [scale.bins(values) for scale, values in axes] + [np.zeros(len(axes[0][1]))]
        kept = (np.abs(x) < FAR) & (np.abs(y) < FAR)
        cells, counts = np.unique(pairs(x[kept], y[kept]), return_counts=True)
        return cls(tuple(scale for scale, _ in axes), cells, counts)

    def joined(self, other: Self) -> Self:
        cells, index = np.unique(np.append(self.cells, other.cells), return_inverse=True)
        counts = np.bincount(index, np.append(self.counts, other.counts)).astype(np.int64)
        return self._replace(cells=cells, counts=counts)

    def bins(self, axis: int) -> Array:
        return np.array(self.cells.imag if axis else self.cells.real)

    def coarse(self, axis: int, most: int, tails: float = 0.0) -> Array:
        """Edges, as fine bins, of at most so many even bins that hold all but the `tails`."""
        low, high = np.quantile(
            self.bins(axis), [tails, 1 - tails], weights=self.counts, method="inverted_cdf"
        )
        width = np.ceil((high + 1 - low) / most)
        return np.arange(low, high + 1 + width, width)
