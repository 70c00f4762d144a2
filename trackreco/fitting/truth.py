"""Which simulated particle made each track. Only options named `truth` and `evaluate` use it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.events import PARAMETERS, Collection, Events, owners_of
from trackreco.fitting.tracks import Membership
from trackreco.jit import Array

CROSSING = "mc", "plane", *PARAMETERS, "dir", "t"


class Majority(NamedTuple):
    particle: Array  # for each track, the particle that made most of its hits, or -1
    hits: Array  # and how many


class Truth:
    """The simulated particles of some events, and their hits and crossings."""

    def __init__(self, events: Events, geometry: Geometry) -> None:
        self.geometry = geometry
        self.hits, self.particles, self.crossings = (
            Collection(events, name) for name in ("hit", "mc", "mchit")
        )
        self.makers, self.count = self._makers()

    def _makers(self) -> tuple[Array, int]:
        """For each hit a row of `mc` or −1, and the number of particles.

        Without that collection, `hit_mc` is a label, and each label of an event is a particle.
        """
        if self.particles.columns:
            return self.hits.links("mc", self.particles, optional=True), len(self.particles)
        labels = self.hits.integers("mc")
        makers, made = np.full(len(labels), -1), labels >= 0
        pairs, makers[made] = np.unique(
            np.c_[self.hits.event, labels][made], axis=0, return_inverse=True
        )
        return makers, len(pairs)

    @cached_property
    def has_crossings(self) -> bool:
        return bool(self.particles.columns) and all(column in self.crossings for column in CROSSING)

    @cached_property
    def crossers(self) -> Array:
        return self.crossings.links("mc", self.particles)

    @cached_property
    def crossed_planes(self) -> Array:
        return plane_indices(self.crossings, self.geometry)

    @cached_property
    def crossing_of_hit(self) -> Array:
        """A row of `mchit`, or −1."""
        if self.has_crossings and "mchit" in self.hits:
            return self.hits.links("mchit", self.crossings, optional=True)
        return np.full(len(self.hits), -1)

    @cached_property
    def first_leg_crossings(self) -> Array:
        """Those before a particle turns round in a stack, or else turns back towards the target."""
        rows, planes = self.crossings, self.geometry.planes
        axes, time = planes["axes"][self.crossed_planes], rows.numbers("t")
        if stack := self.geometry.stack:
            outward = axes @ stack.axes[2]
        else:
            outward = np.einsum(
                "nij,nj->ni", axes, planes["centre"][self.crossed_planes] - self.geometry.source
            )
            outward[:, :2] += rows.matrix(("u", "v"))
        slopes = np.c_[rows.matrix(("du", "dv")), np.ones(len(rows))]
        inward = np.einsum("ni,ni->n", slopes, outward) * rows.numbers("dir") < 0

        def first_time(chosen: Array) -> Array:
            times = np.full(self.count, np.inf)
            np.minimum.at(times, self.crossers[chosen], time[chosen])
            return np.array(times[self.crossers])

        out = first_time(~inward)
        return np.array(
            time
            < (np.maximum(out, first_time(inward)) if stack else first_time(inward & (time > out)))
        )

    @cached_property
    def first_leg_hits(self) -> Array:
        legs = self.first_leg_crossings if self.has_crossings else np.zeros(0, bool)
        return np.array((self.makers >= 0) & np.append(legs, True)[self.crossing_of_hit])


def majority(tracks: Membership, makers: Array, particles: int) -> Majority:
    owners, made_by = owners_of(tracks.offsets), makers[tracks.members]
    pairs, counts = np.unique((owners * particles + made_by)[made_by >= 0], return_counts=True)
    track, particle = np.divmod(pairs, max(particles, 1))
    order = np.lexsort((-counts, track))
    best = order[np.diff(track[order], prepend=-1) > 0]
    result = Majority(np.full(len(tracks.offsets) - 1, -1), np.zeros(len(tracks.offsets) - 1, int))
    result.particle[track[best]], result.hits[track[best]] = particle[best], counts[best]
    return result
