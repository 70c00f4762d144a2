"""Draws the times of collisions, and joins the collisions into time slices.

Each collision is first simulated as an event of its own, at t = 0. An entry is then either one
collision at its start time, or a time slice of collisions at random intervals.
"""

import numpy as np

from trackreco.numerics.arrays import IntArray
from trackreco.numerics.formula import append, scratch
from trackreco.numerics.jagged import offsets_from_parents, parents_from_offsets
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, collect_records
from trackreco.simulation.event_loop import SimulatedEvents
from trackreco.simulation.presets import MAX_COLLISIONS, Preset
from trackreco.simulation.random import RandomStream, exponential, reseed, uniform


class SimulatedCollision(Record):
    """When a collision happens, and where in the output it goes."""

    entry: int  # The index of its entry, among those that are being simulated.
    event_number: int  # The number of the event that it is simulated as.
    t: float  # [ns] Its time.


@kernel
def _fill_collisions(
    entry_numbers: IntArray,
    seed: int,
    start_range: tuple[float, float],
    is_time_slice: bool,
    mean_interval: float,
    duration: float,
    collisions: RecordArray[SimulatedCollision],
) -> int:
    """Writes the collisions of each entry, and returns their count, which may exceed the room.

    Each entry starts at a t0 that is uniform in `start_range`. An event is one collision at t0. A
    time slice has collisions at exponential intervals, for `duration` after t0. Those of slice n
    are simulated as the events from n × MAX_COLLISIONS on. All times are in ns.
    """
    rng, count = scratch(RandomStream), 0
    earliest, latest = start_range
    for entry, number in enumerate(entry_numbers):
        # ~seed is −seed − 1. No event has a negative seed, so none shares this stream.
        reseed(rng, ~seed, number)
        t0 = earliest + (latest - earliest) * uniform(rng)
        if not is_time_slice:
            count = append(collisions, count, SimulatedCollision(entry, number, t0))
            continue
        t, event_number = mean_interval * exponential(rng), number * MAX_COLLISIONS
        while t < duration:
            count = append(collisions, count, SimulatedCollision(entry, event_number, t0 + t))
            t, event_number = t + mean_interval * exponential(rng), event_number + 1
    return count


def draw_collisions(
    entry_numbers: IntArray, preset: Preset, seed: int
) -> RecordArray[SimulatedCollision]:
    """Draws the collisions of the entries of these numbers, in order of entry and time."""
    numbers, start_range = np.array(entry_numbers, np.int64), preset.start_time or (0.0, 0.0)
    mean_interval, duration = preset.interval or 0.0, preset.duration or 0.0
    is_time_slice = preset.interval is not None
    return collect_records(
        SimulatedCollision,
        len(numbers),
        lambda collisions: _fill_collisions(
            numbers, seed, start_range, is_time_slice, mean_interval, duration, collisions
        ),
    )


def merge_into_entries(
    events: SimulatedEvents, collisions: RecordArray[SimulatedCollision], entry_count: int
) -> SimulatedEvents:
    """Moves each event to the time of its collision, and joins those of one entry.

    The rows are changed in place. Their links to particles and crossings, which counted within the
    event, come to count within the entry.
    """
    first_collisions = offsets_from_parents(collisions["entry"], entry_count)
    first_of_own_entry = first_collisions[collisions["entry"]]
    # For each collision, the rows that the earlier collisions of its entry have.
    earlier_particles = events.particle_offsets[:-1] - events.particle_offsets[first_of_own_entry]
    earlier_crossings = events.crossing_offsets[:-1] - events.crossing_offsets[first_of_own_entry]
    for offsets, rows, links in (
        (events.particle_offsets, events.particles, {"parent": earlier_particles}),
        (events.crossing_offsets, events.crossings, {"mc": earlier_particles}),
        (events.hit_offsets, events.hits, {"mc": earlier_particles, "mchit": earlier_crossings}),
    ):
        collision = parents_from_offsets(offsets)
        rows["t"] += collisions["t"][collision]
        for link, earlier_rows in links.items():
            rows[link] += np.where(rows[link] >= 0, earlier_rows[collision], 0)
    return events._replace(
        particle_offsets=events.particle_offsets[first_collisions],
        crossing_offsets=events.crossing_offsets[first_collisions],
        hit_offsets=events.hit_offsets[first_collisions],
    )
