"""A fitted track's state on other planes, or at the target.

The place becomes one more node, which measures nothing. The smoother then gives its state and
errors, whether it lies before, between or after the hits.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import (
    Real,
    Vector,
    axes_normal_to,
    difference,
    maximum,
    norm,
    sandwich,
    vector,
)
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import outside, to_local
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, Status
from trackreco.events import offsets_of, owners_of
from trackreco.fitting.diffuse import add_errors, fit_nodes
from trackreco.fitting.general import Engine
from trackreco.fitting.measurements import without_hits
from trackreco.fitting.nodes import RUNNING, Batch, Estimate, crossing_end
from trackreco.fitting.tables import NUMBERS, engine_numbers, in_space
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, kernel, routine
from trackreco.transport.states import (
    FREE,
    NEAREST,
    State,
    Surface,
    arrival,
    departure,
    to_ray,
)

TARGET = "target"
ROUND_A_BEND = 1e9  # mm of miss, for a plane that no straight line from the hits meets
TRIES = 2  # a track that curves may miss the plane that it first heads for, and meet its neighbour


class States(NamedTuple):
    """A column for each track."""

    status: Array
    plane: Array  # −1 for one that is normal to the track
    numbers: Array  # a row for each of NUMBERS


def planes_at(geometry: Geometry, place: str) -> Array:
    """There are none for the target."""
    if place == TARGET and place not in geometry.named:
        return np.zeros(0, np.int64)
    planes = geometry.planes_called(place)
    if (geometry.planes["kind"][planes] == Kind.ORIGIN).any():
        raise InputError(f"at: no track crosses '{place}'; a track's start is at 'target'")
    return planes


def no_states(count: int) -> States:
    status = np.full(count, Status.UNREACHABLE, np.int32)
    return States(status, np.full(count, -1), np.full((len(NUMBERS), count), np.nan))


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
def _choose(planes: Array, wanted: Array, batch: Batch, goals: Array, places: Array) -> None:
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


@formula
def _facing(node: Record, estimate: Estimate) -> tuple[Surface, Estimate]:
    """The same track, on the plane through its position that is normal to it."""
    state = State(estimate.state, node.sense)
    ray = to_ray(node, state)
    surface = Surface(ray.position, axes_normal_to(ray.direction), FREE)
    jacobian = arrival(surface, ray, np.zeros(3)) @ departure(node, state)
    return surface, Estimate(vector(np.zeros(4), ray.qop), sandwich(jacobian, estimate.covariance))


@formula
def _numbers(surface: Surface, estimate: Estimate, sense: Real, charge: Real) -> Vector:
    state = State(estimate.state, sense)
    return vector(engine_numbers(state, estimate.covariance, 0.0), in_space(surface, state, charge))


@kernel
def _write(batch: Batch, places: Array, unbiased: bool, charge: float, states: States) -> None:
    for run, first in zip(batch.runs, places):
        if run.fault:
            states.status[run.track] = run.fault
            continue
        nodes = batch.nodes[run.first : run.stop]
        fit_nodes(nodes, batch.free, run.solution)
        add_errors(nodes, run.solution)
        node = nodes[first]
        estimate = Estimate(load(node.smoothed), load(node.errors))
        if node.plane < 0:
            surface, estimate = _facing(node, estimate)
            numbers = _numbers(surface, estimate, 1.0, charge)
        else:
            stop = crossing_end(nodes, first)
            estimate = without_hits(nodes[first:stop]) if unbiased else estimate
            numbers = _numbers(node, estimate, node.sense, charge)
        states.status[run.track], states.plane[run.track] = Status.GOOD.value, max(node.plane, -1)
        for row, value in enumerate(numbers):
            states.numbers[row, run.track] = value


@kernel
def _misses(planes: Array, ends: Array, out: Array) -> None:
    for i, end in enumerate(ends):
        out[i] = outside(planes[end.plane], end.hop.parameters[0], end.hop.parameters[1]) > 0


def extrapolate(
    engine: Engine, fitted: Batch, wanted: Array, unbiased: bool, states: States
) -> None:
    """Fills the good tracks' `states`, on one of the `wanted` planes or else at the target."""
    geometry, runs = engine.geometry, fitted.runs[fitted.runs["status"] == Status.GOOD]
    goals = np.full(len(runs), NEAREST)
    for _ in range(min(TRIES, max(len(wanted), 1))):
        if len(runs) == 0:
            return
        batch, lengths = fitted._replace(runs=runs), runs["stop"] - runs["first"]
        if len(wanted):
            places = np.zeros(len(runs), np.int64)
            _choose(geometry.planes, wanted, batch, goals, places)
            node = batch.nodes[np.minimum(batch.runs["first"] + places, batch.runs["stop"] - 1)]
            exists = node["plane"] == goals
        else:
            earliest = np.where(runs["way"] > 0, 0, lengths - 1)
            exists = batch.nodes["kind"][runs["first"] + earliest] == Kind.ORIGIN
            places = np.where(exists | (runs["way"] > 0), earliest, lengths)
        longer, missed = _with_goals(engine, batch, places, goals, exists)
        longer.runs["fault"][missed] = Status.UNREACHABLE
        _write(longer, places, unbiased, engine.hypothesis.species.charge, states)
        runs, goals = batch.runs[missed], goals[missed]


def _with_goals(
    engine: Engine, batch: Batch, places: Array, goals: Array, exists: Array
) -> tuple[Batch, Array]:
    """A copy with a node for each goal that has none, and whether that lies outside its plane."""
    runs, new = batch.runs.copy(), np.flatnonzero(~exists)
    offsets = offsets_of(runs["stop"] - runs["first"] + ~exists)
    owner = owners_of(offsets)
    rank = np.arange(offsets[-1]) - offsets[owner]
    rank -= ~exists[owner] & (rank >= places[owner]) & (rank > 0)
    nodes = batch.nodes[runs["first"][owner] + rank]
    runs["first"], runs["stop"], runs["has_wires"] = offsets[:-1], offsets[1:], 0
    at = offsets[new] + places[new]

    # Each new node is a copy of its neighbour. A trip from there gives it a reference of its own.
    trips, legs = runs[new], np.repeat(nodes[at], 2)
    trips["first"], trips["stop"] = 2 * np.arange(len(new)), 2 * np.arange(len(new)) + 2
    trips["way"] *= np.where(places[new] == 0, -1, 1)
    trips["status"], ends, planes = RUNNING, legs[1::2], engine.geometry.planes
    ends["plane"], ends["kind"], ends["same"], ends["weights"] = goals[new], Kind.PASSIVE, 0, 0
    for name in "axes", "centre":
        ends[name] = planes[name][goals[new].clip(0)]
    ends["centre"][goals[new] < 0] = engine.geometry.source
    engine.linearise(batch._replace(runs=trips, nodes=legs))
    ends["reference"], ends["sense"] = ends["hop"]["parameters"], ends["hop"]["sense"]
    missed, on_plane = np.zeros(len(runs), bool), (goals[new] >= 0) & (trips["fault"] == 0)
    misses = np.zeros(on_plane.sum(), bool)
    _misses(planes, ends[on_plane], misses)
    missed[new[on_plane]] = misses

    nodes[at] = ends
    runs["fault"][new], runs["status"][new[trips["fault"] == 0]] = trips["fault"], RUNNING
    longer = batch._replace(runs=runs, nodes=nodes)
    engine.linearise(longer)
    return longer, missed
