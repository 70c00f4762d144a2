"""The stepping loop, which propagates free parameters through the field and one medium.

Each turn of the loop proposes a Runge-Kutta-Nyström step towards the goal, and asks navigation
whether a plane lies on it. If one does, that plane becomes the goal and the step is proposed anew.
An accepted step applies the mean energy loss, and transports the Jacobian and the process noise.
Close to the goal, a short parabolic step ends the propagation on the surface.

The faces of volumes are planes too, so the medium never changes within one propagation.
`medium.xi > 0` tests whether it is more than vacuum. A `plane` is negative if its surface is no
plane of the detector.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import W
from trackreco.core.particles import Species
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import FieldKind
from trackreco.geometry.fields.step_limits import limit_step
from trackreco.geometry.materials import MaterialConstants
from trackreco.geometry.surfaces.shapes import circumference, faces_track, is_flat
from trackreco.geometry.volumes import WORLD, Volume, medium_at
from trackreco.numerics.algebra import add_scaled, along_parabola, dot, maximum, norm, normalise
from trackreco.numerics.arrays import Real, Vector, int64
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jit import routine
from trackreco.propagation.covariance_transport import (
    CovarianceTransport,
    jacobian_after_general_step,
    jacobian_after_parabolic_step,
    jacobian_after_uniform_step,
    transport_through_medium,
)
from trackreco.propagation.material import interactions
from trackreco.propagation.navigation import first_crossing, intersection_paths
from trackreco.propagation.parameters import (
    CLOSEST_APPROACH,
    NO_PLANE,
    NO_SURFACE,
    FreeParameters,
    Surface,
    curvature_vector,
    parabolic_step,
    surface_near,
)
from trackreco.propagation.stepper import STEP_TOLERANCE, adaptive_step

MAX_FINAL_STEP = 0.3  # [mm] So near to the goal, a parabola replaces the Runge-Kutta step.
# That final step ignores the medium, and so is also limited to this many radiation lengths.
MAX_FINAL_STEP_X_OVER_X0 = 1e-5
# [mm] The medium is looked up this far ahead, so that a track on a volume's face is in or out.
MEDIUM_LOOK_AHEAD = 1e-5
# [mm] At the start, the goal may be this far behind: where two planes meet, a track may cross them
# in either order.
MAX_GOAL_BEHIND = 1.0
PATH_ROUNDING = 1e-6  # [mm] A path that is negative by less than this still counts as ahead.
SCATTERING_PATH = 10.0  # [mm] The scattering angle over this path serves as a step's tolerance.
MAX_STEP_TOLERANCE = 10 * STEP_TOLERANCE  # [rad] The most that scattering raises the tolerance to.
# A track outside the world is given up if its path to the goal's surface is more than this many
# times its distance from the goal's centre.
MAX_PATH_OVER_DISTANCE = 3
MAX_TURN = 2 * np.pi  # [rad] A track that turns by more without meeting a plane is looping.
MAX_SPIRAL_TURN = 10 * MAX_TURN  # [rad] The same for one that `_spirals_on`.
MIN_SPIRAL_COSINE = 0.05  # The least cosine between such a track and the field.
MIN_FACING_COSINE = 0.7  # The least between the field and the normal of its goal.
MAX_STEPS = 20_000  # A track is also looping if it needs more steps, with those proposed anew.


class FreePropagationResult(NamedTuple):
    """Where and how a propagation of free parameters has ended."""

    status: Status  # GOOD if it reached a surface or its path limit, and otherwise why it did not.
    plane: int  # The `Surface.plane` of the surface on which it ended, or NO_SURFACE.
    free: FreeParameters  # The track at the end.
    b_field: Vector  # [T] The field at the end of the last Runge-Kutta step.
    path: Real  # [mm] The path length, counted along the direction of propagation.
    time: Real  # [ns] The time of flight, which is negative when going backward.


@formula
def path_to_closest_approach(goal: Surface, free: FreeParameters, b_field: Vector) -> Real:
    """Returns Newton's estimate of the signed path to a track's closest approach to the goal.

    It minimises |d|² for d = A (c − x), where A is `goal.axes` and c its centre. With the track's
    position x, direction t and curvature vector k, the step is

        s = d · A t / (|A t|² − d · A k).

    Without k, the steps would overshoot for ever on a tight circle far from the goal. The
    denominator is kept above |A t|²/2, so that the step leads towards a minimum.
    """
    offset, tangent = goal.axes @ (goal.centre - free.position), goal.axes @ free.direction
    second_derivative = tangent @ tangent - offset @ (
        goal.axes @ curvature_vector(free.direction, free.qop, b_field)
    )
    return offset @ tangent / maximum(second_derivative, tangent @ tangent / 2)


@routine
def _path_to_goal(
    goal: Surface,
    free: FreeParameters,
    b_field: Vector,
    propagation_direction: float,
    starts_on_goal: bool,
    max_behind: float,
) -> float:
    """Estimates the path to the goal along the direction of propagation, or returns infinity.

    The track's parabola crosses a plane twice. The nearer crossing counts, and gives a negative
    path if it is behind the track. It is skipped if it is more than `max_behind` behind, or if the
    track starts on the goal and is to come back to it. The farther one then counts if it is ahead.
    A closest approach counts however far behind it is.
    """
    if goal.plane == NO_SURFACE:
        return np.inf
    if goal.plane == CLOSEST_APPROACH:
        return float(propagation_direction * path_to_closest_approach(goal, free, b_field))
    near, far = intersection_paths(goal, free, curvature_vector(free.direction, free.qop, b_field))
    if not starts_on_goal and near * propagation_direction > -max_behind:
        return float(near * propagation_direction)
    return float(far * propagation_direction) if far * propagation_direction > 0 else np.inf


@formula
def _height_over(surface: Surface, free: FreeParameters) -> Real:
    """Returns the signed distance of a track's position from a surface, along its normal."""
    return (free.position - surface.centre) @ surface.axes[W]


