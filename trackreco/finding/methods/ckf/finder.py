"""`--method ckf`: the combinatorial Kalman finder, for strips and pixels in any arrangement.

It follows Johnson 14. Iterations go from tight cuts to loose ones, and each goes through the seed
strategies. A strategy's seeds are grown into candidates, the best seed first. A golden candidate
that is the best for all its hits takes them at once, so that later strategies skip them. The other
candidates wait for the ambiguity resolution at the end of the iteration.
"""

import numpy as np

from trackreco.core.particles import Species
from trackreco.event_model.fit_tables import ParticleHypothesis, fit_mask_of
from trackreco.event_model.hits import Hits
from trackreco.event_model.proto_tracks import ProtoTracks, make_proto_tracks
from trackreco.finding.ambiguity.resolution import resolve_ambiguities, whole_track_rules
from trackreco.finding.ambiguity.scoring import fill_hit_scores
from trackreco.finding.following.context import SearchContext, make_search_context, widen_sensors
from trackreco.finding.following.measurement_selection import make_multi_trajectory
from trackreco.finding.hit_index import make_hit_index, measure_density
from trackreco.finding.iterations.ckf import make_ckf_iterations, max_curvature_of
from trackreco.finding.methods.ckf.two_way_following import CkfWorkspace, HitClaims, grow_seeds
from trackreco.finding.seeding.seed_fit import CkfSeed
from trackreco.finding.seeding.sensor_layers import find_sensor_layers
from trackreco.finding.seeding.strategies import SeedStrategy, default_strategies
from trackreco.finding.seeding.strategy_seeds import (
    SeedingWorkspace,
    find_seeds,
    make_seeding_workspace,
)
from trackreco.finding.settings import FindSettings
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE, parents_from_offsets
from trackreco.numerics.records import RecordArray, as_records, collect_records

SPARE_STATES = 100  # For passive planes, and for sensors that a track only nearly crosses.


def ckf_obstacle(geometry: Geometry) -> str | None:
    """Returns why this finder cannot take a detector, or None if it can."""
    if geometry.has(SensorKind.WIRE) or geometry.has(SensorKind.ORIGIN):
        return "it has wires or an origin sensor"
    if not geometry.derived(default_strategies):
        return "no straight line from the source crosses enough sensors to check a track"
    return None


