"""Which particle each track is taken for."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.events import (
    Events,
    owners_of,
)
from trackreco.fitting.extras import Extras
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tables import (
    Fits,
    Tracks,
)
from trackreco.fitting.tracks import Membership
from trackreco.fitting.truth import Truth, majority
from trackreco.jit import Array
from trackreco.particles import Particle, by_id, by_name

FAR_LIKELIER = 3.0  # in −2 ln L, by which a later hypothesis must beat the first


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
    if settings.particle != ("truth",):
        everything = np.arange(len(membership.offsets) - 1)
        return [[(by_name(name), everything)] for name in settings.particle]
    truth = Truth(events, geometry)
    true_pdg = np.append(truth.particles.integers("pdg"), by_name("pi").pdg)
    pdg = true_pdg[majority(membership, truth.makers, truth.count).particle]
    return [[(by_id(int(code)), np.flatnonzero(pdg == code)) for code in np.unique(pdg)]]


def likeliest(outcomes: list[Outcome], tracks: Tracks) -> Outcome:
    """Track by track. It is put together in the first."""
    first = outcomes[0]
    if len(outcomes) == 1:
        return first
    costs = np.nan_to_num([outcome.fits.cost for outcome in outcomes], nan=np.inf, posinf=np.inf)
    costs[0] -= FAR_LIKELIER
    best = costs.argmin(axis=0)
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
    return [*fits, *states, extras.constraints, extras.kinks, *columns]
