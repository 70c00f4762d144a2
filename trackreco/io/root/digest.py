"""A digest of what events hold, which does not depend on their file, chunks or branch order."""

import hashlib
from collections import defaultdict

import awkward as ak
import numpy as np

from trackreco.event_model.events import Events
from trackreco.io.root.branch_types import leaf_type


class EventDigest:
    """A SHA-256 digest of events, which are added chunk by chunk. `str` gives it in hexadecimal.

    The values of each branch and the lengths of its lists are hashed apart, so that it does not
    matter where the chunks end. Numbers are hashed at 64 bits, whatever their type.
    """

    def __init__(self) -> None:
        self._hashes: dict[tuple[str, str], hashlib._Hash] = defaultdict(hashlib.sha256)

    def add(self, events: Events) -> None:
        """Adds the next chunk of events."""
        for name in events.fields:
            branch = events[name]
            if leaf_type(branch) is None:
                self._hashes[name, "text"].update("".join(map(repr, branch.to_list())).encode())
                continue
            if branch.ndim > 1:
                self._hashes[name, "counts"].update(
                    ak.to_numpy(ak.num(branch)).astype("<i8").tobytes()
                )
            values = ak.to_numpy(ak.ravel(branch))
            if values.dtype.kind == "f":  # All NaNs count as one value, and so do 0 and −0.
                values = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8")
            else:
                values = values.astype("<i8")
            self._hashes[name, "values"].update(values.tobytes())

    def __str__(self) -> str:
        parts = (f"{key} {part.hexdigest()}\n" for key, part in sorted(self._hashes.items()))
        return hashlib.sha256("".join(parts).encode()).hexdigest()
