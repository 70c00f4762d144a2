"""Settles which track gets a disputed hit or strip, by the cost of whole Kalman fits.

The track that is selected first takes the strips that suit it best, though one may be its
neighbour's. Here each track is refitted with each other hit that it could have: its alternatives.
It takes a better one if that is free. If another track has it, the two change together, provided
that the other has an alternative too and the sum of their costs falls.

The hits are numbered like the points of `all_points`, so one index serves for a hit and its point.
"""

from functools import partial

import numpy as np

from trackreco.finding.following.extension import (
    DOWNSTREAM,
    UPSTREAM,
    CaWorkspace,
    fit_points,
    next_hit_station,
    qop_prior,
)
from trackreco.finding.iterations.ca import CaIteration
from trackreco.finding.methods.ca.refits import CaRefitter, change_in
from trackreco.finding.seeding.simd_queue import (
    ALL_WANTED,
    FIRST,
    LAST,
    MIDDLE,
    CombinationLanes,
    batch_size,
    drop_ready_batches,
    make_queue,
    queue_extensions,
    ready_batches,
)
from trackreco.finding.seeding.space_point_index import (
    SearchWindow,
    SpacePointIndex,
    SpacePointLayer,
)
from trackreco.finding.seeding.space_points import SpacePointLanes, assign_strips, is_free
from trackreco.finding.seeding.triplet_fit import (
    ScatteringModel,
    doublet_between,
    fit_triplet,
    qop_estimate_of,
    qop_range,
    third_point_window,
)
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import BoolArray, IntArray, Real, int64
from trackreco.numerics.formula import append, formula, scratch
from trackreco.numerics.gather_scatter import gather
from trackreco.numerics.jagged import NONE, offsets_from_parents
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Float32,
    Int32,
    Record,
    RecordArray,
    as_records,
    collect_records,
    records,
)
from trackreco.numerics.simd import FLOAT32_LANES, pop_lane, positive_lanes

MAX_ROUNDS = 4  # A track changes at most one hit in each.
HOLE_COST = 20.0  # By how much a track's cost may grow for a hit that fills a hole.
DOUBT_COST = (
    2.0  # A rival that is worse by less than this is the true hit in over one case in four.
)
IN_BETWEEN_FACTOR = 2.0  # On the χ² cut, for a second triplet, which is only to spare fits.
MAX_STATION_DISTANCE = 2  # A track's hits predict no station that is further away than this.
ALTERNATIVES_PER_TRACK = 8  # A first guess at the size of their list.


class _TrackDoublet(Record):
    """Two successive hits of a track, which predict where it crosses a layer."""

    layer: Int32  # The layer on which a hit is looked for.
    near: Int32  # The hit that is nearer to that layer.
    far: Int32  # The other hit.
    qop: Float32  # [1/GeV] The track's q/p, with the opposite sign if the layer lies upstream.
    variance: Float32  # [1/GeV²] The variance of that q/p.
    x_over_x0: Float32  # The material that scatters into the kink at the nearer hit.


class HitAlternative(Record):
    """A hit that a track could have on one station, in place of its own hit or of a hole."""

    track: int  # The index of the track.
    station: int  # The station of the hit.
    hit: int  # The index of the hit.
    cost_change: float  # What it would add to the track's cost, less HOLE_COST if it fills a hole.


@kernel
def _list_doublets(
    workspace: CaWorkspace,
    layers: RecordArray[SpacePointLayer],
    tracks: IntArray,
    doublets: RecordArray[_TrackDoublet],
) -> int:
    """Writes a doublet for each station of each of these tracks, and returns their number.

    It has the two hits before the station, or else the two after it. A station gets none if it has
    neither, or if the nearer hit is more than MAX_STATION_DISTANCE away. The track's own hit on the
    station plays no part.
    """
    count = 0
    for track in tracks:
        track_hits, ca_track = workspace.found.hits[track], workspace.found.tracks[track]
        station_count = len(track_hits)
        for station in range(station_count):
            own_points = 0 if track_hits[station] == NONE else 1
            if layers[ca_track.event * station_count + station].point_count == own_points:
                continue  # There is nothing else to take.
            for propagation_direction in 1, -1:  # Downstream, and failing that upstream.
                back = -propagation_direction  # From the station to the hits that predict it.
                near_station, far_station = next_hit_station(track_hits, station, back), NONE
                if near_station != NONE:
                    far_station = next_hit_station(track_hits, near_station, back)
                if far_station != NONE:
                    break
            if far_station != NONE and abs(station - near_station) <= MAX_STATION_DISTANCE:
                doublet = doublets[count]
                doublet.layer = ca_track.event * station_count + station
                doublet.near, doublet.far = track_hits[near_station], track_hits[far_station]
                doublet.x_over_x0 = workspace.x_over_x0[far_station, near_station, station]
                doublet.qop, doublet.variance = qop_prior(ca_track, propagation_direction)
                count += 1
    return count


