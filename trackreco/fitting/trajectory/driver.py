"""The general engine: it fits tracks through any planes, in float64, about a reference trajectory.

A seed from the hits is the first reference. Each iteration then

1. propagates the reference through the detector, which makes the problem linear,
2. assigns the hits, if they compete, are on wires, or may be outliers,
3. solves the linear problem, by default with the diffuse Kalman filter and its smoother, and
4. moves the reference to the solution, until that no longer changes.

Each step is a kernel that takes a whole batch of tracks. A track whose iteration fails is tried
again from the best of a range of momenta, as in Cao's seed.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import DV, QOP, V
from trackreco.event_model.fit_tables import (
    FitResults,
    ParticleHypothesis,
    TracksToFit,
    fit_mask_of,
)
from trackreco.event_model.one_projection import unmeasured_axis
from trackreco.event_model.track_states import RUNNING, FitBatch, TrackFit, TrackState
from trackreco.fitting.fitters.daf import NO_ANNEALING, AnnealingSchedule, assign_hits
from trackreco.fitting.fitters.diffuse_kalman import solve_diffuse
from trackreco.fitting.fitters.left_right import SideSearchWorkspace, side_search_workspace
from trackreco.fitting.results import write_results
from trackreco.fitting.studies.segment_points import make_segment_points
from trackreco.fitting.trajectory.convergence import advance_references
from trackreco.fitting.trajectory.initialise import InitialOptions, initialise_fits, replace_seeds
from trackreco.fitting.trajectory.reference import linearise
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.chambers import find_chambers
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import offsets_from_counts, parents_from_offsets, split_lists
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, records

# Track states in a batch. With fewer, the calls from Python would take much time.
STATES_PER_BATCH = 1500
# The momentum scan multiplies the seed's q/p by ±1/8 to ±4, in steps of √2.
SCAN_FACTORS = np.outer([1, -1], 2 ** np.arange(-3, 2.1, 0.5)).ravel()

BatchCallback: TypeAlias = Callable[[FitBatch], None]


class FitMethod(NamedTuple):
    """How the general engine fits. The defaults are those of a plain Kalman fit."""

    solve: BatchCallback = solve_diffuse  # It solves the linear problem of each solvable fit.
    schedule: AnnealingSchedule = NO_ANNEALING  # How outliers are rejected.
    backward: bool = False  # Whether the filter runs from the last hit to the first.
    smoothing: bool = True  # Without it, the result is given where the filter ends.
    max_iterations: int = 0  # After so many, a track is taken as it is. 0 sets no such limit.
    uses_segment_points: bool = False  # Whether each chamber's wires are first made one point.
    scans_momentum: bool = True  # Whether a fit that fails is tried again from other momenta.
    defers_zigzags: bool = False  # Whether a track whose hits zigzag is left DEFERRED.
    # For each track hit its true side, −1 or +1, or 0 if another particle made it. It is empty if
    # the sides are to be fitted.
    true_sides: IntArray = np.zeros(0, np.int8)
    # For each track hit, the direction and the q/p from which the fit starts. It is empty if they
    # are to come from the chords between the hits.
    seeds: FloatArray = np.zeros((0, 4))
    # Whether those are as good as a solution. If one stops in material, its track ranges out.
    trusts_seeds: bool = False

    @property
    def is_plain(self) -> bool:
        """Returns whether it is a forward Kalman fit with smoothing, and nothing else."""
        has_options = self.backward or self.max_iterations or self.uses_segment_points
        is_kalman = self.solve is solve_diffuse and not self.schedule.anneals
        return is_kalman and self.smoothing and not has_options and not len(self.seeds)


@routine
def seed_chi2(fit: TrackFit) -> float:
    """Returns the χ² of a seed against its hits, after one solution. It is inf if there is none.

    That is the χ² of the solution, plus the squared distance of the seed from it in σ. A NaN
    becomes inf too, so that it is never the lowest.
    """
    chi2 = fit.solution.chi2 + fit.solution.significance
    return float(
        chi2 if fit.iteration.propagation_status == Status.GOOD.value and chi2 < np.inf else np.inf
    )


@kernel
def _write_seed_chi2s(fits: RecordArray[TrackFit], chi2s: FloatArray) -> None:
    """Writes the `seed_chi2` of each fit."""
    for k, fit in enumerate(fits):
        chi2s[k] = seed_chi2(fit)


def _reverse_states(states: RecordArray[TrackState], offsets: IntArray) -> None:
    """Reverses the order of each track's states, for a backward fit."""
    # In a track with the states first to stop − 1, state k swaps with first + stop − 1 − k.
    mirrored = (offsets[:-1] + offsets[1:] - 1)[parents_from_offsets(offsets)] - np.arange(
        offsets[-1]
    )
    states[:] = states[mirrored]
    # These two depend on the order: they refer to the previous state, and to a group's first.
    states["hit"]["same_crossing"] = np.roll(states["hit"]["same_crossing"], 1)
    last = np.flatnonzero(states["hit"]["group_size"])
    group_sizes, states["hit"]["group_size"][last] = states["hit"]["group_size"][last], 0
    states["hit"]["group_size"][last - group_sizes + 1] = group_sizes


