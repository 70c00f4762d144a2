"""The beam spot, and the calorimeter's energy."""

import copy

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import Collection
from trackreco.io.geometry.files import restore_geometry

from helpers import DIPOLE, SOLENOID, TARGET, barrel, column, geometry, same, telescope, true_tracks

HPS = trackreco.load_geometry("hps")


def uncorrected():
    stored = copy.deepcopy(HPS.stored())
    stored["yaml"]["sensors"]["ecal"]["corrected"] = False
    return restore_geometry(stored, "hps")


@pytest.fixture(scope="module")
def electrons():
    return trackreco.find(
        trackreco.simulate(HPS, 8000, ideal=True, seed=51), method="truth", min_hits=10
    )


def is_honest(fitted, detector):
    figures = check_pulls(fitted, detector)
    assert figures.success > 0.999 and figures.chi2_over_ndf == pytest.approx(1, abs=0.03)
    return np.abs(figures.widths - 1).max() < 0.04 and np.abs(figures.means).max() < 0.06


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.validation
def test_the_energy_gives_the_weighted_mean(electrons, corrected):
    """Where the calorimeter's energy holds: at the first hit, or else at its own face."""
    detector = HPS if corrected else uncorrected()
    events = (
        electrons
        if corrected
        else trackreco.find(
            trackreco.simulate(detector, 8000, ideal=True), method="truth", min_hits=10
        )
    )
    plain, bound = (trackreco.fit(events, at="ecal", constrain=c) for c in ([], "energy"))
    used, name = column(bound, "track_energy_weight") == 1, "track" if corrected else "state"
    reached = column(plain, "state_status") == 0
    assert used.sum() > 0.97 * reached.sum() > 3000
    used &= reached
    energy = ak.to_numpy(ak.flatten(bound.hit_amp[bound.track_cluster]))[used]
    weight = 1 / ((0.029**2 / energy + 0.025**2) / energy**2)
    own = 1 / column(plain, f"{name}_cov_qop_qop")[used]
    mean = (own * np.abs(column(plain, f"{name}_qop")[used]) + weight / energy) / (own + weight)
    errors = np.sqrt(column(bound, f"{name}_cov_qop_qop")[used])
    assert np.median(errors * np.sqrt(own + weight)) == pytest.approx(1, abs=0.01)
    assert np.median(np.abs(np.abs(column(bound, f"{name}_qop")[used]) - mean) / errors) < 0.1
    assert np.array_equal(
        column(bound, "track_ndf") - column(plain, "track_ndf"),
        column(bound, "track_energy_weight"),
    )
    assert is_honest(bound, detector)


def test_a_cluster_of_the_wrong_energy_or_place_is_not_used(electrons):
    events, on_it = electrons[:300], electrons[:300].hit_plane >= 900
    plain = trackreco.fit(events)
    for name, changed in ("hit_amp", events.hit_amp * 0.2), ("hit_v", events.hit_v + 30 * on_it):
        fitted = trackreco.fit(ak.with_field(events, changed, name), constrain="energy")
        assert column(fitted, "track_energy_weight").mean() < 0.02
        kept = column(fitted, "track_energy_weight") == 0
        assert np.array_equal(column(fitted, "track_qop")[kept], column(plain, "track_qop")[kept])
        assert (column(fitted, "track_cluster") >= 0).mean() == pytest.approx(
            0.7 * (name == "hit_amp"), abs=0.2
        )


@pytest.mark.parametrize(
    "detector",
    [
        telescope(head=DIPOLE + "target: {sigma: [0.02, 0.05, 0]}\n"),
        geometry(
            f"{SOLENOID}target: {{centre: [1, 0, 5], sigma: [0.01, 0.01, 10]}}\nplanes:\n{barrel()}"
        ),
    ],
    ids=["foil", "collider"],
)
def test_the_beam_spot_sharpens_tracks_honestly(detector):
    events = trackreco.find(
        trackreco.simulate(detector, 8000, ideal=True, momentum=(0.5, 5)),
        method="truth",
        min_hits=5,
    )
    plain, bound = (trackreco.fit(events, at="target", constrain=c) for c in ([], "beam"))
    assert is_honest(bound, detector) and column(bound, "track_beam_weight").mean() > 0.999
    assert (column(bound, "track_ndf") - column(plain, "track_ndf")).mean() == pytest.approx(
        2, abs=0.01
    )
    assert column(bound, "track_beam_chi2").mean() == pytest.approx(2, abs=0.1)
    assert np.median(column(bound, "track_cov_du_du") / column(plain, "track_cov_du_du")) < 0.8
    for fitted in plain, bound:
        pulls = trackreco.evaluate(fitted)["states"]["target"]["pull"]
        assert [pulls[name]["std"] for name in PARAMETER_NAMES] == pytest.approx([1] * 5, abs=0.05)


def test_a_track_from_elsewhere_is_left_free():
    events = true_tracks(telescope(head=DIPOLE + TARGET), 200, momentum=(1, 5))
    moved = telescope(head=DIPOLE + "target: {centre: [0, 8, 0], sigma: [0.3, 0.3, 1]}\n")
    fitted, plain = (
        trackreco.fit(events, moved, constrain="beam"),
        trackreco.fit(events, engine="general"),
    )
    assert (
        not column(fitted, "track_beam_weight").any()
        and column(fitted, "track_beam_chi2").min() > 25
    )
    assert np.allclose(
        Collection(fitted, "track").matrix(PARAMETER_NAMES),
        Collection(plain, "track").matrix(PARAMETER_NAMES),
    )


def test_everything_goes_together_and_a_plain_fit_takes_it_away(electrons):
    options = {"constrain": "beam,energy", "helix": "perigee,kaltest", "kinks": True}
    fitted = trackreco.fit(
        electrons[:3000], **options, method="daf", residuals=True, second_order=True
    )
    pulls = trackreco.evaluate(fitted)["fit"]["pull"]
    assert [pulls[name]["core"] for name in PARAMETER_NAMES] == pytest.approx([1] * 5, abs=0.07)
    assert same(trackreco.fit(fitted), trackreco.fit(electrons[:3000]))
    assert (
        trackreco.fit(electrons[:0], **options).fields
        == trackreco.fit(electrons[:9], **options).fields
    )
    with pytest.raises(InputError, match="pulled to the beam spot"):
        trackreco.vertex(fitted)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"constrain": "beam"}, "no target with a size"),
        ({"constrain": "energy"}, "has no calorimeter"),
        ({"kinks": True, "direction": "backward"}, "need a forward fit"),
        ({"helix": "perigee", "engine": "vector"}, "general engine is needed"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.fit(true_tracks(telescope(), 2), **settings)
