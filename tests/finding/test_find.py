import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.event_model.events import collection_of

from helpers import BEAM, CURVED, DIPOLE, column, geometry, planes, same, telescope

TARGET = "target: {sigma: [0.1, 0.1, 0.05]}\n"
ALONG_X = "- {id: 5, sensor: pix, centre: [-40, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: 60, repeat: {count: 6, shift: [-25, 0, 0]}}"
DETECTORS = {
    "with a target": telescope(head=DIPOLE + TARGET, z=300),
    "without one": telescope(head=CURVED, z=300),
    "small, along -x": geometry(f"field: {{kind: uniform, b: [0, 1.4, 1.4]}}\nplanes:\n{ALONG_X}"),
    "long, in air": telescope(
        7, "field: {kind: uniform, b: [0.1, 0, 0]}\nmedium: air\n", z=2000, gap=600
    ),
    "tilted": geometry(
        f"{DIPOLE}planes:\n{planes(4, z=200, gap=200, size=300, more='u: [1, 0, 0.2]')}"
        + planes(4, "pix", 10, 300, 200, 300, "u: [-1, 0, 0], v: [0, 1, 0.2], angle: 30 deg")
    ),
    "uneven, with an absorber": geometry(
        f"{DIPOLE}{TARGET}planes:\n{planes(3, 'thin', z=50, gap=15)}{planes(4, first=3, z=500, gap=130)}"
        "- {material: aluminium, thickness: 5, centre: [0, 0, 300], size: 600}"
    ),
    "no field": telescope(5, "medium: air\ndefaults: {momentum: 1}\n", size=30),
    "no field, and no momentum": telescope(5, "", size=100),
    "a field along the beam": telescope(6, "field: {kind: uniform, b: [0, 0, 1]}\n"),
    "three planes": telescope(3, DIPOLE + TARGET),
}


@pytest.mark.parametrize("name", DETECTORS)
def test_tracks_are_found_with_no_tuning(name):
    events = trackreco.simulate(DETECTORS[name], 150, preset="collision", seed=21)
    finding = trackreco.evaluate(trackreco.find(events))["finding"]
    assert finding["sets"]["primary"]["efficiency"] > (0.97 if name == "three planes" else 0.99)
    assert finding["efficiency"] > 0.95
    assert finding["ghost_rate"] < 0.015
    assert finding["clone_rate"] < 0.003


@pytest.mark.validation
def test_central_collisions_meet_their_limits():
    events = trackreco.find(trackreco.simulate("cbm", 100, preset="central", seed=22))
    figures = trackreco.evaluate(trackreco.fit(events))
    finding, efficiency = (
        figures["finding"],
        {name: s["efficiency"] for name, s in figures["finding"]["sets"].items()},
    )
    assert finding["efficiency"] >= 0.975
    assert efficiency["reference"] >= 0.995
    assert efficiency["extra"] >= 0.92
    assert efficiency["fast_secondary"] >= 0.95
    assert finding["ghost_rate"] <= 0.005
    assert finding["clone_rate"] <= 0.0005
    assert [0.9 <= pull["core"] <= 1.1 for pull in figures["fit"]["pull"].values()] == [True] * 5
    assert not ak.any(events.find_status)


def with_hits(events, kept):
    return trackreco.find(
        ak.Array(
            {"event": events.event, **{f: events[f][kept] for f in ("hit_plane", "hit_u", "hit_v")}}
        ),
        events.attrs["trackreco"].geometry,
    )


@pytest.mark.parametrize("missing", [[0], [4], [2, 7], [4, 5], [3, 4, 5, 6]])
def test_a_track_is_whole_across_its_missing_hits(missing):
    events = trackreco.simulate(
        telescope(10, DIPOLE + TARGET + BEAM), 100, momentum=(2, 5), ideal=True
    )
    found = with_hits(
        events, ~ak.any(events.hit_plane[:, :, None] == np.array([[missing]]), axis=2)
    )
    assert ak.mean(ak.max(found.track_nhits, axis=1) == 10 - len(missing)) > 0.97


def test_a_decay_in_flight_makes_two_tracks():
    events = trackreco.simulate(
        telescope(10, DIPOLE + BEAM), 1, tracks=1, particle="K+", momentum=3, ideal=True
    )
    # half-way through a gap
    events["hit_v"] = events.hit_v + 0.7 * np.maximum(events.hit_plane - 4.5, 0)
    assert trackreco.find(events).track_nhits.to_list() == [[5, 5]]


