"""Fits the position at which some daughters meet, without their momenta.

It is the fit of Gorbunov, section 3.3, applied to a decay vertex. Its result is the linearisation
point of the full fit.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import QOP, SLOPES, W
from trackreco.decays.combinatorics.track_samples import MAX_SAMPLES, SampledTrack, nearest_sample
from trackreco.event_model.track_table import FittedTrack
from trackreco.geometry.detector import Detector
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.numerics.algebra import add_scaled, norm, normalise, vector
from trackreco.numerics.arrays import FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Matrix3, Record, RecordArray, Vector3
from trackreco.propagation.parameters import NO_PLANE
from trackreco.vertexing.fitters.secondary_fit import conversion_opening_variance
from trackreco.vertexing.linearisation.linearised_track import (
    CONVERGED_SHIFT_CHI2,
    FULL_WEIGHT,
    LAST_SHIFT_CHI2,
    LINEAR_RANGE,
    MIN_PIVOT_RATIO,
    NO_EXTRA_VARIANCE,
    LinearisedTrack,
    add_measurement_pair,
    add_track,
    distance_from_plane,
    linearise_at,
    state_at_vertex,
)

# The values below are empirical.
MAX_ITERATIONS = 20  # The most iterations of the fit.
UNDAMPED_ITERATIONS = 4  # After this many, iteration n takes only 2/n of its step.
EARLY_CUT_FACTOR = 4.0  # A rough χ² that is this many times the cut ends a combination.


class EventDaughters(NamedTuple):
    """The particles of one event that may be daughters. A combination is some indices of them."""

    tracks: RecordArray[FittedTrack]  # Their tracks.
    masses: FloatArray  # [GeV] The masses that they are taken to have.
    sampled: RecordArray[SampledTrack]  # Where their samples are.
    samples: RecordArray[LinearisedTrack]  # Those of daughter i start at i * MAX_SAMPLES.


class PrefitVertex(Record):
    """A position at which some daughters meet."""

    position: Vector3  # [mm] The position in the global frame.
    covariance: Matrix3  # [mm²] Its covariance.
    chi2: float  # The χ² of the fit. It is infinite if they do not meet.


@routine
def sample_near(daughters: EventDaughters, i: int, point: Vector) -> LinearisedTrack:
    """Returns the sample of daughter i that is nearest to a point."""
    return daughters.samples[i * MAX_SAMPLES + int(nearest_sample(daughters.sampled[i], point)[0])]


@formula
def add_zero_opening_angle(
    fit: DiffuseState,
    first: LinearisedTrack,
    second: LinearisedTrack,
    vertex: Vector,
    extra_variance: Real,
) -> DiffuseState:
    """Adds the measurement that the two tracks of a photon conversion are parallel at the vertex.

    Such tracks only touch, so their impact parameters do not tell where along them the vertex is.
    But they bend apart, so their opening angle does. It is taken in the frame of the first track.
    Each of its two projections has the same variance: the sum over both tracks of the mean variance
    of their two slopes, that of the conversion itself, and `extra_variance`, in rad².
    """
    one, other = state_at_vertex(first, vertex), state_at_vertex(second, vertex)
    to_first_frame = first.axes[:W] @ second.axes.T
    other_direction = to_first_frame @ normalise(vector(other.parameters[SLOPES], 1.0))
    opening = other_direction - normalise(vector(one.parameters[SLOPES], 1.0))[:W]
    # A shift δ of the vertex takes jacobian · δ off the opening angle, which is the second
    # direction less the first. Each track turns by the rate of its slopes times δ along its own w.
    jacobian = np.outer(one.derivative_along_w[SLOPES], first.axes[W]) - np.outer(
        to_first_frame[:, :W] @ other.derivative_along_w[SLOPES], second.axes[W]
    )
    slope_covariance = one.covariance[SLOPES, SLOPES] + other.covariance[SLOPES, SLOPES]
    variance = np.trace(slope_covariance) / 2 + extra_variance
    variance += conversion_opening_variance(
        1 / abs(one.parameters[QOP]), 1 / abs(other.parameters[QOP])
    )
    return add_measurement_pair(fit, jacobian, opening, np.eye(2) * variance, FULL_WEIGHT)


@formula
def _is_before_start(sampled: SampledTrack, vertex: PrefitVertex, sigmas: Real) -> bool:
    """Returns whether a vertex lies before the start of a track, or within so many σ after it."""
    direction = sampled.start_direction
    error = np.sqrt(direction @ vertex.covariance @ direction)
    is_before: bool = (vertex.position - sampled.start_position) @ direction < sigmas * error
    return is_before


@routine
def is_before_first_hits(
    daughters: EventDaughters, combination: IntArray, vertex: PrefitVertex, sigmas: float
) -> bool:
    """Returns whether a vertex lies before the first hit of every daughter, within so many σ."""
    for i in combination:
        starts_at_hit = daughters.tracks[i].plane != NO_PLANE
        if starts_at_hit and not _is_before_start(daughters.sampled[i], vertex, sigmas):
            return False
    return True


@subroutine
def prefit_vertex(
    detector: Detector,
    daughters: EventDaughters,
    combination: IntArray,
    is_conversion: bool,
    start: Vector,
    chi2_cut: float,
    linearised: RecordArray[LinearisedTrack],
) -> PrefitVertex:
    """Fits the vertex of a combination from the position `start`, transporting its tracks there.

    `linearised` is a workspace with one track for each daughter. The χ² of the result is infinite
    if the fit fails: if a track cannot be transported, the equations are singular (as for tracks
    that are parallel all the way), a step is longer than the radius of the world volume, the χ² is
    far above the cut in any iteration but the first, or it does not converge. The caller must
    still apply `chi2_cut` itself.
    """
    position, is_reached = start, True
    for k, i in enumerate(combination):
        linearised[k] = sample_near(daughters, i, position)
    for iteration in range(MAX_ITERATIONS):
        fit = diffuse_filter.start_filter((0.0, 0.0, 0.0))  # It fits the shift from `position`.
        for k, i in enumerate(combination):
            if abs(distance_from_plane(linearised[k], position)) > LINEAR_RANGE:
                is_reached &= linearise_at(detector, daughters.tracks[i], position, linearised[k])
            fit = add_track(
                fit,
                linearised[k],
                state_at_vertex(linearised[k], position),
                NO_EXTRA_VARIANCE,
                FULL_WEIGHT,
            )
        if is_conversion:
            fit = add_zero_opening_angle(
                fit, linearised[0], linearised[1], position, NO_EXTRA_VARIANCE
            )
        is_fitted = (1.0, 1.0, 1.0)
        solution = diffuse_filter.solve(fit, is_fitted)
        is_solved = (
            solution.pivot_ratio > MIN_PIVOT_RATIO
            and norm(solution.shift) < detector.volumes[0].radius
        )
        passes_cut = iteration == 0 or solution.chi2 < EARLY_CUT_FACTOR * chi2_cut
        if not (is_reached and is_solved and passes_cut):
            break
        # Full steps can swing to and fro for ever, across a plane or where tracks only graze.
        damping = 1.0 if iteration < UNDAMPED_ITERATIONS else 2 / iteration
        position = add_scaled(position, solution.shift, damping)
        tolerance = CONVERGED_SHIFT_CHI2 if iteration < MAX_ITERATIONS - 1 else LAST_SHIFT_CHI2
        if solution.significance < tolerance:  # That is the χ² of the undamped shift.
            return PrefitVertex(position, solution.covariance, solution.chi2)
    return PrefitVertex(position, solution.covariance, np.inf)
