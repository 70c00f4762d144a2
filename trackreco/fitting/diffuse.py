"""Solves a run of nodes by the diffuse filter and its smoother."""

from trackreco.algebra import Vector
from trackreco.fitting.nodes import Batch, carried_to, is_solvable
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, subroutine
from trackreco.kalman import filter as kalman
from trackreco.kalman import smoother


@formula
def _predicted(f: kalman.Filter, last: Record, node: Record) -> kalman.Filter:
    return kalman.predict(f, carried_to(node, last, f.state), node.hop.jacobian, node.hop.noise)


@formula
def _updated(
    f: kalman.Filter, node: Record
) -> tuple[kalman.Filter, kalman.Innovation, kalman.Innovation]:
    f, first = kalman.update(f, node.rows[0], node.values[0], node.weights[0])
    f, second = kalman.update(f, node.rows[1], node.values[1], node.weights[1])
    return f, first, second


@formula
def _force_before(force: Vector, node: Record, shift: Vector) -> Vector:
    force = smoother.force_before_update(force, node.rows[1], node.second_step, shift)
    force = smoother.force_before_update(force, node.rows[0], node.first_step, shift)
    return smoother.force_before_prediction(force, node.hop.jacobian)


@formula
def _stiffness_before(later: smoother.Stiffness, node: Record) -> smoother.Stiffness:
    later = smoother.stiffness_before_update(later, node.rows[1], node.second_step)
    later = smoother.stiffness_before_update(later, node.rows[0], node.first_step)
    return smoother.stiffness_before_prediction(later, node.hop.jacobian)


@subroutine
def fit_nodes(nodes: Array, free: Vector, solution: Record) -> None:
    """Sets the `solution`, and each node's `smoothed` state."""
    f = kalman.start(nodes[0].reference)
    for k in range(len(nodes)):
        node = nodes[k]
        if k > 0 and not node.same:
            f = _predicted(f, nodes[k - 1], node)
        f, first, second = _updated(f, node)
        store(node.first_step, first)
        store(node.second_step, second)
        store(node.state, f.state)
        store(node.covariance, f.covariance)
        store(node.sensitivity, f.sensitivity)
    store(solution, kalman.solve(f, free))
    force, shift = (0.0, 0.0, 0.0, 0.0, 0.0), load(solution.shift)
    for k in range(len(nodes) - 1, -1, -1):
        store(nodes[k].smoothed, smoother.smoothed_state(nodes[k], force, shift))
        if k > 0:
            force = _force_before(force, nodes[k], shift)


@subroutine
def add_errors(nodes: Array, solution: Record) -> None:
    """Sets each node's `errors`, after `fit_nodes`."""
    later = smoother.no_stiffness(solution.shift)
    for k in range(len(nodes) - 1, -1, -1):
        store(nodes[k].errors, smoother.smoothed_covariance(nodes[k], later, solution))
        if k > 0:
            later = _stiffness_before(later, nodes[k])


@kernel
def solve_diffuse(batch: Batch) -> None:
    for run in batch.runs:
        if is_solvable(run):
            fit_nodes(batch.nodes[run.first : run.stop], batch.free, run.solution)
