"""The general engine's steps for a plain fit, a bundle at a time, so that it stays in the cache."""

import numpy as np

from trackreco.detector.geometry import Detector
from trackreco.detector.sensors import Kind
from trackreco.fitting.bundles import (
    Bundle,
    add_errors_in_lanes,
    add_seen_in_lanes,
    add_steps,
    hop_in_lanes,
    new_bundle,
    solve_in_lanes,
)
from trackreco.fitting.general import Engine, Watcher, distance_of
from trackreco.fitting.nodes import NO_MEMBER, NODE, RUN, RUNNING, Batch
from trackreco.fitting.preparation import Start, prepare_run
from trackreco.fitting.reference import advance_run, linearise_run
from trackreco.fitting.results import cost_of, write_residuals, write_state, write_status
from trackreco.fitting.tables import DECLINED, Fits, Tracks, unfitted
from trackreco.formula import load
from trackreco.jit import Array, kernel, records, routine
from trackreco.lanes import DOUBLE_WIDTH
from trackreco.particles import Species
from trackreco.transport.propagation import is_empty

LEFT = 99  # the status of a lane without a track, or with one whose hits compete


@routine
def _seed(
    detector: Detector, tracks: Tracks, start: Start, lengths: Array, chosen: Array,
    factors: Array, batch: Batch, blank: Array,
) -> None:  # fmt: skip
    first = 0
    for lane, run in enumerate(batch.runs):
        batch.runs[lane] = blank[0]
        run.status = LEFT
        if lane < len(chosen):
            track, run.status, run.way = chosen[lane], RUNNING, 1.0
            stop = first + lengths[track]
            run.track, run.first, run.stop = track, first, stop
            nodes, first = batch.nodes[first:stop], stop
            prepare_run(detector, tracks, start, factors[lane], batch.free, run, nodes)
            run.status = LEFT if run.coarse else run.status


@routine
def _iterate(
    detector: Detector, species: Species, batch: Batch, bundle: Bundle, only_once: bool
) -> int:
    while True:
        if is_empty(detector):
            hop_in_lanes(detector, species, batch, bundle)
        for run in batch.runs:
            if run.status == RUNNING:
                nodes = batch.nodes[run.first : run.stop]
                linearise_run(detector, species, (0.0, 0.0, 0.0), run, nodes)
        blocks, running = solve_in_lanes(batch, bundle), 0
        for run in batch.runs:
            if run.status == RUNNING and not only_once:
                advance_run(species, 0, run, batch.nodes[run.first : run.stop])
                running += run.status == RUNNING
        if not running:
            return blocks


@routine
def _write(batch: Batch, bundle: Bundle, blocks: Array, has_origins: bool, fits: Fits) -> None:
    if has_origins:  # the state is then given at the second node
        add_errors_in_lanes(batch, bundle, blocks)
    if fits.residuals.size:
        add_seen_in_lanes(batch, bundle, blocks)
    if fits.cost.size:
        add_steps(batch, blocks)
    for run in batch.runs:
        nodes, solution = batch.nodes[run.first : run.stop], run.solution
        if run.status != LEFT and write_status(run, nodes, batch.free, np.inf, fits):
            is_later = nodes[0].member == NO_MEMBER
            covariance = load(nodes[1].errors) if is_later else load(solution.covariance)
            write_state(run.track, nodes[int(is_later)], covariance, solution.chi2, fits)
            if fits.residuals.size:
                write_residuals(nodes, fits.residuals)
            if fits.cost.size:
                fits.cost[run.track] = cost_of(nodes, solution, batch.free, np.inf)


@kernel
def _fit_plainly(
    detector: Detector, species: Species, tracks: Tracks, start: Start, lengths: Array,
    chosen: Array, factors: Array, room: Batch, blank: Array, bundle: Bundle, fits: Fits,
    distances: Array,
) -> None:  # fmt: skip
    """If there is room for `distances`, it only measures those, in one pass."""
    for first in range(0, len(chosen), DOUBLE_WIDTH):
        some = slice(first, first + DOUBLE_WIDTH)
        _seed(detector, tracks, start, lengths, chosen[some], factors[some], room, blank)
        blocks = _iterate(detector, species, room, bundle, len(distances) > 0)
        if len(distances) == 0:
            _write(room, bundle, bundle.blocks[:blocks], len(tracks.origins) > 0, fits)
        for lane in range(len(distances[some])):
            distances[first + lane] = distance_of(room.runs[lane])


class _PlainEngine(Engine):
    """For a plain method, and hits that measure u and v. It leaves tracks whose hits compete."""

    def _fit_all(self, chosen: Array, factors: Array, fits: Fits, then: Watcher | None) -> None:
        self._run(chosen, factors, fits, np.zeros(0))

    def _distances(self, chosen: Array, factors: Array) -> Array:
        nothing = unfitted(self.tracks._replace(offsets=self.tracks.offsets[:1]))
        self._run(chosen, factors, nothing, distances := np.empty(len(chosen)))
        return distances

    def _run(self, chosen: Array, factors: Array, fits: Fits, distances: Array) -> None:
        longest = self.lengths[chosen].max(initial=0)
        room = Batch(records(RUN, DOUBLE_WIDTH), records(NODE, DOUBLE_WIDTH * longest), self.free)
        model = (
            self.geometry.detector,
            self.hypothesis.species,
            self.tracks,
            self._start,
            self.lengths,
        )
        _fit_plainly(
            *model, chosen, factors, room, records(RUN, 1), new_bundle(longest), fits, distances
        )


def fit_fastest(engine: Engine, chosen: Array, fits: Fits, then: Watcher | None = None) -> None:
    """As `engine.fit` does, but in bundles where those give the same."""
    if engine.method.is_plain and not (then or engine.geometry.has(Kind.WIRE)):
        _PlainEngine(engine.geometry, engine.tracks, engine.hypothesis, engine.method).fit(
            chosen, fits
        )
        chosen = chosen[fits.status[chosen] == DECLINED]
    engine.fit(chosen, fits, then)
