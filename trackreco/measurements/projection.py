"""What each kind of hit measures, to first order about the reference trajectory.

Every track state gets two independent linear measurements, m ≈ H x, of its parameters x:

    pixel          u and v
    strip          u, and a second measurement with no weight
    fan strip      the distance from the strip, likewise
    wire           the signed distance from the wire, once for each side
    origin hit     u, on a surface that contains the hit's line
    calorimeter    q/p, and a second measurement with no weight

The module also takes hits out of a smoothed track again, which gives unbiased predictions.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, LOCAL_POSITION, QOP, STATE_DIMENSION, U, V, W
from trackreco.core.particles import Species
from trackreco.event_model.hits import Hits, position_variances
from trackreco.event_model.track_states import LEFT, NO_TRACK_HIT, RIGHT, TrackState
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.wires import cell_half_span, drift_reading, wire_distance
from trackreco.geometry.surfaces.lines import facing_axes
from trackreco.geometry.surfaces.planes import Plane, amplitude_variance, to_global
from trackreco.kalman.gain_matrix import Estimate
from trackreco.kalman.smoother import remove_measurement
from trackreco.numerics.algebra import cross, dot, normalise, vector
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.material.interactions import kinematics, qop_per_energy_loss
from trackreco.propagation.parameters import NO_PLANE, surface_at

MIN_FAN_SCALE = 0.05  # However near the focus, a fan's error is this share of that at its radius.
MAX_COMPETING_ANGLE = 0.1  # [rad] Hits that are further apart on a cylinder are of two crossings.


class _Projection(NamedTuple):
    """The first two fields of a `StateMeasurement`."""

    rows: Matrix  # The projection matrix H.
    values: Vector  # The measurements m.


@routine
def _set_projection(state: TrackState, projection: _Projection) -> None:
    """Writes the rows and the values of a state's measurements."""
    store(state.measurement.rows, projection.rows)
    store(state.measurement.values, projection.values)


@formula
def _position_projection(state: TrackState) -> _Projection:
    """Returns the measurements of u and v, which are linear already."""
    return _Projection(np.eye(STATE_DIMENSION)[LOCAL_POSITION], state.hit.position)


@formula
def _wire_projection(state: TrackState) -> _Projection:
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
    return _Projection(np.array([row, row]), values)


@formula
def measurement_weights(state: TrackState) -> Vector:
    """Returns the weights p/(V + E): assignment probability over variance plus extra variance."""
    return state.assignment.probabilities / (
        state.measurement.variance + state.assignment.extra_variance
    )


@formula
def _strip_projection(state: TrackState) -> _Projection:
    """Returns the measurements across a strip of any direction, and along it."""
    along_u, along_v = state.hit.strip_axis
    rows = np.array([vector(along_v, -along_u), state.hit.strip_axis])
    return _Projection(rows @ np.eye(STATE_DIMENSION)[LOCAL_POSITION], rows @ state.hit.position)


@routine
def _read_fan_strip(plane: Plane, arc: float, state: TrackState) -> None:
    """Makes a state's hit the strip of a fan that lies at this arc."""
    radius = plane.fan_radius
    sine, cosine = np.sin(arc / radius), np.cos(arc / radius)
    store(state.hit.strip_axis, (sine, cosine))
    store(
        state.hit.position,
        (plane.fan_focus[U] + radius * sine, plane.fan_focus[V] + radius * cosine),
    )
    state.hit.fan_radius, state.hit.intrinsic_variance = radius, state.measurement.variance[U]
    state.hit.half_length = max(radius, np.hypot(plane.half_size[U], plane.half_size[V]))
    _set_projection(state, _strip_projection(state))


@routine
def linearise_fan_strip(state: TrackState) -> None:
    """Sets the error of a fan's hit, which grows with the reference's distance from the focus."""
    along = (
        dot(load(state.measurement.rows)[V], state.reference.parameters)
        - state.measurement.values[V]
    )
    scale = max(1 + along / state.hit.fan_radius, MIN_FAN_SCALE)
    variance = state.hit.intrinsic_variance * scale**2
    extra = state.assignment.extra_variance[U]
    state.measurement.weights[U] *= (state.measurement.variance[U] + extra) / (variance + extra)
    state.measurement.variance[U] = variance


