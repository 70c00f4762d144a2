"""Undoes the ghosts that two like tracks make of each other's strips.

If two tracks have nearly one momentum and cross the same double-sided sensors, the front strips of
each and the back strips of the other make two more tracks, which fit almost as well. The automaton
may take those, on all stations or on those to one side of where the tracks cross. No change of a
single hit mends that. So each such pair is refitted with the strips of one side swapped, on the
stations up to each one or from each one on. The swap that lowers their summed cost most is made.
"""

from functools import partial

import numpy as np

from trackreco.finding.ambiguity.hit_reassignment import HOLE_COST, set_hit
from trackreco.finding.following.extension import DOWNSTREAM, CaWorkspace, qop_prior
from trackreco.finding.methods.ca.refits import CaRefitter, change_in
from trackreco.finding.seeding.triplet_fit import qop_chi2
from trackreco.numerics.arrays import BoolArray, IntArray
from trackreco.numerics.formula import append
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, collect_records

MAX_QOP_CHI2 = 4.0  # Between the q/p of two tracks that may have swapped strips.
MIN_SWAPPED_STATIONS = 2  # A swap on one station is left to the reassignment of hits.
MAX_LOST_HITS = 1  # A swap may leave so many holes, where two strips do not cross.
MIN_TRACK_HITS = 3  # Every track has at least the hits of one cell.


class _Crossing(Record):
    """A point at which the strips of two tracks cross."""

    front: int  # The track that has its front strip.
    back: int  # The track that has its back strip.
    hit: int  # The index of the point.


@kernel
def _list_crossings(workspace: CaWorkspace, crossings: RecordArray[_Crossing]) -> int:
    """Writes the crossings of tracks of like q/p, as far as there is room, and counts them all."""
    found, count = workspace.found, 0
    for hit, point in enumerate(workspace.points):
        front, back = found.strip_owners[point.strips[0]], found.strip_owners[point.strips[1]]
        if front != back and front != NONE and back != NONE:
            one, other = found.tracks[front], found.tracks[back]
            if qop_chi2(qop_prior(one, DOWNSTREAM), qop_prior(other, DOWNSTREAM)) < MAX_QOP_CHI2:
                count = append(crossings, count, _Crossing(front, back, hit))
    return count


def _crossed_pairs(workspace: CaWorkspace) -> tuple[IntArray, IntArray]:
    """Returns the pairs of tracks whose strips cross on several stations, and those crossings.

    The first result has a row of two tracks for each pair. The second is indexed by the pair, by
    the track that has the front strip, and by the station, and holds a hit or NONE.
    """
    track_count, station_count = workspace.found.hits.shape
    crossings = collect_records(_Crossing, 2 * track_count, partial(_list_crossings, workspace))
    front, back, hits = crossings["front"], crossings["back"], crossings["hit"]
    keys = np.minimum(front, back) * track_count + np.maximum(front, back)
    keys, pair = np.unique(keys, return_inverse=True)
    crossed = np.full((len(keys), 2, station_count), NONE)
    crossed[pair, (front > back).astype(int), workspace.points["layer"][hits] % station_count] = (
        hits
    )
    is_kept = (crossed != NONE).all(axis=1).sum(axis=1) >= MIN_SWAPPED_STATIONS
    return np.column_stack(np.divmod(keys[is_kept], track_count)), crossed[is_kept]


def _swaps(hits: IntArray, crossed: IntArray) -> tuple[IntArray, IntArray]:
    """Returns the pair of each possible swap, and the hits that its two tracks would then have.

    `hits` are those that they have now, and are indexed like `crossed`.
    """
    up_to = np.tri(hits.shape[-1], dtype=bool)
    ranges = np.vstack([up_to, ~up_to[:-1]])
    have_both = (hits != NONE).all(axis=1)
    lost_hits = (have_both * (crossed == NONE).sum(axis=1)) @ ranges.T
    swapped_stations = (crossed != NONE).all(axis=1).astype(int) @ ranges.T
    is_possible = (lost_hits <= MAX_LOST_HITS) & (swapped_stations >= MIN_SWAPPED_STATIONS)
    pair, stations = np.nonzero(is_possible)
    is_swapped = (ranges[stations] & have_both[pair])[:, None]
    # Each track keeps either its front strips or its back strips.
    variants = [np.where(is_swapped, x[pair], hits[pair]) for x in (crossed, crossed[:, ::-1])]
    pair, swapped = np.tile(pair, 2), np.concatenate(variants)
    is_long_enough = ((swapped != NONE).sum(axis=2) >= MIN_TRACK_HITS).all(axis=1)
    return pair[is_long_enough], swapped[is_long_enough]


@kernel
def _apply_swaps(
    workspace: CaWorkspace, pairs: IntArray, swapped: IntArray, has_changed: BoolArray
) -> None:
    """Gives each pair of tracks these hits in turn, unless one of them has changed already."""
    for k, (one, other) in enumerate(pairs):
        if not has_changed[one] and not has_changed[other]:
            has_changed[one] = has_changed[other] = True
            for station in range(swapped.shape[2]):
                set_hit(workspace, other, station, NONE)  # It frees strips that `one` takes.
                set_hit(workspace, one, station, swapped[k, 0, station])
                set_hit(workspace, other, station, swapped[k, 1, station])


def swap_sides(workspace: CaWorkspace, refitter: CaRefitter) -> None:
    """Makes the swaps that lower the cost, the best first."""
    hits = workspace.found.hits
    pairs, crossed = _crossed_pairs(workspace)
    pair, swapped = _swaps(hits[pairs], crossed)
    pairs = pairs[pair]
    changes = change_in(refitter.cost, hits, pairs.ravel(), swapped.reshape(-1, hits.shape[1]))
    lost_hits = (swapped == NONE).sum(axis=(1, 2)) - (hits[pairs] == NONE).sum(axis=(1, 2))
    change = changes.reshape(-1, 2).sum(axis=1) + HOLE_COST * lost_hits
    better = np.flatnonzero(change < 0)
    ranked, has_changed = (
        better[np.argsort(change[better], kind="stable")],
        np.zeros(len(hits), bool),
    )
    _apply_swaps(workspace, pairs[ranked], swapped[ranked], has_changed)
