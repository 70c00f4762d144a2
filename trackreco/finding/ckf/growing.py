"""Grows seeds into candidates (Johnson 14): outward, smoothed, inward, and again if need be."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Vector
from trackreco.events import NONE
from trackreco.finding.branches import Trail, take_time
from trackreco.finding.ckf.judging import GOLDEN, Grown, is_borrowed, judge
from trackreco.finding.ckf.polishing import coordinates_of, lay_nodes, polish, span_of
from trackreco.finding.search import Search, reading_of
from trackreco.finding.trails import Ending, begin, follow
from trackreco.fitting.nodes import NO_MEMBER, SOLUTION
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman.beliefs import Estimate, loosened, with_position
from trackreco.particles import Species

FORGETTING = 30.0  # the factor on a covariance, before the same hits are met again
MOST_ROUNDS = 4
TIMED_BY = 4  # nodes, whose hits give the time from which a track is followed inward
STEADY = 1.3  # the factor within which the momentum that set the scattering must be right


class Garden(NamedTuple):
    species: Species
    free: Vector
    is_stereo: Array
    outward: Trail
    inward: Trail
    claimant: Array  # for each hit, the best candidate so far in this pass that has it
    claim: Array  # its score
    is_golden: Array  # and whether it is


@formula
def _scatterer(species: Species, seed: Record) -> Species:
    """A track that comes out stiff by chance must not be taken to scatter little."""
    return species._replace(least_qop=np.sqrt(seed.state[4] ** 2 + seed.covariance[4, 4]))


@routine
def _follow_outward(
    search: Search, garden: Garden, seed: Record, own: Array, hits: Array
) -> Ending:
    """Through the given hits and beyond."""
    trail, belief = garden.outward, loosened(seed, FORGETTING)
    is_on_it = search.grid.hits.plane[hits[0]] == seed.plane
    if is_on_it:
        belief = with_position(belief, *reading_of(search, hits[0]))
    root = begin(trail, search.planes, seed.plane, belief, seed.sense)
    if is_on_it:
        root.hit = hits[0]
        take_time(search, seed.event, hits[0], root)
    for k, hit in enumerate(hits):
        root.shared += hit != NONE and is_borrowed(search, hit, own)
        if k >= is_on_it:
            trail.pending[k - is_on_it] = hit
    ending = follow(search, seed.event, _scatterer(garden.species, seed), trail, 1.0)
    lay_nodes(search, trail, ending.node + 1)
    return ending


@routine
def _follow_inward(
    search: Search, garden: Garden, seed: Record, own: Array, nodes: Array
) -> Ending:
    """From the first of these smoothed nodes."""
    root = begin(garden.inward, search.planes, seed.plane, loosened(seed, 1.0), seed.sense)
    store(root.span, span_of(search, nodes))
    for k, node in enumerate(nodes):
        if node.member != NO_MEMBER:
            root.shared += is_borrowed(search, node.member, own)
            if k < TIMED_BY:
                take_time(search, seed.event, node.member, root)
    return follow(search, seed.event, _scatterer(garden.species, seed), garden.inward, -1.0)


@routine
def _collect(inward: Trail, innermost: int, nodes: Array, seed: Record, hits: Array) -> bool:
    """Lists the hits, and moves the seed to the first. Returns whether any were found inward."""
    added = 0
    for k in range(innermost, 0, -1):
        branch = inward.branches[k, inward.chosen[k]]
        if branch.hit != NONE and added < len(hits) // 2:
            if added == 0:
                store(seed, loosened(branch, 1.0))
                seed.plane, seed.sense = inward.nodes[k].plane, inward.nodes[k].sense
            hits[added], added = branch.hit, added + 1
    count = added
    for node in nodes:
        if node.member != NO_MEMBER and count < len(hits) - 1:
            hits[count], count = node.member, count + 1
    hits[count:] = NONE
    return added > 0


@routine
def _grow(search: Search, garden: Garden, seed: Record, own: Array, hits: Array) -> bool:
    """Returns whether it passes the cuts. `own` are hits that were taken for it."""
    solution, free = scratch(SOLUTION), garden.free
    seed.score = -np.inf
    for attempt in range(MOST_ROUNDS):
        assumed = _scatterer(garden.species, seed).least_qop
        onward = _follow_outward(search, garden, seed, own, hits)
        nodes = garden.outward.nodes[: onward.node + 1]
        if coordinates_of(nodes) < 4 + free[4] + (search.cuts[0].min_hits == 0):
            return False
        first, stop, change = polish(search, seed.event, nodes, free, solution)
        if first == stop:
            return False
        nodes = nodes[first:stop]
        store(seed, Estimate(load(nodes[0].smoothed), load(solution.covariance)))
        seed.plane, seed.sense = nodes[0].plane, nodes[0].sense
        is_steady = 1 / STEADY < _scatterer(garden.species, seed).least_qop / assumed < STEADY
        back = _follow_inward(search, garden, seed, own, nodes)
        innermost = back.node if attempt < MOST_ROUNDS - 1 else 0
        if not _collect(garden.inward, innermost, nodes, seed, hits) and is_steady:
            break
    flaws = onward.flaws - change - min(back.score, 0.0)
    grown = Grown(nodes, own, free, flaws, onward.timing, back.reached)
    return judge(search, garden.is_stereo, grown, solution, garden.inward, seed)


@routine
def _is_known(search: Search, garden: Garden, hits: Array) -> bool:
    """Whether a seed has nothing new to offer, after the tracks and candidates so far."""
    known, planes, claimant = False, search.grid.hits.plane, garden.claimant
    for hit in hits:
        if hit == NONE:
            break
        others = 0
        for other in hits:
            if other != NONE and claimant[other] != claimant[hit]:
                # It may pair one side of a golden candidate with another side, but not split one.
                same_side = garden.is_stereo[planes[hit]] == garden.is_stereo[planes[other]]
                known, others = known or (same_side and garden.is_golden[hit]), others + 1
        is_variant = claimant[hit] != NONE and others <= (garden.claim[hit] > GOLDEN)
        known |= search.grid.taken[hit] or is_variant
    return known


@formula
def _are_alike(one: Record, other: Record, limit: float) -> bool:
    change, size = abs(one.state[2:] - other.state[2:]), abs(one.state[2:] + other.state[2:]) / 2
    du, dv, qop = (x <= limit * y for x, y in zip(change, size))
    alike: bool = du & dv & qop
    return alike


@routine
def _is_redundant(seeds: Array, row: int, limit: float) -> bool:
    seed = seeds[row]
    for other in seeds[:row][::-1]:
        if other.event != seed.event:
            break
        if other.hits[0] == seed.hits[0] and _are_alike(seed, other, limit):
            return True
    return False


@kernel
def grow(
    search: Search, garden: Garden, seeds: Array, owned: bool, out: Array,
    members: Array,
) -> int:  # fmt: skip
    """Fills `out` and `members` with the candidates that pass, and returns how many do.

    `members` comes with each seed's hits. If they are `owned`, they were taken for it already, and
    it takes or gives up hits at once.
    """
    taken, count, similarity = search.grid.taken, 0, search.cuts[0].seed_similarity
    before, hits = members[-2], members[-1]
    for row, seed in enumerate(seeds):
        for k in range(len(hits)):
            before[k] = hits[k] = members[row, k]
        if not owned:
            if search.work[seed.event] <= 0 or _is_known(search, garden, seed.hits):
                continue
            if similarity and _is_redundant(seeds, row, similarity):
                continue
        out[count] = seed
        grown = out[count]
        passes = _grow(search, garden, grown, before[: len(before) * owned], hits)
        for hit in before[: len(before) * owned]:
            if hit != NONE:
                taken[hit] = False
        claim = grown.score if passes else min(grown.score, GOLDEN)
        for k, hit in enumerate(hits):
            members[count, k] = hit
            if hit != NONE and claim > garden.claim[hit]:
                garden.claimant[hit], garden.claim[hit] = seed.serial, claim
                garden.is_golden[hit] = passes and grown.is_golden
            if hit != NONE and passes and owned:
                taken[hit] = True
        count += passes
    return count
