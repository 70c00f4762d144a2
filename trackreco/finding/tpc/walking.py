"""A light Kalman filter that walks from row to row, and takes the nearest hit on each."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, maximum, minimum, vector
from trackreco.detector.field_kinds import Magnet
from trackreco.detector.fields import field_at
from trackreco.detector.hits import variances
from trackreco.detector.planes import outside, to_global
from trackreco.events import NONE
from trackreco.finding.grid import Grid, columns_near, hits_near
from trackreco.formula import formula, store
from trackreco.jit import Array, Record, routine, subroutine
from trackreco.kalman.beliefs import Estimate, mismatch, moved, window, with_position
from trackreco.transport.material import HIGHLAND
from trackreco.transport.shortcut import shortcut
from trackreco.transport.slabs import slope_noise
from trackreco.transport.states import Ray, State, to_state

MASS = 0.6  # GeV; nothing tells the particle, and all but slow protons scatter less than this one
BETHE_BRACKET = 16.0
LOSS_LENGTH = 2000.0  # mm, over which noise in q/p stands for the energy that is lost
GATE = 15.0
WIDEST = 8 * GATE  # a window, in variances of the hits, past which a hit is as likely chance
STEEPEST = 6.0
MOST_MISSES = 5
MOST_UNSEEN = 10  # rows that a track may pass outside its sector, before a walk within it ends
START_ERRORS = 3.0, 3.0, 0.2, 0.2, 3.0  # the first two are in units of the hits' errors
CHORD = 6  # hits that give the first direction

WALKER = np.dtype([("state", "f8", 5), ("covariance", "f8", (5, 5)), ("plane", "i8")])


class Chamber(NamedTuple):
    planes: Array
    rows: Array
    magnet: Magnet
    grid: Grid
    widest: Array  # the largest variances of each plane's hits
    stated_qop: float  # 0 if it is measured


@formula
def _stepped(walker: Record, start: Record, row: Record, goal: Record, b: Vector) -> Estimate:
    step = shortcut(start, State(walker.state, row.sense), goal, b)
    slopes, noise = step.parameters[2:4], np.zeros((5, 5), dtype=object)
    qop2 = minimum(walker.state[4] ** 2 + walker.covariance[4, 4], 1e4)
    slowness2 = 1 + MASS**2 * minimum(qop2, 40.0)
    x0s = abs(step.path) * row.inverse_x0 + start.thickness * start.material.inverse_x0
    angle2 = 0.7 * HIGHLAND**2 * qop2 * slowness2 * x0s
    noise[2:4, 2:4] = slope_noise(slopes, angle2)
    drift = BETHE_BRACKET * row.xi * slowness2 * qop2
    noise[4, 4] = drift**2 * slowness2 * LOSS_LENGTH * abs(step.path) * minimum(b @ b * 1e6, 1.0)
    return moved(walker, step.parameters, step.jacobian, noise)


@subroutine
def _move(
    magnet: Magnet, start: Record, row: Record, goal: Record, walker: Record, out: Record
) -> None:
    b = field_at(magnet, to_global(start, walker.state[0], walker.state[1])).b
    store(out, _stepped(walker, start, row, goal, b))


@routine
def move(chamber: Chamber, walker: Record, plane: int, out: Record) -> bool:
    """Puts the walker, as it is on another plane, in `out`. Returns whether it gets there."""
    planes, start = chamber.planes, walker.plane
    _move(chamber.magnet, planes[start], chamber.rows[start], planes[plane], walker, out)
    out.plane = plane
    return bool(abs(out.state[2]) < STEEPEST and abs(out.state[3]) < STEEPEST)


@routine
def against(chamber: Chamber, walker: Record, hit: int) -> tuple[float, float]:
    hits = chamber.grid.hits
    return mismatch(walker, (hits.u[hit], hits.v[hit]), variances(hits, chamber.planes, hit), 1.0)


@routine
def take(chamber: Chamber, walker: Record, hit: int) -> None:
    hits = chamber.grid.hits
    place, errors = (hits.u[hit], hits.v[hit]), variances(hits, chamber.planes, hit)
    store(walker, with_position(walker, place, errors, 1.0))


@formula
def _along_chord(
    plane: Record, other: Record, place: Vector, end: Vector, errors: Vector, qop: Real
) -> Estimate:
    point = to_global(plane, *place)
    parameters = to_state(plane, Ray(point, to_global(other, *end) - point, qop)).parameters
    slopes = 1 + parameters[2:4] ** 2
    scale = vector(np.sqrt(errors), slopes, maximum(1 - 1e9 * abs(qop), 0.0))
    return Estimate(parameters, np.diag((scale * START_ERRORS) ** 2))


@routine
def start_on(chamber: Chamber, members: Array, walker: Record) -> None:
    """On the first of these hits, and along them. It has not taken any yet."""
    hits, planes = chamber.grid.hits, chamber.planes
    one, other = members[0], members[min(CHORD, len(members) - 1)]
    walker.plane, errors = hits.plane[one], variances(hits, planes, one)
    places = (hits.u[one], hits.v[one]), (hits.u[other], hits.v[other])
    ends = planes[walker.plane], planes[hits.plane[other]]
    store(walker, _along_chord(*ends, *places, errors, chamber.stated_qop))


@routine
def through(chamber: Chamber, walker: Record, hit: int) -> float:
    """Moves on to a hit, and takes it. Returns its χ², or ∞ if lost."""
    plane = chamber.grid.hits.plane[hit]
    if plane != walker.plane and not move(chamber, walker, plane, walker):
        return np.inf
    chi2 = against(chamber, walker, hit)[0]
    take(chamber, walker, hit)
    return float(chi2 if chi2 < np.inf else np.inf)


@routine
def reach_of(chamber: Chamber, walker: Record) -> tuple[float, float]:
    return window(walker, chamber.widest[walker.plane], GATE)


@routine
def nearest(chamber: Chamber, event: int, walker: Record, free: bool) -> tuple[int, float]:
    grid, best, least = chamber.grid, NONE, GATE
    patch, (reach_u, reach_v) = grid.patches[event, walker.plane], reach_of(chamber, walker)
    for column in columns_near(patch, walker.state[0], reach_u):
        for hit in hits_near(grid, patch, column, walker.state[1], reach_v):
            if abs(grid.hits.v[hit] - walker.state[1]) < reach_v and not (free and grid.taken[hit]):
                chi2 = against(chamber, walker, hit)[0]
                if chi2 < least:
                    best, least = hit, chi2
    return int(best), least


@routine
def beyond(chamber: Chamber, walker: Record) -> float:
    return float(outside(chamber.planes[walker.plane], walker.state[0], walker.state[1]))


@routine
def other_sector(chamber: Chamber, walker: Record, axis: int) -> int:
    """The row beside the walker's, if the walker is near that edge, and else NONE."""
    inside = chamber.planes[walker.plane].half[axis] - abs(walker.state[axis])
    near = inside < reach_of(chamber, walker)[axis]
    return int(
        chamber.rows[walker.plane].beside[axis, int(walker.state[axis] > 0)] if near else NONE
    )


