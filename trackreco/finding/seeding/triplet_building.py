"""Makes the cells of the cellular automaton: triplets of space points on neighbouring stations.

They are the tracklets of Gorbunov, section 4.1. For each choice of a first and a middle station:

1. Each first point gets a window on the middle station, and each point in it makes a doublet. In an
   iteration for primaries, the window follows from the target, which must fit the doublet too.
2. Each doublet gets a window on each possible last station, and each point in it makes a triplet.
3. Each triplet is fitted, and becomes a cell if it passes the iteration's cuts.

Every step works on SIMD batches, which `simd_queue` collects. Costs are defined in `triplet_fit`.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import Z
from trackreco.finding.iterations.ca import CaIteration, CaPlan
from trackreco.finding.seeding.simd_queue import (
    ALL_WANTED,
    FIRST,
    LAST,
    MIDDLE,
    CombinationLanes,
    batch_size,
    drop_ready_batches,
    make_queue,
    queue_extensions,
    ready_batches,
)
from trackreco.finding.seeding.space_point_index import (
    SearchWindow,
    SpacePointIndex,
    SpacePointLayer,
    point_range,
)
from trackreco.finding.seeding.space_points import SpacePointLanes
from trackreco.finding.seeding.triplet_fit import (
    Doublet,
    QopEstimate,
    ScatteringModel,
    TargetPoint,
    TripletFit,
    doublet_between,
    doublet_from_target,
    fit_triplet,
    last_point_cost,
    link_cost,
    qop_estimate_of,
    qop_range,
    second_point_window,
    third_point_window,
)
from trackreco.numerics.algebra import minimum, where
from trackreco.numerics.arrays import BoolArray, FloatArray, Real
from trackreco.numerics.formula import append, formula, scratch, store
from trackreco.numerics.gather_scatter import gather
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Float32,
    Float32Lanes,
    Int32,
    Record,
    RecordArray,
    as_records,
    collect_records,
)
from trackreco.numerics.simd import FLOAT32_LANES, pop_lane, positive_lanes

MAX_CELLS = 5_000_000  # In one event and iteration. An event with more is too dense.
CELLS_PER_POINT, SPARE_CELLS = 10, 50_000  # A first guess at the size of the output.
# The cost of a hole: a station that a track crosses without a hit. Several in a row have one cause,
# such as a beam hole, and cost a triplet no more than one.
SKIP_COST = 8.0
SLOPE_AREA = 0.3  # The area in (dx/dz, dy/dz) that most tracks lie in.


class Cell(Record):
    """A fitted triplet of space points."""

    first: Int32  # The index of its first point.
    middle: Int32  # The index of its middle point.
    last: Int32  # The index of its last point.
    qop: Float32  # [1/GeV] q/p, from its own kink alone.
    variance: Float32  # [1/GeV²] The variance of that q/p.
    cost: Float32  # The cost of its last point, and of any hole before that.
    # What a track pays in addition if it starts with this cell: the cost of the middle point and of
    # any hole before that, and in a search from the target the `link_cost` to the doublet's q/p.
    start_cost: Float32


class _CellFitLanes(Record):
    """The fitted numbers of one `Cell` in each SIMD lane."""

    qop: Float32Lanes  # [1/GeV] q/p, from the triplet's kink alone.
    variance: Float32Lanes  # [1/GeV²] The variance of that q/p.
    cost: Float32Lanes  # The cost of the last point, without that of holes.
    start_cost: Float32Lanes  # The whole `start_cost` of the cell.


class _DoubletFit(NamedTuple):
    """What a doublet tells about its track. It is stored in the doublet's `CombinationLanes`."""

    qop: Real  # [1/GeV] q/p from the kink at the first point, or 0 without the target.
    variance: Real  # [1/GeV²] The variance of that q/p, or max_qop² without the target.
    start_cost: Real  # The cost of the middle point and the holes before it, or ∞ if a cut fails.


