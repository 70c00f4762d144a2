"""Writes what the general engine found into `FitResults`."""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import V
from trackreco.event_model.fit_tables import (
    FitResults,
    engine_column_values,
    fitted_parameter_count,
)
from trackreco.event_model.track_states import (
    DIFFUSE_SOLVER,
    GLOBAL_SOLVER,
    LEFT,
    NO_TRACK_HIT,
    RIGHT,
    FitBatch,
    TrackFit,
    TrackState,
)
from trackreco.fitting.fitters.diffuse_kalman import (
    filter_and_smooth,
    smooth_covariances,
    smooth_projections,
)
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.gain_matrix import Estimate
from trackreco.measurements.alternatives import assignment_probability, has_alternatives
from trackreco.measurements.projection import unbiased_prediction
from trackreco.numerics.algebra import log_determinant, vector, where
from trackreco.numerics.arrays import FloatArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.own_coordinates import in_own_coordinates
from trackreco.propagation.parameters import BoundParameters

# These three are empirical.
MAX_REJECTED_FRACTION = 0.45  # If a track loses so many of its hits, a good χ² says nothing.
REJECTED_BELOW = 0.25  # Competing hits count as rejected if their probabilities sum to less.
MAX_VARIANCE_RATIO = 1e8  # A residual whose variance is so many times the hit's is not written.
FIRST_ERROR = 2  # Where the errors begin among RESIDUAL_COLUMNS.
WEIGHT = 0  # The index of "weight" among ASSIGNMENT_COLUMNS.


@formula
def _residual_column_values(state: TrackState, prediction: Estimate, is_either: float) -> Vector:
    """Returns the values of RESIDUAL_COLUMNS: the residuals m − H x, and then √(H C Hᵀ + V).

    `prediction` holds H x and H C Hᵀ. `is_either` is `has_alternatives` as 1 or 0, since a formula
    cannot branch. Of two alternatives, res_u is that of the nearer. The rows of any other hit are u
    and v, which have the same indices. `abs` guards against rounding below zero.
    """
    residuals, predicted = state.measurement.values - prediction.state, prediction.covariance
    is_right = is_either * where(abs(residuals[RIGHT]) < abs(residuals[LEFT]), 1.0, 0.0)
    residuals = vector(where(is_right > 0, residuals[RIGHT], residuals[LEFT]), residuals[V])
    return vector(residuals, np.sqrt(abs(np.diag(predicted)) + state.measurement.variance))


@routine
def write_residuals(states: RecordArray[TrackState], table: FloatArray) -> None:
    """Writes each track hit's unbiased residuals and their errors, after `smooth_projections`.

    `table` has a row for each of RESIDUAL_COLUMNS, and a column for each track hit. An entry is
    left as it is if the hit does not measure that coordinate, or the other hits do not predict it.
    """
    for first, leader in enumerate(states):
        if leader.hit.group_size == 0:
            continue
        competing = states[first : first + leader.hit.group_size]
        prediction = unbiased_prediction(competing)
        for state in competing:
            if state.hit.track_hit == NO_TRACK_HIT:
                continue
            is_either = 1.0 if has_alternatives(state) else 0.0
            values = _residual_column_values(state, prediction, is_either)
            for k in range(state.hit.coordinates):
                residual, error = values[k], values[FIRST_ERROR + k]
                if error**2 < MAX_VARIANCE_RATIO * state.measurement.variance[k]:
                    table[k, state.hit.track_hit] = residual
                    table[FIRST_ERROR + k, state.hit.track_hit] = error


@routine
def _write_assignments(states: RecordArray[TrackState], track: int, results: FitResults) -> None:
    """Writes each hit's assignment probability, and with alternatives all ASSIGNMENT_COLUMNS."""
    for state in states:
        left, right = state.assignment.probabilities[LEFT], state.assignment.probabilities[RIGHT]
        if state.hit.kind == SensorKind.ORIGIN:
            results.origin_weight[track] = left
        elif has_alternatives(state):
            for row, value in enumerate(
                (left + right, left, right, state.measurement.drift_distance)
            ):
                results.assignments[row, state.hit.track_hit] = value
        elif state.hit.track_hit != NO_TRACK_HIT:
            results.assignments[WEIGHT, state.hit.track_hit] = left


@formula
def _log_covariance_determinant(solution: Solution, fit_mask: Vector) -> Real:
    """Returns ln det C, for the covariance C of the parameters that are fitted.

    A fixed parameter has a row and a column of zeros. A 1 on its diagonal takes it out of det C.
    """
    return log_determinant(solution.covariance + np.diag(1 - fit_mask))


@routine
def likelihood_cost(
    states: RecordArray[TrackState], solution: Solution, fit_mask: Vector, chi2_cut: float
) -> float:
    """Returns a fit's −2 ln L, with the parameters at its start integrated out.

        χ² − ln det C + Σ ln(S/V′) + Σ p ln(1 + E/V) + Σ (1 − p) χ²_cut

    C is the covariance of those parameters. A measurement has the assignment probability p, the
    variance V and the extra variance E, so the filter gave it the variance V′ = (V + E)/p. S is
    the variance of its predicted residual there. The last sum is over hits, and is absent if
    `chi2_cut` is inf. Each measurement's constant ln 2πV is left out. The states must hold the
    innovations of the diffuse filter that gave the `solution`.
    """
    cost = solution.chi2 - _log_covariance_determinant(solution, fit_mask)
    for state in states:
        cost += (1 - assignment_probability(state)) * chi2_cut if chi2_cut < np.inf else 0.0
        for k, innovation in enumerate(
            (state.filtered.first_innovation, state.filtered.second_innovation)
        ):
            if state.measurement.weights[k] > 0:
                cost += np.log(state.measurement.weights[k] / innovation.weight)
            if state.assignment.extra_variance[k] > 0:
                cost += state.assignment.probabilities[k] * np.log1p(
                    state.assignment.extra_variance[k] / state.measurement.variance[k]
                )
    return float(cost)


