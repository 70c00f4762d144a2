"""Measures the figures of `hades` and `trek` in docs/performance.md."""

import awkward as ak
import numpy as np
from scipy.optimize import curve_fit

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import MOMENTUM, Collection
from trackreco.fitting.studies.update_forms import UPDATE_FORMS

from figures import core, core_pulls, momentum_errors

SEED = 20261221  # used for nothing else, so that nothing is tuned to it
HADES, TREK = map(trackreco.load_geometry, ("hades", "trek"))


def true_tracks(*arguments: object, **settings: object) -> ak.Array:
    return trackreco.find(trackreco.simulate(*arguments, seed=SEED, **settings), method="truth")


def honest_errors() -> None:
    for geometry, count, particle in (HADES, 40_000, "pi"), (TREK, 110_000, "mu"):
        events = true_tracks(geometry, count, ideal=True)
        for method in "kalman", "daf":
            found = check_pulls(trackreco.fit(events, method=method, particle=particle), geometry)
            thirds = found.widths_in_thirds
            print(
                f"{geometry.name}, ideal, {method}: {found.tracks} tracks, {found.success:.3%} good"
            )
            print(f"  χ²/ndf {found.chi2_over_ndf:.3f}, means {found.means}, widths {found.widths}")
            print(f"  in thirds {thirds.min():.3f} to {thirds.max():.3f}; faults: {found.faults()}")


def ways_of_solving() -> None:
    for geometry, count, particle in (HADES, 2000, "pi"), (TREK, 6000, "mu"):
        events = true_tracks(geometry, count)
        plain = Collection(trackreco.fit(events, particle=particle), "track")
        errors = np.sqrt(plain.matrix(f"cov_{name}_{name}" for name in PARAMETER_NAMES))
        worst, change = 0.0, 0.0
        for options in [{"method": "global"}, *({"update": form} for form in UPDATE_FORMS)]:
            fitted = trackreco.fit(events, particle=particle, **options)
            apart = (
                Collection(fitted, "track").matrix(PARAMETER_NAMES) - plain.matrix(PARAMETER_NAMES)
            ) / errors
            worst = max(worst, np.sqrt(np.nanmean(apart**2, axis=0)).max())
            if "update" in options:
                wide = trackreco.fit(
                    events, particle=particle, start_errors=[100, 100, 1, 1, 10], **options
                )
                change = max(
                    change,
                    abs(core(momentum_errors(wide)[0]) / core(momentum_errors(fitted)[0]) - 1),
                )
        print(f"{geometry.name}: all forms and the global fit within {worst:.1g} σ rms")
        print(f"  starting errors 100 times as large change the resolution by {change:.1g}")


def central() -> None:
    events = trackreco.simulate(HADES, 100, preset="central", seed=SEED)
    found, true = trackreco.find(events), trackreco.find(events, method="truth")
    told = momentum_errors(trackreco.fit(true, sides="truth", particle="truth"))[0]
    finding = trackreco.evaluate(found)["finding"]
    findable, efficiency = finding["findable"] / 100, finding["efficiency"]
    print(f"hades, central: {findable:.0f} findable, {efficiency:.2%} found")
    print(f"  ghosts {finding['ghost_rate']:.2%}, clones {finding['clone_rate']:.2%}")
    for label, settings in {"default masses": {}, "true masses": {"particle": "truth"}}.items():
        fitted = trackreco.fit(found, method="daf", **settings)
        figures, (errors, truth) = trackreco.evaluate(fitted)["fit"], momentum_errors(fitted)
        both, light = np.isfinite(errors + told), np.abs(truth.particles.integers("pdg")) == 11
        print(f"  daf, {label}: keeps {figures['kept_of_matched']:.2%}, hits {figures['hits']}")
        print(f"    δp/p {core(errors[both]):.3%}, told {core(told[both]):.3%}")
        print(f"    δp/p of electrons {core(errors[light]):.2%}")
        print(f"    core pull widths {core_pulls(fitted)}")
    fitted = trackreco.fit(true, method="daf", particle="truth")
    print(f"  true hits and masses: core pull widths {core_pulls(fitted)}")


def slow_protons() -> None:
    events = true_tracks(HADES, 40_000, particle="proton", momentum=(0.2, 0.4))
    errors = momentum_errors(trackreco.fit(events, method="daf", particle="proton"))[0]
    errors = errors[np.isfinite(errors)]
    print(f"hades, {len(errors)} protons of 0.2 to 0.4 GeV/c: δp/p core {core(errors):.2%}")
    print(f"  median {np.median(errors):+.2%}, mean {errors.mean():+.2%}")
    print(f"  mean within 20 % {errors[np.abs(errors) < 0.2].mean():+.2%}")
    wild = errors > 1
    print(f"  {wild.mean():.2%} are over 100 % off, and the rest have {errors[~wild].mean():+.2%}")
    print(f"  mean of q/p {np.mean(1 / (1 + errors) - 1):+.2%}")


def peak(momenta: np.ndarray, near: float) -> np.ndarray:
    """The place, its error and the width of a Gaussian that is fitted to the highest 5 MeV/c."""
    middle = np.median(momenta[np.abs(momenta - near) < 5])
    counts, edges = np.histogram(momenta, 25, (middle - 2.5, middle + 2.5))
    (_, place, width), covariance = curve_fit(
        lambda p, height, place, width: height * np.exp(-((p - place) ** 2) / (2 * width**2)),
        (edges[:-1] + edges[1:]) / 2,
        counts,
        (counts.max(), middle, 1),
        np.sqrt(counts),
        absolute_sigma=True,
    )
    return np.array([place, np.sqrt(covariance[1, 1]), width])


def kaons() -> None:
    found = trackreco.find(trackreco.simulate(TREK, 200_000, preset="kaons", seed=SEED))
    fitted = trackreco.fit(found, particle="truth")
    finding, truth = trackreco.evaluate(fitted)["finding"], TrackMatching(fitted, TREK)
    good = Collection(fitted, "track").integers("status") == 0
    is_fitted = np.isin(np.arange(truth.particle_count), truth.particle[good])
    share = (truth.found() & is_fitted)[truth.crossed_all(("c2", "c3", "c4"))].mean()
    print(f"trek, kaons: of {finding['findable']}, {finding['efficiency']:.2%} found")
    print(f"  and {share:.2%} fitted too")
    print(f"  ghosts {finding['ghost_rate']:.2%}, core pull widths {core_pulls(fitted)}")
    for particle, line in ("mu", 235.5), ("pi", 205.1):
        states = Collection(trackreco.fit(found, particle=particle), "state")
        momenta = 1e3 * np.linalg.norm(states.matrix(MOMENTUM), axis=1)
        print(f"  {particle}: peak, error, width {peak(momenta, line)}")


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True)
    for measure in honest_errors, ways_of_solving, central, slow_protons, kaons:
        measure()
