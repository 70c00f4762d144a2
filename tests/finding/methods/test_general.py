"""The general finder, on each kind of sensor and surface, and in the ways that detectors fail."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.evaluation.matching import TrackMatching

from helpers import (
    DIPOLE,
    FAN_DISCS,
    SOLENOID,
    TARGET,
    barrel,
    chambers,
    column,
    cylinders,
    geometry,
    hits_of_tracks,
    planes,
    straw_layers,
    telescope,
    with_hits,
)


def gun(momentum="[0.5, 5]", angle="[50 deg, 130 deg]", more=""):
    source = f"{{particles: mu, count: 1, momentum: {momentum}, angle: {angle}, {more}}}"
    return f"presets: {{gun: {{sources: {source}}}}}\n"


STEREO = "".join(
    planes(5, "strip", 10 * k, 200 + 5 * k, more=f"angle: {angle} deg")
    for k, angle in enumerate((0, 60, 120))
)
FORWARD = gun("[1, 5]", "[0, 12 deg]")
DETECTORS = {
    "pixels": f"{DIPOLE}{TARGET}planes:\n{planes(6)}{FORWARD}",
    "strips": f"{DIPOLE}planes:\n{STEREO}{FORWARD}",
    "double strips": f"{DIPOLE}{TARGET}planes:\n{planes(6, 'crossed')}{FORWARD}",
    "wire planes": f"{DIPOLE}{TARGET}{chambers()}{FORWARD}",
    "raw times": f"{DIPOLE}{TARGET}{chambers('timed')}{FORWARD}",
    "straws": f"{DIPOLE}wires:\n{straw_layers()}",
    "fans": FAN_DISCS,
    "modules": f"{SOLENOID}planes:\n{barrel()}{gun()}",
    "cylinders": f"{SOLENOID}{TARGET}cylinders:\n{cylinders()}{gun()}",
}


def whole_share(found):
    """The share of the particles that have one pure track with 90 % of their hits."""
    truth = TrackMatching(found, found.attrs["trackreco"].geometry)
    made = np.bincount(truth.particle_of_hit[truth.first_leg_hits], minlength=truth.particle_count)
    is_whole = (truth.particle >= 0) & (truth.own_hits >= 0.9 * made[truth.particle])
    return is_whole.sum() / (made >= 5).sum()


def general(events, **settings):
    return trackreco.find(events, method="general", **settings)


@pytest.mark.parametrize("name", DETECTORS)
def test_every_sensor_and_surface_gives_whole_tracks(name):
    events = trackreco.simulate(geometry(DETECTORS[name]), 30, tracks=2, seed=1)
    found = general(events)
    assert whole_share(found) > 0.9 and 57 <= ak.count(found.track_nhits) <= 62
    assert not ak.any(found.find_status)


@pytest.mark.parametrize("name", ["double strips", "straws", "cylinders"])
def test_neither_the_order_of_hits_nor_the_other_events_play_a_part(name):
    events = trackreco.simulate(geometry(DETECTORS[name]), 8, tracks=5, seed=2)
    keys = np.random.default_rng(0).random(len(column(events, "hit_plane")))
    order = ak.argsort(ak.unflatten(keys, ak.num(events.hit_plane)))
    found = general(with_hits(events, order)[3:])
    found["trackhit_hit"] = order[3:][found.trackhit_hit]
    assert hits_of_tracks(found) == hits_of_tracks(general(events))[3:]


def test_an_arc_may_count_from_any_turn():
    detector = geometry(DETECTORS["cylinders"])
    events = trackreco.simulate(detector, 20, tracks=3, seed=3)
    radii = detector.planes["radius"][column(events, "hit_plane")]
    turned = column(events, "hit_u") % (2 * np.pi * radii)
    expected = hits_of_tracks(general(events))
    events["hit_u"] = ak.unflatten(turned, ak.num(events.hit_u))
    assert hits_of_tracks(general(events)) == expected


def test_a_cosmic_ray_is_one_track_that_runs_downward():
    sky = "direction: [0, -1, 0], area: [150, 150], distance: 700"
    detector = geometry(
        f"{SOLENOID}{TARGET}cylinders:\n{cylinders()}{gun('[2, 20]', '[0, 30 deg]', sky)}"
    )
    found = general(trackreco.simulate(detector, 40, seed=4))
    assert ak.all(ak.num(found.track_nhits) == 1)
    assert ak.sum(found.track_nhits) > 0.99 * ak.count(found.hit_u)
    fitted = trackreco.fit(found, particle="mu")
    assert (column(fitted, "track_py") < 0).all()
    assert (column(fitted, "track_q") == ak.to_numpy(fitted.mc_q[:, 0])).all()


def test_tracks_that_leave_the_target_back_to_back_stay_two():
    pair = (
        "{particles: gamma, count: 1, mass: 3, ctau: 0, decay: gamma -> mu+ mu-, momentum: 1 keV}"
    )
    text = (
        f"{SOLENOID}{TARGET}cylinders:\n{cylinders(length=40)}presets: {{gun: {{sources: {pair}}}}}"
    )
    events = trackreco.simulate(geometry(text), 20, seed=5)
    found = general(events[ak.num(events.hit_u) == 12])
    assert len(found) > 5 and found.track_nhits.tolist() == [[6, 6]] * len(found)


def test_the_legs_of_a_looper_have_its_charge_and_name_the_first():
    layers = cylinders(range(30, 400, 30), "thin", length=100)
    text = f"{SOLENOID}{TARGET}cylinders:\n{layers}{gun('0.105', '[65 deg, 70 deg]')}"
    fitted = trackreco.fit(
        general(trackreco.simulate(geometry(text), 6, ideal=True, seed=6)), particle="mu"
    )
    assert ak.all(ak.num(fitted.track_q) > 1)
    first_legs = fitted.track_first_leg
    assert ak.all(first_legs[:, :2] == 0) and ak.all(abs(fitted.track_z[:, 0]) < 30)
    is_good = fitted.track_status == 0
    assert ak.mean(is_good) > 0.9 and ak.all((fitted.track_q == fitted.mc_q[:, 0])[is_good])


def test_a_stated_target_costs_no_displaced_track():
    source = gun("[1, 5]", "[0, 10 deg]", "area: [200, 200]")
    events = trackreco.simulate(telescope(6, DIPOLE + TARGET + source), 30, tracks=3, seed=7)
    assert whole_share(general(events)) > 0.97


def test_drift_times_may_start_at_any_time():
    text = DETECTORS["raw times"].replace("{gun: {", "{gun: {start_time: [0, 2 us], ")
    events = trackreco.simulate(geometry(text), 30, tracks=2, seed=8)
    assert whole_share(general(events)) > 0.85


@pytest.mark.parametrize("method", ["auto", "general"])
@pytest.mark.parametrize("dead", [[2, 3], [1, 2], [1, 3], [1, 2, 3]])
def test_dead_planes_cost_no_track(method, dead):
    events = trackreco.simulate(telescope(7, DIPOLE + FORWARD), 30, tracks=2, ideal=True, seed=9)
    is_live = ~np.isin(column(events, "hit_plane"), dead)
    events = with_hits(events, ak.unflatten(is_live, ak.num(events.hit_u)))
    assert (
        column(trackreco.find(events, method=method), "track_nhits").tolist()
        == [7 - len(dead)] * 60
    )


def test_planes_that_are_stated_dead_are_no_holes():
    detector = telescope(14, DIPOLE + TARGET + gun("[2, 5]", "[0, 5 deg]"), gap=30)
    events, dead = trackreco.simulate(detector, 10, ideal=True, seed=10), list(range(3, 11))
    events = with_hits(events, (events.hit_plane < 3) | (events.hit_plane > 10))
    assert column(general(events), "track_nhits").max() == 3
    for stated in {"dead": dead}, {"efficiency": dict.fromkeys(dead, "0 %")}:
        assert column(general(events, **stated), "track_nhits").tolist() == [6] * 10
    with pytest.raises(InputError, match="unknown plane 'x'"):
        general(events, dead="x")


@pytest.mark.parametrize(("overlap", "stagger"), [(20, 2), (0, 25)])
def test_halves_that_overlap_or_are_staggered_give_each_track_once(overlap, stagger):
    halves = "".join(
        f"- {{id: {10 * k}, sensor: pix, centre: [{sign * (200 - overlap / 2)}, 0, {300 + k * stagger}], "
        "size: [400, 800], repeat: {count: 6, shift: [0, 0, 100]}}\n"
        for k, sign in enumerate((-1, 1))
    )
    detector = geometry(f"{DIPOLE}{TARGET}planes:\n{halves}{gun('[1, 5]', '[0, 5 deg]')}")
    found = trackreco.find(trackreco.simulate(detector, 20, tracks=5, ideal=True, seed=11))
    assert ak.count(found.track_nhits) == 100
    assert ak.sum(found.track_nhits) >= ak.count(found.hit_u) - 2


def test_a_shower_is_flagged_and_costs_no_other_track():
    detector = telescope(8, DIPOLE + TARGET + gun("[1, 5]", "[0, 10 deg]"))
    events, rng = (
        trackreco.simulate(detector, 1, tracks=10, ideal=True, seed=12),
        np.random.default_rng(0),
    )
    shower = {
        "plane": np.repeat(np.arange(8), 400),
        **dict(zip("uv", rng.normal(250, 1, (2, 3200)))),
    }
    hits = {f"hit_{name}": [np.r_[column(events, f"hit_{name}"), shower[name]]] for name in shower}
    found = trackreco.find(ak.Array(hits | {"event": [0]}), detector, method="general")
    assert found.find_status.tolist() == [1]
    assert hits_of_tracks(general(events))[0] <= hits_of_tracks(found)[0]


def test_noise_alone_gives_no_tracks():
    rng, detector = np.random.default_rng(13), telescope(8, DIPOLE + TARGET)
    u, v = rng.uniform(-300, 300, (2, 20, 40))
    hits = {
        "event": np.arange(20),
        "hit_plane": rng.integers(0, 8, (20, 40)),
        "hit_u": u,
        "hit_v": v,
    }
    events = ak.Array({name: x.tolist() for name, x in hits.items()})
    assert ak.count(trackreco.find(events, detector, method="general").track_nhits) <= 1


def test_the_iterations_can_be_set():
    source = gun("[1, 5]", "[0, 10 deg]", "area: [300, 300]")
    events = trackreco.simulate(telescope(6, DIPOLE + TARGET + source), 20, ideal=True, seed=14)
    from_target = general(events, searches=[{"pointing": "1 mrad", "momentum": 2}])
    from_anywhere = general(events, searches=[{"branches": 8}])
    assert ak.count(from_target.track_nhits) < 8 and ak.count(from_anywhere.track_nhits) == 20


@pytest.mark.parametrize("hits", [0, 1, 2])
@pytest.mark.parametrize("count", [0, 3])
def test_nearly_empty_events_keep_their_columns(hits, count):
    events = trackreco.simulate(geometry(DETECTORS["cylinders"]), 3, seed=15)
    empty = trackreco.find(with_hits(events, (slice(None), slice(hits)))[:count])
    assert empty.fields == trackreco.find(events).fields and ak.count(empty.track_nhits) == 0


@pytest.mark.parametrize("head", ["", "beam: [0, 0, 1]\n"])
def test_two_wide_arms_without_a_target_are_no_stack_across_the_beam(head):
    arms = "".join(
        f"- {{id: {10 * k}, sensor: pix, centre: [{260 * sign}, 0, 150], u: [0, 1, 0], size: 400, "
        f"v: [-0.5, 0, {0.866 * sign}], repeat: {{count: 4, shift: [{87 * sign}, 0, 50]}}}}\n"
        for k, sign in enumerate((-1, 1))
    )
    sources = [
        f"{{particles: mu, count: 2, momentum: 2, angle: [0, 9 deg], direction: [{x}, 0, 1]}}"
        for x in (-1.7, 1.7)
    ]
    true = geometry(
        f"{TARGET}planes:\n{arms}presets: {{gun: {{sources: [{', '.join(sources)}]}}}}\n"
    )
    found = trackreco.find(
        trackreco.simulate(true, 10, ideal=True),
        geometry(f"{head}planes:\n{arms}"),
        method="general",
    )
    assert found.track_nhits.tolist() == [[4] * 4] * 10
    assert ak.all(found.hit_plane[found.trackhit_hit][:, ::4] % 10 == 0)  # They run outward.