@routine
def _rejected_fraction(states: RecordArray[TrackState]) -> float:
    """Returns the fraction of the groups of competing hits in which all are rejected."""
    groups = rejected = 0
    for first, leader in enumerate(states):
        probability = 0.0
        for state in states[first : first + leader.hit.group_size]:
            probability += assignment_probability(state)
        if leader.hit.group_size > 0:
            groups += 1
            rejected += 1 if probability < REJECTED_BELOW else 0
    return rejected / groups


@routine
def _reported_state(
    states: RecordArray[TrackState], propagation_direction: float, smoothing: bool
) -> int:
    """Returns the index of the state at which a fit's parameters are reported.

    That is the track's first hit, which comes last in a backward fit. Without smoothing, it is the
    last hit that the filter took.
    """
    k = 0 if propagation_direction > 0 and smoothing else len(states) - 1
    step = -1 if k > 0 else 1  # Inwards, past the states that have no track hit.
    while states[k].hit.track_hit == NO_TRACK_HIT:
        k += step
    return k


@routine
def write_status(
    fit: TrackFit,
    states: RecordArray[TrackState],
    fit_mask: Vector,
    chi2_cut: float,
    results: FitResults,
) -> bool:
    """Writes a fit's status, ndf and assignment probabilities. Returns whether it is good.

    Each measurement counts towards the ndf with its probability (Krebs, eq. 4.36), and the sum is
    rounded. Segment points count in place of the wires that they replace. A fit that has converged
    still fails here, in `fit.status` too, if too few of its hits are left. `chi2_cut` is that of
    the annealing, or inf.
    """
    track, measurements = fit.track, fit.segment_coordinates + fit.timing.extra_ndf
    for state in states:
        if fit.segment_coordinates == 0 or not has_alternatives(state):
            measurements += state.assignment.probabilities[0] + state.assignment.probabilities[1]
    results.ndf[track] = np.rint(measurements) - fitted_parameter_count(fit_mask)
    results.largest_turn[track] = fit.largest_turn
    if fit.status == Status.GOOD.value:
        if results.assignments.size:
            _write_assignments(states, track, results)
        if results.ndf[track] < 0:
            fit.status = Status.TOO_FEW_HITS.value
        elif chi2_cut < np.inf and _rejected_fraction(states) >= MAX_REJECTED_FRACTION:
            fit.status = Status.TOO_MANY_OUTLIERS.value
    results.status[track] = fit.status
    return bool(fit.status == Status.GOOD.value)


@routine
def write_parameters(
    planes: RecordArray[Plane],
    track: int,
    state: TrackState,
    covariance: Matrix,
    chi2: float,
    results: FitResults,
) -> None:
    """Writes a track's plane and its ENGINE_COLUMNS, from the smoothed parameters of one state."""
    estimate, w_sign = in_own_coordinates(
        planes[state.surface.plane],
        state.surface,
        Estimate(load(state.smoothed.parameters), covariance),
        state.reference.w_sign,
        load(state.seed.b_field),
    )
    bound = BoundParameters(estimate.state, w_sign)
    results.plane[track] = state.surface.plane
    for row, value in enumerate(engine_column_values(bound, estimate.covariance, chi2)):
        results.numbers[row, track] = value


@routine
def _write_good_fit(
    planes: RecordArray[Plane],
    fit: TrackFit,
    states: RecordArray[TrackState],
    fit_mask: Vector,
    smoothing: bool,
    chi2_cut: float,
    results: FitResults,
) -> None:
    """Writes a good fit's parameters, and its residuals and cost if their tables are not empty.

    What its solver did not leave in the states comes from the diffuse filter, which then overwrites
    their smoothed parameters and all of `fit.solution` but the χ².
    """
    k, solution, chi2 = (
        _reported_state(states, fit.propagation_direction, smoothing),
        fit.solution,
        fit.solution.chi2,
    )
    # The solution has the covariance of state 0. These two solvers leave that of no other state.
    if k > 0 and (fit.solver == DIFFUSE_SOLVER or fit.solver == GLOBAL_SOLVER):
        if fit.solver != DIFFUSE_SOLVER:
            filter_and_smooth(states, fit_mask, solution)
        smooth_covariances(states, solution)
    covariance = load(states[k].smoothed.covariance) if k > 0 else load(solution.covariance)
    write_parameters(planes, fit.track, states[k], covariance, chi2, results)
    if fit.solver != DIFFUSE_SOLVER and (results.residuals.size or results.cost.size or k > 0):
        filter_and_smooth(states, fit_mask, solution)
    if results.residuals.size:
        smooth_projections(states, solution)
        write_residuals(states, results.residuals)
    if results.cost.size:
        cost = likelihood_cost(states, solution, fit_mask, chi2_cut)
        # The last term replaces the diffuse filter's χ², which is in `cost`, by the solver's own.
        results.cost[fit.track] = cost + fit.extra_cost + (chi2 - solution.chi2)
    solution.chi2 = chi2  # The solver's own is kept, since the diffuse filter knows no times.


@kernel
def write_results(
    planes: RecordArray[Plane],
    batch: FitBatch,
    smoothing: bool,
    chi2_cut: float,
    results: FitResults,
) -> None:
    """Writes the status of each fit of a batch, and all results of the good ones."""
    for fit in batch.fits:
        states = batch.states[fit.first : fit.stop]
        if write_status(fit, states, batch.fit_mask, chi2_cut, results):
            _write_good_fit(planes, fit, states, batch.fit_mask, smoothing, chi2_cut, results)
