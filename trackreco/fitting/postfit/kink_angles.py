"""How much a fitted track scatters between one hit and the next.

The smoother's estimate of the process noise in a transport is η = Q λ, for its covariance Q and the
adjoint λ. That equals the smoothed parameters less those that are transported from the previous
state. Its variance is Q Var(λ) Q, so a kink over its error is a pull.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import SLOPES
from trackreco.event_model.track_states import NO_TRACK_HIT, FitBatch, TrackState, transport_to
from trackreco.fitting.fitters.diffuse_kalman import (
    adjoint_covariance_before_hit,
    filter_and_smooth,
)
from trackreco.kalman import smoother
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.smoother import AdjointCovariance
from trackreco.numerics.algebra import invert, transform_covariance, vector
from trackreco.numerics.arrays import FloatArray, Matrix, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import kernel


def _angle_jacobian(previous: TrackState, state: TrackState) -> Matrix:
    """Returns the matrix from a change of a state's parameters to the kink that would cause it.

    The kink is at the previous state, and its two angles lie in the u-w and the v-w plane. The
    inverse of the transport's Jacobian F, as (FᵀF)⁻¹ Fᵀ, takes the change back there. Each angle is
    the arctangent of a slope, so it changes by Δslope/(1 + slope²).
    """
    jacobian = state.reference.transport.jacobian
    inverse = invert(jacobian.T @ jacobian)[0] @ jacobian.T  # `invert` needs a symmetric matrix.
    return inverse[SLOPES] / (1 + previous.smoothed.parameters[SLOPES] ** 2)[:, None]


@formula
def _kink_column_values(
    previous: TrackState, state: TrackState, later: AdjointCovariance, solution: Solution
) -> Vector:
    """Returns the values of KINK_COLUMNS for the transport to a state, in rad.

    `later` is the adjoint's covariance at the end of that transport, before the state's hit. It
    holds Λ and G of kalman/smoother.py, and Var(λ) = Λ − G C Gᵀ for the solution's covariance C.
    With the `_angle_jacobian` J, the angles are J η and their covariance is J Q Var(λ) Q Jᵀ.
    """
    to_angles = _angle_jacobian(previous, state)
    adjoint_variance = later.matrix - transform_covariance(later.sensitivity, solution.covariance)
    variances = np.diag(
        transform_covariance(to_angles @ state.reference.transport.process_noise, adjoint_variance)
    )
    change = state.smoothed.parameters - transport_to(state, previous, previous.smoothed.parameters)
    return vector(to_angles @ change, np.sqrt(abs(variances)))


@kernel
def write_kinks(batch: FitBatch, table: FloatArray) -> None:
    """Writes the kink after each track hit of the good fits, which must run forward.

    The hits of a track's last crossing have none, and get NaN. `table` has a row for each of
    KINK_COLUMNS, and a column for each track hit. Each fit is filtered and smoothed again.
    """
    for fit in batch.fits:
        if fit.status != Status.GOOD.value:
            continue
        states = batch.states[fit.first : fit.stop]
        filter_and_smooth(states, batch.fit_mask, fit.solution)
        later, kink = (
            smoother.zero_adjoint_covariance(fit.solution.shift),
            (np.nan, np.nan, np.nan, np.nan),
        )
        # Going backward, `kink` is that of the transport which leaves the crossing of state k.
        for k in range(len(states) - 1, -1, -1):
            state = states[k]
            if state.hit.track_hit != NO_TRACK_HIT:
                for row in range(len(kink)):
                    table[row, state.hit.track_hit] = kink[row]
            later = adjoint_covariance_before_hit(state, later)
            if k > 0 and not state.hit.same_crossing:
                kink = _kink_column_values(states[k - 1], state, later, fit.solution)
                later = smoother.adjoint_covariance_before_prediction(
                    later, state.reference.transport.jacobian
                )