class _CellSearch(NamedTuple):
    """The input, the workspace and the output of one iteration's search for cells."""

    point_index: SpacePointIndex  # The free points.
    x_over_x0: FloatArray  # The material of a kink, by its first, middle and last station.
    target_x_over_x0: FloatArray  # The same for the target and two stations.
    targets: RecordArray[TargetPoint]  # The target, as one record.
    iteration: CaIteration  # The cuts.
    doublets: RecordArray[CombinationLanes]  # The queue of doublets.
    triplets: RecordArray[CombinationLanes]  # The queue of triplets.
    is_middle: BoolArray  # For each point, whether it is the middle one of a cell so far.
    cells: RecordArray[Cell]  # The output.


class _StationPair(NamedTuple):
    """Where the first two points of some cells are."""

    layer_offset: int  # Their event · (number of stations). Adding a station gives its layer.
    first_station: int  # The station of the first point.
    middle_station: int  # The station of the middle point.


def _unknown_qop(iteration: CaIteration) -> QopEstimate:
    """Returns the prior of a track that may have any q/p of this iteration."""
    return QopEstimate(0.0, iteration.max_qop**2)


def _passes_cuts(fit: TripletFit, iteration: CaIteration) -> Real:
    """Returns whether a triplet has a good χ², and a |q/p| at most 1 σ above the limit."""
    qop, variance = fit.estimate
    return (fit.chi2 < iteration.max_chi2) & (abs(qop) < iteration.max_qop + np.sqrt(variance))


@formula
def _middle_window_from_target(
    target: TargetPoint,
    first: SpacePointLanes,
    layer: SpacePointLayer,
    x_over_x0: Real,
    iteration: CaIteration,
) -> SearchWindow:
    """Returns the window for the middle point of a track from the target, with any allowed q/p."""
    max_qop = iteration.max_qop
    scattering = ScatteringModel(x_over_x0, iteration.mass, max_qop)
    doublet = doublet_from_target(target, first)
    return third_point_window(doublet, layer, -max_qop, max_qop, scattering, iteration.max_chi2)


@formula
def _fit_doublet_from_target(
    target: TargetPoint,
    first: SpacePointLanes,
    middle: SpacePointLanes,
    x_over_x0: Real,
    iteration: CaIteration,
    holes: Real,
) -> _DoubletFit:
    """Fits the triplet of the target and two points. `holes` are those between the two points."""
    scattering = ScatteringModel(x_over_x0, iteration.mass, iteration.max_qop)
    doublet = doublet_from_target(target, first)
    fit = fit_triplet(doublet, middle, _unknown_qop(iteration), scattering)
    cost = last_point_cost(fit, middle) + SKIP_COST * minimum(holes, 1.0)
    return _DoubletFit(*fit.estimate, where(_passes_cuts(fit, iteration), cost, np.inf))


@formula
def _fit_doublet_without_target(
    first: SpacePointLanes,
    middle: SpacePointLanes,
    layer: SpacePointLayer,
    iteration: CaIteration,
    holes: Real,
) -> _DoubletFit:
    """Returns what two points tell without the target, which is nothing about q/p.

    The cost is 2 ln of the number of points that could as well be the middle one: those within the
    usual range of slopes, and at most all of its layer. Holes between the two add SKIP_COST.
    """
    area = SLOPE_AREA * (middle.position[Z] - first.position[Z]) ** 2
    cost = 2 * np.log(minimum(area * middle.density, layer.point_count)) + SKIP_COST * minimum(
        holes, 1.0
    )
    return _DoubletFit(*_unknown_qop(iteration), cost)


@formula
def _is_good_doublet(batch: CombinationLanes, doublet: Doublet, iteration: CaIteration) -> Real:
    """Returns 1 for each doublet that has passed its fit and is not too steep, and else 0."""
    # This is tan² < max_slope² for the angle to the z axis, since 1/cos² = 1 + tan².
    is_within_slope = doublet.chord.direction[Z] ** 2 * (1 + iteration.max_slope**2) > 1
    return where(is_within_slope & (batch.start_cost < np.inf), 1.0, 0.0)


