"""Sums the normal equations of a fit with time, and smooths the track once they are solved.

They are K δ = a, where δ is the shift of the first state's parameters from the reference.
Scattering correlates the measurements, so that Garzón builds K and a from a large dense weight
matrix. The diffuse Kalman filter takes those correlations into the weights one by one. So each
measurement adds its own term to K and a, and no large matrix is inverted.

K and a are Garzón's symbols for the information matrix and vector; K is not the Kalman gain. In
kalman/ they are S and s, which in this package are the slowness and the path.
"""

from trackreco.core.indices import STATE_DIMENSION
from trackreco.event_model.timed_states import MEASUREMENTS_PER_HIT, TIMED_DIMENSION, TimedState
from trackreco.event_model.track_states import NO_TRACK_HIT, FitBatch, TimedEstimate, TrackFit
from trackreco.kalman import diffuse_filter, smoother
from trackreco.kalman.diffuse_filter import DiffuseState, Innovation, Solution
from trackreco.numerics.arrays import Matrix
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, StateMatrix, StateVector


class TimedInnovation(Innovation, state_size=TIMED_DIMENSION):
    """What one measurement did to the filter of seven parameters."""


class TimedSolution(Solution, state_size=TIMED_DIMENSION):
    """The solution for seven parameters. Only its shift δ and its covariance are filled."""


class TimedNormalEquations(Record, state_size=TIMED_DIMENSION):
    """The χ² of one track, as χ²(δ) = chi2 − 2 a·δ + δ·K·δ, and its minimum."""

    information_matrix: StateMatrix  # K, which Garzón calls the configuration matrix.
    information_vector: StateVector  # a, which he calls the vector of reduced data.
    chi2: float  # The χ² for δ = 0.
    solution: TimedSolution  # The minimum under the constraints. The solver fills it.


@formula
def _predict(filtered: DiffuseState, previous: TimedState, timed: TimedState) -> DiffuseState:
    """Takes the filter from the previous state to this one, to first order about the reference r.

    The state vector x becomes f(r) + F (x − r), for the transport f and its Jacobian F.
    """
    transport, reference = timed.reference.transport, previous.reference.parameters
    state_vector = transport.parameters + transport.jacobian @ (filtered.state - reference)
    return diffuse_filter.predict(
        filtered, state_vector, transport.jacobian, transport.process_noise
    )


@kernel
def sum_normal_equations(
    fits: RecordArray[TrackFit],
    timed_states: RecordArray[TimedState],
    innovations: RecordArray[TimedInnovation],
    equations: RecordArray[TimedNormalEquations],
) -> None:
    """Runs the filter along each fit, and writes the sums to its element of `equations`.

    For the smoother, it keeps the filter in each timed state. It also keeps the `innovations`: that
    of measurement i of state k is at k · MEASUREMENTS_PER_HIT + i. Those of measurements without
    weight are not written.
    """
    for fit, sums in zip(fits, equations):
        filtered = diffuse_filter.start_filter(timed_states[fit.first].reference.parameters)
        for k in range(fit.first, fit.stop):
            timed = timed_states[k]
            if k > fit.first:
                filtered = _predict(filtered, timed_states[k - 1], timed)
            for i in range(MEASUREMENTS_PER_HIT):
                if timed.measurement.weights[i] > 0:
                    filtered, innovation = diffuse_filter.update(
                        filtered,
                        load(timed.measurement.rows)[i],
                        timed.measurement.values[i],
                        timed.measurement.weights[i],
                    )
                    store(innovations[k * MEASUREMENTS_PER_HIT + i], innovation)
            store(timed.filtered.state, filtered.state)
            store(timed.filtered.covariance, filtered.covariance)
            store(timed.filtered.sensitivity, filtered.sensitivity)
        store(sums.information_matrix, filtered.information_matrix)
        store(sums.information_vector, filtered.information_vector)
        sums.chi2 = filtered.chi2


@formula
def _track_covariance(estimate: TimedEstimate) -> Matrix:
    """Returns the covariance of the five track parameters, without the time and the slowness."""
    return estimate.covariance[:STATE_DIMENSION, :STATE_DIMENSION]


@kernel
def smooth_timed_states(
    batch: FitBatch,
    timed_states: RecordArray[TimedState],
    innovations: RecordArray[TimedInnovation],
    equations: RecordArray[TimedNormalEquations],
    report_first_hit: bool,
) -> None:
    """Runs the Bryson-Frazier smoother back along each fit of a batch.

    `timed_states` and `innovations` come from `sum_normal_equations`. So do the `equations`, one
    for each fit, and their `solution` must have been filled since.

    Each track state gets its smoothed parameters, and the smoothed time and slowness become those
    of its reference. Each fit gets the estimate that it reports, with its covariance. That is at
    its first hit if `report_first_hit`, and otherwise at its last. Only that state gets a smoothed
    covariance.
    """
    for fit, sums in zip(batch.fits, equations):
        # From the chosen end, search for the first state that has a hit. Every fit has one.
        reported_index, search_step = (fit.first, 1) if report_first_hit else (fit.stop - 1, -1)
        shift = load(sums.solution.shift)
        while batch.states[reported_index].hit.track_hit == NO_TRACK_HIT:
            reported_index += search_step
        adjoint, adjoint_covariance = (
            smoother.zero_adjoint(shift),
            smoother.zero_adjoint_covariance(shift),
        )
        # At the first state the filter has the covariance 0 and the sensitivity 1. So the smoothed
        # covariance is that of the solution, whatever `adjoint_covariance` is. That can stay zero.
        needs_adjoint_covariance = reported_index > fit.first
        for k in range(fit.stop - 1, fit.first - 1, -1):
            state, timed = batch.states[k], timed_states[k]
            parameters = smoother.smoothed_state(timed.filtered, adjoint, shift)
            store(state.smoothed.parameters, parameters[:STATE_DIMENSION])
            store(state.timing.reference, parameters[STATE_DIMENSION:])
            if k == reported_index:
                store(fit.timing.reported.state, parameters)
                covariance = smoother.smoothed_covariance(
                    timed.filtered, adjoint_covariance, sums.solution
                )
                store(fit.timing.reported.covariance, covariance)
                store(state.smoothed.covariance, _track_covariance(fit.timing.reported))
            for i in range(MEASUREMENTS_PER_HIT - 1, -1, -1):
                if timed.measurement.weights[i] > 0:
                    innovation = innovations[k * MEASUREMENTS_PER_HIT + i]
                    adjoint = smoother.adjoint_before_update(
                        adjoint, load(timed.measurement.rows)[i], innovation, shift
                    )
                    if needs_adjoint_covariance:
                        adjoint_covariance = smoother.adjoint_covariance_before_update(
                            adjoint_covariance, load(timed.measurement.rows)[i], innovation
                        )
            adjoint = smoother.adjoint_before_prediction(
                adjoint, timed.reference.transport.jacobian
            )
            if needs_adjoint_covariance:
                adjoint_covariance = smoother.adjoint_covariance_before_prediction(
                    adjoint_covariance, timed.reference.transport.jacobian
                )
