"""Sorts the hits of each plane into cells, so that a search costs the same at any density.

In each event, the rectangle that holds a plane's hits is its patch. A patch is divided into
columns along u, and each column into cells along v, so that a cell has one or two hits on average.
A strip sensor has one cell in each column. The hits are stored cell after cell, and so those in a
search window are one contiguous range for each column:

    for column in columns_near(patch, u, reach_u):
        for hit in hits_near(hit_index, patch, column, v, reach_v):
            ...
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import U, V
from trackreco.event_model.hits import Hits
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Float32,
    Int32,
    Record,
    RecordArray,
    RecordTable,
    Vector2,
    record_table,
    stored,
)

HITS_PER_CELL = 1.5  # The mean occupancy for which cells are sized. It is empirical.
MIN_PATCH_SIZE = 10  # [resolutions] It gives a size to a patch whose hits coincide.
BOUNDING_HITS = 2  # So many hits set the bounds of a patch, and so say nothing of its density.


class PlanePatch(Record):
    """The part of one plane that has hits in one event, and its division into cells."""

    low: Vector2  # [mm] The lowest u and v.
    cells_per_mm: Vector2  # [1/mm] The inverse size of a cell along u and v.
    # The number of columns, which are counted along u, and of cells in each, along v.
    divisions: Annotated[IntArray, stored(2, element=np.int32)]
    first_cell: Int32  # The index of its first cell. The others follow, column after column.
    hit_count: Int32  # How many hits it has.
    free_share: Float32  # The share of those that were free when `measure_density` last ran.


class HitIndex(NamedTuple):
    """The hits of some events, sorted for searches, and what a finder notes about each."""

    hits: Hits  # They are sorted by event, plane and cell, and within a cell by u, v and time.
    patches: RecordTable[PlanePatch]  # A row for each event, and a column for each plane.
    cell_offsets: IntArray  # Cell c has the hits from cell_offsets[c] up to cell_offsets[c + 1].
    taken: BoolArray  # Whether a track has the hit. The other hits are free.
    density: FloatArray  # [1/mm for strips, 1/mm² for pixels] Of the free hits around each hit.


@routine
def _bin(patch: PlanePatch, axis: int, x: float) -> int:
    """Returns the bin of x along U or V. A point outside the patch gets the nearest bin."""
    place = (x - patch.low[axis]) * patch.cells_per_mm[axis]
    return int(min(place, patch.divisions[axis] - 1)) if place > 0 else 0


@routine
def columns_near(patch: PlanePatch, u: float, reach: float) -> range:
    """Returns the columns that cover u ± reach, or none if the patch has no hits."""
    first, last = _bin(patch, U, u - reach), _bin(patch, U, u + reach)  # Both 0 without hits.
    return range(first, last + (1 if patch.hit_count > 0 else 0))


@routine
def hits_near(hit_index: HitIndex, patch: PlanePatch, column: int, v: float, reach: float) -> range:
    """Returns the hits in those cells of a column that cover v ± reach. Some may lie beyond it."""
    first_cell = patch.first_cell + column * patch.divisions[V]
    low, high = first_cell + _bin(patch, V, v - reach), first_cell + _bin(patch, V, v + reach)
    return range(hit_index.cell_offsets[low], hit_index.cell_offsets[high + 1])


@routine
def hits_on_plane(hit_index: HitIndex, patch: PlanePatch) -> range:
    """Returns all the hits of a patch."""
    first = hit_index.cell_offsets[patch.first_cell]
    return range(first, first + patch.hit_count)


def make_hit_index(
    planes: RecordArray[Plane], hits: Hits, offsets: IntArray
) -> tuple[HitIndex, IntArray]:
    """Returns the index of these hits, and for each of its hits the row that it has in `hits`.

    The `offsets` give each event's range of hits. All hits start free, and their density is zero
    until `measure_density` is called.
    """
    count, events = len(hits.u), len(offsets) - 1
    patches = record_table(PlanePatch, events, len(planes))
    # There are no more cells than hits. An empty patch's `first_cell` may be one beyond those.
    cell_offsets, order = np.zeros(count + 2, np.int32), np.empty(count, np.int32)
    _sort_into_cells(
        planes, hits, offsets, np.empty((len(planes), 2)), patches, cell_offsets, order
    )
    taken, density = np.zeros(count, bool), np.zeros(count, np.float32)
    return HitIndex(hits.select(order), patches, cell_offsets, taken, density), order


@kernel
def _sort_into_cells(
    planes: RecordArray[Plane],
    hits: Hits,
    offsets: IntArray,
    highest: FloatArray,
    patches: RecordTable[PlanePatch],
    cell_offsets: IntArray,
    order: IntArray,
) -> None:
    """Fills `patches`, `cell_offsets` and `order` by a counting sort of each event.

    `patches` and `cell_offsets` must be zero at first. `order` gets the rows of `hits`, cell after
    cell. `highest` is a workspace, for the highest u and v of the hits on each plane.
    """
    cell_count = 0
    for event in range(len(patches)):
        event_patches, event_hits = patches[event], range(offsets[event], offsets[event + 1])
        for hit in event_hits:
            _enclose(event_patches[hits.plane[hit]], highest[hits.plane[hit]], hits, hit)
        first_cell = cell_count
        for plane, patch in enumerate(event_patches):
            patch.first_cell = cell_count
            if patch.hit_count:
                cell_count += _divide(patch, highest[plane], planes[plane])
        # The entry after a cell first counts its hits. It is then set to the cell's start, and
        # moves to its end as the hits are put in place.
        for hit in event_hits:
            cell_offsets[_cell_of(event_patches[hits.plane[hit]], hits, hit) + 1] += 1
        start = offsets[event]
        for cell in range(first_cell, cell_count):
            hits_in_cell = cell_offsets[cell + 1]
            cell_offsets[cell + 1] = start
            start += hits_in_cell
        for hit in event_hits:
            cell = _cell_of(event_patches[hits.plane[hit]], hits, hit)
            order[cell_offsets[cell + 1]] = hit
            cell_offsets[cell + 1] += 1
    for cell in range(cell_count):
        _sort_cell(hits, order, cell_offsets[cell], cell_offsets[cell + 1])


@routine
def _enclose(patch: PlanePatch, highest: FloatArray, hits: Hits, hit: int) -> None:
    """Counts a hit, and widens the patch's lowest and `highest` u and v to enclose it."""
    for axis, x in enumerate((hits.u[hit], hits.v[hit])):
        patch.low[axis] = min(patch.low[axis], x) if patch.hit_count else x
        highest[axis] = max(highest[axis], x) if patch.hit_count else x
    patch.hit_count += 1


