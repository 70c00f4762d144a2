"""The general engine: any planes, in float64, iterated about a reference track.

Each pass follows the reference through the detector, which makes the problem linear. It then
weighs the hits where that is needed, solves, and moves the reference to the solution.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.detector.chambers import find_chambers
from trackreco.detector.geometry import Geometry
from trackreco.errors import Status
from trackreco.events import offsets_of, owners_of, spans_of
from trackreco.fitting.annealing import NO_ANNEALING, Schedule, weigh
from trackreco.fitting.diffuse import solve_diffuse
from trackreco.fitting.nodes import NODE, RUN, RUNNING, Batch
from trackreco.fitting.preparation import Start, prepare
from trackreco.fitting.reference import advance, linearise
from trackreco.fitting.results import write_results
from trackreco.fitting.segments import condense
from trackreco.fitting.sides import Beam, beam_for
from trackreco.fitting.tables import Fits, Hypothesis, Tracks, free_parameters
from trackreco.jit import Array, Record, kernel, records, routine

BATCH = 1500  # nodes that are worked on at once; with fewer, the calls from Python would show
SCAN = np.outer([1, -1], 2 ** np.arange(-3, 2.1, 0.5)).ravel()  # factors on the seed's q/p

Watcher: TypeAlias = Callable[[Batch], None]


class Method(NamedTuple):
    """By default, a plain Kalman fit."""

    solve: Callable[[Batch], None] = solve_diffuse
    schedule: Schedule = NO_ANNEALING
    backward: bool = False
    smoothing: bool = True
    most_passes: int = 0  # 0 for no limit
    segments: bool = False
    scans: bool = True  # whether a track that gets lost starts again from other momenta
    sides: Array = np.zeros(0, np.int8)
    """If told: for each member −1 or 1, or 0 for a hit of another particle."""

    @property
    def is_plain(self) -> bool:
        changes = self.backward or self.most_passes or self.segments or self.schedule.cut < np.inf
        return self.solve is solve_diffuse and self.smoothing and not changes


@routine
def distance_of(run: Record) -> float:
    """Between a seed and its hits, after one pass."""
    distance = run.solution.chi2 + run.solution.significance
    return float(distance if run.fault == 0 and distance < np.inf else np.inf)


@kernel
def _measure(runs: Array, distances: Array) -> None:
    for k, run in enumerate(runs):
        distances[k] = distance_of(run)


class Engine:
    """Fits tracks of one hypothesis, a batch at a time."""

    def __init__(
        self, geometry: Geometry, tracks: Tracks, hypothesis: Hypothesis, method: Method
    ) -> None:
        self.geometry, self.tracks, self.hypothesis = geometry, tracks, hypothesis
        self.method, self.free = method, tuple(free_parameters(hypothesis).tolist())
        self.lengths = np.diff(tracks.offsets)
        if len(tracks.origins):
            self.lengths += (tracks.origins >= 0) & (self.lengths > 0)
        self._start = Start(hypothesis.stated_qop, method.schedule.cut < np.inf, method.sides)

    @cached_property
    def _space(self) -> Array:
        return records(NODE, BATCH + self.lengths.max(initial=0))

    @cached_property
    def _beam(self) -> Beam:
        return beam_for(self.lengths.max(initial=0))

    def fit(self, chosen: Array, fits: Fits, then: Watcher | None = None) -> None:
        """Fits the `chosen` tracks into `fits`, each with a status. `then` sees each batch."""
        self._fit_all(chosen, np.ones(len(chosen)), fits, then)
        lost = chosen[fits.status[chosen] > Status.TOO_FEW_HITS]
        if len(lost) and self.method.scans and self.free[4]:
            # Cao's momentum scan: the seed that is nearest to its fit
            distances = self._distances(np.repeat(lost, len(SCAN)), np.tile(SCAN, len(lost)))
            self._fit_all(lost, SCAN[distances.reshape(len(lost), -1).argmin(axis=1)], fits, then)

    def _batches(self, chosen: Array, factors: Array) -> Iterator[Batch]:
        for first, stop in spans_of(offsets_of(self.lengths[chosen]), BATCH) if len(chosen) else ():
            yield self.seeded(chosen[first:stop], factors[first:stop])

    def _fit_all(self, chosen: Array, factors: Array, fits: Fits, then: Watcher | None) -> None:
        for batch in self._batches(chosen, factors):
            self._iterate(batch)
            self.write(batch, fits)
            if then:
                then(batch)

    def _distances(self, chosen: Array, factors: Array) -> Array:
        parts = []
        for batch in self._batches(chosen, factors):
            self.linearise(batch)
            solve_diffuse(batch)
            parts.append(np.empty(len(batch.runs)))
            _measure(batch.runs, parts[-1])
        return np.concatenate(parts)

    def seeded(self, chosen: Array, factors: Array | float = 1.0) -> Batch:
        """The batch lasts until the next is made."""
        offsets, runs = offsets_of(self.lengths[chosen]), records(RUN, len(chosen))
        runs["track"], runs["first"], runs["stop"] = chosen, offsets[:-1], offsets[1:]
        runs["status"], runs["way"] = RUNNING, -1 if self.method.backward else 1
        batch = Batch(runs, self._space[: offsets[-1]], self.free)
        prepare(
            self.geometry.detector, self.tracks, self._start, np.ones(len(runs)) * factors, batch
        )
        if self.method.backward:
            mirrored = (offsets[:-1] + offsets[1:] - 1)[owners_of(offsets)] - np.arange(offsets[-1])
            batch.nodes[:] = batch.nodes[mirrored]
            batch.nodes["same"] = np.roll(batch.nodes["same"], 1)
            last = np.flatnonzero(batch.nodes["rivals"])
            rivals, batch.nodes["rivals"][last] = batch.nodes["rivals"][last], 0
            batch.nodes["rivals"][last - rivals + 1] = rivals
        return batch

    def linearise(self, batch: Batch) -> None:
        source = tuple(self.geometry.source.tolist())
        linearise(self.geometry.detector, self.hypothesis.species, source, batch)

    def settle(self, batch: Batch) -> None:
        """Fits the RUNNING runs again, after a change. Their hits keep their weights."""
        for name in "attempts", "solved", "weighings":
            batch.runs[name] = 0
        self._iterate(batch)

    def write(self, batch: Batch, fits: Fits) -> None:
        write_results(batch, self.method.smoothing, self.method.schedule.cut, fits)

    def _iterate(self, batch: Batch) -> None:
        method, running = self.method, len(batch.runs)
        while running:
            self.linearise(batch)
            if batch.runs["weighings"].any():
                weigh(batch, method.schedule, self._beam)
            if method.segments:
                condense(self.geometry.derived(find_chambers).of_plane, batch)
            method.solve(batch)
            running = advance(self.hypothesis.species, method.most_passes, batch)
