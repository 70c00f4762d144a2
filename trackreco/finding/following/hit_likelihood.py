"""Scores a hit against a prediction, and makes the branches that take it.

A hit adds to the score the ln of the density of its residual, over the density ρ of chance hits:

    −½ [χ² + ln(ρ² det 2πS)],

where S is the covariance of the residual. A strip or a wire adds the ln of the probability that the
track passes within its length, and a time adds a term of its own. A wire gives one branch for each
side, unless the prediction is too poor to tell them apart. It then gives one, as a hit on the wire
whose error is the drift distance.
"""

import math
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, DV, QOP, STATE_DIMENSION, TIME, U, V
from trackreco.core.units import CURVATURE_CONSTANT, SPEED_OF_LIGHT
from trackreco.finding.following.context import SECOND_COORDINATE_CHI2
from trackreco.finding.following.roads import (
    Obstacle,
    RoadBranch,
    RoadEstimate,
    RoadPrediction,
    RoadSearch,
    RoadWorkspace,
)
from trackreco.geometry.surfaces.shapes import circumference
from trackreco.kalman import diffuse_filter
from trackreco.kalman.gain_matrix import Estimate, EstimateLike, as_diffuse_state
from trackreco.measurements.hit_readings import HitReading, read_near
from trackreco.numerics.algebra import invert, vector
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine, subroutine

