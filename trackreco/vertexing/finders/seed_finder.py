"""Finds the vertex that has the most tracks, wherever it is.

A set of seed tracks is annealed to a seed, which is then fitted with all tracks. The sets are
tried in this order, until the best vertex so far has most of the tracks: a small sample of the
tracks, all of them, and then each pair of the first few.
"""

from trackreco.geometry.detector import Detector
from trackreco.numerics.algebra import difference, invert, norm
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.vertexing.fitters.primary_fit import (
    VertexCandidate,
    VertexFitConfig,
    VertexingEvent,
    anneal_seed,
    fit_vertices,
    isotropic_covariance,
)

SAMPLE_TRACKS = 8  # About this many tracks are enough to seed a large vertex. It is empirical.
PAIRED_TRACKS = 10  # The pairs of this many tracks are tried as seeds. It is empirical.
NEAR_CHI2 = 9.0  # A point within 3 σ of a vertex counts as near it.
MIN_SAMPLE_STRIDE = 3  # A sample is tried only if it takes at most one track in so many.
# The attempts are made in the order of their numbers. From 0 on, each is a pair of tracks.
SAMPLE_ATTEMPT, ALL_TRACKS_ATTEMPT = -2, -1


@formula
def _is_near(vertex: VertexCandidate, point: Vector, radius: Real) -> Real:
    """Returns whether a point is within 3 σ of a vertex, with `radius` added in quadrature.

    That is dᵀ (9 C + radius²)⁻¹ d ≤ 1, for their offset d and the vertex's covariance C.
    """
    offset = vertex.position - point
    region = vertex.covariance * NEAR_CHI2 + isotropic_covariance(radius)
    return offset @ invert(region)[0] @ offset <= 1


@routine
def _score(vertex: VertexCandidate, config: VertexFitConfig) -> tuple[float, float]:
    """Returns the number of tracks of a vertex, and a tie-breaker. Higher is better for both.

    A few tracks that meet outside the search region are more likely a decay than the collision,
    and count as none. Ties go to the lower χ², or for two tracks to the vertex nearer the target.
    """
    is_credible = vertex.weight_sum >= config.min_tracks_outside or _is_near(
        vertex, config.target_centre, config.search_radius
    )
    if vertex.weight_sum > 2:
        penalty = vertex.chi2
    else:
        penalty = norm(difference(vertex.position, config.target_centre))
    return (vertex.weight_sum if is_credible else 0.0), -penalty


@routine
def _try_seed_tracks(
    detector: Detector,
    event: VertexingEvent,
    config: VertexFitConfig,
    radius: float,
    best: RecordArray[VertexCandidate],
    trial: RecordArray[VertexCandidate],
) -> None:
    """Fits a vertex from the tracks marked `is_seed`, and copies it to `best` if it is better."""
    if not anneal_seed(detector, event, config, config.target_centre, radius, trial[0]):
        return
    if best[0].weight_sum > 2 and _is_near(best[0], load(trial[0].position), 0.0):
        return  # The fit would only find the same vertex again.
    fit_vertices(detector, event, config, trial)
    score = _score(trial[0], config)
    # The tuples compare by their numbers of tracks first, and then by their tie-breakers.
    if score[0] > 0 and score > _score(best[0], config):
        best[0] = trial[0]


@routine
def find_largest_vertex(
    detector: Detector,
    event: VertexingEvent,
    config: VertexFitConfig,
    enough_tracks: int,
    best: RecordArray[VertexCandidate],
    trial: RecordArray[VertexCandidate],
) -> bool:
    """Writes the vertex with the most tracks to `best`, and returns whether there is one.

    The search ends once a vertex has more than half of the good tracks, and no more pairs are tried
    once one has `enough_tracks`. `best` and the workspace `trial` each hold one vertex, and are
    arrays because `fit_vertices` takes an array.
    """
    good_tracks, best[0].weight_sum = 0, 0.0
    for track in event.tracks:
        if track.is_good:
            good_tracks += 1
    # Of the good tracks, the sample takes one in every `stride`, and the pairs the first `paired`.
    stride, paired = good_tracks // SAMPLE_TRACKS, min(good_tracks, PAIRED_TRACKS)
    first_attempt = SAMPLE_ATTEMPT if stride >= MIN_SAMPLE_STRIDE else ALL_TRACKS_ATTEMPT
    for attempt in range(first_attempt, paired * paired):
        is_pair = attempt >= 0
        # The ranks of the two tracks, if it is a pair. With no good track, `paired` is 0.
        one, other = divmod(attempt, max(paired, 1))
        has_majority = 2 * best[0].weight_sum > good_tracks
        if has_majority or (is_pair and best[0].weight_sum >= enough_tracks):
            break
        if is_pair and other >= one:
            continue  # Each pair is tried in only one order.
        rank = 0  # The number of good tracks before this one.
        for track, info in zip(event.tracks, event.infos):
            if is_pair:
                info.is_seed = rank in (one, other)
            else:
                info.is_seed = attempt == ALL_TRACKS_ATTEMPT or rank % stride == 0
            if track.is_good:  # A bad track may be marked too, but `anneal_seed` skips it.
                rank += 1
        radius = config.search_radius
        if is_pair:  # A pair may meet anywhere in the world volume.
            radius = max(radius, detector.volumes[0].radius)
        _try_seed_tracks(detector, event, config, radius, best, trial)
    return bool(best[0].weight_sum > 0)
