"""What the electronics make of the hits of an entry: their order, losses, ghosts and columns."""

import numpy as np

from trackreco.detector import ends
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import NO_RELATION
from trackreco.detector.sensors import Kind
from trackreco.events import Table, grouped, owners_of
from trackreco.jit import Array, filled, kernel, routine
from trackreco.simulation.ghosts import add_ghosts
from trackreco.simulation.response import HIT

DEAD_TIME = {Kind.WIRE: 500.0, Kind.DOUBLE_ENDED: 50.0}  # ns


def read_out(geometry: Geometry, hits: Array, offsets: Array, ideal: bool) -> Table:
    planes = geometry.planes
    if not ideal and geometry.has(Kind.DOUBLE_ENDED):
        on_strip = planes["kind"][hits["plane"]] == Kind.DOUBLE_ENDED
        own = planes[ends.FIELDS][hits["plane"][on_strip]]
        hits["u"][on_strip] = ends.strip_centre(own, ends.strip_at(own, hits["u"][on_strip]))
    hits = _in_order(hits, offsets)
    for kind in filter(geometry.has, () if ideal else DEAD_TIME):
        kept = _starts_signal(planes, kind, hits, offsets)
        if kind == Kind.DOUBLE_ENDED:
            _merge_on_strips(planes, hits, kept)
        hits, offsets = hits[kept], grouped(owners_of(offsets)[kept], len(offsets) - 1)
    if not ideal and geometry.has(Kind.DOUBLE_STRIP):
        real, real_offsets, offsets = hits, offsets, np.zeros_like(offsets)
        hits = filled(
            HIT, 3 * len(real), lambda out: add_ghosts(planes, real, real_offsets, out, offsets)
        )
        hits = _in_order(hits, offsets)
    return offsets, _columns(planes, hits)


@routine
def _rank(hits: Array, index: int) -> tuple[float, float, int]:
    hit = hits[index]
    arrival = hit.t if np.isnan(hit.drift) else hit.drift
    return hit.u, np.inf if np.isnan(arrival) else arrival, index


@routine
def _sort_plane(hits: Array, order: Array) -> None:
    """Shell's sort, since a kernel cannot allocate."""
    gap = len(order)
    while gap > 1:
        gap = gap * 3 // 10 | 1
        for i in range(gap, len(order)):
            index = order[i]
            while i >= gap and _rank(hits, index) < _rank(hits, order[i - gap]):
                order[i], i = order[i - gap], i - gap
            order[i] = index


@kernel
def _sort(hits: Array, order: Array, keys: Array) -> None:
    """Sorts each run of equal `keys`."""
    first = 0
    for stop in range(1, len(order) + 1):
        if stop == len(order) or keys[order[stop]] != keys[order[first]]:
            _sort_plane(hits, order[first:stop])
            first = stop


def _in_order(hits: Array, offsets: Array) -> Array:
    """By plane, u and arrival, so that their order tells nothing of the truth."""
    keys = (owners_of(offsets) << 32) + hits["plane"]
    _sort(hits, order := np.argsort(keys), keys)
    return hits.take(order)


def _starts_signal(planes: Array, kind: Kind, hits: Array, offsets: Array) -> Array:
    """A channel of this kind is dead for a while after each hit."""
    kept = planes["kind"][hits["plane"]] != kind
    for key in owners_of(offsets), hits["plane"], hits["u"]:
        kept |= np.diff(key, prepend=np.inf) != 0
    return np.array(kept | (np.diff(hits["t"], prepend=np.nan) > DEAD_TIME[kind]))


def _merge_on_strips(planes: Array, hits: Array, kept: Array) -> None:
    """Each end reports its earliest signal. If those are of two particles, the hit is a ghost."""
    lost, first = np.flatnonzero(~kept), np.flatnonzero(kept)[np.cumsum(kept)[~kept] - 1]
    shared, group = np.unique(first, return_inverse=True)
    own = planes[ends.FIELDS][hits["plane"][shared]]
    alone = np.transpose(ends.end_times(own, hits["v"][shared], hits["t"][shared]))
    times = alone.copy()
    np.minimum.at(
        times, group, np.transpose(ends.end_times(own[group], hits["v"][lost], hits["t"][lost]))
    )
    hits["v"][shared], hits["t"][shared] = ends.from_ends(own, *times.T)
    np.add.at(hits["amp"], first, hits["amp"][lost])
    ghosts = shared[(times < alone).any(axis=1)]
    hits["mc"][ghosts] = hits["mchit"][ghosts] = -1


def _columns(planes: Array, hits: Array) -> dict[str, Array]:
    kinds, plane = planes["kind"], hits["plane"]
    columns, has_ends = {"plane": planes["id"][plane], "u": hits["u"]}, kinds == Kind.DOUBLE_ENDED
    if (has_v := ~np.isin(kinds, (Kind.PASSIVE, Kind.STRIP, Kind.WIRE)) & ~has_ends).any():
        columns["v"] = np.where(has_v[plane], hits["v"], np.where(has_ends[plane], np.nan, 0.0))
    t, drifts = hits["t"] + planes["time_offset"][plane], planes["relation"] != NO_RELATION
    if planes["sigma_t"][~has_ends].any() or drifts.any():
        columns["t"] = np.where(has_ends[plane], np.nan, t)
    if has_ends.any():
        on_strip, raw = has_ends[plane], np.full((3, len(hits)), [[-1], [np.nan], [np.nan]])
        own = planes[ends.FIELDS][plane[on_strip]]
        raw[0, on_strip] = ends.strip_at(own, hits["u"][on_strip])
        raw[1:, on_strip] = ends.end_times(own, hits["v"][on_strip], t[on_strip])
        columns |= {"strip": raw[0].astype(np.int32), **dict(zip(ends.ENDS, raw[1:]))}
    if ((kinds == Kind.WIRE) & ~drifts).any():
        columns["drift"] = hits["drift"]
    if planes["amp_variance"].any():
        columns["amp"] = hits["amp"]
    return columns | {name: hits[name].astype(np.int32) for name in ("mc", "mchit")}
