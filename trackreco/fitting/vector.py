"""The vector engine: packs tracks into lanes, filters them, and unpacks those that it trusts."""

import numpy as np

from trackreco.algebra import Real, Vector, where
from trackreco.detector.hits import variances
from trackreco.detector.planes import contains, to_global, to_local
from trackreco.errors import Status
from trackreco.fitting import stack_filter
from trackreco.fitting.layout import Layout
from trackreco.fitting.polynomials import field_from
from trackreco.fitting.stack_filter import Walk
from trackreco.fitting.tables import Fits, Hypothesis, Tracks, track_numbers
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel, records, routine
from trackreco.lanes import WIDTH, in_lanes
from trackreco.transport.states import State

MOST_PASSES = 4

# One station of a batch. One more slot, the head, repeats the first hit of each track.
SLOT = np.dtype(
    [
        ("plane", "i4", WIDTH),
        in_lanes("centre", 3),
        in_lanes("axes", 3, 3),
        in_lanes("thickness"),
        in_lanes("hit", 2),
        in_lanes("weight", 2),  # 0 at a hole
        in_lanes("crossed"),  # whether the track goes through material here
        in_lanes("active"),  # whether this lies within the track
        in_lanes("point", 3),
        in_lanes("b", 3),
        in_lanes("direction", 3),  # only for finding the plane of a hole
        in_lanes("first"),  # these three only in the head: the track's range of stations
        in_lanes("last"),
        in_lanes("last_z"),
    ]
)
OUTCOME = np.dtype(
    [
        in_lanes("seed", 5),
        in_lanes("settled"),
        in_lanes("doubt"),
        in_lanes("parameters", 5),
        in_lanes("sense"),
        in_lanes("covariance", 5, 5),
        in_lanes("chi2"),
    ]
)


@routine
def _set_plane(slot: Record, lane: int, planes: Array, index: int) -> None:
    slot.plane[lane] = index
    plane = planes[index]
    slot.thickness[lane] = plane.thickness
    for i in range(3):
        slot.centre[i, lane] = plane.centre[i]
        for j in range(3):
            slot.axes[i, j, lane] = plane.axes[i, j]


@formula
def _put(slot: Record) -> Vector:
    return to_global(slot, slot.hit[0], slot.hit[1])


@formula
def _constant(station: Record, slot: Record) -> Vector:
    return station.field.coefficients[0]


@formula
def _within(head: Record, k: Real) -> Real:
    return where((head.first <= k) & (head.last >= k), 1.0, 0.0)


@routine
def _locate(layout: Layout, k: int, slot: Record) -> None:
    point, station = _put(slot), layout.stations[k]
    store(slot.point, point)
    store(slot.b, _constant(station, slot) if layout.uniform else field_from(station.field, point))


@formula
def _field_of_first(head: Record, slot: Record, k: Real) -> Vector:
    return where(head.first >= k, slot.b, head.b)


@routine
def _pack(layout: Layout, tracks: Tracks, batch: Array, slots: Array) -> None:
    """A track that runs against the stack gets no range."""
    hits, head = tracks.hits, slots[-1]
    for slot in slots:
        for lane in range(WIDTH):
            slot.hit[0, lane] = slot.hit[1, lane] = slot.crossed[lane] = 0
            slot.weight[0, lane] = slot.weight[1, lane] = slot.first[lane] = 0
            slot.last[lane] = -1
    for lane in range(len(batch)):
        start, stop = tracks.offsets[batch[lane]], tracks.offsets[batch[lane] + 1]
        last, ordered = -1, stop > start
        for row in range(start, stop):
            hit = tracks.members[row]
            plane = hits.plane[hit]
            k = layout.station_of[plane]
            slot = slots[k]
            if slot.plane[lane] != plane:  # most stations are one plane, and keep it from before
                _set_plane(slot, lane, layout.planes, plane)
            slot.hit[0, lane], slot.hit[1, lane], slot.crossed[lane] = hits.u[hit], hits.v[hit], 1
            slot.weight[0, lane], slot.weight[1, lane] = variances(hits, layout.planes, hit)
            ordered &= k > last
            last = k
        if ordered:
            hit = tracks.members[start]
            first = layout.station_of[hits.plane[hit]]
            if head.plane[lane] != hits.plane[hit]:
                _set_plane(head, lane, layout.planes, hits.plane[hit])
            head.hit[0, lane], head.hit[1, lane] = hits.u[hit], hits.v[hit]
            head.first[lane], head.last[lane], head.last_z[lane] = (
                first,
                last,
                layout.stations[last].z,
            )


@formula
def _weights(slot: Record) -> Vector:
    """Packing leaves the variances in their place, because lanes divide faster."""
    return where(slot.crossed > 0, 1 / slot.weight, np.zeros(2))


