"""Cylinders in every stage, against closed forms and finite differences."""

import io

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trackreco
from trackreco import InputError, Status
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.event_model.hits import global_positions, read_hits
from trackreco.event_model.track_table import read_fitted_tracks
from trackreco.geometry.surfaces.cylinders import next_crossing
from trackreco.geometry.surfaces.shapes import flat_frames
from trackreco.io.importers.importer import import_file
from trackreco.io.importers.settings import ImportSettings
from trackreco.numerics.jit import kernel
from trackreco.propagation.parameters import Surface
from trackreco.simulation.misalignment import Misalignment, misalign_geometry

from helpers import (
    DIPOLE,
    SOLENOID,
    TARGET,
    barrel,
    column,
    cylinders,
    geometry,
    one_track,
    planes,
    propagate_between,
    run,
    sigmas_apart,
    true_tracks,
)

PIPE = "- {name: pipe, radius: 19, length: 6000, material: beryllium, thickness: 0.8}\n"
BARE = geometry(f"{SOLENOID}cylinders:\n{cylinders(sensor='bare')}")
TRACKER = geometry(f"{SOLENOID}{TARGET}cylinders:\n{cylinders()}{PIPE}")


@kernel
def crossing(planes, vectors, last):
    x, t, k = vectors[0], vectors[1], vectors[2]
    position, direction, curvature = (x[0], x[1], x[2]), (t[0], t[1], t[2]), (k[0], k[1], k[2])
    return next_crossing(planes[0], position, direction, curvature, 0.0, last, False)


@given(st.integers(0, 10**6))
def test_the_first_crossing_of_a_parabola_is_the_first_root_of_its_quartic(seed):
    random = np.random.default_rng(seed)
    for _ in range(20):
        x, t, k = random.normal(size=(3, 3)) * [[40], [1], [10 ** random.uniform(-6, -3)]]
        t[:2] *= random.choice([1, 0.02])  # so that some run nearly along the axis
        t /= np.linalg.norm(t)
        squares = [np.polynomial.Polynomial([x[i], t[i], k[i] / 2]) ** 2 for i in range(2)]
        roots = (sum(squares) - 30**2).roots()
        roots = roots.real[(roots.imag == 0) & (roots.real > 0) & (roots.real < 500)]
        found = crossing(BARE.planes, np.array([x, t, k]), 500.0)
        assert found == pytest.approx(roots.min(initial=np.inf), abs=1e-5)


def test_simulated_crossings_are_those_of_the_helix():
    events = trackreco.simulate(BARE, 200, ideal=True, momentum=(0.3, 5))
    crossings, particles = Collection(events, "mchit"), Collection(events, "mc")
    own = crossings.links("mc", particles)
    (px, py, pz), charge = particles.matrix(MOMENTUM)[own].T, particles.numbers("q")[own]
    radius = BARE.planes["radius"][crossings.integers("plane")]
    bending_radius = np.hypot(px, py) / (CURVATURE_CONSTANT * 2)
    half_turn = np.arcsin(radius / (2 * bending_radius))
    is_first = np.isclose(
        crossings.numbers("v"), 2 * half_turn * bending_radius * pz / np.hypot(px, py), atol=1e-3
    )
    # The rest are later crossings of tracks that curl. None of the first may be missing.
    pt, along = (
        np.hypot(*particles.matrix(MOMENTUM[:2]).T)[:, None],
        particles.numbers("pz")[:, None],
    )
    diameter, radii = pt / CURVATURE_CONSTANT, BARE.planes["radius"]
    z = np.arcsin((radii / diameter).clip(max=1)) * diameter * along / pt
    assert is_first.sum() == np.sum((radii < diameter) & (np.abs(z) < 2 * radii))
    azimuth = np.arctan2(py, px) - charge * half_turn
    apart = np.angle(np.exp(1j * (crossings.numbers("u") / radius - azimuth))) * radius
    assert np.abs(apart[is_first]).max() < 1e-4
    np.testing.assert_allclose(
        crossings.numbers("du")[is_first], (-charge * np.tan(half_turn))[is_first], atol=1e-6
    )


