"""Follows a track through any detector, with a branch for each likely choice of hits.

The best branch leads the way, and the others move as its Jacobian says. A score is the ln of the
odds that a branch's hits come from one track and not from chance.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, vector, where
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import outside
from trackreco.errors import Status
from trackreco.finding.beliefs import mismatch, moved, with_position
from trackreco.finding.grid import columns_near, hits_near
from trackreco.finding.search import (
    NO_TIMES,
    NONE,
    Search,
    is_in_time,
    is_weak,
    is_within,
    reading_of,
    time_of,
    with_time,
)
from trackreco.fitting.nodes import NODE, Estimate, carried_to
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, int64, records, routine, subroutine
from trackreco.particles import Species
from trackreco.transport.propagation import to_next_surface
from trackreco.transport.states import NEAREST, NOWHERE, State, Surface, surface_of

MOST_BRANCHES = 6
MARGIN = 8.0  # in score, by which a branch may trail the best
HOLE = 3.0  # the cost of crossing a sensor without a hit
ENDING = 4.0  # that of stopping, decaying or starting before the last sensor
WEAK = 1.5  # that of a hit with a low amplitude
MISTIMED = 9.0  # the most that a hit's time can cost
MOST_MISSED = 4  # coordinates in a row
TAILS = 1.0, 30.0, 600.0  # factors on the variance of scattering, for hard scatters and radiation
TAIL_COSTS = 0.0, 4.0, 7.5
RADIATED = 0.03  # of q/p, for each unit of the square root of such a factor
HOP_WORK = 100  # in hits that are tried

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


class Ending(NamedTuple):
    score: float
    flaws: float
    timing: float
    node: int  # its last with a hit, or NONE if it failed
    reached: int  # the node at the target, or NONE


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
    reach_u = np.sqrt(gate * (belief.covariance[0][0] + search.widest[index, 0]))
    reach_v = np.sqrt(gate * (belief.covariance[1][1] + search.widest[index, 1]))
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
def _branch_out(search: Search, event: int, trail: Trail, k: int, forced: int, looks: bool) -> None:
    last, node, child = trail.nodes[k - 1], trail.nodes[k], scratch(BRANCH)
    trail.counts[k] = 0
    for parent in range(trail.counts[k - 1]):
        before = trail.branches[k - 1, parent]
        if before.score < trail.branches[k - 1, 0].score - MARGIN:
            break
        for tail in range(len(TAILS)):
            belief = _predicted(before, last, node, TAILS[tail])
            if forced != NONE:
                chi2 = mismatch(belief, *reading_of(search, forced))[0]
                if chi2 < 3 * search.cuts[0].chi2:
                    _with_hit(search, event, trail, k, parent, belief, forced, tail, False)
                if chi2 < search.cuts[0].chi2:
                    break
                continue
            found = looks and _with_nearby(search, event, trail, k, parent, belief, tail)
            if tail == 0:
                _start_child(trail, k, parent, child)
                if looks:
                    plane, covariance = search.planes[node.plane], belief.covariance
                    error = np.sqrt(
                        max(covariance[0][0], covariance[1][1] * (plane.coordinates - 1))
                    )
                    depth = -outside(plane, belief.state[0], belief.state[1]) / error
                    cost = HOLE * min(max((depth + 1) / 3, 0.0), 1.0)
                    child.score, child.flaws = child.score - cost, child.flaws + cost
                    child.missed += plane.coordinates * (depth > 0)
                if child.missed <= MOST_MISSED or trail.pending[0] != NONE:
                    store(child, belief)
                    _add(trail, k, child)
            if found or not looks or parent > 0:
                break


@routine
def _met(search: Search, pending: Array, plane: int) -> int:
    """Takes this plane's hit out of those that are pending, or else returns NONE."""
    met, i = NONE, 0
    while pending[i] != NONE:
        if met == NONE and search.grid.hits.plane[pending[i]] == plane:
            met = pending[i]
        if met != NONE:
            pending[i] = pending[i + 1]
        i += 1
    return int(met)


@routine
def begin(trail: Trail, planes: Array, plane: int, belief: Estimate, sense: float) -> Record:
    """Puts one branch on the first node, and returns it."""
    store(trail.nodes[0], surface_of(planes, plane))
    root, trail.nodes[0].sense, trail.counts[0] = trail.branches[0, 0], sense, 1
    store(root, belief)
    store(root.span, NO_TIMES)
    root.score = root.flaws = root.timing = root.shared = root.missed = root.tail = 0
    root.t, root.hit, trail.pending[0] = np.nan, NONE, NONE
    return root


@subroutine
def follow(search: Search, event: int, species: Species, trail: Trail, way: float) -> Ending:
    """From `begin`, outward until it turns back, or inward to the target. It fills `chosen`."""
    detector: Detector = search.detector
    nodes, cuts = trail.nodes, search.cuts[0]
    best, branch, reached = -np.inf, 0, int64(NONE)
    ending, k = NONE, 0
    while k + 1 < len(nodes) and trail.counts[k]:
        leader, is_free = trail.branches[k, 0], trail.pending[0] == NONE
        if is_free and leader.score - ENDING > best:
            best, ending, branch = leader.score - ENDING, k, 0
        goal = Surface(load(cuts.source), load(cuts.metric), int64(NEAREST if way < 0 else NOWHERE))
        if not is_free:
            goal = surface_of(detector.planes, search.grid.hits.plane[trail.pending[0]])
        last, node, state = nodes[k], nodes[k + 1], State(load(leader.state), nodes[k].sense)
        store(last.reference, state.parameters)
        start = Surface(load(last.centre), load(last.axes), int64(last.plane))
        status, end = to_next_surface(detector, species, start, state, goal, way, node.hop)
        search.work[event] -= HOP_WORK
        if status != Status.GOOD:
            break
        store(node, end)
        node.sense = node.hop.sense
        if end.plane == NEAREST:
            _branch_out(search, event, trail, k + 1, int64(NONE), False)
            reached = k + 1
            break
        looks = detector.planes[end.plane].coordinates > 0
        if looks and is_free and node.sense * search.outward[end.plane] < 0:
            break
        for before in range(max(k - 3, 0), k + 1):  # a hit can push a track back through a plane
            looks &= nodes[before].plane != end.plane
        k += 1
        _branch_out(search, event, trail, k, _met(search, trail.pending, end.plane), looks)
    if trail.counts[k] and trail.pending[0] == NONE and trail.branches[k, 0].score > best:
        best, ending = trail.branches[k, 0].score, k
    if ending == NONE:
        return Ending(best, 0.0, 0.0, int64(NONE), reached)
    leader, last_hit = trail.branches[ending, 0], 0
    for i in range(ending, -1, -1):
        trail.chosen[i] = branch
        if last_hit == 0 and trail.branches[i, branch].hit != NONE:
            last_hit = i
        branch = trail.branches[i, branch].parent
    return Ending(best, leader.flaws + leader.score - best, leader.timing, last_hit, reached)
