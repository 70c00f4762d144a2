"""The general engine: any planes, in float64, iterated about a reference track.

Each pass follows the reference through the detector, which makes the problem linear. It then
weighs the hits where that is needed, solves, and moves the reference to the solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.detector.chambers import find_chambers
from trackreco.detector.geometry import Detector, Geometry
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import offsets_of, owners_of, spans_of
from trackreco.fitting.annealing import NO_ANNEALING, Schedule, weigh
from trackreco.fitting.diffuse import solve_diffuse
from trackreco.fitting.measurements import count_rivals, read_hit, read_origin
from trackreco.fitting.nodes import NODE, RUN, RUNNING, Batch
from trackreco.fitting.reference import advance, linearise
from trackreco.fitting.results import write_results
from trackreco.fitting.seeding import seed
from trackreco.fitting.segments import condense
from trackreco.fitting.sides import beam_for
from trackreco.fitting.tables import Fits, Hypothesis, Tracks, free_parameters
from trackreco.formula import load, store
from trackreco.jit import Array, Record, kernel, records, routine

BATCH = 1500  # nodes that are worked on at once; with fewer, the calls from Python would show
MOST_WEIGHINGS = 4
FEWEST_TO_ANNEAL = 3  # degrees of freedom; with fewer, nothing tells which hit is the wrong one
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


class _Start(NamedTuple):
    stated_qop: float
    anneals: bool
    sides: Array
    factors: Array  # on the seed's q/p, for each run


@routine
def _read_hits(detector: Detector, tracks: Tracks, sides: Array, run: Record, nodes: Array) -> int:
    """Returns how many coordinates they measure."""
    stop = tracks.offsets[run.track + 1]
    skip, coordinates = len(nodes) - (stop - tracks.offsets[run.track]), 0
    for k in range(skip, len(nodes)):
        node, member = nodes[k], stop - len(nodes) + k
        read_hit(detector, tracks.hits, tracks.members[member], member, node)
        node.same = k > skip and node.plane == nodes[k - 1].plane
        coordinates += node.coordinates
        run.has_wires |= node.kind == Kind.WIRE
        if len(sides) and node.kind == Kind.WIRE:
            store(node.shares, (1.0 * (sides[member] < 0), 1.0 * (sides[member] > 0)))
    if skip:
        onward = nodes[min(2, len(nodes) - 1)]
        read_origin(detector, tracks.hits, tracks.origins[run.track], nodes[0], onward)
    return int(coordinates + skip)


@kernel
def _prepare(detector: Detector, tracks: Tracks, start: _Start, batch: Batch) -> None:
    for run, factor in zip(batch.runs, start.factors):
        nodes = batch.nodes[run.first : run.stop]
        ndf = _read_hits(detector, tracks, start.sides, run, nodes) - 4 - batch.free[4]
        has_rivals = len(nodes) > 0 and count_rivals(nodes)
        if ndf < 0:
            run.status = Status.TOO_FEW_HITS.value
            continue
        run.anneals = start.anneals and (ndf >= FEWEST_TO_ANNEAL or has_rivals)
        if (run.anneals or has_rivals or run.has_wires) and len(start.sides) == 0:
            run.coarse, run.weighings = 1, MOST_WEIGHINGS
        seed(
            detector,
            nodes,
            start.stated_qop,
            factor,
            batch.free,
            start.anneals and not run.has_wires,
        )
        for node in nodes:
            store(node.fallback, load(node.reference))
            node.fallback[4] *= 1 - batch.free[4]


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

    def fit(self, chosen: Array, fits: Fits, then: Callable[[Batch], None] | None = None) -> None:
        """Fits the `chosen` tracks into `fits`, each with a status. `then` sees each batch."""
        self._fit_all(chosen, fits, then, scans=False)
        if self.method.scans and self.free[4]:
            self._fit_all(chosen[fits.status[chosen] > Status.TOO_FEW_HITS], fits, then, scans=True)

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
        anneals, factors = self.method.schedule.cut < np.inf, np.ones(len(runs)) * factors
        start = _Start(self.hypothesis.stated_qop, anneals, self.method.sides, factors)
        _prepare(self.geometry.detector, self.tracks, start, batch)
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
