"""The marks that stand for hits in a display: points, strips, wires and drift circles."""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hit_frames import hit_frames
from trackreco.event_model.hits import Hits
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.drift import DriftTable, drift_distance
from trackreco.geometry.sensors.hit_coordinates import strip_ends
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.geometry.surfaces.shapes import flat_frames
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray

DRIFT_CIRCLE_POINTS = 25  # A drift circle is drawn through so many points.
MIN_STEP_SQUARED = 1e-9  # [mm²] It keeps a step of a curve along a wire from dividing by 0.


def hit_marks(geometry: Geometry, hits: Hits) -> tuple[FloatArray, FloatArray]:
    """Returns the hits that are points, and the two ends of each that is a strip or a wire."""
    frames = hit_frames(geometry, hits)
    is_strip = geometry.planes["coordinates"][hits.plane] == 1
    ends = strip_ends(geometry.planes, hits.plane[is_strip], hits.u[is_strip])
    lines = frames.position[is_strip, None] + ends[..., None] * frames.v_axis[is_strip, None]
    return frames.position[~is_strip], lines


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
    axes = flat_frames(geometry.planes, hits.plane, hits.u).axes
    v, least = np.zeros(len(planes)), planes["pitch"].copy()
    for curve in filter(lambda curve: len(curve) > 1, curves):
        local = np.einsum("nij,nkj->nki", axes, curve - middles[:, None])
        starts, steps = local[:, :-1], np.diff(local, axis=1)
        squares = (steps[..., [U, W]] ** 2).sum(axis=2).clip(MIN_STEP_SQUARED)
        fractions = (-(starts * steps)[..., [U, W]].sum(axis=2) / squares).clip(0, 1)
        nearest = starts + steps * fractions[..., None]
        distances = np.hypot(nearest[..., U], nearest[..., W])
        best = np.arange(len(planes)), distances.argmin(axis=1)
        v = np.where(distances[best] < least, nearest[best][:, V], v)
        least = np.fmin(least, distances[best])
    centres, radii = middles + axes[:, V] * v[:, None], hits.drift.copy()
    if (is_timed := np.isnan(radii)).any():
        flight = np.linalg.norm(centres - geometry.source, axis=1) / SPEED_OF_LIGHT
        times = (hits.t - flight - (planes["half_size"][:, V] - v) / planes["signal_speed"])[
            is_timed
        ]
        _times_to_distances(geometry.drift_tables, planes["drift_table"][is_timed], times)
        radii[is_timed] = times
    angles = np.linspace(0, 2 * np.pi, DRIFT_CIRCLE_POINTS)
    unit_circles = np.c_[np.cos(angles), np.sin(angles)] @ axes[:, [U, W]]
    return np.array(centres[:, None] + unit_circles * radii.clip(0, planes["pitch"])[:, None, None])
