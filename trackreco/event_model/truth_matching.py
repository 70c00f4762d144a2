"""Which simulated particle made each hit and each track.

Only `evaluate` and the options named `truth` use this. A crossing is a row of `mchit`: a particle
on a sensor plane, whether or not that made a hit. A particle that curls up crosses the detector in
several legs, and a finder is expected to find only the first.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import PARAMETER_NAMES, W
from trackreco.core.particles import particle_by_pdg
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.hits import plane_indices
from trackreco.event_model.track_table import TrackHitTable
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.shapes import flat_frames, track_points
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE, parents_from_offsets

CROSSING_COLUMNS = "mc", "plane", *PARAMETER_NAMES, "dir", "t"  # What `mchit` needs to be of use.
ROUNDING = 1e-6  # A projection counts as negative only if it is below minus this.
MIN_LIKE_COSINE = 0.5  # Between the normals of two surfaces that are crossed in the same direction.


class Majority(NamedTuple):
    """For each track, the particle that made most of its hits."""

    particle: IntArray  # Its index, or −1 if all the hits are noise.
    hits: IntArray  # How many of the track's hits it made.


class Truth:
    """The simulated particles of some events, and their hits and crossings.

    `particle_of_hit` has the index of each hit's particle, or −1 for noise.
    """

    def __init__(self, events: Events, geometry: Geometry) -> None:
        self.geometry = geometry
        self.hits, self.particles, self.crossings = (
            Collection(events, name) for name in ("hit", "mc", "mchit")
        )
        self.particle_of_hit, self.particle_count = self._read_particles()

    def _read_particles(self) -> tuple[IntArray, int]:
        """Returns a row of `mc` or −1 for each hit, and the number of particles.

        Without that collection, `hit_mc` is a label, and each label of an event is a particle.
        """
        if self.particles.columns:
            return self.hits.links("mc", self.particles, optional=True), len(self.particles)
        labels = self.hits.integers("mc")
        particle_of_hit, is_true = np.full(len(labels), NONE), labels >= 0
        particles, particle_of_hit[is_true] = np.unique(
            np.c_[self.hits.event, labels][is_true], axis=0, return_inverse=True
        )
        return particle_of_hit, len(particles)

    @cached_property
    def has_crossings(self) -> bool:
        """Returns whether the events have the particles and their true states on the planes."""
        has_columns = all(column in self.crossings for column in CROSSING_COLUMNS)
        return bool(self.particles.columns) and has_columns

    @cached_property
    def particle_of_crossing(self) -> IntArray:
        """Returns the particle of each crossing."""
        return self.crossings.links("mc", self.particles)

    @cached_property
    def plane_of_crossing(self) -> IntArray:
        """Returns the index of each crossing's plane."""
        return plane_indices(self.crossings, self.geometry)

    @cached_property
    def crossing_of_hit(self) -> IntArray:
        """Returns a row of `mchit` or −1 for each hit."""
        if self.has_crossings and "mchit" in self.hits:
            return self.hits.links("mchit", self.crossings, optional=True)
        return np.full(len(self.hits), NONE)

    @cached_property
    def first_leg_crossings(self) -> BoolArray:
        """Returns whether each crossing is on its particle's first leg.

        In a stack of planes, that leg lasts until the particle turns round. In any other detector
        it is the particle's first way outward from the target. That goes on through planes that
        follow its bend, even where they lead back towards the target.
        """
        rows, planes, stack = self.crossings, self.geometry.planes, self.geometry.stack
        centres, axes = flat_frames(planes, self.plane_of_crossing, rows.numbers("u"))
        normals, time = axes[:, W], rows.numbers("t")
        if stack:
            outward = normals @ stack.axes[W]
        else:
            outward = (normals * (centres - self.geometry.source)).sum(axis=1)
        is_inward = outward * rows.numbers("dir") < -ROUNDING
        is_origin = planes["kind"][self.plane_of_crossing] == SensorKind.ORIGIN

        def first_time(chosen: BoolArray) -> FloatArray:
            """Returns, for each crossing, the time of its particle's first `chosen` one."""
            times = np.full(self.particle_count, np.inf)
            np.minimum.at(
                times, self.particle_of_crossing[chosen & ~is_origin], time[chosen & ~is_origin]
            )
            return np.array(times[self.particle_of_crossing])

        start = first_time(~is_inward)
        if stack:
            return np.array(time < np.maximum(start, first_time(is_inward)))
        is_after_half_turn, is_like_last = self._compare_with_last_crossings()
        has_ended = (is_inward & ~is_like_last) | is_after_half_turn | self._is_repeated()
        end = first_time(has_ended & (time > start))
        return np.array((time < end) & ((time >= start) | (start == np.inf) | is_origin))

    def _is_repeated(self) -> BoolArray:
        """Returns whether its particle has crossed each surface before, from the same side."""
        keys = self.particle_of_crossing * len(self.geometry.planes) + self.plane_of_crossing
        keys = 2 * keys + (self.crossings.numbers("dir") > 0)
        order, is_repeated = (
            np.lexsort((self.crossings.numbers("t"), keys)),
            np.zeros(len(keys), bool),
        )
        is_repeated[order[1:]] = np.diff(keys[order]) == 0
        return is_repeated

    def _compare_with_last_crossings(self) -> tuple[BoolArray, BoolArray]:
        """Returns whether each crossing lies behind the particle as it was at the one before.

        It also returns whether the particle crosses the two surfaces in about the same direction.
        One that has turned round among layers crosses them the other way.
        """
        rows, planes = self.crossings, self.geometry.planes
        axes = flat_frames(planes, self.plane_of_crossing, rows.numbers("u")).axes
        points = track_points(planes, self.plane_of_crossing, rows.matrix(("u", "v", "du", "dir")))
        ones = np.ones(len(rows))
        directions = np.c_[rows.matrix(("du", "dv")), ones] * rows.numbers("dir")[:, None]
        order, is_behind = (
            np.lexsort((rows.numbers("t"), self.particle_of_crossing)),
            np.zeros(len(rows), bool),
        )
        before, after = order[:-1], order[1:]
        ahead = np.einsum(
            "ni,nij,nj->n", directions[before], axes[before], points[after] - points[before]
        )
        is_same = self.particle_of_crossing[before] == self.particle_of_crossing[after]
        is_behind[after] = (ahead < -ROUNDING) & is_same
        normals, is_like = axes[:, W] * rows.numbers("dir")[:, None], np.zeros(len(rows), bool)
        is_like[after] = (
            (normals[before] * normals[after]).sum(axis=1) > MIN_LIKE_COSINE
        ) & is_same
        return is_behind, is_like

    @cached_property
    def first_leg_hits(self) -> BoolArray:
        """Returns whether each hit is one that belongs in the `trackhit` of a first leg."""
        on_first_leg = self.first_leg_crossings if self.has_crossings else np.zeros(0, bool)
        is_track_hit = (self.particle_of_hit >= 0) & ~np.isin(
            self.sensor_kinds, (SensorKind.ORIGIN, SensorKind.CALORIMETER)
        )
        # A hit without a crossing has the index −1, and so finds the appended value.
        return np.array(is_track_hit & np.append(on_first_leg, True)[self.crossing_of_hit])

    @cached_property
    def sensor_kinds(self) -> IntArray:
        """Returns the kind of each hit's sensor."""
        return np.array(self.geometry.planes["kind"][plane_indices(self.hits, self.geometry)])

    @cached_property
    def first_leg_planes(self) -> tuple[IntArray, IntArray]:
        """Returns the particle and the plane of each crossing on a first leg.

        Without `mchit`, the hits stand for the crossings.
        """
        if self.has_crossings:
            particles, planes = self.particle_of_crossing, self.plane_of_crossing
            on_first_leg = self.first_leg_crossings
        else:
            particles, on_first_leg = self.particle_of_hit, self.first_leg_hits
            planes = plane_indices(self.hits, self.geometry)
        return particles[on_first_leg], planes[on_first_leg]

    def crossed_all(self, names: tuple[str, ...]) -> BoolArray:
        """Returns whether each particle's first leg crossed a plane of each of these names."""
        crossed = np.ones(self.particle_count, bool)
        for name in names:
            particles, planes = self.first_leg_planes
            has_name = np.isin(planes, self.geometry.planes_called(name))
            crossed &= np.bincount(particles[has_name], minlength=self.particle_count) > 0
        return crossed

    def sides(self) -> IntArray:
        """Returns on which side of each hit's u its particle passed: −1, +1, or 0 for noise."""
        if not (self.has_crossings and "mchit" in self.hits):
            raise InputError(
                "the true sides are in hit_mchit and mchit, which only simulate writes"
            )
        true_u = np.append(self.crossings.numbers("u"), np.nan)[self.crossing_of_hit]
        return np.array(np.nan_to_num(np.sign(true_u - self.hits.numbers("u"))), np.int8)


