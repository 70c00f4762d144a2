"""The tree of sensors must return every sensor that a road touches, and few others."""

import numpy as np
import pytest

from trackreco.geometry.sensor_tree import Road, build_sensor_tree, sensors_on_road
from trackreco.geometry.surfaces.shapes import points_on
from trackreco.numerics.jit import kernel

from helpers import barrel, cylinders, geometry, straw_layers


@kernel
def on_road(tree, middle, half_chord, spread, wanted_before, out):
    return sensors_on_road(tree, Road(middle, half_chord, spread, 0.0), wanted_before, out)


@pytest.mark.parametrize(
    "text", [f"planes:\n{barrel()}cylinders:\n{cylinders(first=1000)}", f"wires:\n{straw_layers()}"]
)
def test_a_road_through_a_sensor_finds_it(text):
    detector, rng = geometry(text), np.random.default_rng(0)
    tree, planes = build_sensor_tree(detector), detector.planes
    out, wanted, counts = np.zeros(len(planes), int), np.arange(len(planes) + 1), []
    assert sorted(tree.leaves) == list(range(len(planes)))
    for index in rng.integers(0, len(planes), 200):
        u, v = rng.uniform(-1, 1, (2, 1)) * planes["half_size"][index, :, None]
        half_chord, spread, turn = rng.normal(0, 5, 3), rng.normal(0, 3, (2, 3)), rng.uniform(0, 7)
        offset = (
            half_chord * rng.uniform(-1, 1) + 0.99 * np.array([np.cos(turn), np.sin(turn)]) @ spread
        )
        middle = points_on(planes, np.array([index]), u, v)[0] + offset
        road = tuple(middle), tuple(half_chord), tuple(map(tuple, spread))
        counts.append(on_road(tree, *road, wanted, out))
        assert index in out[: counts[-1]]
        assert on_road(tree, *road, 0 * wanted, out) == 0
    assert np.mean(counts) < 15
