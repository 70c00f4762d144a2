"""`--method combinations`: with few chambers and few hits, all of them can be fitted (Cao)."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import NONE, grouped, offsets_of, owners_of
from trackreco.finding.found import Found, found_from
from trackreco.finding.selection import Rules, best_of
from trackreco.finding.settings import LEAST_MOMENTUM, FindSettings
from trackreco.finding.shells import find_shells, too_many_chambers
from trackreco.fitting.general import Engine, Method
from trackreco.fitting.plain import fit_fastest
from trackreco.fitting.tables import NUMBERS, Tracks, unfitted
from trackreco.jit import Array

MOST_SHELLS = 6
FIT_WORK = 10_000  # what one fit counts for in `max_work`
BEYOND_DOUBT = 1e-3  # the χ² probability above which a track with no hole needs no rivals fitted
PRIOR = -9.0  # the ln of the density of tracks in their five parameters, times (2π)^(5/2)
LEAST_SCORE = -6.0


def obstacle(geometry: Geometry) -> str | None:
    if geometry.has(Kind.WIRE):
        return "it has wires"
    if reason := too_many_chambers(geometry):
        return reason
    if (count := len(geometry.derived(find_shells).members)) > MOST_SHELLS:
        return f"a track meets {count} planes, and the limit is {MOST_SHELLS}"
    return None


def find_combinations(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: Array
) -> Found:
    """A candidate is a row: its origin hit, and then its hit in each shell."""
    events = owners_of(offsets)
    order = np.lexsort((hits.v, hits.u, hits.plane, events))
    hits = hits.only(order)
    rows, too_dense = _combinations(geometry, settings, hits, events, len(offsets) - 1)
    whole = (rows[:, 0 if geometry.has(Kind.ORIGIN) else 1 :] != NONE).all(axis=1)
    taken, tracks = np.zeros(len(order) + 1, bool), []
    for is_first in True, False:
        some = rows[(whole | (not is_first)) & ~taken[rows].any(axis=1)]
        scores, probability = _fitted(
            geometry, settings, hits, events, some, Method(scans=not is_first)
        )
        good = probability > BEYOND_DOUBT * is_first
        # No hit can be shared but the origin, which travels along as a negative number.
        rules = Rules(
            np.array([rows.shape[1]]), np.zeros(1, int), np.full(len(order), 1e9), LEAST_SCORE
        )
        some = np.c_[NONE - 1 - some[:, :1], some[:, 1:]]
        tracks.append(best_of(some[good], scores[good], rules, taken))
    chosen = np.vstack(tracks)
    return found_from(chosen[:, 1:], order, events, NONE - 1 - chosen[:, 0], too_dense)


def _combinations(
    geometry: Geometry, settings: FindSettings, hits: Hits, events: Array, count: int
) -> tuple[Array, Array]:
    """Those that lead outward, and have a coordinate to spare. An event may have too many."""
    shells, planes = geometry.derived(find_shells), geometry.planes
    groups = [np.flatnonzero(planes["kind"] == Kind.ORIGIN)]
    groups += [shells.planes_of(shell) for shell in range(len(shells.members))]
    worth = [int(planes["coordinates"][group].max(initial=0)) for group in groups]
    worth[0] = min(worth[0], 1)
    points, normals = positions(hits, planes), planes["axes"][hits.plane, 2]
    normals = normals * np.sign((normals * (points - geometry.source)).sum(axis=1))[:, None]
    rows, event, too_dense = np.zeros((count, 0), np.int64), np.arange(count), np.zeros(count, bool)
    last, spare = np.full(count, NONE), np.full(count, sum(worth) - geometry.parameters - 1)
    for rank, group in enumerate(groups):
        here = np.flatnonzero(np.isin(hits.plane, group))
        offsets = grouped(events[here], count)
        options = np.diff(offsets)[event] + 1
        too_dense |= np.bincount(event, options, count) > settings.max_work / FIT_WORK
        offsets_of_rows = offsets_of(options * ~too_dense[event])
        parent = owners_of(offsets_of_rows)
        choice = np.arange(len(parent)) - offsets_of_rows[parent]
        hit = np.append(here, NONE)[np.where(choice > 0, offsets[event[parent]] + choice - 1, -1)]
        before, left = last[parent], spare[parent] - worth[rank] * (hit == NONE)
        kept, pairs = left >= 0, np.flatnonzero((hit != NONE) & (before != NONE))
        chords = points[hit[pairs]] - points[before[pairs]]
        for end in hit, before:
            kept[pairs] &= (chords * normals[end[pairs]]).sum(axis=1) > 0
        rows, event, spare = np.c_[rows[parent], hit][kept], event[parent][kept], left[kept]
        last = np.where((hit != NONE) & (rank > 0), hit, before)[kept]
    holes = np.zeros(len(rows), int)
    for name in settings.required:
        on_it = np.append(np.isin(hits.plane, geometry.planes_called(name)), False)
        holes += ~on_it[rows].any(axis=1)
    return rows[
        (holes <= 1) & ((rows[:, 1:] != NONE).sum(axis=1) >= (settings.fewest_hits or 2))
    ], too_dense


def _fitted(
    geometry: Geometry,
    settings: FindSettings,
    hits: Hits,
    events: Array,
    rows: Array,
    method: Method,
) -> tuple[Array, Array]:
    """The ln of the odds that each is a track and not chance, and its χ² probability."""
    from scipy.special import chdtrc  # slow to import, and seldom needed

    present = rows[:, 1:] != NONE
    tracks = Tracks(
        hits, offsets_of(present.sum(axis=1)), rows[:, 1:][present], np.array(rows[:, 0])
    )
    fits = unfitted(tracks, cost=True)
    engine = Engine(geometry, tracks, settings.assumed(geometry), method)
    fit_fastest(engine, np.arange(len(rows)), fits)
    qop, chi2 = (fits.numbers[NUMBERS.index(name)] for name in ("qop", "chi2"))
    good = fits.status == Status.GOOD
    good[good] = np.abs(qop[good]) < 1 / (settings.min_momentum or LEAST_MOMENTUM)
    planes = geometry.planes
    chance = np.sqrt(2 * np.pi) * planes["sigma"] / (2 * planes["half"])
    chance = np.where(
        (planes["coordinates"] == 2) & (planes["kind"] != Kind.ORIGIN),
        chance.prod(axis=1),
        chance[:, 0],
    )
    _, place, rivals = np.unique(
        events * len(planes) + hits.plane, return_inverse=True, return_counts=True
    )
    evidence = np.append(-np.log(chance[hits.plane] * rivals[place]), 0.0)
    scores = np.where(good, PRIOR + evidence[rows].sum(axis=1) - fits.cost / 2, -np.inf)
    return scores, chdtrc(fits.ndf.clip(1), np.where(good, chi2, np.inf))
