"""Keeps the linearisation of each track of an event, so that it is transported only when needed."""

import numpy as np

from trackreco.event_model.track_table import FittedTrack
from trackreco.geometry.detector import Detector
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Int32, Record
from trackreco.vertexing.linearisation.linearised_track import (
    LinearisedTrack,
    distance_from_plane,
    linearise_at,
)

ANY_DISTANCE = np.inf  # With this `max_distance`, a track is linearised only if it was never tried.


class VertexTrackInfo(Record):
    """What the search for primary vertices has worked out about one track."""

    linearised: LinearisedTrack  # Its latest linearisation.
    is_tried: Int32  # Whether a linearisation has been attempted in this event.
    is_linearised: Int32  # Whether the latest attempt succeeded.
    is_seed: Int32  # Whether the track takes part in the search for the next seed.
    is_taken: Int32  # Whether a vertex that was found earlier has claimed it.
    beam_position: float  # [mm] Where along the beam line it starts.
    beam_variance: float  # [mm²] The variance of that. If infinite, the track seeds no vertex.


@routine
def ensure_linearised(
    detector: Detector,
    track: FittedTrack,
    info: VertexTrackInfo,
    point: Vector,
    max_distance: float,
) -> bool:
    """Linearises a track at a point, unless its plane already lies within `max_distance` of it.

    The distance counts along the track. It updates `info`, and returns whether the track has a
    valid linearisation. A bad track never has one.
    """
    if track.is_good and (
        not info.is_tried or abs(distance_from_plane(info.linearised, point)) > max_distance
    ):
        info.is_linearised = linearise_at(detector, track, point, info.linearised)
        info.is_tried = True
        if not info.is_linearised:
            # Keep the point of the failure, so that it is tried again only for one somewhere else.
            store(info.linearised.centre, point)
    return bool(info.is_linearised)
