"""Completes tracks of the cellular automaton that a missing hit or a hard scatter cut short.

On each station where a track has no hit, the two hits before it predict a window. First, a track
that ends early looks there for the first hit of a later track, and absorbs that clone if they fit.
Then each track takes the best free point, going downstream and then upstream. A
`propagation_direction` is DOWNSTREAM, along the momentum, or UPSTREAM. "Before" is meant along it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.finding.iterations.ca import CaIteration
from trackreco.finding.methods.ca.evolution import END_COST, CaTrack, CaTracks
from trackreco.finding.seeding.space_point_index import (
    SpacePointIndex,
    is_in_window,
    make_space_point_index,
    points_in_row,
    rows_in_window,
)
from trackreco.finding.seeding.space_points import SpacePoint, are_in_time, assign_strips, is_free
from trackreco.finding.seeding.triplet_building import SKIP_COST
from trackreco.finding.seeding.triplet_fit import (
    QopEstimate,
    ScatteringModel,
    TripletFit,
    doublet_between,
    fit_triplet,
    last_point_cost,
    qop_chi2,
    qop_range,
    third_point_window,
)
from trackreco.numerics.arrays import FloatArray, IntArray, Real
from trackreco.numerics.formula import formula
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import RecordArray

DOWNSTREAM, UPSTREAM = 1, -1  # The steps towards later stations, and towards earlier ones.
MAX_HOLES = 2  # A track is extended across at most so many stations without a hit.
QOP_DRIFT = 0.03  # The relative change of q/p along a track, by energy loss and the model's errors.
MAX_MERGE_CHI2 = 16.0  # The cut on merging two tracks.
HARD_SCATTER_FACTOR = 200.0  # On that cut, for the one kink at which the two were torn apart.


class CaWorkspace(NamedTuple):
    """What the steps that improve the automaton's tracks read and change."""

    points: RecordArray[SpacePoint]  # Indexed by hit, whether that is free or not.
    x_over_x0: FloatArray  # The material of a kink, by its first, middle and last station.
    iteration: CaIteration  # The cuts.
    found: CaTracks  # The tracks so far.


@routine
def next_hit_station(track_hits: IntArray, station: int, step: int) -> int:
    """Returns the next station with a hit, going DOWNSTREAM or UPSTREAM from this one, or NONE.

    `station` itself is not looked at, and may lie one step outside the stack.
    """
    station += step
    while 0 <= station < len(track_hits) and track_hits[station] == NONE:
        station += step
    return station if 0 <= station < len(track_hits) else NONE


@formula
def qop_prior(track: CaTrack, propagation_direction: Real) -> QopEstimate:
    """Returns what a track's q/p says about a further kink of it, with QOP_DRIFT added.

    Going backward, a track bends as if its charge were the opposite.
    """
    return QopEstimate(
        track.qop * propagation_direction, track.variance + (QOP_DRIFT * track.qop) ** 2
    )


@subroutine
def fit_points(
    workspace: CaWorkspace,
    prior: QopEstimate,
    first: SpacePoint,
    middle: SpacePoint,
    last: SpacePoint,
) -> TripletFit:
    """Returns the fit of three points of one event, with the material of their stations."""
    station_count = len(workspace.x_over_x0)  # Each axis of this table runs over the stations.
    layer_offset = first.layer - first.layer % station_count  # The event's layer of station 0.
    x_over_x0 = workspace.x_over_x0[
        first.layer - layer_offset, middle.layer - layer_offset, last.layer - layer_offset
    ]
    scattering = ScatteringModel(x_over_x0, workspace.iteration.mass, workspace.iteration.max_qop)
    return fit_triplet(doublet_between(first, middle), last, prior, scattering)


@routine
def _merge_chi2(
    workspace: CaWorkspace,
    prior: QopEstimate,
    far: SpacePoint,
    near: SpacePoint,
    later_first: SpacePoint,
    station: int,
) -> float:
    """Returns the χ² of joining a track that ends with `far` and `near` to a later track.

    The later track owns `later_first`, which lies on `station`. The result is ∞ if that is no
    longer its first point, or if the χ² between the two q/p is above MAX_MERGE_CHI2.

    The joint has two kinks. A scatter keeps the momentum and happens at a station, so it leaves one
    of them ordinary. A decay in flight seldom does either. So the result is

        max(χ² of the better kink + χ² between the q/p, χ² of the worse kink / HARD_SCATTER_FACTOR)
    """
    later = workspace.found.strip_owners[later_first.strips[0]]
    later_hits = workspace.found.hits[later]
    later_prior = qop_prior(workspace.found.tracks[later], DOWNSTREAM)
    momentum_chi2 = qop_chi2(prior, later_prior)
    if momentum_chi2 > MAX_MERGE_CHI2 or next_hit_station(later_hits, station, UPSTREAM) != NONE:
        return np.inf
    first_chi2 = fit_points(workspace, prior, far, near, later_first).chi2
    later_second = workspace.points[later_hits[next_hit_station(later_hits, station, DOWNSTREAM)]]
    second_chi2 = fit_points(workspace, later_prior, near, later_first, later_second).chi2
    ordinary, hard = min(first_chi2, second_chi2), max(first_chi2, second_chi2)
    return float(max(ordinary + momentum_chi2, hard / HARD_SCATTER_FACTOR))


