"""The general engine's plain Kalman fit, fused into one kernel.

The steps are those of trajectory/driver.py. But eight tracks at a time go through all of them, from
the seed to the results, so that their states stay in the cache and the costly steps can run in SIMD
lanes. Tracks whose hits compete are left to the driver.
"""

import numpy as np

from trackreco.core.particles import Species
from trackreco.event_model.fit_tables import DECLINED, FitResults, TracksToFit, empty_results
from trackreco.event_model.track_states import NO_TRACK_HIT, RUNNING, FitBatch, TrackFit, TrackState
from trackreco.fitting.fitters.simd_batches import (
    LaneWorkspace,
    TrackStateLanes,
    lane_workspace,
    scatter_innovations,
    smooth_covariances_in_lanes,
    smooth_projections_in_lanes,
    solve_in_lanes,
    transport_in_lanes,
)
from trackreco.fitting.results import (
    likelihood_cost,
    write_parameters,
    write_residuals,
    write_status,
)
from trackreco.fitting.trajectory.convergence import advance_reference
from trackreco.fitting.trajectory.driver import BatchCallback, GeneralEngine, seed_chi2
from trackreco.fitting.trajectory.initialise import InitialOptions, initialise_fit
from trackreco.fitting.trajectory.reference import NO_SOURCE, linearise_fit
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.traits import IS_NONLINEAR
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.formula import load
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, records
from trackreco.numerics.simd import FLOAT64_LANES
from trackreco.propagation.parameters import ALONG_MOMENTUM
from trackreco.propagation.propagator import is_uniform_vacuum

IDLE = (
    99  # The status of a lane without a track, or with one whose hits compete. It is no `Status`.
)
NO_ITERATION_LIMIT = 0
NO_CHI2_CUT = np.inf  # A plain fit rejects no hits.


@routine
def _initialise_lanes(
    detector: Detector,
    tracks: TracksToFit,
    options: InitialOptions,
    state_counts: IntArray,
    chosen: IntArray,
    qop_factors: FloatArray,
    batch: FitBatch,
    zeroed_fit: TrackFit,
) -> None:
    """Starts the fits of up to eight `chosen` tracks in a batch that has one fit for each lane.

    A fit that would start as coarse has hits that compete, and is left IDLE.
    """
    first = 0
    for lane, fit in enumerate(batch.fits):
        batch.fits[lane] = zeroed_fit  # This clears `fit`, which is a view of that record.
        fit.status = IDLE
        if lane < len(chosen):
            track, fit.status, fit.propagation_direction = chosen[lane], RUNNING, ALONG_MOMENTUM
            stop = first + state_counts[track]
            fit.track, fit.first, fit.stop = track, first, stop
            states, first = batch.states[first:stop], stop
            initialise_fit(
                detector, tracks, options, qop_factors[lane], batch.fit_mask, fit, states
            )
            fit.status = IDLE if fit.iteration.is_coarse else fit.status


@routine
def _iterate(
    detector: Detector, species: Species, batch: FitBatch, workspace: LaneWorkspace, only_once: bool
) -> int:
    """Iterates the fits until all have ended, or with `only_once` solves each a single time.

    Returns how many of the workspace's states hold the last solution, as `solve_in_lanes` does.
    """
    while True:
        if is_uniform_vacuum(detector):
            transport_in_lanes(detector, species, batch, workspace)
        for fit in batch.fits:
            if fit.status == RUNNING:
                linearise_fit(detector, species, NO_SOURCE, fit, batch.states[fit.first : fit.stop])
        longest, running = solve_in_lanes(batch, workspace), 0
        for fit in batch.fits:
            if fit.status == RUNNING and not only_once:
                states = batch.states[fit.first : fit.stop]
                advance_reference(species, NO_ITERATION_LIMIT, fit, states)
                running += 1 if fit.status == RUNNING else 0
        if running == 0:
            return longest


@routine
def _write_lanes(
    detector: Detector,
    batch: FitBatch,
    workspace: LaneWorkspace,
    state_lanes: RecordArray[TrackStateLanes],
    has_origins: bool,
    results: FitResults,
) -> None:
    """Writes the results of the fits that are not IDLE, each at its first track hit."""
    if has_origins:  # That hit may then be in the second state, whose covariance is not yet known.
        smooth_covariances_in_lanes(batch, workspace, state_lanes)
    if results.residuals.size:
        smooth_projections_in_lanes(batch, workspace, state_lanes)
    if results.cost.size:
        scatter_innovations(batch, state_lanes)
    for fit in batch.fits:
        states, solution = batch.states[fit.first : fit.stop], fit.solution
        if fit.status != IDLE and write_status(fit, states, batch.fit_mask, NO_CHI2_CUT, results):
            has_origin = states[0].hit.track_hit == NO_TRACK_HIT
            covariance = (
                load(states[1].smoothed.covariance) if has_origin else load(solution.covariance)
            )
            first_hit = states[1 if has_origin else 0]
            write_parameters(
                detector.planes, fit.track, first_hit, covariance, solution.chi2, results
            )
            if results.residuals.size:
                write_residuals(states, results.residuals)
            if results.cost.size:
                results.cost[fit.track] = likelihood_cost(
                    states, solution, batch.fit_mask, NO_CHI2_CUT
                )


