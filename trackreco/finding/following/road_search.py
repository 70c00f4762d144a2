"""Searches the road ahead of one branch for its next hit.

The road is searched a stretch at a time. Every sensor that has hits within the errors of the branch
is tried, whether the reference track crosses it or not, so no layers are needed. Each sensor that
the reference does cross is an obstacle: a child that takes a later hit pays for a hole there. The
search ends when the obstacles add up to more than a hit could win back.
"""

import numpy as np

from trackreco.core.indices import DU, DV, QOP, U, V, W
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.finding.following.context import SECOND_COORDINATE_CHI2
from trackreco.finding.following.hit_likelihood import branch_on_hit
from trackreco.finding.following.measurement_selection import (
    HOLE_RAMP_START,
    HOLE_RAMP_WIDTH,
)
from trackreco.finding.following.road_transport import (
    Waypoint,
    advance,
    position_covariance,
    predict_on,
    start_road,
    stretch_limit,
    surface_ahead,
)
from trackreco.finding.following.roads import (
    ALL_HITS,
    BLOCKED,
    MAX_OBSTACLES,
    OWN_HITS,
    Obstacle,
    RoadBranch,
    RoadCursor,
    RoadEstimate,
    RoadPrediction,
    RoadSearch,
    RoadWorkspace,
    TrackSource,
    parameters_of,
)
from trackreco.finding.hit_index import columns_near, hits_near
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.sensor_tree import Road, sensors_on_road
from trackreco.geometry.surfaces.planes import distance_outside_bounds, to_local
from trackreco.geometry.surfaces.shapes import circumference, faces_track
from trackreco.kalman.gain_matrix import search_window
from trackreco.measurements.hit_readings import has_many_hits_per_crossing, reach_in_u
from trackreco.numerics.algebra import (
    add_scaled,
    along_parabola,
    difference,
    dot,
    invert,
    maximum,
    norm,
    normalise,
)
from trackreco.numerics.arrays import Matrix, Real, Vector, int64
from trackreco.numerics.formula import formula, load, scratch
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine
from trackreco.propagation.navigation import path_to_nearby
from trackreco.propagation.parameters import (
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    curvature_vector,
    surface_near,
)

MAX_STRETCHES = 400  # On the way from one hit to the next.
MAX_ROAD_TURN = 7.0  # [rad] A branch that turns by more without a hit has ended.
ROUGH_TURN = 0.05  # [rad] A helix step that may turn by more is checked by a full transport.
STRETCH_OVERLAP = 0.05  # Stretches overlap by this share, so that no sensor falls between them.
PATH_ROUNDING = 0.01  # [mm] Sensors that are nearer to each other than this coincide.
# The numbers below are empirical.
SILENT_HOLE_PENALTY = 1.2  # The most for a sensor without any hit in the event, which may be dead.
MAX_SLOPE = 8.0  # A sensor that is crossed more obliquely is neither searched nor a hole.
# A track that is too uncertain to tell which module it crosses still crosses one of that layer. So
# it pays for a hole once it is further than this factor times the path to the layer.
LAYER_DEPTH_FACTOR = 1.25
SOURCE_CHI2 = 12.0  # A track that passes the source within this χ² starts there.
UNSTATED_SOURCE_SHARE = 0.5  # For that, a target that is not stated has this share of its size.
# A window is hopeless if it has more free hits than this many for each branch, and this many more.
MAX_HITS_PER_BRANCH, MIN_HOPELESS_HITS = 2, 40
SOURCE_BLUR = 0.01  # [rad] A real track misses its vertex by this, for all that no geometry lists.
CELL_CORE = 0.6  # A wire counts as a hole if the track passes within this share of its radius.
FIRST_STRETCH_CELLS = 1.6  # After a single wire, a stretch starts at this many cells, and doubles.
RECENT_HITS, MIN_RETURN_PATH = 3, 10.0  # The sensors of so many hits give no other within this, mm.
SENSOR_WORK = 15  # [hits tried] What a prediction counts for.


