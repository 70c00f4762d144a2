"""The lines that stand for an event's tracks and hits in a display."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions
from trackreco.errors import Status
from trackreco.events import MOMENTUM, POSITION, Collection, Events
from trackreco.fitting.again import has_hits
from trackreco.fitting.tracks import read_membership
from trackreco.jit import Array
from trackreco.kalman.extensions import unit_rows
from trackreco.units import CURVATURE

STEPS = 200
IMPORTED = 500.0  # mm, of a track that has no hits


def _flown(geometry: Geometry, start: Array, heading: Array, qop: Array, length: Array) -> Array:
    """Points along each track, with shape (tracks, STEPS + 1, 3). Only the field acts on it."""
    points, step = [start], length[:, None] / STEPS
    for _ in range(STEPS):
        middle = points[-1] + heading * step / 2
        turn = geometry.field(middle) * (CURVATURE * qop[:, None] * step)
        heading = unit_rows(heading + np.cross(heading + np.cross(heading, turn) / 2, turn))
        points.append(middle + heading * step / 2)
    return np.stack(points, axis=1)


def _up_to(curves: Array, misses: Array) -> list[Array]:
    return [curve[: last + 1] for curve, last in zip(curves, misses.argmin(axis=1))]


def _starts(event: Events, count: int) -> Array:
    """For each track, its decay or else its vertex, or NaN."""
    starts = np.full((count + 1, 3), np.nan)
    for name, owner in ("vertextrack", "vertex"), ("daughter", "decay"):
        links, rows = Collection(event, name), Collection(event, owner)
        if links.columns and rows.columns:
            starts[links.integers("track")] = rows.matrix(POSITION)[links.integers(owner)]
    return starts[:-1]


def track_curves(event: Events, geometry: Geometry, hits: Hits | None) -> tuple[list[Array], Array]:
    """A line for each track that can be drawn, and its charge, which is 0 if it is not known."""
    tracks, through = Collection(event, "track"), list[Array]()
    if hits and has_hits(event):
        links = read_membership(event)
        through = np.split(links.members, links.offsets[1:-1])[: len(links.offsets) - 1]
    points = positions(hits, geometry.planes) if hits else np.zeros((0, 3))
    if "px" not in tracks:
        is_point = geometry.planes["coordinates"][hits.plane] == 2 if hits else np.zeros(0, bool)
        return [points[own[is_point[own]]] for own in through], np.zeros(len(through))
    good = np.flatnonzero(tracks.integers("status") == Status.GOOD)
    start, heading = tracks.matrix(POSITION)[good], unit_rows(tracks.matrix(MOMENTUM)[good])
    qop = tracks.numbers("qop")[good]
    if hits and through:
        last = np.array([through[k][-1] for k in good], np.int64)
        ways = [np.linalg.norm(np.diff(points[through[k]], axis=0), axis=1).sum() for k in good]
        curves = _flown(geometry, start, heading, qop, 1.6 * np.array(ways).reshape(-1))
        planes = geometry.planes[hits.plane[last]]
        offset = np.einsum("nij,nkj->nki", planes["axes"], curves - points[last, None])
        is_point = planes["coordinates"][:, None] == 2
        ahead = _up_to(
            curves,
            np.abs(offset[..., 2]) + 0.05 * np.hypot(offset[..., 0], offset[..., 1] * is_point),
        )
    else:
        ahead = list(_flown(geometry, start, heading, qop, np.full(len(good), IMPORTED)))
    homes = _starts(event, len(tracks))[good]
    homes = np.where(np.isnan(homes), start, homes)
    back = _flown(geometry, start, heading, qop, -1.3 * np.linalg.norm(start - homes, axis=1))
    behind = _up_to(back, np.linalg.norm(back - homes[:, None], axis=2))
    lines = [np.vstack([before[::-1], after]) for before, after in zip(behind, ahead)]
    return lines, np.sign(qop) * geometry.has_field


def hit_marks(geometry: Geometry, hits: Hits) -> tuple[Array, Array]:
    """The hits that are points, and the two ends of each that is a strip or a wire."""
    points, planes = positions(hits, geometry.planes), geometry.planes
    is_line = planes["coordinates"][hits.plane] == 1
    own, u = planes[["half", "edges", "axes"]][hits.plane[is_line]], hits.u[is_line, None]
    across, along, limit = np.moveaxis(own["edges"], 2, 0)
    with np.errstate(all="ignore"):
        ends = (limit - across * u) / along
    low = np.maximum(np.where(along < -1e-9, ends, -np.inf).max(axis=1), -own["half"][:, 1])
    high = np.minimum(np.where(along > 1e-9, ends, np.inf).min(axis=1), own["half"][:, 1])
    reach = np.c_[low, np.maximum(low, high)][..., None] * own["axes"][:, None, 1]
    return points[~is_line], points[is_line, None] + reach
