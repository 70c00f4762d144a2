import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from trackreco import Status
from trackreco.core.particles import particle_by_name
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.numerics.jit import kernel
from trackreco.propagation.helix_step import helix_step
from trackreco.propagation.material import interactions as material
from trackreco.propagation.parameters import BoundParameters

from helpers import (
    CURVED,
    DIPOLE,
    geometry,
    plane_surface,
    planes,
    propagate_between,
    surface,
    telescope,
)

ORIGIN = surface((0, 0, 0))
KAPPA = 0.299792458e-3


def empty(head):
    return telescope(2, head, sensor="bare", z=-1500, gap=3000)


def slab(material, thickness, head=""):
    passive = f"- {{material: {material}, thickness: {thickness}, centre: [0, 0, 50], size: 900, thin: true}}"
    return geometry(
        f"{head}planes:\n- {{id: 0, sensor: bare, centre: [0, 0, 900], size: 900}}\n{passive}"
    )


def kinetic_mev(qop, particle):
    mass = particle_by_name(particle).mass
    return 1000 * (np.hypot(1 / qop, mass) - mass)


@pytest.mark.parametrize("strength", ["1", "10 kG"])
def test_sign_and_unit_of_the_field(strength):
    detector = empty(f"field: {{kind: uniform, b: [0, {strength}, 0]}}\n")
    status, transport = propagate_between(detector, ORIGIN, [0, 0, 0, 0, 1], surface((0, 0, 1000)))
    assert status == Status.GOOD
    assert transport.parameters[0] == pytest.approx(-153.4, abs=0.05)
    assert transport.parameters[0] == pytest.approx(np.sqrt(KAPPA**-2 - 1e6) - 1 / KAPPA, abs=1e-4)


def test_a_turn_by_more_than_a_right_angle():
    radius = 0.1 / KAPPA
    goal = surface((-radius, 0, 0), normal=(-np.sin(2.2), 0, np.cos(2.2)))
    status, transport = propagate_between(empty(DIPOLE), ORIGIN, [0, 0, 0, 0, 10], goal)
    assert status == Status.GOOD
    np.testing.assert_allclose(transport.parameters, [radius, 0, 0, 0, 10], atol=2e-4)


@given(st.floats(-0.4, 0.4), st.floats(-0.4, 0.4), st.floats(-1.5, 1.5), st.sampled_from([1, -1]))
def test_a_varying_field_against_scipy(du, dv, qop, propagation_direction):
    detector = empty(CURVED)
    start, goal = (
        surface((0, 0, 400 - 400 * propagation_direction)),
        surface((0, 0, 400 + 400 * propagation_direction), (0.2, -0.1, 1)),
    )
    status, transport = propagate_between(
        detector, start, [5, -8, du, dv, qop], goal, propagation_direction=propagation_direction
    )

    def lorentz(_, y):
        return [*y[3:], *KAPPA * qop * np.cross(y[3:], detector.field(y[:3]))]

    def height(_, y):
        return (np.array(y[:3]) - goal.centre) @ goal.axes[2]

    first = [5, -8, start.centre[2], *np.array([du, dv, 1]) / np.hypot(np.hypot(du, dv), 1)]
    end = solve_ivp(
        lorentz, (0, 1300 * propagation_direction), first, events=height, rtol=1e-10, atol=1e-11
    ).y_events[0][0]
    position, direction = goal.axes @ (end[:3] - goal.centre), goal.axes @ end[3:]
    assert status == Status.GOOD
    # The stepper bounds the error of each step, to 0.03 µm, and not that of the whole way. Over these
    # 800 mm, the errors of its direction add up to about 2 µrad at worst, and they move the end by 0.8 µm.
    np.testing.assert_allclose(transport.parameters[:2], position[:2], atol=1e-3)
    np.testing.assert_allclose(transport.parameters[2:4], direction[:2] / direction[2], atol=3e-6)


@pytest.mark.parametrize("propagation_direction", [1, -1])
@pytest.mark.parametrize(
    ("head", "particle", "tolerance"),
    [
        (DIPOLE, "pi", 1e-4),
        (CURVED, "p", 3e-4),
        (CURVED, "e", 3e-4),
        (f"{CURVED}medium: air\n", "pi", 2e-3),
    ],
)
def test_the_jacobian_against_finite_differences(head, particle, tolerance, propagation_direction):
    detector = slab("aluminium", 4, head)
    start, goal = (surface((0, 0, -100), (0.1, 0.3, 1)), surface((0, 0, 600), (-0.3, 0.1, 1)))[
        ::propagation_direction
    ]
    point, steps = np.array([10, -20, 0.1, 0.2, -1.6]), np.array([0.1, 0.1, 1e-3, 1e-3, 1e-2])

    def end(parameters):
        return propagate_between(
            detector, start, parameters, goal, particle, propagation_direction
        )[1]

    numeric = np.array(
        [(end(point + h).parameters - end(point - h).parameters) / 2 for h in np.diag(steps)]
    ).T
    np.testing.assert_allclose(
        end(point).jacobian * steps / steps[:, None],
        numeric / steps[:, None],
        rtol=5e-4,
        atol=tolerance,
    )


