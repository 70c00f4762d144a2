"""The one line that a stage says about its work."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, positions, read_hits
from trackreco.detector.sensors import Kind
from trackreco.errors import Status
from trackreco.events import MOMENTUM, TRUNCATED_DECAYS, Collection, Events, owners_of
from trackreco.finding.wires.start_times import start_times
from trackreco.fitting.again import has_hits
from trackreco.fitting.collisions import read_collisions
from trackreco.fitting.tracks import read_membership
from trackreco.io.header import Header
from trackreco.jit import Array
from trackreco.pipeline import stages

LATEST = 100.0  # ns that a flight can add to a drift time
_FULL = "events with enough hits for a track"  # counted, but not shown
_CONSTRAINTS = {
    **{"beam": "the beam spot", "vertex": "the vertex", "energy": "a cluster's energy"},
    **{"start": "the start time", "speed": "the speed", "mass": "their mass"},
}
_MADE = {
    "simulate": {"mc": "particles", "hit": "hits"},
    "import": {"hit": "hits", "track": "tracks"},
    "find": {"track": "tracks"},
    "fit": {"track": "tracks"},
    "vertex": {"vertex": "vertices"},
    "decay": {"decay": "candidates"},
    "merge": {},
}


def counts_of(stage: str, events: Events, geometry: Geometry | None) -> Counter[str]:
    """What was made and, where there is any, what the user should look into."""
    counts = Counter({"events": len(events)})
    counts.update({word: len(Collection(events, name)) for name, word in _MADE[stage].items()})
    if stage == "decay":  # those inside a chain are no candidates of their own
        counts["candidates"] = int(np.sum(Collection(events, "decay").integers("parent") < 0))
    if geometry is None:
        return counts
    troubles = {}
    if stage == "import" and "track_qop" in events.fields:
        size = np.abs(Collection(events, "track").numbers("qop"))
        troubles = {"above 1 TeV/c or below 1 MeV/c (check units)": (size < 1e-3) | (size > 1e3)}
    elif stage in ("import", "find"):
        troubles = dict(_troubles_of_hits(events, geometry))
    if stage == "vertex":
        troubles = {"events without one": np.diff(Collection(events, "vertex").offsets) == 0}
    if stage == "decay":
        troubles = dict(_troubles_of_decays(events))
    if stage == "find":
        counts[_FULL] = int(np.sum(np.diff(Collection(events, "hit").offsets) >= 4))
        if "track_collision" in events.fields:
            counts["collisions"] = len(
                np.unique(read_collisions(Collection(events, "track")).of_track)
            )
        troubles["events too dense to finish (see find_status)"] = (
            events["find_status"].to_numpy() != 0
        )
    if stage == "fit":
        troubles = dict(_troubles_of_fit(events, geometry))
    counts.update({what: int(np.sum(which)) for what, which in troubles.items()})
    return counts


def _troubles_of_hits(events: Events, geometry: Geometry) -> Iterator[tuple[str, Array]]:
    rows = Collection(events, "hit")
    hits, planes = read_hits(rows, geometry), geometry.planes
    limit = 1.01 * planes["half"] + 6 * planes["sigma"] + planes["pitch"][:, None]
    outside = (np.abs(hits.u) > limit[hits.plane, 0]) | (np.abs(hits.v) > limit[hits.plane, 1])
    yield "hits outside their sensor (check units and origin)", outside
    yield "hits that are there twice (they can double a track)", _repeated(hits, rows.event)
    if geometry.has(Kind.WIRE):
        corner = np.hypot(planes["pitch"], planes["depth"]) / 2 + 6 * planes["sigma"][:, 0]
        longest = np.append(geometry.relations["times"].max(axis=(1, 2), initial=0), np.inf)
        start = start_times(geometry, hits, rows.offsets, False)[rows.event]
        late = np.isnan(hits.drift) & (
            np.abs(hits.t - start) > 2 * longest[planes["relation"]][hits.plane] + LATEST
        )
        on_wire = planes["kind"][hits.plane] == Kind.WIRE
        beyond = on_wire & (late | (hits.drift > corner[hits.plane]))
        yield "drifts that do not fit their cell (check units)", beyond
        wires = planes[["pitch", "offset"]][hits.plane[on_wire]]
        place = (hits.u[on_wire] - wires["offset"]) / wires["pitch"]
        yield "hits between the wires (check u and offset)", np.abs(place - np.rint(place)) > 0.1


def _repeated(hits: Hits, event: Array) -> Array:
    digest = np.zeros(len(event), np.uint64)
    for column in event, hits.plane, hits.u, hits.v, hits.t, hits.drift:
        if len(column):
            digest = (digest ^ column.astype(float).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            digest ^= digest >> np.uint64(32)
    return np.array(np.diff(np.sort(digest)) == 0)


def _troubles_of_fit(events: Events, geometry: Geometry) -> Iterator[tuple[str, Array]]:
    tracks = Collection(events, "track")
    for status in list(Status)[1:]:
        yield f"failed as {status.name.lower()}", tracks.integers("status") == status
    yield "hits rejected", Collection(events, "trackhit").numbers("weight") <= 0.5
    hint = " (wrong hits need --method daf, and drift times the right mass and a start at 0)"
    bad = tracks.numbers("chi2") > 3 * tracks.numbers("ndf") + 30
    yield "with a very bad χ²" + hint * geometry.has(Kind.WIRE), bad
    if "beta" in tracks:
        yield "with no measured speed", tracks.numbers("beta_err") == np.inf
        yield (
            "running back in time (a beta below 0)",
            tracks.numbers("beta") < -3 * tracks.numbers("beta_err"),
        )
    for name, what in _CONSTRAINTS.items():
        if f"{name}_weight" in tracks:
            free = (tracks.numbers(f"{name}_weight") == 0) & (tracks.integers("status") == 0)
            yield f"not constrained to {what}", free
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


def _troubles_of_decays(events: Events) -> Iterator[tuple[str, Array]]:
    decays, daughters, tracks = (Collection(events, n) for n in ("decay", "daughter", "track"))
    is_top = decays.integers("parent") < 0
    yield "whose fit failed", is_top & (decays.integers("status") != Status.GOOD)
    yield (
        "with no production vertex (run 'vertex')",
        is_top & np.isnan(decays.numbers("pointing_chi2")),
    )
    yield "events too dense to finish (see truncated_decays)", events[TRUNCATED_DECAYS].to_numpy()
    if "vertextrack_track" not in events.fields:
        is_biased = decays.integers("vertex") >= 0
        yield "whose daughters stay in their vertex, for lack of vertextrack", is_biased
    if not has_hits(events) and (tracks.integers("plane") >= 0).any():
        rows = daughters.links("track", tracks, optional=True)
        is_other = np.abs(daughters.integers("pdg")) != np.abs(tracks.integers("pdg"))[rows]
        yield "daughters not refitted, for lack of hits", is_other & (rows >= 0)


def line(stage: str, counts: Counter[str], header: Header, settings: Any) -> str:
    always = ["events", *_MADE[stage].values()]
    if stage == "import":
        always.remove("hits" if settings.tracks else "tracks")
    shown = (
        what for what, number in counts.items() if what in always or (number and what != _FULL)
    )
    parts = [f"{counts[what]:,} {what}" for what in shown]
    text = f"{stage}: {', '.join(parts)}"
    geometry = header.geometry
    if stage == "find":
        text += "; by " + stages.function_of("find", "method_in_words")(geometry, settings)
        if settings.min_seed_amp and counts["events"] and not counts["tracks"]:
            text += f", whose seeds need a hit_amp of {min(settings.min_seed_amp):g} GeV"
        if counts[_FULL] > 10 * counts["tracks"] and geometry and settings.method != "truth":
            times = ", the unit of the times" * bool(geometry.planes["sigma_t"].any())
            text += f"; if more were expected, check the resolution{times} and --alignment-error"
    guessed = geometry and not (geometry.beam or geometry.target) and geometry.stack
    if stage == "find" and guessed and guessed.ids_fall:
        text += "; tracks are taken to run away from the origin, towards lower ids (set 'beam:')"
    fit = header.settings_of("fit") or {}
    other_field = fit.get("constant_field") or fit.get("field_scale", 1) != 1
    if stage in ("vertex", "decay") and (header.replaced or other_field):
        text += "; the tracks were fitted in another " + ("field" if other_field else "geometry")
    return text
