"""Recognises drift chambers, which are parallel layers of wires that lie close together."""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import W
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE, offsets_from_parents

MAX_LAYER_DISTANCE = 3.0  # [cells] The centres of neighbouring layers are closer than this.
MIN_PARALLEL_COSINE = 0.9999  # The cosine between their normals is larger than this.
MAX_CHAMBER_LAYERS = 8  # A group of more layers is divided into several chambers.


class Chambers(NamedTuple):
    """The chambers of a detector. Any other sensor that tracks cross is a chamber by itself."""

    chamber_of: IntArray  # The chamber of each plane, or NONE if it is in none.
    offsets: IntArray  # Chamber k has `layers[offsets[k] : offsets[k + 1]]`.
    layers: IntArray  # The planes of each chamber, in order along the normal of its first.


def find_chambers(geometry: Geometry) -> Chambers:
    """Groups the sensors into chambers.

    Two layers are neighbours if they are parallel and within a few cells of each other. Layers that
    a chain of neighbours joins form a group, which is one chamber unless it has too many.
    """
    from scipy.sparse import coo_array, csgraph  # They are slow to import, and seldom needed.
    from scipy.spatial import KDTree

    if geometry.has_lines:
        raise InputError(f"the wires of '{geometry.name}' do not lie in planar chambers")
    all_planes = geometry.planes
    sensors = np.flatnonzero(
        (all_planes["coordinates"] > 0) & (all_planes["kind"] != SensorKind.ORIGIN)
    )
    planes = all_planes[sensors]
    centres, normals = planes["centre"], planes["axes"][:, W]
    reach = MAX_LAYER_DISTANCE * np.maximum(planes["pitch"], planes["depth"])
    a, b = KDTree(centres).query_pairs(reach.max(), output_type="ndarray").T
    linked = np.linalg.norm(centres[a] - centres[b], axis=1) < np.minimum(reach[a], reach[b])
    linked &= np.abs((normals[a] * normals[b]).sum(axis=1)) > MIN_PARALLEL_COSINE
    links = coo_array((np.ones(linked.sum()), (a[linked], b[linked])), (len(planes),) * 2)
    group = csgraph.connected_components(links, directed=False)[1]

    # Sort each group along the normal of its first layer, and cut it into the fewest equal parts.
    first_of_group = np.unique(group, return_index=True)[1][group]
    order = np.lexsort(((centres * normals[first_of_group]).sum(axis=1), group))
    group_size = np.bincount(group)[group[order]]
    rank_in_group = (
        np.arange(len(order)) - offsets_from_parents(group, group.max() + 1)[group[order]]
    )
    part_count = -(-group_size // MAX_CHAMBER_LAYERS)  # It rounds up.
    part = rank_in_group * part_count // group_size
    chamber = np.unique(group[order] * len(order) + part, return_inverse=True)[1]
    chamber_of = np.full(len(all_planes), NONE)
    chamber_of[sensors[order]] = chamber
    return Chambers(chamber_of, offsets_from_parents(chamber, chamber[-1] + 1), sensors[order])
