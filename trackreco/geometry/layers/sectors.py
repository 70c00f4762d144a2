"""Recognises the sectors of a time projection chamber: long runs of close, parallel pad rows.

A geometry gives each pad row as a plane of pixels. The planes are first linked to the next one
outward. A long enough run of such links is a sector. Each edge of a row is then linked to the
nearest row of another sector, so that tracks can be followed across the borders.
"""

from functools import partial
from typing import Annotated

import numpy as np

from trackreco.core.indices import U, W
from trackreco.geometry.detector import Detector, Geometry, outward_w_signs
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.volumes import medium_at
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.formula import load
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, records, stored

INWARD, OUTWARD = range(2)  # The directions from row to row, as indices.
EDGES_PER_ROW = 4
MIN_ROWS = 20  # A sector has at least so many.
# The next row and the next sector lie within this share of a row's smaller half width.
MAX_GAP = 0.5
ANGLE_WEIGHT = 1e4  # [mm/rad] An angle between two planes counts as so much distance.
MIN_AHEAD = 0.7  # The next row lies ahead along the normal by more than this share of its distance.


class PadRow(Record):
    """The place of one plane among the pad rows. There is one for every plane of the detector."""

    sector: int  # The number of its sector, or NONE if the plane is no pad row.
    # The plane of the next row INWARD and OUTWARD, or NONE.
    next_row: Annotated[IntArray, stored(2, element=np.int64)]
    # For u and v, and for the low and the high edge, the nearest row of another sector, or NONE.
    across_border: Annotated[IntArray, stored(2, 2, element=np.int64)]
    w_sign: float  # The sign of the momentum along w, for a track that runs outward.
    inverse_x0: float  # [1/mm] 1 over the radiation length of the gas.
    xi: float  # [GeV/mm] The factor K/2 · Z/A · ρ of the gas, in Bethe's formula.


def find_pad_rows(geometry: Geometry) -> RecordArray[PadRow]:
    """Returns a `PadRow` for each plane of the geometry."""
    rows, planes = records(PadRow, len(geometry.planes)), geometry.planes
    rows["sector"] = rows["next_row"] = rows["across_border"] = NONE
    rows["w_sign"] = geometry.derived(outward_w_signs)
    pixels = np.flatnonzero((planes["kind"] == SensorKind.PIXEL) & (rows["w_sign"] != 0))
    if len(pixels) < MIN_ROWS:
        return rows
    inner, outer = pixels[_successive_planes(planes[pixels], rows["w_sign"][pixels])]
    next_row = rows["next_row"]
    next_row[inner, OUTWARD], next_row[outer, INWARD] = outer, inner
    innermost = np.arange(len(rows))  # It names the run that each plane is in.
    while (has_more := next_row[innermost, INWARD] != NONE).any():
        innermost[has_more] = next_row[innermost[has_more], INWARD]
    is_row = np.bincount(innermost)[innermost] >= MIN_ROWS
    rows["sector"][is_row] = np.unique(innermost[is_row], return_inverse=True)[1]
    if is_row.any():
        row_planes = np.flatnonzero(is_row)
        across = _rows_across_borders(planes[row_planes], rows["sector"][row_planes])
        rows["across_border"][row_planes] = np.where(across == NONE, NONE, row_planes[across])
        _fill_gas_constants(geometry.detector, rows)
    return rows


def _successive_planes(planes: RecordArray[Plane], w_signs: FloatArray) -> IntArray:
    """Returns pairs of a plane and the next outward: a row of inner planes, and one of outer.

    The next is the nearest that lies ahead, by a distance which includes the angles between their
    axes. No plane is the next of more than one.
    """
    from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

    poses = np.c_[planes["centre"], ANGLE_WEIGHT * planes["axes"][:, [U, W]].reshape(-1, 6)]
    distances, nearest = KDTree(poses).query(poses, MIN_ROWS)
    displacements = planes["centre"][nearest] - planes["centre"][:, None]
    ahead = np.einsum("nki,ni->nk", displacements, planes["axes"][:, W]) * w_signs[:, None]
    max_gaps = MAX_GAP * planes["half_size"].min(axis=1)
    follows = (ahead > MIN_AHEAD * distances) & (distances < max_gaps[:, None])
    inner = np.flatnonzero(follows.any(axis=1))
    outer, first = np.unique(nearest[inner, follows[inner].argmax(axis=1)], return_index=True)
    return np.array([inner[first], outer])


def _rows_across_borders(planes: RecordArray[Plane], sectors: IntArray) -> IntArray:
    """Returns `PadRow.across_border` as indices into these planes, by the middles of edges."""
    from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

    half_axes = planes["axes"][:, :W] * planes["half_size"][..., None]
    edges = planes["centre"][:, None, None] + half_axes[:, :, None] * [[-1], [1]]
    across, max_gaps = np.full((len(planes), 2, 2), NONE), MAX_GAP * planes["half_size"].min(axis=1)
    if np.ptp(sectors) == 0:
        return across
    make_tree = partial(KDTree, balanced_tree=False, compact_nodes=False)
    all_edges = make_tree(edges.reshape(-1, 3))
    for own in np.split(np.argsort(sectors, kind="stable"), np.cumsum(np.bincount(sectors))[:-1]):
        # Only the rows around a sector are searched, so that more sectors cost no more for each.
        middle = edges[own].mean(axis=(0, 1, 2))
        reach = np.linalg.norm(edges[own] - middle, axis=-1).max() + max_gaps[own].max()
        around = np.unique(np.array(all_edges.query_ball_point(middle, reach)) // EDGES_PER_ROW)
        if len(others := around[sectors[around] != sectors[own[0]]]):
            distances, nearest_edges = make_tree(edges[others].reshape(-1, 3)).query(edges[own])
            nearest_rows = others[nearest_edges // EDGES_PER_ROW]
            across[own] = np.where(distances < max_gaps[own, None, None], nearest_rows, NONE)
    return across


@kernel
def _fill_gas_constants(detector: Detector, rows: RecordArray[PadRow]) -> None:
    """Writes to `rows`, which has one record for each plane, the medium at that plane's centre."""
    for row, plane in zip(rows, detector.planes):
        gas = medium_at(detector.volumes, detector.planes, load(plane.centre))
        row.inverse_x0, row.xi = gas.inverse_x0, gas.xi
