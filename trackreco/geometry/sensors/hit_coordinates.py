"""Where on its surface a hit lies, and how its strip or wire runs there.

For most sensors a hit's u and v are those of the surface. On a fan, u is an arc about the focus,
and v counts along the strip. This is the switch between the two, for arrays of hits.
"""

import numpy as np

from trackreco.geometry.sensors.fan_strips import arcs_of_strips, points_on_strips
from trackreco.geometry.surfaces.planes import INNER_RADIUS, MIN_EDGE_COSINE, OUTER_RADIUS, Plane
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.records import RecordArray


def surface_coordinates(
    planes: RecordArray[Plane], indices: IntArray, u: FloatArray, v: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns the u and the v on their surfaces of hits that have these."""
    if (on_fan := planes["fan_radius"][indices] > 0).any():
        u, v = u.copy(), v.copy()
        u[on_fan], v[on_fan] = points_on_strips(planes[indices[on_fan]], u[on_fan], v[on_fan])
    return u, v


def measured_u(
    planes: RecordArray[Plane], indices: IntArray, u: FloatArray, v: FloatArray
) -> FloatArray:
    """Returns the u of the hits that these points of their surfaces give."""
    if (on_fan := planes["fan_radius"][indices] > 0).any():
        u = u.copy()
        u[on_fan] = arcs_of_strips(planes[indices[on_fan]], u[on_fan], v[on_fan])
    return u


def strip_directions(planes: RecordArray[Plane], indices: IntArray, u: FloatArray) -> FloatArray:
    """Returns the unit vector, in the u and v of its surface, along which each hit's v grows."""
    radii = planes["fan_radius"][indices]
    angles = u / np.where(radii > 0, radii, np.inf)
    return np.stack([np.sin(angles), np.cos(angles)], axis=1)


def strip_ends(planes: RecordArray[Plane], indices: IntArray, u: FloatArray) -> FloatArray:
    """Returns a row of the lowest and the highest v of the strip or the wire at each hit's u.

    An edge n·x ≤ c ends it on the side to which n points. A fan begins at its focus, and lies
    within its ring, whose centre is taken to be the focus.
    """
    starts = np.column_stack(surface_coordinates(planes, indices, u, np.zeros(len(u))))
    along, planes = strip_directions(planes, indices, u), planes[indices]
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
