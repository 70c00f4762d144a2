"""Finding without a trigger, and what the later stages make of it."""

import awkward as ak
import numpy as np
import pytest

import trackreco

from clocks import one_at_a_time
from helpers import (
    DIPOLE,
    TARGET,
    chambers,
    column,
    geometry,
    hits_of_tracks,
    planes,
    same,
    telescope,
    with_hits,
)

DETECTOR = telescope(6, DIPOLE + TARGET, sensor="slow_clock", z=200)
STREAM = {"preset": "collision", "interval": 100, "duration": "3 us"}
K0S = "K0S -> pi+ pi-"


def chain(events):
    return trackreco.decay(trackreco.vertex(trackreco.fit(trackreco.find(events))), decay=K0S)


@pytest.fixture(scope="module")
def stream():
    return chain(trackreco.simulate(DETECTOR, 5, **STREAM))


def test_a_slice_gives_what_its_collisions_give_one_at_a_time(stream):
    sliced, single = map(trackreco.evaluate, (stream, chain(one_at_a_time(DETECTOR, 5, **STREAM))))
    assert sliced["finding"]["findable"] == single["finding"]["findable"] > 2000
    assert sliced["finding"]["efficiency"] == pytest.approx(
        single["finding"]["efficiency"], abs=0.003
    )
    assert sliced["finding"]["clones"] <= single["finding"]["clones"]
    assert sliced["vertex"]["efficiency"] > 0.93
    assert sliced["decays"]["K0S"]["matched"] > 0.93 * single["decays"]["K0S"]["matched"] > 50
    assert sliced["decays"]["K0S"]["pull"]["length"]["core"] == pytest.approx(1, abs=0.2)


def test_vertices_and_decays_stay_within_their_collision(stream):
    numbers = stream.track_collision
    assert ak.all(
        numbers[stream.vertextrack_track] == stream.vertex_collision[stream.vertextrack_vertex]
    )
    assert ak.all(numbers[stream.daughter_track[:, ::2]] == numbers[stream.daughter_track[:, 1::2]])
    placed = stream.decay_vertex >= 0
    assert ak.all(
        stream.vertex_collision[stream.decay_vertex[placed]]
        == numbers[stream.daughter_track[:, ::2][placed]]
    )
    assert ak.all(stream.vertex_ntracks[:, 0] == ak.max(stream.vertex_ntracks, axis=1))


def test_collisions_count_up_in_time(stream):
    for entry in stream:
        t, owner = entry.hit_t[entry.trackhit_hit], entry.track_collision[entry.trackhit_track]
        means = np.bincount(owner, t) / np.bincount(owner)
        assert np.all(np.diff(means) > 0)


def test_neither_the_order_of_hits_nor_the_other_entries_matter(stream):
    assert same(chain(trackreco.simulate(DETECTOR, 1, first=2, **STREAM)), stream[2:3])
    one = trackreco.simulate(DETECTOR, 1, **STREAM)
    order = np.random.default_rng(0).permutation(len(one.hit_u[0]))
    shuffled = hits_of_tracks(trackreco.find(with_hits(one, ak.Array([order]))))[0]
    assert {frozenset(order[list(hits)]) for hits in shuffled} == hits_of_tracks(stream[:1])[0]


@pytest.mark.parametrize("method", ["ca", "ckf"])
def test_hits_without_a_time_serve_every_window(method):
    mixed = geometry(
        f"{DIPOLE}{TARGET}planes:\n{planes(4, 'slow_clock')}{planes(2, 'pix', 10, 500)}"
    )
    events = trackreco.simulate(
        mixed, 2, interval=100, duration=3000, tracks=2, momentum=2, ideal=True
    )
    found = trackreco.find(events, method=method)
    assert trackreco.evaluate(found)["finding"]["efficiency"] > 0.98
    assert ak.count(found.trackhit_hit) > 0.99 * ak.count(events.hit_u)


def test_a_hit_that_is_out_of_time_is_not_taken():
    events = trackreco.simulate(DETECTOR, 50, momentum=2, ideal=True)
    events["hit_t"] = events.hit_t + 40 * (events.hit_plane == 3)
    timed, untimed = trackreco.find(events), trackreco.find(events, times=False)
    assert ak.sum(untimed.hit_plane[untimed.trackhit_hit] == 3) == 50
    assert ak.all(timed.track_nhits == untimed.track_nhits - 1)
    assert "track_collision" not in untimed.fields


def test_slow_particles_stay_in_their_collision():
    precise = telescope(6, DIPOLE + TARGET, sensor="clock", gap=200, size=3000)
    events = trackreco.simulate(
        precise, 100, particle=["pi", "p"], momentum=(0.4, 2), tracks=3, ideal=True
    )
    assert not column(trackreco.find(events), "track_collision").any()


def test_drift_chambers_find_their_own_start_time():
    detector = geometry(f"{TARGET}defaults: {{momentum: 2}}\n{chambers('timed')}")

    def efficiency(start, **settings):
        events = trackreco.simulate(detector, 40, tracks=8, momentum=2, start_time=start)
        return trackreco.evaluate(trackreco.find(events, **settings))["finding"]["efficiency"]

    assert efficiency((100, 900)) > efficiency(None) - 0.02 > 0.85
    assert efficiency((100, 900), start_time="zero") < 0.1


def test_cosmic_rays_are_found():
    figures = trackreco.evaluate(
        trackreco.find(trackreco.simulate("trasgo", 10_000, preset="cosmics"))
    )
    assert figures["finding"]["efficiency"] > 0.98
    assert figures["finding"]["ghost_rate"] < 0.01
