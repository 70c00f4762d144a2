"""Tracklet construction and selection (Gorbunov, section 5.3), which give the sector tracks.

A sector track is the part of a track that lies within one sector. Construction fits a tracklet with
the Kalman filter, and follows it inward and outward. Several may then have the same hits. Selection
lets the longest take theirs first.
"""

import numpy as np

from trackreco.finding.following.row_following import (
    MAX_HIT_CHI2,
    RowEstimate,
    RowWorkspace,
    TpcContext,
    filter_hit,
    follow_rows,
    start_estimate,
)
from trackreco.finding.seeding.tracklets import MIN_TRACKLET_HITS, Tracklet, mutual_neighbour
from trackreco.geometry.layers.sectors import INWARD, OUTWARD
from trackreco.kalman.gain_matrix import inflate_covariance
from trackreco.numerics.arrays import BoolArray, IntArray
from trackreco.numerics.formula import store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray

MIN_SECTOR_HITS = 10  # The fewest hits of a sector track.
# With a worse mean χ² than this, it needs twice as many. A long one is real, but may have a kink.
MAX_CHI2_PER_HIT = 4.0
OUTLIER_CHI2 = 2 * MAX_HIT_CHI2  # A hit with a larger predicted χ² does not belong to the track.
# The factor on the covariance where the filter turns round, to take the same hits again.
COVARIANCE_INFLATION = 50.0


class SectorTrack(Record):
    """The part of a track in one sector. Its hits, going outward, are a row of `sector_hits`."""

    event: int  # The index of its event.
    hit_count: int  # How many hits it has, or 0 once selection has dropped it.
    chi2_per_hit: float  # The mean χ² of the hits that it had before it was followed outward.


@routine
def reverse_hits(track_hits: IntArray) -> None:
    """Reverses the order of some hits in place."""
    for k in range(len(track_hits) // 2):
        track_hits[k], track_hits[-1 - k] = track_hits[-1 - k], track_hits[k]


@routine
def _refit(
    tpc: TpcContext, estimate: RowEstimate, track_hits: IntArray, stops_at_outlier: bool
) -> tuple[int, float]:
    """Filters an estimate through these hits, for as long as it can follow them.

    Returns how many it has followed, and the sum of their χ², each of which counts as at most
    OUTLIER_CHI2. If it stops at an outlier, the estimate is on that hit's row and includes it.
    """
    total_chi2 = 0.0
    for k, hit in enumerate(track_hits):
        chi2 = filter_hit(tpc, estimate, hit)
        if (chi2 > OUTLIER_CHI2 and stops_at_outlier) or chi2 == np.inf:
            return k, total_chi2
        total_chi2 += min(chi2, OUTLIER_CHI2)
    return len(track_hits), total_chi2


@routine
def _construct_track(
    tpc: TpcContext, event: int, workspace: RowWorkspace, track_hits: IntArray, hit_count: int
) -> tuple[int, float, int]:
    """Turns the `hit_count` hits of a tracklet, which run inward, into a sector track's, in place.

    It filters them inward, up to any outlier at which the chain has changed tracks, and follows the
    track further in. It then turns round, filters all hits outward, and follows it further out.

    The hits then run outward. Returns their number, which is 0 on failure, the mean χ² of those
    that it has filtered outward, and how many of the tracklet's hits it has used.
    """
    start_estimate(tpc, track_hits[:hit_count], workspace.current)
    used, fitted, chi2 = hit_count, hit_count, 0.0
    crosses_borders = False
    for direction in INWARD, OUTWARD:
        stops_at_outlier = direction == INWARD
        fitted, chi2 = _refit(tpc, workspace.current, track_hits[:hit_count], stops_at_outlier)
        if direction == INWARD:
            used = fitted
        if fitted < MIN_TRACKLET_HITS:
            return 0, 0.0, used
        hit_count, _ = follow_rows(
            tpc, event, direction, crosses_borders, workspace, track_hits, fitted
        )
        if direction == INWARD:
            reverse_hits(track_hits[:hit_count])
            workspace.current = workspace.at_last_hit
            store(workspace.current, inflate_covariance(workspace.current, COVARIANCE_INFLATION))
    return hit_count, chi2 / fitted, used


@kernel
def construct_sector_tracks(
    tpc: TpcContext,
    tracklets: RecordArray[Tracklet],
    links: IntArray,
    is_claimed: BoolArray,
    workspace: RowWorkspace,
    sector_tracks: RecordArray[SectorTrack],
    sector_hits: IntArray,
) -> int:
    """Makes sector tracks of the tracklets, in their order, and returns how many there are.

    Each marks its hits in `is_claimed`, and writes them to its row of `sector_hits`. `links` are
    those of `HitNeighbours`. A tracklet is followed only if MIN_SECTOR_HITS of its hits are not
    claimed, or else half of them and at least MIN_TRACKLET_HITS. Otherwise its track has been made
    already. One with a kink makes a track on each side of it.
    """
    count = 0
    for tracklet in tracklets:
        outermost = tracklet.outermost_hit
        while outermost != NONE and count < len(sector_tracks):
            track_hits, hit, hit_count, new_hits = sector_hits[count], outermost, 0, 0
            while hit != NONE:
                track_hits[hit_count] = hit
                hit_count += 1
                new_hits += 0 if is_claimed[hit] else 1
                hit = mutual_neighbour(links, hit, INWARD)
            if new_hits < max(hit_count / 2, MIN_TRACKLET_HITS) and new_hits < MIN_SECTOR_HITS:
                break
            hit_count, chi2_per_hit, used = _construct_track(
                tpc, tracklet.event, workspace, track_hits, hit_count
            )
            min_hits = MIN_SECTOR_HITS if chi2_per_hit < MAX_CHI2_PER_HIT else 2 * MIN_SECTOR_HITS
            if hit_count >= min_hits:
                for hit in track_hits[:hit_count]:
                    is_claimed[hit] = True
                store(sector_tracks[count], SectorTrack(tracklet.event, hit_count, chi2_per_hit))
                count += 1
            for _ in range(max(used, 1)):  # What is left of the tracklet gets its own turn.
                outermost = mutual_neighbour(links, outermost, INWARD)
    return count


@kernel
def select_sector_tracks(
    order: IntArray,
    is_taken: BoolArray,
    sector_tracks: RecordArray[SectorTrack],
    sector_hits: IntArray,
) -> None:
    """Lets each sector track, in this order, take those of its hits that are still free.

    `order` has indices of sector tracks. The free hits close up in the track's row, which is padded
    with NONE. If they are fewer than MIN_SECTOR_HITS, it takes none, and its count becomes 0.
    """
    for index in order:
        track, track_hits, free_count = sector_tracks[index], sector_hits[index], 0
        for hit in track_hits[: track.hit_count]:
            if not is_taken[hit]:
                track_hits[free_count] = hit
                free_count += 1
        track.hit_count = free_count if free_count >= MIN_SECTOR_HITS else 0
        track_hits[track.hit_count :] = NONE
        for hit in track_hits[: track.hit_count]:
            is_taken[hit] = True
