"""What the general engine does after a fit, on request: constraints, kinks and other states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from trackreco.errors import Status
from trackreco.fitting.constraints import Clusters, through_spot, with_energy, with_start, with_tie
from trackreco.fitting.extrapolation import States, extrapolate, no_states, planes_at
from trackreco.fitting.general import Engine
from trackreco.fitting.helices import CONVENTIONS
from trackreco.fitting.nodes import Batch
from trackreco.fitting.scatters import write_kinks
from trackreco.fitting.second_order import correct
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tables import KINKS, Fits, Tracks
from trackreco.fitting.timtrack.columns import TIMING, timing_of
from trackreco.fitting.timtrack.solver import TIES
from trackreco.jit import Array

CONSTRAINTS = (
    "energy",
    "beam",
    "vertex",
    "start",
    "speed",
    "mass",
)  # in the order that they are tried
Watch: TypeAlias = Callable[[Engine, Batch], None]


@dataclass
class Extras:
    """Its tables are filled a batch at a time. Each is empty unless it is wanted."""

    settings: FitSettings
    clusters: Clusters | None
    starts: Array  # each track's time at the target, and its variance
    states: list[States]  # one for each place of `at`, and then for each helix
    faces: States  # on the calorimeters
    constraints: (
        Array  # the χ² of each of CONSTRAINTS and then the cluster, with a column for each track
    )
    timing: Array  # likewise for TIMING
    kinks: Array  # a row for each of KINKS, and a column for each member
    watch: Watch | None  # it sees the good runs of each batch

    @property
    def are_wanted(self) -> bool:
        settings = self.settings
        refits = settings.constrain or settings.second_order
        return bool(self.states or settings.kinks or refits or self.timing.size or self.watch)

    def add(self, engine: Engine, batch: Batch, fits: Fits) -> None:
        settings, geometry = self.settings, engine.geometry
        batch = batch._replace(runs=batch.runs[batch.runs["status"] == Status.GOOD])
        if len(batch.runs) == 0:
            return
        if settings.constrain or settings.second_order:
            batch = self._refitted(engine, batch)
            engine.write(batch, fits._replace(cost=np.zeros(0)))  # hits alone choose the particle
        if self.timing.size:
            charge = engine.hypothesis.species.charge
            self.timing[:, batch.runs["track"]] = timing_of(batch.runs, charge, geometry.has_field)
        if self.watch:
            self.watch(engine, batch)
        if settings.kinks:
            write_kinks(batch, self.kinks)
        for place, table in zip(settings.at, self.states):
            extrapolate(engine, batch, planes_at(geometry, place), table, settings.unbiased)
        for name, table in zip(settings.helix, self.states[len(settings.at) :]):
            metric = CONVENTIONS[name].metric(geometry)
            extrapolate(engine, batch, np.zeros(0, np.int64), table, metric=metric)

    def _refitted(self, engine: Engine, batch: Batch) -> Batch:
        settings, geometry, tracks = self.settings, engine.geometry, batch.runs["track"]
        cut, (*rises, cluster) = settings.constraint_chi2, self.constraints
        for name, rise in zip(CONSTRAINTS, rises):
            if name not in settings.constrain:
                continue
            if name == "energy" and self.clusters:
                batch, rise[tracks], cluster[tracks] = with_energy(
                    engine, batch, self.clusters, self.faces, cut
                )
            elif name in ("beam", "vertex"):
                point = np.array(settings.point or geometry.source, float)
                errors = geometry.target_errors * (name == "beam")
                batch, rise[tracks] = through_spot(engine, batch, point, errors, cut)
            elif name == "start":
                batch, rise[tracks] = with_start(engine, batch, self.starts[:, tracks], cut)
            else:
                batch, rise[tracks] = with_tie(engine, batch, TIES.index(name), cut)
        if self.settings.second_order:
            correct(engine, batch)
        return batch


def no_extras(
    settings: FitSettings,
    tracks: Tracks,
    clusters: Clusters | None,
    starts: Array,
    watch: Watch | None,
) -> Extras:
    count = len(tracks.offsets) - 1
    return Extras(
        settings,
        clusters,
        starts,
        [no_states(count) for _ in settings.at + settings.helix],
        no_states(count * ("energy" in settings.constrain)),
        np.full((len(CONSTRAINTS) + 1, count * bool(settings.constrain)), np.nan),
        np.full((len(TIMING), count * settings.is_timed), np.nan),
        np.full((len(KINKS), len(tracks.members) * settings.kinks), np.nan),
        watch,
    )
