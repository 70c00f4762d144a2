"""The annealing filter, and the sides of wires."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import Status
from trackreco.evaluation.pull_checks import check_pulls

from helpers import (
    DIPOLE,
    TARGET,
    chambers,
    column,
    geometry,
    one_track,
    planes,
    sigmas_apart,
    telescope,
    true_tracks,
)

METHODS = pytest.mark.parametrize("method", ["kalman", "daf"])
STRIPS = geometry(
    f"{DIPOLE}planes:\n{planes(8, 'strip')}{planes(8, 'strip', 10, 110, more='angle: 0.5 rad')}"
)
FLAT = geometry(chambers(angles="0, 0, 90 deg, 90 deg"))
FLAT_IDS = [100 * chamber + layer for chamber in range(3) for layer in range(4)]


def rebuilt(events, rows, shifts):
    """Events of one track, made of these rows of its hits, moved along u."""
    hits = {
        name: events[name][events.trackhit_hit][:, rows]
        for name in ("hit_plane", "hit_u", "hit_v")
        if name in events.fields
    }
    hits["hit_u"] = hits["hit_u"] + np.array(shifts, float)[None]
    index = ak.local_index(hits["hit_u"])
    fields = {"event": events.event, **hits, "trackhit_hit": index, "trackhit_track": 0 * index}
    return ak.Array(fields, attrs=events.attrs)


def whole(detector, count):
    events = true_tracks(detector, 300, momentum=(2, 5), seed=5)
    return events[ak.num(events.trackhit_hit) == count]


@pytest.mark.parametrize(("detector", "count"), [(telescope(), 8), (STRIPS, 16)])
@pytest.mark.parametrize("shift", [1.5, 40.0, 200.0])
def test_an_outlier_gets_no_weight_and_no_say(detector, count, shift):
    events, rows = whole(detector, count), list(range(count))
    fitted = trackreco.fit(rebuilt(events, rows, np.eye(count)[3] * shift), method="daf")
    without = trackreco.fit(
        rebuilt(events, rows[:3] + rows[4:], np.zeros(count - 1)), engine="general"
    )
    weights = ak.to_numpy(fitted.trackhit_weight)
    assert (weights[:, 3] == 0).mean() > 0.99
    assert np.delete(weights, 3, axis=1).mean() > 0.97
    assert np.median(np.abs(sigmas_apart(fitted, without))) < 0.02
    assert np.median(column(fitted, "track_ndf") - column(without, "track_ndf")) == 0


@pytest.mark.parametrize(("detector", "count"), [(telescope(), 8), (STRIPS, 16)])
def test_the_hits_of_one_plane_compete(detector, count):
    rows = np.repeat(np.arange(count), 2).tolist()
    shifts = np.zeros(2 * count)
    shifts[[4, 9, 10]] = 0.7, -150, 0.8
    fitted = trackreco.fit(rebuilt(whole(detector, count), rows, shifts), method="daf")
    weights = ak.to_numpy(fitted.trackhit_weight)
    assert weights.reshape(-1, 2).sum(axis=1).max() <= 1 + 1e-9
    assert weights[:, [4, 9, 10]].mean() < 0.01 and weights[:, [5, 8, 11]].mean() > 0.97
    np.testing.assert_allclose(weights[:, 0], weights[:, 1])  # twins share their plane


@METHODS
def test_competing_hits_that_lie_far_apart_do_not_upset_the_seed(method):
    events = true_tracks(telescope(7, ""), 200)
    events = events[ak.num(events.trackhit_hit) == 7]
    shifts = np.random.default_rng(2).normal(0, 5, (7, 4))
    shifts[np.arange(7), np.arange(7) % 4] = 0
    crowded = rebuilt(events, np.repeat(np.arange(7), 4).tolist(), shifts.ravel())
    fitted = trackreco.fit(crowded, method=method, momentum=1)
    assert set(column(fitted, "track_status")) == {Status.GOOD}
    if method == "daf":
        # Four of these false hits lie near one straight line, by chance. Annealing is a local search, and
        # settles on that line for 8 of the 200 tracks. That misjudges 1.0 % of the hits, so 99 % is the edge.
        is_taken = ak.to_numpy(fitted.trackhit_weight) > 0.5
        assert np.mean(is_taken == (shifts.ravel() == 0)) > 0.985


def test_a_hit_that_is_given_twice_counts_once():
    events = whole(telescope(), 8)
    twice = trackreco.fit(rebuilt(events, np.repeat(np.arange(8), 2).tolist(), np.zeros(16)))
    once = trackreco.fit(events, engine="general")
    for name in "track_ndf", "track_cov_u_u", "track_chi2":
        np.testing.assert_allclose(column(twice, name), column(once, name), rtol=0.01)


@METHODS
def test_one_chamber_alone_fits_inclined_tracks(method):
    detector = geometry(chambers(places=[300], angles="0, 0, 30 deg, -30 deg, 90 deg, 90 deg"))
    fitted = trackreco.fit(true_tracks(detector, 500), method=method, momentum=1)
    assert trackreco.evaluate(fitted)["fit"]["kept"] > 0.99


def test_the_cut_and_the_schedule_are_settings():
    events = whole(telescope(), 8)
    shares = [
        np.mean(column(trackreco.fit(events, method="daf", **settings), "trackhit_weight") < 0.5)
        for settings in ({}, {"chi2_cut": 4})
    ]
    assert shares[0] < 0.005 and 0.04 < shares[1] < 0.25
    warm = trackreco.fit(events, method="daf", temperatures=[1e6])
    np.testing.assert_allclose(column(warm, "trackhit_weight"), 0.5, atol=1e-3)


def test_a_track_that_loses_half_of_its_hits_is_not_called_good():
    events = true_tracks("hades", 40, particle="proton", momentum=0.22)
    fitted = trackreco.fit(events, method="daf", particle="pi", chi2_cut=4)  # so all times are off
    status, rejected = (
        column(fitted, "track_status"),
        ak.mean(fitted.trackhit_weight < 0.25, axis=1),
    )
    rejected = ak.to_numpy(rejected[ak.num(fitted.track_status) > 0])
    assert rejected[status == Status.TOO_MANY_OUTLIERS].min() >= 0.45 > rejected[status == 0].max()


def test_errors_stay_honest_when_there_is_nothing_to_reject():
    fitted = trackreco.fit(true_tracks("cbm", 24_000, seed=7), method="daf")
    faults = check_pulls(fitted, trackreco.load_geometry("cbm")).faults()
    assert [fault for fault in faults if not fault.startswith("chi2")] == []


@METHODS
@pytest.mark.parametrize("sensor", ["wire", "timed"])
def test_wires_give_the_fit_that_is_told_their_sides(method, sensor):
    events = true_tracks(geometry(DIPOLE + TARGET + chambers(sensor)), 1500, momentum=(1, 3))
    fitted = trackreco.fit(events, method=method)
    figures = trackreco.evaluate(fitted)["fit"]
    assert figures["hits"]["right_side"] > 0.995 and figures["hits"]["rejected"] < 0.003
    assert [abs(pull["core"] - 1) < 0.08 for pull in figures["pull"].values()] == [True] * 5
    assert np.nanmedian(np.abs(sigmas_apart(fitted, trackreco.fit(events, sides="truth")))) < 0.02
    assert figures["mean_ndf"] > 12 - 5 + 0.5  # neighbouring cells both count


@METHODS
@pytest.mark.parametrize("distance", [0.0, 0.02])
def test_a_track_on_its_wires_has_a_finite_fit_and_undecided_sides(method, distance):
    events = one_track(FLAT_IDS, np.zeros(12), drift=np.full(12, distance))
    fitted = trackreco.fit(events, FLAT, method=method, momentum=1)
    assert fitted.track_status[0, 0] == Status.GOOD and abs(fitted.track_u[0, 0]) < 1e-6
    assert 0.03 < fitted.track_cov_u_u[0, 0] ** 0.5 < 0.1
    for side in "left", "right":
        np.testing.assert_allclose(column(fitted, f"trackhit_weight_{side}"), 0.5, atol=0.06)


@METHODS
def test_a_mirror_symmetric_pattern_shows_in_the_weights_and_the_errors(method):
    events = one_track(FLAT_IDS, np.zeros(12), drift=np.full(12, 3.0))
    fitted = trackreco.fit(events, FLAT, method=method, momentum=1)
    assert fitted.track_status[0, 0] == Status.GOOD
    np.testing.assert_allclose(column(fitted, "trackhit_weight_left"), 0.5, atol=0.02)
    error = fitted.track_cov_u_u[0, 0] ** 0.5
    assert max(abs(fitted.track_u[0, 0] - image) for image in (-3, 3)) < 2 * error


def test_only_the_hits_of_one_wire_compete():
    """A track at 45° crosses two cells of each layer, and each cell has a late hit too."""
    ids, wires, drifts = [], [], []
    for plane, z in zip(FLAT.planes["id"], FLAT.planes["centre"][:, 2]):
        along_x = plane % 100 < 2
        u = z - 497 if along_x else 2.0 + z / 47
        for wire in (
            np.floor(u / 10) * 10 + np.array([0, 10]) if along_x else [np.rint(u / 10) * 10]
        ):
            true = abs(u - wire) / (2**0.5 if along_x else 1)
            ids, wires, drifts = (
                ids + [plane] * 2,
                wires + [wire] * 2,
                drifts + [true, true + 1 + len(ids) % 7 / 3],
            )
    fitted = trackreco.fit(one_track(ids, wires, drift=drifts), FLAT, method="daf", momentum=1)
    np.testing.assert_allclose(column(fitted, "trackhit_weight"), [1, 0] * 18, atol=0.02)
    assert fitted.track_du[0, 0] == pytest.approx(1, abs=1e-3)
    assert fitted.track_ndf[0, 0] == 18 - 4


def test_drift_times_tell_slow_protons_from_pions():
    for name, code in ("proton", 2212), ("pi+", 211):
        events = true_tracks("hades", 150, particle=name, momentum=(0.3, 0.5))
        assert np.mean(column(trackreco.fit(events), "track_pdg") == code) > 0.93


@pytest.mark.validation
def test_slow_protons_have_no_momentum_bias():
    events = trackreco.simulate("hades", 3000, particle="proton", momentum=(0.2, 0.4), seed=6)
    fitted = trackreco.fit(trackreco.find(events, method="truth"), method="daf", particle="proton")
    figures = trackreco.evaluate(fitted)["fit"]
    assert figures["success"] > 0.99  # also those that nearly stop
    assert abs(figures["resolution"]["dp_over_p"]["median"]) < 0.005
