"""The tracks that may be daughters, each fitted as the particle that it is taken for."""

from typing import NamedTuple

import numpy as np

from trackreco.decays.origins import Origins
from trackreco.decays.settings import DecaySettings
from trackreco.events import Collection
from trackreco.fitting.again import has_hits, refitted
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.timtrack.masses import measured_mass_chi2
from trackreco.jit import Array
from trackreco.particles import Particle


class Daughters(NamedTuple):
    rows: Array  # of `track`
    tracks: Array  # FITTED
    homes: Array


class TrackPool:
    """It keeps what it works out, since several decays often want the same tracks."""

    def __init__(
        self, rows: Collection, origins: Origins, settings: DecaySettings, fit: FitSettings | None
    ) -> None:
        self.rows, self.origins, self.settings = rows, origins, settings
        self.event = origins.collisions.of_track
        self.fit = fit if settings.refit and has_hits(rows.events) else None
        self.pdg, ndf = np.abs(rows.integers("pdg")), rows.numbers("ndf")
        is_poor = rows.numbers("chi2") > settings.max_track_chi2 * np.maximum(ndf, 1)
        self.is_usable = origins.tracks["good"] & ~is_poor
        self.displacement, self.homes = np.zeros(len(rows)), np.zeros((len(rows), 3))
        self._measure(origins.tracks, self.is_usable, self.displacement, self.homes)
        self._known: dict[tuple[int, float], Daughters] = {}

    def _measure(self, tracks: Array, chosen: Array, displacement: Array, homes: Array) -> None:
        rows = np.flatnonzero(chosen)
        found = self.origins.displacements(tracks[rows], rows, self.event[rows])
        displacement[rows], homes[rows] = found

    def taken_as(self, particle: Particle, least: float) -> Daughters:
        """Those of its charge whose displacement is at `least` this."""
        if (particle.pdg, least) not in self._known:
            self._known[particle.pdg, least] = self._chosen(particle, least)
        return self._known[particle.pdg, least]

    def shortened(self, particle: Particle, rows: Array) -> Array:
        """FITTED records for these rows, without their first hits. They need `fit`."""
        assert self.fit
        chosen = np.bincount(rows, minlength=len(self.rows)) > 0
        tracks = refitted(self.rows.events, self.origins.geometry, self.fit, particle, chosen, 1)
        return np.array(tracks[np.cumsum(chosen)[rows] - 1], tracks.dtype)

    def _chosen(self, particle: Particle, least: float) -> Daughters:
        tracks, is_other = self.origins.tracks.copy(), self.pdg != abs(particle.pdg)
        displacement, homes = self.displacement.copy(), self.homes.copy()
        wanted = self.is_usable & (tracks["parameters"][:, 4] * particle.charge > 0)
        if self.settings.identified:
            wanted &= ~is_other
        wanted &= measured_mass_chi2(self.rows, particle.species) < self.settings.max_mass_chi2
        # A lighter particle scatters less, so its track may turn out more displaced.
        gain = np.maximum(tracks["species"][:, 0] / particle.mass, 1) ** 2
        again = wanted & is_other & (displacement * gain >= least / 2)
        if self.fit and again.any():
            geometry = self.origins.geometry
            tracks[again] = refitted(self.rows.events, geometry, self.fit, particle, again)
        tracks["species"] = particle.species
        self._measure(tracks, again, displacement, homes)
        wanted &= tracks["good"] & (tracks["parameters"][:, 4] * particle.charge > 0)
        rows = np.flatnonzero(wanted & (displacement >= least))
        return Daughters(rows, tracks[rows], homes[rows])
