"""Estimates when each event in drift chambers began, from the edge of its drift-time spectrum.

A track that passes right by a wire has no drift time. So once the times of flight and of the
signals are subtracted, the spectrum of an event's times begins at its t0. The spectrum is about
flat there, and a line through two of its early quantiles leads back to that edge.

The constants are empirical.
"""

import numpy as np

from trackreco.core.indices import V
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.hits import Hits, global_positions
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import lexicographic_keys, offsets_from_parents, parents_from_offsets

EARLY, LATER = 0.05, 0.3  # The quantiles through which the line is drawn.
TYPICAL_SLOWNESS = 1.3 / SPEED_OF_LIGHT  # [ns/mm] It is assumed for the times of flight.
MIN_T0_ERROR = 1.0  # [ns] Slow particles and long wires smear the edge by so much.
MIN_DRIFT_TIMES = 6  # An event with fewer starts at 0.
RISE_WINDOW = 0.3  # The window of `steepest_rise`, over the longest drift time.
SIGNIFICANCE = 3.0  # [errors] An edge that is so far from 0 is clearly not there.


def estimate_event_t0(
    geometry: Geometry, hits: Hits, offsets: IntArray, is_unknown: bool
) -> FloatArray:
    """Returns the t0 of each event in ns. Unless it `is_unknown`, it is 0 if the hits allow that.

    The error is that of the quantile EARLY among n times, w √(EARLY / n), with MIN_T0_ERROR added
    in quadrature. Here w is the width of a flat spectrum with the same quantiles EARLY and
    1 − LATER.
    """
    event_t0 = np.zeros(len(offsets) - 1)
    times, offsets = _sorted_drift_times(geometry, hits, offsets)
    events = np.flatnonzero(np.diff(offsets) >= MIN_DRIFT_TIMES)
    if len(events) == 0:
        return event_t0
    counts = np.diff(offsets)[events]

    def quantile(fraction: float) -> FloatArray:
        """Returns this quantile of the times of each event."""
        # Of n sorted times, that of index i is on average the quantile (i + 1)/(n + 1).
        places = offsets[events] + (fraction * (counts + 1) - 1).clip(0)
        return np.array(np.interp(places, np.arange(len(times)), times))

    early, later, latest = quantile(EARLY), quantile(LATER), quantile(1 - LATER)
    # The line through both quantiles is followed back to the quantile 0.
    edge = early - (later - early) * EARLY / (LATER - EARLY)
    width = (latest - early) / (1 - LATER - EARLY)
    error = np.hypot(width * np.sqrt(EARLY / counts), MIN_T0_ERROR)
    event_t0[events] = edge * (is_unknown | (np.abs(edge) > SIGNIFICANCE * error))
    return event_t0


def steepest_rise(geometry: Geometry, hits: Hits, offsets: IntArray) -> FloatArray:
    """Returns the time at which the rate of each event's drift times rises most, or 0 without any.

    That is a rougher t0 than the edge. But it holds among background hits at all times, which hide
    the edge. The rise at a hit is the number of hits in a window after it, less that before it.
    """
    times, offsets = _sorted_drift_times(geometry, hits, offsets)
    event, window = (
        parents_from_offsets(offsets),
        RISE_WINDOW * geometry.drift_tables["times"].max(),
    )
    keys = lexicographic_keys(event, times)
    before, after = (
        np.searchsorted(keys, lexicographic_keys(event, times + shift))
        for shift in (-window, window)
    )
    order = np.lexsort((2 * np.arange(len(times)) - before - after, event))
    event_t0, has_times = np.zeros(len(offsets) - 1), np.diff(offsets) > 0
    event_t0[has_times] = times[order[offsets[:-1][has_times]]]
    return event_t0


def _sorted_drift_times(
    geometry: Geometry, hits: Hits, offsets: IntArray
) -> tuple[FloatArray, IntArray]:
    """Returns t0 plus the drift time of each timed wire hit, sorted by event and then by value.

    A typical time of flight and a typical time along the wire are subtracted from the hit's time.
    The second result is the offsets of the events.
    """
    planes = geometry.planes
    is_timed = (planes["drift_table"][hits.plane] != NO_DRIFT_TABLE) & np.isnan(hits.drift)
    timed, event = hits.select(is_timed), parents_from_offsets(offsets)[is_timed]
    distance = np.linalg.norm(global_positions(timed, planes) - geometry.source, axis=1)
    along_wire = (planes["half_size"][:, V] / planes["signal_speed"])[timed.plane] / 2
    times = timed.t - distance * TYPICAL_SLOWNESS - along_wire
    return times[np.lexsort((times, event))], offsets_from_parents(event, len(offsets) - 1)
