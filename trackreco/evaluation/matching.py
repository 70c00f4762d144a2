"""Matches tracks to simulated particles, and says which particles could have been found.

A track matches the particle that made at least 70 % of its hits, and is a ghost if there is none.
A particle is found if a matching track holds at least half of its hits. Of a looper, only the
first leg counts, which ends where it turns back.
"""

import numpy as np

from trackreco.evaluation.settings import EvaluateSettings
from trackreco.event_model.events import MOMENTUM, Collection, Events
from trackreco.event_model.track_table import read_track_hits
from trackreco.event_model.truth_matching import Truth, majority_particles, masses_and_charges
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE, parents_from_offsets

MIN_PURITY_PERCENT = 70  # A track matches the particle that made this share of its hits.
MAX_GENERATIONS = 8  # The most generations through which a particle's ancestors are followed.


def primary_ancestors(particles: Collection) -> IntArray:
    """Returns for each particle the primary particle that it descends from, or itself."""
    ancestor, parent = np.arange(len(particles)), particles.links("parent", particles, True)
    for _ in range(MAX_GENERATIONS):
        ancestor = np.where(parent[ancestor] >= 0, parent[ancestor], ancestor)
    return ancestor


class TrackMatching(Truth):
    """The simulated particles of some events, and the tracks that match them."""

    def __init__(self, events: Events, geometry: Geometry) -> None:
        """Matches every track."""
        super().__init__(events, geometry)
        self.tracks = read_track_hits(events)
        """The hits of each track."""
        best = majority_particles(self.tracks, self.particle_of_hit, self.particle_count)
        is_pure = 100 * best.hits >= MIN_PURITY_PERCENT * np.diff(self.tracks.offsets)
        self.particle = np.where(is_pure, best.particle, NONE)
        """The particle that each track matches, or NONE for a ghost."""
        track, hit = parents_from_offsets(self.tracks.offsets), self.tracks.hit_rows
        is_own = (self.particle_of_hit[hit] == self.particle[track]) & self.first_leg_hits[hit]
        self.own_hits = np.bincount(track[is_own], minlength=len(is_pure))
        """How many hits of its particle's first leg each track holds."""
        made = np.bincount(self.particle_of_hit[self.first_leg_hits], minlength=self.particle_count)
        self.holds_half = 2 * self.own_hits >= np.append(made, 0)[self.particle].clip(1)
        """Whether each track holds half of the hits of its particle's first leg."""
        self.first_leg = (self.particle >= 0) & ((2 * self.own_hits >= best.hits) | self.holds_half)
        """Whether each track matches a particle, and lies mostly on its first leg or holds half."""
        self._findable: dict[EvaluateSettings, BoolArray] = {}

    def stations(self, names: tuple[str, ...] = ()) -> IntArray:
        """Returns how many stations each particle crossed, of those with these names or of all."""
        (particle, plane), stack = self.first_leg_planes, self.geometry.stack
        plane_count = len(self.geometry.planes)
        is_counted = self.geometry.planes["coordinates"] > 0
        if names:
            named = np.concatenate([self.geometry.planes_called(name) for name in names])
            is_counted &= np.isin(np.arange(plane_count), named)
        particle, plane = particle[is_counted[plane]], plane[is_counted[plane]]
        station = stack.station_of[plane] if stack else plane
        distinct = np.unique(particle * plane_count + station)
        return np.bincount(distinct // plane_count, minlength=self.particle_count)

    def in_time(self) -> BoolArray:
        """Returns whether each particle descends from the collision at t = 0."""
        return np.array(self.particles.numbers("t")[primary_ancestors(self.particles)] == 0)

    def findable(self, settings: EvaluateSettings) -> BoolArray:
        """Returns whether each particle has the stations and the momentum that the settings ask."""
        if settings not in self._findable:
            findable = self.stations(settings.stations) >= settings.stations_needed(self.geometry)
            findable &= self.crossed_all(settings.required)
            if "px" in self.particles:
                momenta = self.particles.matrix(MOMENTUM)
                findable &= np.linalg.norm(momenta, axis=1) > settings.min_momentum
                if settings.min_pt:
                    pt = np.linalg.norm(np.cross(momenta, self.geometry.beam_axis), axis=1)
                    findable &= pt > settings.min_pt
            self._findable[settings] = findable
        return self._findable[settings]

    def found(self) -> BoolArray:
        """Returns whether a matching track holds half of the hits of each particle's first leg."""
        return np.bincount(self.particle[self.holds_half], minlength=self.particle_count) > 0

    def crossings_at(self, planes: IntArray, tracks: IntArray | slice = slice(None)) -> IntArray:
        """Returns the row of `mchit` at which each track's particle first crossed a plane, or NONE.

        `planes` has the index of a plane for each of the `tracks`, which by default are all.
        """
        plane_count = len(self.geometry.planes)
        all_keys = self.particle_of_crossing * plane_count + self.plane_of_crossing
        keys, first_row = np.unique(all_keys, return_index=True)
        wanted = self.particle[tracks] * plane_count + planes
        index = np.searchsorted(keys, wanted)  # It may be one past the end.
        exists = self.first_leg[tracks] & (planes >= 0) & (np.append(keys, NONE)[index] == wanted)
        return np.where(exists, np.append(first_row, NONE)[index], NONE)

    def timing_at(self, crossings: IntArray) -> tuple[FloatArray, FloatArray]:
        """Returns the true time and β of the particles at these rows of `mchit`."""
        masses, charges = masses_and_charges(self.particles, self.particle_of_crossing[crossings])
        t, qop = self.crossings.matrix(("t", "qop"))[crossings].T
        return t, 1 / np.hypot(1, masses / charges * qop)
