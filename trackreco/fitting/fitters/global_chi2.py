"""`--method global`: one least-squares fit to all of a track's hits, which material correlates.

About the reference trajectory, the residuals of all measurements are r = A δ + B η + ε. Here δ is
the shift of the first state's parameters, η is the process noise of all transports, with the
covariance Q, and ε holds the errors of the measurements, which are scaled to 1. So

    V = B Q Bᵀ + 1
    δ = (Aᵀ V⁻¹ A)⁻¹ Aᵀ V⁻¹ r
    η = Q Bᵀ V⁻¹ (r − A δ)
    χ² = rᵀ V⁻¹ (r − A δ)

This is generalised least squares, and gives what the Kalman filter and its smoother give. It runs
in NumPy, on all tracks of one length at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import STATE_DIMENSION
from trackreco.event_model.timed_states import TimedState
from trackreco.event_model.track_states import GLOBAL_SOLVER, FitBatch, TrackState, solvable_fits
from trackreco.kalman.constrained_updates import transposed
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.lagrange import RIDGE
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.records import RecordArray, as_records
from trackreco.propagation.propagator import TransportResult


class LinearModel(NamedTuple):
    """The terms of this module's equations. The first axis of each runs over tracks."""

    parameters: FloatArray  # The parameters at each track state, for δ = 0 and η = 0.
    sensitivity: FloatArray  # Their derivatives by δ, and then by the η of each transport.
    residuals: FloatArray  # r
    design: FloatArray  # A
    cross_covariance: FloatArray  # Q Bᵀ, the covariance of η with the measurements.
    covariance: FloatArray  # V


def fits_by_length(batch: FitBatch, chosen: BoolArray) -> Iterator[tuple[IntArray, IntArray]]:
    """Yields the indices of the `chosen` fits of each length, and rows of their states' indices."""
    lengths = np.where(chosen, batch.fits["stop"] - batch.fits["first"], 0)
    for length in np.unique(lengths[lengths > 0]):
        indices = np.flatnonzero(lengths == length)
        yield indices, batch.fits["first"][indices, None] + np.arange(length)


def solve_global(batch: FitBatch) -> None:
    """Writes the solution and the smoothed parameters of each solvable fit of a batch."""
    fits, states = batch.fits, batch.states
    fits["solver"] = GLOBAL_SOLVER
    for fit_indices, state_indices in fits_by_length(batch, solvable_fits(batch)):
        with np.errstate(all="ignore"):
            smoothed, solution = _least_squares(states[state_indices], np.array(batch.fit_mask))
        states["smoothed"]["parameters"][state_indices] = smoothed
        for name, values in zip(Solution._fields, solution):
            fits["solution"][name][fit_indices] = values


def _transport_without_noise(
    states: RecordArray[TrackState | TimedState],
) -> tuple[FloatArray, FloatArray]:
    """Returns the `parameters` and the `sensitivity` of a `LinearModel`."""
    count, length, size = states["reference"]["parameters"].shape
    parameters = states["reference"]["parameters"].copy()
    sensitivity = np.zeros((count, length, size, size * length))
    for k in range(length):
        if k > 0:
            transport = as_records(TransportResult, states["reference"]["transport"][:, k])
            offset = parameters[:, k - 1] - states["reference"]["parameters"][:, k - 1]
            transported_offset = (transport["jacobian"] @ offset[..., None])[..., 0]
            parameters[:, k] = transport["parameters"] + transported_offset
            sensitivity[:, k] = transport["jacobian"] @ sensitivity[:, k - 1]
        sensitivity[:, k, :, size * k : size * (k + 1)] = np.eye(size)
    return parameters, sensitivity


def linear_model(states: RecordArray[TrackState | TimedState]) -> LinearModel:
    """Returns the linear model of tracks of one length, from a row of linearised states for each.

    Other records serve too, if they have a track state's reference and measurement, in any size.
    """
    count, length, size = states["reference"]["parameters"].shape
    parameters, sensitivity = _transport_without_noise(states)
    scale = np.sqrt(states["measurement"]["weights"])[..., None]
    residuals = scale * (
        states["measurement"]["values"][..., None]
        - states["measurement"]["rows"] @ parameters[..., None]
    )
    # A and B side by side. δ has the place of the first state's η, since no transport leads there.
    derivatives = (scale * states["measurement"]["rows"] @ sensitivity).reshape(
        count, -1, size * length
    )
    process_noise = as_records(TransportResult, states["reference"]["transport"])[
        "process_noise"
    ].copy()
    process_noise[:, 0] = 0
    cross_covariance = process_noise @ transposed(derivatives).reshape(count, length, size, -1)
    cross_covariance = cross_covariance.reshape(count, size * length, -1)
    covariance = np.nan_to_num(derivatives @ cross_covariance) + np.eye(derivatives.shape[1])
    return LinearModel(
        parameters,
        sensitivity,
        residuals.reshape(count, -1),
        derivatives[..., :size],
        cross_covariance,
        covariance,
    )


def _least_squares(
    states: RecordArray[TrackState], fit_mask: FloatArray
) -> tuple[FloatArray, Solution]:
    """Returns the smoothed parameters of tracks of one length, and their solutions as columns."""
    parameters, sensitivity, residuals, design, cross_covariance, covariance = linear_model(states)
    design, residuals = design * fit_mask, residuals[..., None]
    weighted = np.linalg.solve(covariance, np.concatenate([design, residuals], axis=-1))
    weighted_design = weighted[..., :STATE_DIMENSION]  # V⁻¹ A
    weighted_residuals = weighted[..., STATE_DIMENSION:]  # V⁻¹ r
    information_matrix = transposed(design) @ weighted_design + np.diag(1 - fit_mask)
    shift_covariance, least_eigenvalue = _invert_symmetric(information_matrix)
    shift_covariance *= np.outer(fit_mask, fit_mask)
    shift = shift_covariance @ transposed(design) @ weighted_residuals
    weighted_remainder = weighted_residuals - weighted_design @ shift  # V⁻¹ (r − A δ)
    changes = cross_covariance @ weighted_remainder
    # These are the η of all transports, and δ takes the place of the first state's.
    changes[:, :STATE_DIMENSION] = shift
    chi2 = (transposed(residuals) @ weighted_remainder)[:, 0, 0]
    significance = (transposed(shift) @ information_matrix @ shift)[:, 0, 0]
    solution = Solution(shift[..., 0], shift_covariance, chi2, significance, least_eigenvalue)
    return parameters + (sensitivity @ changes[:, None])[..., 0], solution


def _invert_symmetric(matrices: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns the inverses of symmetric matrices, and how far each is from singular.

    That is its least eigenvalue, once it is scaled to have ones on its diagonal.
    """
    scale = 1 / np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scale = scale[:, None] * scale[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices * scale, posinf=0, neginf=0))
    return vectors / np.maximum(values, RIDGE)[:, None] @ transposed(vectors) * scale, values[:, 0]
