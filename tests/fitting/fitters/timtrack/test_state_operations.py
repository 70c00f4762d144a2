from dataclasses import replace

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError

from helpers import CURVED, telescope, true_tracks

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
