"""Tracks carried to other planes, and origin hits."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError, Status
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.event_model.events import Collection

from helpers import BEAM, CURVED, DIPOLE, TARGET, column, geometry, planes, true_tracks

SCREEN = "- {name: screen, centre: [0, 0, 2000], size: 3000}\n- {name: behind, centre: [0, 900, 950], size: 10}\n"
DETECTOR = geometry(f"{CURVED}{TARGET}medium: air\nplanes:\n{planes(8)}{SCREEN}")


def without_plane(events, plane):
    kept = events.hit_plane[events.trackhit_hit] != plane
    for name in "trackhit_track", "trackhit_hit":
        events = ak.with_field(events, events[name][kept], name)
    return events


def assert_honest(figures, tolerance=0.05):
    pulls = figures["pull"].values()
    assert min(pull["count"] for pull in pulls) > 1000
    np.testing.assert_allclose([pull["std"] for pull in pulls], 1, atol=tolerance)
    np.testing.assert_allclose([pull["mean"] for pull in pulls], 0, atol=1.5 * tolerance)


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("plane", [0, 4, 7])
def test_a_plane_before_between_or_after_the_hits(plane, direction):
    events = true_tracks(DETECTOR, 4000, momentum=(1, 5))
    events = events[ak.num(events.trackhit_hit) == 8]
    lacking = trackreco.fit(without_plane(events, plane), DETECTOR, at=plane, direction=direction)
    assert_honest(trackreco.evaluate(lacking)["states"][str(plane)])

    removed = trackreco.fit(events, at=plane, unbiased=True, direction=direction)
    a, b = Collection(lacking, "state"), Collection(removed, "state")
    errors = np.sqrt(a.matrix(f"cov_{name}_{name}" for name in PARAMETER_NAMES))
    assert (
        np.nanmedian(np.abs(a.matrix(PARAMETER_NAMES) - b.matrix(PARAMETER_NAMES)) / errors) < 0.01
    )
    assert np.nanmedian(b.numbers("cov_u_u") / a.numbers("cov_u_u")) == pytest.approx(1, abs=0.01)


def test_places_come_in_order_with_a_status_each():
    events = true_tracks(DETECTOR, 20, momentum=(3, 5), tracks=2)
    fitted = trackreco.fit(events, at="screen, behind, target, 0")
    states = Collection(fitted, "state")
    assert fitted.state_at[0].tolist() == [0, 1, 2, 3] * 2
    assert fitted.state_track[0].tolist() == [0] * 4 + [1] * 4
    assert (states.integers("status").reshape(-1, 4) == [0, Status.UNREACHABLE, 0, 0]).all()
    np.testing.assert_allclose(states.numbers("z")[::4], 2000)
    np.testing.assert_allclose(states.numbers("z")[2::4], 0, atol=1)
    for name in "u", "px", "cov_qop_du":
        np.testing.assert_allclose(
            states.numbers(name)[3::4], column(fitted, f"track_{name}"), rtol=1e-5
        )
    assert "state_at" not in trackreco.fit(fitted).fields


def test_a_plane_round_a_bend():
    """1 GeV/c in 1 T turns through a right angle at a radius of 3335.6 mm."""
    wall = "- {name: wall, centre: [-3335.6, 0, 3000], u: [0, 0, 1], size: 2000}"
    detector = geometry(f"{DIPOLE}{BEAM}{TARGET}planes:\n{planes(6, 'bare', z=10, gap=10)}{wall}")
    states = Collection(trackreco.fit(true_tracks(detector, 200), at="wall"), "state")
    assert np.median(states.numbers("z")) == pytest.approx(3335.6, abs=3)


@pytest.mark.validation
def test_back_to_the_target_and_out_to_the_wall():
    events = without_plane(true_tracks("hades", 3500, seed=14), 500)
    figures = trackreco.evaluate(trackreco.fit(events, "hades", particle="pi", at="target,tof"))
    for place in "target", "tof":
        assert figures["states"][place]["reached"] > 0.98
        assert_honest(figures["states"][place], 0.06)


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_the_momentum_is_corrected_back_to_an_origin(direction):
    events = true_tracks("trek", 9000, seed=15)
    fitted = trackreco.fit(events, direction=direction)
    assert np.median(column(fitted, "track_ndf")) == 3
    assert_honest(trackreco.evaluate(fitted)["states"]["target"], 0.06)
    gained = 1 / column(fitted, "state_qop") - 1 / column(fitted, "track_qop")
    assert 0.003 < np.median(gained) < 0.008


def test_a_coarse_origin_hit_does_not_blur_a_precise_track(tmp_path):
    (path := tmp_path / "a.yaml").write_text(
        f"{DIPOLE}target: {{radius: 20, length: 40}}\n"
        "presets: {gun: {sources: {particles: pi, count: 1, momentum: 3, angle: [15 deg, 25 deg]}}}\n"
        "sensors: {o: {kind: origin, resolution: 0.5, depth: 40}, pix: {kind: pixel, resolution: 0.1}}\n"
        f"planes:\n- {{id: 9, sensor: o, centre: [0, 0, 0], size: 40}}\n{planes(5, size=900)}"
    )
    fitted = trackreco.fit(true_tracks(path, 3000), at="target")
    assert_honest(trackreco.evaluate(fitted)["states"]["target"])


def test_an_origin_hit_counts_and_can_be_rejected():
    events = true_tracks("trek", 300, seed=16)
    with_it = trackreco.fit(events)
    without = trackreco.fit(
        ak.with_field(events, 0 * events.track_origin - 1, "track_origin"), "trek"
    )
    assert np.median(column(with_it, "track_cov_v_v") / column(without, "track_cov_v_v")) < 0.3
    assert np.median(column(without, "track_ndf")) == 2
    shift = 400.0 * (events.hit_plane == 0)
    astray = ak.with_field(
        ak.with_field(events, events.hit_u + shift, "hit_u"), events.hit_v + shift, "hit_v"
    )
    assert (
        np.median(column(trackreco.fit(astray, "trek", method="daf"), "track_origin_weight")) == 0
    )


def test_an_origin_hit_is_not_one_that_a_track_crosses():
    events = true_tracks("trek", 20)
    with pytest.raises(InputError, match="belongs in track_origin"):
        trackreco.fit(ak.with_field(events, 0 * events.trackhit_hit, "trackhit_hit"), "trek")
    with pytest.raises(InputError, match="not on an origin sensor"):
        trackreco.fit(ak.with_field(events, events.track_origin + 1, "track_origin"), "trek")
    with pytest.raises(InputError, match="at 'target'"):
        trackreco.fit(events, at="fibres")
