"""Turns hits into the space points of the cellular automaton.

A space point is a hit that measures both u and v, placed in the frame of the stack, whose z axis
runs along the stations. It is made of two strips. On a double-sided strip sensor, several points
lie on each strip, and most are ghosts: crossings of strips that different particles fired. A track
claims the strips of its points, and thereby removes those ghosts. Any other point gets two strips
of its own, so that the same bookkeeping serves it.
"""

from typing import Annotated

import numpy as np

from trackreco.core.indices import U, V
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hits import Hits, position_variances
from trackreco.geometry.fields.evaluation import field_without_gradient
from trackreco.geometry.fields.kinds import Magnet
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, to_global
from trackreco.numerics.algebra import difference, norm
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Float32,
    Int32,
    Matrix3,
    Record,
    RecordArray,
    Vector3,
    as_records,
    stored,
)

TIME_CUT = 4.0  # [σ] The times of two points may differ by this, beside the time of flight.
MIN_SPEED = 0.1 * SPEED_OF_LIGHT  # [mm/ns] The slowest particle that the time cut lets through.
FLOAT32_PRECISION = 1e-7  # The relative rounding of a position, which adds to its error.
STRIP_QUANTUM = 1e-4  # [mm] Strip coordinates that agree to this are one strip.
# The key of a strip has its sensor and side in the high bits, and its coordinate in the low ones.
COORDINATE_BITS = 34
MAX_COORDINATE = 8e5  # [mm] A strip coordinate is clipped to this, so that it fits those bits.
EMPTY_KEY = 0  # It marks a free slot of the hash table. No strip has it.
HASH_MULTIPLIER = 0x1E3779B97F4A7C15  # A large odd number, which mixes the bits of a key.
SLOTS_PER_POINT = 3  # The hash table has at least so many, for the two strips of each point.
AT_POINT, HALF_WAY = 1.0, 0.5  # Fractions of the way from the target to a point.


class SpacePoint(Record):
    """A hit as a point in the frame of the stack."""

    position: Annotated[Vector, stored(3, element=np.float32)]  # [mm] Where it is.
    # [mm] Two independent displacements of 1 σ, along its plane's u and v, as rows.
    errors: Annotated[Matrix, stored(2, 3, element=np.float32)]
    b_field: Annotated[Vector, stored(3, element=np.float32)]  # [T] The magnetic field here.
    # [T] The start of a linear field that stands in for the true one, from the target to here.
    effective_target_field: Annotated[Vector, stored(3, element=np.float32)]
    density: Float32  # [1/mm²] The density of the points around it, in its index.
    t: float  # [ns] Its time, or NaN if it has none.
    sigma_t: Float32  # [ns] The error of that time.
    hit: Int32  # The index of its hit.
    strips: Annotated[IntArray, stored(2, element=np.int32)]  # The numbers of its two strips.
    layer: Int32  # One station in one event: event · (number of stations) + station.


class SpacePointLanes(
    SpacePoint, lanes=("position", "errors", "b_field", "effective_target_field", "density")
):
    """One space point in each SIMD lane, with the fields that the triplet fit reads."""


class StackFrame(Record):
    """The frame of the stack, and the target in it."""

    centre: Vector3  # [mm] Its origin, in the global frame.
    axes: Matrix3  # Its x, y and z axes as rows, in the global frame.
    target: Vector3  # [mm] The position of the target, in this frame.


class _StripSlot(Record):
    """A slot of the hash table that gives each strip of an event one number."""

    key: int  # The strip's sensor, side and rounded coordinate, or EMPTY_KEY.
    strip: int  # The number that all points on this strip get.


@formula
def _position_errors(plane: Plane, hit_variances: Vector, position: Vector) -> Matrix:
    """Returns a point's displacements of 1 σ along u and v, as rows.

    The rounding of its position to float32 adds to the hit's errors in quadrature.
    """
    sigmas = np.sqrt(hit_variances + FLOAT32_PRECISION**2 * (position @ position))
    return plane.axes[:2] * sigmas[:, None]


