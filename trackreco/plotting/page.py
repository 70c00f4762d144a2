"""Writes an evaluation as one page of HTML, which needs no other file and has no scripts."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from trackreco.evaluation.histograms import EvaluationHistogram
from trackreco.evaluation.limits import Verdict
from trackreco.numerics.arrays import FloatArray
from trackreco.plotting.style import BLUE, GREY, ORANGE, plot_style, save_figure

# The sections of pictures, in the order of the page.
SECTIONS = "Finding", "Resolution", "Tracks", "Fits", "Residuals", "Vertices", "Decays"
MAX_LABELS = 12  # On an axis of names.
MAX_POINTS_WITH_ERRORS = 300  # A graph with more has small dots and no vertical error bars.
WIDE_RANGE = 20  # A graph gets a logarithmic axis if its largest size is so many medians.
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 15px system-ui, sans-serif; color: #1f2328; background: white;
  max-width: 1280px; margin: auto; padding: 1em}
section {display: grid;
  grid-template-columns: repeat(auto-fill, minmax(290px, 1fr)); gap: 0.5em}
img {width: 100%}
h1 {overflow-wrap: anywhere}
h2 {border-bottom: 1px solid #d0d7de}
nav a {margin-right: 1em}
pre {overflow-x: auto; font-size: 13px}
.failed {color: #b3261e}
</style>"""


def html_report(
    title: str,
    histograms: list[EvaluationHistogram],
    tables: str,
    suites: Mapping[str, list[Verdict]],
) -> str:
    """Returns the page: the verdicts of each suite of limits, the histograms, and the tables.

    The `tables` are the text of the report, which is shown as it is.
    """
    shown = [
        name for name in SECTIONS if any(histogram.section == name for histogram in histograms)
    ]
    parts = [f"{_HEAD}<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1><nav>"]
    parts += [f'<a href="#{name}">{name}</a>' for name in (*shown, "Figures")]
    parts += ["</nav>", *_verdicts_html(suites)]
    for name in shown:
        images = (_image_html(histogram) for histogram in histograms if histogram.section == name)
        parts += [f'<h2 id="{name}">{name}</h2><section>', *images, "</section>"]
    parts.append(f'<h2 id="Figures">Figures</h2><pre>{escape(tables)}</pre></body></html>\n')
    return "\n".join(parts)


def _verdicts_html(suites: Mapping[str, list[Verdict]]) -> Iterator[str]:
    """Yields the HTML that says how many limits of each suite hold, and lists the others."""
    for name, verdicts in suites.items():
        failed = [verdict for verdict in verdicts if not verdict.holds]
        yield f"<p>{escape(name)}: {len(verdicts) - len(failed)} of {len(verdicts)} hold.</p><ul>"
        yield from (f'<li class="failed">{escape(f"{v.figure} {v.text}")}</li>' for v in failed)
        yield "</ul>"


def _image_html(histogram: EvaluationHistogram) -> str:
    """Returns an HTML image of a histogram, which holds its own SVG."""
    with plot_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name may be in any script.
        figure, stream = Figure((3.9, 2.9)), io.BytesIO()
        _draw_histogram(figure.add_axes((0.19, 0.17, 0.77, 0.73)), histogram)
        save_figure(figure, stream, "svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img alt="{escape(histogram.title)}" src="{source}">'


def _draw_histogram(axes: Axes, histogram: EvaluationHistogram) -> None:
    """Draws a histogram as a colour map, a graph or filled steps, whichever suits it."""
    x_axis, values = histogram.data.axes[0], histogram.data.values()
    axes.set(title=f"{histogram.title:.44}", xlabel=x_axis.label, ylabel=histogram.quantity)
    if histogram.is_log:
        _set_log_x_axis(axes, x_axis.edges)
    if values.ndim == 2:
        norm, y_axis = LogNorm(0.7, max(values.max(), 2)), histogram.data.axes[1]
        counts = np.ma.masked_equal(values.T, 0)
        axes.pcolormesh(x_axis.edges, y_axis.edges, counts, norm=norm, rasterized=True)
        axes.set_ylabel(y_axis.label)
    elif histogram.quantity != "entries":
        _draw_graph(axes, x_axis, values, np.sqrt(histogram.data.variances()), histogram.quantity)
    else:
        axes.stairs(values, x_axis.edges, fill=True, color=BLUE, alpha=0.75)
    if histogram.gaussian:
        _draw_gaussian(axes, x_axis.edges, x_axis.widths[0], *histogram.gaussian)


def _draw_gaussian(
    axes: Axes, edges: FloatArray, bin_width: float, area: float, mean: float, width: float
) -> None:
    """Draws a Gaussian with `area` entries over a histogram."""
    x = np.linspace(edges[0], edges[-1], 300)
    height = area * bin_width / (width * np.sqrt(2 * np.pi))
    label = f"at {mean:.2f}\nσ {width:.2f}" if mean else "unit Gaussian"
    axes.plot(x, height * np.exp(-(((x - mean) / width) ** 2) / 2), color=ORANGE, lw=1, label=label)
    axes.legend(frameon=False, loc="upper right", fontsize=7, handlelength=1)


def _set_log_x_axis(axes: Axes, edges: FloatArray) -> None:
    """Makes the horizontal axis logarithmic, with plain numbers at a few ticks."""
    axes.set_xscale("log")
    decades = np.log10(edges[-1] / edges[0])
    ticks = ticker.LogLocator(subs=(1,) if decades > 3 else (1, 2, 5))
    axes.xaxis.set_major_locator(ticks if decades > 0.8 else ticker.MaxNLocator(5))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def _has_wide_range(sizes: FloatArray) -> bool:
    """Returns whether a few coarse planes would flatten all the others on a linear axis."""
    known = sizes[np.isfinite(sizes)]
    return bool(len(known) and known.max() > WIDE_RANGE * np.median(known))


def _draw_graph(
    axes: Axes, x_axis: Any, values: FloatArray, errors: FloatArray, quantity: str
) -> None:
    """Draws values with error bars, over the bins of an axis of the `hist` package."""
    is_named = x_axis.traits.discrete
    is_crowded = len(values) > MAX_POINTS_WITH_ERRORS
    bars = None if is_crowded else errors, None if is_named else x_axis.widths / 2
    axes.errorbar(
        x_axis.centers,
        values,
        *bars,
        fmt="o",
        ms=1 if is_crowded else 3,
        lw=0.8,
        color=BLUE,
        rasterized=is_crowded,
    )
    axes.grid(color=GREY, alpha=0.2)
    if is_named:
        step = -(-len(values) // MAX_LABELS)
        names = list(x_axis)[::step]
        axes.set_xticks(
            x_axis.centers[::step], names, fontsize=7, rotation=30 * (max(map(len, names)) > 3)
        )
    _scale_y_axis(axes, values, errors, quantity)


def _scale_y_axis(axes: Axes, values: FloatArray, errors: FloatArray, quantity: str) -> None:
    """Gives a graph's vertical axis the range and the scale that suit its quantity."""
    if quantity == "efficiency":
        axes.set_ylim(min(max(np.nanmin(values - errors), 0) - 0.01, 0.9), 1.01)
    elif _has_wide_range(errors if quantity.startswith("median") else values):
        typical = np.nanmedian(np.abs(values))
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)) if typical > 0 else 1)
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.set_ylim(bottom=0 if quantity.startswith("core") else None)
    elif quantity.startswith("core"):
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    else:
        axes.axhline(0, color=GREY, lw=0.8)
