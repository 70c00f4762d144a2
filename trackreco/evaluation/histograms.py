"""Makes the histograms of an evaluation, for its HTML report and for ROOT files.

It chooses the range and the bins of each from the fine histograms that the tally has kept.
"""

from collections.abc import Iterator
from typing import NamedTuple

import hist
import numpy as np

from trackreco.evaluation.accumulators import CORE_QUANTILES, Distribution, Figures, Tally
from trackreco.evaluation.auto_histograms import (
    MEV_PER_GEV,
    MICRONS_PER_MM,
    FineAxis,
    SparseHistogram,
)
from trackreco.numerics.arrays import Array, FloatArray

PULL_EDGES = np.linspace(-6, 6, 61)  # The bins of a pull.
MIN_ENTRIES = 10  # The fewest entries from which a resolution is taken.
TAIL_FRACTION = 0.001  # The fraction of the entries that a range may leave out at each end.
# The most bins along an axis, for each kind of histogram.
BINS_1D, BINS_2D, EFFICIENCY_BINS, RESOLUTION_BINS, MASS_BINS = 50, 100, 20, 15, 80
BINS_PER_PEAK_SIGMA = 3  # The bins of a mass spectrum for each σ of its peak.
QT_HEADROOM = 1.2  # The Armenteros plot reaches to this times the qT of nearly all its entries.
# The section and the title of each histogram of plain counts.
TITLES: dict[tuple[str, ...], tuple[str, str]] = {
    ("probability",): ("Fits", "χ² probability"),
    ("tracks", "momentum"): ("Tracks", "Momentum"),
    ("tracks", "angle"): ("Tracks", "Direction"),
    ("beta",): ("Tracks", "Speed"),
    ("vertex", "tracks"): ("Vertices", "Size"),
    **{("vertex", name): ("Vertices", f"Position in {name}") for name in "xyz"},
    ("armenteros",): ("Decays", "Armenteros and Podolanski"),
}


class EvaluationHistogram(NamedTuple):
    """One histogram of an evaluation, with what is needed to draw it."""

    section: str  # The section of the report that shows it.
    path: tuple[str, ...]  # Its folders and its name in a ROOT file.
    title: str  # Its title.
    data: hist.Hist  # Counts, or else a value and its variance in each bin, with NaN for none.
    quantity: str = "entries"  # What its bins hold.
    is_log: bool = False  # Whether its first axis is logarithmic.
    gaussian: tuple[float, float, float] | None = None  # The area, mean and σ of a curve to draw.


def histograms_of(tally: Tally, figures: Figures) -> list[EvaluationHistogram]:
    """Returns all the histograms that have entries, from a tally and the figures made from it."""
    histograms = []
    for key, fine in tally.histograms.items():
        if len(fine.cells) == 0:
            continue
        if key[0] == "efficiency":
            histograms.append(_efficiency_graph(key, fine))
        elif key[0] == "resolution":
            histograms.append(_resolution_graph(key, fine))
        elif key[0] == "mass":
            histograms.append(_mass_spectrum(key, fine, figures["decays"][key[1]]))
        else:
            histograms.append(_plain_histogram(key, fine))
    return [*histograms, *_pull_histograms(tally), *_residual_graphs(figures.get("residuals", {}))]


def _coarse_axis(axis: FineAxis, edges: FloatArray) -> hist.axis.Variable:
    """Returns an axis whose edges are given as numbers of fine bins."""
    return hist.axis.Variable(axis.edges(edges), label=axis.label)


def _hist_of_counts(axes: list[hist.axis.Variable], counts: Array) -> hist.Hist:
    """Returns a histogram of these counts."""
    return hist.Hist(*axes, data=counts.astype(float))


def _hist_of_values(
    axis: hist.axis.Variable | hist.axis.StrCategory, values: FloatArray, errors: FloatArray
) -> hist.Hist:
    """Returns a histogram that has a value and its variance in each bin."""
    return hist.Hist(axis, storage=hist.storage.Weight(), data=np.stack([values, errors**2], -1))


def _rebinned(fine: SparseHistogram, edges: list[FloatArray]) -> hist.Hist:
    """Returns a histogram with these edges along each axis, given as numbers of fine bins."""
    centres = [fine.bins(axis) + 0.5 for axis in range(len(edges))]
    counts = np.histogramdd(centres, edges, weights=fine.counts)[0]
    return _hist_of_counts(list(map(_coarse_axis, fine.axes, edges)), counts)


def _plain_histogram(key: tuple[str, ...], fine: SparseHistogram) -> EvaluationHistogram:
    """Returns the counts of one or two quantities."""
    bins, tails = (BINS_1D, TAIL_FRACTION) if len(fine.axes) == 1 else (BINS_2D, 5 * TAIL_FRACTION)
    edges = [fine.coarse_edges(axis, bins, tails) for axis in range(len(fine.axes))]
    if key == ("probability",):  # It goes from 0 to 1.
        edges = [np.arange(1 / fine.axes[0].step + 1)]
    if key == ("armenteros",):  # α goes from −1 to 1, and qT starts at 0.
        qt_width = QT_HEADROOM * edges[1][-1] // bins + 1
        edges = [np.linspace(-1, 1, bins + 1) / fine.axes[0].step, qt_width * np.arange(bins + 1)]
    section, title = TITLES[key]
    return EvaluationHistogram(
        section, key, title, _rebinned(fine, edges), is_log=fine.axes[0].kind == "log"
    )


