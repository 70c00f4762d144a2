"""Strips that are read at both ends, from the simulation to the hits that a fit takes."""

import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.event_model.events import Collection, new_events
from trackreco.event_model.hits import read_hits

from helpers import column, geometry, planes, run

TEXT = f"planes:\n{planes(2, 'ends', size=[100, 1000])}"


def hits_of(detector, **columns):
    table = np.array([0, 1]), {name: np.array([value]) for name, value in columns.items()}
    return read_hits(Collection(new_events(np.zeros(1), hit=table), "hit"), detector)


def test_a_strip_and_two_times_give_a_point_and_a_time():
    hits = hits_of(geometry(TEXT), plane=0, strip=4, t_low=13.0, t_high=12.0)
    np.testing.assert_allclose([hits.u, hits.v, hits.t], [[40], [100], [10]])
    np.testing.assert_allclose(geometry(TEXT).planes["sigma"][0], [20 / 12**0.5, 20 / 2**0.5])


def test_calibration_constants_enter_as_the_slides_have_them():
    detector = geometry(TEXT + "corrections: [{plane: 0, t: 1.5, speed: 50, length: 20}]\n")
    hits = hits_of(
        detector, plane=0, u=0.0, t_low=10 + 1.5 + 600 / 250, t_high=10 + 1.5 + 420 / 250
    )
    np.testing.assert_allclose([hits.v, hits.t], [[100], [10]])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"strip": 5, "t_low": 1, "t_high": 1}, "hit_strip = 5 is no strip"),
        ({"strip": 0.5, "t_low": 1, "t_high": 1}, "is no strip"),
        ({"strip": 1, "t_low": 1, "t_high": np.nan}, "needs a finite hit_t_low and t_high"),
        ({"t_low": 1, "t_high": 1}, "hit_u"),
    ],
)
def test_bad_readings_are_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        hits_of(geometry(TEXT), plane=0, **columns)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + "corrections: [{plane: 0, speed: -200}]\n", "no speed"),
        (f"planes:\n{planes(2)}corrections: [{{plane: 0, t: 1}}]\n", "do not depend on it"),
    ],
)
def test_constants_that_make_no_sense_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        geometry(text)


def test_two_particles_on_one_strip_give_the_earliest_time_at_each_end():
    gun = "presets: {gun: {sources: {particles: mu, count: 2, momentum: 5, angle: 0, area: [10, 900]}}}\n"
    events = trackreco.simulate(geometry(gun + TEXT), 200)
    assert set(column(events, "hit_strip")) == {2}
    v, t = (column(events, f"mchit_{name}").reshape(-1, 2, 2) for name in "vt")
    for name, propagation_direction in ("hit_t_low", 1), ("hit_t_high", -1):
        earliest = (t + (500 + propagation_direction * v) / 200).min(axis=1)
        assert np.std(column(events, name) - earliest.ravel()) == pytest.approx(0.1, rel=0.15)
    assert np.mean(column(events, "hit_mc") == -1) > 0.9


def test_raw_readings_are_imported_in_their_units(tmp_path):
    rows = "".join(
        f"1,{plane},12,{9000 + 2001 * plane},{9000 + 2001 * plane}\n" for plane in (0, 2)
    )
    (tmp_path / "raw.csv").write_text(f"event,plane,strip,left [ps],right [ps]\n{rows}")
    run(
        "trackreco import raw.csv -g trasgo --column t_low=left --column t_high=right -o hits.root",
        tmp_path,
    )
    events = trackreco.read(tmp_path / "hits.root")
    np.testing.assert_allclose(column(events, "hit_u"), -125)
    np.testing.assert_allclose(column(events, "hit_t_high"), [9, 13.002])
