"""Groups the tracks of an entry into collisions, by when they left the source."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions
from trackreco.events import grouped, offsets_of, pairs
from trackreco.finding.found import Found
from trackreco.finding.slices import DELAY, timed_hits
from trackreco.jit import Array, kernel, records, routine
from trackreco.units import SPEED_OF_LIGHT

CORE, REACH = 2.0, 4.5  # σ, within which tracks set a collision's time, and belong to it
USUAL_DELAY = 0.05  # of the longest

DEPARTURE = np.dtype(
    [
        *[("entry", "i8"), ("t", "f8"), ("error", "f8")],
        ("delay", "f8"),  # the longest by which it may seem late, if it is slow
        ("size", "i8"),  # of a collision, in tracks
    ]
)


def _departures(geometry: Geometry, hits: Hits, found: Found) -> tuple[Array, Array]:
    """Of the tracks that have a time, as if they were as fast as light; and which those are."""
    own = hits.only(found.members)
    points, timed, owners = positions(own, geometry.planes), timed_hits(geometry, own), found.owners
    first = points[offsets_of(found.counts)[owners]]
    lead = first - geometry.source
    lead = np.linalg.norm(lead, axis=1) if geometry.course is None else lead @ geometry.beam_axis
    flight = (np.abs(lead) + np.linalg.norm(points - first, axis=1))[timed] / SPEED_OF_LIGHT
    weight = geometry.planes["sigma_t"][own.plane[timed]] ** -2.0
    times = own.t[timed] if timed.any() else np.zeros(0)
    total, t, flight = (
        np.bincount(owners[timed], weight * x, len(found.event))
        for x in (1, times - flight, flight)
    )
    known = np.flatnonzero(total > 0)
    tracks = records(DEPARTURE, len(known))
    tracks["entry"], tracks["error"] = found.event[known], total[known] ** -0.5
    tracks["t"], tracks["delay"] = t[known] / total[known], DELAY * flight[known] / total[known]
    order = np.lexsort((tracks["t"], tracks["entry"]))
    return tracks[order], known[order]


@routine
def _near(tracks: Array, seed: int, reach: float) -> range:
    first, stop, one = seed, seed + 1, tracks[seed]
    while (
        first > 0 and tracks[first - 1].entry == one.entry and one.t - tracks[first - 1].t < reach
    ):
        first -= 1
    while stop < len(tracks) and tracks[stop].entry == one.entry and tracks[stop].t - one.t < reach:
        stop += 1
    return range(first, stop)


@kernel
def _gather(tracks: Array, seeds: Array, reach: Array, taken: Array, out: Array) -> int:
    """Each seed that is still free starts a collision, which takes all that can belong to it."""
    count = 0
    for seed in seeds:
        if taken[seed]:
            continue
        out[count] = tracks[seed]
        new, near = out[count], _near(tracks, seed, reach[tracks[seed].entry])
        for _ in range(3):
            total = shift = 0.0
            size = 0
            for k in near:
                one = tracks[k]
                if k == seed or (not taken[k] and abs(one.t - new.t) < CORE * one.error):
                    total, shift = total + one.error**-2, shift + (one.t - new.t) / one.error**2
                    size += 1
            new.t, new.error, new.delay = (
                new.t + shift / total,
                total**-0.5,
                tracks[seed].delay / size,
            )
        for k in near:
            late, blur = tracks[k].t - new.t, REACH * np.hypot(tracks[k].error, new.error)
            if k == seed or (not taken[k] and -blur - new.delay < late < blur + tracks[k].delay):
                taken[k], new.size = True, new.size + 1
        count += 1
    return count


def _keys(rows: Array, shift: Array | float = 0.0) -> Array:
    return pairs(rows["entry"], rows["t"] + shift)


def collisions_of(geometry: Geometry, hits: Hits, found: Found) -> Array:
    """For each track. They count from 0 in order of time. A track without a time is in 0."""
    tracks, rows = _departures(geometry, hits, found)
    numbers, entries = np.zeros(len(found.event), np.int32), len(found.too_dense)
    if len(tracks) == 0:
        return numbers
    early, late = (
        np.searchsorted(_keys(tracks), _keys(tracks, way * tracks["error"])) for way in (-1, 1)
    )
    seeds, reach = np.argsort((early - late) / tracks["error"], kind="stable"), np.zeros(entries)
    np.maximum.at(reach, tracks["entry"], 2 * REACH * tracks["error"] + tracks["delay"])
    collisions = records(DEPARTURE, len(tracks))
    collisions = collisions[
        : _gather(tracks, seeds, reach, np.zeros(len(tracks), bool), collisions)
    ]
    collisions = collisions[np.argsort(_keys(collisions), kind="stable")]

    # A track between two collisions goes to the likelier.
    index = np.searchsorted(_keys(collisions), _keys(tracks)) + np.array([[-1], [0]])
    rivals = collisions[index := index.clip(0, len(collisions) - 1)]
    late = tracks["t"] - rivals["t"]
    delay = USUAL_DELAY * np.where(late > 0, tracks["delay"], rivals["delay"])
    cost = late**2 / (tracks["error"] ** 2 + rivals["error"] ** 2 + delay**2) - 2 * np.log(
        rivals["size"]
    )
    best = np.where(rivals["entry"] == tracks["entry"], cost, np.inf).argmin(axis=0)
    used, number = np.unique(index[best, np.arange(len(tracks))], return_inverse=True)
    numbers[rows] = number - grouped(collisions["entry"][used], entries)[tracks["entry"]]
    return numbers
