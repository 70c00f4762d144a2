"""What the general engine does after a fit, on request: constraints, kinks and other states."""

from dataclasses import dataclass

import numpy as np

from trackreco.errors import Status
from trackreco.fitting.constraints import Clusters, through_beam_spot, with_energy
from trackreco.fitting.extrapolation import States, extrapolate, no_states, planes_at
from trackreco.fitting.general import Engine
from trackreco.fitting.helices import CONVENTIONS
from trackreco.fitting.nodes import Batch
from trackreco.fitting.scatters import write_kinks
from trackreco.fitting.second_order import correct
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tables import KINKS, Fits, Tracks
from trackreco.jit import Array

CONSTRAINTS = "beam_chi2", "energy_chi2", "cluster"


@dataclass
class Extras:
    """Its tables are filled a batch at a time. Each is empty unless it is wanted."""

    settings: FitSettings
    clusters: Clusters | None
    states: list[States]  # one for each place of `at`, and then for each helix
    faces: States  # on the calorimeters
    constraints: Array  # a row for each of CONSTRAINTS, and a column for each track
    kinks: Array  # a row for each of KINKS, and a column for each member

    @property
    def are_wanted(self) -> bool:
        settings = self.settings
        return bool(self.states or settings.kinks or settings.constrain or settings.second_order)

    def add(self, engine: Engine, batch: Batch, fits: Fits) -> None:
        settings, geometry = self.settings, engine.geometry
        batch = batch._replace(runs=batch.runs[batch.runs["status"] == Status.GOOD])
        if len(batch.runs) == 0:
            return
        if settings.constrain or settings.second_order:
            batch = self._refitted(engine, batch)
            engine.write(batch, fits._replace(cost=np.zeros(0)))  # hits alone choose the particle
        if settings.kinks:
            write_kinks(batch, self.kinks)
        for place, table in zip(settings.at, self.states):
            extrapolate(engine, batch, planes_at(geometry, place), table, settings.unbiased)
        for name, table in zip(settings.helix, self.states[len(settings.at) :]):
            metric = CONVENTIONS[name].metric(geometry)
            extrapolate(engine, batch, np.zeros(0, np.int64), table, metric=metric)

    def _refitted(self, engine: Engine, batch: Batch) -> Batch:
        (beam_chi2, energy_chi2, cluster), tracks = self.constraints, batch.runs["track"]
        cut = self.settings.constraint_chi2
        if self.clusters:
            batch, energy_chi2[tracks], cluster[tracks] = with_energy(
                engine, batch, self.clusters, self.faces, cut
            )
        if "beam" in self.settings.constrain:
            batch, beam_chi2[tracks] = through_beam_spot(engine, batch, cut)
        if self.settings.second_order:
            correct(engine, batch)
        return batch


def no_extras(settings: FitSettings, tracks: Tracks, clusters: Clusters | None) -> Extras:
    count = len(tracks.offsets) - 1
    return Extras(
        settings,
        clusters,
        [no_states(count) for _ in settings.at + settings.helix],
        no_states(count * ("energy" in settings.constrain)),
        np.full((len(CONSTRAINTS), count * bool(settings.constrain)), np.nan),
        np.full((len(KINKS), len(tracks.members) * settings.kinks), np.nan),
    )
