"""The one line that a stage says about its work."""

from collections import Counter

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import positions, read_hits
from trackreco.errors import Status
from trackreco.events import Collection, Events, owners_of
from trackreco.fitting.tracks import read_membership

_MADE = {
    "simulate": {"mc": "particles", "hit": "hits"},
    "import": {"hit": "hits"},
    "find": {"track": "tracks"},
    "fit": {"track": "tracks"},
    "vertex": {"vertex": "vertices"},
    "decay": {"decay": "candidates"},
}


def counts_of(stage: str, events: Events, geometry: Geometry) -> Counter[str]:
    counts = Counter({"events": len(events)})
    counts.update({word: len(Collection(events, name)) for name, word in _MADE[stage].items()})
    troubles = Counter[str]()
    if stage == "find":
        troubles["events too dense to finish (see find_status)"] = int(
            np.count_nonzero(events["find_status"])
        )
    if stage == "fit":
        status = Collection(events, "track").integers("status")
        troubles.update(
            f"failed as {Status(value).name.lower()}" for value in status[status != Status.GOOD]
        )
        if geometry.field_map:
            troubles["with hits outside the field map, where the field is zero"] = _outside_map(
                events, geometry
            )
    counts.update(+troubles)
    return counts


def _outside_map(events: Events, geometry: Geometry) -> int:
    field, tracks = geometry.magnet.header[0], read_membership(events)
    points = positions(read_hits(Collection(events, "hit"), geometry), geometry.planes)[
        tracks.members
    ]
    local = (points - field.centre) @ field.axes.T
    outside = ((local < field.low - 1e-6) | (local > field.high + 1e-6)).any(axis=1)
    return len(np.unique(owners_of(tracks.offsets)[outside]))


def line(stage: str, counts: Counter[str]) -> str:
    return f"{stage}: " + ", ".join(f"{number:,} {what}" for what, number in counts.items())
