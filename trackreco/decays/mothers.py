"""A mother as an ordinary track, which bends and may have hits of its own. Gorbunov 3.5.4."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, difference, dot, invert, sandwich
from trackreco.detector.geometry import Detector, Geometry
from trackreco.detector.hits import Hits, positions, read_hits, variances
from trackreco.detector.sensors import Kind
from trackreco.events import Collection, Events, owners_of
from trackreco.fitting.collisions import Collisions
from trackreco.fitting.free import free_states
from trackreco.fitting.nodes import carried_by
from trackreco.fitting.tracks import (
    FITTED,
    first_ray,
    read_membership,
    species_of,
    start_of,
)
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, kernel, records, routine
from trackreco.kalman import filter as kalman
from trackreco.kalman.beliefs import Estimate, mismatch
from trackreco.kalman.extensions import Estimates, sandwiched, times, with_best_estimator
from trackreco.transport.propagation import HOP, MOST_PLANES_CROSSED, to_next_surface
from trackreco.transport.states import FREE, NEAREST, State, surface_through
from trackreco.vertexing.secondary import Place, rows_of, total_momentum

MOST_HITS = 24
HIT_CHI2 = 12.0
CLEAR_LEAD = 4.0  # in χ², that a hit needs over its best rival

# What its hits tell about a mother's track at its decay
LESSON = np.dtype(
    [
        *[("shift", "f8", 5), ("covariance", "f8", (5, 5)), ("chi2", "f8")],
        ("sensitivity", "f8", (5, 5)),  # of its track at the earliest hit
        *[("ndf", "i8"), ("hits", "i8", MOST_HITS)],
    ]
)


class Mothers(NamedTuple):
    tracks: Array  # FITTED
    rows: Array  # the derivatives of their parameters, by the state of their decay


class SpareHits(NamedTuple):
    """The hits of some events, by event and plane."""

    hits: Hits
    keys: Array
    rows: Array  # of `hit`
    ends: Array  # where each hit's track ends, or the hit itself if it has none


class _Lesson(NamedTuple):
    shift: Vector
    covariance: Matrix
    chi2: Real
    sensitivity: Matrix


def spare_hits(
    events: Events, geometry: Geometry, collisions: Collisions, alignment_error: float
) -> SpareHits:
    rows, tracks = Collection(events, "hit"), read_membership(events)
    hits = read_hits(rows, geometry, alignment_error)
    ends, last = positions(hits, geometry.planes), tracks.offsets[1:][owners_of(tracks.offsets)] - 1
    ends[tracks.members] = ends[tracks.members[last]]
    event = collisions.of_hits(rows.event, hits.t, tracks)
    order = np.argsort(keys := event * len(geometry.planes) + hits.plane, kind="stable")
    return SpareHits(hits.only(order), keys[order], order, ends[order])


def as_tracks(
    geometry: Geometry, place: Place, decays: Estimates, reference: Array | None = None
) -> Mothers:
    """Each starts on a plane through its vertex, or through that of the `reference` state."""
    state = decays.state if reference is None else reference[:, : decays.state.shape[1]]
    (momentum, by_momentum), tracks = total_momentum(place, state), records(FITTED, len(state))
    charge = np.full(len(state), place.particle.charge)
    qop, jacobian = free_states(geometry, state[:, place.vertex], momentum, charge)
    rows = jacobian @ np.hstack([rows_of(place.vertex, state), by_momentum])
    tracks["parameters"], tracks["sense"] = times(rows, decays.state - state), 1
    tracks["parameters"][:, 4] += qop
    tracks["covariance"], tracks["good"] = sandwiched(rows, decays.covariance), np.isfinite(qop)
    tracks["plane"], tracks["centre"], tracks["normal"] = FREE, state[:, place.vertex], momentum
    tracks["species"] = place.particle.species
    return Mothers(tracks, rows)


@formula
def _started(track: Record) -> kalman.Filter:
    return kalman.start(track.parameters)._replace(information=invert(track.covariance)[0])


@formula
def _carried(f: kalman.Filter, hop: Record, reference: Vector) -> kalman.Filter:
    return kalman.predict(f, carried_by(hop, reference, f.state), hop.jacobian, hop.noise)


@formula
def _learnt(f: kalman.Filter) -> tuple[_Lesson, Estimate]:
    fit = kalman.solve(f, np.ones(5))
    covariance = f.covariance + sandwich(f.sensitivity, fit.covariance)
    lesson = _Lesson(fit.shift, fit.covariance, fit.chi2, f.sensitivity)
    return lesson, Estimate(f.state + f.sensitivity @ fit.shift, covariance)


@formula
def _with_hit(f: kalman.Filter, place: Vector, variance: Vector, both: Real) -> kalman.Filter:
    f = kalman.update(f, np.eye(5)[0], place[0], 1 / variance[0])[0]
    return kalman.update(f, np.eye(5)[1], place[1], both / variance[1])[0]


@routine
def _best_hit(planes: Array, spare: SpareHits, key: int, track: Record, expected: Estimate) -> int:
    """A hit of a track is the mother's only if that track ends before the decay. −1 for none."""
    best, least, second, hits = -1, np.inf, np.inf, spare.hits
    decay = first_ray(planes, track)
    for hit in range(np.searchsorted(spare.keys, key), len(spare.keys)):
        if spare.keys[hit] != key:
            break
        end, both = spare.ends[hit], planes[hits.plane[hit]].coordinates - 1.0
        if dot(difference(decay.position, (end[0], end[1], end[2])), decay.direction) > 0:
            place = hits.u[hit], hits.v[hit]
            chi2 = mismatch(expected, place, variances(hits, planes, hit), both)[0]
            second = min(second, max(least, chi2))
            if chi2 < least:
                best, least = hit, chi2
    return best if least < HIT_CHI2 and second > least + CLEAR_LEAD else -1


