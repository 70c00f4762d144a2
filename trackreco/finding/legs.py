"""Cuts a looper into its legs, each of which ends where the particle is furthest from the axis.

A fit through many turns gains little and may fail, so each leg is a track of its own. The legs keep
the particle's direction of flight, and so its charge, and each names the first.
"""

import numpy as np

from trackreco.event_model.hits import Hits, global_positions
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import offsets_from_counts
from trackreco.numerics.jit import kernel

# The numbers below are empirical.
MIN_SWING = 0.15  # A track has turned back once it is nearer to the axis by this share.
MIN_LEG_COORDINATES = 8  # A part that measures fewer is not cut off.


def split_into_legs(
    geometry: Geometry, hits: Hits, tracks: ProtoTracks
) -> tuple[ProtoTracks, IntArray]:
    """Returns the tracks with each looper cut into legs, and for each track its first leg.

    The axis runs through the source, along the field there. Tracks cannot loop through a stack.
    """
    b_field = geometry.field(geometry.source)
    if geometry.stack or not b_field.any():
        return tracks, np.arange(len(tracks.event))
    own = hits.select(tracks.track_hits)
    offsets = global_positions(own, geometry.planes) - geometry.source
    radii = np.linalg.norm(np.cross(offsets, b_field), axis=1)
    measured = offsets_from_counts(geometry.planes["coordinates"][own.plane])
    starts_leg = np.zeros(len(radii), bool)
    _mark_legs(offsets_from_counts(tracks.hit_counts), radii, measured, starts_leg)
    first_hits = np.flatnonzero(starts_leg)
    track = tracks.track_of_hit[first_hits]
    counts = np.diff(first_hits, append=len(radii))
    legs = tracks._replace(
        event=tracks.event[track], hit_counts=counts, origin_hits=tracks.origin_hits[track]
    )
    return legs, np.searchsorted(track, track)


@kernel
def _mark_legs(
    offsets: IntArray, radii: FloatArray, measured: IntArray, starts_leg: BoolArray
) -> None:
    """Marks the first hit of each leg. `measured` is the running count of the coordinates."""
    for track in range(len(offsets) - 1):
        first, stop = offsets[track], offsets[track + 1]
        starts_leg[first], apex, lowest = True, first, radii[first]
        for hit in range(first, stop):
            if radii[hit] < lowest and lowest > (1 - MIN_SWING) * radii[apex]:
                apex, lowest = hit, radii[hit]  # It is still on its way in.
            apex = hit if radii[hit] > radii[apex] else apex
            if max(radii[hit], lowest) < (1 - MIN_SWING) * radii[apex]:
                cut = apex + 1
                before, after = measured[cut] - measured[first], measured[stop] - measured[cut]
                if min(before, after) >= MIN_LEG_COORDINATES:
                    starts_leg[cut], first = True, cut
                apex, lowest = hit, radii[hit]
