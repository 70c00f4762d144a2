"""Data that trackreco did not make: an ACTS simulation with its fit, and real test-beam hits."""

import numpy as np
import pytest

import trackreco

from collisions import kaon_peak, pileup_figures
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


@pytest.mark.parametrize("beam_spot", [False, True])
def test_pile_up_against_the_vertices_of_atlas(beam_spot):
    figures = pileup_figures(reference_data("acts-pileup"), beam_spot=beam_spot)
    assert figures.found >= 20
    assert figures.largest_missed < 17
    assert figures.vertices <= 28


def test_a_kaon_peak_in_real_collisions():
    peak = kaon_peak(reference_data("cms-tracks"))
    assert peak.mass == pytest.approx(0.497611, abs=0.002)
    assert peak.signal >= max(40, 5 * peak.background)
