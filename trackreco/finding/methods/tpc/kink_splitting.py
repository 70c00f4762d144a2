"""Makes the TPC's tracks of linked sector tracks: splits them at kinks, and extends their ends.

A chain of sector tracks is filtered from both ends. Between any two hits, the two filters give
independent estimates of the track. Where they disagree most, as at a decay in flight, the chain is
split, and each part is tested in the same way. A part without a kink then takes free hits beyond
both its ends, in any sector.
"""

from typing import NamedTuple

import numpy as np

from trackreco.finding.following.row_following import (
    RowEstimate,
    RowWorkspace,
    TpcContext,
    filter_hit,
    follow_rows,
    predict_on_row,
    start_estimate,
)
from trackreco.finding.methods.tpc.sector_tracks import (
    COVARIANCE_INFLATION,
    SectorTrack,
    reverse_hits,
)
from trackreco.geometry.layers.sectors import INWARD, OUTWARD
from trackreco.kalman.gain_matrix import inflate_covariance
from trackreco.numerics.algebra import invert
from trackreco.numerics.arrays import IntArray, Real
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Flag, RecordArray, records

KINK_CHI2 = 32.0  # A track is split where its two filters disagree by a larger χ².
MIN_SIDE_HITS = 3  # The filters are compared only where each has had at least so many hits.
RESTART_INFLATION = 20 * COVARIANCE_INFLATION  # With it, the inward filter forgets the outward one.
NO_INFLATION = 1.0  # With this factor, `inflate_covariance` is a plain copy of an estimate.
MIN_QOP_VARIANCE = 1e-12  # [1/GeV²] It keeps a covariance regular where q/p is stated.
NO_KINK = 0  # In place of the number of hits before a kink.


class TpcTrack(RowEstimate):
    """A whole track in the TPC, with the estimate on its innermost hit."""

    event: int  # The index of its event.
    hit_count: int  # How many hits it has.
    may_start_inside: Flag  # Whether it may come from further in than the TPC.


class _SplitWorkspace(NamedTuple):
    """What splitting one chain of sector tracks needs."""

    estimates: RowWorkspace  # The estimates for filtering and following.
    outward: RecordArray[RowEstimate]  # For each hit, the estimate from it and those before it.
    chain_hits: IntArray  # The hits of the chain, going outward.
    part_stops: IntArray  # A stack of the ends of the parts that are yet to be tested.


@formula
def _kink_chi2(one: RowEstimate, other: RowEstimate) -> Real:
    """Returns dᵀ·(C₁ + C₂)⁻¹·d for the difference d of two independent estimates on one row.

    MIN_QOP_VARIANCE is added to the variance of q/p in C₁ + C₂.
    """
    difference, covariance = one.state - other.state, one.covariance + other.covariance
    return difference @ invert(covariance + np.diag([0, 0, 0, 0, MIN_QOP_VARIANCE]))[0] @ difference


@routine
def _find_kink(tpc: TpcContext, workspace: _SplitWorkspace, track_hits: IntArray) -> int:
    """Returns how many of these hits come before the worst kink, or NO_KINK.

    The hits run outward. If a filter loses the track on its way to hit k, the search ends. It
    returns the worst kink so far if there is one, and else cuts just inside hit k, whatever
    MIN_SIDE_HITS is. For k = 0 it cuts just outside, so that neither part is empty.

    After NO_KINK, `workspace.outward` is filled, and the current estimate is that of the inward
    filter on the first hit.
    """
    estimate, worst_chi2, hits_before = workspace.estimates.current, KINK_CHI2, NO_KINK
    start_estimate(tpc, track_hits, estimate)
    for k, hit in enumerate(track_hits):
        if filter_hit(tpc, estimate, hit) == np.inf:
            return max(k, 1)
        workspace.outward[k] = estimate  # This copies the record.
    store(estimate, inflate_covariance(estimate, RESTART_INFLATION))
    for k in range(len(track_hits) - 1, -1, -1):
        # A kink after hit k has k + 1 hits before it. The inward filter has had only the others.
        if MIN_SIDE_HITS <= k + 1 <= len(track_hits) - MIN_SIDE_HITS:
            # This moves the estimate to the row of hit k, so `filter_hit` below only updates it.
            # The returned flag is ignored, so a track is not lost here for being too steep. One
            # that misses the row gets a χ² of NaN, which is no kink, and `filter_hit` returns ∞.
            predict_on_row(tpc, estimate, workspace.outward[k].plane, estimate)
            chi2 = _kink_chi2(estimate, workspace.outward[k])
            if chi2 > worst_chi2:
                worst_chi2, hits_before = chi2, k + 1
        if filter_hit(tpc, estimate, track_hits[k]) == np.inf:
            # The step that failed is from hit k + 1 to k, but a cut at k > 0 leaves both in the
            # outer part. If the step fails again when that is tested, hit k is cut off alone.
            return hits_before if hits_before != NO_KINK else max(k, 1)
    return hits_before


