"""Hits that two particles make on one double-ended strip."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco.core.units import SPEED_OF_LIGHT

from hard_workloads import WORKLOADS, measure
from helpers import column, hits_of_tracks, with_hits

SIGNAL_SPEED, DEPTHS = 180, (100, 700, 1300, 1900)
HEAD = "sensors: {rpc: {kind: double_ended, pitch: 50, time_resolution: 100 ps, signal_speed: 180, material: glass, thickness: 2}}\n"


@pytest.fixture(scope="module")
def parallel_strips(tmp_path_factory):
    path = tmp_path_factory.mktemp("strips") / "strips.yaml"
    entries = (
        f"- {{id: {k}, sensor: rpc, centre: [0, 0, {z}], size: 1500}}\n"
        for k, z in enumerate(DEPTHS)
    )
    path.write_text(f"{HEAD}planes:\n{''.join(entries)}")
    return trackreco.load_geometry(path)


def event_of(*lines, delays=(0, 0, 0, 0)):
    """The hits of particles as fast as light, each given by its x and y on the outer planes."""
    strips = {}
    for first, last in np.array(lines, float):
        length = np.hypot(np.linalg.norm(last - first), DEPTHS[-1] - DEPTHS[0])
        for plane, fraction in enumerate(np.linspace(0, 1, len(DEPTHS))):
            (x, y), t = first + fraction * (last - first), fraction * length / SPEED_OF_LIGHT
            times = t + delays[plane] + (750 + np.array([y, -y])) / SIGNAL_SPEED
            key = plane, int((x + 750) // 50)
            strips[key] = np.minimum(times, strips.get(key, np.inf))
    (planes, numbers), (low, high) = zip(*strips), np.transpose(list(strips.values()))
    hits = {"plane": planes, "strip": numbers, "t_low": low, "t_high": high}
    return ak.Array(
        {"event": [0], **{f"hit_{name}": [list(values)] for name, values in hits.items()}}
    )


def test_a_merged_hit_is_given_to_neither_track(parallel_strips):
    # They share a strip on the last plane, 120 mm apart. Its hit has the index 3.
    event = event_of([(-275, 0), (25, 0)], [(325, 300), (25, 120)])
    found = trackreco.find(event, parallel_strips, method="ca")
    assert hits_of_tracks(found) == [{frozenset({0, 1, 2}), frozenset({4, 5, 6})}]


def test_merged_hits_confirm_tracks_of_two_hits(parallel_strips):
    # They share the strips of the first two planes.
    event = event_of([(20, -300), (-20, -300)], [(30, 200), (85, 350)])
    assert len(event.hit_plane[0]) == 6
    found = trackreco.find(event, parallel_strips, method="ca")
    assert hits_of_tracks(found) == [{frozenset({2, 3}), frozenset({4, 5})}]
    assert (column(trackreco.fit(found, method="timtrack", momentum=1), "track_status") == 0).all()
    assert (
        column(trackreco.find(event, parallel_strips, method="ca", min_hits=3), "track_nhits") >= 3
    ).all()


def test_times_that_are_not_calibrated_lose_no_track(parallel_strips):
    event = event_of([(-275, 0), (25, 0)], [(325, 300), (625, 420)], delays=(4, 0, -3, -6))
    event = with_hits(event, [list(range(7))])  # The hole puts the event in doubt.
    found = trackreco.find(event, parallel_strips, method="ca")
    assert hits_of_tracks(found) == [{frozenset(range(4)), frozenset({4, 5, 6})}]


def test_several_cosmic_rays_at_once():
    finding, _ = measure(WORKLOADS["trasgo-hard"], 3000, seed=31)
    assert finding["efficiency"] > 0.95 and finding["ghost_rate"] < 0.015
