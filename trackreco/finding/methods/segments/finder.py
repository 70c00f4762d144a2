"""`--method segments`: finds tracks from the fired wires of drift chambers.

The steps are those of Krebs, chapter 3, but a Kalman filter on the drift times takes the place of
histograms of fired wires. Segments in the first superlayer point back to the target. Each is
propagated to the next superlayer, through a magnet with every momentum that it may have, and is
matched with the segments there. After each superlayer, a hit carries only its best few candidates
on. At the end of an iteration, the best candidates take their hits.
"""

from typing import NamedTuple, Self

import numpy as np

from trackreco.core.indices import U
from trackreco.event_model.hits import Hits
from trackreco.event_model.one_projection import measured_parameters
from trackreco.event_model.proto_tracks import ProtoTracks, make_proto_tracks
from trackreco.finding.ambiguity.resolution import (
    MIN_HIT_SCORE,
    AmbiguityRules,
    mark_within_quota,
    resolve_ambiguities,
    without_duplicates,
)
from trackreco.finding.iterations.segments import (
    SegmentIteration,
    SuperlayerStep,
    make_segment_iterations,
)
from trackreco.finding.methods.segments.segment_matching import match_segments
from trackreco.finding.methods.segments.segment_records import (
    SegmentCandidate,
    SegmentSearch,
    make_segment_search,
)
from trackreco.finding.settings import FindSettings
from trackreco.finding.timing.event_t0 import estimate_event_t0
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.superlayers import find_superlayers, too_many_chambers
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.measurements.drift_measurements import SortedHits
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE, lexicographic_keys, parents_from_offsets
from trackreco.numerics.records import RecordArray, as_records, collect_records

# These numbers are empirical.
DENSITY_CELLS = 10  # The hits of so many cells to either side give the density of chance hits.
EXPECTED_CANDIDATES = 100_000  # A first guess at their number in one superlayer.
MAX_SCORE_DROP = 6.0  # A track's final score may be so far below the best that it has had.
MIN_FREE_HITS = 4  # An event with fewer is not searched.
MIN_LAYERS_NEEDING_HITS = 3  # A first chamber with fewer layers gets a seed even without hits.


class _Candidates(NamedTuple):
    """The track candidates after some superlayers."""

    segments: RecordArray[SegmentCandidate]  # Each candidate in its last chamber.
    track_hits: IntArray  # A row of all its hits, with padded columns for each superlayer.
    best_score: FloatArray  # The highest score that it has had.

    def select(self, chosen: BoolArray) -> Self:
        """Returns the candidates for which `chosen` is true."""
        return type(self)(self.segments[chosen], self.track_hits[chosen], self.best_score[chosen])


def segments_obstacle(geometry: Geometry) -> str | None:
    """Returns why this finder cannot take a detector, or None if it can."""
    if not geometry.has(SensorKind.WIRE):
        return "it has no wires"
    return too_many_chambers(geometry)


