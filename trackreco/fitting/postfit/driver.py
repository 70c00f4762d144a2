"""What the general engine does after a fit, on request: constraints, kinks and other states.

These need the track states, which last only as long as their batch. So they run on each batch as
soon as it is fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from trackreco.core.errors import Status
from trackreco.event_model.fit_tables import KINK_COLUMNS, FitResults, TracksToFit
from trackreco.event_model.helix_parameters import HELIX_CONVENTIONS
from trackreco.event_model.track_states import FitBatch
from trackreco.fitting.fitters.timtrack.columns import TIMING_COLUMNS, timing_columns
from trackreco.fitting.fitters.timtrack.solver import TIMTRACK_CONSTRAINTS
from trackreco.fitting.postfit.constraints import (
    CalorimeterClusters,
    constrain_energy,
    constrain_slowness,
    constrain_start_time,
    constrain_to_spot,
)
from trackreco.fitting.postfit.extrapolation import (
    ExtrapolatedStates,
    extrapolate,
    planes_at,
    unreached_states,
)
from trackreco.fitting.postfit.kink_angles import write_kinks
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.studies.second_order import correct_to_second_order
from trackreco.fitting.trajectory.driver import GeneralEngine
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import NONE

# The choices of the setting `constrain`, in the order in which they are tried.
CONSTRAINTS = "energy", "beam", "vertex", "start", "speed", "mass"

FitObserver: TypeAlias = Callable[[GeneralEngine, FitBatch], None]


@dataclass
class PostFit:
    """The steps after a fit, and the tables that they fill. An unwanted table is empty."""

    settings: FitSettings  # They say which steps are wanted.
    clusters: CalorimeterClusters | None  # For the constraint on the energy.
    start_times: FloatArray  # [ns, ns²] A row of each track's time at the target, and of variances.
    observer: FitObserver | None  # It is called with the good fits of each batch.
    states_at: list[ExtrapolatedStates]  # One table for each place of the setting `at`.
    helix_states: list[ExtrapolatedStates]  # One for each convention of the setting `helix`.
    on_calorimeter: ExtrapolatedStates  # Where the tracks meet the calorimeters.
    chi2_rises: FloatArray  # A row for each of CONSTRAINTS, and a column for each track.
    cluster: IntArray  # The row of `hit` of each track's calorimeter cluster, or NONE.
    timing: FloatArray  # A row for each column of a fit with time, and a column for each track.
    kinks: FloatArray  # [rad] A row for each of KINK_COLUMNS, and a column for each track hit.

    @property
    def is_wanted(self) -> bool:
        """Returns whether there is anything to do."""
        settings = self.settings
        refits = settings.constrain or settings.second_order
        has_tables = self.states_at or self.helix_states or settings.kinks or self.timing.size
        return bool(refits or has_tables or self.observer)

    def process(self, engine: GeneralEngine, batch: FitBatch, results: FitResults) -> None:
        """Runs the wanted steps on the good fits of a batch. A refit changes the `results` too."""
        settings, geometry = self.settings, engine.geometry
        batch = FitBatch(
            batch.fits[batch.fits["status"] == Status.GOOD], batch.states, batch.fit_mask
        )
        if len(batch.fits) == 0:
            return
        if settings.constrain or settings.second_order:
            batch = self._apply_constraints(engine, batch)
            if settings.second_order:
                correct_to_second_order(engine, batch)
            # The cost stays as it is, so that the hits alone choose the particle.
            engine.write(batch, results._replace(cost=np.zeros(0)))
        if self.timing.size:
            charge = engine.hypothesis.species.charge
            self.timing[:, batch.fits["track"]] = timing_columns(
                batch.fits, charge, geometry.has_field
            )
        if self.observer:
            self.observer(engine, batch)
        if settings.kinks:
            write_kinks(batch, self.kinks)
        for place, table in zip(settings.at, self.states_at):
            extrapolate(engine, batch, planes_at(geometry, place), table, settings.unbiased)
        for name, table in zip(settings.helix, self.helix_states):
            metric = HELIX_CONVENTIONS[name].metric(geometry)
            extrapolate(engine, batch, np.zeros(0, np.int64), table, metric=metric)

    def _apply_constraints(self, engine: GeneralEngine, batch: FitBatch) -> FitBatch:
        """Tries each wanted constraint in turn, writes its χ², and returns the batch after all."""
        settings, geometry, tracks = self.settings, engine.geometry, batch.fits["track"]
        max_chi2 = settings.constraint_chi2
        for name, chi2_rise in zip(CONSTRAINTS, self.chi2_rises):
            if name not in settings.constrain:
                continue
            if name == "energy" and self.clusters:
                batch, chi2_rise[tracks], self.cluster[tracks] = constrain_energy(
                    engine, batch, self.clusters, self.on_calorimeter, max_chi2
                )
            elif name in ("beam", "vertex"):
                point = np.array(settings.point or geometry.source, float)
                # A vertex is a spot whose errors are zero.
                errors = geometry.target_errors * (name == "beam")
                batch, chi2_rise[tracks] = constrain_to_spot(engine, batch, point, errors, max_chi2)
            elif name == "start":
                time, variance = self.start_times[:, tracks]
                batch, chi2_rise[tracks] = constrain_start_time(
                    engine, batch, time, variance, max_chi2
                )
            else:
                batch, chi2_rise[tracks] = constrain_slowness(
                    engine, batch, TIMTRACK_CONSTRAINTS.index(name), max_chi2
                )
        return batch


def make_postfit(
    settings: FitSettings,
    tracks: TracksToFit,
    clusters: CalorimeterClusters | None,
    start_times: FloatArray,
    observer: FitObserver | None,
) -> PostFit:
    """Returns the steps that the settings ask for, with tables that are yet to be filled."""
    count, track_hits = len(tracks.offsets) - 1, len(tracks.hit_rows)
    energy_count = count if "energy" in settings.constrain else 0
    return PostFit(
        settings,
        clusters,
        start_times,
        observer,
        states_at=[unreached_states(count) for _ in settings.at],
        helix_states=[unreached_states(count) for _ in settings.helix],
        on_calorimeter=unreached_states(energy_count),
        chi2_rises=np.full((len(CONSTRAINTS), count if settings.constrain else 0), np.nan),
        cluster=np.full(energy_count, NONE),
        timing=np.full((len(TIMING_COLUMNS), count if settings.is_timed else 0), np.nan),
        kinks=np.full((len(KINK_COLUMNS), track_hits if settings.kinks else 0), np.nan),
    )
