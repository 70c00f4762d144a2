import numpy as np
import pytest

import trackreco
from trackreco.geometry.fields.evaluation import field_at
from trackreco.numerics.jit import kernel

from helpers import geometry, planes

PLAIN = geometry(
    "field: {kind: toroid, profile: [[200, 2], [800, 1]], fringe: 10,"
    f" outline: [[100, -500], [900, -500], [900, 500], [100, 500]]}}\nplanes:\n{planes(2)}"
)


@kernel
def gradient_at(magnet, point):
    return field_at(magnet, point).gradient


@pytest.mark.parametrize("name", ["hades", "trek", None])
def test_the_gradient_is_that_of_the_field_and_has_no_divergence(name):
    detector = trackreco.load_geometry(name) if name else PLAIN
    for point in np.random.default_rng(3).uniform(-1500, 1500, (200, 3)):
        steps = 1e-3 * np.eye(3)
        numerical = (detector.field(point + steps) - detector.field(point - steps)).T / 2e-3
        np.testing.assert_allclose(gradient_at(detector.magnet, tuple(point)), numerical, atol=1e-9)
        assert abs(np.trace(numerical)) < 1e-9


def test_the_field_circles_the_axis_within_its_outline():
    points = [(800, 0, 0), (0, 500, 0), (800, 0, 500), (800, 0, 2000), (0, 0, 0), (np.nan, 0, 0)]
    wanted = [(0, 1, 0), (-1.5, 0, 0), (0, 0.5, 0), (0, 0, 0), (0, 0, 0), (0, 0, 0)]
    np.testing.assert_allclose(PLAIN.field(points), wanted, atol=0.004)


def test_between_coils_the_field_is_straight():
    field = trackreco.load_geometry("trek").field([(1100, y, 0) for y in (-80, 0, 80)])
    np.testing.assert_allclose(field, [(0, 1.4, 0)] * 3, atol=0.015)
