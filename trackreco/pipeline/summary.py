"""The one line that a stage says about its work."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import positions, read_hits
from trackreco.errors import Status
from trackreco.events import MOMENTUM, Collection, Events, owners_of
from trackreco.fitting.tracks import read_membership
from trackreco.io.header import Header
from trackreco.jit import Array

_MADE = {
    "simulate": {"mc": "particles", "hit": "hits"},
    "import": {"hit": "hits"},
    "find": {"track": "tracks"},
    "fit": {"track": "tracks"},
    "vertex": {"vertex": "vertices"},
    "decay": {"decay": "candidates"},
}


def counts_of(stage: str, events: Events, geometry: Geometry) -> Counter[str]:
    """What was made and, where there is any, what the user should look into."""
    counts = Counter({"events": len(events)})
    counts.update({word: len(Collection(events, name)) for name, word in _MADE[stage].items()})
    troubles = {}
    if stage in ("import", "find"):
        troubles["hits outside their sensor (check units and origin)"] = _off_sensor(
            events, geometry
        )
    if stage == "find":
        troubles["events too dense to finish (see find_status)"] = (
            events["find_status"].to_numpy() != 0
        )
    if stage == "fit":
        troubles = dict(_troubles_of_fit(events, geometry))
    counts.update({what: int(np.sum(which)) for what, which in troubles.items() if np.any(which)})
    return counts


def _off_sensor(events: Events, geometry: Geometry) -> Array:
    hits = read_hits(Collection(events, "hit"), geometry)
    limit = 1.01 * geometry.planes["half"] + 6 * geometry.planes["sigma"]
    return np.array(
        (np.abs(hits.u) > limit[hits.plane, 0]) | (np.abs(hits.v) > limit[hits.plane, 1])
    )


def _troubles_of_fit(events: Events, geometry: Geometry) -> Iterator[tuple[str, Array]]:
    tracks = Collection(events, "track")
    for status in list(Status)[1:]:
        yield f"failed as {status.name.lower()}", tracks.integers("status") == status
    if geometry.has_field:
        vague = tracks.numbers("cov_qop_qop") > (0.3 * tracks.numbers("qop")) ** 2
        yield "with a momentum not measured to 30 %", vague
    if geometry.stack:
        backward = tracks.matrix(MOMENTUM) @ geometry.stack.axes[2] < 0
        yield "running against the beam (if it has changed, run find again)", backward
    if geometry.field_map:
        field, links = geometry.magnet.header[0], read_membership(events)
        points = positions(read_hits(Collection(events, "hit"), geometry), geometry.planes)
        local = (points[links.members] - field.centre) @ field.axes.T
        outside = ((local < field.low - 1e-6) | (local > field.high + 1e-6)).any(axis=1)
        touched = np.bincount(owners_of(links.offsets)[outside]) > 0
        yield "with hits outside the field map, where the field is zero", touched


def line(stage: str, counts: Counter[str], header: Header) -> str:
    text = f"{stage}: " + ", ".join(f"{number:,} {what}" for what, number in counts.items())
    geometry = header.geometry
    guessed = geometry and not (geometry.beam or geometry.target) and geometry.stack
    if stage == "find" and guessed and guessed.ids_fall:
        text += "; tracks are taken to run away from the origin, towards lower ids (set 'beam:')"
    if stage in ("vertex", "decay") and header.replaced:
        text += "; the tracks were fitted in another geometry"
    return text
