"""The relation between the drift time in a wire's cell and the distance from the wire."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trackreco.jit import Array, Record, records, routine
from trackreco.schema import Angle, Length, Model, Positive, Speed, Time, key_error
from trackreco.units import SPEED_OF_LIGHT

ANGLES, DISTANCES = 37, 65  # knots of a relation, evenly from 0 to 90° and to its last distance

RELATION = np.dtype([("step", "f8"), ("times", "f8", (ANGLES, DISTANCES))])

SignalSpeed = Annotated[Positive[Speed], Field(le=SPEED_OF_LIGHT)]


def _rows(value: Any) -> Any:
    is_flat = isinstance(value, list | tuple) and not any(
        isinstance(x, list | tuple) for x in value
    )
    return (value,) if is_flat else value


class Drift(Model):
    """Drift times at some distances: one row of them, or a row for each angle of incidence."""

    distances: Annotated[tuple[Length, ...], Field(min_length=2)]
    angles: Annotated[tuple[Angle, ...], Field(min_length=1)] = (0,)
    times: Annotated[tuple[tuple[Time, ...], ...], BeforeValidator(_rows)]
    signal_speed: SignalSpeed | None = None

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if self.distances[0] != 0 or (np.diff(self.distances) <= 0).any():
            raise key_error("distances", "must start at 0 and increase")
        if (np.diff([-1e-9, *self.angles, np.pi / 2 + 1e-9]) <= 0).any():
            raise key_error("angles", "must increase, and lie between 0 and 90 deg")
        if [len(row) for row in self.times] != [len(self.distances)] * len(self.angles):
            shape = f"{len(self.angles)} by {len(self.distances)}"
            raise key_error("times", f"expected {shape}: a row an angle, and a time a distance")
        if (np.diff(self.times) <= 0).any():
            raise key_error("times", "must increase with the distance")
        return self

    def relation(self) -> Array:
        """One RELATION record: a monotonic cubic in distance, and linear in angle."""
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        distances = np.linspace(0, self.distances[-1], DISTANCES)
        rows = PchipInterpolator(self.distances, self.times, axis=1)(distances)
        angles = np.linspace(0, np.pi / 2, ANGLES)
        one = records(RELATION, 1)
        one["step"] = distances[1]
        one["times"] = np.transpose([np.interp(angles, self.angles, times) for times in rows.T])
        return one


@routine
def _angle_knot(slope: float) -> tuple[int, float]:
    """The knot before the angle of a track with this du/dw, and the share of the way on."""
    place = np.arctan(abs(slope)) * ((ANGLES - 1) / (np.pi / 2))
    knot = int(place) if place < ANGLES - 2 else ANGLES - 2
    return knot, place - knot


@routine
def _time_at(relation: Record, angle: tuple[int, float], knot: int) -> float:
    row, share = angle
    return float(relation.times[row, knot] * (1 - share) + relation.times[row + 1, knot] * share)


@routine
def drift_time(relation: Record, slope: float, distance: float) -> float:
    """Past the end of the table, the drift goes on at its last speed."""
    angle, place = _angle_knot(slope), distance / relation.step
    knot = int(place) if place < DISTANCES - 2 else DISTANCES - 2
    before, after = _time_at(relation, angle, knot), _time_at(relation, angle, knot + 1)
    return float(before + (after - before) * (place - knot))


@routine
def drift_distance(relation: Record, slope: float, time: float) -> tuple[float, float]:
    """The inverse of `drift_time`, and the drift speed there. It is negative if too early."""
    angle, knot, stride = _angle_knot(slope), 0, (DISTANCES - 1) // 2
    while stride:
        if _time_at(relation, angle, knot + stride) <= time:
            knot += stride
        stride //= 2
    before = _time_at(relation, angle, knot)
    speed = relation.step / (_time_at(relation, angle, knot + 1) - before)
    return knot * relation.step + (time - before) * speed, speed
