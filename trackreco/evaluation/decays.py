"""Figures of decays. A particle and its antiparticle count together."""

from typing import Any, NamedTuple

import numpy as np

from trackreco.decays.settings import DecaySettings
from trackreco.errors import Status
from trackreco.evaluation.clouds import Scale
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.peaks import fit_peak
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.tally import Tally
from trackreco.evaluation.true_decays import NEEDED, TrueDecays
from trackreco.events import Collection
from trackreco.jit import Array
from trackreco.particles import Particle, by_id

MASS = Scale("mass [MeV]", 0.02)


class _Kind(NamedTuple):
    label: str
    mothers: list[Particle]  # a decay and its conjugate
    window: float
    rows: Array  # which are its candidates


def _kinds(decays: Collection, sought: DecaySettings | None) -> list[_Kind]:
    """Each goes by its mother's name, or by its whole text if an earlier one has that name."""
    pdg, kinds = np.abs(decays.integers("pdg")), []
    if sought is None:
        for mother in map(by_id, np.unique(pdg[pdg > 0]).tolist()):
            kinds.append(_Kind(mother.name, [mother], np.inf, pdg == mother.pdg))
        return kinds
    for number in sorted({channel.number for channel in sought.channels}):
        mothers = [channel.mother for channel in sought.channels if channel.number == number]
        rows = (
            decays.integers("channel") == number
            if "channel" in decays
            else pdg == abs(mothers[0].pdg)
        )
        name = max(mothers, key=lambda mother: mother.pdg).name
        if name in (kind.label for kind in kinds):
            name = sought.decay[number]
        kinds.append(_Kind(name, mothers, sought.window(mothers[0]), rows))
    return kinds


def tally_decays(
    tally: Tally, decays: Collection, truth: Matching | None, settings: EvaluateSettings,
    sought: DecaySettings | None,
) -> None:  # fmt: skip
    tally.sections.add("decays")
    is_top = decays.integers("status") == Status.GOOD
    if "parent" in decays:
        is_top &= decays.integers("parent") < 0
    has_truth = truth and set(truth.particles.columns) >= NEEDED
    true = (
        TrueDecays(truth)
        if truth and has_truth and "daughter_track" in decays.events.fields
        else None
    )
    mothers = true.mothers(decays) if true else np.zeros(0, int)
    for label, wanted, window, chosen in _kinds(decays, sought):
        tally.facts["decay", label] = wanted[0].mass, window
        tally.fill("offset", label, values=decays.numbers("mass")[chosen & is_top] - wanted[0].mass)
        tally.scatter(("mass", label), (MASS, 1e3 * decays.numbers("mass")[chosen & is_top]))
        tally.fill("mass_err", label, values=decays.numbers("mass_err")[chosen & is_top])
        if true is None:
            continue
        rows = np.flatnonzero(chosen & is_top & (mothers >= 0))
        tally.count(("matched", label), len(rows))
        if sought:
            findable = true.truth.findable(settings)
            possible = (
                np.any([true.like(m, findable) for m in wanted], axis=0) & true.from_collision
            )
            tally.count(("findable_decays", label), possible)
            tally.count(("found_decays", label), possible[np.unique(mothers[rows])])
        numbers = true.numbers(mothers[rows])
        if wanted[0].converts:
            del numbers["mass"], numbers["ctau"]
        _compare(
            tally, label, decays, rows, {k: x for k, x in numbers.items() if f"{k}_err" in decays}
        )


def _compare(
    tally: Tally, label: str, decays: Collection, rows: Array, true: dict[str, Array]
) -> None:
    for name, values in true.items():
        fitted, errors = decays.numbers(name)[rows], decays.numbers(f"{name}_err")[rows]
        tally.compare("decay", label, name, residuals=fitted - values, errors=errors)
        if name == "p":
            tally.fill("decay", label, "resolution", "dp_over_p", values=fitted / values - 1)
        if name == "ctau":
            both = np.isfinite(fitted - values)
            tally.fill("decay", label, "ctau", "fitted", values=fitted[both])
            tally.fill("decay", label, "ctau", "true", values=values[both])


def decay_figures(tally: Tally) -> dict[str, Any]:
    figures = {}
    for (_, label), (mass, window) in tally.facts.items():
        offsets, errors = (tally.distributions[name, label] for name in ("offset", "mass_err"))
        peak = None
        if len(errors) and mass > 0:
            peak = fit_peak(offsets.values, offsets.counts, errors.quantile(0.5), window)
        figures[label] = {
            "candidates": len(offsets),
            "matched": tally.counts.get(("matched", label)),
            "findable": tally.counts.get(("findable_decays", label)),
            "efficiency": tally.ratio(("found_decays", label), ("findable_decays", label)),
            "known_mass": mass,
            "peak": peak and {"mass": mass + peak["offset"], **peak},
            **tally.summaries("decay", label),
        }
    return figures
