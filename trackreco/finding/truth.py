"""`--method truth`: a track for the first leg of each simulated particle."""

import numpy as np

from trackreco.detector.hits import Hits, positions
from trackreco.fitting.truth import Truth
from trackreco.jit import Array


def true_tracks(truth: Truth, hits: Hits, min_hits: int) -> tuple[Array, Array, Array]:
    """Returns each track's event, its number of hits, and all their hits in order.

    A particle with fewer coordinates than a fit has parameters makes no track.
    """
    real, geometry = np.flatnonzero(truth.first_leg_hits), truth.geometry
    counts = np.bincount(truth.makers[real], minlength=truth.count)
    coordinates = geometry.planes["coordinates"][hits.plane[real]]
    measured = np.bincount(truth.makers[real], coordinates, truth.count)
    kept = (measured >= geometry.parameters) & (counts >= min_hits)
    real = real[kept[truth.makers[real]]]
    members = real[np.lexsort((hits.plane[real], _progress(truth, hits, real), truth.makers[real]))]
    return truth.hits.event[members[np.cumsum(counts[kept]) - 1]], counts[kept], members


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
