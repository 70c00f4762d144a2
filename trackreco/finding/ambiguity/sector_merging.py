"""Links each sector track of a TPC to the one that continues it.

That may lie across a sector's border, across the central plane, or beyond a gap. The outer end of a
sector track is fitted, and propagated outward for a few rows. Any sector track that has one of its
first hits there is a candidate. The candidate whose first hits are predicted best becomes the link.
"""

import numpy as np

from trackreco.core.indices import U, V
from trackreco.finding.following.row_following import (
    MAX_HIT_CHI2,
    RowEstimate,
    RowWorkspace,
    TpcContext,
    distance_outside_row,
    filter_hit,
    hit_chi2,
    predict_on_row,
    row_across_border,
    start_estimate,
    update_with_hit,
    window_half_widths,
)
from trackreco.finding.hit_index import columns_near, hits_near
from trackreco.finding.methods.tpc.sector_tracks import OUTLIER_CHI2, SectorTrack
from trackreco.geometry.layers.sectors import OUTWARD
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray, records

FITTED_HITS = 50  # So many hits at the outer end of a sector track give its parameters there.
TESTED_HITS = 16  # So many hits at the start of a candidate must follow from those.
SEARCHED_ROWS = 8  # Candidates are looked for on so many rows that the track passes inside.
MARKED_HITS = 8  # A candidate is found by any of its first so many hits. Every one has more.
MAX_CANDIDATES = 24  # For one sector track.
MEAN_HIT_CHI2 = 2  # The χ² that is expected of a hit, which measures two coordinates.
MAX_CHI2_RATIO = 2.2  # The tested hits may have this times that χ² each, and a margin.
# The margin is MAX_HIT_CHI2 in the end. On the way it is this, which leaves room for an outlier.
RUNNING_CHI2_MARGIN = 3 * MAX_HIT_CHI2


class SectorLink(Record):
    """The best continuation of one sector track."""

    next_track: int  # The index of the sector track that continues it, or NONE.
    cost: float  # The cost of that link, or infinity.


@routine
def _link_cost(tpc: TpcContext, estimate: RowEstimate, next_hits: IntArray) -> float:
    """Filters an estimate through the first hits of a candidate, and returns the cost of the link.

    It is −2 ln of their likelihood, less what hits on an exactly known track would have on average:
    the sum of χ² + ln(det R / det V) − 2, for the covariance R of a residual and the nominal
    covariance V of a hit on its plane. An outlier counts as OUTLIER_CHI2, and is not filtered. The
    cost is infinite if the track is lost, or if the χ² is too large or NaN, in the end or before.
    """
    total_chi2 = log_determinants = 0.0
    for k, hit in enumerate(next_hits):
        if not predict_on_row(tpc, estimate, tpc.hit_index.hits.plane[hit], estimate):
            return np.inf
        chi2, determinant = hit_chi2(tpc, estimate, hit)
        # This divides det 2πR by det 2πV = (2π)² (σᵤ σᵥ)².
        determinant /= 4 * np.pi**2 * tpc.planes[estimate.plane].sigma.prod() ** 2
        if chi2 < OUTLIER_CHI2:
            update_with_hit(tpc, estimate, hit)
        total_chi2 += min(chi2, OUTLIER_CHI2)
        log_determinants += np.log(determinant)
        if not total_chi2 < RUNNING_CHI2_MARGIN + MEAN_HIT_CHI2 * MAX_CHI2_RATIO * k:
            return np.inf
    if not total_chi2 < MEAN_HIT_CHI2 * MAX_CHI2_RATIO * len(next_hits) + MAX_HIT_CHI2:
        return np.inf
    return total_chi2 + log_determinants - MEAN_HIT_CHI2 * len(next_hits)


@routine
def _add_candidates_on_row(
    tpc: TpcContext,
    event: int,
    prediction: RowEstimate,
    track_of_hit: IntArray,
    candidates: IntArray,
    count: int,
) -> int:
    """Appends each sector track that has a marked hit within MAX_HIT_CHI2 of a prediction.

    `candidates` holds `count` at first. None is listed twice, or once it is full. Returns the new
    count.
    """
    hit_index = tpc.hit_index
    patch = hit_index.patches[event, prediction.plane]
    half_u, half_v = window_half_widths(tpc, prediction)
    for column in columns_near(patch, prediction.state[U], half_u):
        for hit in hits_near(hit_index, patch, column, prediction.state[V], half_v):
            is_new = track_of_hit[hit] != NONE and count < len(candidates)
            for candidate in candidates[:count]:
                is_new &= candidate != track_of_hit[hit]
            if is_new and hit_chi2(tpc, prediction, hit)[0] < MAX_HIT_CHI2:
                candidates[count] = track_of_hit[hit]
                count += 1
    return count


