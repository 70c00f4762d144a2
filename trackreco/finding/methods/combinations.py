"""`--method combinations`: fits every combination of hits, in a detector with few chambers.

It suits a spectrometer like Cao's, whose events have few hits. A combination has at most one
origin hit, and at most one hit in each superlayer. It is fitted if it leads outward and has a
degree of freedom. Its score is the ln of the odds that it is a track and not chance, and the best
take their hits first.

Combinations without a hole are fitted first. Those that fit well take their hits at once, which
spares the fits of most others. The constants below are empirical.
"""

from typing import NamedTuple, Self

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U, W
from trackreco.event_model.fit_tables import STATE_COLUMNS, TracksToFit, empty_results
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks, make_proto_tracks
from trackreco.finding.ambiguity.resolution import resolve_ambiguities, whole_track_rules
from trackreco.finding.settings import DEFAULT_MIN_MOMENTUM, FindSettings
from trackreco.fitting.fitters.fused_kalman import fit_general
from trackreco.fitting.trajectory.driver import FitMethod, GeneralEngine
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.superlayers import find_superlayers, too_many_chambers
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import (
    NONE,
    offsets_from_counts,
    offsets_from_parents,
    parents_from_offsets,
)

MAX_SUPERLAYERS = 6  # The number of combinations grows exponentially with theirs.
FIT_WORK = 10_000  # [hits tried] What one fit counts for in `max_work`.
GOOD_PROBABILITY = 1e-3  # A track with no hole and a higher χ² probability takes its hits at once.
LOG_PRIOR = -9.0  # The ln of the density of tracks in their five parameters, times (2π)^(5/2).
MIN_SCORE = -6.0  # The lowest score of a track.
LOST_HIT_SCORE = 1e9  # It is so high that a combination which loses a hit is never accepted.
DEFAULT_MIN_HITS = 2  # Beside the origin hit, unless `min_hits` is set.
MAX_REQUIRED_HOLES = 1  # Of the names in `required`, a track may lack a hit on so many.


class _Combinations(NamedTuple):
    """Combinations of hits."""

    origin_hits: IntArray  # For each, its origin hit or NONE. Tracks may share that.
    track_hits: IntArray  # A row for each, with its hit in each superlayer or NONE.

    def select(self, chosen: BoolArray) -> Self:
        """Returns the combinations for which `chosen` is true."""
        return type(self)(self.origin_hits[chosen], self.track_hits[chosen])

    def all_hits(self) -> IntArray:
        """Returns a row for each, with its origin hit and then its other hits."""
        return np.column_stack([self.origin_hits, self.track_hits])


def combinations_obstacle(geometry: Geometry) -> str | None:
    """Returns why this finder cannot take a detector, or None if it can."""
    if geometry.has(SensorKind.WIRE):
        return "it has wires"
    if reason := too_many_chambers(geometry):
        return reason
    if (count := geometry.derived(find_superlayers).superlayer_count) > MAX_SUPERLAYERS:
        return f"a track meets {count} planes, and the limit is {MAX_SUPERLAYERS}"
    return None


