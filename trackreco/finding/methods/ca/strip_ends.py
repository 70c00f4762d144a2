"""Recognises the hits that two particles make on one double-ended strip, and finds both tracks.

Each end of a strip reports its earliest signal. If two particles cross a strip, each may be the
first at one end. They then give one merged hit, which lies between them and is too early. Triplets
take it for a point, and so make a ghost of it, or lose both tracks.

So events with several particles are searched again, end by end. A track is a straight line with a
time and a slowness, and predicts when its signal reaches each end of a strip along the unit
vector e, in which signals have the speed c:

    a± = t ± e·(x, y) / c, apart from a constant.

On each station it explains both ends of a hit, one end, or neither. An end that it does not
explain must have fired earlier. Tracks compete for ends and not for hits. A merged hit thus
confirms both its tracks, but is given to neither, because its v and t would spoil their fits.

A score is the ln of the odds that the readings come from one track and not from chance. Chance
spreads u over a plane's width, and a time over that which a signal needs along a strip.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V, W, X, Y, Z
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.finding.iterations.ca import make_ca_plan
from trackreco.finding.methods.ca.evolution import CaTrack, CaTracks
from trackreco.finding.seeding.space_point_index import SpacePointIndex, point_range
from trackreco.finding.seeding.space_points import MIN_SPEED, TIME_CUT, SpacePoint
from trackreco.finding.settings import FindSettings
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, distance_outside_bounds
from trackreco.kalman.gain_matrix import Estimate, predict, update
from trackreco.numerics.algebra import vector
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Matrix, Real, Vector, int64
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import Record, RecordArray, as_records, records
from trackreco.propagation.material.interactions import HIGHLAND_ENERGY

NEITHER, LOW, HIGH, BOTH = range(4)  # The ends of a strip, as bits.
MIN_COSINE = 0.999  # Between each plane's normal and the stack's axis. The model has no tilts.
MAX_POINTS = 64  # An event with more keeps the automaton's tracks: the work grows as their cube.
MAX_SEED_SPAN = 3  # The two hits of a seed are at most so many stations apart.
MIN_STATIONS = 3  # A track explains a reading on so many.
WINDOW_SIGMAS = 3.5  # The reach of the rough cuts, which only spare fits.
SLOPE_SPREAD = 0.35  # The σ of the slopes of cosmic rays that cross a stack about as high as wide.
HOLE_PENALTY = 3.9  # −ln of an inefficiency of 2 %.
EDGE_PENALTY = 0.7  # ln 2, for a track that is as likely to pass beside a plane as through it.
MERGE_PENALTY = 3.0  # −ln of the chance that another particle is on the same strip.
GOOD_CHI2_PER_READING = 0.8  # Below this, the fits that could hardly do better are spared.
GOOD_HIT_GAIN = 4.5  # Likewise, if both ends of a hit add so much to a score.
MIN_SCORE = 2.0  # The lowest of a track. It is empirical.


class Motion(Record):
    """One class of particle, by how it scatters and how fast it is."""

    log_share: float  # The ln of its share of all particles.
    beta_p: float  # [GeV] Its βp.
    inverse_beta: float  # Its mean 1/β.
    inverse_beta_error: float  # The σ of that.
    slowing: float  # The σ of the change of 1/β at each station.


# Without a field, neither is known in advance. The classes are those of cosmic rays, and the
# narrowest comes first.
_MOTIONS = [
    (np.log(0.65), 0.7, 1.0, 0.02, 0.0),  # Fast muons
    (np.log(0.15), 0.08, 1.03, 0.06, 0.0),  # Electrons and soft muons
    (np.log(0.2), 0.2, 1.6, 0.7, 0.05),  # Protons
]


class StripEndModel(NamedTuple):
    """What the search derives from a geometry and the settings."""

    planes: RecordArray[Plane]  # In the frame of the stack.
    station_of: IntArray  # The station of each plane, or NONE.
    z: FloatArray  # [mm] The depth of each station.
    x_over_x0: FloatArray  # The material that scatters a track at each station.
    motions: RecordArray[Motion]  # The classes of particle.
    max_slope: float  # The tangent of the largest angle to the stack's axis.
    min_hits: int  # The fewest hits of a track, without the merged ones.


class _Seed(Record):
    """Two hits, of which a track would explain both ends."""

    first: int  # The point on the earlier station.
    second: int  # The point on the later one.
    score: float  # That of the best track through them, −∞ if it has none, or NaN if it is due.


class _Search(NamedTuple):
    """The input and the workspace of the search."""

    model: StripEndModel  # The detector.
    point_index: SpacePointIndex  # All points.
    plane_of: IntArray  # The plane of each point.
    owned_ends: IntArray  # For each point, the ends that accepted tracks explain.
    seeds: RecordArray[_Seed]  # Those of one event.
    hits: IntArray  # For each seed and station, the point on its strip, or NONE.
    ends: IntArray  # Likewise, the ends of that point which it explains.


class _Line(NamedTuple):
    """The straight line through the two points of a seed."""

    position: Vector  # [mm] Its first point.
    t: float  # [ns] Its time there.
    slopes: Vector  # dx/dz and dy/dz.
    time_slope: float  # [ns/mm] dt/dz.
    span: float  # [mm] From the first point to the second, along z.


def make_strip_end_model(geometry: Geometry, settings: FindSettings) -> StripEndModel | None:
    """Returns the model of a stack of parallel double-ended strips without a field, or None."""
    stack, plan = geometry.stack, geometry.derived(make_ca_plan, settings)
    assert stack is not None
    sensors = stack.planes[plan.station_of != NONE]
    if geometry.has_field or (sensors["kind"] != SensorKind.DOUBLE_ENDED).any():
        return None
    if np.abs(sensors["axes"][:, W, Z]).min() < MIN_COSINE:
        return None
    inner = np.arange(1, len(plan.station_areas) - 1)
    motions = records(Motion, len(_MOTIONS))
    motions[:] = _MOTIONS
    return StripEndModel(
        stack.planes,
        plan.station_of,
        stack.z[stack.coordinates == 2],
        np.pad(plan.x_over_x0[inner - 1, inner, inner + 1], 1),
        motions,
        float(np.tan(settings.max_angle)),
        settings.lowest_min_hits or 2,
    )


@formula
def _line_through(first: SpacePoint, second: SpacePoint) -> _Line:
    """Returns the line through two points on different stations."""
    step = second.position - first.position
    return _Line(
        first.position, first.t, step[:Z] / step[Z], (second.t - first.t) / step[Z], step[Z]
    )


@formula
def _crossing(line: _Line, z: Real) -> Vector:
    """Returns the x, y and t at which a line reaches this depth."""
    dz = z - line.position[Z]
    return vector(*(line.position[:Z] + line.slopes * dz), line.t + line.time_slope * dz)


@formula
def _on_plane(plane: Plane, crossing: Vector) -> Vector:
    """Returns the u and v of a crossing."""
    return plane.axes[:W, :Z] @ (crossing[:Z] - plane.centre[:Z])


@formula
def _readings(point: SpacePoint, plane: Plane, line: _Line) -> tuple[Matrix, Vector, Vector]:
    """Returns the rows, the values and the variances of u and of the times at the two ends.

    The state is x, y, dx/dz, dy/dz, t and 1/β. Positions and times count from the line's first
    point, and so stay small.
    """
    across, along = plane.axes[U, :Z], plane.axes[V, :Z] / plane.signal_speed
    rows = np.array(
        [
            [*across, 0.0, 0.0, 0.0, 0.0],
            [*along, 0.0, 0.0, 1.0, 0.0],
            [*-along, 0.0, 0.0, 1.0, 0.0],
        ]
    )
    offset = (point.position - line.position)[:Z]
    values = rows @ vector(*offset, 0.0, 0.0, point.t - line.t, 0.0)
    variance_u, variance_v = (errors @ errors for errors in point.errors)
    variance_t = point.sigma_t**2 + variance_v / plane.signal_speed**2
    return rows, values, vector(variance_u, variance_t, variance_t)


@formula
def _start(line: _Line, plane: Plane, motion: Motion) -> Estimate:
    """Returns the prior at the line's first point. Its hit there is as likely as by chance."""
    position_variance = 4 * plane.half_size[U] * plane.half_size[V] / (2 * np.pi)
    # The two ends give 1/(2 σ_v/c · σ_t) for the density, which chance gives as (c/length)².
    time_variance = (plane.half_size[V] / plane.signal_speed) ** 2 / (2 * np.pi)
    variances = vector(
        *(position_variance, position_variance, SLOPE_SPREAD**2, SLOPE_SPREAD**2),
        *(time_variance, motion.inverse_beta_error**2),
    )
    return Estimate(vector(0.0, 0.0, 0.0, 0.0, 0.0, motion.inverse_beta), np.diag(variances))