@kernel
def _gather(
    detector: Detector, spare: SpareHits, events: Array, homes: Array, tracks: Array,
    earliest: Array, lessons: Array,
) -> None:  # fmt: skip
    """Filters each track backward to its home. `earliest` becomes the track at its first hit."""
    hop, planes, hits = scratch(HOP), detector.planes, spare.hits
    for i, (track, lesson) in enumerate(zip(tracks, lessons)):
        surface, state = start_of(planes, track), State(load(track.parameters), track.sense)
        home, f, count = (homes[i, 0], homes[i, 1], homes[i, 2]), _started(track), 0
        goal = surface_through(home, surface.axes[2], NEAREST)
        is_ahead = track.good and dot(difference(surface.centre, home), surface.axes[2]) > 0
        for _ in range(MOST_PLANES_CROSSED * is_ahead):
            status, surface = to_next_surface(
                detector, species_of(track), surface, state, goal, -1.0, hop
            )
            if status.value or surface.plane < 0 or count == MOST_HITS:
                break
            f, state = _carried(f, hop, state.parameters), State(load(hop.parameters), hop.sense)
            plane, key = planes[surface.plane], events[i] * len(planes) + surface.plane
            if plane.coordinates == 0 or plane.kind == Kind.WIRE:
                continue
            hit = _best_hit(planes, spare, key, track, _learnt(f)[1])
            if hit >= 0:
                place, both = (hits.u[hit], hits.v[hit]), plane.coordinates - 1.0
                f = _with_hit(f, place, variances(hits, planes, hit), both)
                learnt, there = _learnt(f)
                store(lesson, learnt)
                store(earliest[i].parameters, there.state)
                store(earliest[i].covariance, there.covariance)
                earliest[i].plane, earliest[i].sense = surface.plane, state.sense
                lesson.hits[count], lesson.ndf = spare.rows[hit], lesson.ndf + plane.coordinates
                count += 1


def with_own_hits(
    geometry: Geometry, decays: Estimates, mothers: Mothers, spare: SpareHits, event: Array,
    homes: Array,
) -> tuple[Estimates, Mothers, Array]:  # fmt: skip
    """The better decays, their mothers at the earliest hit, and a LESSON for each."""
    earliest, lessons, rows = (
        mothers.tracks.copy(),
        records(LESSON, len(event)),
        mothers.rows.copy(),
    )
    lessons["hits"] = -1
    _gather(geometry.detector, spare, event, homes, mothers.tracks, earliest, lessons)
    taught = np.flatnonzero(lessons["ndf"])
    best = Estimates(*(lessons[name][taught] for name in ("shift", "covariance", "chi2")))
    better = with_best_estimator(decays.only(taught), rows[taught], best)
    rows[taught] = lessons["sensitivity"][taught] @ rows[taught]
    return decays.replacing(taught, better), Mothers(earliest, rows), lessons
