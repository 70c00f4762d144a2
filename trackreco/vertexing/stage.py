"""Fits the primary vertex of some events."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.events import (
    POSITION,
    Collection,
    Events,
    cleared_from,
    covariance_columns,
    extended,
    grouped,
    offsets_of,
)
from trackreco.fitting.tracks import read_fitted
from trackreco.jit import records
from trackreco.schema import Length, Model, Positive
from trackreco.vertexing.primary import CANDIDATE, VERTEX, fit_vertices


class VertexSettings(Model):
    chi2_cut: Positive[float] = 13.8
    """Between a track and the vertex. The default keeps 99.9 % of tracks with Gaussian errors."""
    search: Positive[Length] | None = None
    """How far from the target to look first. By default from its size, or the detector's."""


def vertex(events: Events, geometry: Geometry, settings: VertexSettings) -> Events:
    rows = Collection(events, "track")
    tracks, counts = read_fitted(rows, geometry), np.diff(rows.offsets)
    search = geometry.detector.world["radius"][0]
    if geometry.target:
        search = 1 + 5 * float(np.linalg.norm(geometry.target_errors, axis=1).max())
    vertices, weights = records(VERTEX, len(events)), np.zeros(len(tracks))
    fit_vertices(
        *(geometry.detector, tracks, rows.offsets, tuple(map(float, geometry.source))),
        *(float(settings.search or search), float(settings.chi2_cut)),
        *(records(CANDIDATE, counts.max(initial=0)), vertices, weights),
    )
    exists = vertices["tracks"] > 0
    vertices, used = vertices[exists], np.flatnonzero((weights > 0) & exists[rows.event])
    terms = vertices["covariance"][:, *np.tril_indices(3)]
    columns = {
        **dict(zip(POSITION, vertices["position"].T)),
        **dict(zip(covariance_columns(POSITION), terms.T)),
        "chi2": vertices["chi2"],
        "ndf": (2 * vertices["tracks"] - 3).astype(np.int32),
        "ntracks": vertices["tracks"].astype(np.int32),
    }
    links = {
        "vertex": np.zeros(len(used), np.int32),
        "track": rows.local(used),
        "weight": weights[used],
    }
    return extended(
        cleared_from(events, "vertex"),
        vertex=(offsets_of(exists), columns),
        vertextrack=(grouped(rows.event[used], len(events)), links),
    )
