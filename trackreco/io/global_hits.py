"""Hits that are given as points in space."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.events import POSITION, Collection
from trackreco.jit import Array

NEAR = 1.0  # mm beyond its thickness and its edges, within which a hit is on a plane
PAIRS = 2_000_000  # of a hit and a plane, that are tried at once


def local_columns(rows: Collection, geometry: Geometry) -> dict[str, Array]:
    """`plane`, `u` and `v`. Without a `plane`, a hit is on the nearest sensor that it touches."""
    points, planes = rows.matrix(POSITION), geometry.planes
    for name, values in zip(POSITION, points.T):
        rows.check(np.isfinite(values), name, "is not a finite number")
    index = plane_indices(rows, geometry) if "plane" in rows else _sensors_at(points, planes, rows)
    u, v, w = np.einsum("nij,nj->in", planes["axes"][index], points - planes["centre"][index])
    if (off := np.abs(w) > _reach(planes)[index]).any():
        row = int(off.argmax())
        cause = f"it is {abs(w[row]):.4g} mm off the plane {planes['id'][index[row]]}"
        raise rows.error(row, f"{cause}; check the unit, and the geometry's origin and axes")
    return {"plane": planes["id"][index], "u": u, "v": v}


def _reach(planes: Array) -> Array:
    return np.array(np.maximum(planes["thickness"], planes["depth"]) / 2 + NEAR)


def _sensors_at(points: Array, planes: Array, rows: Collection) -> Array:
    sensors, found = np.flatnonzero(planes["id"] >= 0), np.zeros(len(points), np.int64)
    sensors = sensors[planes["sigma"][sensors, 0] > 0]
    own, step = planes[sensors], PAIRS // len(sensors) + 1
    limits = np.c_[own["half"] + 5 * own["sigma"] + NEAR, _reach(own)]
    middles = np.einsum("nij,nj->ni", own["axes"], own["centre"])
    for start in range(0, len(points), step):
        local = (points[start : start + step] @ own["axes"].reshape(-1, 3).T).reshape(
            -1, len(own), 3
        )
        local = np.abs(local - middles)
        miss = local[..., 2] + (local[..., :2] - own["half"]).clip(0).sum(axis=2)
        miss[(local > limits).any(axis=2)] = np.inf
        if (lost := miss.min(axis=1) == np.inf).any():
            cause = "it is on no sensor; check the unit, and the geometry's origin and axes"
            raise rows.error(start + int(lost.argmax()), cause)
        found[start : start + step] = sensors[miss.argmin(axis=1)]
    return found
