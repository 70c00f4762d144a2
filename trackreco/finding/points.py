"""Hits as points in the stack's frame, and a grid for finding those within a window."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, difference, norm
from trackreco.detector.field_kinds import Magnet
from trackreco.detector.fields import field_at
from trackreco.detector.hits import Hits, variances
from trackreco.detector.planes import to_global
from trackreco.detector.sensors import Kind
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, routine
from trackreco.units import SPEED_OF_LIGHT

TIME_GATE = 4.0  # σ
SLOWEST = 0.1 * SPEED_OF_LIGHT
STRIP_QUANTUM = 1e-4  # mm; strip coordinates that agree to this are one strip
CELLS_PER_POINT = 2
NEIGHBOURS = 6  # that a point's density is measured from

POINT = np.dtype(
    [
        ("position", "f8", 3),
        ("t", "f8"),  # NaN if it has none
        ("sigma_t", "f4"),
        ("errors", "f4", (2, 3)),  # independent displacements of one σ
        ("b", "f4", 3),
        ("b_target", "f4", 3),  # at the target, if the field were linear on the way here
        ("density", "f4"),  # of the points around it, per mm²
        ("hit", "i4"),
        ("strips", "i4", 2),  # what it is made of; a track takes these, and with them its ghosts
        ("layer", "i4"),  # counts the stations of all events
    ],
    align=True,
)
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
FRAME = np.dtype([("centre", "f8", 3), ("axes", "f8", (3, 3)), ("target", "f8", 3)])


class Grid(NamedTuple):
    points: Array  # by layer, row, column, and then by position, whatever order the hits had
    layers: Array
    starts: Array  # of each cell's points


class Window(NamedTuple):
    low: Vector
    high: Vector


@formula
def _errors(plane: Record, variance: Vector) -> Matrix:
    return plane.axes[:2] * np.sqrt(variance)[:, None]


@formula
def _in_world(frame: Record, point: Vector, share: Real) -> Vector:
    """A share of the way from the target to a point."""
    return frame.centre + (frame.target + (point - frame.target) * share) @ frame.axes


@formula
def _fields(frame: Record, at_point: Vector, at_middle: Vector) -> tuple[Vector, Vector]:
    """By Simpson's rule, the field at the middle alone stands for the rest of the way."""
    return frame.axes @ at_point, frame.axes @ (at_middle * 2 - at_point)


@kernel
def locate(magnet: Magnet, frames: Array, planes: Array, hits: Hits, points: Array) -> None:
    """Completes points of which only the `hit` is known. The planes are in the stack's frame."""
    frame = frames[0]
    for point in points:
        plane = planes[hits.plane[point.hit]]
        position = to_global(plane, hits.u[point.hit], hits.v[point.hit])
        at_point = field_at(magnet, _in_world(frame, position, 1.0)).b
        b, b_target = _fields(frame, at_point, field_at(magnet, _in_world(frame, position, 0.5)).b)
        point.t = hits.t[point.hit] if len(hits.t) and plane.sigma_t > 0 else np.nan
        point.sigma_t = plane.sigma_t
        store(point.position, position)
        store(point.errors, _errors(plane, variances(hits, planes, point.hit)))
        store(point.b, b)
        store(point.b_target, b_target)


def strips_of(planes: Array, hits: Hits, chosen: Array, events: Array) -> Array:
    """Two numbers for each chosen hit, shared by the hits that lie on the same strip."""
    strips = np.arange(2 * len(chosen)).reshape(-1, 2)
    rows = np.flatnonzero(planes["kind"][hits.plane[chosen]] == Kind.DOUBLE_STRIP)
    crossed, plane = chosen[rows], hits.plane[chosen[rows]]
    sensor = np.unique(events[rows] * len(planes) + plane, return_inverse=True)[1]
    across, along = (
        hits.u[crossed] * np.cos(planes["stereo"])[plane],
        hits.v[crossed] * np.sin(planes["stereo"])[plane],
    )
    for side, coordinate in enumerate((across + along, across - along)):
        key = (sensor << 34) + np.rint(coordinate.clip(-8e5, 8e5) / STRIP_QUANTUM).astype(np.int64)
        order = np.argsort(key)
        starts = np.diff(key[order], prepend=key[order[:1]] - 2) > 1
        strips[rows[order], side] = strips[rows[order[starts]], side][np.cumsum(starts) - 1]
    return strips


