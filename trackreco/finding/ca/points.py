"""Hits as points in the stack's frame, with the strips that they are made of."""

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, difference, norm
from trackreco.detector.field_kinds import Magnet
from trackreco.detector.fields import field_alone
from trackreco.detector.hits import Hits, variances
from trackreco.detector.planes import to_global
from trackreco.detector.sensors import Kind
from trackreco.events import NONE
from trackreco.formula import formula, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.lanes import in_lanes_of
from trackreco.units import SPEED_OF_LIGHT

TIME_GATE = 4.0  # σ
SLOWEST = 0.1 * SPEED_OF_LIGHT
ROUNDING = 1e-7  # of float32, which adds to the error of a position
STRIP_QUANTUM = 1e-4  # mm; strip coordinates that agree to this are one strip

POINT = np.dtype(
    [
        ("position", "f4", 3),
        ("errors", "f4", (2, 3)),  # independent displacements of one σ
        ("b", "f4", 3),
        ("b_target", "f4", 3),  # at the target, if the field were linear on the way here
        ("density", "f4"),  # of the points around it, per mm²
        ("t", "f8"),  # NaN if it has none
        ("sigma_t", "f4"),
        ("hit", "i4"),
        ("strips", "i4", 2),  # what it is made of; a track takes these, and with them its ghosts
        ("layer", "i4"),  # counts the stations of all events
    ],
    align=True,
)
POINTS = in_lanes_of(POINT, "position", "errors", "b", "b_target", "density")
FRAME = np.dtype([("centre", "f8", 3), ("axes", "f8", (3, 3)), ("target", "f8", 3)])
_ENTRY = np.dtype([("key", "i8"), ("strip", "i8")])  # of a hash table, in which no key is 0


@formula
def _errors(plane: Record, variance: Vector, position: Vector) -> Matrix:
    return plane.axes[:2] * np.sqrt(variance + ROUNDING**2 * (position @ position))[:, None]


@formula
def _in_world(frame: Record, point: Vector, share: Real) -> Vector:
    """A share of the way from the target to a point."""
    return frame.centre + (frame.target + (point - frame.target) * share) @ frame.axes


@formula
def _fields(frame: Record, at_point: Vector, at_middle: Vector) -> tuple[Vector, Vector]:
    """By Simpson's rule, the field at the middle alone stands for the rest of the way."""
    return frame.axes @ at_point, frame.axes @ (at_middle * 2 - at_point)


@kernel
def locate(
    magnet: Magnet, frames: Array, planes: Array, station_of: Array, stations: int, hits: Hits,
    offsets: Array, points: Array,
) -> int:  # fmt: skip
    """Returns how many hits are on a station of points. The planes are in the stack's frame."""
    frame, count = frames[0], 0
    for event in range(len(offsets) - 1):
        for hit in range(offsets[event], offsets[event + 1]):
            if station_of[hits.plane[hit]] == NONE:
                continue
            plane, point = planes[hits.plane[hit]], points[count]
            position = to_global(plane, hits.u[hit], hits.v[hit])
            b, b_target = _fields(
                frame,
                field_alone(magnet, _in_world(frame, position, 1.0)),
                field_alone(magnet, _in_world(frame, position, 0.5)),
            )
            point.hit, point.layer = hit, event * stations + station_of[hits.plane[hit]]
            point.t = hits.t[hit] if len(hits.t) and plane.sigma_t > 0 else np.nan
            point.sigma_t = plane.sigma_t
            store(point.position, position)
            store(point.errors, _errors(plane, variances(hits, planes, hit), position))
            store(point.b, b)
            store(point.b_target, b_target)
            store(point.strips, (2 * count, 2 * count + 1))
            count += 1
    return count


@routine
def _place_of(table: Array, key: int) -> int:
    """Where a key is, or else would go. The table's length is a power of 2."""
    place = ((key * 0x1E3779B97F4A7C15) >> 32) & (len(table) - 1)
    while table[place].key not in (0, key):
        place = (place + 1) & (len(table) - 1)
    return place


@routine
def _share_in_event(turns: Array, hits: Hits, points: Array, table: Array) -> None:
    for entry in table:
        entry.key = 0
    for point in points:
        plane = hits.plane[point.hit]
        across, along = hits.u[point.hit] * turns[plane, 0], hits.v[point.hit] * turns[plane, 1]
        for side in range(2 if turns[plane, 0] else 0):
            strip = min(max(across - along if side else across + along, -8e5), 8e5)
            key = ((2 * plane + side + 1) << 34) + int(np.rint(strip / STRIP_QUANTUM))
            place = _place_of(table, key)
            table[place].key, table[place].strip = key, point.strips[side]
            point.strips[side] = ~place
    for entry in table:
        key = entry.key - 1
        while entry.key and table[_place_of(table, key)].key:  # it was rounded the other way
            entry.strip, key = table[_place_of(table, key)].strip, key - 1
    for point in points:
        for side in range(2 if point.strips[0] < 0 else 0):
            point.strips[side] = table[~point.strips[side]].strip


@kernel
def _share(turns: Array, hits: Hits, offsets: Array, points: Array, table: Array) -> None:
    for event in range(len(offsets) - 1):
        own, size = points[offsets[event] : offsets[event + 1]], 1
        while size < 3 * len(own):
            size *= 2
        _share_in_event(turns, hits, own, table[:size])


def share_strips(planes: Array, hits: Hits, offsets: Array, points: Array) -> None:
    """Gives the points that lie on one strip one number for it. `offsets` are those of the hits."""
    crossed = planes["kind"] == Kind.DOUBLE_STRIP
    if crossed.any():
        turns = np.c_[np.cos(planes["stereo"]), np.sin(planes["stereo"])] * crossed[:, None]
        table = np.empty(6 * np.diff(offsets).max(initial=0) + 1, _ENTRY)
        _share(turns, hits, np.searchsorted(points["hit"], offsets), points, table)


@routine
def are_in_time(one: Record, other: Record) -> bool:
    """Whether one particle can have made both, in either order. A time of NaN suits any."""
    apart, blur2 = abs(one.t - other.t), TIME_GATE**2 * (one.sigma_t**2 + other.sigma_t**2)
    if not apart**2 > blur2:
        return True
    return bool(
        (apart - np.sqrt(blur2)) * SLOWEST <= norm(difference(one.position, other.position))
    )


@routine
def is_free(point: Record, holders: Array) -> bool:
    """`holders` has the track of each strip, or NONE."""
    return bool(max(holders[point.strips[0]], holders[point.strips[1]]) == NONE)


@routine
def give(point: Record, holders: Array, track: int) -> None:
    holders[point.strips[0]] = holders[point.strips[1]] = track
