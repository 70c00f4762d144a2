"""What every finder returns."""

from typing import NamedTuple, Self

import numpy as np

from trackreco.events import offsets_of, owners_of
from trackreco.jit import Array


class Found(NamedTuple):
    event: Array  # of each track, in order
    counts: Array  # of its hits
    members: Array  # all their hits, in order along each track
    origins: Array  # each track's hit on an origin sensor, or −1
    too_dense: Array  # for each event

    @property
    def owners(self) -> Array:
        """The track of each member."""
        return owners_of(offsets_of(self.counts))

    def only(self, kept: Array) -> Self:
        members = self.members[kept[self.owners]]
        return type(self)(
            self.event[kept], self.counts[kept], members, self.origins[kept], self.too_dense
        )


def found_from(
    members: Array, order: Array, events: Array, origins: Array, too_dense: Array
) -> Found:
    """From rows of sorted hits that are padded with −1. `order` gives their places before."""
    first = np.where(members >= 0, members, len(order)).min(axis=1, initial=len(order))
    tracks = np.argsort(first, kind="stable")
    members, origins = members[tracks], np.append(order, -1)[origins[tracks]]
    counts = (members >= 0).sum(axis=1)
    return Found(events[first[tracks]], counts, order[members[members >= 0]], origins, too_dense)
