"""Hits in any order, and several turns between planes. The hand-made tracks are exact helices."""

import awkward as ak
import numpy as np
import pytest
from ordering import plane_lists, shuffled, with_labels_only

import trackreco
from trackreco import Status

from helpers import (
    DIPOLE,
    SOLENOID,
    TARGET,
    barrel,
    chambers,
    column,
    geometry,
    one_track,
    planes,
    same,
    telescope,
    true_tracks,
)

KAPPA = 0.299792458e-3  # [GeV / (T mm)]
STRIPS = barrel(sensor="strip") + barrel(
    (45, 85, 135, 205, 305), "strip", 1000, more="angle: 3 deg"
)
BARREL = "planes:\n" + barrel(length=12)


def muons(momentum, angle="[50 deg, 130 deg]"):
    source = f"particles: mu, count: 1, momentum: {momentum}, angle: {angle}"
    return f"presets: {{gun: {{sources: {{{source}}}}}}}\n"


DETECTORS = {
    "pixels": f"{DIPOLE}planes:\n{planes(8)}",
    "strips": f"{DIPOLE}planes:\n{planes(6, 'strip')}{planes(6, 'strip', 10, 103, more='angle: 6 deg')}",
    "wires": DIPOLE + chambers(angles="0, 0, 30 deg, -30 deg"),
    "soft in a barrel": SOLENOID
    + TARGET
    + muons([0.1, 0.2])
    + "planes:\n"
    + barrel((30, 50, 70, 90, 110, 130, 150)),
    "far along the beam": SOLENOID + TARGET.replace("1]}", "90]}") + muons([0.3, 2]) + BARREL,
    "a barrel of strips": SOLENOID + TARGET + muons([0.5, 2]) + "planes:\n" + STRIPS,
}


def in_true_order(events):
    """Makes one track of all the hits of each event's first particle, however far it curls."""
    hits = ak.local_index(events.hit_u)[events.hit_mc == 0]
    hits = hits[ak.argsort(events.mchit_t[events.hit_mchit[hits]])]
    return ak.with_field(ak.with_field(events, hits, "trackhit_hit"), hits * 0, "trackhit_track")


def assert_order_is_restored(true, **settings):
    mixed = shuffled(true)
    one, other = trackreco.fit(true, **settings), trackreco.fit(mixed, **settings)
    assert plane_lists(one) == plane_lists(true)
    # A list that chance has reversed keeps its direction.
    chosen = np.array([a != b[::-1] for a, b in zip(plane_lists(true), plane_lists(mixed))])
    chosen &= column(one, "track_status") == 0
    assert chosen.mean() > 0.8
    assert all(a == b for a, b, c in zip(plane_lists(one), plane_lists(other), chosen) if c)
    for name in "track_qop", "track_u", "track_chi2":
        np.testing.assert_allclose(*(column(x, name)[chosen] for x in (one, other)), atol=1e-3)


@pytest.mark.parametrize("name", DETECTORS)
def test_shuffled_hits_give_the_same_fit(name):
    true = true_tracks(geometry(DETECTORS[name]), 40, seed=1)
    assert_order_is_restored(true)
    assert plane_lists(trackreco.find(with_labels_only(true), method="truth")) == plane_lists(true)


def test_cosmics_cross_a_whole_barrel():
    head = "beam: [0, -1, 0]\ntarget: {centre: [0, 400, 0], sigma: [30, 0, 10]}\n"
    detector = geometry(SOLENOID + head + muons([2, 5], "[0, 5 deg]") + BARREL)
    assert_order_is_restored(in_true_order(trackreco.simulate(detector, 30, seed=1, ideal=True)))


def test_a_track_that_turns_round_in_a_stack_crosses_its_last_plane_twice():
    radius, z = 350.0, np.array([100.0, 200, 300])
    root = np.sqrt(radius**2 - z**2)
    detector = telescope(3, DIPOLE + TARGET, sensor="pads", size=2000)
    u, ids = np.r_[root - radius, -root[::-1] - radius], np.array([0, 1, 2, 2, 1, 0])
    for order in range(6), [0, 5, 1, 4, 2, 3], [3, 0, 4, 2, 5, 1]:
        fitted = trackreco.fit(one_track(ids[order], u[order]), detector)[0]
        assert fitted.hit_u[fitted.trackhit_hit].tolist() == u.tolist()
        assert fitted.track_qop[0] * KAPPA * radius == pytest.approx(1, rel=1e-4)
        assert (fitted.track_ndf[0], fitted.track_status[0]) == (7, 0)


