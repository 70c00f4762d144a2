"""Figures of primary vertices and of decays."""

from typing import Any

import numpy as np

from trackreco.errors import Status
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.peaks import fit_peak
from trackreco.evaluation.tally import Tally
from trackreco.events import POSITION, Collection
from trackreco.jit import Array
from trackreco.particles import by_id


def tally_vertices(tally: Tally, vertices: Collection) -> None:
    tally.sections.add("vertex")
    exists, particles = np.diff(vertices.offsets) > 0, Collection(vertices.events, "mc")
    main = vertices.offsets[:-1][exists]
    tally.count("vertices", exists)
    for column in "ntracks", "chi2", "ndf":
        tally.count(("vertex", column), vertices.numbers(column)[main])
    if "x" not in particles or "parent" not in particles:
        return
    primaries = np.flatnonzero(particles.integers("parent") < 0)
    events, first = np.unique(particles.event[primaries], return_index=True)
    true, main = primaries[first[exists[events]]], vertices.offsets[events[exists[events]]]
    for name in POSITION:
        residuals = vertices.numbers(name)[main] - particles.numbers(name)[true]
        tally.compare(
            "vertex",
            name,
            residuals=residuals,
            errors=np.sqrt(vertices.numbers(f"cov_{name}_{name}")[main]),
        )


def vertex_figures(tally: Tally) -> dict[str, Any]:
    return {
        "found": tally.counts["vertices"],
        "mean_tracks": tally.ratio(("vertex", "ntracks"), "vertices"),
        "chi2_over_ndf": tally.ratio(("vertex", "chi2"), ("vertex", "ndf")),
        **tally.summaries("vertex"),
    }


def tally_decays(tally: Tally, decays: Collection, truth: Matching | None) -> None:
    """A particle and its antiparticle count together."""
    tally.sections.add("decays")
    pdg, good = np.abs(decays.integers("pdg")), decays.integers("status") == Status.GOOD
    mass, mass_err = decays.numbers("mass"), decays.numbers("mass_err")
    flown = _true_lengths(decays, truth) if truth and "parent" in truth.particles else None
    for code in np.unique(pdg).tolist():
        chosen, offsets = good & (pdg == code), mass - by_id(code).mass
        tally.fill("offset", code, values=offsets[chosen])
        tally.fill("mass_err", code, values=mass_err[chosen])
        if flown is not None:
            chosen &= np.isfinite(flown)
            tally.count(("matched", code), chosen)
            tally.compare("decay", code, "mass", residuals=offsets[chosen], errors=mass_err[chosen])
            residuals, errors = decays.numbers("length") - flown, decays.numbers("length_err")
            tally.compare(
                "decay", code, "length", residuals=residuals[chosen], errors=errors[chosen]
            )


def _true_lengths(decays: Collection, truth: Matching) -> Array:
    """NaN unless the daughters' particles all come from one mother of the right kind."""
    daughters, particles = Collection(decays.events, "daughter"), truth.particles
    owner = daughters.links("decay", decays)
    particle = np.append(truth.particle, -1)[
        daughters.links("track", Collection(decays.events, "track"), True)
    ]
    parent = np.append(particles.links("parent", particles, optional=True), -1)[particle]
    mother, child = np.full((2, len(decays)), -1)
    mother[owner], child[owner] = parent, particle
    mother[owner[parent != mother[owner]]] = -1
    true = (mother >= 0) & (
        np.append(particles.integers("pdg"), 0)[mother] == decays.integers("pdg")
    )
    lengths, positions = np.full(len(decays), np.nan), particles.matrix(POSITION)
    lengths[true] = np.linalg.norm(positions[child[true]] - positions[mother[true]], axis=1)
    return lengths


def decay_figures(tally: Tally) -> dict[str, Any]:
    figures = {}
    for code in sorted(key[1] for key in tally.distributions if key[0] == "offset"):
        particle, offsets, errors = (
            by_id(code),
            *(tally.distributions[name, code] for name in ("offset", "mass_err")),
        )
        peak = (
            fit_peak(offsets.values, offsets.counts, errors.quantile(0.5)) if len(errors) else None
        )
        figures[particle.name] = {
            "candidates": len(offsets),
            "matched": tally.counts.get(("matched", code)),
            "known_mass": particle.mass,
            "peak": peak and {"mass": particle.mass + peak["offset"], **peak},
            **tally.summaries("decay", code),
        }
    return figures
