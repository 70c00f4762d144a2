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
    sandwich,
    vector,
)
from trackreco.detector.field_kinds import Magnet
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import to_global
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, Status
from trackreco.fitting.diffuse import add_errors, fit_nodes
from trackreco.fitting.general import Engine
from trackreco.fitting.insertion import choose_planes, target_metric, with_goals
from trackreco.fitting.measurements import without_hits
from trackreco.fitting.nodes import NO_MEMBER, Batch, crossing_end
from trackreco.fitting.tables import NUMBERS, engine_numbers, in_space
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, kernel
from trackreco.kalman.beliefs import Estimate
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
def _facing(node: Record, estimate: Estimate, b: Vector) -> tuple[Surface, Estimate]:
    """The same track, on the plane through its position that is normal to it."""
    state = State(estimate.state, node.sense)
    ray = to_ray(node, state)
    surface = Surface(ray.position, axes_normal_to(ray.direction), FREE)
    jacobian = arrival(surface, ray, b) @ departure(node, state)
    return surface, Estimate(vector(np.zeros(4), ray.qop), sandwich(jacobian, estimate.covariance))


@formula
def _numbers(surface: Surface, estimate: Estimate, sense: Real, charge: Real) -> Vector:
    state = State(estimate.state, sense)
    return vector(engine_numbers(state, estimate.covariance, 0.0), in_space(surface, state, charge))


@kernel
def _write(
    magnet: Magnet, batch: Batch, places: Array, unbiased: bool, charge: float, states: States
) -> None:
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
            b = field_at(magnet, to_global(node, estimate.state[0], estimate.state[1])).b
            surface, estimate = _facing(node, estimate, b)
            numbers = _numbers(surface, estimate, 1.0, charge)
        else:
            stop = crossing_end(nodes, first)
            estimate = without_hits(nodes[first:stop]) if unbiased else estimate
            numbers = _numbers(node, estimate, node.sense, charge)
        states.status[run.track], states.plane[run.track] = Status.GOOD.value, max(node.plane, -1)
        for row, value in enumerate(numbers):
            states.numbers[row, run.track] = value


def extrapolate(
    engine: Engine, fitted: Batch, wanted: Array, states: States, unbiased: bool = False,
    metric: Array | None = None,
) -> None:  # fmt: skip
    """Fills the good tracks' `states`, on one of the `wanted` planes or else at the target.

    There, a track that has no node of its own is taken where it is nearest, by the `metric`.
    """
    geometry, runs = engine.geometry, fitted.runs[fitted.runs["status"] == Status.GOOD]
    goals, charge = np.full(len(runs), NEAREST), engine.hypothesis.species.charge
    nearness = target_metric(geometry) if metric is None else metric
    for _ in range(min(TRIES, max(len(wanted), 1))):
        if len(runs) == 0:
            return
        batch, lengths = fitted._replace(runs=runs), runs["stop"] - runs["first"]
        if len(wanted):
            places = np.zeros(len(runs), np.int64)
            choose_planes(geometry.planes, wanted, batch, goals, places)
            exists = batch.nodes["plane"][runs["first"] + np.minimum(places, lengths - 1)] == goals
        else:
            earliest = np.where(runs["way"] > 0, 0, lengths - 1)
            exists = batch.nodes["member"][runs["first"] + earliest] == NO_MEMBER
            places = np.where(exists | (runs["way"] > 0), earliest, lengths)
        longer, _, missed = with_goals(engine, batch, places, ~exists, goals, nearness)
        engine.linearise(longer)
        longer.runs["fault"][missed] = Status.UNREACHABLE
        _write(geometry.magnet, longer, places, unbiased, charge, states)
        runs, goals = batch.runs[missed], goals[missed]
