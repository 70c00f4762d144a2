"""`--method segments`: tracks from the fired wires of drift chambers (Krebs 3).

Segments in the first chambers point back to the target. Each is carried on to the next chamber,
through a magnet with every momentum that it may have, and is matched by the segments there.
"""

from typing import NamedTuple

import numpy as np

from trackreco.detector.chambers import MOST_LAYERS
from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits
from trackreco.detector.sensors import Kind
from trackreco.events import NONE, owners_of, pairs
from trackreco.finding.found import Found, found_from
from trackreco.finding.selection import Rules, best_of, distinct, within_quota
from trackreco.finding.settings import FindSettings
from trackreco.finding.shells import find_shells, too_many_chambers
from trackreco.finding.wires.following import follow
from trackreco.finding.wires.passes import Pass, Stage, make_passes
from trackreco.finding.wires.segments import LEVEL, Search
from trackreco.finding.wires.signals import Signals
from trackreco.finding.wires.start_times import start_times
from trackreco.jit import Array, filled, records

NEIGHBOURHOOD = 10  # cells to either side, whose hits give the density of chance hits
ROOM = 100_000  # a first guess at the candidates of one shell
SETBACK = 6.0  # by which a track's score may end below its best


class Candidates(NamedTuple):
    rows: Array  # CANDIDATE records
    members: Array  # all their hits so far, a block of columns for each shell
    best: Array  # the highest score that each has had

    def only(self, chosen: Array) -> "Candidates":
        return Candidates(self.rows[chosen], self.members[chosen], self.best[chosen])


def obstacle(geometry: Geometry) -> str | None:
    if not geometry.has(Kind.WIRE):
        return "it has no wires"
    return too_many_chambers(geometry)


def find_in_chambers(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: Array
) -> Found:
    events = owners_of(offsets)
    if settings.start_time != "zero":
        starts = start_times(geometry, hits, offsets, settings.start_time == "unknown")
        hits = hits._replace(t=hits.t - starts[events])
    keys = events * len(geometry.planes) + hits.plane
    order = np.lexsort((hits.v, hits.t, hits.drift, hits.u, keys))
    hits = hits.only(order)
    signals = Signals(hits, keys[order], np.zeros(len(order), bool), np.zeros(len(order)))
    too_dense, parts = np.zeros(len(offsets) - 1, bool), []
    for one in geometry.derived(make_passes, settings):
        work, signals.density[:] = settings.max_work * ~too_dense, _density(geometry, signals)
        parts.append(_search(geometry, settings, one, signals, work))
        too_dense |= work <= 0
    width = max(part.shape[1] for part in parts)
    members = np.vstack(
        [np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=NONE) for p in parts]
    )
    return found_from(members, order, events, np.full(len(members), NONE), too_dense)


def _density(geometry: Geometry, signals: Signals) -> Array:
    """Of the free hits: near each wire, where both sides count, or else over the whole plane."""
    hits, planes = signals.hits, geometry.planes
    half, pitch = planes["half"][hits.plane], planes["pitch"][hits.plane]
    reach = np.where(pitch > 0, (NEIGHBOURHOOD + 0.5) * pitch, np.inf)
    places = pairs(signals.keys, hits.u)
    low, high = (
        np.searchsorted(places, pairs(signals.keys, hits.u + way * reach)) for way in (-1, 1)
    )
    free = np.append(0, np.cumsum(~signals.taken))
    size = np.where(planes["coordinates"][hits.plane] == 2, 4 * half.prod(axis=1), 2 * half[:, 0])
    return np.array(np.maximum(free[high] - free[low], 1) / np.where(pitch > 0, reach, size))


def _search(
    geometry: Geometry, settings: FindSettings, one: Pass, signals: Signals, work: Array
) -> Array:
    """The hits of each track that one pass takes."""
    now, ends = _starts(geometry, one, signals, len(work)), []
    for stage in one.stages:
        search = Search(signals, stage.cuts, records(LEVEL, MOST_LAYERS + 1), work)
        now = _followed(geometry, search, stage, now)
        now = now.only((now.members != NONE).sum(axis=1) >= stage.least_hits)
        if stage.quota:
            now = _thinned(now, np.full(len(signals.keys), stage.quota))
        ends.append(now.members.shape[1])

    planes = geometry.planes
    coordinates = np.append(planes["coordinates"][signals.hits.plane], 0)[now.members]
    enough = coordinates.sum(axis=1) > geometry.parameters
    enough &= (coordinates > 0).sum(axis=1) >= settings.fewest_hits
    now = now.only(enough & (now.rows["score"] > now.best - SETBACK))
    chance = np.sqrt(2 * np.pi) * planes["sigma"][signals.hits.plane, 0] * signals.density
    singles = [stage.is_single for stage in one.stages]
    rules = Rules(
        np.array(ends), np.array(singles, int), np.maximum(-np.log(chance), 1.0), one.least_score
    )
    return best_of(now.members, np.array(now.rows["score"]), rules, signals.taken)


def _starts(geometry: Geometry, one: Pass, signals: Signals, events: int) -> Candidates:
    """Each stands for as many tracks as its chamber has free hits in a layer."""
    chambers = geometry.derived(find_shells).chambers
    counts = np.zeros((events, len(chambers.offsets)))
    event = signals.keys // len(geometry.planes)
    np.add.at(counts, (event, chambers.of_plane[signals.hits.plane]), ~signals.taken)
    counts = counts[:, one.starts["chamber"]]
    layers = np.diff(chambers.offsets)[one.starts["chamber"]]
    busy = np.bincount(event, ~signals.taken, events) > 3
    event, start = np.nonzero(busy[:, None] & ((counts > 0) | (layers < 3)))
    rows = one.starts[start]
    rows["event"] = event
    rows["score"] = np.log(np.maximum(counts[event, start] / layers[start], 1))
    return Candidates(rows, np.zeros((len(rows), 0), np.int32), np.full(len(rows), -np.inf))


def _followed(geometry: Geometry, search: Search, stage: Stage, last: Candidates) -> Candidates:
    work = search.work.copy()

    def fill(out: Array) -> int:
        search.work[:] = work
        return follow(geometry.detector, search, stage.step, last.rows, out)

    rows = filled(last.rows.dtype, ROOM, fill)[:-1]
    if (last.rows["parent"] == NONE).all():
        rows["parent"] = 0  # any start will do: none has hits
    elif stage.cuts.misses and not stage.is_required:
        rows = np.concatenate([rows, _unchanged(last.rows, rows["parent"])], dtype=rows.dtype)
    if stage.is_required:
        rows = rows[rows["crossed" if stage.is_single else "count"] > 0]
    parent, hits = rows["parent"], rows["hits"][:, : rows["count"].max(initial=0)]
    best = np.maximum(last.best[parent], rows["score"] if stage.quota else -np.inf)
    return Candidates(rows, np.hstack([last.members[parent], hits]), best)


def _unchanged(parents: Array, continued: Array) -> Array:
    """Those that got no further. They may end here, or have missed this shell."""
    index = np.setdiff1d(np.arange(len(parents)), continued)
    rows = parents[index]
    rows["parent"], rows["count"], rows["hits"] = index, 0, NONE
    return np.array(rows)


def _thinned(now: Candidates, room: Array) -> Candidates:
    order = distinct(now.members, np.argsort(-now.rows["score"], kind="stable"))
    kept = np.zeros(len(now.rows), bool)
    within_quota(now.members, order, room, kept)
    return now.only(kept)
