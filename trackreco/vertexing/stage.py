"""Finds and fits the primary vertices of some events."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector
from trackreco.detector.geometry import Detector, Geometry
from trackreco.errors import InputError
from trackreco.events import (
    MOMENTUM,
    POSITION,
    Collection,
    Events,
    cleared_from,
    covariance_terms,
    extended,
    grouped,
)
from trackreco.fitting.collisions import Collisions, read_collisions
from trackreco.fitting.constraints import LEAST_VARIANCE
from trackreco.fitting.tracks import read_fitted
from trackreco.formula import append, load
from trackreco.jit import Array, kernel, records
from trackreco.kalman.extensions import Estimates, with_best_estimator
from trackreco.lanes import DOUBLE_WIDTH
from trackreco.schema import Length, Model, Positive
from trackreco.vertexing.largest import SURE, find_largest
from trackreco.vertexing.legs import legs_at
from trackreco.vertexing.pileup import Beam, find_pileup
from trackreco.vertexing.primary import CANDIDATE, SUMS, VERTEX, Event, Rules, weigh
from trackreco.vertexing.secondary import rows_of, vague_vertex, with_particle

LONG_TARGET = 2.0  # mm of σ, from which collisions can be told apart
OUTSIDE_TARGET = 6  # tracks that overrule a target with a size; a cascade has fewer
TAILS = 0.02  # of the largest vertex's tracks; so many may stray from it and seem to meet
MANY = 1000
BEAM_WIDTH = 0.1  # mm, if the geometry does not tell
LEAST_WEIGHT = 1e-3

FOUND = np.dtype(
    [
        *[("event", "i8"), ("position", "f8", 3), ("covariance", "f8", (3, 3))],
        *[("chi2", "f8"), ("tracks", "f8")],
    ]
)
LINK = np.dtype([("vertex", "i8"), ("track", "i8"), ("weight", "f8")])


class _Found(NamedTuple):
    event: int
    position: Vector
    covariance: Matrix
    chi2: Real
    tracks: Real


class _Link(NamedTuple):
    vertex: int
    track: int
    weight: Real


class VertexSettings(Model):
    chi2_cut: Positive[float] = 13.8
    """Between a track and the vertex. The default keeps 99.9 % of tracks with Gaussian errors."""
    search: Positive[Length] | None = None
    """How far from the target to look first. By default from its size, or the detector's."""
    beam_spot: bool = False
    """Whether the target's centre and size count as a measurement of each vertex."""
    max_vertices: Positive[int] | None = None
    """In an event. By default any number in a long target, and else one."""
    min_tracks: Positive[int] | None = None
    """Of each further vertex. By default 3, or 2 with the beam spot, and 2 % of the largest's."""
    refit: bool = False
    """Whether to write each track's momentum at its vertex."""


def check(geometry: Geometry, settings: VertexSettings) -> None:
    if settings.beam_spot and not geometry.target_errors.any():
        raise InputError(f"'{geometry.name}' has no target with a size, for a beam spot")


@kernel
def _find_vertices(
    detector: Detector, tracks: Array, offsets: Array, rules: Rules, beam: Beam, most: int,
    space: Array, parts: Array, vertices: Array, found: Array, links: Array,
) -> tuple[int, int]:  # fmt: skip
    """Returns how many rows of `found` and of `links` it needs."""
    total = linked = 0
    for number in range(len(offsets) - 1):
        first, size = offsets[number], offsets[number + 1] - offsets[number]
        event = Event(tracks[first : first + size], space[:size], parts)
        for candidate in event.candidates:
            candidate.carried = candidate.reached = candidate.taken = False
        if not find_largest(detector, event, rules, SURE if most == 1 else 5, vertices):
            continue
        count = 1 if most == 1 else find_pileup(detector, event, rules, beam, vertices[:most])
        for i in range(size if count else 0):
            if weigh(detector, event.tracks[i], space[i], rules.cut, vertices[:count]):
                for k, one in enumerate(vertices[:count]):
                    if one.share > LEAST_WEIGHT:
                        linked = append(links, linked, _Link(total + k, first + i, one.share))
        for one in vertices[:count]:
            row = _Found(number, load(one.position), load(one.covariance), one.chi2, one.tracks)
            total = append(found, total, row)
    return total, linked


def _tuples(array: Vector) -> Vector:
    return tuple(map(_tuples, array)) if np.ndim(array) else float(array)


