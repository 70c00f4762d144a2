"""`--method truth`: a track for each simulated particle."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions
from trackreco.events import Collection
from trackreco.fitting.truth import makers_of
from trackreco.jit import Array


def true_tracks(
    rows: Collection, hits: Hits, geometry: Geometry, min_hits: int
) -> tuple[Array, Array, Array]:
    """Returns each track's event, its number of hits, and all their hits in order.

    A particle with fewer coordinates than a fit has parameters makes no track.
    """
    makers, particles = makers_of(rows)
    real = np.flatnonzero(makers >= 0)
    counts = np.bincount(makers[real], minlength=particles)
    measured = np.bincount(
        makers[real], geometry.planes["coordinates"][hits.plane[real]], particles
    )
    kept = (measured >= geometry.parameters) & (counts >= min_hits)
    real = real[kept[makers[real]]]
    members = real[
        np.lexsort((hits.plane[real], _progress(rows, hits, geometry, real), makers[real]))
    ]
    return rows.event[members[np.cumsum(counts[kept]) - 1]], counts[kept], members


def _progress(rows: Collection, hits: Hits, geometry: Geometry, real: Array) -> Array:
    """What orders the hits of one particle: their true times if there are any, or else their places."""
    crossings = Collection(rows.events, "mchit")
    if "mchit" in rows and "t" in crossings:
        links = rows.links("mchit", crossings, optional=True)[real]
        if (links >= 0).all():
            return np.array(crossings.numbers("t")[links].round(9))
    if geometry.stack:
        return np.array(geometry.stack.station_of[hits.plane[real]])
    return np.array(
        np.linalg.norm(positions(hits, geometry.planes)[real] - geometry.source, axis=1)
    )