@formula
def _road_between(
    start: Vector, end: Vector, waypoint: Waypoint, covariance: Matrix, chi2: Real, margin: Real
) -> Road:
    """Returns the road along a chord, as wide as the errors at its end are up to this χ²."""
    error_u = np.sqrt(covariance[U, U])
    shear = covariance[V, U] / error_u
    error_v = np.sqrt(maximum(covariance[V, V] - shear**2, 0.0))
    spread = np.array([[error_u, shear], [0.0, error_v]]) @ waypoint.axes[:W] * np.sqrt(chi2)
    return Road((start + end) / 2, (end - start) / 2, spread, margin)


@formula
def _without_errors(road: Road, margin: Real) -> Road:
    """Returns the road of the reference track alone."""
    return Road(road.middle, road.half_chord, np.zeros((2, 3)), margin)


@routine
def _add_obstacle(
    workspace: RoadWorkspace, path: float, holes: float, penalty: float, forgone: float
) -> None:
    """Notes what it costs to go on beyond this path. The `penalty` is that of a whole hole."""
    cursor = workspace.cursor[0]
    if holes * penalty + forgone > 0 and cursor.obstacle_count < MAX_OBSTACLES:
        obstacle = workspace.obstacles[cursor.obstacle_count]
        obstacle.path, obstacle.holes = path, holes
        obstacle.penalty, obstacle.forgone = holes * penalty, forgone
        cursor.obstacle_count += 1


@routine
def _sum_obstacles(workspace: RoadWorkspace, path: float, total: Obstacle) -> None:
    """Writes the sum of the obstacles before this path."""
    total.holes = total.penalty = total.forgone = 0.0
    for obstacle in workspace.obstacles[: workspace.cursor[0].obstacle_count]:
        if obstacle.path < path:
            total.holes += obstacle.holes
            total.penalty += obstacle.penalty
            total.forgone += obstacle.forgone


@routine
def _is_recent(search: RoadSearch, workspace: RoadWorkspace, slot: int, plane: int) -> bool:
    """Returns whether one of the last few hits of the branch in this slot is on this plane."""
    depth = workspace.cursor[0].depth
    for earlier in range(depth, max(depth - RECENT_HITS, -1), -1):
        ancestor = workspace.ancestors[earlier, slot]
        if search.hit_index.hits.plane[ancestor.hit] == plane:
            return True
        slot = ancestor.parent
    return False


@routine
def _add_surface_hole(
    search: RoadSearch, workspace: RoadWorkspace, waypoint: Waypoint, covariance: Matrix
) -> None:
    """Makes an obstacle of the sensor on which a waypoint lies.

    The track may have passed beside it. So the penalty rises from nothing, for a waypoint 1 σ
    outside the edge, to its full size for one that is 2 σ inside.
    """
    plane, (u, v, du, dv, _) = search.detector.planes[waypoint.plane], load(waypoint.parameters)
    if (
        search.hole_penalties[waypoint.plane] == 0
        or plane.coordinates == 0
        or max(abs(du), abs(dv)) > MAX_SLOPE
    ):
        return
    penalty = search.hole_penalties[waypoint.plane]
    if search.hit_index.patches[workspace.cursor[0].event, waypoint.plane].hit_count == 0:
        penalty = min(penalty, SILENT_HOLE_PENALTY)
    error = np.sqrt(max(covariance[U][U], covariance[V][V])) + PATH_ROUNDING
    inside = -distance_outside_bounds(plane, 0.0 if circumference(plane) else u, v)
    share = min(max((inside / error + HOLE_RAMP_START) / HOLE_RAMP_WIDTH, 0.0), 1.0)
    _add_obstacle(workspace, waypoint.path + PATH_ROUNDING, share, penalty, 0.0)
    if 4 * error > min(plane.half_size[U], plane.half_size[V]):
        later = waypoint.path * LAYER_DEPTH_FACTOR + PATH_ROUNDING
        _add_obstacle(workspace, later, 1 - share, penalty, 0.0)


