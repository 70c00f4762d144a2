"""Cuts long time slices into windows, which a finder takes as if they were events.

Cuts go where few hits are. Each window has a margin of its neighbours' hits, and keeps the tracks
whose time is in its own part. A margin takes few hits unless the cut goes through a collision,
because half a collision is slow to search: its tracks are not found, so its hits are never taken.
"""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions
from trackreco.events import grouped, owners_of, pairs, ranges_of
from trackreco.finding.found import Found
from trackreco.jit import Array
from trackreco.units import SPEED_OF_LIGHT

SPREAD = 5.0  # σ by which a hit's time may differ from its track's
DELAY = 3.0  # times the flight of light, by which a slow particle may be later
STRETCH = 3  # margins, in each of which there is a cut if it can be a clean one
FEW = 64  # hits near a cut that is clean
LONGEST = 8  # stretches, in which there is a cut in any case
PLACES = 16  # in a stretch, that are tried for it


class Windows(NamedTuple):
    rows: Array  # the hits of each
    offsets: Array
    entry: Array
    limits: Array  # the times from and until which tracks are its own
    departures: Array  # for each hit, when light would have left the source to make it

    def own_tracks(self, found: Found, entries: int) -> Found:
        """What was found in the windows, as tracks of their entries."""
        members, origins = self.rows[found.members], np.append(self.rows, -1)[found.origins]
        times = self.departures[members]
        timed, count = np.isfinite(times), len(found.event)
        sums, counts = (np.bincount(found.owners[timed], x, count) for x in (times[timed], None))
        t = np.where(counts > 0, sums / counts.clip(1), -np.inf)
        low, high = self.limits[found.event].T
        too_dense = np.bincount(self.entry, found.too_dense, entries) > 0
        tracks = Found(self.entry[found.event], found.counts, members, origins, too_dense)
        return tracks.only((low <= t) & (t < high))


def margin_of(geometry: Geometry) -> float:
    planes = geometry.planes[geometry.planes["sigma_t"] > 0]
    reach = np.linalg.norm(planes["centre"] - geometry.source, axis=1) + planes["half"].max(axis=1)
    return float(SPREAD * planes["sigma_t"].max() + DELAY * reach.max() / SPEED_OF_LIGHT)


def timed_hits(geometry: Geometry, hits: Hits) -> Array:
    has_time = np.isfinite(hits.t) if len(hits.t) else False
    return np.array((geometry.planes["sigma_t"][hits.plane] > 0) & has_time)


def windows_of(geometry: Geometry, hits: Hits, offsets: Array) -> Windows | None:
    """None if no entry is long enough to be cut. Hits without a time are in every window."""
    timed, entry = timed_hits(geometry, hits), owners_of(offsets)
    if not timed.any():
        return None
    margin, (first, last) = geometry.derived(margin_of), np.full((2, len(offsets) - 1), np.nan)
    t, starts = np.where(timed, hits.t, np.nan), offsets[:-1][filled := np.diff(offsets) > 0]
    first[filled], last[filled] = np.fmin.reduceat(t, starts), np.fmax.reduceat(t, starts)
    if not (is_long := last - first > 2 * STRETCH * margin).any():
        return None
    timed &= is_long[entry]  # any other entry is one window, as if it had no times
    flight = positions(hits.only(timed), geometry.planes) - geometry.source
    t[~timed], t[timed] = np.nan, t[timed] - np.linalg.norm(flight, axis=1) / SPEED_OF_LIGHT
    order = np.flatnonzero(timed)[np.lexsort((t[timed], entry[timed]))]
    keys = pairs(entry[order], t[order])
    lows = np.sort(np.append(_cuts(keys, margin), pairs(np.arange(len(first)), -np.inf)))
    own = lows.real.astype(np.int64)
    highs = np.where(np.diff(own, append=-1) == 0, np.roll(lows.imag, -1), np.inf)
    begin, end = (
        _edge(keys, pairs(own, t), way, margin) for t, way in ((lows.imag, -1), (highs, 1))
    )
    others = grouped(entry[~timed], len(first))
    places, window = ranges_of(
        np.r_[begin, len(order) + others[own]], np.r_[end, len(order) + others[own + 1]]
    )
    rows, window = np.append(order, np.flatnonzero(~timed))[places], window % len(own)
    rows = np.sort(window * len(t) + rows) % len(t)
    return Windows(rows, grouped(window, len(own)), own, np.c_[lows.imag, highs], t)


def _load(keys: Array, places: Array, margin: float) -> Array:
    before, after = (np.searchsorted(keys, places + 0.5j * way * margin) for way in (-1, 1))
    return np.array(after - before)


def _cuts(keys: Array, margin: float) -> Array:
    """In each stretch that has hits or follows some, the place with the fewest hits around it."""
    stretches = np.unique(pairs(keys.real, np.floor(keys.imag / (STRETCH * margin))))
    stretches = np.union1d(stretches, stretches + 1j)
    times = (stretches.imag[:, None] + np.arange(PLACES) / PLACES) * (STRETCH * margin)
    places = pairs(stretches.real[:, None], times)
    load = _load(keys, places, margin)
    cuts, load = places[np.arange(len(places)), load.argmin(axis=1)], load.min(axis=1)
    group = np.unique(pairs(stretches.real, stretches.imag // LONGEST), return_inverse=True)[1]
    least = np.minimum.reduceat(load, grouped(group, group[-1] + 1)[:-1])
    cuts = cuts[load <= np.maximum(least[group], FEW)]
    return np.array(cuts[np.diff(np.searchsorted(keys, cuts), prepend=0) > 0])


def _edge(keys: Array, cuts: Array, way: int, margin: float) -> Array:
    """The hit at which the margin beyond each cut ends."""
    at_cut, furthest = (np.searchsorted(keys, cuts + 1j * way * reach) for reach in (0, margin))
    load = _load(keys, cuts, margin)
    return np.where(load > FEW, furthest, furthest.clip(at_cut - 2 * FEW, at_cut + 2 * FEW))
