"""Simulates events."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, Events, new_events
from trackreco.jit import Array
from trackreco.simulation.clock import collisions_of, on_clock
from trackreco.simulation.generated import Generated
from trackreco.simulation.misalignment import misaligned
from trackreco.simulation.passage import MCHIT, simulate_events
from trackreco.simulation.presets import SimulateSettings, chosen_preset
from trackreco.simulation.production import MC
from trackreco.simulation.readout import read_out
from trackreco.simulation.recipe import Recipe, make_recipe, with_generated
from trackreco.simulation.response import HIT

ROWS_PER_PARTICLE = 8  # a first guess at the room that each table needs


def particles_per_event(geometry: Geometry, settings: SimulateSettings) -> float:
    recipe = geometry.derived(make_recipe, settings)
    size = 1 / (1 + recipe.conditions["centrality_power"][0])
    each = recipe.sources["count"].sum() + size * recipe.sources["mean"].sum()
    preset = geometry.derived(chosen_preset, settings)
    return float(each * (1 + preset.pileup) * preset.collisions)


def check(geometry: Geometry, settings: SimulateSettings) -> None:
    preset = chosen_preset(geometry, settings)
    if settings.hepmc and (
        preset.interval or settings.particle or settings.momentum or settings.tracks
    ):
        raise InputError("the events of a HepMC file make no time slices, and take no gun")


def simulate(
    wanted: tuple[Array, Generated | None], geometry: Geometry, settings: SimulateSettings
) -> Events:
    """The events with these numbers, and any that a generator has made for them.

    Each depends on its number and the seed alone.
    """
    numbers, generated = wanted
    recipe, drawn = geometry.derived(make_recipe, settings), geometry
    geometry = drawn.derived(misaligned, settings.misalign)
    planes, preset = geometry.planes, drawn.derived(chosen_preset, settings)
    room = int(ROWS_PER_PARTICLE * (particles_per_event(drawn, settings) * len(numbers) + 100))
    if generated:
        recipe = with_generated(drawn, settings, generated)
        room = ROWS_PER_PARTICLE * (len(generated.particles) + 100)
    if preset.start_time or preset.interval:
        collisions = collisions_of(numbers, preset, settings.seed)
        tables = _tables(geometry, recipe, collisions["number"], room)
        tables = on_clock(tables, collisions, len(numbers))
    else:
        tables = _tables(geometry, recipe, numbers, room)
    (mc_offsets, mc), (mchit_offsets, mchits), (offsets, hits) = tables
    hit = read_out(geometry, hits, offsets, settings.ideal)
    particle = {
        "pdg": recipe.kinds["pdg"][mc["kind"]].astype(np.int32),
        "q": recipe.kinds["charge"][mc["kind"]].astype(np.int32),
        "parent": mc["parent"].astype(np.int32),
        **dict(zip(POSITION, mc["position"].T)),
        "t": mc["t"],
        **dict(zip(MOMENTUM, mc["momentum"].T)),
    }
    crossing = {
        "mc": mchits["mc"].astype(np.int32),
        "plane": planes["id"][mchits["plane"]],
        **dict(zip(PARAMETERS, mchits["parameters"].T)),
        "dir": mchits["sense"].astype(np.int32),
        "t": mchits["t"],
    }
    return new_events(numbers, hit=hit, mc=(mc_offsets, particle), mchit=(mchit_offsets, crossing))


def _tables(
    geometry: Geometry, recipe: Recipe, numbers: Array, room: int
) -> list[tuple[Array, Array]]:
    numbers, ends = np.array(numbers, np.int64), np.zeros((len(numbers) + 1, 3), np.int64)
    while True:
        mc, mchits, hits = (np.empty(room, dtype) for dtype in (MC, MCHIT, HIT))
        done = simulate_events(geometry.detector, recipe, numbers, mc, mchits, hits, ends[1:])
        if done == len(numbers):
            return [(np.array(o), rows[: o[-1]]) for o, rows in zip(ends.T, (mc, mchits, hits))]
        needed = ends[done + 1].max() * len(numbers) / (done + 1)
        room = int(min(max(1.4 * needed, 2 * room), 50 * room))
