import numpy as np
import pytest
from scipy.stats import landau

from helpers import geometry, planes, propagate_between, surface

START, GOAL = surface((0, 0, 0)), surface((0, 0, 400))
STRAIGHT = 0, 0, 0, 0, 2.0


def momentum_after(text, start=START, goal=GOAL, propagation_direction=1):
    detector = geometry(f"{text}\nplanes:\n{planes(2, 'bare', z=1000)}")
    return (
        1
        / propagate_between(detector, start, STRAIGHT, goal, "proton", propagation_direction)[
            1
        ].parameters[4]
    )


@pytest.mark.parametrize(
    ("shape", "length"),
    [
        ("size: [50, 60, 40]", 40),
        ("size: [50, 60, 40], u: [0, 0, 1]", 50),
        ("radius: 30, length: 45", 45),
        ("radius: 20, length: 45, u: [0, 0, 1]", 40),
    ],
)
@pytest.mark.parametrize("propagation_direction", [1, -1])
def test_a_volume_slows_a_track_as_that_length_of_medium_does(shape, length, propagation_direction):
    ends, inside = (
        (START, GOAL)[::propagation_direction],
        (START, surface((0, 0, length)))[::propagation_direction],
    )
    found = momentum_after(
        f"volumes: [{{material: water, centre: [0, 0, 200], {shape}}}]",
        *ends,
        propagation_direction,
    )
    wanted = momentum_after("medium: water", *inside, propagation_direction)
    assert found - 0.5 == pytest.approx(wanted - 0.5, rel=0.003)


def test_the_later_volume_holds_and_a_track_may_start_inside():
    nested = "volumes: [{material: water, size: [90, 90, 120]}, {material: vacuum, centre: [0, 0, 30], size: [9, 9, 20]}]"
    wanted = momentum_after("medium: water", goal=surface((0, 0, 40)))
    assert momentum_after(nested) == pytest.approx(wanted, rel=1e-5)


def test_a_track_past_a_volume_is_untouched():
    beside = "volumes: [{material: lead, centre: [31, 0, 200], radius: 30, length: 45}]"
    np.testing.assert_allclose(momentum_after(beside), 0.5)


@pytest.mark.parametrize("length", [2, 10])
def test_thin_straggling_is_the_core_of_landau_in_a_plane_as_in_a_volume(length):
    """ξ is 8.52 keV a mm of water over β². scipy's scale is πξ/2."""
    energy = np.hypot(2, 0.1057)
    core = np.diff(landau.ppf([0.158655, 0.841345]))[0] / 2 * np.pi / 2
    wanted = (core * 8.523e-6 * length * energy**2 / 4) ** 2 * (energy / 8) ** 2
    sensors, fast = f"planes:\n{planes(2, 'bare', z=1000)}", (0, 0, 0, 0, 0.5)
    for text in (
        f"{sensors}- {{material: water, thickness: {length}, centre: [0, 0, 200], size: 50}}",
        f"{sensors}volumes: [{{material: water, centre: [0, 0, 200], size: [50, 50, {length}]}}]",
    ):
        assert propagate_between(geometry(text), START, fast, GOAL, "mu")[1].process_noise[
            4, 4
        ] == pytest.approx(wanted, rel=0.02)