@formula
def _search_windows(
    batch: CombinationLanes,
    far: SpacePointLanes,
    near: SpacePointLanes,
    layer: SpacePointLayer,
    iteration: CaIteration,
) -> SearchWindow:
    """Returns the window of each doublet on a layer, over the range of its track's q/p."""
    low_qop, high_qop = qop_range(qop_estimate_of(batch), iteration.max_chi2, np.inf)
    scattering = ScatteringModel(batch.x_over_x0, iteration.mass, iteration.max_qop)
    doublet = doublet_between(far, near)
    return third_point_window(doublet, layer, low_qop, high_qop, scattering, iteration.max_chi2)


@formula
def _is_compatible(
    batch: CombinationLanes,
    far: SpacePointLanes,
    near: SpacePointLanes,
    last: SpacePointLanes,
    iteration: CaIteration,
) -> Real:
    """Returns 1 for each triplet that passes the χ² cut at its track's q/p, and else 0."""
    scattering = ScatteringModel(batch.x_over_x0, iteration.mass, iteration.max_qop)
    fit = fit_triplet(doublet_between(far, near), last, qop_estimate_of(batch), scattering)
    return where(fit.chi2 < iteration.max_chi2, 1.0, 0.0)


@routine
def _fits_in_between(workspace: CaWorkspace, track: int, station: int, hit: int) -> bool:
    """Returns whether a hit also passes the triplet with the track's hits to either side of it.

    That is a tighter test than the one that found it, and spares many whole fits.
    """
    track_hits, points = workspace.found.hits[track], workspace.points
    prior = qop_prior(workspace.found.tracks[track], DOWNSTREAM)
    before = next_hit_station(track_hits, station, UPSTREAM)
    after = next_hit_station(track_hits, station, DOWNSTREAM)
    if before == NONE or after == NONE:
        return True
    earlier, later = points[track_hits[before]], points[track_hits[after]]
    fit = fit_points(workspace, prior, earlier, points[hit], later)
    return bool(fit.chi2 < IN_BETWEEN_FACTOR * workspace.iteration.max_chi2)


@routine
def _add_alternatives(
    workspace: CaWorkspace,
    batch: CombinationLanes,
    size: int,
    alternatives: RecordArray[HitAlternative],
    count: int,
) -> int:
    """Fits a batch of `size` triplets, and appends an alternative for each that passes the cut.

    A track's own hit is no alternative, and neither is one whose strips two other tracks have.
    `cost_change` is 0 until the whole fit. Returns the new number of alternatives.
    """
    points, found = workspace.points, workspace.found
    far, near, last = scratch(SpacePointLanes), scratch(SpacePointLanes), scratch(SpacePointLanes)
    gather(far, points, batch.points[FIRST])
    gather(near, points, batch.points[MIDDLE])
    gather(last, points, batch.points[LAST])
    is_compatible = _is_compatible(batch, far, near, last, workspace.iteration)
    used_lane_bits = (1 << size) - 1  # Bit n stands for lane n, and the lowest `size` are set.
    lane_bits = positive_lanes(is_compatible) & used_lane_bits
    station_count = found.hits.shape[1]
    while lane_bits != 0:
        lane, lane_bits = pop_lane(lane_bits)
        # The queue does not carry the track. It is the owner of the nearer hit's strips.
        track = found.strip_owners[points[batch.points[MIDDLE, lane]].strips[0]]
        hit = batch.points[LAST, lane]
        station = points[hit].layer - found.tracks[track].event * station_count
        front_owner, back_owner = _strip_owners_of(workspace, hit, track)
        has_two_owners = NONE != front_owner != back_owner != NONE
        is_other = hit != found.hits[track, station] and not has_two_owners
        if is_other and _fits_in_between(workspace, track, station, hit):
            count = append(alternatives, count, HitAlternative(track, station, hit, 0.0))
    return count


@routine
def _pack_batch(doublets: RecordArray[_TrackDoublet], first: int, batch: CombinationLanes) -> int:
    """Fills a batch with the doublets from `first` on that share a layer, and returns how many.

    The doublets must be sorted by layer. The lanes that are left over repeat the last one taken.
    """
    size = 0
    for lane in range(FLOAT32_LANES):
        if first + lane < len(doublets) and doublets[first + lane].layer == doublets[first].layer:
            size += 1
        doublet = doublets[first + size - 1]
        batch.points[FIRST, lane], batch.points[MIDDLE, lane] = doublet.far, doublet.near
        batch.qop[lane], batch.variance[lane] = doublet.qop, doublet.variance
        batch.x_over_x0[lane] = doublet.x_over_x0
    return size


