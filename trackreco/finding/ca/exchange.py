"""Settles who gets a disputed hit or strip, by the χ² of whole Kalman fits.

The track that is selected first takes the strips that suit it best, though one may be its
neighbour's. Here each track is refitted with each other hit that it could have, and two tracks
change together where that lowers their sum.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, where
from trackreco.events import NONE, grouped
from trackreco.finding.ca.blocks import BLOCK, extend, left_over, new_queue, ready
from trackreco.finding.ca.completion import Scene, loose_belief, next_station
from trackreco.finding.ca.layers import Grid, Window
from trackreco.finding.ca.plan import Pass
from trackreco.finding.ca.points import POINTS, give
from trackreco.finding.ca.refits import Fitter
from trackreco.finding.ca.triplets import (
    Allowance,
    arm_between,
    belief_of,
    fit_triplet,
    qop_range,
    window_for,
)
from trackreco.formula import append, formula, scratch
from trackreco.jit import Array, Record, filled, kernel, routine
from trackreco.lanes import WIDTH, first_of, positive
from trackreco.transposition import gather

ROUNDS = 4
HOLE_CHI2 = 20.0  # what a track gives to have one more hit

# Two hits of a track, which point to a layer. The key holds that layer, and the nearer hit.
AIM = np.dtype([("key", "i8"), ("far", "i4"), ("qop", "f4"), ("variance", "f4"), ("x0s", "f4")])
OPTION = np.dtype([("track", "i8"), ("station", "i8"), ("hit", "i8"), ("change", "f8")])


class Option(NamedTuple):
    track: int
    station: int
    hit: int
    change: float  # of χ²


@kernel
def _list_aims(scene: Scene, chosen: Array, aims: Array) -> int:
    """For each station of each track, the two hits before it, or else the two after it."""
    count = 0
    for track in chosen:
        row = scene.found.members[track]
        for station in range(len(row)):
            for way in 1, -1:
                near = next_station(row, station, -way)
                far = NONE if near == NONE else next_station(row, near, -way)
                if far != NONE:
                    break
            if far != NONE and abs(station - near) <= 2:
                aim, own = aims[count], scene.found.tracks[track]
                aim.key = ((own.event * len(row) + station) << 32) + row[near]
                aim.far, aim.x0s, count = row[far], scene.x0s[far, near, station], count + 1
                aim.qop, aim.variance = loose_belief(own, way)
    return count


@formula
def _windows(block: Record, far: Record, near: Record, layer: Record, cuts: Pass) -> Window:
    low, high = qop_range(belief_of(block), cuts.chi2, np.inf)
    allowance = Allowance(block.x0s, cuts.mass, cuts.largest_qop)
    return window_for(arm_between(far, near), layer, low, high, allowance, cuts.chi2)


@formula
def _fits(block: Record, far: Record, near: Record, last: Record, cuts: Pass) -> Real:
    allowance = Allowance(block.x0s, cuts.mass, cuts.largest_qop)
    fit = fit_triplet(arm_between(far, near), last, belief_of(block), allowance)
    return where(fit.chi2 < cuts.chi2, 1.0, 0.0)


@routine
def _add_options(scene: Scene, block: Record, size: int, options: Array, count: int) -> int:
    points, members = scene.points, scene.found.members
    far, near, last = scratch(POINTS), scratch(POINTS), scratch(POINTS)
    gather(far, points, block.points[0])
    gather(near, points, block.points[1])
    gather(last, points, block.points[2])
    lanes = positive(_fits(block, far, near, last, scene.cuts)) & ((1 << size) - 1)
    while lanes:
        lane, lanes = first_of(lanes)
        track, hit = (
            scene.found.holders[points[block.points[1, lane]].strips[0]],
            block.points[2, lane],
        )
        station = points[hit].layer - scene.found.tracks[track].event * members.shape[1]
        if hit != members[track, station]:
            count = append(options, count, Option(track, station, hit, 0.0))
    return count


@kernel
def _list_options(scene: Scene, grid: Grid, aims: Array, queue: Array, options: Array) -> int:
    """The other hits that fit the aims, which are in order."""
    block, far, near = scratch(BLOCK), scratch(POINTS), scratch(POINTS)
    done = waiting = count = 0
    while done < len(aims):
        number, size = aims[done].key >> 32, 0
        for lane in range(WIDTH):
            size += done + lane < len(aims) and aims[done + lane].key >> 32 == number
            aim = aims[done + size - 1]
            block.points[0, lane], block.points[1, lane] = aim.far, aim.key & 0xFFFFFFFF
            block.qop[lane], block.variance[lane], block.x0s[lane] = aim.qop, aim.variance, aim.x0s
        gather(far, grid.points, block.points[0])
        gather(near, grid.points, block.points[1])
        layer, done = grid.layers[number], done + size
        windows = _windows(block, far, near, layer, scene.cuts)
        waiting = extend(grid, layer, windows, 1.0, block, size, 2, queue, waiting)[0]
        for k in ready(waiting, done == len(aims)):
            count = _add_options(scene, queue[k], min(waiting - k * WIDTH, WIDTH), options, count)
        waiting = left_over(queue, waiting, done == len(aims))
    return count


@routine
def _holders(scene: Scene, hit: int, apart_from: int) -> tuple[int, int]:
    """The tracks that have a hit's strips."""
    strips, holders = scene.points[hit].strips, scene.found.holders
    first, second = holders[strips[0]], holders[strips[1]]
    return NONE if first == apart_from else first, NONE if second == apart_from else second


