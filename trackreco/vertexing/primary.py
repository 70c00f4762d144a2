"""The fast primary vertex fit of Gorbunov 3.3, with a search area that shrinks step by step."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, difference, norm
from trackreco.detector.geometry import Detector
from trackreco.formula import formula, store
from trackreco.jit import Array, kernel, routine
from trackreco.kalman import filter as kalman
from trackreco.vertexing.lines import LINE, approach, distance_chi2, passing, with_track

SHRINK = 0.4  # of the search area, in each step
FINEST_SEARCH = 1e-3  # mm
SOFT_CHI2 = 4.0  # while searching, a track this far away has half its weight
REACH = 1.0  # mm that the vertex may move before the tracks are carried to it again
SETTLED = 0.01**2  # in σ²
MOST_ITERATIONS = 20
LEAST_MARGIN = 1e-12

VERTEX = np.dtype(
    [("position", "f8", 3), ("covariance", "f8", (3, 3)), ("chi2", "f8"), ("tracks", "i8")]
)
CANDIDATE = np.dtype([("line", LINE), ("reached", "i8")])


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
    candidates: Array,
    vertex: Vector,
    uncertainty: Matrix,
    search: float,
    cut: float,
    weights: Array,
) -> tuple[kalman.Solution, int]:
    """While there is a search area, far tracks count less. After that, they are in or out."""
    f, count = kalman.start((0.0, 0.0, 0.0)), 0
    for i, candidate in enumerate(candidates):
        weights[i] = 0.0
        if candidate.reached:
            track = passing(candidate.line, vertex)
            chi2 = distance_chi2(candidate.line, track, uncertainty)
            if chi2 < (np.inf if search else cut):
                weights[i], count = 1 / (1 + (chi2 / SOFT_CHI2) ** 2) if search else 1.0, count + 1
                f = with_track(f, candidate.line, track, search**2, weights[i])
    return kalman.solve(f, (1.0, 1.0, 1.0)), count


@routine
def _fit(
    detector: Detector, tracks: Array, vertex: Vector, search: float, cut: float,
    candidates: Array, weights: Array,
) -> Vertex:  # fmt: skip
    anchor, uncertainty, iterations = (np.inf, 0.0, 0.0), _ball(search), 0
    while iterations < MOST_ITERATIONS:
        if norm(difference(vertex, anchor)) > REACH:
            anchor = vertex
            for track, candidate in zip(tracks, candidates):
                candidate.reached = track.good and approach(detector, track, vertex, candidate.line)
        solution, count = _step(candidates, vertex, uncertainty, search, cut, weights)
        if count < 2 or not solution.margin > LEAST_MARGIN:
            break
        vertex = along(vertex, solution.shift, 1.0)
        if search == 0 and solution.significance < SETTLED:
            return Vertex(vertex, solution.covariance, max(solution.chi2, 0.0), count)
        search = search * SHRINK if search > FINEST_SEARCH else 0.0
        if search:
            uncertainty = _ball(search)
        else:
            # Held from then on, so that the choice of tracks cannot swing.
            uncertainty, iterations = (
                uncertainty if iterations > 1 else solution.covariance,
                iterations + 1,
            )
    return Vertex(vertex, uncertainty, 0.0, 0)


@kernel
def fit_vertices(
    detector: Detector, tracks: Array, offsets: Array, guess: Vector, search: float, cut: float,
    space: Array, vertices: Array, weights: Array,
) -> None:  # fmt: skip
    """An event in which fewer than two tracks meet gets a vertex of no tracks."""
    for event, vertex in enumerate(vertices):
        first, stop = offsets[event], offsets[event + 1]
        candidates = space[: stop - first]
        store(
            vertex,
            _fit(detector, tracks[first:stop], guess, search, cut, candidates, weights[first:stop]),
        )
