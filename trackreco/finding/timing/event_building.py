"""Event building: groups the tracks of an entry into collisions, by when they left the source.

An entry is an event or a time slice. Each track's start time is the weighted mean of its hits'
times, less the time of flight of light. A slow particle therefore seems to start late. Tracks seed
collisions, first those that have the most others near them in time. A collision gets the mean time
of its core, and takes all tracks that can belong to it. In the end, each track goes to the likelier
of the collisions before and after it.
"""

import numpy as np
from numpy.typing import NDArray

from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.finding.timing.time_windows import MAX_DELAY_FACTOR, has_time
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import lexicographic_keys, offsets_from_counts, offsets_from_parents
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray, records

CORE_CUT = 2.0  # [σ] The tracks within this of a collision's time set that time.
CORE_ITERATIONS = 3  # The time and the core depend on each other.
MEMBERSHIP_CUT = 4.5  # [σ] The tracks within this can belong to it, and so can slow ones beyond.
TYPICAL_DELAY = 0.05  # How late a track usually seems, as a share of its `max_delay`.


class SourceTime(Record):
    """When a track left the source, if it was as fast as light."""

    entry: int  # The index of its entry.
    t: float  # [ns] The time.
    error: float  # [ns] The error of that time.
    max_delay: float  # [ns] The most by which that time may be too late, because tracks are slow.


class CollisionTime(SourceTime):
    """When a collision happened."""

    track_count: int  # How many tracks it has taken.


def _track_start_times(
    geometry: Geometry, hits: Hits, found: ProtoTracks
) -> tuple[RecordArray[SourceTime], IntArray]:
    """Returns the start times of the tracks that have one, by entry and time, and their tracks.

    The path to a hit runs straight from the source to the track's first hit, and straight on from
    there. Where particles arrive as a beam, the first part is measured along the beam's axis.
    """
    track_hits, track_of_hit = hits.select(found.track_hits), found.track_of_hit
    points, is_timed = global_positions(track_hits, geometry.planes), has_time(geometry, track_hits)
    first_points = points[offsets_from_counts(found.hit_counts)[track_of_hit]]
    from_source = first_points - geometry.source
    if geometry.arrival_direction is None:
        path_to_first = np.linalg.norm(from_source, axis=1)
    else:
        path_to_first = np.abs(from_source @ geometry.beam_axis)
    path = path_to_first + np.linalg.norm(points - first_points, axis=1)
    time_of_flight = path[is_timed] / SPEED_OF_LIGHT
    weight = geometry.planes["sigma_t"][track_hits.plane[is_timed]] ** -2.0
    hit_times = track_hits.t[is_timed] if is_timed.any() else np.zeros(0)
    weight_sum, start_sum, flight_sum = (
        np.bincount(track_of_hit[is_timed], weight * values, len(found.event))
        for values in (1, hit_times - time_of_flight, time_of_flight)
    )
    tracks = np.flatnonzero(weight_sum > 0)
    starts = records(SourceTime, len(tracks))
    starts["entry"] = found.event[tracks]
    starts["t"] = start_sum[tracks] / weight_sum[tracks]
    starts["error"] = weight_sum[tracks] ** -0.5
    starts["max_delay"] = MAX_DELAY_FACTOR * flight_sum[tracks] / weight_sum[tracks]
    order = np.lexsort((starts["t"], starts["entry"]))
    return starts[order], tracks[order]


@routine
def _tracks_near(starts: RecordArray[SourceTime], seed: int, max_difference: float) -> range:
    """Returns the range of the sorted `starts` in a seed's entry, within so many ns of the seed."""
    first, stop, entry, t = seed, seed + 1, starts[seed].entry, starts[seed].t
    while (
        first > 0 and starts[first - 1].entry == entry and t - starts[first - 1].t < max_difference
    ):
        first -= 1
    while (
        stop < len(starts) and starts[stop].entry == entry and starts[stop].t - t < max_difference
    ):
        stop += 1
    return range(first, stop)


@routine
def _fit_collision_time(
    starts: RecordArray[SourceTime],
    seed: int,
    nearby: range,
    is_taken: BoolArray,
    collision: CollisionTime,
) -> None:
    """Gives a collision the weighted mean time of its core: its seed, and the free tracks near it.

    It writes all fields but `track_count`. The time starts as the seed's. Each iteration takes the
    tracks that are not `is_taken` and lie within CORE_CUT of their own errors σ, and moves it by

        Σ (t_track − t)/σ² / Σ 1/σ²,    with the error 1/√(Σ 1/σ²).

    The more tracks agree on that time, the less it can be delayed. So its `max_delay` is the
    seed's, divided by the number of tracks in the core.
    """
    collision.entry, collision.t = starts[seed].entry, starts[seed].t
    for _ in range(CORE_ITERATIONS):
        weight_sum = shift_sum = 0.0
        core_count = 0
        for k in nearby:
            start = starts[k]
            if k == seed or (
                not is_taken[k] and abs(start.t - collision.t) < CORE_CUT * start.error
            ):
                weight_sum += start.error**-2
                shift_sum += (start.t - collision.t) / start.error**2
                core_count += 1
        collision.t += shift_sum / weight_sum
        collision.error = weight_sum**-0.5
        collision.max_delay = starts[seed].max_delay / core_count


