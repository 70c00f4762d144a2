"""The track model of the cellular automaton: the fit of three points, and the search for a third.

Two chords join three points. They meet in a kink, whose angle θ is a vector of two components
across the track. The field makes θ = b · q/p, where b is the turn for a q/p of 1. Scattering and
the errors of the points add noise. Three points fix position and direction and leave only θ, so a
fit of q/p to θ gives what the whole Kalman filter would, for a few dozen operations. The formulas
are derived here, and work in the frame of the stack.

A cost is −2 ln of the odds that points belong to one track and are not there by chance. So costs
add up along a track, and a good track has a negative one.
"""

from typing import NamedTuple, Protocol

import numpy as np

from trackreco.core.indices import X, Y, Z
from trackreco.finding.seeding.space_point_index import SearchWindow, SpacePointLayer
from trackreco.finding.seeding.space_points import SpacePoint
from trackreco.fitting.initial.triplet_curvature import Chord, kink_between, make_chord
from trackreco.numerics.algebra import (
    cross,
    invert,
    maximum,
    minimum,
    normalise,
    sign,
    vector,
    where,
)
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.records import Matrix3, Record, Vector3
from trackreco.propagation.material.interactions import HIGHLAND_ENERGY

# The model takes the field as linear between points, and the arcs as shallow. These are its own
# errors, as shares of the angle by which the field turns the track.
BEND_ERROR = 0.015  # In the direction of that turn.
TARGET_BEND_ERROR = 0.04  # The same, if the first point is the target.
TWIST_ERROR = 0.03  # [1/rad] In any direction, for each radian of the turn.
BEND_ERROR_CUT = 3  # [σ] A window allows for so many of the errors in the direction of the turn.
# These two keep the fit finite without a field, where b = 0.
MIN_TURN_PER_QOP2 = 1e-30  # [GeV²] The least b² that is divided by.
TINY_KINK_VARIANCE = 1e-20  # [rad²] It adds to the variance of the kink along b.
MIN_COSINE = 0.25  # Between a track and the z axis. A window allows for no steeper track.
XY = slice(X, Z)  # The part of a vector that lies across the stack's axis.


class TargetPoint(Record):
    """The target, as the first point of a triplet. It is given in the frame of the stack."""

    position: Vector3  # [mm] Its centre.
    errors: Matrix3  # [mm] Three independent displacements of 1 σ, as rows.


class Doublet(NamedTuple):
    """The first two points of a triplet."""

    chord: Chord  # The straight line from the first to the second.
    end: Vector  # [mm] The position of the second.
    start_errors: Matrix  # [mm] The independent displacements of 1 σ of the first, as rows.
    end_errors: Matrix  # [mm] Those of the second.
    bend_error: Real  # The relative error of the model's turn: BEND_ERROR or TARGET_BEND_ERROR.


class QopEstimate(NamedTuple):
    """What is known of a track's q/p. `store` writes it to any record with these fields."""

    qop: Real  # [1/GeV] The estimate of q/p.
    variance: Real  # [1/GeV²] Its variance.


class QopEstimateLike(Protocol):
    """Any record that has the two fields of a `QopEstimate`."""

    @property
    def qop(self) -> Real:
        """Returns the estimate of q/p, in 1/GeV."""

    @property
    def variance(self) -> Real:
        """Returns its variance."""


class ScatteringModel(NamedTuple):
    """What decides how much a track may scatter at a kink."""

    x_over_x0: Real  # The material at normal incidence, each piece weighted by its effect there.
    mass: Real  # [GeV] The mass that is assumed.
    max_qop: Real  # [1/GeV] A softer track may scatter no more than one with this |q/p|.


class TripletFit(NamedTuple):
    """The result of fitting three points."""

    estimate: QopEstimate  # q/p, from the prior and the kink.
    chi2: Real  # The χ² of the kink.
    area: Real  # [mm²] Where the last point was expected: 1 over the peak of its density.


