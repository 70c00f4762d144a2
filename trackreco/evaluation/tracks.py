"""Figures of tracks: how they were found and how they were fitted."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.errors import Status
from trackreco.evaluation.hits import weight_figures
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.evaluation.tally import Tally
from trackreco.events import MOMENTUM, PARAMETERS, Collection
from trackreco.jit import Array

KEPT_PROBABILITY = 1e-4
SETS = "all", "reference", "extra", "primary", "secondary", "fast_secondary", "signal"


def tally_finding(tally: Tally, truth: Matching, settings: EvaluateSettings) -> None:
    tally.sections.add("finding")
    findable, sets = truth.findable(settings), {}
    if "px" in truth.particles:
        momentum = np.linalg.norm(truth.particles.matrix(MOMENTUM), axis=1)
        sets["reference"] = momentum > settings.reference_momentum
        sets["extra"] = ~sets["reference"]
        if "parent" in truth.particles:
            sets["primary"] = truth.particles.integers("parent") < 0
            sets["secondary"] = ~sets["primary"]
            sets["fast_secondary"] = sets["secondary"] & sets["reference"]
            if "t" in truth.particles:
                sets["signal"] = truth.in_time()
    found = truth.found()
    for name, members in {"all": findable, **sets}.items():
        tally.count(("findable", name), findable & members)
        tally.count(("found", name), findable & members & found)
    tally.count("ghosts", truth.particle < 0)
    tally.count("clones", truth.first_leg.sum() - len(np.unique(truth.particle[truth.first_leg])))
    tally.count("later_legs", (truth.particle >= 0) & ~truth.first_leg)


def finding_figures(tally: Tally) -> dict[str, Any]:
    sets = {
        name: {
            "findable": tally.counts["findable", name],
            "found": tally.counts["found", name],
            "efficiency": tally.ratio(("found", name), ("findable", name)),
        }
        for name in SETS
        if ("findable", name) in tally.counts
    }
    return {
        **sets.pop("all"),
        **{name: tally.counts[name] for name in ("ghosts", "clones", "later_legs")},
        "ghost_rate": tally.ratio("ghosts", "tracks"),
        "clone_rate": tally.ratio("clones", "tracks"),
        "sets": sets,
    }


def tally_fit(tally: Tally, tracks: Collection, geometry: Geometry, truth: Matching | None) -> None:
    tally.sections.add("fit")
    status = tracks.integers("status")
    for value in Status:
        tally.count(value, status == value)
    good = status == Status.GOOD
    chi2, ndf = tracks.numbers("chi2")[good], tracks.integers("ndf")[good]
    tally.count("chi2", chi2)
    tally.count("ndf", ndf)
    kept = good.copy()
    kept[good] = (ndf == 0) | (chdtrc(ndf.clip(1), chi2) > KEPT_PROBABILITY)
    tally.count("kept", kept)
    if truth:
        tally.count("matched", truth.particle >= 0)
        tally.count("kept_matched", kept & (truth.particle >= 0))
    tally.fill("chi2", values=chi2[ndf > 0] / ndf[ndf > 0])
    if truth is None or not truth.has_crossings:
        return
    chosen, at = true_crossings(tracks, truth)
    true = truth.crossings.matrix(PARAMETERS)[at]
    compare_states(tally, ("fit",), tracks, chosen, true, geometry)
    if "beta" in tracks:
        for name, values in zip(("t", "beta"), truth.timing_at(at)):
            fitted, errors = tracks.matrix((name, f"{name}_err"))[chosen].T
            tally.compare("fit", name, residuals=fitted - values, errors=errors)
    if geometry.has_field:
        tally.count("wrong_charge", tracks.numbers("qop")[chosen] * true[:, 4] < 0)


def true_crossings(tracks: Collection, truth: Matching) -> tuple[Array, Array]:
    """Which tracks are good and have a true crossing at their first hit, and its row for those."""
    good = tracks.integers("status") == Status.GOOD
    at = truth.crossings_at(plane_indices(tracks, truth.geometry, skip=~good))
    return good & (at >= 0), at[good & (at >= 0)]


def compare_states(
    tally: Tally,
    key: tuple[str, ...],
    rows: Collection,
    chosen: Array,
    true: Array,
    geometry: Geometry,
) -> None:
    for name, values in zip(PARAMETERS[: geometry.parameters], true.T):
        fitted, errors = (
            rows.numbers(name)[chosen],
            np.sqrt(rows.numbers(f"cov_{name}_{name}")[chosen]),
        )
        tally.compare(*key, name, residuals=fitted - values, errors=errors)
        if name == "qop":
            tally.fill(*key, "resolution", "dp_over_p", values=np.abs(values / fitted) - 1)


def fit_figures(tally: Tally) -> dict[str, Any]:
    return {
        "status": {status.name.lower(): tally.counts[status] for status in Status},
        "success": tally.ratio(Status.GOOD, "tracks"),
        "kept": tally.ratio("kept", "tracks"),
        "kept_of_matched": tally.ratio("kept_matched", "matched"),
        "mean_chi2": tally.ratio("chi2", Status.GOOD),
        "mean_ndf": tally.ratio("ndf", Status.GOOD),
        "chi2_over_ndf": tally.ratio("chi2", "ndf"),
        "median_chi2_over_ndf": tally.distributions[("chi2",)].summary()["median"],
        "median_chi2_over_ndf_err": tally.distributions[("chi2",)].summary()["median_err"],
        "wrong_charge": tally.counts.get("wrong_charge"),
        "hits": weight_figures(tally),
        **tally.summaries("fit"),
    }
