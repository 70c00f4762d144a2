"""How `auto` composes a fast method with the general finder.

Each event is judged by itself, so that the result depends on no chunk. Where the fast method has
clearly failed, the general finder takes all hits but those of complete tracks. Where it has left
only a few hits that look like more than noise, the general finder takes those, with the tracks that
they may belong to. A track that it is given stays as it was unless something takes its hits.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from trackreco.event_model.hits import Hits
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.finding.iterations.general import hole_probabilities
from trackreco.finding.leftovers import inspect_leftovers
from trackreco.finding.methods.general.finder import GeneralFinder
from trackreco.finding.settings import FindSettings
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import (
    NONE,
    concatenate_ranges,
    offsets_from_counts,
    parents_from_offsets,
)

# It returns the tracks of some hits, given the offsets of their events.
Finder: TypeAlias = Callable[[Geometry, FindSettings, Hits, IntArray], ProtoTracks]

# The numbers below are empirical.
MAX_QUIET_CROSSINGS = 400  # An event with more is busy.
MAX_INSPECTED_HITS = 100  # Among more free hits, some are always in line.
# A fast method has failed in an event if it has put less than this share of the crossings on
# tracks, or if less than the second share of the hits on its tracks are on complete ones.
MIN_USED_SHARE, MIN_COMPLETE_SHARE = 0.4, 0.2


def compose_in_stack(
    fast: Finder, geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Runs a method for stacks on all events, and the general finder where it may have missed."""
    tracks, events = fast(geometry, settings, hits, offsets), parents_from_offsets(offsets)
    event_count, is_loose = len(offsets) - 1, _loose_hits(geometry, hits, events, tracks)
    is_complete = tracks.hit_counts >= geometry.derived(_live_station_count, settings)
    used, complete = (
        np.bincount(tracks.event, tracks.hit_counts * chosen, event_count)
        for chosen in (True, is_complete)
    )
    loose = np.bincount(events[is_loose], minlength=event_count)
    is_quiet = (loose <= MAX_INSPECTED_HITS) & (used - complete <= MAX_QUIET_CROSSINGS)
    has_failed = complete < MIN_COMPLETE_SHARE * used
    if (is_suspect := used < MIN_USED_SHARE * (used + loose)).any():
        has_failed |= is_suspect & (used < MIN_USED_SHARE * _crossings(geometry, hits, offsets))
    is_inspected, is_open = ~is_complete & is_quiet[tracks.event], np.zeros(len(is_complete), bool)
    is_open[is_inspected], may_hold = inspect_leftovers(
        geometry, hits, tracks.select(is_inspected), is_loose & is_quiet[events], events
    )
    # A few short tracks may well leave the acceptance or decay, but they would not all have gaps.
    gapped = np.bincount(tracks.event, _have_gaps(geometry, hits, tracks), event_count)
    has_failed &= ~is_quiet | (gapped > 1)
    has_failed |= tracks.too_dense
    is_open |= ~is_complete & has_failed[tracks.event]
    is_redone = has_failed | may_hold | (np.bincount(tracks.event, is_open, event_count) > 0)
    # A track that the fast method has ended at a kink is not to be led on round it.
    part = _Part(hits, offsets, is_redone)
    return _find_again(geometry, settings, part, tracks, is_open, tries_tails=False)


