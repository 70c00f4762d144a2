import json

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco.evaluation.accumulators import Distribution
from trackreco.evaluation.peaks import fit_peak
from trackreco.event_model.events import collection_of

from helpers import BEAM, DIPOLE, telescope


def finding(makers, tracks, count=10):
    """Each particle has a hit on every plane, in order."""
    size = len(makers)
    hits = {
        "hit_plane": [np.arange(size) % count],
        "hit_mc": [makers],
        "hit_u": [[0.0] * size],
        "hit_v": [[0.0] * size],
    }
    links = {
        "trackhit_hit": [[h for t in tracks for h in t]],
        "trackhit_track": [[i for i, t in enumerate(tracks) for _ in t]],
    }
    events = ak.Array({"event": [0], **hits, **links, "track_status": [[0] * len(tracks)]})
    return trackreco.evaluate(events, telescope(count))["finding"]


def test_one_found_twice_and_a_mixed_track():
    figures = finding([0] * 10 + [1] * 10, [range(5), range(5, 10), [0, 1, 12, 13]])
    assert (figures["efficiency"], figures["clones"], figures["ghosts"]) == (0.5, 1, 1)
    assert figures["ghost_rate"] == figures["clone_rate"] == pytest.approx(1 / 3)


def test_the_edges_of_matching_and_of_being_found():
    makers = [0] * 10 + [-1] * 10
    assert finding(makers, [[*range(7), 17, 18, 19]])["efficiency"] == 1
    assert finding(makers, [[*range(6), 17, 18, 19]])["ghosts"] == 1
    short = finding(makers, [range(4)])
    assert (short["efficiency"], short["ghosts"]) == (0, 0)


def test_efficiency_without_particles_is_null():
    figures = finding([-1] * 4, [])
    assert json.dumps([figures["efficiency"], figures["ghost_rate"]]) == "[null, null]"


def test_a_later_leg_is_no_clone():
    detector = telescope(4, DIPOLE + BEAM, sensor="bare", z=20, gap=20, size=2000)
    events = trackreco.simulate(detector, 1, momentum=0.15, particle="pi+", ideal=True, seed=1)
    events = ak.Array(
        {f: events[f][:, :7] if collection_of(f) == "mchit" else events[f] for f in events.fields},
        attrs=events.attrs,
    )
    events = ak.Array(
        {
            f: events[f][events.hit_mchit < 7] if collection_of(f) == "hit" else events[f]
            for f in events.fields
        },
        attrs=events.attrs,
    )
    assert events.mchit_dir.to_list() == [[1] * 4 + [-1] * 3]
    assert trackreco.find(events, method="truth").track_nhits.to_list() == [[4]]
    events["trackhit_hit"], events["trackhit_track"] = (
        ak.argsort(events.hit_mchit),
        ak.Array([[0] * 4 + [1] * 3]),
    )
    events["track_status"] = ak.Array([[0, 0]])
    figures = trackreco.evaluate(events)["finding"]
    assert (figures["efficiency"], figures["clones"], figures["later_legs"]) == (1, 0, 1)


def test_without_truth_there_are_residuals_and_chi2():
    events = trackreco.fit(trackreco.find(trackreco.simulate("telescope", 3000, ideal=True)))
    figures = trackreco.evaluate(events[[f for f in events.fields if "mc" not in f]])
    assert "finding" not in figures
    assert figures["fit"]["chi2_over_ndf"] == pytest.approx(1, abs=0.04)
    widths = [
        plane["pull"][name]["core"] for plane in figures["residuals"].values() for name in "uv"
    ]
    assert widths == pytest.approx([1] * 16, abs=0.07)


def test_distributions_add_up_and_match_numpy():
    values = 3e-4 * np.random.default_rng(0).standard_t(3, 50_000)
    summary = (Distribution(values[:100]) + Distribution(np.append(values[100:], np.nan))).summary()
    low, high = np.quantile(values, [0.158655, 0.841345])
    assert (summary["count"], summary["mean"], summary["std"]) == pytest.approx(
        (50_000, values.mean(), values.std())
    )
    assert summary["core"] == pytest.approx((high - low) / 2, rel=1e-3)


def test_a_peak_is_fitted_where_it_is_and_only_where_there_is_one():
    random = np.random.default_rng(1)
    background = random.uniform(-0.03, 0.03, 3000)
    offsets = np.append(background, random.normal(0.004, 0.002, 1000))
    peak = fit_peak(offsets, np.ones(len(offsets)), 0.002)
    assert peak["offset"] == pytest.approx(0.004, abs=3 * peak["mass_err"])
    assert 6e-5 < peak["mass_err"] < 1.2e-4
    assert (peak["width"], peak["signal"], peak["background"]) == pytest.approx(
        (0.002, 1000, 600), rel=0.1
    )
    assert fit_peak(background, np.ones(3000), 0.002) is None