@routine
def _list_candidates(
    tpc: TpcContext,
    event: int,
    workspace: RowWorkspace,
    track_of_hit: IntArray,
    candidates: IntArray,
) -> int:
    """Lists the sector tracks that start where `workspace.current` is heading. Returns how many.

    The estimate moves outward and takes no hits. At a border it looks in both sectors, and goes on
    in the one that it passes further inside.
    """
    current, ahead, across = workspace.current, workspace.ahead, workspace.across_border
    count = rows_inside = 0
    while rows_inside < SEARCHED_ROWS:
        plane = tpc.rows[current.plane].next_row[OUTWARD]
        if plane == NONE or not predict_on_row(tpc, current, plane, ahead):
            break
        count = _add_candidates_on_row(tpc, event, ahead, track_of_hit, candidates, count)
        for axis in range(2):  # U and V.
            plane = row_across_border(tpc, ahead, axis)
            if plane != NONE and predict_on_row(tpc, current, plane, across):
                count = _add_candidates_on_row(tpc, event, across, track_of_hit, candidates, count)
                if distance_outside_row(tpc, across) < distance_outside_row(tpc, ahead):
                    workspace.ahead = across
        workspace.current = ahead  # This copies the record, which `current` is a view of.
        rows_inside += 1 if distance_outside_row(tpc, current) < 0 else 0
    return count


@kernel
def _find_links(
    tpc: TpcContext,
    sector_tracks: RecordArray[SectorTrack],
    sector_hits: IntArray,
    track_of_hit: IntArray,
    workspace: RowWorkspace,
    candidates: IntArray,
    links: RecordArray[SectorLink],
) -> None:
    """Writes the best link of each sector track.

    `track_of_hit` has an entry for each hit. It is the index of a sector track if the hit is among
    that track's first MARKED_HITS, and else NONE. `candidates` is a workspace.
    """
    for index, track in enumerate(sector_tracks):
        end_hits = sector_hits[index, max(track.hit_count - FITTED_HITS, 0) : track.hit_count]
        link = links[index]
        link.next_track, link.cost = NONE, np.inf
        if tpc.rows[tpc.hit_index.hits.plane[end_hits[-1]]].next_row[OUTWARD] == NONE:
            continue  # It ends on the outermost row.
        start_estimate(tpc, end_hits, workspace.current)
        for hit in end_hits:
            filter_hit(tpc, workspace.current, hit)
        workspace.at_last_hit = workspace.current
        count = _list_candidates(tpc, track.event, workspace, track_of_hit, candidates)
        for candidate in candidates[:count]:
            workspace.current = workspace.at_last_hit
            tested_count = min(sector_tracks[candidate].hit_count, TESTED_HITS)
            next_hits = sector_hits[candidate, :tested_count]
            cost = _link_cost(tpc, workspace.current, next_hits)
            if cost < link.cost and candidate != index:
                link.next_track, link.cost = candidate, cost


def link_sector_tracks(
    tpc: TpcContext, sector_tracks: RecordArray[SectorTrack], sector_hits: IntArray
) -> tuple[IntArray, IntArray]:
    """Returns the sector tracks that start a track, and for every one the next or NONE.

    If several link to the same one, the link of lowest cost holds.
    """
    count = len(sector_tracks)
    track_of_hit = np.full(len(tpc.hit_index.taken), NONE, np.int32)
    track_of_hit[sector_hits[:, :MARKED_HITS]] = np.arange(count)[:, None]
    links, candidates = records(SectorLink, count), np.zeros(MAX_CANDIDATES, np.int64)
    workspace = records(RowWorkspace, 1)[0]
    _find_links(tpc, sector_tracks, sector_hits, track_of_hit, workspace, candidates, links)
    by_cost = np.argsort(links["cost"], kind="stable")
    # This gives the first, and so the cheapest, link to each. A link to NONE does no harm.
    continuations, best_links = np.unique(links["next_track"][by_cost], return_index=True)
    next_track = np.full(count, NONE)
    next_track[by_cost[best_links]] = continuations
    return np.setdiff1d(np.arange(count), continuations), next_track
