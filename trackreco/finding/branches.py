"""The branches of a track that is being followed: one for each likely choice of hits.

A score is the ln of the odds that a branch's hits come from one track and not from chance.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, vector, where
from trackreco.detector.planes import outside
from trackreco.events import NONE
from trackreco.finding.grid import columns_near, hits_near
from trackreco.finding.search import (
    Search,
    is_in_time,
    is_weak,
    is_within,
    reading_of,
    time_of,
    with_time,
)
from trackreco.fitting.nodes import NODE, carried_to
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, records, routine
from trackreco.kalman.beliefs import Estimate, mismatch, moved, window, with_position

MOST_BRANCHES = 6
MARGIN = 8.0  # in score, by which a branch may trail the best
HOLE = 3.0  # the cost of crossing a sensor without a hit
WEAK = 1.5  # that of a hit with a low amplitude
MISTIMED = 9.0  # the most that a hit's time can cost
MOST_MISSED = 4  # coordinates in a row
TAILS = 1.0, 30.0, 600.0  # factors on the variance of scattering, for hard scatters and radiation
TAIL_COSTS = 0.0, 4.0, 7.5
RADIATED = 0.03  # of q/p, for each unit of the square root of such a factor

BRANCH = np.dtype(
    [
        ("state", "f8", 5),
        ("covariance", "f8", (5, 5)),
        ("score", "f8"),
        ("flaws", "f8"),  # what holes, tails and weak hits have taken from the score
        ("timing", "f8"),  # what the hits' times have added
        ("t", "f8"),  # NaN until a hit has a time
        ("t_variance", "f8"),
        ("span", "f8", 2),  # the earliest and the latest time of its hits
        ("shared", "i8"),
        ("missed", "i8"),  # coordinates since its last hit
        ("parent", "i8"),  # the branch at the node before
        ("hit", "i8"),
        ("tail", "i8"),
    ]
)


class Trail(NamedTuple):
    """Room for one track. There is a node for each plane that it crosses."""

    nodes: Array
    branches: Array  # for each node, from the best down
    counts: Array  # of each node's branches
    chosen: Array  # the branch that is taken at each node
    pending: Array  # the hits that the track must still meet, in order


def make_trail(length: int) -> Trail:
    branches = records(BRANCH, length * MOST_BRANCHES).reshape(length, MOST_BRANCHES)
    return Trail(records(NODE, length), branches, *np.zeros((3, length), np.int64))


@formula
def noise_in_tail(node: Record, last: Record, factor: Real) -> Real:
    radiated = where(factor > 1, RADIATED * last.reference[4], 0.0)
    change = (node.hop.jacobian[:, 4] + vector(np.zeros(4), 1.0)) * (radiated / 2)
    return node.hop.noise * factor + np.outer(change, change) * factor


@formula
def _predicted(branch: Record, last: Record, node: Record, factor: Real) -> Estimate:
    state = carried_to(node, last, branch.state)
    return moved(branch, state, node.hop.jacobian, noise_in_tail(node, last, factor))


@routine
def _add(trail: Trail, k: int, child: Record) -> None:
    branches, place = trail.branches[k], min(trail.counts[k], MOST_BRANCHES - 1)
    if trail.counts[k] == MOST_BRANCHES and not child.score > branches[place].score:
        return
    while place > 0 and child.score > branches[place - 1].score:
        branches[place], place = branches[place - 1], place - 1
    branches[place], trail.counts[k] = child, min(trail.counts[k] + 1, MOST_BRANCHES)


@routine
def _start_child(trail: Trail, k: int, parent: int, child: Record) -> None:
    before, flight = trail.branches[k - 1, parent], trail.nodes[k].hop.time
    child.score, child.flaws, child.timing = before.score, before.flaws, before.timing
    child.shared = before.shared
    store(child.span, load(before.span))
    # Nothing says how slow the particle is.
    child.t, child.t_variance = before.t + flight, before.t_variance + flight**2 / 4
    child.missed, child.parent, child.hit, child.tail = before.missed, parent, NONE, 0


@routine
def take_time(search: Search, event: int, hit: int, branch: Record) -> float:
    """Adds the hit's time to the branch, and returns its score."""
    t, variance = time_of(search, hit), search.planes[search.grid.hits.plane[hit]].sigma_t ** 2
    store(branch.span, with_time(search, hit, load(branch.span)))
    if variance == 0 or np.isnan(t):
        return 0.0
    if np.isnan(branch.t):
        branch.t, branch.t_variance = t, variance
        return 0.0
    residual, total = t - branch.t, branch.t_variance + variance
    odds = np.log1p(search.durations[event] ** 2 / (2 * np.pi * total)) - residual**2 / total
    if odds / 2 > -MISTIMED:
        branch.t += residual * branch.t_variance / total
        branch.t_variance *= variance / total
    return float(max(odds / 2, -MISTIMED))


