from dataclasses import replace

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError

from helpers import CURVED, SOLENOID, TARGET, column, cylinders, geometry, telescope, true_tracks

DETECTOR = telescope(8, CURVED + "medium: air\n", sensor="clock", size=1500)
SETTINGS = {"method": "timtrack", "particle": "proton"}


@pytest.fixture(scope="module")
def events():
    events = true_tracks(DETECTOR, 2000, particle="proton", momentum=(0.5, 2))
    return events[ak.num(events.trackhit_hit) == 8]


def part(events, chosen, **settings):
    links = {name: events[name][:, chosen] for name in ("trackhit_track", "trackhit_hit")}
    some = ak.Array({name: events[name] for name in events.fields} | links, attrs=events.attrs)
    return trackreco.states(trackreco.fit(some, **(SETTINGS | settings)))


def errors_of(states):
    return np.sqrt(np.diagonal(states.covariance, axis1=1, axis2=2))


@pytest.mark.parametrize(("first", "goal"), [(0, 5), (4, 1)])
def test_transport_moves_errors_as_it_moves_states(events, first, goal):
    one = part(events[:1], slice(first, None))
    exact = replace(one, covariance=0 * one.covariance).transported(goal)
    for step in np.diag(errors_of(one)[0]):
        ahead, behind = (
            replace(one, parameters=one.parameters + propagation_direction * step).transported(goal)
            for propagation_direction in (1, -1)
        )
        moved = replace(one, covariance=np.outer(step, step)[None]).transported(goal)
        change, scale = (
            (ahead.parameters - behind.parameters)[0] / 2,
            errors_of(one.transported(goal))[0],
        )
        difference = (moved.covariance - exact.covariance)[0] - np.outer(change, change)
        misses = np.abs(difference / np.outer(scale, scale))
        assert misses[:5, :5].max() < 1e-3
        assert misses.max() < 0.03  # the path comes from the time, as if all slowing came first
    back = exact.transported(first)
    np.testing.assert_allclose((back.parameters - one.parameters) / errors_of(one), 0, atol=0.02)


def test_two_halves_of_a_track_agree_and_merge_into_the_whole(events):
    whole, back = part(events, slice(None)), part(events, slice(4, None))
    ahead = part(events, slice(0, 4), smoothing=False).transported(4)
    assert np.mean(ahead.distance(back) ** 2) == pytest.approx(7, rel=0.05)
    assert np.median(ahead.distance(back[::-1])) > 100
    at_four = trackreco.fit(events, at="4", particle="proton")
    merged = ahead.merged(back)
    apart = (merged.parameters[:, 0] - ak.flatten(at_four.state_u)) / errors_of(merged)[:, 0]
    assert np.std(apart) < 0.05
    np.testing.assert_allclose(
        np.median(errors_of(merged)[:, 6] / errors_of(whole)[:, 6]), 1, atol=0.05
    )


def test_what_only_one_state_measures_comes_from_that_one(events):
    plain, timed = (
        part(events, slice(0, 4), method="kalman", smoothing=False).transported(4),
        part(events, slice(4, None)),
    )
    assert np.isnan(plain.parameters[:, 5:]).all()
    assert np.mean(plain.distance(timed) ** 2) == pytest.approx(5, rel=0.06)
    np.testing.assert_allclose(
        errors_of(plain.merged(timed))[:, 5:], errors_of(timed)[:, 5:], rtol=0.01
    )
    assert np.isinf(errors_of(plain.merged(plain))[:, 5:]).all()


def test_lost_states_stay_lost_and_wrong_pairs_are_refused(events):
    good, failed = part(events[:3], slice(None)), part(events[:3], slice(0, 1))
    assert np.isnan(failed.transported(3).parameters).all()
    assert np.isnan(good.distance(failed)).all()
    assert np.isnan(good.merged(failed).parameters).all()
    for wrong, cause in (good[0], "cannot be paired"), (good.transported(2), "different planes"):
        with pytest.raises(InputError, match=cause):
            good.distance(wrong)
    with pytest.raises(InputError, match="unknown plane"):
        good.transported(8)


@pytest.mark.parametrize("name", ["cylinders", "straws"])
def test_transport_between_curved_surfaces_meets_the_truth(name):
    tracker = f"{SOLENOID}{TARGET}cylinders:\n{cylinders()}"
    detector = geometry(tracker) if name == "cylinders" else trackreco.load_geometry(name)
    events = true_tracks(detector, 200, momentum=(0.5, 2), seed=1)
    events = trackreco.fit(events[ak.num(events.track_status) == 1])
    events = events[(events.track_status[:, 0] == 0) & (ak.num(events.mchit_plane) > 4)]
    crossing = events.hit_mchit[events.trackhit_hit][:, 4:5]
    true = ak.Array(
        {n: events[f"mchit_{n}"][crossing] for n in ("plane", "u", "v", "du", "dv", "dir")}
    )
    first = trackreco.states(events)
    moved = first.transported(column(true, "plane"))
    assert (moved.dir == column(true, "dir")).all()
    for k, parameter in enumerate(("u", "v", "du", "dv")):
        pulls = (moved.parameters[:, k] - column(true, parameter)) / errors_of(moved)[:, k]
        # The transport adds scattering that the fit has partly seen, so its errors are too wide.
        assert abs(pulls.mean()) < 0.3 and pulls.std() < 1.2, parameter
    back = moved.transported(first.plane)
    np.testing.assert_allclose(
        ((back.parameters - first.parameters) / errors_of(first))[:, :5], 0, atol=0.02
    )

    one, goal = first[0], moved.plane[0]
    exact = replace(one, covariance=np.where(np.isinf(one.covariance), np.inf, 0))
    for step in np.diag(np.r_[errors_of(one)[0, :5], 0, 0])[:5]:
        ahead, behind = (
            replace(one, parameters=one.parameters + h).transported(goal) for h in (step, -step)
        )
        change, scale = (ahead.parameters - behind.parameters)[0, :5] / 2, errors_of(moved)[0, :5]
        varied = replace(exact, covariance=exact.covariance + np.outer(step, step))
        added = (
            varied.transported(goal).covariance[0, :5, :5]
            - exact.transported(goal).covariance[0, :5, :5]
        )
        assert np.abs((added - np.outer(change, change)) / np.outer(scale, scale)).max() < 0.01


def test_a_state_that_passes_by_a_cylinder_is_lost():
    detector = geometry(f"{SOLENOID}cylinders:\n{cylinders(radii=(30, 70, 120, 200, 900))}")
    gun = true_tracks(detector, 10, momentum=0.2, seed=1)  # None gets beyond a radius of 670.
    assert np.isnan(trackreco.states(trackreco.fit(gun)).transported(4).parameters).all()
