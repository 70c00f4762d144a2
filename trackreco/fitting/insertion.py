"""Adds a node to fitted runs, at a place where they have no hit."""

import numpy as np

from trackreco.algebra import Real, difference, maximum, norm
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import outside, to_local
from trackreco.detector.sensors import Kind
from trackreco.events import offsets_of, owners_of
from trackreco.fitting.general import Engine
from trackreco.fitting.nodes import NO_MEMBER, RUNNING, Batch
from trackreco.formula import formula
from trackreco.jit import Array, Record, kernel, routine
from trackreco.transport.states import FREE, State, to_ray

ROUND_A_BEND = 1e9  # mm of miss, for a plane that no straight line from the hits meets
SMALL_TARGET = 1.0  # mm; below this size, its shape does not count


def target_metric(geometry: Geometry) -> Array:
    return spot_metric(geometry.target_errors)


def spot_metric(errors: Array) -> Array:
    """Distances from a spot count in units of its size, so a long one is nearly a line."""
    spread = errors.T @ errors + SMALL_TARGET**2 * np.eye(3)
    return np.array(np.linalg.cholesky(np.linalg.inv(spread)).T)


@formula
def _sighting(plane: Record, node: Record) -> tuple[Real, Real]:
    """The path from a node straight to a plane, and how far outside the plane that ends."""
    ray = to_ray(node, State(node.reference, node.sense))
    start, direction = to_local(plane, ray.position), plane.axes @ ray.direction
    path = -start[2] / direction[2]
    u, v, _ = start + direction * path
    return path, maximum(outside(plane, u, v), 0.0)


@formula
def _height(plane: Record, node: Record) -> Real:
    return to_local(plane, to_ray(node, State(node.reference, node.sense)).position)[2]


@routine
def _approach(plane: Record, nodes: Array, way: float) -> tuple[int, float]:
    """How many nodes come before a plane, and how unlikely it is that the track meets it."""
    before, least = len(nodes), ROUND_A_BEND + norm(difference(plane.centre, nodes[-1].centre))
    for k in range(len(nodes) + 1):
        path, miss = _sighting(plane, nodes[max(k - 1, 0)])
        if 0 < k < len(nodes):
            meets = _height(plane, nodes[k - 1]) * _height(plane, nodes[k]) < 0
        else:
            meets = (path * way > 0) == (k > 0)
        if meets and miss + 1e-6 * abs(path) < least:
            before, least = k, miss + 1e-6 * abs(path)
    return before, least


@kernel
def choose_planes(planes: Array, wanted: Array, batch: Batch, goals: Array, places: Array) -> None:
    """For each run, the likeliest plane but the one in `goals`, and its place among the nodes."""
    for i, run in enumerate(batch.runs):
        nodes, tried, least = batch.nodes[run.first : run.stop], goals[i], np.inf
        for plane in wanted:
            place, cost = _approach(planes[plane], nodes, run.way)
            for k in range(len(nodes) - 1, -1, -1):
                if nodes[k].plane == plane:
                    place, cost = k, -1.0
            if cost < least and plane != tried:
                goals[i], places[i], least = plane, place, cost


def with_copies(batch: Batch, places: Array, wanted: Array) -> tuple[Batch, Array]:
    """Each wanted run gets a node that measures nothing, on the surface of its neighbour.

    Returns the longer batch, and where the new nodes are in it.
    """
    runs = batch.runs.copy()
    offsets = offsets_of(runs["stop"] - runs["first"] + wanted)
    owner = owners_of(offsets)
    rank = np.arange(offsets[-1]) - offsets[owner]
    rank -= wanted[owner] & (rank >= places[owner]) & (rank > 0)
    nodes, new = batch.nodes[runs["first"][owner] + rank], (offsets[:-1] + places)[wanted]
    runs["first"], runs["stop"], runs["has_wires"] = offsets[:-1], offsets[1:], 0
    blank = {"kind": Kind.PASSIVE, "member": NO_MEMBER, "rivals": 1}
    for name, value in (
        blank | dict.fromkeys(("same", "weights", "shares", "blur", "bias"), 0)
    ).items():
        nodes[name][new] = value
    return batch._replace(runs=runs, nodes=nodes), new


@kernel
def _misses(planes: Array, ends: Array, out: Array) -> None:
    for i, end in enumerate(ends):
        out[i] = outside(planes[end.plane], end.hop.parameters[0], end.hop.parameters[1]) > 0


def with_goals(
    engine: Engine,
    batch: Batch,
    places: Array,
    wanted: Array,
    goals: Array,
    metric: Array,
    point: Array | None = None,
) -> tuple[Batch, Array, Array]:
    """The same with each new node on its goal: a plane, or NEAREST to a point by this metric.

    The point is the target by default. It also returns whether each run passes outside its plane.
    Those that get there are RUNNING.
    """
    (longer, new), planes = with_copies(batch, places, wanted), engine.geometry.planes
    trips, legs, goals = longer.runs[wanted], np.repeat(longer.nodes[new], 2), goals[wanted]
    trips["first"], trips["stop"] = 2 * np.arange(len(new)), 2 * np.arange(len(new)) + 2
    trips["way"] *= np.where(places[wanted] == 0, -1, 1)
    trips["status"], ends = RUNNING, legs[1::2]
    ends["plane"] = goals
    for name, at_target in (
        ("axes", metric),
        ("centre", engine.geometry.source if point is None else point),
    ):
        ends[name] = planes[name][goals.clip(0)]
        ends[name][goals < 0] = at_target
    engine.linearise(batch._replace(runs=trips, nodes=legs))
    ends["plane"], ends["sense"] = goals.clip(FREE), ends["hop"]["sense"]
    ends["reference"] = ends["fallback"] = ends["hop"]["parameters"]

    reached, missed = trips["fault"] == 0, np.zeros(len(wanted), bool)
    misses = np.zeros(np.sum(reached & (goals >= 0)), bool)
    _misses(planes, ends[reached & (goals >= 0)], misses)
    missed[np.flatnonzero(wanted)[reached & (goals >= 0)]] = misses
    longer.nodes[new], longer.runs["fault"][wanted] = ends, trips["fault"]
    longer.runs["status"][np.flatnonzero(wanted)[reached]] = RUNNING
    return longer, new, missed
