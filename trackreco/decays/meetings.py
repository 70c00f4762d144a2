"""The position at which some particles meet."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, along, norm, unit, vector
from trackreco.decays.routes import nearest_line
from trackreco.detector.geometry import Detector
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

MOST_ITERATIONS = 20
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
def with_parallel(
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


@formula
def _is_before_hit(route: Record, meeting: Meeting, slack: Real) -> bool:
    spread = np.sqrt(route.direction @ meeting.covariance @ route.direction)
    is_before: bool = (meeting.position - route.start) @ route.direction < slack * spread
    return is_before


@routine
def is_before_hits(members: Members, chosen: Array, meeting: Meeting, slack: float) -> bool:
    for i in chosen:
        if members.tracks[i].plane >= 0 and not _is_before_hit(members.routes[i], meeting, slack):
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
        lines[k] = members.lines[i, nearest_line(members.routes[i], position)]
    for iteration in range(MOST_ITERATIONS):
        f = kalman.start((0.0, 0.0, 0.0))
        for k, i in enumerate(chosen):
            if abs(depth_of(lines[k], position)) > REACH:
                is_reached &= approach(detector, members.tracks[i], position, lines[k])
            f = with_track(f, lines[k], passing(lines[k], position), 0.0, 1.0)
        if converts:
            f = with_parallel(f, lines[0], lines[1], position, 0.0)
        fit = kalman.solve(f, (1.0, 1.0, 1.0))
        is_near = fit.margin > LEAST_MARGIN and norm(fit.shift) < detector.world[0].radius
        if not (is_reached and is_near and (iteration == 0 or fit.chi2 < HOPELESS * cut)):
            break
        # Full steps can swing to and fro for ever, across a plane or where tracks only graze.
        position = along(position, fit.shift, 1.0 if iteration < 4 else 2 / iteration)
        if fit.significance < SETTLED * (1 if iteration < MOST_ITERATIONS - 1 else 1e4):
            return Meeting(position, fit.covariance, fit.chi2)
    return Meeting(position, fit.covariance, np.inf)
