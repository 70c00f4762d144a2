"""Propagates bound parameters from one surface to another, with the Jacobian and process noise.

A propagation is cut into parts at each plane that lies in the way. A part crosses the material
slab of one plane, and the field and the medium up to the next. Parameters on a plane are those
before its material, as the particle sees it. So a forward part begins with the slab of its start,
and a backward part ends by undoing the slab of its end.

A part that is short, in a uniform field and in vacuum is one step along a helix. Any other takes
the Runge-Kutta-Nyström steps of `propagate_free`.

Throughout, `surface.plane >= 0` tests whether a surface is a plane of the detector, and
`medium.xi > 0` whether a medium is more than vacuum.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import QOP, W
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.kinds import FieldKind
from trackreco.geometry.surfaces.planes import LocalFrame
from trackreco.geometry.volumes import WORLD, whole_medium_path
from trackreco.numerics.algebra import symmetric, transform_covariance, where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, StateMatrix, StateVector
from trackreco.propagation.covariance_transport import CovarianceTransport, with_loss_up_to_surface
from trackreco.propagation.helix_step import HelixStep, helix_step
from trackreco.propagation.material import interactions
from trackreco.propagation.material.surface_material import (
    MaterialSlab,
    empty_slab,
    material_slab,
    parameters_after_slab,
    slab_jacobian_and_noise,
)
from trackreco.propagation.navigation import (
    NAVIGATION_MARGIN,
    first_crossing,
    intersection_paths,
)
from trackreco.propagation.parameters import (
    CLOSEST_APPROACH,
    FREE_DIMENSION,
    NO_PLANE,
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    bound_to_free_jacobian,
    closest_approach_normal,
    curvature_vector,
    free_to_bound,
    free_to_bound_jacobian,
    surface_near,
    surface_through,
)
from trackreco.propagation.propagator_loop import medium_ahead, propagate_free

MAX_PLANES_CROSSED = 1000  # A propagation that meets more planes counts as looping.
# [rad] Up to this turn, one helix step is as exact as adaptive steps are.
MAX_SINGLE_STEP_TURN = 0.06
# [GeV/mm] In a medium with a lower ξ, which is any gas, the loss hardly depends on the exact path.
MIN_DENSE_XI = 1e-7


class LinearisedTransport(Record):
    """The transport of bound parameters from one surface to another, linearised about a track.

    A change δ at the start changes the parameters at the end by F δ, and a covariance C at the
    start becomes F C Fᵀ + Q.
    """

    parameters: StateVector  # The bound parameters at the end.
    w_sign: Real  # The sign of the momentum along the normal w of the end.
    jacobian: StateMatrix  # F, the derivatives of the parameters at the end by those at the start.
    process_noise: StateMatrix  # Q, the process noise that material adds to their covariance.


class TransportResult(LinearisedTransport):
    """All that a propagation yields."""

    time: float  # [ns] The time of flight, which is negative when going backward.
    # How many planes that measure a position lie between start and end. Only `propagate` sets it.
    sensors_crossed: int


@formula
def _slab_then_free_transport(
    parameters: Vector,
    slab: MaterialSlab,
    accumulated: CovarianceTransport,
    end: Surface,
    free: FreeParameters,
    b_field: Vector,
) -> LinearisedTransport:
    """Returns the transport through a slab and the free propagation after it.

    `parameters` are those before the slab, and `free` and `b_field` are those on the surface `end`.
    With J, the derivatives of the parameters on `end` by those after the slab, the result has
    F = J F_slab and Q = J Q_slab Jᵀ. It lacks the process noise of the medium.
    """
    slab_jacobian, slab_noise = slab_jacobian_and_noise(parameters, slab)
    jacobian = free_to_bound_jacobian(end, free, b_field) @ accumulated.jacobian
    return LinearisedTransport(
        *free_to_bound(end, free),
        jacobian @ slab_jacobian,
        transform_covariance(jacobian, slab_noise),
    )


@formula
def _process_noise_with_medium(
    transport: LinearisedTransport,
    accumulated: CovarianceTransport,
    end: Surface,
    free: FreeParameters,
    b_field: Vector,
    highland_factor: Real,
    core_factor: Real,
) -> Matrix:
    """Returns the transport's process noise plus that of the medium, bound to the surface `end`.

    That is Q + J (highland_factor Q_scattering + core_factor Q_straggling) Jᵀ, where J is
    ∂bound/∂free.
    """
    free_noise = accumulated.scattering * highland_factor + accumulated.straggling * core_factor
    return symmetric(
        transport.process_noise
        + transform_covariance(free_to_bound_jacobian(end, free, b_field), free_noise)
    )


@formula
def compose(first: LinearisedTransport, second: LinearisedTransport) -> LinearisedTransport:
    """Returns one transport followed by another: F = F₂ F₁, and Q = F₂ Q₁ F₂ᵀ + Q₂."""
    process_noise = symmetric(
        transform_covariance(second.jacobian, first.process_noise) + second.process_noise
    )
    return LinearisedTransport(
        second.parameters, second.w_sign, second.jacobian @ first.jacobian, process_noise
    )


@formula
def _append_slab(transport: LinearisedTransport, slab: MaterialSlab) -> LinearisedTransport:
    """Returns a transport followed by the crossing of a slab at its end."""
    through_slab = LinearisedTransport(
        parameters_after_slab(transport.parameters, slab),
        transport.w_sign,
        *slab_jacobian_and_noise(transport.parameters, slab),
    )
    return compose(transport, through_slab)


@formula
def _zero_free_noise() -> Matrix:
    """Returns a process noise of zero for the free parameters."""
    return np.zeros((FREE_DIMENSION, FREE_DIMENSION))


@formula
def helix_transport(parameters: Vector, slab: MaterialSlab, step: HelixStep) -> LinearisedTransport:
    """Returns the transport of these parameters through a slab and the helix step after it."""
    slab_jacobian, slab_noise = slab_jacobian_and_noise(parameters, slab)
    return LinearisedTransport(
        step.parameters,
        step.w_sign,
        step.jacobian @ slab_jacobian,
        transform_covariance(step.jacobian, slab_noise),
    )


@routine
def is_uniform_vacuum(detector: Detector) -> bool:
    """Returns whether there is nothing between the detector's planes but a uniform field."""
    volumes, is_uniform = detector.volumes, detector.magnet.header[0].kind == FieldKind.UNIFORM
    return bool(is_uniform and len(volumes) == 1 and volumes[WORLD].medium.xi == 0)


