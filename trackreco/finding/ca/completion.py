"""Mends tracks that a missing hit or a hard scatter cut short: adds hits, and merges clones."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real
from trackreco.events import NONE
from trackreco.finding.ca.cells import SKIP_COST
from trackreco.finding.ca.chains import END_COST, Accepted
from trackreco.finding.ca.layers import Grid, inside, make_grid, points_in, rows_in
from trackreco.finding.ca.plan import Pass
from trackreco.finding.ca.points import are_in_time, give, is_free
from trackreco.finding.ca.triplets import (
    Allowance,
    Belief,
    Triplet,
    arm_between,
    cost_of,
    disagreement,
    fit_triplet,
    qop_range,
    window_for,
)
from trackreco.formula import formula
from trackreco.jit import Array, Record, kernel, routine, subroutine

MOST_SKIPS = 2
QOP_DRIFT = 0.03  # along a track, by energy loss and by the model's errors
MERGE_CUT = 16.0
MERGE_CHI2 = 200.0  # times that, for the one kink at which two pieces were torn apart


class Scene(NamedTuple):
    points: Array  # one for each hit, taken or not
    x0s: Array
    cuts: Pass
    found: Accepted


@routine
def next_station(row: Array, station: int, way: int) -> int:
    """On which a track has a hit."""
    station += way
    while 0 <= station < len(row) and row[station] == NONE:
        station += way
    return station if 0 <= station < len(row) else NONE


@formula
def loose_belief(track: Record, way: Real) -> Belief:
    """Going backward, a track bends as if its charge were the opposite."""
    return Belief(track.qop * way, track.variance + (QOP_DRIFT * track.qop) ** 2)


@subroutine
def fit_of(scene: Scene, belief: Belief, first: Record, middle: Record, last: Record) -> Triplet:
    """Of three points, at the q/p of their track."""
    start = first.layer - first.layer % (len(scene.x0s) - 1)
    x0s = scene.x0s[first.layer - start, middle.layer - start, last.layer - start]
    allowance = Allowance(x0s, scene.cuts.mass, scene.cuts.largest_qop)
    return fit_triplet(arm_between(first, middle), last, belief, allowance)


@routine
def _merge_chi2(
    scene: Scene, mine: Belief, far: Record, near: Record, head: Record, station: int
) -> float:
    """For the first point of a later piece.

    A scatter keeps the momentum and happens at a station, so it leaves one of the joint's two
    kinks ordinary. A decay in flight seldom does either.
    """
    other = scene.found.holders[head.strips[0]]
    row, theirs = scene.found.members[other], loose_belief(scene.found.tracks[other], 1)
    momenta = disagreement(mine, theirs)
    if momenta > MERGE_CUT or next_station(row, station, -1) != NONE:
        return np.inf
    before = fit_of(scene, mine, far, near, head).chi2
    after = fit_of(scene, theirs, near, head, scene.points[row[next_station(row, station, 1)]]).chi2
    return float(max(min(before, after) + momenta, max(before, after) / MERGE_CHI2))


@routine
def _best_hit(scene: Scene, grid: Grid, track: int, station: int, way: int, merging: bool) -> int:
    """The point of the grid that best continues the two hits before this station."""
    row, own, cuts = scene.found.members[track], scene.found.tracks[track], scene.cuts
    layer, two = grid.layers[own.event * len(row) + station], next_station(row, station, -way)
    one = NONE if two == NONE else next_station(row, two, -way)
    if layer.count == 0 or one == NONE or abs(station - two) > MOST_SKIPS + 1:
        return NONE
    if merging and next_station(row, station, 1) != NONE:
        return NONE
    best, least = NONE, MERGE_CUT if merging else END_COST - SKIP_COST * (abs(station - two) - 1)
    far, near, belief = scene.points[row[one]], scene.points[row[two]], loose_belief(own, way)
    reach, (low, high) = (
        MERGE_CUT * MERGE_CHI2 if merging else cuts.chi2,
        qop_range(belief, cuts.chi2, np.inf),
    )
    allowance = Allowance(scene.x0s[one, two, station], cuts.mass, cuts.largest_qop)
    window = window_for(arm_between(far, near), layer, low, high, allowance, reach)
    for line in rows_in(layer, window):
        for index in points_in(grid, layer, line, window):
            point, cost = grid.points[index], np.inf
            if not (inside(point, window) and are_in_time(point, near)):
                continue
            if merging:
                cost = _merge_chi2(scene, belief, far, near, point, station)
            elif is_free(point, scene.found.holders):
                fit = fit_of(scene, belief, far, near, point)
                cost = cost_of(fit, point) if fit.chi2 < reach else np.inf
            if cost < least:
                best, least = point.hit, cost
    return best


@routine
def absorb(scene: Scene, track: int, other: int) -> None:
    """The other is left without hits."""
    members = scene.found.members
    for station, hit in enumerate(members[other]):
        if hit != NONE:
            members[track, station], members[other, station] = hit, NONE
            give(scene.points[hit], scene.found.holders, track)


@kernel
def _mend(scene: Scene, grid: Grid, short: Array, way: int, merging: bool) -> None:
    members, holders = scene.found.members, scene.found.holders
    for track in short:
        for step in range(2, members.shape[1]):
            station = step if way > 0 else members.shape[1] - 1 - step
            if members[track, station] != NONE:
                continue
            hit = _best_hit(scene, grid, track, station, way, merging)
            if hit != NONE and merging:
                absorb(scene, track, holders[scene.points[hit].strips[0]])
            elif hit != NONE:
                members[track, station] = hit
                give(scene.points[hit], holders, track)


@kernel
def _list_short(members: Array, short: Array, heads: Array) -> tuple[int, int]:
    """The tracks that lack hits, and the first hits of those that start late."""
    shorter = later = 0
    for track in range(len(members)):
        row, hits = members[track], 0
        for hit in row:
            hits += hit != NONE
        if 0 < hits < len(row):
            first = next_station(row, -1, 1)
            short[shorter], heads[later] = track, row[first]
            shorter, later = shorter + 1, later + (first >= 2)
    return shorter, later


def complete_tracks(scene: Scene, free: Grid, areas: Array) -> None:
    """Merges first, which a wrong hit at a joint would prevent."""
    short, heads = np.empty((2, len(scene.found.tracks)), np.int64)
    shorter, later = _list_short(scene.found.members, short, heads)
    pieces = make_grid(scene.points, heads[:later], len(free.layers), areas)
    for grid, way, merging in (pieces, 1, True), (free, 1, False), (free, -1, False):
        _mend(scene, grid, short[:shorter], way, merging)
