"""`--method general`: the finder for any sensors on any surfaces.

Each iteration grows a candidate from every free hit, starting with those nearest to the source. A
flawless candidate takes its hits at once. The others wait for the ambiguity resolution at the end
of the iteration, and until then their hits start no further search.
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
from trackreco.finding.ambiguity.scoring import GOLDEN_CHI2_SIGMAS, GOLDEN_SCORE
from trackreco.finding.following.context import make_search_context
from trackreco.finding.following.roads import RoadSearch, make_road_workspace
from trackreco.finding.hit_index import make_hit_index, measure_density
from trackreco.finding.iterations.general import GeneralIteration, GeneralPlan, make_general_plan
from trackreco.finding.methods.general.growth import (
    Candidate,
    GrowthWorkspace,
    grow_candidate,
    make_growth_workspace,
)
from trackreco.finding.seeding.track_priors import TrackSource
from trackreco.finding.settings import FindSettings
from trackreco.finding.timing.event_t0 import estimate_event_t0
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.formula import scratch
from trackreco.numerics.jagged import (
    NONE,
    concatenate_ranges,
    offsets_from_counts,
    parents_from_offsets,
)
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray, records

# The numbers below are empirical.
NEIGHBOUR_WIRES = 128  # So many single wires to either side give the density of chance hits.
GOLDEN_PENALTY_PER_HIT = 0.25  # A flawless candidate has less, beside GOLDEN_PENALTY.
GOLDEN_PENALTY = 0.5
GOLDEN_COORDINATES = 8
MAX_CLAIMS_PER_HIT = 4  # The waiting candidates of an event have room for this many times its hits.
KNOWN_START_ERROR, ESTIMATED_START_ERROR, UNKNOWN_START_ERROR = 0.001, 0.05, 0.25  # Of the longest drift.


class FoundCandidate(Record):
    """A candidate that has passed the cuts."""

    score: float  # The ln of the odds that its hits are a track and not chance.
    is_final: bool  # Whether it has taken its hits already.
    first: int  # Where its hits begin among those of all candidates.
    stop: int  # Where they end.


class EventQueue(NamedTuple):
    """The searches that one iteration has to do."""

    offsets: IntArray  # Each event's range of hits.
    starts: IntArray  # The hits of each event, in the order in which searches start from them.
    start_times: FloatArray  # [ns] For each event, its start and the error of that.
    work_left: IntArray  # For each event, how much more may be spent on it.
    is_claimed: BoolArray  # For each hit, whether a waiting candidate has it.


def general_obstacle(geometry: Geometry) -> str | None:
    """Returns why this finder cannot take a detector, or None if it can."""
    return None


def find_with_general(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Finds the tracks of some events, whose ranges of hits the `offsets` give."""
    plan, events = geometry.derived(make_general_plan, settings), parents_from_offsets(offsets)
    search, order = _make_search(geometry, plan, hits, offsets)
    hits, taken = search.hit_index.hits, search.hit_index.taken
    width = int(plan.iterations["width"].max())
    workspace = make_growth_workspace(make_road_workspace(len(geometry.planes), width))
    distances = np.linalg.norm(global_positions(hits, geometry.planes) - geometry.source, axis=1)
    starts = np.lexsort((distances, events))
    too_dense, tracks = np.diff(offsets) > (settings.max_hits or np.inf), []
    for iteration in plan.iterations:
        _measure_densities(geometry, search, events)
        start_times = _start_times(geometry, settings, hits, offsets, iteration)
        work_left = settings.max_work * ~too_dense
        queue = EventQueue(offsets, starts, start_times, work_left, np.zeros(len(taken), bool))
        tracks.append(_iterate(search, workspace, plan, iteration, queue))
        search.owners[taken] = 0
        too_dense |= work_left <= 0
    width = max(rows.shape[1] for rows in tracks)
    track_hits = np.vstack(
        [np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=NONE) for t in tracks]
    )
    return make_proto_tracks(track_hits, order, events, np.full(len(track_hits), NONE), too_dense)


def _make_search(
    geometry: Geometry, plan: GeneralPlan, hits: Hits, offsets: IntArray
) -> tuple[RoadSearch, IntArray]:
    """Returns the search over these hits, and for each of its hits the row that it has in `hits`."""
    circumference = 2 * np.pi * geometry.planes["radius"][hits.plane]
    turns = np.rint(hits.u / np.where(circumference > 0, circumference, np.inf))
    hit_index, order = make_hit_index(
        geometry.planes, hits._replace(u=hits.u - turns * circumference), offsets
    )
    context = make_search_context(geometry, geometry.detector, hit_index, offsets, plan.rules)
    search = RoadSearch(
        geometry.detector,
        plan.tree,
        plan.hole_penalties,
        plan.lines_before,
        plan.species,
        plan.rules,
        hit_index,
        np.full(len(order), NONE),
        context.max_variances,
        context.durations,
    )
    return search, order


def _measure_densities(geometry: Geometry, search: RoadSearch, events: IntArray) -> None:
    """Sets the density of free hits around each hit. For a single wire it comes from its neighbours."""
    hit_index, leaves = search.hit_index, search.tree.leaves
    measure_density(hit_index, geometry.planes)
    if not geometry.has_lines:
        return
    place = np.zeros(len(geometry.planes), int)
    place[leaves] = np.arange(len(leaves))
    rows = np.flatnonzero(geometry.planes["is_line"][hit_index.hits.plane])
    lines = hit_index.hits.plane[rows]
    keys = events[rows] * (len(leaves) + 2 * NEIGHBOUR_WIRES) + place[lines]
    free = np.sort(keys[~hit_index.taken[rows]])
    fired = np.searchsorted(free, keys + NEIGHBOUR_WIRES) - np.searchsorted(free, keys - NEIGHBOUR_WIRES)
    wires = min(2 * NEIGHBOUR_WIRES, len(leaves))
    hit_index.density[rows] = fired.clip(1) / (wires * 2 * geometry.planes["half_size"][lines, U])


