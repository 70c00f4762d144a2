"""Mends tracks that a missing hit or a hard scatter cut short: adds hits, and merges clones."""

from typing import NamedTuple

import numpy as np

from trackreco.finding.cells import qop_range
from trackreco.finding.chains import NONE, belief_of
from trackreco.finding.plan import Pass
from trackreco.finding.points import Grid, is_free, is_inside, points_in, rows_in, take
from trackreco.finding.triplets import Allowance, Belief, arm_between, fit_triplet, window_for
from trackreco.jit import Array, kernel, routine, subroutine

MOST_SKIPS = 2
QOP_DRIFT = 0.03  # along a track, by energy loss and by the model's errors
MERGE_CHI2 = 25.0  # times the cut, for the one kink at which two pieces were torn apart
MERGE_QOP = 0.3  # how far a hard scatter near its end may have spoilt a piece's q/p

TRACK = np.dtype([("event", "i8"), ("qop", "f8"), ("variance", "f8")])


class Found(NamedTuple):
    tracks: Array
    members: Array  # for each track and station, a hit or NONE
    taken: Array  # for each strip


class Scene(NamedTuple):
    grid: Grid  # of all points, taken or not
    place: Array  # of each hit among them
    owner: Array  # the track of each hit, or NONE
    x0s: Array
    cuts: Pass


@routine
def _next_station(row: Array, station: int, way: int) -> int:
    """On which a track has a hit."""
    station += way
    while 0 <= station < len(row) and row[station] == NONE:
        station += way
    return station if 0 <= station < len(row) else NONE


@routine
def _belief(track: Array, way: int) -> Belief:
    """Going backward, a track bends as if its charge were the opposite."""
    qop, variance = belief_of(track)
    return Belief(qop * way, variance + (QOP_DRIFT * qop) ** 2)


@subroutine
def _chi2(scene: Scene, belief: Belief, a: int, b: int, c: int) -> float:
    """Of three hits, on a track of known q/p."""
    points, stations = scene.grid.points, len(scene.x0s) - 1
    first, middle, last = points[scene.place[a]], points[scene.place[b]], points[scene.place[c]]
    x0s = scene.x0s[first.layer % stations, middle.layer % stations, last.layer % stations]
    allowance = Allowance(x0s, scene.cuts.mass, scene.cuts.largest_qop)
    return float(fit_triplet(arm_between(first, middle), last, belief, allowance).chi2)


@routine
def _merge_chi2(
    scene: Scene, found: Found, track: int, near: int, far: int, station: int, hit: int
) -> float:
    """For a hit that starts a later piece. One of the joint's two kinks must be ordinary."""
    other, cut = scene.owner[hit], scene.cuts.chi2
    if other == NONE or _next_station(found.members[other], station, -1) != NONE:
        return np.inf
    if _next_station(found.members[track], station - 1, 1) != NONE:
        return np.inf
    mine, theirs = _belief(found.tracks[track], 1), _belief(found.tracks[other], 1)
    if (mine.qop - theirs.qop) ** 2 > cut * (mine.variance + theirs.variance) + (
        MERGE_QOP * mine.qop
    ) ** 2:
        return np.inf
    second = found.members[other, _next_station(found.members[other], station, 1)]
    before, after = _chi2(scene, mine, far, near, hit), _chi2(scene, theirs, near, hit, second)
    return max(min(before, after), max(before, after) / MERGE_CHI2)


@routine
def _best_hit(scene: Scene, found: Found, track: int, station: int, way: int) -> tuple[int, float]:
    """The hit on a station that best continues the two hits before it."""
    row, grid, cuts = found.members[track], scene.grid, scene.cuts
    near = _next_station(row, station, -way)
    far = NONE if near == NONE else _next_station(row, near, -way)
    best, least = NONE, cuts.chi2
    if far == NONE or abs(station - near) > MOST_SKIPS + 1:
        return best, least
    arm = arm_between(grid.points[scene.place[row[far]]], grid.points[scene.place[row[near]]])
    layer, belief = (
        grid.layers[found.tracks[track].event * len(row) + station],
        _belief(found.tracks[track], way),
    )
    low, high = qop_range(belief, cuts.chi2, np.inf)
    allowance = Allowance(scene.x0s[far, near, station], cuts.mass, cuts.largest_qop)
    window = window_for(
        arm, layer, low, high, allowance, cuts.chi2 * (MERGE_CHI2 if way > 0 else 1)
    )
    for line in rows_in(layer, window):
        for index in points_in(grid, layer, line, window):
            point, chi2 = grid.points[index], np.inf
            if is_inside(point, window):
                if is_free(point, found.taken):
                    chi2 = _chi2(scene, belief, row[far], row[near], point.hit)
                elif way > 0:
                    chi2 = _merge_chi2(scene, found, track, row[near], row[far], station, point.hit)
            if chi2 < least:
                best, least = point.hit, chi2
    return best, least


@routine
def _absorb(scene: Scene, found: Found, track: int, other: int) -> None:
    for station, hit in enumerate(found.members[other]):
        if hit != NONE:
            found.members[track, station], found.members[other, station] = hit, NONE
            scene.owner[hit] = track


@kernel
def complete_tracks(scene: Scene, found: Found) -> None:
    """A track that is merged into another is left without hits."""
    stations = found.members.shape[1]
    for track in range(len(found.tracks)):
        for way in 1, -1:
            for step in range(stations):
                station = step if way > 0 else stations - 1 - step
                if found.members[track, station] != NONE:
                    continue
                hit = _best_hit(scene, found, track, station, way)[0]
                if hit != NONE and scene.owner[hit] != NONE:
                    _absorb(scene, found, track, scene.owner[hit])
                elif hit != NONE:
                    found.members[track, station], scene.owner[hit] = hit, track
                    take(scene.grid.points[scene.place[hit]], found.taken)
