"""`--method ca`: the cellular automaton for a stack of stations (Gorbunov, section 4.1).

Each iteration makes cells of the free space points, and selects tracks among their chains. One that
allows holes then also merges and extends the short tracks. At the end, whole Kalman fits merge
clones across long gaps, and settle which track gets a disputed hit. On double-ended strips,
`strip_ends.py` then looks for hits that two particles have made together.
"""

import numpy as np

from trackreco.event_model.hits import Hits
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.finding.ambiguity.clone_merging import merge_clones
from trackreco.finding.ambiguity.hit_reassignment import reassign_hits
from trackreco.finding.following.extension import CaWorkspace, complete_tracks
from trackreco.finding.iterations.ca import CaPlan, make_ca_plan
from trackreco.finding.methods.ca.evolution import CaTrack, CaTracks, select_tracks
from trackreco.finding.methods.ca.refits import CaRefitter, TargetPointing
from trackreco.finding.methods.ca.side_swaps import swap_sides
from trackreco.finding.methods.ca.strip_ends import (
    events_within_reach,
    make_strip_end_model,
    resolve_merged_hits,
)
from trackreco.finding.seeding.space_point_index import (
    SpacePointIndex,
    index_of_free_points,
    make_space_point_index,
)
from trackreco.finding.seeding.space_points import (
    SpacePoint,
    make_space_points,
    number_shared_strips,
)
from trackreco.finding.seeding.triplet_building import make_cells
from trackreco.finding.settings import FindSettings
from trackreco.fitting.fitters.vector.station_table import make_station_table
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import BoolArray, IntArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.records import as_records

# The hits that predict an alternative may be wrong themselves, so its cut is wider by this.
ALTERNATIVE_CHI2_FACTOR = 1.7


def find_with_automaton(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Returns the tracks of some events. `offsets` are those of each event's hits."""
    plan = geometry.derived(make_ca_plan, settings)
    all_points = _index_hits(geometry, plan, hits, offsets)
    # The hits are renumbered in the order of their points, so that one index serves for both.
    original_hits = all_points.points["hit"].astype(np.int64)
    all_points.points["hit"] = np.arange(len(all_points.points))
    too_dense = np.zeros(len(offsets) - 1, bool)
    found = _run_iterations(plan, all_points, too_dense)
    strip_ends = geometry.derived(make_strip_end_model, settings) if len(hits.t) else None
    if plan.hypothesis is not None:
        is_open = np.ones(len(too_dense), bool)
        if strip_ends is not None:  # That search settles the disputes of its events itself.
            is_open = ~events_within_reach(all_points, len(plan.station_areas))
        _refine(geometry, plan, hits.select(original_hits), all_points, found, is_open)
    if strip_ends is not None:
        found = resolve_merged_hits(strip_ends, all_points, hits.plane[original_hits], found)
    return _as_proto_tracks(found, original_hits, too_dense)


def _index_hits(geometry: Geometry, plan: CaPlan, hits: Hits, offsets: IntArray) -> SpacePointIndex:
    """Returns the index of the space points of all hits that measure both u and v."""
    assert geometry.stack is not None
    points = as_records(SpacePoint, np.empty(len(hits.u), SpacePoint.dtype))
    planes, station_count = geometry.stack.planes, len(plan.station_areas)
    count = make_space_points(
        geometry.magnet, plan.frames, planes, plan.station_of, station_count, hits, offsets, points
    )
    points, layer_count = points[:count], (len(offsets) - 1) * station_count
    number_shared_strips(geometry.planes, hits, offsets, points)
    return make_space_point_index(points, np.arange(count), layer_count, plan.station_areas)


def _run_iterations(plan: CaPlan, all_points: SpacePointIndex, too_dense: BoolArray) -> CaTracks:
    """Returns the tracks of all iterations, and marks the events that are `too_dense`."""
    points, areas = all_points.points, plan.station_areas
    max_tracks = len(points) // 3  # Each starts with three points or more of its own.
    found = CaTracks(
        as_records(CaTrack, np.empty(max_tracks, CaTrack.dtype)),
        np.empty((max_tracks, len(areas)), np.int64),
        np.full(2 * len(points), NONE, np.int32),
    )
    free_points, track_count, completed = all_points, 0, 0
    for iteration in plan.iterations:
        cells = make_cells(free_points, plan, iteration, too_dense)
        track_count = select_tracks(free_points.points, cells, iteration, found, track_count)
        free_points = index_of_free_points(free_points, found.strip_owners, areas)
        if iteration.max_holes > 0:
            workspace = CaWorkspace(points, plan.x_over_x0, iteration, found.truncated(track_count))
            # Earlier tracks seldom find a point that they did not find before, so they wait.
            is_last = iteration is plan.iterations[-1]
            complete_tracks(workspace, free_points, areas, 0 if is_last else completed)
            completed = track_count
            free_points = index_of_free_points(free_points, found.strip_owners, areas)
    return found.truncated(track_count)


def _refine(
    geometry: Geometry,
    plan: CaPlan,
    hits: Hits,
    all_points: SpacePointIndex,
    found: CaTracks,
    is_open: BoolArray,
) -> None:
    """Merges clones by whole fits, and settles the disputed hits of each event that `is_open`."""
    assert geometry.stack is not None and plan.hypothesis is not None
    softest = max(plan.iterations, key=lambda iteration: iteration.max_qop)
    cuts = softest._replace(max_chi2=ALTERNATIVE_CHI2_FACTOR * softest.max_chi2)
    workspace = CaWorkspace(all_points.points, plan.x_over_x0, cuts, found)
    pointing = None
    if geometry.target:
        # A fit includes the scattering at its first station.
        upstream = plan.target_x_over_x0.diagonal() - np.einsum("iii->i", plan.x_over_x0)
        pointing = TargetPointing(plan.targets, geometry.stack.planes, all_points.points, upstream)
    refitter = CaRefitter(geometry.derived(make_station_table), hits, plan.hypothesis, pointing)
    merge_clones(workspace, refitter)
    if geometry.has(SensorKind.DOUBLE_STRIP):
        swap_sides(workspace, refitter)
    is_doubtful = reassign_hits(workspace, all_points, refitter, is_open[found.tracks["event"]])
    if not plan.wants_triplets:
        found.hits[is_doubtful] = NONE


def _as_proto_tracks(found: CaTracks, original_hits: IntArray, too_dense: BoolArray) -> ProtoTracks:
    """Returns the tracks by event, without those that merging has emptied."""
    order = np.argsort(found.tracks["event"], kind="stable")
    track_hits = found.hits.take(order, axis=0)
    hit_counts = np.count_nonzero(track_hits != NONE, axis=1)
    has_hits = hit_counts > 0
    events = found.tracks["event"][order[has_hits]]
    hit_rows, no_origins = original_hits[track_hits[track_hits != NONE]], np.full(len(events), NONE)
    return ProtoTracks(events, hit_counts[has_hits], hit_rows, no_origins, too_dense)