def _start_times(
    geometry: Geometry,
    settings: FindSettings,
    hits: Hits,
    offsets: IntArray,
    iteration: GeneralIteration,
) -> FloatArray:
    """Returns a row for each event, with its start and the error of that, which drift times need."""
    times = np.zeros((len(offsets) - 1, 2))
    if len(geometry.drift_tables) == 0:
        times[:, 1] = np.inf
        return times
    if settings.start_time != "zero":
        times[:, 0] = estimate_event_t0(geometry, hits, offsets, settings.start_time == "unknown")
    errors = np.where(times[:, 0] == 0, KNOWN_START_ERROR, ESTIMATED_START_ERROR)
    errors = errors if iteration.trusts_start_time else UNKNOWN_START_ERROR
    times[:, 1] = errors * geometry.drift_tables["times"].max()
    return times


def _iterate(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    plan: GeneralPlan,
    iteration: GeneralIteration,
    queue: EventQueue,
) -> IntArray:
    """Runs one iteration, and returns a padded row of hits for each of its tracks."""
    taken = search.hit_index.taken
    candidates = records(FoundCandidate, len(taken))
    members = np.empty((MAX_CLAIMS_PER_HIT + 1) * len(taken), np.int64)
    count = _search_events(search, workspace, plan.source[0], iteration, queue, candidates, members)
    candidates = candidates[:count]
    places, track = concatenate_ranges(candidates["first"], candidates["stop"])
    columns = places - candidates["first"][track]
    rows = np.full((count, columns.max(initial=0) + 1), NONE)
    rows[track, columns] = members[places]
    is_final, sizes = candidates["is_final"], candidates["stop"] - candidates["first"]
    hit_scores = np.zeros(len(taken))
    np.maximum.at(hit_scores, members[places], (candidates["score"] / sizes)[track])
    rules = whole_track_rules(rows.shape[1], hit_scores + MIN_HIT_SCORE, iteration.min_score)
    _, kept = resolve_ambiguities(rows[~is_final], candidates["score"][~is_final], rules, taken)
    coordinates = np.append(search.detector.planes["coordinates"][search.hit_index.hits.plane], 0)
    is_whole = coordinates[kept].sum(axis=1) >= iteration.min_coordinates
    is_whole &= (kept != NONE).sum(axis=1) >= iteration.min_hits
    taken[kept[~is_whole][kept[~is_whole] != NONE]] = False
    return np.vstack([rows[is_final], kept[is_whole]])


@routine
def enter_event(search: RoadSearch, workspace: GrowthWorkspace, event: int, first_hit: int) -> None:
    """Readies the workspace for the searches in one event."""
    cursor, fired_before = workspace.roads.cursor[0], workspace.roads.fired_before
    cursor.event, cursor.first_hit, cursor.work = event, first_hit, 0
    for k, plane in enumerate(search.tree.leaves):
        fired_before[k + 1] = fired_before[k] + (search.hit_index.patches[event, plane].hit_count > 0)


@routine
def _is_golden(candidate: Candidate) -> bool:
    """Returns whether a candidate has a high score, hardly a hole, and a good χ²."""
    return bool(
        candidate.score > GOLDEN_SCORE
        and candidate.coordinates >= GOLDEN_COORDINATES
        and candidate.penalty < GOLDEN_PENALTY + GOLDEN_PENALTY_PER_HIT * candidate.hit_count
        and candidate.chi2
        < candidate.coordinates + GOLDEN_CHI2_SIGMAS * np.sqrt(2 * candidate.coordinates) - 5
    )


@kernel
def _search_events(
    search: RoadSearch,
    workspace: GrowthWorkspace,
    source: TrackSource,
    iteration: GeneralIteration,
    queue: EventQueue,
    found: RecordArray[FoundCandidate],
    members: IntArray,
) -> int:
    """Writes the candidates of one iteration with their `members`, and returns their number."""
    cursor, candidate, count, used = workspace.roads.cursor[0], scratch(Candidate), 0, 0
    for event in range(len(queue.offsets) - 1):
        first, stop = queue.offsets[event], queue.offsets[event + 1]
        start_time = queue.start_times[event, 0], queue.start_times[event, 1]
        room = MAX_CLAIMS_PER_HIT * (stop - first)
        enter_event(search, workspace, event, first)
        for hit in queue.starts[first:stop]:
            if cursor.work >= queue.work_left[event]:
                break
            plane = search.detector.planes[search.hit_index.hits.plane[hit]]
            if search.owners[hit] != NONE or queue.is_claimed[hit] or plane.coordinates == 0:
                continue
            grow_candidate(search, workspace, source, iteration, hit, start_time, (NONE, NONE), candidate)
            hits = workspace.hits[: candidate.hit_count]
            if not candidate.passes:
                continue
            is_final = _is_golden(candidate)
            if not is_final:
                room -= len(hits)
                if room < 0:
                    continue
            found[count].score, found[count].is_final = candidate.score, is_final
            found[count].first, found[count].stop = used, used + len(hits)
            for member in hits:
                members[used], queue.is_claimed[member], used = member, True, used + 1
                if is_final:
                    search.owners[member], search.hit_index.taken[member] = 0, True
            count += 1
        queue.work_left[event] -= cursor.work
    return count
