"""The relation between the drift time in a wire's cell and the distance from the wire.

It also depends on the track's angle of incidence, arctan |du/dw|. The user's table is resampled on
an even grid of angles and distances, in which kernels interpolate bilinearly.
"""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trackreco.core.schema import (
    MAX_MAGNITUDE,
    Angle,
    Length,
    Positive,
    Speed,
    StrictModel,
    Time,
    key_error,
)
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.numerics.arrays import Matrix
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, records, stored

ANGLE_KNOTS = 37  # They lie evenly from 0 to 90°.
# They lie evenly from 0 to the user's last distance. Bisection needs a power of two, plus one.
DISTANCE_KNOTS = 65
# The knots at which the last intervals begin. Larger values, and NaN, are put in those intervals.
LAST_ANGLE_INTERVAL, LAST_DISTANCE_INTERVAL = ANGLE_KNOTS - 2, DISTANCE_KNOTS - 2
ANGLE_ROUNDING = 1e-9  # [rad] An angle may lie this far outside the range from 0 to 90°.


class DriftTable(Record):
    """The drift times of one kind of cell, on an even grid of angles and distances."""

    distance_step: float  # [mm] The distance between two knots.
    times: Annotated[Matrix, stored(ANGLE_KNOTS, DISTANCE_KNOTS)]  # [ns] The time at each knot.


SignalSpeed = Annotated[Positive[Speed], Field(le=SPEED_OF_LIGHT)]


def _as_rows(value: object) -> object:
    """Returns a flat list of times as a table of one row, and anything else as it is."""
    is_flat = isinstance(value, list | tuple) and not any(
        isinstance(x, list | tuple) for x in value
    )
    return (value,) if is_flat else value


class DriftEntry(StrictModel):
    """The `drift` of a wire sensor, which gives the drift times at some distances."""

    distances: Annotated[tuple[Length, ...], Field(min_length=2)]
    """The distances from the wire, from 0 upward."""
    angles: Annotated[tuple[Angle, ...], Field(min_length=1)] = (0,)
    """The angles between the track and w, as seen along the wires."""
    times: Annotated[tuple[tuple[Time, ...], ...], BeforeValidator(_as_rows)]
    """A row for each angle, with a time for each distance."""
    signal_speed: SignalSpeed | None = None
    """The speed of the signal along a wire. By default that takes no time."""

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        """Refuses a table that has the wrong shape, or does not increase."""
        if self.distances[0] != 0 or (np.diff(self.distances) < 1 / MAX_MAGNITUDE).any():
            raise key_error("distances", "must start at 0 and increase")
        if (np.diff([-ANGLE_ROUNDING, *self.angles, np.pi / 2 + ANGLE_ROUNDING]) <= 0).any():
            raise key_error("angles", "must increase, and lie between 0 and 90 deg")
        if [len(row) for row in self.times] != [len(self.distances)] * len(self.angles):
            shape = f"{len(self.angles)} by {len(self.distances)}"
            raise key_error("times", f"expected {shape}: a row an angle, and a time a distance")
        if (np.diff(self.times) < 1 / MAX_MAGNITUDE).any():
            raise key_error("times", "must increase with the distance")
        return self

    def table(self) -> RecordArray[DriftTable]:
        """Returns one record, resampled by a monotonic cubic in distance and linearly in angle."""
        from scipy.interpolate import PchipInterpolator  # It is slow to import, and seldom needed.

        distances = np.linspace(0, self.distances[-1], DISTANCE_KNOTS)
        rows = PchipInterpolator(self.distances, self.times, axis=1)(distances)
        angles = np.linspace(0, np.pi / 2, ANGLE_KNOTS)
        table = records(DriftTable, 1)
        table["distance_step"] = distances[1]
        table["times"] = np.transpose([np.interp(angles, self.angles, times) for times in rows.T])
        return table


@routine
def _locate_angle(slope: float) -> tuple[int, float]:
    """Returns the knot before the angle of a track with this du/dw, and the fraction past it."""
    in_knots = np.arctan(abs(slope)) * ((ANGLE_KNOTS - 1) / (np.pi / 2))
    knot = int(in_knots) if in_knots < LAST_ANGLE_INTERVAL else LAST_ANGLE_INTERVAL
    return knot, in_knots - knot


@routine
def _time_at_knot(table: DriftTable, angle: tuple[int, float], knot: int) -> float:
    """Returns the drift time at a knot of distance, for an angle from `_locate_angle`."""
    row, fraction = angle
    return float(table.times[row, knot] * (1 - fraction) + table.times[row + 1, knot] * fraction)


@routine
def drift_time(table: DriftTable, slope: float, distance: float) -> float:
    """Returns the drift time in ns for a track with this du/dw, at this distance from the wire.

    The distance must not be negative. Past the end of the table, the drift keeps its last speed.
    """
    angle, in_knots = _locate_angle(slope), distance / table.distance_step
    knot = int(in_knots) if in_knots < LAST_DISTANCE_INTERVAL else LAST_DISTANCE_INTERVAL
    before, after = _time_at_knot(table, angle, knot), _time_at_knot(table, angle, knot + 1)
    return float(before + (after - before) * (in_knots - knot))


@routine
def drift_distance(table: DriftTable, slope: float, time: float) -> tuple[float, float]:
    """Returns the distance in mm that has this drift time, and the drift speed there in mm/ns.

    It inverts `drift_time` by bisection. A time before the table's first gives a negative distance.
    """
    angle, knot, stride = _locate_angle(slope), 0, (DISTANCE_KNOTS - 1) // 2
    # This finds the last knot whose time is not later. The strides sum to LAST_DISTANCE_INTERVAL.
    while stride != 0:
        if _time_at_knot(table, angle, knot + stride) <= time:
            knot += stride
        stride //= 2
    before = _time_at_knot(table, angle, knot)
    speed = table.distance_step / (_time_at_knot(table, angle, knot + 1) - before)
    return knot * table.distance_step + (time - before) * speed, speed
