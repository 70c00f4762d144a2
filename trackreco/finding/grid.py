"""Sorts the hits of each plane into cells, so that a search costs the same at any density."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.hits import Hits
from trackreco.jit import Array, Record, kernel, records, routine

PER_CELL = 1.5  # hits, on average

# The part of one plane that has hits in one event. Its cells run along v, and then along u.
PATCH = np.dtype(
    [
        *[("low", "f8", 2), ("scale", "f8", 2), ("counts", "i4", 2)],
        *[("first_cell", "i4"), ("hits", "i4")],
    ]
)


class Grid(NamedTuple):
    hits: Hits  # by event, plane, cell and place
    patches: Array  # for each event and plane
    cells: Array  # offsets into the hits
    taken: Array  # whether a track has the hit
    density: Array  # of the free hits around each, for each mm or mm²


@routine
def _bin(patch: Record, axis: int, x: float) -> int:
    place = (x - patch.low[axis]) * patch.scale[axis]
    return int(min(place, patch.counts[axis] - 1)) if place > 0 else 0


@routine
def columns_near(patch: Record, u: float, reach: float) -> range:
    return range(_bin(patch, 0, u - reach), _bin(patch, 0, u + reach) + (patch.hits > 0))


@routine
def hits_near(grid: Grid, patch: Record, column: int, v: float, reach: float) -> range:
    first = patch.first_cell + column * patch.counts[1]
    low, high = first + _bin(patch, 1, v - reach), first + _bin(patch, 1, v + reach)
    return range(grid.cells[low], grid.cells[high + 1])


@routine
def hits_of(grid: Grid, patch: Record) -> range:
    return range(grid.cells[patch.first_cell], grid.cells[patch.first_cell] + patch.hits)


@routine
def _lay_out(patch: Record, plane: Record) -> int:
    """`scale` comes as the highest u and v. Returns the number of cells."""
    for axis in range(2):
        low = max(patch.low[axis], -plane.half[axis])
        high = min(patch.scale[axis], plane.half[axis])
        patch.low[axis], patch.scale[axis] = low, max(high - low, 10 * plane.sigma[axis])
    cells = max(patch.hits / PER_CELL, 1.0)
    square = np.sqrt(cells * patch.scale[0] / patch.scale[1]) if plane.coordinates == 2 else cells
    patch.counts[0] = min(max(square, 1.0), cells)
    patch.counts[1] = cells / patch.counts[0] if plane.coordinates == 2 else 1
    for axis in range(2):
        patch.scale[axis] = patch.counts[axis] / patch.scale[axis]
    return int(patch.counts[0] * patch.counts[1])


@routine
def _cell_of(patch: Record, hits: Hits, hit: int) -> int:
    column = _bin(patch, 0, hits.u[hit])
    return int(patch.first_cell + column * patch.counts[1] + _bin(patch, 1, hits.v[hit]))


@routine
def _key(hits: Hits, hit: int) -> tuple[float, float, float]:
    return hits.u[hit], hits.v[hit], hits.t[hit] if len(hits.t) else 0.0


@kernel
def _sort(
    planes: Array, hits: Hits, offsets: Array, patches: Array, cells: Array, order: Array
) -> None:
    total = 0
    for event in range(len(patches)):
        own, first = range(offsets[event], offsets[event + 1]), total
        for hit in own:
            patch = patches[event, hits.plane[hit]]
            for axis, x in enumerate((hits.u[hit], hits.v[hit])):
                patch.low[axis] = min(patch.low[axis], x) if patch.hits else x
                patch.scale[axis] = max(patch.scale[axis], x) if patch.hits else x
            patch.hits += 1
        for index, patch in enumerate(patches[event]):
            patch.first_cell = total
            total += _lay_out(patch, planes[index]) if patch.hits else 0
        for hit in own:
            cells[_cell_of(patches[event, hits.plane[hit]], hits, hit) + 1] += 1
        start = offsets[event]
        for cell in range(first, total):  # each entry moves from its cell's start to its end
            start, cells[cell + 1] = start + cells[cell + 1], start
        for hit in own:
            cell = _cell_of(patches[event, hits.plane[hit]], hits, hit) + 1
            order[cells[cell]] = hit
            cells[cell] += 1
    for cell in range(total):
        for i in range(cells[cell] + 1, cells[cell + 1]):
            hit = order[i]
            while i > cells[cell] and _key(hits, hit) < _key(hits, order[i - 1]):
                order[i], i = order[i - 1], i - 1
            order[i] = hit


def make_grid(planes: Array, hits: Hits, offsets: Array) -> tuple[Grid, Array]:
    """The grid, and the place that each of its hits had before."""
    count, events = len(hits.u), len(offsets) - 1
    patches = records(PATCH, events * len(planes)).reshape(events, len(planes))
    cells, order = np.zeros(count + 2, np.int32), np.empty(count, np.int32)
    _sort(planes, hits, offsets, patches, cells, order)
    taken, density = np.zeros(count, bool), np.zeros(count, np.float32)
    return Grid(hits.only(order), patches, cells, taken, density), order


@routine
def _measure(grid: Grid, patch: Record, plane: Record) -> None:
    free = 0
    for hit in hits_of(grid, patch):
        free += not grid.taken[hit]
    is_pixel, (columns, rows) = plane.coordinates == 2, patch.counts
    overall = max(free, 1) / (2 * plane.half[0] * (2 * plane.half[1] if is_pixel else 1.0))
    per_cell, reach = patch.scale[0] * (patch.scale[1] if is_pixel else 1.0), 1 if is_pixel else 2
    for cell in range(columns * rows):
        column, row = divmod(cell, rows)
        low, high, free, size = max(row - 1, 0), min(row + 2, rows), 0, 0
        for other in range(max(column - reach, 0), min(column + reach + 1, columns)):
            first = patch.first_cell + other * rows
            for hit in range(grid.cells[first + low], grid.cells[first + high]):
                free += not grid.taken[hit]
            size += high - low
        # Two hits set the bounds of a patch, so they say nothing of its density.
        for hit in range(
            grid.cells[patch.first_cell + cell], grid.cells[patch.first_cell + cell + 1]
        ):
            grid.density[hit] = max(overall, (free - 2) * per_cell / size)


@kernel
def measure_density(grid: Grid, planes: Array) -> None:
    for patches in grid.patches:
        for index, patch in enumerate(patches):
            if patch.hits and planes[index].coordinates:
                _measure(grid, patch, planes[index])
