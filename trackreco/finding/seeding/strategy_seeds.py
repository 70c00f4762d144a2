"""Makes the seeds of one strategy, each of five strips or three pixels.

The search goes depth first through the strategy's groups of sensors. Every free hit of the first
group starts a seed. A partial seed is fitted, which gives a search window on each sensor of the
next group, and every hit in those windows makes a longer seed. So each hit narrows the window for
the next. The partial seeds wait on a stack.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, DV, QOP, STATE_DIMENSION, U, V, Z
from trackreco.core.particles import Species
from trackreco.finding.following.context import (
    EMPTY_TIME_RANGE,
    SearchContext,
    extend_time_range,
    is_in_time,
    is_weak,
    measurement_chi2,
    measurement_of,
)
from trackreco.finding.hit_index import columns_near, hits_near, hits_on_plane
from trackreco.finding.seeding.seed_fit import (
    SCATTERING_LAYERS,
    CkfSeed,
    cross_surface,
    fit_seed,
    parallel_surface,
    predict_position,
    time_difference_chi2,
    update_at_crossing,
)
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import FieldKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.gain_matrix import Estimate, predict, search_window
from trackreco.numerics.algebra import dot, norm
from trackreco.numerics.arrays import IntArray, Matrix, Real
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, as_records
from trackreco.propagation.helix_step import helix_step
from trackreco.propagation.parameters import BoundParameters, FreeParameters, bound_to_free

# These limits and errors are empirical.
MAX_SEED_SLOPE = 20.0  # The largest |du/dw| or |dv/dw| on the first plane.
SEED_CHI2_PER_HIT = 3  # A seed's χ² may exceed `chi2_cut` by this for each of its hits.
REACH_SIGMAS = 3  # A sensor is searched if the seed comes within so many errors of it.
REACH_ANGLE = 0.05  # [rad] A further margin on the seed's direction, for that test.
QOP_CUT_SIGMAS = 2  # A seed fails `max_inverse_pt` only if it does so by so many errors.
FIELD_SAMPLING_ERROR = 0.05  # The relative error of q/p, from few samples of a field that varies.
PATH_TOLERANCE = 1e-6  # [mm] Hits whose paths differ by less keep the order of the strategy.
SEED_WORK = 500  # [hits tried] What a complete seed counts for in `max_work`.


class SeedingWorkspace(NamedTuple):
    """The partial seeds of the search."""

    stack: RecordArray[CkfSeed]  # Those that wait to be fitted.
    current: RecordArray[CkfSeed]  # One record, for the seed that was last taken off the stack.


def make_seeding_workspace(hit_count: int) -> SeedingWorkspace:
    """Returns a workspace for events with so many hits.

    The stack needs a place for each hit, since no two seeds on it have the same last hit.
    """
    stack, current = (as_records(CkfSeed, np.empty(n, CkfSeed.dtype)) for n in (hit_count + 1, 1))
    return SeedingWorkspace(stack, current)


@kernel
def find_seeds(
    search: SearchContext,
    species: Species,
    stated_qop: float,
    max_curvature: float,
    groups_before: int,
    group_offsets: IntArray,
    group_planes: IntArray,
    workspace: SeedingWorkspace,
    seeds: RecordArray[CkfSeed],
) -> int:
    """Writes the seeds of one strategy as far as there is room, and returns how many there are.

    `groups_before`, `group_offsets` and `group_planes` come from the `SeedStrategy`. Hit k of a
    seed lies on one of the planes from `group_offsets[k]` up to `group_offsets[k + 1]`.
    `max_curvature` is the largest curvature in 1/mm of a track of 1 GeV.
    """
    stack, seed, count = workspace.stack, workspace.current[0], 0
    group_count = len(group_offsets) - 1
    for event in range(len(search.hit_index.patches)):
        top = _push_first_hits(search, event, group_planes[: group_offsets[1]], stack)
        while top > 0 and search.work_left[event] > 0:
            top -= 1
            workspace.current[0] = stack[top]  # This copies the record, which `seed` is a view of.
            fit_seed(search, species, stated_qop, groups_before, seed)
            is_steep = max(abs(seed.state[DU]), abs(seed.state[DV])) > MAX_SEED_SLOPE
            max_chi2 = search.cuts[0].chi2_cut + SEED_CHI2_PER_HIT * seed.hit_count
            if is_steep or not seed.chi2 < max_chi2:  # A χ² of NaN fails too.
                continue
            if seed.hit_count < group_count:
                tangent = _free_parameters(search, seed)
                group = seed.hit_count  # That of its next hit.
                for plane in group_planes[group_offsets[group] : group_offsets[group + 1]]:
                    has_hits = search.hit_index.patches[event, plane].hit_count > 0
                    if has_hits and _may_reach(search.planes[plane], seed, tangent, max_curvature):
                        top = _push_longer_seeds(search, species, seed, plane, stack, top)
            elif _passes_helix_cuts(search, seed):
                _sort_hits_by_path(search, seed)
                is_varying = search.detector.magnet.header[0].kind != FieldKind.UNIFORM
                qop_error = FIELD_SAMPLING_ERROR * seed.state[QOP]
                seed.covariance[QOP, QOP] += is_varying * qop_error**2  # 0 in a uniform field.
                search.work_left[event] -= SEED_WORK
                if count < len(seeds):
                    seeds[count] = seed
                count += 1
    return count


@routine
def _push_first_hits(
    search: SearchContext, event: int, planes: IntArray, stack: RecordArray[CkfSeed]
) -> int:
    """Fills the stack with a seed for each strong free hit on these planes. Returns its height."""
    hit_index, top = search.hit_index, 0
    for plane in planes:
        for hit in hits_on_plane(hit_index, hit_index.patches[event, plane]):
            if not (hit_index.taken[hit] or is_weak(search, hit)):
                seed, top = stack[top], top + 1
                seed.plane, seed.event, seed.hit_count, seed.hits[0] = plane, event, 1, hit
    return top


@routine
def _free_parameters(search: SearchContext, seed: CkfSeed) -> FreeParameters:
    """Returns a seed's position, direction and q/p in the global frame."""
    return bound_to_free(search.planes[seed.plane], BoundParameters(load(seed.state), seed.w_sign))


