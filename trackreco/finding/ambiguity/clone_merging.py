"""Merges clones that a long gap has parted, as when a track passes through the beam hole.

Rough cuts on q/p and on one triplet choose pairs of short tracks. Whole Kalman fits then tell how
much the χ² grows if a pair is one track. Two tracks merge if that is little, and each is the
other's best partner.
"""

from functools import partial

import numpy as np

from trackreco.finding.following.extension import (
    DOWNSTREAM,
    UPSTREAM,
    CaWorkspace,
    absorb_track,
    fit_points,
    next_hit_station,
)
from trackreco.finding.methods.ca.refits import CaRefitter, change_in
from trackreco.finding.seeding.triplet_fit import QopEstimate, qop_chi2, qop_estimate_of
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.formula import append
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray, collect_records

MAX_CHI2_CHANGE = 25.0  # The cut on the χ² that merging adds, which has five degrees of freedom.
MAX_ROUGH_CHI2 = 25.0  # The cut on the two q/p, and that on the triplet across the gap.
ROUGH_QOP_ERROR = 0.1  # The relative error of q/p in the triplet's model, over a long gap.
MIN_TRACK_HITS = 3  # Every track has at least the hits of one cell.


class ClonePair(Record):
    """Two tracks that may be parts of one."""

    earlier: int  # The index of the track before the gap.
    later: int  # The index of the track after it.


@routine
def _may_merge(workspace: CaWorkspace, earlier: int, later: int) -> bool:
    """Returns whether two tracks pass the rough cuts.

    They must agree in q/p and share no station. And the last two hits of the earlier one must make
    a triplet with the next hit of the later.
    """
    found, points = workspace.found, workspace.points
    earlier_hits, later_hits = found.hits[earlier], found.hits[later]
    qop, variance = qop_estimate_of(found.tracks[earlier])
    prior = QopEstimate(qop, variance + (ROUGH_QOP_ERROR * qop) ** 2)
    if qop_chi2(prior, qop_estimate_of(found.tracks[later])) > MAX_ROUGH_CHI2:
        return False
    for station in range(len(earlier_hits)):
        if earlier_hits[station] != NONE and later_hits[station] != NONE:
            return False
    past_last_station = len(earlier_hits)
    near_station = next_hit_station(earlier_hits, past_last_station, UPSTREAM)
    far_station = next_hit_station(earlier_hits, near_station, UPSTREAM)
    later_station = next_hit_station(later_hits, near_station, DOWNSTREAM)
    if later_station == NONE:
        return False
    far, near = points[earlier_hits[far_station]], points[earlier_hits[near_station]]
    fit = fit_points(workspace, prior, far, near, points[later_hits[later_station]])
    return bool(fit.chi2 < MAX_ROUGH_CHI2)


@kernel
def _list_pairs(
    workspace: CaWorkspace,
    ending_early: IntArray,
    starting_late: IntArray,
    clone_pairs: RecordArray[ClonePair],
) -> int:
    """Writes the pairs of tracks of one event that pass the rough cuts, and returns their number.

    The tracks `ending_early` have no hit on the last station, and those `starting_late` none on the
    first. Both lists must be sorted by event. Pairs for which there is no room are only counted.
    """
    tracks, count = workspace.found.tracks, 0
    first = 0  # Where the present event begins in `starting_late`.
    for earlier in ending_early:
        event = tracks[earlier].event
        while first < len(starting_late) and tracks[starting_late[first]].event < event:
            first += 1
        for later in starting_late[first:]:
            if tracks[later].event != event:
                break
            if _may_merge(workspace, earlier, later):
                count = append(clone_pairs, count, ClonePair(earlier, later))
    return count


@kernel
def _merge_pairs(workspace: CaWorkspace, clone_pairs: RecordArray[ClonePair]) -> None:
    """Gives the earlier track of each pair the hits of the later."""
    for pair in clone_pairs:
        absorb_track(workspace, pair.earlier, pair.later)


def _mutually_best(paired_tracks: IntArray, chi2_change: FloatArray, track_count: int) -> IntArray:
    """Returns the pairs that pass the cut and are the best for both their tracks.

    In a tie, none is. `paired_tracks` has the earlier tracks in one row, and the later in another.
    """
    good = np.flatnonzero(chi2_change < MAX_CHI2_CHANGE)
    lowest_change = np.full(track_count, np.inf)
    np.minimum.at(lowest_change, paired_tracks[:, good].ravel(), np.tile(chi2_change[good], 2))
    best = good[(lowest_change[paired_tracks[:, good]] == chi2_change[good]).all(axis=0)]
    uses = np.bincount(paired_tracks[:, best].ravel(), minlength=track_count)
    return np.array(best[(uses[paired_tracks[:, best]] == 1).all(axis=0)])


def merge_clones(workspace: CaWorkspace, refitter: CaRefitter) -> None:
    """Merges the pairs of tracks that are one. The later track of each is left without hits."""
    found = workspace.found
    has_hit = found.hits != NONE
    track_count, station_count = has_hit.shape
    hit_counts = np.count_nonzero(has_hit, axis=1)
    # A track must leave room for a partner's hits.
    short = np.flatnonzero((hit_counts > 0) & (hit_counts <= station_count - MIN_TRACK_HITS))
    short = short[np.argsort(found.tracks["event"][short], kind="stable")]
    ending_early, starting_late = short[~has_hit[short, -1]], short[~has_hit[short, 0]]
    clone_pairs = collect_records(
        ClonePair, track_count, partial(_list_pairs, workspace, ending_early, starting_late)
    )
    paired_tracks = np.array([clone_pairs["earlier"], clone_pairs["later"]])
    earlier_hits, later_hits = found.hits[paired_tracks]
    merged_hits = np.where(earlier_hits != NONE, earlier_hits, later_hits)  # They share no station.
    chi2_change = change_in(refitter.chi2, found.hits, paired_tracks, merged_hits)
    _merge_pairs(workspace, clone_pairs[_mutually_best(paired_tracks, chi2_change, track_count)])
