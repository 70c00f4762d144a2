"""Histograms of one or two quantities, whose range need not be known when they are filled.

Each axis has very fine bins without end, of which only those with entries are kept. So histograms
add up over chunks, and their range and coarser bins are chosen when all the entries are known.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from trackreco.numerics.arrays import Array, FloatArray, IntArray
from trackreco.numerics.jagged import lexicographic_keys

MAX_BIN = 2.0**40  # Values that lie more than this many bins from zero are left out.
MEV_PER_GEV = MICRONS_PER_MM = 1e3  # Some axes have these smaller units.


class FineAxis(NamedTuple):
    """An endless axis of fine bins, which are numbered from the one that starts at zero."""

    label: str  # The quantity and its unit.
    step: float  # The width of a bin, after the transformation.
    # The transformation: "linear", "log", or "asinh" for relative bins on both sides of zero.
    kind: str = "linear"
    linear_below: float = 1e-9  # Bins of the kind "asinh" become linear below this value.

    def bins(self, values: Array) -> FloatArray:
        """Returns the number of each value's bin. It is a float, which need not be finite."""
        with np.errstate(all="ignore"):
            if self.kind == "log":
                values = np.log(values)
            elif self.kind == "asinh":
                values = np.arcsinh(values / self.linear_below)
            return np.array(np.floor(values / self.step))

    def edges(self, bins: FloatArray) -> FloatArray:
        """Returns the lower edge of each bin. A fractional number gives a value within the bin."""
        x = bins * self.step
        if self.kind == "linear":
            return np.array(x)
        return np.array(np.exp(x) if self.kind == "log" else np.sinh(x) * self.linear_below)


class SparseHistogram(NamedTuple):
    """A histogram that keeps the count of each fine bin that has entries."""

    axes: tuple[FineAxis, ...]  # One or two axes.
    # The bins with entries. The real part is the number along the first axis, and the imaginary
    # part that along the second.
    cells: NDArray[np.complex128]
    counts: IntArray  # The entries in each of them.

    @classmethod
    def from_values(cls, *axes_and_values: tuple[FineAxis, Array]) -> Self:
        """Returns the histogram of some entries, given as each axis with its values."""
        bins = [axis.bins(values) for axis, values in axes_and_values]
        x, y = bins[0], bins[1] if len(bins) > 1 else np.zeros(len(bins[0]))
        is_kept = (np.abs(x) < MAX_BIN) & (np.abs(y) < MAX_BIN)
        cells, counts = np.unique(lexicographic_keys(x[is_kept], y[is_kept]), return_counts=True)
        return cls(tuple(axis for axis, _ in axes_and_values), cells, counts)

    def merged_with(self, other: Self) -> Self:
        """Returns the sum of this histogram and another with the same axes."""
        cells, index = np.unique(np.append(self.cells, other.cells), return_inverse=True)
        counts = np.bincount(index, np.append(self.counts, other.counts)).astype(np.int64)
        return self._replace(cells=cells, counts=counts)

    def bins(self, axis: int) -> FloatArray:
        """Returns the number of each cell's bin along the axis 0 or 1."""
        return np.array(self.cells.imag if axis else self.cells.real)

    def coarse_edges(self, axis: int, max_bins: int, tail_fraction: float = 0.0) -> FloatArray:
        """Returns the edges of at most `max_bins` even bins, as numbers of fine bins.

        They hold all the entries but the `tail_fraction` at each end.
        """
        quantiles = [tail_fraction, 1 - tail_fraction]
        low, high = np.quantile(
            self.bins(axis), quantiles, weights=self.counts, method="inverted_cdf"
        )
        width = np.ceil((high + 1 - low) / max_bins)
        return np.arange(low, high + 1 + width, width)
