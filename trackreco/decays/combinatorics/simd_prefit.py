"""Finds roughly where some daughters meet each of many further ones, in SIMD lanes.

A trial is one further daughter and one starting position. It is a fit of the vertex position that
takes the nearest sample of each track, with wider errors, in place of a transport. All trials
iterate together, and after each iteration those that go on are packed into full lanes again.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU
from trackreco.decays.combinatorics.track_samples import (
    MAX_SAMPLES,
    SampledTrack,
    extrapolation_variances,
    nearest_sample,
)
from trackreco.decays.combinatorics.vertex_prefit import (
    EARLY_CUT_FACTOR,
    EventDaughters,
    PrefitVertex,
    add_zero_opening_angle,
)
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.gather_scatter import gather, scatter
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Float64Lanes, Matrix3, Record, RecordArray, Vector3, records
from trackreco.numerics.simd import FLOAT64_LANES, pop_lane, positive_lanes
from trackreco.vertexing.linearisation.linearised_track import (
    FULL_WEIGHT,
    MIN_PIVOT_RATIO,
    LinearisedTrack,
    LinearisedTrackLanes,
    add_track,
    state_at_vertex,
)

# The values below are empirical.
MAX_ITERATIONS = 7  # The most iterations of a trial.
ROUGH_SHIFT_CHI2 = 0.3  # A trial has converged once the χ² of its shift is below this.
# [rad] If the samples give the directions at a vertex no better, it is too far from all of them.
MAX_DIRECTION_ERROR = 0.2


class _TrialStart(Record):
    """The part of a trial that is written before it runs."""

    daughter: int  # The index of the further daughter.
    start: Vector3  # [mm] The position from which the fit starts.
    max_shift: float  # [mm] The trial fails once it is this far from its start.
    position: Vector3  # [mm] The current position of the vertex.


class PrefitTrial(_TrialStart):
    """A rough vertex fit of the daughters chosen so far with one further daughter."""

    chi2: float  # The χ² of the fit. It is infinite if they do not meet.
    covariance: Matrix3  # [mm²] The covariance of the position.


class _PrefitTrialLanes(
    PrefitTrial, lanes=("start", "max_shift", "position", "chi2", "covariance")
):
    """A trial in each SIMD lane."""


class _SampledTrackLanes(SampledTrack, lanes=("spacing", "curvature", "points")):
    """A sampled track in each SIMD lane."""


class _NearestSampleLanes(Record):
    """Memory through which the lanes of a formula's result are read one by one."""

    index: Float64Lanes  # The index of the nearest sample.


class PrefitWorkspace(NamedTuple):
    """The memory in which trials run."""

    trials: RecordArray[PrefitTrial]  # Enough for every sample with every daughter.
    pending: IntArray  # The trials that need another iteration, padded with NONE to full lanes.
    lane_rows: IntArray  # The row that each lane is gathered from.
    samples: RecordArray[LinearisedTrackLanes]  # The nearest sample of each daughter of the decay.


def make_prefit_workspace(max_daughters: int, combination_size: int) -> PrefitWorkspace:
    """Returns a workspace for events with up to `max_daughters` possible daughters."""
    max_trials = max_daughters * MAX_SAMPLES
    return PrefitWorkspace(
        trials=records(PrefitTrial, max_trials),
        pending=np.zeros(max_trials + FLOAT64_LANES, np.int64),
        lane_rows=np.zeros(FLOAT64_LANES, np.int64),
        samples=records(LinearisedTrackLanes, combination_size),
    )


@formula
def _proximity_margin(sampled: SampledTrack, start: Vector, max_shift: Real) -> Real:
    """Returns a positive number if a track passes near enough to a start to be worth a trial.

    That is so if one of its samples is within max_shift / 2 + its own spacing of the start. Half of
    `max_shift` is the stretch on either side that the start covers.
    """
    return (max_shift / 2 + sampled.spacing) ** 2 - nearest_sample(sampled, start)[1]


@routine
def make_trials(
    sampled: RecordArray[SampledTrack],
    partners: IntArray,
    partner_count: int,
    starts: RecordArray[PrefitVertex],
    max_shift: float,
    limited_starts: int,
    trials: RecordArray[PrefitTrial],
) -> int:
    """Writes a trial for each of the `partners` and each start that it comes near.

    `partners` are indices of `sampled`. `max_shift` holds for the first `limited_starts` starts,
    and the others have no limit. Returns the number of trials.

    Only the first `partner_count` partners are tried. NONE must follow them, to fill the lanes.
    """
    count, sampled_lanes = 0, scratch(_SampledTrackLanes)
    for first in range(0, partner_count, FLOAT64_LANES):
        batch = partners[first:]
        gather(sampled_lanes, sampled, batch)
        for k, vertex in enumerate(starts):
            start, limit = load(vertex.position), max_shift if k < limited_starts else np.inf
            near_lanes = positive_lanes(_proximity_margin(sampled_lanes, start, limit))
            while near_lanes:
                lane, near_lanes = pop_lane(near_lanes)
                if first + lane < partner_count:
                    # The trial's position begins at its start.
                    store(trials[count], _TrialStart(batch[lane], start, limit, start))
                    count += 1
    return count


@formula
def _empty_fit(trial: PrefitTrial) -> tuple[DiffuseState, Real]:
    """Returns a fit without tracks, and a variance of 0.

    `trial` is not read. A formula returns lanes only if one of its arguments has them.
    """
    return diffuse_filter.start_filter(np.zeros(3)), 0.0


