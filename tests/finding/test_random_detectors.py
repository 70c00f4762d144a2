"""The generator of random ordinary detectors, on which benchmarks/random_detectors.py tries `find`."""

import awkward as ak
import pytest

from random_detectors import make_case, score


@pytest.mark.parametrize("index", range(8))
def test_the_true_tracks_pass(index):
    result = score(make_case(1, index), method="truth")
    assert (result.efficiency, result.ghosts, result.clones) == (1, 0, 0)
    assert 120 < result.findable < 300


def test_a_case_depends_only_on_its_numbers():
    one, again, other = make_case(1, 1), make_case(1, 1), make_case(2, 1)
    assert one.yaml == again.yaml != other.yaml
    assert ak.array_equal(one.events["hit_u"], again.events["hit_u"])
    assert "presets" not in one.yaml


def test_tracks_that_are_not_found_fail():
    result = score(make_case(1, 1), method="truth", min_hits=100)
    assert result.efficiency == 0 and not result.passed
