"""Tracks of any momentum through fields with edges, against closed forms and scipy."""

import awkward as ak
import numpy as np
import pytest
from scipy.integrate import quad_vec

import trackreco
from trackreco import Status
from trackreco.fitting.fitters.vector.station_table import make_station_table
from trackreco.propagation.field_moments import field_moments

from helpers import column, geometry, planes, propagate_between, surface, telescope

KAPPA = 0.299792458e-3


def mapped(folder, axes, field, header="x y z bx by bz"):
    """Returns the `field:` section of a map that samples a function on a grid."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    np.savetxt(folder / "map.txt", np.c_[points, [field(*p) for p in points]], header=header)
    return f"field: {{kind: map, file: {folder / 'map.txt'}}}\n"


def plates(folder, edges, ramp, b=(0, 1.5, 0)):
    """Returns a map whose field is `b` between every other pair of `edges` along z."""
    z = np.sort([-100, 1100, *np.add(edges, ramp / 2), *np.subtract(edges, ramp / 2)])
    wide = -2000, 2000
    return mapped(
        folder, (wide, wide, z), lambda x, y, z: np.multiply(b, np.searchsorted(edges, z) % 2)
    )


def arcs(x, sine, qop, edges, end, b=1.5):
    """Returns x and dx/dz at z = `end`, after straight lines and circles in turn from z = 0."""
    for k, dz in enumerate(np.diff(np.clip([0, *edges, end], 0, end))):
        after = sine - k % 2 * KAPPA * b * qop * dz
        x, sine = x + dz * (sine + after) / (np.sqrt(1 - sine**2) + np.sqrt(1 - after**2)), after
    return x, sine / np.sqrt(1 - sine**2)


@pytest.mark.parametrize("momentum", [1, 30, 1e4])
@pytest.mark.parametrize("ramp", [1e-2, 0.1, 2])
@pytest.mark.parametrize("edges", [(50, 200, 300, 450), (613, 618), (10, 12.5, 700, 990)])
def test_plates_bend_a_track_as_circles_do(tmp_path, edges, ramp, momentum):
    detector = telescope(2, plates(tmp_path, edges, ramp), sensor="bare", z=-1500, gap=3000)
    start, goal, slope = surface((0, 0, 0)), surface((0, 0, 1000)), 0.2
    status, there = propagate_between(detector, start, [3, 0, slope, 0, 1 / momentum], goal)
    x, end_slope = arcs(3, slope / np.hypot(1, slope), 1 / momentum, edges, 1000)
    assert status == Status.GOOD
    tolerance = KAPPA * 1.5 / momentum * 0.01 * len(edges)  # The stepper has each edge to 10 µm.
    assert there.parameters[2] == pytest.approx(end_slope, abs=tolerance)
    assert there.parameters[0] == pytest.approx(x, abs=1000 * tolerance)
    # The field does not depend on x. So the huge gradients of its edges must cancel in the Jacobian.
    np.testing.assert_allclose(there.jacobian[:4, 0], [1, 0, 0, 0], atol=0.02 / momentum)
    _, back = propagate_between(detector, goal, there.parameters, start, propagation_direction=-1)
    assert back.parameters[2] == pytest.approx(slope, abs=2 * tolerance)


def sharp_field(name, folder):
    even, shell = np.linspace(-600, 600, 25), [0, 100, 200, 203, 204, 210, 211, 400, 600]
    if name == "an oblique edge in an even map":
        return mapped(folder, (even, (-600, 600), even), lambda x, y, z: (0, x + z > 130, 0))
    if name == "a thin shell":
        return mapped(folder, (shell, (-600, 600)), lambda r, z: (0, 203 < r < 211), "r z br bz")
    if name == "a thin wedge":
        axes = (0, 50, 600), np.radians([0, 1, 2, 90, 180, 200, 201, 202, 270, 360]), (-600, 600)
        return mapped(
            folder,
            axes,
            lambda r, phi, z: (0, 0, r > 0 and round(np.degrees(phi)) in (1, 201)),
            "r phi z br bphi bz",
        )
    return {
        "a toroid with a hard edge": "field: {kind: toroid, profile: [[0, 1], [500, 1]], fringe: 0.5, outline: [[100, -200], [450, -200], [450, 250], [100, 250]]}\n",
        "a profile that ends abruptly": "field: {kind: dipole, profile: [[-170, 1], [230, 1]]}\n",
        "a narrow dipole": "field: {kind: dipole, width: 60, profile: [[-500, 0], [0, 1], [500, 0]]}\n",
        "the windings of a solenoid": "field: {kind: solenoid, b: 1, radius: 250, length: 500}\n",
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "an oblique edge in an even map",
        "a thin shell",
        "a thin wedge",
        "a toroid with a hard edge",
        "a profile that ends abruptly",
        "a narrow dipole",
        "the windings of a solenoid",
    ],
)
def test_a_stiff_track_feels_the_whole_field_integral(tmp_path, name):
    detector = telescope(2, sharp_field(name, tmp_path), sensor="bare", z=-1500, gap=3000)
    # The absolute tolerance is the field over 50 µm, for two edges and the sum's own error. A step
    # can also clip the corner of a cell unseen, which here holds up to a tenth of a cell's 50 T mm.
    tolerance = 5 if "oblique" in name else 0.05
    qop, fractions = 1e-5, (np.arange(100_000) + 0.5) / 100_000
    for start, end in np.random.default_rng(1).uniform(-1, 1, (12, 2, 3)) * (500, 150, 500):
        ends = surface(start, end - start), surface(end, end - start)
        _, transport = propagate_between(detector, ends[0], [0, 0, 0, 0, qop], ends[1])
        b_fields = detector.field(start + fractions[:, None] * (end - start))
        integral = ends[1].axes @ np.cross(end - start, b_fields.mean(axis=0))
        assert np.linalg.norm(
            transport.parameters[2:4] / (KAPPA * qop) - integral[:2]
        ) < tolerance + 5e-4 * np.linalg.norm(integral)


def test_field_moments_against_scipy(tmp_path):
    detector, end = telescope(2, plates(tmp_path, (613, 618), 0.1)), np.array([100, 0, 1000.0])
    wanted, _ = quad_vec(
        lambda f: np.outer([1, 2 * f - 1], detector.field(f * end)),
        0,
        1,
        points=[0.61295, 0.61305, 0.61795, 0.61805],
    )
    found = field_moments(detector.magnet, np.zeros((1, 3)), end[None])[:, 0]
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("b", [(0, 1.5, 0), (0, 0, 1.5)])
def test_the_polynomials_know_that_they_miss_a_thin_plate(tmp_path, b):
    detector = telescope(5, plates(tmp_path, (113, 118, 363, 368), 0.1, b))
    assert make_station_table(detector).field_error > 0.5


@pytest.mark.parametrize("engine", ["auto", "general"])
def test_exact_paths_are_fitted_without_bias_at_every_momentum(tmp_path, engine):
    edges = np.add.outer(250 * np.arange(4), (50, 200)).ravel()
    detector = geometry(
        f"{plates(tmp_path, edges, 0.1)}planes:\n{planes(5, 'bare', z=0, gap=250, size=3000)}"
    )
    qop = 1 / np.geomspace(2, 1e5, 40)
    u = np.transpose([arcs(5, 0.05, qop, edges, z)[0] for z in 250 * np.arange(5)])
    columns = {"hit_plane": np.arange(5), "hit_u": u, "hit_v": 0.0}
    columns |= {"trackhit_track": 0, "trackhit_hit": np.arange(5)}
    events = {name: ak.from_regular(np.full(u.shape, x)) for name, x in columns.items()}
    events = ak.Array(events | {"event": np.arange(len(qop))})
    fitted = trackreco.fit(events, detector, particle="mu", engine=engine)
    assert (column(fitted, "track_status") == Status.GOOD).all()
    np.testing.assert_allclose(column(fitted, "track_qop"), qop, rtol=1e-3)