@formula
def _in_every_lane(batch: CombinationLanes, value: Real) -> Real:
    """Returns `value` in every lane. The unused `batch` is what gives the result lanes."""
    return value


@formula
def _last_window(
    batch: CombinationLanes, doublet: Doublet, layer: SpacePointLayer, iteration: CaIteration
) -> SearchWindow:
    """Returns the window for the last point, over the range of q/p that the doublet allows."""
    low_qop, high_qop = qop_range(qop_estimate_of(batch), iteration.max_chi2, iteration.max_qop)
    scattering = ScatteringModel(batch.x_over_x0, iteration.mass, iteration.max_qop)
    return third_point_window(doublet, layer, low_qop, high_qop, scattering, iteration.max_chi2)


@formula
def _fit_cells(
    batch: CombinationLanes,
    first: SpacePointLanes,
    middle: SpacePointLanes,
    last: SpacePointLanes,
    iteration: CaIteration,
) -> tuple[_CellFitLanes, Real]:
    """Returns the fits of a batch of triplets, and 1 for each that makes a cell or else 0.

    For tracks from the target, q/p must also agree with that of the kink at the first point.
    """
    scattering = ScatteringModel(batch.x_over_x0, iteration.mass, iteration.max_qop)
    fit = fit_triplet(doublet_between(first, middle), last, _unknown_qop(iteration), scattering)
    link = link_cost(fit.estimate, qop_estimate_of(batch), iteration.max_chi2, iteration.max_qop)
    link = where(iteration.from_target > 0, link, 0.0)  # A formula gets a flag as 1 or 0.
    is_cell = _passes_cuts(fit, iteration) & (link < np.inf)
    qop, variance = fit.estimate
    fits = _CellFitLanes(qop, variance, last_point_cost(fit, last), batch.start_cost + link)
    return fits, where(is_cell, 1.0, 0.0)


@routine
def _add_cells(search: _CellSearch, batch: CombinationLanes, size: int, cell_count: int) -> int:
    """Fits a batch of `size` triplets, and appends the good ones. Returns the new cell count."""
    points = search.point_index.points
    fits: _CellFitLanes = scratch(_CellFitLanes)
    first, middle = scratch(SpacePointLanes), scratch(SpacePointLanes)
    last = scratch(SpacePointLanes)
    gather(first, points, batch.points[FIRST])
    gather(middle, points, batch.points[MIDDLE])
    gather(last, points, batch.points[LAST])
    fitted, is_cell = _fit_cells(batch, first, middle, last, search.iteration)
    store(fits, fitted)  # Only in memory can single lanes be read.
    used_lane_bits = (1 << size) - 1  # Bit n stands for lane n, and the lowest `size` are set.
    lane_bits = positive_lanes(is_cell) & used_lane_bits
    while lane_bits != 0:
        lane, lane_bits = pop_lane(lane_bits)
        first_index, middle_index = batch.points[FIRST, lane], batch.points[MIDDLE, lane]
        last_index = batch.points[LAST, lane]
        holes = points[last_index].layer - points[middle_index].layer - 1
        cell = Cell(
            first_index,
            middle_index,
            last_index,
            fits.qop[lane],
            fits.variance[lane],
            fits.cost[lane] + SKIP_COST * min(holes, 1),
            fits.start_cost[lane],
        )
        cell_count = append(search.cells, cell_count, cell)
        search.is_middle[middle_index] = True
    return cell_count


