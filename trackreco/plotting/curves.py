"""Works out the lines that stand for an event's tracks and hits in a display.

A fitted track is drawn through the field alone, from its state: forward to its last hit, and back
to its vertex or decay. A track that is not fitted is a line through those of its hits that are
points.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U, V, W
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.events import MOMENTUM, POSITION, Collection, Events
from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.track_table import read_track_hits
from trackreco.fitting.refit import has_hits
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.shapes import flat_frames
from trackreco.numerics.arrays import FloatArray, IntArray, unit_vectors

CURVE_STEPS = 200  # The straight pieces of one curve.
LENGTH_WITHOUT_HITS = 500.0  # [mm] So much is drawn of an imported track that has no hits.
# A curve is longer than its chords. So it is first made longer by these factors, and then cut.
FORWARD_OVERSHOOT, BACKWARD_OVERSHOOT = 1.6, 1.3
IN_PLANE_WEIGHT = 0.05  # The distance from a last hit counts so much less along its plane.


def track_curves(
    event: Events, geometry: Geometry, hits: Hits | None
) -> tuple[list[FloatArray], FloatArray]:
    """Returns the points of each track that can be drawn, and the sign of its charge or else 0."""
    tracks, track_hits = Collection(event, "track"), list[IntArray]()
    if hits and has_hits(event):
        links = read_track_hits(event)
        track_hits = np.split(links.hit_rows, links.offsets[1:-1])[: len(links.offsets) - 1]
    points = global_positions(hits, geometry.planes) if hits else np.zeros((0, 3))
    if "px" not in tracks:
        is_point = geometry.planes["coordinates"][hits.plane] == 2 if hits else np.zeros(0, bool)
        return [points[own[is_point[own]]] for own in track_hits], np.zeros(len(track_hits))
    good = np.flatnonzero(tracks.integers("status") == Status.GOOD)
    start, direction = tracks.matrix(POSITION)[good], unit_vectors(tracks.matrix(MOMENTUM)[good])
    qop = tracks.numbers("qop")[good]

    def curves_of(lengths: FloatArray) -> FloatArray:
        """Returns the curves of the good tracks, over these signed path lengths."""
        return _integrate_curves(geometry, start, direction, qop, lengths)

    if hits and track_hits:
        last_hits = np.array([track_hits[k][-1] for k in good], np.int64)
        chords = [np.linalg.norm(np.diff(points[track_hits[k]], axis=0), axis=1) for k in good]
        curves = curves_of(FORWARD_OVERSHOOT * np.array([each.sum() for each in chords]))
        forward = _cut_at_hits(geometry, curves, hits.select(last_hits), points[last_hits])
    else:
        forward = list(curves_of(np.full(len(good), LENGTH_WITHOUT_HITS)))
    vertices = _production_points(event, len(tracks))[good]
    vertices = np.where(np.isnan(vertices), start, vertices)
    curves = curves_of(-BACKWARD_OVERSHOOT * np.linalg.norm(start - vertices, axis=1))
    backward = _cut_at_minimum(curves, np.linalg.norm(curves - vertices[:, None], axis=2))
    lines = [np.vstack([before[::-1], after]) for before, after in zip(backward, forward)]
    return lines, np.sign(qop) * geometry.has_field


def _integrate_curves(
    geometry: Geometry,
    start: FloatArray,
    direction: FloatArray,
    qop: FloatArray,
    lengths: FloatArray,
) -> FloatArray:
    """Returns points along tracks through the field, with the shape (tracks, CURVE_STEPS + 1, 3).

    Each step goes half its length, turns the direction by the field there, and goes the other half.
    """
    points, step = [start], lengths[:, None] / CURVE_STEPS
    for _ in range(CURVE_STEPS):
        middle = points[-1] + direction * step / 2
        turn = geometry.field(middle) * (CURVATURE_CONSTANT * qop[:, None] * step)
        direction = unit_vectors(
            direction + np.cross(direction + np.cross(direction, turn) / 2, turn)
        )
        points.append(middle + direction * step / 2)
    return np.stack(points, axis=1)


def _cut_at_minimum(curves: FloatArray, distances: FloatArray) -> list[FloatArray]:
    """Returns each curve up to its point with the smallest of the `distances`."""
    return [curve[: last + 1] for curve, last in zip(curves, distances.argmin(axis=1))]


def _cut_at_hits(
    geometry: Geometry, curves: FloatArray, hits: Hits, hit_points: FloatArray
) -> list[FloatArray]:
    """Returns each curve up to where it crosses the plane of a hit, near to that hit."""
    planes, (_, axes) = (
        geometry.planes[hits.plane],
        flat_frames(geometry.planes, hits.plane, hits.u),
    )
    offset = np.einsum("nij,nkj->nki", axes, curves - hit_points[:, None])
    in_plane = np.hypot(offset[..., U], offset[..., V] * (planes["coordinates"][:, None] == 2))
    return _cut_at_minimum(curves, np.abs(offset[..., W]) + IN_PLANE_WEIGHT * in_plane)


def _production_points(event: Events, track_count: int) -> FloatArray:
    """Returns for each track the position of the decay that made it, or of its vertex, or NaN."""
    points = np.full((track_count, 3), np.nan)
    for link_name, owner in ("vertextrack", "vertex"), ("daughter", "decay"):
        links, owners = Collection(event, link_name), Collection(event, owner)
        if links.columns and owners.columns:
            track, linked = links.integers("track"), owners.matrix(POSITION)[links.integers(owner)]
            is_track = track >= 0  # A daughter may be another decay.
            points[track[is_track]] = linked[is_track]
    return points
