"""What may be each daughter of a decay, on its way into the search and out of it."""

from typing import NamedTuple

import numpy as np

from trackreco.decays.candidates import NOTE, Candidates, blank_notes
from trackreco.decays.combinations import Choices
from trackreco.decays.daughters import TrackPool
from trackreco.events import grouped
from trackreco.jit import Array
from trackreco.particles import Particle
from trackreco.transport.states import FREE
from trackreco.vertexing.secondary import vague_vertex


class Pool(NamedTuple):
    own_tracks: Array  # FITTED
    homes: Array
    event: Array
    leaves: Array  # these three are as in Candidates
    tracks: Array
    notes: Array


def track_pool(source: TrackPool, particle: Particle, displacement: float) -> Pool:
    rows, tracks, homes = source.taken_as(particle, displacement)
    nothing = np.zeros((len(rows), 0), NOTE)
    return Pool(tracks, homes, source.event[rows], rows[:, None], tracks[:, None], nothing)


def choices_of(pools: list[Pool], mother: Particle, events: int) -> tuple[Choices, Array]:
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


def unfitted(pools: list[Pool], members: Array, meetings: Array) -> Candidates:
    chosen, start = list(zip(pools, members.T)), (meetings["position"], meetings["covariance"])
    tracks = [pool.tracks[rows] for pool, rows in chosen]
    return Candidates(
        vague_vertex(*start),
        pools[0].event[members[:, 0]],
        np.hstack([pool.leaves[rows] for pool, rows in chosen]),
        np.hstack(tracks, dtype=tracks[0].dtype),
        np.hstack([blank_notes(*start), *(pool.notes[rows] for pool, rows in chosen)]),
    )
