"""Cuts long time slices into windows, which a finder takes as if they were events.

Hits are ordered by their source time: when light would have left the source to make them. Cuts go
where few hits are. Each window also has a margin of its neighbours' hits, and keeps the tracks
whose mean time is in its own part. A margin takes few hits unless the cut goes through a collision,
because half a collision is slow to search: its tracks are not found, so its hits are never taken.

An entry is an event or a time slice. All entries are handled at once, by means of keys: complex
numbers whose real part is the entry and whose imaginary part is a time. NumPy sorts and searches
those by entry first, and adding 1j · t moves one by the time t.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import (
    NONE,
    concatenate_ranges,
    lexicographic_keys,
    offsets_from_parents,
    parents_from_offsets,
)

TimeKeys: TypeAlias = NDArray[np.complexfloating]

MAX_TIME_PULL = 5.0  # [σ] A hit's time may differ from its track's by so much.
MAX_DELAY_FACTOR = 3.0  # A slow particle may be late by this times the time of flight of light.
# Time is divided into intervals this long. Each gets a cut if it is clean.
MARGINS_PER_INTERVAL = 3
TRIALS_PER_INTERVAL = 16  # So many evenly spaced times are tried for that cut.
MAX_CLEAN_HITS = 64  # A cut is clean if no more hits than this lie within half a margin of it.
# Each group of so many intervals gets its best cut, even if it is not clean.
INTERVALS_PER_GROUP = 8


class TimeWindows(NamedTuple):
    """The windows of some entries, in order of entry and time."""

    hit_rows: IntArray  # The hits of all windows. One may be in several.
    offsets: IntArray  # Where the hits of each window start in `hit_rows`.
    entry: IntArray  # The entry of each window.
    limits: FloatArray  # [ns] For each, the source times from and until which tracks are its own.
    source_times: FloatArray  # [ns] For each hit, or NaN if it has no time or its entry is not cut.

    def tracks_of_entries(self, found: ProtoTracks, entry_count: int) -> ProtoTracks:
        """Returns the tracks that were found in their own windows, as tracks of their entries.

        A track without a time belongs to the first window. An entry is too dense if any window is.
        """
        track_hits = self.hit_rows[found.track_hits]
        origins = np.append(self.hit_rows, NONE)[found.origin_hits]  # NONE picks the last element.
        times, track_count = self.source_times[track_hits], len(found.event)
        is_timed = np.isfinite(times)
        time_sums = np.bincount(found.track_of_hit[is_timed], times[is_timed], track_count)
        timed_counts = np.bincount(found.track_of_hit[is_timed], minlength=track_count)
        mean_times = np.where(timed_counts > 0, time_sums / timed_counts.clip(1), -np.inf)
        earliest, latest = self.limits[found.event].T
        too_dense = np.bincount(self.entry, found.too_dense, entry_count) > 0
        tracks = ProtoTracks(
            self.entry[found.event], found.hit_counts, track_hits, origins, too_dense
        )
        return tracks.select((earliest <= mean_times) & (mean_times < latest))


def _time_margin(geometry: Geometry) -> float:
    """Returns by how many ns the source time of a hit can differ from that of its track."""
    planes = geometry.planes[geometry.planes["sigma_t"] > 0]
    paths = np.linalg.norm(planes["centre"] - geometry.source, axis=1) + planes["half_size"].max(
        axis=1
    )
    max_delay = MAX_DELAY_FACTOR * paths.max() / SPEED_OF_LIGHT
    return float(MAX_TIME_PULL * planes["sigma_t"].max() + max_delay)


def has_time(geometry: Geometry, hits: Hits) -> BoolArray:
    """Returns whether each hit has a time, and a sensor that measures it."""
    is_finite = np.isfinite(hits.t) if len(hits.t) else False  # An absent column is empty.
    return np.array((geometry.planes["sigma_t"][hits.plane] > 0) & is_finite)


def make_time_windows(geometry: Geometry, hits: Hits, offsets: IntArray) -> TimeWindows | None:
    """Returns the windows of some entries, or None if no entry is long enough to be cut.

    A hit without a time is in every window of its entry.
    """
    is_timed, entry_of_hit = has_time(geometry, hits), parents_from_offsets(offsets)
    if not is_timed.any():
        return None
    margin, times = geometry.derived(_time_margin), np.where(is_timed, hits.t, np.nan)
    is_long = _durations(times, offsets) > 2 * MARGINS_PER_INTERVAL * margin
    if not is_long.any():
        return None
    is_timed &= is_long[entry_of_hit]  # Any other entry is one window, as if it had no times.
    from_source = global_positions(hits.select(is_timed), geometry.planes) - geometry.source
    source_times = np.full_like(times, np.nan)
    source_times[is_timed] = times[is_timed] - np.linalg.norm(from_source, axis=1) / SPEED_OF_LIGHT
    timed_hits = np.flatnonzero(is_timed)
    timed_hits = timed_hits[np.lexsort((source_times[is_timed], entry_of_hit[is_timed]))]
    hit_keys = lexicographic_keys(entry_of_hit[timed_hits], source_times[timed_hits])

    entry_count = len(offsets) - 1
    entry, earliest, latest = _window_limits(hit_keys, entry_count, margin)
    first = _end_of_margin(hit_keys, lexicographic_keys(entry, earliest), -1, margin)
    stop = _end_of_margin(hit_keys, lexicographic_keys(entry, latest), 1, margin)

    # Each window is two ranges of one list: a range of the timed hits, and its entry's other hits.
    listed_hits = np.append(timed_hits, np.flatnonzero(~is_timed))
    untimed_offsets = len(timed_hits) + offsets_from_parents(entry_of_hit[~is_timed], entry_count)
    places, range_of_place = concatenate_ranges(
        np.r_[first, untimed_offsets[entry]], np.r_[stop, untimed_offsets[entry + 1]]
    )
    window, hit_count = range_of_place % len(entry), len(times)
    # Window and row are packed into one integer to sort by both, and the remainder is the row.
    hit_rows = np.sort(window * hit_count + listed_hits[places]) % hit_count
    limits = np.c_[earliest, latest]
    return TimeWindows(
        hit_rows, offsets_from_parents(window, len(entry)), entry, limits, source_times
    )


def _durations(times: FloatArray, offsets: IntArray) -> FloatArray:
    """Returns the time from each entry's first hit to its last, or NaN if none has a time."""
    durations, has_hits = np.full(len(offsets) - 1, np.nan), np.diff(offsets) > 0
    starts = offsets[:-1][has_hits]
    durations[has_hits] = np.fmax.reduceat(times, starts) - np.fmin.reduceat(times, starts)
    return durations