def test_an_arc_of_250_degrees_is_kept_whole():
    radius, angles = 500.0, np.radians([10, 45, 80, 120, 150, 190, 220, 250])
    ids = [3, 6, 0, 5, 7, 1, 4, 2]
    entries = "".join(
        f"- {{id: {k}, sensor: pads, size: 300, u: [{c}, 0, {s}], v: [0, 1, 0], "
        f"centre: [{radius * (c - 1)}, 0, {radius * s}]}}\n"
        for k, c, s in zip(ids, np.cos(angles), np.sin(angles))
    )
    gun = f"presets: {{gun: {{sources: {{particles: mu+, count: 1, momentum: {KAPPA * radius}, angle: 0}}}}}}\n"
    detector = geometry(f"{DIPOLE}{TARGET}{gun}planes:\n{entries}")
    events = one_track(range(8), np.zeros(8), mc=[0] * 8)
    fitted = trackreco.fit(events, detector)
    assert fitted.track_qop[0, 0] * KAPPA * radius == pytest.approx(1, rel=1e-4)
    assert plane_lists(fitted) == [ids]
    assert plane_lists(trackreco.find(events, detector, method="truth")) == [ids]
    assert plane_lists(true_tracks(detector, 1)) == [ids]


@pytest.mark.parametrize("method", ["kalman", "daf"])
def test_competing_hits_come_together_and_columns_follow_their_rows(method):
    events = one_track([2, 5, 0, 3, 1, 4, 2], [0, 0, 0, 0, 0, 0, 3.0])
    events["trackhit_mine"] = events.trackhit_hit * 10
    fitted = trackreco.fit(events, telescope(6, ""), momentum=1, method=method)[0]
    assert fitted.trackhit_hit.tolist() == [2, 4, 0, 6, 3, 5, 1]
    assert fitted.trackhit_mine.tolist() == [20, 40, 0, 60, 30, 50, 10]
    assert method == "kalman" or fitted.trackhit_weight.tolist() == pytest.approx(
        [1, 1, 1, 0, 1, 1, 1], abs=0.01
    )


def test_a_straight_track_is_not_fitted_back_and_forth():
    fitted = trackreco.fit(one_track([0, 3, 1, 2, 4], np.zeros(5)), telescope(5, ""), momentum=1)
    assert plane_lists(fitted) == [[0, 1, 2, 3, 4]]


def test_times_tell_the_direction():
    ids = np.array([2, 5, 0, 3, 1, 4])
    events = one_track(ids, np.zeros(6), t=-ids / 3)
    fitted = trackreco.fit(events, telescope(6, "", sensor="clock"), momentum=1)
    assert plane_lists(fitted) == [[5, 4, 3, 2, 1, 0]]


def test_tracks_do_not_depend_on_each_other():
    mixed = shuffled(true_tracks("telescope", 20, seed=2))
    assert same(trackreco.fit(mixed)[5:9], trackreco.fit(mixed[5:9]))


def spiral(depths, cosine, sensor="pads"):
    """The hits of an electron of 105 MeV/c along 1 T, and their detector."""
    entries = "".join(
        f"- {{id: {k}, sensor: {sensor}, centre: [0, 0, {z}], size: 1600}}\n"
        for k, z in enumerate(depths)
    )
    gun = f"particles: e-, count: 1, momentum: 0.105, angle: {np.arccos(cosine)} rad"
    head = f"field: {{kind: uniform, b: [0, 0, 1]}}\npresets: {{gun: {{sources: {{{gun}}}}}}}\n"
    radius = 0.105 * np.sqrt(1 - cosine**2) / KAPPA
    phase = KAPPA * np.array(depths) / (0.105 * cosine)
    events = one_track(range(len(depths)), radius * np.sin(phase), radius * (1 - np.cos(phase)))
    return events, geometry(f"{head}planes:\n{entries}")


UNEVEN = 500, 980, 1510, 1950, 2500, 3020


@pytest.mark.parametrize("cosine", [0.8, 0.45, 0.3, 0.2, 0.07])
def test_several_turns_between_planes(cosine):
    events, detector = spiral(UNEVEN, cosine)
    for given in events, shuffled(events):
        fitted = trackreco.fit(given, detector, particle="e")
        assert fitted.track_status[0, 0] == Status.GOOD
        assert 1 / fitted.track_qop[0, 0] == pytest.approx(-0.105, rel=1e-3)


@pytest.mark.parametrize("cosine", [0.3, 0.2])
def test_evenly_spaced_planes_leave_the_turns_ambiguous(cosine):
    fitted = trackreco.fit(*spiral(range(500, 3001, 500), cosine), particle="e")
    assert fitted.track_status[0, 0] == Status.AMBIGUOUS_TURNS
    assert np.isnan(fitted.track_qop[0, 0])


@pytest.mark.parametrize(("cosine", "share"), [(0.6, 0.98), (0.3, 0.9), (0.2, 0.1)])
def test_spirals_that_scatter_get_the_right_momentum_or_none(cosine, share):
    # Near a whole turn between planes, a kink acts far from linearly, and many fits fail.
    events = true_tracks(spiral(UNEVEN, cosine, "thin")[1], 50, seed=1)
    fitted = trackreco.fit(events, particle="e")
    is_good = column(fitted, "track_status") == Status.GOOD
    assert is_good.mean() > share
    np.testing.assert_allclose(1 / column(fitted, "track_qop")[is_good], -0.105, rtol=0.2)