def touching(detector, index, u):
    (centre,), (axes,) = flat_frames(detector.planes, np.array([index]), np.array([float(u)]))
    return Surface(tuple(centre), tuple(map(tuple, axes)), index)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_jacobian_through_cylinders_agrees_with_finite_differences(direction):
    start, goal = [touching(TRACKER, 0, 10), touching(TRACKER, 4, 90)][::direction]
    parameters = np.array([10, 5, 0.1, 0.4, 1.5] if direction > 0 else [90, 130, -0.15, 0.4, 1.5])

    def transported(values):
        status, result = propagate_between(TRACKER, start, values, goal, "pi", direction)
        assert (status, result.sensors_crossed) == (Status.GOOD, 3)
        return result

    steps = np.eye(5) * 1e-5
    numerical = [
        transported(parameters + h).parameters - transported(parameters - h).parameters
        for h in steps
    ]
    # The Jacobian leaves out that the loss in a slab changes with the slope, as it does for planes.
    np.testing.assert_allclose(
        transported(parameters).jacobian, np.transpose(numerical) / 2e-5, rtol=2e-3, atol=3e-3
    )


def test_a_pipe_scatters_as_often_as_it_is_crossed():
    walls = "- {material: beryllium, thickness: 0.8, thin: true, centre: [0, 0, -19], size: 9, repeat: {count: 2, shift: [0, 0, 38]}}\n"
    sensors = f"planes:\n{planes(2, 'bare', z=-100, gap=200)}"
    pipe = "cylinders:\n" + PIPE.replace("name: pipe", "u: [0, 1, 0], v: [0, 0, 1]")
    noises = []
    for detector in geometry(sensors + walls), geometry(sensors + pipe):
        ends = touching(detector, 0, 0), touching(detector, 1, 0)
        noises.append(
            propagate_between(detector, ends[0], [0, 0, 0, 0, 1], ends[1])[1].process_noise
        )
    np.testing.assert_allclose(*noises, rtol=1e-6, atol=1e-15)


def test_a_cosmic_muon_crosses_each_cylinder_twice():
    radii, x, z = BARE.planes["radius"], 12.0, 7.0
    y = np.r_[np.sqrt(radii**2 - x**2)[::-1], -np.sqrt(radii**2 - x**2)]
    ids = [5, 4, 3, 2, 1, 0, 0, 1, 2, 3, 4, 5]
    u = radii[ids] * (np.arctan2(y, x) % (2 * np.pi))  # An arc may count from 0 to a whole turn.
    detector = geometry(f"cylinders:\n{cylinders()}{PIPE}")
    (track,) = trackreco.fit(one_track(ids, u, np.full(12, z)), detector, momentum=3, particle="mu")
    assert (track.track_status[0], track.track_ndf[0]) == (0, 20)
    assert track.track_chi2[0] < 1e-6
    found = [track[f"track_{name}"][0] for name in (*POSITION, *MOMENTUM)]
    np.testing.assert_allclose(found, [x, y[0], z, 0, -3, 0], atol=1e-5)


