"""Finds further collisions along the beam, among the tracks that no vertex has taken."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, difference, dot, invert, sandwich
from trackreco.detector.geometry import Detector
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, routine
from trackreco.vertexing.lines import REACH, passing, vertex_rows
from trackreco.vertexing.primary import Event, Rules, bring, fit_vertices, search_from, weigh

ON_BEAM = 9.0  # the χ² between the beam and a track that may start a search
FAR_OFF = 1e3  # and at which a track is not carried any nearer
TRIED = 64  # tracks at whose places the density is looked at, for each search
MOST_FAILURES = 30  # searches in a row; each is less promising than the one before
APART = 16.0  # the least χ² between two vertices


class Beam(NamedTuple):
    point: Vector  # NaN if the first vertex has to tell
    axis: Vector
    width: Matrix  # a covariance
    min_tracks: float  # of each vertex but the largest,
    min_share: float  # and the same as a share of the largest's


@formula
def _place(line: Record, point: Vector, beam: Beam) -> tuple[Real, Real, Real]:
    """Where along the beam a track starts, counted from a point of it; the variance; and the χ²."""
    track = passing(line, point)
    rows, miss = vertex_rows(line, track), track.parameters[:2]
    weight = invert(track.covariance[:2, :2] + sandwich(rows, beam.width))[0]
    slope = rows @ beam.axis
    variance = 1 / (slope @ weight @ slope)
    place = slope @ weight @ miss * variance
    return place, variance, miss @ weight @ miss - place**2 / variance


@formula
def _off_beam(vertex: Record, beam: Beam) -> Real:
    offset, weight = vertex.position - beam.point, invert(vertex.covariance + beam.width)[0]
    return offset @ weight @ offset - (beam.axis @ weight @ offset) ** 2 / (
        beam.axis @ weight @ beam.axis
    )


@formula
def _distance(one: Record, other: Record) -> Real:
    offset = one.position - other.position
    return offset @ invert(one.covariance + other.covariance)[0] @ offset


@routine
def _place_tracks(detector: Detector, event: Event, beam: Beam, start: float) -> None:
    """A track that does not come from the beam gets an infinite variance."""
    for track, candidate in zip(event.tracks, event.candidates):
        candidate.place, candidate.variance = start, np.inf
        for _ in range(3):
            point = along(beam.point, beam.axis, candidate.place)
            if not bring(detector, track, candidate, point, 10 * REACH):
                break
            shift, variance, chi2 = _place(candidate.line, point, beam)
            if not (abs(shift) < detector.world[0].radius and chi2 < FAR_OFF):
                break
            candidate.place += shift
            candidate.variance = variance if chi2 < ON_BEAM else np.inf


@routine
def _is_free(candidate: Record) -> bool:
    return bool(candidate.variance < np.inf and not candidate.taken)


@routine
def _densest(candidates: Array) -> int:
    """The free track that most others are near, or −1 if none has a neighbour."""
    free, rank, best, most = 0, 0, -1, 0.0
    for candidate in candidates:
        free += _is_free(candidate)
    for i, one in enumerate(candidates):
        rank += _is_free(one)
        if _is_free(one) and rank % (free // TRIED + 1) == 0:
            density = 0.0
            for j, other in enumerate(candidates):
                if j != i and _is_free(other):
                    variance = one.variance + other.variance
                    nearness = max(1 - (one.place - other.place) ** 2 / (9 * variance), 0.0)
                    density += nearness**4 / np.sqrt(variance)
            if density > most:
                best, most = i, density
    return best


@routine
def _take(detector: Detector, event: Event, cut: float, vertex: Array) -> None:
    for track, candidate in zip(event.tracks, event.candidates):
        if not candidate.taken:
            candidate.taken = weigh(detector, track, candidate, cut, vertex)


@routine
def _weakest(vertices: Array, beam: Beam, cut: float) -> int:
    """The smallest of the vertices that do not deserve to stay, or −1. The largest always does."""
    largest, weakest = 0, -1
    for i, vertex in enumerate(vertices):
        largest = i if vertex.tracks > vertices[largest].tracks else largest
    least = max(beam.min_tracks, beam.min_share * vertices[largest].tracks) - 0.5
    for i, vertex in enumerate(vertices):
        is_weak = vertex.tracks < least or not _off_beam(vertex, beam) < cut
        for j, other in enumerate(vertices):
            is_weak |= j != i and other.tracks >= vertex.tracks and _distance(vertex, other) < APART
        if is_weak and i != largest and (weakest < 0 or vertex.tracks < vertices[weakest].tracks):
            weakest = i
    return weakest


@routine
def find_pileup(detector: Detector, event: Event, rules: Rules, beam: Beam, vertices: Array) -> int:
    """Adds vertices to the first while there is room, and fits them together. Returns how many."""
    if np.isnan(beam.point[0]):
        beam = Beam(
            load(vertices[0].position), beam.axis, beam.width, beam.min_tracks, beam.min_share
        )
    _take(detector, event, rules.cut, vertices[:1])
    start = dot(difference(vertices[0].position, beam.point), beam.axis)
    _place_tracks(detector, event, beam, start)
    count, failures = 1, 0
    while count < len(vertices) and failures < MOST_FAILURES:
        index = _densest(event.candidates)
        if index < 0:
            break
        seed, new = event.candidates[index], vertices[count : count + 1]
        for candidate in event.candidates:
            is_near = (candidate.place - seed.place) ** 2 < 9 * (candidate.variance + seed.variance)
            candidate.open = _is_free(candidate) and is_near
        point, area = along(beam.point, beam.axis, seed.place), np.sqrt(seed.variance)
        if search_from(detector, event, rules, point, area, new[0]):
            fit_vertices(detector, event, rules, new)
            if new[0].tracks > 0 and _off_beam(new[0], beam) < rules.cut:
                _take(detector, event, rules.cut, new)
                if new[0].tracks >= beam.min_share * vertices[0].tracks:
                    count, failures = count + 1, -1
        seed.variance, failures = np.inf, failures + 1
    for candidate in event.candidates:
        candidate.taken = False
    while True:
        fit_vertices(detector, event, rules, vertices[:count])
        weakest = _weakest(vertices[:count], beam, rules.cut)
        if weakest < 0:
            return count if vertices[0].tracks > 0 else 0
        count -= 1
        vertices[weakest] = vertices[count]
