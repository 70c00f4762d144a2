"""Segments: every way in which a candidate can cross the layers of one chamber.

The search goes depth first through each layer's hits, both sides of each wire, and a miss. A
segment that gets through then takes the hits of the neighbouring cells that it crosses, and pays
for each cell that it crosses and that stayed silent. A cell that fired too early costs nothing,
because it reports only its first signal.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Vector, difference, dot, norm
from trackreco.detector.chambers import MOST_LAYERS
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import outside, to_global
from trackreco.detector.sensors import Kind
from trackreco.detector.wires import cell_reach
from trackreco.events import NONE
from trackreco.finding.wires.signals import (
    Belief,
    Sight,
    Signals,
    evidence,
    hits_near,
    sight,
    try_hit,
    window,
    with_hit,
)
from trackreco.formula import load, store
from trackreco.jit import Array, Record, int64, routine, subroutine

MOST_HITS = 3 * MOST_LAYERS
SILENCE = 3.3  # −ln of the chance that a crossed cell or sensor gives no hit
SILENT_NEIGHBOUR = 2.0  # the same for a cell that is only clipped
# The search gives up on a segment whose χ² and misses exceed a budget. In units of χ²:
BUDGET = 10.0, 2.0  # for a chamber, and for each of its layers
MISS, EXCUSED_MISS = 8.0, 5.5
ANY = 1_000_000  # misses
# In hits that are tried: finishing a segment, and keeping it, which bounds the memory too.
FINISH_WORK, KEPT_WORK = 50, 500

CANDIDATE = np.dtype(
    [
        ("state", "f8", 6),
        ("covariance", "f8", (6, 6)),
        ("sense", "f8"),
        ("point", "f8", 3),  # on its last chamber, or the source
        ("path", "f8"),  # from the source to that point
        ("score", "f8"),  # the ln of the odds that it is a track
        ("misses", "i8"),
        ("event", "i8"),
        ("chamber", "i8"),
        ("parent", "i8"),
        ("crossed", "i8"),  # how many layers of the chamber
        ("count", "i8"),  # of its hits there
        ("hits", "i4", MOST_HITS),  # in order, and then NONE
    ]
)
LEVEL = np.dtype(
    [
        # The candidate before one layer, and how that sees it
        *[("state", "f8", 6), ("covariance", "f8", (6, 6)), ("score", "f8"), ("misfit", "f8")],
        *[("parameters", "f8", 3), ("rows", "f8", (3, 6)), ("spreads", "f8", (3, 6))],
        ("errors", "f8", (3, 3)),
        ("misses", "i8"),
        ("first", "i8"),  # of the hits in its window
        ("next", "i8"),  # 2 × hit + side, up to `stop`, which is the miss
        ("stop", "i8"),
        ("hit", "i8"),  # that is being tried
        ("fitted", "i8"),  # whether one fitted so well that a miss is not worth trying
    ]
)


class Cuts(NamedTuple):
    chi2: float  # of one hit
    score: float  # the least of a candidate that is kept
    gain: float  # the least that one chamber adds to it
    misses: int  # the most, in all chambers so far


class Search(NamedTuple):
    signals: Signals
    cuts: Cuts
    levels: Array  # scratch space: a LEVEL for each layer, and one more
    work: Array  # that each event has left


@routine
def _belief(record: Record) -> Belief:
    return Belief(load(record.state), load(record.covariance))


@routine
def _sight(level: Record) -> Sight:
    return Sight(load(level.parameters), load(level.rows), load(level.spreads), load(level.errors))


@routine
def _is_off(layer: Record, seen: Sight, u: float, v: float, sigmas: float) -> bool:
    """Whether a point lies off a layer, by more than so many of the candidate's errors."""
    error = np.sqrt(seen.errors[0][0] + seen.errors[1][1] + layer.sigma[1] ** 2)
    return bool(outside(layer, u, v) > sigmas * error + layer.pitch * np.sign(sigmas))


