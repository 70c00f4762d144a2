"""Which simulated particle made each track. Only options named `truth` and `evaluate` use it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError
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
        """Those before a particle turns round in a stack, or else of its first way outward."""
        rows, planes, stack = self.crossings, self.geometry.planes, self.geometry.stack
        normals, time = planes["axes"][self.crossed_planes, 2], rows.numbers("t")
        if stack:
            outward = normals @ stack.axes[2]
        else:
            outward = (
                normals * (planes["centre"][self.crossed_planes] - self.geometry.source)
            ).sum(axis=1)
        inward = outward * rows.numbers("dir") < -1e-6
        starts = planes["kind"][self.crossed_planes] == Kind.ORIGIN

        def first_time(chosen: Array) -> Array:
            times = np.full(self.count, np.inf)
            np.minimum.at(times, self.crossers[chosen & ~starts], time[chosen & ~starts])
            return np.array(times[self.crossers])

        out = first_time(~inward)
        if stack:
            return np.array(time < np.maximum(out, first_time(inward)))
        end = first_time((inward | self._after_half_turn()) & (time > out))
        return np.array((time < end) & ((time >= out) | (out == np.inf) | starts))

    def _after_half_turn(self) -> Array:
        """Whether each crossing lies behind the particle as it was at the one before."""
        rows, planes = self.crossings, self.geometry.planes
        axes, ones = planes["axes"][self.crossed_planes], np.ones(len(rows))
        points = planes["centre"][self.crossed_planes]
        points = points + np.einsum("ni,nij->nj", rows.matrix(("u", "v")), axes[:, :2])
        slopes = np.c_[rows.matrix(("du", "dv")), ones] * rows.numbers("dir")[:, None]
        order, behind = np.lexsort((rows.numbers("t"), self.crossers)), np.zeros(len(rows), bool)
        before, after = order[:-1], order[1:]
        ahead = np.einsum(
            "ni,nij,nj->n", slopes[before], axes[before], points[after] - points[before]
        )
        behind[after] = (ahead < -1e-6) & (self.crossers[before] == self.crossers[after])
        return behind

    @cached_property
    def first_leg_hits(self) -> Array:
        legs = self.first_leg_crossings if self.has_crossings else np.zeros(0, bool)
        made = (self.makers >= 0) & ~np.isin(self.kinds, (Kind.ORIGIN, Kind.CALORIMETER))
        return np.array(made & np.append(legs, True)[self.crossing_of_hit])

    @cached_property
    def kinds(self) -> Array:
        """Of each hit's sensor."""
        return np.array(self.geometry.planes["kind"][plane_indices(self.hits, self.geometry)])

    @cached_property
    def passages(self) -> tuple[Array, Array]:
        """Particles, and the planes that they crossed. Without `mchit`, those of their hits."""
        if self.has_crossings:
            who, planes, leg = self.crossers, self.crossed_planes, self.first_leg_crossings
        else:
            who, leg = self.makers, self.first_leg_hits
            planes = plane_indices(self.hits, self.geometry)
        return who[leg], planes[leg]

    def crossed_all(self, names: tuple[str, ...]) -> Array:
        """Whether each particle crossed a plane of each of these names."""
        crossed = np.ones(self.count, bool)
        for name in names:
            who, planes = self.passages
            on_it = np.isin(planes, self.geometry.planes_called(name))
            crossed &= np.bincount(who[on_it], minlength=self.count) > 0
        return crossed

    def sides(self) -> Array:
        """For each hit, on which side of its u its particle passed: −1, 1, or 0 for noise."""
        if not (self.has_crossings and "mchit" in self.hits):
            raise InputError(
                "the true sides are in hit_mchit and mchit, which only simulate writes"
            )
        true_u = np.append(self.crossings.numbers("u"), np.nan)[self.crossing_of_hit]
        return np.array(np.nan_to_num(np.sign(true_u - self.hits.numbers("u"))), np.int8)


def majority(tracks: Membership, makers: Array, particles: int) -> Majority:
    owners, made_by = owners_of(tracks.offsets), makers[tracks.members]
    pairs, counts = np.unique((owners * particles + made_by)[made_by >= 0], return_counts=True)
    track, particle = np.divmod(pairs, max(particles, 1))
    order = np.lexsort((-counts, track))
    best = order[np.diff(track[order], prepend=-1) > 0]
    result = Majority(np.full(len(tracks.offsets) - 1, -1), np.zeros(len(tracks.offsets) - 1, int))
    result.particle[track[best]], result.hits[track[best]] = particle[best], counts[best]
    return result
