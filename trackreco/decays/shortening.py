"""A finder may give a charged mother's last hit to a daughter, which draws the vertex onto it."""

import numpy as np

from trackreco.decays.candidates import Candidates
from trackreco.decays.daughters import TrackPool
from trackreco.decays.fits import ChainFit
from trackreco.events import MOMENTUM, POSITION, Collection
from trackreco.jit import Array
from trackreco.kalman.extensions import Estimates, unit_rows
from trackreco.vertexing.secondary import Place, rows_of

AT_PLANE = 3.0  # σ
ITERATIONS = 3


def _starts_at_vertex(tracks: Collection, rows: Array, decays: Estimates, place: Place) -> Array:
    way = unit_rows(tracks.matrix(MOMENTUM)[rows])
    gap = ((tracks.matrix(POSITION)[rows] - decays.state[:, place.vertex]) * way).sum(axis=1)
    spread = decays.errors(way[:, None] @ rows_of(place.vertex, decays.state))[:, 0]
    return np.array(gap < AT_PLANE * spread)


def without_mothers_hits(
    found: Candidates, place: Place, pool: TrackPool, fit: ChainFit
) -> Candidates:
    """A daughter whose first hit is at the vertex loses it, and the vertex is fitted anew."""
    is_changed = np.zeros(len(found.event), bool)
    for k, leaf in enumerate(place.leaves()):
        rows = found.leaves[:, k]
        is_suspect = _starts_at_vertex(pool.rows, rows, found.estimates, place)
        if leaf in place.daughters and is_suspect.any():
            found.tracks[is_suspect, k] = pool.shortened(leaf.particle, rows[is_suspect])
            is_changed |= is_suspect
    if not is_changed.any():
        return found
    some = found.only(is_changed)
    for _ in range(ITERATIONS):
        some = fit.at_vertex(some, place)
        some.own["near"] = np.nan_to_num(some.estimates.state[:, place.vertex])
    found.own["near"][is_changed] = some.own["near"]
    return fit.at_vertex(found, place)