@formula
def _global_position_on_chord(frame: StackFrame, position: Vector, fraction: Real) -> Vector:
    """Returns the place at a fraction of the way from the target to a point.

    `position` is in the stack's frame. The result is in the global frame, which the magnet uses.
    """
    return frame.centre + (frame.target + (position - frame.target) * fraction) @ frame.axes


@formula
def _end_fields(frame: StackFrame, at_point: Vector, half_way: Vector) -> tuple[Vector, Vector]:
    """Returns a point's `b_field` and `effective_target_field`, from two global field vectors.

    Along the chord of length L from the target to the point, the triplet fit needs ∫ (s/L) B ds.
    It takes the field as linear, which gives L (B₀ + 2 B_point)/6. With the effective target field
    B₀ = 2 B_half − B_point, that is L (2 B_half + B_point)/6: Simpson's rule for the true field.
    """
    return frame.axes @ at_point, frame.axes @ (half_way * 2 - at_point)


@kernel
def make_space_points(
    magnet: Magnet,
    frames: RecordArray[StackFrame],
    planes: RecordArray[Plane],
    station_of: IntArray,
    station_count: int,
    hits: Hits,
    offsets: IntArray,
    points: RecordArray[SpacePoint],
) -> int:
    """Writes a point for each hit whose plane has a station, and returns their number.

    `frames` has one record, the stack's frame, and the planes are given in it. `station_of` is
    indexed by plane, and `offsets` are those of each event's hits. The strip numbers are
    provisional until `number_shared_strips`, and the density is left to the index.
    """
    frame, count = frames[0], 0
    for event in range(len(offsets) - 1):
        for hit in range(offsets[event], offsets[event + 1]):
            if station_of[hits.plane[hit]] == NONE:
                continue
            plane, point = planes[hits.plane[hit]], points[count]
            # This gives the stack's coordinates, because the plane is given in those.
            position = to_global(plane, hits.u[hit], hits.v[hit])
            b_field, effective_target_field = _end_fields(
                frame,
                field_without_gradient(
                    magnet, _global_position_on_chord(frame, position, AT_POINT)
                ),
                field_without_gradient(
                    magnet, _global_position_on_chord(frame, position, HALF_WAY)
                ),
            )
            point.hit, point.layer = hit, event * station_count + station_of[hits.plane[hit]]
            has_time = len(hits.t) > 0 and plane.sigma_t > 0  # An absent column is empty.
            point.t = hits.t[hit] if has_time else np.nan
            point.sigma_t = plane.sigma_t
            store(point.position, position)
            store(
                point.errors,
                _position_errors(plane, position_variances(hits, planes, hit), position),
            )
            store(point.b_field, b_field)
            store(point.effective_target_field, effective_target_field)
            store(point.strips, (2 * count, 2 * count + 1))  # Two strips of its own.
            count += 1
    return count


@routine
def _find_slot(table: RecordArray[_StripSlot], key: int) -> int:
    """Returns the slot that has a key, or else the free one for it, by linear probing.

    The table's length must be a power of 2, so that `& (length − 1)` is the remainder by it. The
    hash is the upper half of a 64-bit product, whose bits are the best mixed.
    """
    slot = ((key * HASH_MULTIPLIER) >> 32) & (len(table) - 1)
    while table[slot].key not in (EMPTY_KEY, key):
        slot = (slot + 1) & (len(table) - 1)
    return slot


@routine
def _join_adjacent_keys(table: RecordArray[_StripSlot]) -> None:
    """Gives all keys in a sequence n, n + 1, ... the strip number of the lowest.

    They are one strip, whose coordinate was rounded down for some points and up for others.
    """
    for entry in table:
        lower_key = entry.key - 1
        while entry.key != EMPTY_KEY and table[_find_slot(table, lower_key)].key != EMPTY_KEY:
            entry.strip = table[_find_slot(table, lower_key)].strip
            lower_key -= 1