@routine
def read_hit(detector: Detector, hits: Hits, hit: int, track_hit: int, state: TrackState) -> None:
    """Gives a state the surface and the measurements of a hit, which is taken to be true.

    `hit` is its row of `hits`, and `track_hit` its index among the hits of all tracks. The two
    sides of a wire are equally likely, and `linearise_wire` must complete them. The caller sets
    `same_crossing`, and `group_competing_hits` sets `group_size`.
    """
    plane = detector.planes[hits.plane[hit]]
    store(state.surface, surface_at(detector.planes, hits.plane[hit], hits.u[hit]))
    state.surface.radius, state.surface.touching_u = plane.radius, hits.u[hit]
    state.hit.kind, state.hit.coordinates, state.hit.half_length = (
        plane.kind,
        plane.coordinates,
        plane.half_size[V],
    )
    state.hit.track_hit, state.reference.has_transport = track_hit, False
    state.hit.is_line = plane.is_line
    if plane.is_line:
        store(state.surface.own_w, load(plane.axes)[W])
    store(state.hit.position, (hits.u[hit], hits.v[hit]))
    store(state.measurement.variance, position_variances(hits, detector.planes, hit))
    # The probability of v is 1 if the sensor measures two coordinates, and 0 if only u.
    store(state.assignment.probabilities, (1.0, plane.coordinates - 1.0))
    store(state.assignment.extra_variance, (0.0, 0.0))
    _set_projection(state, _position_projection(state))
    store(state.hit.strip_axis, (0.0, 1.0))
    if plane.kind == SensorKind.FAN_STRIP:
        _read_fan_strip(plane, hits.u[hit], state)
    if plane.kind == SensorKind.WIRE:
        state.hit.drift, state.hit.t, state.measurement.drift_distance = (
            hits.drift[hit],
            hits.t[hit],
            0.0,
        )
        state.hit.intrinsic_variance = state.measurement.variance[U]
        store(state.assignment.probabilities, (0.5, 0.5))
    store(state.measurement.weights, measurement_weights(state))


@routine
def face_direction(state: TrackState, direction: Vector) -> None:
    """Turns the surface of a state that is on a line to face a track of this direction."""
    if state.hit.is_line:
        store(state.surface.axes, facing_axes(load(state.surface.axes)[V], direction))


@routine
def join_crossing(previous: TrackState, state: TrackState) -> bool:
    """Returns whether a state's hit belongs to the same crossing as that of the previous state.

    That is so on one flat plane. A track may cross a cylinder twice running, so there the hits must
    also be near each other. The later one is then put on the tangent plane of the earlier.
    """
    radius = state.surface.radius
    if state.surface.plane != previous.surface.plane or radius == 0:
        return bool(state.surface.plane == previous.surface.plane)
    arc = state.hit.position[U] - previous.surface.touching_u
    arc -= 2 * np.pi * radius * np.rint(arc / (2 * np.pi * radius))
    along_axis = state.hit.position[V] - previous.hit.position[V]
    if abs(arc) > MAX_COMPETING_ANGLE * radius or abs(along_axis) > radius:
        return False
    store(state.surface.centre, load(previous.surface.centre))
    store(state.surface.axes, load(previous.surface.axes))
    state.surface.touching_u = previous.surface.touching_u
    state.hit.position[U] = previous.surface.touching_u + radius * np.sin(arc / radius)
    state.measurement.values[U] = state.hit.position[U]
    return True


@formula
def _axes_along_line(point: Vector, line: Vector, later_point: Vector) -> Matrix:
    """Returns the axes of the surface through `point` that holds a line and faces `later_point`.

    v is the line's unit direction, and w points from the line straight to `later_point`.
    """
    across = normalise(cross(line, later_point - point))
    return np.array([across, line, cross(across, line)])


@routine
def read_origin(
    detector: Detector, hits: Hits, hit: int, state: TrackState, later: TrackState
) -> None:
    """Gives a state the hit of an origin sensor, which says where the track starts.

    Such a hit is a line along the sensor's normal, and the track starts on it. So it acts as a
    strip at u = 0, on a surface that contains the line and faces the hit of a `later` state.
    The variance of the sensor's u serves across the line, and that of its v along the new w.
    """
    read_hit(detector, hits, hit, NO_TRACK_HIT, state)
    plane = detector.planes[state.surface.plane]
    store(state.surface.centre, to_global(plane, hits.u[hit], hits.v[hit]))
    later_point = to_global(later.surface, later.hit.position[U], later.hit.position[V])
    store(
        state.surface.axes, _axes_along_line(state.surface.centre, load(plane.axes)[W], later_point)
    )
    state.surface.plane = NO_PLANE
    state.hit.coordinates = 1
    state.hit.half_length = plane.depth / 2
    state.hit.same_crossing = 0
    store(state.hit.position, (0.0, 0.0))
    store(state.measurement.values, (0.0, 0.0))
    state.assignment.probabilities[V] = state.measurement.weights[V] = 0.0