@formula
def doublet_between(start: SpacePoint, end: SpacePoint) -> Doublet:
    """Returns the doublet of two space points."""
    line = make_chord(start.position, start.b_field, end.position, end.b_field)
    return Doublet(line, end.position, start.errors, end.errors, BEND_ERROR)


@formula
def doublet_from_target(target: TargetPoint, end: SpacePoint) -> Doublet:
    """Returns the doublet of the target and a space point."""
    line = make_chord(target.position, end.effective_target_field, end.position, end.b_field)
    return Doublet(line, end.position, target.errors, end.errors, TARGET_BEND_ERROR)


def _scattering_variance(scattering: ScatteringModel, qop2: Real, direction: Vector) -> Real:
    """Returns Highland's variance of one projected angle, for a track with (q/p)² = `qop2`.

    It is (13.6 MeV)² (x/X₀) / (β² p² |t_z|), with 1/β² = 1 + m²/p² and the unit direction t. The
    logarithm is already part of x/X₀, and |q/p| counts as at most `max_qop`.
    """
    qop2 = minimum(qop2, scattering.max_qop**2)
    massless_variance = HIGHLAND_ENERGY**2 * scattering.x_over_x0 * qop2  # At normal incidence.
    return massless_variance * (1 + scattering.mass**2 * qop2) / abs(direction[Z])


def _projected_covariance(errors: Matrix, axes: Matrix) -> Matrix:
    """Returns a point's covariance along two axes, from its independent displacements of 1 σ."""
    projected = errors @ axes.T
    return projected.T @ projected


@formula
def fit_triplet(
    doublet: Doublet, last: SpacePoint, prior: QopEstimate, scattering: ScatteringModel
) -> TripletFit:
    """Updates q/p with the kink at the middle point, as one step of a Kalman filter.

    The kink θ is `turn`, and b is `turn_per_qop`. For chords of the lengths L₁ and L₂, the
    covariances C₁, C₂ and C₃ of the points across the track give θ the covariance E. Scattering, of
    variance σ_ms², and the model's errors raise that to V. With k² for the mean square of q/p,

        E = C₁/L₁² + C₂ (1/L₁ + 1/L₂)² + C₃/L₂²
        V = E + (σ_ms² + (TWIST_ERROR · b² k²)²) · I + bend_error² k² · b bᵀ

    With the prior (q/p)₀ of variance σ₀², and the residual r = θ − b (q/p)₀,

        σ² = σ₀² / (1 + σ₀² bᵀ·V⁻¹·b)        s = bᵀ·V⁻¹·r
        q/p = (q/p)₀ + σ² s                  χ² = rᵀ·V⁻¹·r − σ² s²

    The covariance of r is R = V + σ₀² b bᵀ, so det R = det V · σ₀²/σ². The area on its station in
    which the last point was expected is 2π √(det R) · L₂²/|t_z|, with t along the second chord.
    """
    second_chord = make_chord(doublet.end, doublet.chord.b_end, last.position, last.b_field)
    kink = kink_between(doublet.chord, second_chord)
    across = normalise(vector(kink.direction[Z], 0.0, -kink.direction[X]))
    axes = np.array([across, cross(kink.direction, across)])  # A curvilinear frame.
    turn, turn_per_qop = axes @ kink.turn, axes @ kink.turn_per_qop
    inverse_first, inverse_second = 1 / doublet.chord.length, 1 / second_chord.length
    from_points = (
        _projected_covariance(doublet.start_errors, axes) * inverse_first**2
        + _projected_covariance(doublet.end_errors, axes) * (inverse_first + inverse_second) ** 2
        + _projected_covariance(last.errors, axes) * inverse_second**2
    )
    residual, turn_per_qop2 = turn - turn_per_qop * prior.qop, turn_per_qop @ turn_per_qop

    # V needs k², which is `qop2`. It comes from a first update with only the part of r along b,
    # whose variance is e = bᵀ·E·b/b². With g = σ₀²/(σ₀² b² + e), that gives (q/p)₀ + g b·r with the
    # variance g e, and k² is the square of the one plus the other.
    variance_along = (
        turn_per_qop @ from_points @ turn_per_qop / maximum(turn_per_qop2, MIN_TURN_PER_QOP2)
        + TINY_KINK_VARIANCE
    )
    gain = prior.variance / (prior.variance * turn_per_qop2 + variance_along)
    qop2 = (prior.qop + gain * (turn_per_qop @ residual)) ** 2 + gain * variance_along
    isotropic_variance = (
        _scattering_variance(scattering, qop2, kink.direction)
        + (TWIST_ERROR * turn_per_qop2 * qop2) ** 2
    )
    covariance = (
        from_points
        + np.eye(2) * isotropic_variance
        + np.outer(turn_per_qop, turn_per_qop) * (doublet.bend_error**2 * qop2)
    )

    weight = invert(covariance)[0]  # V⁻¹
    variance = prior.variance / (1 + prior.variance * (turn_per_qop @ weight @ turn_per_qop))
    weighted_residual = turn_per_qop @ weight @ residual  # s
    det_r = (
        (covariance[0, 0] * covariance[1, 1] - covariance[1, 0] ** 2) * prior.variance / variance
    )
    return TripletFit(
        QopEstimate(prior.qop + variance * weighted_residual, variance),
        residual @ weight @ residual - variance * weighted_residual**2,
        2 * np.pi * np.sqrt(det_r) * second_chord.length**2 / abs(second_chord.direction[Z]),
    )


