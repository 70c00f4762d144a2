"""Runs the diffuse Kalman filter and its smoother over the track states of a fit.

The algebra is in kalman/diffuse_filter.py and kalman/smoother.py. The filter goes forward and ends
with the normal equations of δ, the shift of the first state's parameters from their reference. The
smoother then goes backward with the adjoint λ, which gathers what the later hits say, and gives
the parameters at every state. Their covariances need a second backward pass, with the covariance Λ
of the adjoint. That costs more, and is run only where they are needed.

In the backward passes, `later` is the `AdjointCovariance` of all hits after the present one.
Between two states of one crossing, the filter skips the transport. The backward passes apply it,
which does no harm, since it is the identity.

The same code takes track states whose numbers are SIMD lanes.
"""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import LOCAL_POSITION, STATE_DIMENSION
from trackreco.event_model.track_states import (
    FitBatch,
    TrackState,
    has_general_projection,
    is_solvable,
    transport_to,
)
from trackreco.kalman import diffuse_filter, smoother
from trackreco.kalman.diffuse_filter import DiffuseState, Innovation, Solution
from trackreco.kalman.gain_matrix import Estimate
from trackreco.kalman.smoother import AdjointCovariance
from trackreco.numerics.algebra import transform_covariance
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import kernel, subroutine
from trackreco.numerics.records import RecordArray

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


@formula
def predict_to_state(
    filtered: DiffuseState, previous: TrackState, state: TrackState
) -> DiffuseState:
    """Returns the filter's prediction at a state, from the filter at the previous one."""
    return diffuse_filter.predict(
        filtered,
        transport_to(state, previous, filtered.state),
        state.reference.transport.jacobian,
        state.reference.transport.process_noise,
    )


def _for_any_projection(
    function: Callable[[TrackState, Matrix, *Arguments], Result],
) -> Callable[[TrackState, *Arguments], Result]:
    """Makes a formula that gives `function` the state's own projection matrix."""

    def with_own_rows(state: TrackState, *arguments: *Arguments) -> Result:
        return function(state, state.measurement.rows, *arguments)

    return formula(with_own_rows)


def _for_position(
    function: Callable[[TrackState, Matrix, *Arguments], Result],
) -> Callable[[TrackState, *Arguments], Result]:
    """Makes a formula that gives `function` the projection onto u and v.

    That is faster than the general one, because literal zeros and ones cost nothing.
    """

    def with_position_rows(state: TrackState, *arguments: *Arguments) -> Result:
        return function(state, np.eye(STATE_DIMENSION)[LOCAL_POSITION], *arguments)

    return formula(with_position_rows)


def _update(
    state: TrackState, rows: Matrix, filtered: DiffuseState
) -> tuple[DiffuseState, Innovation, Innovation]:
    """Updates the filter with a state's two measurements. Returns it, and what each one did."""
    filtered, first_innovation = diffuse_filter.update(
        filtered, rows[0], state.measurement.values[0], state.measurement.weights[0]
    )
    filtered, second_innovation = diffuse_filter.update(
        filtered, rows[1], state.measurement.values[1], state.measurement.weights[1]
    )
    return filtered, first_innovation, second_innovation


def _previous_adjoint(state: TrackState, rows: Matrix, adjoint: Vector, shift: Vector) -> Vector:
    """Takes λ back through a state's two measurements and its transport, to the previous state."""
    adjoint = smoother.adjoint_before_update(
        adjoint, rows[1], state.filtered.second_innovation, shift
    )
    adjoint = smoother.adjoint_before_update(
        adjoint, rows[0], state.filtered.first_innovation, shift
    )
    return smoother.adjoint_before_prediction(adjoint, state.reference.transport.jacobian)


def _adjoint_covariance_before_hit(
    state: TrackState, rows: Matrix, later: AdjointCovariance
) -> AdjointCovariance:
    """Takes Λ back through a state's two measurements."""
    later = smoother.adjoint_covariance_before_update(
        later, rows[1], state.filtered.second_innovation
    )
    return smoother.adjoint_covariance_before_update(
        later, rows[0], state.filtered.first_innovation
    )


def _previous_adjoint_covariance(
    state: TrackState, rows: Matrix, later: AdjointCovariance
) -> AdjointCovariance:
    """Takes Λ back through a state's two measurements and its transport, to the previous state."""
    before_hit = _adjoint_covariance_before_hit(state, rows, later)
    return smoother.adjoint_covariance_before_prediction(
        before_hit, state.reference.transport.jacobian
    )


