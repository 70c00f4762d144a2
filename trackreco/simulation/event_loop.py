"""Simulates whole events: generates the primaries, follows every particle, and digitises.

The table of particles is also the queue of work. A decay appends its daughters, which are followed
when their turn comes.
"""

from typing import NamedTuple

import numpy as np

from trackreco.geometry.detector import Detector
from trackreco.geometry.volumes import WORLD
from trackreco.numerics.algebra import norm
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.formula import load, scratch, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, as_records, records
from trackreco.simulation.decays import decay_particle
from trackreco.simulation.digitisation import digitise
from trackreco.simulation.generator import SimulatedParticle, generate_collision, place_generated
from trackreco.simulation.particle_transport import (
    follow_charged,
    follow_neutral,
    follow_photon,
    record_origin_crossings,
    wait_for_decay,
)
from trackreco.simulation.preset_tables import SimulationTables
from trackreco.simulation.random import RandomStream, log_uniform, poisson, reseed
from trackreco.simulation.sensor_response import SimulatedCrossing, SimulatedHit

# When the tables overflow, they are made anew with room for the expected rows and a margin.
CAPACITY_MARGIN = 1.4  # The factor of that margin.
MIN_GROWTH, MAX_GROWTH = 2, 50  # The range of the factor by which they grow each time.


class _RowCounts(Record):
    """How many rows each of the three tables needs, up to some event."""

    particles: int  # The number of particles.
    crossings: int  # The number of crossings.
    hits: int  # The number of hits.


class SimulatedEvents(NamedTuple):
    """The tables of several events. Event i has the rows from offsets[i] to offsets[i + 1]."""

    particle_offsets: IntArray  # The offsets of the events in `particles`.
    particles: RecordArray[SimulatedParticle]  # Every particle, at its birth.
    crossing_offsets: IntArray  # The offsets of the events in `crossings`.
    crossings: RecordArray[SimulatedCrossing]  # The true crossings of sensors.
    hit_offsets: IntArray  # The offsets of the events in `hits`.
    hits: RecordArray[SimulatedHit]  # The hits, before the readout.


@kernel
def _fill_events(
    detector: Detector,
    tables: SimulationTables,
    event_numbers: IntArray,
    particles: RecordArray[SimulatedParticle],
    crossings: RecordArray[SimulatedCrossing],
    hits: RecordArray[SimulatedHit],
    stops: RecordArray[_RowCounts],
) -> int:
    """Fills the three tables, and writes to `stops` where each event ends in them.

    It returns the number of events for which there was room, and stops after the first for which
    there was not. That event's `stops` are written too, and tell at least how many rows it needs.
    """
    rng, conditions = scratch(RandomStream), tables.conditions[0]
    particle_count = crossing_count = hit_count = 0
    for event, number in enumerate(event_numbers):
        reseed(rng, conditions.seed, number)
        first_particle, first_crossing = particle_count, crossing_count
        generated = tables.generated.particles  # It is empty if the sources make the primaries.
        if tables.has_generated:
            first, stop = tables.generated.offsets[event], tables.generated.offsets[event + 1]
            generated, type_indices = generated[first:stop], tables.generated_types[first:stop]
            particle_count = place_generated(
                rng, conditions, generated, type_indices, particles, particle_count
            )
        else:
            for _ in range(1 + poisson(rng, conditions.pileup)):  # One collision, and its pile-up.
                particle_count = generate_collision(
                    rng, tables, detector.planes, particles, particle_count
                )

        # The particles are followed in turn, while decays append more. That ends early if the table
        # overflows, since the rows beyond its end were not written.
        index = 0  # The particle's index within the event.
        while first_particle + index < particle_count <= len(particles):
            row = particles[first_particle + index]
            particle_type = tables.types[row.type_index]
            # It is copied into a named tuple, to have the same type as every `end` below.
            particle = SimulatedParticle(
                row.type_index, row.parent, load(row.position), row.t, load(row.momentum)
            )
            mass, charge, ctau = particle_type.mass, particle_type.charge, particle_type.ctau
            if particle_type.max_mass > mass:
                mass = log_uniform(rng, mass, particle_type.max_mass)
            # Each branch gives whether the particle is to be decayed, and the particle at its end.
            if index < len(generated) and generated[index].is_decayed:
                decays, end = False, particle  # Its daughters are in the table already.
            elif particle_type.converts:
                decays, end = follow_photon(rng, detector, particle)
            elif norm(particle.momentum) == 0:
                decays, end = True, wait_for_decay(rng, ctau, particle)
            elif charge != 0:
                ideal = conditions.ideal != 0
                planes, origins = detector.planes, tables.origin_planes
                crossing_count = record_origin_crossings(
                    planes, origins, charge, particle, index, crossings, crossing_count
                )
                decays, end, crossing_count = follow_charged(
                    rng, detector, particle_type, particle, index, ideal, crossings, crossing_count
                )
            else:
                decays, end = follow_neutral(rng, detector.volumes[WORLD], ctau, mass, particle)
            if decays:
                particle_count = decay_particle(
                    rng, tables.types, end, index, mass, particles, particle_count
                )
            index += 1

        own_crossings = crossings[first_crossing:crossing_count]
        hit_count = digitise(rng, conditions, detector, own_crossings, hits, hit_count)
        store(stops[event], _RowCounts(particle_count, crossing_count, hit_count))
        if particle_count > len(particles) or crossing_count > len(crossings):
            return event
        if hit_count > len(hits):
            return event
    return len(event_numbers)


def simulate_events(
    detector: Detector, tables: SimulationTables, event_numbers: IntArray, capacity: int
) -> SimulatedEvents:
    """Simulates the events of these numbers.

    `capacity` is a guess at the rows of the largest table. A kernel cannot allocate, so it starts
    again with larger tables if the guess was too low.
    """
    event_numbers = np.array(event_numbers, np.int64)
    offsets = records(_RowCounts, len(event_numbers) + 1)
    while True:
        particles = as_records(SimulatedParticle, np.empty(capacity, SimulatedParticle.dtype))
        crossings = as_records(SimulatedCrossing, np.empty(capacity, SimulatedCrossing.dtype))
        hits = as_records(SimulatedHit, np.empty(capacity, SimulatedHit.dtype))
        done = _fill_events(
            detector, tables, event_numbers, particles, crossings, hits, offsets[1:]
        )
        if done == len(event_numbers):
            break
        so_far = offsets[done + 1]  # It includes the event that overflowed.
        rows = max(so_far.particles, so_far.crossings, so_far.hits)
        expected = rows * len(event_numbers) / (done + 1)
        capacity = int(
            min(max(CAPACITY_MARGIN * expected, MIN_GROWTH * capacity), MAX_GROWTH * capacity)
        )
    total = offsets[-1]
    return SimulatedEvents(
        np.array(offsets["particles"]),
        particles[: total.particles],
        np.array(offsets["crossings"]),
        crossings[: total.crossings],
        np.array(offsets["hits"]),
        hits[: total.hits],
    )