@kernel
def _fit_kalman(
    detector: Detector,
    species: Species,
    tracks: TracksToFit,
    options: InitialOptions,
    state_counts: IntArray,
    chosen: IntArray,
    qop_factors: FloatArray,
    batch: FitBatch,
    zeroed_fits: RecordArray[TrackFit],
    workspace: LaneWorkspace,
    only_seed_chi2s: bool,
    results: FitResults,
    seed_chi2s: FloatArray,
) -> None:
    """Fits the `chosen` tracks into `results`, eight at a time.

    With `only_seed_chi2s`, it solves each track once and writes `seed_chi2s` instead. One kernel
    does both, so that the propagator is compiled once.

    `state_counts` and `results` are indexed by track, and `qop_factors` and `seed_chi2s` like
    `chosen`. `batch` and `workspace` are memory for eight tracks, and `zeroed_fits` holds one fit
    of zeros, since a kernel cannot make a record. A track whose hits compete keeps its status.
    """
    for first in range(0, len(chosen), FLOAT64_LANES):
        eight = slice(first, first + FLOAT64_LANES)
        _initialise_lanes(
            detector,
            tracks,
            options,
            state_counts,
            chosen[eight],
            qop_factors[eight],
            batch,
            zeroed_fits[0],
        )
        longest = _iterate(detector, species, batch, workspace, only_seed_chi2s)
        if only_seed_chi2s:
            for lane in range(len(chosen[eight])):
                seed_chi2s[first + lane] = seed_chi2(batch.fits[lane])
        else:
            has_origins = len(tracks.origins) > 0
            _write_lanes(
                detector, batch, workspace, workspace.states[:longest], has_origins, results
            )


class _FusedEngine(GeneralEngine):
    """The engine for a plain method and linear hits. It leaves tracks DECLINED if hits compete."""

    def _fit_seeds(
        self,
        chosen: IntArray,
        qop_factors: FloatArray,
        results: FitResults,
        after_batch: BatchCallback | None,
    ) -> None:
        """Fits each track once. There are no whole batches, so `after_batch` is not called."""
        self._run_kernel(chosen, qop_factors, False, results, np.zeros(0))

    def _seed_chi2s(self, chosen: IntArray, qop_factors: FloatArray) -> FloatArray:
        """Returns the `seed_chi2` of each track, with q/p multiplied by its factor."""
        no_results = empty_results(self.tracks._replace(offsets=self.tracks.offsets[:1]))
        chi2s = np.empty(len(chosen))
        self._run_kernel(chosen, qop_factors, True, no_results, chi2s)
        return chi2s

    def _run_kernel(
        self,
        chosen: IntArray,
        qop_factors: FloatArray,
        only_seed_chi2s: bool,
        results: FitResults,
        seed_chi2s: FloatArray,
    ) -> None:
        """Makes the memory that `_fit_kalman` needs, and calls it."""
        longest = self.state_counts[chosen].max(initial=0)
        fits, states = (
            records(TrackFit, FLOAT64_LANES),
            records(TrackState, FLOAT64_LANES * longest),
        )
        _fit_kalman(
            self.geometry.detector,
            self.hypothesis.species,
            self.tracks,
            self._initial_options,
            self.state_counts,
            chosen,
            qop_factors,
            FitBatch(fits, states, self.fit_mask),
            records(TrackFit, 1),
            lane_workspace(longest),
            only_seed_chi2s,
            results,
            seed_chi2s,
        )


def fit_general(
    engine: GeneralEngine,
    chosen: IntArray,
    results: FitResults,
    after_batch: BatchCallback | None = None,
) -> None:
    """Does what `engine.fit` does, but in the fused kernel wherever that gives the same."""
    is_nonlinear = engine.geometry.has_trait(IS_NONLINEAR)
    if engine.method.is_plain and not (after_batch or is_nonlinear):
        fused = _FusedEngine(engine.geometry, engine.tracks, engine.hypothesis, engine.method)
        fused.fit(chosen, results)
        chosen = chosen[results.status[chosen] == DECLINED]
    if len(chosen):
        engine.fit(chosen, results, after_batch)
