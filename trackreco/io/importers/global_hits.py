"""Converts hits that are given as points in space to the local coordinates of their planes."""

import numpy as np

from trackreco.core.indices import U, W
from trackreco.event_model.events import POSITION, Collection
from trackreco.event_model.hits import plane_indices
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.hit_coordinates import measured_u
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.surfaces.shapes import coordinates_on, coordinates_on_each
from trackreco.numerics.arrays import PAIRS_AT_ONCE, Array, FloatArray, IntArray
from trackreco.numerics.records import RecordArray

TOLERANCE = 1.0  # [mm] A hit so far beyond a plane's thickness and edges is still on it.
EDGE_SIGMAS = 5  # By so many σ of the resolution, a hit may lie further beyond the edges.


def local_columns(rows: Collection, geometry: Geometry) -> dict[str, Array]:
    """Returns the columns `plane`, `u` and `v`, and refuses a hit that is off its plane.

    If the rows name no `plane`, each hit is on the nearest sensor that it touches.
    """
    points, planes = rows.matrix(POSITION), geometry.planes
    for name, values in zip(POSITION, points.T):
        rows.check(np.isfinite(values), name, "is not a finite number")
    index = (
        plane_indices(rows, geometry) if "plane" in rows else _nearest_sensors(points, planes, rows)
    )
    u, v, w = coordinates_on(planes, index, points).T
    if (off := np.abs(w) > _max_normal_distance(planes)[index]).any():
        row = int(off.argmax())
        cause = f"it is {abs(w[row]):.4g} mm off the plane {planes['id'][index[row]]}"
        raise rows.error(row, f"{cause}; check the unit, and the geometry's origin and axes")
    return {"plane": planes["id"][index], "u": measured_u(planes, index, u, v), "v": v}


def _max_normal_distance(planes: RecordArray[Plane]) -> FloatArray:
    """Returns how far a hit may be from each plane along its normal, in mm."""
    return np.array(np.maximum(planes["thickness"], planes["depth"]) / 2 + TOLERANCE)


def _nearest_sensors(points: FloatArray, planes: RecordArray[Plane], rows: Collection) -> IntArray:
    """Returns the index of the nearest sensor for each point, and refuses a point on none.

    The distance is the sum of that along the normal and of those beyond the sensor's edges.
    """
    sensors, found = np.flatnonzero(planes["id"] >= 0), np.zeros(len(points), np.int64)
    sensors = sensors[planes["sigma"][sensors, U] > 0]
    sensor_planes, step = planes[sensors], PAIRS_AT_ONCE // len(sensors) + 1
    limits = np.c_[
        sensor_planes["half_size"] + EDGE_SIGMAS * sensor_planes["sigma"] + TOLERANCE,
        _max_normal_distance(sensor_planes),
    ]
    for start in range(0, len(points), step):
        local = np.abs(coordinates_on_each(sensor_planes, points[start : start + step]))
        distance = local[..., W] + (local[..., :W] - sensor_planes["half_size"]).clip(0).sum(axis=2)
        distance[(local > limits).any(axis=2)] = np.inf
        if (lost := distance.min(axis=1) == np.inf).any():
            cause = "it is on no sensor; check the unit, and the geometry's origin and axes"
            raise rows.error(start + int(lost.argmax()), cause)
        found[start : start + step] = sensors[distance.argmin(axis=1)]
    return found