def hits_only(events):
    return events[["event", "hit_plane", "hit_u", "hit_v", "hit_t"]]


def test_neither_truth_nor_the_order_of_hits_matters():
    events = trackreco.simulate("cbm", 8, preset="minbias", seed=23)
    doubled = ak.concatenate(
        [ak.local_index(events.hit_u), ak.local_index(events.hit_u)[:, :20]], axis=1
    )
    keys = ak.unflatten(np.random.default_rng(0).random(ak.count(doubled)), ak.num(doubled))
    results = []
    for order, fields in (
        (doubled, events.fields),
        (doubled[ak.argsort(keys)], hits_only(events).fields),
    ):
        given = ak.Array(
            {f: events[f][order] if collection_of(f) == "hit" else events[f] for f in fields}
        )
        before = ak.copy(given)
        fitted = trackreco.fit(trackreco.find(given, "cbm"))
        assert same(given, before)
        fitted["where"] = fitted.hit_v[fitted.trackhit_hit]
        results.append(
            fitted[["where", *(f for f in fitted.fields if collection_of(f) == "track")]]
        )
    assert same(*results)


def test_stated_misalignment_recovers_tracks():
    detector = telescope(6, "", sensor="thin", size=20)
    events = trackreco.simulate(detector, 300, tracks=3, momentum=100, ideal=True)
    events["hit_u"] = events.hit_u + 0.08 * (events.hit_plane % 2)
    complete = [
        np.sum(
            column(trackreco.find(events, momentum=100, alignment_error=error), "track_nhits") == 6
        )
        for error in (0, "50 um")
    ]
    assert complete[0] < 100
    assert complete[1] >= 895


def test_a_hard_scatter_does_not_make_a_clone():
    events = trackreco.simulate(telescope(10, DIPOLE + BEAM), 200, momentum=2, ideal=True)
    events["hit_v"] = events.hit_v + 0.5 * np.maximum(events.hit_plane - 4, 0)  # 15 σ
    assert ak.all(trackreco.find(events).track_nhits == ak.num(events.hit_u))


def test_an_event_past_the_limit_is_flagged_and_the_rest_go_on():
    sparse, dense = (trackreco.simulate(telescope(), 1, tracks=n, ideal=True) for n in (5, 400))
    found = trackreco.find(ak.concatenate([sparse, dense, sparse]), max_work=20_000)
    assert found.find_status.to_list() == [0, 1, 0]
    assert ak.num(found.track_status)[[0, 2]].to_list() == [5, 5]


def test_truth_groups_by_label_in_the_order_of_the_stack():
    hits = {
        "hit_plane": [[2, 0, 1, 1, 3, 0]],
        "hit_mc": [[70, 70, -1, 70, 5, 5]],
        "hit_u": [[0.0] * 6],
        "hit_v": [[0.0] * 6],
    }
    found = trackreco.find(ak.Array({"event": [0], **hits}), telescope(), method="truth")
    assert found.trackhit_hit.to_list() == [[1, 3, 0]]


def test_a_detector_that_the_automaton_cannot_take_is_refused():
    strips = telescope(sensor="strip")
    with pytest.raises(InputError, match="measure both u and v"):
        trackreco.find(trackreco.simulate(strips, 1), method="ca")
    found = trackreco.find(trackreco.simulate(strips, 3, ideal=True))
    assert found.track_nhits.tolist() == [[len(hits)] for hits in found.hit_u]


@pytest.mark.parametrize("resolution", [0.1, 0.5, 1])
def test_errors_that_are_large_for_the_sensor_do_not_hide_a_lone_track(resolution):
    detector = telescope(6, "", sensor="bare", size=[20, 10], z=1000)
    events = trackreco.simulate(detector, 300, momentum=5, ideal=True)
    noise = np.random.default_rng(0).normal(0, resolution, (2, ak.count(events.hit_u)))
    for name, values in zip(("hit_u", "hit_v"), noise):
        events[name] = events[name] + ak.unflatten(values, ak.num(events[name]))
    found = trackreco.find(events, alignment_error=resolution)
    assert trackreco.evaluate(found)["finding"]["efficiency"] > 0.98
