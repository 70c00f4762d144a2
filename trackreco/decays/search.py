"""Builds a chain from its tracks upward, a decay at a time, and cuts as early as it can."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trackreco.decays.candidates import NOTE, Candidates, blank_notes
from trackreco.decays.combinations import Choices, combine
from trackreco.decays.daughters import TrackPool
from trackreco.decays.fits import ChainFit
from trackreco.decays.origins import Origins
from trackreco.decays.settings import DecaySettings
from trackreco.detector.geometry import Geometry
from trackreco.errors import Status
from trackreco.events import MOMENTUM, POSITION, Collection, Events, grouped, spans_of
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tracks import read_fitted
from trackreco.jit import Array
from trackreco.kalman.extensions import unit_rows
from trackreco.particles import PROMPT, Particle
from trackreco.transport.states import FREE
from trackreco.vertexing.secondary import Place, rows_of, vague_vertex

BATCH = 1000  # candidates that are fitted at once, unless one event has more
SHORT_LIVED = 1.0  # mm of cτ; such a decay is sought from the primary vertex alone
AT_PLANE = 3.0  # σ
SHORTENED_ITERATIONS = 3
BACKWARD = -3.0  # σ of its flight, by which a daughter may seem to decay before its mother


class Pool(NamedTuple):
    """What may be one of the daughters."""

    own_tracks: Array  # FITTED
    homes: Array
    event: Array
    leaves: Array  # these three are as in Candidates
    tracks: Array
    notes: Array


class Search:
    """For the decays of one chunk of events."""

    def __init__(
        self, events: Events, geometry: Geometry, settings: DecaySettings, fit: FitSettings | None
    ) -> None:
        self.geometry, self.settings, self.rows = geometry, settings, Collection(events, "track")
        self.origins = Origins(self.rows, read_fitted(self.rows, geometry), geometry)
        self.tracks = TrackPool(self.rows, self.origins, settings, fit)
        self.fit = ChainFit(events, self.origins, settings, fit.alignment_error if fit else 0.0)
        self.truncated = np.zeros(len(events), np.int32)
        self._pools: dict[tuple[Particle, float], Pool] = {}

    def candidates(self, mother: Particle) -> Iterator[Candidates]:
        """Their states end with the production vertex. Constraints come after all cuts."""
        for some in self._decays(place := Place(mother), 0.0, is_top=True):
            found = self._from_origin(some, place)
            pointing = np.nan_to_num(found.own["pointing_chi2"])
            yield found.likeliest(pointing * ("production" not in self.settings.constrain))

    def _from_origin(self, found: Candidates, place: Place) -> Candidates:
        found, settings = self.fit.from_origin(found, place), self.settings
        is_cut = found.own["pointing_chi2"] > settings.max_pointing
        is_cut |= found.own["significance"] < settings.significance(place.particle)
        found = found.only(~is_cut)
        if "production" in settings.constrain or found.notes.shape[1] > 1:
            # Vertices have moved since their tracks were carried to them.
            reference = found.estimates.state
            found = self.fit.from_origin(
                self.fit.at_vertex(found, place, reference), place, reference
            )
        return found.with_known_mass(place) if "mass" in settings.constrain else found

    def _decays(self, place: Place, flown: float, is_top: bool = False) -> Iterator[Candidates]:
        """Those that pass their own vertex's cuts. `flown` is the longest cτ of any ancestor."""
        mother, settings = place.particle, self.settings
        pools = [
            self._pool(daughter, max(flown, mother.ctau))
            if daughter.daughters
            else self._track_pool(daughter, settings.displacement(mother, flown))
            for daughter in mother.daughters
        ]
        choices, rows = _choices(pools, mother, len(self.truncated))
        is_short, origins = max(flown, mother.ctau) < SHORT_LIVED, self.origins.certain(is_top)
        met = combine(
            self.geometry.detector, choices, mother, settings, is_short, origins, self.truncated
        )
        offsets = grouped(pools[0].event[rows[met["member"][:, 0]]], len(self.truncated))
        for first, stop in spans_of(offsets, BATCH):
            some = met[offsets[first] : offsets[stop]]
            found = self.fit.at_vertex(_unfitted(pools, rows[some["member"]], some[:, 0]), place)
            if mother.converts:  # the search knows its place only roughly
                found = self.fit.at_vertex(found, place, found.estimates.state)
            if mother.charge and mother.ctau >= SHORT_LIVED and self.tracks.fit:
                found = self._without_mothers_hits(found, place)
            is_good = found.own["status"] == Status.GOOD
            is_good &= found.own["vertex_chi2"] < settings.chi2_cut(mother)
            is_good &= np.abs(found.own["mass"] - mother.mass) < settings.window(mother)
            flies = [not below.particle.is_prompt for below in place.decays()]
            yield found.only(
                is_good & (found.notes["significance"][:, flies] > BACKWARD).all(axis=1)
            )

    def _without_mothers_hits(self, found: Candidates, place: Place) -> Candidates:
        """A daughter may have got its mother's last hit, which draws the vertex onto that plane."""
        is_changed, estimates = np.zeros(len(found.event), bool), found.estimates
        for k, leaf in enumerate(place.leaves()):
            if leaf in place.daughters:
                points = self.rows.matrix(POSITION)[rows := found.leaves[:, k]]
                way = unit_rows(self.rows.matrix(MOMENTUM)[rows])
                gap = ((points - estimates.state[:, place.vertex]) * way).sum(axis=1)
                spread = estimates.errors(way[:, None] @ rows_of(place.vertex, estimates.state))[
                    :, 0
                ]
                if (is_suspect := gap < AT_PLANE * spread).any():
                    found.tracks[is_suspect, k] = self.tracks.shortened(
                        leaf.particle, rows[is_suspect]
                    )
                    is_changed |= is_suspect
        if not is_changed.any():
            return found
        some = found.only(is_changed)
        for _ in range(SHORTENED_ITERATIONS):
            some = self.fit.at_vertex(some, place)
            some.own["near"] = np.nan_to_num(some.estimates.state[:, place.vertex])
        found.own["near"][is_changed] = some.own["near"]
        return self.fit.at_vertex(found, place)

    def _track_pool(self, particle: Particle, displacement: float) -> Pool:
        rows, tracks, homes = self.tracks.taken_as(particle, displacement)
        nothing = np.zeros((len(rows), 0), NOTE)
        return Pool(tracks, homes, self.rows.event[rows], rows[:, None], tracks[:, None], nothing)

    def _pool(self, particle: Particle, flown: float) -> Pool:
        flown = 0.0 if flown < PROMPT else PROMPT if flown < SHORT_LIVED else SHORT_LIVED
        if (particle, flown) not in self._pools:
            place = Place(particle)
            parts = [self._inside_chain(some, place) for some in self._decays(place, flown)]
            columns = (np.concatenate(part, dtype=part[0].dtype) for part in zip(*parts))
            self._pools[particle, flown] = Pool(*columns)
        return self._pools[particle, flown]

    def _inside_chain(self, found: Candidates, place: Place) -> Pool:
        """It need not point anywhere, but it must have its mass, and be away from the collision."""
        particle, settings = place.particle, self.settings
        if not particle.converts:
            window = settings.subdecay_window * np.hypot(found.own["mass_err"], particle.width)
            found = found.only(np.abs(found.own["mass"] - particle.mass) < window)
        is_cut = self.fit.distance_from_collision(found, place) < settings.significance(particle)
        found, mothers = self.fit.as_daughter(found.only(~is_cut), place)
        return Pool(mothers.tracks, self.origins.homes(mothers.tracks, found.event), *found[1:])