def majority_particles(
    tracks: TrackHitTable, particle_of_hit: IntArray, particle_count: int
) -> Majority:
    """Returns the particle that made most of each track's hits. A tie goes to the lower index."""
    track, particle = parents_from_offsets(tracks.offsets), particle_of_hit[tracks.hit_rows]
    keys, counts = np.unique((track * particle_count + particle)[particle >= 0], return_counts=True)
    track, particle = np.divmod(keys, max(particle_count, 1))
    order = np.lexsort((-counts, track))
    best = order[np.diff(track[order], prepend=-1) > 0]  # The first of each track in that order.
    track_count = len(tracks.offsets) - 1
    result = Majority(np.full(track_count, NONE), np.zeros(track_count, int))
    result.particle[track[best]], result.hits[track[best]] = particle[best], counts[best]
    return result


def masses_and_charges(particles: Collection, rows: IntArray) -> tuple[FloatArray, FloatArray]:
    """Returns the mass and the charge of some rows of `mc`.

    A generator's events have their own masses, since the table may lack some of their particles.
    """
    if "mass" in particles and "q" in particles:
        return particles.numbers("mass")[rows], particles.numbers("q")[rows]
    codes, index = np.unique(particles.integers("pdg")[rows], return_inverse=True)
    known = [particle_by_pdg(code) for code in codes.tolist()]
    return np.array([p.mass for p in known])[index], np.array([p.charge for p in known])[index]
