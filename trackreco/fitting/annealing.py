"""The deterministic annealing filter (Krebs 4.3): hits compete with each other and with noise.

It differs from the thesis in two ways. A hit is judged by the fit without it, so that it cannot
vouch for itself. And doubt about a hit adds to its variance, so that the errors stay honest.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, invert, vector
from trackreco.detector.sensors import Kind
from trackreco.fitting.diffuse import add_seen, fit_nodes
from trackreco.fitting.measurements import (
    belief,
    predicted_for,
    weights_of,
)
from trackreco.fitting.nodes import Batch, is_solvable
from trackreco.fitting.sides import Beam, find_sides
from trackreco.formula import formula, store
from trackreco.jit import Array, Record, kernel, routine, subroutine
from trackreco.kalman.beliefs import Estimate

LEAST_SHARE = 1e-3  # below it, a hit or a side is rejected outright
SURE = 0.98  # above it a hit is not doubted, or one that a track cannot do without would be lost
STEEPEST = 12.0  # the χ² over temperature that the worst hit may have when it is first judged
MOST_DELAYS = 12  # extra steps, while hits are still too far off for the schedule


class Schedule(NamedTuple):
    temperatures: Array
    cut: float


NO_ANNEALING = Schedule(np.zeros(0), np.inf)  # a plain Kalman fit, which rejects no hits


@formula
def _judged(node: Record, others: Estimate, is_wire: Real) -> tuple[Vector, Vector]:
    """The χ² of the node's two measurements, and the variances of their prediction."""
    residuals, predicted = node.values - others.state, others.covariance
    both = (node.coordinates - 1) * (1 - is_wire)
    spread = predicted * np.array([[1.0, both], [both, 1.0]]) + np.diag(node.variance)
    terms = residuals * (invert(spread)[0] @ residuals)
    return vector(terms[0] + terms[1] * both, terms[1]), abs(np.diag(predicted))


@routine
def _choices(node: Record) -> int:
    return 2 if node.kind == Kind.WIRE else 1


@routine
def _judge(nodes: Array) -> float:
    """Sets each node's `chi2` and `leeway`. Returns the worst χ² among the hits that count."""
    worst = 0.0
    for first, leader in enumerate(nodes):
        if not leader.rivals:
            continue
        rivals = nodes[first : first + leader.rivals]
        others, best, believed = predicted_for(rivals), np.inf, 0.0
        for node in rivals:
            chi2, leeway = _judged(node, others, 1.0 if node.kind == Kind.WIRE else 0.0)
            store(node.chi2, chi2)
            store(node.leeway, leeway)
            best, believed = min(best, chi2[0], chi2[_choices(node) - 1]), believed + belief(node)
        if believed > 0.1:
            worst = max(worst, best)
    return worst


@routine
def _compete(rivals: Array, temperature: float, cut: float) -> None:
    """Krebs 4.33 to 4.35. A side is as likely as its own χ² and the search for sides allow."""
    lowest = cut
    for node in rivals:
        lowest = min(lowest, node.chi2[0], node.chi2[_choices(node) - 1])
    total = np.exp((lowest - cut) / (2 * temperature))
    for node in rivals:
        likeliest = max(node.odds[0], node.odds[1]) + LEAST_SHARE**2
        for k in range(2):
            prior = (node.odds[k] + LEAST_SHARE**2) / likeliest if k < _choices(node) else 0.0
            node.shares[k] = (
                prior * np.exp((lowest - node.chi2[k]) / (2 * temperature)) if prior else 0.0
            )
            total += node.shares[k]
    for node in rivals:
        left, right = node.shares[0] / total, node.shares[1] / total
        known = node.odds[0] + node.odds[1]
        if node.kind == Kind.WIRE and known > LEAST_SHARE:
            scale = (left + right) / known
            left, right = node.odds[0] * scale, node.odds[1] * scale
        _set_shares(node, left, right)


@routine
def _set_shares(node: Record, left: float, right: float) -> None:
    right = right if node.kind == Kind.WIRE else left * (node.coordinates - 1)
    store(node.shares, (left if left > LEAST_SHARE else 0.0, right if right > LEAST_SHARE else 0.0))


@routine
def _blur(rivals: Array) -> None:
    """The variance of a mixture: the spread of the rivals, and the chance that none is true."""
    on_wire = rivals[0].kind == Kind.WIRE
    for k in range(2):
        total = mean = square = 0.0
        for node in rivals:
            for j in range(2):
                if on_wire or j == k:
                    share, value = node.shares[j], node.values[j] - rivals[0].values[k]
                    total += share
                    mean += share * value
                    square += share * value**2
        spread = max(square / total - (mean / total) ** 2, 0.0) if total > 0 else 0.0
        for node in rivals:
            node.blur[k] = spread + max(SURE - total, 0.0) ** 2 * node.leeway[k]
    for node in rivals:
        store(node.weights, weights_of(node))


@subroutine
def _reweigh(nodes: Array, temperature: float, cut: float) -> None:
    """At a temperature of 0, rivals just share their odds."""
    for first, leader in enumerate(nodes):
        if not leader.rivals:
            continue
        rivals = nodes[first : first + leader.rivals]
        if temperature > 0:
            _compete(rivals, temperature, cut)
        else:
            total = 0.0
            for node in rivals:
                total += node.odds[0] + node.odds[1]
            for node in rivals:
                _set_shares(node, node.odds[0] / max(total, 1.0), node.odds[1] / max(total, 1.0))
        _blur(rivals)


@routine
def _anneal(nodes: Array, free: Vector, solution: Record, schedule: Schedule) -> None:
    step = delays = 0
    while step < len(schedule.temperatures):
        fit_nodes(nodes, free, solution)
        add_seen(nodes, solution)
        # A far outlier drags the track off all its hits, and must go before they are judged.
        needed = (_judge(nodes) - schedule.cut) / STEEPEST
        if not needed < np.inf:
            return
        if needed > schedule.temperatures[step] and delays < MOST_DELAYS:
            _reweigh(nodes, needed, schedule.cut)
            delays += 1
        else:
            _reweigh(nodes, schedule.temperatures[step], schedule.cut)
            step += 1


@kernel
def weigh(batch: Batch, schedule: Schedule, beam: Beam) -> None:
    """Sets the shares and weights of the hits, where the reference is near enough for that."""
    for run in batch.runs:
        if not is_solvable(run) or run.coarse or run.weighings == 0:
            continue
        nodes, cut = batch.nodes[run.first : run.stop], schedule.cut if run.anneals else np.inf
        for node in nodes:
            store(node.odds, (1.0, 0.0))
            store(node.leeway, (0.0, 0.0))
        if run.has_wires or run.anneals:
            find_sides(nodes, run, cut, beam)
        _reweigh(nodes, 0.0, cut)
        if run.anneals:
            _anneal(nodes, batch.free, run.solution, schedule)
