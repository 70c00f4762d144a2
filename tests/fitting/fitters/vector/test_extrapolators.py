import numpy as np
import pytest
from scipy.integrate import solve_ivp

import trackreco
from trackreco import InputError
from trackreco.fitting.fitters.vector.extrapolators import EXTRAPOLATORS
from trackreco.fitting.fitters.vector.station_table import make_station_table

from helpers import CURVED, column, sigmas_apart, telescope

SLOPES = np.array([0.3, -0.2])
FIELDS = np.array([[0.1, 0.8, 0.3], [0.2, 1.0, 0.1], [0.15, 0.9, -0.2]])


def error(name, bend, fields=FIELDS):
    """Against the Lorentz force, integrated by scipy through the same parabola."""
    parabola = np.polyfit([0, 0.5, 1], fields, 2)

    def motion(z, y):
        direction = np.array([*y[2:], 1])
        push = np.cross(direction, [z * z, z, 1] @ parabola) * np.linalg.norm(direction) * bend
        return [*y[2:], *(push[:2] - y[2:] * push[2])]

    exact = solve_ivp(motion, (0, 1), [0, 0, *SLOPES], rtol=1e-12, atol=1e-14).y[:, -1]
    mean, change = EXTRAPOLATORS[name].across(SLOPES, bend, fields)
    return np.abs(
        np.array([*(SLOPES + mean * bend), *(SLOPES + change * bend)], float) - exact
    ).max()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_error_of_each_order_is_of_the_next(order):
    assert error(f"analytic-{order}", 0.02) / error(f"analytic-{order}", 0.01) == pytest.approx(
        2 ** (order + 1), rel=0.05
    )


def test_the_light_form_is_of_third_order_in_a_field_along_y():
    fields = FIELDS * [0, 1, 0]
    assert error("analytic-light", 0.1, fields) == pytest.approx(error("analytic-3", 0.1, fields))


@pytest.mark.validation
def test_the_light_form_finds_the_main_direction_of_the_field():
    sideways = telescope(head=CURVED.replace("width: 700", "width: 700, angle: 70 deg"))
    events = trackreco.find(trackreco.simulate(sideways, 2000, ideal=True), method="truth")
    exact, light = trackreco.fit(events), trackreco.fit(events, extrapolator="analytic-light")
    assert column(light, "track_engine").mean() > 0.95
    assert 0 < np.sqrt(np.mean(sigmas_apart(exact, light) ** 2)) < 0.1


@pytest.mark.validation
def test_order_3_and_the_light_form_match_runge_kutta_on_cbm():
    events = trackreco.find(trackreco.simulate("cbm", 10, preset="central"), method="truth")
    widths = {
        name: trackreco.evaluate(trackreco.fit(events, extrapolator=name))["fit"]["resolution"][
            "dp_over_p"
        ]["core"]
        for name in ("runge-kutta", "analytic-3", "analytic-light", "analytic-central")
    }
    assert widths["analytic-3"] == pytest.approx(widths["runge-kutta"], rel=0.02)
    assert widths["analytic-light"] == pytest.approx(widths["runge-kutta"], rel=0.02)
    assert widths["analytic-central"] > 1.5 * widths["runge-kutta"]


def test_polynomials_report_their_error_and_a_rough_field_goes_to_the_general_engine():
    rough = telescope(
        head="field: {kind: dipole, width: 40, profile: [[0, 0], [330, 1], [370, 0.2], [900, 0]]}\n",
        size=200,
    )
    assert (
        make_station_table(telescope(head=CURVED)).field_error
        < 1e-3
        < 1e-2
        < make_station_table(rough).field_error
    )
    events = trackreco.find(trackreco.simulate(rough, 200, ideal=True, momentum=2), method="truth")
    assert column(trackreco.fit(events), "track_engine").mean() < 0.1


def test_the_general_engine_has_no_analytic_extrapolator(collisions):
    with pytest.raises(InputError, match="vector engine"):
        trackreco.fit(collisions, engine="general", extrapolator="analytic-3")