@routine
def extend(
    chamber: Chamber, event: int, way: int, anywhere: bool, room: Array, members: Array, count: int
) -> tuple[int, bool]:
    """Adds hits to `members`, walking inward if `way` is 0 or outward if 1, from `room[0]`.

    It takes any hit of its sector, or if it may go `anywhere`, the free hits of all. `room[1]`
    ends on the last hit. Returns the new count, and whether it ended for lack of rows.
    """
    walker, ahead, aside = room[0], room[2], room[3]
    room[1], misses, unseen = walker, 0, 0
    while count < len(members) and misses < MOST_MISSES:
        plane = chamber.rows[walker.plane].onward[way]
        if plane == NONE or (unseen > MOST_UNSEEN and not anywhere):
            return count, True
        if not move(chamber, walker, plane, ahead):
            break
        hit, chi2 = nearest(chamber, event, ahead, anywhere)
        for axis in range(2 * anywhere):
            plane = other_sector(chamber, ahead, axis)
            if plane != NONE and move(chamber, walker, plane, aside):
                other, less = nearest(chamber, event, aside, True)
                if less < chi2 or (hit == NONE and beyond(chamber, aside) < beyond(chamber, ahead)):
                    room[2], hit, chi2 = aside, other, less
        room[0] = ahead
        reach_u, reach_v = reach_of(chamber, walker)
        if hit != NONE and reach_u * reach_v < WIDEST * chamber.widest[walker.plane].sum():
            take(chamber, walker, hit)
            room[1], members[count], count, misses, unseen = walker, hit, count + 1, 0, 0
        elif beyond(chamber, walker) < 0:
            misses += 1
        else:
            unseen += 1
    return count, False
