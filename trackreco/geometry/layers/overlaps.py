"""Finds the first of some nearly parallel planes that covers an earlier one, in linear time.

Each plane is entered into the cells of a grid that it reaches, and only planes that share a cell
are compared. All planes are in the frame of their stack, so their normals are roughly along z.
"""

import numpy as np

from trackreco.core.indices import U, W, X, Y, Z
from trackreco.geometry.surfaces.placement import rotation_matrix
from trackreco.geometry.surfaces.planes import Plane, plane_corners
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import offsets_from_counts
from trackreco.numerics.records import RecordArray

MAX_CELLS_PER_PLANE = 8  # The grid is made coarser until planes reach no more cells on average.
MAX_GRID_SIDE = 2**30  # The most cells along one axis, so that a cell's number fits 64 bits.
MAX_IN_ONE_CELL = 8  # So few planes need no grid.


def count_without_overlap(planes: RecordArray[Plane], max_share: float) -> int:
    """Returns how many planes precede the first that shares over `max_share` with one before."""
    corners, count = plane_corners(planes), len(planes)
    centres, axes, half_sizes = planes["centre"], planes["axes"], planes["half_size"]
    cells, members = _grid_entries(planes)
    # Each round compares every entry with the one that stands `gap` places before it in its cell.
    entries, gap = np.arange(len(cells)), 0
    while len(entries):
        gap += 1
        entries = entries[(entries >= gap) & (members[entries] < count)]
        entries = entries[cells[entries] == cells[entries - gap]]
        later, earlier = members[entries], members[entries - gap]
        local = (corners[earlier] - centres[later, None]) @ axes[later, :W].swapaxes(1, 2)
        shares = _shared_area(local, half_sizes[later])
        count = int(later[~(shares <= max_share)].min(initial=count))
    return count


def _shared_area(corners: FloatArray, half_sizes: FloatArray) -> FloatArray:
    """Returns the overlap of each plane with another, as a share of the smaller of the two.

    The other counts as the bounding box of its `corners`, which are in this plane's u and v.
    """
    a, b, c, d = corners.swapaxes(0, 1)  # NumPy is slow to reduce along a short axis.
    low = np.minimum(np.minimum(a, b), np.minimum(c, d))
    high = np.maximum(np.maximum(a, b), np.maximum(c, d))
    shared = (np.minimum(high, half_sizes) - np.maximum(low, -half_sizes)).clip(0)
    areas = np.minimum(np.multiply(*(high - low).T), 4 * np.multiply(*half_sizes.T))
    return np.array(np.multiply(*shared.T) / areas)


def _grid_entries(planes: RecordArray[Plane]) -> tuple[IntArray, IntArray]:
    """Returns a cell and a plane for each cell that a plane reaches, sorted by both in turn."""
    if len(planes) <= MAX_IN_ONE_CELL:
        return np.zeros(len(planes), np.int64), np.arange(len(planes))
    low, high = _footprints(planes)
    low, high = low - low.min(axis=0), high - low.min(axis=0)
    pitch = np.maximum(np.median(high - low, axis=0), high.max(axis=0) / MAX_GRID_SIDE)
    while (high // pitch - low // pitch + 1).prod(axis=1).mean() > MAX_CELLS_PER_PLANE:
        pitch *= 2
    first = (low // pitch).astype(np.int64)
    spans = (high // pitch).astype(np.int64) - first + 1
    counts = spans.prod(axis=1)
    members = np.repeat(np.arange(len(planes)), counts)
    x, y = np.divmod(
        np.arange(len(members)) - offsets_from_counts(counts)[members], spans[members, Y]
    )
    cells = (first[members, X] + x) * 2 * MAX_GRID_SIDE + first[members, Y] + y
    order = np.argsort(cells, kind="stable")
    return cells[order], members[order]


def _footprints(planes: RecordArray[Plane]) -> tuple[FloatArray, FloatArray]:
    """Returns the corners of a rectangle for each plane, which meet if two planes overlap at all.

    The rectangles lie across z, and are turned as the first plane is. Let the centre of plane j lie
    at a u + b v + h w from that of plane i. They overlap only if (|a|, |b|) is below the half size
    of i plus the half extent of j along u and v. Their distance in z then bounds |h|, and all three
    bound their distance across z.
    """
    u = planes["axes"][0, U]
    turn = rotation_matrix((0, 0, 1), np.arctan2(u[Y], u[X]))
    centres, axes = planes["centre"] @ turn, np.abs(planes["axes"] @ turn)
    slopes = axes[:, W, :Z] / axes[:, W, Z:]
    # For each of u and v, how far across z a step along it leads, with the way back along w.
    across = axes[:, :W, :Z] + axes[:, :W, Z:] * slopes[:, None]
    as_i = np.einsum("na,nax->nx", planes["half_size"], across) + slopes * np.ptp(centres[:, Z])
    half_extents = np.einsum("na,nak->nk", planes["half_size"], axes[:, :W])
    as_j = half_extents @ (axes[:, :W].swapaxes(1, 2) @ across).max(axis=0)
    reach = np.maximum(as_i, as_j)
    return centres[:, :Z] - reach, centres[:, :Z] + reach