@routine
def _best_hit(
    workspace: CaWorkspace,
    candidates: SpacePointIndex,
    track: int,
    station: int,
    propagation_direction: int,
    merging: bool,
) -> int:
    """Returns the hit on a station that best continues a track's two hits before it, or NONE.

    When `merging`, the candidates are the first hits of other tracks, and the lowest χ² of the
    joint wins if it is below MAX_MERGE_CHI2. Otherwise they are points that were free at the start,
    and the lowest cost wins. With the holes that it leaves, that cost must be below END_COST.
    """
    found, iteration = workspace.found, workspace.iteration
    track_hits = found.hits[track]
    station_count = len(track_hits)
    layer = candidates.layers[found.tracks[track].event * station_count + station]
    near_station = next_hit_station(track_hits, station, -propagation_direction)
    if near_station == NONE:
        return NONE
    far_station = next_hit_station(track_hits, near_station, -propagation_direction)
    holes = abs(station - near_station) - 1
    if layer.point_count == 0 or far_station == NONE or holes > MAX_HOLES:
        return NONE
    if merging and next_hit_station(track_hits, station, DOWNSTREAM) != NONE:
        return NONE  # The track does not end here.
    best = NONE
    lowest = MAX_MERGE_CHI2 if merging else END_COST - SKIP_COST * holes
    far = workspace.points[track_hits[far_station]]
    near = workspace.points[track_hits[near_station]]
    prior = qop_prior(found.tracks[track], propagation_direction)
    # When merging, the window must be wide enough for the hard scatter.
    max_chi2 = MAX_MERGE_CHI2 * HARD_SCATTER_FACTOR if merging else iteration.max_chi2
    low_qop, high_qop = qop_range(prior, iteration.max_chi2, np.inf)
    x_over_x0 = workspace.x_over_x0[far_station, near_station, station]
    scattering = ScatteringModel(x_over_x0, iteration.mass, iteration.max_qop)
    window = third_point_window(
        doublet_between(far, near), layer, low_qop, high_qop, scattering, max_chi2
    )
    for row in rows_in_window(layer, window):
        for index in points_in_row(candidates, layer, row, window):
            point, cost = candidates.points[index], np.inf
            if not (is_in_window(point, window) > 0 and are_in_time(point, near)):
                continue
            if merging:
                cost = _merge_chi2(workspace, prior, far, near, point, station)
            elif is_free(point, found.strip_owners):
                fit = fit_points(workspace, prior, far, near, point)
                cost = last_point_cost(fit, point) if fit.chi2 < max_chi2 else np.inf
            if cost < lowest:
                best, lowest = point.hit, cost
    return best


@routine
def absorb_track(workspace: CaWorkspace, track: int, other: int) -> None:
    """Gives a track all hits of another, which is left without any."""
    hits = workspace.found.hits
    for station, hit in enumerate(hits[other]):
        if hit != NONE:
            hits[track, station], hits[other, station] = hit, NONE
            assign_strips(workspace.points[hit], workspace.found.strip_owners, track)


@kernel
def _extend_tracks(
    workspace: CaWorkspace,
    candidates: SpacePointIndex,
    tracks: IntArray,
    propagation_direction: int,
    merging: bool,
) -> None:
    """Gives each of these tracks the best candidate on each station where it has no hit.

    When `merging`, the candidates are first hits of other tracks, which are absorbed whole.
    """
    hits, strip_owners = workspace.found.hits, workspace.found.strip_owners
    station_count = hits.shape[1]
    for track in tracks:
        for passed in range(2, station_count):  # The stations before, which must hold two hits.
            station = passed if propagation_direction == DOWNSTREAM else station_count - 1 - passed
            if hits[track, station] != NONE:
                continue
            hit = _best_hit(workspace, candidates, track, station, propagation_direction, merging)
            if hit != NONE and merging:
                absorb_track(workspace, track, strip_owners[workspace.points[hit].strips[0]])
            elif hit != NONE:
                hits[track, station] = hit
                assign_strips(workspace.points[hit], strip_owners, track)


@kernel
def _list_incomplete(
    hits: IntArray, incomplete: IntArray, late_first_hits: IntArray
) -> tuple[int, int]:
    """Lists the tracks with some hits but not all, and the first hits of those that start late.

    `hits` has a row for each track. One starts late if it has no hit on stations 0 and 1, which
    leaves room for two hits of an earlier clone. Returns the lengths of both lists.
    """
    incomplete_count = late_count = 0
    for track in range(len(hits)):
        track_hits, hit_count = hits[track], 0
        for hit in track_hits:
            hit_count += 1 if hit != NONE else 0
        if 0 < hit_count < len(track_hits):
            incomplete[incomplete_count] = track
            incomplete_count += 1
            first_station = next_hit_station(track_hits, -1, DOWNSTREAM)  # From before station 0.
            if first_station >= 2:
                late_first_hits[late_count] = track_hits[first_station]
                late_count += 1
    return incomplete_count, late_count


def complete_tracks(
    workspace: CaWorkspace, free_points: SpacePointIndex, station_areas: FloatArray, first: int
) -> None:
    """Merges clones, and then adds free points. A wrong hit at a joint would prevent a merge.

    Only the tracks from the index `first` on look for free points.
    """
    tracks, late_first_hits = np.empty((2, len(workspace.found.tracks)), np.int64)
    track_count, late_count = _list_incomplete(workspace.found.hits, tracks, late_first_hits)
    tracks, late_first_hits = tracks[:track_count], late_first_hits[:late_count]
    late_starts = make_space_point_index(
        workspace.points, late_first_hits, len(free_points.layers), station_areas
    )
    _extend_tracks(workspace, late_starts, tracks, DOWNSTREAM, merging=True)
    tracks = tracks[np.searchsorted(tracks, first) :]
    _extend_tracks(workspace, free_points, tracks, DOWNSTREAM, merging=False)
    _extend_tracks(workspace, free_points, tracks, UPSTREAM, merging=False)
