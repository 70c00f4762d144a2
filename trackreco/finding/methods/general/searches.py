"""The two loops of the general finder: one seeks new tracks, and the other completes known ones."""

from typing import NamedTuple

import numpy as np

from trackreco.finding.ambiguity.scoring import GOLDEN_CHI2_SIGMAS, GOLDEN_SCORE
from trackreco.finding.following.roads import RoadSearch
from trackreco.finding.iterations.general import GeneralIteration
from trackreco.finding.methods.general.growth import Candidate, GrowthWorkspace, grow_candidate
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.formula import scratch
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray

SOME_TRACK = 2**31  # The owner of a hit whose track has no number yet.
ROOM_PER_HIT = 4  # The lists of an event's candidates may together be so many times its hits long.
# The numbers below are empirical.
# The most penalty of a flawless and of a sound candidate, each as a constant and a part per hit.
GOLDEN_PENALTY, SOUND_PENALTY = (0.5, 0.15), (3.0, 0.4)
WORK_PER_FOUND_HIT = 30_000  # [hits tried] What each hit of a candidate earns for its event.
GOLDEN_COORDINATES = 10  # A flawless candidate measures at least so many.
MIN_KEPT_SHARE = (
    0.7  # A completed track keeps this share of its hits, and of a track that it joins.
)
MAX_FOREIGN_SHARE = 0.15  # More of its hits must not belong to tracks that it does not join.


class ListedTrack(Record):
    """A track or a candidate, whose hits are a range of a flat list."""

    score: float  # The ln of the odds that its hits are a track and not chance.
    is_golden: bool  # Whether it is flawless, and has taken its hits already.
    is_sound: bool  # Whether it has few holes and no open end.
    first: int  # Where its hits begin.
    stop: int  # Where they end.


class EventQueue(NamedTuple):
    """What the searches need to know of each event."""

    offsets: IntArray  # Each event's range of hits.
    start_times: FloatArray  # [ns] For each event, its start and the error of that.
    work_left: IntArray  # For each event, how much more may be spent on it.
    work_done: IntArray  # For each event, how much has been.
    is_crowded: BoolArray  # For each event, whether a window has had too many hits to be searched.
    max_work: int  # The limit on that, whatever it has earned.
    is_shared: BoolArray  # For each hit, whether it shares a strip with another.


@routine
def _enter_event(search: RoadSearch, workspace: GrowthWorkspace, event: int, track: int) -> None:
    """Notes which sensors are worth searching: those with free hits, or for a track with any."""
    cursor, fired_before = workspace.roads.cursor[0], workspace.roads.fired_before
    cursor.event = event
    for k, plane in enumerate(search.tree.leaves):
        patch = search.hit_index.patches[event, plane]
        is_wanted = patch.hit_count > 0 and (patch.free_share > 0 or track != NONE)
        fired_before[k + 1] = fired_before[k] + is_wanted


@routine
def _grow(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    iteration: GeneralIteration,
    queue: EventQueue,
    event: int,
    hit: int,
    track: int,
    candidate: Candidate,
) -> None:
    """Calls `grow_candidate` in an event, which pays for the work."""
    cursor = workspace.roads.cursor[0]
    if cursor.event != event:
        _enter_event(search, workspace, event, track)
        cursor.first_hit = queue.offsets[event]
    start_time, cursor.work = (queue.start_times[event, 0], queue.start_times[event, 1]), 0
    cursor.has_given_up = False
    grow_candidate(search, workspace, iteration, hit, start_time, track, candidate)
    queue.work_left[event] -= cursor.work
    queue.work_done[event] += cursor.work
    queue.is_crowded[event] |= cursor.has_given_up != 0


@routine
def _grade(candidate: Candidate, track: ListedTrack) -> None:
    """Writes the score of a candidate, and whether it is sound or even flawless."""
    hits, ndf = candidate.hit_count, candidate.coordinates - 4
    track.score = candidate.score
    track.is_sound = (
        not candidate.is_open and candidate.penalty < SOUND_PENALTY[0] + SOUND_PENALTY[1] * hits
    )
    track.is_golden = (
        track.is_sound
        and candidate.score > GOLDEN_SCORE
        and candidate.coordinates >= GOLDEN_COORDINATES
        and candidate.penalty < GOLDEN_PENALTY[0] + GOLDEN_PENALTY[1] * hits
        and candidate.chi2 < ndf + GOLDEN_CHI2_SIGMAS * np.sqrt(2 * ndf)
    )