def test_a_cylinder_gives_the_fit_of_the_planes_that_touch_it():
    for event in true_tracks(TRACKER, 4, momentum=1):
        ids, u, v = (
            event[f"hit_{name}"][event.trackhit_hit].to_numpy() for name in ("plane", "u", "v")
        )
        flat = "".join(
            f"- {{id: {k}, sensor: pix, centre: {(c + a[0] * arc).tolist()}, u: {a[0].tolist()}, v: {a[1].tolist()}, size: [5, 5000]}}\n"
            for k, arc, c, a in zip(ids, u, *flat_frames(TRACKER.planes, ids, u))
        )
        detectors = TRACKER, geometry(f"{SOLENOID}planes:\n{flat}")
        curved, plain = (
            trackreco.fit(one_track(ids, arcs, v), each, engine="general")
            for each, arcs in zip(detectors, (u, 0 * u))
        )
        for name in (*POSITION, *MOMENTUM, "cov_qop_qop"):
            assert curved[f"track_{name}"][0, 0] == pytest.approx(
                plain[f"track_{name}"][0, 0], 1e-4, 1e-5
            ), name
        assert curved.track_chi2[0, 0] == pytest.approx(plain.track_chi2[0, 0], abs=1e-6)
        # What vertices take is the covariance on the fixed plane, and files have another.
        (ours,), (theirs,) = (
            read_fitted_tracks(Collection(fit, "track"), each)["covariance"]
            for fit, each in zip((curved, plain), detectors)
        )
        scale = np.sqrt(np.outer(theirs.diagonal(), theirs.diagonal()))
        np.testing.assert_allclose(ours / scale, theirs / scale, atol=2e-3)


@pytest.fixture(scope="module")
def collisions():
    return true_tracks(TRACKER, 150, preset="collision", seed=2)


def test_vertices_and_states_have_honest_errors(collisions):
    fitted = trackreco.fit(collisions, at="3,pipe,target", residuals=True)
    figures = trackreco.evaluate(trackreco.vertex(fitted))
    pulls = [*figures["states"]["3"]["pull"].values(), *figures["residuals"]["2"]["pull"].values()]
    assert all(0.93 < pull["core"] < 1.07 for pull in pulls)  # of 2,000 or more, so ± 0.025
    assert all(0.75 < pull["core"] < 1.25 for pull in figures["vertex"]["pull"].values())  # ± 0.08
    states = Collection(fitted, "state")
    on_pipe = (states.integers("at") == 1) & (states.integers("status") == 0)
    assert on_pipe.sum() > 0.9 * len(states) / 3
    np.testing.assert_allclose(np.hypot(*states.matrix("xy")[on_pipe].T), 19, atol=1e-9)


def test_a_track_has_a_state_on_a_pipe_only_if_it_came_through():
    detector = geometry(f"{SOLENOID}cylinders:\n{cylinders((150, 200, 250, 300), 'bare')}{PIPE}")
    radii, bending_radius = detector.planes["radius"][:4], 250.0
    for distance in 0, 18, 20, 60:
        to_centre = bending_radius + distance
        angles = np.arccos((radii**2 + to_centre**2 - bending_radius**2) / (2 * radii * to_centre))
        fitted = trackreco.fit(one_track(range(4), radii * angles), detector, at="pipe")
        assert (fitted.state_status[0, 0] == Status.GOOD) == (distance < 19), distance


def test_a_state_on_a_cylinder_without_its_hit_is_the_unbiased_one(collisions):
    events = collisions[:10]
    unbiased = trackreco.fit(events, at="3", unbiased=True)
    kept = events.hit_plane[events.trackhit_hit] != 3
    for name in "trackhit_track", "trackhit_hit":
        events[name] = events[name][kept]
    without = trackreco.fit(events, at="3")
    both = (column(unbiased, "state_status") == 0) & (column(without, "track_ndf") == 5)
    assert both.sum() > 80
    for name in "u", "v", "du", "dv":
        apart = column(without, f"state_{name}") - column(unbiased, f"state_{name}")
        errors = np.sqrt(column(unbiased, f"state_cov_{name}_{name}"))
        assert np.abs(apart / errors)[both].max() < 0.05


@pytest.mark.parametrize("method", ["daf", "global", "timtrack"])
def test_every_fitter_takes_cylinders(method):
    timed = geometry(f"{SOLENOID}cylinders:\n{cylinders(sensor='clock')}")
    events = true_tracks(timed, 50, momentum=(2, 5))
    fits = trackreco.fit(events, method=method), trackreco.fit(events)
    assert np.nanmedian(np.abs(sigmas_apart(*fits))) < 0.02