def _window_limits(
    hit_keys: TimeKeys, entry_count: int, margin: float
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Returns each window's entry, and its limits in time. Those of an entry reach from −∞ to ∞."""
    entry_starts = lexicographic_keys(np.arange(entry_count), -np.inf)
    starts = np.sort(np.append(_choose_cuts(hit_keys, margin), entry_starts))
    entry, earliest = starts.real.astype(np.int64), starts.imag
    has_next = np.diff(entry, append=NONE) == 0
    return entry, earliest, np.where(has_next, np.roll(earliest, -1), np.inf)


def _hits_around(hit_keys: TimeKeys, cuts: TimeKeys, margin: float) -> IntArray:
    """Returns how many hits lie within half a margin of each cut."""
    first, stop = (np.searchsorted(hit_keys, cuts + 0.5j * sign * margin) for sign in (-1, 1))
    return np.array(stop - first)


def _choose_cuts(hit_keys: TimeKeys, margin: float) -> TimeKeys:
    """Returns the cuts between windows.

    Each interval that has hits, or follows one that has, offers the time with the fewest hits
    around it. That becomes a cut if it is clean, or the best in its group of intervals. A cut is
    left out if there is no hit between it and the one before.
    """
    interval_length = MARGINS_PER_INTERVAL * margin
    # In these keys, the imaginary part is the number of an interval.
    intervals = np.unique(
        lexicographic_keys(hit_keys.real, np.floor(hit_keys.imag / interval_length))
    )
    intervals = np.union1d(intervals, intervals + 1j)
    fractions = np.arange(TRIALS_PER_INTERVAL) / TRIALS_PER_INTERVAL
    trials = lexicographic_keys(
        intervals.real[:, None], (intervals.imag[:, None] + fractions) * interval_length
    )
    trial_counts = _hits_around(hit_keys, trials, margin)
    cuts = trials[np.arange(len(trials)), trial_counts.argmin(axis=1)]
    hit_counts = trial_counts.min(axis=1)
    group_keys = lexicographic_keys(intervals.real, intervals.imag // INTERVALS_PER_GROUP)
    group = np.unique(group_keys, return_inverse=True)[1]
    fewest_in_group = np.minimum.reduceat(
        hit_counts, offsets_from_parents(group, group[-1] + 1)[:-1]
    )
    cuts = cuts[hit_counts <= np.maximum(fewest_in_group[group], MAX_CLEAN_HITS)]
    return np.array(cuts[np.diff(np.searchsorted(hit_keys, cuts), prepend=0) > 0])


def _end_of_margin(hit_keys: TimeKeys, cuts: TimeKeys, sign: int, margin: float) -> IntArray:
    """Returns the place among the hits where the margin of each cut ends.

    That is before the cut for a `sign` of −1, and after it for +1. Beyond a clean cut, the margin
    takes no more than twice MAX_CLEAN_HITS.
    """
    at_cut, at_margin = (np.searchsorted(hit_keys, cuts + 1j * sign * t) for t in (0, margin))
    limited = at_margin.clip(at_cut - 2 * MAX_CLEAN_HITS, at_cut + 2 * MAX_CLEAN_HITS)
    return np.where(_hits_around(hit_keys, cuts, margin) > MAX_CLEAN_HITS, at_margin, limited)