def _choices(pools: list[Pool], mother: Particle, events: int) -> tuple[Choices, Array]:
    """The pools as one, and for each of its members the row in its own pool."""
    width, parts = max(pool.leaves.shape[1] for pool in pools), []
    for slot, (pool, daughter) in enumerate(zip(pools, mother.daughters)):
        count, short = len(pool.event), width - pool.leaves.shape[1]
        parts.append(
            (
                *(pool.own_tracks, np.full(count, daughter.mass), pool.homes),
                np.pad(pool.leaves, ((0, 0), (0, short)), constant_values=-1),
                (pool.own_tracks["plane"] == FREE) & (not daughter.daughters),
                *(pool.event * len(pools) + slot, np.arange(count)),
            )
        )
    *columns, keys, rows = (np.concatenate(part, dtype=part[0].dtype) for part in zip(*parts))
    order = np.argsort(keys, kind="stable")
    tracks, masses, homes, leaves, is_open = (column[order] for column in columns)
    offsets = grouped(keys, events * len(pools))
    return Choices(tracks, masses, homes, leaves, is_open, offsets), rows[order]


def _unfitted(pools: list[Pool], members: Array, meetings: Array) -> Candidates:
    chosen, start = list(zip(pools, members.T)), (meetings["position"], meetings["covariance"])
    tracks = [pool.tracks[rows] for pool, rows in chosen]
    return Candidates(
        vague_vertex(*start),
        pools[0].event[members[:, 0]],
        np.hstack([pool.leaves[rows] for pool, rows in chosen]),
        np.hstack(tracks, dtype=tracks[0].dtype),
        np.hstack([blank_notes(*start), *(pool.notes[rows] for pool, rows in chosen)]),
    )
