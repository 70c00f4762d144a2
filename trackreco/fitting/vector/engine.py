"""The vector engine: seeds and filters a batch of tracks at a time, one in each lane."""

import numpy as np

from trackreco.algebra import Real, Vector, where
from trackreco.detector.planes import contains, to_global, to_local
from trackreco.fitting.tables import Fits, Hypothesis, Tracks
from trackreco.fitting.vector import filtering, seeds
from trackreco.fitting.vector import walk as walking
from trackreco.fitting.vector.filtering import Filter
from trackreco.fitting.vector.layout import Layout
from trackreco.fitting.vector.polynomials import field_from
from trackreco.fitting.vector.slots import (
    OUTCOME,
    empty_slots,
    expect,
    has_hit,
    pack,
    set_plane,
    unpack,
)
from trackreco.fitting.vector.walk import STEP, Rates, Walk
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, kernel, records, routine
from trackreco.lanes import WIDTH, positive
from trackreco.particles import Species

MOST_PASSES = 4


@formula
def _put(slot: Record) -> Vector:
    return to_global(slot, slot.hit[0], slot.hit[1])


@formula
def _constant(polynomial: Record, like: Vector) -> Vector:
    return polynomial.coefficients[0]


@routine
def _field(layout: Layout, polynomial: Record, point: Vector) -> Vector:
    return _constant(polynomial, point) if layout.constant else field_from(polynomial, point)


@formula
def _within(head: Record, k: Real) -> Real:
    return where((head.first <= k) & (head.last >= k), 1.0, 0.0)


@routine
def _locate(layout: Layout, k: int, slot: Record) -> None:
    point, station = _put(slot), layout.stations[k]
    store(slot.point, point)
    store(slot.b, _field(layout, station.field, point))


@formula
def _z_of_last(head: Record, k: Real, z: Real, so_far: Real) -> Real:
    return where(head.last >= k, z, so_far)


@formula
def _depth_of(head: Record, last_z: Real) -> Real:
    return last_z - head.point[2]


@formula
def _field_of_first(head: Record, slot: Record, k: Real) -> Vector:
    return where(head.first >= k, slot.b, head.b)


@formula
def _weights(slot: Record, misalignment: Real) -> Vector:
    return where(slot.crossed > 0, 1 / (slot.sigma**2 + misalignment), np.zeros(2))


@routine
def _seed(layout: Layout, hypothesis: Hypothesis, misalignment: float, slots: Array) -> Vector:
    head = slots[-1]
    store(head.point, _put(head))
    sweep, last_z = seeds.begin_sweep(head), load(head.last)
    for k, station in enumerate(layout.stations):
        last_z = _z_of_last(head, k, station.z, last_z)
    store(head.depth, _depth_of(head, last_z))
    for k in range(len(layout.stations)):
        slot = slots[k]
        store(slot.crossed, has_hit(slot))
        store(slot.weight, _weights(slot, misalignment))
        store(slot.active, _within(head, k))
        _locate(layout, k, slot)
        store(head.b, _field_of_first(head, slot, k))
        sweep = seeds.sweep_over(sweep, slot, head)
    return seeds.seed_of(sweep, hypothesis)


@formula
def _on_plane(plane: Record, point: Vector, direction: Vector) -> Vector:
    local, slopes = to_local(plane, point), plane.axes @ direction
    return local[:2] - slopes[:2] * (local[2] / slopes[2])


@formula
def _is_hole(slot: Record) -> Real:
    return where(slot.weight[0] > 0, 0.0, slot.active)


@routine
def _fill_holes(layout: Layout, k: int, slot: Record) -> None:
    """Gives each track that has no hit here the plane that it crosses, for the material."""
    station, at, to = layout.stations[k], slot.point, slot.direction
    for lane in range(WIDTH):
        if slot.active[lane] and slot.weight[0, lane] == 0:
            point = at[0, lane], at[1, lane], at[2, lane]
            direction = to[0, lane], to[1, lane], to[2, lane]
            for index in layout.members[station.first : station.stop]:
                u, v = _on_plane(layout.planes[index], point, direction)
                crossed = contains(layout.planes[index], u, v)
                if crossed:
                    break
            set_plane(slot, lane, layout.planes, index)
            slot.hit[0, lane], slot.hit[1, lane], slot.crossed[lane] = u, v, crossed


@routine
def _current(rates: Rates, walk: Walk, substance: Record, species: Species) -> Rates:
    if positive(walking.is_stale(rates, walk)):
        return walking.renewed(rates, walk, substance, species)
    return rates