@formula
def _transported(
    estimate: Estimate, line: _Line, motion: Motion, x_over_x0: Real, dz: Real
) -> Estimate:
    """Returns the estimate after it has scattered in this material, and has then moved by `dz`."""
    secant2 = 1 + line.slopes @ line.slopes
    jacobian = np.eye(6).astype(object)
    jacobian[0, 2] = jacobian[1, 3] = dz
    jacobian[4, 5] = dz * np.sqrt(secant2) / SPEED_OF_LIGHT
    angle2 = (HIGHLAND_ENERGY / motion.beta_p) ** 2 * x_over_x0 * np.sqrt(secant2)
    slope_variances = angle2 * secant2 * (1 + line.slopes**2)
    # The path is that of the line, whose slopes are not exact. So 1/β may always change a little.
    noise = np.diag(vector(0.0, 0.0, *slope_variances, 0.0, motion.slowing**2 + angle2))
    return predict(estimate, jacobian @ estimate.state, jacobian, jacobian @ noise @ jacobian.T)


@formula
def _updated(
    estimate: Estimate, row: Vector, value: Real, variance: Real, chance_width: Real
) -> tuple[Estimate, Real, Real]:
    """Returns the estimate with one more reading, its χ², and 2π S/w².

    S is the variance of the residual, and w the width over which chance spreads the reading.
    """
    total = variance + row @ estimate.covariance @ row
    rows, values, variances = np.array([row, row]), vector(value, value), vector(variance, variance)
    updated, chi2 = update(estimate, rows, values, variances, 0.0)
    return updated, chi2, 2 * np.pi * total / chance_width**2


