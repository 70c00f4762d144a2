"""Where hits lie in space, and how their sensors are turned there.

All of it comes from `global_positions`, so it holds for any shape of surface.
"""

from typing import NamedTuple

import numpy as np

from trackreco.event_model.hits import Hits, global_positions
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray

STEP = 0.01  # [mm] Over so short a step, any surface is flat.


class HitFrames(NamedTuple):
    """A row for each of some hits."""

    position: FloatArray  # [mm] Where it is. That of a strip or a wire is the middle.
    u_axis: FloatArray  # The unit vector along which u grows, or 0 if u does not move the hit.
    v_axis: FloatArray  # The unit vector along which v grows, as do a strip and a wire.
    normal: FloatArray  # The unit normal of the surface, or 0 if that is a line.
    is_point: BoolArray  # Whether it measures both u and v.


def unit_vectors(vectors: FloatArray) -> FloatArray:
    """Returns each row divided by its length. A row of zeros stays as it is."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.array(vectors / np.where(lengths > 0, lengths, 1.0))


def hit_frames(geometry: Geometry, hits: Hits) -> HitFrames:
    """Returns the frame of each hit."""
    planes = geometry.planes
    position = global_positions(hits, planes)
    u_axis = unit_vectors(global_positions(hits._replace(u=hits.u + STEP), planes) - position)
    v_axis = unit_vectors(global_positions(hits._replace(v=hits.v + STEP), planes) - position)
    normal = unit_vectors(np.cross(u_axis, v_axis))
    return HitFrames(position, u_axis, v_axis, normal, planes["coordinates"][hits.plane] == 2)


def frames_at(geometry: Geometry, planes: IntArray, u: FloatArray, v: FloatArray) -> HitFrames:
    """Returns the frames at these points of the planes with these indices."""
    absent = np.zeros(0)
    return hit_frames(geometry, Hits(planes, u, v, absent, absent, absent, absent, absent, 0.0))
