"""The candidates for one decay, with the decays below it."""

from typing import Any, NamedTuple, Self

import numpy as np

from trackreco.decays.mothers import MOST_HITS
from trackreco.errors import Status
from trackreco.jit import Array
from trackreco.kalman.extensions import Estimates
from trackreco.vertexing.secondary import Place, mass_of, total_momentum, with_mass

HOLE_COST = 4.0  # in −2 ln L, of a sensor that a daughter crosses before its first hit

# What stays as it was when a decay was fitted, whatever a chain above it does to the state
NOTE = np.dtype(
    [
        *[("near", "f8", 3), ("spread", "f8", (3, 3))],  # where the search has put the vertex
        *[(name, "f8") for name in ("mass", "mass_err", "alpha", "qt", "chi2", "vertex_chi2")],
        *[
            (name, "f8")
            for name in ("pointing_chi2", "pointing_angle", "significance", "ambiguity")
        ],
        *[("ndf", "i4"), ("status", "i4"), ("holes", "i4"), ("vertex", "i8")],
        ("hits", "i8", MOST_HITS),
    ]
)


class Candidates(NamedTuple):
    estimates: Estimates
    event: Array
    leaves: Array  # a row of `track` for each of the particle's leaves
    tracks: Array  # and its FITTED record
    notes: Array  # a NOTE for each decay, in the order of `Place.decays`

    @property
    def own(self) -> Array:
        return self.notes[:, 0]

    def only(self, chosen: Any) -> Self:
        return type(self)(self.estimates.only(chosen), *(part[chosen] for part in self[1:]))

    def after(self, estimates: Estimates, ndf: Array | int) -> Self:
        """With the estimates of a fit that has so many more degrees of freedom."""
        notes = self.notes.copy()
        notes["ndf"][:, 0] += ndf
        notes["chi2"][:, 0] = estimates.chi2.clip(0)
        return self._replace(estimates=estimates, notes=notes)

    def note_mass(self, place: Place) -> None:
        """And with it the variables of Armenteros and Podolanski, for two daughters."""
        state, own = self.estimates.state, self.own
        own["mass"], row = mass_of(place, state)
        own["mass_err"] = self.estimates.errors(row[:, None])[:, 0]
        if len(place.daughters) == 2:
            ahead, _ = sorted(place.daughters, key=lambda daughter: -daughter.particle.charge)
            total, one = total_momentum(place, state)[0], state[:, ahead.momentum]
            square = (total**2).sum(axis=1)
            own["alpha"] = 2 * (one * total).sum(axis=1) / square - 1
            own["qt"] = np.linalg.norm(np.cross(one, total), axis=1) / np.sqrt(square)

    def with_known_mass(self, place: Place) -> Self:
        """A resonance keeps half its width. A constraint that does not settle is left out."""
        if place.particle.converts:  # its daughters are parallel, which says as much
            return self
        estimates, is_settled = with_mass(self.estimates, place, place.particle.width / 2)
        result = self.after(
            self.estimates.replacing(is_settled, estimates.only(is_settled)), is_settled
        )
        result.own["status"][~is_settled] = Status.NOT_CONVERGED
        return result

    def likeliest(self, more_chi2: Array) -> Self:
        """Tracks that bend in one plane meet twice. The errors allow for the place that loses."""
        cost = self.own["chi2"] + more_chi2 + HOLE_COST * self.notes["holes"].sum(axis=1)
        order = np.lexsort((cost, *self.leaves.T[::-1]))
        is_best = np.diff(self.leaves[order], axis=0, prepend=-1).any(axis=1)
        best, group = order[is_best], np.cumsum(is_best) - 1
        odds = np.exp((cost[best][group] - cost[order]) / 2)
        chance = (odds / np.bincount(group, odds)[group])[~is_best]
        result, rivals, group = self.only(best), self.only(order[~is_best]), group[~is_best]
        gap = rivals.estimates.state - result.estimates.state[group]
        np.add.at(result.estimates.covariance, group, np.einsum("n,ni,nj->nij", chance, gap, gap))
        gap, variance = (
            rivals.notes["mass"] - result.notes["mass"][group],
            result.notes["mass_err"] ** 2,
        )
        np.add.at(variance, group, chance[:, None] * gap**2)
        result.notes["mass_err"] = np.sqrt(variance)
        result.notes["ambiguity"] = np.bincount(group, chance, len(best))[:, None]
        return result


def blank_notes(near: Array, spread: Array) -> Array:
    notes = np.zeros((len(near), 1), NOTE)
    notes["near"][:, 0], notes["spread"][:, 0] = near, spread
    notes["vertex"] = notes["hits"] = -1
    for name in "alpha", "qt", "pointing_chi2", "pointing_angle":
        notes[name] = np.nan
    return notes