@routine
def _extend_doublets(
    search: _CellSearch,
    stations: _StationPair,
    batch: CombinationLanes,
    size: int,
    is_last_batch: bool,
    triplet_count: int,
    cell_count: int,
) -> tuple[int, int, int]:
    """Fits a batch of `size` doublets, queues their triplets, and makes cells of the full batches.

    It overwrites all fields of `batch` but its points. `triplet_count` is the length of the queue
    of triplets, which is flushed after the last batch of doublets. Returns the new length of that
    queue, the new number of cells, and the work: points tested plus triplets queued.
    """
    point_index, iteration, queue = search.point_index, search.iteration, search.triplets
    first, middle = scratch(SpacePointLanes), scratch(SpacePointLanes)
    gather(first, point_index.points, batch.points[FIRST])
    gather(middle, point_index.points, batch.points[MIDDLE])
    holes, work = stations.middle_station - stations.first_station - 1, 0
    # Either `store` writes the batch's `qop`, `variance` and `start_cost`.
    if iteration.from_target:
        target = search.targets[0]
        x_over_x0 = search.target_x_over_x0[stations.first_station, stations.middle_station]
        store(batch, _fit_doublet_from_target(target, first, middle, x_over_x0, iteration, holes))
    else:
        middle_layer = point_index.layers[stations.layer_offset + stations.middle_station]
        store(batch, _fit_doublet_without_target(first, middle, middle_layer, iteration, holes))
    doublet = doublet_between(first, middle)
    station_count = len(search.x_over_x0)  # Each axis of this table runs over the stations.
    # The last point lies two stations after the first, and one further for each hole.
    max_last_station = min(stations.first_station + 2 + iteration.max_holes, station_count - 1)
    is_good = _is_good_doublet(batch, doublet, iteration)
    for last_station in range(stations.middle_station + 1, max_last_station + 1):
        layer = point_index.layers[stations.layer_offset + last_station]
        x_over_x0 = search.x_over_x0[stations.first_station, stations.middle_station, last_station]
        store(batch.x_over_x0, _in_every_lane(batch, x_over_x0))
        windows, count_before = _last_window(batch, doublet, layer, iteration), triplet_count
        triplet_count, tested = queue_extensions(
            point_index, layer, windows, is_good, batch, size, LAST, queue, triplet_count
        )
        work += tested + triplet_count - count_before
        flush = is_last_batch and last_station == max_last_station
        for k in ready_batches(triplet_count, flush):
            cell_count = _add_cells(search, queue[k], batch_size(triplet_count, k), cell_count)
        triplet_count = drop_ready_batches(queue, triplet_count, flush)
    return triplet_count, cell_count, work


@routine
def _next_first_point(search: _CellSearch, index: int, stop: int, may_start: bool) -> int:
    """Returns the first point from `index` on at which a useful cell can begin, or else `stop`."""
    while index < stop and not (may_start or search.is_middle[index]):
        index += 1
    return index


@routine
def _search_station_pair(
    search: _CellSearch, stations: _StationPair, cell_count: int, max_cells: int, work_left: int
) -> tuple[int, int]:
    """Appends the cells whose first two points lie on these stations.

    Returns the new number of cells, and the work that is left. After each batch of doublets, it
    gives up if there are more than `max_cells`, or the work left is below zero.
    """
    point_index, iteration, queue = search.point_index, search.iteration, search.doublets
    layer = point_index.layers[stations.layer_offset + stations.middle_station]
    if layer.point_count == 0:
        return cell_count, work_left
    batch: CombinationLanes = scratch(CombinationLanes)  # Only its FIRST points are set and used.
    first_points = scratch(SpacePointLanes)
    start, stop = point_range(
        point_index, point_index.layers[stations.layer_offset + stations.first_station]
    )
    doublet_count = triplet_count = 0  # The lengths of the two queues.
    # A cell that lies too far downstream to start a track can only continue an earlier cell.
    may_start = stations.first_station + iteration.min_hits <= len(search.x_over_x0)
    index = _next_first_point(search, start, stop, may_start)
    while index < stop:
        used_lanes = 0
        while index < stop and used_lanes < FLOAT32_LANES:
            batch.points[FIRST, used_lanes] = index
            index, used_lanes = (
                _next_first_point(search, index + 1, stop, may_start),
                used_lanes + 1,
            )
        for lane in range(used_lanes, FLOAT32_LANES):  # Spare lanes repeat the last point.
            batch.points[FIRST, lane] = batch.points[FIRST, used_lanes - 1]
        gather(first_points, point_index.points, batch.points[FIRST])
        # These windows limit only the slope. A search from the target replaces them by its own.
        windows = second_point_window(first_points, layer, iteration.max_slope)
        if iteration.from_target:
            target = search.targets[0]
            x_over_x0 = search.target_x_over_x0[stations.first_station, stations.middle_station]
            windows = _middle_window_from_target(target, first_points, layer, x_over_x0, iteration)
        doublet_count, tested = queue_extensions(
            point_index, layer, windows, ALL_WANTED, batch, used_lanes, MIDDLE, queue, doublet_count
        )
        work_left, flush = work_left - tested, index == stop
        batch_count = len(ready_batches(doublet_count, flush))
        if flush and triplet_count > 0:  # Even an empty batch of doublets flushes the triplets.
            batch_count = max(batch_count, 1)
        for k in range(batch_count):
            size, is_last_batch = batch_size(doublet_count, k), flush and k == batch_count - 1
            triplet_count, cell_count, work = _extend_doublets(
                search, stations, queue[k], size, is_last_batch, triplet_count, cell_count
            )
            work_left -= size + work
            if work_left < 0 or cell_count > max_cells:
                return cell_count, work_left
        doublet_count = drop_ready_batches(queue, doublet_count, flush)
    return cell_count, work_left


