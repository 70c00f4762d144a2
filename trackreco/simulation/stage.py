"""Simulates events."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.planes import NO_RELATION
from trackreco.detector.sensors import Kind
from trackreco.events import MOMENTUM, PARAMETERS, POSITION, Events, grouped, new_events, owners_of
from trackreco.jit import Array, filled
from trackreco.simulation.ghosts import add_ghosts
from trackreco.simulation.misalignment import misaligned
from trackreco.simulation.passage import MCHIT, simulate_events
from trackreco.simulation.presets import SimulateSettings
from trackreco.simulation.production import MC
from trackreco.simulation.recipe import Recipe, make_recipe
from trackreco.simulation.response import HIT

ROWS_PER_PARTICLE = 8  # a first guess at the room that each table needs


def particles_per_event(geometry: Geometry, settings: SimulateSettings) -> float:
    recipe = geometry.derived(make_recipe, settings)
    size = 1 / (1 + recipe.conditions["centrality_power"][0])
    each = recipe.sources["count"].sum() + size * recipe.sources["mean"].sum()
    return float(each * (1 + recipe.conditions["pileup"][0]))


def simulate(numbers: Array, geometry: Geometry, settings: SimulateSettings) -> Events:
    """The events with these numbers. Each depends on its number and the seed alone."""
    recipe, drawn = geometry.derived(make_recipe, settings), geometry
    geometry = drawn.derived(misaligned, settings.misalign)
    planes = geometry.planes
    room = int(ROWS_PER_PARTICLE * (particles_per_event(drawn, settings) * len(numbers) + 100))
    (mc_offsets, mc), (mchit_offsets, mchits), (offsets, hits) = _tables(
        geometry, recipe, numbers, room
    )
    hits = _in_readout_order(hits, offsets)
    if not settings.ideal and geometry.has(Kind.WIRE):
        hits, offsets = _earliest_of_each_cell(hits, offsets, planes)
    if not settings.ideal and geometry.has(Kind.DOUBLE_STRIP):
        real, real_offsets, offsets = hits, offsets, np.zeros_like(offsets)
        hits = filled(
            HIT, 3 * len(real), lambda out: add_ghosts(planes, real, real_offsets, out, offsets)
        )
        hits = _in_readout_order(hits, offsets)

    hit = {"plane": planes["id"][hits["plane"]], "u": hits["u"]}
    if (has_v := ~np.isin(planes["kind"], (Kind.PASSIVE, Kind.STRIP, Kind.WIRE))).any():
        hit["v"] = np.where(has_v[hits["plane"]], hits["v"], 0.0)
    timed = planes["relation"] != NO_RELATION
    if planes["sigma_t"].any() or timed.any():
        hit["t"] = hits["t"]
    if ((planes["kind"] == Kind.WIRE) & ~timed).any():
        hit["drift"] = hits["drift"]
    if planes["amp_variance"].any():
        hit["amp"] = hits["amp"]
    hit |= {name: hits[name].astype(np.int32) for name in ("mc", "mchit")}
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
    return new_events(
        numbers, hit=(offsets, hit), mc=(mc_offsets, particle), mchit=(mchit_offsets, crossing)
    )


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


def _in_readout_order(hits: Array, offsets: Array) -> Array:
    """By plane, u and arrival, so that their order tells nothing of the truth."""
    keys = [hits["u"], hits["plane"], owners_of(offsets)]
    if np.isfinite(arrival := np.where(np.isnan(hits["drift"]), hits["t"], hits["drift"])).any():
        keys.insert(0, arrival)
    return np.array(hits[np.lexsort(keys)], copy=None)


def _earliest_of_each_cell(hits: Array, offsets: Array, planes: Array) -> tuple[Array, Array]:
    event, kept = owners_of(offsets), planes["kind"][hits["plane"]] != Kind.WIRE
    for key in event, hits["plane"], hits["u"]:
        kept |= np.diff(key, prepend=np.inf) != 0
    return hits[kept], grouped(event[kept], len(offsets) - 1)
