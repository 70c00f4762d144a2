"""The points of each station in each event, sorted into a grid for finding those in a window."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, where
from trackreco.finding.ca.points import is_free
from trackreco.formula import formula
from trackreco.jit import Array, Record, int64, kernel, routine

CELLS_PER_POINT = 2
NEIGHBOURS = 6  # that a point's density is measured from

LAYER = np.dtype(
    [
        ("low", "f8", 3),
        ("high", "f8", 3),
        ("scale", "f8", 2),  # cells per mm
        ("variance", "f8", 2),  # the largest of its points, in x and y
        ("cells", "i8", 2),
        ("first_cell", "i8"),
        ("count", "i8"),
    ]
)


class Grid(NamedTuple):
    points: Array  # by layer, row and column, whatever order the hits had
    layers: Array
    starts: Array  # of each cell's points


class Window(NamedTuple):
    low: Vector
    high: Vector


@routine
def _cell_along(layer: Record, axis: int, x: float) -> int:
    return int(min(max((x - layer.low[axis]) * layer.scale[axis], 0.0), layer.cells[axis] - 1.0))


@routine
def _measure_layers(points: Array, chosen: Array, layers: Array) -> None:
    for layer in layers:
        for axis in range(3):
            layer.low[axis], layer.high[axis] = np.inf, -np.inf
    for index in chosen:
        point = points[index]
        layer = layers[point.layer]
        for axis in range(3):
            layer.low[axis] = min(layer.low[axis], point.position[axis])
            layer.high[axis] = max(layer.high[axis], point.position[axis])
        for axis in range(2):
            variance = point.errors[0, axis] ** 2 + point.errors[1, axis] ** 2
            layer.variance[axis] = max(layer.variance[axis], variance)
        layer.count += 1
    cells = 0
    for layer in layers:
        for axis in range(2):
            layer.cells[axis] = max(int(np.sqrt(CELLS_PER_POINT * layer.count)), 1)
            layer.scale[axis] = layer.cells[axis] / (layer.high[axis] - layer.low[axis] + 1e-6)
        layer.first_cell, cells = cells, cells + layer.cells[0] * layer.cells[1]


@routine
def _key(point: Record) -> tuple[float, float, float, float]:
    return point.position[0], point.position[1], point.position[2], point.t


@routine
def _density(grid: Grid, layer: Record, cell: int) -> float:
    columns, rows = layer.cells[0], layer.cells[1]
    row = int((cell - layer.first_cell + 0.5) / columns)
    column, reach = cell - layer.first_cell - row * columns, 1
    left, low, right, high = column, row, column + 1, row + 1
    count = grid.starts[cell + 1] - grid.starts[cell]
    while count <= NEIGHBOURS:
        left, right = max(column - reach, 0), min(column + reach + 1, columns)
        low, high, count = max(row - reach, 0), min(row + reach + 1, rows), 0
        for other in range(low, high):
            first = layer.first_cell + other * columns
            count += grid.starts[first + right] - grid.starts[first + left]
        reach = 2 * reach + 1
    return float(count / max((right - left) * (high - low) / (layer.scale[0] * layer.scale[1]), 1))


@kernel
def _fill(points: Array, chosen: Array, areas: Array, room: Array, grid: Grid) -> None:
    """A layer with few points takes them as spread over its station's whole area."""
    _measure_layers(points, chosen, grid.layers)
    starts, cells, order = grid.starts, room[0], room[1]
    for k, index in enumerate(chosen):
        layer, at = grid.layers[points[index].layer], points[index].position
        row, column = _cell_along(layer, 1, at[1]), _cell_along(layer, 0, at[0])
        cells[k] = layer.first_cell + row * layer.cells[0] + column
        starts[cells[k]] += 1
    total = 0
    for cell in range(len(starts)):
        total += starts[cell]
        starts[cell] = total
    for k in range(len(chosen) - 1, -1, -1):
        starts[cells[k]] -= 1
        order[starts[cells[k]]] = k
    last, density = -1, 0.0
    for i, k in enumerate(order):
        point, cell = points[chosen[k]], cells[k]
        if cell != last:
            last, layer = cell, grid.layers[point.layer]
            if layer.count > 2 * NEIGHBOURS:
                density = _density(grid, layer, cell)
            else:
                density = layer.count / areas[point.layer % len(areas)]
        while i > starts[cell] and _key(point) < _key(grid.points[i - 1]):
            grid.points[i], i = grid.points[i - 1], i - 1
        grid.points[i] = point
        grid.points[i].density = density


def make_grid(points: Array, chosen: Array, layers: int, areas: Array) -> Grid:
    """Of the `chosen` points. `areas` are those of the stations."""
    starts = np.zeros(CELLS_PER_POINT * len(chosen) + layers + 1, np.int32)
    grid = Grid(np.empty(len(chosen), points.dtype), np.zeros(layers, LAYER), starts)
    _fill(points, chosen, areas, np.empty((2, len(chosen)), np.int32), grid)
    return grid


@kernel
def _list_free(points: Array, holders: Array, out: Array) -> int:
    count = 0
    for index, point in enumerate(points):
        out[count] = index
        count += is_free(point, holders)
    return count


def free_grid(grid: Grid, holders: Array, areas: Array) -> Grid:
    """Of those of its points that no track has a strip of."""
    free = np.empty(len(grid.points), np.int64)
    count = _list_free(grid.points, holders, free)
    return (
        grid
        if count == len(free)
        else make_grid(grid.points, free[:count], len(grid.layers), areas)
    )


@routine
def points_of(grid: Grid, layer: Record) -> tuple[int, int]:
    first = int64(grid.starts[layer.first_cell])
    return first, first + layer.count


@routine
def rows_in(layer: Record, window: Window) -> range:
    """The rows of cells that a window touches."""
    low, high = window
    if not (
        low[0] <= layer.high[0]
        and high[0] >= layer.low[0]
        and low[1] <= layer.high[1]
        and high[1] >= layer.low[1]
    ):
        return range(0)
    return range(_cell_along(layer, 1, low[1]), _cell_along(layer, 1, high[1]) + 1)


@routine
def points_in(grid: Grid, layer: Record, row: int, window: Window) -> range:
    """The points of one row whose cells a window touches."""
    first = layer.first_cell + row * layer.cells[0]
    left, right = _cell_along(layer, 0, window.low[0]), _cell_along(layer, 0, window.high[0])
    return range(np.int64(grid.starts[first + left]), np.int64(grid.starts[first + right + 1]))


@formula
def inside(point: Record, window: Window) -> Real:
    """1 or 0."""
    x, y = (
        (point.position[i] >= window.low[i]) & (point.position[i] <= window.high[i])
        for i in range(2)
    )
    return where(x & y, 1.0, 0.0)
