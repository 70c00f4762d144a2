"""Finding in drift chambers, and with few chambers."""

import copy

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco.event_model.events import MOMENTUM, Collection
from trackreco.io.geometry.files import restore_geometry

from helpers import DIPOLE, TARGET, chambers, geometry, planes

SINGLE_LAYERS = "planes:\n" + "".join(
    f"- {{id: {k}, sensor: wire, centre: [0, 0, {200 + 60 * k}], size: 700, angle: {30 * (k % 3 - 1)} deg}}\n"
    for k in range(12)
)
FLIPPED = chambers().replace("size: 700", "size: 700, u: [-1, 0, 0]")
CASES = {
    "chambers in a field": (DIPOLE + TARGET + chambers("timed"), 4, {}),
    "chambers that face the target": (DIPOLE + TARGET + FLIPPED, 4, {}),
    "single layers": (DIPOLE + TARGET + SINGLE_LAYERS, 2, {}),
    "pixels and wires": (
        DIPOLE
        + TARGET
        + chambers(places=(400, 800))
        + planes(2, first=900, z=50, gap=50, size=200),
        4,
        {},
    ),
    "no field and no target": (chambers(), 2, {"momentum": 1}),
}


@pytest.mark.validation
def test_central_collisions_in_drift_chambers_meet_their_limits():
    # With 3,700 tracks, the share that is kept is known to 0.14 %.
    found = trackreco.find(trackreco.simulate("hades", 30, preset="central", seed=22))
    figures = trackreco.evaluate(trackreco.fit(found, method="daf"))
    finding, fit = figures["finding"], figures["fit"]
    assert 110 < finding["findable"] / 30 < 140
    assert finding["efficiency"] > 0.95 and finding["ghost_rate"] < 0.05
    assert fit["kept_of_matched"] > 0.99 and fit["hits"]["right_side"] > 0.98


@pytest.mark.validation
def test_stopped_kaons_are_found_and_give_their_peaks():
    found = trackreco.find(trackreco.simulate("trek", 16_000, preset="kaons", seed=23))
    assert trackreco.evaluate(found)["finding"]["efficiency"] > 0.985  # 99 % less 2 σ
    for name, line in ("mu", 235.5), ("pi", 205.1):
        states = Collection(trackreco.fit(found, particle=name), "state")
        momenta = 1e3 * np.linalg.norm(states.matrix(MOMENTUM), axis=1)
        assert np.median(momenta[np.abs(momenta - line) < 5]) == pytest.approx(line, abs=0.5)


@pytest.mark.parametrize("name", CASES)
def test_other_wire_detectors_need_no_tuning(name):
    text, tracks, settings = CASES[name]
    found = trackreco.find(
        trackreco.simulate(geometry(text), 60, tracks=tracks, momentum=(1, 3)), **settings
    )
    figures = trackreco.evaluate(trackreco.fit(found, method="daf"))
    assert figures["finding"]["efficiency"] > 0.93 and figures["finding"]["ghost_rate"] < 0.05
    assert figures["fit"]["kept_of_matched"] > 0.95 and figures["fit"]["wrong_charge"] in (0, None)


@pytest.mark.parametrize("dead", [0, 1, 2])
def test_any_one_chamber_may_be_dead(dead):
    events = trackreco.simulate(geometry(TARGET + chambers()), 50)
    alive = events.hit_plane // 100 != dead
    hits = {name: events[name][alive] for name in ("hit_plane", "hit_u", "hit_drift", "hit_mc")}
    found = trackreco.find(
        ak.Array({"event": events.event, **hits}, attrs=events.attrs), momentum=1
    )
    assert trackreco.evaluate(found)["finding"]["efficiency"] > 0.95


def without_target(name):
    stored = copy.deepcopy(trackreco.load_geometry(name).stored())
    del stored["yaml"]["target"]
    return restore_geometry(stored, name)


def test_chambers_around_the_origin_need_no_target():
    events = trackreco.simulate("hades", 1, tracks=40, momentum=(0.5, 2), seed=3)
    found = trackreco.find(events, without_target("hades"), method="segments", max_work=20_000_000)
    assert found.find_status[0] == 0
    assert trackreco.evaluate(found, "hades")["finding"]["efficiency"] > 0.9


@pytest.mark.validation
def test_central_collisions_are_found_without_their_target():
    events = trackreco.simulate("hades", 10, preset="central", seed=24)
    finding = trackreco.evaluate(trackreco.find(events, without_target("hades")), "hades")[
        "finding"
    ]
    assert finding["efficiency"] > 0.95 and finding["ghost_rate"] < 0.05
