"""Packs a batch of tracks into SIMD lanes, and unpacks those fits that are accurate.

A batch has one record for each station, in which lane i belongs to the i-th track. Lanes hold only
float32, so indices and flags are stored as such. All positions are in the frame of the stack.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U, V, X, Z
from trackreco.event_model.fit_tables import ENGINE_COLUMNS, FitResults, TracksToFit
from trackreco.fitting.fitters.vector.station_table import StationTable
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector, uint64
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Float32Lanes, Record, RecordArray, records, stored_in_lanes
from trackreco.numerics.simd import FLOAT32_LANES, positive_lanes, prefetch, store_consecutive

NO_PLANE = -1.0  # The plane index of a lane that has no hit. Every real index is above it.
X_AND_Y = slice(X, Z)  # It selects those two components of a vector, in a formula.
SEED_QOP = 2  # A seed is (dx/dz, dy/dz, q/p) at the first hit. This is the place of q/p.


class _LocalHitLanes(Record):
    """A hit in each lane, as the table of hits gives it."""

    hit_plane: Float32Lanes  # The index of its plane, or NO_PLANE.
    # [mm] Its u and v. At a hole, they are where the track is expected to cross the plane.
    local_position: Annotated[Vector, stored_in_lanes(2)]


class PlacedHitLanes(_LocalHitLanes):
    """A hit in each lane, with a copy of its plane and with its place in the stack."""

    copied_plane: Float32Lanes  # The index of the plane that the next four fields describe.
    centre: Annotated[Vector, stored_in_lanes(3)]  # [mm] The centre of the plane.
    axes: Annotated[Matrix, stored_in_lanes(3, 3)]  # Its rows are the plane's u, v and w.
    thickness: Float32Lanes  # [mm] The thickness of the plane's material.
    sigma: Annotated[Vector, stored_in_lanes(2)]  # [mm] The errors of u and v.
    position: Annotated[Vector, stored_in_lanes(3)]  # [mm] The hit in x, y and z.
    b_field: Annotated[Vector, stored_in_lanes(3)]  # [T] The magnetic field there.


class StationLanes(PlacedHitLanes):
    """What each track of a batch has at one station."""

    weight: Annotated[Vector, stored_in_lanes(2)]  # [1/mm²] 1/variance of u and v, or 0 if no hit.
    crosses_plane: Float32Lanes  # 1 if the track goes through a plane's material here, else 0.
    on_track: Float32Lanes  # 1 from the station of the track's first hit to that of its last.
    # The expected (dx/dz, dy/dz, 1). It serves only to find the plane of a hole.
    direction: Annotated[Vector, stored_in_lanes(3)]


class _StationRangeLanes(Record):
    """The stations that each track spans.

    Both are 0 in a lane that has no track to fit, so `last_station > 0` tests for a track.
    """

    first_station: Float32Lanes  # The station of the first hit.
    last_station: Float32Lanes  # The station of the last hit.


class TrackStartLanes(PlacedHitLanes, _StationRangeLanes):
    """The first hit of each track, whichever station has it, and the extent of the track."""

    z_extent: Float32Lanes  # [mm] The distance along z from the first hit to the last station.


class PackedTracks(NamedTuple):
    """A batch of tracks, one in each lane."""

    stations: RecordArray[StationLanes]  # One for each station of the table.
    start: TrackStartLanes  # Where each track starts.


class VectorFitLanes(Record):
    """The result of one iteration of the fit, in each lane."""

    # The seed for the next iteration. It is unchanged in a lane that has converged, so further
    # iterations for the sake of other lanes give that lane the same result.
    seed: Annotated[Vector, stored_in_lanes(3)]
    converged: Float32Lanes  # 1 if the result is close to its seed, else 0.
    # The worst error of an approximation, over its tolerance. Above 1, the track is declined.
    error_ratio: Float32Lanes
    # The parameters, their covariance and χ², in the order of the rows of `FitResults.numbers`.
    numbers: Annotated[Vector, stored_in_lanes(len(ENGINE_COLUMNS))]


def allocate_packed_tracks(table: StationTable) -> PackedTracks:
    """Allocates a batch for the stations of this table."""
    stations, starts = records(StationLanes, len(table.stations)), records(TrackStartLanes, 1)
    for lanes in stations, starts:
        lanes["copied_plane"], lanes["axes"] = NO_PLANE, np.eye(3)[..., None]
    return PackedTracks(stations, starts[0])


@routine
def copy_plane(lanes: PlacedHitLanes, lane: int, planes: RecordArray[Plane], index: int) -> None:
    """Copies the plane of this index into one lane."""
    lanes.copied_plane[lane] = index
    plane = planes[index]
    lanes.thickness[lane] = plane.thickness
    lanes.sigma[U, lane], lanes.sigma[V, lane] = plane.sigma[U], plane.sigma[V]
    for i in range(3):
        lanes.centre[i, lane] = plane.centre[i]
        for j in range(3):
            lanes.axes[i, j, lane] = plane.axes[i, j]


@routine
def _pack_hits(
    tracks: TracksToFit, station_of: IntArray, batch: IntArray, packed: PackedTracks
) -> None:
    """Copies each hit into its station, and sets the start of each track.

    A track gets a start and a range of stations only if each hit is in a later station than the one
    before. Any other keeps the empty range, and so is declined.

    This loop is a fifth of the fit's time. Its indices are unsigned, which saves testing the sign.
    """
    hits, stations, start = tracks.hits, packed.stations, packed.start
    for lane in range(uint64(len(batch))):
        first, stop = tracks.offsets[batch[lane]], tracks.offsets[batch[lane] + 1]
        last_station, is_ordered = -1, stop > first  # −1 is before every station.
        for track_hit in range(uint64(first), uint64(stop)):
            hit = uint64(tracks.hit_rows[track_hit])
            plane, u, v = hits.plane[hit], hits.u[hit], hits.v[hit]
            k = station_of[uint64(plane)]
            lanes = stations[uint64(k)]
            lanes.hit_plane[lane] = plane
            lanes.local_position[U, lane], lanes.local_position[V, lane] = u, v
            last_station, is_ordered = k, is_ordered & (k > last_station)
        if is_ordered:
            hit = uint64(tracks.hit_rows[first])
            plane, u, v = hits.plane[hit], hits.u[hit], hits.v[hit]
            start.hit_plane[lane] = plane
            start.local_position[U, lane], start.local_position[V, lane] = u, v
            start.first_station[lane], start.last_station[lane] = station_of[plane], last_station


@routine
def _pack_hit_errors(
    tracks: TracksToFit, station_of: IntArray, batch: IntArray, stations: RecordArray[StationLanes]
) -> None:
    """Replaces the sensors' resolutions by the hits' own errors. An empty column gives none."""
    hits = tracks.hits
    for lane, track in enumerate(batch):
        for hit in tracks.hit_rows[tracks.offsets[track] : tracks.offsets[track + 1]]:
            for axis, sigma in enumerate((hits.sigma_u, hits.sigma_v)):
                if len(sigma):
                    stations[int(station_of[hits.plane[hit]])].sigma[axis, lane] = sigma[hit]


@formula
def _no_hits(like: PlacedHitLanes) -> _LocalHitLanes:
    """Returns lanes without hits. The argument only makes the result one of lanes."""
    return _LocalHitLanes(NO_PLANE, np.zeros(2))


@formula
def _no_stations(like: TrackStartLanes) -> _StationRangeLanes:
    """Returns empty ranges of stations. The argument only makes the result one of lanes."""
    return _StationRangeLanes(0.0, 0.0)


@formula
def _needs_plane(lanes: PlacedHitLanes) -> Real:
    """Returns a positive number in each lane whose hit is not on the plane that it has copied."""
    return where(lanes.hit_plane > NO_PLANE, abs(lanes.hit_plane - lanes.copied_plane), 0.0)


@routine
def _copy_missing_planes(planes: RecordArray[Plane], lanes: PlacedHitLanes) -> None:
    """Copies each hit's plane. Most stations are one plane, and keep it from the previous batch."""
    if positive_lanes(_needs_plane(lanes)):
        for lane in range(FLOAT32_LANES):
            hit_plane = lanes.hit_plane[lane]
            if hit_plane > NO_PLANE and hit_plane != lanes.copied_plane[lane]:
                copy_plane(lanes, lane, planes, int(hit_plane))