def _rules(geometry: Geometry, settings: VertexSettings) -> tuple[Rules, Beam, int]:
    sizes, width = np.linalg.norm(geometry.target_errors, axis=1), geometry.target_covariance
    search = 1 + 5 * sizes.max() if geometry.target else geometry.detector.world["radius"][0]
    spot = np.linalg.inv(width + LEAST_VARIANCE * np.eye(3)) * settings.beam_spot
    centre, axis, is_long = geometry.source, geometry.beam_axis, sizes.max() >= LONG_TARGET
    outside = OUTSIDE_TARGET if sizes.any() else 3
    rules = Rules(
        *map(_tuples, (centre, spot, settings.search or search, settings.chi2_cut, outside))
    )
    if sizes.any():
        axis = geometry.target_errors[sizes.argmax()] / sizes.max() if is_long else axis
        across = np.eye(3) - np.outer(axis, axis)
        beam = centre, axis, across @ width @ across
    else:
        beam = np.full(3, np.nan), axis, BEAM_WIDTH**2 * np.eye(3)
    least = (settings.min_tracks, 0) if settings.min_tracks else (3 - settings.beam_spot, TAILS)
    most = min(settings.max_vertices or (MANY if is_long else 1), MANY)
    return rules, Beam(*map(_tuples, (*beam, *least))), most


def find_vertices(
    geometry: Geometry, settings: VertexSettings, tracks: Array, offsets: Array
) -> tuple[Array, Array]:
    """FOUND vertices by event, and their LINKs."""
    rules, beam, most = geometry.derived(_rules, settings)
    space = records(CANDIDATE, np.diff(offsets).max(initial=0))
    room = space, records(SUMS, DOUBLE_WIDTH), records(VERTEX, most + 1)
    needed = len(offsets) if most == 1 else len(tracks) // 2, len(tracks) * min(most, 2)
    while True:
        found, links = np.empty(needed[0], FOUND), np.empty(needed[1], LINK)
        needed = _find_vertices(
            geometry.detector, tracks, offsets, rules, beam, most, *room, found, links
        )
        if needed[0] <= len(found) and needed[1] <= len(links):
            return found[: needed[0]], links[: needed[1]]


def _by_collision(
    geometry: Geometry, settings: VertexSettings, tracks: Array, collisions: Collisions
) -> tuple[Array, Array]:
    """The `event` of each is its collision. In an entry they go by size, and those by their own."""
    offsets = grouped(collisions.of_track, len(collisions.entry))
    if (np.diff(collisions.of_track) >= 0).all():
        found, links = find_vertices(geometry, settings, tracks, offsets)
    else:
        order = np.argsort(collisions.of_track, kind="stable")
        found, links = find_vertices(geometry, settings, tracks[order], offsets)
        links["track"] = order[links["track"]]
    if (np.diff(entry := collisions.entry[found["event"]]) == 0).any():
        largest = np.zeros(len(collisions.entry))
        np.maximum.at(largest, found["event"], found["tracks"])
        order = np.lexsort((-found["tracks"], found["event"], -largest[found["event"]], entry))
        found, links["vertex"] = found[order], np.argsort(order)[links["vertex"]]
        links = links[np.argsort(links["vertex"], kind="stable")]
    return found, links


def vertex(events: Events, geometry: Geometry, settings: VertexSettings) -> Events:
    check(geometry, settings)
    rows = Collection(events, "track")
    tracks = read_fitted(rows, geometry)
    collisions = read_collisions(rows)
    found, links = _by_collision(geometry, settings, tracks, collisions)
    numbers, found["event"] = collisions.number[found["event"]], collisions.entry[found["event"]]
    offsets, event = grouped(found["event"], len(events)), found["event"][links["vertex"]]
    columns = {
        **dict(zip(POSITION, found["position"].T)),
        **covariance_terms(POSITION, found["covariance"]),
        "chi2": found["chi2"],
        "ndf": np.rint(2 * found["tracks"] - 3 * (not settings.beam_spot)).astype(np.int32),
        "ntracks": np.rint(found["tracks"]).astype(np.int32),
    }
    if "collision" in rows:
        columns["collision"] = numbers.astype(np.int32)
    members = {
        "vertex": (links["vertex"] - offsets[event]).astype(np.int32),
        "track": rows.local(links["track"]),
        "weight": links["weight"],
    }
    if settings.refit:
        members |= _refitted(geometry, tracks[links["track"]], found[links["vertex"]])
    return extended(
        cleared_from(events, "vertex"),
        vertex=(offsets, columns),
        vertextrack=(grouped(event, len(events)), members),
    )


def _refitted(geometry: Geometry, tracks: Array, vertices: Array) -> dict[str, Array]:
    """3.81: the vertex knows the track already, so it is the best estimator of its start."""
    position, covariance, at = vertices["position"], vertices["covariance"], slice(0, 3)
    legs = legs_at(geometry.detector, tracks, position)
    alone = with_particle(vague_vertex(position, covariance), at, legs)
    best = Estimates(position - alone.state[:, at], covariance, alone.chi2)
    state, errors, _ = with_best_estimator(alone, rows_of(at, alone.state), best)
    state[~legs["reached"]] = errors[~legs["reached"]] = np.nan
    terms = covariance_terms((*POSITION, *MOMENTUM), errors)
    return dict(zip(MOMENTUM, state[:, 3:].T)) | {k: x for k, x in terms.items() if "_p" in k}