def _next_slopes(previous: Chord, qop: Real, dz: Real) -> Vector:
    """Returns dx/dz and dy/dz of the chord after `previous`, which spans `dz` in z.

    The field along it is taken as that at its start. Its length and its direction depend on each
    other, so they are iterated twice. `dz` is negative for a track that is followed upstream.
    """
    direction, z_sign = previous.direction, sign(dz)
    for _ in range(2):
        length = abs(dz) / maximum(direction[Z] * z_sign, MIN_COSINE)
        turn = (
            kink_between(
                previous, Chord(direction, length, previous.b_end, previous.b_end)
            ).turn_per_qop
            * qop
        )
        direction = normalise(previous.direction + turn)
    return direction[XY] * (z_sign / maximum(direction[Z] * z_sign, MIN_COSINE))


@formula
def third_point_window(
    doublet: Doublet,
    layer: SpacePointLayer,
    low_qop: Real,
    high_qop: Real,
    scattering: ScatteringModel,
    max_chi2: Real,
) -> SearchWindow:
    """Returns a window that holds the points of a layer which can follow a doublet.

    It is centred between the predictions for the two ends of the range of q/p. Its half width is
    the sum of four terms: the errors of the points and of scattering, out to `max_chi2`; a margin
    on the slopes; the layer's extent in z; and half the distance between the two predictions.

    The first term takes the track as straight, x₃ = x₂ + lever · (x₂ − x₁). A scattering angle of
    variance σ_ms² gives the slope x′ = dx/dz the variance (1 + x′²)(1 + x′² + y′²) σ_ms².
    """
    line = doublet.chord
    dz = (layer.low[Z] + layer.high[Z]) / 2 - doublet.end[Z]
    half_depth = (layer.high[Z] - layer.low[Z]) / 2
    low_slopes, high_slopes = _next_slopes(line, low_qop, dz), _next_slopes(line, high_qop, dz)
    straight_slopes = line.direction[XY] / line.direction[Z]
    max_slopes = vector(*(maximum(abs(a), abs(b)) for a, b in zip(low_slopes, high_slopes)))
    secant2 = 1 + max_slopes @ max_slopes
    lever = abs(dz / (line.length * line.direction[Z]))  # In units of the doublet's own Δz.
    max_qop2 = maximum(low_qop**2, high_qop**2)
    slope_variance = _scattering_variance(scattering, max_qop2, line.direction) * secant2
    # These rows project a displacement along the track onto a plane of constant z.
    axes = np.array([[1.0, 0.0, -straight_slopes[X]], [0.0, 1.0, -straight_slopes[Y]]])
    from_points = (
        _projected_covariance(doublet.start_errors, axes) * lever**2
        + _projected_covariance(doublet.end_errors, axes) * (1 + lever) ** 2
    )
    variance = (
        np.diag(from_points) + layer.variance + (1 + max_slopes**2) * (slope_variance * dz**2)
    )
    # Over the range of q/p, the slopes trace a curve that bulges past its ends. In a field along
    # y, y′ ∝ √(1 + x′²), whose sagitta over a range Δx′ is at most |y′| Δx′²/8. `bulge` is twice
    # that, in both slopes. The rest of the margin is for the model's error on the mean turn.
    slope_range = low_slopes - high_slopes
    mean_turn = (low_slopes + high_slopes) / 2 - straight_slopes
    bulge = max_slopes * (slope_range @ slope_range / 4)
    slope_margin = bulge + np.sqrt(mean_turn @ mean_turn) * (BEND_ERROR_CUT * doublet.bend_error)
    half_width = (
        np.sqrt(variance * max_chi2)
        + slope_margin * abs(dz)
        + max_slopes * half_depth
        + abs(slope_range * dz) / 2
    )
    centre = doublet.end[XY] + (low_slopes + high_slopes) * (dz / 2)
    return SearchWindow(centre - half_width, centre + half_width)


