"""Carries a state from one surface to another through all that lies between, with its errors."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, sandwich, symmetric, where
from trackreco.detector.field_kinds import Shape
from trackreco.detector.geometry import Detector
from trackreco.detector.volumes import whole_path
from trackreco.errors import Status
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Record, routine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.carried import CARRIED
from trackreco.transport.flight import fly, medium_ahead
from trackreco.transport.navigation import SLACK, crossings, first_crossing
from trackreco.transport.shortcut import Shortcut, shortcut
from trackreco.transport.slabs import Slab, after_slab, no_slab, slab_matrices, slab_of
from trackreco.transport.states import (
    FREE,
    NEAREST,
    Ray,
    State,
    Surface,
    arrival,
    bending,
    departure,
    facing,
    surface_of,
    surface_through,
    to_ray,
    to_state,
)
from trackreco.units import CURVATURE

MOST_PLANES_CROSSED = 1000
SMALL_TURN = 0.06  # rad; one step is then as exact as those of a flight

# The result of a propagation: a change δ of the start changes `parameters` by jacobian·δ, and
# material adds `noise` to their covariance.
HOP = np.dtype(
    [
        ("parameters", "f8", 5),
        ("sense", "f8"),
        ("jacobian", "f8", (5, 5)),
        ("noise", "f8", (5, 5)),
        ("time", "f8"),  # negative when going backward
        ("sensors", "i8"),  # that a whole propagation has passed through
    ]
)


class Hop(NamedTuple):
    parameters: Vector
    sense: Real
    jacobian: Matrix
    noise: Matrix


@formula
def _leg(parameters: Vector, slab: Slab, carried: Record, end: Surface, ray: Ray, b: Vector) -> Hop:
    """A slab, and then a flight."""
    slowing, noise = slab_matrices(parameters, slab)
    jacobian = arrival(end, ray, b) @ carried.jacobian
    return Hop(*to_state(end, ray), jacobian @ slowing, sandwich(jacobian, noise))


@formula
def _with_medium(
    leg: Record, carried: Record, end: Surface, ray: Ray, b: Vector, factors: Vector
) -> Matrix:
    noise = carried.scattering * factors[0] + carried.straggling * factors[1]
    return symmetric(leg.noise + sandwich(arrival(end, ray, b), noise))


@formula
def _then(hop: Record, leg: Record) -> Hop:
    noise = symmetric(sandwich(leg.jacobian, hop.noise) + leg.noise)
    return Hop(leg.parameters, leg.sense, leg.jacobian @ hop.jacobian, noise)


@formula
def _then_slab(hop: Record, slab: Slab) -> Hop:
    return _then(
        hop, Hop(after_slab(hop.parameters, slab), hop.sense, *slab_matrices(hop.parameters, slab))
    )


@formula
def _no_noise() -> Matrix:
    return np.zeros((7, 7))


@formula
def short_leg(parameters: Vector, slab: Slab, step: Shortcut) -> Hop:
    slowing, noise = slab_matrices(parameters, slab)
    return Hop(step.parameters, step.sense, step.jacobian @ slowing, sandwich(step.jacobian, noise))


@routine
def is_empty(detector: Detector) -> bool:
    """Whether there is nothing between its planes but a uniform field."""
    world, is_uniform = detector.world, detector.magnet.header[0].shape == Shape.UNIFORM
    return bool(is_uniform and len(world) == 1 and world[0].medium.xi == 0)


@formula
def one_step(ray: Ray, goal: Surface, b: Vector, way: Real, turn: Real) -> tuple[Vector, Real]:
    """A ray's curvature, and its path to just past the goal: NaN if it turns by more than this."""
    curvature = bending(ray.direction, ray.qop, b)
    path, cosine = crossings(goal, ray, curvature)[0], ray.direction @ goal.axes[2]
    is_short = (path * way > 0) & (b @ b * (CURVATURE * ray.qop * path) ** 2 < (turn * cosine) ** 2)
    return curvature, where(is_short, path + way * SLACK, np.nan)


