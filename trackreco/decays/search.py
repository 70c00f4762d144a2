"""Builds a chain from its tracks upward, a decay at a time, and cuts as early as it can."""

from collections.abc import Iterator

import numpy as np

from trackreco.decays.candidates import Candidates
from trackreco.decays.combinations import combine
from trackreco.decays.daughters import TrackPool
from trackreco.decays.fits import ChainFit
from trackreco.decays.origins import Origins
from trackreco.decays.pools import Pool, choices_of, track_pool, unfitted
from trackreco.decays.settings import DecaySettings
from trackreco.decays.shortening import without_mothers_hits
from trackreco.detector.geometry import Geometry
from trackreco.errors import Status
from trackreco.events import Collection, Events, grouped, spans_of
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tracks import read_fitted
from trackreco.jit import Array
from trackreco.particles import PROMPT, Particle
from trackreco.vertexing.secondary import Place

BATCH = 1000  # candidates that are fitted at once, unless one event has more
SHORT_LIVED = 1.0  # mm of cτ; such a decay is sought from the primary vertex alone
BACKWARD = -3.0  # σ of its flight, by which a daughter may seem to decay before its mother


class Search:
    """For the decays of one chunk of events."""

    def __init__(
        self, events: Events, geometry: Geometry, settings: DecaySettings, fit: FitSettings | None
    ) -> None:
        self.geometry, self.settings, rows = geometry, settings, Collection(events, "track")
        self.origins = Origins(rows, read_fitted(rows, geometry), geometry)
        self.tracks = TrackPool(rows, self.origins, settings, fit)
        self.fit = ChainFit(events, self.origins, settings, fit.alignment_error if fit else 0.0)
        self.truncated = np.zeros(len(self.origins.collisions.entry), np.int32)
        self._pools: dict[tuple[Particle, float], Pool] = {}

    def candidates(self, mother: Particle) -> Iterator[Candidates]:
        """Their states end with the production vertex."""
        for some in self._decays(place := Place(mother), 0.0, is_top=True):
            found = self._from_origin(some, place)
            pointing = np.nan_to_num(found.own["pointing_chi2"])
            yield found.likeliest(pointing * ("production" not in self.settings.constrain))

    def _from_origin(self, found: Candidates, place: Place) -> Candidates:
        found, settings = self.fit.from_origin(found, place), self.settings
        is_cut = found.own["pointing_chi2"] > settings.max_pointing
        is_cut |= found.own["significance"] < settings.significance(place.particle)
        if "production" in settings.constrain and place.particle.is_prompt:
            is_cut |= found.own["significance"] ** 2 > settings.max_pointing  # it must not fly
        found = found.only(~is_cut)
        if "production" in settings.constrain or found.notes.shape[1] > 1:
            # Vertices have moved since their tracks were carried to them.
            reference = found.estimates.state
            found = self.fit.at_vertex(found, place, reference)
            found = self.fit.from_origin(found, place, reference)
        return found.with_known_mass(place) if "mass" in settings.constrain else found

    def _decays(self, place: Place, flown: float, is_top: bool = False) -> Iterator[Candidates]:
        """Those that pass their own vertex's cuts. `flown` is the longest cτ of any ancestor."""
        mother, settings = place.particle, self.settings
        pools = [
            self._pool(daughter, max(flown, mother.ctau))
            if daughter.daughters
            else track_pool(self.tracks, daughter, settings.displacement(mother, flown))
            for daughter in mother.daughters
        ]
        choices, rows = choices_of(pools, mother, len(self.truncated))
        is_short, origins = max(flown, mother.ctau) < SHORT_LIVED, self.origins.certain(is_top)
        met = combine(
            self.geometry.detector, choices, mother, settings, is_short, origins, self.truncated
        )
        offsets = grouped(pools[0].event[rows[met["member"][:, 0]]], len(self.truncated))
        for first, stop in spans_of(offsets, BATCH):
            some = met[offsets[first] : offsets[stop]]
            found = self.fit.at_vertex(unfitted(pools, rows[some["member"]], some[:, 0]), place)
            if mother.converts:  # the search knows its place only roughly
                found = self.fit.at_vertex(found, place, found.estimates.state)
            if mother.charge and mother.ctau >= SHORT_LIVED and self.tracks.fit:
                found = without_mothers_hits(found, place, self.tracks, self.fit)
            yield found.only(self._has_good_vertex(found, place))

    def _has_good_vertex(self, found: Candidates, place: Place) -> Array:
        mother, flies = place.particle, [not one.particle.is_prompt for one in place.decays()]
        is_good: Array = found.own["status"] == Status.GOOD
        is_good &= found.own["vertex_chi2"] < self.settings.chi2_cut(mother)
        is_good &= np.abs(found.own["mass"] - mother.mass) < self.settings.window(mother)
        is_good &= (found.notes["significance"][:, flies] > BACKWARD).all(axis=1)
        return is_good

    def _pool(self, particle: Particle, flown: float) -> Pool:
        """Of a daughter that decays. Chains share it, as those of Ξ and Ω share their Λ."""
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
