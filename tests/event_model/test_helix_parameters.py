"""Helix parameters, kinks, and the second-order correction."""

import numpy as np
import pytest

import trackreco
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import MOMENTUM, POSITION, Collection, covariance_columns

from helpers import SOLENOID, barrel, column, geometry, one_track, planes, telescope

NAMES = {
    "perigee": ("d0", "z0", "phi", "theta", "qop"),
    "kaltest": ("drho", "phi0", "kappa", "dz", "tanl"),
}
# The field, and the rows x, y and z of each convention's frame
DETECTORS = {
    "barrel": (
        geometry(f"{SOLENOID}target: {{sigma: [2, 2, 10]}}\nplanes:\n{barrel()}"),
        (0, 0, 2),
        {"perigee": np.eye(3), "kaltest": np.eye(3)},
    ),
    "dipole": (
        telescope(head="field: {kind: uniform, b: [0, -1, 0]}\ntarget: {sigma: [2, 2, 2]}\n"),
        (0, -1, 0),
        {"perigee": np.eye(3)[[2, 0, 1]], "kaltest": np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])},
    ),
}


def true_helices(point, momentum, charge, bz):
    """In closed form, through the centre of the circle. Johnson 18 and 19."""
    pt = np.hypot(*momentum.T[:2])
    radius, tanl = pt / (CURVATURE_CONSTANT * bz * charge), momentum[:, 2] / pt
    before = np.arctan2(-momentum[:, 0], momentum[:, 1])
    centre = point[:, 0] + 1j * point[:, 1] + radius * np.exp(1j * before)
    phi0 = np.angle(centre * np.sign(radius))
    drho = np.abs(centre) * np.sign(radius) - radius
    dz = point[:, 2] - radius * np.angle(np.exp(1j * (phi0 - before))) * tanl
    qop = charge / np.linalg.norm(momentum, axis=1)
    return {
        "kaltest": np.c_[drho, phi0, charge / pt, dz, tanl],
        "perigee": np.c_[-drho, dz, phi0 + np.pi / 2, np.arctan2(1, tanl), qop],
    }


@pytest.mark.parametrize("convention", NAMES)
@pytest.mark.parametrize("name", DETECTORS)
def test_helices_and_their_covariances_are_right(name, convention):
    detector, b, frames = DETECTORS[name]
    events = trackreco.simulate(detector, 5000, ideal=True, momentum=(0.5, 5))
    fitted = trackreco.fit(trackreco.find(events, method="truth", min_hits=5), helix=convention)
    tracks, frame, names = Collection(fitted, "track"), frames[convention], NAMES[convention]
    particles = Collection(fitted, "mc")
    point, momentum = (
        particles.matrix(part)[tracks.event] @ frame.T for part in (POSITION, MOMENTUM)
    )
    true = true_helices(point, momentum, particles.numbers("q")[tracks.event], frame[2] @ b)
    residuals = tracks.matrix(f"{convention}_{key}" for key in names) - true[convention]
    azimuth = 2 if convention == "perigee" else 1
    residuals[:, azimuth] = np.angle(np.exp(1j * residuals[:, azimuth]))
    covariance = np.zeros((len(tracks), 5, 5))
    terms = tracks.matrix(f"{convention}_{key}" for key in covariance_columns(names))
    covariance[(slice(None), *np.tril_indices(5))] = terms
    white = np.linalg.solve(np.linalg.cholesky(covariance), residuals[..., None])[..., 0]
    assert np.allclose(np.cov(white.T), np.eye(5), atol=0.07)
    assert np.abs(white.mean(axis=0)).max() < 0.06


def test_a_kink_is_found_where_it_is():
    z = 100.0 * np.arange(8)
    u, v = 0.002 * np.maximum(z - 300, 0), -0.001 * np.maximum(z - 500, 0)
    exact = geometry(f"planes:\n{planes(8)}")
    events = one_track(range(8), u, v, sigma_u=[1e-4] * 8, sigma_v=[1e-4] * 8)
    fitted = trackreco.fit(events, exact, momentum=1, kinks=True)
    assert column(fitted, "trackhit_kink_u")[:7] == pytest.approx(0.002 * np.eye(7)[3], abs=1e-6)
    assert column(fitted, "trackhit_kink_v")[:7] == pytest.approx(-0.001 * np.eye(7)[5], abs=1e-6)
    assert np.isnan(column(fitted, "trackhit_kink_u")[7])


def test_kinks_are_as_large_as_their_errors_say():
    events = trackreco.find(
        trackreco.simulate(telescope(), 3000, ideal=True), method="truth", min_hits=8
    )
    links = Collection(trackreco.fit(events, kinks=True), "trackhit")
    for name in "kink_u", "kink_v":
        pulls = (links.numbers(name) / links.numbers(f"{name}_err")).reshape(-1, 8)[:, 1:-1]
        assert pulls.std(axis=0) == pytest.approx(np.ones(6), abs=0.05)


@pytest.mark.validation
def test_the_second_order_correction_centres_pulls():
    """Coarse hits on planes at 45° to each other leave errors over which transport is curved."""
    coarse = "sensor: pads, size: 400"
    layout = "".join(
        f"- {{id: {k}, {coarse}, centre: [0, 0, {z}], u: [1, 0, {slope}]}}\n"
        for k, (z, slope) in enumerate([(0, 1.5), (4, 0), (8, 0), (12, 0)])
    )
    beam = "presets: {gun: {sources: {particles: pi+, count: 1, momentum: 1, angle: 0}}}\n"
    detector = geometry(f"beam: [0, 0, 1]\ntarget: {{centre: [0, 0, -5]}}\n{beam}planes:\n{layout}")
    events = trackreco.find(trackreco.simulate(detector, 40_000, ideal=True), method="truth")
    plain, corrected = (
        np.abs(
            check_pulls(
                trackreco.fit(events, momentum=1, engine="general", second_order=on), detector
            ).means
        ).max()
        for on in (False, True)
    )
    assert plain > 0.04 and corrected < 0.02
