"""Prints the figures of `evaluate` and `align` as text and tables.

docs/format.md lists the sections of the figures. Each section has a function here, which yields its
lines and tables.
"""

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

# For each quantity: its label, and the factor to the unit that the label names.
QUANTITY_LABELS = {
    **{name: (f"{name} [um]", 1e3) for name in ("u", "v", "x", "y", "z")},
    **{f"{name}0": (f"{name} made [um]", 1e3) for name in ("x", "y", "z")},
    **{name: (f"{name} [mrad]", 1e3) for name in ("du", "dv")},
    "qop": ("q/p [1/TeV]", 1e3),
    "t": ("t [ps]", 1e3),
    "beta": ("beta", 1),
    "dp_over_p": ("dp/p [%]", 100),
    "mass": ("mass [MeV]", 1e3),
    "p": ("p [MeV]", 1e3),
    "length": ("length [um]", 1e3),
    "ctau": ("ctau [um]", 1e3),
}
# The units in which corrections are shown, where that is not um.
CORRECTION_UNITS = {**dict.fromkeys(("ru", "rv", "rw"), "mrad"), "t": "ps", "speed": "um/ns"}
# The mean and the two widths of a quantity's residuals, and then of its pulls.
SPREAD_HEADINGS = "bias", "core", "rms", "pull mean", "pull core", "pull rms"


class _Console(Console):
    """A console that lets a closed pipe be reported as any other failure of the output."""

    def on_broken_pipe(self) -> None:
        """Raises the error. rich would exit with 1, which says that a limit has failed."""
        raise BrokenPipeError


def _number(value: float | None, factor: float = 1, form: str = ".3g") -> str:
    """Formats a value times a factor, or gives a dash for a value that is undefined."""
    return "-" if value is None else format(value * factor, form)


def _percent(value: float | None) -> str:
    """Formats a fraction in per cent, or gives a dash if it is undefined."""
    return "-" if value is None else f"{100 * value:.2f} %"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Returns a table whose first column is aligned to the left, and the others to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="right" if i else "left")
    for row in rows:
        table.add_row(*map(str, row))
    return table


