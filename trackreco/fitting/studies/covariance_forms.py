"""Fits track states with one of the filters of `update_forms`, and a Rauch-Tung-Striebel smoother.

Such a filter must start from a covariance C₀ around the seed x₀, which acts like one more
measurement of the first state. After smoothing, the inverse Kalman filter (Krebs, eq. 4.17) takes
that measurement out again, so the seed never counts as data. With the smoothed xₖ and Cₖ of
the track states k = 1, 2, …, and their smoother gains Aₖ, that gives

    W = (C₀ − C₁)⁻¹        Bₖ = cov(xₖ, x₁) = (A₁ ⋯ Aₖ₋₁·Cₖ)ᵀ
    xₖ ← xₖ + Bₖ·W·(x₁ − x₀)        Cₖ ← Cₖ + Bₖ·W·Bₖᵀ        χ² ← χ² − (x₁ − x₀)ᵀ·W·(x₁ − x₀)

`fit_mask` is 1 for each parameter that is fitted, and 0 for one that is fixed.
"""

from typing import NamedTuple

import numpy as np

from trackreco.event_model.track_states import (
    COVARIANCE_FORM_SOLVER,
    FitBatch,
    TrackState,
    is_solvable,
    transport_to,
)
from trackreco.fitting.studies.update_forms import UPDATE_FORMS, ConventionalFilter
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.algebra import invert, symmetric, transform_covariance
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Record, RecordArray, StateMatrix, records

FIXED_VARIANCE = 1e-16  # The starting variance of a fixed parameter. Zero would have no inverse.


class _SmootherGain(Record):
    """What the smoother keeps of one track state, for taking the seed out afterwards."""

    matrix: StateMatrix  # A = ∂(smoothed parameters here)/∂(those of the next track state).


class _SeedRemoval(NamedTuple):
    """The terms of the seed's removal that all track states share."""

    weight: Matrix  # W, with zeros for fixed parameters.
    offset: Vector  # x₁ − x₀, the smoothed parameters of the first state less the seed.
    pivot_ratio: Real  # How far C₀ − C₁ is from singular: 1 if it is diagonal, 0 if singular.


@formula
def _start_filter(
    form: ConventionalFilter, start_variances: Vector, first_state: TrackState, fit_mask: Vector
) -> ConventionalFilter:
    """Returns a filter of the same class as `form`, which starts on the reference track."""
    return form.start(
        first_state.reference.parameters,
        start_variances * fit_mask + FIXED_VARIANCE * (1 - fit_mask),
    )


@formula
def _predict(
    filtered: ConventionalFilter, previous: TrackState, state: TrackState
) -> ConventionalFilter:
    """Returns the filter after the transport from the previous track state to this one."""
    parameters = transport_to(state, previous, filtered.state)
    return filtered.predicted(
        parameters, state.reference.transport.jacobian, state.reference.transport.process_noise
    )


@formula
def _update(
    predicted: ConventionalFilter, state: TrackState
) -> tuple[ConventionalFilter, Real, Matrix]:
    """Adds a track state's measurements. Returns the filter, their χ², and the new covariance.

    The filter takes measurements of variance 1, so each is divided by its σ; a weight of 0 leaves a
    row of zeros. The covariance is returned too because only a formula can compute that property.
    """
    inverse_sigmas = np.sqrt(state.measurement.weights)
    rows, values = (
        state.measurement.rows * inverse_sigmas[:, None],
        state.measurement.values * inverse_sigmas,
    )
    filtered, chi2 = predicted.updated(rows, values)
    return filtered, chi2, filtered.covariance


@formula
def _smooth(state: TrackState, later: TrackState) -> tuple[Estimate, Matrix]:
    """Returns the smoothed estimate of a track state, and its smoother gain (Krebs, eq. 4.16).

        A = C·Fᵀ·(F·C·Fᵀ + Q)⁻¹        xₛ = x + A·(xₛ′ − prediction)
        Cₛ = (1 − A·F)·C·(1 − A·F)ᵀ + A·(Q + Cₛ′)·Aᵀ

    x and C are filtered, and xₛ′ and Cₛ′ are those of the next track state, smoothed. The
    covariance equals that of eq. 4.16c, but is written as a sum of positive terms.
    """
    jacobian, process_noise = (
        later.reference.transport.jacobian,
        later.reference.transport.process_noise,
    )
    covariance = symmetric(state.filtered.covariance)
    gain = (
        covariance
        @ jacobian.T
        @ invert(transform_covariance(jacobian, covariance) + process_noise)[0]
    )
    gain_complement = np.eye(len(gain)) - gain @ jacobian
    smoothed = Estimate(
        state.filtered.state
        + gain @ (later.smoothed.parameters - transport_to(later, state, state.filtered.state)),
        transform_covariance(gain_complement, covariance)
        + transform_covariance(gain, process_noise + later.smoothed.covariance),
    )
    return smoothed, gain


