"""The hits of some events, checked against a geometry and flattened for the kernels."""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import unknown_name_message
from trackreco.core.indices import U, V
from trackreco.event_model.events import Collection
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors import double_ended_strips
from trackreco.geometry.sensors.hit_coordinates import surface_coordinates
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE, Plane
from trackreco.geometry.surfaces.shapes import face_tracks, points_on
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray, as_records

MAX_TABULATED_ID = 1_000_000  # Plane ids below this are looked up in a table, and not searched for.
NO_SENSOR = -1  # The plane index for an id that no sensor has.
MAX_NEGATIVE_DRIFT = 5.0  # [σ] How far a calibrated drift distance may fall below zero.


class Hits(NamedTuple):
    """The hits of some events, as flat columns. A column that is absent is empty."""

    plane: IntArray  # An index into the geometry's planes.
    u: FloatArray  # [mm] The position on the plane. For a wire, that of the wire, and 0 for a line.
    v: FloatArray  # [mm] It is 0 for a sensor that measures u alone.
    sigma_u: FloatArray  # [mm] The error of u. If it is absent, the sensor's resolution holds.
    sigma_v: FloatArray  # [mm] The error of v, likewise.
    drift: FloatArray  # [mm] A wire's drift distance, or NaN if it has a time. Absent if no wires.
    t: FloatArray  # [ns] The calibrated time, or NaN. It is absent if no hit has one.
    amp: FloatArray  # [GeV] The deposited energy, or NaN. It is absent if no hit has one.
    alignment_variance: float  # [mm²] A variance that adds to those of every hit.

    def select(self, rows: IntArray | BoolArray | slice) -> "Hits":
        """Returns the hits in these rows."""

        def select(column: FloatArray) -> FloatArray:
            return column[rows] if len(column) else column

        return Hits(
            self.plane[rows] if len(self.plane) else self.plane,
            select(self.u),
            select(self.v),
            select(self.sigma_u),
            select(self.sigma_v),
            select(self.drift),
            select(self.t),
            select(self.amp),
            self.alignment_variance,
        )


@routine
def position_variances(hits: Hits, planes: RecordArray[Plane], hit: int) -> tuple[float, float]:
    """Returns the variances of a hit's u and v, which include that of the alignment.

    The errors are the hit's own, or its sensor's where that column is absent and so is empty.
    """
    plane = planes[hits.plane[hit]]
    sigma_u = hits.sigma_u[hit] if len(hits.sigma_u) else plane.sigma[U]
    sigma_v = hits.sigma_v[hit] if len(hits.sigma_v) else plane.sigma[V]
    return sigma_u**2 + hits.alignment_variance, sigma_v**2 + hits.alignment_variance


def plane_indices(rows: Collection, geometry: Geometry, skip: BoolArray | None = None) -> IntArray:
    """Returns the ids in the `plane` column as indices into the geometry's planes.

    It refuses an id that no sensor has, except in the rows to `skip`, which then get NO_SENSOR.
    """
    wanted, (ids, indices) = rows.integers("plane"), geometry.derived(_sensor_ids)
    if ids.max(initial=0) < MAX_TABULATED_ID:
        # The table has a spare entry at each end, to which ids that are out of range are clipped.
        table = np.full(ids.max(initial=0) + 3, NO_SENSOR, np.int32)
        table[ids + 1] = indices
        found = table.take(wanted + 1, mode="clip")
    else:
        place = np.searchsorted(ids, wanted).clip(max=len(ids) - 1)
        found = np.where(ids[place] == wanted, indices[place], NO_SENSOR).astype(np.int32)
    missing = found == NO_SENSOR if skip is None else (found == NO_SENSOR) & ~skip
    if missing.any():
        row = int(missing.argmax())
        cause = unknown_name_message("sensor plane", int(wanted[row]), ids)
        raise rows.error(row, f"{rows.name}_plane in the geometry '{geometry.name}': {cause}")
    return found


def _sensor_ids(geometry: Geometry) -> tuple[IntArray, IntArray]:
    """Returns the sorted ids of the planes that have a sensor, and the indices of those planes."""
    sensors = np.flatnonzero(geometry.planes["kind"] != SensorKind.PASSIVE)
    sensors = sensors[np.argsort(geometry.planes["id"][sensors])]
    return geometry.planes["id"][sensors], sensors


