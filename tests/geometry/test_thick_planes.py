import numpy as np
import pytest

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.fitting.stage import VECTOR_ENGINE
from trackreco.pipeline.description import describe_geometry

from helpers import DIPOLE, column, geometry, planes, propagate_between, sigmas_apart, surface

WATER = "material: water, centre: [0, 0, 200]"
START, GOAL = surface((0, 0, 0)), surface((0, 0, 400))


def detector(passive="", head=""):
    """Returns three sensors on each side of z = 200, with some passive planes."""
    sensors = f"{planes(3, z=10, gap=40)}\n{planes(3, first=3, z=310, gap=40)}"
    return geometry(f"{head}\nplanes:\n{sensors}\n{passive}")


def water_crossed(passive, x=0, y=0, du=0, head=""):
    """Returns the path in water of a fast track through (x, y, 200), from its energy loss."""

    def loss(text, head, x, y, du):
        bare = geometry(f"{head}\nplanes:\n{planes(2, 'bare', z=1000)}\n{text}")
        start = [x - 200 * du, y, du, 0, 1e-3]
        return 1e3 - 1 / propagate_between(bare, START, start, GOAL, "mu")[1].parameters[4]

    return 400 * loss(passive, head, x, y, du) / loss("", "medium: water", 0, 0, 0)


def test_scattering_displaces_a_track_as_fermi_and_eyges_have_it():
    bare = geometry(
        f"planes:\n{planes(2, 'bare', z=1000)}\n- {{{WATER}, thickness: 100, size: 500}}"
    )
    noise = propagate_between(bare, START, [0, 0, 0, 0, 0.01], surface((0, 0, 250.001)), "mu")[1]
    uu, u_du, du_du = noise.process_noise[[0, 0, 2], [0, 2, 2]]
    x_over_x0 = 100 / 360.8
    angle = 0.0136 * 0.01 * np.sqrt(x_over_x0) * (1 + 0.038 * np.log(x_over_x0))
    np.testing.assert_allclose([uu, u_du, du_du], angle**2 * np.array([1e4 / 3, 50, 1]), rtol=2e-3)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_loss_depends_on_the_slopes_as_finite_differences_have_it(direction):
    passive = f"- {{{WATER}, thickness: 100, size: 900}}"
    bare = geometry(f"{DIPOLE}planes:\n{planes(2, 'bare', z=1000)}\n{passive}")
    start, goal = (START, GOAL)[::direction]
    point, steps = np.array([0, 0, 0.5, 0.2, 1.6]), np.diag([0.1, 0.1, 1e-3, 1e-3, 1e-3])

    def end(parameters):
        return propagate_between(bare, start, parameters, goal, "proton", direction)[1]

    numeric = [
        (end(point + h).parameters - end(point - h).parameters)[4] / 2 / h.sum() for h in steps
    ]
    np.testing.assert_allclose(end(point).jacobian[4], numeric, rtol=0.01, atol=1e-6)


RING, TRAPEZOID = "size: 200, ring: [30, 90]", "corners: [[-50, 0], [50, 0], [20, 80], [-20, 80]]"


@pytest.mark.parametrize(
    ("outline", "x", "y", "du", "path"),
    [
        ("size: 100", 0, 0, 0.5, 100 * np.sqrt(1.25)),
        ("size: 100", 50, 0, 0.5, 50 * np.sqrt(1.25)),  # It leaves through a side.
        ("size: 100", 60, 0, 0.5, 30 * np.sqrt(1.25)),  # It misses the plane in the middle.
        ("size: [100, 300], u: [0, 0, 1]", 10, 0, 0, 100),  # It runs along the plane.
        (RING, 0, 0, 0, 0),
        (RING, 0, 60, 0, 100),
        (RING, 70, 70, 0, 0),
        (RING, 30, 0, 0.5, 50 * np.sqrt(1.25)),  # It enters from the hole.
        (f"{RING}, tiles: {{width: 50, lengths: [40]}}", 10, 10, 0, 0),
        (f"{RING}, tiles: {{width: 50, lengths: [40]}}", 40, 41, 0.4, 100 * np.sqrt(1.16)),
        (TRAPEZOID, 0, 70, 0, 100),
        (TRAPEZOID, 40, 70, 0, 0),
        (TRAPEZOID, 35, 40, 0.2, 50 * np.sqrt(1.04)),
    ],
)
def test_the_material_fills_the_outline(outline, x, y, du, path):
    # A polygon stands for a ring's circle, and is off by 0.1 mm at the radius 30.
    found = water_crossed(f"- {{{WATER}, thickness: 100, {outline}}}", x, y, du)
    assert found == pytest.approx(path, abs=0.15)


