"""The collisions that `find` has grouped tracks into.

An entry of a file may be a time slice that holds many collisions, which the column
`track_collision` then numbers. Without that column, each entry is one collision.
"""

from typing import NamedTuple

import numpy as np

from trackreco.event_model.events import Collection
from trackreco.event_model.track_table import TrackHitTable
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import lexicographic_keys, parents_from_offsets


class Collisions(NamedTuple):
    """The collisions of some entries, sorted by entry and number. Each entry has a number 0."""

    entry: IntArray  # For each collision, the index of its entry.
    number: IntArray  # For each collision, its number within that entry.
    of_track: IntArray  # For each track, the index of its collision.

    def of_rows(self, rows: Collection) -> IntArray:
        """Returns the collision of each row, which needs the column `collision` if tracks do."""
        if not self.number.any() and "collision" not in rows:
            return np.searchsorted(self.entry, rows.event)
        keys, wanted = (
            lexicographic_keys(self.entry, self.number),
            lexicographic_keys(rows.event, rows.integers("collision")),
        )
        found = np.asarray(np.searchsorted(keys, wanted))
        rows.check(np.append(keys, -1)[found] == wanted, "collision", "is that of no track")
        return found

    def of_hits(self, entry: IntArray, t: FloatArray, tracks: TrackHitTable) -> IntArray:
        """Returns the collision of each hit, given the hits' entries and times.

        A hit on a track has the collision of that track. Any other has that of the track hit in its
        entry that is nearest in time.
        """
        found = np.searchsorted(self.entry, entry)
        found[tracks.hit_rows] = self.of_track[parents_from_offsets(tracks.offsets)]
        used = tracks.hit_rows[np.isfinite(t[tracks.hit_rows])] if len(t) else tracks.hit_rows[:0]
        has_one_per_entry = len(self.entry) == len(tracks.event_offsets) - 1
        if has_one_per_entry or len(used) == 0:
            return found
        keys = lexicographic_keys(entry, np.nan_to_num(t))
        unused = np.setdiff1d(np.arange(len(t)), tracks.hit_rows)
        used = used[np.argsort(keys[used])]
        next_used = np.searchsorted(keys[used], keys[unused]).clip(max=len(used) - 1)
        neighbours = used[np.array([next_used - 1, next_used])]
        in_entry = entry[neighbours] == entry[unused]
        gap = np.where(in_entry, np.abs(keys[neighbours] - keys[unused]), np.inf)
        nearest = neighbours[gap.argmin(axis=0), np.arange(len(unused))]
        found[unused] = np.where(entry[nearest] == entry[unused], found[nearest], found[unused])
        return found


def read_collisions(tracks: Collection) -> Collisions:
    """Returns the collisions that the collection `track` names."""
    entries = np.arange(len(tracks.events))
    if "collision" not in tracks:
        return Collisions(entries, np.zeros_like(entries), tracks.event)
    # A key is the complex number entry + i·number, so the plain entries stand for their number 0.
    keys = np.append(lexicographic_keys(tracks.event, tracks.integers("collision")), entries)
    keys, index = np.unique(keys, return_inverse=True)
    return Collisions(keys.real.astype(np.int64), keys.imag.astype(np.int64), index[: len(tracks)])
