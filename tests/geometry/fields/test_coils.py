import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp

from trackreco.core.errors import InputError
from trackreco.geometry.fields.evaluation import field_at
from trackreco.numerics.jit import kernel

from helpers import propagate_between, surface, telescope

KAPPA = 0.299792458e-3


def solenoid(keys="b: 2, radius: 1200, length: 6000"):
    return telescope(2, f"field: {{kind: solenoid, {keys}}}\n", sensor="bare", z=-9e3, gap=18e3)


def biot_savart(point, radius, length):
    """Returns ∫∫ dl × d / |d|³ over the sheet. The sum over φ converges exponentially."""
    phi = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    ring = radius * np.c_[np.cos(phi), np.sin(phi), 0 * phi]

    def loop(z):
        d = point - ring - (0, 0, z)
        dl = np.cross((0, 0, 1), ring)
        return (np.cross(dl, d) / np.linalg.norm(d, axis=1)[:, None] ** 3).mean(axis=0)

    return quad_vec(loop, -length / 2, length / 2, epsrel=1e-11)[0]


@kernel
def _gradient(magnet, point):
    return field_at(magnet, point).gradient


@pytest.mark.parametrize(("radius", "length"), [(1200, 6000), (500, 20), (20, 400)])
def test_the_field_against_biot_and_savart(radius, length):
    detector = solenoid(f"b: 2, radius: {radius}, length: {length}")
    unit = 2 / biot_savart(np.zeros(3), radius, length)[2]
    places = [(0, 0, 0), (0, 0, 0.7), (0.3, 0.5, 0.2), (0.95, 0, 0.5), (1, 0, 2), (-1, 0.5, -0.4)]
    for point in np.array([*places, (5, 3, -4)]) * (radius, radius, length):
        wanted = unit * biot_savart(point, radius, length)
        np.testing.assert_allclose(detector.field(point), wanted, atol=2e-8)


def test_the_gradient_is_that_of_the_field_and_has_no_divergence_or_curl():
    detector = solenoid("b: 2, radius: 1200, length: 6000, u: [1, 0, 1], centre: [10, 20, 30]")
    for point in [(10.0, 20.0, 30.0), *np.random.default_rng(1).uniform(-4000, 4000, (50, 3))]:
        steps = 0.01 * np.eye(3)
        numerical = (detector.field(point + steps) - detector.field(point - steps)).T / 0.02
        np.testing.assert_allclose(_gradient(detector.magnet, tuple(point)), numerical, atol=1e-10)
        assert abs(np.trace(numerical)) < 1e-10
        np.testing.assert_allclose(numerical, numerical.T, atol=1e-10)


def test_it_is_placed_and_scaled():
    moved = solenoid(
        "b: 20 kG, radius: 1.2 m, length: 6 m, centre: [5, 6, 7], u: [0, 1, 0], v: [0, 0, 1], scale: -0.5"
    )
    wanted = -0.5 * np.roll(solenoid().field([100, 700, 2900]), 1)
    np.testing.assert_allclose(moved.field([2905, 106, 707]), wanted, atol=1e-12)
    np.testing.assert_allclose(moved.with_field(None, 2).field([5, 6, 7]), [-2, 0, 0], atol=1e-9)


def test_it_is_finite_on_the_windings_and_far_away():
    points = [(1200, 0, 0), (1200, 0, 3000), (0, 0, 3000), (1e9, 0, 1e9), (np.nan, 0, 0)]
    assert np.isfinite(solenoid().field(points)).all()


@pytest.mark.parametrize(("slope", "qop"), [(0.2, 1.0), (0.7, 0.2), (0.39, -0.01)])
def test_a_track_leaves_through_the_end_or_the_windings_as_scipy_has_it(slope, qop):
    detector, start = solenoid(), [0, 0, slope, 0, qop]
    _, transport = propagate_between(detector, surface((0, 0, 0)), start, surface((0, 0, 4000)))
    end = solve_ivp(
        lambda _, y: [*y[3:], *KAPPA * qop * np.cross(y[3:], detector.field(y[:3]))],
        (0, 6000),
        [0, 0, 0, *np.array([slope, 0, 1]) / np.hypot(slope, 1)],
        events=lambda _, y: y[2] - 4000,
        rtol=1e-10,
        atol=1e-11,
    ).y_events[0][0]
    # That is 1e-4 of the displacement by the field.
    np.testing.assert_allclose(transport.parameters[:2], end[:2], atol=0.1 * abs(qop))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("b: 2, radius: 100", "length"),
        ("b: 2, radius: 0, length: 100", "radius"),
        ("b: [0, 0, 2], radius: 10, length: 100", "field.b"),
        ("radius: 10, profile: [[0, 1], [1, 1]]", "give either"),
    ],
)
def test_a_faulty_solenoid_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        solenoid(keys)
