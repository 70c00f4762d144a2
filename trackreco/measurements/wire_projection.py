"""What a wire measures: the signed distance of the track from it, once for each side."""

import numpy as np

from trackreco.core.indices import DU, U
from trackreco.event_model.track_states import TrackState
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.wires import cell_half_span, drift_reading, wire_distance
from trackreco.geometry.surfaces.planes import Plane
from trackreco.measurements.linear_equations import Projection, measurement_weights, set_projection
from trackreco.numerics.algebra import vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine

MIN_CELLS_FOR_SLOPE = 5.0  # On a track shorter than so many cells, the cells hardly fix the slope.


@routine
def read_wire(plane: Plane, drift: float, t: float, state: TrackState) -> None:
    """Makes a state's hit that of a wire, whose two sides are equally likely."""
    state.hit.drift, state.hit.t, state.hit.cell_width = drift, t, plane.pitch
    state.hit.intrinsic_variance = state.measurement.variance[U]
    state.measurement.drift_distance = 0.0
    store(state.assignment.probabilities, (0.5, 0.5))


@formula
def _wire_projection(state: TrackState) -> Projection:
    """Returns the measurements of a wire's LEFT and RIGHT side.

    The signed distance d(x) of the track from the wire is −r or +r, for the drift distance r. About
    the reference x₀, with H = ∂d/∂x, that reads H x = H x₀ − d(x₀) ∓ r.
    """
    (distance,), (row,) = differentiate(
        lambda parameters: vector(wire_distance(parameters, state.hit.position[U])),
        state.reference.parameters,
    )
    at_wire = row @ state.reference.parameters - distance
    values = vector(
        at_wire - state.measurement.drift_distance, at_wire + state.measurement.drift_distance
    )
    return Projection(np.array([row, row]), values)


@routine
def _hold_slope(state: TrackState) -> None:
    """Makes a wire's measurements take the slope du as that of the reference.

    A steeper track is nearer to every wire. So a coarse fit, which pulls the track onto its wires,
    would turn a short track ever further into the plane of the layers.
    """
    for side in range(2):
        row = state.measurement.rows[side]
        state.measurement.values[side] -= row[DU] * state.reference.parameters[DU]
        row[DU] = 0.0


@routine
def linearise_wire(
    detector: Detector, state: TrackState, is_coarse: bool, track_length: float
) -> None:
    """Sets a wire's measurements for the present reference trajectory and its time of passing.

    While the fit `is_coarse`, the sides are open, and a hit says only that the track crossed its
    cell. It is then put on the wire, with the added variance of a uniform spread over the cell.
    """
    plane, reference = detector.planes[state.surface.plane], load(state.reference.parameters)
    drift = drift_reading(
        detector.drift_tables,
        plane,
        state.hit.position[U],
        state.hit.drift,
        state.hit.t - state.reference.time,
        reference,
    )
    # The error of the time becomes one of the distance through the drift speed.
    variance = state.hit.intrinsic_variance + (drift.speed * plane.sigma_t) ** 2
    state.measurement.drift_distance, state.timing.drift_speed = (
        (0.0, 0.0) if is_coarse else (drift.distance, drift.speed)
    )
    state.timing.assumed_time = state.reference.time
    store(state.measurement.variance, (variance, variance))
    if is_coarse:
        # A spread over ±a in u has the variance a²/3, and a distance is u/√(1 + slope²).
        cell_variance = cell_half_span(plane, reference[DU]) ** 2 / (3 + 3 * reference[DU] ** 2)
        store(state.assignment.extra_variance, (cell_variance, cell_variance))
    set_projection(state, _wire_projection(state))
    store(state.measurement.weights, measurement_weights(state))
    if is_coarse and track_length < MIN_CELLS_FOR_SLOPE * plane.pitch:
        _hold_slope(state)
