"""The fit with time, against closed forms, scipy and the simulation."""

import awkward as ak
import numpy as np
import pytest
from scipy.optimize import least_squares

import trackreco
from trackreco import InputError
from trackreco.core.units import SPEED_OF_LIGHT as C
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import Collection
from trackreco.event_model.timed_states import TIMED_PARAMETERS

from figures import core, timing_pulls
from helpers import (
    DIPOLE,
    TARGET,
    chambers,
    column,
    geometry,
    one_track,
    planes,
    telescope,
    true_tracks,
)

STRIPS = geometry(
    f"defaults: {{momentum: 5}}\nplanes:\n{planes(3, 'ends', z=0, gap=600, size=1000)}"
)
WALL = planes(1, "clock", 99, 1500, size=3000)
TIMED = telescope(6, DIPOLE + TARGET + "medium: air\n", sensor="clock", gap=150, size=900)
NARROW = "presets: {gun: {sources: {particles: pi, count: 1, momentum: 1, angle: [0, 15 deg]}}}\n"
WITH_WALL = geometry(f"{DIPOLE}{TARGET}{NARROW}planes:\n{planes(5)}{WALL}")
MIXTURE = {"particle": ["pi+", "K+", "p"], "momentum": (0.5, 1)}


def timed(events, detector=None, **settings):
    return trackreco.fit(events, detector, method="timtrack", **settings)


@pytest.mark.parametrize(("particle", "flight"), [("pi", 3.368), ("proton", 4.574)])
def test_a_metre_takes_its_time_and_a_later_start_moves_only_the_start(particle, flight):
    bare = geometry(f"defaults: {{momentum: 1}}\nplanes:\n{planes(3, 'bare_clock', z=0, gap=500)}")
    for start in 0, 10, 1e9:
        track = one_track(range(3), np.zeros(3), t=start + flight * np.array([0, 0.5, 1]))
        fitted = timed(track, bare, particle=particle)[0]
        assert fitted.track_t[0] == pytest.approx(start, abs=1e-6)
        assert fitted.track_beta[0] == pytest.approx(1000 / flight / C, rel=1e-6)
        assert np.hypot(fitted.track_px, fitted.track_pz)[0] == pytest.approx(1, abs=1e-3)


def raw_model(state):
    """The slides' equations: a strip's place, and the times at its two ends."""
    x, y, dx, dy, t0, slowness = state
    z = np.array([0.0, 600, 1200])
    t, along = t0 + z * np.sqrt(1 + dx**2 + dy**2) * slowness, 500 + y + dy * z
    return np.r_[x + dx * z, t + along / 200, t + (1000 - along) / 200]


@pytest.mark.parametrize(
    ("settings", "state_of", "ndf"),
    [
        ({}, lambda free: free, 3),
        ({"constrain": "speed", "beta": 0.8}, lambda free: [*free[:5], 1 / (0.8 * C)], 4),
        (
            {"constrain": "vertex", "point": [-50, 90, -300]},
            lambda free: [-50 + 300 * free[2], 90 + 300 * free[3], *free[2:]],
            5,
        ),
    ],
)
def test_raw_readings_give_what_scipy_gives(settings, state_of, ndf):
    true, errors = [10, 0, 0.2, -0.3, 7, 1 / (0.8 * C)], np.repeat([20 / 12**0.5, 0.1, 0.1], 3)
    readings = raw_model(true) + errors * np.random.default_rng(1).normal(size=9)
    best = least_squares(
        lambda free: (raw_model(state_of(free)) - readings) / errors, true, x_scale="jac"
    )
    u, low, high = readings.reshape(3, 3)
    fitted = Collection(
        timed(one_track(range(3), u, t_low=low, t_high=high), STRIPS, **settings), "track"
    )
    names = [name for name in TIMED_PARAMETERS if name != "qop"]
    by_free = np.array(
        [np.subtract(state_of(best.x + step), state_of(best.x)) for step in np.eye(6)]
    ).T
    covariance = by_free @ np.linalg.pinv(best.jac.T @ best.jac, 1e-14) @ by_free.T
    sigma = np.sqrt(np.diag(covariance)) + 1e-9
    np.testing.assert_allclose((fitted.matrix(names)[0] - state_of(best.x)) / sigma, 0, atol=0.01)
    np.testing.assert_allclose(
        (fitted.covariances(names)[0] - covariance) / np.outer(sigma, sigma), 0, atol=0.01
    )
    assert fitted.numbers("chi2")[0] == pytest.approx(2 * best.cost, abs=1e-3)
    assert fitted.integers("ndf")[0] == ndf


