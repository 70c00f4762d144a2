"""`--method general`: the finder for any sensors on any surfaces.

Each iteration grows a candidate from every free hit, starting with those nearest to the source. A
flawless candidate takes its hits at once, and the others compete at the end of the iteration. A
winner that has many holes or an open end still waits, since a looser iteration may find the whole
of it. At last every doubtful track is followed again, to gain the hits that it lacks and to join
its other parts.

It can also start from the tracks of another method, which is how `auto` uses it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks, make_proto_tracks
from trackreco.finding.ambiguity.resolution import (
    MIN_HIT_SCORE,
    resolve_ambiguities,
    whole_track_rules,
)
from trackreco.finding.following.context import event_durations, max_variances
from trackreco.finding.following.roads import BLOCKED, RoadSearch, make_road_workspace
from trackreco.finding.hit_index import make_hit_index, measure_density
from trackreco.finding.iterations.general import (
    FOLLOWING_LIMITS,
    GeneralIteration,
    make_general_plan,
)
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
from trackreco.finding.timing.event_t0 import estimate_event_t0, steepest_rise
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE
from trackreco.geometry.surfaces.shapes import within_one_turn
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
CROWDED_OCCUPANCY = 100.0  # Starts are ordered by powers of this many hits per sensor, locally.
# [hits tried] The work that an iteration may spend on an event without finding anything.
FRUITLESS_WORK, FRUITLESS_WORK_PER_HIT = 5_000_000, 100_000
WORK_CUT_AFTER_FAILURE = 5  # An event that has used that up gets so much less in later iterations.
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
    hits = [
        np.pad(p.hits, ((0, 0), (0, width - p.hits.shape[1])), constant_values=NONE) for p in parts
    ]
    tracks = np.concatenate([part.tracks for part in parts], dtype=parts[0].tracks.dtype)
    return TrackRows(as_records(ListedTrack, tracks), np.vstack(hits))


class GeneralFinder:
    """The search in some events. Its hits are numbered as in its hit index."""

    def __init__(
        self,
        geometry: Geometry,
        settings: FindSettings,
        hits: Hits,
        offsets: IntArray,
        tries_tails: bool = True,
    ) -> None:
        """Indexes the hits, whose events have these `offsets`.

        Unless it `tries_tails`, a track ends at a hard scatter or a large loss of momentum.
        """
        self.geometry, self.settings, self.offsets = geometry, settings, offsets
        self.plan = plan = geometry.derived(make_general_plan, settings)
        self.events = parents_from_offsets(offsets)
        hits = hits._replace(u=within_one_turn(geometry.planes, hits.plane, hits.u))
        index, self.order = make_hit_index(geometry.planes, hits, offsets)
        rules = plan.rules.copy()
        rules["tries_tails"] = tries_tails
        self.search = RoadSearch(
            geometry.detector,
            plan.tree,
            plan.hole_penalties,
            plan.lines_before,
            plan.species[-1],
            rules,
            plan.source,
            index,
            np.full(len(self.order), NONE),
            max_variances(geometry.planes, index.hits),
            event_durations(index.hits, offsets),
        )
        width = int(max(plan.iterations["limits"]["width"].max(), FOLLOWING_LIMITS.width))
        self.workspace = make_growth_workspace(make_road_workspace(len(geometry.planes), width))
        self.channels = channels_of(index.hits, geometry.planes, self.events)
        users = np.bincount(self.channels.ravel())[self.channels]
        self.is_shared = (self.channels[:, 0] != self.channels[:, 1]) & (users > 1).any(axis=1)
        self.coordinates = plan.coordinates[index.hits.plane]
        self.event_t0: FloatArray = np.zeros(len(offsets) - 1)
        self.has_drift_times = bool((geometry.planes["drift_table"] != NO_DRIFT_TABLE).any())
        if self.has_drift_times and settings.start_time != "zero":
            is_unknown = settings.start_time == "unknown"
            is_late = estimate_event_t0(geometry, index.hits, offsets, is_unknown) != 0
            self.event_t0 = steepest_rise(geometry, index.hits, offsets) * is_late
        self.found = TrackRows(records(ListedTrack, 0), np.zeros((0, 1), int))
        self.is_skipped = np.diff(offsets) > (settings.max_hits or np.inf)

    def rows_of(self, tracks: ProtoTracks) -> TrackRows:
        """Returns the tracks of another method, which count as flawless."""
        listed, offsets = (
            records(ListedTrack, len(tracks.event)),
            offsets_from_counts(tracks.hit_counts),
        )
        listed["first"], listed["stop"], listed["is_golden"] = offsets[:-1], offsets[1:], True
        return rows_from_lists(listed, np.argsort(self.order)[tracks.track_hits])

    def add_if_free(self, tracks: TrackRows) -> None:
        """Adds those of the tracks of which no hit has been taken."""
        is_taken = self._taken_channels()[self.channels].all(axis=1)
        is_free = ~np.append(is_taken, False)[tracks.hits].any(axis=1)
        self.found = _joined(self.found, tracks.select(np.asarray(is_free)))

    def run(self) -> BoolArray:
        """Finds and completes the tracks of the free hits. Returns which events were cut short."""
        is_cut_short = self._seek()
        self._complete(~self.found.tracks["is_golden"])
        return is_cut_short

    def _crowding(self) -> IntArray:
        """Returns 0 for each hit in an ordinary place, and more for one in a shower or a jet."""
        index = self.search.hit_index
        sizes = 2 * self.geometry.planes["half_size"][index.hits.plane]
        occupancy = index.density * sizes[:, U] * np.where(self.coordinates == 2, sizes[:, V], 1)
        return np.asarray(np.log(np.maximum(occupancy, 1)) / np.log(CROWDED_OCCUPANCY), int)

    def _start_order(self, crowding: IntArray) -> IntArray:
        """Returns the hits of each event in the order in which searches start from them.

        Hits near the source come first. But crowded ones come last, so that a shower cannot use up
        the work of its event.
        """
        points = global_positions(self.search.hit_index.hits, self.geometry.planes)
        distances = np.linalg.norm(points - self.plan.source["position"][0], axis=1)
        return np.lexsort((distances, crowding, self.events))

    def _seek(self) -> BoolArray:
        """Runs the iterations. Returns which events have run out of work in any of them."""
        self._mark_taken_hits()
        crowding, waiting = self._crowding(), self.found.select(np.zeros(0, int))
        starts, ordinary = self._start_order(crowding), self.events[crowding == 0]
        work = FRUITLESS_WORK + FRUITLESS_WORK_PER_HIT * np.bincount(
            ordinary, minlength=len(self.is_skipped)
        )
        is_cut_short, marked = self.is_skipped.copy(), len(self.found.tracks)
        for number, iteration in enumerate(self.plan.iterations):
            if marked < len(self.found.tracks):
                self._mark_taken_hits()
                marked = len(self.found.tracks)
            found = records(ListedTrack, len(starts) + 1)
            members = np.empty((ROOM_PER_HIT + 1) * len(starts), np.int64)
            queue, may_start = self._queue(iteration), self.coordinates > 0
            if self.settings.max_work == FindSettings.model_fields["max_work"].default:
                queue.work_left[:] = np.where(is_cut_short, work // WORK_CUT_AFTER_FAILURE, work)
            queue.work_left[self.is_skipped] = 0
            search = self.search._replace(species=self.plan.species[number])
            count = seek_tracks(
                search, self.workspace, iteration, queue, starts, may_start, found, members
            )
            is_cut_short |= (queue.work_left <= 0) & (np.diff(self.offsets) > 0)
            is_cut_short |= queue.is_crowded & (number == 0)  # Later windows are meant to be wide.
            new = rows_from_lists(found[:count], members)
            self.found = _joined(self.found, new.select(new.tracks["is_golden"]))
            winners = self._resolve(
                _joined(waiting, new.select(~new.tracks["is_golden"])), iteration
            )
            is_final = winners.tracks["is_sound"] | (not iteration.lets_wait)
            self.found = _joined(self.found, winners.select(is_final))
            waiting = winners.select(~is_final)
        return is_cut_short

    def _complete(self, is_doubtful: BoolArray) -> None:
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
        """Lowers the density on small sensors, where one hit says little, by their neighbours'.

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
        if self.has_drift_times:
            errors = np.where(self.event_t0 == 0, KNOWN_START_ERROR, ESTIMATED_START_ERROR)
            errors[:] = errors if iteration.prior.trusts_start_time else UNKNOWN_START_ERROR
            errors *= self.geometry.drift_tables["times"].max()
        start_times = np.column_stack([self.event_t0, errors])
        limit = self.settings.max_work
        work = np.full(len(start_times), limit)
        done, is_crowded = np.zeros_like(work), np.zeros(len(work), bool)
        return EventQueue(self.offsets, start_times, work, done, is_crowded, limit, self.is_shared)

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
    return finder.proto_tracks(finder.run())