@routine
def _seed(layout: Layout, hypothesis: Hypothesis, slots: Array) -> Vector:
    head = slots[-1]
    store(head.point, _put(head))
    sweep = stack_filter.begin_sweep(head)
    for k in range(len(layout.stations)):
        slot = slots[k]
        store(slot.weight, _weights(slot))
        store(slot.active, _within(head, k))
        _locate(layout, k, slot)
        store(head.b, _field_of_first(head, slot, k))
        sweep = stack_filter.sweep_over(sweep, slot, head)
    return stack_filter.seed_of(sweep, head, hypothesis)


@formula
def _on_plane(plane: Record, point: Vector, direction: Vector) -> Vector:
    local, slopes = to_local(plane, point), plane.axes @ direction
    return local[:2] - slopes[:2] * (local[2] / slopes[2])


@routine
def _has_holes(slot: Record) -> bool:
    holes = False
    for lane in range(WIDTH):
        holes |= (slot.active[lane] > 0) & (slot.weight[0, lane] == 0)
    return holes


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
            _set_plane(slot, lane, layout.planes, index)
            slot.hit[0, lane], slot.hit[1, lane], slot.crossed[lane] = u, v, crossed


@routine
def _filter(layout: Layout, hypothesis: Hypothesis, slots: Array, seed: Vector) -> Walk:
    head, medium, species = slots[-1], layout.world[0].medium, hypothesis.species
    walk = stack_filter.begin_walk(seed, head)
    for k in range(len(layout.stations)):
        station, slot = layout.stations[k], slots[k]
        if k > 0:
            if _has_holes(slot):
                point, direction = stack_filter.ahead(walk, station.z)
                store(slot.point, point)
                store(slot.direction, direction)
                _fill_holes(layout, k, slot)
                _locate(layout, k, slot)
            b = load(slot.b)
            if not layout.uniform:
                b = field_from(station.field_before, stack_filter.half_way(walk, slot))
            h, path = stack_filter.gap_length(walk, slot)
            if medium.xi > 0:
                walk = stack_filter.enter_gap(walk, medium, species, h, path)
            walk = stack_filter.to_station(walk, slot, b)
            if medium.xi > 0:
                walk = stack_filter.leave_gap(walk, medium, species, h, path)
        walk = stack_filter.measure(walk, slot)
        if k < len(layout.stations) - 1:
            walk = stack_filter.cross_plane(walk, slot, station.material, species, k, head)
    return walk


@routine
def _lane(field: Array, lane: int) -> Vector:
    return field[0, lane], field[1, lane], field[2, lane], field[3, lane], field[4, lane]


@routine
def _unpack(
    planes: Array, head: Record, outcome: Record, hypothesis: Hypothesis, lane: int
) -> Vector:
    rows = outcome.covariance
    covariance = (
        _lane(rows[0], lane),
        _lane(rows[1], lane),
        _lane(rows[2], lane),
        _lane(rows[3], lane),
        _lane(rows[4], lane),
    )
    state = State(_lane(outcome.parameters, lane), outcome.sense[lane])
    plane, chi2 = planes[head.plane[lane]], outcome.chi2[lane]
    return track_numbers(plane, state, covariance, chi2, hypothesis.species)


@kernel
def fit_batches(
    layout: Layout, planes: Array, tracks: Tracks, hypothesis: Hypothesis, chosen: Array,
    slots: Array, outcomes: Array, fits: Fits,
) -> None:  # fmt: skip
    head, outcome = slots[-1], outcomes[0]
    parameters = 4 if hypothesis.stated_qop else 5
    for start in range(0, len(chosen), WIDTH):
        batch = chosen[start : start + WIDTH]
        _pack(layout, tracks, batch, slots)
        seed = _seed(layout, hypothesis, slots)
        for _ in range(MOST_PASSES):
            walk = _filter(layout, hypothesis, slots, seed)
            result = stack_filter.conclude(walk, seed, head, hypothesis, layout.field_error)
            store(outcome, result)
            seed, waiting = result.seed, False
            for lane in range(len(batch)):
                waiting |= outcome.settled[lane] == 0 and head.last[lane] >= 0
            if not waiting:
                break
        for lane, track in enumerate(batch):
            ndf = 2 * (tracks.offsets[track + 1] - tracks.offsets[track]) - parameters
            if (
                ndf >= 0
                and head.last[lane] >= 0
                and outcome.settled[lane]
                and outcome.doubt[lane] <= 1
            ):
                fits.status[track], fits.ndf[track] = Status.GOOD.value, ndf
                for row, value in enumerate(_unpack(planes, head, outcome, hypothesis, lane)):
                    fits.numbers[row, track] = value


def fit_vector(
    layout: Layout, planes: Array, tracks: Tracks, hypothesis: Hypothesis, chosen: Array, fits: Fits
) -> None:
    """Fits those of the `chosen` tracks that it can fit accurately. The rest stay DECLINED."""
    if len(chosen):
        slots = records(SLOT, len(layout.stations) + 1)
        slots["plane"], slots["axes"] = -1, np.eye(3)[..., None]
        fit_batches(layout, planes, tracks, hypothesis, chosen, slots, records(OUTCOME, 1), fits)
