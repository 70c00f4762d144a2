"""The grid of hits, against a search through all of them."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from trackreco.detector.hits import Hits
from trackreco.finding.grid import columns_near, hits_near, make_grid, measure_density
from trackreco.jit import kernel

from helpers import geometry, planes

PLANES = geometry(f"planes:\n{planes(1)}{planes(1, 'strip', 1, 200)}").planes
NOTHING = np.zeros(0)


@kernel
def mark_near(grid, event, plane, u, v, reach, marks):
    patch = grid.patches[event, plane]
    for column in columns_near(patch, u, reach):
        for hit in hits_near(grid, patch, column, v, reach):
            marks[hit] += 1


def grid_of(plane, u, v, offsets):
    hits = Hits(plane.astype(np.int32), u, v * (plane == 0), *[NOTHING] * 5, 0.0)
    return make_grid(PLANES, hits, np.array(offsets))


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.integers(0, 400), st.sampled_from([0, 1e-3, 100, 1e4]), st.integers(0, 2**32))
def test_every_hit_in_a_window_is_met_once(count, spread, seed):
    random = np.random.default_rng(seed)
    u, v = random.normal(0, spread, (2, count))
    grid, order = grid_of(random.integers(0, 2, count), u, v, [0, count // 3, count])
    assert sorted(order) == list(range(count))
    hits, reach = grid.hits, 0.3 * spread + 1e-6
    for plane in 0, 1:
        marks, (at_u, at_v) = np.zeros(count, int), random.normal(0, spread, 2) * (1, 1 - plane)
        mark_near(grid, 1, plane, at_u, at_v, reach, marks)
        own = (order >= count // 3) & (hits.plane == plane)
        inside = own & (np.abs(hits.u - at_u) < reach) & (np.abs(hits.v - at_v) < reach)
        assert (marks[inside] == 1).all() and not marks[~own].any()


def test_the_density_is_that_of_the_hits_and_not_of_the_plane():
    u, v = np.random.default_rng(1).uniform(-10, 10, (2, 4000))
    grid, _ = grid_of(np.repeat([0, 1], 2000), u, v, [0, 4000])
    measure_density(grid, PLANES)
    assert np.allclose(grid.density.reshape(2, -1).mean(axis=1), [2000 / 400, 2000 / 20], rtol=0.15)
