"""The fast primary vertex fit of Gorbunov, section 3.3, for one vertex or several that compete.

The state is the vertex position alone. Each iteration chooses the tracks that are compatible with
the vertex, sums their normal equations, and moves the vertex to the solution. A track that is
compatible with several vertices is shared among them by likelihood.

The fit needs a seed close to the vertex. `anneal_seed` finds one by giving the tracks soft
weights, while it shrinks the region in which the vertex is sought.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U
from trackreco.event_model.track_table import FittedTrack
from trackreco.geometry.detector import Detector
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import Solution
from trackreco.numerics.algebra import add_scaled, invert, where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.gather_scatter import gather, scatter
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import LaneIndices, Matrix3, Record, RecordArray, Vector3
from trackreco.numerics.simd import FLOAT64_LANES
from trackreco.propagation.propagator import is_uniform_vacuum
from trackreco.vertexing.linearisation.linearised_track import (
    CONVERGED_SHIFT_CHI2,
    FULL_WEIGHT,
    LAST_SHIFT_CHI2,
    LINEAR_RANGE,
    MIN_PIVOT_RATIO,
    NO_EXTRA_VARIANCE,
    LinearisedTrack,
    LinearisedTrackLanes,
    add_track,
    compatibility_chi2,
    distance_from_plane,
    state_at_vertex,
)
from trackreco.vertexing.linearisation.simd_linearisation import linearise_in_lanes
from trackreco.vertexing.linearisation.track_cache import (
    ANY_DISTANCE,
    VertexTrackInfo,
    ensure_linearised,
)

# The values below are empirical.
ANNEALING_FACTOR = 0.4  # Each step of the annealing multiplies the search radius by this.
HALF_WEIGHT_CHI2 = 4.0  # During the annealing, a track at this χ² has half of its weight.
MIN_SEARCH_RADIUS = 1e-4  # [mm] The annealing ends here at the latest.
RELINEARISE_RADII = 10.0  # During it, a linearisation serves within this many search radii.
EXTRAPOLATION_ANGLE_ERROR = 0.02  # [rad] The error of a linearised track far from its plane.
LOOSE_CUT_FACTOR = 4.0  # The cut on χ² is this much wider for such a track.
MIN_WEIGHT_SUM = 1.5  # A vertex needs more than this sum of weights, which means two tracks.
MAX_ITERATIONS = 30  # The most iterations of a fit.
# After this many iterations, the vertex covariance by which tracks are chosen stays as it is, so
# that the choice cannot oscillate.
SELECTION_ITERATIONS = 3


class VertexEquations(Record):
    """The normal equations of a vertex shift δ, with χ²(δ) = chi2 − 2 bᵀ δ + δᵀ A δ."""

    information_matrix: Matrix3  # [1/mm²] A.
    information_vector: Vector3  # [1/mm] b.
    chi2: float  # The χ² at δ = 0.
    weight_sum: float  # The sum of the weights of the tracks.


class _VertexEquationsLanes(VertexEquations, lanes=True):
    """The partial sums of the normal equations in each SIMD lane."""


class VertexCandidate(Record):
    """A primary vertex while it is sought and fitted."""

    position: Vector3  # [mm] The position in the global frame.
    covariance: Matrix3  # [mm²] Its covariance.
    chi2: float  # The χ² of the fit.
    weight_sum: float  # The sum of its tracks' weights. It is 1 for a seed, and 0 after a failure.
    selection_covariance: Matrix3  # [mm²] The covariance that counts when tracks are chosen.
    equations: VertexEquations  # The sums of the current iteration.
    track_weight: float  # The weight of the track that `assign_track` has last been given.


class _VertexFitBatch(Record):
    """The tracks of one SIMD batch."""

    linearised: LinearisedTrackLanes  # The linearised tracks.
    equations: _VertexEquationsLanes  # What all batches have summed in each lane.
    index: LaneIndices  # The row that each lane is read from or written to, or NONE.


class VertexingEvent(NamedTuple):
    """The tracks of one collision, with the workspace of its vertex fits."""

    tracks: RecordArray[FittedTrack]  # The fitted tracks.
    infos: RecordArray[VertexTrackInfo]  # What is known about each of them.
    lane_equations: RecordArray[VertexEquations]  # A workspace for the sums of each SIMD lane.


class VertexFitConfig(NamedTuple):
    """The settings of the vertex search, as kernels take them."""

    target_centre: Vector  # [mm] The centre of the search region and of the beam spot.
    beam_spot_information: Matrix  # [1/mm²] Its inverse covariance, or zeros if it is not used.
    search_radius: float  # [mm] The radius of the region that is searched first.
    chi2_cut: float  # The χ² between a track and its vertex must be below this.
    min_tracks_outside: float  # The fewest tracks of a vertex outside the search region.


@formula
def isotropic_covariance(sigma: Real) -> Matrix:
    """Returns the covariance of a position that has the same error in every direction."""
    return np.eye(3) * sigma**2


@formula
def _beam_spot_equations(
    config: VertexFitConfig, vertex: Vector, extra_variance: Real
) -> VertexEquations:
    """Returns the normal equations of the beam spot alone, which are zero if it is not used.

    The spot is widened by the variance s: its information W becomes A = (W⁻¹ + s)⁻¹, written as
    W (1 + s W)⁻¹ so that W may be zero. With the offset d of its centre from the vertex, b = A d
    and χ² = dᵀ A d. The spot is no track, so it adds nothing to `weight_sum`.
    """
    spot = config.beam_spot_information
    information_matrix = spot @ invert(np.eye(3) + spot * extra_variance)[0]
    information_vector = information_matrix @ (config.target_centre - vertex)
    chi2 = information_vector @ (config.target_centre - vertex)
    return VertexEquations(information_matrix, information_vector, chi2, 0.0)


def _as_filter(equations: VertexEquations) -> diffuse_filter.DiffuseState:
    """Returns the diffuse filter of the vertex shift that holds these normal equations."""
    return diffuse_filter.start_filter(np.zeros(3))._replace(
        information_matrix=equations.information_matrix,
        information_vector=equations.information_vector,
        chi2=equations.chi2,
    )


@formula
def _add_weighted_track(
    equations: VertexEquations,
    linearised: LinearisedTrack,
    vertex: Vector,
    extra_variance: Real,
    weight: Real,
) -> VertexEquations:
    """Returns the normal equations with one more track."""
    state = state_at_vertex(linearised, vertex)
    fit = add_track(_as_filter(equations), linearised, state, extra_variance, weight)
    return VertexEquations(
        fit.information_matrix, fit.information_vector, fit.chi2, equations.weight_sum + weight
    )


@formula
def _solve_for_shift(equations: VertexEquations) -> Solution:
    """Returns the best shift of the vertex, with its covariance and χ²."""
    is_fitted = np.ones(3)
    return diffuse_filter.solve(_as_filter(equations), is_fitted)


@subroutine
def anneal_seed(
    detector: Detector,
    event: VertexingEvent,
    config: VertexFitConfig,
    start: Vector,
    radius: float,
    seed: VertexCandidate,
) -> bool:
    """Finds where most of the tracks marked `is_seed` meet, within about `radius` of `start`.

    Each step adds radius² to the variances of the tracks and of the beam spot, gives each track the
    weight 1 / (1 + (χ² / HALF_WEIGHT_CHI2)²), moves to their fitted vertex, and shrinks the radius.
    It ends once the radius is down to half the smallest error of any track's u, or to
    MIN_SEARCH_RADIUS.

    Returns False, and leaves `seed` alone, if a step has no tracks or singular equations. Else it
    writes what `fit_vertices` starts from: `position`, `selection_covariance` and `weight_sum`.
    """
    position, final_radius = start, 0.0  # Each step finds the final radius anew.
    while radius > final_radius:
        equations, final_radius = _beam_spot_equations(config, position, radius**2), np.inf
        for track, info in zip(event.tracks, event.infos):
            if info.is_seed and ensure_linearised(
                detector, track, info, position, max(LINEAR_RANGE, RELINEARISE_RADII * radius)
            ):
                linearised = info.linearised
                chi2 = compatibility_chi2(linearised, position, isotropic_covariance(radius))
                weight = 1 / (1 + (chi2 / HALF_WEIGHT_CHI2) ** 2)
                if weight > 0:  # It is not so if χ² is NaN or infinite.
                    equations = _add_weighted_track(
                        equations, linearised, position, radius**2, weight
                    )
                    final_radius = min(final_radius, np.sqrt(linearised.covariance[U, U]) / 2)
        solution = _solve_for_shift(equations)
        has_tracks = final_radius < np.inf
        if not (solution.pivot_ratio > MIN_PIVOT_RATIO and has_tracks):
            return False
        position, radius = add_scaled(position, solution.shift, 1.0), radius * ANNEALING_FACTOR
        final_radius = max(final_radius, MIN_SEARCH_RADIUS)
    store(seed.position, position)
    store(seed.selection_covariance, isotropic_covariance(radius))
    seed.weight_sum = 1.0
    return True


@routine
def _relinearise_if_compatible(
    detector: Detector,
    track: FittedTrack,
    info: VertexTrackInfo,
    chi2_cut: float,
    vertex: VertexCandidate,
) -> bool:
    """Returns whether a track is linearised near a vertex, and transports it there if need be.

    The track must have a valid linearisation. Most tracks that are linearised far away do not
    belong to the vertex. A loose cut on the old linearisation spares their transport, and they
    return False. True does not mean that a track passes `chi2_cut`, which the caller must apply.
    """
    distance = abs(distance_from_plane(info.linearised, vertex.position))
    if not distance > LINEAR_RANGE:
        return True
    extrapolation_covariance = isotropic_covariance(EXTRAPOLATION_ANGLE_ERROR * distance)
    chi2 = compatibility_chi2(info.linearised, vertex.position, extrapolation_covariance)
    return bool(
        chi2 < LOOSE_CUT_FACTOR * chi2_cut
        and ensure_linearised(detector, track, info, load(vertex.position), LINEAR_RANGE)
    )


@routine
def assign_track(
    detector: Detector,
    track: FittedTrack,
    info: VertexTrackInfo,
    chi2_cut: float,
    vertices: RecordArray[VertexCandidate],
) -> bool:
    """Shares a track among the vertices that it is compatible with. Returns whether there are any.

    If so, it has written each vertex's `track_weight`. The weights sum to 1, and are proportional
    to N exp(−χ²/2), where N is the vertex's `weight_sum`. A vertex that has failed, or whose χ² is
    not below the cut, gets 0. If there are none, the weights mean nothing.

    The track is linearised near the vertex with the lowest χ², and reaches the others from there
    by its parabola.
    """
    total, nearest_vertex = 0.0, vertices[0]
    if not ensure_linearised(detector, track, info, load(nearest_vertex.position), ANY_DISTANCE):
        return False
    if len(vertices) > 1:
        min_chi2 = np.inf
        for vertex in vertices:
            chi2 = compatibility_chi2(info.linearised, vertex.position, vertex.selection_covariance)
            if chi2 < min_chi2:
                min_chi2, nearest_vertex = chi2, vertex
    if not _relinearise_if_compatible(detector, track, info, chi2_cut, nearest_vertex):
        return False
    for vertex in vertices:
        chi2 = compatibility_chi2(info.linearised, vertex.position, vertex.selection_covariance)
        vertex.track_weight = 0.0
        if chi2 < chi2_cut and vertex.weight_sum > 0:
            # A single vertex gets all the weight in any case, which spares the exponential.
            vertex.track_weight = (
                vertex.weight_sum * np.exp(-chi2 / 2) if len(vertices) > 1 else 1.0
            )
            total += vertex.track_weight
    for vertex in vertices:
        vertex.track_weight /= total
    return total > 0


@routine
def _sum_competing_vertices(
    detector: Detector,
    event: VertexingEvent,
    chi2_cut: float,
    vertices: RecordArray[VertexCandidate],
) -> None:
    """Adds each untaken track to the normal equations of the vertices that share it."""
    for track, info in zip(event.tracks, event.infos):
        if not info.is_taken and assign_track(detector, track, info, chi2_cut, vertices):
            for vertex in vertices:
                if vertex.track_weight > 0:
                    equations = _add_weighted_track(
                        vertex.equations,
                        info.linearised,
                        vertex.position,
                        NO_EXTRA_VARIANCE,
                        vertex.track_weight,
                    )
                    store(vertex.equations, equations)


@formula
def _zero_equations(batch: _VertexFitBatch) -> VertexEquations:
    """Returns empty normal equations.

    `batch` is not read. A formula returns lanes only if one of its arguments has them.
    """
    return VertexEquations(np.zeros((3, 3)), np.zeros(3), 0.0, 0.0)


@formula
def _add_if_compatible(
    equations: VertexEquations, linearised: LinearisedTrack, vertex: VertexCandidate, chi2_cut: Real
) -> VertexEquations:
    """Returns the normal equations with a track at full weight, if it passes the cut."""
    chi2 = compatibility_chi2(linearised, vertex.position, vertex.selection_covariance)
    result: VertexEquations = where(
        chi2 < chi2_cut,
        _add_weighted_track(equations, linearised, vertex.position, NO_EXTRA_VARIANCE, FULL_WEIGHT),
        equations,
    )
    return result


@formula
def _sum_of_equations(one: VertexEquations, other: VertexEquations) -> VertexEquations:
    """Returns the normal equations of two sets of tracks together."""
    return VertexEquations(
        one.information_matrix + other.information_matrix,
        one.information_vector + other.information_vector,
        one.chi2 + other.chi2,
        one.weight_sum + other.weight_sum,
    )


@routine
def _sum_single_vertex(
    detector: Detector, event: VertexingEvent, chi2_cut: float, vertex: VertexCandidate
) -> None:
    """Adds each untaken and compatible track to the normal equations of one vertex.

    Each SIMD lane sums its own share of the tracks, and the lanes are added up at the end.
    """
    batch, position = scratch(_VertexFitBatch), load(vertex.position)
    equations, count = _zero_equations(batch), len(event.tracks)
    for first in range(0, count, FLOAT64_LANES):
        for lane in range(FLOAT64_LANES):
            # A lane beyond the last track looks up that track, and is then left empty.
            batch.index[lane], i = NONE, min(first + lane, count - 1)
            track, info = event.tracks[i], event.infos[i]
            if first + lane >= count or info.is_taken:
                continue
            if not ensure_linearised(detector, track, info, position, ANY_DISTANCE):
                continue
            if _relinearise_if_compatible(detector, track, info, chi2_cut, vertex):
                batch.index[lane] = i
        # An empty lane gets zeros. Its χ² is then NaN, which fails the cut.
        gather(batch, event.infos, batch.index, "linearised")
        equations = _add_if_compatible(equations, batch.linearised, vertex, chi2_cut)
    # Write the sums of each lane to its own row of `lane_equations`, and add those rows up.
    store(batch.equations, equations)
    for lane in range(FLOAT64_LANES):
        batch.index[lane] = lane
    scatter(batch.equations, event.lane_equations, batch.index)
    for of_lane in event.lane_equations:
        store(vertex.equations, _sum_of_equations(vertex.equations, of_lane))


@subroutine
def fit_vertices(
    detector: Detector,
    event: VertexingEvent,
    config: VertexFitConfig,
    vertices: RecordArray[VertexCandidate],
) -> None:
    """Fits vertices in place, from their present positions, with all tracks that are not taken.

    Each needs a `position`, a `selection_covariance` and a `weight_sum`, from `anneal_seed` or from
    an earlier fit. A vertex fails if its weights sum to no more than MIN_WEIGHT_SUM, if its
    equations are singular, or if it still moves by 1 σ in the last iteration. It then gets a
    `weight_sum` of 0, and takes no more tracks.
    """
    if len(vertices) == 1 and is_uniform_vacuum(detector):
        # This only saves time. Any track that it leaves is linearised when it is first needed.
        linearise_in_lanes(detector, event.tracks, load(vertices[0].position), event.infos)
    for iteration in range(MAX_ITERATIONS):
        for vertex in vertices:
            store(
                vertex.equations, _beam_spot_equations(config, vertex.position, NO_EXTRA_VARIANCE)
            )
        if len(vertices) > 1:
            _sum_competing_vertices(detector, event, config.chi2_cut, vertices)
        elif vertices[0].weight_sum > 0:
            _sum_single_vertex(detector, event, config.chi2_cut, vertices[0])
        has_converged = iteration > 0  # The first iteration chose its tracks by the seed.
        for vertex in vertices:
            solution = _solve_for_shift(vertex.equations)
            vertex.weight_sum = vertex.equations.weight_sum
            if not (vertex.weight_sum > MIN_WEIGHT_SUM and solution.pivot_ratio > MIN_PIVOT_RATIO):
                vertex.weight_sum = 0.0
                continue
            store(vertex.position, add_scaled(vertex.position, solution.shift, 1.0))
            store(vertex.covariance, solution.covariance)
            if iteration < SELECTION_ITERATIONS:
                store(vertex.selection_covariance, solution.covariance)
            vertex.chi2 = max(solution.chi2, 0.0)  # Rounding can make it negative.
            # The significance is the χ² of the shift, δᵀ A δ.
            has_converged &= solution.significance < CONVERGED_SHIFT_CHI2
            if iteration == MAX_ITERATIONS - 1 and not solution.significance < LAST_SHIFT_CHI2:
                vertex.weight_sum = 0.0
        if has_converged:
            return
