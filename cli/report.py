"""The figures of `evaluate` and `align`, as tables."""

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

# For each quantity: its label, and the factor to the unit that the label names.
SHOWN = {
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
CORRECTION_UNITS = {**dict.fromkeys(("ru", "rv", "rw"), "mrad"), "t": "ps", "speed": "um/ns"}
SPREAD = "bias", "core", "rms", "pull mean", "pull core", "pull rms"


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with 1, which says that a limit has failed


def _number(value: float | None, factor: float = 1, form: str = ".3g") -> str:
    return "-" if value is None else format(value * factor, form)


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{100 * value:.2f} %"


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="right" if i else "left")
    for row in rows:
        table.add_row(*map(str, row))
    return table


def _spreads(section: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, resolution in section.get("resolution", {}).items():
        (label, factor), pull = SHOWN[name], section["pull"].get(name, {})
        sizes = [_number(resolution[key], factor) for key in ("mean", "core", "std")]
        yield [
            prefix + label,
            *sizes,
            *(_number(pull.get(key), form=".3f") for key in ("mean", "core", "std")),
        ]


def _finding(section: dict[str, Any]) -> Iterator[Any]:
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


def _fit(section: dict[str, Any]) -> Iterator[Any]:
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
        yield _table(("at the first hit", *SPREAD), _spreads(section))


def _states(section: dict[str, Any]) -> Iterator[Any]:
    for name, one in section.items():
        yield f"At {name}: reached by {_percent(one['reached'])} of the tracks"
        if one.get("resolution", {}).get("u", {}).get("count"):
            yield _table((f"at {name}", *SPREAD), _spreads(one))


def _residuals(section: dict[str, Any]) -> Iterator[Any]:
    yield "Unbiased residuals"
    yield _table(
        ("plane", *SPREAD),
        (row for plane, one in section.items() for row in _spreads(one, f"{plane}  ")),
    )


def _vertex(section: dict[str, Any]) -> Iterator[Any]:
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
        yield _table(("position", *SPREAD), _spreads(section))


def _decays(section: dict[str, Any]) -> Iterator[Any]:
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
            yield _table(("true decays", *SPREAD), _spreads(one))


def report_text(figures: dict[str, Any]) -> str:
    print_report(figures, text := io.StringIO())
    return text.getvalue()


def print_report(figures: dict[str, Any], stream: io.StringIO | None = None) -> None:
    plain = False if stream else None
    console = _Console(
        markup=False, highlight=False, emoji=False, width=100, file=stream, force_terminal=plain
    )
    console.print(", ".join(f"{figures[name]:,} {name}" for name in ("events", "hits", "tracks")))
    for show in _finding, _fit, _states, _residuals, _vertex, _decays:
        if (name := show.__name__[1:]) in figures:
            console.print()
            for part in show(figures[name]):
                console.print(part)


def _correction(measured: dict[str, float] | None) -> str:
    """In thousandths of its base unit, to two digits of its error."""
    if measured is None:
        return "unseen"
    digits = max(1 - math.floor(math.log10(1e3 * measured["error"])), 0)
    return f"{1e3 * measured['value']:.{digits}f} +- {1e3 * measured['error']:.{digits}f}"


def print_alignment(figures: dict[str, Any], to_stderr: bool) -> None:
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
