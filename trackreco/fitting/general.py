"""The general engine: any planes, in float64, iterated about a reference track.

Each pass follows the reference through the detector, which makes the problem linear. It then
weighs the hits where that is needed, solves, and moves the reference to the solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.detector.chambers import find_chambers
from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import offsets_of, owners_of, spans_of
from trackreco.fitting.annealing import NO_ANNEALING, Schedule, weigh
from trackreco.fitting.diffuse import solve_diffuse
from trackreco.fitting.nodes import NODE, RUN, RUNNING, Batch
from trackreco.fitting.plain import fit_plainly
from trackreco.fitting.preparation import Start, prepare
from trackreco.fitting.reference import advance, linearise
from trackreco.fitting.results import write_results
from trackreco.fitting.segments import condense
from trackreco.fitting.sides import beam_for
from trackreco.fitting.tables import DECLINED, Fits, Hypothesis, Tracks, free_parameters
from trackreco.jit import Array, records

BATCH = 1500  # nodes that are worked on at once; with fewer, the calls from Python would show
SCAN = np.outer([1, -1], 2 ** np.arange(-3, 2.1, 0.5)).ravel()  # factors on the seed's q/p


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
        longest = self.lengths.max(initial=0)
        self._space, self._beam = records(NODE, BATCH + longest), beam_for(longest)
        self._start = Start(hypothesis.stated_qop, method.schedule.cut < np.inf, method.sides)

    def fit(self, chosen: Array, fits: Fits, then: Callable[[Batch], None] | None = None) -> None:
        """Fits the `chosen` tracks into `fits`, each with a status. `then` sees each batch."""
        if self.method.is_plain and then is None and not self.geometry.has(Kind.WIRE):
            chosen = self._fit_plainly(chosen, fits)
        self._fit_all(chosen, fits, then, scans=False)
        if self.method.scans and self.free[4]:
            self._fit_all(chosen[fits.status[chosen] > Status.TOO_FEW_HITS], fits, then, scans=True)

    def _fit_plainly(self, chosen: Array, fits: Fits) -> Array:
        """Returns the tracks whose hits compete, which it leaves."""
        scan = SCAN[: len(SCAN) * bool(self.method.scans and self.free[4])]
        model = self.geometry.detector, self.hypothesis.species, self.tracks, self._start
        room = Batch(records(RUN, 2), self._space, self.free)
        fit_plainly(*model, self.lengths, chosen, scan, room, fits)
        return np.array(chosen[fits.status[chosen] == DECLINED])

    def _fit_all(
        self, chosen: Array, fits: Fits, then: Callable[[Batch], None] | None, scans: bool
    ) -> None:
        for first, stop in spans_of(offsets_of(self.lengths[chosen]), BATCH) if len(chosen) else ():
            some = chosen[first:stop]
            batch = self.seeded(some, self._scan(some) if scans else 1.0)
            self._iterate(batch)
            self.write(batch, fits)
            if then:
                then(batch)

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

    def _scan(self, chosen: Array) -> Array:
        """Cao's momentum scan, for tracks that got lost: the seed that is nearest to its fit."""
        distances = []
        for factor in SCAN:
            batch = self.seeded(chosen, factor)
            self.linearise(batch)
            solve_diffuse(batch)
            solution = batch.runs["solution"]
            distance = np.nan_to_num(solution["chi2"] + solution["significance"], nan=np.inf)
            distances.append(np.where(batch.runs["fault"] == 0, distance, np.inf))
        return np.array(SCAN[np.argmin(distances, axis=0)])
