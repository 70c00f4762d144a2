"""Packs tracks into the vector engine's lanes, and unpacks the fits that it trusts."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, where
from trackreco.errors import Status
from trackreco.fitting.tables import FROM_ENGINE, Fits, Tracks
from trackreco.fitting.vector.layout import Layout
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, records, routine, uint64
from trackreco.lanes import WIDTH, in_lanes, positive, prefetch, spread

NO_PLANE = -1.0

# One station of a batch. One more slot, the head, repeats the first hit of each track.
SLOT = np.dtype(
    [
        in_lanes("wanted"),  # the plane of the hit
        in_lanes("plane"),  # the plane that the next four describe
        in_lanes("centre", 3),
        in_lanes("axes", 3, 3),
        in_lanes("thickness"),
        in_lanes("sigma", 2),
        in_lanes("hit", 2),
        in_lanes("weight", 2),  # 0 at a hole
        in_lanes("crossed"),  # whether the track goes through material here
        in_lanes("active"),  # whether this lies within the track
        in_lanes("point", 3),
        in_lanes("b", 3),
        in_lanes("direction", 3),  # only for finding the plane of a hole
        in_lanes("first"),  # these only in the head: the track's range of stations, and of z
        in_lanes("last"),
        in_lanes("depth"),
    ]
)
OUTCOME = np.dtype(
    [
        in_lanes("seed", 3),
        in_lanes("settled"),
        in_lanes("doubt"),
        in_lanes("numbers", len(FROM_ENGINE)),
    ]
)


def empty_slots(layout: Layout) -> Array:
    slots = records(SLOT, len(layout.stations) + 1)
    slots["plane"], slots["axes"] = NO_PLANE, np.eye(3)[..., None]
    return slots


class _Empty(NamedTuple):
    wanted: Real
    hit: Vector
    first: Real
    last: Real


@routine
def set_plane(slot: Record, lane: int, planes: Array, index: int) -> None:
    slot.plane[lane] = index
    plane = planes[index]
    slot.thickness[lane] = plane.thickness
    slot.sigma[0, lane], slot.sigma[1, lane] = plane.sigma[0], plane.sigma[1]
    for i in range(3):
        slot.centre[i, lane] = plane.centre[i]
        for j in range(3):
            slot.axes[i, j, lane] = plane.axes[i, j]


@routine
def _pack_hits(tracks: Tracks, station_of: Array, batch: Array, slots: Array) -> None:
    """A track that runs against the stack gets no range of stations.

    This loop is a fifth of the fit. Its indices are unsigned, which saves testing their sign.
    """
    hits, head = tracks.hits, slots[-1]
    for lane in range(uint64(len(batch))):
        start, stop = tracks.offsets[batch[lane]], tracks.offsets[batch[lane] + 1]
        last, ordered = -1, stop > start
        for row in range(uint64(start), uint64(stop)):
            hit = uint64(tracks.members[row])
            plane, u, v = hits.plane[hit], hits.u[hit], hits.v[hit]
            k = station_of[uint64(plane)]
            slot = slots[uint64(k)]
            slot.wanted[lane], slot.hit[0, lane], slot.hit[1, lane] = plane, u, v
            last, ordered = k, ordered & (k > last)
        if ordered:
            hit = uint64(tracks.members[start])
            head.wanted[lane], head.hit[0, lane], head.hit[1, lane] = (
                hits.plane[hit],
                hits.u[hit],
                hits.v[hit],
            )
            head.first[lane], head.last[lane] = station_of[hits.plane[hit]], last


@routine
def _pack_errors(tracks: Tracks, station_of: Array, batch: Array, slots: Array) -> None:
    hits = tracks.hits
    for lane, track in enumerate(batch):
        for hit in tracks.members[tracks.offsets[track] : tracks.offsets[track + 1]]:
            for axis, sigma in enumerate((hits.sigma_u, hits.sigma_v)):
                if len(sigma):
                    slots[station_of[hits.plane[hit]]].sigma[axis, lane] = sigma[hit]


@formula
def _empty(slot: Record) -> _Empty:
    return _Empty(NO_PLANE, np.zeros(2), 0.0, 0.0)


@formula
def _lacks_plane(slot: Record) -> Real:
    return where(slot.wanted > NO_PLANE, abs(slot.wanted - slot.plane), 0.0)


@routine
def _fetch_planes(planes: Array, slot: Record) -> None:
    """Most stations are one plane, and keep it from the last batch."""
    if positive(_lacks_plane(slot)):
        for lane in range(WIDTH):
            if slot.wanted[lane] > NO_PLANE and slot.wanted[lane] != slot.plane[lane]:
                set_plane(slot, lane, planes, int(slot.wanted[lane]))


@routine
def pack(layout: Layout, tracks: Tracks, batch: Array, slots: Array) -> None:
    for slot in slots:
        store(slot, _empty(slot))
    _pack_hits(tracks, layout.station_of, batch, slots)
    for slot in slots:
        _fetch_planes(layout.planes, slot)
    if len(tracks.hits.sigma_u) or len(tracks.hits.sigma_v):
        _pack_errors(tracks, layout.station_of, batch, slots)


@formula
def has_hit(slot: Record) -> Real:
    return where(slot.wanted > NO_PLANE, 1.0, 0.0)


@routine
def expect(fits: Fits, batch: Array) -> None:
    """Fetches the places of its results, which are in too many rows for the processor to guess."""
    for row in range(len(FROM_ENGINE)):
        prefetch(fits.numbers[row], batch[(len(batch) - 1) // 2])
        prefetch(fits.numbers[row], batch[-1])


@routine
def unpack(
    tracks: Tracks, batch: Array, head: Record, outcome: Record, free: int, fits: Fits
) -> None:
    if batch[-1] - batch[0] == WIDTH - 1 == len(batch) - 1:
        for row, values in enumerate(load(outcome.numbers)):
            spread(fits.numbers[row], batch[0], values)
    else:
        for row in range(len(outcome.numbers)):
            for lane, track in enumerate(batch):
                fits.numbers[row, track] = outcome.numbers[row, lane]
    for lane, track in enumerate(batch):
        ndf = 2 * (tracks.offsets[track + 1] - tracks.offsets[track]) - free
        trusted = outcome.settled[lane] > 0 and outcome.doubt[lane] <= 1
        if trusted and ndf >= 0 and head.last[lane] > 0:
            fits.status[track], fits.ndf[track] = Status.GOOD.value, ndf
