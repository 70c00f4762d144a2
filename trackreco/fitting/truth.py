"""Which simulated particle made each track. Only options named `truth` and `evaluate` use it."""

from typing import NamedTuple

import numpy as np

from trackreco.events import Collection, owners_of
from trackreco.fitting.tracks import Membership
from trackreco.jit import Array


class Majority(NamedTuple):
    particle: Array  # for each track, the particle that made most of its hits, or -1
    hits: Array  # and how many


def makers_of(hits: Collection) -> tuple[Array, int]:
    """For each hit a row of `mc` or -1, and the number of particles.

    Without that collection, `hit_mc` is a label, and each label of an event is a particle.
    """
    particles = Collection(hits.events, "mc")
    if particles.columns:
        return hits.links("mc", particles, optional=True), len(particles)
    labels = hits.integers("mc")
    makers, made = np.full(len(hits), -1), labels >= 0
    pairs, makers[made] = np.unique(np.c_[hits.event, labels][made], axis=0, return_inverse=True)
    return makers, len(pairs)


def majority(tracks: Membership, makers: Array, particles: int) -> Majority:
    owners, made_by = owners_of(tracks.offsets), makers[tracks.members]
    pairs, counts = np.unique((owners * particles + made_by)[made_by >= 0], return_counts=True)
    track, particle = np.divmod(pairs, max(particles, 1))
    order = np.lexsort((-counts, track))
    best = order[np.diff(track[order], prepend=-1) > 0]
    result = Majority(np.full(len(tracks.offsets) - 1, -1), np.zeros(len(tracks.offsets) - 1, int))
    result.particle[track[best]], result.hits[track[best]] = particle[best], counts[best]
    return result
