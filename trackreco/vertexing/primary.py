"""The fast primary vertex fit of Gorbunov 3.3, with a search area that shrinks step by step."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, difference, invert, norm
from trackreco.detector.geometry import Detector
from trackreco.formula import formula, store
from trackreco.jit import Array, int64, kernel, routine
from trackreco.kalman import filter as kalman
from trackreco.vertexing.lines import LINE, approach, distance_chi2, passing, with_track

SHRINK = 0.4  # of the search area, in each step
FINEST_SEARCH = 1e-3  # mm
SOFT_CHI2 = 4.0  # while searching, a track this far away has half its weight
REACH = 1.0  # mm that the vertex may move before the tracks are carried to it again
SETTLED = 0.01**2  # in σ²
MOST_ITERATIONS = 20
PAIRED = 10  # tracks whose pairs may start a search
LEAST_MARGIN = 1e-12

VERTEX = np.dtype(
    [("position", "f8", 3), ("covariance", "f8", (3, 3)), ("chi2", "f8"), ("tracks", "i8")]
)
CANDIDATE = np.dtype([("line", LINE), ("weight", "f8"), ("open", "i4"), ("reached", "i4")])


class Vertex(NamedTuple):
    position: Vector
    covariance: Matrix
    chi2: Real
    tracks: int


@formula
def _ball(radius: Real) -> Matrix:
    return np.eye(3) * radius**2


@routine
def _step(
    candidates: Array, vertex: Vector, uncertainty: Matrix, search: float, cut: float
) -> tuple[kalman.Solution, int]:
    """While there is a search area, far tracks count less. After that, they are in or out."""
    f, count = kalman.start((0.0, 0.0, 0.0)), 0
    for candidate in candidates:
        candidate.weight = 0.0
        if candidate.reached and (candidate.open or not search):
            track = passing(candidate.line, vertex)
            chi2 = distance_chi2(candidate.line, track, uncertainty)
            if chi2 < (np.inf if search else cut):
                candidate.weight = 1 / (1 + (chi2 / SOFT_CHI2) ** 2) if search else 1.0
                f, count = (
                    with_track(f, candidate.line, track, search**2, candidate.weight),
                    count + 1,
                )
    return kalman.solve(f, (1.0, 1.0, 1.0)), count


@routine
def _fit(
    detector: Detector, tracks: Array, vertex: Vector, search: float, cut: float, candidates: Array
) -> Vertex:
    """Only the `open` candidates steer the search, but any may join the vertex that it finds."""
    anchor, uncertainty, iterations = (np.inf, 0.0, 0.0), _ball(search), 0
    while iterations < MOST_ITERATIONS:
        if norm(difference(vertex, anchor)) > REACH:
            anchor = vertex
            for track, candidate in zip(tracks, candidates):
                candidate.reached = track.good and approach(detector, track, vertex, candidate.line)
        solution, count = _step(candidates, vertex, uncertainty, search, cut)
        if count < 2 or not solution.margin > LEAST_MARGIN:
            break
        vertex = along(vertex, solution.shift, 1.0)
        if search == 0 and solution.significance < SETTLED:
            return Vertex(vertex, solution.covariance, max(solution.chi2, 0.0), count)
        search = search * SHRINK if search > FINEST_SEARCH else 0.0
        iterations += search == 0
        if iterations <= 2:  # after that it is held, so that the choice of tracks cannot swing
            uncertainty = _ball(search) if search else solution.covariance
    return Vertex(vertex, uncertainty, 0.0, 0)


@formula
def _is_near(vertex: Vertex, guess: Vector, search: Real) -> Real:
    offset = vertex.position - guess
    return offset @ invert(vertex.covariance * 9 + _ball(search))[0] @ offset <= 1


@routine
def _largest(
    detector: Detector, tracks: Array, guess: Vector, search: float, cut: float,
    candidates: Array, weights: Array,
) -> Vertex:  # fmt: skip
    """The first search takes all tracks. Until a vertex has most of them, pairs start further ones.

    Two tracks that meet outside the search area are more likely a decay than the collision.
    """
    best, least, good = Vertex(guess, _ball(0.0), 0.0, int64(0)), np.inf, 0
    for track in tracks:
        good += track.good
    for second in range(min(len(tracks), PAIRED)):
        for first in range(max(second, 1)):
            if 2 * best.tracks > good:
                return best
            for i, candidate in enumerate(candidates):
                candidate.open = second == 0 or i in (first, second)
            reach = max(search, detector.world[0].radius) if second else search
            vertex = _fit(detector, tracks, guess, reach, cut, candidates)
            credible = vertex.tracks > 2 or (vertex.tracks == 2 and _is_near(vertex, guess, search))
            rank = vertex.chi2 if vertex.tracks > 2 else norm(difference(vertex.position, guess))
            if credible and (vertex.tracks, -rank) > (best.tracks, -least):
                best, least = vertex, rank
                for i, candidate in enumerate(candidates):
                    weights[i] = candidate.weight
    return best


@kernel
def fit_vertices(
    detector: Detector, tracks: Array, offsets: Array, guess: Vector, search: float, cut: float,
    space: Array, vertices: Array, weights: Array,
) -> None:  # fmt: skip
    """An event in which fewer than two tracks meet gets a vertex of no tracks."""
    for event, vertex in enumerate(vertices):
        rows = slice(offsets[event], offsets[event + 1])
        candidates = space[: rows.stop - rows.start]
        store(
            vertex, _largest(detector, tracks[rows], guess, search, cut, candidates, weights[rows])
        )
