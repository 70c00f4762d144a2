"""What each kind of hit measures, to first order about the reference trajectory.

Every track state gets two independent linear measurements, m ≈ H x, of its parameters x:

    pixel          u and v
    strip          u, and a second measurement with no weight
    fan strip      the distance from the strip, likewise
    wire           the signed distance from the wire, once for each side
    origin hit     u, on a surface that contains the hit's line
    calorimeter    q/p, and a second measurement with no weight

`read_hit` and `linearise_hit` are the switch between those kinds. The module also takes hits out
of a smoothed track again, which gives unbiased predictions.
"""

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, STATE_DIMENSION, U, V, W
from trackreco.core.particles import Species
from trackreco.event_model.hits import Hits, position_variances
from trackreco.event_model.track_states import NO_TRACK_HIT, TrackState
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.lines import facing_axes
from trackreco.geometry.surfaces.planes import Plane, to_global
from trackreco.geometry.surfaces.shapes import circumference, faces_track, place_of_frame
from trackreco.kalman.gain_matrix import Estimate
from trackreco.kalman.smoother import remove_measurement
from trackreco.measurements.energy_projection import linearise_energy
from trackreco.measurements.fan_projection import linearise_fan_strip, read_fan_strip
from trackreco.measurements.linear_equations import Projection, measurement_weights, set_projection
from trackreco.measurements.wire_projection import linearise_wire, read_wire
from trackreco.numerics.algebra import cross, normalise
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import NO_PLANE, surface_at

MAX_COMPETING_ANGLE = 0.1  # [rad] Hits that are further apart on a cylinder are of two crossings.


@formula
def _position_projection(state: TrackState) -> Projection:
    """Returns the measurements of u and v, which are linear already."""
    return Projection(np.eye(STATE_DIMENSION)[LOCAL_POSITION], state.hit.position)


@routine
def read_hit(detector: Detector, hits: Hits, hit: int, track_hit: int, state: TrackState) -> None:
    """Gives a state the surface and the measurements of a hit, which is taken to be true.

    `hit` is its row of `hits`, and `track_hit` its index among the hits of all tracks. Its
    alternatives are equally likely, and `linearise_hit` must complete them. The caller sets
    `same_crossing`, and `group_competing_hits` sets `group_size`.
    """
    plane = detector.planes[hits.plane[hit]]
    store(state.surface, surface_at(detector.planes, hits.plane[hit], hits.u[hit]))
    state.surface.faces_track = faces_track(plane)
    state.hit.kind, state.hit.coordinates, state.hit.half_length = (
        plane.kind,
        plane.coordinates,
        plane.half_size[V],
    )
    state.hit.track_hit, state.hit.cell_width, state.reference.has_transport = track_hit, 0.0, False
    store(state.hit.position, (hits.u[hit], hits.v[hit]))
    store(state.measurement.variance, position_variances(hits, detector.planes, hit))
    # The probability of v is 1 if the sensor measures two coordinates, and 0 if only u.
    store(state.assignment.probabilities, (1.0, plane.coordinates - 1.0))
    store(state.assignment.extra_variance, (0.0, 0.0))
    set_projection(state, _position_projection(state))
    store(state.hit.strip_axis, (0.0, 1.0))
    if plane.kind == SensorKind.FAN_STRIP:
        read_fan_strip(plane, hits.u[hit], state)
    elif plane.kind == SensorKind.WIRE:
        read_wire(plane, hits.drift[hit], hits.t[hit], state)
    store(state.measurement.weights, measurement_weights(state))


@routine
def linearise_hit(
    detector: Detector, species: Species, state: TrackState, is_coarse: bool, track_length: float
) -> None:
    """Sets the rows, values and variances of a hit of any kind, about its state's reference.

    A hit that DRIFTS needs the reference's time too. While the fit `is_coarse`, the reference is
    too far off to choose between alternatives. `track_length` is the path over all hits, in mm.
    """
    if state.hit.kind == SensorKind.WIRE:
        linearise_wire(detector, state, is_coarse, track_length)
    elif state.hit.kind == SensorKind.FAN_STRIP:
        linearise_fan_strip(detector.planes[state.surface.plane], state)
    elif state.hit.kind == SensorKind.CALORIMETER:
        linearise_energy(state, species)


@routine
def face_direction(state: TrackState, direction: Vector) -> None:
    """Turns a state's surface to face a track of this direction, if it is one that does so."""
    if state.surface.faces_track:
        store(state.surface.axes, facing_axes(load(state.surface.axes)[V], direction))


@routine
def join_crossing(planes: RecordArray[Plane], previous: TrackState, state: TrackState) -> bool:
    """Returns whether a state's hit belongs to the same crossing as that of the previous state.

    That is so on one flat plane. A track may cross a cylinder twice running, so there the hits must
    also be near each other. The later one is then put on the tangent plane of the earlier.
    """
    if state.surface.plane != previous.surface.plane:
        return False
    plane = planes[state.surface.plane]
    turn = circumference(plane)
    if turn == 0:
        return True
    radius, touching_u = turn / (2 * np.pi), place_of_frame(plane, previous.surface)
    arc = state.hit.position[U] - touching_u
    arc -= turn * np.rint(arc / turn)
    along_axis = state.hit.position[V] - previous.hit.position[V]
    if abs(arc) > MAX_COMPETING_ANGLE * radius or abs(along_axis) > radius:
        return False
    store(state.surface.centre, load(previous.surface.centre))
    store(state.surface.axes, load(previous.surface.axes))
    state.hit.position[U] = touching_u + radius * np.sin(arc / radius)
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
