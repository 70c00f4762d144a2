"""`--method tpc`: the tracker for time projection chambers, after Gorbunov, section 5.3.

1. `tracklets` chains hits that choose each other as neighbours, and `sector_tracks` fits and
   follows those within their sector. This runs first for tracks from the target, and then for
   tracks in any direction.
2. `sector_merging` links the sector tracks of one particle.
3. `kink_splitting` splits the result where a particle decays, and extends its ends.
4. `inner_matching` adds the hits of the sensors inside the TPC.
"""

import numpy as np

from trackreco.core.indices import QOP
from trackreco.event_model.hits import Hits
from trackreco.event_model.proto_tracks import ProtoTracks, make_proto_tracks
from trackreco.finding.ambiguity.sector_merging import link_sector_tracks
from trackreco.finding.following.context import (
    SearchContext,
    make_iteration_cuts,
    make_search_context,
    widen_sensors,
)
from trackreco.finding.following.row_following import RowWorkspace, TpcContext
from trackreco.finding.hit_index import make_hit_index
from trackreco.finding.methods.tpc.inner_matching import find_inner_hits
from trackreco.finding.methods.tpc.kink_splitting import split_and_extend
from trackreco.finding.methods.tpc.sector_tracks import (
    MIN_SECTOR_HITS,
    SectorTrack,
    construct_sector_tracks,
    select_sector_tracks,
)
from trackreco.finding.seeding.tracklets import (
    MIN_TRACKLET_HITS,
    HitNeighbours,
    Tracklet,
    find_neighbours,
    find_tracklets,
)
from trackreco.finding.settings import FindSettings
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.layers.sectors import MIN_ROWS, find_pad_rows
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE, parents_from_offsets
from trackreco.numerics.records import RecordArray, as_records, collect_records, records

MIN_ROW_SHARE = 0.12  # A track has hits on this share of a sector's rows, unless `min_hits` is set.


def tpc_obstacle(geometry: Geometry) -> str | None:
    """Returns why the TPC tracker cannot take this geometry, or None if it can."""
    if geometry.has(SensorKind.WIRE) or geometry.has(SensorKind.ORIGIN):
        return "it has wires or an origin sensor"
    if (geometry.derived(find_pad_rows)["sector"] == NONE).all():
        return f"it has no run of {MIN_ROWS} close and parallel rows of pixels"
    return None


def find_with_tpc_tracker(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Returns the tracks of some events. `offsets` are those of each event's hits."""
    rows = geometry.derived(find_pad_rows)
    species, stated_qop = settings.pion_hypothesis(geometry)
    hit_index, original_hits = make_hit_index(geometry.planes, hits, offsets)
    cuts = make_iteration_cuts(geometry, settings, 0)
    cuts["target_covariance"] = geometry.target_covariance
    cuts["max_shared"] = 0
    detector = geometry.derived(_detector_without_rows, settings.edge_tolerance)
    search = make_search_context(geometry, detector, hit_index, offsets, cuts)
    has_few_enough_hits = np.diff(offsets) <= (settings.max_hits or np.inf)
    search.work_left[:] = settings.max_work * has_few_enough_hits  # The other events get 0.
    tpc = TpcContext(
        geometry.planes, rows, geometry.magnet, hit_index, search.max_variances, stated_qop
    )
    row_count = int(np.bincount(rows["sector"][rows["sector"] != NONE]).max())  # In one sector.

    iterations = []
    for from_target in (True, False) if geometry.target else (False,):
        search.cuts["points_to_target"] = from_target
        iterations.append(_find_sector_tracks(search, tpc, row_count))
    too_dense = search.work_left <= 0
    sector_tracks = as_records(SectorTrack, np.concatenate([found for found, _ in iterations]))
    sector_hits = np.concatenate([found_hits for _, found_hits in iterations])

    first_tracks, next_track = link_sector_tracks(tpc, sector_tracks, sector_hits)
    min_hits = settings.lowest_min_hits or max(int(MIN_ROW_SHARE * row_count), MIN_SECTOR_HITS)
    tracks, track_hits = split_and_extend(
        tpc, sector_tracks, sector_hits, first_tracks, next_track, min_hits
    )
    is_wanted = np.abs(tracks["state"][:, QOP]) * (settings.min_momentum or 0) < 1
    tracks, track_hits = tracks[is_wanted], track_hits[is_wanted]
    track_hits = np.hstack([find_inner_hits(search, species, tracks), track_hits])
    no_origins = np.full(len(track_hits), NONE)
    return make_proto_tracks(
        track_hits, original_hits, parents_from_offsets(offsets), no_origins, too_dense
    )


def _detector_without_rows(geometry: Geometry, edge_tolerance: float | None) -> Detector:
    """Returns the detector for following tracks inside the TPC, in which they meet no pad row."""
    return widen_sensors(
        geometry, edge_tolerance, geometry.derived(find_pad_rows)["sector"] != NONE
    )


def _find_sector_tracks(
    search: SearchContext, tpc: TpcContext, row_count: int
) -> tuple[RecordArray[SectorTrack], IntArray]:
    """Returns the sector tracks of one iteration and a row of hits for each, and takes those hits.

    Tracklets are followed sector by sector, and the sector tracks then take their hits. In both
    steps the longest go first, and among them those of lowest χ².
    """
    hit_index, hit_count = tpc.hit_index, len(tpc.hit_index.taken)
    links = np.full((hit_count, 2), NONE, np.int32)
    neighbours = HitNeighbours(links, np.zeros(hit_count, np.float32))
    find_neighbours(hit_index, tpc.planes, tpc.rows, search.cuts, search.work_left, neighbours)
    tracklets = collect_records(
        Tracklet,
        hit_count // MIN_TRACKLET_HITS,
        lambda output: find_tracklets(hit_index, tpc.rows, neighbours, output),
    )
    keys = tracklets["chi2"], -tracklets["hit_count"], tracklets["sector"], tracklets["event"]
    tracklets = tracklets[np.lexsort(keys)]

    max_tracks = int(tracklets["hit_count"].sum()) // MIN_TRACKLET_HITS
    tracks = records(SectorTrack, max_tracks)
    track_hits = np.empty((max_tracks, row_count), np.int32)
    is_claimed, workspace = hit_index.taken.copy(), records(RowWorkspace, 1)[0]
    count = construct_sector_tracks(
        tpc, tracklets, links, is_claimed, workspace, tracks, track_hits
    )
    tracks, track_hits = tracks[:count], track_hits[:count]

    best_first = np.lexsort((tracks["chi2_per_hit"], -tracks["hit_count"]))
    select_sector_tracks(best_first, hit_index.taken, tracks, track_hits)
    is_selected = tracks["hit_count"] > 0
    return tracks[is_selected], track_hits[is_selected]
