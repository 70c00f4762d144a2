"""Data that trackreco did not make: an ACTS simulation with its fit, and real test-beam hits."""

import numpy as np
import pytest

import trackreco

from helpers import reference_data
from outside import acts_comparison, acts_events, desy_figures


@pytest.fixture(scope="module")
def acts():
    return acts_events(reference_data("acts-telescope"))


def test_the_particles_of_acts_are_found(acts):
    finding = trackreco.evaluate(trackreco.find(acts))["finding"]
    assert finding["findable"] == 2500
    assert finding["efficiency"] >= 0.995
    assert finding["ghost_rate"] <= 0.002


@pytest.mark.parametrize("engine", ["general", "vector"])
def test_the_fit_agrees_with_that_of_acts(acts, engine):
    rms, error_ratios = acts_comparison(reference_data("acts-telescope"), acts, engine)
    assert rms.max() < 0.1
    assert np.abs(error_ratios - 1).max() < 0.02


def test_real_hits_of_an_unaligned_telescope():
    complete, mixed = desy_figures(reference_data("desy-telescope"))
    assert complete >= 0.9
    assert mixed <= 0.02