@routine
def linearise_wire(detector: Detector, state: TrackState, is_coarse: bool) -> None:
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
    _set_projection(state, _wire_projection(state))
    store(state.measurement.weights, measurement_weights(state))


@formula
def _energy_projection(state: TrackState, species: Species) -> tuple[_Projection, Vector]:
    """Returns a calorimeter's kinetic energy as a measurement of q/p, and the variance of that.

    It is the energy that has a Gaussian error, and that error is the one at the true energy. So
    both are converted at the reference's energy, and not at the measured one. For the reference's
    q/p₀ and kinetic energy T₀, the measured T, and g = d(q/p)/dT at T₀,

        m = q/p₀ + (T − T₀) g        V = σ²(T₀) g²

    The second measurement repeats the first, and its assignment probability is 0.
    """
    qop = state.reference.parameters[QOP]
    kinetic, qop_per_energy = (
        kinematics(species, qop).kinetic_energy,
        -qop_per_energy_loss(species, qop),
    )
    value = qop + (state.hit.energy - kinetic) * qop_per_energy
    variance = amplitude_variance(state.hit, kinetic) * qop_per_energy**2
    rows = np.eye(STATE_DIMENSION)[[QOP, QOP]]
    return _Projection(rows, vector(value, value)), vector(variance, variance)


@routine
def linearise_energy(state: TrackState, species: Species) -> None:
    """Sets a calorimeter's measurement for the present reference trajectory."""
    projection, variance = _energy_projection(state, species)
    _set_projection(state, projection)
    store(state.measurement.variance, variance)
    store(state.measurement.weights, measurement_weights(state))


@routine
def assignment_probability(state: TrackState) -> float:
    """Returns the probability that a state's hit belongs to the track, on either side if a wire."""
    return float(
        state.assignment.probabilities[LEFT]
        + (state.assignment.probabilities[RIGHT] if state.hit.kind == SensorKind.WIRE else 0.0)
    )


@routine
def group_competing_hits(states: RecordArray[TrackState]) -> bool:
    """Sets each state's `group_size`, and returns whether any hits compete.

    Hits compete if they are of one crossing and, in the case of wires, on one wire. Such hits must
    be consecutive, `same_crossing` must be set, and there must be at least one state.
    """
    leader, any_compete = states[0], False
    for state in states:
        is_other_wire = (
            state.hit.kind == SensorKind.WIRE and state.hit.position[U] != leader.hit.position[U]
        )
        if state.hit.same_crossing and not is_other_wire:
            any_compete = True
        else:
            leader = state
        state.hit.group_size = 0  # If it is the leader, the next line counts it.
        leader.hit.group_size += 1
    return any_compete


@formula
def _remove_hit(estimate: Estimate, state: TrackState) -> Estimate:
    """Takes a state's measurements out of an estimate, by the inverse Kalman filter.

    The estimate is of the five track parameters, or of just the two quantities that are measured,
    for which H is the unit matrix. Its length is known when the formula is compiled.
    """
    rows = state.measurement.rows if len(estimate.state) == STATE_DIMENSION else np.eye(2)
    for row, value, weight in zip(rows, state.measurement.values, state.measurement.weights):
        estimate = Estimate(*remove_measurement(*estimate, row, value, weight))
    return estimate


@routine
def unbiased_parameters(crossing: RecordArray[TrackState]) -> Estimate:
    """Returns the smoothed track at the states of one crossing, as it is without their hits.

    `smooth_covariances` must have run. A constraint has no track hit, and stays in.
    """
    estimate = Estimate(
        load(crossing[0].smoothed.parameters), load(crossing[0].smoothed.covariance)
    )
    for state in crossing:
        if state.hit.track_hit != NO_TRACK_HIT:
            estimate = _remove_hit(estimate, state)
    return estimate


@routine
def unbiased_prediction(competing: RecordArray[TrackState]) -> Estimate:
    """Returns what the track's other hits predict for the measurements of some competing hits.

    These all measure the same two quantities. `smooth_projections` must have run.
    """
    prediction = Estimate(
        load(competing[0].smoothed.projection.state),
        load(competing[0].smoothed.projection.covariance),
    )
    for state in competing:
        prediction = _remove_hit(prediction, state)
    return prediction