@formula
def _may_reach(plane: Plane, seed: CkfSeed, tangent: FreeParameters, max_curvature: Real) -> bool:
    """Returns whether a seed can come near the sphere around a plane, which is quick to test.

    The seed's `tangent` must pass the sphere within the seed's errors and its largest deflection.
    Over a length L, a curvature κ leads away from the tangent by L times the angle κ L/2. The
    sphere must also not lie wholly behind the seed.
    """
    offset, radius = plane.centre - tangent.position, norm(plane.half_size)
    covariance = seed.covariance
    ahead = offset @ tangent.direction
    length = abs(ahead) + radius
    max_qop = abs(tangent.qop) + REACH_SIGMAS * np.sqrt(covariance[QOP, QOP])
    deflection = max_curvature * max_qop * length / 2
    position_margin = REACH_SIGMAS * np.sqrt(covariance[U, U] + covariance[V, V])
    slope_margin = REACH_SIGMAS * np.sqrt(covariance[DU, DU] + covariance[DV, DV])
    reach = radius + position_margin + length * (slope_margin + deflection + REACH_ANGLE)
    # By Pythagoras, offset² − ahead² is the squared distance of the centre from the tangent.
    may_reach: bool = (ahead > -radius) & (offset @ offset - ahead**2 < reach**2)
    return may_reach