@formula
def _seed_removal(
    start_variances: Vector, first_state: TrackState, fit_mask: Vector
) -> _SeedRemoval:
    """Returns W and x₁ − x₀ from the first track state, which must still count the seed.

    A fixed parameter gets a 1 on the diagonal, so that the matrix has an inverse, and then no W.
    """
    mask = np.outer(fit_mask, fit_mask)
    difference = (np.diag(start_variances) - first_state.smoothed.covariance) * mask + np.diag(
        1 - fit_mask
    )
    weight, pivot_ratio = invert(difference)
    return _SeedRemoval(
        weight * mask,
        first_state.smoothed.parameters - first_state.reference.parameters,
        pivot_ratio,
    )


@formula
def _remove_seed(
    state: TrackState, gain: _SmootherGain, gain_product: Matrix, removal: _SeedRemoval
) -> tuple[Estimate, Matrix]:
    """Returns a track state's smoothed estimate without the seed, and the next `gain_product`.

    That is the product A₁ ⋯ Aₖ₋₁ of the smoother gains of all track states before this one.
    """
    covariance_with_first = (gain_product @ state.smoothed.covariance).T
    parameters = state.smoothed.parameters + covariance_with_first @ (
        removal.weight @ removal.offset
    )
    covariance = state.smoothed.covariance + transform_covariance(
        covariance_with_first, removal.weight
    )
    return Estimate(parameters, covariance), gain_product @ gain.matrix


@formula
def _solution(
    first_state: TrackState, removal: _SeedRemoval, chi2: Real, fit_mask: Vector
) -> Solution:
    """Returns the result as the diffuse filter gives it, from a first state without the seed.

    `chi2` is the filter's sum, from which the seed's share is taken out here.
    """
    shift = (first_state.smoothed.parameters - first_state.reference.parameters) * fit_mask
    covariance = first_state.smoothed.covariance * np.outer(fit_mask, fit_mask)
    significance = shift @ invert(covariance + np.diag(1 - fit_mask))[0] @ shift
    chi2 = chi2 - removal.offset @ removal.weight @ removal.offset
    return Solution(shift, covariance, chi2, significance, removal.pivot_ratio)


@formula
def _identity(vector: Vector) -> Matrix:
    """Returns the unit matrix of this vector's size."""
    return np.eye(len(vector))


@routine
def _store_smoothed(state: TrackState, smoothed: Estimate) -> None:
    """Writes the smoothed parameters and covariance of a track state."""
    store(state.smoothed.parameters, smoothed.state)
    store(state.smoothed.covariance, smoothed.covariance)


@routine
def _fit_track(
    form: ConventionalFilter,
    start_variances: Vector,
    states: RecordArray[TrackState],
    fit_mask: Vector,
    gains: RecordArray[_SmootherGain],
) -> Solution:
    """Filters and smooths the states of one track, takes the seed out, and returns the solution."""
    filtered, total_chi2 = _start_filter(form, start_variances, states[0], fit_mask), 0.0
    for k in range(len(states)):
        if k > 0 and not states[k].hit.same_crossing:
            filtered = _predict(filtered, states[k - 1], states[k])
        filtered, chi2, covariance = _update(filtered, states[k])
        store(states[k].filtered.state, filtered.state)
        store(states[k].filtered.covariance, covariance)
        total_chi2 += chi2

    _store_smoothed(states[-1], Estimate(filtered.state, load(states[-1].filtered.covariance)))
    # The last state has no gain. This one only enters a product that is not used.
    store(gains[len(states) - 1].matrix, _identity(fit_mask))
    for k in range(len(states) - 2, -1, -1):
        smoothed, gain = _smooth(states[k], states[k + 1])
        _store_smoothed(states[k], smoothed)
        store(gains[k].matrix, gain)

    removal, gain_product = _seed_removal(start_variances, states[0], fit_mask), _identity(fit_mask)
    for k, state in enumerate(states):
        smoothed, gain_product = _remove_seed(state, gains[k], gain_product, removal)
        _store_smoothed(state, smoothed)
    return _solution(states[0], removal, total_chi2, fit_mask)


@kernel
def _solve_batch(
    form: ConventionalFilter,
    start_variances: Vector,
    batch: FitBatch,
    gains: RecordArray[_SmootherGain],
) -> None:
    """Writes the solution, and the filtered and smoothed states, of each solvable fit.

    Of `form`, only the class counts. `start_variances` are the diagonal of C₀, and `gains` is a
    workspace with a record for each state of the longest track.
    """
    for fit in batch.fits:
        if is_solvable(fit):
            fit.solver = COVARIANCE_FORM_SOLVER
            states = batch.states[fit.first : fit.stop]
            store(fit.solution, _fit_track(form, start_variances, states, batch.fit_mask, gains))


def solve_covariance_form(update: str, start_errors: Vector, batch: FitBatch) -> None:
    """Solves a batch with the form that `update` names, starting from these parameter errors."""
    # A kernel cannot take a class, so it gets an instance, whose values it never reads.
    form = UPDATE_FORMS[update](0.0, 0.0)
    start_variances = tuple(float(error) ** 2 for error in start_errors)
    longest = int((batch.fits["stop"] - batch.fits["first"]).max(initial=0))
    _solve_batch(form, start_variances, batch, records(_SmootherGain, longest))
