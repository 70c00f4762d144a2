"""The fit of a whole chain, from its tracks up to its production vertex. Gorbunov 3.5.3.

A `reference` is the state of an earlier fit, about which this one is linearised.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from trackreco.decays.candidates import Candidates, blank_notes
from trackreco.decays.mothers import Mothers, SpareHits, as_tracks, spare_hits, with_own_hits
from trackreco.decays.origins import Origins
from trackreco.decays.settings import NARROW, DecaySettings, vertex_ndf
from trackreco.errors import Status
from trackreco.events import Events
from trackreco.fitting.again import has_hits
from trackreco.jit import Array
from trackreco.kalman.extensions import Estimates
from trackreco.vertexing.legs import legs_at
from trackreco.vertexing.secondary import (
    Place,
    flight_row,
    total_momentum,
    vague_vertex,
    with_no_flight,
    with_no_opening,
    with_particle,
)


class ChainFit:
    def __init__(
        self, events: Events, origins: Origins, settings: DecaySettings, alignment_error: float
    ) -> None:
        self.events, self.origins, self.settings = events, origins, settings
        self.geometry, self.alignment_error = origins.geometry, alignment_error

    def at_vertex(
        self, found: Candidates, place: Place, reference: Array | None = None
    ) -> Candidates:
        """The geometrical fit. It needs only the tracks, and where the vertices are `near`."""
        near = found.own["near"] if reference is None else reference[:, place.vertex]
        estimates, notes = (
            vague_vertex(near, found.own["spread"]),
            [blank_notes(near, found.own["spread"])],
        )
        own = notes[0][:, 0]
        for daughter, part in _parts(found, place):
            tracks, correlation = part.tracks[:, 0], None
            if daughter.daughters:
                its = (
                    None
                    if reference is None
                    else reference[:, daughter.start : daughter.momentum.start]
                )
                part, (tracks, rows) = self.as_daughter(part, Place(daughter.particle), its)
                correlation = np.pad(
                    rows @ part.estimates.covariance, ((0, 0), (0, 0), (daughter.start, 0))
                )
                estimates, notes = estimates.joined(part.estimates), [*notes, part.notes]
            legs = legs_at(self.geometry.detector, tracks, near)
            estimates = with_particle(estimates, place.vertex, legs, correlation)
            own["status"][~legs["reached"]] = Status.UNREACHABLE
            own["holes"] += legs["sensors"] * (not daughter.daughters)
        for daughter, below in zip((d for d in place.daughters if d.daughters), notes[1:]):
            if daughter.particle.is_prompt:
                estimates = with_no_flight(estimates, daughter, place.vertex)
            below["significance"][:, 0] = _significance(estimates, daughter, place.vertex)
            own["status"] = np.maximum(own["status"], below["status"][:, 0])
        if place.particle.converts:
            estimates = with_no_opening(estimates, place)
        own["vertex_chi2"] = (
            estimates.chi2 - sum(below["chi2"][:, 0] for below in notes[1:])
        ).clip(0)
        ndf = vertex_ndf(place.particle) + sum(below["ndf"][:, 0] for below in notes[1:])
        found = found._replace(notes=np.hstack(notes)).after(estimates, ndf)
        found.note_mass(place)
        return found

    def as_daughter(
        self, found: Candidates, place: Place, reference: Array | None = None
    ) -> tuple[Candidates, Mothers]:
        found = self.at_vertex(found, place, reference)
        if self.settings.constrain_subdecays and place.particle.width < NARROW:
            found = found.with_known_mass(place)
        return self._with_hits(found, place, reference)

    def from_origin(
        self, found: Candidates, place: Place, reference: Array | None = None
    ) -> Candidates:
        """3.5.2, after the fit at the decay vertex. The production vertex joins the state."""
        found, mothers = self._with_hits(found, place, reference)
        origin = self.origins.without(
            self.origins.nearest(mothers.tracks, found.event), found.leaves
        )
        starts = self.origins.starts(mothers.tracks, origin)
        legs = legs_at(self.geometry.detector, mothers.tracks, starts)
        free, production, is_known = (
            found.estimates.joined(origin.estimates),
            place.momentum,
            origin.is_known,
        )
        correlation = np.pad(mothers.rows @ found.estimates.covariance, ((0, 0), (0, 0), (0, 3)))
        state, covariance, chi2 = with_particle(free, production, legs, correlation)
        pointed = Estimates(state[:, :-3], covariance[:, :-3, :-3], chi2)
        found, placed = (
            found.after(free, 0),
            free.replacing(origin.is_long, pointed.only(origin.is_long)),
        )
        found.own["vertex"] = origin.row
        pointing = {
            "pointing_chi2": np.where(legs["reached"], (chi2 - free.chi2).clip(0), np.inf),
            "pointing_angle": _pointing_angle(place, free.state, starts),
            "significance": _significance(placed, place, production),
        }
        for name, values in pointing.items():
            found.own[name] = np.where(is_known, values, np.nan)
        if "production" in self.settings.constrain:
            is_prompt = place.particle.is_prompt
            pointed = with_no_flight(pointed, place, production) if is_prompt else pointed
            found = found.after(
                free.replacing(is_known, pointed.only(is_known)), is_known * (2 + is_prompt)
            )
        found.note_mass(place)
        return found

    def distance_from_collision(self, found: Candidates, place: Place) -> Array:
        """Of the decay, along its flight and in σ. It is NaN where there is no vertex."""
        tracks = as_tracks(self.geometry, place, found.estimates).tracks
        origin = self.origins.without(self.origins.nearest(tracks, found.event), found.leaves)
        significance = _significance(
            found.estimates.joined(origin.estimates), place, place.momentum
        )
        return np.where(origin.is_known & ~origin.is_long, significance, np.nan)

    def _with_hits(
        self, found: Candidates, place: Place, reference: Array | None
    ) -> tuple[Candidates, Mothers]:
        mothers = as_tracks(self.geometry, place, found.estimates, reference)
        is_seen = place.particle.charge and not place.particle.is_prompt and has_hits(self.events)
        if not (is_seen and self.settings.mother_hits and len(found.event)):
            return found, mothers
        homes = self.origins.homes(mothers.tracks, found.event)
        estimates, mothers, lessons = with_own_hits(
            self.geometry, found.estimates, mothers, self._spare_hits, found.event, homes
        )
        found = found.after(estimates, lessons["ndf"])
        found.own["hits"] = lessons["hits"]
        return found, mothers

    @cached_property
    def _spare_hits(self) -> SpareHits:
        return spare_hits(self.events, self.geometry, self.origins.collisions, self.alignment_error)


def _parts(found: Candidates, place: Place) -> Iterator[tuple[Place, Candidates]]:
    """Each daughter, with its share of the tracks and of the notes."""
    leaves, notes = slice(0, 0), slice(1, 1)
    for daughter in place.daughters:
        leaves = slice(leaves.stop, leaves.stop + len(daughter.leaves()))
        notes = slice(notes.stop, notes.stop + len(list(daughter.decays())))
        parts = found.leaves[:, leaves], found.tracks[:, leaves], found.notes[:, notes]
        yield daughter, Candidates(found.estimates, found.event, *parts)


def _significance(estimates: Estimates, place: Place, production: slice) -> Array:
    row = flight_row(place, production, estimates.state)
    return np.array((row * estimates.state).sum(axis=1) / estimates.errors(row[:, None])[:, 0])


def _pointing_angle(place: Place, state: Array, starts: Array) -> Array:
    momentum, flight = (
        total_momentum(place, state)[0],
        state[:, place.vertex] - starts,
    )
    across = np.linalg.norm(np.cross(momentum, flight), axis=1)
    return np.array(np.arctan2(across, (momentum * flight).sum(axis=1)))
