"""Simulates what the electronics make of all the hits of an entry.

Hits are rounded to their strips and sorted. A channel loses the hits within its dead time, and
double-sided strips make ghosts. The ideal mode only sorts. The result has the columns that the
detector's sensors would write.
"""

import numpy as np

from trackreco.event_model.events import Table
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors import double_ended_strips
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE, Plane
from trackreco.numerics.arrays import Array, BoolArray, IntArray
from trackreco.numerics.jagged import NONE, offsets_from_parents, parents_from_offsets
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, as_records, collect_records
from trackreco.simulation.ghosts import add_ghosts
from trackreco.simulation.sensor_response import DEAD_TIME, SimulatedHit

ROWS_PER_REAL_HIT = 3  # A first guess at the room for the hits together with their ghosts.


def read_out(
    geometry: Geometry, hits: RecordArray[SimulatedHit], offsets: IntArray, ideal: bool
) -> Table:
    """Returns the table `hit`, from the simulated hits and the offsets of their entries."""
    planes = geometry.planes
    if not ideal and geometry.has(SensorKind.DOUBLE_ENDED):
        _round_to_strips(planes, hits)
    hits = _sorted_hits(hits, offsets)
    if not ideal:
        for kind in filter(geometry.has, DEAD_TIME):
            survives = _survives_dead_time(planes, kind, hits, offsets)
            if kind == SensorKind.DOUBLE_ENDED:
                _merge_on_strips(planes, hits, survives)
            hits, offsets = (
                hits[survives],
                offsets_from_parents(parents_from_offsets(offsets)[survives], len(offsets) - 1),
            )
        if geometry.has(SensorKind.DOUBLE_STRIP):
            hits, offsets = _with_ghosts(planes, hits, offsets)
    return offsets, _hit_columns(planes, hits)


def _strip_planes(planes: RecordArray[Plane], indices: IntArray) -> RecordArray[Plane]:
    """Returns the planes of these indices, with just the fields that double-ended strips need."""
    return as_records(Plane, np.asarray(planes)[double_ended_strips.STRIP_FIELDS][indices])


def _round_to_strips(planes: RecordArray[Plane], hits: RecordArray[SimulatedHit]) -> None:
    """Moves the u of each hit on a double-ended strip to the centre of that strip."""
    on_strip = planes["kind"][hits["plane"]] == SensorKind.DOUBLE_ENDED
    own_planes = _strip_planes(planes, hits["plane"][on_strip])
    strips = double_ended_strips.strip_at(own_planes, hits["u"][on_strip])
    hits["u"][on_strip] = double_ended_strips.strip_centre(own_planes, strips)


def _with_ghosts(
    planes: RecordArray[Plane], hits: RecordArray[SimulatedHit], offsets: IntArray
) -> tuple[RecordArray[SimulatedHit], IntArray]:
    """Returns sorted hits together with their ghosts, sorted again, and the new offsets."""
    all_offsets = np.zeros_like(offsets)
    all_hits = collect_records(
        SimulatedHit,
        ROWS_PER_REAL_HIT * len(hits),
        lambda out: add_ghosts(planes, hits, offsets, out, all_offsets),
    )
    return _sorted_hits(all_hits, all_offsets), all_offsets


@routine
def _sort_key(hits: RecordArray[SimulatedHit], index: int) -> tuple[float, float, int]:
    """Returns the key by which the hits of one plane are sorted: u, arrival, and then index.

    The arrival orders the signals of one channel. It is the drift distance in mm if the sensor
    gives one, or else the time in ns. A plane has one kind of sensor, so the units never mix.
    """
    hit = hits[index]
    arrival = hit.t if np.isnan(hit.drift) else hit.drift
    # A hit with neither has NaN, which equals nothing. Infinity ties, so that the index decides.
    return hit.u, np.inf if np.isnan(arrival) else arrival, index


