"""Sorts space points into bins, so that those in a search window are found at any occupancy.

A layer is one station in one event. Each layer has its own grid of bins in x and y, over the
bounding box of its points, with about two bins for each point. The points are stored bin by bin,
so those of neighbouring bins in one row of the grid are contiguous.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import U, V, X, Y, Z
from trackreco.finding.seeding.space_points import SpacePoint, is_free
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import FloatArray, IntArray, Real, Vector, int64
from trackreco.numerics.formula import formula
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Record,
    RecordArray,
    Vector2,
    Vector3,
    as_records,
    records,
    stored,
)

BINS_PER_POINT = 2  # A layer has at most so many bins for each point, and at least one bin.
DENSITY_POINTS = 6  # A local density is measured over an area that has more points than this.
MIN_EXTENT = 1e-6  # [mm] It adds to a layer's extent, so that a lone point's bin has a size.


class SpacePointLayer(Record):
    """The grid of bins of one station in one event."""

    low: Vector3  # [mm] The lowest x, y and z of its points.
    high: Vector3  # [mm] The highest x, y and z of its points.
    bins_per_mm: Vector2  # [1/mm] 1 over the size of a bin in x and y.
    variance: Vector2  # [mm²] The largest variance of any of its points, in x and y.
    bin_counts: Annotated[IntArray, stored(2, element=np.int64)]  # Its columns in x and rows in y.
    first_bin: int  # The number of its first bin, among those of all layers.
    point_count: int  # How many points it has.


class SpacePointIndex(NamedTuple):
    """The space points of several events, sorted into bins."""

    points: RecordArray[SpacePoint]  # By layer, row and column, whatever order the hits had.
    layers: RecordArray[SpacePointLayer]  # One for each event and station.
    bin_offsets: IntArray  # Bin n has the points from element n up to element n + 1.


class SearchWindow(NamedTuple):
    """A rectangle in x and y of the stack's frame."""

    low: Vector  # [mm] Its lowest x and y.
    high: Vector  # [mm] Its highest x and y.


@routine
def _bin_along(layer: SpacePointLayer, axis: int, coordinate: float) -> int:
    """Returns the column of an x or the row of a y. Outside the grid, it is the nearest one."""
    in_bins = (coordinate - layer.low[axis]) * layer.bins_per_mm[axis]
    return int(min(max(in_bins, 0.0), layer.bin_counts[axis] - 1.0))


@routine
def _measure_layers(
    points: RecordArray[SpacePoint], chosen: IntArray, layers: RecordArray[SpacePointLayer]
) -> None:
    """Gives each zeroed layer the bounding box, the largest variances and the count of its points.

    `chosen` are indices into `points`. A layer without any keeps low = +∞ and high = −∞.
    """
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
            variance = point.errors[U, axis] ** 2 + point.errors[V, axis] ** 2
            layer.variance[axis] = max(layer.variance[axis], variance)
        layer.point_count += 1


@routine
def _lay_out_bins(layers: RecordArray[SpacePointLayer]) -> None:
    """Gives each layer a grid with as many rows as columns, and numbers the bins of all."""
    total = 0
    for layer in layers:
        for axis in range(2):
            layer.bin_counts[axis] = max(int(np.sqrt(BINS_PER_POINT * layer.point_count)), 1)
            extent = layer.high[axis] - layer.low[axis] + MIN_EXTENT
            layer.bins_per_mm[axis] = layer.bin_counts[axis] / extent
        layer.first_bin = total
        total += layer.bin_counts[X] * layer.bin_counts[Y]


@routine
def _sort_by_bin(
    points: RecordArray[SpacePoint],
    chosen: IntArray,
    point_index: SpacePointIndex,
    bin_of: IntArray,
    order: IntArray,
) -> None:
    """Writes the bin of each chosen point, their order by bin, and the offsets of the bins.

    `bin_of` is indexed like `chosen`, and `order` holds indices into `chosen`. It is a counting
    sort: the offsets, zero at first, count the points of each bin, are summed to give its end, and
    step back to its start as it is filled.
    """
    offsets = point_index.bin_offsets
    for k, index in enumerate(chosen):
        layer, position = point_index.layers[points[index].layer], points[index].position
        row, column = _bin_along(layer, Y, position[Y]), _bin_along(layer, X, position[X])
        bin_of[k] = layer.first_bin + row * layer.bin_counts[X] + column
        offsets[bin_of[k]] += 1
    total = 0
    for bin_number in range(len(offsets)):
        total += offsets[bin_number]
        offsets[bin_number] = total
    for k in range(len(chosen) - 1, -1, -1):
        offsets[bin_of[k]] -= 1
        order[offsets[bin_of[k]]] = k


@routine
def _sort_key(point: SpacePoint) -> tuple[float, float, float, float]:
    """Returns what orders the points within a bin, so that the order of the hits has no effect."""
    return point.position[X], point.position[Y], point.position[Z], point.t


