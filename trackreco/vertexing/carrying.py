"""Carries tracks back to a vertex in lanes, where that is one step through an empty detector."""

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, where
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import PLANE
from trackreco.events import NONE
from trackreco.fitting.tracks import FITTED
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, routine
from trackreco.lanes import DOUBLE_WIDTH, in_lanes_of, positive
from trackreco.particles import Species
from trackreco.transport.navigation import hull_of, unobstructed
from trackreco.transport.propagation import one_step
from trackreco.transport.states import FREE, State, Surface, to_ray
from trackreco.transposition import gather, scatter
from trackreco.vertexing.lines import LINE, ONE_STEP, Line, axes_facing, in_one_step, line_at

_BLOCK = np.dtype(
    [
        ("track", in_lanes_of(FITTED, "parameters", "sense", "covariance", "species")),
        ("start", in_lanes_of(PLANE, "centre", "axes")),
        ("line", in_lanes_of(LINE)),
        *[(name, "i4", DOUBLE_WIDTH) for name in ("index", "planes", "goals")],
    ]
)


@formula
def _one_step_back(
    start: Record, track: Record, point: Vector, b: Vector
) -> tuple[Line, Matrix, Real]:
    """Its line, the hull of that step, and over 0 if this holds."""
    ray = to_ray(start, state := State(track.parameters, track.sense))
    goal = Surface(point, axes_facing(ray, b, point), FREE)
    curvature, reach = one_step(ray, goal, b, -1.0, ONE_STEP)
    line = line_at(goal, in_one_step(start, state, goal, b)[0], track, b)
    is_behind = (point - ray.position) @ ray.direction < 0
    holds = where(is_behind & (Species(*track.species).charge > 0), -reach, 0.0)
    return line, hull_of(ray, curvature, reach), holds


@routine
def carry_in_lanes(detector: Detector, tracks: Array, point: Vector, candidates: Array) -> None:
    """Gives lines to those of the candidates without one that it can."""
    block, b = scratch(_BLOCK), load(detector.magnet.header[0].b)
    for first in range(0, len(tracks), DOUBLE_WIDTH):
        wanted = 0
        for lane in range(DOUBLE_WIDTH):
            block.index[lane] = block.planes[lane] = block.goals[lane] = NONE
            i = first + lane
            if i < len(tracks) and tracks[i].good and tracks[i].plane >= 0:
                block.index[lane], block.planes[lane] = i, tracks[i].plane
                wanted |= (not (candidates[i].carried or candidates[i].taken)) << lane
        if not wanted:
            continue
        gather(block.track, tracks, block.index)
        gather(block.start, detector.planes, block.planes)
        line, hulls, holds = _one_step_back(block.start, block.track, point, b)
        store(block.line, line)
        done = unobstructed(
            detector.boxes, hulls, wanted & positive(holds), block.planes, block.goals
        )
        for lane in range(DOUBLE_WIDTH):
            if (done >> lane) & 1:
                candidates[first + lane].carried = candidates[first + lane].reached = True
            else:
                block.index[lane] = NONE
        scatter(block, candidates, block.index, "line")
