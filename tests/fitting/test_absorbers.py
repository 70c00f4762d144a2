"""Fits through thick absorbers, on Geant4 samples and on particles that nearly stop."""

import numpy as np
import pytest
from absorbers import absorber_figures

import trackreco

from figures import core, track_pulls
from helpers import DIPOLE, column, geometry, planes, reference_data

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("sample", ["iron", "water150"])
def test_geant4_gives_the_same_pulls_for_planes_and_volumes(sample):
    folder = reference_data("geant4")
    cores, failures = absorber_figures(folder, sample, "planes")
    np.testing.assert_allclose(cores, absorber_figures(folder, sample, "volumes")[0], atol=0.05)
    assert failures.max() <= 0.003


def test_muons_that_nearly_range_out_in_magnetised_iron_are_fitted():
    plates = "- {material: iron, thickness: 100, centre: [0, 0, 200], size: 3000, repeat: {count: 6, shift: [0, 0, 200]}}"
    detector = geometry(f"{DIPOLE}planes:\n{planes(7, gap=200, size=3000)}\n{plates}")
    events = trackreco.simulate(detector, 2000, tracks=1, particle="mu", momentum=(0.7, 1), seed=1)
    fitted = trackreco.fit(trackreco.find(events, method="truth"), particle="mu")
    # Without a rising limit on the material's effects, a tenth fail. Some still curl up in the iron.
    assert np.mean(column(fitted, "track_status") != 0) < 0.04
    assert [core(row) for row in track_pulls(fitted)] == pytest.approx(np.ones(5), abs=0.15)
