"""Settles who gets a disputed hit or strip, by the χ² of whole Kalman fits.

The track that is selected first takes the strips that suit it best, though one may be its
neighbour's. Here each track is refitted with each other hit that it could have, and two tracks
change together where that lowers their sum.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from trackreco.events import grouped
from trackreco.finding.chains import NONE
from trackreco.finding.completion import Found, Scene, fit_of, loose_belief, next_station, window_at
from trackreco.finding.points import are_in_time, is_inside, points_in, rows_in
from trackreco.finding.refits import Fitter
from trackreco.formula import append
from trackreco.jit import Array, filled, kernel, routine

ROUNDS = 4
HOLE_CHI2 = 20.0  # what a track gives to have one more hit

OPTION = np.dtype([("track", "i8"), ("station", "i8"), ("hit", "i8"), ("change", "f8")])


class Option(NamedTuple):
    track: int
    station: int
    hit: int
    change: float  # of χ²


@kernel
def _list_options(scene: Scene, found: Found, chosen: Array, options: Array) -> int:
    """The other hits that fit the two before them, or else the two after them."""
    grid, count = scene.grid, 0
    for track in chosen:
        row, belief = found.members[track], loose_belief(found.tracks[track])
        for station in range(len(row)):
            for way in 1, -1:
                near = next_station(row, station, -way)
                far = NONE if near == NONE else next_station(row, near, -way)
                if far != NONE:
                    break
            if far == NONE or abs(station - near) > 2:
                continue
            number, window = window_at(scene, found, track, far, near, station, scene.cuts.chi2)
            layer = grid.layers[number]
            for line in rows_in(layer, window):
                for index in points_in(grid, layer, line, window):
                    hit = grid.points[index].hit
                    if hit == row[station] or not is_inside(grid.points[index], window):
                        continue
                    if not are_in_time(grid.points[index], grid.points[scene.place[row[near]]]):
                        continue
                    if fit_of(scene, belief, row[far], row[near], hit).chi2 < scene.cuts.chi2:
                        count = append(options, count, Option(track, station, hit, 0.0))
    return count


@routine
def _holders(scene: Scene, holder: Array, hit: int, apart_from: int) -> tuple[int, int]:
    """The tracks that have a hit's strips."""
    strips = scene.grid.points[scene.place[hit]].strips
    first, second = holder[strips[0]], holder[strips[1]]
    return NONE if first == apart_from else first, NONE if second == apart_from else second


@routine
def _hold(scene: Scene, holder: Array, hit: int, track: int) -> None:
    if hit != NONE:
        for strip in scene.grid.points[scene.place[hit]].strips:
            holder[strip] = track


@routine
def _move(scene: Scene, found: Found, holder: Array, track: int, station: int, hit: int) -> None:
    _hold(scene, holder, found.members[track, station], NONE)
    _hold(scene, holder, hit, track)
    found.members[track, station] = hit


@kernel
def _apply(
    scene: Scene, found: Found, options: Array, starts: Array, ranked: Array, holder: Array,
    changed: Array,
) -> None:  # fmt: skip
    """Best first. A track changes once, because that outdates its other options."""
    for track, row in enumerate(found.members):
        for hit in row:
            _hold(scene, holder, hit, track)
    for index in ranked:
        track, station, hit = options[index].track, options[index].station, options[index].hit
        first, second = _holders(scene, holder, hit, track)
        rival = max(first, second)
        if changed[track] or (first != second and min(first, second) != NONE):
            continue
        if rival == NONE:
            _move(scene, found, holder, track, station, hit)
            changed[track] = True
        elif not changed[rival]:
            own, theirs = found.members[track, station], found.members[rival, station]
            _move(scene, found, holder, rival, station, NONE)
            _move(scene, found, holder, track, station, hit)
            best, least = NONE, -options[index].change
            for other in options[starts[rival] : starts[rival + 1]]:
                free = max(_holders(scene, holder, other.hit, NONE)) == NONE
                if other.station == station and free and other.change < least:
                    best, least = other.hit, other.change
            if best == NONE:
                _move(scene, found, holder, track, station, own)
            _move(scene, found, holder, rival, station, theirs if best == NONE else best)
            changed[track] = changed[rival] = best != NONE


def exchange_hits(scene: Scene, found: Found, fitter: Fitter) -> None:
    """Later rounds look at the tracks with a fair option, in events in which something changed."""
    chosen = np.arange(len(found.tracks))
    for _ in range(ROUNDS):
        options = filled(OPTION, 8 * len(chosen), partial(_list_options, scene, found, chosen))
        variants = found.members[options["track"]]
        fills_hole = variants[np.arange(len(options)), options["station"]] == NONE
        variants[np.arange(len(options)), options["station"]] = options["hit"]
        options["change"] = (
            fitter.change(found.members, options["track"], variants) - HOLE_CHI2 * fills_hole
        )
        gains = np.flatnonzero(options["change"] < 0)
        ranked = gains[np.argsort(options["change"][gains], kind="stable")]
        holder, changed = np.full(len(found.taken), NONE), np.zeros(len(found.tracks), bool)
        _apply(
            scene, found, options, grouped(options["track"], len(changed)), ranked, holder, changed
        )
        chosen = np.unique(options["track"][options["change"] < HOLE_CHI2])
        chosen = chosen[np.isin(found.tracks["event"][chosen], found.tracks["event"][changed])]
