"""Particles that an event generator has made, in place of those of a preset's sources."""

from typing import NamedTuple, Self

import numpy as np

from trackreco.events import offsets_of
from trackreco.jit import Array

GENERATED = np.dtype(
    [
        ("kind", "i8"),  # a PDG code, until a recipe makes it one of its kinds
        ("parent", "i8"),
        ("is_over", "i8"),  # whether the generator has decayed it
        *[("position", "f8", 3), ("t", "f8"), ("momentum", "f8", 3)],  # the beam is along z
    ]
)


class Generated(NamedTuple):
    offsets: Array
    particles: Array

    @classmethod
    def of(cls, events: list[Array]) -> Self:
        counts = np.array([len(event) for event in events], np.int64)
        return cls(offsets_of(counts), np.concatenate([np.zeros(0, GENERATED), *events]))