@formula
def second_point_window(start: SpacePoint, layer: SpacePointLayer, max_slope: Real) -> SearchWindow:
    """Returns the window on a later layer for a track of which only one point is known."""
    half_width = (layer.high[Z] - start.position[Z]) * max_slope
    return SearchWindow(start.position[XY] - half_width, start.position[XY] + half_width)


@formula
def qop_chi2(one: QopEstimate, other: QopEstimate) -> Real:
    """Returns the χ² between two independent estimates of q/p, of one degree of freedom."""
    return (one.qop - other.qop) ** 2 / (one.variance + other.variance)


@formula
def weighted_mean_qop(one: QopEstimate, other: QopEstimate) -> QopEstimate:
    """Returns the weighted mean of two independent estimates of q/p."""
    gain = one.variance / (one.variance + other.variance)
    return QopEstimate(one.qop + (other.qop - one.qop) * gain, other.variance * gain)


@formula
def qop_range(estimate: QopEstimate, max_chi2: Real, max_qop: Real) -> tuple[Real, Real]:
    """Returns the range of q/p within `max_chi2` of an estimate, and within ±`max_qop`."""
    half_width = np.sqrt(max_chi2 * estimate.variance)
    return maximum(estimate.qop - half_width, -max_qop), minimum(estimate.qop + half_width, max_qop)


@formula
def last_point_cost(fit: TripletFit, last: SpacePoint) -> Real:
    """Returns the cost of a triplet's last point, χ² + 2 ln(area · density).

    The track puts a point there with the density exp(−χ²/2)/area, and chance with that of the
    points around it.
    """
    return fit.chi2 + 2 * np.log(fit.area * last.density)


@formula
def link_cost(one: QopEstimate, other: QopEstimate, max_chi2: Real, max_qop: Real) -> Real:
    """Returns the cost of two triplets having one q/p, in place of two unrelated ones.

    It is χ² + ln((σ₁² + σ₂²)/max_qop²), since an unrelated q/p would spread over `max_qop`. The
    second term is capped at 0. From `max_chi2` on, the cost is infinite.
    """
    chi2, variance_ratio = qop_chi2(one, other), (one.variance + other.variance) / max_qop**2
    return where(chi2 < max_chi2, chi2 + np.log(minimum(variance_ratio, 1.0)), np.inf)


@formula
def qop_estimate_of(record: QopEstimateLike) -> QopEstimate:
    """Returns the q/p and the variance that a record holds."""
    return QopEstimate(record.qop, record.variance)
