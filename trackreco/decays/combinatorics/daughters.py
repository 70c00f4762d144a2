"""Selects the tracks that may be daughters, each refitted as the particle that it is taken for.

The displacement of a track is its χ² to the nearest primary vertex, which is first freed of it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import QOP
from trackreco.core.particles import Particle, Species
from trackreco.decays.settings import DecaySettings
from trackreco.decays.tree_fit.production_vertices import ProductionVertices
from trackreco.event_model.events import Collection
from trackreco.event_model.track_table import FittedTrack
from trackreco.fitting.fitters.timtrack.tof_mass import measured_mass_chi2
from trackreco.fitting.refit import has_hits, refit_tracks
from trackreco.fitting.settings import FitSettings
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.records import RecordArray, as_records

_MASS = Species._fields.index("mass")  # Its index in `FittedTrack.species`.


class SelectedDaughters(NamedTuple):
    """The tracks that may be one kind of particle."""

    rows: IntArray  # Their rows of `track`.
    tracks: RecordArray[FittedTrack]  # Their fits as that particle.
    primary_positions: FloatArray  # [mm] The primary vertex nearest to each.


class DaughterSelector:
    """Selects daughters among the tracks of some events.

    It keeps each selection, since several decays often want the same tracks.
    """

    def __init__(
        self,
        track_table: Collection,
        vertices: ProductionVertices,
        settings: DecaySettings,
        fit_settings: FitSettings | None,
    ) -> None:
        """Cuts on the quality of the tracks, and finds their displacements as they were fitted."""
        self.track_table, self.vertices, self.settings = track_table, vertices, settings
        self.event = vertices.collisions.of_track
        # It is None if the tracks cannot or shall not be refitted.
        self.refit_settings = (
            fit_settings if settings.refit and has_hits(track_table.events) else None
        )
        self.fitted_pdg, ndf = np.abs(track_table.integers("pdg")), track_table.numbers("ndf")
        is_poor = track_table.numbers("chi2") > settings.max_track_chi2 * np.maximum(ndf, 1)
        self.is_usable = vertices.tracks["is_good"] & ~is_poor
        self.displacement = np.zeros(len(track_table))
        self.primary_positions = np.zeros((len(track_table), 3))
        self._write_displacements(
            vertices.tracks, self.is_usable, self.displacement, self.primary_positions
        )
        self._selections: dict[tuple[int, float], SelectedDaughters] = {}

    def select(self, particle: Particle, min_displacement: float) -> SelectedDaughters:
        """Returns the tracks that may be this particle, and have at least this displacement."""
        key = particle.pdg, min_displacement
        if key not in self._selections:
            self._selections[key] = self._select(particle, min_displacement)
        return self._selections[key]

    def without_first_hit(self, particle: Particle, rows: IntArray) -> RecordArray[FittedTrack]:
        """Returns the tracks of these rows refitted without their first hits. Rows may repeat."""
        assert self.refit_settings
        is_chosen = np.bincount(rows, minlength=len(self.track_table)) > 0
        events, geometry = self.track_table.events, self.vertices.geometry
        skipped_hits = 1
        tracks = refit_tracks(
            events, geometry, self.refit_settings, particle, is_chosen, skipped_hits
        )
        index = np.cumsum(is_chosen)[rows] - 1  # The place of each row among the chosen ones.
        return as_records(FittedTrack, np.array(tracks[index], tracks.dtype))

    def _write_displacements(
        self,
        tracks: RecordArray[FittedTrack],
        is_chosen: BoolArray,
        displacement: FloatArray,
        primary_positions: FloatArray,
    ) -> None:
        """Writes the displacement of each chosen track, and the position of its primary vertex."""
        rows = np.flatnonzero(is_chosen)
        displacement[rows], primary_positions[rows] = self.vertices.displacements(
            tracks[rows], rows, self.event[rows]
        )

    def _select(self, particle: Particle, min_displacement: float) -> SelectedDaughters:
        """Makes a selection. It refits only the tracks that may pass the cut after the refit."""
        tracks, is_other_kind = self.vertices.tracks.copy(), self.fitted_pdg != abs(particle.pdg)
        displacement, primary_positions = self.displacement.copy(), self.primary_positions.copy()
        is_wanted = self.is_usable & (tracks["parameters"][:, QOP] * particle.charge > 0)
        if self.settings.identified:
            is_wanted &= ~is_other_kind
        tof_chi2 = measured_mass_chi2(self.track_table, particle.species)
        is_wanted &= tof_chi2 < self.settings.max_mass_chi2
        # A lighter particle scatters less, so its track may turn out more displaced. The χ² grows
        # by at most the squared ratio of the masses. Half of the cut leaves a margin for the rest.
        max_gain = np.maximum(tracks["species"][:, _MASS] / particle.mass, 1) ** 2
        needs_refit = is_wanted & is_other_kind & (displacement * max_gain >= min_displacement / 2)
        if self.refit_settings and needs_refit.any():
            events, geometry = self.track_table.events, self.vertices.geometry
            tracks[needs_refit] = refit_tracks(
                events, geometry, self.refit_settings, particle, needs_refit
            )
        tracks["species"] = particle.species
        self._write_displacements(tracks, needs_refit, displacement, primary_positions)
        is_wanted &= tracks["is_good"] & (tracks["parameters"][:, QOP] * particle.charge > 0)
        rows = np.flatnonzero(is_wanted & (displacement >= min_displacement))
        return SelectedDaughters(rows, tracks[rows], primary_positions[rows])
