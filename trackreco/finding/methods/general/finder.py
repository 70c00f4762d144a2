"""`--method general`: the finder for any sensors on any surfaces.

Each iteration grows a candidate from every free hit, starting with those nearest to the source. A
flawless candidate takes its hits at once, and the others compete at the end of the iteration. A
winner that has many holes or an open end still waits, since a looser iteration may find the whole
of it. At last every doubtful track is followed again, to gain the hits that it lacks and to join its
other parts.

It can also start from the tracks of another method, which is how `auto` uses it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks, make_proto_tracks
from trackreco.finding.ambiguity.resolution import (
    MIN_HIT_SCORE,
    resolve_ambiguities,
    whole_track_rules,
)
from trackreco.finding.following.context import make_search_context
from trackreco.finding.following.roads import BLOCKED, RoadSearch, make_road_workspace
from trackreco.finding.hit_index import make_hit_index, measure_density
from trackreco.finding.iterations.general import GeneralIteration, make_general_plan
from trackreco.finding.methods.general.growth import make_growth_workspace
from trackreco.finding.methods.general.searches import (
    ROOM_PER_HIT,
    SOME_TRACK,
    EventQueue,
    ListedTrack,
    complete_tracks,
    seek_tracks,
)
from trackreco.finding.settings import FindSettings
from trackreco.finding.timing.event_t0 import estimate_event_t0
from trackreco.geometry.detector import Geometry
from trackreco.measurements.hit_readings import channels_of
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import (
    NONE,
    concatenate_ranges,
    offsets_from_counts,
    parents_from_offsets,
)
from trackreco.numerics.records import RecordArray, as_records, records

# The numbers below are empirical.
NEIGHBOURS = 64  # So many sensors to either side give the density of chance hits on a small one.
# The error of an event's start over the longest drift time, if it is 0, estimated, or unknown.
KNOWN_START_ERROR, ESTIMATED_START_ERROR, UNKNOWN_START_ERROR = 0.001, 0.05, 0.25


class TrackRows(NamedTuple):
    """Some tracks or candidates."""

    tracks: RecordArray[ListedTrack]  # Their `first` and `stop` mean nothing here.
    hits: IntArray  # A row of hits for each, in order along it. NONE may stand anywhere.

    def select(self, chosen: BoolArray | IntArray) -> "TrackRows":
        """Returns the chosen ones."""
        return TrackRows(self.tracks[chosen], self.hits[chosen])


def rows_from_lists(tracks: RecordArray[ListedTrack], members: IntArray) -> TrackRows:
    """Returns tracks whose hits are ranges of a flat list, with a row of hits for each."""
    places, track = concatenate_ranges(tracks["first"], tracks["stop"])
    columns = places - tracks["first"][track]
    hits = np.full((len(tracks), columns.max(initial=0) + 1), NONE)
    hits[track, columns] = members[places]
    return TrackRows(tracks, hits)


def _joined(*parts: TrackRows) -> TrackRows:
    """Returns the tracks of all the parts."""
    width = max(part.hits.shape[1] for part in parts)
    hits = [np.pad(p.hits, ((0, 0), (0, width - p.hits.shape[1])), constant_values=NONE) for p in parts]
    tracks = np.concatenate([part.tracks for part in parts], dtype=parts[0].tracks.dtype)
    return TrackRows(as_records(ListedTrack, tracks), np.vstack(hits))


class GeneralFinder:
    """The search in some events. Its hits are numbered as in its hit index."""

    def __init__(
        self, geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
    ) -> None:
        """Indexes the hits, whose events have these `offsets`."""
        self.geometry, self.settings, self.offsets = geometry, settings, offsets
        self.plan = plan = geometry.derived(make_general_plan, settings)
        self.events = parents_from_offsets(offsets)
        circumference = 2 * np.pi * geometry.planes["radius"][hits.plane]
        turns = np.rint(hits.u / np.where(circumference > 0, circumference, np.inf))
        hits = hits._replace(u=hits.u - turns * circumference)
        index, self.order = make_hit_index(geometry.planes, hits, offsets)
        context = make_search_context(geometry, geometry.detector, index, offsets, plan.rules)
        self.search = RoadSearch(
            geometry.detector,
            plan.tree,
            plan.hole_penalties,
            plan.lines_before,
            plan.species,
            plan.rules,
            plan.source,
            index,
            np.full(len(self.order), NONE),
            context.max_variances,
            context.durations,
        )
        width = int(plan.iterations["limits"]["width"].max())
        self.workspace = make_growth_workspace(make_road_workspace(len(geometry.planes), width))
        self.channels = channels_of(index.hits, geometry.planes, self.events)
        users = np.bincount(self.channels.ravel())[self.channels]
        self.is_shared = (self.channels[:, 0] != self.channels[:, 1]) & (users > 1).any(axis=1)
        self.coordinates = plan.coordinates[index.hits.plane]
        self.event_t0 = np.zeros(len(offsets) - 1)
        if len(geometry.drift_tables) and settings.start_time != "zero":
            is_unknown = settings.start_time == "unknown"
            self.event_t0 = estimate_event_t0(geometry, index.hits, offsets, is_unknown)
        self.found = TrackRows(records(ListedTrack, 0), np.zeros((0, 1), int))
        self.work_left = np.zeros(len(offsets) - 1, np.int64)  # The caller sets it.
        self.reward = 0

    def seek(self, refill: int = 0) -> BoolArray:
        """Runs the iterations on the free hits. Returns which events have run out of work.

        Each iteration may spend the work that is left, or `refill` if that is more.
        """
        hits, is_cut_short = self.search.hit_index.hits, np.zeros(len(self.work_left), bool)
        points = global_positions(hits, self.geometry.planes)
        distances = np.linalg.norm(points - self.plan.source["position"], axis=1)
        starts, waiting = np.lexsort((distances, self.events)), self.found.select(np.zeros(0, int))
        for number, iteration in enumerate(self.plan.iterations):
            self.work_left[:] = np.maximum(self.work_left, refill * (self.work_left >= 0))
            self._mark_taken_hits()
            found = records(ListedTrack, len(starts) + 1)
            members = np.empty((ROOM_PER_HIT + 1) * len(starts), np.int64)
            queue, may_start = self._queue(iteration), self.coordinates > 0
            count = seek_tracks(
                self.search, self.workspace, iteration, queue, starts, may_start, found, members
            )
            is_cut_short |= self.work_left <= 0
            self.work_left[:] = self.work_left.clip(0)
            new = rows_from_lists(found[:count], members)
            self.found = _joined(self.found, new.select(new.tracks["is_golden"]))
            winners = self._resolve(_joined(waiting, new.select(~new.tracks["is_golden"])), iteration)
            is_final = winners.tracks["is_sound"] | (number >= len(self.plan.iterations) - 2)
            self.found = _joined(self.found, winners.select(is_final))
            waiting = winners.select(~is_final)
        return is_cut_short

    def complete(self, is_doubtful: BoolArray) -> None:
        """Follows these of the tracks again, the longest of each event first."""
        if not is_doubtful.any():
            return
        self._mark_taken_hits()
        tracks, rows = records(ListedTrack, len(self.found.tracks)), self.found.hits
        tracks[:], counts = self.found.tracks, (rows != NONE).sum(axis=1)
        offsets = offsets_from_counts(counts)
        tracks["first"], tracks["stop"] = offsets[:-1], offsets[1:]
        members = np.empty((ROOM_PER_HIT + 1) * len(self.order) + offsets[-1], np.int64)
        members[: offsets[-1]] = rows[rows != NONE]
        self.search.owners[rows[rows != NONE]] = parents_from_offsets(offsets)
        first_hits = members[offsets[:-1]]
        events, iteration = self.events[first_hits], self.plan.completion[0]
        chosen = np.lexsort((first_hits, -counts, events))
        queue, shared = self._queue(iteration), np.zeros(len(tracks), np.int64)
        chosen = chosen[is_doubtful[chosen]]
        complete_tracks(
            self.search, self.workspace, iteration, queue, chosen, events, tracks, members, shared
        )
        self.found = rows_from_lists(tracks[tracks["stop"] > tracks["first"]], members)

    def proto_tracks(self, too_dense: BoolArray) -> ProtoTracks:
        """Returns the tracks, with the hits numbered as they were given."""
        no_origins = np.full(len(self.found.hits), NONE)
        return make_proto_tracks(self.found.hits, self.order, self.events, no_origins, too_dense)

    def _taken_channels(self) -> BoolArray:
        """Returns whether a track has each channel."""
        is_taken = np.zeros(2 * len(self.channels), bool)
        is_taken[self.channels[self.found.hits[self.found.hits != NONE]]] = True
        return is_taken

    def _mark_taken_hits(self) -> None:
        """Sets the owners of the hits, and the density of those that are free."""
        index, owners = self.search.hit_index, self.search.owners
        index.taken[:] = self._taken_channels()[self.channels].any(axis=1)
        owners[:] = np.where(index.taken, BLOCKED, NONE)
        owners[self.found.hits[self.found.hits != NONE]] = SOME_TRACK
        measure_density(index, self.geometry.planes)
        self._pool_densities()

    def _pool_densities(self) -> None:
        """Lowers the density on small sensors, where one hit says little, by that on their neighbours.

        A hit does not count towards the chance of its own place. So a sensor with n free hits has
        n − 1 for each of them, plus the mean number on its neighbours if that is below 1.
        """
        index, leaves = self.search.hit_index, self.plan.tree.leaves
        place = np.zeros(len(self.geometry.planes), int)
        place[leaves] = np.arange(len(leaves))
        keys = self.events * (len(leaves) + 2 * NEIGHBOURS) + place[index.hits.plane]
        free = np.sort(keys[~index.taken])
        far_before, before, after, far_after = (
            np.searchsorted(free, keys + shift) for shift in (-NEIGHBOURS, 0, 1, NEIGHBOURS + 1)
        )
        mean = (far_after - far_before).clip(1) / min(2 * NEIGHBOURS + 1, len(leaves))
        own = (after - before).clip(1)
        index.density[:] *= (own - 1 + mean.clip(max=1)) / own

    def _queue(self, iteration: GeneralIteration) -> EventQueue:
        """Returns what the searches of an iteration need to know of the events."""
        errors: FloatArray = np.full(len(self.event_t0), np.inf)
        if len(self.geometry.drift_tables):
            errors = np.where(self.event_t0 == 0, KNOWN_START_ERROR, ESTIMATED_START_ERROR)
            errors[:] = errors if iteration.trusts_start_time else UNKNOWN_START_ERROR
            errors *= self.geometry.drift_tables["times"].max()
        start_times = np.column_stack([self.event_t0, errors])
        return EventQueue(self.offsets, start_times, self.work_left, self.reward, self.is_shared)

    def _resolve(self, candidates: TrackRows, iteration: GeneralIteration) -> TrackRows:
        """Returns the candidates that win the competition for channels, with the hits they keep."""
        hits, scores = candidates.hits, np.array(candidates.tracks["score"])
        is_hit, both = hits != NONE, self.channels[hits]
        is_channel = np.stack([is_hit, is_hit & (both[..., 0] != both[..., 1])], axis=-1)
        channels = np.where(is_channel, both, NONE).reshape(len(hits), 2 * hits.shape[1])
        counts = is_channel.sum(axis=(1, 2))
        channel_scores = np.full(2 * len(self.channels), MIN_HIT_SCORE)
        np.maximum.at(channel_scores, both[is_channel], np.repeat(scores / counts, counts))
        rules = whole_track_rules(channels.shape[1], channel_scores, iteration.min_score)
        accepted, kept = resolve_ambiguities(channels, scores, rules, self._taken_channels())
        # A hit stays if one of its strips does, since two particles may share the other.
        is_kept = (kept != NONE).reshape(len(kept), hits.shape[1], 2).any(axis=2)
        winners = TrackRows(candidates.tracks[accepted], np.where(is_kept, hits[accepted], NONE))
        shares = (kept != NONE).sum(axis=1) / counts[accepted]
        winners.tracks["score"] *= shares
        winners.tracks["is_sound"] &= shares > 0.8
        coordinates = (self.coordinates[winners.hits] * is_kept).sum(axis=1)
        is_enough = (coordinates >= iteration.min_coordinates) & (shares > 0.5)
        return winners.select(is_enough & (is_kept.sum(axis=1) >= iteration.min_hits))


def general_obstacle(_: Geometry) -> None:
    """Returns None, since this finder takes every detector."""


def find_with_general(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Finds the tracks of some events, whose ranges of hits the `offsets` give."""
    finder = GeneralFinder(geometry, settings, hits, offsets)
    is_skipped = np.diff(offsets) > (settings.max_hits or np.inf)
    finder.work_left[is_skipped] = -1
    too_dense = finder.seek(settings.max_work)
    finder.work_left[:] = settings.max_work
    finder.complete(~finder.found.tracks["is_golden"])
    return finder.proto_tracks(too_dense)
