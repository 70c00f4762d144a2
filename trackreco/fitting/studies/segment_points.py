"""Segment points (Krebs, section 6.3.1): the wires of each chamber, condensed to one point.

The diffuse filter sums the normal equations of a chamber's wires, for the parameters at its first
wire. The two equations for u and v become that track state's measurements, and the other wires
then measure nothing. So the track fit uses the segment's position, but not its direction.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, STATE_DIMENSION, U, V
from trackreco.event_model.track_states import (
    FitBatch,
    TrackFit,
    TrackState,
    is_solvable,
    transport_to,
)
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.measurements.alternatives import has_alternatives
from trackreco.numerics.algebra import vector, where
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray

# Below this ratio of the second pivot to the first, all wires are parallel and fix one coordinate.
MIN_PIVOT_RATIO = 1e-9
RIGHT_SIDE = STATE_DIMENSION  # The column of sᵢ in a normal equation, after those of its Sᵢ.


class _SegmentPoint(NamedTuple):
    """Two independent measurements of the parameters at a chamber's first wire."""

    rows: Matrix  # [1/mm², for u and v] The projector: a row of the information matrix each.
    values: Vector  # [1/mm] The measured values of rows·parameters.
    weights: Vector  # [mm²] 1 over their variances. The second is 0 if it measures nothing.


@formula
def _start_filter(first_wire: TrackState) -> DiffuseState:
    """Returns a filter that starts on the reference track."""
    return diffuse_filter.start_filter(first_wire.reference.parameters)


@formula
def _predict(filtered: DiffuseState, previous: TrackState, state: TrackState) -> DiffuseState:
    """Returns the filter at the next wire. Within a chamber, a segment does not scatter."""
    parameters = transport_to(state, previous, filtered.state)
    no_process_noise = np.zeros((STATE_DIMENSION, STATE_DIMENSION))
    return diffuse_filter.predict(
        filtered, parameters, state.reference.transport.jacobian, no_process_noise
    )


@formula
def _update(filtered: DiffuseState, state: TrackState) -> DiffuseState:
    """Returns the filter after the measurements of a wire, which are its left and right side."""
    for row, value, weight in zip(
        state.measurement.rows, state.measurement.values, state.measurement.weights
    ):
        filtered = diffuse_filter.update(filtered, row, value, weight)[0]
    return filtered


@formula
def _segment_point(filtered: DiffuseState, first_wire: TrackState) -> tuple[_SegmentPoint, Real]:
    """Returns the point that a chamber's wires fix, and the χ² that is left over.

    Each normal equation Sᵢ·δ = sᵢ is a measurement of δ, and their covariance is S. One step of
    Gaussian elimination makes those of u and v independent, and their variances are then its
    pivots. The larger diagonal term goes first, since parallel wires may leave the other at zero.

    δ is the shift from the reference x₀, so the measured values of Sᵢ·x are sᵢ + Sᵢ·x₀. Of the χ²
    at δ = 0, the point accounts for Σ sᵢ²/pivotᵢ, and the rest is left over.
    """
    equations = np.c_[
        filtered.information_matrix[LOCAL_POSITION], filtered.information_vector[LOCAL_POSITION]
    ]
    u_leads = equations[U, U] >= equations[V, V]
    leading = where(u_leads, equations[U], equations[V])
    other = where(u_leads, equations[V], equations[U])
    pivot = where(u_leads, leading[U], leading[V])
    other = other - leading * (equations[U, V] / pivot)
    second_pivot = where(u_leads, other[V], other[U])
    weights = vector(
        1 / pivot, where(second_pivot > MIN_PIVOT_RATIO * pivot, 1 / second_pivot, 0.0)
    )
    rows = np.array([leading[:STATE_DIMENSION], other[:STATE_DIMENSION]])
    right_sides = vector(leading[RIGHT_SIDE], other[RIGHT_SIDE])
    point = _SegmentPoint(rows, right_sides + rows @ first_wire.reference.parameters, weights)
    return point, filtered.chi2 - weights @ right_sides**2


@routine
def _condense_chamber(states: RecordArray[TrackState], fit: TrackFit) -> None:
    """Replaces the measurements of one chamber's wires by a point on the first of them.

    It adds the point's coordinates and the χ² that is left over to the fit. If all the wires are
    rejected, there is no point.
    """
    filtered = _start_filter(states[0])
    for k, state in enumerate(states):
        predicted = _predict(filtered, states[k - 1], state) if k > 0 else filtered
        filtered = _update(predicted, state)
        store(state.measurement.weights, (0.0, 0.0))
    if filtered.information_matrix[U][U] + filtered.information_matrix[V][V] > 0:
        point, chi2 = _segment_point(filtered, states[0])
        store(states[0].measurement.rows, point.rows)
        store(states[0].measurement.values, point.values)
        store(states[0].measurement.weights, point.weights)
        fit.segment_coordinates += 2 if point.weights[1] > 0 else 1
        fit.extra_cost += chi2


@kernel
def make_segment_points(chamber_of: IntArray, batch: FitBatch) -> None:
    """Replaces the wires of each chamber by a segment point. `chamber_of` is indexed by plane.

    Each fit gets the number of coordinates that its points measure, and the χ² of its segments as
    an extra cost. A fit that is still coarse, so that its sides are open, is left as it is.
    """
    for fit in batch.fits:
        if not is_solvable(fit) or fit.iteration.is_coarse:
            continue
        states, first = batch.states[fit.first : fit.stop], 0
        fit.segment_coordinates = fit.extra_cost = 0
        while first < len(states):
            stop = first + 1
            if has_alternatives(states[first]):
                chamber = chamber_of[states[first].surface.plane]
                while (
                    stop < len(states)
                    and has_alternatives(states[stop])
                    and chamber_of[states[stop].surface.plane] == chamber
                ):
                    stop += 1
                _condense_chamber(states[first:stop], fit)
            first = stop