def compose_when_busy(
    fast: Finder, geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Runs a method on the busy events, and the general finder on the others and where it fails.

    That suits a method which is faster than the general finder only when there are many hits.
    """
    crossings = _crossings(geometry, hits, offsets)
    busy = _Part(hits, offsets, crossings > MAX_QUIET_CROSSINGS)
    tracks = busy.from_own(
        fast(geometry, settings, busy.hits, busy.offsets) if len(busy.events) else None
    )
    used = np.bincount(tracks.event, tracks.hit_counts, len(crossings))
    rest = _Part(hits, offsets, tracks.too_dense | (used < MIN_USED_SHARE * crossings))
    return _find_again(
        geometry, settings, rest, tracks, np.ones(len(tracks.event), bool), tries_tails=True
    )


def _find_again(
    geometry: Geometry,
    settings: FindSettings,
    part: "_Part",
    tracks: ProtoTracks,
    is_open: BoolArray,
    tries_tails: bool,
) -> ProtoTracks:
    """Runs the general finder in some events, on the free hits and those of the open tracks."""
    if len(part.events) == 0:
        return tracks
    finder, is_given = (
        GeneralFinder(geometry, settings, part.hits, part.offsets, tries_tails),
        part.is_chosen[tracks.event],
    )
    given = finder.rows_of(part.to_own(tracks.select(is_given)))
    finder.add_if_free(given.select(~is_open[is_given]))
    too_dense = finder.run()
    finder.add_if_free(given.select(is_open[is_given]))
    found = part.from_own(finder.proto_tracks(too_dense))
    too_dense = np.where(part.is_chosen, found.too_dense, tracks.too_dense)
    return _merged(tracks.select(~is_given), found, too_dense)


def _have_gaps(geometry: Geometry, hits: Hits, tracks: ProtoTracks) -> BoolArray:
    """Returns whether each track lacks a measuring station between its first hit and its last."""
    assert geometry.stack is not None
    rank = np.cumsum(geometry.stack.coordinates > 0)[geometry.stack.station_of]
    offsets = offsets_from_counts(tracks.hit_counts)
    first, last = (rank[hits.plane[tracks.track_hits[k]]] for k in (offsets[:-1], offsets[1:] - 1))
    return np.asarray(np.abs(last - first) >= tracks.hit_counts)


def _live_station_count(geometry: Geometry, settings: FindSettings) -> int:
    """Returns how many stations of a stack can give a hit."""
    assert geometry.stack is not None
    is_live = (hole_probabilities(geometry, settings) < 1) & (geometry.planes["coordinates"] > 0)
    return len(np.unique(geometry.stack.station_of[is_live[: len(geometry.stack.station_of)]]))


def _hit_counts(geometry: Geometry, sensors: IntArray, event_count: int) -> IntArray:
    """Counts hits by event and plane, given each one's event × the number of planes + its plane."""
    plane_count = len(geometry.planes)
    return np.bincount(sensors, minlength=event_count * plane_count).reshape(-1, plane_count)


def _crossings(geometry: Geometry, hits: Hits, offsets: IntArray) -> FloatArray:
    """Returns about how often the sensors were crossed in each event.

    That is once for each hit. But n particles on a double strip make up to n² hits.
    """
    sensors = parents_from_offsets(offsets) * len(geometry.planes) + hits.plane
    counts = _hit_counts(geometry, sensors, len(offsets) - 1)
    has_ghosts = geometry.planes["kind"] == SensorKind.DOUBLE_STRIP
    return np.asarray(np.where(has_ghosts, np.sqrt(counts), counts).sum(axis=1))


def _loose_hits(geometry: Geometry, hits: Hits, events: IntArray, tracks: ProtoTracks) -> BoolArray:
    """Returns which hits are on no track, apart from those that may all be ghosts of used ones."""
    is_loose = (geometry.planes["coordinates"] > 0)[hits.plane]
    is_loose[tracks.track_hits] = False
    if geometry.has(SensorKind.DOUBLE_STRIP):
        sensors, count = events * len(geometry.planes) + hits.plane, len(tracks.too_dense)
        used = _hit_counts(geometry, sensors[tracks.track_hits], count)
        is_explained = _hit_counts(geometry, sensors, count) <= used**2
        is_explained &= geometry.planes["kind"] == SensorKind.DOUBLE_STRIP
        is_loose &= ~is_explained.ravel()[sensors]
    return np.asarray(is_loose)


class _Part:
    """Some of the events, with their hits numbered anew."""

    def __init__(self, hits: Hits, offsets: IntArray, is_chosen: BoolArray) -> None:
        self.is_chosen, self.events = is_chosen, np.flatnonzero(is_chosen)
        first, stop = offsets[self.events], offsets[self.events + 1]
        self.offsets = offsets_from_counts(stop - first)
        self.rows = (
            slice(None) if self.offsets[-1] == offsets[-1] else concatenate_ranges(first, stop)[0]
        )
        self.hits = hits.select(self.rows)

    def to_own(self, tracks: ProtoTracks) -> ProtoTracks:
        """Returns tracks of these events, with events and hits as they are numbered here."""
        hits = tracks.track_hits
        if not isinstance(self.rows, slice):
            hits = np.searchsorted(self.rows, hits)
        return tracks._replace(event=np.searchsorted(self.events, tracks.event), track_hits=hits)

    def from_own(self, tracks: ProtoTracks | None) -> ProtoTracks:
        """Undoes `to_own`. None stands for no tracks."""
        too_dense, nothing = np.zeros(len(self.is_chosen), bool), np.zeros(0, np.int64)
        if tracks is None:
            return ProtoTracks(nothing, nothing, nothing, nothing, too_dense)
        too_dense[self.events] = tracks.too_dense
        hits, origins = tracks.track_hits, tracks.origin_hits
        if not isinstance(self.rows, slice):
            hits, origins = self.rows[hits], np.append(self.rows, NONE)[origins]
        return ProtoTracks(self.events[tracks.event], tracks.hit_counts, hits, origins, too_dense)


def _merged(one: ProtoTracks, other: ProtoTracks, too_dense: BoolArray) -> ProtoTracks:
    """Returns the tracks of both, sorted by event."""
    event, counts, hits, origins = (np.concatenate(pair) for pair in zip(one[:-1], other[:-1]))
    order, offsets = np.argsort(event, kind="stable"), offsets_from_counts(counts)
    places, _ = concatenate_ranges(offsets[order], offsets[order + 1])
    return ProtoTracks(event[order], counts[order], hits[places], origins[order], too_dense)
