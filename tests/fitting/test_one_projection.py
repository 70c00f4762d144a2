"""Detectors whose strips or wires all run one way."""

import awkward as ak
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import trackreco
from trackreco import InputError, Status

from helpers import column, geometry, one_track, planes, telescope, true_tracks

TURNS = {"y": [0, 0, 0], "x": [0, 0, np.pi / 2], "z": [np.pi / 2, 0, 0], "skew": [0.4, -0.7, 0.5]}


def parallel(sensor, turn="y", field=0, count=1):
    """Three chambers, of which the second is upside down and the third is off centre."""
    u, v, w = Rotation.from_rotvec(TURNS[turn]).as_matrix().T
    entries = "".join(
        f"- {{id: {10 * k}, sensor: {sensor}, centre: {(z * w + shift * v).tolist()}, size: 700, "
        f"u: {(sign * u).tolist()}, v: {(sign * v).tolist()}, "
        "layers: {spacing: 12, angles: [0, 180 deg, 0, 0]"
        + (", offsets: [0, 5, 2, 7]}}\n" if sensor != "strip" else "}}\n")
        for k, (z, sign, shift) in enumerate([(200, 1, 0), (500, -1, 0), (800, 1, 60)])
    )
    source = f"particles: mu, count: {count}, momentum: 2, angle: [0, 12 deg]"
    return geometry(
        f"field: {{kind: uniform, b: {(field * v).tolist()}}}\nbeam: {w.tolist()}\n"
        "target: {centre: [0, 0, 0], sigma: [1, 1, 1]}\n"
        f"presets: {{gun: {{sources: {{{source}}}}}}}\n"
        + ("" if field else "defaults: {momentum: 2}\n")
        + f"planes:\n{entries}"
    )


@pytest.mark.parametrize("method", ["kalman", "global", "daf"])
def test_a_straight_line_against_polyfit(method):
    z, u = np.arange(6) * 100.0, np.array([0.0, 10.01, 19.99, 30.02, 40.0, 49.99])
    detector = telescope(6, "", sensor="strip")
    fitted = trackreco.fit(one_track(range(6), u), detector, momentum=1e5, method=method)[0]
    (slope, start), covariance = np.polyfit(z, u, 1, w=np.full(6, 100), cov="unscaled")
    assert (fitted.track_u[0], fitted.track_du[0]) == pytest.approx((start, slope), abs=2e-4)
    assert fitted.track_cov_du_du[0] == pytest.approx(covariance[0, 0], rel=0.02)
    assert (fitted.track_ndf[0], fitted.track_v[0], fitted.track_dv[0]) == (4, 0, 0)
    assert fitted.track_cov_v_v[0] == fitted.track_cov_dv_dv[0] == np.inf


def test_two_hits_are_enough_without_a_field():
    fitted = trackreco.fit(one_track([0, 1], [0, 1]), telescope(6, "", sensor="strip"), momentum=1)
    assert (fitted.track_status[0, 0], fitted.track_ndf[0, 0]) == (Status.GOOD, 0)


@pytest.mark.parametrize(
    ("sensor", "turn", "field"),
    [
        ("strip", "x", 0),
        ("strip", "skew", 1),
        ("wire", "z", 0),
        ("wire", "y", -1),
        ("wire", "skew", 0),
    ],
)
def test_what_is_measured_has_honest_errors(sensor, turn, field):
    fitted = trackreco.fit(true_tracks(parallel(sensor, turn, field), 1000, seed=1), particle="mu")
    figures = trackreco.evaluate(fitted)["fit"]
    assert figures["success"] == 1
    assert ak.all(fitted.track_ndf == fitted.track_nhits - (3 if field else 2))
    assert list(figures["pull"]) == ["u", "du", "qop"][: 3 if field else 2]
    for pull in figures["pull"].values():
        assert (pull["median"], pull["core"]) == pytest.approx((0, 1), abs=0.12)


@pytest.mark.parametrize(("turn", "unmeasured"), [("y", "v"), ("x", "u"), ("skew", "uv")])
def test_states_elsewhere_say_what_is_unmeasured(turn, unmeasured):
    fitted = trackreco.fit(
        true_tracks(parallel("strip", turn), 300, seed=1), at="target", particle="mu"
    )
    pulls = trackreco.evaluate(fitted)["states"]["target"].get("pull", {})
    assert all(pull["core"] == pytest.approx(1, abs=0.2) for pull in pulls.values())
    for name in "uv":
        assert (np.isinf(column(fitted, f"state_cov_{name}_{name}")) == (name in unmeasured)).all()


def test_times_are_fitted_too():
    events = true_tracks(parallel("timed"), 200, seed=1)
    figures = trackreco.evaluate(trackreco.fit(events, method="timtrack", constrain="mass"))["fit"]
    assert figures["success"] > 0.99
    assert figures["pull"]["u"]["core"] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("field", [0, 1])
def test_a_vertex_is_measured_across_the_strips(field):
    events = true_tracks(parallel("strip", "x", field, count=8), 300, seed=1)
    figures = trackreco.evaluate(trackreco.vertex(trackreco.fit(events, particle="mu")))["vertex"]
    assert figures["efficiency"] > 0.98
    assert figures["chi2_over_ndf"] == pytest.approx(1, abs=0.15)
    assert {name: pull["core"] for name, pull in figures["pull"].items()} == pytest.approx(
        {"y": 1, "z": 1}, abs=0.17
    )


@pytest.mark.parametrize(("sensor", "field"), [("wire", 0), ("wire", 1)])
def test_tracks_are_found_with_defaults(sensor, field):
    events = trackreco.simulate(parallel(sensor, "x", field), 100, seed=1)
    assert trackreco.evaluate(trackreco.find(events))["finding"]["efficiency"] > 0.98


def test_a_shifted_plane_is_aligned():
    detector = telescope(6, "defaults: {momentum: 5}\n", sensor="strip")
    events = true_tracks(detector, 500, momentum=5, seed=1)
    events["hit_u"] = events.hit_u - 0.2 * (events.hit_plane == 2)
    aligned = trackreco.align(trackreco.fit(events))[0]
    assert np.diff(aligned.planes["centre"][:, 0], 2) == pytest.approx(
        [0.2, -0.4, 0.2, 0], abs=0.01
    )


def test_a_field_across_the_strips_is_no_projection():
    detector = geometry(f"field: {{kind: uniform, b: [1, 0, 0]}}\nplanes:\n{planes(6, 'strip')}")
    fitted = trackreco.fit(one_track(range(6), np.zeros(6)), detector)
    assert fitted.track_status[0, 0] == Status.UNDETERMINED


def test_a_constraint_in_space_is_refused():
    with pytest.raises(InputError, match="one projection"):
        trackreco.fit(true_tracks(parallel("strip"), 1), constrain="beam")
