"""Pulls and χ² on ideal tracks, in detectors of many kinds."""

import numpy as np
import pytest

import trackreco
from trackreco.evaluation.pull_checks import check_pulls

from helpers import (
    CURVED,
    DIPOLE,
    FAN_DISCS,
    SOLENOID,
    TARGET,
    barrel,
    column,
    cylinders,
    geometry,
    planes,
    sigmas_apart,
    straw_layers,
    telescope,
    true_tracks,
)

pytestmark = pytest.mark.validation

BOTH, GENERAL = ("general", "vector"), ("general",)
ALONG_MINUS_Y = "- {id: 0, sensor: pix, centre: [0, -200, 0], v: [0, 0, 1], size: 500, repeat: {count: 7, shift: [0, -90, 0]}}"
CASES = {
    "cbm": ("cbm", BOTH, {}),
    "cbm electrons": ("cbm", BOTH, {"particle": "e"}),
    "slow protons": (telescope(), BOTH, {"particle": "proton", "momentum": (0.4, 2)}),
    "tilted, flipped and turned planes, air and a passive plane": (
        geometry(
            f"{CURVED}medium: air\nplanes:\n"
            + planes(3, "pix", z=200, gap=300, size=300, more="u: [1, 0, 0.1]")
            + planes(3, "pix", 10, 350, 300, 300, "u: [-1, 0, 0], v: [0, 1, 0.2], angle: 30 deg")
            + "- {material: aluminium, thickness: 2, centre: [60, 0, 430], size: 120}"
        ),
        BOTH,
        {},
    ),
    "beam along -y": (
        geometry(f"field: {{kind: uniform, b: [0.6, 0.2, 0.6]}}\nplanes:\n{ALONG_MINUS_Y}"),
        BOTH,
        {},
    ),
    "no field": (
        telescope(6, "medium: air\n", sensor="thin", z=0, gap=150, size=20),
        BOTH,
        {"momentum": 2},
    ),
    "sensors without material, in a gas": (
        telescope(8, DIPOLE + "medium: argon\n", sensor="bare"),
        BOTH,
        {},
    ),
    "stereo strips": (
        geometry(
            f"{DIPOLE}planes:\n{planes(6, 'strip')}{planes(6, 'strip', 10, 107, more='angle: 0.1 rad')}"
        ),
        GENERAL,
        {},
    ),
    "crossed strips that touch": (
        geometry(f"planes:\n{planes(4, 'strip')}{planes(4, 'strip', 10, more='angle: 90 deg')}"),
        GENERAL,
        {"momentum": 1},
    ),
    "barrel": (
        geometry(f"{SOLENOID}medium: air\nplanes:\n{barrel()}"),
        GENERAL,
        {"momentum": (0.4, 8)},
    ),
    "measuring cylinders around a beam pipe": (
        geometry(
            f"{SOLENOID}{TARGET}medium: air\ncylinders:\n{cylinders()}"
            "- {radius: 19, length: 6000, material: beryllium, thickness: 0.8}"
        ),
        GENERAL,
        {"momentum": (0.4, 8)},
    ),
    "discs with strips that fan out": (geometry(FAN_DISCS), GENERAL, {}),
    "a forward tracker of straws with walls": (
        geometry(f"{CURVED}{TARGET}wires:\n{straw_layers('walled')}"),
        GENERAL,
        {},
    ),
    "tilted, eccentric cylinders of pixels and strips": (
        geometry(
            "field: {kind: uniform, b: [1.5, 0.3, 0]}\nbeam: [1, 0, 0]\ncylinders:\n"
            + cylinders((25, 90, 300), more="centre: [0, 2, 1], u: [0, 1, 0], v: [0.1, 0, 1]")
            + cylinders((150, 220), "strip", 10, 6, "u: [0, 0, 1], v: [0, 1, 0]")
        ),
        GENERAL,
        {"momentum": (0.5, 8)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_errors_are_honest(name):
    detector, engines, gun = CASES[name]
    events = trackreco.find(
        trackreco.simulate(detector, 40_000, ideal=True, seed=11, **gun), method="truth"
    )
    stated = {"momentum": gun["momentum"]} if np.size(gun.get("momentum", ())) == 1 else {}
    fits = [
        trackreco.fit(events, engine=engine, particle=gun.get("particle", "pi"), **stated)
        for engine in engines
    ]
    for fitted in fits:
        assert check_pulls(fitted, fitted.attrs["trackreco"].geometry).faults() == []
    if len(fits) == 2:
        assert column(fits[1], "track_engine").mean() > 0.9
        assert np.sqrt(np.nanmean(sigmas_apart(*fits) ** 2, axis=1)).max() < 0.05


@pytest.mark.parametrize(
    ("name", "count", "settings"),
    [
        ("barrel", 21_000, {}),
        ("straws", 21_000, {}),
        ("hades", 23_000, {"particle": "pi"}),
        ("trek", 64_000, {"at": []}),
        ("hps", 40_000, {"at": []}),
    ],
)
def test_errors_are_honest_in_built_in_detectors(name, count, settings):
    fitted = trackreco.fit(true_tracks(name, count, seed=11), **settings)
    assert check_pulls(fitted, trackreco.load_geometry(name)).faults() == []


def test_errors_are_honest_in_a_tpc_and_pulls_are_centred():
    figures = check_pulls(
        trackreco.fit(true_tracks("alice", 20_500, seed=11)), trackreco.load_geometry("alice")
    )
    assert figures.faults() == [] and np.abs(figures.means).max() < 0.02


def test_core_widths_on_the_realistic_workload():
    events = trackreco.find(
        trackreco.simulate("cbm", 150, preset="minbias", seed=12), method="truth"
    )
    pulls = trackreco.evaluate(trackreco.fit(events, particle="truth"))["fit"]["pull"]
    assert [0.9 < pull["core"] < 1.1 for pull in pulls.values()] == [True] * 5
