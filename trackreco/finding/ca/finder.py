"""The cellular automaton, pass by pass."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits
from trackreco.events import NONE
from trackreco.finding.ca.cells import make_cells
from trackreco.finding.ca.chains import TRACK, Accepted, accept_chains
from trackreco.finding.ca.completion import Scene, complete_tracks
from trackreco.finding.ca.exchange import exchange_hits
from trackreco.finding.ca.joins import join_pieces
from trackreco.finding.ca.layers import Grid, free_grid, make_grid
from trackreco.finding.ca.plan import Plan, make_plan
from trackreco.finding.ca.points import POINT, locate, share_strips
from trackreco.finding.ca.refits import Fitter
from trackreco.finding.found import Found
from trackreco.finding.settings import FindSettings
from trackreco.fitting.vector.layout import stack_layout
from trackreco.jit import Array


def find_by_cells(geometry: Geometry, settings: FindSettings, hits: Hits, offsets: Array) -> Found:
    plan, too_dense = geometry.derived(make_plan, settings), np.zeros(len(offsets) - 1, bool)
    grid = everything = _grid_of(geometry, plan, hits, offsets)
    points, room = everything.points, len(everything.points) // 3
    rows = points["hit"].astype(np.int64)
    points["hit"] = np.arange(len(points))  # from here on, hits are in the order of their points
    members, holders = (
        np.empty((room, len(plan.areas)), np.int64),
        np.full(2 * len(points), NONE, np.int32),
    )
    found, count = Accepted(np.empty(room, TRACK), members, holders), 0
    for cuts in plan.passes:
        cells = make_cells(grid, plan, cuts, too_dense)
        count = accept_chains(grid.points, cells, cuts, found, count)
        grid = free_grid(grid, holders, plan.areas)
        if cuts.skips:
            complete_tracks(Scene(points, plan.x0s, cuts, found.first(count)), grid, plan.areas)
            grid = free_grid(grid, holders, plan.areas)
    found = found.first(count)
    if plan.hypothesis:
        scene = Scene(points, plan.x0s, max(plan.passes, key=lambda cuts: cuts.largest_qop), found)
        fitter = Fitter(geometry.derived(stack_layout), hits.only(rows), plan.hypothesis)
        join_pieces(scene, fitter)
        exchange_hits(scene, everything, fitter)
    order = np.argsort(found.tracks["event"], kind="stable")
    members = members.take(order, axis=0)
    counts = np.count_nonzero(members != NONE, axis=1)
    event, counts = found.tracks["event"][order[counts > 0]], counts[counts > 0]
    return Found(event, counts, rows[members[members != NONE]], np.full(len(event), -1), too_dense)


def _grid_of(geometry: Geometry, plan: Plan, hits: Hits, offsets: Array) -> Grid:
    assert geometry.stack is not None
    points, stations = np.empty(len(hits.u), POINT), len(plan.areas)
    stack = plan.frames, geometry.stack.planes, plan.station_of, stations
    points = points[: locate(geometry.magnet, *stack, hits, offsets, points)]
    share_strips(geometry.planes, hits, offsets, points)
    return make_grid(points, np.arange(len(points)), (len(offsets) - 1) * stations, plan.areas)
