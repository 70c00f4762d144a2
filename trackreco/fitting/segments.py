"""Segment points (Krebs 6.3.1): the wires of each chamber, condensed to the point that they fix."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, vector, where
from trackreco.detector.sensors import Kind
from trackreco.fitting.nodes import Batch, carried_to, is_solvable
from trackreco.formula import formula, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman import filter as kalman

LEAST_PIVOT = 1e-9  # below it the wires are all parallel, and fix only one coordinate


class _Point(NamedTuple):
    rows: Matrix
    values: Vector
    weights: Vector


@formula
def _begun(first: Record) -> kalman.Filter:
    return kalman.start(first.reference)


@formula
def _moved(f: kalman.Filter, last: Record, node: Record) -> kalman.Filter:
    """Within a chamber, a segment does not scatter."""
    return kalman.predict(f, carried_to(node, last, f.state), node.hop.jacobian, np.zeros((5, 5)))


@formula
def _with_wire(f: kalman.Filter, node: Record) -> kalman.Filter:
    for row, value, weight in zip(node.rows, node.values, node.weights):
        f = kalman.update(f, row, value, weight)[0]
    return f


@formula
def _point(f: kalman.Filter, first: Record) -> tuple[_Point, Real]:
    """Two independent measurements from the normal equations of u and v, and the χ² left over."""
    normal = np.c_[f.information[:2], f.pull[:2]]
    leads = normal[0, 0] >= normal[1, 1]
    one, other = where(leads, normal[0], normal[1]), where(leads, normal[1], normal[0])
    pivot = where(leads, one[0], one[1])
    other = other - one * (normal[0, 1] / pivot)
    second = where(leads, other[1], other[0])
    weights = vector(1 / pivot, where(second > LEAST_PIVOT * pivot, 1 / second, 0.0))
    rows, pulls = np.array([one[:5], other[:5]]), vector(one[5], other[5])
    return _Point(rows, pulls + rows @ first.reference, weights), f.chi2 - weights @ pulls**2


@routine
def _condense(nodes: Array, run: Record) -> None:
    f = _begun(nodes[0])
    for k, node in enumerate(nodes):
        f = _with_wire(_moved(f, nodes[k - 1], node) if k else f, node)
        store(node.weights, (0.0, 0.0))
    if f.information[0][0] + f.information[1][1] > 0:
        point, chi2 = _point(f, nodes[0])
        store(nodes[0], point)
        run.points += 1 + (point.weights[1] > 0)
        run.more_cost += chi2


@kernel
def condense(chamber_of: Array, batch: Batch) -> None:
    for run in batch.runs:
        if not is_solvable(run) or run.coarse:
            continue
        nodes, first = batch.nodes[run.first : run.stop], 0
        run.points = run.more_cost = 0
        while first < len(nodes):
            stop = first + 1
            if nodes[first].kind == Kind.WIRE:
                chamber = chamber_of[nodes[first].plane]
                while (
                    stop < len(nodes)
                    and chamber_of[max(nodes[stop].plane, 0)] == chamber
                    and nodes[stop].kind == Kind.WIRE
                ):
                    stop += 1
                _condense(nodes[first:stop], run)
            first = stop