@routine
def _move(scene: Scene, track: int, station: int, hit: int) -> None:
    members = scene.found.members
    if members[track, station] != NONE:
        give(scene.points[members[track, station]], scene.found.holders, NONE)
    if hit != NONE:
        give(scene.points[hit], scene.found.holders, track)
    members[track, station] = hit


@kernel
def _apply(scene: Scene, options: Array, starts: Array, ranked: Array, changed: Array) -> None:
    """Best first. A track changes once, because that outdates its other options."""
    for index in ranked:
        track, station, hit = options[index].track, options[index].station, options[index].hit
        first, second = _holders(scene, hit, track)
        rival = max(first, second)
        if changed[track] or (first != second and min(first, second) != NONE):
            continue
        if rival == NONE:
            _move(scene, track, station, hit)
            changed[track] = True
        elif not changed[rival]:
            own, theirs = scene.found.members[track, station], scene.found.members[rival, station]
            _move(scene, rival, station, NONE)
            _move(scene, track, station, hit)
            best, least = NONE, -options[index].change
            for other in options[starts[rival] : starts[rival + 1]]:
                free = max(_holders(scene, other.hit, NONE)) == NONE
                if other.station == station and free and other.change < least:
                    best, least = other.hit, other.change
            if best == NONE:
                _move(scene, track, station, own)
            _move(scene, rival, station, theirs if best == NONE else best)
            changed[track] = changed[rival] = best != NONE


def _options_of(scene: Scene, grid: Grid, fitter: Fitter, chosen: Array) -> Array:
    members = scene.found.members
    aims = np.empty(len(chosen) * members.shape[1], AIM)
    aims = aims.take(np.argsort(aims["key"][: _list_aims(scene, chosen, aims)]))
    options = filled(
        OPTION, 8 * len(chosen), partial(_list_options, scene, grid, aims, new_queue(grid))
    )
    variants, places = members[options["track"]], (np.arange(len(options)), options["station"])
    fills_hole, variants[places] = variants[places] == NONE, options["hit"]
    options["change"] = fitter.change(members, options["track"], variants) - HOLE_CHI2 * fills_hole
    return options


def exchange_hits(scene: Scene, grid: Grid, fitter: Fitter) -> None:
    """The grid has all points. A track keeps its options for as long as it keeps its hits."""
    changed, options = np.ones(len(scene.found.tracks), bool), np.zeros(0, OPTION)
    for _ in range(ROUNDS):
        new = _options_of(scene, grid, fitter, np.flatnonzero(changed))
        options = np.concatenate([options.compress(~changed[options["track"]]), new])
        options = options.take(np.argsort(options["track"], kind="stable"))
        gains, changed[:] = np.flatnonzero(options["change"] < 0), False
        ranked = gains[np.argsort(options["change"][gains], kind="stable")]
        _apply(scene, options, grouped(options["track"], len(changed)), ranked, changed)
        if not changed.any():
            break