@routine
def is_clear(
    detector: Detector, start: Surface, ray: Ray, goal: Surface, way: float, turn: float
) -> bool:
    """Whether a step of at most this turn reaches a plane, through a uniform field alone."""
    if not is_empty(detector) or goal.plane == start.plane >= 0:
        return False
    curvature, reach = one_step(ray, goal, load(detector.magnet.header[0].b), way, turn)
    if np.isnan(reach):
        return False
    return first_crossing(detector, ray, curvature, reach, start.plane, goal.plane) == FREE


@routine
def _flown(
    detector: Detector, species: Species, start: Surface, state: State, slab: Slab, goal: Surface,
    way: float, leg: Record,
) -> tuple[Status, Surface]:  # fmt: skip
    carried, leaving = scratch(CARRIED), State(after_slab(state.parameters, slab), state.sense)
    store(carried.jacobian, departure(start, leaving))
    ray = to_ray(start, leaving)
    medium = medium_ahead(detector, ray, way)
    if medium.xi > 0:
        store(carried.scattering, _no_noise())
        store(carried.straggling, _no_noise())
    flight = fly(detector, species, ray, start.plane, goal, way * np.inf, carried)
    if flight.status != Status.GOOD:
        return flight.status, start
    end, ray = goal, flight.ray
    if flight.plane == NEAREST:
        end = surface_through(goal.centre, facing(goal, ray.direction), NEAREST)
    elif flight.plane != goal.plane:
        end = surface_of(detector.planes, flight.plane)
    store(leg, _leg(state.parameters, slab, carried, end, ray, flight.b))
    leg.time = flight.time
    if medium.xi > 0:
        whole = whole_path(detector.planes, start.plane, end.plane, ray.direction, flight.path)
        log = material.highland_factor(
            whole * medium.inverse_x0 * material.opacity(species, ray.qop)
        )
        core = material.core_share(medium, species, ray.qop, whole)
        store(leg.noise, _with_medium(leg, carried, end, ray, flight.b, (log, core)))
    return Status.GOOD, end


@routine
def to_next_surface(
    detector: Detector, species: Species, start: Surface, state: State, goal: Surface, way: float,
    leg: Record,
) -> tuple[Status, Surface]:  # fmt: skip
    """One leg of a propagation, up to the goal or to the first plane in the way."""
    slab = no_slab(state.parameters[4])
    if way > 0 and start.plane >= 0:
        slab = slab_of(detector.planes[start.plane], species, state.parameters, way)
        if slab.path > 0 and material.is_stopped(species, slab.loss.qop):
            return Status.STOPPED, start
    leaving = State(after_slab(state.parameters, slab), state.sense)
    status, end = Status.GOOD, goal
    if goal.plane >= 0 and is_clear(detector, start, to_ray(start, leaving), goal, way, SMALL_TURN):
        step = shortcut(start, leaving, goal, load(detector.magnet.header[0].b))
        store(leg, short_leg(state.parameters, slab, step))
        leg.time = step.path * material.slowness(species, slab.loss.qop)
    else:
        status, end = _flown(detector, species, start, state, slab, goal, way, leg)
    if status == Status.GOOD and way < 0 and end.plane >= 0:
        slab = slab_of(detector.planes[end.plane], species, load(leg.parameters), way)
        store(leg, _then_slab(leg, slab))
    return status, end


@routine
def propagate(
    detector: Detector, species: Species, start: Surface, state: State, goal: Surface, way: float,
    hop: Record,
) -> tuple[Status, Surface]:  # fmt: skip
    """Fills a HOP record, going forward if `way` is 1 and backward if it is −1.

    A state on a plane is the one before its material. Returns the surface that was reached, which
    is the goal unless that is NEAREST.
    """
    later, hop.sensors = scratch(HOP), 0
    for count in range(MOST_PLANES_CROSSED):
        leg = later if count else hop
        status, start = to_next_surface(detector, species, start, state, goal, way, leg)
        if status == Status.GOOD and count:
            store(hop, _then(hop, leg))
            hop.time += leg.time
        if status != Status.GOOD or start.plane == goal.plane:
            return status, start
        state = State(load(hop.parameters), hop.sense)
        hop.sensors += detector.planes[start.plane].coordinates > 0
    return Status.LOOPING, start
