"""A flight through field and medium, up to a goal or to the first plane in the way."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, along, maximum, norm, unit
from trackreco.detector.field_kinds import Shape
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.detector.volumes import medium_at
from trackreco.errors import Status
from trackreco.formula import formula, store
from trackreco.jit import Record, int64, routine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.carried import (
    after_drift,
    after_general_step,
    after_medium,
    after_uniform_step,
)
from trackreco.transport.navigation import crossings, first_crossing
from trackreco.transport.states import (
    FREE,
    NEAREST,
    NOWHERE,
    Ray,
    Surface,
    bending,
    drifted,
    surface_of,
)
from trackreco.transport.stepper import TOLERANCE, take_step

LAST_DRIFT = 0.3  # mm; the last bit to a surface needs no Runge-Kutta step
LAST_DRIFT_X0 = 1e-5  # nor does its medium count, so it is shorter in a dense one
PEEK = 1e-5  # mm; a ray that starts on the face of a volume is then in or out
JUST_BEHIND = 1.0  # mm; where two planes meet, a track may cross them in either order
ROUNDING = 1e-6  # mm
BLURRING_PATH = 10.0  # mm
MOST_TURN = 2 * np.pi
MOST_STEPS = 20_000


class Flight(NamedTuple):
    status: Status
    plane: int  # of the surface on which it ended, or NOWHERE
    ray: Ray
    b: Vector
    path: Real
    time: Real


@formula
def to_nearest(goal: Surface, ray: Ray, b: Vector) -> Real:
    """Newton's step. A straight one overshoots for ever on a tight circle far from the goal."""
    offset, weighed = goal.axes @ (goal.centre - ray.position), goal.axes @ ray.direction
    closing = weighed @ weighed - offset @ (goal.axes @ bending(ray.direction, ray.qop, b))
    return offset @ weighed / maximum(closing, weighed @ weighed / 2)


@routine
def _path_to(
    goal: Surface, ray: Ray, b: Vector, sense: float, leaving: bool, behind: float
) -> float:
    """About how far ahead the goal is. It may be up to so far `behind`."""
    if goal.plane == NOWHERE:
        return np.inf
    if goal.plane == NEAREST:
        return float(sense * to_nearest(goal, ray, b))
    near, far = crossings(goal, ray, bending(ray.direction, ray.qop, b))
    if not leaving and near * sense > -behind:
        return float(near * sense)
    return float(far * sense) if far * sense > 0 else np.inf


@formula
def _height(surface: Surface, ray: Ray) -> Real:
    return (ray.position - surface.centre) @ surface.axes[2]


@formula
def _has_left(world: Record, ray: Ray, sense: Real, goal: Surface, ahead: Real) -> bool:
    """Whether it heads out of the world, and would meet the goal's surface only far away."""
    outward, to_goal = ray.position - world.centre, goal.centre - ray.position
    left: bool = (outward @ outward > world.radius**2) & (outward @ ray.direction * sense > 0)
    far: bool = ahead**2 > 9 * (to_goal @ to_goal)
    return left & far


@routine
def medium_ahead(detector: Detector, ray: Ray, sense: float) -> Record:
    """It lasts for a whole flight, because the faces of volumes are planes."""
    return medium_at(
        detector.world, detector.planes, along(ray.position, ray.direction, sense * PEEK)
    )