@routine
def _shell_sort(hits: RecordArray[SimulatedHit], order: IntArray) -> None:
    """Sorts these indices of hits in place, by `_sort_key`.

    It is Shell's sort, since a kernel cannot allocate: insertion sorts of the elements that are
    `gap` apart, for ever smaller gaps.
    """
    gap = len(order)
    while gap > 1:
        # The gap shrinks to 3/10, and `| 1` raises an even one by 1. So it is never 0 and ends at
        # 1, and the elements at even and odd places are compared before that last round.
        gap = ((gap * 3) // 10) | 1
        for i in range(gap, len(order)):
            index, place = order[i], i
            while place >= gap and _sort_key(hits, index) < _sort_key(hits, order[place - gap]):
                order[place] = order[place - gap]
                place -= gap
            order[place] = index


@kernel
def _sort_within_groups(hits: RecordArray[SimulatedHit], order: IntArray, groups: IntArray) -> None:
    """Sorts the hits of each group by u and then by arrival, by rearranging `order` in place.

    `groups[i]` is the group of `hits[i]`. `order` holds indices into both, and must already be
    sorted by group, so that each group is one stretch of it.
    """
    first = 0
    for stop in range(1, len(order) + 1):
        if stop == len(order) or groups[order[stop]] != groups[order[first]]:
            _shell_sort(hits, order[first:stop])
            first = stop


def _sorted_hits(hits: RecordArray[SimulatedHit], offsets: IntArray) -> RecordArray[SimulatedHit]:
    """Sorts the hits of each entry by plane, u and arrival, so that the order hides the truth."""
    # One integer sorts by both: the entry is in its upper 32 bits, and the plane in the lower.
    entry_and_plane = (parents_from_offsets(offsets) << 32) + hits["plane"]
    order = np.argsort(entry_and_plane)
    _sort_within_groups(hits, order, entry_and_plane)
    return as_records(SimulatedHit, hits.take(order))


def _survives_dead_time(
    planes: RecordArray[Plane], kind: SensorKind, hits: RecordArray[SimulatedHit], offsets: IntArray
) -> BoolArray:
    """Returns which of the sorted hits survive the dead time of the sensors of this kind.

    A hit survives if it is the first of its channel, or comes long enough after the previous one,
    even if that is lost too. A channel is one u of one plane. Without times, it keeps one hit.
    """
    survives = planes["kind"][hits["plane"]] != kind
    for channel_key in parents_from_offsets(offsets), hits["plane"], hits["u"]:
        survives |= np.diff(channel_key, prepend=np.inf) != 0
    return np.array(survives | (np.diff(hits["t"], prepend=np.nan) > DEAD_TIME[kind]))


def _merge_on_strips(
    planes: RecordArray[Plane], hits: RecordArray[SimulatedHit], survives: BoolArray
) -> None:
    """Merges each hit that a double-ended strip loses into the surviving hit before it.

    The amplitudes add, and each end reports its earliest signal. If one of those is that of a lost
    hit, the merged hit is a ghost.
    """
    lost = np.flatnonzero(~survives)
    # The running count of survivors, less 1, numbers the last survivor before each lost hit.
    survivor_of_lost = np.flatnonzero(survives)[np.cumsum(survives)[~survives] - 1]
    merged, group = np.unique(survivor_of_lost, return_inverse=True)
    own_planes = _strip_planes(planes, hits["plane"][merged])
    own_times = np.transpose(
        double_ended_strips.end_times(own_planes, hits["v"][merged], hits["t"][merged])
    )
    lost_times = np.transpose(
        double_ended_strips.end_times(own_planes[group], hits["v"][lost], hits["t"][lost])
    )
    earliest = own_times.copy()
    np.minimum.at(earliest, group, lost_times)
    hits["v"][merged], hits["t"][merged] = double_ended_strips.from_end_times(
        own_planes, *earliest.T
    )
    np.add.at(hits["amp"], survivor_of_lost, hits["amp"][lost])
    ghosts = merged[(earliest < own_times).any(axis=1)]
    hits["mc"][ghosts] = hits["mchit"][ghosts] = NONE


def _hit_columns(planes: RecordArray[Plane], hits: RecordArray[SimulatedHit]) -> dict[str, Array]:
    """Returns the columns of the table `hit`. A column exists only if some sensor measures it."""
    kinds, plane = planes["kind"], hits["plane"]
    is_double_ended, has_drift_time = (
        kinds == SensorKind.DOUBLE_ENDED,
        planes["drift_table"] != NO_DRIFT_TABLE,
    )
    has_v = ((planes["coordinates"] == 2) | (kinds == SensorKind.CALORIMETER)) & ~is_double_ended
    on_strip = is_double_ended[plane]
    t = hits["t"] + planes["time_offset"][plane]

    columns = {"plane": planes["id"][plane], "u": hits["u"]}
    if has_v.any():
        columns["v"] = np.where(has_v[plane], hits["v"], np.where(on_strip, np.nan, 0.0))
    if planes["sigma_t"][~is_double_ended].any() or has_drift_time.any():
        columns["t"] = np.where(on_strip, np.nan, t)
    if is_double_ended.any():
        own_planes = _strip_planes(planes, plane[on_strip])
        columns["strip"] = np.full(len(hits), NONE, np.int32)
        columns["strip"][on_strip] = double_ended_strips.strip_at(own_planes, hits["u"][on_strip])
        times = np.full((2, len(hits)), np.nan)
        times[:, on_strip] = double_ended_strips.end_times(
            own_planes, hits["v"][on_strip], t[on_strip]
        )
        columns |= dict(zip(double_ended_strips.END_TIME_BRANCHES, times))
    if (DRIFTS[kinds] & ~has_drift_time).any():
        columns["drift"] = hits["drift"]
    if planes["amp_variance"].any():
        columns["amp"] = hits["amp"]
    return columns | {name: hits[name].astype(np.int32) for name in ("mc", "mchit")}
