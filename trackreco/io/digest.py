"""A digest of what events hold, whatever the file, its chunks or the order of its branches."""

import hashlib
from collections import defaultdict
from typing import Any

import awkward as ak
import numpy as np

from trackreco.events import Events
from trackreco.io.reader import leaf_type


class Digest:
    def __init__(self) -> None:
        self._parts: dict[tuple[str, str], Any] = defaultdict(hashlib.sha256)

    def add(self, events: Events) -> None:
        for name in events.fields:
            branch = events[name]
            if leaf_type(branch) is None:
                self._parts[name, "text"].update("".join(map(repr, branch.to_list())).encode())
                continue
            if branch.ndim > 1:
                self._parts[name, "counts"].update(
                    ak.to_numpy(ak.num(branch)).astype("<i8").tobytes()
                )
            values = ak.to_numpy(ak.ravel(branch))
            if values.dtype.kind == "f":  # all NaN are alike, and so are both zeros
                values = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8")
            else:
                values = values.astype("<i8")
            self._parts[name, "values"].update(values.tobytes())

    def __str__(self) -> str:
        parts = (f"{key} {part.hexdigest()}\n" for key, part in sorted(self._parts.items()))
        return hashlib.sha256("".join(parts).encode()).hexdigest()