@formula
def _has_left_world(
    world: Volume, free: FreeParameters, propagation_direction: Real, goal: Surface, to_goal: Real
) -> bool:
    """Returns whether a track is outside the world, heads away, and is far from meeting the goal.

    `to_goal` is the estimate of its path to the goal's surface.
    """
    outward, to_centre = free.position - world.centre, goal.centre - free.position
    is_outside: bool = outward @ outward > world.radius**2
    heads_away: bool = outward @ free.direction * propagation_direction > 0
    is_far: bool = to_goal**2 > MAX_PATH_OVER_DISTANCE**2 * (to_centre @ to_centre)
    return is_outside & heads_away & is_far


@routine
def _spirals_on(free: FreeParameters, b_field: Vector, goal: Surface, direction: float) -> bool:
    """Returns whether a track advances along the field, and towards its goal if it has one."""
    axis = normalise(b_field)
    advance, facing = dot(free.direction, axis) * direction, dot(goal.axes[W], axis)
    nears = abs(facing) > MIN_FACING_COSINE and advance * facing * _height_over(goal, free) < 0
    return bool(abs(advance) > MIN_SPIRAL_COSINE and (nears or goal.plane == NO_SURFACE))


@routine
def medium_ahead(
    detector: Detector, free: FreeParameters, propagation_direction: float
) -> MaterialConstants:
    """Returns the medium that a track is about to cross, which lasts up to the next plane."""
    point = add_scaled(free.position, free.direction, propagation_direction * MEDIUM_LOOK_AHEAD)
    return medium_at(detector.volumes, detector.planes, point)


@routine
def _step_tolerance(medium: MaterialConstants, species: Species, qop: float) -> float:
    """Returns the tolerance in rad of a step, which need not be far more exact than scattering.

    It is the scattering angle over SCATTERING_PATH, without Highland's logarithm, held between
    STEP_TOLERANCE and MAX_STEP_TOLERANCE.
    """
    variance = (
        interactions.scattering_variance_per_x0(species, qop) * medium.inverse_x0 * SCATTERING_PATH
    )
    return float(min(max(np.sqrt(variance), STEP_TOLERANCE), MAX_STEP_TOLERANCE))


