"""Which simulated decay a candidate is, and what its true numbers are."""

from collections import Counter

import numpy as np

from trackreco.evaluation.matching import Matching, ancestors
from trackreco.events import MOMENTUM, POSITION, Collection
from trackreco.jit import Array
from trackreco.particles import PROMPT, Particle, by_id
from trackreco.units import SPEED_OF_LIGHT

NEEDED = {"pdg", "parent", "t", *POSITION, *MOMENTUM}


class TrueDecays:
    """Arrays over the particles have one more entry, which the index −1 finds."""

    def __init__(self, truth: Matching) -> None:
        self.truth, particles = truth, truth.particles
        self.pdg = np.append(particles.integers("pdg"), 0)
        self.parent = np.append(particles.links("parent", particles, optional=True), -1)
        self.children = self._sum_over_children(np.ones(len(self.pdg)))
        points = particles.matrix(POSITION)
        apart = np.linalg.norm(points - points[ancestors(particles)], axis=1)
        self.from_collision = np.append(apart < PROMPT, False)

    def _sum_over_children(self, values: Array) -> Array:
        has = self.parent >= 0
        return np.bincount(self.parent[has], values[has], len(self.pdg))

    def like(self, particle: Particle, findable: Array) -> Array:
        """Whether each particle decays just so, or if that has no daughters, is `findable`."""
        if not particle.daughters:
            return np.array((self.pdg == particle.pdg) & np.append(findable, False))
        is_like = self._is_kind(self.pdg, particle.pdg) & (self.children == len(particle.daughters))
        for daughter, count in Counter(particle.daughters).items():
            is_like &= self._sum_over_children(self.like(daughter, findable)) == count
        return np.array(is_like)

    def _is_kind(self, true: Array, pdg: Array | int) -> Array:
        """Its daughters tell a particle from its conjugate. One that the user names has no code."""
        return np.array((np.abs(true) == np.abs(pdg)) | (pdg == 0))

    def mothers(self, decays: Collection) -> Array:
        """For each candidate, the particle that decayed to just its daughters, or −1."""
        daughters, events = Collection(decays.events, "daughter"), decays.events
        owner, below = daughters.links("decay", decays), daughters.links("subdecay", decays, True)
        tracks = daughters.links("track", Collection(events, "track"), optional=True)
        particle = np.append(np.where(self.truth.first_leg, self.truth.particle, -1), -1)[tracks]
        if "pdg" in daughters:
            particle[self.pdg[particle] != daughters.integers("pdg")] = -1
        count, mother = np.bincount(owner, minlength=len(decays)), np.full(len(decays), -1)
        while True:  # each round settles one more level of the chains
            child, found = np.where(below >= 0, mother[below], particle), np.full(len(decays), -1)
            found[owner] = self.parent[child]
            found[owner[self.parent[child] != found[owner]]] = -1
            distinct = np.bincount(
                np.unique(np.c_[owner, child], axis=0)[:, 0], minlength=len(decays)
            )
            is_whole = (self.children[found] == count) & (distinct == count)
            found[~(is_whole & self._is_kind(self.pdg[found], decays.integers("pdg")))] = -1
            if np.array_equal(found, mother):
                return mother
            mother = found

    def numbers(self, mothers: Array) -> dict[str, Array]:
        """By the names of the columns of `decay`. Only a flight from the collision is compared."""
        particles, child = self.truth.particles, np.zeros(len(self.pdg), int)
        child[self.parent] = np.arange(len(self.pdg))
        momenta = np.vstack([particles.matrix(MOMENTUM), np.zeros(3)])
        codes, kind = np.unique(
            np.where(np.isin(self.parent, mothers), self.pdg, 22), return_inverse=True
        )
        masses = np.array([by_id(int(code)).mass for code in codes])[kind]
        energy = self._sum_over_children(np.hypot(np.linalg.norm(momenta, axis=1), masses))[mothers]
        size = np.linalg.norm([self._sum_over_children(p)[mothers] for p in momenta.T], axis=0)
        mass, end = np.sqrt((energy**2 - size**2).clip(0)), child[mothers]
        points, times = particles.matrix(POSITION), particles.numbers("t")
        flown = SPEED_OF_LIGHT * (times[end] - times[mothers]) / energy
        made = np.where(self.from_collision[mothers], 1.0, np.nan)
        flown *= made
        return {
            **dict(zip(POSITION, points[end].T)),
            **dict(zip(("x0", "y0", "z0"), points[mothers].T * made)),
            **{"p": size, "mass": mass, "length": flown * size, "ctau": flown * mass},
        }