def test_layers_with_one_centre_add_up():
    layers = [f"- {{{WATER}, thickness: {t}, size: 100}}" for t in (40, 100)]
    assert water_crossed("\n".join(layers)) == pytest.approx(140, abs=0.1)


def test_a_correction_moves_the_material():
    block = f"- {{id: 9, {WATER}, thickness: 100, size: 100}}"
    moved = "corrections: [{plane: 9, shift: [20, 0, 0]}]"
    assert water_crossed(block, 60, head=moved) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "is_thick"),
    [
        ("material: water, thickness: 30", True),
        ("material: air, thickness: 200", True),
        ("material: copper, thickness: 0.5", False),
        ("material: water, thickness: 30, thin: true", False),
        ("material: water, thickness: 30, id: 9, sensor: pix", False),
    ],
)
def test_which_planes_are_thick(keys, is_thick):
    found = detector(f"- {{centre: [0, 0, 200], size: 100, {keys}}}")
    assert found.thick_planes.tolist() == [6] * is_thick
    assert len(found.stack.z) == 7
    assert ("1 thick" in describe_geometry(found)["planes"]) == is_thick


@pytest.mark.parametrize("name", ["alice", "barrel", "cbm", "hades", "hps", "trasgo", "trek"])
def test_built_in_detectors_have_only_thin_planes(name):
    assert len(trackreco.load_geometry(name).thick_planes) == 0


def test_a_plane_is_simulated_and_fitted_as_a_volume_is():
    inside = "- {id: 9, name: inside, centre: [0, 0, 180], size: 600}"
    as_plane = detector(f"{inside}\n- {{{WATER}, thickness: 150, size: 600}}", DIPOLE)
    as_volume = detector(inside, f"{DIPOLE}volumes: [{{{WATER}, size: [600, 600, 150]}}]")
    gun = {"particle": "proton", "momentum": 0.7, "tracks": 1, "ideal": True, "seed": 1}
    events = trackreco.find(trackreco.simulate(as_plane, 2000, **gun), method="truth")
    one, other = (
        trackreco.fit(events, each, particle="proton", at="inside")
        for each in (as_plane, as_volume)
    )
    assert np.nanmax(np.abs(sigmas_apart(one, other))) < 0.1
    for name in PARAMETER_NAMES:
        ratios = np.divide(*(column(each, f"state_cov_{name}_{name}") for each in (one, other)))
        # The errors of the few tracks that graze the last sensor depend on where their fits end.
        assert np.nanquantile(np.abs(ratios - 1), 0.99) < 0.02
    plain = trackreco.fit(events, particle="proton")
    crosses = column(plain, "track_ndf") > 1  # It has more than the three hits of one side.
    assert not (column(plain, "track_engine")[crosses] == VECTOR_ENGINE).any()
    chi2, ndf = (column(other, f"track_{name}") for name in ("chi2", "ndf"))
    assert np.nanmean(chi2 / ndf) == pytest.approx(1, abs=0.05)


def test_the_vector_engine_keeps_tracks_that_end_before_a_thick_plane():
    dump = detector("- {material: iron, thickness: 100, centre: [0, 0, 500], size: 600}", DIPOLE)
    events = trackreco.simulate(dump, 100, momentum=2, seed=1)
    fitted = trackreco.fit(trackreco.find(events, method="truth"))
    assert np.mean(column(fitted, "track_engine") == VECTOR_ENGINE) > 0.9


@pytest.mark.validation
@pytest.mark.parametrize("method", ["ca", "ckf"])
def test_tracks_are_found_through_a_thick_plane(method):
    block = detector(f"- {{{WATER}, thickness: 100, size: 600}}", DIPOLE)
    events = trackreco.simulate(block, 200, particle="mu", momentum=5, tracks=3, seed=1)
    assert trackreco.evaluate(trackreco.find(events, method=method))["finding"]["efficiency"] > 0.95
