"""The options for comparing methods."""

import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.fitting.studies.update_forms import UPDATE_FORMS

from helpers import column, same, sigmas_apart, telescope, true_tracks

SAME_FIT = [
    *({"update": form} for form in UPDATE_FORMS),
    {"update": "conventional", "start_errors": [100, 100, 1, 1, 10]},
    {"method": "global"},
    {"direction": "backward"},
    {"direction": "backward", "update": "joseph", "smoothing": False},
]


@pytest.fixture(scope="module", params=["hades", "trek", "no field"])
def sample(request):
    if request.param == "no field":
        events, settings = true_tracks(telescope(6, "medium: air\n"), 100), {"momentum": 1}
    else:
        events, settings = true_tracks(request.param, 150, seed=8), {"at": []}
        settings["particle"] = "pi" if request.param == "hades" else "mu"
    return events, settings, trackreco.fit(events, engine="general", **settings)


@pytest.mark.parametrize("options", SAME_FIT, ids=str)
def test_every_way_of_solving_gives_one_fit(sample, options):
    events, settings, wanted = sample
    found = trackreco.fit(events, **settings, **options)
    tolerance = 0.05 if "direction" in options else 1e-3
    assert np.sqrt(np.mean(sigmas_apart(wanted, found) ** 2)) < tolerance
    for name in "track_cov_u_u", "track_cov_dv_dv", "track_chi2":
        assert np.median(np.abs(column(found, name) / column(wanted, name) - 1)) < tolerance / 5


def test_without_smoothing_the_state_is_at_the_last_hit():
    fitted = trackreco.fit(true_tracks(telescope(), 3000, momentum=(2, 5)), smoothing=False)
    assert np.mean(column(fitted, "track_plane") == 7) > 0.9
    pulls = trackreco.evaluate(fitted)["fit"]["pull"].values()
    np.testing.assert_allclose([pull["std"] for pull in pulls], 1, atol=0.05)


def test_one_iteration_is_taken_as_it_is():
    events = true_tracks("trek", 200)
    once, settled = (trackreco.fit(events, iterations=n, at=[]) for n in (1, 20))
    assert np.nanmedian(np.abs(sigmas_apart(settled, once))) > 0.2
    assert same(settled, trackreco.fit(events, at=[]))


def test_scattering_and_energy_loss_can_be_switched_off():
    events = true_tracks(telescope(), 200, particle="proton", momentum=(0.5, 0.6))
    bare = telescope(sensor="pix", more="material: vacuum")
    off = trackreco.fit(events, particle="proton", scattering=False, energy_loss=False)
    assert (
        np.abs(
            sigmas_apart(off, trackreco.fit(events, bare, particle="proton", engine="general"))
        ).max()
        < 0.05
    )
    on, no_loss = (
        trackreco.fit(events, particle="proton", engine="general", energy_loss=x)
        for x in (True, False)
    )
    assert 0.001 < np.median(column(no_loss, "track_qop") / column(on, "track_qop")) - 1 < 0.01


def test_the_field_can_be_scaled_or_replaced():
    events = true_tracks(telescope(sensor="bare"), 50, momentum=(2, 5))
    qop = column(trackreco.fit(events), "track_qop")
    for options, factor in ({"field_scale": -2}, -0.5), ({"constant_field": [0, "5 kG", 0]}, 2):
        np.testing.assert_allclose(
            column(trackreco.fit(events, **options), "track_qop"), factor * qop, rtol=1e-3
        )
    with pytest.raises(InputError, match="--momentum"):
        trackreco.fit(events, field_scale=0)


def test_segment_points_lose_little():
    events = true_tracks("hades", 600, seed=9)
    points = trackreco.fit(events, particle="pi", measurements="segments")
    assert np.median(column(points, "track_ndf")) == 2 * 4 + 2 - 5
    assert np.nanmedian(np.abs(sigmas_apart(points, trackreco.fit(events, particle="pi")))) < 0.15
    assert trackreco.evaluate(points)["fit"]["chi2_over_ndf"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "global", "update": "ud"}, "no 'update'"),
        ({"measurements": "segments"}, "no wires"),
        (
            {"engine": "vector", "method": "daf"},
            "general engine is needed for the setting 'method'",
        ),
        ({"particle": "pi,truth"}, "stands alone"),
        ({"at": "9"}, "unknown plane '9'.*choose from pix, 0"),
        ({"unbiased": True}, "'at'"),
        ({"temperatures": []}, "temperatures"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.fit(true_tracks(telescope(), 1), **options)


def test_a_plain_fit_is_the_same_alone_and_in_batches():
    """Asking for a state takes the engine through batches. Some of these tracks need the scan."""
    events = trackreco.find(trackreco.simulate("trek", 6000, preset="kaons", seed=9))
    alone, batched = (trackreco.fit(events, at=at) for at in ([], "target"))
    assert np.array_equal(column(alone, "track_status"), column(batched, "track_status"))
    assert np.nanmax(np.abs(sigmas_apart(alone, batched))) < 1e-6
