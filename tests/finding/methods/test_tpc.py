"""The tracker for time projection chambers."""

import copy

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.hits import plane_indices
from trackreco.io.geometry.files import restore_geometry
from trackreco.numerics.jagged import parents_from_offsets

from helpers import column, geometry, hits_of_tracks, planes

ALICE = trackreco.load_geometry("alice")


@pytest.fixture(scope="module")
def collisions():
    return trackreco.find(trackreco.simulate(ALICE, 150, preset="pp", seed=41))


@pytest.mark.validation
def test_proton_collisions_meet_their_limits(collisions):
    finding = trackreco.evaluate(collisions)["finding"]
    assert 22 < finding["findable"] / len(collisions) < 28
    assert finding["sets"]["primary"]["efficiency"] > 0.999
    assert finding["ghost_rate"] < 0.01 and finding["clone_rate"] < 0.03


def test_tracks_cross_sectors_and_the_central_plane_and_reach_the_silicon():
    events = trackreco.simulate(ALICE, 10, tracks=100, momentum=(0.2, 1), ideal=True, seed=42)
    found = trackreco.find(events)
    truth = TrackMatching(found, ALICE)
    made = np.bincount(truth.particle_of_hit[truth.first_leg_hits])
    whole = truth.own_hits[truth.first_leg] > 0.95 * made[truth.particle[truth.first_leg]]
    assert whole.sum() > 0.98 * len(made)

    ids, owners = (
        column(found, "hit_plane")[truth.tracks.hit_rows],
        parents_from_offsets(truth.tracks.offsets),
    )
    z = ALICE.planes["centre"][plane_indices(truth.hits, ALICE)[truth.tracks.hit_rows], 2]
    assert np.sum((np.bincount(owners, z > 0) > 0) & (np.bincount(owners, z < 0) > 0)) > 3
    own = truth.particle_of_hit[truth.tracks.hit_rows] == truth.particle[owners]
    in_silicon = truth.first_leg_hits & (column(found, "hit_plane") < 1000)
    assert own[ids < 1000].sum() > 0.98 * in_silicon.sum() and own[ids < 1000].mean() > 0.99


@pytest.mark.validation
def test_a_crowded_sector_loses_few_tracks():
    """1,500 tracks within ten degrees of polar angle are as dense as 14,000 in all."""
    stored = copy.deepcopy(ALICE.stored())
    stored["yaml"]["presets"]["pbpb"]["sources"] = {
        "particles": "pi",
        "count": 1500,
        "momentum": [0.2, 2],
        "angle": ["75 deg", "85 deg"],
    }
    events = trackreco.simulate(restore_geometry(stored, "alice"), 1, preset="pbpb", seed=45)
    finding = trackreco.evaluate(trackreco.find(events))["finding"]
    assert finding["sets"]["primary"]["efficiency"] > 0.985
    assert finding["ghost_rate"] < 0.01 and finding["clone_rate"] < 0.03


def turned(ids, sectors):
    """The ids of the planes that stand so many sectors further round."""
    centres = ALICE.planes["centre"]
    spots = np.c_[centres[:, 0] + 1j * centres[:, 1], centres[:, 2]][ALICE.planes["id"] >= 0]
    known = ALICE.planes["id"][ALICE.planes["id"] >= 0]
    at = {tuple(spot.round(3)): i for spot, i in zip(spots, known)}
    turn = [np.exp(2j * np.pi * sectors / 18), 1]
    lookup = {i: at[tuple((spot * turn).round(3))] for spot, i in zip(spots, known)}
    return ak.unflatten([lookup[i] for i in ak.flatten(ids).tolist()], ak.num(ids))


@pytest.mark.parametrize("sectors", [1, 9])
def test_turning_an_event_gives_the_same_tracks(collisions, sectors):
    events = collisions[:20]
    other = trackreco.find(ak.with_field(events, turned(events.hit_plane, sectors), "hit_plane"))
    assert hits_of_tracks(other) == hits_of_tracks(events)


def test_a_decay_in_flight_makes_two_tracks():
    kaons = trackreco.simulate(ALICE, 1500, particle="K", momentum=(0.5, 1), seed=43)
    finding = trackreco.evaluate(trackreco.find(kaons))["finding"]
    assert finding["sets"]["secondary"]["findable"] > 100
    assert finding["efficiency"] > 0.99 and finding["ghost_rate"] < 0.005


@pytest.mark.parametrize("field", ["", "field: {kind: uniform, b: [0.5, 0, 0]}\n"])
def test_a_box_of_rows_in_a_beam_needs_no_settings(field):
    rows = planes(140, "pads", z=500, gap=8, size=[1200, 800])
    detector = geometry(f"{field}medium: argon\nplanes:\n{rows}")
    events = trackreco.simulate(detector, 20, preset="collision", seed=44)
    finding = trackreco.evaluate(trackreco.find(events), min_stations=40)["finding"]
    assert finding["efficiency"] > 0.99 and finding["ghost_rate"] < 0.01
    assert finding["clone_rate"] < 0.03
