"""Recognises chambers: parallel layers of wires that lie close together."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.events import grouped
from trackreco.jit import Array

REACH = 3.0  # cells between the centres of neighbouring layers
LEAST_COSINE = 0.9999  # between their normals
MOST_LAYERS = 8


class Chambers(NamedTuple):
    """Any other sensor that tracks cross is a chamber by itself."""

    of_plane: Array  # −1 for a plane that is in none
    offsets: Array  # of each chamber's `layers`
    layers: Array  # planes, in order along the normal of the first


def find_chambers(geometry: Geometry) -> Chambers:
    from scipy.sparse import coo_array, csgraph  # slow to import, and seldom needed
    from scipy.spatial import KDTree

    all_planes = geometry.planes
    sensors = np.flatnonzero((all_planes["coordinates"] > 0) & (all_planes["kind"] != Kind.ORIGIN))
    planes = all_planes[sensors]
    centres, normals = planes["centre"], planes["axes"][:, 2]
    reach = REACH * np.maximum(planes["pitch"], planes["depth"])
    a, b = KDTree(centres).query_pairs(reach.max(), output_type="ndarray").T
    close = np.linalg.norm(centres[a] - centres[b], axis=1) < np.minimum(reach[a], reach[b])
    close &= np.abs((normals[a] * normals[b]).sum(axis=1)) > LEAST_COSINE
    links = coo_array((np.ones(close.sum()), (a[close], b[close])), (len(planes),) * 2)
    group = csgraph.connected_components(links, directed=False)[1]
    leader = np.unique(group, return_index=True)[1][group]
    order = np.lexsort(((centres * normals[leader]).sum(axis=1), group))
    sizes = np.bincount(group)[group[order]]
    rank = np.arange(len(order)) - grouped(group, group.max() + 1)[group[order]]
    part = rank * -(-sizes // MOST_LAYERS) // sizes
    chamber = np.unique(group[order] * len(order) + part, return_inverse=True)[1]
    of_plane = np.full(len(all_planes), -1)
    of_plane[sensors[order]] = chamber
    return Chambers(of_plane, grouped(chamber, chamber[-1] + 1), sensors[order])
