"""Solves a run of nodes by one of the classic forms, and the Rauch-Tung-Striebel smoother.

The filter starts at the seed with some errors. That start is then taken out again, as a hit can
be, so the seed never counts as data.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, invert, sandwich, symmetric
from trackreco.fitting.nodes import CLASSIC, Batch, carried_to, is_solvable
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman.filter import Solution
from trackreco.kalman.forms import FORMS, Conventional

FIXED = 1e-16  # the starting variance of a parameter that is not fitted; zero has no inverse


class _Smoothed(NamedTuple):
    smoothed: Vector
    errors: Matrix
    sensitivity: Matrix  # ∂(smoothed here)/∂(smoothed at the next node)


class _Removal(NamedTuple):
    weight: Matrix  # (starting covariance − smoothed covariance)⁻¹
    offset: Vector
    margin: Real


@formula
def _started(form: Conventional, node: Record, free: Vector) -> Conventional:
    """`form` brings the starting variances in place of a state."""
    return form.start(node.reference, form.state * free + FIXED * (1 - free))


@formula
def _predicted(f: Conventional, last: Record, node: Record) -> Conventional:
    return f.predicted(carried_to(node, last, f.state), node.hop.jacobian, node.hop.noise)


@formula
def _updated(f: Conventional, node: Record) -> tuple[Conventional, Real, Matrix]:
    scale = np.sqrt(node.weights)
    f, chi2 = f.updated(node.rows * scale[:, None], node.values * scale)
    return f, chi2, f.covariance


@formula
def _smoothed(node: Record, later: Record) -> _Smoothed:
    """Krebs 4.22, with the covariance as a sum of positive terms."""
    jacobian, noise, covariance = later.hop.jacobian, later.hop.noise, symmetric(node.covariance)
    gain = covariance @ jacobian.T @ invert(sandwich(jacobian, covariance) + noise)[0]
    kept = np.eye(len(gain)) - gain @ jacobian
    return _Smoothed(
        node.state + gain @ (later.smoothed - carried_to(later, node, node.state)),
        sandwich(kept, covariance) + sandwich(gain, noise + later.errors),
        gain,
    )


@formula
def _removal(form: Conventional, first: Record, free: Vector) -> _Removal:
    mask = np.outer(free, free)
    weight, margin = invert((np.diag(form.state) - first.errors) * mask + np.diag(1 - free))
    return _Removal(weight * mask, first.smoothed - first.reference, margin)


@formula
def _without_start(node: Record, chain: Matrix, removal: _Removal) -> tuple[_Smoothed, Matrix]:
    """`chain` is the product of the smoother's gains from the first node to this one."""
    shared = (chain @ node.errors).T
    state = node.smoothed + shared @ (removal.weight @ removal.offset)
    errors = node.errors + sandwich(shared, removal.weight)
    return _Smoothed(state, errors, node.sensitivity), chain @ node.sensitivity


@formula
def _solution(first: Record, removal: _Removal, chi2: Real, free: Vector) -> Solution:
    shift, covariance = (
        (first.smoothed - first.reference) * free,
        first.errors * np.outer(free, free),
    )
    significance = shift @ invert(covariance + np.diag(1 - free))[0] @ shift
    chi2 = chi2 - removal.offset @ removal.weight @ removal.offset
    return Solution(shift, covariance, chi2, significance, removal.margin)


@formula
def _identity(like: Vector) -> Matrix:
    return np.eye(len(like))


@routine
def _fit_nodes(form: Conventional, nodes: Array, free: Vector) -> Solution:
    f, total = _started(form, nodes[0], free), 0.0
    for k in range(len(nodes)):
        if k > 0 and not nodes[k].same:
            f = _predicted(f, nodes[k - 1], nodes[k])
        f, chi2, covariance = _updated(f, nodes[k])
        store(nodes[k].state, f.state)
        store(nodes[k].covariance, covariance)
        total += chi2
    store(nodes[-1], _Smoothed(f.state, load(nodes[-1].covariance), _identity(free)))
    for k in range(len(nodes) - 2, -1, -1):
        store(nodes[k], _smoothed(nodes[k], nodes[k + 1]))
    removal, chain = _removal(form, nodes[0], free), _identity(free)
    for node in nodes:
        smoothed, chain = _without_start(node, chain, removal)
        store(node, smoothed)
    return _solution(nodes[0], removal, total, free)


@kernel
def _solve(form: Conventional, batch: Batch) -> None:
    for run in batch.runs:
        if is_solvable(run):
            run.solver = CLASSIC
            store(run.solution, _fit_nodes(form, batch.nodes[run.first : run.stop], batch.free))


def solve_classic(update: str, start_errors: Vector, batch: Batch) -> None:
    _solve(FORMS[update](tuple(float(error) ** 2 for error in start_errors), 0.0), batch)
