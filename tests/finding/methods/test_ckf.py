"""The combinatorial Kalman finder, on strips and as the general finder."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.evaluation.matching import TrackMatching
from trackreco.finding.seeding.sensor_layers import find_sensor_layers

from helpers import (
    DIPOLE,
    SOLENOID,
    TARGET,
    barrel,
    column,
    geometry,
    hits_of_tracks,
    planes,
    telescope,
    with_hits,
)

HPS = trackreco.load_geometry("hps")
DISCS = "".join(
    f"- {{id: {1000 + k}, sensor: pix, centre: [0, 0, {z}], size: 400, ring: [30, 200]}}\n"
    for k, z in enumerate([-650, -500, -380, -280, 280, 380, 500, 650])
)
RADII = np.arange(100, 600, 100)
STEREO = barrel(RADII, "strip", length=1.5) + barrel(RADII + 3, "strip", 50, 1.5, "angle: 40 mrad")


def tilted(slope, size):
    return planes(3, "pix", 0, 200, 200, size, f"u: [1, 0, {slope}]") + planes(
        3, "pix", 10, 300, 200, size, f"v: [0, 1, {-slope}], angle: 30 deg"
    )


CASES = {
    "barrel": f"{SOLENOID}planes:\n{barrel()}",
    "barrel and discs, and a long target": f"{SOLENOID}target: {{sigma: [0.02, 0.02, 30]}}\n"
    f"planes:\n{barrel((40, 80, 130, 200), length=2.4)}{DISCS}",
    "barrel without a field": f"planes:\n{barrel()}",
    "barrel of strips": f"{SOLENOID}{TARGET}planes:\n{STEREO}",
    "tilted planes": f"{DIPOLE}planes:\n{tilted(0.3, 600)}",
    "planes at 50 degrees": f"{DIPOLE}{TARGET}planes:\n{tilted(1.2, 160)}",
    "stereo strips": f"{DIPOLE}{TARGET}planes:\n{planes(6, 'strip')}"
    + planes(6, "strip", 10, 107, more="angle: 0.1 rad"),
}


@pytest.fixture(scope="module")
def single():
    """Clean electrons that cross all fourteen sensors."""
    events = trackreco.simulate(HPS, 600, ideal=True, momentum=(2, 4), seed=31)
    return events[ak.sum(events.hit_plane < 900, axis=1) == 14]


def efficiency(events, **settings):
    return trackreco.evaluate(trackreco.find(events, **settings))["finding"]["efficiency"]


@pytest.mark.validation
def test_tridents_meet_their_limits():
    events = trackreco.simulate(HPS, 600, preset="trident", seed=32)
    found = trackreco.find(events)
    finding = trackreco.evaluate(found)["finding"]
    assert finding["sets"]["signal"]["efficiency"] > 0.98
    assert finding["ghost_rate"] < 0.01 and finding["clone_rate"] < 0.005
    truth = TrackMatching(found, HPS)
    is_signal = np.append(truth.in_time(), False)[truth.particle_of_hit]
    assert 0.07 < is_signal[column(events, "hit_plane") < 900].mean() < 0.11


@pytest.mark.parametrize("name", CASES)
def test_other_detectors_need_no_settings(name):
    events = trackreco.simulate(geometry(CASES[name]), 100, preset="collision", seed=33)
    finding = trackreco.evaluate(trackreco.find(events, method="ckf"))["finding"]
    assert finding["efficiency"] > 0.99
    assert finding["ghost_rate"] < 0.01 and finding["clone_rate"] < 0.005


@pytest.mark.parametrize("first", [-75, 0])
@pytest.mark.parametrize(
    "slopes", [(0, 0, 0, 1.7, 0, 0), (1, -1) * 3, (1.7,) * 6, (1, -1, 1), (0.7, -0.7) * 3], ids=str
)
def test_a_beam_along_z_crosses_all_of_a_telescope_however_it_leans(first, slopes):
    """The hits are those of straight lines, made here."""
    z, lean = first + 50.0 * np.arange(len(slopes)), np.array(slopes)
    layout = "".join(
        planes(1, "pix", k, z[k], size=40, more=f"u: [1, 0, {s}]") for k, s in enumerate(slopes)
    )
    x, y, tx, ty = np.random.default_rng(35).normal(0, [[2], [2], [1e-3], [1e-3]], (4, 60))[
        ..., None
    ]
    across = (x + tx * z) / (1 - tx * lean)
    u, v = across * np.hypot(1, lean), y + ty * (z + across * lean)
    hits = {
        "hit_plane": np.tile(np.arange(len(z)), (20, 3)),
        "hit_u": u.reshape(20, -1),
        "hit_v": v.reshape(20, -1),
    }
    events = ak.Array({"event": np.arange(20), **{k: ak.from_regular(v) for k, v in hits.items()}})
    fitted = trackreco.fit(trackreco.find(events, geometry(f"planes:\n{layout}"), momentum=4))
    assert fitted.track_nhits.tolist() == [[len(z)] * 3] * 20
    assert ak.all(fitted.track_pz > 3.99) and ak.all(fitted.track_chi2 < 0.01)


def test_a_barrel_without_a_target_takes_collisions_all_along_it():
    long = geometry(f"{SOLENOID}target: {{sigma: [0.1, 0.1, 40]}}\nplanes:\n{barrel(length=6)}")
    events = trackreco.simulate(long, 100, preset="collision", seed=36)
    found = trackreco.find(events, geometry(f"{SOLENOID}planes:\n{barrel(length=6)}"))
    assert trackreco.evaluate(found)["finding"]["efficiency"] > 0.99


def test_times_and_amplitudes_are_not_needed(single):
    assert efficiency(ak.without_field(ak.without_field(single, "hit_t"), "hit_amp")) > 0.98
    with pytest.raises(InputError, match="no hits on 'ecal'"):
        trackreco.find(single, required="ecal")


def test_a_beam_through_crossed_strips_that_touch():
    layout = f"planes:\n{planes(4, 'strip', size=50)}{planes(4, 'strip', 10, size=50, more='angle: 90 deg')}"
    assert efficiency(trackreco.simulate(geometry(layout), 300), momentum=1) > 0.99


def test_turning_a_barrel_event_by_one_ladder_gives_the_same_tracks():
    events = trackreco.simulate(geometry(CASES["barrel"]), 30, preset="collision", seed=34)
    turned = ak.with_field(
        events, events.hit_plane // 100 * 100 + (events.hit_plane % 100 + 1) % 12, "hit_plane"
    )
    assert hits_of_tracks(trackreco.find(turned)) == hits_of_tracks(trackreco.find(events))


def test_layers_and_sides_come_from_the_geometry():
    ids, group = HPS.planes["id"][:40], find_sensor_layers(HPS).group[:40]
    assert np.array_equal(group, 2 * (ids // 100 - 1) + (ids % 10 >= 2))


@pytest.mark.parametrize("dead", [(100,), (102, 402), (100, 300, 702), (202, 302, 500, 600)])
def test_tracks_that_lack_one_side_of_pairs_are_found(single, dead):
    sensor = single.hit_plane // 100 * 100 + single.hit_plane % 10 // 2 * 2
    alive = ak.unflatten(~np.isin(ak.flatten(sensor), dead), ak.num(sensor))
    found = trackreco.find(with_hits(single, alive))
    assert trackreco.evaluate(found)["finding"]["efficiency"] > 0.98
    assert ak.mean(found.track_nhits) > 13.9 - len(dead)


def test_a_written_strategy_is_the_only_one(single):
    no_first_axial = with_hits(single, (single.hit_plane != 100) & (single.hit_plane != 110))
    assert efficiency(no_first_axial, strategies="000bbs0") > 0.98
    assert efficiency(no_first_axial, strategies="ABSS000") == 0
    both = {"strategies": ["ABSS000", "000BBS0"], "first_strategies": 1}
    assert efficiency(no_first_axial, **both, passes=1) == 0
    assert efficiency(no_first_axial, **both) > 0.98
    top = trackreco.find(single, strategies="0SBB000@top")
    assert np.array_equal(ak.num(top.track_nhits) > 0, single.hit_plane[:, 0] == 100)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("00BBS0", "each of the 7 layers"),
        ("000BBX0", "each of the 7 layers"),
        ("000BB00", "has 4 coordinates"),
        ("BBA0000", "three stereo and two axial"),
        ("000BBS0@left", "unknown plane 'left'"),
    ],
)
def test_a_wrong_strategy_is_refused(single, text, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.find(single, strategies=text)


@pytest.mark.parametrize(
    "setting",
    [
        *({"max_inverse_pt": 0.15}, {"max_tan_lambda": 0.01}, {"max_d0": "0.1 um"}),
        *({"max_z0": "0.1 um"}, {"max_chi2_per_hit": 0.01}, {"min_hits": 15}, {"min_stereo": 8}),
        *({"min_axial": 8}, {"max_time_range": 0.1}, {"min_seed_amp": "1 MeV"}, {"max_hits": 10}),
        *({"min_score": 500}, {"min_momentum": 6}),
    ],
    ids=str,
)
def test_each_cut_acts(single, setting):
    assert efficiency(single[:60]) > 0.98 and efficiency(single[:60], **setting) < 0.05


def test_a_cut_may_differ_between_the_passes(single):
    assert efficiency(single[:60], min_hits=[15, 6]) > 0.98


def test_five_strips_make_a_track_only_if_they_point_at_the_target(single):
    sensor = single.hit_plane // 100 * 100 + single.hit_plane % 10 // 2 * 2
    five = with_hits(single, (sensor < 300) | (sensor == 302))
    few = {"min_stereo": 3, "min_score": -50, "strategies": "BBS0000"}
    assert mean_hits(five, min_hits=5, vertex_chi2=14, **few) == 5
    counts = [
        ak.sum(ak.num(trackreco.find(five, min_hits=hits, vertex_chi2=cut, **few).track_nhits))
        for hits, cut in ((5, 14), (5, 0.01), (6, 14))
    ]
    assert counts[0] > 0.95 * len(five) and counts[1] < 0.1 * len(five) and counts[2] == 0


def test_similar_seeds_are_skipped_on_request():
    """Two tracks start from one hit. With a wide limit, only the better seed is followed."""
    detector, z = telescope(4, DIPOLE + TARGET), 100.0 * np.arange(1, 5)
    u = np.concatenate([0.05 * z, 0.05 * z[1:] + 0.002 * (z[1:] - 100)])
    hits = {"hit_plane": [[*range(4), *range(1, 4)]], "hit_u": [u], "hit_v": [0 * u]}
    events, options = ak.Array({"event": [0], **hits}), {"strategies": "AAA0", "passes": 1}
    found = [trackreco.find(events, detector, seed_similarity=x, **options) for x in (0, 1e9)]
    assert [len(each.track_nhits[0]) for each in found] == [2, 1]


def with_change(events, name, plane, change):
    on_it = (events.hit_plane == plane) | (events.hit_plane == plane + 10)
    return ak.with_field(events, events[name] + on_it * change, name)


def mean_hits(events, **settings):
    return ak.mean(trackreco.find(events, **settings).track_nhits)


def test_a_hit_at_the_wrong_time_or_place_is_left_out(single):
    assert mean_hits(single) > 13.9
    assert mean_hits(with_change(single, "hit_t", 300, 50)) == pytest.approx(13, abs=0.05)
    shifted = with_change(single, "hit_u", 202, 0.15)
    assert mean_hits(shifted) == pytest.approx(13, abs=0.2)
    assert mean_hits(single, max_residual=1, strategies="SBB0000") < 8
    assert mean_hits(single, drop_chi2=1, add_chi2=0.1) < 12


def test_a_weak_hit_joins_a_track_unless_a_strong_one_is_as_near(single):
    weak = ak.with_field(
        single, ak.where(single.hit_plane // 100 == 4, 2e-5, single.hit_amp), "hit_amp"
    )
    assert mean_hits(weak) > 13.9
    names = [name for name in single.fields if name.startswith("hit_")]
    twins = {name: weak[name][single.hit_plane // 100 == 4] for name in names}
    twins["hit_u"] = twins["hit_u"] + 0.002
    both = {name: ak.concatenate([single[name], twins[name]], axis=1) for name in names}
    found = trackreco.find(ak.Array({"event": single.event, **both}), HPS)
    assert ak.mean(found.hit_amp[found.trackhit_hit] > 3e-5) > 0.98


def test_two_tracks_share_the_hit_where_they_meet():
    detector = telescope(head=DIPOLE + TARGET)
    z = 100.0 * np.arange(1, 9)
    u = np.concatenate([0.05 * (z - 100), -0.05 * (z[1:] - 100)])
    hits = {"hit_plane": [[*range(8), *range(1, 8)]], "hit_u": [u], "hit_v": [0 * u]}
    events = ak.Array({"event": [0], **hits})
    for shared, counts in (1, [8, 8]), (0, [7, 8]):
        found = trackreco.find(events, detector, method="ckf", max_shared=shared)
        assert sorted(found.track_nhits[0]) == counts


def test_a_track_that_seems_to_miss_a_sensor_gets_its_hit_within_the_tolerance():
    detector = geometry(f"{DIPOLE}{TARGET}planes:\n{planes(5)}{planes(1, first=5, z=600, size=59)}")
    u = 5.0 * np.arange(1, 7)
    events = ak.Array({"event": [0], "hit_plane": [range(6)], "hit_u": [u], "hit_v": [0 * u]})
    for tolerance, count in (1, 6), (0.1, 5):
        found = trackreco.find(events, detector, edge_tolerance=tolerance, strategies="AAA000")
        assert found.track_nhits.tolist() == [[count]]
