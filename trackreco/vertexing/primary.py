"""The fast primary vertex fit of Gorbunov 3.3, for one vertex or for several that share tracks."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, invert, where
from trackreco.detector.geometry import Detector
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, routine, subroutine
from trackreco.kalman import filter as kalman
from trackreco.lanes import DOUBLE_WIDTH, in_lanes_of
from trackreco.transport.propagation import is_empty
from trackreco.transposition import gather, scatter
from trackreco.vertexing.carrying import carry_in_lanes
from trackreco.vertexing.lines import (
    LEAST_MARGIN,
    LINE,
    REACH,
    SETTLED,
    approach,
    depth_of,
    distance_chi2,
    passing,
    with_track,
)

SHRINK = 0.4  # of the search area, in each step
SOFT_CHI2 = 4.0  # while searching, a track this far away has half its weight
DOUBT = 0.02  # rad, of a line far from its plane
MOST_ITERATIONS = 30
HELD_AFTER = 3  # iterations; the cut then stays as it is, so the choice of tracks cannot swing

SUMS = np.dtype(
    [("information", "f8", (3, 3)), ("pull", "f8", 3), ("chi2", "f8"), ("tracks", "f8")]
)
VERTEX = np.dtype(
    [
        *[("position", "f8", 3), ("covariance", "f8", (3, 3)), ("chi2", "f8")],
        ("tracks", "f8"),  # the sum of their weights, or 0 if the fit failed
        ("uncertainty", "f8", (3, 3)),  # that counts when tracks are chosen
        ("sums", SUMS),
        ("share", "f8"),  # of the track that was last weighed
    ]
)
CANDIDATE = np.dtype(
    [
        ("line", LINE),
        *[("carried", "i4"), ("reached", "i4")],  # whether the line was tried, and holds
        *[("open", "i4"), ("taken", "i4")],  # whether it steers a search, and is in a vertex
        *[("place", "f8"), ("variance", "f8")],  # along the beam
    ]
)
_BLOCK = np.dtype(
    [("line", in_lanes_of(LINE)), ("sums", in_lanes_of(SUMS)), ("index", "i4", DOUBLE_WIDTH)]
)


class Event(NamedTuple):
    tracks: Array
    candidates: Array
    parts: Array  # room for the SUMS of each lane


class Rules(NamedTuple):
    centre: Vector
    spot: Matrix  # the information that the beam spot gives, or zeros
    search: float
    cut: float
    least_outside: float  # tracks, of a vertex outside the search area


class _Sums(NamedTuple):
    information: Matrix
    pull: Vector
    chi2: Real
    tracks: Real


@formula
def ball(radius: Real) -> Matrix:
    return np.eye(3) * radius**2


@formula
def _from_spot(rules: Rules, vertex: Vector, blur: Real) -> _Sums:
    spot = rules.spot @ invert(np.eye(3) + rules.spot * blur)[0]
    pull = spot @ (rules.centre - vertex)
    return _Sums(spot, pull, pull @ (rules.centre - vertex), 0.0)


@formula
def _added(sums: _Sums, line: Record, vertex: Vector, blur: Real, weight: Real) -> _Sums:
    f = with_track(sums, line, passing(line, vertex), blur, weight)  # type: ignore[arg-type]
    return _Sums(f.information, f.pull, f.chi2, sums.tracks + weight)


@formula
def _solved(sums: _Sums) -> kalman.Solution:
    return kalman.solve(sums, np.ones(3))  # type: ignore[arg-type]


@formula
def chi2_to(line: Record, vertex: Vector, uncertainty: Matrix) -> Real:
    return distance_chi2(line, passing(line, vertex), uncertainty)


@routine
def bring(
    detector: Detector, track: Record, candidate: Record, point: Vector, reach: float
) -> bool:
    """Carries a track to a point, unless its line is within reach. Returns whether it has one."""
    if track.good and (not candidate.carried or abs(depth_of(candidate.line, point)) > reach):
        candidate.carried, candidate.reached = (
            True,
            approach(detector, track, point, candidate.line),
        )
        if not candidate.reached:  # so that it is tried again only for another place
            store(candidate.line.centre, point)
    return bool(candidate.reached)


@subroutine
def search_from(
    detector: Detector, event: Event, rules: Rules, start: Vector, area: float, vertex: Record
) -> bool:
    """Where most of the `open` tracks meet. The area shrinks while far tracks lose their weight."""
    position, finest = start, 0.0
    while area > finest:
        sums, finest = _from_spot(rules, position, area**2), np.inf
        for track, candidate in zip(event.tracks, event.candidates):
            if candidate.open and bring(
                detector, track, candidate, position, max(REACH, 10 * area)
            ):
                weight = 1 / (1 + (chi2_to(candidate.line, position, ball(area)) / SOFT_CHI2) ** 2)
                if weight > 0:
                    sums = _added(sums, candidate.line, position, area**2, weight)
                    finest = min(finest, np.sqrt(candidate.line.covariance[0, 0]) / 2)
        solution = _solved(sums)
        if not (solution.margin > LEAST_MARGIN and finest < np.inf):
            return False
        position, area = along(position, solution.shift, 1.0), area * SHRINK
        finest = max(finest, 1e-4)
    store(vertex.position, position)
    store(vertex.uncertainty, ball(area))
    vertex.tracks = 1.0
    return True


@routine
def _is_brought(
    detector: Detector, track: Record, candidate: Record, cut: float, vertex: Record
) -> bool:
    """Most tracks whose line is far from a vertex are not worth carrying to it."""
    depth = abs(depth_of(candidate.line, vertex.position))
    if not depth > REACH:
        return True
    is_likely = chi2_to(candidate.line, vertex.position, ball(DOUBT * depth)) < 4 * cut
    return bool(is_likely and bring(detector, track, candidate, load(vertex.position), REACH))


@routine
def weigh(
    detector: Detector, track: Record, candidate: Record, cut: float, vertices: Array
) -> bool:
    """Sets each vertex's `share` of a track: by likelihood, among those that it fits."""
    total, best = 0.0, vertices[0]
    if not bring(detector, track, candidate, load(best.position), np.inf):
        return False
    if len(vertices) > 1:
        least = np.inf
        for vertex in vertices:
            chi2 = chi2_to(candidate.line, vertex.position, vertex.uncertainty)
            if chi2 < least:
                least, best = chi2, vertex
    if not _is_brought(detector, track, candidate, cut, best):
        return False
    for vertex in vertices:
        chi2, vertex.share = chi2_to(candidate.line, vertex.position, vertex.uncertainty), 0.0
        if chi2 < cut and vertex.tracks > 0:
            vertex.share = vertex.tracks * np.exp(-chi2 / 2) if len(vertices) > 1 else 1.0
            total += vertex.share
    for vertex in vertices:
        vertex.share /= total
    return total > 0


