"""What each kind of hit measures, to first order about the reference track."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Vector, cross, unit, vector
from trackreco.detector.geometry import Detector
from trackreco.detector.hits import Hits, variances
from trackreco.detector.planes import amp_variance, to_global
from trackreco.detector.sensors import Kind
from trackreco.detector.wires import cell_reach, reading, wire_distance
from trackreco.duals import differentiate
from trackreco.fitting.nodes import NO_MEMBER
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, routine
from trackreco.kalman.beliefs import Estimate
from trackreco.kalman.smoother import without_measurement
from trackreco.particles import Species
from trackreco.transport.material import motion, qop_per_loss
from trackreco.transport.states import FREE, surface_of


class _Linear(NamedTuple):
    rows: Matrix
    values: Vector


@formula
def _of_position(node: Record) -> _Linear:
    return _Linear(np.eye(5)[:2], node.measured)


@formula
def _of_wire(node: Record) -> _Linear:
    (distance,), (row,) = differentiate(
        lambda parameters: vector(wire_distance(parameters, node.measured[0])), node.reference
    )
    on_wire = row @ node.reference - distance
    return _Linear(np.array([row, row]), vector(on_wire - node.distance, on_wire + node.distance))


@formula
def weights_of(node: Record) -> Vector:
    return node.shares / (node.variance + node.blur)


@routine
def read_hit(detector: Detector, hits: Hits, hit: int, member: int, node: Record) -> None:
    plane = detector.planes[hits.plane[hit]]
    store(node, surface_of(detector.planes, hits.plane[hit]))
    node.kind, node.coordinates, node.reach = plane.kind, plane.coordinates, plane.half[1]
    node.member, node.has_hop = member, False
    store(node.measured, (hits.u[hit], hits.v[hit]))
    store(node.variance, variances(hits, detector.planes, hit))
    store(node.shares, (1.0, plane.coordinates - 1.0))
    store(node.blur, (0.0, 0.0))
    store(node, _of_position(node))
    if plane.kind == Kind.WIRE:
        node.drift, node.t, node.distance = hits.drift[hit], hits.t[hit], 0.0
        node.own_variance = node.variance[0]
        store(node.shares, (0.5, 0.5))
    store(node.weights, weights_of(node))


@formula
def _along_line(point: Vector, line: Vector, onward: Vector) -> Matrix:
    across = unit(cross(line, onward - point))
    return np.array([across, line, cross(across, line)])


@routine
def read_origin(detector: Detector, hits: Hits, hit: int, node: Record, onward: Record) -> None:
    """The hit is a line, and the track starts on it. It is a strip on a surface that faces on."""
    read_hit(detector, hits, hit, NO_MEMBER, node)
    plane = detector.planes[node.plane]
    store(node.centre, to_global(plane, hits.u[hit], hits.v[hit]))
    ahead = to_global(onward, onward.measured[0], onward.measured[1])
    store(node.axes, _along_line(node.centre, load(plane.axes)[2], ahead))
    node.plane, node.coordinates, node.reach, node.same = FREE, 1, plane.depth / 2, 0
    store(node.measured, (0.0, 0.0))
    store(node.values, (0.0, 0.0))
    node.shares[1] = node.weights[1] = 0.0


@routine
def measure_wire(detector: Detector, node: Record, coarse: bool) -> None:
    """While the sides are open, a hit says only that the track crossed its cell."""
    plane, reference = detector.planes[node.plane], load(node.reference)
    found = reading(
        detector.relations, plane, node.measured[0], node.drift, node.t - node.time, reference
    )
    variance = node.own_variance + (found.speed * plane.sigma_t) ** 2
    node.distance, node.drift_speed = (0.0, 0.0) if coarse else (found.distance, found.speed)
    node.read_at = node.time
    store(node.variance, (variance, variance))
    if coarse:
        spread = cell_reach(plane, reference[2]) ** 2 / (3 + 3 * reference[2] ** 2)
        store(node.blur, (spread, spread))
    store(node, _of_wire(node))
    store(node.weights, weights_of(node))


@formula
def _of_energy(node: Record, species: Species) -> tuple[_Linear, Vector]:
    """It is the energy that has a Gaussian error, and that error is the one at the true energy."""
    qop = node.reference[4]
    kinetic, qop_per_energy = motion(species, qop).kinetic, -qop_per_loss(species, qop)
    value = qop + (node.measured[0] - kinetic) * qop_per_energy
    variance = amp_variance(node, kinetic) * qop_per_energy**2
    return _Linear(np.eye(5)[[4, 4]], vector(value, value)), vector(variance, variance)


@routine
def measure_energy(node: Record, species: Species) -> None:
    linear, variance = _of_energy(node, species)
    store(node, linear)
    store(node.variance, variance)
    store(node.weights, weights_of(node))


@routine
def belief(node: Record) -> float:
    """The chance that the hit belongs to the track."""
    return float(node.shares[0] + (node.shares[1] if node.kind == Kind.WIRE else 0.0))


@routine
def count_rivals(nodes: Array) -> bool:
    """Hits compete if they are of one crossing, and on one wire. Returns whether any do."""
    leader, found = nodes[0], False
    for node in nodes:
        apart = node.kind == Kind.WIRE and node.measured[0] != leader.measured[0]
        if node.same and not apart:
            found = True
        else:
            leader = node
        node.rivals = 0
        leader.rivals += 1
    return found


@formula
def _without(estimate: Estimate, node: Record) -> Estimate:
    """The estimate is of the five parameters, or of just the two numbers that the node measures."""
    rows = node.rows if len(estimate.state) == 5 else np.eye(2)
    for row, value, weight in zip(rows, node.values, node.weights):
        estimate = Estimate(*without_measurement(*estimate, row, value, weight))
    return estimate


@routine
def without_hits(nodes: Array) -> Estimate:
    """The smoothed track at one crossing, as it would be without the hits of these nodes."""
    estimate = Estimate(load(nodes[0].smoothed), load(nodes[0].errors))
    for node in nodes:
        if node.member != NO_MEMBER:
            estimate = _without(estimate, node)
    return estimate


@routine
def predicted_for(rivals: Array) -> Estimate:
    """The same for what rivals measure, which is one pair of numbers."""
    seen = Estimate(load(rivals[0].seen.state), load(rivals[0].seen.covariance))
    for node in rivals:
        seen = _without(seen, node)
    return seen
