"""The one line in which a stage sums up its work.

Each chunk is counted by itself, and the counts are added up. The key of a count is the very text
that follows its number in the line. Besides what the stage made, the line counts what looks wrong,
for which the functions here yield pairs of a text and a mask of the rows that it applies to.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U, V, W
from trackreco.core.particles import is_in_table
from trackreco.event_model.collisions import read_collisions
from trackreco.event_model.events import MOMENTUM, TRUNCATED_DECAYS, Collection, Events
from trackreco.event_model.hits import Hits, global_positions, read_hits
from trackreco.event_model.one_projection import unmeasured_axis
from trackreco.event_model.track_table import read_track_hits
from trackreco.finding.timing.event_t0 import estimate_event_t0
from trackreco.fitting.refit import has_hits
from trackreco.geometry.detector import Geometry
from trackreco.geometry.fields.coverage import is_outside_map
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.io.root.header import Header
from trackreco.numerics.arrays import BoolArray, IntArray
from trackreco.numerics.jagged import parents_from_offsets
from trackreco.pipeline.hit_usage import (
    causes_in_words,
    count_hits_on_tracks,
    is_hit_count,
    share_in_words,
)

MAX_FLIGHT_TIME = 100.0  # [ns] The most that the time of flight can add to a drift time.
# The following thresholds are empirical, and decide only what the summary mentions.
MIN_TRACK_HITS = 4  # An event with so many hits could have a track.
EDGE_SIGMAS = 6  # By so many σ, a hit may lie outside its sensor or its drift cell.
WIRE_TOLERANCE = 0.1  # [pitches] So far may a wire's hit lie from the nearest wire.
POOR_RESOLUTION = 0.3  # The relative error above which a momentum counts as not measured.

_HASH_MULTIPLIER = 0x9E3779B97F4A7C15  # 2⁶⁴ divided by the golden ratio.
_WITH_ENOUGH_HITS = "events with enough hits for a track"  # It is counted, but not shown.
# For each constraint of the fit, what it constrains a track to.
_CONSTRAINTS = {
    **{"beam": "the beam spot", "vertex": "the vertex", "energy": "a cluster's energy"},
    **{"start": "the start time", "speed": "the speed", "mass": "their mass"},
}
# For each stage, the collections that it makes, and the word for their rows.
_COLLECTIONS_MADE = {
    "simulate": {"mc": "particles", "hit": "hits"},
    "import": {"hit": "hits", "track": "tracks"},
    "find": {"track": "tracks"},
    "fit": {"track": "tracks"},
    "vertex": {"vertex": "vertices"},
    "decay": {"decay": "candidates"},
    "merge": {},
}


def counts_of(stage: str, events: Events, geometry: Geometry | None) -> Counter[str]:
    """Counts what a stage has made in one chunk, and what the user should look into."""
    counts = Counter({"events": len(events)})
    counts.update(
        {word: len(Collection(events, name)) for name, word in _COLLECTIONS_MADE[stage].items()}
    )
    if stage == "decay":  # The decays inside a chain are not candidates of their own.
        counts["candidates"] = int(np.sum(Collection(events, "decay").integers("parent") < 0))
    if geometry is None:
        return counts
    warnings = {}
    if stage == "import" and "track_qop" in events.fields:
        abs_qop = np.abs(Collection(events, "track").numbers("qop"))
        warnings = {
            "above 1 TeV/c or below 1 MeV/c (check units)": (abs_qop < 1e-3) | (abs_qop > 1e3)
        }
    elif stage in ("import", "find"):
        warnings = dict(_hit_warnings(events, geometry))
    if stage == "simulate" and "mc_mass" in events.fields:
        pdg = Collection(events, "mc").integers("pdg")
        unknown = [code for code in np.unique(pdg).tolist() if not is_in_table(code)]
        warnings = {"particles that the table lacks, with the file's mass": np.isin(pdg, unknown)}
    if stage == "vertex":
        warnings = {"events without one": np.diff(Collection(events, "vertex").offsets) == 0}
    if stage == "decay":
        warnings = dict(_decay_warnings(events))
    if stage == "find":
        counts[_WITH_ENOUGH_HITS] = int(
            np.sum(np.diff(Collection(events, "hit").offsets) >= MIN_TRACK_HITS)
        )
        if "track_collision" in events.fields:
            counts["collisions"] = len(
                np.unique(read_collisions(Collection(events, "track")).of_track)
            )
        warnings["events too dense to finish (see find_status)"] = (
            events["find_status"].to_numpy() != 0
        )
        counts.update(count_hits_on_tracks(events, geometry))
    if stage == "fit":
        warnings = dict(_fit_warnings(events, geometry))
    counts.update({what: int(np.sum(which)) for what, which in warnings.items()})
    return counts


def _hit_warnings(events: Events, geometry: Geometry) -> Iterator[tuple[str, BoolArray]]:
    """Yields the hits that suggest a wrong unit, origin or offset, and those that are repeated."""
    rows = Collection(events, "hit")
    hits, planes = read_hits(rows, geometry), geometry.planes
    limit = 1.01 * planes["half_size"] + EDGE_SIGMAS * planes["sigma"] + planes["pitch"][:, None]
    limit[planes["radius"] > 0, U] *= 2  # An arc may also count from 0 to a whole turn.
    limit[:, U] = np.maximum(limit[:, U], 2 * np.pi * planes["fan_radius"])
    outside = (np.abs(hits.u) > limit[hits.plane, U]) | (np.abs(hits.v) > limit[hits.plane, V])
    yield "hits outside their sensor (check units and origin)", outside
    yield "hits that are there twice (they can double a track)", _repeated(hits, rows.event)
    if geometry.has(SensorKind.WIRE):
        max_drift_distance = (
            np.hypot(planes["pitch"], planes["depth"]) / 2 + EDGE_SIGMAS * planes["sigma"][:, U]
        )
        # A plane without a drift relation has the index −1, and so an infinite longest time.
        max_drift_time = np.append(
            geometry.drift_tables["times"].max(axis=(1, 2), initial=0), np.inf
        )
        start = estimate_event_t0(geometry, hits, rows.offsets, False)[rows.event]
        late = np.isnan(hits.drift) & (
            np.abs(hits.t - start)
            > 2 * max_drift_time[planes["drift_table"]][hits.plane] + MAX_FLIGHT_TIME
        )
        on_wire = planes["kind"][hits.plane] == SensorKind.WIRE
        beyond = on_wire & (late | (hits.drift > max_drift_distance[hits.plane]))
        yield "drifts that do not fit their cell (check units)", beyond
        layer = hits.plane[on_wire]
        wire_number = (hits.u[on_wire] - planes["offset"][layer]) / planes["pitch"][layer]
        yield (
            "hits between the wires (check u and offset)",
            np.abs(wire_number - np.rint(wire_number)) > WIRE_TOLERANCE,
        )


def _repeated(hits: Hits, event: IntArray) -> BoolArray:
    """Returns a mask with one true element for each hit that repeats another, in no useful order.

    It hashes each hit's event, plane and values, and compares neighbours among the sorted hashes.
    """
    hashes = np.zeros(len(event), np.uint64)
    for column in event, hits.plane, hits.u, hits.v, hits.t, hits.drift:
        if len(column):
            hashes = (hashes ^ column.astype(float).view(np.uint64)) * np.uint64(_HASH_MULTIPLIER)
            hashes ^= hashes >> np.uint64(32)
    return np.array(np.diff(np.sort(hashes)) == 0)


def _fit_warnings(events: Events, geometry: Geometry) -> Iterator[tuple[str, BoolArray]]:
    """Yields the tracks whose fit failed or is doubtful, and the hits that were rejected."""
    tracks = Collection(events, "track")
    for status in list(Status)[1:]:
        yield f"failed as {status.name.lower()}", tracks.integers("status") == status
    yield "hits rejected", Collection(events, "trackhit").numbers("weight") <= 0.5
    hint = " (wrong hits need --method daf, and drift times the right mass and a start at 0)"
    bad = tracks.numbers("chi2") > 3 * tracks.numbers("ndf") + 30
    yield "with a very bad χ²" + (hint if geometry.has(SensorKind.WIRE) else ""), bad
    if "beta" in tracks:
        yield "with no measured speed", tracks.numbers("beta_err") == np.inf
        yield (
            "running back in time (a beta below 0)",
            tracks.numbers("beta") < -3 * tracks.numbers("beta_err"),
        )
    for name, what in _CONSTRAINTS.items():
        if f"{name}_weight" in tracks:
            unconstrained = (tracks.numbers(f"{name}_weight") == 0) & (
                tracks.integers("status") == Status.GOOD
            )
            yield f"not constrained to {what}", unconstrained
    if geometry.has_field:
        unmeasured = tracks.numbers("cov_qop_qop") > (POOR_RESOLUTION * tracks.numbers("qop")) ** 2
        yield "with a momentum not measured to 30 %", unmeasured
    if geometry.stack:
        backward = tracks.matrix(MOMENTUM) @ geometry.stack.axes[W] < 0
        yield "running against the beam (if it has changed, run find again)", backward
    if geometry.field_map:
        links = read_track_hits(events)
        points = global_positions(read_hits(Collection(events, "hit"), geometry), geometry.planes)
        outside = is_outside_map(geometry.magnet, points[links.hit_rows])
        touched = np.bincount(parents_from_offsets(links.offsets)[outside]) > 0
        yield "with hits outside the field map, where the field is zero", touched


def _decay_warnings(events: Events) -> Iterator[tuple[str, BoolArray]]:
    """Yields the candidates, daughters and events for which the search or the fit fell short."""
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


def summary_line(stage: str, counts: Counter[str], header: Header, settings: Any) -> str:
    """Returns a stage's line of summary, from the counts of all its chunks.

    It ends with hints, if the counts or the header suggest a mistake.
    """
    always = ["events", *_COLLECTIONS_MADE[stage].values()]
    if stage == "import":
        always.remove("hits" if settings.tracks else "tracks")
    shown = (
        what
        for what, number in counts.items()
        if what in always or (number and what != _WITH_ENOUGH_HITS and not is_hit_count(what))
    )
    parts = [f"{counts[what]:,} {what}" for what in shown]
    text = f"{stage}: {', '.join(parts)}"
    geometry = header.geometry
    if stage == "find":
        from trackreco.finding.stage import method_in_words  # Only `find` should load the finders.

        assert geometry is not None
        text += share_in_words(counts) + "; by " + method_in_words(geometry, settings)
        if settings.min_seed_amp and counts["events"] and not counts["tracks"]:
            text += f", whose seeds need a hit_amp of {min(settings.min_seed_amp):g} GeV"
        if settings.method != "truth" and counts[_WITH_ENOUGH_HITS]:
            text += causes_in_words(counts, geometry, settings.alignment_error)
    # Without a beam or a target, the direction of the tracks through a stack is a guess.
    guessed_stack = geometry and not (geometry.beam or geometry.target) and geometry.stack
    if stage == "find" and guessed_stack and guessed_stack.ids_decrease:
        text += "; tracks are taken to run away from the origin, towards lower ids (set 'beam:')"
    if stage in ("fit", "vertex") and geometry and geometry.derived(unmeasured_axis) is not None:
        text += "; in one projection, since all strips or wires are parallel"
        text += ", so momenta are those across them" if geometry.has_field else ""
    fit = header.settings_of("fit") or {}
    other_field = fit.get("constant_field") or fit.get("field_scale", 1) != 1
    if stage in ("vertex", "decay") and (header.replaced or other_field):
        text += "; the tracks were fitted in another " + ("field" if other_field else "geometry")
    return text
