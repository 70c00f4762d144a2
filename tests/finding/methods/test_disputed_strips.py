"""What the cellular automaton settles by whole fits, and tracks that skip several stations."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco.core.yaml_source import parse_yaml
from trackreco.evaluation.matching import TrackMatching
from trackreco.finding.methods.ca import finder, refits
from trackreco.io.geometry.files import restore_geometry

from hard_workloads import WORKLOADS, measure
from helpers import DIPOLE, TARGET, column, telescope, with_hits

CROWDED = WORKLOADS["cbm-hard"].geometry()


@pytest.fixture(scope="module")
def twins():
    """Pairs of pions of one momentum, in a narrow cone, so that their strips cross everywhere."""
    cone = "{particles: pi+, count: 2, momentum: 4, angle: [0, 2 mrad], direction: [0.1, 0.1, 1]}"
    stored = CROWDED.stored()
    stored = stored | {
        "yaml": stored["yaml"] | {"presets": {"gun": {"sources": parse_yaml(cone, "").data}}}
    }
    return trackreco.simulate(restore_geometry(stored, ""), 400, seed=1)


def ghosts(events, **settings):
    return trackreco.evaluate(trackreco.find(events, method="ca", **settings))["finding"]["ghosts"]


def test_like_tracks_get_their_own_strips_back(twins, monkeypatch):
    with_swaps = ghosts(twins)
    monkeypatch.setattr(finder, "swap_sides", lambda *_: None)
    assert with_swaps < 0.7 * ghosts(twins)


def test_the_pointing_of_primaries_has_two_degrees_of_freedom(monkeypatch):
    added, add = [], refits._add_target_chi2

    def record(pointing, tracks, numbers, cost):
        added.append(np.zeros(len(cost)))
        add(pointing, tracks, numbers, added[-1])

    def fit_all(workspace, refitter):
        refitter.cost(workspace.found.hits[(workspace.found.hits >= 0).all(axis=1)])

    monkeypatch.setattr(refits, "_add_target_chi2", record)
    monkeypatch.setattr(finder, "swap_sides", fit_all)
    trackreco.find(trackreco.simulate(CROWDED, 1000, ideal=True, momentum=(2, 10)), method="ca")
    assert np.median(added[0]) == pytest.approx(2 * np.log(2), rel=0.2)


def test_a_triplet_with_a_strip_in_doubt_is_kept_only_on_request():
    events = trackreco.simulate(CROWDED, 3, preset="central", seed=1)

    def ghost_share_of_triplets(**settings):
        found = trackreco.find(events, method="ca", **settings)
        return (TrackMatching(found, CROWDED).particle < 0)[
            column(found, "track_nhits") == 3
        ].mean()

    assert ghost_share_of_triplets() < ghost_share_of_triplets(min_hits=3)


@pytest.mark.parametrize("head", [DIPOLE + TARGET, DIPOLE])
def test_a_track_may_skip_four_stations(head):
    events = trackreco.simulate(telescope(head=head), 100, momentum=(2, 5), seed=1)
    events = with_hits(events, (events.hit_plane < 2) | (events.hit_plane > 5))
    events = events[ak.num(events.hit_plane) == 4]  # The others leave through the sides.
    assert (column(trackreco.find(events, method="ca"), "track_nhits") == 4).sum() > 0.97 * len(
        events
    )


@pytest.mark.validation
def test_events_of_mostly_ghost_hits():
    # The reference set is known to 0.03 % here, and the clones to 0.005 %. Their limits allow 2 σ.
    finding, _ = measure(WORKLOADS["cbm-hard"], 100, seed=31)
    assert finding["efficiency"] > 0.993 and finding["sets"]["reference"]["efficiency"] > 0.9944
    assert finding["ghost_rate"] < 0.005 and finding["clone_rate"] < 0.0003
