"""The score of a finished candidate, and the cuts on it."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, dot, sandwich, vector
from trackreco.detector.planes import contains, to_global
from trackreco.events import NONE
from trackreco.finding.branches import HOLE, Trail
from trackreco.finding.ckf.polishing import coordinates_of, span_of
from trackreco.finding.search import Search, reading_of, time_of
from trackreco.fitting.nodes import NO_MEMBER
from trackreco.fitting.results import cost_of
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, kernel, routine
from trackreco.kalman.beliefs import Estimate, mismatch
from trackreco.transport.states import State, to_ray

TYPICAL_QOP = 2.0
FROM_TARGET = 0.85, 0.05  # the shares of tracks that come from it, and from five times as far
ANY_DIRECTION = 0.1  # the density of the others, for each unit of du and dv
DIVERGENCES = 0.002, 0.02, 0.2  # rad
GOLDEN = 25.0  # the score from which a track with few flaws need not wait for rivals
SIDES_APART = 10.0  # the χ² between the times of its axial and stereo hits


class Grown(NamedTuple):
    nodes: Array  # smoothed, from its first hit to its last
    own: Array  # hits that were taken for it
    free: Vector
    flaws: float
    timing: float
    at_target: int  # a node of its way inward, or NONE


@routine
def is_borrowed(search: Search, hit: int, own: Array) -> bool:
    borrowed = search.grid.taken[hit]
    for other in own:
        borrowed &= other != hit
    return bool(borrowed)


@routine
def _worth_of(search: Search, hit: int) -> float:
    """The score of a hit that lies just where a track is known to pass."""
    _, (variance_u, variance_v), both = reading_of(search, hit)
    size = 2 * np.pi * variance_u * (2 * np.pi * variance_v if both else 1.0)
    return float(-np.log(size * search.grid.density[hit] ** 2) / 2)


@kernel
def fill_worth(search: Search, hits: Array, out: Array) -> None:
    for hit in hits:
        out[hit] = max(_worth_of(search, hit), 1.0)


@formula
def _pointing(cuts: Record, node: Record, branch: Record) -> tuple[Real, Real]:
    """The χ² between a track on its node at the target and the target, and the size of that."""
    shifts = node.axes[:2] - np.outer(branch.state[2:4], node.axes[2])
    spread = branch.covariance[:2, :2] + sandwich(shifts, cuts.target)
    return mismatch(Estimate(branch.state[:2], spread), np.zeros(2), np.full(2, 1e-6), 1.0)


@formula
def _distance2(cuts: Record, first: Record) -> Real:
    way = to_global(first, *first.smoothed[:2]) - cuts.source
    return way @ way / (1 + first.smoothed[2:4] @ first.smoothed[2:4])


@routine
def _direction_prior(
    cuts: Record, first: Record, node: Record, branch: Record
) -> tuple[float, float]:
    """The density of tracks in their slopes, and the χ² of pointing to the target."""
    chi2, size = _pointing(cuts, node, branch)
    near = FROM_TARGET[0] * np.exp(-chi2 / 2) + FROM_TARGET[1] * np.exp(-chi2 / 50) / 25
    return ANY_DIRECTION + near * _distance2(cuts, first) / np.sqrt(size), chi2


@routine
def _beam_prior(cuts: Record, first: Record, solution: Record) -> float:
    """The same without a target. Nothing says how parallel the beam is."""
    direction = to_ray(first, State(load(first.smoothed), first.sense)).direction
    angle2, density = 2 * (1 - dot(direction, load(cuts.axis))), ANY_DIRECTION
    secant2 = 1 + first.smoothed[2] ** 2 + first.smoothed[3] ** 2
    for divergence in DIVERGENCES:
        variance = divergence**2 + solution.covariance[2, 2] + solution.covariance[3, 3]
        density += np.exp(-angle2 / (2 * variance)) / (2 * np.pi * variance * secant2**1.5) / 4
    return float(density)


@routine
def _track_prior(search: Search, first: Record, free: Vector, directions: float) -> float:
    """The ln of the density of tracks in all their parameters, each times √2π."""
    plane = search.planes[first.plane]
    places = search.grid.density[first.member] / (
        1 if plane.coordinates == 2 else 2 * plane.half[1]
    )
    qops = np.sqrt(2 * np.pi) * TYPICAL_QOP / 2 / (TYPICAL_QOP + abs(first.smoothed[4])) ** 2
    return float(np.log(4 * np.pi**2 * places * directions * (qops if free[4] else 1.0)))


@formula
def _is_helix_wanted(cuts: Record, node: Record, branch: Record) -> bool:
    ray = to_ray(node, State(branch.state, node.sense))
    (x, y, z), (tx, ty, tz) = cuts.frame @ (ray.position - cuts.source), cuts.frame @ ray.direction
    across = np.sqrt(tx**2 + ty**2) + 1e-12
    d0, z0 = (x * ty - y * tx) / across, z - tz * (x * tx + y * ty) / across**2
    is_near = (abs(d0) < cuts.max_d0) & (abs(z0) < cuts.max_z0)
    wanted: bool = is_near & (abs(ray.qop) < cuts.max_inverse_pt * across)
    return wanted


@routine
def _sides_apart(search: Search, is_stereo: Array, nodes: Array) -> float:
    """The χ² between the times of the axial and the stereo hits, which two tracks may have made."""
    flight, sums = 0.0, ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    for k, node in enumerate(nodes):
        flight += node.hop.time if k else 0.0
        error = search.planes[node.plane].sigma_t
        if node.coordinates == 1 and error > 0 and not np.isnan(time_of(search, node.member)):
            sums = _summed(sums, is_stereo[node.plane], time_of(search, node.member), flight, error)
    return float(_between_sides(sums) if sums[0][0] * sums[1][0] > 0 else 0.0)


@formula
def _summed(sums: Matrix, is_stereo: Real, t: Real, flight: Real, error: Real) -> Matrix:
    return sums + np.outer([1 - is_stereo, is_stereo], vector(1.0, t, flight) / error**2)


@formula
def _between_sides(sums: Matrix) -> Real:
    t, flight = sums[0, 1:] / sums[0, 0] - sums[1, 1:] / sums[1, 0]
    return (t - flight) ** 2 / (1 / sums[0, 0] + 1 / sums[1, 0] + flight**2 / 4)


@routine
def _are_hits_wanted(search: Search, is_stereo: Array, nodes: Array, chi2: float) -> bool:
    """A pixel counts as both axial and stereo. Few strips may lie where the track is not."""
    cuts, (earliest, latest) = search.cuts[0], span_of(search, nodes)
    hits = stereo = axial = astray = 0
    for node in nodes:
        if node.member != NO_MEMBER:
            if not contains(search.detector.planes[node.plane], node.smoothed[0], node.smoothed[1]):
                astray += node.coordinates == 1
            hits += 1
            stereo += is_stereo[node.plane] or node.coordinates == 2
            axial += not is_stereo[node.plane]
    return bool(
        hits >= max(cuts.min_hits, 4 * astray)
        and stereo >= cuts.min_stereo
        and axial >= cuts.min_axial
        and chi2 <= cuts.max_chi2_per_hit * hits
        and latest - earliest <= cuts.max_time_range
        and abs(nodes[0].smoothed[4]) * cuts.min_momentum < 1
    )


@routine
def _is_golden(score: float, flaws: float, chi2: float, spare: float) -> bool:
    is_whole = spare >= 5 and flaws < 1 + HOLE * (spare >= 8)
    return bool(score > GOLDEN and is_whole and chi2 < spare + 3 * np.sqrt(2 * spare))


@routine
def judge(
    search: Search, is_stereo: Array, grown: Grown, solution: Record, inward: Trail, seed: Record
) -> bool:
    """Sets the seed's `score` and `is_golden`. The hits that it borrows do not help it to pass."""
    cuts, nodes, directions, pointing = search.cuts[0], grown.nodes, ANY_DIRECTION, np.inf
    is_wanted = min(cuts.max_d0, cuts.max_z0, cuts.max_inverse_pt) == np.inf
    if not cuts.aims:
        directions = _beam_prior(cuts, nodes[0], solution)
    if grown.at_target != NONE:
        node, branch = inward.nodes[grown.at_target], inward.branches[grown.at_target, 0]
        is_wanted = _is_helix_wanted(cuts, node, branch)
        if cuts.aims:
            directions, pointing = _direction_prior(cuts, nodes[0], node, branch)
    seed.score = grown.timing - grown.flaws + _track_prior(search, nodes[0], grown.free, directions)
    seed.score -= cost_of(nodes, solution, grown.free, np.inf) / 2
    borrowed = 0.0
    for node in nodes:
        if node.member != NO_MEMBER:
            worth = _worth_of(search, node.member)
            seed.score += worth
            borrowed += max(worth, 1.0) * is_borrowed(search, node.member, grown.own)
    spare, apart = coordinates_of(nodes) - 4 - grown.free[4], _sides_apart(search, is_stereo, nodes)
    misfit = solution.chi2 + 2 * apart
    seed.is_golden = borrowed == 0 and _is_golden(seed.score, grown.flaws, misfit, spare)
    return bool(
        is_wanted
        and seed.score - borrowed > cuts.min_score
        and apart < SIDES_APART
        and (spare > 0 or pointing < cuts.vertex_chi2)
        and _are_hits_wanted(search, is_stereo, nodes, solution.chi2)
    )
