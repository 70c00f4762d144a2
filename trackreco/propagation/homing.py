"""Propagates to the right one of the places at which a curling track crosses a surface.

A surface counts as unbounded, so a track that circles crosses it twice in each turn, and
`propagate` stops the first time. A fit knows about where its next hit is. If the track ends far
from there, but its helix passes that place later, it is led there through waypoints. Each is a
plane through the helix's axis, which the track cannot miss. The constants here are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import LOCAL_POSITION, W
from trackreco.core.particles import Species
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import Magnet
from trackreco.numerics.algebra import add_scaled, difference, dot, norm, normalise
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.propagation.parameters import (
    NO_PLANE,
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    curvature_vector,
    surface_through,
)
from trackreco.propagation.propagator import TransportResult, compose, propagate
from trackreco.propagation.propagator_loop import MAX_SPIRAL_TURN, MIN_SPIRAL_COSINE

TURN = 2 * np.pi
MAX_DIRECT_MISS = 0.1  # [chords] A track that ends nearer to the expected place has reached it.
NEGLIGIBLE_MISS = 1.0  # [mm] So has one that ends this near, however short its chord.
MAX_HELIX_MISS = 0.4  # [radii] A helix that passes further from that place does not lead there.
MAX_PHASE_BEHIND = 0.25  # [rad] A place may lie so far back, and not be nearly a turn ahead.
MAX_LEG = 1.5  # [rad] The most that a track turns from one waypoint to the next.
MIN_LEG = 0.02  # [rad] A waypoint that is nearer is of no use.
LAST_LEG = 0.5  # [rad] The last waypoint is at most so far before the goal.
MAX_LEGS = round(MAX_SPIRAL_TURN / MAX_LEG) + 3


class _Helix(NamedTuple):
    """The helix c + R (e₁ sin φ + e₂ cos φ) + a φ b, whose phase φ counts from 0 at a track."""

    centre: Vector  # [mm] c.
    ahead: Vector  # e₁, the unit vector across the field in which the propagation sets out.
    outward: Vector  # e₂, the unit vector from c to the track.
    axis: Vector  # b, the unit vector along the field.
    radius: Real  # [mm] R. It is not finite if the track does not bend.
    advance: Real  # [mm/rad] a.


@formula
def _helix_of(free: FreeParameters, b_field: Vector, propagation_direction: Real) -> _Helix:
    """Returns the helix along which a track is propagated in a uniform field."""
    axis, direction = normalise(b_field), free.direction * propagation_direction
    across = direction - axis * (direction @ axis)
    curvature = curvature_vector(free.direction, free.qop, b_field)
    radius, outward = across @ across / norm(curvature), -normalise(curvature)
    advance = radius * (direction @ axis) / norm(across)
    return _Helix(
        free.position - outward * radius, normalise(across), outward, axis, radius, advance
    )


@routine
def _across_field(helix: _Helix, phase: float) -> tuple[Vector, Vector]:
    """Returns the unit vectors from a helix's axis and along its circle, at a phase."""
    sine, cosine, zero = np.sin(phase), np.cos(phase), (0.0, 0.0, 0.0)
    return (
        add_scaled(add_scaled(zero, helix.ahead, sine), helix.outward, cosine),
        add_scaled(add_scaled(zero, helix.ahead, cosine), helix.outward, -sine),
    )


@routine
def _phase_at(helix: _Helix, point: Vector) -> float:
    """Returns the phase at which a helix passes a point, or NaN if it does not come near.

    The depth along the field tells the whole turns, unless the helix hardly advances.
    """
    offset = difference(point, helix.centre)
    x, y, depth = dot(offset, helix.ahead), dot(offset, helix.outward), dot(offset, helix.axis)
    phase = (np.arctan2(x, y) + MAX_PHASE_BEHIND) % TURN - MAX_PHASE_BEHIND
    if abs(helix.advance) > MIN_SPIRAL_COSINE * helix.radius:
        phase += TURN * max(np.rint((depth / helix.advance - phase) / TURN), 0.0)
    # A steep helix that misses the depth passes the point a little sooner or later.
    miss_in_depth = (depth - helix.advance * phase) / np.hypot(1, helix.advance / helix.radius)
    miss = np.hypot(np.hypot(x, y) - helix.radius, miss_in_depth)
    return float(phase if miss < MAX_HELIX_MISS * helix.radius else np.nan)


