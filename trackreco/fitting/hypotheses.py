"""Which particle each track is taken for."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import Collection, Events, owners_of
from trackreco.fitting.extras import Extras
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tables import (
    Fits,
    Tracks,
)
from trackreco.fitting.timtrack.masses import measured_mass_chi2
from trackreco.fitting.tracks import Membership
from trackreco.fitting.truth import Truth, majority
from trackreco.jit import Array
from trackreco.particles import Particle, by_id, by_name

FAR_LIKELIER = 3.0  # in −2 ln L, by which a later hypothesis must beat the first
LONG_LIVED = "pi", "proton", "e", "K", "deuteron"  # to choose from by a measured mass


class Outcome(NamedTuple):
    fits: Fits
    extras: Extras
    engine: Array
    pdg: Array
    charge: Array


def hypotheses(
    events: Events, geometry: Geometry, membership: Membership, settings: FitSettings
) -> list[list[tuple[Particle, Array]]]:
    """For each alternative, its particles and their tracks. Noise counts as a pion."""
    if settings.particle[0] == "measured":
        return [_by_mass(Collection(events, "track"), settings.particle[1:] or LONG_LIVED)]
    if settings.particle == ("fitted",):
        pdg = (tracks := Collection(events, "track")).integers("pdg")
        neutral = [code for code in np.unique(pdg) if code == 0 or by_id(int(code)).charge == 0]
        tracks.check(~np.isin(pdg, neutral), "pdg", "is no charged particle")
    elif settings.particle == ("truth",):
        truth = Truth(events, geometry)
        true_pdg = np.append(truth.particles.integers("pdg"), by_name("pi").pdg)
        pdg = true_pdg[majority(membership, truth.makers, truth.count).particle]
    else:
        everything = np.arange(len(membership.offsets) - 1)
        return [[(by_name(name), everything)] for name in settings.particle]
    return [[(by_id(int(code)), np.flatnonzero(pdg == code)) for code in np.unique(pdg)]]


def _by_mass(tracks: Collection, names: tuple[str, ...]) -> list[tuple[Particle, Array]]:
    if "mass2" not in tracks:
        raise InputError(
            "particle: no masses have been measured; run 'fit --method timtrack' first"
        )
    particles = [by_name(name) for name in names]
    best = _best(np.array([measured_mass_chi2(tracks, one.species) for one in particles]))
    return [(one, np.flatnonzero(best == k)) for k, one in enumerate(particles)]


def _best(costs: Array) -> Array:
    costs = np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
    costs[0] -= FAR_LIKELIER
    return np.array(costs.argmin(axis=0))


def likeliest(outcomes: list[Outcome], tracks: Tracks) -> Outcome:
    """Track by track. It is put together in the first."""
    first = outcomes[0]
    if len(outcomes) == 1:
        return first
    best = _best(np.array([outcome.fits.cost for outcome in outcomes]))
    of_members = first.fits.residuals, first.fits.shares, first.extras.kinks
    for index, other in enumerate(outcomes[1:], 1):
        wins = best == index
        for mine, theirs in zip(_arrays(first), _arrays(other)):
            by_member = any(mine is table for table in of_members)
            if mine.size:
                np.copyto(
                    mine, theirs, where=wins[owners_of(tracks.offsets)] if by_member else wins
                )
    return first


def _arrays(outcome: Outcome) -> list[Array]:
    fits, extras, *columns = outcome
    states = [part for states in extras.states for part in states]
    return [*fits, *states, extras.constraints, extras.timing, extras.kinks, *columns]
