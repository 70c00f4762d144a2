"""Recognises the sectors of a time projection chamber: long runs of close, parallel rows."""

import numpy as np

from trackreco.detector.geometry import Detector, Geometry
from trackreco.detector.sensors import Kind
from trackreco.detector.volumes import medium_at
from trackreco.events import NONE
from trackreco.finding.search import outward_of
from trackreco.formula import load
from trackreco.jit import Array, kernel, records

FEWEST_ROWS = 20
CLOSE = 0.5  # of a row's smaller half width, within which the next row and the next sector lie
PARALLEL = 1e4  # mm that a difference of 1 rad between two planes counts for

# One for each plane. Those that are no rows have the sector NONE.
ROW = np.dtype(
    [
        ("sector", "i8"),
        ("onward", "i8", 2),  # the next row inward and outward
        ("beside", "i8", (2, 2)),  # the nearest of another sector, at low and high u, and v
        ("sense", "f8"),
        ("inverse_x0", "f8"),  # of the gas
        ("xi", "f8"),
    ]
)


def find_rows(geometry: Geometry) -> Array:
    rows, planes = records(ROW, len(geometry.planes)), geometry.planes
    rows["sector"] = rows["onward"] = rows["beside"] = NONE
    rows["sense"] = geometry.derived(outward_of)
    pixels = np.flatnonzero((planes["kind"] == Kind.PIXEL) & (rows["sense"] != 0))
    if len(pixels) < FEWEST_ROWS:
        return rows
    inner, outer = pixels[_successions(planes[pixels], rows["sense"][pixels])]
    rows["onward"][inner, 1], rows["onward"][outer, 0] = outer, inner
    first = np.arange(len(rows))
    while (has_more := rows["onward"][first, 0] != NONE).any():
        first[has_more] = rows["onward"][first[has_more], 0]
    is_row = np.bincount(first)[first] >= FEWEST_ROWS
    rows["sector"][is_row] = np.unique(first[is_row], return_inverse=True)[1]
    if is_row.any():
        own = np.flatnonzero(is_row)
        rows["beside"][own] = np.append(own, NONE)[_besides(planes[own], rows["sector"][own])]
        _note_gas(geometry.detector, rows)
    return rows


def _successions(planes: Array, sense: Array) -> Array:
    """Pairs of a plane and the next outward, as two rows."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    places = np.c_[planes["centre"], PARALLEL * planes["axes"][:, ::2].reshape(-1, 6)]
    distances, near = KDTree(places).query(places, FEWEST_ROWS)
    ways = planes["centre"][near] - planes["centre"][:, None]
    ahead = np.einsum("nki,ni->nk", ways, planes["axes"][:, 2]) * sense[:, None]
    follows = (ahead > 0.7 * distances) & (distances < CLOSE * planes["half"].min(axis=1)[:, None])
    inner = np.flatnonzero(follows.any(axis=1))
    outer, first = np.unique(near[inner, follows[inner].argmax(axis=1)], return_index=True)
    return np.array([inner[first], outer])


def _besides(planes: Array, sectors: Array) -> Array:
    from scipy.spatial import KDTree

    halves = planes["axes"][:, :2] * planes["half"][..., None]
    edges = planes["centre"][:, None, None] + halves[:, :, None] * [[-1], [1]]
    beside, reach = np.full((len(planes), 2, 2), NONE), CLOSE * planes["half"].min(axis=1)
    if np.ptp(sectors) == 0:
        return beside
    for sector in np.unique(sectors):
        own, others = sectors == sector, np.flatnonzero(sectors != sector)
        tree = KDTree(edges[others].reshape(-1, 3), balanced_tree=False, compact_nodes=False)
        distances, near = tree.query(edges[own])
        beside[own] = np.where(distances < reach[own, None, None], others[near // 4], NONE)
    return beside


@kernel
def _note_gas(detector: Detector, rows: Array) -> None:
    for row, plane in zip(rows, detector.planes):
        gas = medium_at(detector.world, detector.planes, load(plane.centre))
        row.inverse_x0, row.xi = gas.inverse_x0, gas.xi
