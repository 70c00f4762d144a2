"""An evaluation as one page of HTML, which needs no other file and has no scripts."""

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

from trackreco.evaluation.histograms import Histogram
from trackreco.evaluation.limits import Verdict
from trackreco.pictures.style import BLUE, GREY, ORANGE, save, styled

SECTIONS = "Finding", "Resolution", "Tracks", "Fits", "Residuals", "Vertices", "Decays"
MOST_LABELS = 12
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


def page_of(
    title: str, histograms: list[Histogram], tables: str, suites: Mapping[str, list[Verdict]]
) -> str:
    shown = [name for name in SECTIONS if any(one.section == name for one in histograms)]
    parts = [f"{_HEAD}<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1><nav>"]
    parts += [f'<a href="#{name}">{name}</a>' for name in (*shown, "Figures")]
    parts += ["</nav>", *_verdicts(suites)]
    for name in shown:
        images = (_image(one) for one in histograms if one.section == name)
        parts += [f'<h2 id="{name}">{name}</h2><section>', *images, "</section>"]
    parts.append(f'<h2 id="Figures">Figures</h2><pre>{escape(tables)}</pre></body></html>\n')
    return "\n".join(parts)


def _verdicts(suites: Mapping[str, list[Verdict]]) -> Iterator[str]:
    for name, verdicts in suites.items():
        failed = [verdict for verdict in verdicts if not verdict.holds]
        yield f"<p>{escape(name)}: {len(verdicts) - len(failed)} of {len(verdicts)} hold.</p><ul>"
        yield from (f'<li class="failed">{escape(f"{v.figure} {v.text}")}</li>' for v in failed)
        yield "</ul>"


def _image(histogram: Histogram) -> str:
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name may be in any script
        figure, stream = Figure((3.9, 2.9)), io.BytesIO()
        _draw(figure.add_axes((0.19, 0.17, 0.77, 0.73)), histogram)
        save(figure, stream, "svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return f'<img alt="{escape(histogram.title)}" src="{source}">'


def _draw(axes: Axes, one: Histogram) -> None:
    first, values = one.data.axes[0], one.data.values()
    axes.set(title=f"{one.title:.44}", xlabel=first.label, ylabel=one.quantity)
    if one.is_log:
        _logarithmic(axes, first.edges)
    if values.ndim == 2:
        norm, second = LogNorm(0.7, max(values.max(), 2)), one.data.axes[1]
        counts = np.ma.masked_equal(values.T, 0)
        axes.pcolormesh(first.edges, second.edges, counts, norm=norm, rasterized=True)
        axes.set_ylabel(second.label)
    elif one.quantity != "entries":
        _graph(axes, first, values, np.sqrt(one.data.variances()), one.quantity)
    else:
        axes.stairs(values, first.edges, fill=True, color=BLUE, alpha=0.75)
    if one.gaussian:
        area, mean, width = one.gaussian
        x, step = np.linspace(first.edges[0], first.edges[-1], 300), first.widths[0]
        height = area * step / (width * np.sqrt(2 * np.pi))
        label = f"at {mean:.2f}\nσ {width:.2f}" if mean else "unit Gaussian"
        axes.plot(
            x, height * np.exp(-(((x - mean) / width) ** 2) / 2), color=ORANGE, lw=1, label=label
        )
        axes.legend(frameon=False, loc="upper right", fontsize=7, handlelength=1)


def _logarithmic(axes: Axes, edges: Any) -> None:
    axes.set_xscale("log")
    decades = np.log10(edges[-1] / edges[0])
    marks = ticker.LogLocator(subs=(1,) if decades > 3 else (1, 2, 5))
    axes.xaxis.set_major_locator(marks if decades > 0.8 else ticker.MaxNLocator(5))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def _is_wide(sizes: Any) -> bool:
    """Whether a few coarse planes would flatten all the others."""
    known = sizes[np.isfinite(sizes)]
    return bool(len(known) and known.max() > 20 * np.median(known))


def _graph(axes: Axes, along: Any, values: Any, errors: Any, quantity: str) -> None:
    is_named = along.traits.discrete
    is_crowded = len(values) > 300
    bars = None if is_crowded else errors, None if is_named else along.widths / 2
    axes.errorbar(
        along.centers,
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
        step = -(-len(values) // MOST_LABELS)
        names = list(along)[::step]
        axes.set_xticks(
            along.centers[::step], names, fontsize=7, rotation=30 * (max(map(len, names)) > 3)
        )
    if quantity == "efficiency":
        axes.set_ylim(min(max(np.nanmin(values - errors), 0) - 0.01, 0.9), 1.01)
    elif _is_wide(errors if quantity.startswith("median") else values):
        least = np.nanmedian(np.abs(values))
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(least)) if least > 0 else 1)
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.set_ylim(bottom=0 if quantity.startswith("core") else None)
    elif quantity.startswith("core"):
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    else:
        axes.axhline(0, color=GREY, lw=0.8)