@formula
def _add_sample(
    fit: DiffuseState,
    direction_variance: Real,
    sampled: SampledTrack,
    sample: LinearisedTrack,
    trial: PrefitTrial,
) -> tuple[DiffuseState, Real]:
    """Adds a sample of a track to the fit, with its errors widened for the extrapolation.

    `direction_variance`, in rad², sums over the tracks what the extrapolation adds to the variance
    of their directions. Returns the fit and that sum, both with this track.
    """
    state = state_at_vertex(sample, trial.position)
    position_variance, added_variance = extrapolation_variances(sampled, sample, trial.position)
    # Far from the vertex, a refit through it would mislead, so the track's own slopes serve as
    # du/dw and dv/dw. `add_track` reads only these first two derivatives.
    state = state._replace(derivative_along_w=state.parameters[DU:])
    return add_track(
        fit, sample, state, position_variance, FULL_WEIGHT
    ), direction_variance + added_variance


@formula
def _solve_trial(
    fit: DiffuseState, direction_variance: Real, trial: PrefitTrial, iteration: Real, chi2_cut: Real
) -> tuple[PrefitVertex, Real]:
    """Returns the vertex after this iteration, and 1 if the trial needs another or else 0.

    A trial fails if its equations are singular, if it has moved too far from its start, or if its
    χ² is far above the cut in any iteration but the first. It is done once it has converged or has
    had its last iteration, and succeeds if its samples were then near enough to give the
    directions. The χ² that is returned is infinite unless the trial has ended with success.
    """
    is_fitted = np.ones(3)
    solution = diffuse_filter.solve(fit, is_fitted)
    position = trial.position + solution.shift
    total_shift = position - trial.start
    is_valid = (solution.pivot_ratio > MIN_PIVOT_RATIO) & (
        total_shift @ total_shift < trial.max_shift**2
    )
    is_valid &= (iteration < 1) | (solution.chi2 < EARLY_CUT_FACTOR**2 * chi2_cut)
    is_done = (solution.significance < ROUGH_SHIFT_CHI2) | (iteration >= MAX_ITERATIONS - 1)
    is_success = is_valid & is_done & (direction_variance < MAX_DIRECTION_ERROR**2)
    vertex = PrefitVertex(position, solution.covariance, where(is_success, solution.chi2, np.inf))
    return vertex, where(is_valid, where(is_done, 0.0, 1.0), 0.0)


@routine
def _iterate_batch(
    daughters: EventDaughters,
    chosen: IntArray,
    is_conversion: bool,
    chi2_cut: float,
    iteration: int,
    workspace: PrefitWorkspace,
    batch: IntArray,
) -> int:
    """Runs one iteration of the trials at the front of `batch`, one in each lane.

    `batch` holds indices of `workspace.trials`, with NONE for an empty lane, and `chosen` holds the
    daughters in the earlier slots. It updates the position, χ² and covariance of those trials, and
    returns a bit for each lane whose trial needs another iteration.
    """
    trial, sampled = scratch(_PrefitTrialLanes), scratch(_SampledTrackLanes)
    nearest, rows, samples = scratch(_NearestSampleLanes), workspace.lane_rows, workspace.samples
    gather(trial, workspace.trials, batch, "start max_shift position")
    fit, direction_variance = _empty_fit(trial)
    # The chosen daughters are the same in all lanes. After them comes each trial's own.
    for k in range(len(chosen) + 1):
        for lane in range(FLOAT64_LANES):
            if k < len(chosen):
                rows[lane] = chosen[k]
            else:  # An empty lane borrows the daughter of trial 0. Its result is not written.
                trial_index = 0 if batch[lane] == NONE else batch[lane]
                rows[lane] = workspace.trials[trial_index].daughter
        gather(sampled, daughters.sampled, rows)
        store(nearest.index, nearest_sample(sampled, trial.position)[0])
        # `rows` turns from each lane's daughter into the row of that daughter's nearest sample.
        for lane in range(FLOAT64_LANES):
            rows[lane] = rows[lane] * MAX_SAMPLES + int(nearest.index[lane])
        gather(samples[k], daughters.samples, rows)
        fit, direction_variance = _add_sample(fit, direction_variance, sampled, samples[k], trial)
    if is_conversion:
        fit = add_zero_opening_angle(
            fit, samples[0], samples[1], trial.position, direction_variance
        )
    vertex, needs_more = _solve_trial(fit, direction_variance, trial, iteration, chi2_cut)
    store(trial, vertex)  # This writes the three fields that are scattered next.
    scatter(trial, workspace.trials, batch, "position chi2 covariance")
    pending_lanes: int = positive_lanes(needs_more)
    return pending_lanes


@routine
def run_trials(
    daughters: EventDaughters,
    chosen: IntArray,
    is_conversion: bool,
    chi2_cut: float,
    workspace: PrefitWorkspace,
    trial_count: int,
) -> None:
    """Fits the first `trial_count` trials of the workspace in place.

    Each is a fit of its own daughter together with the `chosen` ones, those in the earlier slots.
    Afterwards, a trial has a finite χ² only if it has succeeded.
    """
    pending, pending_count = workspace.pending, trial_count
    for k in range(trial_count):
        pending[k] = k
    for iteration in range(MAX_ITERATIONS):
        running_count, pending_count = pending_count, 0
        pending[running_count : running_count + FLOAT64_LANES] = NONE
        for first in range(0, running_count, FLOAT64_LANES):
            pending_lanes = _iterate_batch(
                daughters, chosen, is_conversion, chi2_cut, iteration, workspace, pending[first:]
            )
            # Pack those that go on at the front, without a branch: every trial is copied there, but
            # only one whose bit is set is counted. Any other is overwritten by the next.
            for lane in range(min(FLOAT64_LANES, running_count - first)):
                pending[pending_count] = pending[first + lane]
                pending_count += (pending_lanes >> lane) & 1