@subroutine
def _score(search: _Search, seed: int) -> float:
    """Returns the score of a seed's `hits` and `ends`, for the class of particle that suits best.

    It leaves out the penalties for holes and for merged hits.
    """
    model, points, best = search.model, search.point_index.points, -np.inf
    first = search.seeds[seed].first
    line = _line_through(points[first], points[search.seeds[seed].second])
    for motion in model.motions:
        estimate = _start(line, model.planes[search.plane_of[first]], motion)
        chi2, log_widths, readings, z, x_over_x0 = 0.0, 0.0, 0, np.nan, 0.0
        for station, hit in enumerate(search.hits[seed]):
            if hit == NONE and np.isnan(z):
                continue
            # The prior is so wide that it serves as well at the track's first reading.
            next_z = model.z[station] if hit == NONE else float(points[hit].position[Z])
            if not np.isnan(z):
                estimate = _transported(estimate, line, motion, x_over_x0, next_z - z)
            z, x_over_x0 = next_z, model.x_over_x0[station]
            if hit == NONE:
                continue
            plane = model.planes[search.plane_of[hit]]
            rows, values, variances = _readings(points[hit], plane, line)
            ratios = 1.0
            for k in range(3):  # The reading k is u, or else that of the end with the bit k.
                if k == 0 or search.ends[seed, station] & k:
                    width = (
                        plane.half_size[U] if k == 0 else plane.half_size[V] / plane.signal_speed
                    )
                    estimate, own_chi2, ratio = _updated(
                        estimate, rows[k], values[k], variances[k], 2 * width
                    )
                    chi2, ratios, readings = chi2 + own_chi2, ratios * ratio, readings + 1
            log_widths += np.log(ratios)
        best = max(best, motion.log_share - (chi2 + log_widths) / 2)
        if chi2 < GOOD_CHI2_PER_READING * readings:
            break  # A wider class is rarer, and cannot do better.
    return best