@routine
def _push_longer_seeds(
    search: SearchContext,
    species: Species,
    seed: CkfSeed,
    plane: int,
    stack: RecordArray[CkfSeed],
    top: int,
) -> int:
    """Pushes a copy of the seed for each compatible hit on a plane. Returns the stack's height.

    `top` is the height so far. Each copy is updated with its new hit, which gives the reference for
    its own fit.
    """
    sensor, hit_index, chi2_cut = search.planes[plane], search.hit_index, search.cuts[0].chi2_cut
    goal = parallel_surface(sensor, load(sensor.centre))
    crossing = cross_surface(search, species, seed, goal, SCATTERING_LAYERS)
    prediction, (u, v) = predict_position(seed, crossing), crossing.position
    reach_u, reach_v = search_window(prediction, search.max_variances[plane], chi2_cut)
    if not (
        abs(v) < sensor.half_size[V] + reach_v and crossing.path > -norm(load(sensor.half_size))
    ):
        return top  # It passes beyond the sensor's end, or the sensor lies behind it.
    patch, time_range = hit_index.patches[seed.event, plane], EMPTY_TIME_RANGE
    for hit in seed.hits[: seed.hit_count]:
        time_range = extend_time_range(search, hit, time_range)
    for column in columns_near(patch, u, reach_u):
        for hit in hits_near(hit_index, patch, column, v, reach_v):
            search.work_left[seed.event] -= 1
            if hit_index.taken[hit] or is_weak(search, hit):
                continue
            if not is_in_time(search, hit, time_range):
                continue
            measurement, reference = measurement_of(search, hit), load(seed.state)
            chi2 = measurement_chi2(prediction, measurement)[0]
            if chi2 + time_difference_chi2(search, seed.hits[0], hit, crossing.path) < chi2_cut:
                stack[top] = seed
                longer, top = stack[top], top + 1
                estimate = Estimate(reference, load(seed.covariance))
                store(longer, update_at_crossing(estimate, reference, crossing, measurement)[0])
                longer.hits[seed.hit_count], longer.hit_count = hit, seed.hit_count + 1
    return top


@routine
def _passes_helix_cuts(search: SearchContext, seed: CkfSeed) -> bool:
    """Returns whether a seed passes the cuts on 1/pT = |q/p| / cos λ and on |tan λ|.

    λ is its dip angle. The cut on 1/pT takes a |q/p| that is lower by QOP_CUT_SIGMAS errors.
    """
    cuts = search.cuts[0]
    sin_lambda = dot(_free_parameters(search, seed).direction, load(cuts.field_frame)[Z])
    cos_lambda = np.sqrt(1 - sin_lambda**2)
    min_qop = abs(seed.state[QOP]) - QOP_CUT_SIGMAS * np.sqrt(seed.covariance[QOP, QOP])
    return not (
        min_qop > cuts.max_inverse_pt * cos_lambda
        or abs(sin_lambda) > cuts.max_tan_lambda * cos_lambda
    )


@routine
def _sort_hits_by_path(search: SearchContext, seed: CkfSeed) -> None:
    """Puts a seed's hits in order along the track, and moves its estimate to the first of them.

    A track may meet the axial and the stereo side of a layer in either order.
    """
    for unsorted in range(1, seed.hit_count):
        k = unsorted  # The place of this hit, as an insertion sort moves it to the front.
        while k > 0 and seed.paths[k] < seed.paths[k - 1] - PATH_TOLERANCE:
            seed.paths[k], seed.paths[k - 1] = seed.paths[k - 1], seed.paths[k]
            seed.hits[k], seed.hits[k - 1] = seed.hits[k - 1], seed.hits[k]
            k -= 1
    seed.hits[seed.hit_count :] = NONE
    first_plane = search.hit_index.hits.plane[seed.hits[0]]
    if first_plane != seed.plane:
        start, bound = search.planes[seed.plane], BoundParameters(load(seed.state), seed.w_sign)
        b_field = field_at(search.detector.magnet, bound_to_free(start, bound).position).b_field
        step = helix_step(start, bound, search.planes[first_plane], b_field)
        store(seed, predict(seed, step.parameters, step.jacobian, _no_process_noise()))
        seed.plane, seed.w_sign = first_plane, step.w_sign


@formula
def _no_process_noise() -> Matrix:
    """Returns a covariance of zero."""
    return np.zeros((STATE_DIMENSION, STATE_DIMENSION))