@subroutine
def _next_goal(
    magnet: Magnet, free: FreeParameters, goal: Surface, point: Vector, propagation_direction: float
) -> tuple[Surface, bool]:
    """Returns the next waypoint towards a point of the goal, or else the goal itself.

    It also returns whether more waypoints are to follow. The last lies after the place where the
    track is furthest from the goal, between the crossing before the point and that at the point.
    """
    helix = _helix_of(free, field_at(magnet, free.position).b_field, propagation_direction)
    phase, normal = _phase_at(helix, point), goal.axes[W]
    outward, along = _across_field(helix, phase)
    # These are the first two derivatives by the phase of the height above the goal, over R.
    rise = dot(normal, along) + dot(normal, helix.axis) * helix.advance / helix.radius
    bend = -dot(normal, outward)
    phase -= min(np.arctan(rise / bend), LAST_LEG) if rise * bend > 0 else LAST_LEG
    if not MIN_LEG < phase < MAX_SPIRAL_TURN:
        return goal, False
    leg = phase / np.ceil(phase / MAX_LEG)
    outward, along = _across_field(helix, leg)
    centre = add_scaled(helix.centre, helix.axis, helix.advance * leg)
    return surface_through(add_scaled(centre, outward, helix.radius), along, NO_PLANE), leg < phase


@formula
def _miss2(transport: TransportResult, expected: BoundParameters) -> Real:
    """Returns the squared distance between the end of a transport and where it is expected."""
    offset = (transport.parameters - expected.parameters)[LOCAL_POSITION]
    return offset @ offset


@routine
def _is_as_expected(
    start: Surface,
    bound: BoundParameters,
    goal: Surface,
    expected: BoundParameters,
    transport: TransportResult,
) -> bool:
    """Returns whether a transport has ended near the expected place, and from the expected side."""
    if transport.w_sign != expected.w_sign:
        return False
    if _miss2(transport, expected) < NEGLIGIBLE_MISS**2:
        return True
    chord = difference(bound_to_free(goal, expected).position, bound_to_free(start, bound).position)
    return bool(_miss2(transport, expected) < MAX_DIRECT_MISS**2 * dot(chord, chord))


@routine
def _copy(source: TransportResult, target: TransportResult) -> None:
    """Copies one transport over another."""
    store(target.parameters, load(source.parameters))
    store(target.jacobian, load(source.jacobian))
    store(target.process_noise, load(source.process_noise))
    target.w_sign, target.time = source.w_sign, source.time
    target.sensors_crossed = source.sensors_crossed


@routine
def propagate_towards(
    detector: Detector,
    species: Species,
    start: Surface,
    bound: BoundParameters,
    goal: Surface,
    expected: BoundParameters,
    propagation_direction: float,
    transport: TransportResult,
) -> tuple[Status, Surface]:
    """Does what `propagate` does, but ends at the crossing that is near the `expected` parameters.

    Their `w_sign` is 0 if nothing is expected, and else the goal is a plane of the detector. The
    first leg is the direct propagation, which stands unless the later ones, through waypoints, end
    nearer. All share one call of `propagate`, which is slow to compile.
    """
    detour, later = scratch(TransportResult), scratch(TransportResult)
    direct, leg_goal, has_more = (Status.GOOD, goal), goal, True
    for leg in range(MAX_LEGS):
        part = transport if leg == 0 else detour if leg == 1 else later
        status, reached = propagate(
            detector, species, start, bound, leg_goal, propagation_direction, part
        )
        if leg == 0:
            direct = status, reached
            if expected.w_sign == 0 or (
                status == Status.GOOD and _is_as_expected(start, bound, goal, expected, transport)
            ):
                break
        elif status != Status.GOOD:
            break
        else:
            if leg > 1:
                store(detour, compose(detour, later))
                detour.time += later.time
                detour.sensors_crossed += later.sensors_crossed
            if leg_goal.plane == goal.plane:
                if direct[0] != Status.GOOD or _miss2(detour, expected) < _miss2(
                    transport, expected
                ):
                    _copy(detour, transport)
                    return status, reached
                break
            start, bound = reached, BoundParameters(load(detour.parameters), detour.w_sign)
        leg_goal, point = goal, bound_to_free(goal, expected).position
        if has_more:
            leg_goal, has_more = _next_goal(
                detector.magnet, bound_to_free(start, bound), goal, point, propagation_direction
            )
        if leg == 0 and leg_goal.plane == goal.plane:
            break
    return direct
