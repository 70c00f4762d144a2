"""What the summary of `find` says about the hits that are on no track."""

import awkward as ak
import pytest

import trackreco
from trackreco.pipeline.hit_usage import causes_in_words, count_hits_on_tracks, share_in_words

from helpers import DIPOLE, TARGET, telescope, with_hits

GUN = "presets: {gun: {sources: {particles: mu, count: 1, momentum: [2, 5], angle: [0, 5 deg]}}}\n"


@pytest.fixture(scope="module")
def events():
    return trackreco.simulate(telescope(6, DIPOLE + TARGET + GUN), 40, ideal=True, seed=1)


def words(events, alignment_error=0.0):
    detector = events.attrs["trackreco"].geometry
    counts = count_hits_on_tracks(trackreco.find(events), detector)
    return share_in_words(counts) + causes_in_words(counts, detector, alignment_error)


def test_a_good_run_gets_its_share_alone(events):
    assert words(events) == ", 100 % of the hits on tracks"


def test_a_plane_that_is_out_of_place_is_named(events):
    moved = ak.with_field(events, events.hit_v + 30 * (events.hit_plane == 3), "hit_v")
    assert (
        words(moved)
        == ", 83 % of the hits on tracks; few are on plane 3: check position and resolution"
    )


def test_planes_without_hits_are_named_if_they_cost_the_tracks(events):
    assert "there are no hits on planes 2, 3, 4, 5" in words(
        with_hits(events, events.hit_plane < 2)
    )


def test_a_large_alignment_error_is_named(events):
    assert "--alignment-error so large" in words(with_hits(events, events.hit_plane < 2), 0.5)
