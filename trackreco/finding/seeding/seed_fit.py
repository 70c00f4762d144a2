"""The linear fit of a seed, on the plane of its first hit.

As in Johnson 12, strips enter one by one, and no space points are made. Here the fit is a Kalman
filter that stays on the first plane. Each further hit measures where the track crosses that hit's
plane, which one helix step gives, with its Jacobian. Scattering only adds to the hit's variance.

What is expected of a track, such as its target and its largest curvature, counts as measured. So
even a seed that has too few hits has a finite search window for its next one.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.indices import DU, QOP, SLOPES, V, W, X
from trackreco.core.particles import Species
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.finding.following.context import (
    MEASURES_V,
    IterationCuts,
    PositionMeasurement,
    SearchContext,
    measurement_of,
    update_with_measurement,
)
from trackreco.finding.seeding.strategies import SEED_COORDINATES
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import FieldKind, Magnet
from trackreco.geometry.surfaces.planes import Plane, to_global
from trackreco.kalman.gain_matrix import Estimate, predict, update
from trackreco.numerics.algebra import add_scaled, difference, dot, maximum, minimum, norm, vector
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector, int64
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import Flag, Record, StateMatrix, StateVector, stored
from trackreco.propagation.helix_step import HelixStep, helix_step
from trackreco.propagation.material.interactions import scattering_variance_per_x0
from trackreco.propagation.parameters import (
    NO_PLANE,
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    curvature_vector,
    free_to_bound,
)

LIMIT_SIGMAS = 2.5  # Where a Gaussian stands for a hard limit, the limit lies at so many σ.
LOOSE_SLOPE_ERROR = 3.0  # The prior error of a slope that the target is yet to constrain.
# The error of the helix step, as a fraction of its deflection. It counts for each radian of turn,
# and once more if the field is not uniform. It is empirical.
MODEL_ERROR = 0.02
MAX_SCATTERING_QOP = 1e3  # [1/GeV] Scattering is never worked out for a softer track than this.
MIN_TARGET_VARIANCE = 1e-6  # [mm²] It gives a finite weight to a target that is a point.
MAX_FIELD_SAMPLES = 6  # Along one step.
SAMPLES_PER_FEATURE = 1.5  # Of the field, in the length of its smallest feature.
SCATTERING_LAYERS = 1.0  # So many typical layers scatter a seed on its way to any of its hits.
HELIX_STEP_WORK = 15  # [hits tried] What one step counts for in `max_work`.


class CkfSeed(Record):
    """A seed of the combinatorial Kalman finder. Growing it updates its estimate, and scores it."""

    state: StateVector  # The track parameters on its plane.
    covariance: StateMatrix  # Their covariance.
    plane: int  # The plane of the track's first hit.
    w_sign: float  # The sign of the momentum along that plane's normal.
    event: int  # The event that it is in.
    chi2: float  # Of the seed's fit, including what is expected of a track.
    score: float  # Of the candidate that it has grown into.
    is_golden: Flag  # Whether that candidate may take its hits at once.
    serial: int  # A number that no other seed of its iteration has.
    hit_count: int  # How many `hits` the seed has so far.
    # Its hits. Once it is complete, they are in order along the track, and padded with NONE.
    hits: Annotated[IntArray, stored(SEED_COORDINATES, element=np.int64)]
    paths: Annotated[Vector, stored(SEED_COORDINATES)]  # [mm] The path length to each hit's plane.


class SeedCrossing(NamedTuple):
    """Where a seed crosses another surface."""

    position: Vector  # [mm] The u and v there.
    jacobian: Matrix  # Their derivatives by the seed's parameters, 2 × 5.
    extra_variance: Real  # [mm²] What scattering and the simple model add to each.
    path: Real  # [mm] The path length from the seed's plane, which is negative going back.


@routine
def fit_seed(
    search: SearchContext, species: Species, stated_qop: float, groups_before: int, seed: CkfSeed
) -> None:
    """Fits a seed to its hits so far, and writes its estimate, `w_sign`, `paths` and `chi2`.

    The seed's estimate is both the first guess and the result. The fit starts anew from the prior,
    and is linearised about that guess, or for a seed of one hit, about the prior updated with that
    hit. The χ² has terms for the target, the further hits, their times, and the ends of strips.
    `groups_before` counts the groups of sensors between the source and the seed's plane.
    """
    cuts, plane = search.cuts[0], search.planes[seed.plane]
    first_hit = measurement_of(search, seed.hits[0])
    estimate, seed.w_sign = _prior(plane, cuts, first_hit.position, stated_qop)
    estimate, chi2, seed.paths[0] = update_with_measurement(estimate, first_hit), 0.0, 0.0
    if seed.hit_count == 1:
        store(seed, estimate)
    reference = load(seed.state)
    if cuts.points_to_target:
        # Material that is spread evenly along a path gives a third of the variance θ² s² that it
        # would give at the start. The + 1 is for the seed's own group.
        goal, layers = parallel_surface(plane, load(cuts.source)), (groups_before + 1) / 3
        crossing = cross_surface(search, species, seed, goal, layers)
        target_variances = _target_variances(plane, cuts, reference, crossing.path)
        target = PositionMeasurement((0.0, 0.0), target_variances, MEASURES_V)
        estimate, chi2 = update_at_crossing(estimate, reference, crossing, target)
    for k in range(1, seed.hit_count):
        hit = seed.hits[k]
        sensor = search.planes[search.hit_index.hits.plane[hit]]
        goal = parallel_surface(sensor, load(sensor.centre))
        crossing = cross_surface(search, species, seed, goal, SCATTERING_LAYERS)
        seed.paths[k] = crossing.path
        measurement = measurement_of(search, hit)
        estimate, hit_chi2 = update_at_crossing(estimate, reference, crossing, measurement)
        chi2 += hit_chi2 + _strip_end_chi2(sensor, predict_position(seed, crossing))
        chi2 += time_difference_chi2(search, seed.hits[0], hit, crossing.path)
    store(seed, estimate)
    seed.chi2 = chi2 + _strip_end_chi2(plane, estimate)


@formula
def _prior(plane: Plane, cuts: IterationCuts, position: Vector, qop: Real) -> tuple[Estimate, Real]:
    """Returns the prior estimate of a track near this position on a plane, and its `w_sign`.

    `points_to_target` is 1 or 0, and so selects between two cases. The track comes straight from
    the source, with a loose error since the target is yet to be measured, or else runs along the
    beam. `qop` is 0 unless it is stated. The errors of u and v are the plane's half widths. The
    factor 1 + slopes² turns the error of an angle into that of a slope.
    """
    point = to_global(plane, *position)
    direction = (point - cuts.source) * cuts.points_to_target + cuts.beam_direction * (
        1 - cuts.points_to_target
    )
    parameters, w_sign = free_to_bound(plane, FreeParameters(point, direction, qop))
    angle_error = LOOSE_SLOPE_ERROR * cuts.points_to_target + cuts.direction_error
    slope_error = angle_error * (1 + parameters[SLOPES] @ parameters[SLOPES])
    errors = vector(plane.half_size, slope_error, slope_error, cuts.max_qop / LIMIT_SIGMAS)
    return Estimate(parameters, np.diag(errors**2)), w_sign


@routine
def parallel_surface(plane: Plane, centre: Vector) -> Surface:
    """Returns the unbounded surface through `centre` that has the axes of this plane."""
    return Surface(centre, load(plane.axes), int64(NO_PLANE))


@routine
def cross_surface(
    search: SearchContext, species: Species, seed: CkfSeed, goal: Surface, layers: float
) -> SeedCrossing:
    """Returns where a seed crosses a surface, after scattering in so many typical layers."""
    search.work_left[seed.event] -= HELIX_STEP_WORK
    magnet, plane = search.detector.magnet, search.planes[seed.plane]
    return _step_in_mean_field(magnet, search.cuts[0], species, plane, seed, goal, layers)


@subroutine
def _step_in_mean_field(
    magnet: Magnet,
    cuts: IterationCuts,
    species: Species,
    plane: Plane,
    seed: CkfSeed,
    goal: Surface,
    layers: float,
) -> SeedCrossing:
    """Takes one helix step to the goal, in the mean field along the straight line to it.

    That line is the seed's tangent. The field at a fraction f of the way moves the end in
    proportion to the lever arm 1 − f. So the samples are taken at the quantiles of that weight.
    Its integral is P = 1 − (1 − f)², and sample i of n lies at P = (i + ½)/n, or f = 1 − √(1 − P).
    """
    bound, header = BoundParameters(load(seed.state), seed.w_sign), magnet.header[0]
    b_field, is_varying = load(header.b_field), header.kind != FieldKind.UNIFORM
    if is_varying:  # The header's field is then zero, and starts the sum of the samples.
        free = bound_to_free(plane, bound)
        length = dot(difference(goal.centre, free.position), goal.axes[W])
        length /= dot(free.direction, goal.axes[W])
        wanted = abs(length) / header.feature_size * SAMPLES_PER_FEATURE
        samples = int(min(wanted, MAX_FIELD_SAMPLES - 1)) + 1
        if np.isfinite(length):  # It is not if the seed runs parallel to the goal.
            for sample in range(samples):
                fraction = 1 - np.sqrt(1 - (sample + 0.5) / samples)
                field = field_at(
                    magnet, add_scaled(free.position, free.direction, fraction * length)
                )
                b_field = add_scaled(b_field, field.b_field, 1 / samples)
    step = helix_step(plane, bound, goal, b_field)
    variance = _extra_variance(cuts, species, seed, step, b_field, layers, 1.0 * is_varying)
    # The parameters before DU are u and v.
    return SeedCrossing(step.parameters[:DU], step.jacobian[:DU], variance, step.path)


@formula
def _extra_variance(
    cuts: IterationCuts,
    species: Species,
    seed: CkfSeed,
    step: HelixStep,
    b_field: Vector,
    layers: Real,
    is_varying: Real,
) -> Real:
    """Returns the variance that scattering and the simple model add to the position after a step.

    It is (θ² + ε²) s² sec²α, for the path s and the angle of incidence α on the goal. θ² is the
    variance of the scattering angle in `layers` · `x_over_x0` · sec α radiation lengths, at the
    root mean square of q/p. The model adds the angle ε = MODEL_ERROR · φ (φ + `is_varying`),
    for the angle of `turn` φ. `is_varying` is 0 in a uniform field, and else 1.
    """
    rms_qop = np.sqrt(seed.state[QOP] ** 2 + seed.covariance[QOP, QOP])
    secant2 = 1 + step.parameters[SLOPES] @ step.parameters[SLOPES]
    # This is the angle by which a track would turn if it ran across the field.
    transverse_field = vector(0.0, norm(b_field), 0.0)
    turn = norm(curvature_vector(np.eye(3)[X], seed.state[QOP], transverse_field)) * abs(step.path)
    per_x0 = scattering_variance_per_x0(species, minimum(rms_qop, MAX_SCATTERING_QOP))
    scattering = per_x0 * cuts.x_over_x0 * layers * np.sqrt(secant2)
    model_error = MODEL_ERROR * turn * (turn + is_varying)
    return (scattering + model_error**2) * step.path**2 * secant2


@formula
def predict_position(seed: CkfSeed, crossing: SeedCrossing) -> Estimate:
    """Returns the u and v of a crossing, with the covariance J C Jᵀ plus its extra variance."""
    return predict(seed, crossing.position, crossing.jacobian, np.eye(2) * crossing.extra_variance)


@formula
def update_at_crossing(
    estimate: Estimate, reference: Vector, crossing: SeedCrossing, measurement: PositionMeasurement
) -> tuple[Estimate, Real]:
    """Updates a seed's estimate with a position on another surface. Returns it, and the χ².

    The `crossing` is that of the parameters `reference`. To first order, a track with the
    parameters x crosses at position + J (x − reference), so the hit measures J x.
    """
    values = measurement.position - crossing.position + crossing.jacobian @ reference
    total_variances = measurement.variances + crossing.extra_variance
    return update(estimate, crossing.jacobian, values, total_variances, measurement.measures_v)


@formula
def _target_variances(plane: Plane, cuts: IterationCuts, parameters: Vector, path: Real) -> Vector:
    """Returns the variances of u and v, on the surface through the target parallel to a plane.

    One part is the `start_covariance`, projected along the track: a shift d of the start moves the
    crossing by (u − w du/dw)·d and (v − w dv/dw)·d, for the plane's axes u, v and w. The other is
    (`direction_error` · path)² (1 + slope²), for the angle by which a track may point past it.
    """
    projection = plane.axes[:W] - np.outer(parameters[SLOPES], plane.axes[W])
    pointing = (cuts.direction_error * path) ** 2 * (1 + parameters[SLOPES] ** 2)
    target_size = np.diag(projection @ cuts.start_covariance @ projection.T)
    return target_size + pointing + MIN_TARGET_VARIANCE


@formula
def _strip_end_chi2(plane: Plane, estimate: Estimate) -> Real:
    """Returns the χ² by which a track passes beyond the end of a strip. It is 0 for a pixel."""
    # The last factor is 1 for a strip, which has one coordinate, and 0 for a pixel, which has two.
    beyond = maximum(abs(estimate.state[V]) - plane.half_size[V], 0.0) * (2 - plane.coordinates)
    return beyond**2 / estimate.covariance[V, V]


@routine
def time_difference_chi2(search: SearchContext, first_hit: int, hit: int, path: float) -> float:
    """Returns the χ² between the times of two hits that are `path` apart, or 0 if one has none.

    The time of flight is that of light. Since the particle may be slower, its error is as large.
    """
    hits, time_of_flight = search.hit_index.hits, path / SPEED_OF_LIGHT
    first_error = search.planes[hits.plane[first_hit]].sigma_t
    error = search.planes[hits.plane[hit]].sigma_t
    if not (len(hits.t) and first_error * error > 0):
        return 0.0
    residual = hits.t[hit] - hits.t[first_hit] - time_of_flight
    chi2 = residual**2 / (first_error**2 + error**2 + time_of_flight**2)
    return float(chi2 if np.isfinite(chi2) else 0.0)