V_ROW, TIME_ROW = (0.0, 1.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
# The numbers below are empirical.
DRIFT_SIGMAS = 4.0  # A drift distance may lie so far below zero, or beyond its cell.
MIN_SIDE_SIGMAS = 1.3  # The sides of a wire are told apart if each is further from it than this.
MIN_LENGTH_PROBABILITY = 1e-3  # That a track passes within the length of a strip that it has hit.
SLOW_DELAY, SLOW_PENALTY = 3.0, 3.0  # The σ of a time's tail over that of light, and its cost.
MAX_TIME_CHI2 = 25.0  # That of a hit's time.
# The scale of the process noise follows each χ², as if the last scale rested on so many residuals.
NOISE_MEMORY = 4.0
NOISE_GROWTHS = 1.0, 2.0, 1.0  # It also grows by these after each component of the process noise.
NOISE_PENALTIES = 0.0, 4.0, 4.0  # What needing each takes from the score.
MAX_NOISE_SCALE = 50.0  # Slow protons scatter so much more than pions, in variance.
MAX_LINEAR_ANGLE = 0.03  # [rad] A hit that turns a branch by more calls for a new linearisation.
HASH_BITS = 9  # Those of a `RoadBranch.key` for each hit, so that it remembers the last seven.
HASH_MULTIPLIER = 0x2545F491  # An odd number, which only serves to mix bits.
UPDATE_WORK, BRANCH_WORK = 8, 20  # [hits tried] What an update and a new branch count for.


class FilteredHit(NamedTuple):
    """A prediction after the update with one hit."""

    estimate: Estimate  # The filtered estimate.
    gain: Real  # What the hit adds to the score, which is −∞ if it is not compatible.
    chi2: Real  # The predicted χ² of its position.


@formula
def _update(
    estimate: EstimateLike, row: Vector, residual: Real, variance: Real
) -> tuple[Estimate, Real, Real]:
    """Returns the estimate after one measurement, its χ², and the variance of its residual."""
    value = row @ estimate.state + residual
    filtered, innovation = diffuse_filter.update(
        as_diffuse_state(estimate), row, value, 1 / variance
    )
    return Estimate(filtered.state, filtered.covariance), filtered.chi2, 1 / innovation.weight


@formula
def _predicted_variance(estimate: EstimateLike, row: Vector) -> Real:
    """Returns the variance of the coordinate across a strip or wire, which depends on u, v, du."""
    return row[:DV] @ estimate.covariance[:DV, :DV] @ row[:DV]


@formula
def _row_of_side(reading: HitReading, side: Real) -> Vector:
    """Returns the row of one side of a wire. A later track has had less time to drift."""
    return vector(reading.row[:TIME], side * reading.drift_speed)


@routine
def _probability_within(half_length: float, offset: float, error: float) -> float:
    """Returns the probability that a Gaussian with this offset and error is within ±half_length."""
    if half_length - abs(offset) > 3 * error:
        return 1.0
    width = np.sqrt(2.0) * error
    return (math.erf((half_length - offset) / width) + math.erf((half_length + offset) / width)) / 2


@routine
def _update_time(
    estimate: Estimate, t: float, variance: float, duration: float, path: float
) -> tuple[Estimate, float]:
    """Returns the estimate after a hit's time, and what that adds to the score.

    Chance hits are spread evenly over the event's duration T. For a residual r with variance S, the
    score is ½ [ln(1 + T²/2πS) − r²/S]. A tail allows for a slow particle on the `path` from the
    last hit. The score is −∞ if the time fits neither.
    """
    residual, predicted = t - estimate.state[TIME], estimate.covariance[TIME][TIME]
    best = -np.inf
    for delay, penalty in (0.0, 0.0), (SLOW_DELAY * path / SPEED_OF_LIGHT, SLOW_PENALTY):
        total = predicted + variance + delay**2
        if residual**2 < MAX_TIME_CHI2 * total:
            chance = np.log1p(duration**2 / (2 * np.pi * total))
            best = max(best, (chance - residual**2 / total) / 2 - penalty)
    return _update(estimate, TIME_ROW, residual, variance)[0], best


@subroutine
def filter_hit(
    search: RoadSearch,
    event: int,
    prediction: RoadPrediction,
    hit: int,
    reading: HitReading,
    side: float,
) -> FilteredHit:
    """Updates a prediction with one side of a hit, or with both at once if `side` is 0."""
    rules, density = search.rules[0], search.hit_index.density[hit] / reading.scale
    variance, residual = reading.variance, reading.residual + side * reading.drift
    if side == 0:
        drift_variance = reading.drift_speed**2 * prediction.covariance[TIME, TIME]
        variance += min(reading.drift**2 + drift_variance, reading.max_drift**2)
    else:
        density *= reading.sides
    estimate, chi2, determinant = _update(
        prediction, _row_of_side(reading, side), residual, variance
    )
    determinant, cut = determinant * 2 * np.pi, rules.chi2_cut
    along = reading.along_residual + prediction.state[V] - estimate.state[V]
    if reading.along_variance > 0:
        estimate, along_chi2, total = _update(estimate, V_ROW, along, reading.along_variance)
        chi2, determinant = chi2 + along_chi2, determinant * 2 * np.pi * total
        cut += SECOND_COORDINATE_CHI2
    else:
        error = np.sqrt(estimate.covariance[V][V] + rules.edge_tolerance**2)
        probability = _probability_within(reading.half_length, along, error)
        density /= probability
        if probability < MIN_LENGTH_PROBABILITY:
            cut = 0.0
        if error > reading.half_length:  # The strip's length then tells more than the track does.
            estimate = _update(estimate, V_ROW, along, reading.half_length**2 / 3)[0]
        elif abs(along) > reading.half_length - error / 2 and error > 2 * rules.edge_tolerance:
            # The track passed within the strip's end, so half this update takes it well inside.
            inward = 2 * np.sign(along) * (abs(along) - reading.half_length + error)
            estimate = _update(estimate, V_ROW, inward, error**2)[0]
    if not chi2 < cut:
        return FilteredHit(estimate, -np.inf, chi2)
    gain = -(chi2 + np.log(determinant * density**2)) / 2
    if np.isfinite(reading.t):
        sigma_t = search.detector.planes[prediction.plane].sigma_t
        duration, path = search.durations[event], prediction.path
        estimate, time_gain = _update_time(estimate, reading.t, sigma_t**2, duration, path)
        gain += time_gain
    return FilteredHit(estimate, gain, chi2)


@routine
def _is_possible_drift(prediction: RoadPrediction, reading: HitReading) -> bool:
    """Returns whether a hit's drift distance lies within its cell, as far as the time is known."""
    variance = reading.variance + reading.drift_speed**2 * prediction.covariance[TIME, TIME]
    return bool(
        max(-reading.drift, reading.drift - reading.max_drift, 0.0) ** 2
        < DRIFT_SIGMAS**2 * variance
    )


@routine
def _has_hit(workspace: RoadWorkspace, slot: int, hit: int) -> bool:
    """Returns whether the branch in this slot of the present generation has a hit already."""
    for depth in range(workspace.cursor[0].depth, -1, -1):
        if workspace.ancestors[depth, slot].hit == hit:
            return True
        slot = workspace.ancestors[depth, slot].parent
    return False


@routine
def _slot_for_child(workspace: RoadWorkspace, hit: int, side: float, key: int, rank: float) -> int:
    """Returns the slot that a new child takes in the next generation, or NONE if it is too poor.

    Children whose last few hits are the same will go the same way, so only the best is kept.
    """
    cursor = workspace.cursor[0]
    children, worst = workspace.generations[(cursor.depth + 1) % 2], 0
    for slot in range(cursor.child_count):
        child = children[slot]
        if child.key == key and child.hit == hit and child.side == side:
            return slot if rank > child.rank else NONE
        worst = slot if child.rank < children[worst].rank else worst
    if cursor.child_count < cursor.limits.width:
        cursor.child_count += 1
        return int(cursor.child_count - 1)
    return worst if rank > children[worst].rank else NONE


@formula
def _smooth_parent(start: RoadEstimate, prediction: RoadPrediction, state: Vector) -> Vector:
    """Returns x + C Fᵀ P⁻¹ (x' − p), the parameters x at the last hit as the next one has them.

    C is their covariance, p and P are the prediction and its covariance, and x' the new `state`.
    """
    spatial = slice(STATE_DIMENSION)
    weight, _ = invert(prediction.covariance[spatial, spatial])
    pull = prediction.jacobian.T @ (weight @ (state - prediction.state)[spatial])
    return start.state[spatial] + start.covariance[spatial, spatial] @ pull


@routine
def _is_nonlinear(search: RoadSearch, prediction: RoadPrediction, child: RoadBranch) -> bool:
    """Returns whether a hit has moved a branch so far that its transport should be done again."""
    shift_u, shift_qop = (
        child.state[U] - prediction.state[U],
        child.state[QOP] - prediction.state[QOP],
    )
    radius = circumference(search.detector.planes[prediction.plane]) / (2 * np.pi)
    du, dv = prediction.state[DU], prediction.state[DV]
    angle = max(
        (abs(child.state[DU] - du) + abs(child.state[DV] - dv)) / np.sqrt(1 + du**2 + dv**2),
        abs(shift_qop) * CURVATURE_CONSTANT * search.rules[0].max_field * abs(prediction.path),
        10 * abs(shift_u) / radius if radius > 0 else 0.0,
    )
    return bool(angle > MAX_LINEAR_ANGLE or prediction.is_rough)


@routine
def place_on(prediction: RoadEstimate, estimate: Estimate, target: RoadEstimate) -> None:
    """Writes an estimate into the `target`, with the surface of a prediction."""
    store(target, estimate)
    store(target.centre, load(prediction.centre))
    store(target.axes, load(prediction.axes))
    target.plane, target.w_sign = prediction.plane, prediction.w_sign


@subroutine
def branch_on_hit(
    search: RoadSearch,
    workspace: RoadWorkspace,
    parent: RoadBranch,
    slot: int,
    start: RoadEstimate,
    prediction: RoadPrediction,
    hit: int,
    cost: Obstacle,
    component: int,
) -> float:
    """Adds the children that take a hit to the next generation, and returns the hit's best gain.

    `parent` is in this `slot` of the present generation, or is a root if that is NONE. `start` is
    its estimate as it was transported, and `cost` the sum of the obstacles on the way.
    """
    cursor, best_gain = workspace.cursor[0], -np.inf
    reading = read_near(search.detector, search.hit_index.hits, hit, load(prediction.state))
    spread = _predicted_variance(prediction, reading.row) + reading.variance
    time_spread = reading.drift_speed**2 * prediction.covariance[TIME, TIME]
    miss = abs(reading.residual) - abs(reading.drift)
    cut = search.rules[0].chi2_cut + SECOND_COORDINATE_CHI2
    if not (miss**2 < 2 * cut * (spread + time_spread) and _is_possible_drift(prediction, reading)):
        return best_gain
    # While the time is uncertain, so is the distance, and only a side can measure them.
    drift2 = min(max(reading.drift, 0.0) ** 2 + time_spread, reading.max_drift**2)
    has_sides = reading.sides > 1 and drift2 > MIN_SIDE_SIGMAS**2 * spread
    penalty = cost.penalty + NOISE_PENALTIES[component]
    for k in range(2 if has_sides else 1):
        side = 2.0 * k - 1 if has_sides else 0.0
        cursor.work += UPDATE_WORK
        estimate, gain, chi2 = filter_hit(search, cursor.event, prediction, hit, reading, side)
        if not gain > -np.inf or (slot != NONE and _has_hit(workspace, slot, hit)):
            continue
        best_gain, rank = max(best_gain, gain), parent.rank + gain - penalty - cost.forgone
        if slot != NONE and rank < max(cursor.limits.floor, cursor.best_rank - cursor.limits.gap):
            continue
        hashed = ((3 * (parent.hit - cursor.first_hit) + int(parent.side)) * HASH_MULTIPLIER) >> 16
        key = (parent.key % 2 ** (63 - HASH_BITS) << HASH_BITS) + hashed % 2**HASH_BITS
        place = _slot_for_child(workspace, hit, side, key, rank)
        if place == NONE:
            continue
        child = workspace.generations[(cursor.depth + 1) % 2, place]
        place_on(prediction, estimate, child)
        cursor.work += BRANCH_WORK
        coordinates = 2 if reading.along_variance > 0 else 1
        child.score, child.rank, child.gain = parent.score + gain - penalty, rank, gain
        child.penalty, child.chi2 = parent.penalty + penalty, parent.chi2 + chi2
        child.coordinates = parent.coordinates + coordinates
        child.holes = parent.holes + cost.holes
        child.hit, child.side, child.parent, child.key = hit, side, slot, key
        growth = NOISE_GROWTHS[component] * (NOISE_MEMORY + chi2) / (NOISE_MEMORY + coordinates)
        growth = growth if parent.coordinates >= STATE_DIMENSION else 1.0
        child.noise_scale = min(max(parent.noise_scale * growth, 1.0), MAX_NOISE_SCALE)
        child.noise_component, child.step, child.step_holes = component, prediction.path, cost.holes
        child.is_nonlinear = slot != NONE and _is_nonlinear(search, prediction, child)
        if child.is_nonlinear:
            store(child.smoothed_parent, _smooth_parent(start, prediction, estimate.state))
        cursor.best_rank, cursor.best_gain = (
            max(cursor.best_rank, rank),
            max(cursor.best_gain, gain),
        )
    return best_gain