@kernel
def _list_alternatives(
    workspace: CaWorkspace,
    all_points: SpacePointIndex,
    doublets: RecordArray[_TrackDoublet],
    queue: RecordArray[CombinationLanes],
    alternatives: RecordArray[HitAlternative],
) -> int:
    """Writes the alternatives that the doublets find, as far as there is room, and counts them all.

    The doublets must be sorted by layer. `queue` is workspace for the triplets that await a fit.
    """
    batch: CombinationLanes = scratch(CombinationLanes)
    far, near = scratch(SpacePointLanes), scratch(SpacePointLanes)
    done = queued = count = 0  # Doublets searched, triplets in the queue, and alternatives.
    while done < len(doublets):
        layer, size = all_points.layers[doublets[done].layer], _pack_batch(doublets, done, batch)
        done += size
        gather(far, all_points.points, batch.points[FIRST])
        gather(near, all_points.points, batch.points[MIDDLE])
        windows = _search_windows(batch, far, near, layer, workspace.iteration)
        queued, _ = queue_extensions(
            all_points, layer, windows, ALL_WANTED, batch, size, LAST, queue, queued
        )
        flush = done == len(doublets)
        for k in ready_batches(queued, flush):
            triplet_count = batch_size(queued, k)
            count = _add_alternatives(workspace, queue[k], triplet_count, alternatives, count)
        queued = drop_ready_batches(queue, queued, flush)
    return count


@routine
def _strip_owners_of(workspace: CaWorkspace, hit: int, ignored_track: int) -> tuple[int, int]:
    """Returns the tracks that have a hit's two strips. A strip of `ignored_track` gives NONE."""
    strips, strip_owners = workspace.points[hit].strips, workspace.found.strip_owners
    front, back = strip_owners[strips[0]], strip_owners[strips[1]]
    return NONE if front == ignored_track else front, NONE if back == ignored_track else back


@routine
def set_hit(workspace: CaWorkspace, track: int, station: int, hit: int) -> None:
    """Frees a track's hit on a station, and gives it this one, or a hole if that is NONE."""
    hits, strip_owners = workspace.found.hits, workspace.found.strip_owners
    if hits[track, station] != NONE:
        assign_strips(workspace.points[hits[track, station]], strip_owners, NONE)
    if hit != NONE:
        assign_strips(workspace.points[hit], strip_owners, track)
    hits[track, station] = hit


@routine
def _best_exchange(
    workspace: CaWorkspace,
    wanted: HitAlternative,
    alternatives: RecordArray[HitAlternative],
    offsets: IntArray,
) -> tuple[int, int, float]:
    """Returns what it takes to give a track the hit that it wants. It changes nothing.

    That is the other track that has a strip of the hit, or NONE; the best free alternative that the
    other then has; and the change in their summed cost. The change is ∞ if the other has no such
    alternative, or if the strips belong to two other tracks.
    """
    track, station, hits = wanted.track, wanted.station, workspace.found.hits
    front_owner, back_owner = _strip_owners_of(workspace, wanted.hit, track)
    owner = int64(back_owner if front_owner == NONE else front_owner)
    if owner == NONE:
        return owner, int64(NONE), wanted.cost_change
    if back_owner != NONE and back_owner != owner:
        return owner, int64(NONE), np.inf
    old_hit, owner_old_hit = hits[track, station], hits[owner, station]
    # The change is made on trial, since it decides which strips are free for the owner.
    set_hit(workspace, owner, station, NONE)
    set_hit(workspace, track, station, wanted.hit)
    best, lowest_change = int64(NONE), np.inf
    for alternative in alternatives[offsets[owner] : offsets[owner + 1]]:
        is_better = alternative.station == station and alternative.cost_change < lowest_change
        if is_better and is_free(workspace.points[alternative.hit], workspace.found.strip_owners):
            best, lowest_change = alternative.hit, alternative.cost_change
    set_hit(workspace, track, station, old_hit)
    set_hit(workspace, owner, station, owner_old_hit)
    return owner, best, wanted.cost_change + lowest_change