def find_with_ckf(
    geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Finds the tracks of some events, whose ranges of hits the `offsets` give."""
    iterations = geometry.derived(make_ckf_iterations, settings)
    hypothesis = settings.pion_hypothesis(geometry)
    hit_index, order = make_hit_index(geometry.planes, hits, offsets)
    detector = geometry.derived(widen_sensors, settings.edge_tolerance)
    search = make_search_context(geometry, detector, hit_index, offsets, iterations[0].cuts)
    workspace = _make_workspace(geometry, hypothesis, len(order))
    too_dense, tracks = np.diff(offsets) > (settings.max_hits or np.inf), []
    for iteration in iterations:
        search = search._replace(cuts=iteration.cuts)
        workspace = workspace._replace(species=iteration.species)
        search.work_left[:] = settings.max_work * ~too_dense  # An event that is too dense gets 0.
        claims = workspace.claims
        claims.serial[:], claims.score[:], claims.is_golden[:] = NONE, 0, False
        measure_density(hit_index, geometry.planes)
        tracks += _iterate(geometry, search, workspace, iteration.strategies, hypothesis.stated_qop)
        too_dense |= search.work_left <= 0
    track_hits = np.vstack(tracks)
    no_origins = np.full(len(track_hits), NONE)
    return make_proto_tracks(
        track_hits, order, parents_from_offsets(offsets), no_origins, too_dense
    )


def _make_workspace(
    geometry: Geometry, hypothesis: ParticleHypothesis, hit_count: int
) -> CkfWorkspace:
    """Returns a workspace for tracks with over twice the hits that any straight line can have."""
    layers = geometry.derived(find_sensor_layers)
    max_hits = 2 * layers.most_crossings + 2
    max_states = 2 * max_hits + SPARE_STATES
    return CkfWorkspace(
        hypothesis.species,
        tuple(fit_mask_of(hypothesis).tolist()),
        layers.is_stereo,
        make_multi_trajectory(max_states),
        make_multi_trajectory(max_states),
        np.full(max_hits, NONE, np.int32),
        HitClaims(np.zeros(hit_count, np.int64), np.zeros(hit_count), np.zeros(hit_count, bool)),
    )


def _iterate(
    geometry: Geometry,
    search: SearchContext,
    workspace: CkfWorkspace,
    strategies: list[SeedStrategy],
    stated_qop: float,
) -> list[IntArray]:
    """Runs one iteration. Returns the hits of its tracks, as several blocks of padded rows."""
    seeding, seed_count = make_seeding_workspace(len(search.hit_index.taken)), 0
    tracks, waiting, waiting_hits = [], [], []
    for strategy in strategies:
        seeds = _sorted_seeds(geometry, search, workspace.species, stated_qop, strategy, seeding)
        seeds["serial"], seed_count = seed_count + np.arange(len(seeds)), seed_count + len(seeds)
        candidates, track_hits = _grow(search, workspace, seeds, seeds["hits"], are_accepted=False)
        # The padding NONE indexes the last hit here, but the next line ignores the result.
        is_claimed = workspace.claims.serial[track_hits] == candidates["serial"][:, None]
        is_final = (candidates["is_golden"] != 0) & (is_claimed | (track_hits == NONE)).all(axis=1)
        final_hits = track_hits[is_final]
        search.hit_index.taken[final_hits[final_hits != NONE]] = True
        tracks.append(final_hits)
        waiting.append(candidates[~is_final])
        waiting_hits.append(track_hits[~is_final])
    candidates = as_records(CkfSeed, np.concatenate(waiting))
    return [*tracks, _resolve(search, workspace, candidates, np.vstack(waiting_hits))]


def _sorted_seeds(
    geometry: Geometry,
    search: SearchContext,
    species: Species,
    stated_qop: float,
    strategy: SeedStrategy,
    workspace: SeedingWorkspace,
) -> RecordArray[CkfSeed]:
    """Returns a strategy's seeds, sorted by event and then by their χ² against what is expected."""
    max_curvature, work_left = geometry.derived(max_curvature_of), search.work_left.copy()
    groups = strategy.groups_before, strategy.offsets, strategy.planes

    def fill(seeds: RecordArray[CkfSeed]) -> int:
        """Runs the search. If it is run again with more room, its work counts only once."""
        search.work_left[:] = work_left
        return find_seeds(search, species, stated_qop, max_curvature, *groups, workspace, seeds)

    seeds = collect_records(CkfSeed, 2 * len(workspace.stack), fill)
    return seeds[np.lexsort((seeds["chi2"], seeds["event"]))]


def _grow(
    search: SearchContext,
    workspace: CkfWorkspace,
    seeds: RecordArray[CkfSeed],
    hits: IntArray,
    are_accepted: bool,
) -> tuple[RecordArray[CkfSeed], IntArray]:
    """Calls `grow_seeds` with these hits. Returns the candidates that pass, and their hits."""
    seed_hits = np.full((len(seeds), len(workspace.hits)), NONE, np.int32)
    seed_hits[:, : hits.shape[1]] = hits
    candidates, track_hits = as_records(CkfSeed, np.empty_like(seeds)), np.empty_like(seed_hits)
    if len(seeds) == 0:
        return candidates, track_hits
    count = grow_seeds(search, workspace, seeds, seed_hits, are_accepted, candidates, track_hits)
    return candidates[:count], track_hits[:count]


def _resolve(
    search: SearchContext,
    workspace: CkfWorkspace,
    candidates: RecordArray[CkfSeed],
    track_hits: IntArray,
) -> IntArray:
    """Resolves the ambiguities between candidates, and returns the hits of the tracks that remain.

    The best take their hits first. A track that loses any is followed again, and may share them.
    """
    taken, hit_scores = search.hit_index.taken, np.zeros(len(search.hit_index.taken))
    fill_hit_scores(search, track_hits[track_hits != NONE], hit_scores)
    rules = whole_track_rules(track_hits.shape[1], hit_scores, search.cuts[0].min_score)
    accepted, kept = resolve_ambiguities(track_hits, np.array(candidates["score"]), rules, taken)
    has_lost = (kept != track_hits[accepted]).any(axis=1)
    # The hits that a track has kept close up, in their order, and NONE pads the rest of its row.
    gaps_last = np.argsort(kept[has_lost] == NONE, axis=1, kind="stable")
    remaining = np.take_along_axis(kept[has_lost], gaps_last, axis=1)
    shortened = candidates[accepted[has_lost]]
    _, regrown_hits = _grow(search, workspace, shortened, remaining, are_accepted=True)
    return np.vstack([kept[~has_lost], regrown_hits])