@routine
def _to_station(
    layout: Layout, species: Species, k: int, slot: Record, step: Record, walk: Walk, rates: Rates
) -> tuple[Walk, Rates]:
    """The rates are those of the medium."""
    station, medium = layout.stations[k], layout.world[0].medium
    if positive(_is_hole(slot)):
        point, direction = walking.ahead(walk, station.z)
        store(slot.point, point)
        store(slot.direction, direction)
        _fill_holes(layout, k, slot)
        _locate(layout, k, slot)
    b = _field(layout, station.field_before, walking.half_way(walk, slot))
    back, h, path = walking.gap_length(walk, slot)
    if medium.xi > 0:
        rates = _current(rates, walk, medium, species)
        walk, half = walking.half_gap(walk, rates, back, path, station.share)
        store(step.entering, half)
    walk, gap = walking.to_station(walk, slot, b, layout.extrapolator)
    store(step, gap)
    if medium.xi > 0:
        walk, half = walking.half_gap(walk, rates, h, path, station.share)
        store(step.leaving, half)
    return walk, rates


@routine
def _walk(layout: Layout, species: Species, slots: Array, steps: Array, seed: Vector) -> Real:
    """Fills the steps, and returns the doubt."""
    head, medium = slots[-1], layout.world[0].medium
    walk = walking.begin_walk(seed, head)
    in_planes = walking.rates_in(layout.stations[0].material, species, seed[2])
    in_medium = walking.rates_in(medium, species, seed[2]) if medium.xi > 0 else in_planes
    for k in range(len(layout.stations)):
        station, slot, step = layout.stations[k], slots[k], steps[k]
        if k > 0:
            walk, in_medium = _to_station(layout, species, k, slot, step, walk, in_medium)
        walk, correction = walking.onto_hit(walk, slot, head)
        store(step, correction)
        if station.new_material:
            in_planes = walking.rates_in(station.material, species, walk.state[4])
        in_planes = _current(in_planes, walk, station.material, species)
        walk, slab = walking.cross_plane(walk, slot, in_planes, k, head)
        store(step.plane, slab)
    return walk.doubt


@routine
def _filter(has_medium: bool, slots: Array, steps: Array) -> Filter:
    f = filtering.with_hit(filtering.begin_filter(slots[0]), slots[-2], steps[-1])
    for k in range(len(steps) - 1, 0, -1):
        f = filtering.before_correction(f, steps[k])
        if has_medium:
            f = filtering.before_half_gap(f, steps[k].leaving)
        f = filtering.before_gap(f, steps[k])
        if has_medium:
            f = filtering.before_half_gap(f, steps[k].entering)
        f = filtering.with_hit(filtering.before_plane(f, steps[k - 1]), slots[k - 1], steps[k - 1])
    return f


@formula
def _is_unsettled(outcome: Record, head: Record) -> Real:
    return where(head.last > 0, 1 - outcome.settled, 0.0)


@routine
def fit_packed(
    layout: Layout,
    hypothesis: Hypothesis,
    misalignment: float,
    slots: Array,
    steps: Array,
    outcome: Record,
) -> None:
    head, seed = slots[-1], _seed(layout, hypothesis, misalignment, slots)
    for _ in range(MOST_PASSES):
        doubt = _walk(layout, hypothesis.species, slots, steps, seed)
        f = _filter(layout.world[0].medium.xi > 0, slots, steps)
        result = filtering.conclude(f, doubt, seed, head, hypothesis, layout.field_error)
        store(outcome, result)
        seed = result.seed
        if not positive(_is_unsettled(outcome, head)):
            break


@kernel
def fit_batches(
    layout: Layout, tracks: Tracks, hypothesis: Hypothesis, chosen: Array,
    slots: Array, steps: Array, fits: Fits,
) -> None:  # fmt: skip
    outcome = scratch(OUTCOME)  # which also aligns the stack, where lanes spill
    for start in range(0, len(chosen), WIDTH):
        batch = chosen[start : start + WIDTH]
        pack(layout, tracks, batch, slots)
        expect(fits, batch)
        fit_packed(layout, hypothesis, tracks.hits.misalignment, slots, steps, outcome)
        unpack(tracks, batch, slots[-1], outcome, 4 if hypothesis.stated_qop else 5, fits)


def fit_vector(
    layout: Layout, tracks: Tracks, hypothesis: Hypothesis, chosen: Array, fits: Fits
) -> None:
    """Fits those of the `chosen` tracks that it can fit accurately. The rest stay DECLINED."""
    if len(chosen):
        room = empty_slots(layout), records(STEP, len(layout.stations))
        fit_batches(layout, tracks, hypothesis, chosen, *room, fits)
