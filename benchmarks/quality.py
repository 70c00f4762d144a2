"""Measures the physics figures of docs/performance.md."""

import os
from pathlib import Path

import numpy as np

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import Collection

from outside import acts_comparison, acts_events, desy_figures

SEED = 20261220  # used for nothing else, so that nothing is tuned to it
ENGINES = "general", "vector"


def honest_errors() -> None:
    events = trackreco.simulate("cbm", 50_000, ideal=True, seed=SEED)
    events, fits = trackreco.find(events, method="truth"), []
    for engine in ENGINES:
        fitted = trackreco.fit(events, engine=engine)
        fits.append(Collection(fitted, "track"))
        found = check_pulls(fitted, trackreco.load_geometry("cbm"))
        print(f"cbm, ideal, {engine}: {found.tracks} tracks, {found.success:.2%} good")
        print(
            f"  χ²/ndf {found.chi2_over_ndf:.3f}, pull means {found.means}, widths {found.widths}"
        )
        print(
            f"  in thirds {found.widths_in_thirds.min():.3f} to {found.widths_in_thirds.max():.3f}"
        )
        print(f"  faults: {found.faults() or 'none'}")
    in_lanes = fits[1].numbers("engine") == 1
    errors = np.sqrt(fits[0].matrix(f"cov_{name}_{name}" for name in PARAMETER_NAMES))
    apart = ((fits[0].matrix(PARAMETER_NAMES) - fits[1].matrix(PARAMETER_NAMES)) / errors)[in_lanes]
    print(f"  {in_lanes.mean():.1%} in lanes, at {np.sqrt(np.nanmean(apart**2, axis=0))} σ rms")


def collisions() -> None:
    events = trackreco.simulate("cbm", 200, preset="minbias", seed=SEED)
    for engine in ENGINES:
        fitted = trackreco.fit(
            trackreco.find(events, method="truth"), engine=engine, particle="truth"
        )
        cores = [pull["core"] for pull in trackreco.evaluate(fitted)["fit"]["pull"].values()]
        print(f"cbm, minbias, {engine}: core pull widths {np.array(cores)}")


def central() -> None:
    events = trackreco.find(trackreco.simulate("cbm", 100, preset="central", seed=SEED))
    figures = trackreco.evaluate(trackreco.fit(events))
    finding, cores = figures["finding"], [pull["core"] for pull in figures["fit"]["pull"].values()]
    print(f"cbm, central: {finding['findable'] / 100:.0f} findable tracks an event")
    for name, one in {"all": finding, **finding["sets"]}.items():
        print(f"  {name}: {one['efficiency']:.2%} of {one['findable']}")
    print(f"  ghosts {finding['ghost_rate']:.2%}, clones {finding['clone_rate']:.3%}")
    print(f"  core pull widths {np.array(cores)}")


def outside_data(folder: Path) -> None:
    events = acts_events(folder / "acts-telescope")
    finding = trackreco.evaluate(trackreco.find(events))["finding"]
    print(f"ACTS sample: {finding['efficiency']:.2%} found, {finding['ghost_rate']:.2%} ghosts")
    for engine in ENGINES:
        rms, ratios = acts_comparison(folder / "acts-telescope", events, engine)
        print(f"  {engine}: {rms} σ rms from ACTS, median errors {ratios} of its")
    complete, mixed = desy_figures(folder / "desy-telescope")
    print(f"DESY: {complete:.2%} of the reference tracks whole, {mixed:.2%} of tracks mixed")


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True)
    honest_errors()
    collisions()
    central()
    if data := os.environ.get("TRACKRECO_REFERENCE_DATA"):
        outside_data(Path(data))