def _efficiency_graph(key: tuple[str, ...], fine: SparseHistogram) -> EvaluationHistogram:
    """Returns the efficiency along the first axis. The second is 1 for a particle that was found.

    The error is the σ of the posterior for Jeffreys's prior, which is not zero at 0 or 100 %.
    """
    axis, edges = fine.axes[0], fine.coarse_edges(0, EFFICIENCY_BINS, TAIL_FRACTION)
    lost, found = _rebinned(fine, [edges, np.arange(3.0)]).values().T
    total = np.where(lost + found > 0, lost + found, np.nan)
    errors = np.sqrt((found + 0.5) * (lost + 0.5) / (total + 2)) / (total + 1)
    data = _hist_of_values(_coarse_axis(axis, edges), found / total, errors)
    title = f"Efficiency by {key[1]}"
    return EvaluationHistogram("Finding", key, title, data, "efficiency", axis.kind == "log")


def _resolution_graph(key: tuple[str, ...], fine: SparseHistogram) -> EvaluationHistogram:
    """Returns the core of the residuals on the second axis, in slices of the first axis."""
    (axis, residual_axis), edges = fine.axes, fine.coarse_edges(0, RESOLUTION_BINS, TAIL_FRACTION)
    slice_of_cell = np.digitize(fine.bins(0), edges) - 1
    cores, errors = np.full((2, len(edges) - 1), np.nan)
    for k in range(len(cores)):
        residuals = residual_axis.edges(fine.bins(1)[slice_of_cell == k] + 0.5)
        counts = fine.counts[slice_of_cell == k]
        if counts.sum() >= MIN_ENTRIES:
            low, high = np.quantile(
                residuals, CORE_QUANTILES, weights=counts, method="inverted_cdf"
            )
            cores[k] = (high - low) / 2
            errors[k] = cores[k] * counts.sum() ** -0.5
    data = _hist_of_values(_coarse_axis(axis, edges), cores, errors)
    title = f"{residual_axis.label.split(' [')[0]} by {key[2]}"
    quantity = f"core of {residual_axis.label}"
    return EvaluationHistogram("Resolution", key, title, data, quantity, axis.kind == "log")


def _mass_spectrum(
    key: tuple[str, ...], fine: SparseHistogram, figures: Figures
) -> EvaluationHistogram:
    """Returns the mass spectrum of a decay. If it has a peak, the bins are centred on that."""
    edges, gaussian = fine.coarse_edges(0, MASS_BINS), None
    if peak := figures["peak"]:
        mass, sigma = MEV_PER_GEV * peak["mass"], MEV_PER_GEV * peak["width"]
        gaussian = peak["signal"], mass, sigma
        centre, width = np.ceil(np.array([mass, sigma / BINS_PER_PEAK_SIGMA]) / fine.axes[0].step)
        edges = centre + width * np.arange(-MASS_BINS // 2, MASS_BINS // 2 + 1)
    data = _rebinned(fine, [edges])
    return EvaluationHistogram("Decays", key, f"Mass of {key[1]}", data, gaussian=gaussian)


def _pull_histograms(tally: Tally) -> Iterator[EvaluationHistogram]:
    """Yields the pulls of tracks and vertices, and the main ones of decays."""
    sections = {"fit": "Fits", "vertex": "Vertices", "decay": "Decays"}
    for key, pulls in tally.distributions.items():
        if key[0] not in sections or key[-2:-1] != ("pull",) or len(pulls) == 0:
            continue
        stage, *labels, _, name = key
        if stage != "decay" or name in ("mass", "p", "length"):
            path, title = ("pull", stage, *labels, name), f"Pull of {' '.join([*labels, name])}"
            gaussian = len(pulls), 0, 1
            yield EvaluationHistogram(
                sections[stage], path, title, _hist_of_pulls(pulls), gaussian=gaussian
            )


def _hist_of_pulls(pulls: Distribution) -> hist.Hist:
    """Returns the histogram of a distribution of pulls."""
    axis = hist.axis.Variable(PULL_EDGES, label="(fitted − true) / error")
    counts = np.histogram(pulls.bin_centres, PULL_EDGES, weights=pulls.counts)[0]
    return _hist_of_counts([axis], counts)


def _residual_graphs(residuals: Figures) -> Iterator[EvaluationHistogram]:
    """Yields graphs by plane of the residuals' median and core, and of the pulls' core."""
    for name in "uv":
        for kind, figure, quantity, factor in (
            ("resolution", "median", "median [µm]", MICRONS_PER_MM),
            ("resolution", "core", "core [µm]", MICRONS_PER_MM),
            ("pull", "core", "core of the pull", 1),
        ):
            planes = {
                plane: one[kind][name] for plane, one in residuals.items() if name in one[kind]
            }
            if planes:
                points = [(one[figure], one[f"{figure}_err"]) for one in planes.values()]
                axis = hist.axis.StrCategory(list(planes), label="plane", overflow=False)
                data = _hist_of_values(axis, *np.array(points, float).T * factor)
                path = "residuals", name, f"{kind}_{figure}"
                yield EvaluationHistogram(
                    "Residuals", path, f"Unbiased residuals in {name}", data, quantity
                )
