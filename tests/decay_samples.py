"""Ideal events with one decay each."""

from functools import cache

import numpy as np

import trackreco
from trackreco.event_model.events import Collection

from helpers import CURVED, DIPOLE, SOLENOID, barrel, geometry, planes

K0S, LAMBDA, D0 = "K0S -> pi+ pi-", "Lambda -> p pi-", "D0 -> K- pi+"
XI = f"Xi- -> ({LAMBDA}) pi-"
LOOSE = {"min_displacement": 0, "min_significance": -1e9, "max_pointing": 1e9, "identified": True}
FORWARD = f"planes:\n{planes(10, 'thin', z=50, gap=80, size=900)}"
DETECTORS = {
    "dipole": (DIPOLE + FORWARD, "[0, 0.15 rad]"),
    "far planes": (f"{DIPOLE}planes:\n{planes(6, z=600, size=1500)}", "[0, 0.15 rad]"),
    "curved, in air": (f"{CURVED}medium: air\n{FORWARD}", "[0, 0.15 rad]"),
    "barrel": (
        f"{SOLENOID}planes:\n{barrel((30, 60, 100, 150, 210, 280, 360), 'thin')}",
        "[60 deg, 120 deg]",
    ),
}


@cache
def sample(
    text, count, detector="dipole", momentum="[2, 6]", primaries=8, particle="truth", more=""
):
    body, angle = DETECTORS[detector]
    preset = f"""target: {{sigma: [0.1, 0.1, 0.1]}}
presets:
  gun:
    {more}
    sources:
    - {{particles: {text.split()[0]}, count: 1, momentum: {momentum}, angle: {angle}, decay: "{text}"}}
    - {{particles: mu, count: {primaries}, momentum: [1, 5], angle: {angle.replace("0.15", "0.4")}}}
"""
    events = trackreco.simulate(geometry(preset + body), count, ideal=True, seed=31)
    return trackreco.vertex(
        trackreco.fit(trackreco.find(events, method="truth"), particle=particle)
    )


def figures_of(events):
    (figures,) = trackreco.evaluate(events)["decays"].values()
    return figures


def tops(events, *columns):
    """Columns of the candidates that are inside no chain."""
    rows = Collection(events, "decay")
    return np.squeeze(rows.matrix(columns)[rows.integers("parent") < 0].T)