@routine
def _add_wire_holes(
    search: RoadSearch,
    workspace: RoadWorkspace,
    road: Road,
    free: FreeParameters,
    curvature: Vector,
    first: float,
    last: float,
) -> None:
    """Makes obstacles of the single wires that the reference passes between these two paths.

    `free` is the reference at the `last`. Cells are often drawn to overlap, so only their cores
    count, and a wire does not count against the hits that are abreast of it.
    """
    direction = workspace.cursor[0].direction
    count = sensors_on_road(search.tree, road, search.lines_before, workspace.sensors)
    for index in workspace.sensors[:count]:
        line = search.detector.planes[index]
        step = path_to_nearby(line, free, curvature, direction, 0.0)
        u, v, w = to_local(line, along_parabola(free.position, free.direction, curvature, step))
        path, radius = last + step * direction, line.half_size[U]
        is_crossed = u * u + w * w < (CELL_CORE * radius) ** 2 and abs(v) < line.half_size[V]
        if is_crossed and max(first, radius) < path <= last:
            _add_obstacle(workspace, path + radius, 1.0, search.hole_penalties[index], 0.0)


@subroutine
def wire_holes_between(
    search: RoadSearch, workspace: RoadWorkspace, start: Vector, end: Vector, total: Obstacle
) -> None:
    """Writes the sum of the holes that single wires make on the chord between two hits."""
    chord, cursor = difference(end, start), workspace.cursor[0]
    cursor.obstacle_count, straight = 0, (0.0, 0.0, 0.0)
    half_chord = add_scaled(straight, chord, 0.5)
    road = Road(add_scaled(start, chord, 0.5), half_chord, (straight, straight), 0.0)
    free = FreeParameters(end, add_scaled(straight, normalise(chord), cursor.direction), 0.0)
    _add_wire_holes(search, workspace, road, free, straight, 0.0, norm(chord))
    _sum_obstacles(workspace, norm(chord), total)


@routine
def _list_crossings(
    search: RoadSearch,
    workspace: RoadWorkspace,
    road: Road,
    waypoint: Waypoint,
    free: FreeParameters,
    curvature: Vector,
    first: float,
) -> int:
    """Writes the sensors with hits on the stretch from the path `first` to a waypoint, in order.

    It leaves out those that an earlier stretch has had, and returns their number.
    """
    cursor, crossings, count = workspace.cursor[0], workspace.crossings, 0
    length = waypoint.path - first
    overlap = STRETCH_OVERLAP * length + PATH_ROUNDING
    found = sensors_on_road(search.tree, road, workspace.fired_before, workspace.sensors)
    cursor.work += found
    for index in workspace.sensors[:found]:
        plane, path = search.detector.planes[index], waypoint.path
        if index != waypoint.plane:
            step = path_to_nearby(plane, free, curvature, cursor.direction, length)
            path += step * cursor.direction
        earliest = (
            -plane.half_size[U] if faces_track(plane) else -PATH_ROUNDING
        )  # Cells lie abreast.
        earliest = max(earliest, first - overlap) if first > 0 else earliest
        latest = waypoint.path + (overlap if waypoint.plane < 0 else PATH_ROUNDING)
        is_repeated = (
            workspace.last_road[index] == cursor.road
            and abs(path - workspace.last_path[index]) < 2 * overlap + STRETCH_OVERLAP * first
        )
        if is_repeated or not earliest <= path <= latest:
            continue
        workspace.last_road[index], workspace.last_path[index] = cursor.road, path
        place, count = count, count + 1
        while place > 0 and crossings[place - 1].path > path:
            crossings[place] = crossings[place - 1]
            place -= 1
        crossings[place].path, crossings[place].plane = path, index
    return count


@routine
def allowed_holes(cursor: RoadCursor, parent: RoadBranch) -> float:
    """Returns how many holes a branch of the present generation may have before its next hit."""
    spare = cursor.limits.holes_per_hit * (cursor.depth + 1) - parent.holes
    return float(cursor.limits.max_holes + min(spare, 0.0))


@routine
def _may_take(cursor: RoadCursor, owner: int) -> bool:
    """Returns whether a search may take a hit that has this owner."""
    if owner == cursor.track or cursor.reach == OWN_HITS:
        return bool(owner == cursor.track)
    return bool(owner == NONE or (cursor.reach == ALL_HITS and owner != BLOCKED))


