"""Transports a branch along its road, and predicts it on the sensors there.

A reference track goes from one waypoint to the next. A waypoint is a surface that it crosses, or
else the end of a stretch of limited length. A sensor that the reference misses, but that its errors
allow, is reached by a helix step from the nearest waypoint.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import DU, DV, LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, TIME, U, V
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT, SPEED_OF_LIGHT
from trackreco.finding.following.roads import (
    RoadBranch,
    RoadCursor,
    RoadEstimate,
    RoadPrediction,
    RoadSearch,
)
from trackreco.kalman.gain_matrix import Estimate, predict
from trackreco.numerics.algebra import add_scaled, minimum, transform_covariance, vector, where
from trackreco.numerics.arrays import Matrix, Real, Vector, int64
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Matrix3, StateVector, Vector3
from trackreco.propagation.helix_step import HelixStep, helix_step
from trackreco.propagation.material.interactions import HIGHLAND_ENERGY, MAX_STEP_LOSS, slowness
from trackreco.propagation.parameters import (
    NO_PLANE,
    BoundParameters,
    Surface,
    bound_to_free,
    surface_through,
)
from trackreco.propagation.propagator import (
    LinearisedTransport,
    TransportResult,
    compose,
    propagate_to_next_surface,
)

STRETCH_WORK = 100  # [hits tried] What a transport counts for, and each step of its energy loss.
STEPS_TO_STOP = 200  # About so many steps bring a particle to rest.
MAX_STRETCH_TURN = 0.5  # [rad] Up to this turn, a helix step is good enough to choose hits.
# The numbers below are empirical. They stand for what the description of the detector leaves out.
UNLISTED_X_OVER_X0 = 1e-4  # The material between two hits that no geometry file lists.
LOSS_ERROR = 0.3  # The relative error of the mean energy loss, since the mass is not known.
FLIGHT_TIME_ERROR = 0.5  # That of the time of flight, likewise.
# The relative error of the curvature is at most this while the dip or the field is not yet known.
MAX_CURVATURE_ERROR = 0.3
# For each component of the process noise, a factor on it and a relative error that it adds to q/p.
NOISE_FACTORS, RADIATED_FRACTIONS = (1.0, 30.0, 1.0), (0.0, 0.0, 0.2)
FIELD_CHANGE_PER_FEATURE = 0.2  # The relative change of a field across its smallest feature.


class Waypoint(LinearisedTransport):
    """The reference track on a surface, with its whole transport from the branch."""

    centre: Vector3  # [mm] The origin of the surface.
    axes: Matrix3  # Its rows are the surface's u, v and w.
    plane: int  # The index of the detector's plane, or NO_PLANE.
    origin: StateVector  # The parameters with which the reference left the branch.
    time: float  # [ns] The time of flight from there, which is negative going backward.
    path: float  # [mm] The path length from there, which is never negative.
    noise_factor: float  # The factor on the process noise.


@formula
def _loosened(
    branch: RoadBranch, factor: Real, radiated: Real, sees_dip: Real, feature: Real
) -> Estimate:
    """Returns a branch's estimate with the errors that its linear transport would lack.

    They are a kink in unlisted material, and an error of the curvature. The latter is the
    `radiated` fraction, and more while the dip or the field along the track is uncertain.
    """
    slopes, qop, variances = branch.state[SLOPES], branch.state[QOP], np.diag(branch.covariance)
    secant2, qop2 = 1 + slopes @ slopes, qop**2 + variances[QOP]
    kink = factor * HIGHLAND_ENERGY**2 * UNLISTED_X_OVER_X0 * qop2 * secant2**2
    uncertain = (variances[DU] + variances[DV]) / (2 * secant2)
    uncertain = (
        uncertain + FIELD_CHANGE_PER_FEATURE * np.sqrt(variances[U] + variances[V]) / feature
    )
    relative = sees_dip * minimum(uncertain, MAX_CURVATURE_ERROR) ** 2 + radiated**2
    added = np.diag(vector(0.0, 0.0, kink, kink, relative * qop**2, 0.0))
    return Estimate(branch.state, branch.covariance + added)


@formula
def _no_transport(parameters: Vector, w_sign: Real) -> LinearisedTransport:
    """Returns the transport that leaves these parameters as they are."""
    size = STATE_DIMENSION
    return LinearisedTransport(parameters, w_sign, np.eye(size), np.zeros((size, size)))


@routine
def start_road(
    search: RoadSearch,
    branch: RoadBranch,
    reference: Vector,
    component: int,
    start: RoadEstimate,
    waypoint: Waypoint,
) -> Species:
    """Writes the estimate and the waypoint with which a branch sets out, and returns its species.

    That scatters as at the root mean square of q/p, so that a branch which has come out stiff by
    chance is not taken to scatter little. `component` is that of the process noise.
    """
    radiated, feature = RADIATED_FRACTIONS[component], search.detector.magnet.header[0].feature_size
    factor, sees_dip = NOISE_FACTORS[component] * branch.noise_scale, 1.0 * search.rules[0].sees_dip
    store(start, _loosened(branch, factor, radiated, sees_dip, feature if feature > 0 else np.inf))
    store(waypoint, _no_transport(reference, branch.w_sign))
    store(waypoint.origin, reference)
    store(waypoint.centre, load(branch.centre))
    store(waypoint.axes, load(branch.axes))
    waypoint.plane, waypoint.time, waypoint.path = branch.plane, 0.0, 0.0
    waypoint.noise_factor = factor
    return _scattering_species(search.species, reference[QOP], branch.covariance[QOP, QOP])


@formula
def _scattering_species(species: Species, qop: Real, variance: Real) -> Species:
    """Returns the species, set to scatter as at the root mean square of q/p unless it is stated."""
    is_stated = species.max_qop <= species.min_qop
    return species._replace(min_qop=where(is_stated, species.min_qop, np.sqrt(qop**2 + variance)))


@routine
def stretch_limit(search: RoadSearch, waypoint: Waypoint) -> float:
    """Returns the path within which the reference cannot turn by more than MAX_STRETCH_TURN."""
    max_curvature = CURVATURE_CONSTANT * search.rules[0].max_field * abs(waypoint.parameters[QOP])
    return float(MAX_STRETCH_TURN / max_curvature)


@routine
def surface_ahead(waypoint: Waypoint, path: float) -> Surface:
    """Returns the surface across the reference's tangent, at this signed path from a waypoint."""
    free = bound_to_free(waypoint, BoundParameters(load(waypoint.parameters), waypoint.w_sign))
    ahead = add_scaled(free.position, free.direction, path)
    return surface_through(ahead, free.direction, NO_PLANE)


