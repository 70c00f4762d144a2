"""How `auto` composes a fast method with the general finder.

The fast method goes first. Each event is then judged by itself, so that the result depends on no
chunk. If the fast method has left few hits, or very many, the general finder takes those, together
with the hits of the tracks that are not trusted. Such a track stays if nothing better takes its
hits. In between lies a busy event that the fast method has done well, which is left as it is.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from trackreco.event_model.hits import Hits
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.finding.iterations.general import hole_probabilities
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
# It tells which tracks are trusted.
TrackJudge: TypeAlias = Callable[[Geometry, FindSettings, ProtoTracks], BoolArray]

# The numbers below are empirical.
MIN_OPEN_CROSSINGS = 3  # Fewer make no track.
MAX_QUIET_CROSSINGS = 400  # An event with more, apart from its trusted tracks, is busy.
# The fast method has failed in a busy event if it has put less than this share of the crossings on
# tracks, or if less than the second share of the hits on its tracks are on trusted ones.
MIN_USED_SHARE, MIN_TRUSTED_SHARE = 0.4, 0.2


def no_tracks(_geometry: Geometry, _settings: FindSettings, tracks: ProtoTracks) -> BoolArray:
    """Trusts no track. The method is then run only for busy events."""
    return np.zeros(len(tracks.event), bool)


def tracks_through_all_stations(
    geometry: Geometry, settings: FindSettings, tracks: ProtoTracks
) -> BoolArray:
    """Trusts the tracks that have a hit in every station which is not stated to be dead."""
    return np.asarray(tracks.hit_counts >= geometry.derived(_live_station_count, settings))


def _live_station_count(geometry: Geometry, settings: FindSettings) -> int:
    """Returns how many stations of a stack can give a hit."""
    assert geometry.stack is not None
    is_live = (hole_probabilities(geometry, settings) < 1) & (geometry.planes["coordinates"] > 0)
    return len(np.unique(geometry.stack.station_of[is_live[: len(geometry.stack.station_of)]]))


def crossing_counts(geometry: Geometry, hits: Hits, offsets: IntArray) -> FloatArray:
    """Returns about how often the sensors were crossed in each event.

    That is once for each hit. But n particles on a double strip make up to n² hits.
    """
    if not geometry.has(SensorKind.DOUBLE_STRIP):
        return np.diff(offsets).astype(float)
    plane_count, event_count = len(geometry.planes), len(offsets) - 1
    sensors = parents_from_offsets(offsets) * plane_count + hits.plane
    counts = np.bincount(sensors, minlength=event_count * plane_count).reshape(-1, plane_count)
    has_ghosts = geometry.planes["kind"] == SensorKind.DOUBLE_STRIP
    return np.asarray(np.where(has_ghosts, np.sqrt(counts), counts).sum(axis=1))


def find_composed(
    fast: Finder,
    judge: TrackJudge,
    geometry: Geometry,
    settings: FindSettings,
    hits: Hits,
    offsets: IntArray,
) -> ProtoTracks:
    """Finds the tracks of some events with a fast method, and then with the general finder."""
    crossings = crossing_counts(geometry, hits, offsets)
    is_tried = crossings > (MAX_QUIET_CROSSINGS if judge is no_tracks else 0)
    part = _Part(hits, offsets, is_tried)
    tracks = part.from_own(
        fast(geometry, settings, part.hits, part.offsets) if is_tried.any() else None
    )
    is_trusted = judge(geometry, settings, tracks)
    used, trusted = (
        np.bincount(tracks.event, tracks.hit_counts * chosen, len(crossings))
        for chosen in (True, is_trusted)
    )
    has_failed = tracks.too_dense | (used < MIN_USED_SHARE * crossings)
    if judge is not no_tracks:
        has_failed |= trusted < MIN_TRUSTED_SHARE * used
    # Something can be gained if a hit is left, or if two tracks may be parts of one.
    may_gain = (crossings > used) | (np.bincount(tracks.event, ~is_trusted, len(used)) > 1)
    is_redone = (has_failed | (crossings - trusted <= MAX_QUIET_CROSSINGS)) & may_gain
    is_redone &= crossings - trusted >= MIN_OPEN_CROSSINGS
    if not is_redone.any():
        return tracks
    is_kept = ~is_redone[tracks.event]
    part, given = _Part(hits, offsets, is_redone), tracks.select(~is_kept)
    finder = GeneralFinder(geometry, settings, part.hits, part.offsets)
    rows = finder.rows_of(part.to_own(given))
    finder.add_if_free(rows.select(is_trusted[~is_kept]))
    too_dense = finder.run()
    finder.add_if_free(rows.select(~is_trusted[~is_kept]))
    redone = part.from_own(finder.proto_tracks(too_dense))
    return _merged(
        tracks.select(is_kept), redone, np.where(is_redone, redone.too_dense, tracks.too_dense)
    )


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
        """Returns tracks of these events, with the events and the hits as they are numbered here."""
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
