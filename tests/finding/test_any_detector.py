"""The default finder on random detectors, and on the built-in ones that only it can take."""

import pytest

import trackreco

from random_detectors import make_case, score

pytestmark = pytest.mark.validation


def test_most_random_detectors_pass_and_none_is_refused_or_far_off():
    scores = [score(make_case(1, index)) for index in (1, 3, 4, 5, 9, 10, 12, 13, 14, 15, 22, 23)]
    assert sum(one.passed for one in scores) >= 10
    assert min(one.efficiency for one in scores) > 0.9


@pytest.mark.parametrize(
    ("name", "preset", "count"),
    [
        ("straws", "collision", 8),
        ("straws", "cosmics", 20),
        ("barrel", "collision", 3),
        ("barrel", "cosmics", 100),
    ],
)
def test_barrels_of_wires_and_of_modules(name, preset, count):
    found = trackreco.find(trackreco.simulate(name, count, preset=preset, seed=5))
    figures = trackreco.evaluate(found)["finding"]
    assert figures["efficiency"] > 0.94 and figures["ghost_rate"] < 0.04  # of about 100