@routine
def _number_strips_of_event(
    has_strips: BoolArray,
    strip_normals: FloatArray,
    hits: Hits,
    points: RecordArray[SpacePoint],
    table: RecordArray[_StripSlot],
    slots: IntArray,
) -> None:
    """Gives the points of one event that lie on one strip the same number for it.

    With the stereo angle α, the two sides of a sensor measure u cos α ± v sin α. A strip keeps the
    provisional number from one of its points. `slots` gets the slot of each point and side.
    """
    for entry in table:
        entry.key = EMPTY_KEY
    for k, point in enumerate(points):
        plane = hits.plane[point.hit]
        if not has_strips[plane]:
            continue
        u_term = hits.u[point.hit] * strip_normals[plane, U]
        v_term = hits.v[point.hit] * strip_normals[plane, V]
        for side in range(2):
            coordinate = u_term - v_term if side == 1 else u_term + v_term
            coordinate = min(max(coordinate, -MAX_COORDINATE), MAX_COORDINATE)
            quanta = int(np.rint(coordinate / STRIP_QUANTUM))
            # Each side of each plane has a range of keys. The + 1 keeps them all above EMPTY_KEY.
            key = ((2 * plane + side + 1) << COORDINATE_BITS) + quanta
            slot = _find_slot(table, key)
            table[slot].key, table[slot].strip = key, point.strips[side]
            slots[k, side] = slot
    _join_adjacent_keys(table)
    for k, point in enumerate(points):
        if has_strips[hits.plane[point.hit]]:
            for side in range(2):
                point.strips[side] = table[slots[k, side]].strip


@kernel
def _number_strips(
    has_strips: BoolArray,
    strip_normals: FloatArray,
    hits: Hits,
    point_offsets: IntArray,
    points: RecordArray[SpacePoint],
    table: RecordArray[_StripSlot],
    slots: IntArray,
) -> None:
    """Numbers the strips of each event.

    `has_strips` and `strip_normals`, which are cos α and sin α, are indexed by plane.
    `point_offsets` are those of each event's points. `table` and `slots` are workspace for the
    largest event.
    """
    for event in range(len(point_offsets) - 1):
        event_points, size = points[point_offsets[event] : point_offsets[event + 1]], 1
        while size < SLOTS_PER_POINT * len(event_points):
            size *= 2
        _number_strips_of_event(has_strips, strip_normals, hits, event_points, table[:size], slots)


def number_shared_strips(
    planes: RecordArray[Plane], hits: Hits, offsets: IntArray, points: RecordArray[SpacePoint]
) -> None:
    """Gives all points on one strip the same number for it. `offsets` are those of the hits."""
    has_strips = planes["kind"] == SensorKind.DOUBLE_STRIP
    if has_strips.any():
        strip_normals = np.c_[np.cos(planes["stereo"]), np.sin(planes["stereo"])]
        max_hits = np.diff(offsets).max(initial=0)
        # Rounding the table's length up to a power of 2 can double it.
        size = 2 * SLOTS_PER_POINT * max_hits + 1
        table = as_records(_StripSlot, np.empty(size, _StripSlot.dtype))
        slots = np.empty((max_hits, 2), np.int32)
        point_offsets = np.searchsorted(points["hit"], offsets)
        _number_strips(has_strips, strip_normals, hits, point_offsets, points, table, slots)


@routine
def are_in_time(one: SpacePoint, other: SpacePoint) -> bool:
    """Returns whether one particle can have made both points, in either order.

    Their times may differ by TIME_CUT errors, and by the time of flight at MIN_SPEED. A point
    without a time suits any other.
    """
    time_difference = abs(one.t - other.t)
    tolerance2 = TIME_CUT**2 * (one.sigma_t**2 + other.sigma_t**2)
    if not time_difference**2 > tolerance2:  # NaN passes too.
        return True
    min_distance = (time_difference - np.sqrt(tolerance2)) * MIN_SPEED
    return bool(min_distance <= norm(difference(one.position, other.position)))


@routine
def is_free(point: SpacePoint, strip_owners: IntArray) -> bool:
    """Returns whether no track has a strip of this point. A strip's owner is a track, or NONE."""
    front_owner, back_owner = strip_owners[point.strips[0]], strip_owners[point.strips[1]]
    return bool((front_owner == NONE) & (back_owner == NONE))  # Unlike `and`, & needs no branch.


@routine
def assign_strips(point: SpacePoint, strip_owners: IntArray, track: int) -> None:
    """Gives both strips of a point to a track, or frees them if that is NONE."""
    strip_owners[point.strips[0]] = strip_owners[point.strips[1]] = track