@routine
def _extend_part(
    tpc: TpcContext,
    workspace: _SplitWorkspace,
    part: IntArray,
    track: TpcTrack,
    track_hits: IntArray,
) -> None:
    """Makes a track of a part in which `_find_kink` has just found none, and takes its hits.

    It is followed inward and then outward, from the estimates that `_find_kink` has left.
    `track_hits` gets its hits, going outward and padded with NONE. A track `may_start_inside` if
    following it inward ends for lack of rows.
    """
    estimates, hit_count, crosses_borders = workspace.estimates, len(part), True
    for k in range(hit_count):  # `follow_rows` appends hits, so at first they must run inward.
        track_hits[k] = part[hit_count - 1 - k]
    hit_count, track.may_start_inside = follow_rows(
        tpc, track.event, INWARD, crosses_borders, estimates, track_hits, hit_count
    )
    # These two lines only copy `at_last_hit`, unchanged, into the fields that `track` inherits.
    store(track, inflate_covariance(estimates.at_last_hit, NO_INFLATION))
    track.plane = estimates.at_last_hit.plane
    reverse_hits(track_hits[:hit_count])
    estimates.current = workspace.outward[len(part) - 1]  # This copies the record.
    track.hit_count, _ = follow_rows(
        tpc, track.event, OUTWARD, crosses_borders, estimates, track_hits, hit_count
    )
    track_hits[track.hit_count :] = NONE
    for hit in track_hits[: track.hit_count]:
        tpc.hit_index.taken[hit] = True


@routine
def _collect_chain(
    sector_tracks: RecordArray[SectorTrack],
    sector_hits: IntArray,
    next_track: IntArray,
    first_track: int,
    chain_hits: IntArray,
) -> int:
    """Copies the hits of a chain's sector tracks, while they have room. Returns their number."""
    index, count = first_track, 0
    while index != NONE and count + sector_tracks[index].hit_count <= len(chain_hits):
        for hit in sector_hits[index, : sector_tracks[index].hit_count]:
            chain_hits[count] = hit
            count += 1
        index = next_track[index]
    return count


@kernel
def _split_chains(
    tpc: TpcContext,
    sector_tracks: RecordArray[SectorTrack],
    sector_hits: IntArray,
    first_tracks: IntArray,
    next_track: IntArray,
    min_hits: int,
    workspace: _SplitWorkspace,
    tracks: RecordArray[TpcTrack],
    track_hits: IntArray,
) -> int:
    """Writes a track for each part of a chain that has no kink and at least `min_hits`.

    A chain starts at one of `first_tracks`, and `next_track` leads through it. These are indices of
    sector tracks. Returns the number of tracks. The output must hold one for every `min_hits` hits.

    The hits of all sector tracks must be marked as taken already. That keeps a part from extending
    across its kink onto the hits of the next. The hits of a part that is too short stay taken.
    `min_hits` must be at least 2, so that a cut leaves hits on both sides. A chain is cut short
    before the first sector track that does not fit into `workspace.chain_hits`.
    """
    chain_hits, part_stops, count = workspace.chain_hits, workspace.part_stops, 0
    for first_track in first_tracks:
        part_stops[0] = _collect_chain(
            sector_tracks, sector_hits, next_track, first_track, chain_hits
        )
        # The parts are tested from the inside. The present one runs from hit `first` to the top of
        # the stack, which has `pending` entries. A kink pushes a nearer stop.
        first, pending = 0, 1
        while pending > 0:
            part = chain_hits[first : part_stops[pending - 1]]
            if len(part) >= min_hits:
                hits_before = _find_kink(tpc, workspace, part)
                if hits_before != NO_KINK:
                    part_stops[pending] = first + hits_before
                    pending += 1
                    continue
                tracks[count].event = sector_tracks[first_track].event
                _extend_part(tpc, workspace, part, tracks[count], track_hits[count])
                count += 1
            first, pending = first + len(part), pending - 1
    return count


def split_and_extend(
    tpc: TpcContext,
    sector_tracks: RecordArray[SectorTrack],
    sector_hits: IntArray,
    first_tracks: IntArray,
    next_track: IntArray,
    min_hits: int,
) -> tuple[RecordArray[TpcTrack], IntArray]:
    """Returns the tracks of the chains from `link_sector_tracks`, and a row of hits for each."""
    max_hits = sector_hits.shape[1] * 5 // 4  # A quarter more than the rows of a sector.
    max_tracks = int(sector_tracks["hit_count"].sum() // min_hits)
    workspace = _SplitWorkspace(
        records(RowWorkspace, 1)[0],
        records(RowEstimate, max_hits),
        np.zeros(max_hits, np.int32),
        np.zeros(max_hits + 1, int),
    )
    tracks, track_hits = records(TpcTrack, max_tracks), np.empty((max_tracks, max_hits), np.int32)
    chains = sector_tracks, sector_hits, first_tracks, next_track
    count = _split_chains(tpc, *chains, min_hits, workspace, tracks, track_hits)
    return tracks[:count], track_hits[:count]