@subroutine
def _try_hits(
    search: RoadSearch,
    workspace: RoadWorkspace,
    parent: RoadBranch,
    slot: int,
    start: RoadEstimate,
    prediction: RoadPrediction,
    component: int,
) -> None:
    """Makes the children for the hits on one sensor. Its best hit then becomes an obstacle."""
    cursor, hit_index, cost = workspace.cursor[0], search.hit_index, scratch(Obstacle)
    plane, patch = (
        search.detector.planes[prediction.plane],
        hit_index.patches[cursor.event, prediction.plane],
    )
    if not max(abs(prediction.state[DU]), abs(prediction.state[DV])) < MAX_SLOPE:
        return
    _sum_obstacles(workspace, prediction.path, cost)
    if cost.holes > allowed_holes(cursor, parent):
        return
    chi2_cut = search.rules[0].chi2_cut + SECOND_COORDINATE_CHI2
    reach_u, reach_v = search_window(prediction, search.max_variances[prediction.plane], chi2_cut)
    reach_u += reach_in_u(plane, prediction.state[DU])
    # A window that reaches across the seam of a cylinder takes all its columns.
    if 0 < circumference(plane) < 2 * (abs(prediction.state[U]) + reach_u):
        reach_u = np.inf
    best_gain, in_window = 0.0, 0
    for column in columns_near(patch, prediction.state[U], reach_u):
        in_window += len(hits_near(hit_index, patch, column, prediction.state[V], reach_v))
    most = MAX_HITS_PER_BRANCH * cursor.limits.width + MIN_HOPELESS_HITS
    if in_window * patch.free_share > most and cursor.reach != OWN_HITS:
        cursor.has_given_up = True
        return
    for column in columns_near(patch, prediction.state[U], reach_u):
        for hit in hits_near(hit_index, patch, column, prediction.state[V], reach_v):
            cursor.work += 1
            is_same_channel = prediction.path == 0 and (
                prediction.plane == parent.plane
                and hit_index.hits.u[hit] == hit_index.hits.u[parent.hit]
            )
            if _may_take(cursor, search.owners[hit]) and not is_same_channel:
                gain = branch_on_hit(
                    search, workspace, parent, slot, start, prediction, hit, cost, component
                )
                best_gain = max(best_gain, gain)
    _add_obstacle(workspace, prediction.path + PATH_ROUNDING, 0.0, 0.0, best_gain)


@formula
def _approach_to_source(
    source: TrackSource,
    branch: Vector,
    free: FreeParameters,
    curvature: Vector,
    waypoint: Waypoint,
    covariance: Matrix,
) -> tuple[Real, Real]:
    """Returns the signed path from a waypoint to where it passes the source, and the χ² there.

    `branch` is the position of the last hit, whose distance sets the size of an unstated target.
    """
    distance2 = (branch - source.position) @ (branch - source.position)
    spot = source.covariance + source.relative_covariance * (distance2 * UNSTATED_SOURCE_SHARE**2)
    spot = spot + waypoint.axes[:W].T @ covariance @ waypoint.axes[:W]
    blur = PATH_ROUNDING**2 + SOURCE_BLUR**2 * distance2
    weight, path = invert(spot + np.eye(3) * blur)[0], 0.0
    for _ in range(2):  # These are Newton's steps along the parabola.
        offset = along_parabola(free.position, free.direction, curvature, path) - source.position
        tangent = free.direction + curvature * path
        step = -(tangent @ weight @ offset) / (tangent @ weight @ tangent)
        path, offset = path + step, offset + tangent * step
    return path, offset @ weight @ offset


@routine
def _has_left(search: RoadSearch, free: FreeParameters, direction: float) -> bool:
    """Returns whether a track is outside the world, and heads away from it."""
    world = search.detector.volumes[0]
    outward = difference(free.position, load(world.centre))
    return bool(norm(outward) > world.radius and dot(outward, free.direction) * direction > 0)