@routine
def _reach(search: _Search, line: _Line, station: int) -> tuple[float, float]:
    """Returns the factor on the errors of a hit at a station, for its distance from a line.

    It also returns by how much in mm the softest class of particle may have scattered there.
    """
    model = search.model
    fraction = (model.z[station] - line.position[Z]) / line.span
    distance = abs(line.span) * min(abs(fraction), abs(1 - fraction))
    beta_p, x_over_x0 = np.inf, 0.0
    for motion in model.motions:
        beta_p = min(beta_p, motion.beta_p)
    for material in model.x_over_x0:
        x_over_x0 = max(x_over_x0, material)
    scatter = distance * HIGHLAND_ENERGY / beta_p * np.sqrt(x_over_x0)
    return np.sqrt(1 + fraction**2 + (1 - fraction) ** 2), scatter


@routine
def _hole_penalty(model: StripEndModel, crossing: Vector, station: int, factor: float) -> float:
    """Returns the penalty of a track that has no reading on a station."""
    penalty = 0.0
    for index, plane in enumerate(model.planes):
        if model.station_of[index] == station:
            u, v = _on_plane(plane, crossing)
            depth, margin = -distance_outside_bounds(plane, u, v), 2 * factor * plane.sigma[U]
            if depth > -margin:
                penalty = max(penalty, HOLE_PENALTY if depth > margin else EDGE_PENALTY)
    return penalty


@routine
def _choose_reading(
    search: _Search, seed: int, line: _Line, layer: int, station: int, score: float
) -> tuple[float, float]:
    """Gives a seed its best reading on a station, or a hole. `score` is its `_score` so far.

    Returns the new `_score`, and the penalty for that station. Most seeds meet no hit, so their
    score is NaN until it is needed.
    """
    model, point_index = search.model, search.point_index
    factor, scatter = _reach(search, line, station)
    penalty = _hole_penalty(model, _crossing(line, model.z[station]), station, factor)
    best_hit, best_ends, score_without = NONE, NEITHER, score
    start, stop = point_range(point_index, point_index.layers[layer])
    for hit in range(start, stop):
        point, plane = point_index.points[hit], model.planes[search.plane_of[hit]]
        x, y, t = _crossing(line, point.position[Z])
        rows, values, variances = _readings(point, plane, line)
        predicted = (x - line.position[X], y - line.position[Y], 0.0, 0.0, t - line.t, 0.0)
        miss, low_delay, high_delay = _residuals(rows, values, predicted)
        if abs(miss) > WINDOW_SIGMAS * np.hypot(factor * np.sqrt(variances[0]), scatter):
            continue
        tolerance = WINDOW_SIGMAS * factor * np.sqrt(variances[LOW])
        if max(low_delay, high_delay) > 2 * tolerance:
            continue  # The track's own signal would have come first.
        later_end = LOW if low_delay > high_delay else HIGH
        owned = search.owned_ends[hit]
        for ends in int64(BOTH), int64(later_end), int64(NEITHER):
            lag = min(low_delay, high_delay) if ends == BOTH else max(low_delay, high_delay)
            is_too_late = ends == NEITHER and lag > tolerance
            is_too_early = ends != NEITHER and lag < -2 * tolerance
            if ends & owned != 0 or is_too_late or is_too_early:
                continue
            # A track that has the other end has paid for the merging already.
            is_explained = ends != NEITHER and ends | owned == BOTH
            own_penalty = 0.0 if is_explained else MERGE_PENALTY
            if np.isnan(score):
                score = score_without = _score(search, seed)
            search.hits[seed, station], search.ends[seed, station] = hit, ends
            own_score = _score(search, seed)
            if own_score - own_penalty > score - penalty:
                best_hit, best_ends, score, penalty = hit, ends, own_score, own_penalty
            if ends == BOTH and own_score > score_without + GOOD_HIT_GAIN:
                break
    search.hits[seed, station], search.ends[seed, station] = best_hit, best_ends
    return score, penalty


