"""Mends tracks that a missing hit or a hard scatter cut short: adds hits, and merges clones."""

from typing import NamedTuple

import numpy as np

from trackreco.finding.cells import SKIP_COST, cost_of, qop_range
from trackreco.finding.chains import END_COST, NONE, belief_of
from trackreco.finding.plan import Pass
from trackreco.finding.points import (
    Grid,
    Window,
    are_in_time,
    is_free,
    is_inside,
    points_in,
    rows_in,
    take,
)
from trackreco.finding.triplets import (
    Allowance,
    Belief,
    Triplet,
    arm_between,
    disagreement,
    fit_triplet,
    window_for,
)
from trackreco.jit import Array, Record, kernel, routine, subroutine

MOST_SKIPS = 2
QOP_DRIFT = 0.03  # along a track, by energy loss and by the model's errors
MERGE_CUT = 16.0
MERGE_CHI2 = 200.0  # times that, for the one kink at which two pieces were torn apart

TRACK = np.dtype([("event", "i8"), ("qop", "f8"), ("variance", "f8")])


class Found(NamedTuple):
    tracks: Array
    members: Array  # for each track and station, a hit or NONE
    taken: Array  # for each strip


class Scene(NamedTuple):
    grid: Grid  # of all points, taken or not; the free ones have the density of free points
    place: Array  # of each hit among them
    owner: Array  # the track of each hit, or NONE
    x0s: Array
    cuts: Pass


@routine
def next_station(row: Array, station: int, way: int) -> int:
    """On which a track has a hit."""
    station += way
    while 0 <= station < len(row) and row[station] == NONE:
        station += way
    return station if 0 <= station < len(row) else NONE


@routine
def loose_belief(track: Record) -> Belief:
    qop, variance = belief_of(track)
    return Belief(qop, variance + (QOP_DRIFT * qop) ** 2)


@routine
def _heading(belief: Belief, forward: bool) -> Belief:
    """Going backward, a track bends as if its charge were the opposite."""
    return Belief(belief.qop if forward else -belief.qop, belief.variance)


@subroutine
def fit_of(scene: Scene, belief: Belief, a: int, b: int, c: int) -> Triplet:
    """Of three hits, at the q/p of their track."""
    points, stations = scene.grid.points, len(scene.x0s) - 1
    first, middle, last = points[scene.place[a]], points[scene.place[b]], points[scene.place[c]]
    x0s = scene.x0s[first.layer % stations, middle.layer % stations, last.layer % stations]
    allowance = Allowance(x0s, scene.cuts.mass, scene.cuts.largest_qop)
    return fit_triplet(
        arm_between(first, middle), last, _heading(belief, last.layer > first.layer), allowance
    )


@routine
def window_at(
    scene: Scene, found: Found, track: int, far: int, near: int, station: int, chi2: float
) -> tuple[int, Window]:
    """A station's layer, and where on it the track's hits on two other stations point."""
    row, points, cuts = found.members[track], scene.grid.points, scene.cuts
    arm = arm_between(points[scene.place[row[far]]], points[scene.place[row[near]]])
    layer = found.tracks[track].event * len(row) + station
    low, high = qop_range(
        _heading(loose_belief(found.tracks[track]), station > near), cuts.chi2, np.inf
    )
    allowance = Allowance(scene.x0s[far, near, station], cuts.mass, cuts.largest_qop)
    return layer, window_for(arm, scene.grid.layers[layer], low, high, allowance, chi2)


@routine
def _merge_chi2(
    scene: Scene, found: Found, track: int, near: int, far: int, station: int, hit: int
) -> float:
    """For a hit that starts a later piece.

    A scatter keeps the momentum and happens at a station, so it leaves one of the joint's two
    kinks ordinary. A decay in flight seldom does either.
    """
    other = scene.owner[hit]
    if other == NONE or next_station(found.members[other], station, -1) != NONE:
        return np.inf
    if next_station(found.members[track], station - 1, 1) != NONE:
        return np.inf
    mine, theirs = loose_belief(found.tracks[track]), loose_belief(found.tracks[other])
    second = found.members[other, next_station(found.members[other], station, 1)]
    before, after = (
        fit_of(scene, mine, far, near, hit).chi2,
        fit_of(scene, theirs, near, hit, second).chi2,
    )
    momenta = disagreement(mine, theirs)
    return float(max(min(before, after) + momenta, max(before, after) / MERGE_CHI2))


@routine
def _best_hit(scene: Scene, found: Found, track: int, station: int, way: int, merging: bool) -> int:
    """The hit on a station that best continues the two before it: free, or another piece's."""
    row, grid = found.members[track], scene.grid
    near = next_station(row, station, -way)
    far = NONE if near == NONE else next_station(row, near, -way)
    if far == NONE or abs(station - near) > MOST_SKIPS + 1:
        return NONE
    best, least = NONE, MERGE_CUT if merging else END_COST - SKIP_COST * (abs(station - near) - 1)
    reach = MERGE_CUT * MERGE_CHI2 if merging else scene.cuts.chi2
    number, window = window_at(scene, found, track, far, near, station, reach)
    for line in rows_in(grid.layers[number], window):
        for index in points_in(grid, grid.layers[number], line, window):
            point, cost = grid.points[index], np.inf
            if not are_in_time(point, grid.points[scene.place[row[near]]]):
                continue
            if merging:
                cost = _merge_chi2(scene, found, track, row[near], row[far], station, point.hit)
            elif is_inside(point, window) and is_free(point, found.taken):
                fit = fit_of(
                    scene, loose_belief(found.tracks[track]), row[far], row[near], point.hit
                )
                cost = cost_of(fit, point) if fit.chi2 < reach else np.inf
            if cost < least:
                best, least = point.hit, cost
    return best


@routine
def _absorb(scene: Scene, found: Found, track: int, other: int) -> None:
    for station, hit in enumerate(found.members[other]):
        if hit != NONE:
            found.members[track, station], found.members[other, station] = hit, NONE
            scene.owner[hit] = track


@kernel
def complete_tracks(scene: Scene, found: Found) -> None:
    """Merges first, which a wrong hit at a joint would prevent. A merged piece is left empty."""
    stations = found.members.shape[1]
    for way, merging in (1, True), (1, False), (-1, False):
        for track, row in enumerate(found.members):
            for step in range(stations):
                station = step if way > 0 else stations - 1 - step
                hit = (
                    _best_hit(scene, found, track, station, way, merging)
                    if row[station] == NONE
                    else NONE
                )
                if hit != NONE and merging:
                    _absorb(scene, found, track, scene.owner[hit])
                elif hit != NONE:
                    row[station], scene.owner[hit] = hit, track
                    take(scene.grid.points[scene.place[hit]], found.taken)
