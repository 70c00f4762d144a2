"""Fits some tracks of fitted events again, as another particle."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.events import Collection, Events, cleared_from, extended, offsets_of, owners_of
from trackreco.fitting.settings import STATE_ALONE, FitSettings
from trackreco.fitting.stage import fit
from trackreco.fitting.tracks import read_fitted, read_membership
from trackreco.jit import Array
from trackreco.particles import Particle


def has_hits(events: Events) -> bool:
    return {"hit_plane", "hit_u", "trackhit_hit", "trackhit_track"} <= set(events.fields)


def refitted(
    events: Events,
    geometry: Geometry,
    settings: FitSettings,
    particle: Particle,
    chosen: Array,
    skipped: int = 0,
) -> Array:
    """FITTED records for the tracks that the mask has `chosen`, less any `skipped` first hits."""
    rows, hits, links = (
        Collection(events, "track"),
        Collection(events, "hit"),
        read_membership(events),
    )
    before, owners = offsets_of(chosen), owners_of(links.offsets)
    offsets = before[rows.offsets]
    kept = chosen[owners] & (np.arange(len(owners)) >= links.offsets[owners] + skipped)
    tracks = {n: rows.integers(n)[chosen] for n in ("status", "origin") if n in rows}
    members = {
        "track": (before[:-1] - offsets[rows.event])[owners[kept]],
        "hit": hits.local(links.members[kept]),
    }
    some = extended(
        cleared_from(events, "track"),
        track=(offsets, tracks),
        trackhit=(offsets_of(kept)[links.offsets[rows.offsets]], members),
    )
    settings = settings.model_copy(update={**STATE_ALONE, "particle": (str(particle.pdg),)})
    return read_fitted(Collection(fit(some, geometry, settings), "track"), geometry)
