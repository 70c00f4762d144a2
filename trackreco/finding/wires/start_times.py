"""When each event in drift chambers began, from the edge of its spectrum of drift times."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions
from trackreco.detector.planes import NO_RELATION
from trackreco.events import grouped, owners_of
from trackreco.jit import Array
from trackreco.units import SPEED_OF_LIGHT

EARLY, LATER = 0.05, 0.3  # quantiles, through which a line leads to the edge
USUAL_SLOWNESS = 1.3 / SPEED_OF_LIGHT
LEAST_ERROR = 1.0  # ns; slow particles and long wires blur the edge
FEWEST_HITS = 6
CLEARLY = 3.0  # σ


def start_times(geometry: Geometry, hits: Hits, offsets: Array, is_unknown: bool) -> Array:
    """Unless it `is_unknown`, an event starts at 0 if its hits allow that."""
    planes = geometry.planes
    drifts = (planes["relation"][hits.plane] != NO_RELATION) & np.isnan(hits.drift)
    own, event, starts = hits.only(drifts), owners_of(offsets)[drifts], np.zeros(len(offsets) - 1)
    flight = np.linalg.norm(positions(own, planes) - geometry.source, axis=1) * USUAL_SLOWNESS
    times = own.t - flight - (planes["half"][:, 1] / planes["signal_speed"])[own.plane] / 2
    times, offsets = times[np.lexsort((times, event))], grouped(event, len(starts))
    chosen = np.flatnonzero(np.diff(offsets) >= FEWEST_HITS)
    if len(chosen) == 0:
        return starts
    counts = np.diff(offsets)[chosen]
    early, later, latest = (
        np.interp(
            offsets[chosen] + (share * (counts + 1) - 1).clip(0), np.arange(len(times)), times
        )
        for share in (EARLY, LATER, 1 - LATER)
    )
    edge = early - (later - early) * EARLY / (LATER - EARLY)
    error = np.hypot((latest - early) / (1 - LATER - EARLY) * np.sqrt(EARLY / counts), LEAST_ERROR)
    starts[chosen] = edge * (is_unknown | (np.abs(edge) > CLEARLY * error))
    return starts
