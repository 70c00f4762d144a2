"""The vector engine: seeds and filters a batch of tracks at a time, one in each lane."""

import numpy as np

from trackreco.algebra import Real, Vector, where
from trackreco.detector.planes import contains, to_global, to_local
from trackreco.fitting import stack_filter
from trackreco.fitting.batches import OUTCOME, empty_slots, has_hit, pack, set_plane, unpack
from trackreco.fitting.layout import Layout
from trackreco.fitting.polynomials import field_from
from trackreco.fitting.stack_filter import Rates, Walk
from trackreco.fitting.tables import Fits, Hypothesis, Tracks
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, kernel, routine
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
def _field_of_first(head: Record, slot: Record, k: Real) -> Vector:
    return where(head.first >= k, slot.b, head.b)


@formula
def _weights(slot: Record, misalignment: Real) -> Vector:
    return where(slot.crossed > 0, 1 / (slot.sigma**2 + misalignment), np.zeros(2))


@routine
def _seed(layout: Layout, hypothesis: Hypothesis, misalignment: float, slots: Array) -> Vector:
    head = slots[-1]
    store(head.point, _put(head))
    sweep, last_z = stack_filter.begin_sweep(head), load(head.last)
    for k, station in enumerate(layout.stations):
        last_z = _z_of_last(head, k, station.z, last_z)
    for k in range(len(layout.stations)):
        slot = slots[k]
        store(slot.crossed, has_hit(slot))
        store(slot.weight, _weights(slot, misalignment))
        store(slot.active, _within(head, k))
        _locate(layout, k, slot)
        store(head.b, _field_of_first(head, slot, k))
        sweep = stack_filter.sweep_over(sweep, slot, head, last_z)
    return stack_filter.seed_of(sweep, head, hypothesis)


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
    if positive(stack_filter.is_stale(rates, walk)):
        return stack_filter.renewed(rates, walk, substance, species)
    return rates


@routine
def _filter(layout: Layout, hypothesis: Hypothesis, slots: Array, seed: Vector) -> Walk:
    head, medium, species = slots[-1], layout.world[0].medium, hypothesis.species
    walk = stack_filter.begin_walk(seed, head)
    in_planes = stack_filter.rates_in(layout.stations[0].material, species, seed[4])
    in_medium = stack_filter.rates_in(medium, species, seed[4]) if medium.xi > 0 else in_planes
    for k in range(len(layout.stations)):
        station, slot = layout.stations[k], slots[k]
        if k > 0:
            if positive(_is_hole(slot)):
                point, direction = stack_filter.ahead(walk, station.z)
                store(slot.point, point)
                store(slot.direction, direction)
                _fill_holes(layout, k, slot)
                _locate(layout, k, slot)
            b = _field(layout, station.field_before, stack_filter.half_way(walk, slot))
            h, path = stack_filter.gap_length(walk, slot)
            if medium.xi > 0:
                in_medium = _current(in_medium, walk, medium, species)
                walk = stack_filter.enter_gap(walk, in_medium, h, path, station.share)
            walk = stack_filter.to_station(walk, slot, b, layout.extrapolator)
            if medium.xi > 0:
                walk = stack_filter.leave_gap(walk, in_medium, h, path, station.share)
        walk = stack_filter.measure(walk, slot)
        if k < len(layout.stations) - 1:
            if station.new_material:
                in_planes = stack_filter.rates_in(station.material, species, walk.filter.state[4])
            in_planes = _current(in_planes, walk, station.material, species)
            walk = stack_filter.cross_plane(walk, slot, in_planes, k, head)
    return walk


@formula
def _is_unsettled(outcome: Record, head: Record) -> Real:
    return where(head.last > 0, 1 - outcome.settled, 0.0)


@routine
def fit_packed(
    layout: Layout, hypothesis: Hypothesis, misalignment: float, slots: Array, outcome: Record
) -> None:
    head, seed = slots[-1], _seed(layout, hypothesis, misalignment, slots)
    for _ in range(MOST_PASSES):
        walk = _filter(layout, hypothesis, slots, seed)
        result = stack_filter.conclude(walk, seed, head, hypothesis, layout.field_error)
        store(outcome, result)
        seed = result.seed
        if not positive(_is_unsettled(outcome, head)):
            break


@kernel
def fit_batches(
    layout: Layout, tracks: Tracks, hypothesis: Hypothesis, chosen: Array,
    slots: Array, fits: Fits,
) -> None:  # fmt: skip
    outcome = scratch(OUTCOME)  # which also aligns the stack, where lanes spill
    for start in range(0, len(chosen), WIDTH):
        batch = chosen[start : start + WIDTH]
        pack(layout, tracks, batch, slots)
        fit_packed(layout, hypothesis, tracks.hits.misalignment, slots, outcome)
        unpack(tracks, batch, slots[-1], outcome, 4 if hypothesis.stated_qop else 5, fits)


def fit_vector(
    layout: Layout, tracks: Tracks, hypothesis: Hypothesis, chosen: Array, fits: Fits
) -> None:
    """Fits those of the `chosen` tracks that it can fit accurately. The rest stay DECLINED."""
    if len(chosen):
        fit_batches(layout, tracks, hypothesis, chosen, empty_slots(layout), fits)
