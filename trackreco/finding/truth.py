"""`--method truth`: a track for the first leg of each simulated particle."""

import numpy as np

from trackreco.detector.hits import Hits, positions
from trackreco.detector.sensors import Kind
from trackreco.finding.ckf.layers import find_layers
from trackreco.finding.found import Found
from trackreco.finding.settings import FindSettings
from trackreco.fitting.truth import Truth
from trackreco.jit import Array


def true_tracks(truth: Truth, hits: Hits, settings: FindSettings) -> Found:
    """A particle with fewer coordinates than a fit has parameters makes no track."""
    real, geometry = np.flatnonzero(truth.first_leg_hits), truth.geometry
    counts = np.bincount(truth.makers[real], minlength=truth.count)
    origins, starts = (
        np.full(truth.count, -1),
        np.flatnonzero((truth.kinds == Kind.ORIGIN) & (truth.makers >= 0)),
    )
    origins[truth.makers[starts]] = starts
    coordinates = geometry.planes["coordinates"][hits.plane[real]]
    measured = np.bincount(truth.makers[real], coordinates, truth.count) + (origins >= 0)
    kept = (measured >= geometry.parameters) & (counts >= (settings.fewest_hits or 1))
    kept &= truth.crossed_all(settings.required)
    if any(settings.min_stereo + settings.min_axial):
        stereo = geometry.derived(find_layers).is_stereo[hits.plane[real]]
        for own, least in (
            (stereo | (coordinates == 2), settings.min_stereo),
            (~stereo, settings.min_axial),
        ):
            kept &= np.bincount(truth.makers[real], own, truth.count) >= min(least)
    real = real[kept[truth.makers[real]]]
    order = hits.u[real], hits.plane[real], _progress(truth, hits, real), truth.makers[real]
    members = real[np.lexsort(order)]
    event = truth.hits.event[members[np.cumsum(counts[kept]) - 1]]
    return Found(
        event, counts[kept], members, origins[kept], np.zeros(len(truth.hits.events), bool)
    )


def _progress(truth: Truth, hits: Hits, real: Array) -> Array:
    """What orders the hits of a particle: their true times if they have any, or their places."""
    geometry, links = truth.geometry, truth.crossing_of_hit[real]
    if truth.has_crossings and (links >= 0).all():
        return np.array(truth.crossings.numbers("t")[links].round(9))
    if geometry.stack:
        return np.array(geometry.stack.station_of[hits.plane[real]])
    return np.array(
        np.linalg.norm(positions(hits, geometry.planes)[real] - geometry.source, axis=1)
    )