@formula
def _residuals(rows: Matrix, values: Vector, state: Vector) -> Vector:
    """Returns by how much some readings exceed those that a state predicts."""
    return values - rows @ state


@routine
def _is_covered(search: _Search, seed: int) -> bool:
    """Returns whether the track of an earlier seed has both ends of both hits of this one."""
    own, station_count = search.seeds[seed], len(search.model.z)
    for other in range(seed):
        is_covered = search.seeds[other].score > MIN_SCORE
        for hit in own.first, own.second:
            if is_covered:
                station = search.point_index.points[hit].layer % station_count
                is_covered = (
                    search.hits[other, station] == hit and search.ends[other, station] == BOTH
                )
        if is_covered:
            return True
    return False


@subroutine
def _grow(search: _Search, seed: int, event: int) -> None:
    """Writes the `hits`, the `ends` and the `score` of the best track through a seed."""
    own, points = search.seeds[seed], search.point_index.points
    hits, ends, station_count = search.hits[seed], search.ends[seed], len(search.model.z)
    own.score, hits[:], ends[:] = -np.inf, NONE, NEITHER
    if search.owned_ends[own.first] | search.owned_ends[own.second]:
        return
    if _is_covered(search, seed):
        own.score = np.nan
        return
    for hit in own.first, own.second:
        station = points[hit].layer - event * station_count
        hits[station], ends[station] = hit, BOTH
    line = _line_through(points[own.first], points[own.second])
    score, penalties, readings, whole_hits = np.nan, 0.0, 0, 0
    for station in range(station_count):
        if hits[station] == NONE:
            layer = event * station_count + station
            score, penalty = _choose_reading(search, seed, line, layer, station, score)
            penalties += penalty
        readings += 1 if hits[station] != NONE else 0
        whole_hits += 1 if ends[station] == BOTH else 0
    if readings >= MIN_STATIONS and whole_hits >= search.model.min_hits:
        own.score = score - penalties


@routine
def _is_seed(model: StripEndModel, first: SpacePoint, second: SpacePoint) -> bool:
    """Returns whether a particle can have made the first point, and then the second."""
    line = _line_through(first, second)
    slope2 = line.slopes[X] ** 2 + line.slopes[Y] ** 2
    path, delay = line.span * np.sqrt(1 + slope2), second.t - first.t
    tolerance = TIME_CUT * np.hypot(first.sigma_t, second.sigma_t)
    is_in_time = path / SPEED_OF_LIGHT - tolerance < delay < path / MIN_SPEED
    return bool(is_in_time and slope2 < model.max_slope**2)


@routine
def _list_seeds(search: _Search, start: int, stop: int) -> int:
    """Writes the seeds among these points, which are those of one event, and returns how many."""
    points, count = search.point_index.points, 0
    for first in range(start, stop):
        for second in range(first + 1, stop):
            span = points[second].layer - points[first].layer
            if 0 < span <= MAX_SEED_SPAN and _is_seed(search.model, points[first], points[second]):
                store(search.seeds[count], _Seed(first, second, np.nan))
                count += 1
    return count