@kernel
def _build_collisions(
    starts: RecordArray[SourceTime],
    seeds: IntArray,
    max_differences: FloatArray,
    is_taken: BoolArray,
    collisions: RecordArray[CollisionTime],
) -> int:
    """Lets each seed that is still free start a collision, which takes all that can belong to it.

    `starts` must be sorted by entry and time. `seeds` are indices into it, in the order in which
    they are tried, and `is_taken` has a flag for each start. `max_differences[entry]` limits the
    search around a seed, in ns. `is_taken` and `collisions` are written, must come zeroed, and
    must be as long as `starts`. Returns the number of collisions.
    """
    count = 0
    for seed in seeds:
        if is_taken[seed]:
            continue
        collision = collisions[count]
        nearby = _tracks_near(starts, seed, max_differences[starts[seed].entry])
        _fit_collision_time(starts, seed, nearby, is_taken, collision)
        for k in nearby:
            delay = starts[k].t - collision.t
            tolerance = MEMBERSHIP_CUT * np.hypot(starts[k].error, collision.error)
            # Either time may be too late: the track's, or that of a collision of slow tracks.
            can_belong = -tolerance - collision.max_delay < delay < tolerance + starts[k].max_delay
            if k == seed or (not is_taken[k] and can_belong):
                is_taken[k] = True
                collision.track_count += 1
        count += 1
    return count


def _time_keys(
    times: RecordArray[SourceTime], shift: FloatArray | float = 0.0
) -> NDArray[np.complex128]:
    """Returns keys that sort by entry and then by time, with the times shifted by so many ns."""
    return np.asarray(lexicographic_keys(times["entry"], times["t"] + shift))


def _find_collisions(
    starts: RecordArray[SourceTime], entry_count: int
) -> RecordArray[CollisionTime]:
    """Returns the collisions of these sorted start times, by entry and time."""
    keys, errors = _time_keys(starts), starts["error"]
    first = np.searchsorted(keys, _time_keys(starts, -errors))
    stop = np.searchsorted(keys, _time_keys(starts, errors))
    # stop − first tracks lie within one error. Negated, that sorts the most tracks per ns first.
    seeds = np.argsort((first - stop) / errors, kind="stable")
    # The factor 2 allows for the errors of both the track and the collision.
    max_differences = np.zeros(entry_count)
    np.maximum.at(
        max_differences, starts["entry"], 2 * MEMBERSHIP_CUT * errors + starts["max_delay"]
    )
    collisions, is_taken = records(CollisionTime, len(starts)), np.zeros(len(starts), bool)
    count = _build_collisions(starts, seeds, max_differences, is_taken, collisions)
    collisions = collisions[:count]
    return collisions[np.argsort(_time_keys(collisions), kind="stable")]


def _likelier_collisions(
    starts: RecordArray[SourceTime], collisions: RecordArray[CollisionTime]
) -> IntArray:
    """Returns for each track the likelier of the collisions before and after it in its entry.

    That has the lower Δt²/σ² − 2 ln(its number of tracks). Beside both errors, σ includes the usual
    delay of whichever of the two seems later.
    """
    after = np.searchsorted(_time_keys(collisions), _time_keys(starts))
    choices: IntArray = np.array([after - 1, after]).clip(0, len(collisions) - 1)
    competing = collisions[choices]
    delay = starts["t"] - competing["t"]
    usual_delay = TYPICAL_DELAY * np.where(delay > 0, starts["max_delay"], competing["max_delay"])
    variance = starts["error"] ** 2 + competing["error"] ** 2 + usual_delay**2
    cost = delay**2 / variance - 2 * np.log(competing["track_count"])
    best = np.where(competing["entry"] == starts["entry"], cost, np.inf).argmin(axis=0)
    return np.array(choices[best, np.arange(len(starts))])


def assign_collisions(geometry: Geometry, hits: Hits, found: ProtoTracks) -> IntArray:
    """Returns the number of each track's collision, counted from 0 in order of time in its entry.

    A track without a time is in collision 0.
    """
    starts, timed_tracks = _track_start_times(geometry, hits, found)
    numbers, entry_count = np.zeros(len(found.event), np.int32), len(found.too_dense)
    if len(starts) == 0:
        return numbers
    collisions = _find_collisions(starts, entry_count)
    used, rank = np.unique(_likelier_collisions(starts, collisions), return_inverse=True)
    first_of_entry = offsets_from_parents(collisions["entry"][used], entry_count)
    numbers[timed_tracks] = rank - first_of_entry[starts["entry"]]
    return numbers
