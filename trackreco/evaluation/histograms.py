"""The histograms of an evaluation, for its page and for ROOT."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import hist
import numpy as np

from trackreco.evaluation.clouds import Cloud, Scale
from trackreco.evaluation.tally import CORE, Distribution, Tally
from trackreco.jit import Array

PULLS = np.linspace(-6, 6, 61)
FEWEST = 10  # entries, for a width
TAILS = 0.001  # that a range may leave out at each end
TITLES: dict[tuple[str, ...], tuple[str, str]] = {
    ("probability",): ("Fits", "χ² probability"),
    ("tracks", "momentum"): ("Tracks", "Momentum"),
    ("tracks", "angle"): ("Tracks", "Direction"),
    ("beta",): ("Tracks", "Speed"),
    ("vertex", "tracks"): ("Vertices", "Size"),
    **{("vertex", name): ("Vertices", f"Position in {name}") for name in "xyz"},
    ("armenteros",): ("Decays", "Armenteros and Podolanski"),
}


class Histogram(NamedTuple):
    """It holds counts, or else a value and its variance in each bin, with NaN for none."""

    section: str
    path: tuple[str, ...]
    title: str
    data: Any  # a hist.Hist
    quantity: str = "entries"
    is_log: bool = False  # its first axis
    gaussian: tuple[float, float, float] | None = None  # an area, a mean and a width to draw


def histograms_of(tally: Tally, figures: dict[str, Any]) -> list[Histogram]:
    clouds = {key: cloud for key, cloud in tally.clouds.items() if len(cloud.cells)}
    found = []
    for key, cloud in clouds.items():
        if key[0] == "efficiency":
            found.append(_efficiency(key, cloud))
        elif key[0] == "resolution":
            found.append(_resolution(key, cloud))
        elif key[0] == "mass":
            found.append(_peak(key, cloud, figures["decays"][key[1]]))
        else:
            found.append(_plain(key, cloud))
    return [*found, *_pulls(tally), *_by_plane(figures.get("residuals", {}))]


def _axis(scale: Scale, bins: Array) -> Any:
    return hist.axis.Variable(scale.edges(bins), label=scale.label)


def _counts(axes: list[Any], counts: Array) -> Any:
    return hist.Hist(*axes, data=counts.astype(float))


def _graph(axis: Any, values: Array, errors: Array) -> Any:
    return hist.Hist(axis, storage=hist.storage.Weight(), data=np.stack([values, errors**2], -1))


def _binned(cloud: Cloud, edges: list[Array]) -> Any:
    cells = [cloud.bins(axis) + 0.5 for axis in range(len(edges))]
    return _counts(
        list(map(_axis, cloud.scales, edges)), np.histogramdd(cells, edges, weights=cloud.counts)[0]
    )


def _plain(key: tuple[str, ...], cloud: Cloud) -> Histogram:
    most, tails = (50, TAILS) if len(cloud.scales) == 1 else (100, 5 * TAILS)
    edges = [cloud.coarse(axis, most, tails) for axis in range(len(cloud.scales))]
    if key == ("probability",):
        edges = [np.arange(1 / cloud.scales[0].step + 1)]
    if key == ("armenteros",):
        top = 1.2 * edges[1][-1] // most + 1
        edges = [np.linspace(-1, 1, most + 1) / cloud.scales[0].step, top * np.arange(most + 1)]
    data = _binned(cloud, edges)
    return Histogram(
        TITLES[key][0], key, TITLES[key][1], data, is_log=cloud.scales[0].kind == "log"
    )


def _efficiency(key: tuple[str, ...], cloud: Cloud) -> Histogram:
    edges = cloud.coarse(0, 20, TAILS)
    lost, found = _binned(cloud, [edges, np.arange(3.0)]).values().T
    total = np.where(lost + found > 0, lost + found, np.nan)
    errors = np.sqrt((found + 0.5) * (lost + 0.5) / (total + 2)) / (total + 1)  # Jeffreys's
    data, scale = _graph(_axis(cloud.scales[0], edges), found / total, errors), cloud.scales[0]
    return Histogram(
        "Finding", key, f"Efficiency by {key[1]}", data, "efficiency", scale.kind == "log"
    )


def _resolution(key: tuple[str, ...], cloud: Cloud) -> Histogram:
    (along, miss), edges = cloud.scales, cloud.coarse(0, 15, TAILS)
    slices, cores = np.digitize(cloud.bins(0), edges) - 1, np.full((len(edges) - 1, 2), np.nan)
    for k in range(len(cores)):
        values, counts = miss.edges(cloud.bins(1)[slices == k] + 0.5), cloud.counts[slices == k]
        if counts.sum() >= FEWEST:
            low, high = np.quantile(values, CORE, weights=counts, method="inverted_cdf")
            cores[k] = (high - low) / 2 * np.array([1, counts.sum() ** -0.5])
    data, title = _graph(_axis(along, edges), *cores.T), f"{miss.label.split(' [')[0]} by {key[2]}"
    return Histogram("Resolution", key, title, data, f"core of {miss.label}", along.kind == "log")


def _peak(key: tuple[str, ...], cloud: Cloud, figures: dict[str, Any]) -> Histogram:
    edges, gaussian = cloud.coarse(0, 80), None
    if peak := figures["peak"]:
        gaussian = peak["signal"], 1e3 * peak["mass"], 1e3 * peak["width"]
        centre, width = np.ceil(np.array([gaussian[1], gaussian[2] / 3]) / cloud.scales[0].step)
        edges = centre + width * np.arange(-40, 41)
    return Histogram("Decays", key, f"Mass of {key[1]}", _binned(cloud, [edges]), gaussian=gaussian)


def _pulls(tally: Tally) -> Iterator[Histogram]:
    sections = {"fit": "Fits", "vertex": "Vertices", "decay": "Decays"}
    for (stage, *names), pulls in tally.distributions.items():
        is_shown = stage != "decay" or names[-1] in ("mass", "p", "length")
        if stage in sections and names[-2:-1] == ["pull"] and is_shown and len(pulls):
            title, path = (
                f"Pull of {' '.join(names[:-2] + names[-1:])}",
                ("pull", stage, *names[:-2], names[-1]),
            )
            yield Histogram(
                sections[stage], path, title, _pull_counts(pulls), gaussian=(len(pulls), 0, 1)
            )


def _pull_counts(pulls: Distribution) -> Any:
    axis = hist.axis.Variable(PULLS, label="(fitted − true) / error")
    return _counts([axis], np.histogram(pulls.values, PULLS, weights=pulls.counts)[0])


def _by_plane(residuals: dict[str, Any]) -> Iterator[Histogram]:
    for name in "uv":
        for kind, figure, quantity, factor in (
            ("resolution", "median", "median [µm]", 1e3),
            ("resolution", "core", "core [µm]", 1e3),
            ("pull", "core", "core of the pull", 1),
        ):
            planes = {
                plane: one[kind][name] for plane, one in residuals.items() if name in one[kind]
            }
            if planes:
                pairs = [(one[figure], one[f"{figure}_err"]) for one in planes.values()]
                axis = hist.axis.StrCategory(list(planes), label="plane", overflow=False)
                data = _graph(axis, *np.array(pairs, float).T * factor)
                path = "residuals", name, f"{kind}_{figure}"
                yield Histogram("Residuals", path, f"Unbiased residuals in {name}", data, quantity)