@subroutine
def search_road(search: RoadSearch, workspace: RoadWorkspace, slot: int, component: int) -> float:
    """Adds the children of the branch in this slot to the next generation.

    `component` is that of the process noise. Returns the penalty of all the holes that the branch
    has met, which tells whether the track could have gone on.
    """
    cursor, rules, planes = workspace.cursor[0], search.rules[0], search.detector.planes
    parent, direction = workspace.generations[cursor.depth % 2, slot], cursor.direction
    start, waypoint, prediction = scratch(RoadEstimate), scratch(Waypoint), scratch(RoadPrediction)
    species = start_road(search, parent, parameters_of(parent), component, start, waypoint)
    cursor.obstacle_count, cursor.road, cost = 0, cursor.road + 1, scratch(Obstacle)
    free = bound_to_free(waypoint, BoundParameters(load(waypoint.parameters), waypoint.w_sign))
    if has_many_hits_per_crossing(planes[parent.plane]):
        here = Surface(load(parent.centre), load(parent.axes), int64(parent.plane))
        predict_on(start, waypoint, here, True, (0.0, 0.0, 0.0), prediction)
        prediction.path, prediction.is_rough = 0.0, False
        _try_hits(search, workspace, parent, slot, start, prediction, component)
    length, turn, origin, last_path = rules.max_stretch, 0.0, free.position, np.inf
    if faces_track(planes[parent.plane]):
        length = FIRST_STRETCH_CELLS * planes[parent.plane].pitch
    for _ in range(MAX_STRETCHES):
        max_curvature = CURVATURE_CONSTANT * rules.max_field * abs(waypoint.parameters[QOP])
        length = min(length, rules.max_stretch, stretch_limit(search, waypoint))
        first, behind = waypoint.path, free.position
        goal = surface_ahead(waypoint, direction * length)
        if not advance(search, cursor, species, goal, waypoint):
            break
        free = bound_to_free(waypoint, BoundParameters(load(waypoint.parameters), waypoint.w_sign))
        b_field = field_at(search.detector.magnet, free.position).b_field
        curvature = curvature_vector(free.direction, free.qop, b_field)
        covariance, taken = position_covariance(start, waypoint), waypoint.path - first
        sagitta = max_curvature * taken**2 / 8
        chi2_cut = rules.chi2_cut + SECOND_COORDINATE_CHI2
        margin = sagitta + rules.edge_tolerance
        road = _road_between(behind, free.position, waypoint, covariance, chi2_cut, margin)
        if search.source[0].is_point:
            step, chi2 = _approach_to_source(
                search.source[0], origin, free, curvature, waypoint, covariance
            )
            if chi2 < SOURCE_CHI2 and -taken <= step * direction <= 0:
                last_path = waypoint.path + step * direction
        if search.lines_before[-1] > 0:
            exact = _without_errors(road, sagitta)
            _add_wire_holes(search, workspace, exact, free, curvature, first, waypoint.path)
        count = _list_crossings(search, workspace, road, waypoint, free, curvature, first)
        for crossing in workspace.crossings[:count]:
            if crossing.path > last_path or (
                crossing.path < MIN_RETURN_PATH
                and _is_recent(search, workspace, slot, crossing.plane)
            ):
                continue
            step, is_there = (
                (crossing.path - waypoint.path) * direction,
                crossing.plane == waypoint.plane,
            )
            point = along_parabola(free.position, free.direction, curvature, step)
            tangent = add_scaled(free.direction, curvature, step)
            surface = surface_near(planes, crossing.plane, point, tangent)
            cursor.work += SENSOR_WORK
            predict_on(start, waypoint, surface, is_there, b_field, prediction)
            prediction.path = crossing.path
            prediction.is_rough = max_curvature * abs(step) > ROUGH_TURN
            _try_hits(search, workspace, parent, slot, start, prediction, component)
        if waypoint.plane >= 0 and not (
            waypoint.path < MIN_RETURN_PATH and _is_recent(search, workspace, slot, waypoint.plane)
        ):
            _add_surface_hole(search, workspace, waypoint, covariance)
        _sum_obstacles(workspace, waypoint.path + 2 * PATH_ROUNDING, cost)
        best_gain = max(cursor.best_gain, 0.0) if cursor.child_count else np.inf
        turn, length = turn + taken * norm(curvature), 2 * length
        if (
            cost.holes > allowed_holes(cursor, parent)
            or parent.rank - cost.penalty < cursor.limits.floor
            or parent.rank - cost.penalty - cost.forgone + best_gain
            < cursor.best_rank - cursor.limits.gap
            or turn > MAX_ROAD_TURN
            or last_path < np.inf
            or _has_left(search, free, direction)
        ):
            break
    _sum_obstacles(workspace, last_path, cost)
    return float(cost.penalty)