@routine
def _local_density(offsets: IntArray, layer: SpacePointLayer, bin_number: int) -> float:
    """Returns the points per mm² around a bin. Its layer must have more than DENSITY_POINTS.

    A square of bins around it, cut off at the edges of the grid, grows until it holds more than
    that many points. It reaches out by 0, 1, 3, 7, ... bins. Its area counts as at least 1 mm².
    """
    columns, rows = layer.bin_counts[X], layer.bin_counts[Y]
    # This is a floor division, done in floats. The 0.5 keeps rounding from changing the result.
    row = int((bin_number - layer.first_bin + 0.5) / columns)
    column, radius = bin_number - layer.first_bin - row * columns, 1
    left, bottom, right, top = column, row, column + 1, row + 1
    count = offsets[bin_number + 1] - offsets[bin_number]
    while count <= DENSITY_POINTS:
        left, right = max(column - radius, 0), min(column + radius + 1, columns)
        bottom, top, count = max(row - radius, 0), min(row + radius + 1, rows), 0
        for other_row in range(bottom, top):
            row_start = layer.first_bin + other_row * columns
            count += offsets[row_start + right] - offsets[row_start + left]
        radius = 2 * radius + 1
    area = (right - left) * (top - bottom) / (layer.bins_per_mm[X] * layer.bins_per_mm[Y])
    return float(count / max(area, 1))


@kernel
def _fill_index(
    points: RecordArray[SpacePoint],
    chosen: IntArray,
    station_areas: FloatArray,
    bin_of: IntArray,
    order: IntArray,
    point_index: SpacePointIndex,
) -> None:
    """Copies the chosen points into a zeroed index, and gives each its density.

    All points of a bin get one density. A layer with up to 2 · DENSITY_POINTS takes them as spread
    over its station's whole area. `bin_of` and `order` are workspace, each as long as `chosen`.
    """
    _measure_layers(points, chosen, point_index.layers)
    _lay_out_bins(point_index.layers)
    _sort_by_bin(points, chosen, point_index, bin_of, order)
    sorted_points, offsets = point_index.points, point_index.bin_offsets
    previous_bin, density = NONE, 0.0
    for copied_count, k in enumerate(order):
        point, bin_number = points[chosen[k]], bin_of[k]
        if bin_number != previous_bin:
            previous_bin, layer = bin_number, point_index.layers[point.layer]
            if layer.point_count > 2 * DENSITY_POINTS:
                density = _local_density(offsets, layer, bin_number)
            else:
                station = point.layer % len(station_areas)
                density = layer.point_count / station_areas[station]
        # Within a bin, the points are sorted by insertion.
        place = copied_count
        while place > offsets[bin_number] and _sort_key(point) < _sort_key(
            sorted_points[place - 1]
        ):
            sorted_points[place] = sorted_points[place - 1]
            place -= 1
        sorted_points[place] = point
        sorted_points[place].density = density


def make_space_point_index(
    points: RecordArray[SpacePoint], chosen: IntArray, layer_count: int, station_areas: FloatArray
) -> SpacePointIndex:
    """Returns an index of copies of the chosen points. The stations' areas are in mm²."""
    point_index = SpacePointIndex(
        as_records(SpacePoint, np.empty(len(chosen), points.dtype)),
        records(SpacePointLayer, layer_count),
        np.zeros(BINS_PER_POINT * len(chosen) + layer_count + 1, np.int32),
    )
    bin_of, order = np.empty((2, len(chosen)), np.int32)
    _fill_index(points, chosen, station_areas, bin_of, order, point_index)
    return point_index


@kernel
def _list_free_points(
    points: RecordArray[SpacePoint], strip_owners: IntArray, free: IntArray
) -> int:
    """Writes the indices of the free points to `free`, and returns their number.

    `free` must be as long as `points`, since it is also written beyond that number.
    """
    count = 0
    for index, point in enumerate(points):
        # Only a free point adds 1 to the count. Any other is overwritten, which spares a branch.
        free[count] = index
        count += is_free(point, strip_owners)
    return count


def index_of_free_points(
    point_index: SpacePointIndex, strip_owners: IntArray, station_areas: FloatArray
) -> SpacePointIndex:
    """Returns an index of those of its points that no track has a strip of, with new densities."""
    free = np.empty(len(point_index.points), np.int64)
    count = _list_free_points(point_index.points, strip_owners, free)
    if count == len(free):
        return point_index
    layer_count = len(point_index.layers)
    return make_space_point_index(point_index.points, free[:count], layer_count, station_areas)


@routine
def point_range(point_index: SpacePointIndex, layer: SpacePointLayer) -> tuple[int, int]:
    """Returns the index of a layer's first point, and the index after its last."""
    first = int64(point_index.bin_offsets[layer.first_bin])
    return first, first + layer.point_count


@routine
def rows_in_window(layer: SpacePointLayer, window: SearchWindow) -> range:
    """Returns the rows of bins that a window touches. A window with NaN touches none."""
    low, high = window
    if not (
        low[X] <= layer.high[X]
        and high[X] >= layer.low[X]
        and low[Y] <= layer.high[Y]
        and high[Y] >= layer.low[Y]
    ):
        return range(0)
    return range(_bin_along(layer, Y, low[Y]), _bin_along(layer, Y, high[Y]) + 1)


@routine
def points_in_row(
    point_index: SpacePointIndex, layer: SpacePointLayer, row: int, window: SearchWindow
) -> range:
    """Returns the indices of the points in those bins of one row that a window touches."""
    row_start, offsets = layer.first_bin + row * layer.bin_counts[X], point_index.bin_offsets
    left, right = _bin_along(layer, X, window.low[X]), _bin_along(layer, X, window.high[X])
    return range(np.int64(offsets[row_start + left]), np.int64(offsets[row_start + right + 1]))


@formula
def is_in_window(point: SpacePoint, window: SearchWindow) -> Real:
    """Returns 1 if the point lies in the window, and else 0."""
    in_x, in_y = (
        (point.position[axis] >= window.low[axis]) & (point.position[axis] <= window.high[axis])
        for axis in (X, Y)
    )
    return where(in_x & in_y, 1.0, 0.0)