def read_hits(rows: Collection, geometry: Geometry, alignment_error: float = 0.0) -> Hits:
    """Reads and checks the collection `hit`.

    The times at the two ends of a strip become its v and t, and each plane's time offset is taken
    off. `alignment_error`, in mm, adds in quadrature to the errors of every hit.
    """
    plane, planes = plane_indices(rows, geometry), geometry.planes
    measures_only_u = planes["coordinates"] == 1
    lacks_v = measures_only_u[plane] if measures_only_u.any() else np.False_
    lacks_u = face_tracks(planes)[plane] if face_tracks(planes).any() else np.False_
    converted = (
        _read_double_ended(rows, planes, plane) if geometry.has(SensorKind.DOUBLE_ENDED) else {}
    )

    def optional(name: str) -> FloatArray:
        """Returns a column as it is, or an empty one if it is absent."""
        if name in converted:
            return converted[name]
        return rows.numbers(name) if name in rows else np.zeros(0)

    def checked(name: str) -> FloatArray:
        """Returns a position or an error. Where v is not measured, it is 0 with an error of 1."""
        values = converted[name] if name in converted else rows.numbers(name)
        if name.endswith("v") and lacks_v.any():
            values = np.where(lacks_v, 0.0 if name == "v" else 1.0, values)
        if name == "u" and lacks_u.any():
            values = np.where(lacks_u, 0.0, values)
        rows.check(np.isfinite(values), name, "is not a finite number")
        if name.startswith("sigma"):
            rows.check(values > 0, name, "must be greater than 0")
        return values

    needs_v = "v" in rows or (len(rows) > 0 and not lacks_v.all())
    needs_u = "u" in rows or not lacks_u.all()
    u = checked("u") if needs_u else np.zeros(len(rows))
    v = checked("v") if needs_v else np.zeros(len(rows))
    sigma_u = checked("sigma_u") if "sigma_u" in rows else np.zeros(0)
    sigma_v = checked("sigma_v") if "sigma_v" in rows else np.zeros(0)
    t = optional("t")
    drift = optional("drift") if geometry.has_trait(DRIFTS) else np.zeros(0)
    if geometry.has_trait(DRIFTS):
        t, drift = (column if len(column) else np.full(len(rows), np.nan) for column in (t, drift))
        _check_drifts(rows, planes, plane, drift, t)
    if len(t) and planes["time_offset"].any():
        t = t - planes["time_offset"][plane]
    alignment_variance = float(alignment_error) ** 2
    return Hits(plane, u, v, sigma_u, sigma_v, drift, t, optional("amp"), alignment_variance)


def _strip_sensors(planes: RecordArray[Plane], indices: IntArray) -> RecordArray[Plane]:
    """Returns these planes, with only the fields that double-ended strips need."""
    return as_records(Plane, np.asarray(planes)[double_ended_strips.STRIP_FIELDS][indices])


def _read_double_ended(
    rows: Collection, planes: RecordArray[Plane], plane: IntArray
) -> dict[str, FloatArray]:
    """Returns the columns u, v and t, with the raw readings of double-ended strips converted.

    A strip's number gives u, and the times at its ends give v and t. Hits without those readings
    keep the values that they have.
    """
    u, v, t, strip, t_low, t_high = (
        rows.numbers(name).copy() if name in rows else np.full(len(rows), np.nan)
        for name in ("u", "v", "t", "strip", *double_ended_strips.END_TIME_BRANCHES)
    )
    is_double_ended = planes["kind"][plane] == SensorKind.DOUBLE_ENDED
    by_number = is_double_ended & np.isnan(u) & ("strip" in rows)
    by_ends = is_double_ended & np.isfinite(t_low + t_high)

    sensors = _strip_sensors(planes, plane[by_number])
    centres = double_ended_strips.strip_centre(sensors, strip[by_number])
    exists = ~by_number
    exists[by_number] = strip[by_number] == double_ended_strips.strip_at(sensors, centres)
    rows.check(exists, "strip", "is no strip of its plane; they count from 0")
    u[by_number] = centres

    sensors = _strip_sensors(planes, plane[by_ends])
    v[by_ends], t[by_ends] = double_ended_strips.from_end_times(
        sensors, t_low[by_ends], t_high[by_ends]
    )
    if (lacking := is_double_ended & ~np.isfinite(v)).any():
        cause = "a hit on a double-ended strip needs a finite hit_t_low and t_high, or else v"
        raise rows.error(int(lacking.argmax()), cause)
    return {"u": u, "v": v, "t": t}


def _check_drifts(
    rows: Collection, planes: RecordArray[Plane], plane: IntArray, drift: FloatArray, t: FloatArray
) -> None:
    """Refuses a hit on a wire that has neither a valid drift distance nor a time that gives one."""
    on_wire = DRIFTS[planes["kind"][plane]]
    uses_time = (planes["drift_table"][plane] != NO_DRIFT_TABLE) & np.isnan(drift)
    if (lacking := on_wire & ~np.isfinite(np.where(uses_time, t, drift))).any():
        row = int(lacking.argmax())
        rest = (
            "or a finite hit_t" if uses_time[row] else "since its sensor has no 'drift:' relation"
        )
        hint = "" if "t" in rows or "drift" in rows else "; import takes them by --column"
        raise rows.error(row, f"a hit on a wire needs a finite hit_drift, {rest}{hint}")
    if "drift" in rows:
        too_low = on_wire & (drift < -MAX_NEGATIVE_DRIFT * planes["sigma"][plane, U])
        rows.check(~too_low, "drift", "is negative, and a drift distance has no sign")


def global_positions(hits: Hits, planes: RecordArray[Plane]) -> FloatArray:
    """Returns a row of x, y and z for each hit. That of a strip is the middle of the strip."""
    return points_on(planes, hits.plane, *surface_coordinates(planes, hits.plane, hits.u, hits.v))
