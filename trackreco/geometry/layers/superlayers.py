"""Sorts chambers into superlayers, which a track crosses one after another.

The chambers of a superlayer are about equally far from the source, and do not hide each other. So
a track crosses at most one of them, as it does the sectors of a spectrometer.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import W
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.chambers import Chambers, find_chambers
from trackreco.geometry.surfaces.planes import CORNER_SIGNS, Plane
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.records import RecordArray

MAX_CHAMBERS = 2000  # The most that the finders which use superlayers take.
SUPERLAYER_DEPTH = 0.05  # Its largest depth, over its distance from the source. It is empirical.
# Points on the diagonals of a chamber, in units of its half size.
_SAMPLE_POINTS = np.vstack([(0, 0), *(fraction * CORNER_SIGNS for fraction in (0.3, 0.6, 0.9))])


class Superlayers(NamedTuple):
    """The chambers of a detector, in superlayers from the source outward."""

    chambers: Chambers  # The layers of every chamber.
    middle_planes: IntArray  # For each chamber, the plane of its middle layer.
    chambers_of: list[IntArray]  # For each superlayer, its chambers.

    @property
    def superlayer_count(self) -> int:
        """Returns the number of superlayers."""
        return len(self.chambers_of)

    def planes_of(self, superlayer: int) -> IntArray:
        """Returns the planes of all the chambers of a superlayer."""
        return np.flatnonzero(np.isin(self.chambers.chamber_of, self.chambers_of[superlayer]))

    def coordinates(self, geometry: Geometry, superlayer: int) -> float:
        """Returns how many coordinates a track measures in a superlayer, on average."""
        total = geometry.planes["coordinates"][self.planes_of(superlayer)].sum()
        return float(total / len(self.chambers_of[superlayer]))


def too_many_chambers(geometry: Geometry) -> str | None:
    """Returns a message if a detector has more than MAX_CHAMBERS chambers, or else None."""
    count = len(geometry.derived(find_chambers).offsets) - 1
    if count > MAX_CHAMBERS:
        return f"it has {count:,} chambers, and the limit is {MAX_CHAMBERS:,}"
    return None


def find_superlayers(geometry: Geometry) -> Superlayers:
    """Goes through the chambers by distance, and adds each to the last superlayer or a new one."""
    chambers = geometry.derived(find_chambers)
    middle_planes = chambers.layers[(chambers.offsets[:-1] + chambers.offsets[1:]) // 2]
    planes, stack = geometry.planes[middle_planes], geometry.stack
    offsets = planes["centre"] - geometry.source
    distances = offsets @ stack.axes[W] if stack else np.linalg.norm(offsets, axis=1)
    superlayers = list[list[int]]()
    for chamber in np.argsort(distances.round(6), kind="stable"):
        last = superlayers[-1] if superlayers else []
        max_depth = SUPERLAYER_DEPTH * abs(distances[chamber])
        is_near = last and distances[chamber] - distances[last[0]] < max_depth
        if is_near and not _are_in_line(geometry, planes[last], planes["centre"][[chamber]]).any():
            last.append(chamber)
        else:
            superlayers.append([chamber])
    return Superlayers(chambers, middle_planes, [np.array(each) for each in superlayers])


def _are_in_line(geometry: Geometry, planes: RecordArray[Plane], points: FloatArray) -> BoolArray:
    """Returns for each plane and point whether the ray from the source through it meets the plane.

    The indices of the sums are p for planes, n for points, and e for edges.
    """
    directions = np.einsum("pij,nj->pni", planes["axes"], points - geometry.source)
    source = np.einsum("pij,pj->pi", planes["axes"], geometry.source - planes["centre"])[:, None]
    # An edge is normal·(u, v) ≤ limit.
    edge_normals, edge_limits = planes["edges"][..., :-1], planes["edges"][:, None, :, -1]
    with np.errstate(all="ignore"):
        ray_lengths = -source[..., W:] / directions[..., W:]
        local = (source + directions * ray_lengths)[..., :W]
        beyond_edges = np.einsum("pei,pni->pne", edge_normals, local) - edge_limits
        inside = (np.abs(local) <= planes["half_size"][:, None]).all(axis=-1)
        inside &= (beyond_edges <= 0).all(axis=-1)
    return np.array(inside & (ray_lengths[..., 0] > 0))


def chambers_behind(
    geometry: Geometry, superlayers: Superlayers, chamber: int, superlayer: int
) -> IntArray:
    """Returns the chambers of a later superlayer that this one hides, or else the nearest."""
    later = superlayers.chambers_of[superlayer]
    front = geometry.planes[superlayers.middle_planes[[chamber]]]
    backs = geometry.planes[superlayers.middle_planes[later]]
    points = front["centre"] + (_SAMPLE_POINTS * front["half_size"]) @ front["axes"][0, :W]
    points = points[_are_in_line(geometry, front, points)[0]]  # The chamber may be no rectangle.
    is_behind = _are_in_line(geometry, backs, points).any(axis=1)
    is_behind |= _are_in_line(geometry, front, backs["centre"])[0]
    if not is_behind.any():
        is_behind[np.linalg.norm(backs["centre"] - front["centre"], axis=1).argmin()] = True
    return np.array(later[is_behind])
