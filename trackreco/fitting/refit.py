"""Fits some tracks of fitted events again, as another particle."""

import numpy as np

from trackreco.core.particles import Particle
from trackreco.event_model.events import Collection, Events, with_branches, without_collections_from
from trackreco.event_model.track_table import FittedTrack, read_fitted_tracks, read_track_hits
from trackreco.fitting.settings import NO_EXTRA_OUTPUT, FitSettings
from trackreco.fitting.stage import fit
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray
from trackreco.numerics.jagged import offsets_from_counts, parents_from_offsets
from trackreco.numerics.records import RecordArray


def has_hits(events: Events) -> bool:
    """Returns whether the events have the hits of their tracks, which a refit needs."""
    return {"hit_plane", "hit_u", "trackhit_hit", "trackhit_track"} <= set(events.fields)


def refit_tracks(
    events: Events,
    geometry: Geometry,
    settings: FitSettings,
    particle: Particle,
    chosen: BoolArray,
    skipped: int = 0,
) -> RecordArray[FittedTrack]:
    """Returns the `chosen` tracks, fitted as this particle without their first `skipped` hits."""
    tracks, hits = Collection(events, "track"), Collection(events, "hit")
    track_hits = read_track_hits(events)
    chosen_before = offsets_from_counts(chosen)  # For a chosen track, that is its new row.
    offsets, owners = chosen_before[tracks.offsets], parents_from_offsets(track_hits.offsets)
    is_kept = chosen[owners] & (np.arange(len(owners)) >= track_hits.offsets[owners] + skipped)
    track_columns = {
        name: tracks.integers(name)[chosen] for name in ("status", "origin") if name in tracks
    }
    track_hit_columns = {
        "track": (chosen_before[:-1] - offsets[tracks.event])[owners[is_kept]],
        "hit": hits.local(track_hits.hit_rows[is_kept]),
    }
    selection = with_branches(
        without_collections_from(events, "track"),
        track=(offsets, track_columns),
        trackhit=(
            offsets_from_counts(is_kept)[track_hits.offsets[tracks.offsets]],
            track_hit_columns,
        ),
    )
    settings = settings.model_copy(update={**NO_EXTRA_OUTPUT, "particle": (str(particle.pdg),)})
    return read_fitted_tracks(Collection(fit(selection, geometry, settings), "track"), geometry)
