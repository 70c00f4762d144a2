"""The hits of some events, checked against a geometry and flattened for the kernels."""

from typing import Any, NamedTuple

import numpy as np

from trackreco.detector import ends
from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import NO_RELATION
from trackreco.detector.sensors import Kind
from trackreco.errors import unknown
from trackreco.events import Collection
from trackreco.jit import Array, routine

LARGEST_TABLE = 1_000_000  # ids below this are looked up directly
NO_SENSOR = -1
MOST_NEGATIVE = 5.0  # σ by which a calibrated drift distance may fall below zero


class Hits(NamedTuple):
    plane: Array  # an index into the geometry's planes
    u: Array
    v: Array
    sigma_u: Array  # empty where the sensors' resolutions hold
    sigma_v: Array
    drift: Array  # empty without wires. A wire's hit with no drift has NaN, and a time.
    t: Array  # these two are empty if no hit has one, and else NaN for a hit that has none
    amp: Array
    misalignment: float  # a variance that adds to every hit's

    def only(self, rows: Array | slice) -> "Hits":
        columns: list[Any] = [column[rows] if len(column) else column for column in self[:-1]]
        return Hits(*columns, self.misalignment)  # type: ignore[call-arg]


@routine
def variances(hits: Hits, planes: Array, hit: int) -> tuple[float, float]:
    """Of u and v."""
    plane = planes[hits.plane[hit]]
    sigma_u = hits.sigma_u[hit] if len(hits.sigma_u) else plane.sigma[0]
    sigma_v = hits.sigma_v[hit] if len(hits.sigma_v) else plane.sigma[1]
    return sigma_u**2 + hits.misalignment, sigma_v**2 + hits.misalignment


def plane_indices(rows: Collection, geometry: Geometry, skip: Array | None = None) -> Array:
    """The `plane` column as indices into the geometry's planes. Rows to `skip` may lack one."""
    wanted, (ids, indices) = rows.integers("plane"), geometry.derived(_sensor_ids)
    if ids.max(initial=0) < LARGEST_TABLE:
        table = np.full(ids.max(initial=0) + 3, NO_SENSOR, np.int32)
        table[ids + 1] = indices
        found = table.take(wanted + 1, mode="clip")
    else:
        place = np.searchsorted(ids, wanted).clip(max=len(ids) - 1)
        found = np.where(ids[place] == wanted, indices[place], NO_SENSOR).astype(np.int32)
    if (missing := found == NO_SENSOR if skip is None else (found == NO_SENSOR) & ~skip).any():
        row = int(missing.argmax())
        cause = unknown("sensor plane", int(wanted[row]), ids)
        raise rows.error(row, f"{rows.name}_plane in the geometry '{geometry.name}': {cause}")
    return found


def _sensor_ids(geometry: Geometry) -> tuple[Array, Array]:
    sensors = np.flatnonzero(geometry.planes["kind"] != Kind.PASSIVE)
    sensors = sensors[np.argsort(geometry.planes["id"][sensors])]
    return geometry.planes["id"][sensors], sensors


def read_hits(rows: Collection, geometry: Geometry, alignment_error: float = 0.0) -> Hits:
    """Times are calibrated, and those of a strip's two ends are made into its v and t."""
    plane, planes = plane_indices(rows, geometry), geometry.planes
    strips = planes["coordinates"] == 1
    unmeasured = strips[plane] if strips.any() else np.False_
    raw = _raw_columns(rows, planes, plane) if geometry.has(Kind.DOUBLE_ENDED) else {}

    def given(name: str) -> Array:
        return raw[name] if name in raw else rows.numbers(name) if name in rows else np.zeros(0)

    def column(name: str) -> Array:
        values = raw[name] if name in raw else rows.numbers(name)
        if name.endswith("v") and unmeasured.any():
            values = np.where(unmeasured, float(name != "v"), values)
        rows.check(np.isfinite(values), name, "is not a finite number")
        if name.startswith("sigma"):
            rows.check(values > 0, name, "must be greater than 0")
        return values

    needs_v = "v" in rows or (len(rows) > 0 and not unmeasured.all())
    u, v = column("u"), column("v") if needs_v else np.zeros(len(rows))
    sigma_u, sigma_v = (column(n) if n in rows else np.zeros(0) for n in ("sigma_u", "sigma_v"))
    t, drift = given("t"), np.zeros(0)
    if geometry.has(Kind.WIRE):
        t, drift = (x if len(x) else np.full(len(rows), np.nan) for x in (t, given("drift")))
        _check_wires(rows, planes, plane, drift, t)
    if len(t) and planes["time_offset"].any():
        t = t - planes["time_offset"][plane]
    return Hits(plane, u, v, sigma_u, sigma_v, drift, t, given("amp"), float(alignment_error) ** 2)


def _raw_columns(rows: Collection, planes: Array, plane: Array) -> dict[str, Array]:
    """u, v and t, from what double-ended strips read. Hits without those readings keep theirs."""
    columns = {
        name: rows.numbers(name).copy() if name in rows else np.full(len(rows), np.nan)
        for name in ("u", "v", "t", "strip", *ends.ENDS)
    }
    u, v, t, strip, low, high = columns.values()
    has_ends = planes["kind"][plane] == Kind.DOUBLE_ENDED
    by_strip, by_ends = (
        has_ends & np.isnan(u) & ("strip" in rows),
        has_ends & np.isfinite(low + high),
    )
    own = planes[ends.FIELDS][plane[by_strip]]
    exists = ~by_strip
    exists[by_strip] = strip[by_strip] == ends.strip_at(
        own, ends.strip_centre(own, strip[by_strip])
    )
    rows.check(exists, "strip", "is no strip of its plane; they count from 0")
    u[by_strip] = ends.strip_centre(own, strip[by_strip])
    own = planes[ends.FIELDS][plane[by_ends]]
    v[by_ends], t[by_ends] = ends.from_ends(own, low[by_ends], high[by_ends])
    if (lacking := has_ends & ~np.isfinite(v)).any():
        cause = "a hit on a double-ended strip needs a finite hit_t_low and t_high, or else v"
        raise rows.error(int(lacking.argmax()), cause)
    return {"u": u, "v": v, "t": t}


def _check_wires(rows: Collection, planes: Array, plane: Array, drift: Array, t: Array) -> None:
    on_wire = planes["kind"][plane] == Kind.WIRE
    timed = (planes["relation"][plane] != NO_RELATION) & np.isnan(drift)
    if (lacking := on_wire & ~np.isfinite(np.where(timed, t, drift))).any():
        row = int(lacking.argmax())
        way = "or a finite hit_t" if timed[row] else "since its sensor has no 'drift:' relation"
        hint = "" if "t" in rows or "drift" in rows else "; import takes them by --column"
        raise rows.error(row, f"a hit on a wire needs a finite hit_drift, {way}{hint}")
    if "drift" in rows:
        too_low = on_wire & (drift < -MOST_NEGATIVE * planes["sigma"][plane, 0])
        rows.check(~too_low, "drift", "is negative, and a drift distance has no sign")


def positions(hits: Hits, planes: Array) -> Array:
    """Where the hits are in space. A strip's hit is put at the middle of the strip."""
    centre, axes = planes["centre"][hits.plane], planes["axes"][hits.plane]
    return np.array(centre + hits.u[:, None] * axes[:, 0] + hits.v[:, None] * axes[:, 1])
