"""Writes what the general engine found into the tables of a fit."""

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, log_determinant, vector, where
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.fitting.diffuse import add_errors, add_seen, fit_nodes
from trackreco.fitting.measurements import belief, predicted_for
from trackreco.fitting.nodes import CLASSIC, DIFFUSE, Batch
from trackreco.fitting.tables import Fits, engine_numbers
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman.beliefs import Estimate
from trackreco.transport.states import State

MOST_REJECTED = 0.45  # without so many of its hits, a good χ² says nothing about a track
UNKNOWN = 1e8  # a prediction whose variance is so many times the hit's is none


@formula
def _residuals(node: Record, others: Estimate, is_wire: float) -> Vector:
    """The values of RESIDUALS. A wire's is that of its likelier side, along u."""
    residuals, predicted = node.values - others.state, others.covariance
    right = is_wire * where(abs(residuals[1]) < abs(residuals[0]), 1.0, 0.0)
    residuals = vector(where(right > 0, residuals[1], residuals[0]), residuals[1])
    return vector(residuals, np.sqrt(abs(np.diag(predicted)) + node.variance))


@routine
def write_residuals(nodes: Array, out: Array) -> None:
    for first, leader in enumerate(nodes):
        if not leader.rivals:
            continue
        rivals = nodes[first : first + leader.rivals]
        others = predicted_for(rivals)
        for node in rivals:
            values = _residuals(node, others, 1.0 if node.kind == Kind.WIRE else 0.0)
            for k in range(node.coordinates if node.member >= 0 else 0):
                if values[2 + k] ** 2 < UNKNOWN * node.variance[k]:
                    out[k, node.member], out[2 + k, node.member] = values[k], values[2 + k]


@routine
def _write_shares(nodes: Array, track: int, fits: Fits) -> None:
    for node in nodes:
        left, right = node.shares[0], node.shares[1]
        if node.kind == Kind.ORIGIN:
            fits.origin_weight[track] = left
        elif node.kind == Kind.WIRE:
            for row, value in enumerate((left + right, left, right, node.distance)):
                fits.shares[row, node.member] = value
        elif node.member >= 0:
            fits.shares[0, node.member] = left


@formula
def _log_volume(solution: Record, free: Vector) -> Real:
    return log_determinant(solution.covariance + np.diag(1 - free))


@routine
def cost_of(nodes: Array, solution: Record, free: Vector, cut: float) -> float:
    """−2 ln L with the start integrated out, less the ln 2πσ² of each coordinate."""
    cost = solution.chi2 - _log_volume(solution, free)
    for node in nodes:
        cost += (1 - belief(node)) * cut if cut < np.inf else 0.0
        for k, step in enumerate((node.first_step, node.second_step)):
            if node.weights[k] > 0:
                cost += np.log(node.weights[k] / step.weight)
            if node.blur[k] > 0:
                cost += node.shares[k] * np.log1p(node.blur[k] / node.variance[k])
    return float(cost)


@routine
def _share_rejected(nodes: Array) -> float:
    """Of the crossings and wires that have hits."""
    groups = rejected = 0
    for first, leader in enumerate(nodes):
        believed = 0.0
        for node in nodes[first : first + leader.rivals]:
            believed += belief(node)
        if leader.rivals:
            groups, rejected = groups + 1, rejected + (believed < 0.25)
    return rejected / groups


@routine
def _reported(nodes: Array, way: float, smoothing: bool) -> int:
    """The node of the first hit. Without smoothing, that at which the filter ends."""
    k = 0 if way > 0 and smoothing else len(nodes) - 1
    step = -1 if k else 1
    while nodes[k].member < 0:
        k += step
    return k


@routine
def write_status(run: Record, nodes: Array, free: Vector, cut: float, fits: Fits) -> bool:
    """With the weights of its hits. Returns whether it is good."""
    track, measured = run.track, run.points + run.more_ndf
    for node in nodes:
        if node.kind != Kind.WIRE or run.points == 0:
            measured += node.shares[0] + node.shares[1]
    fits.ndf[track] = np.rint(measured) - 4 - free[4]
    if run.status == Status.GOOD.value:
        if fits.shares.size:
            _write_shares(nodes, track, fits)
        if fits.ndf[track] < 0:
            run.status = Status.TOO_FEW_HITS.value
        elif cut < np.inf and _share_rejected(nodes) >= MOST_REJECTED:
            run.status = Status.TOO_MANY_OUTLIERS.value
    fits.status[track] = run.status
    return bool(run.status == Status.GOOD.value)


@routine
def write_state(track: int, node: Record, covariance: Matrix, chi2: float, fits: Fits) -> None:
    state, fits.plane[track] = State(load(node.smoothed), node.sense), node.plane
    for row, value in enumerate(engine_numbers(state, covariance, chi2)):
        fits.numbers[row, track] = value


@routine
def _write_run(
    run: Record, nodes: Array, free: Vector, smoothing: bool, cut: float, fits: Fits
) -> None:
    """What the run's solver did not leave in its nodes comes from the diffuse filter."""
    k, solution, chi2 = _reported(nodes, run.way, smoothing), run.solution, run.solution.chi2
    if k > 0 and run.solver < CLASSIC:
        if run.solver != DIFFUSE:
            fit_nodes(nodes, free, solution)
        add_errors(nodes, solution)
    covariance = load(nodes[k].errors) if k > 0 else load(solution.covariance)
    write_state(run.track, nodes[k], covariance, chi2, fits)
    if run.solver != DIFFUSE and (fits.residuals.size or fits.cost.size or k > 0):
        fit_nodes(nodes, free, solution)
    if fits.residuals.size:
        add_seen(nodes, solution)
        write_residuals(nodes, fits.residuals)
    if fits.cost.size:
        cost = cost_of(nodes, solution, free, cut)
        fits.cost[run.track] = cost + run.more_cost + (chi2 - solution.chi2)
    solution.chi2 = chi2  # the diffuse filter knows nothing of times


@kernel
def write_results(batch: Batch, smoothing: bool, cut: float, fits: Fits) -> None:
    for run in batch.runs:
        nodes = batch.nodes[run.first : run.stop]
        if write_status(run, nodes, batch.free, cut, fits):
            _write_run(run, nodes, batch.free, smoothing, cut, fits)
