"""The position at which some particles meet: roughly by their routes, and then exactly."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, difference, dot, norm, unit, vector
from trackreco.decays.routes import doubt, nearest_line
from trackreco.detector.geometry import Detector
from trackreco.fitting.tracks import first_ray
from trackreco.formula import formula
from trackreco.jit import Array, Record, routine, subroutine
from trackreco.kalman import filter as kalman
from trackreco.vertexing.lines import (
    LEAST_MARGIN,
    REACH,
    SETTLED,
    approach,
    depth_of,
    passing,
    with_pair,
    with_track,
)
from trackreco.vertexing.secondary import opening_variance

ROUGH_ITERATIONS, MOST_ITERATIONS = 7, 20
ROUGHLY_SETTLED = 0.3  # in σ²
OFF_ROUTE = 0.2  # rad of doubt in direction, past which a place is on no route
HOPELESS = 4.0  # times the cut on χ²


class Members(NamedTuple):
    """The particles of one event that may be daughters."""

    tracks: Array
    masses: Array
    routes: Array
    lines: Array  # for each, those of its route


class Meeting(NamedTuple):
    position: Vector
    covariance: Matrix
    chi2: Real  # infinite if they do not meet


@formula
def _with_rough_track(f: kalman.Filter, route: Record, line: Record, at: Vector) -> kalman.Filter:
    """Far from a vertex, the slopes of a refit through it would mislead."""
    track = passing(line, at)
    track = track._replace(rate=track.parameters[2:])
    return with_track(f, line, track, doubt(route, line, at)[0], 1.0)


@formula
def _with_parallel(
    f: kalman.Filter, one: Record, other: Record, at: Vector, blur: Real
) -> kalman.Filter:
    """The tracks of a conversion only touch. It is their directions that tell where."""
    a, b = passing(one, at), passing(other, at)
    onto = one.axes[:2] @ other.axes.T
    opening = onto @ unit(vector(b.parameters[2:4], 1.0)) - unit(vector(a.parameters[2:4], 1.0))[:2]
    rows = np.outer(a.rate[2:4], one.axes[2]) - np.outer(onto[:, :2] @ b.rate[2:4], other.axes[2])
    variance = np.trace(a.covariance[2:4, 2:4] + b.covariance[2:4, 2:4]) / 2 + blur
    variance += opening_variance(1 / abs(a.parameters[4]), 1 / abs(b.parameters[4]))
    return with_pair(f, rows, opening, np.eye(2) * variance, 1.0)


@routine
def meet_roughly(
    members: Members, chosen: Array, converts: bool, start: Vector, leash: float, cut: float
) -> Meeting:
    """It gives up once it is further from the start than the leash."""
    position, routes, lines = start, members.routes, members.lines
    for iteration in range(ROUGH_ITERATIONS):
        f, blur, before = kalman.start((0.0, 0.0, 0.0)), 0.0, lines[0, 0]
        for k, i in enumerate(chosen):
            line = lines[i, nearest_line(routes[i], lines[i], position)]
            f = _with_rough_track(f, routes[i], line, position)
            blur += doubt(routes[i], line, position)[1]
            if converts:
                f, before = _with_parallel(f, before, line, position, blur) if k else f, line
        fit = kalman.solve(f, (1.0, 1.0, 1.0))
        position = along(position, fit.shift, 1.0)
        if not (fit.margin > LEAST_MARGIN and norm(difference(position, start)) < leash):
            break
        if iteration and not fit.chi2 < HOPELESS**2 * cut:
            break
        if fit.significance < ROUGHLY_SETTLED or iteration == ROUGH_ITERATIONS - 1:
            return Meeting(position, fit.covariance, fit.chi2 if blur < OFF_ROUTE**2 else np.inf)
    return Meeting(position, fit.covariance, np.inf)


@routine
def is_before_hits(
    detector: Detector, members: Members, chosen: Array, meeting: Meeting, slack: float
) -> bool:
    for i in chosen:
        if members.tracks[i].plane >= 0:
            ray = first_ray(detector.planes, members.tracks[i])
            spread = np.sqrt(dot(ray.direction, dot(meeting.covariance, ray.direction)))
            if not dot(difference(meeting.position, ray.position), ray.direction) < slack * spread:
                return False
    return True


@subroutine
def meet(
    detector: Detector, members: Members, chosen: Array, converts: bool, start: Vector, cut: float,
    lines: Array,
) -> Meeting:  # fmt: skip
    """`lines` is room for one of each. It fails for particles that are parallel all the way."""
    position, is_reached = start, True
    for k, i in enumerate(chosen):
        lines[k] = members.lines[i, nearest_line(members.routes[i], members.lines[i], position)]
    for iteration in range(MOST_ITERATIONS):
        f = kalman.start((0.0, 0.0, 0.0))
        for k, i in enumerate(chosen):
            if abs(depth_of(lines[k], position)) > REACH:
                is_reached &= approach(detector, members.tracks[i], position, lines[k])
            f = with_track(f, lines[k], passing(lines[k], position), 0.0, 1.0)
        if converts:
            f = _with_parallel(f, lines[0], lines[1], position, 0.0)
        fit = kalman.solve(f, (1.0, 1.0, 1.0))
        is_near = fit.margin > LEAST_MARGIN and norm(fit.shift) < detector.world[0].radius
        if not (is_reached and is_near and (iteration == 0 or fit.chi2 < HOPELESS * cut)):
            break
        # Full steps can swing to and fro for ever, across a plane or where tracks only graze.
        position = along(position, fit.shift, 1.0 if iteration < 4 else 2 / iteration)
        if fit.significance < SETTLED * (1 if iteration < MOST_ITERATIONS - 1 else 1e4):
            return Meeting(position, fit.covariance, fit.chi2)
    return Meeting(position, fit.covariance, np.inf)
