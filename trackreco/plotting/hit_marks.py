"""The marks that stand for hits in a display: points, strips, wires and drift circles."""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hit_frames import hit_frames
from trackreco.event_model.hits import Hits
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.drift import DriftTable, drift_distance
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.geometry.surfaces.planes import INNER_RADIUS, OUTER_RADIUS, Plane
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray

DRIFT_CIRCLE_POINTS = 25  # A drift circle is drawn through so many points.
MIN_EDGE_COSINE = 1e-9  # An edge that is more nearly parallel to a strip does not end it.


def hit_marks(geometry: Geometry, hits: Hits) -> tuple[FloatArray, FloatArray]:
    """Returns the hits that are points, and the two ends of each that is a strip or a wire."""
    frames = hit_frames(geometry, hits)
    is_line = geometry.planes["coordinates"][hits.plane] == 1
    planes, middles = geometry.planes[hits.plane[is_line]], frames.position[is_line]
    starts = np.einsum("nij,nj->ni", planes["axes"][:, :W], middles - planes["centre"])
    along = np.einsum("nij,nj->ni", planes["axes"][:, :W], frames.v_axis[is_line])
    ends = _strip_ends(planes, starts, along)
    ends[planes["radius"] > 0] = np.outer(planes["half_size"][planes["radius"] > 0, V], [-1, 1])
    lines = middles[:, None] + ends[..., None] * frames.v_axis[is_line, None]
    return frames.position[~is_line], lines


def _strip_ends(planes: RecordArray[Plane], starts: FloatArray, along: FloatArray) -> FloatArray:
    """Returns how far from its start each line leaves its plane, against and along its direction.

    An edge n·x ≤ c ends it on the side to which n points. A fan begins at its focus, and lies
    within its ring, whose centre is taken to be the focus.
    """
    half_u, half_v = planes["half_size"].T
    rectangle = np.tile([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], (len(planes), 1, 1))
    rectangle[..., -1] = np.c_[half_u, half_u, half_v, half_v]
    edges = np.concatenate([rectangle, planes["edges"]], axis=1)
    cosines, heights = (np.einsum("nki,ni->nk", edges[..., :-1], x) for x in (along, starts))
    with np.errstate(all="ignore"):
        bounds = (edges[..., -1] - heights) / cosines
    low = np.where(cosines < -MIN_EDGE_COSINE, bounds, -np.inf).max(axis=1)
    high = np.where(cosines > MIN_EDGE_COSINE, bounds, np.inf).min(axis=1)
    is_fan, ring = (
        planes["fan_radius"] > 0,
        planes["ring_radii"].clip(0) - planes["fan_radius"][:, None],
    )
    low = np.where(is_fan, np.maximum(low, ring[:, INNER_RADIUS]), low)
    high = np.where(is_fan, np.minimum(high, ring[:, OUTER_RADIUS]), high)
    return np.array(np.c_[low, np.maximum(low, high)])


@kernel
def _times_to_distances(
    tables: RecordArray[DriftTable], table_of: IntArray, times: FloatArray
) -> None:
    """Replaces each drift time by its distance, for a track along the normal."""
    for k in range(len(times)):
        times[k] = drift_distance(tables[table_of[k]], 0.0, times[k])[0]


def drift_circles(geometry: Geometry, hits: Hits, curves: list[FloatArray]) -> FloatArray:
    """Returns the points of a circle around the wire of each hit, whose radius is the drift.

    It lies where one of the tracks' `curves` crosses the cell, or else in the middle of the wire. A
    time counts from the arrival of light from the source, at t = 0.
    """
    hits = hits.select(DRIFTS[geometry.planes["kind"][hits.plane]])
    if not len(hits.plane):
        return np.zeros((0, DRIFT_CIRCLE_POINTS, 3))
    planes, middles = geometry.planes[hits.plane], hit_frames(geometry, hits).position
    v, least = np.zeros(len(planes)), planes["pitch"].copy()
    for curve in filter(lambda curve: len(curve) > 1, curves):
        local = np.einsum("nij,nkj->nki", planes["axes"], curve - middles[:, None])
        starts, steps = local[:, :-1], np.diff(local, axis=1)
        squares = (steps[..., [U, W]] ** 2).sum(axis=2).clip(MIN_EDGE_COSINE)
        fractions = (-(starts * steps)[..., [U, W]].sum(axis=2) / squares).clip(0, 1)
        nearest = starts + steps * fractions[..., None]
        distances = np.hypot(nearest[..., U], nearest[..., W])
        best = np.arange(len(planes)), distances.argmin(axis=1)
        v = np.where(distances[best] < least, nearest[best][:, V], v)
        least = np.fmin(least, distances[best])
    centres, radii = middles + planes["axes"][:, V] * v[:, None], hits.drift.copy()
    if (is_timed := np.isnan(radii)).any():
        flight = np.linalg.norm(centres - geometry.source, axis=1) / SPEED_OF_LIGHT
        times = (hits.t - flight - (planes["half_size"][:, V] - v) / planes["signal_speed"])[
            is_timed
        ]
        _times_to_distances(geometry.drift_tables, planes["drift_table"][is_timed], times)
        radii[is_timed] = times
    angles = np.linspace(0, 2 * np.pi, DRIFT_CIRCLE_POINTS)
    unit_circles = np.c_[np.cos(angles), np.sin(angles)] @ planes["axes"][:, [U, W]]
    return np.array(centres[:, None] + unit_circles * radii.clip(0, planes["pitch"])[:, None, None])
