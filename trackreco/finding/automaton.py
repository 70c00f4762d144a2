"""The cellular automaton of Gorbunov 4.1, pass by pass."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits
from trackreco.events import owners_of
from trackreco.finding.cells import CELL, make_cells
from trackreco.finding.chains import CHAIN, NONE, accept_chains, count_chains, keep_free
from trackreco.finding.completion import TRACK, Found, Scene, complete_tracks
from trackreco.finding.exchange import exchange_hits
from trackreco.finding.joins import join_pieces
from trackreco.finding.plan import Pass, Plan
from trackreco.finding.points import POINT, Grid, locate, make_grid, strips_of
from trackreco.finding.refits import Fitter
from trackreco.fitting.layout import stack_layout
from trackreco.jit import Array, filled

CELLS_PER_POINT = 20  # a first guess at the room that cells need


def find_tracks(
    geometry: Geometry, plan: Plan, hits: Hits, offsets: Array
) -> tuple[Array, Array, Array]:
    """Returns each track's event, its hit on each station or −1, and the too dense events."""
    events, stations = len(offsets) - 1, len(plan.x0s) - 1
    everything = make_grid(_points(geometry, plan, hits, offsets), events, plan.areas)
    points, room = everything.points, len(everything.points) // 3
    members, taken = np.full((room, stations), NONE), np.zeros(2 * len(points), bool)
    found, count = Found(np.empty(room, TRACK), members, taken), 0
    too_dense = np.zeros(events, bool)
    for number, cuts in enumerate(plan.passes):
        grid = _free_grid(everything, plan, taken) if number else everything
        count = _run_pass(grid, plan, cuts, too_dense, found, count)
        if cuts.skips:
            so_far = Found(found.tracks[:count], members[:count], taken)
            complete_tracks(_scene(everything, plan, cuts, so_far, len(hits.u)), so_far)
    order = np.argsort(found.tracks["event"][:count], kind="stable")
    found = Found(found.tracks[order], members[order], taken)
    if plan.hypothesis:
        softest = max(plan.passes, key=lambda cuts: cuts.largest_qop)
        scene = _scene(everything, plan, softest, found, len(hits.u))
        fitter = Fitter(geometry.derived(stack_layout), hits, plan.hypothesis)
        join_pieces(scene, found, fitter)
        exchange_hits(scene, found, fitter)
    kept = (found.members != NONE).any(axis=1)
    return found.tracks["event"][kept], found.members[kept], too_dense


def _points(geometry: Geometry, plan: Plan, hits: Hits, offsets: Array) -> Array:
    assert geometry.stack is not None
    station = plan.station_of[hits.plane]
    chosen = np.flatnonzero(station >= 0)
    event, points = owners_of(offsets)[chosen], np.empty(len(chosen), POINT)
    points["hit"], points["layer"] = chosen, event * (len(plan.x0s) - 1) + station[chosen]
    points["strips"] = strips_of(geometry.planes, hits, chosen, event)
    locate(geometry.magnet, plan.frames, geometry.stack.planes, hits, points)
    return points


def _free_grid(grid: Grid, plan: Plan, taken: Array) -> Grid:
    strips = grid.points["strips"]
    free = grid.points.compress(~(taken[strips[:, 0]] | taken[strips[:, 1]]))
    return make_grid(free, len(grid.layers) // len(plan.areas), plan.areas)


def _run_pass(
    grid: Grid, plan: Plan, cuts: Pass, too_dense: Array, found: Found, count: int
) -> int:
    """Accepts the longest chains first. What they leave is counted again, to find other ways."""
    cells = filled(
        CELL,
        CELLS_PER_POINT * len(grid.points),
        lambda out: make_cells(grid, plan.x0s, plan.targets, cuts, too_dense, out),
    )
    starts, chains = np.empty(len(grid.points) + 1, np.int64), np.empty(len(cells), CHAIN)
    for length in [*range(found.members.shape[1], cuts.min_hits - 1, -1), cuts.min_hits]:
        cells = cells[: keep_free(grid.points, found.taken, cells, starts)]
        count_chains(cells, starts, cuts, chains)
        heads = np.flatnonzero(chains["hits"][: len(cells)] >= length)
        costs = cells["entry"][heads] + chains["cost"][heads]
        heads, costs = heads[costs < cuts.max_cost], costs[costs < cuts.max_cost]
        ranked = heads[np.argsort(costs, kind="stable")]
        count = accept_chains(
            grid.points, cells, chains, ranked, found.taken, found.tracks, found.members, count
        )
    return count


def _scene(everything: Grid, plan: Plan, cuts: Pass, found: Found, hits: int) -> Scene:
    place, owner = np.full((2, hits), NONE)
    place[everything.points["hit"]] = np.arange(len(everything.points))
    free = _free_grid(everything, plan, found.taken).points
    everything.points["density"][place[free["hit"]]] = free["density"]
    track, station = np.nonzero(found.members != NONE)
    owner[found.members[track, station]] = track
    return Scene(everything, place, owner, plan.x0s, cuts)