@routine
def _cell_along(layer: Record, axis: int, x: float) -> int:
    return int(min(max((x - layer.low[axis]) * layer.scale[axis], 0.0), layer.cells[axis] - 1.0))


@routine
def _cell_of(layers: Array, point: Record) -> int:
    layer = layers[point.layer]
    row, column = _cell_along(layer, 1, point.position[1]), _cell_along(layer, 0, point.position[0])
    return int(layer.first_cell + row * layer.cells[0] + column)


@routine
def _measure_layers(points: Array, layers: Array) -> None:
    for point in points:
        layer = layers[point.layer]
        for axis in range(3):
            x = point.position[axis]
            layer.low[axis] = min(layer.low[axis], x) if layer.count else x
            layer.high[axis] = max(layer.high[axis], x) if layer.count else x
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
def _comes_before(a: Record, b: Record) -> bool:
    return bool(
        (a.position[0], a.position[1], a.position[2])
        < (b.position[0], b.position[1], b.position[2])
    )


@kernel
def _sort_into_cells(points: Array, layers: Array, starts: Array, order: Array) -> None:
    _measure_layers(points, layers)
    for point in points:
        starts[_cell_of(layers, point)] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for i in range(len(points) - 1, -1, -1):
        cell = _cell_of(layers, points[i])
        starts[cell] -= 1
        order[starts[cell]] = i
    for cell in range(len(starts) - 1):
        for i in range(starts[cell] + 1, starts[cell + 1]):
            while i > starts[cell] and _comes_before(points[order[i]], points[order[i - 1]]):
                order[i], order[i - 1], i = order[i - 1], order[i], i - 1


@kernel
def _measure_densities(grid: Grid, areas: Array) -> None:
    """A layer with few points takes them as spread over its station's whole area."""
    for point in grid.points:
        layer, (x, y, _) = grid.layers[point.layer], load(point.position)
        columns, rows = layer.cells[0], layer.cells[1]
        column, row = _cell_along(layer, 0, x), _cell_along(layer, 1, y)
        count, area, reach = layer.count, areas[point.layer % len(areas)], 0
        while layer.count > 2 * NEIGHBOURS:
            left, right = max(column - reach, 0), min(column + reach + 1, columns)
            low, high, count = max(row - reach, 0), min(row + reach + 1, rows), 0
            for first in range(
                layer.first_cell + low * columns, layer.first_cell + high * columns, columns
            ):
                count += grid.starts[first + right] - grid.starts[first + left]
            area = max((right - left) * (high - low) / (layer.scale[0] * layer.scale[1]), 1.0)
            if count > NEIGHBOURS:
                break
            reach = 2 * reach + 1
        point.density = count / area


def make_grid(points: Array, events: int, areas: Array) -> Grid:
    layers = events * len(areas)
    headers, order = np.zeros(layers, LAYER), np.empty(len(points), np.int64)
    starts = np.zeros(CELLS_PER_POINT * len(points) + layers + 1, np.int32)
    _sort_into_cells(points, headers, starts, order)
    grid = Grid(points.take(order), headers, starts)
    _measure_densities(grid, areas)
    return grid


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
def is_inside(point: Record, window: Window) -> bool:
    x, y = (
        (point.position[i] >= window.low[i]) & (point.position[i] <= window.high[i])
        for i in range(2)
    )
    inside: bool = x & y
    return inside


@routine
def are_in_time(one: Record, other: Record) -> bool:
    """Whether one particle can have made both, in either order. A time of NaN suits any."""
    blur = TIME_GATE * np.sqrt(one.sigma_t**2 + other.sigma_t**2)
    flight = abs(one.t - other.t) - blur
    return not (flight > 0 and flight * SLOWEST > norm(difference(one.position, other.position)))


@routine
def is_free(point: Record, taken: Array) -> bool:
    return not (taken[point.strips[0]] or taken[point.strips[1]])


@routine
def take(point: Record, taken: Array) -> None:
    taken[point.strips[0]] = taken[point.strips[1]] = True
