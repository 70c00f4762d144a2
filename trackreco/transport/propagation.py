"""Carries a state from one surface to another through all that lies between, with its errors."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, maximum, minimum, sandwich, symmetric, vector
from trackreco.detector.geometry import Detector
from trackreco.errors import Status
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Record, routine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.flight import CARRIED, fly
from trackreco.transport.states import (
    NEAREST,
    Ray,
    State,
    Surface,
    arrival,
    departure,
    surface_of,
    surface_through,
    to_ray,
    to_state,
)

MOST_PLANES_CROSSED = 1000

# The result of a propagation: a change δ of the start changes `parameters` by jacobian·δ, and
# material adds `noise` to their covariance.
HOP = np.dtype(
    [
        ("parameters", "f8", 5),
        ("sense", "f8"),
        ("jacobian", "f8", (5, 5)),
        ("noise", "f8", (5, 5)),
    ]
)


class Hop(NamedTuple):
    parameters: Vector
    sense: Real
    jacobian: Matrix
    noise: Matrix


@formula
def path_in(plane: Record, du: Real, dv: Real) -> Real:
    """How far a track goes in a plane's material. At grazing incidence, the plane's size ends it."""
    longest = maximum(2 * np.sqrt(plane.half @ plane.half), plane.thickness)
    return minimum(plane.thickness * np.sqrt(1 + du**2 + dv**2), longest)


def through_slab(parameters: Vector, path: Real, loss: material.Slowed, variance: Real) -> Hop:
    """The effect of a thin slab on the state of its own plane. `path` is signed."""
    slopes = parameters[2:4]
    jacobian, noise = np.eye(5).astype(object), np.zeros((5, 5), dtype=object)
    jacobian[4, 2:4] = slopes * (loss.by_path * path / (1 + slopes @ slopes))
    jacobian[4, 4] = loss.by_qop
    noise[2:4, 2:4], noise[4, 4] = material.slope_noise(*slopes, variance), loss.variance
    return Hop(vector(parameters[:4], loss.qop), 1.0, jacobian, noise)


@formula
def _start(state: State) -> Hop:
    return Hop(state.parameters, state.sense, np.eye(5), np.zeros((5, 5)))


def _then(hop: Record, next_hop: Hop) -> Hop:
    noise = symmetric(sandwich(next_hop.jacobian, hop.noise) + next_hop.noise)
    return next_hop._replace(jacobian=next_hop.jacobian @ hop.jacobian, noise=noise)


@formula
def _after_slab(
    hop: Record, substance: Record, species: Species, path: Real, loss: material.Slowed
) -> Hop:
    mean_qop = (hop.parameters[4] + loss.qop) / 2
    variance = material.scattering_variance(substance, species, mean_qop, abs(path))
    return _then(hop, through_slab(hop.parameters, path, loss, variance)._replace(sense=hop.sense))


@formula
def _after_flight(hop: Record, carried: Record, end: Surface, ray: Ray, b: Vector) -> Hop:
    jacobian = arrival(end, ray, b) @ carried.jacobian
    return _then(hop, Hop(*to_state(end, ray), jacobian, np.zeros((5, 5))))


@formula
def _with_medium(hop: Record, carried: Record, end: Surface, ray: Ray, b: Vector, log: Real) -> Matrix:
    noise = carried.scattering * log + carried.straggling
    return symmetric(hop.noise + sandwich(arrival(end, ray, b), noise))


@formula
def _no_noise() -> Matrix:
    return np.zeros((7, 7))


@routine
def _cross(plane: Record, species: Species, way: float, hop: Record) -> bool:
    """Takes a hop through a plane's material. False if the particle stops in it."""
    if plane.thickness * plane.material.xi == 0:
        return True
    path = way * path_in(plane, hop.parameters[2], hop.parameters[3])
    loss = material.slowed(plane.material, species, hop.parameters[4], path)
    store(hop, _after_slab(hop, plane.material, species, path, loss))
    return not material.is_stopped(species, loss.qop)


@routine
def propagate(
    detector: Detector, species: Species, start: Surface, state: State, goal: Surface, way: float,
    hop: Record,
) -> tuple[Status, Surface]:  # fmt: skip
    """Fills a HOP record, going forward if `way` is 1 and backward if it is −1.

    A state on a plane is the one before its material. Returns the surface that was reached, which
    is the goal unless that is NEAREST.
    """
    medium, carried = detector.world[0].medium, scratch(CARRIED)
    store(hop, _start(state))
    for _ in range(MOST_PLANES_CROSSED):
        if way > 0 and start.plane >= 0 and not _cross(detector.planes[start.plane], species, way, hop):
            return Status.STOPPED, start
        state = State(load(hop.parameters), hop.sense)
        store(carried.jacobian, departure(start, state))
        if medium.xi > 0:
            store(carried.scattering, _no_noise())
            store(carried.straggling, _no_noise())
        flight = fly(detector, species, to_ray(start, state), start.plane, goal, way * np.inf, carried)
        if flight.status != Status.GOOD:
            return flight.status, start
        if flight.plane == NEAREST:
            start = surface_through(goal.centre, flight.ray.direction, NEAREST)
        else:
            start = goal if flight.plane == goal.plane else surface_of(detector.planes, flight.plane)
        store(hop, _after_flight(hop, carried, start, flight.ray, flight.b))
        if medium.xi > 0:
            log = material.highland_factor(species, flight.ray.qop, flight.path * medium.inverse_x0)
            store(hop.noise, _with_medium(hop, carried, start, flight.ray, flight.b, log))
        if way < 0 and start.plane >= 0:
            _cross(detector.planes[start.plane], species, way, hop)
        if flight.plane == goal.plane:
            return Status.GOOD, start
    return Status.LOOPING, start