@pytest.mark.parametrize(
    ("detector", "gun", "settings"),
    [
        ("trasgo", {"particle": "mu"}, {}),
        ("trasgo", {"particle": "proton", "momentum": 0.45}, {}),
        (TIMED, {"particle": "proton", "momentum": (0.4, 2)}, {}),
        (WITH_WALL, {"particle": "K", "momentum": (1, 2)}, {"constrain": "start", "start": 0}),
    ],
)
@pytest.mark.validation
def test_errors_are_honest(detector, gun, settings):
    events = true_tracks(detector, 24_000, seed=7, **gun)
    fitted = timed(events, particle=gun["particle"], **settings)
    result = check_pulls(fitted, fitted.attrs["trackreco"].geometry)
    assert result.faults() == []


def test_the_charge_sharpens_the_speed_of_slow_protons():
    events = true_tracks("trasgo", 3000, particle="proton", momentum=0.35)
    widths = [
        trackreco.evaluate(trackreco.fit(events, particle="proton", charges=charges))["fit"][
            "resolution"
        ]["beta"]["std"]
        for charges in (True, False)
    ]
    assert widths[0] < 0.96 * widths[1]


def test_the_charge_alone_gives_a_slow_particle_its_speed_and_no_time():
    detector = telescope(8, sensor="thick")
    fitted = timed(
        true_tracks(detector, 1000, particle="proton", momentum=(0.5, 0.7)), particle="proton"
    )
    assert np.isnan(column(fitted, "track_t")).all()
    assert core(timing_pulls(fitted)[1]) == pytest.approx(1, abs=0.1)
    assert np.nanmedian(column(fitted, "track_mass")) == pytest.approx(0.938, rel=0.02)


def test_one_time_measures_no_speed_unless_the_start_is_known():
    events = true_tracks(WITH_WALL, 300, particle="pi+", momentum=1, start_time=25)
    alone = timed(events)
    assert np.isnan(column(alone, "track_beta")).all()
    assert np.isinf(column(alone, "track_beta_err")).all()
    assert np.isnan(column(alone, "track_mass")).all()
    assert core(timing_pulls(alone)[0]) == pytest.approx(1, abs=0.15)
    started = timed(events, constrain="start", start="25 ns")
    assert np.nanmedian(column(started, "track_mass")) == pytest.approx(0.1396, abs=0.01)


def test_the_tracks_of_an_event_tell_each_other_when_it_began():
    events = true_tracks(
        TIMED, 100, particle="pi", momentum=(0.5, 2), tracks=12, start_time=(0, 100)
    )
    alone, together = timed(events), timed(events, constrain="start", start="common")
    assert np.median(column(together, "track_t_err")) < 0.6 * np.median(
        column(alone, "track_t_err")
    )
    np.testing.assert_allclose([core(pulls) for pulls in timing_pulls(together)], 1, atol=0.15)
    single = timed(true_tracks(TIMED, 5, momentum=1), constrain="start", start="common")
    assert not column(single, "track_start_weight").any()