def _smoothed_projection(
    state: TrackState, rows: Matrix, later: AdjointCovariance, solution: Solution
) -> Estimate:
    """Returns H x and H C Hᵀ, for the smoothed parameters x and their covariance C."""
    covariance = smoother.smoothed_covariance(state.filtered, later, solution)
    return Estimate(rows @ state.smoothed.parameters, transform_covariance(rows, covariance))


# Each of these is its function above without the argument `rows`, which it supplies itself.
_update_general = _for_any_projection(_update)
_update_position = _for_position(_update)
_previous_adjoint_general = _for_any_projection(_previous_adjoint)
_previous_adjoint_position = _for_position(_previous_adjoint)
_previous_adjoint_covariance_general = _for_any_projection(_previous_adjoint_covariance)
_previous_adjoint_covariance_position = _for_position(_previous_adjoint_covariance)
_smoothed_projection_general = _for_any_projection(_smoothed_projection)
_smoothed_projection_position = _for_position(_smoothed_projection)
adjoint_covariance_before_hit = _for_any_projection(_adjoint_covariance_before_hit)


@subroutine
def filter_and_smooth(
    states: RecordArray[TrackState], fit_mask: Vector, solution: Solution
) -> None:
    """Writes the `solution`, and each state's filtered part and smoothed parameters.

    There must be at least one state, and the transports and measurements must be linearised. If the
    hits do not determine the track, that shows only in the solution's `pivot_ratio` and errors.
    """
    filtered = diffuse_filter.start_filter(states[0].reference.parameters)
    for k in range(len(states)):
        state = states[k]
        if k > 0 and not state.hit.same_crossing:
            filtered = predict_to_state(filtered, states[k - 1], state)
        filtered, first_innovation, second_innovation = (
            _update_general(state, filtered)
            if has_general_projection(state)
            else _update_position(state, filtered)
        )
        store(state.filtered.first_innovation, first_innovation)
        store(state.filtered.second_innovation, second_innovation)
        store(state.filtered.state, filtered.state)
        store(state.filtered.covariance, filtered.covariance)
        store(state.filtered.sensitivity, filtered.sensitivity)
    store(solution, diffuse_filter.solve(filtered, fit_mask))
    adjoint, shift = smoother.zero_adjoint(solution.shift), load(solution.shift)
    for k in range(len(states) - 1, -1, -1):
        store(
            states[k].smoothed.parameters,
            smoother.smoothed_state(states[k].filtered, adjoint, shift),
        )
        if k > 0 and has_general_projection(states[k]):
            adjoint = _previous_adjoint_general(states[k], adjoint, shift)
        elif k > 0:
            adjoint = _previous_adjoint_position(states[k], adjoint, shift)


@subroutine
def smooth_covariances(states: RecordArray[TrackState], solution: Solution) -> None:
    """Writes each state's smoothed covariance, after `filter_and_smooth`."""
    later = smoother.zero_adjoint_covariance(solution.shift)
    for k in range(len(states) - 1, -1, -1):
        store(
            states[k].smoothed.covariance,
            smoother.smoothed_covariance(states[k].filtered, later, solution),
        )
        if k > 0:
            later = _previous_adjoint_covariance_general(states[k], later)


@subroutine
def smooth_projections(states: RecordArray[TrackState], solution: Solution) -> None:
    """Writes the smoothed estimate of what each state measures, after `filter_and_smooth`.

    Residuals need no more than that, and it costs less than the whole covariance.
    """
    later = smoother.zero_adjoint_covariance(solution.shift)
    for k in range(len(states) - 1, -1, -1):
        state = states[k]
        if has_general_projection(state):
            store(state.smoothed.projection, _smoothed_projection_general(state, later, solution))
            later = _previous_adjoint_covariance_general(state, later) if k > 0 else later
        else:
            store(state.smoothed.projection, _smoothed_projection_position(state, later, solution))
            later = _previous_adjoint_covariance_position(state, later) if k > 0 else later


@kernel
def solve_diffuse(batch: FitBatch) -> None:
    """Runs `filter_and_smooth` on the solvable fits of a batch. It is the default solver."""
    for fit in batch.fits:
        if is_solvable(fit):
            filter_and_smooth(batch.states[fit.first : fit.stop], batch.fit_mask, fit.solution)


@kernel
def fill_smoothed_covariances(batch: FitBatch) -> None:
    """Solves the good fits of a batch again, and writes their states' smoothed covariances."""
    for fit in batch.fits:
        if fit.status == Status.GOOD.value:
            filter_and_smooth(batch.states[fit.first : fit.stop], batch.fit_mask, fit.solution)
            smooth_covariances(batch.states[fit.first : fit.stop], fit.solution)
