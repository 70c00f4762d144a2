"""Particles that an event generator has made, in place of those of a preset's sources."""

from typing import NamedTuple, Self

import numpy as np

from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import offsets_from_counts
from trackreco.numerics.records import Flag, Record, RecordArray, Vector3, as_records


class GeneratedParticle(Record):
    """A particle of an event generator, at its birth. The generator's beam is along z."""

    pdg: int  # Its PDG code.
    mass: float  # [GeV] Its rest mass.
    charge: float  # [e] Its charge, with the sign.
    parent: int  # The index of its mother within the event, or −1.
    is_decayed: Flag  # Whether the generator has decayed it, so that it is not to be followed.
    position: Vector3  # [mm] Where it starts, relative to the collision.
    t: float  # [ns] When it starts, relative to the collision.
    momentum: Vector3  # [GeV] Its momentum there.


class GeneratedEvents(NamedTuple):
    """The particles of several events of a generator."""

    offsets: IntArray  # Event i has the particles from offsets[i] to offsets[i + 1].
    particles: RecordArray[GeneratedParticle]  # Those of all events, one event after another.

    @classmethod
    def from_events(cls, events: list[RecordArray[GeneratedParticle]]) -> Self:
        """Joins the particles of these events into one table."""
        counts = np.array([len(event) for event in events], np.int64)
        particles = np.concatenate([np.zeros(0, GeneratedParticle.dtype), *events])
        return cls(offsets_from_counts(counts), as_records(GeneratedParticle, particles))
