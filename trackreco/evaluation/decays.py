"""The figures of decays: their mass peaks, and with truth their efficiencies, residuals and pulls.

A particle and its antiparticle count together.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.particles import Particle, particle_by_pdg
from trackreco.decays.settings import DecaySettings
from trackreco.evaluation.accumulators import Figures, Tally
from trackreco.evaluation.auto_histograms import MEV_PER_GEV, FineAxis
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.peaks import fit_peak
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.true_decays import NEEDED_COLUMNS, TrueDecays
from trackreco.event_model.events import Collection
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray

MASS_AXIS = FineAxis("mass [MeV]", 0.02)  # The axis of a mass spectrum.


class _DecayGroup(NamedTuple):
    """The candidates that are evaluated together."""

    label: str  # Their name in the figures.
    mothers: list[Particle]  # A decay and its conjugate.
    mass_window: float  # [GeV] How far from the known mass the search has kept candidates.
    is_member: BoolArray  # Whether each row of `decay` belongs to the group.


def _decay_groups(decays: Collection, sought: DecaySettings | None) -> list[_DecayGroup]:
    """Returns a group for each decay that was sought, or for each mother if those are unknown.

    A group has its mother's name, or the decay's whole text if an earlier group has that name.
    """
    pdg, groups = np.abs(decays.integers("pdg")), []
    if sought is None:
        for mother in map(particle_by_pdg, np.unique(pdg[pdg > 0]).tolist()):
            groups.append(_DecayGroup(mother.name, [mother], np.inf, pdg == mother.pdg))
        return groups
    for number in sorted({channel.descriptor_index for channel in sought.channels}):
        mothers = [
            channel.mother for channel in sought.channels if channel.descriptor_index == number
        ]
        if "channel" in decays:
            is_member = decays.integers("channel") == number
        else:
            is_member = pdg == abs(mothers[0].pdg)
        label = max(mothers, key=lambda mother: mother.pdg).name
        if label in (group.label for group in groups):
            label = sought.decay[number]
        groups.append(_DecayGroup(label, mothers, sought.mass_window_for(mothers[0]), is_member))
    return groups


def tally_decays(
    tally: Tally,
    decays: Collection,
    matching: TrackMatching | None,
    settings: EvaluateSettings,
    sought: DecaySettings | None,
) -> None:
    """Counts the good candidates that are not inside a chain, and compares them with the truth."""
    tally.sections.add("decays")
    is_counted = decays.integers("status") == Status.GOOD
    if "parent" in decays:
        is_counted &= decays.integers("parent") < 0
    has_truth = matching and set(matching.particles.columns) >= NEEDED_COLUMNS
    true_decays, true_mothers = None, np.zeros(0, int)
    if matching and has_truth and "daughter_track" in decays.events.fields:
        true_decays = TrueDecays(matching)
        true_mothers = true_decays.match(decays)
    for label, mothers, mass_window, is_member in _decay_groups(decays, sought):
        is_chosen, known_mass = is_member & is_counted, mothers[0].mass
        mass = decays.numbers("mass")[is_chosen]
        tally.mass_windows[label] = known_mass, mass_window
        tally.fill("offset", label, values=mass - known_mass)
        tally.fill_histogram(("mass", label), (MASS_AXIS, MEV_PER_GEV * mass))
        tally.fill("mass_err", label, values=decays.numbers("mass_err")[is_chosen])
        if true_decays is None:
            continue
        rows = np.flatnonzero(is_chosen & (true_mothers >= 0))
        tally.count(("matched", label), len(rows))
        if sought:
            is_findable = true_decays.is_findable(mothers, settings)
            tally.count(("findable_decays", label), is_findable)
            tally.count(("found_decays", label), is_findable[np.unique(true_mothers[rows])])
        true_values = true_decays.true_values(true_mothers[rows])
        if mothers[0].is_conversion:
            del true_values["mass"], true_values["ctau"]
        _tally_decay_residuals(tally, label, decays, rows, true_values)


def _tally_decay_residuals(
    tally: Tally, label: str, decays: Collection, rows: IntArray, true_values: dict[str, FloatArray]
) -> None:
    """Fills the residuals and pulls of these rows, for each true quantity that has an error."""
    for name, true in true_values.items():
        if f"{name}_err" not in decays:
            continue
        fitted, errors = decays.numbers(name)[rows], decays.numbers(f"{name}_err")[rows]
        tally.fill_residuals("decay", label, name, residuals=fitted - true, errors=errors)
        if name == "p":
            tally.fill("decay", label, "resolution", "dp_over_p", values=fitted / true - 1)
        if name == "ctau":
            has_both = np.isfinite(fitted - true)
            tally.fill("decay", label, "ctau", "fitted", values=fitted[has_both])
            tally.fill("decay", label, "ctau", "true", values=true[has_both])


def decay_figures(tally: Tally) -> Figures:
    """Returns the section `decays` of the figures, with a fit of each mass peak."""
    figures = {}
    for label, (mass, mass_window) in tally.mass_windows.items():
        offsets, errors = (tally.distributions[name, label] for name in ("offset", "mass_err"))
        peak = None
        if len(errors) and mass > 0:
            peak = fit_peak(offsets.bin_centres, offsets.counts, errors.quantile(0.5), mass_window)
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