@routine
def _clip_to_plane(patch: PlanePatch, highest: FloatArray, plane: Plane, axis: int) -> float:
    """Clips a patch to its plane along U or V. Returns its size in mm, MIN_PATCH_SIZE at least."""
    patch.low[axis] = max(patch.low[axis], -plane.half_size[axis])
    high = min(highest[axis], plane.half_size[axis])
    return float(max(high - patch.low[axis], MIN_PATCH_SIZE * plane.sigma[axis]))


@routine
def _divide(patch: PlanePatch, highest: FloatArray, plane: Plane) -> int:
    """Divides a patch into cells, which for pixels are about square. Returns their number.

    N square cells make √(N size_u / size_v) columns. The `divisions` are integers, so the numbers
    that are written to them are rounded down.
    """
    size_u = _clip_to_plane(patch, highest, plane, U)
    size_v = _clip_to_plane(patch, highest, plane, V)
    cells, is_pixel = max(patch.hit_count / HITS_PER_CELL, 1.0), plane.coordinates == 2
    columns = np.sqrt(cells * size_u / size_v) if is_pixel else cells
    patch.divisions[U] = min(max(columns, 1.0), cells)
    patch.divisions[V] = cells / patch.divisions[U] if is_pixel else 1
    patch.cells_per_mm[U] = patch.divisions[U] / size_u
    patch.cells_per_mm[V] = patch.divisions[V] / size_v
    return int(patch.divisions[U] * patch.divisions[V])


@routine
def _cell_of(patch: PlanePatch, hits: Hits, hit: int) -> int:
    """Returns the index of the cell that holds a hit."""
    column = _bin(patch, U, hits.u[hit])
    return int(patch.first_cell + column * patch.divisions[V] + _bin(patch, V, hits.v[hit]))


@routine
def _sort_key(hits: Hits, hit: int) -> tuple[float, float, float]:
    """Returns the u, v and time of a hit."""
    return hits.u[hit], hits.v[hit], hits.t[hit] if len(hits.t) else 0.0


@routine
def _sort_cell(hits: Hits, order: IntArray, first: int, stop: int) -> None:
    """Sorts the hits of one cell by insertion, so that their order in the input does not matter."""
    for i in range(first + 1, stop):
        hit, place = order[i], i
        while place > first and _sort_key(hits, hit) < _sort_key(hits, order[place - 1]):
            order[place] = order[place - 1]
            place -= 1
        order[place] = hit


@kernel
def measure_density(hit_index: HitIndex, planes: RecordArray[Plane]) -> None:
    """Sets the `density` of every hit on a sensor, from the hits that are still free."""
    for event in range(len(hit_index.patches)):
        for plane in range(len(planes)):
            patch = hit_index.patches[event, plane]
            if patch.hit_count > 0 and planes[plane].coordinates > 0:
                _measure_patch_density(hit_index, patch, planes[plane])


@routine
def _count_free(hit_index: HitIndex, hits: range) -> int:
    """Returns how many of these hits are free."""
    count = 0
    for hit in hits:
        count += 0 if hit_index.taken[hit] else 1
    return count


@routine
def _measure_patch_density(hit_index: HitIndex, patch: PlanePatch, plane: Plane) -> None:
    """Sets the density of a patch's hits, from 3 × 3 cells around a pixel or 5 around a strip.

    It is the number of free hits in those cells, less BOUNDING_HITS, over their area or width. It
    is never less than the mean density over the whole sensor, which counts at least one hit.
    """
    offsets, is_pixel = hit_index.cell_offsets, plane.coordinates == 2
    columns, rows = patch.divisions
    sensor_size = 2 * plane.half_size[U] * (2 * plane.half_size[V] if is_pixel else 1.0)
    free_count = _count_free(hit_index, hits_on_plane(hit_index, patch))
    mean_density, patch.free_share = max(free_count, 1) / sensor_size, free_count / patch.hit_count
    inverse_cell_size = patch.cells_per_mm[U] * (patch.cells_per_mm[V] if is_pixel else 1.0)
    reach = 1 if is_pixel else 2  # In columns to each side. Along v, it is one row of cells.
    for cell in range(columns * rows):
        column, row = divmod(cell, rows)
        first_row, stop_row = max(row - 1, 0), min(row + 2, rows)
        free_hits = cells = 0
        for neighbour in range(max(column - reach, 0), min(column + reach + 1, columns)):
            first = patch.first_cell + neighbour * rows
            nearby = range(offsets[first + first_row], offsets[first + stop_row])
            free_hits += _count_free(hit_index, nearby)
            cells += stop_row - first_row
        for hit in range(offsets[patch.first_cell + cell], offsets[patch.first_cell + cell + 1]):
            local_density = (free_hits - BOUNDING_HITS) * inverse_cell_size / cells
            hit_index.density[hit] = max(mean_density, local_density)
