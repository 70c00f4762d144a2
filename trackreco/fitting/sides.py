"""On which side of each wire a track passed, and which hits are likely to be noise.

Annealing alone can freeze a whole chamber into its mirror image. So a filter follows every likely
choice, and the likelihoods of all that reach the end give the odds of each.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector
from trackreco.detector.sensors import Kind
from trackreco.fitting.nodes import carried_to
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, records, routine, subroutine
from trackreco.kalman import filter as kalman
from trackreco.kalman.beliefs import Estimate, as_filter, moved

WIDEST = 96  # choices that are followed at once
WINDOW = 18.0  # in −2 ln L behind the best; a rejected hit adds the cut
SIDELESS = 0.5  # σ; the two sides of a hit this near to its wire are not worth a choice
WIDEST_RESIDUAL = 6.0  # the most that it costs; more, and rejecting every hit would be cheapest
LEFT, RIGHT, NOISE = 0, 1, 2

BRANCH = np.dtype(
    [("state", "f8", 5), ("covariance", "f8", (5, 5)), ("cost", "f8"), ("costs", "f8", 3)]
)


class Beam(NamedTuple):
    branches: Array  # two rows, for one node and the next
    steps: Array  # for each node and branch, 3 × the branch before + the choice


def beam_for(nodes: int) -> Beam:
    return Beam(records(BRANCH, 2 * WIDEST).reshape(2, -1), np.zeros((nodes, WIDEST), np.int64))


@formula
def _start(first: Record, run: Record) -> Estimate:
    return Estimate(first.smoothed, run.start)


@formula
def _moved(branch: Record, last: Record, node: Record) -> Estimate:
    return moved(branch, carried_to(node, last, branch.state), node.hop.jacobian, node.hop.noise)


@formula
def _measured(
    estimate: Estimate, row: Vector, value: Real, weight: Real
) -> tuple[Estimate, Real, Real]:
    """The new estimate, the χ² of the measurement, and the ln of how much wider its residual is."""
    f, step = kalman.update(as_filter(estimate), row, value, weight)
    return Estimate(f.state, f.covariance), f.chi2, np.log(weight / step.weight)


@routine
def _has_sides(node: Record) -> bool:
    return bool(node.kind == Kind.WIRE and node.distance**2 > SIDELESS**2 * node.variance[0])


@routine
def _chosen(branch: Record, node: Record, choice: int) -> tuple[Estimate, float]:
    """A hit that has no sides counts as LEFT if it is taken."""
    estimate, total = Estimate(load(branch.state), load(branch.covariance)), 0.0
    share = 0.5 if node.kind == Kind.WIRE and not _has_sides(node) else 1.0
    for k in range(2):
        is_used = (
            k == choice if _has_sides(node) else node.kind == Kind.WIRE or k < node.coordinates
        )
        if is_used and choice != NOISE:
            row, weight = load(node.rows)[k], share / node.variance[k]
            estimate, chi2, width = _measured(estimate, row, node.values[k], weight)
            total += chi2 + min(width, WIDEST_RESIDUAL / node.coordinates)
    return estimate, total


@routine
def _limit(branches: Array, cut: float) -> float:
    """The highest cost that is followed. No more than WIDEST choices lie below it."""
    best = np.inf
    for branch in branches:
        best = min(best, branch.costs[LEFT], branch.costs[RIGHT], branch.costs[NOISE])
    window = max(WINDOW, cut + 5 if cut < np.inf else 0.0)  # a rejected hit must fit in
    while window > 1e-6:
        count = 0
        for branch in branches:
            for cost in branch.costs:
                count += cost <= best + window
        if count <= WIDEST:
            break
        window *= 0.85
    return best + window


@subroutine
def find_sides(nodes: Array, run: Record, cut: float, beam: Beam) -> None:
    """Sets the `odds` of both sides of each wire. Their sum is the chance that it is true."""
    now, then, count = beam.branches[0], beam.branches[1], 1
    store(now[0], _start(nodes[0], run))
    now[0].cost = 0.0
    for k, node in enumerate(nodes):
        for branch in now[:count]:
            if k > 0 and not node.same:
                store(branch, _moved(branch, nodes[k - 1], node))
            left = _chosen(branch, node, LEFT)[1]
            right = _chosen(branch, node, RIGHT)[1] if _has_sides(node) else np.inf
            store(branch.costs, (branch.cost + left, branch.cost + right, branch.cost + cut))
        limit, born = _limit(now[:count], cut), 0
        for parent in range(count):
            for choice in range(3):
                if now[parent].costs[choice] <= limit < np.inf and born < WIDEST:
                    store(then[born], _chosen(now[parent], node, choice)[0])
                    then[born].cost = now[parent].costs[choice]
                    beam.steps[k, born], born = 3 * parent + choice, born + 1
        now, then, count = then, now, born
        store(node.odds, (0.0, 0.0))
    _add_up(nodes, now[:count], beam.steps)
    for node in nodes:
        if node.kind == Kind.WIRE and not _has_sides(node):
            store(node.odds, (node.odds[LEFT] / 2, node.odds[LEFT] / 2))


@routine
def _add_up(nodes: Array, branches: Array, steps: Array) -> None:
    best, total = np.inf, 0.0
    for branch in branches:
        best = min(best, branch.cost)
    for branch in branches:
        total += np.exp((best - branch.cost) / 2)
    for last, branch in enumerate(branches):
        chance, place = np.exp((best - branch.cost) / 2) / total, last
        for k in range(len(nodes) - 1, -1, -1):
            place, choice = divmod(steps[k, place], 3)
            if choice != NOISE:
                nodes[k].odds[choice] += chance