@kernel
def _apply_alternatives(
    workspace: CaWorkspace,
    alternatives: RecordArray[HitAlternative],
    offsets: IntArray,
    ranked: IntArray,
    has_changed: BoolArray,
) -> None:
    """Tries the `ranked` alternatives in turn, and marks the tracks that change.

    `alternatives` are sorted by track, and `offsets` are those of each track's. `ranked` holds the
    indices of those that lower a cost, best first. A track changes only once, because that outdates
    its other alternatives.
    """
    for index in ranked:
        wanted = alternatives[index]
        if has_changed[wanted.track]:
            continue
        owner, owner_hit, change = _best_exchange(workspace, wanted, alternatives, offsets)
        if change < 0 and (owner == NONE or not has_changed[owner]):
            if owner != NONE:
                set_hit(workspace, owner, wanted.station, NONE)
            set_hit(workspace, wanted.track, wanted.station, wanted.hit)
            has_changed[wanted.track] = True
            if owner != NONE:
                set_hit(workspace, owner, wanted.station, owner_hit)
                has_changed[owner] = True


@kernel
def _mark_doubtful(
    workspace: CaWorkspace,
    alternatives: RecordArray[HitAlternative],
    offsets: IntArray,
    tracks: IntArray,
    max_change: float,
    is_doubtful: BoolArray,
) -> None:
    """Marks those of these tracks that could as well have another point on one of their strips."""
    strip_owners = workspace.found.strip_owners
    for track in tracks:
        for rival in alternatives[offsets[track] : offsets[track + 1]]:
            strips = workspace.points[rival.hit].strips
            if strip_owners[strips[0]] == track or strip_owners[strips[1]] == track:
                _, _, change = _best_exchange(workspace, rival, alternatives, offsets)
                is_doubtful[track] |= change < max_change


def _find_alternatives(
    workspace: CaWorkspace, all_points: SpacePointIndex, refitter: CaRefitter, tracks: IntArray
) -> RecordArray[HitAlternative]:
    """Returns the alternatives of these tracks, each with the change of cost from a whole fit."""
    hits = workspace.found.hits
    doublets = as_records(_TrackDoublet, np.empty(len(tracks) * hits.shape[1], _TrackDoublet.dtype))
    doublets = doublets[: _list_doublets(workspace, all_points.layers, tracks, doublets)]
    # Sorting by layer and then by the nearer hit puts windows that are close into one SIMD batch.
    order = np.argsort((doublets["layer"].astype(np.int64) << 32) + doublets["near"])
    doublets = as_records(_TrackDoublet, doublets.take(order))
    alternatives = collect_records(
        HitAlternative,
        ALTERNATIVES_PER_TRACK * len(tracks),
        partial(_list_alternatives, workspace, all_points, doublets, make_queue(all_points)),
    )
    variants = hits[alternatives["track"]]
    places = np.arange(len(alternatives)), alternatives["station"]
    fills_hole = variants[places] == NONE
    variants[places] = alternatives["hit"]
    cost_change = change_in(refitter.cost, hits, alternatives["track"], variants)
    alternatives["cost_change"] = cost_change - HOLE_COST * fills_hole
    return alternatives


def reassign_hits(
    workspace: CaWorkspace, all_points: SpacePointIndex, refitter: CaRefitter, chosen: BoolArray
) -> BoolArray:
    """Lets the `chosen` tracks take better hits, until none changes or MAX_ROUNDS are done.

    A track keeps its alternatives for as long as it keeps its hits. Returns which tracks are
    triplets with a strip in doubt, and so are likely to hold a ghost hit.
    """
    track_count = len(workspace.found.tracks)
    has_changed, alternatives = chosen.copy(), records(HitAlternative, 0)
    for _ in range(MAX_ROUNDS):
        new = _find_alternatives(workspace, all_points, refitter, np.flatnonzero(has_changed))
        kept = alternatives.compress(~has_changed[alternatives["track"]])
        unsorted = np.concatenate([kept, new])
        by_track = np.argsort(unsorted["track"], kind="stable")
        alternatives = as_records(HitAlternative, unsorted.take(by_track))
        better = np.flatnonzero(alternatives["cost_change"] < 0)
        ranked = better[np.argsort(alternatives["cost_change"][better], kind="stable")]
        offsets = offsets_from_parents(alternatives["track"], track_count)
        has_changed[:] = False
        _apply_alternatives(workspace, alternatives, offsets, ranked, has_changed)
        if not has_changed.any():
            break
    is_triplet = np.count_nonzero(workspace.found.hits != NONE, axis=1) == 3
    triplets, is_doubtful = np.flatnonzero(is_triplet & ~has_changed), np.zeros(track_count, bool)
    _mark_doubtful(workspace, alternatives, offsets, triplets, DOUBT_COST, is_doubtful)
    return is_doubtful
