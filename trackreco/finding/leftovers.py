"""Tells cheaply whether the hits that a fast method has left in a stack are worth a second search.

They are if one lies near the line of a track that lacks its station, or if some of them are about
in line with each other. Scattered noise does neither, and so costs no further time.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import Z
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import offsets_from_counts, offsets_from_parents
from trackreco.numerics.jit import kernel, routine

# The numbers below are empirical.
MAX_TRACK_KINK, MAX_FREE_KINK = 0.15, 0.4  # The change of slope onto a track, and among free hits.
MIN_DISTANCE = 1.0  # [mm] A hit that is nearer to a line than this, plus its errors, is on it.
ERRORS_FROM_LINE = 5.0
LINED_UP_HITS = 4  # So many free hits in line may be a track, or one fewer in a short stack.


class _Points(NamedTuple):
    """Some hits, in groups."""

    offsets: IntArray  # Each group's range.
    positions: FloatArray  # [mm] A row for each hit, in the frame of the stack.
    stations: IntArray  # The station of each.
    margins: FloatArray  # [mm] How far each may lie from a line, whatever the lever arm.


def inspect_leftovers(
    geometry: Geometry,
    hits: Hits,
    tracks: ProtoTracks,
    is_loose: BoolArray,
    events: IntArray,
) -> tuple[BoolArray, BoolArray]:
    """Returns whether each track may lack a hit, and whether each event may hold a further track.

    The hits that are `is_loose` are free, and `events` has the event of each hit. Two tracks may
    also be parts of one, so their ends are tried on each other too.
    """
    assert geometry.stack is not None
    stack, event_count = geometry.stack, len(tracks.too_dense)
    margins = MIN_DISTANCE + ERRORS_FROM_LINE * geometry.planes["sigma"].max(axis=1)

    def points(rows: IntArray, offsets: IntArray) -> _Points:
        """Returns the hits in these rows."""
        chosen = hits.select(rows)
        positions = np.ascontiguousarray(stack.to_local(global_positions(chosen, geometry.planes)))
        return _Points(offsets, positions, stack.station_of[chosen.plane], margins[chosen.plane])

    rows = np.flatnonzero(is_loose)
    rows = rows[np.lexsort((stack.station_of[hits.plane[rows]], events[rows]))]
    loose = points(rows, offsets_from_parents(events[rows], event_count))
    members = points(tracks.track_hits, offsets_from_counts(tracks.hit_counts))
    may_lack, may_hold = np.zeros(len(tracks.event), bool), np.zeros(event_count, bool)
    needed = min(LINED_UP_HITS, max(int(np.count_nonzero(stack.coordinates)) - 1, 3))
    track_offsets = offsets_from_parents(tracks.event, event_count)
    _inspect(loose, members, track_offsets, needed, may_lack, may_hold)
    return may_lack, may_hold


@routine
def _is_on_line(
    line: _Points, far: int, near: int, points: _Points, hit: int, max_kink: float
) -> bool:
    """Returns whether a hit is about on the line through two others, of which `near` is nearer."""
    lever = points.positions[hit, Z] - line.positions[near, Z]
    share, distance2 = lever / (line.positions[near, Z] - line.positions[far, Z]), 0.0
    for axis in range(Z):
        step = line.positions[near, axis] - line.positions[far, axis]
        distance2 += (points.positions[hit, axis] - line.positions[near, axis] - share * step) ** 2
    return bool(distance2 < (max_kink * abs(lever) + points.margins[hit]) ** 2)


@routine
def _suits_track(members: _Points, track: int, points: _Points, hit: int) -> bool:
    """Returns whether a hit is in a station that a track lacks, and near that track's line."""
    first, last = members.offsets[track], members.offsets[track + 1] - 1
    near = first
    for member in range(first, last + 1):
        if members.stations[member] == points.stations[hit]:
            return False
        near = member if members.stations[member] < points.stations[hit] else near
    far = near - 1 if near == last else near + 1
    return _is_on_line(members, far, near, points, hit, MAX_TRACK_KINK)


@routine
def _are_lined_up(loose: _Points, first: int, stop: int, needed: int) -> bool:
    """Returns whether so many of these hits, which are sorted by station, follow one line."""
    for start in range(first, stop - needed + 1):
        for second in range(start + 1, stop - needed + 2):
            far, near, count = start, second, 2
            for hit in range(second + 1, stop):
                is_later = loose.stations[far] < loose.stations[near] < loose.stations[hit]
                if is_later and _is_on_line(loose, far, near, loose, hit, MAX_FREE_KINK):
                    far, near, count = near, hit, count + 1
            if count >= needed:
                return True
    return False


@kernel
def _inspect(
    loose: _Points,
    members: _Points,
    track_offsets: IntArray,
    needed: int,
    may_lack: BoolArray,
    may_hold: BoolArray,
) -> None:
    """Writes the results of `inspect_leftovers`. `needed` free hits in line may be a track."""
    for event in range(len(may_hold)):
        first, stop = loose.offsets[event], loose.offsets[event + 1]
        may_hold[event] = _are_lined_up(loose, first, stop, needed)
        for track in range(track_offsets[event], track_offsets[event + 1]):
            for hit in range(first, stop):
                may_lack[track] |= _suits_track(members, track, loose, hit)
            for other in range(track_offsets[event], track_offsets[event + 1]):
                start, end = members.offsets[other], members.offsets[track + 1] - 1
                # Between tracks that end in neighbouring stations, the fast method has seen a kink.
                if (
                    members.stations[start] != members.stations[end] + 1
                    and members.stations[start] > members.stations[members.offsets[track]]
                    and _suits_track(members, track, members, start)
                    and _suits_track(members, other, members, end)
                ):
                    may_lack[track] = may_lack[other] = True