def find_with_combinations(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Finds the tracks of some events, whose ranges of hits the `offsets` give."""
    events = parents_from_offsets(offsets)
    order = np.lexsort((hits.v, hits.u, hits.plane, events))
    hits, taken = hits.select(order), np.zeros(len(order), bool)
    candidates, too_dense = _enumerate(geometry, settings, hits, events, len(offsets) - 1)
    candidates = candidates.select(_have_enough_hits(geometry, settings, hits, candidates))
    track_hits = candidates.track_hits
    rules = whole_track_rules(track_hits.shape[1], np.full(len(order), LOST_HIT_SCORE), MIN_SCORE)

    def accept(fitted: _Combinations, method: FitMethod, min_probability: float) -> _Combinations:
        """Fits these combinations, and returns those that take their hits."""
        scores, probabilities = _fit_and_score(geometry, settings, hits, events, fitted, method)
        is_good = probabilities > min_probability
        good = fitted.select(is_good)
        accepted, kept_hits = resolve_ambiguities(good.track_hits, scores[is_good], rules, taken)
        return _Combinations(good.origin_hits[accepted], kept_hits)

    is_complete = (track_hits != NONE).all(axis=1)
    if geometry.has(SensorKind.ORIGIN):
        is_complete &= candidates.origin_hits != NONE
    complete = accept(
        candidates.select(is_complete), FitMethod(scans_momentum=False), GOOD_PROBABILITY
    )
    # NONE reads the last flag of `taken`, and so is masked.
    is_free = ~(taken[track_hits] & (track_hits != NONE)).any(axis=1)
    others = accept(candidates.select(is_free), FitMethod(scans_momentum=True), 0.0)
    origin_hits = np.concatenate([complete.origin_hits, others.origin_hits])
    track_hits = np.vstack([complete.track_hits, others.track_hits])
    return make_proto_tracks(track_hits, order, events, origin_hits, too_dense)


def _enumerate(
    geometry: Geometry, settings: FindSettings, hits: Hits, events: IntArray, event_count: int
) -> tuple[_Combinations, BoolArray]:
    """Returns the combinations that lead outward and have a degree of freedom.

    They grow one group of planes at a time: first the origin sensors, and then each superlayer.
    The second result says which events have too many combinations, and so get none.
    """
    superlayers, planes = geometry.derived(find_superlayers), geometry.planes
    groups: list[IntArray] = [np.flatnonzero(planes["kind"] == SensorKind.ORIGIN)]
    groups += [superlayers.planes_of(k) for k in range(superlayers.superlayer_count)]
    coordinates = [int(planes["coordinates"][group].max(initial=0)) for group in groups]
    coordinates[0] = min(coordinates[0], 1)  # An origin hit measures only across the track.
    points, normals = global_positions(hits, planes), planes["axes"][hits.plane, W]
    # Each hit's normal is turned to point away from the source.
    outward = normals * np.sign((normals * (points - geometry.source)).sum(axis=1))[:, None]

    # These arrays have a row for each partial combination. Each event starts with an empty one.
    rows, event = np.zeros((event_count, 0), np.int64), np.arange(event_count)
    last_hit = np.full(event_count, NONE)
    # How many coordinates holes may still cost it, if one degree of freedom is to remain.
    spare_coordinates = np.full(event_count, sum(coordinates) - geometry.measurable_parameters - 1)
    too_dense = np.zeros(event_count, bool)
    for k, group in enumerate(groups):
        group_hits = np.flatnonzero(np.isin(hits.plane, group))
        offsets = offsets_from_parents(events[group_hits], event_count)
        options = np.diff(offsets)[event] + 1  # Option 0 is a hole.
        too_dense |= np.bincount(event, options, event_count) > settings.max_work / FIT_WORK
        # Each row gets a child for each option, or none if its event is too dense.
        child_offsets = offsets_from_counts(options * ~too_dense[event])
        parent = parents_from_offsets(child_offsets)
        option = np.arange(len(parent)) - child_offsets[parent]
        hit, has_hit = np.full(len(parent), NONE), option > 0
        hit[has_hit] = group_hits[(offsets[event[parent]] + option - 1)[has_hit]]
        previous = last_hit[parent]
        spare = spare_coordinates[parent] - np.where(has_hit, 0, coordinates[k])
        kept = (spare >= 0) & _lead_outward(points, outward, previous, hit)
        rows, event = np.c_[rows[parent], hit][kept], event[parent][kept]
        spare_coordinates = spare[kept]
        last_hit = np.where(has_hit & (k > 0), hit, previous)[kept]  # The origin does not count.
    return _Combinations(rows[:, 0], rows[:, 1:]), too_dense


def _lead_outward(
    points: FloatArray, outward: FloatArray, starts: IntArray, ends: IntArray
) -> BoolArray:
    """Returns whether each chord between two hits runs along the `outward` normals of both.

    It is also true where either hit is NONE.
    """
    lead, both = np.ones(len(ends), bool), np.flatnonzero((starts != NONE) & (ends != NONE))
    chords = points[ends[both]] - points[starts[both]]
    for hits in ends, starts:
        lead[both] &= (chords * outward[hits[both]]).sum(axis=1) > 0
    return lead


def _have_enough_hits(
    geometry: Geometry, settings: FindSettings, hits: Hits, candidates: _Combinations
) -> BoolArray:
    """Returns which combinations satisfy the settings `required` and `min_hits`."""
    rows = candidates.all_hits()
    holes = np.zeros(len(rows), int)
    for name in settings.required:
        is_on_plane = np.isin(hits.plane, geometry.planes_called(name))
        holes += ~(is_on_plane[rows] & (rows != NONE)).any(axis=1)
    hit_counts = (candidates.track_hits != NONE).sum(axis=1)
    min_hits = settings.lowest_min_hits or DEFAULT_MIN_HITS
    return np.array((holes <= MAX_REQUIRED_HOLES) & (hit_counts >= min_hits))


def _fit_and_score(
    geometry: Geometry,
    settings: FindSettings,
    hits: Hits,
    events: IntArray,
    candidates: _Combinations,
    method: FitMethod,
) -> tuple[FloatArray, FloatArray]:
    """Fits combinations, and returns the score and the χ² probability of each.

    The score is LOG_PRIOR + Σ hit score − cost / 2, where the cost is the fit's −2 ln L. A fit
    that fails, or whose momentum is too low, has a score of −∞ and a probability of 0.
    """
    from scipy.special import chdtrc  # It is slow to import, and seldom needed.

    is_hit = candidates.track_hits != NONE
    offsets, origin_hits = offsets_from_counts(is_hit.sum(axis=1)), np.array(candidates.origin_hits)
    tracks = TracksToFit(hits, offsets, candidates.track_hits[is_hit], origin_hits)
    results = empty_results(tracks, cost=True)
    engine = GeneralEngine(geometry, tracks, settings.pion_hypothesis(geometry), method)
    fit_general(engine, np.arange(len(origin_hits)), results)
    qop, chi2 = (results.numbers[STATE_COLUMNS.index(name)] for name in ("qop", "chi2"))
    is_good = results.status == Status.GOOD
    is_good[is_good] = np.abs(qop[is_good]) < 1 / (settings.min_momentum or DEFAULT_MIN_MOMENTUM)
    hit_scores = np.append(_hit_scores(geometry, hits, events), 0.0)  # NONE reads the 0.
    scores = LOG_PRIOR + hit_scores[candidates.all_hits()].sum(axis=1) - results.cost / 2
    probabilities = chdtrc(results.ndf.clip(1), np.where(is_good, chi2, np.inf))
    return np.where(is_good, scores, -np.inf), probabilities


def _hit_scores(geometry: Geometry, hits: Hits, events: IntArray) -> FloatArray:
    """Returns −ln of the chance that some hit lies as near to a track as each hit's errors.

    The chance is n √(2π) σ / width, for the n hits that the plane has in the event. A pixel has
    such a ratio of σ and width for both u and v.
    """
    planes = geometry.planes
    ratios = np.sqrt(2 * np.pi) * planes["sigma"] / (2 * planes["half_size"])
    is_pixel = (planes["coordinates"] == 2) & (planes["kind"] != SensorKind.ORIGIN)
    chance = np.where(is_pixel, ratios.prod(axis=1), ratios[:, U])
    keys = events * len(planes) + hits.plane
    _, key_of_hit, hit_counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.array(-np.log(chance[hits.plane] * hit_counts[key_of_hit]))