@pytest.mark.parametrize(("propagation_direction", "expected"), [(1, -2.465), (-1, 2.368)])
def test_energy_loss_in_each_direction_alone(propagation_direction, expected):
    """NIST's PSTAR has 10.69 and 9.856 MeV cm²/g for protons of 45 and 50 MeV in silicon."""
    start, goal = (ORIGIN, surface((0, 0, 100)))[::propagation_direction]
    _, transport = propagate_between(
        slab("silicon", 1), start, [0, 0, 0, 0, 1 / 0.3], goal, "p", propagation_direction
    )
    change = kinetic_mev(transport.parameters[4], "p") - kinetic_mev(1 / 0.3, "p")
    assert change == pytest.approx(expected, rel=0.015)


def test_the_range_of_a_proton_in_water():
    """NIST's PSTAR gives 77.2 mm for 100 MeV."""
    qop, water = 1 / np.sqrt(0.1 * (0.1 + 2 * 0.93827)), empty("medium: water\n")
    for depth, expected in (76, Status.GOOD), (78.5, Status.STOPPED):
        assert (
            propagate_between(water, ORIGIN, [0, 0, 0, 0, qop], surface((0, 0, depth)), "p")[0]
            == expected
        )
        assert (
            propagate_between(
                slab("water", depth), ORIGIN, [0, 0, 0, 0, qop], surface((0, 0, 99)), "p"
            )[0]
            == expected
        )


def test_radiation_has_the_mean_and_variance_of_bethe_and_heitler():
    x_over_x0 = 0.5 / 5.612
    _, transport = propagate_between(
        slab("lead", 0.5), ORIGIN, [0, 0, 0, 0, -0.02], surface((0, 0, 100)), "e"
    )
    assert -0.02 / transport.parameters[4] == pytest.approx(np.exp(-x_over_x0), rel=1e-3)
    variance = np.exp(-x_over_x0 * np.log2(3)) - np.exp(-2 * x_over_x0)
    assert transport.process_noise[4, 4] / transport.parameters[4] ** 2 == pytest.approx(
        variance / np.exp(-2 * x_over_x0), rel=0.03
    )


@pytest.mark.parametrize("propagation_direction", [1, -1])
@pytest.mark.parametrize(
    "field", ["", "field: {kind: solenoid, profile: [[-999, 1e-9], [-990, 0], [999, 0]]}\n"]
)
def test_a_medium_scatters_as_one_thick_layer_whatever_the_steps(field, propagation_direction):
    _, transport = propagate_between(
        empty(f"{field}medium: air\n"),
        ORIGIN,
        [0, 0, 0, 0, 0.1],
        surface((0, 0, 900 * propagation_direction)),
        "mu",
        propagation_direction,
    )
    x_over_x0 = 900 / 303_900
    variance = (0.00136 * (1 + 0.038 * np.log(x_over_x0))) ** 2 * x_over_x0
    expected = variance * np.array(
        [[900**2 / 3, 450 * propagation_direction], [450 * propagation_direction, 1]]
    )
    np.testing.assert_allclose(transport.process_noise[np.ix_([0, 2], [0, 2])], expected, rtol=1e-3)


def test_planes_without_material_do_not_part_a_medium():
    def noise(count):
        detector = geometry(
            f"medium: argon\nplanes:\n{planes(count + 1, 'bare', z=0, gap=1000 / count)}"
        )
        start, end = plane_surface(detector, 0), plane_surface(detector, count)
        return np.diag(propagate_between(detector, start, (0, 0, 0.2, 0, 2), end)[1].process_noise)

    assert noise(100) == pytest.approx(noise(1), rel=0.01)


