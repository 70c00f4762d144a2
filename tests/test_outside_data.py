"""Data that trackreco did not make: an ACTS simulation with its fit, and real hits and tracks.

The limits are the figures of docs/performance.md, to the digits that it gives.
"""

import numpy as np
import pytest
from chambers import barrel_comparison, chamber_figures
from general_finder import chamber_tracks_found, geant4_particles

import trackreco

from collisions import kaon_peak, pileup_figures
from helpers import reference_data
from outside import acts_comparison, acts_events, desy_figures

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def acts():
    return acts_events(reference_data("acts-telescope"))


def test_the_particles_of_acts_are_found(acts):
    finding = trackreco.evaluate(trackreco.find(acts))["finding"]
    assert finding["findable"] == 2500
    assert finding["efficiency"] == 1
    assert finding["ghosts"] == 0


@pytest.mark.parametrize("engine", ["general", "vector"])
def test_the_fit_agrees_with_that_of_acts(acts, engine):
    rms, error_ratios = acts_comparison(reference_data("acts-telescope"), acts, engine)
    assert rms.max() < 0.0245
    assert np.abs(error_ratios - 1).max() < 0.0035


@pytest.mark.filterwarnings("ignore:.*left out the column")
def test_the_tracks_of_a_cylindrical_drift_chamber_fit(tmp_path):
    figures = chamber_figures(reference_data("bes3"), tmp_path)
    assert figures.fitted == figures.tracks == 29
    assert 0.9 < figures.chi2_over_ndf < 1.05
    assert figures.curvature_ratio == pytest.approx(1, abs=0.015)
    assert figures.right_sides > 0.99


def test_the_fit_in_a_barrel_of_tables_and_cylinders_agrees_with_that_of_acts(tmp_path):
    tracks, fitted, core_widths = barrel_comparison(reference_data("acts-barrel"), tmp_path)
    assert fitted == tracks == 2000
    assert core_widths.max() < 0.08


def test_real_hits_of_an_unaligned_telescope():
    complete, mixed = desy_figures(reference_data("desy-telescope"))
    assert complete >= 0.9875
    assert mixed < 0.00065


@pytest.mark.parametrize(("beam_spot", "count"), [(False, 21), (True, 23)])
def test_pile_up_against_the_vertices_of_atlas(beam_spot, count):
    figures = pileup_figures(reference_data("acts-pileup"), beam_spot=beam_spot)
    assert figures.found == figures.vertices == count
    assert figures.largest_missed <= 5


@pytest.mark.parametrize(
    ("settings", "signal", "background"), [({}, 42, 3), ({"min_displacement": 16}, 38, 1)]
)
def test_a_kaon_peak_in_real_collisions(settings, signal, background):
    peak = kaon_peak(reference_data("cms-tracks"), **settings)
    assert peak.mass_err < 0.00085
    assert peak.mass == pytest.approx(0.497611, abs=peak.mass_err)
    assert peak.signal >= signal
    assert peak.background <= background


@pytest.mark.filterwarnings("ignore:.*left out the column")
def test_the_tracks_of_a_cylindrical_drift_chamber_are_found_among_all_fired_wires(tmp_path):
    matched, theirs, _ = chamber_tracks_found(reference_data("bes3"), tmp_path)
    assert theirs == 29 and matched >= 27


@pytest.mark.parametrize(
    ("name", "whole"), [("testbeam2", 0.98), ("water150-planes", 0.95), ("water150-volumes", 0.95)]
)
def test_tracks_of_geant4_are_found_whole_behind_absorbers(name, whole):
    particles = geant4_particles(reference_data("geant4"), name, 500)
    assert particles.whole[particles.is_primary].mean() > whole and particles.clones < 0.01
