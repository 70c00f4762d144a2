"""The score of a finished candidate of the combinatorial Kalman finder, and the cuts on it.

The score is the ln of the odds that the hits come from one track and not from chance. It is
derived here, by integrating the Gaussian likelihood over the track's parameters:

    score = ln prior − cost / 2 + Σ hit score + time score − penalty.

The prior is the density of tracks in their parameters, and the cost is −2 ln L of the fit, from
`likelihood_cost`. That leaves out the normalisation of each hit's Gaussian, which the hit's score
supplies, along with the density of chance hits. The time score and the penalty come from following
the track. The constants below are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, DV, LOCAL_POSITION, QOP, SLOPES, U, V, W
from trackreco.event_model.track_states import TrackState
from trackreco.finding.ambiguity.resolution import MIN_HIT_SCORE
from trackreco.finding.following.context import (
    MEASURES_V,
    IterationCuts,
    SearchContext,
    measurement_of,
    time_of,
)
from trackreco.finding.following.measurement_selection import HOLE_PENALTY, Branch, MultiTrajectory
from trackreco.finding.following.outlier_removal import degrees_of_freedom, has_hit, time_range_of
from trackreco.finding.seeding.seed_fit import MIN_TARGET_VARIANCE, CkfSeed
from trackreco.fitting.results import likelihood_cost
from trackreco.geometry.surfaces.planes import contains, to_global
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.gain_matrix import Estimate, predicted_chi2
from trackreco.numerics.algebra import dot, transform_covariance, vector
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import BoundParameters, bound_to_free

TYPICAL_QOP = 2.0  # [1/GeV] The median |q/p| of the prior.
TARGET_FRACTION = 0.85  # The fraction of tracks that come from the target.
HALO_FRACTION = 0.05  # The fraction that come from a halo around it.
HALO_VARIANCE_RATIO = 25  # The halo is five times as wide as the errors of pointing to the target.
FLAT_SLOPE_DENSITY = 0.1  # The density of all other tracks, for each unit of du/dw and dv/dw.
BEAM_DIVERGENCES = 0.002, 0.02, 0.2  # [rad] Without a target, the widths that a beam may have.
BEAM_COMPONENTS = 4  # Each has an equal share of the tracks, as has the flat density.

MAX_AXIAL_STEREO_CHI2 = 10.0  # The largest χ² between the times of axial and stereo hits.
MIN_SIN_THETA = 1e-12  # It keeps d0 and z0 finite for a track along the field.
MAX_OUTSIDE_FRACTION = 0.25  # Of the hits, so many may be strips that the track passes beside.

# A golden candidate need not wait for its competitors before it takes its hits (Johnson 14).
GOLDEN_SCORE = 25.0  # Its score is above this.
GOLDEN_NDF = 5  # It has at least so many degrees of freedom.
GOLDEN_PENALTY = 1  # Its penalty is below this.
GOLDEN_NDF_WITH_HOLE = 8  # With so many degrees of freedom, it may also have one hole.
GOLDEN_CHI2_SIGMAS = 3  # Its χ² is at most so many standard deviations above the mean.
TIME_CHI2_WEIGHT = 2  # In that χ², the one between axial and stereo times counts so many times.


class CkfCandidate(NamedTuple):
    """A track that has been followed both ways and smoothed."""

    states: RecordArray[TrackState]  # They are smoothed, and run from its first hit to its last.
    own_hits: IntArray  # Hits that this very track has taken, and which so are not shared.
    fit_mask: Vector  # 1 for each parameter that is fitted, and 0 for one that is fixed.
    penalty: float  # For its holes, its tails of the process noise, its weak hits and its ends.
    time_score: float  # What the times of its hits add to its score.
    target_state: int  # The state of its inward multi-trajectory at the target, or NONE.


@routine
def score_candidate(
    search: SearchContext,
    is_stereo: BoolArray,
    candidate: CkfCandidate,
    solution: Solution,
    inward: MultiTrajectory,
    seed: CkfSeed,
) -> bool:
    """Sets the `score` and `is_golden` of a candidate's seed. Returns whether it passes the cuts.

    `solution` is that of the candidate's fit, and `is_stereo` has an entry for each plane. Hits
    that it shares with other tracks count in its `score`, but not towards `min_score`, and a golden
    candidate has none.
    """
    cuts, states, fit_mask = search.cuts[0], candidate.states, candidate.fit_mask
    slope_density, target_chi2 = FLAT_SLOPE_DENSITY, np.inf
    # One that has not reached the target passes only if there are no cuts on the helix there.
    passes_helix_cuts = min(cuts.max_d0, cuts.max_z0, cuts.max_inverse_pt) == np.inf
    if not cuts.points_to_target:
        slope_density = _slope_density_in_beam(cuts, states[0], solution)
    if candidate.target_state != NONE:
        at_target = inward.states[candidate.target_state]
        branch = inward.branches[candidate.target_state, 0]  # The best.
        passes_helix_cuts = _passes_helix_cuts(cuts, at_target, branch)
        if cuts.points_to_target:
            slope_density, target_chi2 = _slope_density_from_target(
                cuts, states[0], at_target, branch
            )
    log_prior = _log_prior(search, states[0], fit_mask, slope_density)
    seed.score = candidate.time_score - candidate.penalty + log_prior
    no_chi2_cut = np.inf  # This fit rejects no hits.
    seed.score -= likelihood_cost(states, solution, fit_mask, no_chi2_cut) / 2
    shared_score = 0.0
    for state in states:
        if has_hit(state):
            hit_score = _hit_score(search, state.hit.track_hit)
            seed.score += hit_score
            if is_shared(search, state.hit.track_hit, candidate.own_hits):
                shared_score += max(hit_score, MIN_HIT_SCORE)
    ndf = degrees_of_freedom(states, fit_mask)
    time_chi2 = _axial_stereo_chi2(search, is_stereo, states)
    chi2 = solution.chi2 + TIME_CHI2_WEIGHT * time_chi2
    seed.is_golden = shared_score == 0 and _is_golden(seed.score, candidate.penalty, chi2, ndf)
    return bool(
        passes_helix_cuts
        and seed.score - shared_score > cuts.min_score
        and time_chi2 < MAX_AXIAL_STEREO_CHI2
        and (ndf > 0 or target_chi2 < cuts.vertex_chi2)
        and _passes_track_cuts(search, is_stereo, states, solution.chi2)
    )


@routine
def is_shared(search: SearchContext, hit: int, own_hits: IntArray) -> bool:
    """Returns whether a hit is taken by another track than the one that has `own_hits`."""
    shared = search.hit_index.taken[hit]
    for own_hit in own_hits:
        shared &= own_hit != hit
    return bool(shared)


@routine
def _hit_score(search: SearchContext, hit: int) -> float:
    """Returns the score of a hit that lies just where a track is known to pass.

    It is −½ ln(ρ² det 2πV), for the density ρ of free hits and the hit's covariance V.
    """
    _, (variance_u, variance_v), measures_v = measurement_of(search, hit)
    determinant = 2 * np.pi * variance_u * (2 * np.pi * variance_v if measures_v else 1.0)
    return float(-np.log(determinant * search.hit_index.density[hit] ** 2) / 2)


@kernel
def fill_hit_scores(search: SearchContext, hits: IntArray, hit_scores: FloatArray) -> None:
    """Writes, for each of these hits, by how much its loss lowers a candidate's score.

    That is its own score, but at least MIN_HIT_SCORE. `hit_scores` is indexed by the hit.
    """
    for hit in hits:
        hit_scores[hit] = max(_hit_score(search, hit), MIN_HIT_SCORE)


@routine
def _log_prior(
    search: SearchContext, first_state: TrackState, fit_mask: Vector, slope_density: float
) -> float:
    """Returns the ln of the density of tracks in their fitted parameters, times √2π for each.

    In position, it is the density of the hits around the track's first hit, for strips divided by
    their length. In q/p, it is k / (2 (k + |q/p|)²), where k is TYPICAL_QOP. The factors √2π come
    from the Gaussian integral over the parameters, and give 4π² for the position and the slopes.
    """
    plane = search.planes[first_state.surface.plane]
    strip_length = 1 if plane.coordinates == 2 else 2 * plane.half_size[V]
    position_density = search.hit_index.density[first_state.hit.track_hit] / strip_length
    qop = first_state.smoothed.parameters[QOP]
    qop_density = np.sqrt(2 * np.pi) * TYPICAL_QOP / 2 / (TYPICAL_QOP + abs(qop)) ** 2
    density = 4 * np.pi**2 * position_density * slope_density
    return float(np.log(density * (qop_density if fit_mask[QOP] else 1.0)))


@routine
def _slope_density_from_target(
    cuts: IterationCuts, first_state: TrackState, at_target: TrackState, branch: Branch
) -> tuple[float, float]:
    """Returns the prior density of a track's slopes, and the χ² of its pointing to the target.

    The target and its halo are Gaussians in the position at the target, with the covariances S and
    h S, for h = HALO_VARIANCE_RATIO. The square of the lever arm L turns a density in that position
    into one in the slopes at the first hit. With the fractions f, the result is

        FLAT_SLOPE_DENSITY + [f_target exp(−χ²/2) + f_halo exp(−χ²/2h) / h] L² / √det 2πS.
    """
    chi2, determinant = _target_chi2(cuts, at_target, branch)
    gaussians = (
        TARGET_FRACTION * np.exp(-chi2 / 2)
        + HALO_FRACTION * np.exp(-chi2 / (2 * HALO_VARIANCE_RATIO)) / HALO_VARIANCE_RATIO
    )
    density = gaussians * _lever_arm_squared(cuts, first_state) / np.sqrt(determinant)
    return FLAT_SLOPE_DENSITY + density, chi2


@formula
def _target_chi2(cuts: IterationCuts, at_target: TrackState, branch: Branch) -> tuple[Real, Real]:
    """Returns the χ² between a track and the target, and det 2πS for the residual's covariance S.

    The state's plane has its origin at the target's centre, so the target measures u = v = 0. Its
    covariance is projected along the track onto that plane: a shift d of the target moves the
    crossing by (u − w du/dw)·d and (v − w dv/dw)·d, for the plane's axes u, v and w.
    """
    projection = at_target.surface.axes[:W] - np.outer(
        branch.state[SLOPES], at_target.surface.axes[W]
    )
    covariance = branch.covariance[LOCAL_POSITION, LOCAL_POSITION]
    covariance = covariance + transform_covariance(projection, cuts.target_covariance)
    position = Estimate(branch.state[LOCAL_POSITION], covariance)
    return predicted_chi2(position, np.zeros(2), np.full(2, MIN_TARGET_VARIANCE), MEASURES_V)


@formula
def _lever_arm_squared(cuts: IterationCuts, state: TrackState) -> Real:
    """Returns (d cos α)², for the distance d from the source to a smoothed state.

    α is the track's angle to the normal of that state's plane, so that 1/cos²α = 1 + slopes².
    """
    offset = to_global(state.surface, *state.smoothed.parameters[LOCAL_POSITION]) - cuts.source
    return (
        offset
        @ offset
        / (1 + state.smoothed.parameters[SLOPES] @ state.smoothed.parameters[SLOPES])
    )


@routine
def _slope_density_in_beam(
    cuts: IterationCuts, first_state: TrackState, solution: Solution
) -> float:
    """Returns the prior density of a track's slopes, in a detector without a target.

    Nothing says how parallel the beam is, so the prior mixes Gaussians of several widths in the
    angle θ to it, and adds the flat density. Each is exp(−θ²/2σ²) / 2πσ², where θ² ≈ 2 (1 − cos θ),
    and σ² includes the variances of the fitted slopes. Dividing by (1 + slopes²)^(3/2) turns a
    density in solid angle into one in the slopes.
    """
    direction = bound_to_free(
        first_state.surface,
        BoundParameters(load(first_state.smoothed.parameters), first_state.reference.w_sign),
    ).direction
    angle2, density = 2 * (1 - dot(direction, load(cuts.beam_direction))), FLAT_SLOPE_DENSITY
    secant2 = (
        1 + first_state.smoothed.parameters[DU] ** 2 + first_state.smoothed.parameters[DV] ** 2
    )
    for divergence in BEAM_DIVERGENCES:
        variance = divergence**2 + solution.covariance[DU, DU] + solution.covariance[DV, DV]
        density += (
            np.exp(-angle2 / (2 * variance))
            / (2 * np.pi * variance * secant2**1.5)
            / BEAM_COMPONENTS
        )
    return float(density)


@routine
def _axial_stereo_chi2(
    search: SearchContext, is_stereo: BoolArray, states: RecordArray[TrackState]
) -> float:
    """Returns the χ² between the mean times of the axial and the stereo strips, or 0 without both.

    The axial strips of one track and the stereo strips of another can make a ghost that fits
    well, but their times seldom agree.
    """
    # The time of flight counts from the first state. `_add_to_time_sums` describes the sums.
    time_of_flight, sums = 0.0, ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    for k, state in enumerate(states):
        time_of_flight += state.reference.transport.time if k > 0 else 0.0
        error = search.planes[state.surface.plane].sigma_t
        if (
            state.hit.coordinates == 1
            and error > 0
            and not np.isnan(time_of(search, state.hit.track_hit))
        ):
            t = time_of(search, state.hit.track_hit)
            sums = _add_to_time_sums(sums, is_stereo[state.surface.plane], t, time_of_flight, error)
    (axial_weight, _, _), (stereo_weight, _, _) = sums
    return float(_chi2_of_time_sums(sums) if axial_weight * stereo_weight > 0 else 0.0)


@formula
def _add_to_time_sums(
    sums: Matrix, is_stereo: Real, t: Real, time_of_flight: Real, error: Real
) -> Matrix:
    """Returns the sums Σw, Σw t and Σw time_of_flight with one more hit, of weight w = 1/error².

    Row 0 has those of axial strips, and row 1 those of stereo strips. `is_stereo` is 0 or 1.
    """
    return sums + np.outer([1 - is_stereo, is_stereo], vector(1.0, t, time_of_flight) / error**2)


@formula
def _chi2_of_time_sums(sums: Matrix) -> Real:
    """Returns the χ² between the mean times, (Δt − ΔT)² / (1/Σw_axial + 1/Σw_stereo + (ΔT/2)²).

    Δt and ΔT are the differences, axial less stereo, of the weighted means of the time and of the
    time of flight. Nothing says how slow the particle is, so the error of ΔT is half of it.
    """
    axial, stereo = sums
    t, time_of_flight = axial[1:] / axial[0] - stereo[1:] / stereo[0]
    return (t - time_of_flight) ** 2 / (1 / axial[0] + 1 / stereo[0] + time_of_flight**2 / 4)


@formula
def _passes_helix_cuts(cuts: IterationCuts, at_target: TrackState, branch: Branch) -> bool:
    """Returns whether d0, z0 and 1/pT pass their cuts. Near the target, the track is a line.

    In the field's frame, it has the direction t at the angle θ to z, and so pT = p sin θ. It comes
    closest to the z axis after the path −(x tx + y ty) / sin²θ, where it has d0 and z0.
    """
    free = bound_to_free(
        at_target.surface, BoundParameters(branch.state, at_target.reference.w_sign)
    )
    x, y, z = cuts.field_frame @ (free.position - cuts.source)
    tx, ty, tz = cuts.field_frame @ free.direction
    sin_theta = np.sqrt(tx**2 + ty**2) + MIN_SIN_THETA
    d0, z0 = (x * ty - y * tx) / sin_theta, z - tz * (x * tx + y * ty) / sin_theta**2
    is_near = (abs(d0) < cuts.max_d0) & (abs(z0) < cuts.max_z0)
    passes: bool = is_near & (abs(free.qop) < cuts.max_inverse_pt * sin_theta)
    return passes


@routine
def _passes_track_cuts(
    search: SearchContext, is_stereo: BoolArray, states: RecordArray[TrackState], chi2: float
) -> bool:
    """Returns whether a track passes the cuts on its hits, χ², times and momentum.

    A pixel counts as both axial and stereo. A strip is outside if the smoothed track passes beside
    even its widened sensor.
    """
    cuts, (earliest, latest) = search.cuts[0], time_range_of(search, states)
    hits = stereo_hits = axial_hits = strips_outside = 0
    for state in states:
        if has_hit(state):
            plane = search.detector.planes[state.surface.plane]
            if not contains(plane, state.smoothed.parameters[U], state.smoothed.parameters[V]):
                strips_outside += 1 if state.hit.coordinates == 1 else 0
            hits += 1
            if is_stereo[state.surface.plane] or state.hit.coordinates == 2:
                stereo_hits += 1
            if not is_stereo[state.surface.plane]:
                axial_hits += 1
    return bool(
        hits >= cuts.min_hits
        and strips_outside <= MAX_OUTSIDE_FRACTION * hits
        and stereo_hits >= cuts.min_stereo
        and axial_hits >= cuts.min_axial
        and chi2 <= cuts.max_chi2_per_hit * hits
        and latest - earliest <= cuts.max_time_range
        and abs(states[0].smoothed.parameters[QOP]) * cuts.min_momentum < 1
    )


@routine
def _is_golden(score: float, penalty: float, chi2: float, ndf: float) -> bool:
    """Returns whether a candidate has a high score, many hits, hardly a hole and a good χ².

    The limit on its penalty is higher by HOLE_PENALTY from GOLDEN_NDF_WITH_HOLE on. A χ² has the
    mean ndf and the standard deviation √(2 ndf).
    """
    return bool(
        score > GOLDEN_SCORE
        and ndf >= GOLDEN_NDF
        and penalty < GOLDEN_PENALTY + HOLE_PENALTY * (ndf >= GOLDEN_NDF_WITH_HOLE)
        and chi2 < ndf + GOLDEN_CHI2_SIGMAS * np.sqrt(2 * ndf)
    )
