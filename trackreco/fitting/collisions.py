"""The collisions that `find` has grouped tracks into. Without those, each entry is one."""

from typing import NamedTuple

import numpy as np

from trackreco.events import Collection, owners_of, pairs
from trackreco.fitting.tracks import Membership
from trackreco.jit import Array


class Collisions(NamedTuple):
    entry: Array
    number: Array  # within it
    of_track: Array

    def of_rows(self, rows: Collection) -> Array:
        """For a collection that has the column `collision` too, if the tracks have it."""
        if not self.number.any() and "collision" not in rows:
            return np.searchsorted(self.entry, rows.event)
        keys, wanted = pairs(self.entry, self.number), pairs(rows.event, rows.integers("collision"))
        found = np.searchsorted(keys, wanted)
        rows.check(np.append(keys, -1)[found] == wanted, "collision", "is that of no track")
        return found

    def of_hits(self, entry: Array, t: Array, tracks: Membership) -> Array:
        """That of its track. A hit without one goes with the nearest in time that has one."""
        found = np.searchsorted(self.entry, entry)
        found[tracks.members] = self.of_track[owners_of(tracks.offsets)]
        taken = tracks.members[np.isfinite(t[tracks.members])] if len(t) else tracks.members[:0]
        if len(self.entry) == len(tracks.event_offsets) - 1 or len(taken) == 0:
            return found
        keys, free = pairs(entry, np.nan_to_num(t)), np.setdiff1d(np.arange(len(t)), tracks.members)
        taken = taken[np.argsort(keys[taken])]
        near = taken[np.searchsorted(keys[taken], keys[free]).clip(max=len(taken) - 1) - [[1], [0]]]
        gap = np.where(entry[near] == entry[free], np.abs(keys[near] - keys[free]), np.inf)
        nearest = near[gap.argmin(axis=0), np.arange(len(free))]
        found[free] = np.where(entry[nearest] == entry[free], found[nearest], found[free])
        return found


def read_collisions(tracks: Collection) -> Collisions:
    entries = np.arange(len(tracks.events))
    if "collision" not in tracks:
        return Collisions(entries, np.zeros_like(entries), tracks.event)
    keys = np.append(pairs(tracks.event, tracks.integers("collision")), entries)
    keys, index = np.unique(keys, return_inverse=True)
    return Collisions(keys.real.astype(np.int64), keys.imag.astype(np.int64), index[: len(tracks)])