@routine
def _cost_of_miss(
    detector: Detector, search: Search, layer: Record, level: Record, parent: Record
) -> float:
    seen = _sight(level)
    u, v, _ = seen.parameters
    error = np.sqrt(seen.errors[0][0])
    if _is_off(layer, seen, u, v, 0.0):
        return 0.0
    if layer.kind != Kind.WIRE:
        return MISS
    if error > layer.pitch / 2:
        return EXCUSED_MISS
    for hit in range(level.first, level.stop // 2):
        left, right = try_hit(
            detector, search.signals.hits, hit, seen, level.state[5], parent
        ).residuals
        own_cell = abs(search.signals.hits.u[hit] - u) < layer.pitch / 2 + 2 * error
        if own_cell and (left > -3 * error or right < 3 * error):
            return EXCUSED_MISS
    return MISS


@routine
def _take_cells(
    detector: Detector, search: Search, key: int, seen: Sight, own: int, parent: Record, out: Record
) -> None:
    """Adds a layer to a finished segment, which already counts the hit `own`."""
    signals, layer = search.signals, detector.planes[key % len(detector.planes)]
    (u, v, slope), error = seen.parameters, np.sqrt(seen.errors[0][0])
    sure = cell_reach(layer, slope) - 2 * error  # cells this near are crossed
    first, stop = hits_near(signals, key, u, window(layer, seen))
    answered, grid, served, lacks_own = 0, layer.offset, np.nan, own == NONE
    for hit in range(first, stop):
        takes = explains = hit == own
        if not takes and layer.kind == Kind.WIRE and error < layer.pitch:
            wire = signals.hits.u[hit]
            if wire == served or (own != NONE and wire == signals.hits.u[own]):
                continue
            tried = try_hit(detector, signals.hits, hit, seen, out.state[5], parent)
            left, right = tried.residuals
            side = int64(abs(right) < abs(left))
            _, chi2, variance = with_hit(_belief(out), layer, seen, tried, side)
            gain = evidence(chi2, variance, signals.density[hit])
            takes = not signals.taken[hit] and gain > -SILENT_NEIGHBOUR and chi2 < search.cuts.chi2
            explains = takes or chi2 < 9 or left > 0 or right < 0
            out.score += gain if takes else 0.0
        if takes and out.count < MOST_HITS:
            out.hits[out.count], out.count = hit, out.count + 1
        served = signals.hits.u[hit] if explains else served  # a wire gives a track one hit
        grid, near = signals.hits.u[hit], abs(signals.hits.u[hit] - u)
        answered += explains and near < sure
        lacks_own &= not (explains and near < layer.pitch / 2 + 2 * error)
    if _is_off(layer, seen, u, v, -2.0) and own == NONE:
        return
    out.crossed += 1
    silent = 0.0
    if layer.kind == Kind.WIRE and sure > 0:
        silent = (
            np.floor((u + sure - grid) / layer.pitch)
            - np.floor((u - sure - grid) / layer.pitch)
            - answered
        )
    out.score -= SILENCE * lacks_own + SILENT_NEIGHBOUR * max(silent - lacks_own, 0.0)


@routine
def _finish(
    detector: Detector, search: Search, layers: Array, b: Vector, parent: Record, out: Record
) -> bool:
    """Fills a candidate from the levels, and returns whether to keep it."""
    planes, last = detector.planes, search.levels[len(layers)]
    surface, belief = planes[layers[len(layers) // 2]], _belief(last)
    store(out, belief)
    out.score, out.misses, out.crossed, out.count = last.score, last.misses, 0, 0
    first, final = planes[layers[0]], planes[layers[-1]]
    forward = parent.sense * dot(difference(final.centre, first.centre), load(surface.axes)[2]) >= 0
    for step in range(len(layers)):
        k = step if forward else len(layers) - 1 - step
        layer, own = planes[layers[k]], search.levels[k].hit
        seen = sight(surface, layer, belief, parent.sense, b)
        if own != NONE and _is_off(layer, seen, seen.parameters[0], seen.parameters[1], 3.0):
            return False
        _take_cells(
            detector, search, parent.event * len(planes) + layers[k], seen, own, parent, out
        )
    out.hits[out.count :] = NONE
    store(out.point, to_global(surface, belief.state[0], belief.state[1]))
    out.path = parent.path + norm(difference(out.point, parent.point))
    out.sense, out.event = parent.sense, parent.event
    out.chamber, out.parent = parent.chamber, parent.parent
    return bool(out.score > max(search.cuts.score, parent.score + search.cuts.gain))


@subroutine
def add_segments(
    detector: Detector, search: Search, layers: Array, parent: Record, out: Array, count: int
) -> int:
    """Appends the continuations of a candidate that is on a chamber's middle layer."""
    planes, signals, levels = detector.planes, search.signals, search.levels
    surface, budget = planes[layers[len(layers) // 2]], BUDGET[0] + BUDGET[1] * len(layers)
    budget *= search.cuts.chi2 / 12
    b = field_at(detector.magnet, to_global(surface, parent.state[0], parent.state[1])).b
    store(levels[0], _belief(parent))
    levels[0].score, levels[0].misses, levels[0].misfit = parent.score, parent.misses, 0.0
    depth, fresh = 0, True
    while depth >= 0 and search.work[parent.event] > 0:
        if depth == len(layers):
            kept = _finish(detector, search, layers, b, parent, out[min(count, len(out) - 1)])
            count, depth, fresh = count + kept, depth - 1, False
            search.work[parent.event] -= FINISH_WORK + KEPT_WORK * kept
            continue
        level, below, layer = levels[depth], levels[depth + 1], planes[layers[depth]]
        if fresh:
            seen = sight(surface, layer, _belief(level), parent.sense, b)
            key = parent.event * len(planes) + layers[depth]
            level.first, stop = hits_near(signals, key, seen.parameters[0], window(layer, seen))
            level.next, level.stop, level.fitted = 2 * level.first, 2 * stop, 0
            store(level, seen)
        search.work[parent.event] -= 1
        (hit, side), level.next, fresh = divmod(level.next, 2), level.next + 1, False
        if level.next > level.stop + 1:
            depth -= 1
        elif level.next > level.stop:
            store(below, _belief(level))
            cost = _cost_of_miss(detector, search, layer, level, parent)
            below.score, below.misfit, level.hit = level.score, level.misfit + cost, NONE
            below.misses = level.misses + (cost > 0)
            fresh = (
                not level.fitted and below.misfit < budget and below.misses <= search.cuts.misses
            )
        elif not signals.taken[hit] and (side == 0 or layer.kind == Kind.WIRE):
            fresh = (
                _goes_on(detector, search, hit, side, level, below, parent)
                and below.misfit < budget
            )
        depth += fresh
    return count


@routine
def _goes_on(
    detector: Detector,
    search: Search,
    hit: int,
    side: int,
    level: Record,
    below: Record,
    parent: Record,
) -> bool:
    """Whether a hit fits, and lies in the cell through whose middle plane the track goes."""
    hits, seen = search.signals.hits, _sight(level)
    layer = detector.planes[hits.plane[hit]]
    tried = try_hit(detector, hits, hit, seen, level.state[5], parent)
    if layer.kind == Kind.WIRE:
        leeway = 2.5 * np.sqrt(tried.variance[0] + tried.delay**2 * level.covariance[5, 5])
        if tried.residuals[1] - tried.residuals[0] > layer.pitch + 2 * leeway:
            return False
    belief, chi2, variance = with_hit(_belief(level), layer, seen, tried, side)
    if not chi2 < search.cuts.chi2 + 2 * (layer.coordinates - 1):
        return False
    store(below, belief)
    below.score = level.score + evidence(chi2, variance, search.signals.density[hit])
    below.misfit, below.misses, level.hit = level.misfit + chi2, level.misses, hit
    level.fitted |= chi2 < 4 and seen.errors[0][0] < 2 * tried.variance[0]
    return True
