"""Matches tracks to simulated particles, and says which particles could be found."""

from functools import cached_property

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.events import Collection, Events, owners_of
from trackreco.fitting.tracks import read_membership
from trackreco.fitting.truth import majority, makers_of
from trackreco.jit import Array

PURITY = 7, 10  # a track matches the particle that made this share of its hits


class Matching:
    """Of a particle that curls back, only the first outward leg counts."""

    def __init__(self, events: Events, geometry: Geometry) -> None:
        self.geometry = geometry
        self.hits, self.particles, self.crossings = (
            Collection(events, n) for n in ("hit", "mc", "mchit")
        )
        self.makers, self.count = makers_of(self.hits)
        self.tracks = read_membership(events)
        best = majority(self.tracks, self.makers, self.count)
        pure = PURITY[1] * best.hits >= PURITY[0] * np.diff(self.tracks.offsets)
        self.particle = np.where(pure, best.particle, -1)
        """For each track, or −1 for a ghost."""
        owners, members = owners_of(self.tracks.offsets), self.tracks.members
        own = (self.makers[members] == self.particle[owners]) & self.outward_hits[members]
        self.outward = np.bincount(owners[own], minlength=len(pure))
        """How many hits of its particle's first leg each track holds."""
        self.first_leg = (self.particle >= 0) & (2 * self.outward >= best.hits)

    @cached_property
    def crossers(self) -> Array:
        return self.crossings.links("mc", self.particles)

    @cached_property
    def crossed_planes(self) -> Array:
        return plane_indices(self.crossings, self.geometry)

    @cached_property
    def outward_crossings(self) -> Array:
        """Those before a particle first heads back: against a stack's axis, or towards the target."""
        rows, planes = self.crossings, self.geometry.planes
        axes = planes["axes"][self.crossed_planes]
        slopes = np.c_[rows.matrix(("du", "dv")), np.ones(len(rows))] * rows.numbers("dir")[:, None]
        if stack := self.geometry.stack:
            outward = axes @ stack.axes[2]
        else:
            start = planes["centre"][self.crossed_planes] - self.geometry.source
            outward = np.einsum("nij,nj->ni", axes, start)
            outward[:, :2] += rows.matrix(("u", "v"))
        time, turned = rows.numbers("t"), np.full(self.count, np.inf)
        inward = np.einsum("ni,ni->n", slopes, outward) < 0
        np.minimum.at(turned, self.crossers[inward], time[inward])
        return np.array(time < turned[self.crossers])

    @cached_property
    def outward_hits(self) -> Array:
        if "mchit" not in self.hits or not self.crossings.columns:
            return np.array(self.makers >= 0)
        links = self.hits.links("mchit", self.crossings, optional=True)
        return np.array((self.makers >= 0) & np.append(self.outward_crossings, True)[links])

    def stations(self) -> Array:
        """How many each particle crossed. Without `mchit`, how many have its hits."""
        if self.crossings.columns:
            who, planes = (
                self.crossers[self.outward_crossings],
                self.crossed_planes[self.outward_crossings],
            )
        else:
            who, planes = (
                self.makers[self.outward_hits],
                plane_indices(self.hits, self.geometry)[self.outward_hits],
            )
        places, size = (
            self.geometry.stack.station_of[planes] if self.geometry.stack else planes,
            len(self.geometry.planes),
        )
        return np.bincount(np.unique(who * size + places) // size, minlength=self.count)

    def found(self) -> Array:
        """Whether a matching track holds half of each particle's hits."""
        made = np.bincount(self.makers[self.outward_hits], minlength=self.count)
        matched = np.flatnonzero(self.first_leg)
        enough = 2 * self.outward[matched] >= made[self.particle[matched]]
        return np.bincount(self.particle[matched[enough]], minlength=self.count) > 0

    def crossings_at(self, planes: Array) -> Array:
        """For each track, where its particle first crossed the given plane, or −1."""
        size = len(self.geometry.planes)
        keys, first = np.unique(self.crossers * size + self.crossed_planes, return_index=True)
        wanted = self.particle * size + planes
        place = np.searchsorted(keys, wanted)
        exists = self.first_leg & (planes >= 0) & (np.append(keys, -1)[place] == wanted)
        return np.where(exists, np.append(first, -1)[place], -1)