@subroutine
def advance(
    search: RoadSearch, cursor: RoadCursor, species: Species, goal: Surface, waypoint: Waypoint
) -> bool:
    """Moves a waypoint to the goal or to the first surface in the way. Returns whether it could."""
    part = scratch(TransportResult)
    here = Surface(load(waypoint.centre), load(waypoint.axes), int64(waypoint.plane))
    bound = BoundParameters(load(waypoint.parameters), waypoint.w_sign)
    status, end = propagate_to_next_surface(
        search.detector, species, here, bound, goal, cursor.direction, part
    )
    if status != Status.GOOD:
        cursor.work += STRETCH_WORK * (STEPS_TO_STOP if status == Status.STOPPED else 1)
        return False
    loss = min(abs(part.parameters[QOP] / bound.parameters[QOP] - 1), 1.0)
    cursor.work += int(STRETCH_WORK * (1 + (loss / MAX_STEP_LOSS if loss > 0 else 0.0)))
    store(waypoint, compose(waypoint, part))
    store(waypoint, end)
    waypoint.time += part.time
    mean_qop = (abs(bound.parameters[QOP]) + abs(part.parameters[QOP])) / 2
    waypoint.path += abs(part.time) / slowness(species, mean_qop)
    return True


@formula
def position_covariance(start: RoadEstimate, waypoint: Waypoint) -> Matrix:
    """Returns the covariance of u and v at a waypoint."""
    spatial = slice(STATE_DIMENSION)
    return (
        transform_covariance(waypoint.jacobian[LOCAL_POSITION], start.covariance[spatial, spatial])
        + waypoint.process_noise[LOCAL_POSITION, LOCAL_POSITION] * waypoint.noise_factor
    )


@formula
def _predict(
    start: RoadEstimate, waypoint: Waypoint, transport: LinearisedTransport, time: Real
) -> Estimate:
    """Returns the estimate after a transport of the waypoint's origin, which takes this time."""
    spatial, size = slice(STATE_DIMENSION), TIME + 1
    jacobian, noise = np.eye(size).astype(object), np.zeros((size, size), dtype=object)
    jacobian[spatial, spatial], noise[spatial, spatial] = (
        transport.jacobian,
        transport.process_noise,
    )
    noise[QOP, QOP] += (LOSS_ERROR * (transport.parameters[QOP] - waypoint.origin[QOP])) ** 2
    noise = noise * waypoint.noise_factor
    noise[TIME, TIME] = (FLIGHT_TIME_ERROR * time) ** 2
    parameters = transport.parameters + transport.jacobian @ (
        start.state[spatial] - waypoint.origin
    )
    return predict(start, vector(parameters, start.state[TIME] + time), jacobian, noise)


@formula
def _after_step(waypoint: Waypoint, step: HelixStep) -> LinearisedTransport:
    """Returns the transport to a waypoint, followed by a helix step."""
    noise = transform_covariance(step.jacobian, waypoint.process_noise)
    return LinearisedTransport(
        step.parameters, step.w_sign, step.jacobian @ waypoint.jacobian, noise
    )


@subroutine
def predict_on(
    start: RoadEstimate,
    waypoint: Waypoint,
    surface: Surface,
    is_there: bool,
    b_field: Vector,
    prediction: RoadPrediction,
) -> None:
    """Writes the prediction on a surface, which is a helix step away unless the waypoint is there.

    It leaves `path` and `is_rough` to the caller.
    """
    transport, time = scratch(LinearisedTransport), waypoint.time
    bound = BoundParameters(load(waypoint.parameters), waypoint.w_sign)
    if is_there:
        jacobian, noise = load(waypoint.jacobian), load(waypoint.process_noise)
        store(transport, LinearisedTransport(bound.parameters, bound.w_sign, jacobian, noise))
    else:
        step = helix_step(waypoint, bound, surface, b_field)
        store(transport, _after_step(waypoint, step))
        time += step.path / SPEED_OF_LIGHT
    store(prediction, _predict(start, waypoint, transport, time))
    store(prediction, surface)
    store(prediction.jacobian, load(transport.jacobian))
    prediction.w_sign = transport.w_sign
