"""Proto-tracks: lists of hits that have not been fitted, which is what every finder returns."""

from typing import NamedTuple, Self

import numpy as np

from trackreco.numerics.arrays import BoolArray, IntArray
from trackreco.numerics.jagged import NONE, offsets_from_counts, parents_from_offsets


class ProtoTracks(NamedTuple):
    """The tracks that a finder has found in some events. A hit is a row of its input."""

    event: IntArray  # The event of each track. The tracks are sorted by it.
    hit_counts: IntArray  # How many hits each track has.
    track_hits: IntArray  # The hits of one track after another, in order along each.
    origin_hits: IntArray  # Each track's hit on an origin sensor, or NONE.
    too_dense: BoolArray  # For each event, whether it exceeded the limit on hits or on work.

    @property
    def track_of_hit(self) -> IntArray:
        """Returns the track of each of the `track_hits`."""
        return parents_from_offsets(offsets_from_counts(self.hit_counts))

    def select(self, kept: BoolArray) -> Self:
        """Returns the tracks for which `kept` is true."""
        track_hits = self.track_hits[kept[self.track_of_hit]]
        return type(self)(
            self.event[kept],
            self.hit_counts[kept],
            track_hits,
            self.origin_hits[kept],
            self.too_dense,
        )


def make_proto_tracks(
    track_hits: IntArray,
    order: IntArray,
    events: IntArray,
    origin_hits: IntArray,
    too_dense: BoolArray,
) -> ProtoTracks:
    """Returns the proto-tracks of a finder that has sorted its hits within each event.

    `track_hits` has a row of sorted hits for each track, padded with NONE, and `origin_hits` has
    one sorted hit or NONE. For each sorted hit, `order` gives its row in the finder's input, and
    `events` its event. The tracks are ordered by their lowest sorted hit, and so by event.
    """
    lowest_hit = np.where(track_hits >= 0, track_hits, len(order)).min(axis=1, initial=len(order))
    tracks = np.argsort(lowest_hit, kind="stable")
    track_hits, origin_hits = track_hits[tracks], np.append(order, NONE)[origin_hits[tracks]]
    is_hit = track_hits >= 0
    return ProtoTracks(
        events[lowest_hit[tracks]],
        is_hit.sum(axis=1),
        order[track_hits[is_hit]],
        origin_hits,
        too_dense,
    )
