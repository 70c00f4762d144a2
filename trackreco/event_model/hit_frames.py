"""Where hits lie in space, and how their sensors are turned there."""

from typing import NamedTuple

from trackreco.core.indices import U, V, W
from trackreco.event_model.hits import Hits
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.hit_coordinates import strip_directions, surface_coordinates
from trackreco.geometry.surfaces.shapes import face_tracks, flat_frames, points_on
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray


class HitFrames(NamedTuple):
    """A row for each of some hits."""

    position: FloatArray  # [mm] Where it is. That of a strip or a wire is the middle.
    u_axis: FloatArray  # The unit vector along which u grows, or 0 if u does not move the hit.
    v_axis: FloatArray  # The unit vector along which v grows, as do a strip and a wire.
    normal: FloatArray  # The unit normal of the surface, or 0 if that is a line.
    is_point: BoolArray  # Whether it measures both u and v.


def hit_frames(geometry: Geometry, hits: Hits) -> HitFrames:
    """Returns the frame of each hit."""
    return sensor_frames(geometry, hits.plane, hits.u, hits.v)


def sensor_frames(geometry: Geometry, indices: IntArray, u: FloatArray, v: FloatArray) -> HitFrames:
    """Returns the frames of hits with these u and v, on the sensors with these indices."""
    planes = geometry.planes
    sine, cosine = strip_directions(planes, indices, u).T[..., None]
    u, v = surface_coordinates(planes, indices, u, v)
    axes, has_u = flat_frames(planes, indices, u).axes, ~face_tracks(planes)[indices, None]
    return HitFrames(
        points_on(planes, indices, u, v),
        (axes[:, U] * cosine - axes[:, V] * sine) * has_u,
        axes[:, U] * sine + axes[:, V] * cosine,
        axes[:, W] * has_u,
        planes["coordinates"][indices] == 2,
    )
