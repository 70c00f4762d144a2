"""Tracks near a vertex, and what each of them says about its position. Gorbunov 3.3."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    difference,
    dot,
    invert,
    sandwich,
    symmetric,
    vector,
)
from trackreco.detector.fields import field_at
from trackreco.detector.geometry import Detector
from trackreco.errors import Status
from trackreco.fitting.tracks import species_of
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Record, kernel, routine
from trackreco.kalman import filter as kalman
from trackreco.transport.propagation import HOP, propagate
from trackreco.transport.states import (
    NEAREST,
    Ray,
    State,
    bending,
    surface_of,
    surface_through,
    to_ray,
)

# A track on a plane that is normal to it, with the field there in that plane's axes.
LINE = np.dtype(
    [
        ("centre", "f8", 3),
        ("axes", "f8", (3, 3)),
        ("parameters", "f8", 5),
        ("covariance", "f8", (5, 5)),
        ("b", "f8", 3),
    ]
)


class Line(NamedTuple):
    centre: Vector
    axes: Matrix
    parameters: Vector
    covariance: Matrix
    b: Vector


class Passing(NamedTuple):
    """A track on the parallel plane through a vertex."""

    parameters: Vector  # u and v count from the vertex
    covariance: Matrix
    rate: Vector  # d parameters/dw, of the track refitted through the vertex (3.14)


@routine
def first_ray(detector: Detector, track: Record) -> Ray:
    return to_ray(detector.planes[track.plane], State(load(track.parameters), track.sense))


@formula
def _line(centre: Vector, axes: Matrix, hop: Record, track: Record, b: Vector) -> Line:
    covariance = symmetric(sandwich(hop.jacobian, track.covariance) + hop.noise)
    return Line(centre, axes, hop.parameters, covariance, axes @ b)


@kernel
def approach(detector: Detector, track: Record, point: Vector, line: Record) -> bool:
    """Fills a LINE where a FITTED track is nearest to a point. False if it does not get there."""
    hop, ray = scratch(HOP), first_ray(detector, track)
    way = 1.0 if dot(difference(point, ray.position), ray.direction) > 0 else -1.0
    start, state = (
        surface_of(detector.planes, track.plane),
        State(load(track.parameters), track.sense),
    )
    species = species_of(track)
    goal = surface_through(point, ray.direction, NEAREST)
    status, end = propagate(detector, species, start, state, goal, way, hop)
    store(line, _line(end.centre, end.axes, hop, track, field_at(detector.magnet, point).b))
    return status == Status.GOOD


@formula
def passing(line: Record, vertex: Vector) -> Passing:
    """For a vertex within about a millimetre of the line's plane."""
    offset, qop = line.axes @ (vertex - line.centre), line.parameters[4]
    depth, turn = offset[2], bending(vector(0.0, 0.0, 1.0), 1.0, line.b)[:2]
    jacobian = np.eye(5).astype(object)
    jacobian[0, 2] = jacobian[1, 3] = depth
    jacobian[:4, 4] = vector(turn * (depth**2 / 2), turn * depth)
    parameters = jacobian @ line.parameters - vector(offset[:2], np.zeros(3))
    covariance = sandwich(jacobian, line.covariance)
    refitted = parameters - covariance[:, :2] @ (invert(covariance[:2, :2])[0] @ parameters[:2])
    return Passing(parameters, covariance, vector(refitted[2:4], turn * qop, 0.0))


def vertex_rows(line: Record, track: Passing) -> Matrix:
    """How moving the vertex reduces the distance at which the track passes it (3.13)."""
    return line.axes[:2] - np.outer(track.rate[:2], line.axes[2])


@formula
def distance_chi2(line: Record, track: Passing, uncertainty: Matrix) -> Real:
    """Between a track and a vertex of this covariance (3.15)."""
    variance = track.covariance[:2, :2] + sandwich(line.axes[:2], uncertainty)
    return track.parameters[:2] @ invert(variance)[0] @ track.parameters[:2]


@formula
def with_track(
    f: kalman.Filter, line: Record, track: Passing, blur: Real, weight: Real
) -> kalman.Filter:
    """Adds a track to a filter whose state is the vertex's shift. Weight −1 takes it out.

    `blur` is a variance that adds to both of its coordinates.
    """
    (uu, _), (vu, vv) = track.covariance[:2, :2] + np.eye(2) * blur
    rows, (u, v), share = vertex_rows(line, track), track.parameters[:2], vu / uu
    f = kalman.start(np.zeros(3))._replace(information=f.information, pull=f.pull, chi2=f.chi2)
    f = kalman.update(f, rows[0], u, weight / uu)[0]
    return kalman.update(f, rows[1] - rows[0] * share, v - u * share, weight / (vv - vu * share))[0]