@routine
def propagate_free(
    detector: Detector,
    species: Species,
    free: FreeParameters,
    start_plane: int,
    goal: Surface,
    path_limit: float,
    accumulated: CovarianceTransport | None,
) -> FreePropagationResult:
    """Propagates a track to the goal, to the first plane in the way, or to the end of a path.

    `start_plane` is the plane on which the track starts, or negative for none. `path_limit` is the
    longest path in mm, and is negative to go against the momentum. The track loses the mean energy
    in the medium. If `accumulated` is given, the caller has set its values at the start, and each
    step updates it in place: its Jacobian always, and its process noise only in a medium.
    """
    world, magnet = detector.volumes[WORLD], detector.magnet
    propagation_direction = np.copysign(1.0, path_limit)
    medium = medium_ahead(detector, free, propagation_direction)
    # In vacuum the quotient is infinite.
    max_final_step = min(MAX_FINAL_STEP, MAX_FINAL_STEP_X_OVER_X0 / medium.inverse_x0)
    tolerance = _step_tolerance(medium, species, free.qop)
    field = field_at(magnet, free.position)
    # Lengths count along the direction of propagation, but `step.length`, `reach` and `final_step`
    # count along the momentum. If the goal is behind, `to_goal` and the step are negative.
    path = time = turn = 0.0
    accurate_length = world.radius / 2  # The longest step that the error control suggests.
    final_goal = goal  # A plane that is found in the way replaces `goal`.
    # On a cylinder, the goal is the plane that touches it at one place, and so not the start.
    goal_is_flat = goal.plane >= 0 and is_flat(detector.planes[goal.plane])
    goal_is_closed = goal.plane >= 0 and circumference(detector.planes[goal.plane]) > 0
    starts_on_goal = start_plane >= 0 and start_plane == goal.plane and not goal_is_closed
    max_behind = MAX_GOAL_BEHIND
    if goal.plane >= 0 and faces_track(detector.planes[goal.plane]):  # Cells may lie abreast.
        max_behind = max(max_behind, detector.planes[goal.plane].pitch)
    to_goal = _path_to_goal(
        goal, free, field.b_field, propagation_direction, starts_on_goal, max_behind
    )
    status = Status.LOOPING  # It stands if the track exceeds MAX_TURN or MAX_STEPS.
    for _ in range(MAX_STEPS):
        # Propose a step. In a medium it loses little energy, and bends by the q/p of its middle.
        # `dedx` is the loss per mm, and stays 0 in vacuum or if the energy loss is switched off.
        path_left = abs(path_limit) - path
        proposed, step_start, dedx = min(to_goal, accurate_length, path_left), free, 0.0
        curvature = curvature_vector(free.direction, free.qop, field.b_field)
        proposed = propagation_direction * limit_step(
            magnet, free.position, free.direction, curvature, proposed * propagation_direction
        )
        if medium.xi > 0:
            dedx = interactions.energy_loss_rate(medium, species, free.qop)
            kinetic_energy = interactions.kinematics(species, free.qop).kinetic_energy
            proposed = min(proposed, interactions.MAX_STEP_LOSS * kinetic_energy / dedx)
            half_loss = dedx * proposed * propagation_direction / 2
            middle_qop = interactions.qop_after_loss(species, free.qop, half_loss)
            step_start = FreeParameters(free.position, free.direction, middle_qop)
        step = adaptive_step(magnet, step_start, field, proposed * propagation_direction, tolerance)
        if dedx > 0 and step.length * propagation_direction < proposed:
            accurate_length = abs(step.length)  # Its q/p was that of a longer step, so try again.
            continue
        taken = step.length * propagation_direction

        # Look for a plane in the way, unless one is known, or the step goes back to the goal.
        if goal.plane == final_goal.plane and taken > -PATH_ROUNDING:
            # The search covers this step and a final one after it, but must end at the goal.
            # `first_crossing` sees to that by itself if the goal is a flat plane of the detector.
            to_other_goal = np.inf if goal_is_flat else to_goal
            reach = min(taken + max_final_step, path_left, to_other_goal) * propagation_direction
            obstacle, to_obstacle = first_crossing(
                detector, step_start, step.curvature, reach, start_plane, goal.plane
            )
            if obstacle != NO_PLANE:
                point = along_parabola(free.position, free.direction, step.curvature, to_obstacle)
                direction = add_scaled(free.direction, step.curvature, to_obstacle)
                goal = surface_near(detector.planes, obstacle, point, direction)
                starts_on_goal = False
                to_goal = _path_to_goal(
                    goal, free, field.b_field, propagation_direction, starts_on_goal, PATH_ROUNDING
                )
                # Navigation has found it on about this step, even if this estimate misses it.
                to_goal = min(to_goal, taken)
                continue

        # Accept the step: apply the energy loss, and transport the Jacobian and the process noise.
        qop = free.qop
        if medium.xi > 0:
            loss = interactions.energy_loss(medium, species, qop, step.length)
            qop = loss.qop
            if accumulated is not None:
                x_over_x0 = abs(taken) * medium.inverse_x0
                transported = transport_through_medium(
                    accumulated, step_start, field, step, x_over_x0, species, loss
                )
                store(accumulated, transported)
        elif accumulated is not None:
            if magnet.header[0].kind == FieldKind.UNIFORM:
                jacobian = jacobian_after_uniform_step(
                    accumulated.jacobian, free, field.b_field, step.length
                )
            else:
                jacobian = jacobian_after_general_step(accumulated.jacobian, free, field, step)
            store(accumulated.jacobian, jacobian)
        # The height changes its sign across a plane. Other goals make no use of this test.
        has_passed_goal = (
            not starts_on_goal and _height_over(goal, free) * _height_over(goal, step.end) <= 0
        )
        starts_on_goal, start_plane = False, NO_PLANE  # From now on it may meet that plane.
        free, field = FreeParameters(step.end.position, step.end.direction, qop), step.end_field
        path, turn = path + taken, turn + abs(taken) * norm(step.curvature)
        slowness = interactions.slowness(species, step_start.qop)
        time += step.length * slowness
        if taken < proposed or taken == accurate_length:  # The error control has limited the step.
            accurate_length = min(step.next_length, world.radius / 2)
        if dedx > 0 and interactions.is_stopped(species, qop):
            status = Status.STOPPED
            break

        # Aim at the goal again, backward if the track has overshot it, and finish if it is close.
        max_behind = np.inf if has_passed_goal or taken < 0 else PATH_ROUNDING
        to_goal = _path_to_goal(
            goal, free, field.b_field, propagation_direction, starts_on_goal, max_behind
        )
        if to_goal == np.inf and goal.plane != final_goal.plane:
            goal = final_goal  # The track has only grazed the plane in its way.
            to_goal = _path_to_goal(
                goal, free, field.b_field, propagation_direction, starts_on_goal, PATH_ROUNDING
            )
        if abs(to_goal) <= max_final_step:
            final_step = to_goal * propagation_direction
            if accumulated is not None:
                store(
                    accumulated.jacobian,
                    jacobian_after_parabolic_step(
                        accumulated.jacobian, free, field.b_field, final_step
                    ),
                )
            free, time = (
                parabolic_step(free, field.b_field, final_step),
                time + final_step * slowness,
            )
            free = FreeParameters(free.position, normalise(free.direction), qop)
            return FreePropagationResult(
                Status.GOOD, goal.plane, free, field.b_field, path + to_goal, time
            )
        if taken >= path_left:  # It has reached the path limit.
            status = Status.GOOD
            break
        if turn > MAX_TURN and (
            turn > MAX_SPIRAL_TURN
            or not _spirals_on(free, field.b_field, final_goal, propagation_direction)
        ):
            break
        if not np.isfinite(path) or _has_left_world(
            world, free, propagation_direction, goal, to_goal
        ):
            status = Status.UNREACHABLE
            break
    return FreePropagationResult(status, int64(NO_SURFACE), free, field.b_field, path, time)
