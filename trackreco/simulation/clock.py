"""When collisions happen, and how they are put together into time slices."""

from typing import NamedTuple

import numpy as np

from trackreco.events import grouped, owners_of
from trackreco.formula import append, scratch
from trackreco.jit import Array, filled, kernel
from trackreco.simulation.dice import DICE, exponential, reseed, uniform
from trackreco.simulation.presets import MOST_COLLISIONS, Preset

COLLISION = np.dtype([("entry", "i8"), ("number", "i8"), ("t", "f8")])


class _Collision(NamedTuple):
    entry: int
    number: int
    t: float


@kernel
def _draw(
    numbers: Array, seed: int, start: tuple[float, float], interval: float, duration: float,
    out: Array,
) -> int:  # fmt: skip
    dice, count = scratch(DICE), 0
    for entry, number in enumerate(numbers):
        reseed(dice, ~seed, number)  # no event has such a seed
        t0 = start[0] + (start[1] - start[0]) * uniform(dice)
        if interval == 0:
            count = append(out, count, _Collision(entry, number, t0))
            continue
        t, number = interval * exponential(dice), number * MOST_COLLISIONS
        while t < duration:
            count = append(out, count, _Collision(entry, number, t0 + t))
            t, number = t + interval * exponential(dice), number + 1
    return count


def collisions_of(numbers: Array, preset: Preset, seed: int) -> Array:
    """Those of slice n are the events from n × MOST_COLLISIONS on."""
    clock = preset.start_time or (0.0, 0.0), preset.interval or 0.0, preset.duration or 0.0
    numbers = np.array(numbers, np.int64)
    return filled(COLLISION, len(numbers), lambda out: _draw(numbers, seed, *clock, out))


def on_clock(
    tables: list[tuple[Array, Array]], collisions: Array, entries: int
) -> list[tuple[Array, Array]]:
    """The particles, crossings and hits of each collision, at its time and in its entry."""
    firsts = grouped(collisions["entry"], entries)
    before = [offsets[:-1] - offsets[firsts[collisions["entry"]]] for offsets, _ in tables]
    for offsets, rows in tables:
        owner = owners_of(offsets)
        rows["t"] += collisions["t"][owner]
        for link, target in ("parent", 0), ("mc", 0), ("mchit", 1):
            if link in (rows.dtype.names or ()):
                rows[link] += before[target][owner] * (rows[link] >= 0)
    return [(offsets[firsts], rows) for offsets, rows in tables]