@kernel
def _search_events(search: _Search, events: IntArray, track_hits: IntArray, of: IntArray) -> int:
    """Writes the whole hits of each track and the event that it is `of`, and returns their number.

    The best track takes its ends. The seeds that touch it then grow again, since they may now
    lack a reading, or find the other end of a merged hit explained.
    """
    point_index, station_count, count = search.point_index, len(search.model.z), 0
    for event in events:
        start, _ = point_range(point_index, point_index.layers[event * station_count])
        _, stop = point_range(point_index, point_index.layers[(event + 1) * station_count - 1])
        seed_count = _list_seeds(search, start, stop)
        while True:
            best, best_score = NONE, MIN_SCORE
            for seed in range(seed_count):
                if np.isnan(search.seeds[seed].score):
                    _grow(search, seed, event)
                if search.seeds[seed].score > best_score:
                    best, best_score = seed, search.seeds[seed].score
            if best == NONE:
                break
            for station, hit in enumerate(search.hits[best]):
                ends = search.ends[best, station]
                track_hits[count, station] = hit if ends == BOTH else int64(NONE)
                if hit != NONE:
                    search.owned_ends[hit] |= ends
            for seed in range(seed_count):
                for hit, taken in zip(search.hits[seed], search.hits[best]):
                    if hit == taken != NONE:
                        search.seeds[seed].score = np.nan
            of[count] = event
            count += 1
    return count


def events_within_reach(point_index: SpacePointIndex, station_count: int) -> BoolArray:
    """Returns which events are small enough for this search, and have a time for every hit."""
    points, event_count = point_index.points, len(point_index.layers) // station_count
    events = points["layer"] // station_count
    lacks_times = np.bincount(events, np.isnan(points["t"]), event_count) > 0
    return np.array((np.bincount(events, minlength=event_count) <= MAX_POINTS) & ~lacks_times)


def _events_in_doubt(point_index: SpacePointIndex, found: CaTracks) -> BoolArray:
    """Returns which events have several particles, and a hit that no complete track holds."""
    station_count = found.hits.shape[1]
    counts = point_index.layers["point_count"].reshape(-1, station_count)
    is_complete = (found.hits != NONE).all(axis=1)
    complete = np.bincount(found.tracks["event"][is_complete], minlength=len(counts))
    has_several = (counts > 1).sum(axis=1) > 1
    return np.array(has_several & (complete * station_count < counts.sum(axis=1)))


def resolve_merged_hits(
    model: StripEndModel, point_index: SpacePointIndex, plane_of: IntArray, found: CaTracks
) -> CaTracks:
    """Returns the tracks after the events with several particles have been searched by their ends.

    `plane_of` has the plane of each point. A track of the automaton stays if no new track touches
    it, so that times which are not calibrated lose none. The `strip_owners` are then out of date.
    """
    point_count, station_count = len(point_index.points), found.hits.shape[1]
    is_searched = events_within_reach(point_index, station_count)
    events = np.flatnonzero(is_searched & _events_in_doubt(point_index, found))
    max_seeds = MAX_POINTS**2 // 2
    search = _Search(
        model,
        point_index,
        plane_of,
        np.zeros(point_count, np.int64),
        records(_Seed, max_seeds),
        *np.empty((2, max_seeds, station_count), np.int64),
    )
    new_hits = np.empty((point_count // 2, station_count), np.int64)
    new_events = np.empty(point_count // 2, np.int64)
    count = _search_events(search, events, new_hits, new_events)
    new_tracks = records(CaTrack, count)
    new_tracks["event"] = new_events[:count]
    owned_ends = np.append(search.owned_ends, NEITHER)[found.hits]  # NONE reads the last.
    stays = np.flatnonzero(~owned_ends.any(axis=1))
    return CaTracks(
        as_records(CaTrack, np.concatenate([found.tracks[stays], new_tracks], dtype=CaTrack.dtype)),
        np.vstack([found.hits[stays], new_hits[:count]]),
        found.strip_owners,
    )
