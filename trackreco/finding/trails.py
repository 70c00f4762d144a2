"""Follows a track through any detector. Its best branch leads, and the others move alike."""

from typing import NamedTuple

import numpy as np

from trackreco.errors import Status
from trackreco.events import NONE
from trackreco.finding.branches import Trail, branch_out
from trackreco.finding.search import NO_TIMES, Search
from trackreco.formula import load, store
from trackreco.jit import Array, Record, int64, routine, subroutine
from trackreco.kalman.beliefs import Estimate
from trackreco.particles import Species
from trackreco.transport.propagation import to_next_surface
from trackreco.transport.states import NEAREST, NOWHERE, State, Surface, surface_of

ENDING = 4.0  # the cost in score of stopping, decaying or starting before the last sensor
HOP_WORK = 100  # in hits that are tried


class Ending(NamedTuple):
    score: float
    flaws: float
    timing: float
    node: int  # its last with a hit, or NONE if it failed
    reached: int  # the node at the target, or NONE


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
def _hops_on(search: Search, species: Species, trail: Trail, k: int, way: float) -> bool:
    """Makes the node after this one, if the best branch meets a plane or the target."""
    detector, cuts, last, node = search.detector, search.cuts[0], trail.nodes[k], trail.nodes[k + 1]
    goal = Surface(load(cuts.source), load(cuts.metric), int64(NEAREST if way < 0 else NOWHERE))
    if trail.pending[0] != NONE:
        goal = surface_of(detector.planes, search.grid.hits.plane[trail.pending[0]])
    state = State(load(trail.branches[k, 0].state), last.sense)
    store(last.reference, state.parameters)
    start = Surface(load(last.centre), load(last.axes), int64(last.plane))
    status, end = to_next_surface(detector, species, start, state, goal, way, node.hop)
    store(node, end)
    node.sense = node.hop.sense
    return status == Status.GOOD


@routine
def _traced_back(trail: Trail, end: int) -> int:
    """Fills `chosen` for the best branch of a node. Returns its last node with a hit."""
    branch = last_hit = 0
    for k in range(end, -1, -1):
        trail.chosen[k] = branch
        if last_hit == 0 and trail.branches[k, branch].hit != NONE:
            last_hit = k
        branch = trail.branches[k, branch].parent
    return last_hit


@subroutine
def follow(search: Search, event: int, species: Species, trail: Trail, way: float) -> Ending:
    """From `begin`, outward until it turns back, or inward to the target."""
    nodes, best, end, reached, k = trail.nodes, -np.inf, NONE, int64(NONE), 0
    while k + 1 < len(nodes) and trail.counts[k] and reached == NONE:
        is_free = trail.pending[0] == NONE
        if is_free and trail.branches[k, 0].score - ENDING > best:
            best, end = trail.branches[k, 0].score - ENDING, k
        search.work[event] -= HOP_WORK
        if not _hops_on(search, species, trail, k, way):
            break
        plane = nodes[k + 1].plane
        looks = plane >= 0 and search.detector.planes[plane].coordinates > 0
        if looks and is_free and nodes[k + 1].sense * search.outward[plane] < 0:
            break
        for before in range(max(k - 3, 0), k + 1):  # a hit can push a track back through a plane
            looks &= nodes[before].plane != plane
        k, forced = k + 1, _met(search, trail.pending, plane)
        branch_out(search, event, trail, k, forced, looks, way < 0 or not is_free)
        reached = k if plane == NEAREST and trail.counts[k] else reached
    if trail.counts[k] and trail.pending[0] == NONE and trail.branches[k, 0].score > best:
        best, end = trail.branches[k, 0].score, k
    if end == NONE:
        return Ending(best, 0.0, 0.0, int64(NONE), reached)
    leader = trail.branches[end, 0]
    flaws = leader.flaws + leader.score - best
    return Ending(best, flaws, leader.timing, _traced_back(trail, end), reached)