@formula
def single_step_reach(
    free: FreeParameters,
    goal: LocalFrame,
    b_field: Vector,
    propagation_direction: Real,
    max_turn: Real,
) -> tuple[Vector, Real]:
    """Returns a track's curvature vector, and the signed path that takes it just past the goal.

    That is the path s to the goal, lengthened by NAVIGATION_MARGIN. It is NaN if one helix step
    will not do. That is so if the goal does not lie in the direction of propagation, or if the turn
    |κ (q/p) B s| exceeds `max_turn` times the cosine of the angle of incidence on the goal. κ is
    `CURVATURE_CONSTANT`.
    """
    curvature = curvature_vector(free.direction, free.qop, b_field)
    path, cosine = intersection_paths(goal, free, curvature)[0], free.direction @ goal.axes[W]
    is_ahead = path * propagation_direction > 0
    turn2 = b_field @ b_field * (CURVATURE_CONSTANT * free.qop * path) ** 2
    is_short = is_ahead & (turn2 < (max_turn * cosine) ** 2)
    return curvature, where(is_short, path + propagation_direction * NAVIGATION_MARGIN, np.nan)


@routine
def is_single_step(
    detector: Detector,
    start: Surface,
    free: FreeParameters,
    goal: Surface,
    propagation_direction: float,
    max_turn: float,
) -> bool:
    """Returns whether one helix step that turns by at most `max_turn` takes a track to the goal.

    That needs a uniform field, a vacuum, and no other plane in the way. A track that is to come
    back to the plane on which it starts always turns too much.
    """
    if not is_uniform_vacuum(detector) or (goal.plane == start.plane and start.plane >= 0):
        return False
    b_field = load(detector.magnet.header[0].b_field)
    curvature, reach = single_step_reach(free, goal, b_field, propagation_direction, max_turn)
    if np.isnan(reach):
        return False
    return first_crossing(detector, free, curvature, reach, start.plane, goal.plane)[0] == NO_PLANE


