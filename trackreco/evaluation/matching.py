"""Matches tracks to simulated particles, and says which particles could be found."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.events import MOMENTUM, Collection, Events, owners_of
from trackreco.fitting.tracks import read_membership
from trackreco.fitting.truth import Truth, majority
from trackreco.jit import Array
from trackreco.particles import by_id

PURITY = 7, 10  # a track matches the particle that made this share of its hits
MOST_GENERATIONS = 8


def ancestors(particles: Collection) -> Array:
    """For each particle, the primary that it descends from."""
    ancestor, parent = np.arange(len(particles)), particles.links("parent", particles, True)
    for _ in range(MOST_GENERATIONS):
        ancestor = np.where(parent[ancestor] >= 0, parent[ancestor], ancestor)
    return ancestor


class Matching(Truth):
    """Of a particle that curls back, only the first leg counts."""

    def __init__(self, events: Events, geometry: Geometry) -> None:
        super().__init__(events, geometry)
        self.tracks = read_membership(events)
        best = majority(self.tracks, self.makers, self.count)
        pure = PURITY[1] * best.hits >= PURITY[0] * np.diff(self.tracks.offsets)
        self.particle = np.where(pure, best.particle, -1)
        """For each track, or −1 for a ghost."""
        owners, members = owners_of(self.tracks.offsets), self.tracks.members
        own = (self.makers[members] == self.particle[owners]) & self.first_leg_hits[members]
        self.own_hits = np.bincount(owners[own], minlength=len(pure))
        """How many hits of its particle's first leg each track holds."""
        self.first_leg = (self.particle >= 0) & (2 * self.own_hits >= best.hits)
        self._findable: dict[EvaluateSettings, Array] = {}

    def stations(self, names: tuple[str, ...] = ()) -> Array:
        """How many each particle crossed, of those with these names or of all."""
        (who, planes), stack, size = self.passages, self.geometry.stack, len(self.geometry.planes)
        counts = self.geometry.planes["coordinates"] > 0
        if names:
            named = np.concatenate([self.geometry.planes_called(name) for name in names])
            counts &= np.isin(np.arange(size), named)
        who, planes = who[counts[planes]], planes[counts[planes]]
        places = stack.station_of[planes] if stack else planes
        return np.bincount(np.unique(who * size + places) // size, minlength=self.count)

    def in_time(self) -> Array:
        """Whether each particle descends from the collision at t = 0."""
        return np.array(self.particles.numbers("t")[ancestors(self.particles)] == 0)

    def findable(self, settings: EvaluateSettings) -> Array:
        if settings not in self._findable:
            findable = self.stations(settings.stations) >= settings.stations_needed(self.geometry)
            findable &= self.crossed_all(settings.required)
            if "px" in self.particles:
                momenta = self.particles.matrix(MOMENTUM)
                findable &= np.linalg.norm(momenta, axis=1) > settings.min_momentum
                if settings.min_pt:
                    across = np.cross(momenta, self.geometry.beam_axis)
                    findable &= np.linalg.norm(across, axis=1) > settings.min_pt
            self._findable[settings] = findable
        return self._findable[settings]

    def found(self) -> Array:
        """Whether a matching track holds half of each particle's hits."""
        made = np.bincount(self.makers[self.first_leg_hits], minlength=self.count)
        matched = np.flatnonzero(self.first_leg)
        enough = 2 * self.own_hits[matched] >= made[self.particle[matched]]
        return np.bincount(self.particle[matched[enough]], minlength=self.count) > 0

    def crossings_at(self, planes: Array, tracks: Array | slice = slice(None)) -> Array:
        """For each track, where its particle first crossed the given plane, or −1."""
        size = len(self.geometry.planes)
        keys, first = np.unique(self.crossers * size + self.crossed_planes, return_index=True)
        wanted = self.particle[tracks] * size + planes
        place = np.searchsorted(keys, wanted)
        exists = self.first_leg[tracks] & (planes >= 0) & (np.append(keys, -1)[place] == wanted)
        return np.where(exists, np.append(first, -1)[place], -1)

    def timing_at(self, crossings: Array) -> tuple[Array, Array]:
        """The time and the β of the particles at these rows of `mchit`."""
        codes, index = np.unique(
            self.particles.integers("pdg")[self.crossers[crossings]], return_inverse=True
        )
        ratios = np.array([by_id(code).mass / by_id(code).charge for code in codes.tolist()])
        t, qop = self.crossings.matrix(("t", "qop"))[crossings].T
        return t, 1 / np.hypot(1, ratios[index] * qop)