@kernel
def _make_cells(search: _CellSearch, too_dense: BoolArray) -> int:
    """Writes the cells of all events as far as there is room, and returns how many there are.

    An event that is already marked `too_dense` is skipped. One that exceeds `max_work` or MAX_CELLS
    is marked, and gets no cells. A unit of work is one point tested against the windows of a batch,
    or one doublet or triplet that is queued for its fit.
    """
    iteration, cell_count = search.iteration, 0
    station_count = len(search.x_over_x0)  # Each axis of this table runs over the stations.
    for event in range(len(too_dense)):
        stations_with_points = 0
        for layer in search.point_index.layers[event * station_count : (event + 1) * station_count]:
            stations_with_points += 1 if layer.point_count > 0 else 0
        if stations_with_points < iteration.min_hits:
            continue
        cells_before, work_left = cell_count, iteration.max_work
        max_cells = cells_before + MAX_CELLS
        for first_station in range(station_count - 2):  # Two more stations must follow.
            # The middle point lies on the next station, or one further for each hole. One more
            # station must follow it.
            max_middle_station = min(first_station + 1 + iteration.max_holes, station_count - 2)
            for middle_station in range(first_station + 1, max_middle_station + 1):
                if not too_dense[event]:
                    stations = _StationPair(event * station_count, first_station, middle_station)
                    cell_count, work_left = _search_station_pair(
                        search, stations, cell_count, max_cells, work_left
                    )
                    too_dense[event] = work_left < 0 or cell_count > max_cells
        if too_dense[event]:
            cell_count = cells_before
    return cell_count


def make_cells(
    point_index: SpacePointIndex, plan: CaPlan, iteration: CaIteration, too_dense: BoolArray
) -> RecordArray[Cell]:
    """Returns the cells of one iteration, in the order of their first points.

    An event that is marked in `too_dense` gets none, and one that is past the limits is marked.
    """
    doublets, triplets = make_queue(point_index), make_queue(point_index)
    is_middle = np.zeros(len(point_index.points), bool)

    def fill(cells: RecordArray[Cell]) -> int:
        """Runs the search with this output."""
        material = plan.x_over_x0, plan.target_x_over_x0
        search = _CellSearch(
            point_index, *material, plan.targets, iteration, doublets, triplets, is_middle, cells
        )
        return _make_cells(search, too_dense)

    cells = collect_records(Cell, CELLS_PER_POINT * len(point_index.points) + SPARE_CELLS, fill)
    return as_records(Cell, cells.take(np.argsort(cells["first"], kind="stable")))
