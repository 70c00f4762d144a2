from types import SimpleNamespace

import numpy as np
import pytest

import trackreco
from trackreco.finding.iterations.ca import PION_MASS, make_ca_plan
from trackreco.finding.seeding.triplet_fit import (
    BEND_ERROR,
    QopEstimate,
    ScatteringModel,
    doublet_between,
    fit_triplet,
    third_point_window,
)
from trackreco.finding.settings import FindSettings

from helpers import DIPOLE, geometry, planes

DETECTOR = geometry(f"{DIPOLE}medium: air\nplanes:\n{planes(2, gap=80)}{planes(1, first=2, z=330)}")
SCATTERING = ScatteringModel(
    make_ca_plan(DETECTOR, FindSettings()).x_over_x0[0, 1, 2], PION_MASS, 10.0
)


@pytest.fixture(scope="module")
def triplets():
    """Three points for each of some tracks, and the general engine's fit of them."""
    events = trackreco.simulate(DETECTOR, 150, ideal=True, momentum=(0.3, 5))
    events = trackreco.fit(trackreco.find(events, method="truth"), engine="general")
    point = {"errors": 0.01 * np.eye(3)[:2], "b_field": np.array([0.0, 1, 0])}
    return [
        (
            [
                SimpleNamespace(position=np.array(x), **point)
                for x in zip(e["hit_u"], e["hit_v"], (100, 180, 330))
            ],
            e,
        )
        for e in events.to_list()
        if e["track_status"]
    ]


def test_the_fit_of_a_kink_is_that_of_the_whole_filter(triplets):
    assert len(triplets) > 100
    for (a, b, c), event in triplets:
        (qop, variance), chi2, _ = fit_triplet(
            doublet_between(a, b), c, QopEstimate(0.0, 1e4), SCATTERING
        )
        error = np.sqrt(event["track_cov_qop_qop"][0])
        assert qop == pytest.approx(event["track_qop"][0], abs=0.3 * error)
        assert np.sqrt(variance - (BEND_ERROR * qop) ** 2) == pytest.approx(error, rel=0.06)
        assert np.sqrt(chi2) == pytest.approx(np.sqrt(event["track_chi2"][0]), abs=0.3)


@pytest.mark.parametrize("spread", [0, 4])
def test_a_window_holds_the_third_point(triplets, spread):
    layer = SimpleNamespace(
        low=np.full(3, 330.0), high=np.full(3, 330.0), variance=np.full(2, 1e-4)
    )
    for (a, b, c), event in triplets:
        qop = event["mchit_qop"][0]
        low, high = third_point_window(
            doublet_between(a, b), layer, qop - spread, qop + spread / 9, SCATTERING, 16.0
        )
        assert (low <= c.position[:2]).all()
        assert (c.position[:2] <= high).all()
        assert spread or high[1] - low[1] < 1.5 + 5 * abs(qop)