class GeneralEngine:
    """Fits tracks under one particle hypothesis, a batch at a time."""

    def __init__(
        self,
        geometry: Geometry,
        tracks: TracksToFit,
        hypothesis: ParticleHypothesis,
        method: FitMethod,
    ) -> None:
        self.geometry, self.tracks, self.hypothesis = geometry, tracks, hypothesis
        fit_mask = fit_mask_of(hypothesis).tolist()
        if geometry.derived(unmeasured_axis) is not None:
            fit_mask[V] = fit_mask[DV] = 0.0
        self.method, self.fit_mask = method, tuple(fit_mask)
        self.state_counts: IntArray = np.diff(tracks.offsets)
        if len(tracks.origins):  # An origin hit gets a state too.
            self.state_counts += (tracks.origins >= 0) & (self.state_counts > 0)
        self._initial_options = InitialOptions(
            hypothesis.stated_qop, method.schedule.anneals, method.true_sides, method.defers_zigzags
        )

    @cached_property
    def _states(self) -> RecordArray[TrackState]:
        """Returns the track states that one batch after another uses."""
        return records(TrackState, STATES_PER_BATCH + self.state_counts.max(initial=0))

    @cached_property
    def _side_search(self) -> SideSearchWorkspace:
        """Returns the workspace of the search for sides."""
        return side_search_workspace(self.state_counts.max(initial=0))

    def fit(
        self, chosen: IntArray, results: FitResults, after_batch: BatchCallback | None = None
    ) -> None:
        """Fits the `chosen` tracks into `results`, and calls `after_batch` on each fitted batch."""
        self._fit_seeds(chosen, np.ones(len(chosen)), results, after_batch)
        status = results.status[chosen]
        # DECLINED and DEFERRED are negative, and GOOD is 0.
        failed = chosen[(status > Status.GOOD.value) & (status != Status.TOO_FEW_HITS.value)]
        if len(failed) and self.method.scans_momentum and self.fit_mask[QOP]:
            self._fit_seeds(failed, self._scan_momentum(failed), results, after_batch)

    def _scan_momentum(self, chosen: IntArray) -> FloatArray:
        """Returns, for each track, the one of SCAN_FACTORS whose seed has the lowest χ²."""
        trials, qop_factors = (
            np.repeat(chosen, len(SCAN_FACTORS)),
            np.tile(SCAN_FACTORS, len(chosen)),
        )
        chi2s = self._seed_chi2s(trials, qop_factors).reshape(len(chosen), -1)
        return np.asarray(SCAN_FACTORS[chi2s.argmin(axis=1)])

    def _batches(self, chosen: IntArray, qop_factors: FloatArray) -> Iterator[FitBatch]:
        """Yields the seeded tracks, in batches of about STATES_PER_BATCH states."""
        if len(chosen):
            for first, stop in split_lists(
                offsets_from_counts(self.state_counts[chosen]), STATES_PER_BATCH
            ):
                yield self.seed_batch(chosen[first:stop], qop_factors[first:stop])

    def _fit_seeds(
        self,
        chosen: IntArray,
        qop_factors: FloatArray,
        results: FitResults,
        after_batch: BatchCallback | None,
    ) -> None:
        """Fits each track once, from its seed with q/p multiplied by its factor."""
        for batch in self._batches(chosen, qop_factors):
            self._iterate(batch)
            self.write(batch, results)
            if after_batch:
                after_batch(batch)

    def _seed_chi2s(self, chosen: IntArray, qop_factors: FloatArray) -> FloatArray:
        """Returns the `seed_chi2` of each track, with q/p multiplied by its factor."""
        parts = []
        for batch in self._batches(chosen, qop_factors):
            self.linearise(batch)
            solve_diffuse(batch)
            parts.append(np.empty(len(batch.fits)))
            _write_seed_chi2s(batch.fits, parts[-1])
        return np.concatenate(parts)

    def seed_batch(self, chosen: IntArray, qop_factors: FloatArray | float = 1.0) -> FitBatch:
        """Returns a batch of these tracks with their hits and seeds. The next one overwrites it."""
        offsets, fits = (
            offsets_from_counts(self.state_counts[chosen]),
            records(TrackFit, len(chosen)),
        )
        fits["track"], fits["first"], fits["stop"] = chosen, offsets[:-1], offsets[1:]
        fits["status"], fits["propagation_direction"] = RUNNING, -1 if self.method.backward else 1
        batch = FitBatch(fits, self._states[: offsets[-1]], self.fit_mask)
        factors = np.ones(len(fits)) * qop_factors
        initialise_fits(self.geometry.detector, self.tracks, self._initial_options, factors, batch)
        if len(self.method.seeds):
            replace_seeds(self.method.seeds, batch)
            fits["iteration"]["has_solution"] = self.method.trusts_seeds
        if self.method.backward:
            _reverse_states(batch.states, offsets)
        return batch

    def linearise(self, batch: FitBatch) -> None:
        """Propagates the references of the RUNNING fits, and linearises their hits."""
        source = tuple(self.geometry.source.tolist())
        linearise(self.geometry.detector, self.hypothesis.species, source, batch)

    def refit(self, batch: FitBatch) -> None:
        """Iterates the RUNNING fits again, after a change. Their hits keep their assignment."""
        iteration = batch.fits["iteration"]
        iteration["attempts"] = iteration["solutions"] = iteration["assignments_left"] = 0
        self._iterate(batch)

    def write(self, batch: FitBatch, results: FitResults) -> None:
        """Writes a fitted batch into `results`."""
        planes, method = self.geometry.detector.planes, self.method
        write_results(planes, batch, method.smoothing, method.schedule.chi2_cut, results)

    def _iterate(self, batch: FitBatch) -> None:
        """Repeats the four steps of the fit until no fit of the batch is RUNNING."""
        method, running = self.method, len(batch.fits)
        while running:
            self.linearise(batch)
            if batch.fits["iteration"]["assignments_left"].any():
                assign_hits(batch, method.schedule, self._side_search)
            if method.uses_segment_points:
                make_segment_points(self.geometry.derived(find_chambers).chamber_of, batch)
            method.solve(batch)
            running = advance_references(self.hypothesis.species, method.max_iterations, batch)
