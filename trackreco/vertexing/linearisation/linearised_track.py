"""Linearises a track near a vertex, and turns it into a measurement of the vertex position.

A track is transported once, to a curvilinear plane through a point near the vertex. From there
a parabola takes it to any nearby vertex, so the iterations of a fit need no further transport.
On the parallel plane through the vertex, the track's u and v are its two impact parameters. They
measure the vertex position, as x and y do on a plane of constant z in Gorbunov, section 3.3.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import DU, DV, LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, U, V, W
from trackreco.event_model.track_table import FittedTrack, species_of, start_surface
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.evaluation import field_at
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.numerics.algebra import (
    curvilinear_axes,
    difference,
    dot,
    invert,
    normalise,
    symmetric,
    transform_covariance,
    vector,
)
from trackreco.numerics.arrays import Matrix, Real, Vector, int64
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import Matrix3, Record, StateMatrix, StateVector, Vector2, Vector3
from trackreco.propagation.helix_step import helix_step
from trackreco.propagation.material.interactions import slowness
from trackreco.propagation.parameters import (
    CLOSEST_APPROACH,
    NO_PLANE,
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    curvature_vector,
    parabolic_step,
    surface_through,
)
from trackreco.propagation.propagator import (
    LinearisedTransport,
    TransportResult,
    is_single_step,
    propagate,
)
from trackreco.propagation.propagator_loop import path_to_closest_approach

LINEAR_RANGE = 1.0  # [mm] Within this distance of its plane, a linearised track counts as exact.
MAX_STEP_ANGLE = 0.2  # [rad] Up to this bend, one step in a uniform field is good to 3 µrad.
MIN_PIVOT_RATIO = 1e-12  # Below this pivot over its diagonal term, normal equations are singular.
CONVERGED_SHIFT_CHI2 = 0.01**2  # A fit has converged once the vertex moves by less than 0.01 σ.
LAST_SHIFT_CHI2 = 1.0  # In the last iteration, a shift below 1 σ still counts as converged.
NO_EXTRA_VARIANCE, FULL_WEIGHT = 0.0, 1.0  # The arguments of `add_track` for a track as it is.


class LinearisedTrack(Record):
    """A track on a plane that is normal to it, with what is needed to follow it a short way."""

    centre: Vector3  # [mm] The origin of the plane, which is the linearisation point.
    axes: Matrix3  # The rows u, v and w of the plane. The track runs along +w.
    parameters: StateVector  # The track parameters on the plane.
    covariance: StateMatrix  # Their covariance, with the process noise of the transport.
    slope_rate: Vector2  # [GeV/mm] The change of the two slopes along w, for a q/p of 1.


class LinearisedTrackLanes(LinearisedTrack, lanes=True):
    """A linearised track in each SIMD lane."""


class StateAtVertex(NamedTuple):
    """A linearised track, moved to the parallel plane through a vertex."""

    parameters: Vector  # u and v count from the vertex, so they are the impact parameters.
    covariance: Matrix  # The covariance of the parameters.
    refitted: Vector  # The parameters of the track constrained to the vertex (Gorbunov, eq. 3.14).
    # How the parameters change with w: the refitted slopes, `slope_rate` times q/p, and 0.
    derivative_along_w: Vector
    jacobian: Matrix  # The derivatives of the parameters by those of the linearised track.


@formula
def linearised_on(
    surface: Surface,
    transport: TransportResult | LinearisedTransport,
    track: FittedTrack,
    b_field: Vector,
) -> LinearisedTrack:
    """Returns the linearised track on the surface to which a transport has taken a fitted one.

    The covariance is F C Fᵀ + Q. The slope rate is the u and v of the curvature vector, in the
    frame of the surface, of a track that runs exactly along w and has a q/p of 1.
    """
    covariance = symmetric(
        transform_covariance(transport.jacobian, track.covariance) + transport.process_noise
    )
    along_w, unit_qop = vector(0.0, 0.0, 1.0), 1.0
    slope_rate = curvature_vector(along_w, unit_qop, surface.axes @ b_field)[:W]
    return LinearisedTrack(
        surface.centre, surface.axes, transport.parameters, covariance, slope_rate
    )


@formula
def _straight_transport(start: Surface, track: FittedTrack, point: Vector) -> LinearisedTransport:
    """Transports a neutral particle from its curvilinear plane to a parallel one at a point.

    With the point at (u₀, v₀, w) in the frame of the start, u ← u + (du/dw) w − u₀, and v likewise.
    """
    offset = start.axes @ (point - start.centre)
    jacobian = np.eye(STATE_DIMENSION).astype(object)  # So that it can hold a formula's symbols.
    jacobian[U, DU] = jacobian[V, DV] = offset[W]
    parameters = jacobian @ track.parameters - vector(offset[:W], np.zeros(3))
    w_sign, no_noise = 1.0, np.zeros(jacobian.shape)  # The particle flies along +w.
    return LinearisedTransport(parameters, w_sign, jacobian, no_noise)


@formula
def axes_at_closest_approach(free: FreeParameters, b_field: Vector, point: Vector) -> Matrix:
    """Returns the axes of a plane through a point that a helix meets very nearly at 90°.

    The normal is the direction at the closest approach, with the helix taken as a parabola.
    """
    # The axes of such a surface weigh the distance to the point. Here all directions count alike.
    path = path_to_closest_approach(Surface(point, np.eye(3), CLOSEST_APPROACH), free, b_field)
    return curvilinear_axes(normalise(parabolic_step(free, b_field, path).direction))


@formula
def transport_in_one_step(
    start: Surface, bound: BoundParameters, goal: Surface, b_field: Vector
) -> tuple[LinearisedTransport, Real]:
    """Returns the transport by one step in a uniform field and a vacuum, and its path length."""
    step = helix_step(start, bound, goal, b_field)
    no_noise = np.zeros((STATE_DIMENSION, STATE_DIMENSION))
    return LinearisedTransport(step.parameters, step.w_sign, step.jacobian, no_noise), step.path


@kernel
def transport_to_point(
    detector: Detector,
    track: FittedTrack,
    point: Vector,
    transport: TransportResult,
    linearised: LinearisedTrack,
) -> tuple[bool, float]:
    """Transports a track to its closest approach to a point, and linearises it there.

    It returns whether the track got there, and the path length in mm, which is negative if the
    point lies behind the start of the track. It overwrites `transport` and `linearised`, which
    mean nothing after a failure.

    A neutral particle flies straight. A charged one takes a single helix step if that is enough,
    and else the general propagator. Only the last writes the `time` and `sensors_crossed` of
    `transport`.
    """
    start = start_surface(detector.planes, track)
    bound = BoundParameters(load(track.parameters), track.w_sign)
    free, species = bound_to_free(start, bound), species_of(track)
    distance_ahead = dot(difference(point, free.position), free.direction)
    if species.charge == 0:
        # A neutral track must be curvilinear, which is not checked. Its plane is then normal to it,
        # and so it meets the parallel plane through the point at its closest approach.
        store(transport, _straight_transport(start, track, point))
        end = Surface(point, start.axes, start.plane)
        no_field = (0.0, 0.0, 0.0)  # It does not bend, though it has 1/p in the place of q/p.
        store(linearised, linearised_on(end, transport, track, no_field))
        return True, distance_ahead

    propagation_direction = 1.0 if distance_ahead > 0 else -1.0
    # This is the field only if that is uniform, which `is_single_step` checks.
    uniform_field = load(detector.magnet.header[0].b_field)
    # A helix step ignores material. Parameters on a sensor are those before its material, which a
    # track going forward has yet to cross. So the step serves only backward, or from no sensor.
    if propagation_direction < 0 or start.plane == NO_PLANE:
        goal = Surface(point, axes_at_closest_approach(free, uniform_field, point), int64(NO_PLANE))
        if is_single_step(detector, start, free, goal, propagation_direction, MAX_STEP_ANGLE):
            step, path = transport_in_one_step(start, bound, goal, uniform_field)
            store(transport, step)
            store(linearised, linearised_on(goal, transport, track, uniform_field))
            return True, path

    # This goal stands for the point itself, so any orthonormal axes would do. The propagator
    # returns as `end` the plane through the point that is normal to the arriving track.
    goal = surface_through(point, free.direction, CLOSEST_APPROACH)
    status, end = propagate(detector, species, start, bound, goal, propagation_direction, transport)
    store(
        linearised, linearised_on(end, transport, track, field_at(detector.magnet, point).b_field)
    )
    # The propagator reports the time of flight. Times the speed at the mean q/p, it gives the path.
    mean_qop = (free.qop + transport.parameters[QOP]) / 2
    return status == Status.GOOD, transport.time / slowness(species, mean_qop)


@routine
def linearise_at(
    detector: Detector, track: FittedTrack, point: Vector, linearised: LinearisedTrack
) -> bool:
    """Linearises a track at its closest approach to a point. Returns whether it got there."""
    return transport_to_point(detector, track, point, scratch(TransportResult), linearised)[0]


@formula
def distance_from_plane(linearised: LinearisedTrack, point: Vector) -> Real:
    """Returns how far a point lies ahead of the plane of a linearised track, in mm."""
    return linearised.axes[W] @ (point - linearised.centre)


@formula
def state_at_vertex(linearised: LinearisedTrack, vertex: Vector) -> StateAtVertex:
    """Moves a linearised track along a parabola to the parallel plane through a vertex.

    With the vertex at (u₀, v₀, w) in the frame of the track's plane, and the `slope_rate` k,

        u ← u + (du/dw) w + k (q/p) w²/2 − u₀,    du/dw ← du/dw + k (q/p) w,

    and likewise for v. The new u and v count from the vertex, and are the impact parameters r.

    The refit is one filter step that measures r = 0 with no error (Gorbunov, eq. 3.14). It takes
    C[:, uv] C[uv, uv]⁻¹ r off the parameters, where C is their covariance.
    """
    offset, qop = linearised.axes @ (vertex - linearised.centre), linearised.parameters[QOP]
    w, slope_rate = offset[W], linearised.slope_rate
    jacobian = np.eye(STATE_DIMENSION).astype(object)  # So that it can hold a formula's symbols.
    jacobian[U, DU] = jacobian[V, DV] = w
    jacobian[:QOP, QOP] = vector(slope_rate * (w**2 / 2), slope_rate * w)
    parameters = jacobian @ linearised.parameters - vector(offset[:W], np.zeros(3))
    covariance = transform_covariance(jacobian, linearised.covariance)

    impact_weight = invert(covariance[LOCAL_POSITION, LOCAL_POSITION])[0]
    weighted_impact = impact_weight @ parameters[LOCAL_POSITION]
    refitted = parameters - covariance[:, LOCAL_POSITION] @ weighted_impact
    derivative_along_w = vector(refitted[SLOPES], slope_rate * qop, 0.0)
    return StateAtVertex(parameters, covariance, refitted, derivative_along_w, jacobian)


def position_jacobian(linearised: LinearisedTrack, state: StateAtVertex) -> Matrix:
    """Returns the 2 × 3 matrix H: shifting the vertex by δ takes H δ off the impact parameters.

    In the frame of the plane its rows are (1, 0, −du/dw) and (0, 1, −dv/dw), as in Gorbunov,
    eq. 3.13. Here δ is in the global frame.
    """
    slopes = state.derivative_along_w[LOCAL_POSITION]  # The derivatives of u and v by w.
    return linearised.axes[:W] - np.outer(slopes, linearised.axes[W])


@formula
def compatibility_chi2(
    linearised: LinearisedTrack, vertex: Vector, vertex_covariance: Matrix
) -> Real:
    """Returns the χ² between a track and a vertex, which has two degrees of freedom.

    It is rᵀ (V + C)⁻¹ r, for the impact parameters r, their covariance V, and the covariance C
    of the vertex along u and v (Gorbunov, eq. 3.15). The vertex's error along w is left out, since
    the track is nearly normal to its plane.
    """
    state = state_at_vertex(linearised, vertex)
    impact = state.parameters[LOCAL_POSITION]
    vertex_part = transform_covariance(linearised.axes[:W], vertex_covariance)
    covariance = state.covariance[LOCAL_POSITION, LOCAL_POSITION] + vertex_part
    return impact @ invert(covariance)[0] @ impact


def add_measurement_pair(
    fit: DiffuseState, jacobian: Matrix, residuals: Vector, covariance: Matrix, weight: Real
) -> DiffuseState:
    """Adds two correlated measurements of the vertex shift δ to the normal equations of a fit.

    The model is residuals = jacobian · δ, and the χ² of the pair is multiplied by `weight`.
    The filter takes one measurement at a time, so the residuals u and v are made independent:
    with b = cov(u, v) / var(u), the second is v − b u, which has the variance var(v) − b cov(u, v).
    """
    ((var_u, _), (cov_uv, var_v)), (u, v) = covariance, residuals
    regression = cov_uv / var_u
    # Only the normal equations ever change. Restating the rest as literals lets it compile away.
    fit = diffuse_filter.start_filter(np.zeros(3))._replace(
        information_matrix=fit.information_matrix,
        information_vector=fit.information_vector,
        chi2=fit.chi2,
    )
    fit = diffuse_filter.update(fit, jacobian[U], u, weight / var_u)[0]
    return diffuse_filter.update(
        fit,
        jacobian[V] - jacobian[U] * regression,
        v - u * regression,
        weight / (var_v - cov_uv * regression),
    )[0]


@formula
def add_track(
    fit: DiffuseState,
    linearised: LinearisedTrack,
    state: StateAtVertex,
    extra_variance: Real,
    weight: Real,
) -> DiffuseState:
    """Adds the impact parameters of a track to the normal equations of the vertex shift.

    This is Gorbunov, eq. 3.13, in information form. `extra_variance`, in mm², is added to the
    variances of both impact parameters.
    """
    covariance = state.covariance[LOCAL_POSITION, LOCAL_POSITION] + np.eye(2) * extra_variance
    jacobian = position_jacobian(linearised, state)
    return add_measurement_pair(fit, jacobian, state.parameters[LOCAL_POSITION], covariance, weight)