@routine
def pack_tracks(
    table: StationTable, tracks: TracksToFit, batch: IntArray, packed: PackedTracks
) -> None:
    """Fills `packed` with the tracks whose indices are in `batch`, at most one for each lane."""
    # Each `store` writes only the fields of its value, so the copies of the planes are kept.
    for lanes in packed.stations:
        store(lanes, _no_hits(lanes))
    store(packed.start, _no_hits(packed.start))
    store(packed.start, _no_stations(packed.start))
    _pack_hits(tracks, table.station_of, batch, packed)
    for lanes in packed.stations:
        _copy_missing_planes(table.planes, lanes)
    _copy_missing_planes(table.planes, packed.start)
    if len(tracks.hits.sigma_u) or len(tracks.hits.sigma_v):
        _pack_hit_errors(tracks, table.station_of, batch, packed.stations)


@formula
def has_hit(lanes: StationLanes) -> Real:
    """Returns 1 in each lane whose track has a hit in this station, and 0 in the others."""
    return where(lanes.hit_plane > NO_PLANE, 1.0, 0.0)


@routine
def prefetch_results(results: FitResults, batch: IntArray) -> None:
    """Fetches the memory for a batch's results, which has too many rows for the CPU to predict.

    In each row it asks for the places of the batch's middle track and of its last.
    """
    for row in range(len(ENGINE_COLUMNS)):
        prefetch(results.numbers[row], batch[(len(batch) - 1) // 2])
        prefetch(results.numbers[row], batch[-1])


@routine
def unpack(
    tracks: TracksToFit,
    batch: IntArray,
    start: TrackStartLanes,
    fit: VectorFitLanes,
    fitted_parameter_count: int,
    results: FitResults,
) -> None:
    """Copies the numbers of every track to `results`, and marks the accurate fits as good.

    The others keep their status. The indices in `batch` must be ascending, because a full batch is
    taken to be consecutive from its two ends alone.
    """
    is_consecutive = batch[-1] - batch[0] == FLOAT32_LANES - 1 and len(batch) == FLOAT32_LANES
    if is_consecutive:
        for row, values in enumerate(load(fit.numbers)):
            store_consecutive(results.numbers[row], batch[0], values)
    else:
        for row in range(len(fit.numbers)):
            for lane, track in enumerate(batch):
                results.numbers[row, track] = fit.numbers[row, lane]
    for lane, track in enumerate(batch):
        # Each hit measures two coordinates.
        ndf = 2 * (tracks.offsets[track + 1] - tracks.offsets[track]) - fitted_parameter_count
        is_accurate = fit.converged[lane] > 0 and fit.error_ratio[lane] <= 1
        if is_accurate and ndf >= 0 and start.last_station[lane] > 0:
            results.status[track], results.ndf[track] = Status.GOOD.value, ndf
