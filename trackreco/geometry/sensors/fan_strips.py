"""Strips that fan out from a focus, as those of a disc do from its centre.

A hit's u is an arc on the circle of the fan's radius R about the focus, from the v axis towards the
u axis. Its strip is the ray at the angle φ = u/R. The plane's own u and v stay Cartesian.
"""

import numpy as np

from trackreco.core.indices import U, V
from trackreco.core.schema import Length, Positive, StrictModel
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray


class FanEntry(StrictModel):
    """The `fan` of a strip sensor."""

    radius: Positive[Length]
    """The distance from the focus at which a hit's u and its resolution are measured."""
    focus: tuple[Length, Length] = (0, 0)
    """The u and v of the point at which the strips would meet."""


@routine
def arc_of_strip(plane: Plane, u: float, v: float) -> float:
    """Returns the u of the hit that a point of a fan gives, within ±π R."""
    return float(plane.fan_radius * np.arctan2(u - plane.fan_focus[U], v - plane.fan_focus[V]))


def arcs_of_strips(fans: RecordArray[Plane], u: FloatArray, v: FloatArray) -> FloatArray:
    """Returns `arc_of_strip` for a point on each of some fans."""
    focus_u, focus_v = fans["fan_focus"].T
    return np.array(fans["fan_radius"] * np.arctan2(u - focus_u, v - focus_v))


def points_on_strips(
    fans: RecordArray[Plane], arcs: FloatArray, along: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns the u and the v on each plane that lie so far along a strip, beyond the radius R."""
    angles, distances = arcs / fans["fan_radius"], fans["fan_radius"] + along
    focus_u, focus_v = fans["fan_focus"].T
    return focus_u + distances * np.sin(angles), focus_v + distances * np.cos(angles)
