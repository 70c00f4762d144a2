"""Solves a run of nodes by the diffuse filter and its smoother."""

from collections.abc import Callable
from typing import Any

import numpy as np

from trackreco.algebra import Matrix, Vector, sandwich
from trackreco.errors import Status
from trackreco.fitting.nodes import Batch, carried_to, has_own_rows, is_solvable
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, subroutine
from trackreco.kalman import filter as kalman
from trackreco.kalman import smoother
from trackreco.kalman.beliefs import Estimate


@formula
def predicted(f: kalman.Filter, last: Record, node: Record) -> kalman.Filter:
    return kalman.predict(f, carried_to(node, last, f.state), node.hop.jacobian, node.hop.noise)


def _twice(function: Callable[..., Any]) -> tuple[Any, Any]:
    """A formula of a node's rows, for any rows and for those of u and v. The node comes first."""

    def general(node: Record, *more: Any) -> Any:
        return function(node, node.rows, *more)

    def plain(node: Record, *more: Any) -> Any:
        return function(node, np.eye(5)[:2], *more)  # literals, which cost nothing

    return formula(general), formula(plain)


def _update(node: Record, rows: Matrix, f: kalman.Filter) -> tuple[Any, ...]:
    f, first = kalman.update(f, rows[0], node.values[0], node.weights[0])
    f, second = kalman.update(f, rows[1], node.values[1], node.weights[1])
    return f, first, second


def _force(node: Record, rows: Matrix, force: Vector, shift: Vector) -> Vector:
    force = smoother.force_before_update(force, rows[1], node.second_step, shift)
    force = smoother.force_before_update(force, rows[0], node.first_step, shift)
    return smoother.force_before_prediction(force, node.hop.jacobian)


def _before_hit(node: Record, rows: Matrix, later: smoother.Stiffness) -> smoother.Stiffness:
    later = smoother.stiffness_before_update(later, rows[1], node.second_step)
    return smoother.stiffness_before_update(later, rows[0], node.first_step)


def _stiffness(node: Record, rows: Matrix, later: smoother.Stiffness) -> smoother.Stiffness:
    return smoother.stiffness_before_prediction(_before_hit(node, rows, later), node.hop.jacobian)


def _seen(node: Record, rows: Matrix, later: smoother.Stiffness, solution: Record) -> Estimate:
    covariance = smoother.smoothed_covariance(node, later, solution)
    return Estimate(rows @ node.smoothed, sandwich(rows, covariance))


_general_update, _plain_update = _twice(_update)
_general_force, _plain_force = _twice(_force)
_general_stiffness, _plain_stiffness = _twice(_stiffness)
_general_seen, _plain_seen = _twice(_seen)
stiffness_after_prediction = _twice(_before_hit)[0]


@subroutine
def fit_nodes(nodes: Array, free: Vector, solution: Record) -> None:
    """Sets the `solution`, and each node's `smoothed` state."""
    f = kalman.start(nodes[0].reference)
    for k in range(len(nodes)):
        node = nodes[k]
        if k > 0 and not node.same:
            f = predicted(f, nodes[k - 1], node)
        f, first, second = (
            _general_update(node, f) if has_own_rows(node) else _plain_update(node, f)
        )
        store(node.first_step, first)
        store(node.second_step, second)
        store(node.state, f.state)
        store(node.covariance, f.covariance)
        store(node.sensitivity, f.sensitivity)
    store(solution, kalman.solve(f, free))
    force, shift = smoother.no_force(solution.shift), load(solution.shift)
    for k in range(len(nodes) - 1, -1, -1):
        store(nodes[k].smoothed, smoother.smoothed_state(nodes[k], force, shift))
        if k > 0 and has_own_rows(nodes[k]):
            force = _general_force(nodes[k], force, shift)
        elif k > 0:
            force = _plain_force(nodes[k], force, shift)


@subroutine
def add_errors(nodes: Array, solution: Record) -> None:
    """Sets each node's `errors`, after `fit_nodes`."""
    later = smoother.no_stiffness(solution.shift)
    for k in range(len(nodes) - 1, -1, -1):
        store(nodes[k].errors, smoother.smoothed_covariance(nodes[k], later, solution))
        if k > 0:
            later = _general_stiffness(nodes[k], later)


@subroutine
def add_seen(nodes: Array, solution: Record) -> None:
    """Sets what the fit gives for each node's two measurements, after `fit_nodes`."""
    later = smoother.no_stiffness(solution.shift)
    for k in range(len(nodes) - 1, -1, -1):
        node = nodes[k]
        if has_own_rows(node):
            store(node.seen, _general_seen(node, later, solution))
            later = _general_stiffness(node, later) if k else later
        else:
            store(node.seen, _plain_seen(node, later, solution))
            later = _plain_stiffness(node, later) if k else later


@kernel
def solve_diffuse(batch: Batch) -> None:
    for run in batch.runs:
        if is_solvable(run):
            fit_nodes(batch.nodes[run.first : run.stop], batch.free, run.solution)


@kernel
def fill_errors(batch: Batch) -> None:
    """Of the good runs."""
    for run in batch.runs:
        if run.status == Status.GOOD.value:
            fit_nodes(batch.nodes[run.first : run.stop], batch.free, run.solution)
            add_errors(batch.nodes[run.first : run.stop], run.solution)
