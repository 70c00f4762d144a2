"""Matches decay candidates to simulated decays, and gives the true values of their quantities."""

from collections import Counter

import numpy as np

from trackreco.core.particles import PROMPT_CTAU, Particle
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.evaluation.matching import TrackMatching, primary_ancestors
from trackreco.evaluation.settings import EvaluateSettings
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.event_model.truth_matching import masses_and_charges
from trackreco.numerics.arrays import Array, BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE

NEEDED_COLUMNS = {"pdg", "parent", "t", *POSITION, *MOMENTUM}  # The columns of `mc` that it reads.
UNNAMED_PDG = 0  # The code of a particle that the user has made up.


class TrueDecays:
    """The decay trees of the simulated particles.

    Its arrays over the particles have one more element, for no particle. The index NONE finds it.
    """

    def __init__(self, matching: TrackMatching) -> None:
        """Reads the particles' family relations."""
        self.matching, particles = matching, matching.particles
        self.pdg = np.append(particles.integers("pdg"), 0)
        self.parent = np.append(particles.links("parent", particles, optional=True), NONE)
        self.daughter_count = self._sum_over_daughters(np.ones(len(self.pdg)))
        starts = particles.matrix(POSITION)
        distance = np.linalg.norm(starts - starts[primary_ancestors(particles)], axis=1)
        self.starts_at_collision = np.append(distance < PROMPT_CTAU, False)

    def is_findable(self, mothers: list[Particle], settings: EvaluateSettings) -> BoolArray:
        """Returns whether each particle comes from the collision, and decays as one of `mothers`.

        All of its final-state particles must be findable.
        """
        has_track = self.matching.findable(settings)
        decays_so = np.any([self._decays_as(mother, has_track) for mother in mothers], axis=0)
        return np.array(decays_so & self.starts_at_collision)

    def match(self, decays: Collection) -> IntArray:
        """Returns for each candidate the particle that decayed to just its daughters, or NONE."""
        daughters, count = Collection(decays.events, "daughter"), len(decays)
        decay = daughters.links("decay", decays)
        subdecay = daughters.links("subdecay", decays, optional=True)
        track = daughters.links("track", Collection(decays.events, "track"), optional=True)
        particle_of_track = np.where(self.matching.first_leg, self.matching.particle, NONE)
        from_track = np.append(particle_of_track, NONE)[track]
        if "pdg" in daughters:
            from_track[self.pdg[from_track] != daughters.integers("pdg")] = NONE
        daughter_count, mother = np.bincount(decay, minlength=count), np.full(count, NONE)
        while True:  # Each round settles one more level of the chains.
            particle = np.where(subdecay >= 0, mother[subdecay], from_track)
            # A candidate takes the parent of one daughter, and loses it if any other disagrees.
            common_parent = np.full(count, NONE)
            common_parent[decay] = self.parent[particle]
            common_parent[decay[self.parent[particle] != common_parent[decay]]] = NONE
            distinct = np.bincount(np.unique(np.c_[decay, particle], axis=0)[:, 0], minlength=count)
            is_match = self.daughter_count[common_parent] == daughter_count
            is_match &= distinct == daughter_count
            is_match &= _is_same_kind(self.pdg[common_parent], decays.integers("pdg"))
            common_parent[~is_match] = NONE
            if np.array_equal(common_parent, mother):
                return mother
            mother = common_parent

    def true_values(self, mothers: IntArray) -> dict[str, FloatArray]:
        """Returns the true quantities of these mothers, by the names of the columns of `decay`.

        Those that depend on the production vertex are NaN unless it is the collision.
        """
        particles, a_daughter = self.matching.particles, np.zeros(len(self.pdg), int)
        a_daughter[self.parent] = np.arange(len(self.pdg))
        momenta = np.vstack([particles.matrix(MOMENTUM), np.zeros(3)])
        masses = np.zeros(len(self.pdg))
        daughters = np.flatnonzero(np.isin(self.parent, mothers)[: len(particles)])
        masses[daughters] = masses_and_charges(particles, daughters)[0]
        energies = np.hypot(np.linalg.norm(momenta, axis=1), masses)
        energy = self._sum_over_daughters(energies)[mothers]
        momentum = [self._sum_over_daughters(component)[mothers] for component in momenta.T]
        p = np.linalg.norm(momentum, axis=0)
        mass = np.sqrt((energy**2 - p**2).clip(0))

        # A mother decays where and when its daughters start. After the time t, its path is
        # c t p / E, and its cτ is c t m / E.
        starts, times = particles.matrix(POSITION), particles.numbers("t")
        daughter = a_daughter[mothers]
        one_or_nan = np.where(self.starts_at_collision[mothers], 1.0, np.nan)
        ct_over_energy = SPEED_OF_LIGHT * (times[daughter] - times[mothers]) / energy * one_or_nan
        return {
            **dict(zip(POSITION, starts[daughter].T)),
            **dict(zip(("x0", "y0", "z0"), starts[mothers].T * one_or_nan)),
            "p": p,
            "mass": mass,
            "length": ct_over_energy * p,
            "ctau": ct_over_energy * mass,
        }

    def _sum_over_daughters(self, values: Array) -> Array:
        """Returns for each particle the sum of these values over its daughters."""
        has_parent = self.parent >= 0
        return np.bincount(self.parent[has_parent], values[has_parent], len(self.pdg))

    def _decays_as(self, particle: Particle, has_track: BoolArray) -> BoolArray:
        """Returns whether each simulated particle has this decay tree, ending in tracks."""
        if not particle.daughters:
            return np.array((self.pdg == particle.pdg) & np.append(has_track, False))
        is_like = _is_same_kind(self.pdg, particle.pdg)
        is_like &= self.daughter_count == len(particle.daughters)
        for daughter, count in Counter(particle.daughters).items():
            is_like &= self._sum_over_daughters(self._decays_as(daughter, has_track)) == count
        return is_like


def _is_same_kind(true_pdg: IntArray, pdg: IntArray | int) -> BoolArray:
    """Returns whether the codes agree up to their sign, which the daughters tell.

    A particle that the user has made up agrees with any.
    """
    return np.array((np.abs(true_pdg) == np.abs(pdg)) | (pdg == UNNAMED_PDG))