@routine
def _sum_shared(detector: Detector, event: Event, cut: float, vertices: Array) -> None:
    for track, candidate in zip(event.tracks, event.candidates):
        if not candidate.taken and weigh(detector, track, candidate, cut, vertices):
            for vertex in vertices:
                if vertex.share > 0:
                    line, sums = candidate.line, vertex.sums
                    store(sums, _added(sums, line, vertex.position, 0.0, vertex.share))


@formula
def _no_sums(like: Record) -> _Sums:
    return _Sums(np.zeros((3, 3)), np.zeros(3), 0.0, 0.0)


@formula
def _with_fitting(sums: _Sums, line: Record, vertex: Record, cut: Real) -> _Sums:
    fits = chi2_to(line, vertex.position, vertex.uncertainty) < cut
    chosen: _Sums = where(fits, _added(sums, line, vertex.position, 0.0, 1.0), sums)
    return chosen


@formula
def _together(one: Record, other: Record) -> _Sums:
    return _Sums(*(getattr(one, name) + getattr(other, name) for name in _Sums._fields))


@routine
def _sum_in_lanes(detector: Detector, event: Event, cut: float, vertex: Record) -> None:
    """The same for one vertex, which takes the whole of each track that fits it."""
    block, position = scratch(_BLOCK), load(vertex.position)
    sums, count = _no_sums(block), len(event.tracks)
    for first in range(0, count, DOUBLE_WIDTH):
        for lane in range(DOUBLE_WIDTH):
            block.index[lane], i = -1, min(first + lane, count - 1)
            track, candidate = event.tracks[i], event.candidates[i]
            if i < first + lane or candidate.taken:
                continue
            has_line = bring(detector, track, candidate, position, np.inf)
            if has_line and _is_brought(detector, track, candidate, cut, vertex):
                block.index[lane] = i
        gather(block, event.candidates, block.index, "line")
        sums = _with_fitting(sums, block.line, vertex, cut)
    store(block.sums, sums)
    for lane in range(DOUBLE_WIDTH):
        block.index[lane] = lane
    scatter(block.sums, event.parts, block.index)
    for part in event.parts:
        store(vertex.sums, _together(vertex.sums, part))


@subroutine
def fit_vertices(detector: Detector, event: Event, rules: Rules, vertices: Array) -> None:
    """From where they are, with all the tracks that are not `taken`."""
    if len(vertices) == 1 and is_empty(detector):
        carry_in_lanes(detector, event.tracks, load(vertices[0].position), event.candidates)
    for iteration in range(MOST_ITERATIONS):
        for vertex in vertices:
            store(vertex.sums, _from_spot(rules, vertex.position, 0.0))
        if len(vertices) > 1:
            _sum_shared(detector, event, rules.cut, vertices)
        elif vertices[0].tracks > 0:
            _sum_in_lanes(detector, event, rules.cut, vertices[0])
        is_settled = iteration > 0
        for vertex in vertices:
            solution, vertex.tracks = _solved(vertex.sums), vertex.sums.tracks
            if not (vertex.tracks > 1.5 and solution.margin > LEAST_MARGIN):
                vertex.tracks = 0.0
                continue
            store(vertex.position, along(vertex.position, solution.shift, 1.0))
            store(vertex.covariance, solution.covariance)
            if iteration < HELD_AFTER:
                store(vertex.uncertainty, solution.covariance)
            vertex.chi2 = max(solution.chi2, 0.0)
            is_settled &= solution.significance < SETTLED
            if iteration == MOST_ITERATIONS - 1 and not solution.significance < 1:
                vertex.tracks = 0.0
        if is_settled:
            return
