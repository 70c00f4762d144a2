"""Finds segments: every way in which a candidate can cross the layers of one chamber.

The search goes depth first. On each layer it tries both sides of every wire in the search window,
and then a hole. It gives up on a partial segment whose χ² and holes cost more than a budget.

A segment that gets through all layers has at most one hit in each. It then takes the hits of the
neighbouring cells that it crosses, and is penalised for each crossed cell that has no hit. A cell
that fired too early is not penalised. It reports only its first signal, so another particle may
have shadowed the track's hit. The constants below are empirical.
"""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.event_model.track_states import LEFT, RIGHT
from trackreco.finding.following.context import SECOND_COORDINATE_CHI2
from trackreco.finding.methods.segments.segment_records import (
    MAX_SEGMENT_HITS,
    SearchLevel,
    SegmentCandidate,
    SegmentSearch,
)
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.wires import cell_half_span
from trackreco.geometry.surfaces.planes import Plane, distance_outside_bounds, to_global
from trackreco.measurements.drift_measurements import (
    INVERSE_BETA,
    LayerPrediction,
    PathPoint,
    hit_residuals,
    hit_score,
    hits_in_window,
    load_estimate,
    load_prediction,
    predict_on_layer,
    update_with_hit,
)
from trackreco.numerics.algebra import difference, dot, norm
from trackreco.numerics.arrays import IntArray, Vector, int64
from trackreco.numerics.formula import load, scratch, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray

# Costs prune the search, and are in units of χ².
CHAMBER_BUDGET = 10.0  # The cost that a segment may have, beside that for its layers.
LAYER_BUDGET = 2.0  # The further cost that it may have for each layer.
NOMINAL_CHI2_CUT = 12  # The budget is for this cut on a hit's χ², and scales with the cut.
HOLE_COST = 8.0  # For a layer that is crossed without a hit.
SHADOWED_HOLE_COST = 5.5  # For one in which another particle may have shadowed the hit.
GOOD_HIT_CHI2 = 4  # No hole is tried beside a hit that fits a precise prediction better than this.

# Penalties lower the score of a complete segment.
EMPTY_CELL_PENALTY = 3.3  # −ln of the probability that a crossed cell or sensor gives no hit.
EMPTY_NEIGHBOUR_PENALTY = 2.0  # The same for a cell that the track only clips.
COMPATIBLE_CHI2 = 9  # Below this, a hit that the segment does not take still explains its cell.

# Margins, in errors.
CROSSING_SIGMAS = 2.0  # Within this, a track may or may not cross a cell or a layer's edge.
SHADOW_SIGMAS = 3.0  # By which a shadowing hit may seem further from the wire than the track.
OUTSIDE_SIGMAS = 3.0  # By which a track may pass outside a layer in which it has a hit.
DRIFT_SIGMAS = 2.5  # By which a hit's drift distance may reach beyond its cell.
EDGE_CELLS = 1.0  # [cells] The margin at a layer's edge, beside that in errors.
NO_MARGIN = 0.0  # In errors, cells or mm.

# [hits tried] What completing a segment counts for in `max_work`, and what keeping it does. The
# second bounds the memory too.
COMPLETION_WORK, KEEPING_WORK = 50, 500


