"""Extends the tracks of a chamber into the sensors inside it."""

import numpy as np

from trackreco.algebra import Real, Vector, cross, norm, unit, where
from trackreco.detector.fields import field_at
from trackreco.events import NONE
from trackreco.finding.branches import Trail
from trackreco.finding.search import Search
from trackreco.finding.trails import begin, follow
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, kernel
from trackreco.kalman.beliefs import loosened
from trackreco.particles import Species
from trackreco.transport.states import State, to_ray
from trackreco.units import CURVATURE

LEAST_SCORE = 0.0  # even odds


@formula
def _nearest_approach(plane: Record, state: State, b: Vector, source: Vector) -> Real:
    """Between a track's circle and the source, seen along the field. Without one, 0."""
    ray, axis = to_ray(plane, state), unit(b + 1e-12)
    way, direction = ray.position - source, cross(ray.direction, axis)
    way, across = way - axis * (way @ axis), norm(direction)
    curvature = CURVATURE * ray.qop * norm(b) / across
    power = curvature * (way @ way) + 2 * (way @ direction) / across
    return where(b @ b > 0, abs(power) / (1 + np.sqrt(abs(1 + curvature * power))), 0.0)


@kernel
def mark_near(search: Search, reach: float, tracks: Array) -> None:
    """A track stays open only if it comes within this reach of the source."""
    for track in tracks:
        plane, source = search.planes[track.plane], load(search.cuts[0].source)
        state = State(load(track.state), search.outward[track.plane])
        b = field_at(search.detector.magnet, load(plane.centre)).b
        track.is_open &= _nearest_approach(plane, state, b, source) < reach


@kernel
def extend_inward(
    search: Search, species: Species, trail: Trail, tracks: Array, order: Array, takes: bool,
    scores: Array, members: Array,
) -> None:  # fmt: skip
    """Gives tracks the hits that lead to them, innermost first, and the score of those.

    If it `takes` them, the tracks have hits already. One that finds any taken looks again.
    """
    taken = search.grid.taken
    for index in order:
        track, own, is_lost = tracks[index], members[index], not takes
        for hit in own:
            is_lost |= hit != NONE and taken[hit]
        if is_lost:
            begin(
                trail, search.planes, track.plane, loosened(track, 1.0), search.outward[track.plane]
            )
            ending, count = follow(search, track.event, species, trail, -1.0), 0
            for k in range(ending.node if ending.score > LEAST_SCORE else 0, 0, -1):
                hit = trail.branches[k, trail.chosen[k]].hit
                if hit != NONE and count < len(own):
                    own[count], count = hit, count + 1
            own[count:], scores[index] = NONE, ending.score if count else -np.inf
        for hit in own:
            if takes and hit != NONE:
                taken[hit] = True