@routine
def _transport_by_runge_kutta(
    detector: Detector,
    species: Species,
    start: Surface,
    bound: BoundParameters,
    slab: MaterialSlab,
    goal: Surface,
    propagation_direction: float,
    transport: TransportResult,
) -> tuple[Status, Surface]:
    """Crosses the slab at the start, and then steps on to the goal or the first plane in the way.

    `bound` is the track before the slab. Fills `transport`, except for its count of sensors, and
    returns the status and the surface reached. On failure it writes nothing, and returns `start`.
    """
    accumulated = scratch(CovarianceTransport)
    outgoing = BoundParameters(parameters_after_slab(bound.parameters, slab), bound.w_sign)
    store(accumulated.jacobian, bound_to_free_jacobian(start, outgoing))
    free = bound_to_free(start, outgoing)
    medium = medium_ahead(detector, free, propagation_direction)
    if medium.xi > 0:  # In vacuum these two stay undefined, and nothing reads them.
        store(accumulated.scattering, _zero_free_noise())
        store(accumulated.straggling, _zero_free_noise())
    path_limit = propagation_direction * np.inf
    result = propagate_free(detector, species, free, start.plane, goal, path_limit, accumulated)
    if result.status != Status.GOOD:
        return result.status, start
    end, free = goal, result.free
    if result.plane == CLOSEST_APPROACH:  # Only now is it known on which plane that lies.
        end = surface_through(
            goal.centre, closest_approach_normal(goal, free.direction), CLOSEST_APPROACH
        )
    elif result.plane != goal.plane:  # Another plane was in the way.
        end = surface_near(detector.planes, result.plane, free.position, free.direction)
    if medium.xi > MIN_DENSE_XI:
        rate = interactions.energy_loss_rate(medium, species, free.qop)
        rate *= interactions.qop_per_energy_loss(species, free.qop)
        store(accumulated, with_loss_up_to_surface(accumulated, free, end.axes[W], rate))
    store(
        transport,
        _slab_then_free_transport(bound.parameters, slab, accumulated, end, free, result.b_field),
    )
    transport.time = result.time
    if medium.xi > 0:
        # Both factors depend on the path, and are taken for that through the whole unbroken medium.
        # The result then does not depend on how many planes without material divide it.
        medium_path = whole_medium_path(
            detector.planes, start.plane, end.plane, free.direction, result.path
        )
        highland_factor = interactions.highland_factor(
            medium_path * medium.inverse_x0 * interactions.z2_over_beta2(species, free.qop)
        )
        core_factor = interactions.landau_core_factor(medium, species, free.qop, medium_path)
        process_noise = _process_noise_with_medium(
            transport, accumulated, end, free, result.b_field, highland_factor, core_factor
        )
        store(transport.process_noise, process_noise)
    return Status.GOOD, end


@routine
def propagate_to_next_surface(
    detector: Detector,
    species: Species,
    start: Surface,
    bound: BoundParameters,
    goal: Surface,
    propagation_direction: float,
    transport: TransportResult,
) -> tuple[Status, Surface]:
    """Propagates up to the goal or to the first plane in the way, whichever comes first.

    Fills `transport`, except for its count of sensors. Returns the status and the surface reached.
    On failure it writes nothing, and returns `start`.
    """
    slab = empty_slab(bound.parameters[QOP])
    if propagation_direction > 0 and start.plane >= 0:
        start_plane = detector.planes[start.plane]
        slab = material_slab(start_plane, species, bound.parameters, propagation_direction)
        if slab.path > 0 and interactions.is_stopped(species, slab.loss.qop):
            return Status.STOPPED, start
    outgoing = BoundParameters(parameters_after_slab(bound.parameters, slab), bound.w_sign)
    status, end = Status.GOOD, goal
    if goal.plane >= 0 and is_single_step(
        detector,
        start,
        bound_to_free(start, outgoing),
        goal,
        propagation_direction,
        MAX_SINGLE_STEP_TURN,
    ):
        step = helix_step(start, outgoing, goal, load(detector.magnet.header[0].b_field))
        store(transport, helix_transport(bound.parameters, slab, step))
        transport.time = step.path * interactions.slowness(species, slab.loss.qop)
    else:
        status, end = _transport_by_runge_kutta(
            detector, species, start, bound, slab, goal, propagation_direction, transport
        )
    if status == Status.GOOD and propagation_direction < 0 and end.plane >= 0:
        # Going backward, the track arrives behind the plane's material, and has yet to undo it.
        end_plane = detector.planes[end.plane]
        slab = material_slab(end_plane, species, load(transport.parameters), propagation_direction)
        store(transport, _append_slab(transport, slab))
    return status, end


@routine
def propagate(
    detector: Detector,
    species: Species,
    start: Surface,
    bound: BoundParameters,
    goal: Surface,
    propagation_direction: float,
    transport: TransportResult,
) -> tuple[Status, Surface]:
    """Propagates bound parameters from `start` to `goal`, through all that lies between.

    `propagation_direction` is +1 along the momentum and −1 against it. Parameters on a plane are
    those before its material. Fills `transport`, and returns the status and the surface reached.
    On success that is the goal, or for CLOSEST_APPROACH the plane of closest approach. On failure
    it is the last surface that the track got to, and `transport` must not be used.
    """
    later_part, transport.sensors_crossed = scratch(TransportResult), 0
    for planes_crossed in range(MAX_PLANES_CROSSED):
        # Most propagations have only one part, so the first is written straight to the result.
        part = transport if planes_crossed == 0 else later_part
        # The surface that a part reaches is the `start` of the next.
        status, start = propagate_to_next_surface(
            detector, species, start, bound, goal, propagation_direction, part
        )
        if status == Status.GOOD and planes_crossed != 0:
            store(transport, compose(transport, part))
            transport.time += part.time
        if status != Status.GOOD or start.plane == goal.plane:
            return status, start
        bound = BoundParameters(load(transport.parameters), transport.w_sign)
        transport.sensors_crossed += 1 if detector.planes[start.plane].coordinates > 0 else 0
    return Status.LOOPING, start
