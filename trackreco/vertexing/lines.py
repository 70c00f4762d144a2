"""Tracks near a vertex, and what each of them says about its position. Gorbunov 3.3."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    axes_normal_to,
    difference,
    dot,
    invert,
    sandwich,
    symmetric,
    unit,
    vector,
)
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.errors import Status
from trackreco.fitting.tracks import species_of, start_of
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Record, int64, kernel, routine
from trackreco.kalman import filter as kalman
from trackreco.transport.flight import to_nearest
from trackreco.transport.material import slowness
from trackreco.transport.propagation import HOP, Hop, is_clear, propagate
from trackreco.transport.shortcut import shortcut
from trackreco.transport.states import (
    FREE,
    NEAREST,
    Ray,
    State,
    Surface,
    bending,
    drifted,
    surface_through,
    to_ray,
)

REACH = 1.0  # mm from its plane, within which a line is as good as the track
ONE_STEP = 0.2  # rad; a single step in a uniform field is then good to 3 µrad
LEAST_MARGIN = 1e-12
SETTLED = 0.01**2  # in σ²

# A track on a plane that is normal to it.
LINE = np.dtype(
    [
        ("centre", "f8", 3),
        ("axes", "f8", (3, 3)),
        ("parameters", "f8", 5),
        ("covariance", "f8", (5, 5)),
        ("turn", "f8", 2),  # of its slopes, for each mm and each unit of q/p
    ]
)


class Line(NamedTuple):
    centre: Vector
    axes: Matrix
    parameters: Vector
    covariance: Matrix
    turn: Vector


class Passing(NamedTuple):
    """A track on the parallel plane through a vertex."""

    parameters: Vector  # u and v count from the vertex
    covariance: Matrix
    refitted: Vector  # the parameters, had it gone through the vertex (3.14)
    rate: Vector  # their derivatives along w
    jacobian: Matrix  # from the line's own plane


@formula
def line_at(end: Surface, hop: Record, track: Record, b: Vector) -> Line:
    covariance = symmetric(sandwich(hop.jacobian, track.covariance) + hop.noise)
    turn = bending(vector(0.0, 0.0, 1.0), 1.0, end.axes @ b)[:2]
    return Line(end.centre, end.axes, hop.parameters, covariance, turn)


@formula
def _straight_on(start: Surface, track: Record, point: Vector) -> Hop:
    """For a neutral particle, whose plane is normal to it."""
    offset, jacobian = start.axes @ (point - start.centre), np.eye(5).astype(object)
    jacobian[0, 2] = jacobian[1, 3] = offset[2]
    parameters = jacobian @ track.parameters - vector(offset[:2], np.zeros(3))
    return Hop(parameters, 1.0, jacobian, np.zeros((5, 5)))


@formula
def axes_facing(ray: Ray, b: Vector, point: Vector) -> Matrix:
    """Those of a plane through the point that a helix meets very nearly at a right angle."""
    path = to_nearest(Surface(point, np.eye(3), NEAREST), ray, b)
    return axes_normal_to(unit(drifted(ray, b, path).direction))


@formula
def in_one_step(start: Surface, state: State, goal: Surface, b: Vector) -> tuple[Hop, Real]:
    step = shortcut(start, state, goal, b)
    return Hop(step.parameters, step.sense, step.jacobian, np.zeros((5, 5))), step.path


@kernel
def carry(
    detector: Detector, track: Record, point: Vector, hop: Record, line: Record
) -> tuple[bool, float]:
    """Fills a LINE where a FITTED track is nearest to a point, and the HOP that leads there.

    Returns whether it gets there, and the path, which is negative if that is behind it.
    """
    start, state = start_of(detector.planes, track), State(load(track.parameters), track.sense)
    ray, species = to_ray(start, state), species_of(track)
    ahead = dot(difference(point, ray.position), ray.direction)
    if species.charge == 0:
        store(hop, _straight_on(start, track, point))
        store(line, line_at(Surface(point, start.axes, start.plane), hop, track, (0.0, 0.0, 0.0)))
        return True, ahead
    way, b = 1.0 if ahead > 0 else -1.0, load(detector.magnet.header[0].b)
    if way < 0 or start.plane == FREE:  # it then leaves no material behind
        goal = Surface(point, axes_facing(ray, b, point), int64(FREE))
        if is_clear(detector, start, ray, goal, way, ONE_STEP):
            step, path = in_one_step(start, state, goal, b)
            store(hop, step)
            store(line, line_at(goal, hop, track, b))
            return True, path
    goal = surface_through(point, ray.direction, NEAREST)
    status, end = propagate(detector, species, start, state, goal, way, hop)
    store(line, line_at(end, hop, track, field_at(detector.magnet, point).b))
    return status == Status.GOOD, hop.time / slowness(species, (ray.qop + hop.parameters[4]) / 2)


@routine
def approach(detector: Detector, track: Record, point: Vector, line: Record) -> bool:
    return carry(detector, track, point, scratch(HOP), line)[0]


@formula
def depth_of(line: Record, point: Vector) -> Real:
    return line.axes[2] @ (point - line.centre)


@formula
def passing(line: Record, vertex: Vector) -> Passing:
    offset, qop = line.axes @ (vertex - line.centre), line.parameters[4]
    depth, jacobian = offset[2], np.eye(5).astype(object)
    jacobian[0, 2] = jacobian[1, 3] = depth
    jacobian[:4, 4] = vector(line.turn * (depth**2 / 2), line.turn * depth)
    parameters = jacobian @ line.parameters - vector(offset[:2], np.zeros(3))
    covariance = sandwich(jacobian, line.covariance)
    refitted = parameters - covariance[:, :2] @ (invert(covariance[:2, :2])[0] @ parameters[:2])
    rate = vector(refitted[2:4], line.turn * qop, 0.0)
    return Passing(parameters, covariance, refitted, rate, jacobian)


def vertex_rows(line: Record, track: Passing) -> Matrix:
    """How moving the vertex reduces the distance at which the track passes it (3.13)."""
    return line.axes[:2] - np.outer(track.rate[:2], line.axes[2])


@formula
def distance_chi2(line: Record, track: Passing, uncertainty: Matrix) -> Real:
    """Between a track and a vertex of this covariance (3.15)."""
    variance = track.covariance[:2, :2] + sandwich(line.axes[:2], uncertainty)
    return track.parameters[:2] @ invert(variance)[0] @ track.parameters[:2]


def with_pair(
    f: kalman.Filter, rows: Matrix, values: Vector, variance: Matrix, weight: Real
) -> kalman.Filter:
    """Adds two correlated measurements to a filter whose state is the vertex's shift."""
    ((uu, _), (vu, vv)), (u, v) = variance, values
    share = vu / uu
    f = kalman.start(np.zeros(3))._replace(information=f.information, pull=f.pull, chi2=f.chi2)
    f = kalman.update(f, rows[0], u, weight / uu)[0]
    return kalman.update(f, rows[1] - rows[0] * share, v - u * share, weight / (vv - vu * share))[0]


@formula
def with_track(
    f: kalman.Filter, line: Record, track: Passing, blur: Real, weight: Real
) -> kalman.Filter:
    """`blur` is a variance that adds to both of its coordinates."""
    variance = track.covariance[:2, :2] + np.eye(2) * blur
    return with_pair(f, vertex_rows(line, track), track.parameters[:2], variance, weight)