@kernel
def seek_tracks(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    iteration: GeneralIteration,
    queue: EventQueue,
    starts: IntArray,
    may_start: BoolArray,
    found: RecordArray[ListedTrack],
    members: IntArray,
) -> int:
    """Grows a candidate from each free hit. Writes those that pass, and returns their number.

    `starts` has the hits of each event in the order in which they are tried. A candidate's hits
    are put in `members`, and may no longer start one. A flawless candidate takes them too.
    """
    candidate, count, used = scratch(Candidate), 0, 0
    workspace.roads.cursor[0].event = NONE
    for event in range(len(queue.offsets) - 1):
        first, stop = queue.offsets[event], queue.offsets[event + 1]
        room = ROOM_PER_HIT * (stop - first)
        for hit in starts[first:stop]:
            if queue.work_left[event] <= 0 or queue.work_done[event] >= queue.max_work:
                queue.work_left[event] = 0
                break
            if search.owners[hit] != NONE or not may_start[hit]:
                continue
            _grow(search, workspace, iteration, queue, event, hit, NONE, candidate)
            hits, track, is_new = workspace.hits[: candidate.hit_count], found[count], False
            _grade(candidate, track)
            for member in hits:
                is_new |= may_start[member]
                track.is_golden &= not queue.is_shared[member]
            if not (candidate.passes and is_new and (track.is_golden or room >= len(hits))):
                for member in hits[: len(hits) * (candidate.score > 0)]:
                    may_start[member] = False  # It would only grow into the same again.
                continue
            track.first, track.stop, count = used, used + len(hits), count + 1
            room -= 0 if track.is_golden else len(hits)
            for member in hits:
                queue.work_left[event] += WORK_PER_FOUND_HIT * may_start[member]
                members[used], may_start[member], used = member, False, used + 1
                if track.is_golden:
                    search.owners[member] = SOME_TRACK
    return count


@routine
def _is_joined(tracks: RecordArray[ListedTrack], shared: IntArray, owner: int) -> bool:
    """Returns whether a candidate has most hits of a track, given how many it has of each."""
    return bool(shared[owner] >= MIN_KEPT_SHARE * (tracks[owner].stop - tracks[owner].first))


@routine
def _gained_hits(
    owners: IntArray, tracks: RecordArray[ListedTrack], shared: IntArray, index: int, hits: IntArray
) -> int:
    """Returns by how many hits a candidate is longer than the longest track that it would replace.

    It is 0 if the candidate has strayed from the track of this index.
    """
    foreign, longest = 0, tracks[index].stop - tracks[index].first
    for hit in hits:
        if owners[hit] != NONE and _is_joined(tracks, shared, owners[hit]):
            longest = max(longest, tracks[owners[hit]].stop - tracks[owners[hit]].first)
        elif owners[hit] != NONE:
            foreign += 1
    is_faithful = _is_joined(tracks, shared, index) and foreign <= MAX_FOREIGN_SHARE * len(hits)
    return int(len(hits) - foreign - longest) if is_faithful else 0


@kernel
def complete_tracks(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    iteration: GeneralIteration,
    queue: EventQueue,
    chosen: IntArray,
    events: IntArray,
    tracks: RecordArray[ListedTrack],
    members: IntArray,
    shared: IntArray,
) -> None:
    """Follows the `chosen` tracks again, and replaces each that gains hits or joins other tracks.

    `events` has the event of each track, and `search.owners` must name the tracks. New lists of
    hits are added to `members`, and a track that is joined is left without hits. `shared` is a
    workspace of zeros, with one for each track.
    """
    candidate, owners, used = scratch(Candidate), search.owners, 0
    workspace.roads.cursor[0].event = NONE
    for track in tracks:
        used = max(used, track.stop)
    for index in chosen:
        track, event = tracks[index], events[index]
        if track.stop == track.first or queue.work_left[event] <= 0:
            continue
        _grow(search, workspace, iteration, queue, event, members[track.first], index, candidate)
        hits = workspace.hits[: candidate.hit_count]
        for hit in hits:
            if owners[hit] != NONE:
                shared[owners[hit]] += 1
        gained = _gained_hits(owners, tracks, shared, index, hits) if candidate.passes else 0
        first = used
        for hit in hits:
            is_kept = owners[hit] == NONE or _is_joined(tracks, shared, owners[hit])
            if gained > 0 and is_kept and used < len(members):
                members[used], used = hit, used + 1
        for hit in hits:
            if owners[hit] != NONE:
                shared[owners[hit]] = 0
        if gained > 0 and used < len(members):
            for hit in members[first:used]:
                if owners[hit] != NONE:
                    replaced = tracks[owners[hit]]
                    for old in members[replaced.first : replaced.stop]:
                        owners[old] = NONE
                    replaced.stop = replaced.first
            for hit in members[first:used]:
                owners[hit] = index
            track.first, track.stop = first, used