@subroutine
def append_segments(
    detector: Detector,
    search: SegmentSearch,
    layers: IntArray,
    start: SegmentCandidate,
    out: RecordArray[SegmentCandidate],
    count: int,
) -> int:
    """Finds the segments of a candidate that is on the middle one of a chamber's `layers`.

    They are appended to the `count` candidates in `out` while there is room. Returns the new
    count, which grows either way. The search spends the event's `work_left`, and breaks off when
    that is used up.

    `levels[depth]` holds the partial segment before `layers[depth]`. Each turn of the loop tries
    that level's next option, and descends if it fits. It climbs back when no option is left.
    """
    planes, levels, overflow = detector.planes, search.levels, scratch(SegmentCandidate)
    middle, parameters = planes[layers[len(layers) // 2]], start.estimate.parameters
    budget = CHAMBER_BUDGET + LAYER_BUDGET * len(layers)
    budget *= search.cuts.chi2_cut / NOMINAL_CHI2_CUT
    b_field = field_at(detector.magnet, to_global(middle, parameters[U], parameters[V])).b_field
    store(levels[0].estimate, load_estimate(start.estimate))
    levels[0].score, levels[0].holes, levels[0].cost = start.score, start.holes, 0.0
    depth, descends = 0, True  # A level is opened when the search descends to it.
    while depth >= 0 and search.work_left[start.event] > 0:
        if depth == len(layers):
            segment = out[count] if count < len(out) else overflow
            is_kept = _complete_segment(detector, search, layers, b_field, start, segment)
            search.work_left[start.event] -= COMPLETION_WORK
            if is_kept:  # Otherwise the next segment overwrites it.
                search.work_left[start.event] -= KEEPING_WORK
                count += 1
            depth, descends = depth - 1, False
            continue
        level, below, layer = levels[depth], levels[depth + 1], planes[layers[depth]]
        if descends:
            key = start.event * len(planes) + layers[depth]  # As in `SortedHits.keys`.
            _open_level(search, key, middle, layer, start.w_sign, b_field, level)
        search.work_left[start.event] -= 1
        # The options are 2·hit + side for each hit in the window, and then the hole. A sensor that
        # is no wire has only the side LEFT.
        option, hole_option = level.next_option, 2 * level.stop_hit
        hit, side = divmod(option, 2)
        level.next_option, descends = option + 1, False
        if option > hole_option:
            depth -= 1
        elif option == hole_option:
            descends = _try_hole(detector, search, layer, start.last_point, level, below)
        elif not search.sorted_hits.taken[hit] and (side == LEFT or layer.kind == SensorKind.WIRE):
            descends = _try_hit(detector, search, hit, side, start.last_point, level, below)
        descends = descends and below.cost < budget
        if descends:
            depth += 1
    return count


@routine
def _open_level(
    search: SegmentSearch,
    key: int,
    middle: Plane,
    layer: Plane,
    w_sign: float,
    b_field: Vector,
    level: SearchLevel,
) -> None:
    """Predicts a level's estimate on its layer, and lists its options among the hits of `key`."""
    prediction = predict_on_layer(middle, layer, load_estimate(level.estimate), w_sign, b_field)
    level.first_hit, level.stop_hit = hits_in_window(search.sorted_hits, key, layer, prediction)
    level.next_option, level.has_good_hit = 2 * level.first_hit, False
    store(level.prediction, prediction)


@routine
def _try_hit(
    detector: Detector,
    search: SegmentSearch,
    hit: int,
    side: int,
    last_point: PathPoint,
    level: SearchLevel,
    below: SearchLevel,
) -> bool:
    """Returns whether one side of a hit fits. If so, it writes the update into the level `below`.

    A wire's hit must lie in the cell in which the track crosses the plane of the wires. Hits in
    the neighbouring cells are added when the segment is complete. A hit that fits is noted in
    `level.hit`, and may set `level.has_good_hit`.
    """
    hits, prediction = search.sorted_hits.hits, load_prediction(level.prediction)
    layer, inverse_beta = detector.planes[hits.plane[hit]], level.estimate.parameters[INVERSE_BETA]
    compared = hit_residuals(detector, hits, hit, prediction, inverse_beta, last_point)
    if layer.kind == SensorKind.WIRE:
        inverse_beta_variance = level.estimate.covariance[INVERSE_BETA, INVERSE_BETA]
        variance = (
            compared.variances[LEFT] + compared.shift_per_inverse_beta**2 * inverse_beta_variance
        )
        margin = DRIFT_SIGMAS * np.sqrt(variance)
        # The two sides are 2 d √(1 + t²) apart, and must both lie within the cell.
        if compared.residuals[RIGHT] - compared.residuals[LEFT] > layer.pitch + 2 * margin:
            return False
    result = update_with_hit(load_estimate(level.estimate), layer, prediction, compared, side)
    if not result.chi2 < search.cuts.chi2_cut + SECOND_COORDINATE_CHI2 * (layer.coordinates - 1):
        return False
    store(below.estimate, result.estimate)
    below.score = level.score + hit_score(result, search.sorted_hits.density[hit])
    below.cost, below.holes, level.hit = level.cost + result.chi2, level.holes, hit
    # A prediction is precise if its variance is below twice the hit's own.
    is_precise = prediction.covariance[U][U] < 2 * compared.variances[U]
    if result.chi2 < GOOD_HIT_CHI2 and is_precise:
        level.has_good_hit = True
    return True


@routine
def _try_hole(
    detector: Detector,
    search: SegmentSearch,
    layer: Plane,
    last_point: PathPoint,
    level: SearchLevel,
    below: SearchLevel,
) -> bool:
    """Writes the level `below` for a layer without a hit, and returns whether that is allowed."""
    store(below.estimate, load_estimate(level.estimate))
    cost = _hole_cost(detector, search, layer, last_point, level)
    below.score, below.cost, level.hit = level.score, level.cost + cost, NONE
    is_crossed = cost > 0  # Passing beside the layer is no hole.
    below.holes = level.holes + 1 if is_crossed else level.holes
    return not level.has_good_hit and below.holes <= search.cuts.max_holes


@routine
def _hole_cost(
    detector: Detector,
    search: SegmentSearch,
    layer: Plane,
    last_point: PathPoint,
    level: SearchLevel,
) -> float:
    """Returns the cost of having no hit in a layer, which is 0 if the track passes beside it.

    It is lower if the track's cell is not known, or if that cell has fired too early.
    """
    hits, prediction = search.sorted_hits.hits, load_prediction(level.prediction)
    u, error = prediction.parameters[U], np.sqrt(prediction.covariance[U][U])
    if _is_outside(layer, prediction, NO_MARGIN, NO_MARGIN):
        return 0.0
    if layer.kind != SensorKind.WIRE:
        return HOLE_COST
    if error > layer.pitch / 2:
        return SHADOWED_HOLE_COST
    inverse_beta = level.estimate.parameters[INVERSE_BETA]
    for hit in range(level.first_hit, level.stop_hit):
        compared = hit_residuals(detector, hits, hit, prediction, inverse_beta, last_point)
        is_own_cell = abs(hits.u[hit] - u) < layer.pitch / 2 + CROSSING_SIGMAS * error
        if is_own_cell and _fired_early(compared.residuals, SHADOW_SIGMAS * error):
            return SHADOWED_HOLE_COST
    return HOLE_COST


@routine
def _fired_early(residuals: Vector, tolerance: float) -> bool:
    """Returns whether a hit is nearer to its wire than the track, within a tolerance in mm.

    The residuals are the u of each side less the track's. The track is further out than the hit if
    it is below the LEFT side, where that residual is positive, or above the RIGHT.
    """
    return bool(residuals[LEFT] > -tolerance or residuals[RIGHT] < tolerance)


@routine
def _is_outside(layer: Plane, prediction: LayerPrediction, sigmas: float, cells: float) -> bool:
    """Returns whether a prediction lies outside a layer by more than so many errors and cells.

    The error adds those of the predicted u and v, and the layer's resolution in v, in quadrature.
    Negative margins move the boundary into the layer.
    """
    (u, v, _), covariance = prediction.parameters, prediction.covariance
    error = np.sqrt(covariance[U][U] + covariance[V][V] + layer.sigma[V] ** 2)
    return bool(distance_outside_bounds(layer, u, v) > sigmas * error + layer.pitch * cells)


@routine
def _complete_segment(
    detector: Detector,
    search: SegmentSearch,
    layers: IntArray,
    b_field: Vector,
    start: SegmentCandidate,
    segment: SegmentCandidate,
) -> bool:
    """Writes the `segment` that the levels hold, and returns whether it is good enough to keep.

    Its final estimate is projected onto each layer, in the order in which the track meets them,
    to collect all its hits and to complete its score. It fails if it passes well outside a layer in
    which it has a hit, or if its score or its gain is too low. `segment` then means nothing.
    """
    planes, last = detector.planes, search.levels[len(layers)]
    middle, estimate = planes[layers[len(layers) // 2]], load_estimate(last.estimate)
    store(segment.estimate, estimate)
    segment.score, segment.holes = last.score, last.holes
    segment.crossed_layers = segment.hit_count = 0
    first_to_last = difference(planes[layers[-1]].centre, planes[layers[0]].centre)
    is_forward = start.w_sign * dot(first_to_last, load(middle.axes)[W]) >= 0
    for step in range(len(layers)):
        k = step if is_forward else len(layers) - 1 - step
        layer, chosen_hit = planes[layers[k]], search.levels[k].hit
        prediction = predict_on_layer(middle, layer, estimate, start.w_sign, b_field)
        if chosen_hit != NONE and _is_outside(layer, prediction, OUTSIDE_SIGMAS, EDGE_CELLS):
            return False
        key = start.event * len(planes) + layers[k]
        _add_layer(detector, search, key, layer, prediction, chosen_hit, start.last_point, segment)
    segment.hits[segment.hit_count :] = NONE
    point, previous = segment.last_point, start.last_point
    store(point.position, to_global(middle, estimate.parameters[U], estimate.parameters[V]))
    point.path = previous.path + norm(difference(point.position, previous.position))
    segment.w_sign, segment.event = start.w_sign, start.event
    segment.chamber, segment.parent = start.chamber, start.parent
    return bool(segment.score > max(search.cuts.min_score, start.score + search.cuts.min_gain))


@routine
def _add_layer(
    detector: Detector,
    search: SegmentSearch,
    key: int,
    layer: Plane,
    prediction: LayerPrediction,
    chosen_hit: int,
    last_point: PathPoint,
    segment: SegmentCandidate,
) -> None:
    """Gives a segment its hits in one layer, and penalises the crossed cells that are empty.

    The score already includes the `chosen_hit` of the search, which may be NONE. A cell is not
    empty if a hit explains it. The track's own cell is the one where it crosses the wires' plane.
    """
    hits, is_wire = search.sorted_hits.hits, layer.kind == SensorKind.WIRE
    (u, _, slope), error = prediction.parameters, np.sqrt(prediction.covariance[U][U])
    # The cells of the wires within this distance of u are crossed, even allowing for its error.
    sure_reach = cell_half_span(layer, slope) - CROSSING_SIGMAS * error
    first, stop = hits_in_window(search.sorted_hits, key, layer, prediction)
    # A wire is named by its u. `any_wire` locates the grid of wires, and `explained_wire` is the
    # last whose cell was explained. The hits are sorted by u, so those of one wire are adjacent.
    any_wire, explained_wire = layer.offset, np.nan
    explained_cells, own_cell_is_empty = 0, chosen_hit == NONE
    for hit in range(first, stop):
        wire = hits.u[hit]
        is_added = explains = hit == chosen_hit
        # Further hits are tried only if the prediction tells the cells apart.
        if not is_added and is_wire and error < layer.pitch:
            if wire == explained_wire or (chosen_hit != NONE and wire == hits.u[chosen_hit]):
                continue  # A wire gives a track one hit.
            is_added, explains = _try_neighbour(
                detector, search, hit, layer, prediction, last_point, segment
            )
        if is_added and segment.hit_count < MAX_SEGMENT_HITS:
            segment.hits[segment.hit_count] = hit
            segment.hit_count += 1
        any_wire = wire
        if explains:
            explained_wire = wire
            if abs(wire - u) < sure_reach:
                explained_cells += 1
            # A wire within half a pitch, allowing for the error, is that of the track's own cell.
            own_cell_is_empty &= not abs(wire - u) < layer.pitch / 2 + CROSSING_SIGMAS * error
    if chosen_hit == NONE and _is_outside(layer, prediction, -CROSSING_SIGMAS, -EDGE_CELLS):
        return  # The track may pass beside the layer, which then does not count.
    segment.crossed_layers += 1
    empty_cells = 0.0
    if is_wire and sure_reach > 0:
        empty_cells = _count_wires(layer, any_wire, u, sure_reach) - explained_cells
    # `own_cell_is_empty` counts as 1 or 0. That cell has its own penalty, and is no neighbour.
    empty_neighbours = max(empty_cells - own_cell_is_empty, 0.0)
    segment.score -= (
        EMPTY_CELL_PENALTY * own_cell_is_empty + EMPTY_NEIGHBOUR_PENALTY * empty_neighbours
    )


@routine
def _try_neighbour(
    detector: Detector,
    search: SegmentSearch,
    hit: int,
    layer: Plane,
    prediction: LayerPrediction,
    last_point: PathPoint,
    segment: SegmentCandidate,
) -> tuple[bool, bool]:
    """Returns whether a complete segment takes a further hit, and whether that explains its cell.

    The hit is tried on its nearer side. The segment takes it if it is free, passes the χ² cut and
    scores better than an empty cell. That adds to `segment.score`, but does not update the
    estimate. A hit explains its cell if it is added, compatible, or too early.
    """
    sorted_hits, inverse_beta = search.sorted_hits, segment.estimate.parameters[INVERSE_BETA]
    compared = hit_residuals(detector, sorted_hits.hits, hit, prediction, inverse_beta, last_point)
    side = int64(RIGHT if abs(compared.residuals[RIGHT]) < abs(compared.residuals[LEFT]) else LEFT)
    result = update_with_hit(load_estimate(segment.estimate), layer, prediction, compared, side)
    gain = hit_score(result, sorted_hits.density[hit])
    is_added = (
        not sorted_hits.taken[hit]
        and gain > -EMPTY_NEIGHBOUR_PENALTY
        and result.chi2 < search.cuts.chi2_cut
    )
    segment.score += gain if is_added else 0.0
    explains = (
        is_added or result.chi2 < COMPATIBLE_CHI2 or _fired_early(compared.residuals, NO_MARGIN)
    )
    return is_added, explains


@routine
def _count_wires(layer: Plane, any_wire: float, u: float, reach: float) -> float:
    """Returns how many of a layer's wires lie within u ± reach, given the u of any one of them."""
    # Counting from `any_wire`, each floor is the number of the last wire below that end.
    highest = np.floor((u + reach - any_wire) / layer.pitch)
    return float(highest - np.floor((u - reach - any_wire) / layer.pitch))