def _spread_rows(section: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Yields a row of `SPREAD_HEADINGS` for each quantity whose resolution a section has."""
    for name, resolution in section.get("resolution", {}).items():
        (label, factor), pull = QUANTITY_LABELS[name], section["pull"].get(name, {})
        sizes = [_number(resolution[key], factor) for key in ("mean", "core", "std")]
        yield [
            prefix + label,
            *sizes,
            *(_number(pull.get(key), form=".3f") for key in ("mean", "core", "std")),
        ]


def _finding_section(section: dict[str, Any]) -> Iterator[str | Table]:
    """Yields the ghosts and the clones, and the efficiency for each set of particles."""
    yield (
        f"Finding: {section['ghosts']:,} ghosts ({_percent(section['ghost_rate'])}), "
        f"{section['clones']:,} clones ({_percent(section['clone_rate'])}), "
        f"{section['later_legs']:,} later legs"
    )
    sets = {"all": section, **section["sets"]}
    rows = [
        (name.replace("_", " "), s["findable"], s["found"], _percent(s["efficiency"]))
        for name, s in sets.items()
        if name != "signal" or 0 < s["findable"] < section["findable"]
    ]
    yield _table(("particles", "findable", "found", "efficiency"), rows)


def _fit_section(section: dict[str, Any]) -> Iterator[str | Table]:
    """Yields the outcome of the fits, their χ², and the resolutions at the first hit."""
    failures = "".join(
        f", {n:,} {name}" for name, n in section["status"].items() if n and name != "good"
    )
    if section["wrong_charge"]:
        failures += f", {section['wrong_charge']:,} of the wrong charge"
    median, mean = (_number(section[key]) for key in ("median_chi2_over_ndf", "chi2_over_ndf"))
    yield f"Fit: {_percent(section['success'])} good{failures}, {_percent(section['kept'])} kept"
    if section["chi2_over_ndf"] is not None:
        yield f"  chi2/ndf has the median {median} and, with its tails, the mean {mean}"
    if (hits := section["hits"])["rejected"]:
        yield f"  {_percent(hits['rejected'])} of the hits rejected"
    if hits["right_side"] is not None:
        yield f"  {_percent(hits['right_side'])} of the hits clear of their wire on the right side"
    if "resolution" in section:
        yield _table(("at the first hit", *SPREAD_HEADINGS), _spread_rows(section))


def _states_section(section: dict[str, Any]) -> Iterator[str | Table]:
    """Yields how many tracks reached each place of the setting `at`, and the resolutions there."""
    for name, one in section.items():
        yield f"At {name}: reached by {_percent(one['reached'])} of the tracks"
        if one.get("resolution", {}).get("u", {}).get("count"):
            yield _table((f"at {name}", *SPREAD_HEADINGS), _spread_rows(one))


def _residuals_section(section: dict[str, Any]) -> Iterator[str | Table]:
    """Yields the unbiased residuals of each plane."""
    yield "Unbiased residuals"
    yield _table(
        ("plane", *SPREAD_HEADINGS),
        (row for plane, one in section.items() for row in _spread_rows(one, f"{plane}  ")),
    )


def _vertex_section(section: dict[str, Any]) -> Iterator[str | Table]:
    """Yields the number of primary vertices, their efficiency and their resolution."""
    yield (
        f"Primary vertices: {section['vertices']:,} in {section['found']:,} events. "
        "The main one has "
        f"{_number(section['mean_tracks'], form='.1f')} tracks "
        f"on average, and chi2/ndf {_number(section['chi2_over_ndf'])}"
    )
    if section["findable"] is not None:
        yield (
            f"  {_percent(section['efficiency'])} of {section['findable']:,} collisions found; "
            f"{section['misplaced']:,} misplaced and {section['extra']:,} extra vertices"
        )
    if "resolution" in section:
        yield _table(("position", *SPREAD_HEADINGS), _spread_rows(section))


def _decays_section(section: dict[str, Any]) -> Iterator[str | Table]:
    """Yields the candidates, the efficiency, the mass peak and the resolutions of each decay."""
    for name, one in section.items():
        matched = "" if one["matched"] is None else f", {one['matched']:,} of them true"
        yield f"{name}: {one['candidates']:,} candidates{matched}"
        if one["findable"]:
            yield f"  {_percent(one['efficiency'])} of {one['findable']:,} findable decays found"
        if peak := one["peak"]:
            yield (
                f"  peak at {1e3 * peak['mass']:.2f} +- {1e3 * peak['mass_err']:.2f} MeV "
                f"(known: {1e3 * one['known_mass']:.2f}), width {1e3 * peak['width']:.2f} MeV\n"
                f"  signal {peak['signal']:.0f} and "
                f"background {peak['background']:.0f} within 3 widths"
            )
        elif one["known_mass"]:
            yield "  no significant peak at its mass"
        if one["matched"]:
            yield _table(("true decays", *SPREAD_HEADINGS), _spread_rows(one))


def report_text(figures: dict[str, Any]) -> str:
    """Returns the report of `evaluate` as plain text."""
    print_report(figures, text := io.StringIO())
    return text.getvalue()


def print_report(figures: dict[str, Any], stream: io.StringIO | None = None) -> None:
    """Prints the report of `evaluate`, to standard output or as plain text to a stream."""
    force_terminal = False if stream else None
    console = _Console(
        markup=False,
        highlight=False,
        emoji=False,
        width=100,
        file=stream,
        force_terminal=force_terminal,
    )
    console.print(", ".join(f"{figures[name]:,} {name}" for name in ("events", "hits", "tracks")))
    sections = {
        "finding": _finding_section,
        "fit": _fit_section,
        "states": _states_section,
        "residuals": _residuals_section,
        "vertex": _vertex_section,
        "decays": _decays_section,
    }
    for name, show in sections.items():
        if name in figures:
            console.print()
            for part in show(figures[name]):
                console.print(part)


def _correction(measured: dict[str, float] | None) -> str:
    """Formats a correction in thousandths of its base unit, to two digits of its error."""
    if measured is None:
        return "unseen"
    digits = max(1 - math.floor(math.log10(1e3 * measured["error"])), 0)
    return f"{1e3 * measured['value']:.{digits}f} +- {1e3 * measured['error']:.{digits}f}"


def print_alignment(figures: dict[str, Any], to_stderr: bool) -> None:
    """Prints the corrections that `align` has found, and the modes that it left as they were."""
    console = _Console(markup=False, highlight=False, width=160, stderr=to_stderr)
    console.print(
        f"{figures['tracks']:,} tracks, {figures['outliers']:,} of them outliers; after "
        f"{figures['iterations']} iterations "
        f"chi2 is {figures['typical_chi2']:.2f} times the expected"
    )
    if figures["typical_chi2"] > 2:
        console.print(
            "Check the resolution, the material and the momentum. Times may need --move t."
        )
    corrections = figures["corrections"]
    moves = [name for name in next(iter(corrections.values())) if name != "hits"]
    headings = [f"{name} [{CORRECTION_UNITS.get(name, 'um')}]" for name in moves]
    rows = (
        (body, one["hits"], *(_correction(one[name]) for name in moves))
        for body, one in corrections.items()
    )
    console.print(_table(("plane", "hits", *headings), rows))
    if figures["fixed_modes"]:
        console.print("The tracks cannot see these, so they stay as they were:")
    for text in figures["fixed_modes"]:
        console.print(f"  {text}")
