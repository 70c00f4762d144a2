"""The figures of tracks: how well they were found, and how well they were fitted."""

import numpy as np
from scipy.special import chdtrc

from trackreco.core.errors import Status
from trackreco.core.indices import PARAMETER_NAMES, QOP
from trackreco.evaluation.accumulators import Figures, Tally
from trackreco.evaluation.hits import weight_figures
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.event_model.events import MOMENTUM, Collection
from trackreco.event_model.hits import plane_indices
from trackreco.event_model.one_projection import as_fitted
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray

MIN_CHI2_PROBABILITY = 1e-4  # A good fit counts as kept if its χ² probability is above this.
# The sets of particles that each have an efficiency, in the order of the figures.
PARTICLE_SETS = "all", "reference", "extra", "primary", "secondary", "fast_secondary", "signal"


def _particle_sets(matching: TrackMatching, settings: EvaluateSettings) -> dict[str, BoolArray]:
    """Returns which particles are in each of the sets that the simulation can tell apart."""
    particles, sets = matching.particles, {}
    if "px" in particles:
        momentum = np.linalg.norm(particles.matrix(MOMENTUM), axis=1)
        sets["reference"] = momentum > settings.reference_momentum
        sets["extra"] = ~sets["reference"]
        if "parent" in particles:
            sets["primary"] = particles.integers("parent") < 0
            sets["secondary"] = ~sets["primary"]
            sets["fast_secondary"] = sets["secondary"] & sets["reference"]
            if "t" in particles:
                sets["signal"] = matching.in_time()
    return sets


def tally_finding(tally: Tally, matching: TrackMatching, settings: EvaluateSettings) -> None:
    """Counts the findable and the found particles of each set, and the ghosts and clones."""
    tally.sections.add("finding")
    findable, found = matching.findable(settings), matching.found()
    for name, is_in_set in {"all": findable, **_particle_sets(matching, settings)}.items():
        tally.count(("findable", name), findable & is_in_set)
        tally.count(("found", name), findable & is_in_set & found)
    matched_particles = matching.particle[matching.first_leg]
    tally.count("ghosts", matching.particle < 0)
    tally.count("clones", len(matched_particles) - len(np.unique(matched_particles)))
    tally.count("later_legs", (matching.particle >= 0) & ~matching.first_leg)


def finding_figures(tally: Tally) -> Figures:
    """Returns the section `finding` of the figures."""
    sets = {
        name: {
            "findable": tally.counts["findable", name],
            "found": tally.counts["found", name],
            "efficiency": tally.ratio(("found", name), ("findable", name)),
        }
        for name in PARTICLE_SETS
        if ("findable", name) in tally.counts
    }
    return {
        **sets.pop("all"),
        **{name: tally.counts[name] for name in ("ghosts", "clones", "later_legs")},
        "ghost_rate": tally.ratio("ghosts", "tracks"),
        "clone_rate": tally.ratio("clones", "tracks"),
        "sets": sets,
    }


def tally_fit(
    tally: Tally, tracks: Collection, geometry: Geometry, matching: TrackMatching | None
) -> None:
    """Counts the statuses and the χ² of the fits, and fills their residuals from the truth."""
    tally.sections.add("fit")
    status = tracks.integers("status")
    for value in Status:
        tally.count(value, status == value)
    is_good = status == Status.GOOD
    chi2, ndf = tracks.numbers("chi2")[is_good], tracks.integers("ndf")[is_good]
    tally.count("chi2", chi2)
    tally.count("ndf", ndf)
    is_kept = is_good.copy()
    is_kept[is_good] = (ndf == 0) | (chdtrc(ndf.clip(1), chi2) > MIN_CHI2_PROBABILITY)
    tally.count("kept", is_kept)
    if matching:
        tally.count("matched", matching.particle >= 0)
        tally.count("kept_matched", is_kept & (matching.particle >= 0))
    tally.fill("chi2", values=chi2[ndf > 0] / ndf[ndf > 0])
    if matching is None or not matching.has_crossings:
        return
    is_chosen, crossings = true_crossings(tracks, matching)
    true = matching.crossings.matrix(PARAMETER_NAMES)[crossings]
    tally_parameter_residuals(tally, ("fit",), tracks, is_chosen, true, geometry)
    if "beta" in tracks:
        for name, true_values in zip(("t", "beta"), matching.timing_at(crossings)):
            fitted, errors = tracks.matrix((name, f"{name}_err"))[is_chosen].T
            tally.fill_residuals("fit", name, residuals=fitted - true_values, errors=errors)
    if geometry.has_field:
        tally.count("wrong_charge", tracks.numbers("qop")[is_chosen] * true[:, QOP] < 0)


def true_crossings(tracks: Collection, matching: TrackMatching) -> tuple[BoolArray, IntArray]:
    """Returns which good tracks have a true crossing at their first hit, and its row of `mchit`."""
    is_good = tracks.integers("status") == Status.GOOD
    crossings = matching.crossings_at(plane_indices(tracks, matching.geometry, skip=~is_good))
    is_chosen = is_good & (crossings >= 0)
    return is_chosen, crossings[is_chosen]


def tally_parameter_residuals(
    tally: Tally,
    key: tuple[str, ...],
    rows: Collection,
    is_chosen: BoolArray,
    true: FloatArray,
    geometry: Geometry,
) -> None:
    """Fills the residuals and pulls of the chosen tracks or states from their `true` parameters."""
    names, true = PARAMETER_NAMES[: geometry.measurable_parameters], as_fitted(true, geometry)
    for name, true_values in zip(names, true.T):
        fitted = rows.numbers(name)[is_chosen]
        errors = np.sqrt(rows.numbers(f"cov_{name}_{name}")[is_chosen])
        if (is_unmeasured := np.isinf(errors)).any():
            if is_unmeasured.all():
                continue
            fitted = np.where(is_unmeasured, np.nan, fitted)
        tally.fill_residuals(*key, name, residuals=fitted - true_values, errors=errors)
        if name == "qop":
            tally.fill(*key, "resolution", "dp_over_p", values=np.abs(true_values / fitted) - 1)


def fit_figures(tally: Tally) -> Figures:
    """Returns the section `fit` of the figures."""
    chi2_over_ndf = tally.distributions[("chi2",)].summary()
    return {
        "status": {status.name.lower(): tally.counts[status] for status in Status},
        "success": tally.ratio(Status.GOOD, "tracks"),
        "kept": tally.ratio("kept", "tracks"),
        "kept_of_matched": tally.ratio("kept_matched", "matched"),
        "mean_chi2": tally.ratio("chi2", Status.GOOD),
        "mean_ndf": tally.ratio("ndf", Status.GOOD),
        "chi2_over_ndf": tally.ratio("chi2", "ndf"),
        "median_chi2_over_ndf": chi2_over_ndf["median"],
        "median_chi2_over_ndf_err": chi2_over_ndf["median_err"],
        "wrong_charge": tally.counts.get("wrong_charge"),
        "hits": weight_figures(tally),
        **tally.summaries("fit"),
    }
