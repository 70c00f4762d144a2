"""The vector engine's information filter, which runs back along the reference track.

The filter holds the χ² of all later hits as a quadratic in δ, the offset of the track from the
reference. Each `before_` function takes that quadratic back across one thing that happened to the
reference track. At the first hit, its minimum is the fit.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, W, Z
from trackreco.event_model.fit_tables import (
    ParticleHypothesis,
    engine_column_values,
    fit_mask_of,
    is_determined,
    is_momentum_known,
)
from trackreco.fitting.fitters.vector.packing import (
    X_AND_Y,
    StationLanes,
    TrackStartLanes,
    VectorFitLanes,
)
from trackreco.fitting.fitters.vector.reference_track import (
    APPROXIMATION_TOLERANCE,
    DECLINING_RATIO,
    FLOAT32_EPSILON,
    POSITION_AND_SLOPES,
    GapJacobianLanes,
    HalfGapLanes,
    HitCorrectionLanes,
    SlabLanes,
)
from trackreco.geometry.surfaces.planes import to_local
from trackreco.kalman import diffuse_filter, information_filter
from trackreco.kalman.information_filter import InformationState
from trackreco.numerics.algebra import maximum, sign, transform_covariance, vector, where
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula
from trackreco.propagation.parameters import BoundParameters

MIN_PIVOT_RATIO = 1e-4  # Below this, the normal equations are too near to singular for float32.
MIN_CHI2 = -1  # Rounding can make χ² negative. Below this, the fit has lost its precision.
# The fit is repeated from its result, unless the seed was within both of these.
CONVERGED_QOP_CHANGE = 0.02  # The relative change of q/p.
# δᵀ C⁻¹ δ, for the change δ of all parameters and their covariance C. The limit is empirical, and
# really is 100 σ: a large δ does no harm for as long as the fit is linear in it.
CONVERGED_CHI2_CHANGE = 100.0**2


class BackwardFilterLanes(NamedTuple):
    """The state of the filter at one place on the track."""

    later_hits: InformationState  # The χ² of all hits from here on, as a function of δ.
    # The largest factor by which a scattering kink has divided the information. That is done by a
    # subtraction, so the same factor is lost in precision. Straggling is not counted.
    max_cancellation: Real


@formula
def start_filter(like: StationLanes) -> BackwardFilterLanes:
    """Returns a filter without information. The argument only makes the result one of lanes."""
    return BackwardFilterLanes(information_filter.no_information(STATE_DIMENSION), 0.0)


@formula
def add_hit(
    state: BackwardFilterLanes, lanes: StationLanes, slab: SlabLanes
) -> BackwardFilterLanes:
    """Adds a hit's measurements of u and v. Their residuals are 0, as the reference is on the hit.

    δ is taken at the z of the hit. An offset d = (δx, δy, 0) also moves the track off a tilted
    plane, by d·w. So it changes the crossing by δu = d·u − (du/dw) d·w, and likewise for v.
    `slab` gives only the track's slopes, and (tu, tv, tw) is its direction in the plane's frame.
    A lane without a hit has the weight 0.
    """
    later_hits, (tu, tv, tw) = state.later_hits, lanes.axes @ vector(slab.slopes, 1.0)
    for axis, local_slope, weight in zip(
        lanes.axes[LOCAL_POSITION], (tu / tw, tv / tw), lanes.weight
    ):
        projector = vector(axis[X_AND_Y] - lanes.axes[W, X_AND_Y] * local_slope, 0.0, 0.0, 0.0)
        later_hits = information_filter.add_measurement(later_hits, projector, weight)
    return state._replace(later_hits=later_hits)


@formula
def before_correction(
    state: BackwardFilterLanes, correction: HitCorrectionLanes
) -> BackwardFilterLanes:
    """Goes back across the move of the reference onto a hit, which changed δ by the opposite."""
    shift = -vector(correction.residual, correction.residual * correction.slope_gain, 0.0)
    return state._replace(
        later_hits=information_filter.predict_across_shift(state.later_hits, shift)
    )


@formula
def before_gap(state: BackwardFilterLanes, gap: GapJacobianLanes) -> BackwardFilterLanes:
    """Goes back across a gap, by the Jacobian of the transport.

    With R = ∂deflection/∂slopes, which acts evenly along the gap, the series in R begin

        ∂position/∂slopes = (1 + R/2) Δz,    ∂slopes/∂slopes = 1 + R + R²/2.
    """
    # An array of objects can take the symbols on which a formula is run.
    jacobian, by_slopes = np.eye(STATE_DIMENSION).astype(object), gap.deflection_by_slopes
    jacobian[LOCAL_POSITION, SLOPES] = (np.eye(2) + by_slopes / 2) * gap.dz
    jacobian[SLOPES, SLOPES] += by_slopes + by_slopes @ by_slopes / 2
    jacobian[POSITION_AND_SLOPES, QOP] = gap.by_qop
    return state._replace(
        later_hits=information_filter.predict_backward(state.later_hits, jacobian)
    )


def _before_slab(
    state: BackwardFilterLanes, slab: SlabLanes, lever_arm: Real, deflection_by_qop: Vector
) -> BackwardFilterLanes:
    """Goes back across a material slab. `lever_arm` is the filter's z less that of the slab.

    For the variance θ² of a projected angle, the process noise of the slopes is (Krebs 6.60)

        Q = θ² N [[1 + tx², tx ty], [tx ty, 1 + ty²]],    N = 1 + tx² + ty².

    Its L D Lᵀ decomposition makes it two independent kinks, which the filter takes one at a time:

        along (1, tx ty/(1 + tx²)), with the variance θ² N (1 + tx²),
        along (0, 1), with the variance θ² N²/(1 + tx²).

    Each also moves the track by itself times the lever arm. Straggling is a third such term, in
    q/p. Over the lever arm it turns the track by `deflection_by_qop`, and moves it by half of that
    times the lever arm. Last, the mean energy loss scales δ(q/p) by `slab.qop_by_qop`.
    """
    (tx, ty), (later_hits, max_cancellation) = slab.slopes, state
    secant2, secant2_x = 1 + tx**2 + ty**2, 1 + tx**2
    scale = slab.scattering_variance * secant2
    first_kink = vector(1.0, tx * ty / secant2_x), scale * secant2_x
    second_kink = vector(0.0, 1.0), scale * secant2 / secant2_x
    for kink, variance in first_kink, second_kink:
        later_hits, cancellation = information_filter.add_process_noise(
            later_hits, vector(kink * lever_arm, kink, 0.0), variance
        )
        max_cancellation = maximum(max_cancellation, cancellation)
    by_qop = vector(deflection_by_qop * (lever_arm / 2), deflection_by_qop, 1.0)
    later_hits, _ = information_filter.add_process_noise(later_hits, by_qop, slab.qop_variance)
    loss_jacobian = np.diag(vector(np.ones(STATE_DIMENSION - 1), slab.qop_by_qop))
    later_hits = information_filter.predict_backward(later_hits, loss_jacobian)
    return BackwardFilterLanes(later_hits, max_cancellation)


@formula
def before_plane(state: BackwardFilterLanes, slab: SlabLanes) -> BackwardFilterLanes:
    """Goes back across the material of a plane."""
    return _before_slab(state, slab, lever_arm=0.0, deflection_by_qop=np.zeros(2))


@formula
def before_half_gap(state: BackwardFilterLanes, half_gap: HalfGapLanes) -> BackwardFilterLanes:
    """Goes back across half of the medium in a gap."""
    return _before_slab(state, half_gap, half_gap.lever_arm, half_gap.deflection_by_qop)


@formula
def solve_at_first_hit(
    state: BackwardFilterLanes,
    error_ratio: Real,
    seed: Vector,
    start: TrackStartLanes,
    hypothesis: ParticleHypothesis,
    field_error: Real,
) -> VectorFitLanes:
    """Minimises χ², gives the result on the plane of the first hit, and judges its accuracy.

    `error_ratio` is that of the reference track. `field_error` is the relative error of the field
    polynomials, and so of q/p. It may reach twice the tolerance of the other approximations.
    """
    solution = diffuse_filter.solve(state.later_hits, fit_mask_of(hypothesis))
    # The reference began at the first hit, with the slopes and the q/p of the seed.
    fitted = vector(start.position[X_AND_Y], seed) + solution.shift

    def on_first_plane(parameters: Vector) -> Vector:
        """Follows a straight line from the z of the first hit to its plane."""
        u, v, w = to_local(start, vector(parameters[LOCAL_POSITION], start.position[Z]))
        tu, tv, tw = start.axes @ vector(parameters[SLOPES], 1.0)
        return vector(u - w * tu / tw, v - w * tv / tw, tu / tw, tv / tw, parameters[QOP])

    local, jacobian = differentiate(on_first_plane, fitted)
    w_sign = sign(start.axes[W] @ vector(fitted[SLOPES], 1.0))
    bound = BoundParameters(local, w_sign)
    covariance = transform_covariance(jacobian, solution.covariance)

    qop, qop_variance = fitted[QOP], solution.covariance[QOP, QOP]
    converged = abs(solution.shift[QOP]) <= CONVERGED_QOP_CHANGE * abs(qop)
    converged &= solution.significance < CONVERGED_CHI2_CHANGE
    is_valid = is_determined(solution, MIN_PIVOT_RATIO) & (solution.chi2 > MIN_CHI2)
    is_valid &= is_momentum_known(hypothesis.species, qop, qop_variance)
    is_valid &= (field_error * qop) ** 2 <= (2 * APPROXIMATION_TOLERANCE) ** 2 * qop_variance
    # Rounding has left the information matrix S with the relative error η = ε · max_cancellation.
    # At 1 σ from the minimum, δᵀ·S·δ = 1, so the χ² there is wrong by η. That is compared with the
    # χ² of a shift by the tolerance, which is the tolerance squared.
    rounding_ratio = FLOAT32_EPSILON * state.max_cancellation / APPROXIMATION_TOLERANCE**2
    return VectorFitLanes(
        where(converged, seed, vector(fitted[SLOPES], qop)),
        where(converged, 1.0, 0.0),
        where(is_valid, maximum(error_ratio, rounding_ratio), DECLINING_RATIO),
        engine_column_values(bound, covariance, solution.chi2),
    )