def test_a_constraint_that_does_not_fit_is_left_out():
    events = true_tracks(TIMED, 200, particle=["pi+", "p"], momentum=0.6)
    is_pion = column(events, "mc_pdg") == 211
    fitted = timed(events, constrain="mass")
    np.testing.assert_array_equal(column(fitted, "track_mass_weight"), is_pion)
    np.testing.assert_array_equal(np.isnan(column(fitted, "track_mass")), is_pion)


def test_drift_times_need_no_start_time():
    detector = geometry(f"{TARGET}defaults: {{momentum: 2}}\n{chambers('timed')}{WALL}")
    events = true_tracks(detector, 1500, momentum=2, start_time=(-300, 300))
    fitted = timed(events)
    assert trackreco.evaluate(fitted)["fit"]["kept"] > 0.99
    np.testing.assert_allclose([core(pulls) for pulls in timing_pulls(fitted)], 1, atol=0.08)


def test_a_measured_mass_chooses_the_particle():
    events = true_tracks(TIMED, 600, **MIXTURE)
    true, weighed = column(events, "mc_pdg"), timed(events)
    for fitted in (
        trackreco.fit(weighed, particle="measured"),
        timed(events, particle="pi,K,proton"),
        trackreco.fit(trackreco.fit(weighed, particle="measured"), particle="fitted"),
    ):
        assert np.mean(column(fitted, "track_pdg") == true) > 0.97
    assert "track_mass" not in fitted.fields
    assert set(column(trackreco.fit(weighed, particle="measured,K,proton"), "track_pdg")) == {
        321,
        2212,
    }
    with pytest.raises(InputError, match="no masses have been measured"):
        trackreco.fit(events, particle="measured")


def test_a_measured_mass_keeps_pions_from_passing_for_protons():
    preset = "presets: {gun: {sources: {particles: K0S, count: 1, momentum: [1, 2], decay: K0S -> pi+ pi-}}}\n"
    detector = geometry(f"{DIPOLE}{TARGET}{preset}planes:\n{planes(6, 'clock', z=300, size=1500)}")
    fitted = timed(true_tracks(detector, 300))
    cut, uncut = (
        trackreco.decay(
            fitted, decay=["K0S -> pi+ pi-", "Lambda -> p pi-"], refit=False, **settings
        )
        for settings in ({}, {"max_mass_chi2": 1e9})
    )
    assert ak.sum(cut.decay_pdg == 310) > 0.98 * ak.sum(uncut.decay_pdg == 310) > 100
    assert ak.sum(cut.decay_pdg != 310) < 0.3 * ak.sum(uncut.decay_pdg != 310)


def test_empty_events_and_failed_tracks_keep_their_columns():
    for events in trackreco.simulate("trasgo", 0), trackreco.simulate("trasgo", 3, tracks=0):
        assert len(column(trackreco.fit(trackreco.find(events)), "track_beta")) == 0
    short = timed(one_track([0], [0], t_low=[1], t_high=[1]), STRIPS)
    assert column(short, "track_status") == trackreco.Status.TOO_FEW_HITS
    assert np.isnan(column(short, "track_t"))


@pytest.mark.parametrize(
    ("detector", "settings", "cause"),
    [
        (telescope(), {"method": "timtrack"}, "measures a time or a charge"),
        (TIMED, {"constrain": "speed"}, "need --method timtrack"),
        (TIMED, {"method": "timtrack", "constrain": "speed,mass"}, "choose one"),
        (TIMED, {"method": "timtrack", "direction": "backward"}, "forward fit"),
        (TIMED, {"particle": "pi,measured"}, "comes first"),
        (TIMED, {"start": "soon"}, "start: expected a finite number"),
        ("trasgo", {"constrain": "vertex"}, "needs a 'point'"),
        ("trasgo", {"constrain": "start"}, "has no target"),
        ("trasgo", {"particle": "measured"}, "measures no masses"),
    ],
)
def test_settings_that_cannot_work_are_refused(detector, settings, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.fit(true_tracks(detector, 1), **settings)