@routine
def _with_hit(
    search: Search, event: int, trail: Trail, k: int, parent: int, belief: Estimate, hit: int,
    tail: int, is_shared: bool,
) -> None:  # fmt: skip
    child, reading = scratch(BRANCH), reading_of(search, hit)
    _start_child(trail, k, parent, child)
    chi2, size = mismatch(belief, *reading)
    timing, flaws = (
        take_time(search, event, hit, child),
        TAIL_COSTS[tail] + WEAK * is_weak(search, hit),
    )
    odds = timing - flaws - (chi2 + np.log(size * search.grid.density[hit] ** 2)) / 2
    child.score += min(odds, 0.0) if is_shared else odds
    child.flaws, child.timing = child.flaws + flaws, child.timing + timing
    child.shared += is_shared
    child.missed, child.hit, child.tail = 0, hit, tail
    if trail.counts[k] == 0 or child.score > trail.branches[k, 0].score - MARGIN:
        store(child, with_position(belief, *reading))
        _add(trail, k, child)


@routine
def _with_nearby(
    search: Search, event: int, trail: Trail, k: int, parent: int, belief: Estimate, tail: int
) -> bool:
    """Adds a branch for each hit that fits, and returns whether there is any."""
    index, cuts, grid = trail.nodes[k].plane, search.cuts[0], search.grid
    patch, plane, found, best = grid.patches[event, index], search.planes[index], False, np.inf
    gate = cuts.chi2 + 2 * (plane.coordinates - 1)
    before = trail.branches[k - 1, parent]
    may_share = before.shared < cuts.max_shared and tail == 0
    reach_u, reach_v = window(belief, search.widest[index], gate)
    for weak in range(2 if cuts.min_seed_amp > 0 else 1):
        for column in columns_near(patch, belief.state[0], reach_u):
            for hit in hits_near(grid, patch, column, belief.state[1], reach_v):
                search.work[event] -= 1
                if is_weak(search, hit) != weak or (grid.taken[hit] and not may_share):
                    continue
                chi2, shared = mismatch(belief, *reading_of(search, hit))[0], grid.taken[hit]
                limit = min(gate, cuts.share_chi2 if shared else best if weak else np.inf)
                residual = cuts.share_residual if shared else cuts.max_residual
                near = chi2 < limit and is_within(search, hit, belief.state, residual)
                if near and is_in_time(search, hit, load(before.span)):
                    _with_hit(search, event, trail, k, parent, belief, hit, tail, shared)
                    found = True
                    best = best if weak or shared else min(best, chi2 * cuts.low_amp_ratio**2)
    return found


@routine
def _without_hit(
    search: Search, trail: Trail, k: int, parent: int, belief: Estimate, looks: bool, patient: bool
) -> None:
    """A hole costs less where the track may have passed beside the sensor."""
    child = scratch(BRANCH)
    _start_child(trail, k, parent, child)
    if looks:
        plane, covariance = search.planes[trail.nodes[k].plane], belief.covariance
        error = np.sqrt(max(covariance[0][0], covariance[1][1] * (plane.coordinates - 1)))
        depth = -outside(plane, belief.state[0], belief.state[1]) / error
        cost = HOLE * min(max((depth + 1) / 3, 0.0), 1.0)
        child.score, child.flaws = child.score - cost, child.flaws + cost
        child.missed += plane.coordinates * (depth > 0)
    if patient or child.missed <= MOST_MISSED:
        store(child, belief)
        _add(trail, k, child)


@routine
def branch_out(
    search: Search, event: int, trail: Trail, k: int, forced: int, looks: bool, patient: bool
) -> None:
    """Makes the branches of a node: with the `forced` hit, or else with any that it `looks` for.

    Unless it is `patient`, a branch ends after a few holes in a row.
    """
    trail.counts[k], gate = 0, search.cuts[0].chi2
    for parent in range(trail.counts[k - 1]):
        before = trail.branches[k - 1, parent]
        if before.score < trail.branches[k - 1, 0].score - MARGIN:
            break
        for tail in range(len(TAILS)):
            belief = _predicted(before, trail.nodes[k - 1], trail.nodes[k], TAILS[tail])
            if forced != NONE:
                chi2 = mismatch(belief, *reading_of(search, forced))[0]
                if chi2 < 3 * gate:
                    _with_hit(search, event, trail, k, parent, belief, forced, tail, False)
                is_done = chi2 < gate
            else:
                found = looks and _with_nearby(search, event, trail, k, parent, belief, tail)
                if tail == 0:
                    _without_hit(search, trail, k, parent, belief, looks, patient)
                is_done = found or not looks or parent > 0
            if is_done:
                break
