"""The simulate stage, which makes events of hits together with their truth.

It simulates each collision (event_loop.py), puts the collisions at their times
(time_structure.py), and reads the hits out (readout.py).
"""

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.event_model.events import MOMENTUM, POSITION, Events, Table, new_events
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import IntArray
from trackreco.simulation.event_loop import SimulatedEvents, simulate_events
from trackreco.simulation.external_events import GeneratedEvents
from trackreco.simulation.misalignment import misalign_geometry
from trackreco.simulation.preset_tables import (
    SimulationTables,
    tables_for_generated,
    tables_for_preset,
)
from trackreco.simulation.presets import SimulateSettings, chosen_preset
from trackreco.simulation.readout import read_out
from trackreco.simulation.time_structure import draw_collisions, merge_into_entries

# The first guess at the room that each table needs.
ROWS_PER_PARTICLE = 8  # The rows for each primary particle.
SPARE_PARTICLES = 100  # So many primaries are allowed for, beyond the expected number.


def particles_per_event(geometry: Geometry, settings: SimulateSettings) -> float:
    """Returns about how many primary particles an entry has on average."""
    tables = geometry.derived(tables_for_preset, settings)
    mean_centrality = 1 / (1 + tables.conditions["centrality_power"][0])
    per_collision = (
        tables.sources["fixed_count"].sum() + mean_centrality * tables.sources["poisson_mean"].sum()
    )
    preset = geometry.derived(chosen_preset, settings)
    return float(per_collision * (1 + preset.pileup) * preset.mean_collisions)


def check(geometry: Geometry, settings: SimulateSettings) -> None:
    """Raises an `InputError` if the settings do not suit the geometry or each other."""
    preset = chosen_preset(geometry, settings)
    if settings.hepmc and (
        preset.interval or settings.particle or settings.momentum or settings.tracks
    ):
        raise InputError("the events of a HepMC file make no time slices, and take no gun")


def simulate(
    request: tuple[IntArray, GeneratedEvents | None], geometry: Geometry, settings: SimulateSettings
) -> Events:
    """Simulates the entries of some numbers. Each depends on its number and the seed alone.

    `request` holds those numbers, and the particles that a generator has made for them, if any.
    The particles are generated for the nominal geometry, but cross the misaligned one.
    """
    numbers, generated = request
    tables = geometry.derived(tables_for_preset, settings)
    true_geometry = geometry.derived(misalign_geometry, settings.misalign)
    preset = geometry.derived(chosen_preset, settings)
    primaries = particles_per_event(geometry, settings) * len(numbers)
    if generated is not None:
        tables = tables_for_generated(geometry, settings, generated)
        primaries = len(generated.particles)
    capacity = int(ROWS_PER_PARTICLE * (primaries + SPARE_PARTICLES))

    detector = true_geometry.detector_with_lines
    if preset.start_time or preset.interval:
        collisions = draw_collisions(numbers, preset, settings.seed)
        events = simulate_events(detector, tables, collisions["event_number"], capacity)
        events = merge_into_entries(events, collisions, len(numbers))
    else:
        events = simulate_events(detector, tables, numbers, capacity)
    return new_events(
        numbers,
        hit=read_out(true_geometry, events.hits, events.hit_offsets, settings.ideal),
        mc=_particle_table(events, tables),
        mchit=_crossing_table(events, true_geometry),
    )


def _particle_table(events: SimulatedEvents, tables: SimulationTables) -> Table:
    """Returns the table `mc`, of the true particles at their birth."""
    particles = events.particles
    masses = {"mass": tables.types["mass"][particles["type_index"]]} if tables.has_generated else {}
    return events.particle_offsets, {
        "pdg": tables.types["pdg"][particles["type_index"]].astype(np.int32),
        "q": tables.types["charge"][particles["type_index"]].astype(np.int32),
        "parent": particles["parent"].astype(np.int32),
        **dict(zip(POSITION, particles["position"].T)),
        "t": particles["t"],
        **dict(zip(MOMENTUM, particles["momentum"].T)),
        **masses,
    }


def _crossing_table(events: SimulatedEvents, geometry: Geometry) -> Table:
    """Returns the table `mchit`, of the true crossings of sensors."""
    crossings = events.crossings
    return events.crossing_offsets, {
        "mc": crossings["mc"].astype(np.int32),
        "plane": geometry.planes["id"][crossings["plane"]],
        **dict(zip(PARAMETER_NAMES, crossings["parameters"].T)),
        "dir": crossings["w_sign"].astype(np.int32),
        "t": crossings["t"],
    }
