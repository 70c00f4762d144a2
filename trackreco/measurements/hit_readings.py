"""What a hit of any kind says about a predicted track, in the one form that a finder needs.

The prediction is a vector of the five track parameters and the time, on the flat surface of the
hit's sensor. Every hit measures a coordinate across its strip or wire, and for a pixel that is u.
A wire has two alternatives there, which lie a drift distance to either side of it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, TIME, U, V
from trackreco.event_model.hits import Hits, position_variances
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.wires import cell_half_span, drift_reading, wire_distance
from trackreco.geometry.surfaces.planes import Plane
from trackreco.measurements.fan_projection import MIN_FAN_SCALE
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray

STRIP_ROUNDING = 2e-4  # [mm] Hits whose coordinates across a strip differ by less are on one strip.


class HitReading(NamedTuple):
    """A hit, linearised about a prediction."""

    row: Vector  # The derivatives of the coordinate across the strip or wire, by the prediction.
    residual: Real  # [mm] That coordinate of the strip or wire, less that of the prediction.
    variance: Real  # [mm²] The variance of the measurement.
    scale: Real  # The change of that coordinate for each mm of the hit's own u.
    sides: Real  # How many alternatives it has: 2 for a wire, and otherwise 1.
    drift: Real  # [mm] How far those lie to either side.
    drift_speed: Real  # [mm/ns] How much that falls if the track passes later.
    max_drift: Real  # [mm] The most that the cell allows.
    along_residual: Real  # [mm] The hit's v, or that of the middle of its strip, less the track's.
    along_variance: Real  # [mm²] The variance of the hit's v, or 0 if it does not measure that.
    half_length: Real  # [mm] How far the strip or wire extends from its middle.
    t: Real  # [ns] The time at which the track passed, or NaN if the hit does not tell that.


@routine
def read_near(detector: Detector, hits: Hits, hit: int, state: Vector) -> HitReading:
    """Returns what a hit measures, for a track with these parameters and this time."""
    plane, (variance, variance_v) = (
        detector.planes[hits.plane[hit]],
        position_variances(hits, detector.planes, hit),
    )
    row, residual = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0), hits.u[hit] - state[U]
    scale, sides, drift, speed, half_length = 1.0, 1.0, 0.0, 0.0, plane.half_size[V]
    t = hits.t[hit] if len(hits.t) and plane.sigma_t > 0 else np.nan
    if plane.radius > 0:
        residual -= 2 * np.pi * plane.radius * np.rint(residual / (2 * np.pi * plane.radius))
    if plane.kind == SensorKind.FAN_STRIP:
        angle = hits.u[hit] / plane.fan_radius
        sine, cosine = np.sin(angle), np.cos(angle)
        u, v = state[U] - plane.fan_focus[U], state[V] - plane.fan_focus[V]
        row, residual = (cosine, -sine, 0.0, 0.0, 0.0, 0.0), v * sine - u * cosine
        along = u * sine + v * cosine
        scale = max(along / plane.fan_radius, MIN_FAN_SCALE)
        variance, half_length = variance * scale**2, np.inf
        if along < 0:  # The strip is a ray, and does not go on beyond the focus.
            residual = np.inf
    if plane.kind == SensorKind.WIRE:
        parameters, cosine = state[:5], 1 / np.sqrt(1 + state[DU] ** 2)
        residual = -wire_distance(parameters, hits.u[hit])
        row = cosine, 0.0, residual * state[DU] * cosine**2, 0.0, 0.0, 0.0
        drift, speed = drift_reading(
            detector.drift_tables,
            plane,
            hits.u[hit],
            hits.drift[hit],
            hits.t[hit] - state[TIME],
            parameters,
        )
        variance, sides, t = variance + (speed * plane.sigma_t) ** 2, 2.0, np.nan
    return HitReading(
        row,
        residual,
        variance,
        scale,
        sides,
        drift,
        speed,
        np.hypot(plane.pitch, plane.depth) / 2 if sides > 1 else 0.0,
        hits.v[hit] - state[V],
        variance_v if plane.coordinates == 2 else 0.0,
        half_length,
        t,
    )


@routine
def reach_in_u(plane: Plane, slope: float) -> float:
    """Returns how far the u of an exact hit may lie from that of a track with this du/dw."""
    if plane.kind == SensorKind.WIRE:
        return float(cell_half_span(plane, slope) + plane.pitch / 2)
    return np.inf if plane.kind == SensorKind.FAN_STRIP else 0.0


@routine
def has_many_hits_per_crossing(plane: Plane) -> bool:
    """Returns whether one crossing can make several hits, as it does in a plane of wires."""
    return bool(plane.kind == SensorKind.WIRE and not plane.is_line)


@routine
def middle_of_hit(plane: Plane, u: float, v: float) -> tuple[Vector, Vector]:
    """Returns about where on its flat surface a hit lies, and the errors of that in u and v."""
    if plane.kind == SensorKind.FAN_STRIP:
        angle, radius = u / plane.fan_radius, plane.fan_radius
        middle = (
            plane.fan_focus[U] + radius * np.sin(angle),
            plane.fan_focus[V] + radius * np.cos(angle),
        )
        error = min(radius, max(plane.half_size[U], plane.half_size[V])) / 2
        return middle, (error, error)
    error = 1.0 + plane.pitch + 10 * plane.sigma[U]  # It only has to be far above the hit's own.
    along = 1.0 + 10 * plane.sigma[V] if plane.coordinates == 2 else 0.6 * plane.half_size[V]
    return (u, v), (error, along)


def channels_of(hits: Hits, planes: RecordArray[Plane], events: IntArray) -> IntArray:
    """Returns two numbers for each hit, which it shares with the hits that exclude it.

    They are the two strips of a hit on a double strip. Any other hit has its own row twice. Every
    number is below twice the number of hits.
    """
    channels = np.repeat(np.arange(len(events))[:, None], 2, axis=1)
    rows = np.flatnonzero(planes["kind"][hits.plane] == SensorKind.DOUBLE_STRIP)
    stereo, sensor = (
        planes["stereo"][hits.plane[rows]],
        events[rows] * len(planes) + hits.plane[rows],
    )
    for side, sign in enumerate((1, -1)):
        across = hits.u[rows] * np.cos(stereo) + sign * hits.v[rows] * np.sin(stereo)
        order = np.lexsort((across, sensor))
        is_new = np.diff(across[order], prepend=-np.inf) > STRIP_ROUNDING
        is_new |= np.diff(sensor[order], prepend=-1) != 0
        channels[rows[order], side] = rows[order][is_new][np.cumsum(is_new) - 1] + side * len(
            events
        )
    return channels