def test_competing_hits_share_a_crossing_across_the_seam():
    radii = BARE.planes["radius"]
    ids, u = [0, 1, 2, 2, 3, 4, 5], np.pi * radii[[0, 1, 2, 2, 3, 4, 5]]
    u[2] = 0.8 - u[2]
    detector = geometry(f"cylinders:\n{cylinders()}")
    (track,) = trackreco.fit(one_track(ids, u), detector, momentum=5, method="daf")
    np.testing.assert_allclose(track.trackhit_weight, [1, 1, 0, 1, 1, 1, 1], atol=0.01)


def test_a_cylinder_is_aligned():
    misalign = {"shift": 0.1, "fix": "0,1,4,5"}
    events = trackreco.simulate(TRACKER, 1500, ideal=True, misalign=misalign, momentum=(3, 10))
    fitted = trackreco.fit(trackreco.find(events, method="truth"), alignment_error=0.1)
    aligned, _ = trackreco.align(fitted, fix="0,1,4,5", move="u,v,w,ru,rv,rw")
    true = misalign_geometry(TRACKER, Misalignment(**misalign)).planes["centre"][2:4]
    assert np.abs(true).max() > 0.05
    np.testing.assert_allclose(aligned.planes["centre"][2:4], true, atol=0.004)


@pytest.mark.parametrize(
    "text",
    [
        f"{SOLENOID}{TARGET}planes:\n{barrel()}cylinders:\n{PIPE}",
        f"{DIPOLE}{TARGET}planes:\n{planes(7, z=300)}cylinders:\n{PIPE.replace('6000', '500')}",
    ],
    ids=["barrel", "stack"],
)
def test_tracks_are_found_and_fitted_through_a_pipe(text):
    events = trackreco.simulate(geometry(text), 40, preset="collision", ideal=True)
    figures = trackreco.evaluate(trackreco.fit(trackreco.find(events), at="target"))
    assert figures["finding"]["sets"]["primary"]["efficiency"] > 0.97
    assert 0.88 < figures["states"]["target"]["pull"]["du"]["core"] < 1.12  # of 600, so ± 0.04


def test_points_in_space_go_onto_cylinders_and_the_commands_show_them(collisions, tmp_path):
    rows = Collection(collisions[:3], "hit")
    points = global_positions(read_hits(rows, TRACKER), TRACKER.planes)
    np.savetxt(stream := io.BytesIO(), np.c_[rows.event, points], header="event x y z")
    stream.seek(0)
    (events,) = import_file(stream, "a", TRACKER, ImportSettings(in_space=True))
    assert ak.array_equal(events.hit_plane, collisions.hit_plane[:3])
    np.testing.assert_allclose(column(events, "hit_v"), rows.numbers("v"), atol=1e-9)
    trackreco.write(trackreco.fit(collisions[:2]), tmp_path / "a.root")
    said = run("trackreco display a.root -o a.png && trackreco info a.root", tmp_path).stdout
    assert "cylinders: 6 pixel, 1 passive" in said


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ("- {id: 0, sensor: wire, radius: 9, length: 9}", "sensor: a cylinder takes a sensor of"),
        ("- {sensor: pix, radius: 9, length: 9}", "id: a cylinder with a sensor needs an id"),
        ("- {radius: 19, length: 9, material: beryllium, thickness: 800}", "lack a unit"),
        (PIPE + PIPE, r"cylinders\[1\].radius: it coincides with an earlier cylinder"),
        (f"{cylinders()}planes:\n{planes(1, first=5)}", "the id 5 belongs to an earlier"),
    ],
)
def test_a_wrong_cylinder_is_refused(entries, cause):
    with pytest.raises(InputError, match=f"test.yaml, line .*{cause}"):
        geometry(f"{SOLENOID}cylinders:\n{entries}")