@routine
def fly(
    detector: Detector, species: Species, ray: Ray, left: int, goal: Surface, limit: float,
    carried: Record | None,
) -> Flight:  # fmt: skip
    """Follows a ray from the plane `left` for a path of at most `limit`, backward if negative.

    It loses the mean energy in the medium. A CARRIED record, if given, is kept up to date.
    """
    world, magnet = detector.world[0], detector.magnet
    sense = np.copysign(1.0, limit)
    medium = medium_ahead(detector, ray, sense)
    last_drift = min(LAST_DRIFT, LAST_DRIFT_X0 / medium.inverse_x0)
    # A step need not be far more exact than the scattering in it.
    scattering = material.scattering_per_x0(species, ray.qop) * medium.inverse_x0 * BLURRING_PATH
    tolerance = min(max(np.sqrt(scattering), TOLERANCE), 10 * TOLERANCE)
    here = field_at(magnet, ray.position)
    path = time = turn = 0.0
    stride, wanted, leaving = world.radius / 2, goal, left >= 0 and left == goal.plane
    ahead = _path_to(goal, ray, here.b, sense, leaving, JUST_BEHIND)
    status = Status.LOOPING
    for _ in range(MOST_STEPS):
        room = abs(limit) - path
        length, start, rate = min(ahead, stride, room), ray, 0.0
        if medium.xi > 0:
            rate = material.loss_rate(medium, species, ray.qop)
            length = min(
                length, material.SLICE_LOSS * material.motion(species, ray.qop).kinetic / rate
            )
            qop = material.after_loss(species, ray.qop, rate * length * sense / 2)
            start = Ray(ray.position, ray.direction, qop)
        step = take_step(magnet, start, here, length * sense, tolerance)
        if rate > 0 and step.length * sense < length:  # the mean q/p was that of a longer step
            stride = abs(step.length)
            continue
        gone = step.length * sense
        if goal.plane == wanted.plane and gone > -1e-6:
            reach = min(gone + last_drift, room, ahead if goal.plane < 0 else np.inf) * sense
            plane = first_crossing(detector, start, step.curvature, reach, left, goal.plane)
            if plane != FREE:
                goal, leaving = surface_of(detector.planes, plane), False
                ahead = min(_path_to(goal, ray, here.b, sense, False, ROUNDING), gone)
                continue
        qop = ray.qop
        if medium.xi > 0:
            loss = material.slowed(medium, species, qop, step.length)
            qop = loss.qop
            if carried is not None:
                x0s = abs(gone) * medium.inverse_x0
                store(carried, after_medium(carried, start, here, step, x0s, species, loss))
        elif carried is not None:
            if magnet.header[0].shape == Shape.UNIFORM:
                jacobian = after_uniform_step(carried.jacobian, ray, here.b, step.length)
            else:
                jacobian = after_general_step(carried.jacobian, ray, here, step)
            store(carried.jacobian, jacobian)
        passed = not leaving and _height(goal, ray) * _height(goal, step.end) <= 0
        leaving = False
        ray, here, left = Ray(step.end.position, step.end.direction, qop), step.last_field, FREE
        path, turn = path + gone, turn + abs(gone) * norm(step.curvature)
        slowness = material.slowness(species, start.qop)
        time += step.length * slowness
        if gone < length or gone == stride:
            stride = min(step.next_length, world.radius / 2)
        if rate > 0 and material.is_stopped(species, qop):
            status = Status.STOPPED
            break
        ahead = _path_to(
            goal, ray, here.b, sense, False, np.inf if passed or gone < 0 else ROUNDING
        )
        if ahead == np.inf and goal.plane != wanted.plane:  # it only grazed the plane in its way
            goal = wanted
            ahead = _path_to(goal, ray, here.b, sense, False, ROUNDING)
        if abs(ahead) <= last_drift:
            if carried is not None:
                store(carried.jacobian, after_drift(carried.jacobian, ray, here.b, ahead * sense))
            ray, time = drifted(ray, here.b, ahead * sense), time + ahead * sense * slowness
            ray = Ray(ray.position, unit(ray.direction), qop)
            return Flight(Status.GOOD, goal.plane, ray, here.b, path + ahead, time)
        if gone >= room:
            status = Status.GOOD
            break
        if turn > MOST_TURN:
            break
        if not np.isfinite(path) or _has_left(world, ray, sense, goal, ahead):
            status = Status.UNREACHABLE
            break
    return Flight(status, int64(NOWHERE), ray, here.b, path, time)
