"""The grid of hits, against a search through all of them."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from trackreco.event_model.hits import Hits
from trackreco.finding.hit_index import columns_near, hits_near, make_hit_index, measure_density
from trackreco.numerics.jit import kernel

from helpers import geometry, planes

PLANES = geometry(f"planes:\n{planes(1)}{planes(1, 'strip', 1, 200)}").planes
NOTHING = np.zeros(0)


@kernel
def mark_near(hit_index, event, plane, u, v, reach, marks):
    patch = hit_index.patches[event, plane]
    for column in columns_near(patch, u, reach):
        for hit in hits_near(hit_index, patch, column, v, reach):
            marks[hit] += 1


def hit_index_of(plane, u, v, offsets):
    hits = Hits(plane.astype(np.int32), u, v * (plane == 0), *[NOTHING] * 5, 0.0)
    return make_hit_index(PLANES, hits, np.array(offsets))


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.integers(0, 400), st.sampled_from([0, 1e-3, 100, 1e4]), st.integers(0, 2**32))
def test_every_hit_in_a_window_is_met_once(count, spread, seed):
    random = np.random.default_rng(seed)
    u, v = random.normal(0, spread, (2, count))
    hit_index, order = hit_index_of(random.integers(0, 2, count), u, v, [0, count // 3, count])
    assert sorted(order) == list(range(count))
    hits, reach = hit_index.hits, 0.3 * spread + 1e-6
    for plane in 0, 1:
        marks, (at_u, at_v) = np.zeros(count, int), random.normal(0, spread, 2) * (1, 1 - plane)
        mark_near(hit_index, 1, plane, at_u, at_v, reach, marks)
        own = (order >= count // 3) & (hits.plane == plane)
        inside = own & (np.abs(hits.u - at_u) < reach) & (np.abs(hits.v - at_v) < reach)
        assert (marks[inside] == 1).all() and not marks[~own].any()


def test_the_density_is_that_of_the_hits_and_not_of_the_plane():
    u, v = np.random.default_rng(1).uniform(-10, 10, (2, 4000))
    hit_index, _ = hit_index_of(np.repeat([0, 1], 2000), u, v, [0, 4000])
    measure_density(hit_index, PLANES)
    assert np.allclose(
        hit_index.density.reshape(2, -1).mean(axis=1), [2000 / 400, 2000 / 20], rtol=0.15
    )