def find_with_segments(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Finds the tracks of some events, whose ranges of hits the `offsets` give."""
    events = parents_from_offsets(offsets)
    if settings.start_time != "zero":
        event_t0 = estimate_event_t0(geometry, hits, offsets, settings.start_time == "unknown")
        hits = hits._replace(t=hits.t - event_t0[events])
    keys = events * len(geometry.planes) + hits.plane
    order = np.lexsort((hits.v, hits.t, hits.drift, hits.u, keys))
    taken, density = np.zeros(len(order), bool), np.zeros(len(order))
    sorted_hits = SortedHits(hits.select(order), keys[order], taken, density)
    too_dense, tracks = np.zeros(len(offsets) - 1, bool), []
    for iteration in geometry.derived(make_segment_iterations, settings):
        work_left = settings.max_work * ~too_dense  # An event that is too dense gets none.
        density[:] = _chance_density(geometry, sorted_hits)
        tracks.append(_iterate(geometry, settings, iteration, sorted_hits, work_left))
        too_dense |= work_left <= 0
    width = max(rows.shape[1] for rows in tracks)
    track_hits = np.vstack(
        [np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=NONE) for t in tracks]
    )
    return make_proto_tracks(track_hits, order, events, np.full(len(track_hits), NONE), too_dense)


def _chance_density(geometry: Geometry, sorted_hits: SortedHits) -> FloatArray:
    """Returns the density of the free hits around each hit.

    For a wire, they are counted within ± reach. Each has two sides, so the density is their number
    over the reach. For other sensors, they are counted over the whole plane.
    """
    hits, keys, planes = sorted_hits.hits, sorted_hits.keys, geometry.planes
    half, pitch = planes["half_size"][hits.plane], planes["pitch"][hits.plane]
    reach = np.where(pitch > 0, (DENSITY_CELLS + 0.5) * pitch, np.inf)
    places = lexicographic_keys(keys, hits.u)
    first, stop = (
        np.searchsorted(places, lexicographic_keys(keys, hits.u + sign * reach)) for sign in (-1, 1)
    )
    free_before = np.append(0, np.cumsum(~sorted_hits.taken))
    is_pixel = planes["coordinates"][hits.plane] == 2
    sensor_size = np.where(is_pixel, 4 * half.prod(axis=1), 2 * half[:, U])
    free_hits = np.maximum(free_before[stop] - free_before[first], 1)
    return np.array(free_hits / np.where(pitch > 0, reach, sensor_size))


def _iterate(
    geometry: Geometry,
    settings: FindSettings,
    iteration: SegmentIteration,
    sorted_hits: SortedHits,
    work_left: IntArray,
) -> IntArray:
    """Runs one iteration, and returns a padded row of hits for each of its tracks.

    It marks those hits in `sorted_hits.taken`, and spends each event's `work_left`.
    """
    candidates, superlayer_stops = _seed(geometry, iteration, sorted_hits, len(work_left)), []
    for step in iteration.steps:
        search = make_segment_search(sorted_hits, step.cuts, work_left)
        candidates = _extend(geometry, search, step, candidates)
        candidates = candidates.select((candidates.track_hits != NONE).sum(axis=1) >= step.min_hits)
        if step.quota > 0:
            candidates = _prune(candidates, np.full(len(sorted_hits.keys), step.quota))
        superlayer_stops.append(candidates.track_hits.shape[1])
    candidates = candidates.select(_pass_final_cuts(geometry, settings, sorted_hits, candidates))
    resolution = geometry.planes["sigma"][sorted_hits.hits.plane, U]
    # The probability of a chance hit within the resolution. A hit's score is −ln of that.
    chance = np.sqrt(2 * np.pi) * resolution * sorted_hits.density
    rules = AmbiguityRules(
        np.array(superlayer_stops),
        np.array([step.has_single_layers for step in iteration.steps], int),
        np.maximum(-np.log(chance), MIN_HIT_SCORE),
        iteration.min_score,
    )
    scores = np.array(candidates.segments["score"])
    _, kept_hits = resolve_ambiguities(candidates.track_hits, scores, rules, sorted_hits.taken)
    return kept_hits


def _seed(
    geometry: Geometry, iteration: SegmentIteration, sorted_hits: SortedHits, event_count: int
) -> _Candidates:
    """Returns a copy of the iteration's seeds for each event, in the chambers with free hits.

    A seed stands for as many tracks as its chamber has free hits in a layer, and so the ln of that
    number is its score.
    """
    chambers, is_free = geometry.derived(find_superlayers).chambers, ~sorted_hits.taken
    event_of_hit = sorted_hits.keys // len(geometry.planes)
    # A plane in no chamber has NONE, which is −1, and so is counted in an extra last column.
    free_hits = np.zeros((event_count, len(chambers.offsets)))
    np.add.at(free_hits, (event_of_hit, chambers.chamber_of[sorted_hits.hits.plane]), is_free)
    free_hits = free_hits[:, iteration.seeds["chamber"]]
    layers = np.diff(chambers.offsets)[iteration.seeds["chamber"]]
    is_searched = np.bincount(event_of_hit, is_free, event_count) >= MIN_FREE_HITS
    may_start = (free_hits > 0) | (layers < MIN_LAYERS_NEEDING_HITS)
    event, seed = np.nonzero(is_searched[:, None] & may_start)
    seeds = iteration.seeds[seed]
    seeds["event"] = event
    seeds["score"] = np.log(np.maximum(free_hits[event, seed] / layers[seed], 1))
    return _Candidates(seeds, np.zeros((len(seeds), 0), np.int32), np.full(len(seeds), -np.inf))


def _extend(
    geometry: Geometry, search: SegmentSearch, step: SuperlayerStep, parents: _Candidates
) -> _Candidates:
    """Returns the candidates that these become in the next superlayer."""
    work_left = search.work_left.copy()

    def fill(out: RecordArray[SegmentCandidate]) -> int:
        """Runs the search. If it is run again with more room, its work counts only once."""
        search.work_left[:] = work_left
        return match_segments(geometry.detector, search, step.links, parents.segments, out)

    segments = collect_records(SegmentCandidate, EXPECTED_CANDIDATES, fill)
    if (parents.segments["parent"] == NONE).all():
        segments["parent"] = 0  # The parents are seeds. Any will do, since none has hits.
    elif step.cuts.max_holes > 0 and not step.is_required:
        unmatched = _unmatched(parents.segments, segments["parent"])
        joined = np.concatenate([segments, unmatched], dtype=segments.dtype)
        segments = as_records(SegmentCandidate, joined)
    if step.is_required:  # A single layer may have a hole, as long as the track crosses it.
        present = segments["crossed_layers"] if step.has_single_layers else segments["hit_count"]
        segments = segments[present > 0]
    parent, hits = segments["parent"], segments["hits"][:, : segments["hit_count"].max(initial=0)]
    # Scores count only once the candidates are long enough to be compared.
    best = np.maximum(parents.best_score[parent], segments["score"] if step.quota > 0 else -np.inf)
    return _Candidates(segments, np.hstack([parents.track_hits[parent], hits]), best)


def _unmatched(
    parents: RecordArray[SegmentCandidate], matched: IntArray
) -> RecordArray[SegmentCandidate]:
    """Returns an empty segment for each parent that found none, which stays in its chamber.

    Such a track may end there, or may have missed this superlayer.
    """
    index: IntArray = np.setdiff1d(np.arange(len(parents)), matched)
    segments = parents[index]
    segments["parent"], segments["hit_count"], segments["hits"] = index, 0, NONE
    return segments


def _prune(candidates: _Candidates, quotas: IntArray) -> _Candidates:
    """Drops duplicates, and each candidate for which better ones have used up its hits' quotas."""
    by_score = np.argsort(-candidates.segments["score"], kind="stable")
    order = without_duplicates(candidates.track_hits, by_score)
    kept = np.zeros(len(candidates.segments), bool)
    mark_within_quota(candidates.track_hits, order, quotas, kept)
    return candidates.select(kept)


def _pass_final_cuts(
    geometry: Geometry, settings: FindSettings, sorted_hits: SortedHits, candidates: _Candidates
) -> BoolArray:
    """Returns which candidates have a degree of freedom, enough hits, and near their best score."""
    coordinates_of_hit = geometry.planes["coordinates"][sorted_hits.hits.plane]
    coordinates = np.append(coordinates_of_hit, 0)[candidates.track_hits]  # NONE reads the 0.
    passes = coordinates.sum(axis=1) > len(measured_parameters(geometry))
    passes &= (coordinates > 0).sum(axis=1) >= settings.lowest_min_hits
    passes &= candidates.segments["score"] > candidates.best_score - MAX_SCORE_DROP
    return np.array(passes)