def test_energy_is_lost_along_the_step():
    """Against the same equations, solved by scipy. Losing it all first bends the track more."""
    detector = geometry(f"{DIPOLE}medium: water\nplanes:\n{planes(2, 'bare', z=0, gap=150)}")
    species, water = particle_by_name("proton").species, detector.detector.volumes[0].medium

    def change(_, state):
        _, du, qop = state
        secant = np.hypot(1, du)
        loss = material.energy_loss_rate(water, species, qop) * material.qop_per_energy_loss(
            species, qop
        )
        return du, -CURVATURE_CONSTANT * qop * secant**3, loss * secant

    expected = solve_ivp(change, (0, 150), (0, 0, 1 / 0.65), rtol=1e-9, atol=1e-12).y[:, -1]
    ends = plane_surface(detector, 0), plane_surface(detector, 1)
    transport = propagate_between(detector, ends[0], (0, 0, 0, 0, 1 / 0.65), ends[1], "proton")[1]
    assert expected[2] > 1.25 / 0.65 and transport.parameters[::2] == pytest.approx(
        expected, rel=5e-4
    )


@kernel
def short_step(start, state, goal, b):
    return helix_step(start, state, goal, b)


@pytest.mark.parametrize("propagation_direction", [1, -1])
def test_a_shortcut_against_the_full_propagation(propagation_direction):
    detector, parameters = (
        geometry(f"{DIPOLE}planes:\n{planes(1, z=900)}"),
        (1.0, 2.0, 0.3, -0.2, 2.0),
    )
    start, goal = surface((0, 0, 0)), surface((0, 0, 60 * propagation_direction), (0.3, 0.1, 1))
    step, transport = (
        short_step(start, BoundParameters(parameters, 1.0), goal, (0.0, 1.0, 0.0)),
        propagate_between(
            detector, start, parameters, goal, propagation_direction=propagation_direction
        )[1],
    )
    assert step.parameters == pytest.approx(transport.parameters, abs=1e-5)
    assert np.array(step.jacobian) == pytest.approx(transport.jacobian, rel=1e-4, abs=1e-5)


def test_only_the_planes_that_are_crossed_count():
    detector = slab("silicon", 1)
    for u, crossed in (449, True), (451, False):
        _, transport = propagate_between(
            detector, ORIGIN, [u, 0, 0, 0, 1], plane_surface(detector, 0)
        )
        assert (transport.process_noise[2, 2] > 0) == crossed


@pytest.mark.parametrize("gap", [0, 0.01, 0.2, 5])
def test_planes_that_touch_are_each_crossed_once(gap):
    lines = [
        f"- {{id: {i}, sensor: pix, centre: [0, 0, {100 + i * gap}], size: 99}}\n" for i in range(4)
    ]
    detector = geometry(DIPOLE + "planes:\n" + "".join(lines))
    once = propagate_between(
        detector, plane_surface(detector, 0), [0, 0, 0, 0, 1], plane_surface(detector, 1)
    )[1].process_noise[3, 3]
    for start, goal, propagation_direction, crossings in [
        (ORIGIN, surface((0, 0, 200)), 1, 4),
        (surface((0, 0, 200)), ORIGIN, -1, 4),
        (plane_surface(detector, 0), plane_surface(detector, 3), 1, 3),
        (plane_surface(detector, 3), plane_surface(detector, 1), -1, 2),
    ]:
        assert propagate_between(
            detector, start, [0, 0, 0, 0, 1], goal, propagation_direction=propagation_direction
        )[1].process_noise[3, 3] == pytest.approx(crossings * once, rel=0.01)


@pytest.mark.parametrize("slope", [0, 1e-9])
def test_grazing_incidence_gives_bounded_material(slope):
    start = surface((-100, 0, 50 - 100 * slope), normal=(1, 0, 0))
    status, transport = propagate_between(
        slab("air", 0.3), start, [0, 0, -slope, 0, 1], surface((200, 0, 50), normal=(1, 0, 0))
    )
    assert status == Status.GOOD
    assert np.isfinite(transport.jacobian).all()
    assert np.sqrt(transport.process_noise[3, 3]) < 2e-3
    assert transport.parameters[4] == pytest.approx(1, rel=1e-3)


def test_a_looper_and_a_track_that_heads_away_get_named_statuses():
    solenoid, start = (
        empty("field: {kind: uniform, b: [0, 0, 1.5]}\n"),
        surface((0, 0, 0), (1, 0, 0)),
    )
    assert (
        propagate_between(solenoid, start, [0, 0, 0, 0, 1 / 0.03], surface((200, 0, 0), (1, 0, 0)))[
            0
        ]
        == Status.LOOPING
    )
    assert (
        propagate_between(empty(""), ORIGIN, [0, 0, 0, 0, 1], surface((0, 0, -100)))[0]
        == Status.UNREACHABLE
    )
