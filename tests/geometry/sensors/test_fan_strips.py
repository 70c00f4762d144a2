"""Strips that fan out from a focus."""

import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import read_hits
from trackreco.plotting.hit_marks import hit_marks

from helpers import FAN_DISCS, SOLENOID, column, geometry, sigmas_apart, true_tracks

DISCS = geometry(FAN_DISCS)


def test_a_hit_is_the_arc_about_the_focus():
    events = trackreco.simulate(DISCS, 300, ideal=True)
    crossing = Collection(events, "hit").links("mchit", Collection(events, "mchit"))
    u, v = (column(events, f"mchit_{name}")[crossing] for name in "uv")
    focus = np.where(column(events, "hit_plane") < 10, 0, 30)
    misses = (column(events, "hit_u") - 300 * np.arctan2(u - focus, v)) / 0.03
    assert "hit_v" not in events.fields
    assert abs(misses.mean()) < 0.06 and 0.95 < misses.std() < 1.05  # of 3,000, so ± 0.02


def test_the_error_of_a_residual_grows_with_the_radius():
    fitted = trackreco.fit(true_tracks(DISCS, 1500, momentum=(5, 20)), residuals=True)
    links, hits = Collection(fitted, "trackhit"), Collection(fitted, "hit")
    crossing = hits.links("mchit", Collection(fitted, "mchit"))[links.links("hit", hits)]
    radius = np.hypot(column(fitted, "mchit_u"), column(fitted, "mchit_v"))[crossing]
    pulls = links.numbers("res_u") / links.numbers("res_u_err")
    for rows in radius < 200, radius > 400:
        assert 0.93 < np.nanstd(pulls[rows]) < 1.07  # of 2,000 or more, so ± 0.02


@pytest.mark.parametrize("method", ["daf", "global"])
def test_every_fitter_takes_fans(method):
    events = true_tracks(DISCS, 50, momentum=(2, 5))
    fits = trackreco.fit(events, method=method), trackreco.fit(events)
    assert np.nanmedian(np.abs(sigmas_apart(*fits))) < 0.05


def test_a_strip_is_drawn_across_its_ring():
    hits = read_hits(Collection(trackreco.simulate(DISCS, 3), "hit"), DISCS)
    _, strips = hit_marks(DISCS, hits.select(DISCS.planes["id"][hits.plane] < 10))
    np.testing.assert_allclose(np.hypot(*strips.T[:2]).T, [[80, 600]] * len(strips))


def test_what_cannot_take_a_fan_says_so():
    with pytest.raises(InputError, match=r"cannot take .* strips that fan out"):
        trackreco.find(trackreco.simulate(DISCS, 1), method="ckf")
    with pytest.raises(InputError, match="strips fan out only on a plane"):
        geometry(f"{SOLENOID}cylinders: [{{id: 0, sensor: fan, radius: 50, length: 90}}]")
