"""Figures of decays. A particle and its antiparticle count together."""

from collections import Counter
from typing import Any

import numpy as np

from trackreco.chains import parse_decay
from trackreco.decays.settings import DecaySettings
from trackreco.errors import InputError, Status
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.peaks import fit_peak
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.tally import Tally
from trackreco.evaluation.true_decays import NEEDED, TrueDecays
from trackreco.events import Collection
from trackreco.jit import Array
from trackreco.particles import by_id


def _labels(sought: DecaySettings) -> list[str]:
    """For each text its mother's name, or the whole text where several have that mother."""
    names = [
        (by_id(abs(m.pdg)) if m.name.endswith(("~", "~0")) else m).name
        for m in map(parse_decay, sought.decay)
    ]
    counts = Counter(names)
    return [name if counts[name] == 1 else text for name, text in zip(names, sought.decay)]


def tally_decays(
    tally: Tally, decays: Collection, truth: Matching | None, settings: EvaluateSettings,
    sought: DecaySettings | None,
) -> None:  # fmt: skip
    if sought is None:
        raise InputError("the header does not say which decays were sought; run 'decay' again")
    tally.sections.add("decays")
    is_top = (decays.integers("parent") < 0) & (decays.integers("status") == Status.GOOD)
    has_truth = (
        truth and NEEDED <= set(truth.particles.columns) and "daughter_pdg" in decays.events.fields
    )
    true = TrueDecays(truth) if truth and has_truth else None
    mothers = true.mothers(decays) if true else np.zeros(0, int)
    findable = truth.findable(settings) if truth and true else np.zeros(0, bool)
    labels = _labels(sought)
    for number in sorted({channel.number for channel in sought.channels}):
        label, wanted = labels[number], [c.mother for c in sought.channels if c.number == number]
        chosen = is_top & (decays.integers("channel") == number)
        tally.facts["decay", label] = wanted[0].mass, sought.window(wanted[0])
        tally.fill("offset", label, values=decays.numbers("mass")[chosen] - wanted[0].mass)
        tally.fill("mass_err", label, values=decays.numbers("mass_err")[chosen])
        if true:
            rows = np.flatnonzero(chosen & (mothers >= 0))
            possible = np.any([true.like(mother, findable) for mother in wanted], axis=0)
            possible &= true.from_collision
            tally.count(("matched", label), len(rows))
            tally.count(("findable_decays", label), possible)
            tally.count(("found_decays", label), possible[np.unique(mothers[rows])])
            numbers = true.numbers(mothers[rows])
            if wanted[0].converts:
                del numbers["mass"], numbers["ctau"]
            _compare(tally, label, decays, rows, numbers)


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
