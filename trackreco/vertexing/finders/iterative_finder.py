"""Finds pile-up vertices along the beam line, among the tracks that no vertex has taken.

Each untaken track gets a position along the beam line. A vertex is seeded where those positions are
densest, is fitted, and takes its tracks; then the search repeats. At the end all vertices are
fitted together, competing for the tracks, and the weakest is dropped until all pass the cuts.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import LOCAL_POSITION
from trackreco.geometry.detector import Detector
from trackreco.numerics.algebra import add_scaled, difference, dot, invert, transform_covariance
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.vertexing.fitters.primary_fit import (
    VertexCandidate,
    VertexFitConfig,
    VertexingEvent,
    anneal_seed,
    assign_track,
    fit_vertices,
)
from trackreco.vertexing.linearisation.linearised_track import (
    LINEAR_RANGE,
    LinearisedTrack,
    position_jacobian,
    state_at_vertex,
)
from trackreco.vertexing.linearisation.track_cache import VertexTrackInfo, ensure_linearised

# The values below are empirical.
MAX_SEED_CHI2 = 9.0  # A track may seed a vertex if its χ² to the beam line is below this.
GIVE_UP_CHI2 = 1e3  # From this χ² on, a track is not transported any nearer to the beam line.
BEAM_ITERATIONS = 3  # The iterations that find a track's position along the beam line.
BEAM_LINEAR_RANGE = 10 * LINEAR_RANGE  # [mm] For that, a linearisation serves within this range.
NEIGHBOUR_CHI2 = 9.0  # Two tracks are neighbours if they start within 3 σ along the beam line.
DENSITY_SAMPLES = 64  # Each search evaluates the density at no more than this many tracks.
MAX_FAILURES = 30  # The most failed searches in a row. Each is less promising than the last.
MIN_SEPARATION_CHI2 = 16.0  # Of two vertices within 4 σ, the smaller is dropped.


class PileupConfig(NamedTuple):
    """The beam line on which pile-up vertices lie, and the cuts on their size."""

    has_beam_point: bool  # Whether `beam_point` is known. If not, the first vertex gives it.
    beam_point: Vector  # [mm] A point on the beam line.
    beam_axis: Vector  # The unit vector along the beam line.
    beam_covariance: Matrix  # [mm²] The spread of the vertices about the beam line.
    min_tracks: float  # The fewest tracks of each vertex but the largest.
    min_track_fraction: float  # The same, as a fraction of the tracks of the largest.


@formula
def _closest_approach_to_beam(
    linearised: LinearisedTrack, point: Vector, pileup: PileupConfig
) -> tuple[Real, Real, Real]:
    """Returns where along the beam line a track starts, the variance of that, and the χ².

    The position s counts from `point`, which lies on the beam line. It minimises
    χ² = (r − a s)ᵀ G (r − a s), for the impact parameters r at that point, their change −a for
    each mm along the beam, and their inverse covariance G, which includes the beam's width.
    So s = aᵀ G r / aᵀ G a, with the variance 1 / aᵀ G a, and χ² = rᵀ G r − s² aᵀ G a is left.
    This is derived here.
    """
    state = state_at_vertex(linearised, point)
    jacobian, r = position_jacobian(linearised, state), state.parameters[LOCAL_POSITION]
    track_covariance = state.covariance[LOCAL_POSITION, LOCAL_POSITION]
    weight = invert(track_covariance + transform_covariance(jacobian, pileup.beam_covariance))[0]
    a = jacobian @ pileup.beam_axis
    variance = 1 / (a @ weight @ a)
    s = a @ weight @ r * variance
    return s, variance, r @ weight @ r - s**2 / variance


@formula
def _chi2_to_beam(vertex: VertexCandidate, pileup: PileupConfig) -> Real:
    """Returns the χ² between a vertex and the point of the beam line that fits it best.

    With the offset d of the vertex from `beam_point`, the axis a, and the inverse G of the sum of
    their covariances, the minimum of (d − a s)ᵀ G (d − a s) is dᵀ G d − (aᵀ G d)² / aᵀ G a.
    """
    offset, axis = vertex.position - pileup.beam_point, pileup.beam_axis
    weight = invert(vertex.covariance + pileup.beam_covariance)[0]
    return offset @ weight @ offset - (axis @ weight @ offset) ** 2 / (axis @ weight @ axis)


@formula
def _separation_chi2(one: VertexCandidate, other: VertexCandidate) -> Real:
    """Returns the χ² between two vertices."""
    offset = one.position - other.position
    return offset @ invert(one.covariance + other.covariance)[0] @ offset


@routine
def _locate_tracks_along_beam(
    detector: Detector, event: VertexingEvent, pileup: PileupConfig, start: float
) -> None:
    """Writes each track's `beam_position` and `beam_variance`, iterating from the position `start`.

    Positions count from `beam_point` along the axis. A track that does not come from the beam line
    gets an infinite variance. An iteration that fails, or whose shift is longer than the radius of
    the world volume, leaves the result of the one before it.
    """
    for track, info in zip(event.tracks, event.infos):
        info.beam_position, info.beam_variance = start, np.inf
        for _ in range(BEAM_ITERATIONS):
            point = add_scaled(pileup.beam_point, pileup.beam_axis, info.beam_position)
            if not ensure_linearised(detector, track, info, point, BEAM_LINEAR_RANGE):
                break
            shift, variance, chi2 = _closest_approach_to_beam(info.linearised, point, pileup)
            if not (abs(shift) < detector.volumes[0].radius and chi2 < GIVE_UP_CHI2):
                break
            info.beam_position += shift
            info.beam_variance = variance if chi2 < MAX_SEED_CHI2 else np.inf


@routine
def _can_seed(info: VertexTrackInfo) -> bool:
    """Returns whether a track comes from the beam line and is not taken."""
    return bool(info.beam_variance < np.inf and not info.is_taken)


@routine
def _densest_track(infos: RecordArray[VertexTrackInfo]) -> int:
    """Returns the index of the track at which the others are densest, or NONE if all are alone.

    Only tracks that can seed count. Each other track adds (1 − d² / 9σ²)⁴ / σ to the density, where
    d is the distance between the two along the beam line and σ its error. That resembles a
    Gaussian, but ends at 3 σ. With many tracks, the density is evaluated only at every n-th.
    """
    seed_count, best, max_density = 0, NONE, 0.0
    for info in infos:
        if _can_seed(info):
            seed_count += 1
    stride = seed_count // DENSITY_SAMPLES + 1
    rank = 0  # The number of tracks that can seed, up to and including this one.
    for i, one in enumerate(infos):
        if not _can_seed(one):
            continue
        rank += 1
        if rank % stride == 0:
            density = 0.0
            for j, other in enumerate(infos):
                if j != i and _can_seed(other):
                    variance = one.beam_variance + other.beam_variance
                    distance = one.beam_position - other.beam_position
                    closeness = max(1 - distance**2 / (NEIGHBOUR_CHI2 * variance), 0.0)
                    density += closeness**4 / np.sqrt(variance)
            if density > max_density:
                best, max_density = i, density
    return best


@routine
def _mark_neighbours_as_seeds(infos: RecordArray[VertexTrackInfo], centre: VertexTrackInfo) -> None:
    """Sets `is_seed` for just the tracks that can seed and start near the track `centre`."""
    for info in infos:
        distance = info.beam_position - centre.beam_position
        is_near = distance**2 < NEIGHBOUR_CHI2 * (info.beam_variance + centre.beam_variance)
        info.is_seed = _can_seed(info) and is_near


@routine
def _take_tracks(
    detector: Detector,
    event: VertexingEvent,
    chi2_cut: float,
    vertices: RecordArray[VertexCandidate],
) -> None:
    """Marks the tracks that are compatible with these vertices as taken."""
    for track, info in zip(event.tracks, event.infos):
        if not info.is_taken:
            info.is_taken = assign_track(detector, track, info, chi2_cut, vertices)


@routine
def _weakest_vertex(
    vertices: RecordArray[VertexCandidate], pileup: PileupConfig, chi2_cut: float
) -> int:
    """Returns the index of the smallest vertex that fails a cut, or NONE.

    The size of a vertex is its `weight_sum`. It fails if it is too small, lies off the beam line,
    or is close to another that is at least as large. The largest never fails.
    """
    largest, weakest = 0, NONE
    for i, vertex in enumerate(vertices):
        largest = i if vertex.weight_sum > vertices[largest].weight_sum else largest
    # A sum of weights counts as the nearest whole number of tracks.
    min_weight_sum = (
        max(pileup.min_tracks, pileup.min_track_fraction * vertices[largest].weight_sum) - 0.5
    )
    for i, vertex in enumerate(vertices):
        fails = vertex.weight_sum < min_weight_sum or not _chi2_to_beam(vertex, pileup) < chi2_cut
        for j, other in enumerate(vertices):
            is_no_smaller = j != i and other.weight_sum >= vertex.weight_sum
            fails |= is_no_smaller and _separation_chi2(vertex, other) < MIN_SEPARATION_CHI2
        if not fails or i == largest:
            continue
        if weakest == NONE or vertex.weight_sum < vertices[weakest].weight_sum:
            weakest = i
    return weakest


@routine
def _add_vertices(
    detector: Detector,
    event: VertexingEvent,
    config: VertexFitConfig,
    pileup: PileupConfig,
    vertices: RecordArray[VertexCandidate],
) -> int:
    """Seeds and fits one vertex after another, and returns how many there are then.

    vertices[0] must be fitted, and must have taken its tracks. Each trial is made in the next
    unused row. If it lies on the beam line it takes its tracks, even if it is too small to be kept.
    """
    count, failures = 1, 0
    while count < len(vertices) and failures < MAX_FAILURES:
        densest = _densest_track(event.infos)
        if densest == NONE:
            break
        centre, trial = event.infos[densest], vertices[count : count + 1]
        _mark_neighbours_as_seeds(event.infos, centre)
        start = add_scaled(pileup.beam_point, pileup.beam_axis, centre.beam_position)
        failures += 1  # A success resets this below.
        if anneal_seed(detector, event, config, start, np.sqrt(centre.beam_variance), trial[0]):
            fit_vertices(detector, event, config, trial)
            if trial[0].weight_sum > 0 and _chi2_to_beam(trial[0], pileup) < config.chi2_cut:
                _take_tracks(detector, event, config.chi2_cut, trial)
                if trial[0].weight_sum >= pileup.min_track_fraction * vertices[0].weight_sum:
                    count, failures = count + 1, 0
        centre.beam_variance = np.inf  # This track seeds no further vertex.
    return count


@routine
def find_pileup_vertices(
    detector: Detector,
    event: VertexingEvent,
    config: VertexFitConfig,
    pileup: PileupConfig,
    vertices: RecordArray[VertexCandidate],
) -> int:
    """Finds further vertices, as many as `vertices` has room for, and fits them all together.

    vertices[0] must hold a fitted vertex. Returns how many there are in the end, which is 0 if the
    joint fit loses all. They are at the front of `vertices`, in no order, and no track is taken.
    """
    if not pileup.has_beam_point:  # The beam line is then laid through the first vertex.
        has_beam_point = True
        pileup = PileupConfig(
            has_beam_point,
            load(vertices[0].position),
            pileup.beam_axis,
            pileup.beam_covariance,
            pileup.min_tracks,
            pileup.min_track_fraction,
        )
    _take_tracks(detector, event, config.chi2_cut, vertices[:1])
    main_beam_position = dot(difference(vertices[0].position, pileup.beam_point), pileup.beam_axis)
    _locate_tracks_along_beam(detector, event, pileup, main_beam_position)
    count = _add_vertices(detector, event, config, pileup, vertices)
    for info in event.infos:  # In the joint fit, all vertices compete for all tracks.
        info.is_taken = False
    while True:
        fit_vertices(detector, event, config, vertices[:count])
        weakest = _weakest_vertex(vertices[:count], pileup, config.chi2_cut)
        if weakest == NONE:
            return count if vertices[0].weight_sum > 0 else 0
        count -= 1
        vertices[weakest] = vertices[count]  # The last vertex fills the gap.
