"""Finds the tracks of some events."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, read_hits
from trackreco.errors import InputError
from trackreco.events import (
    Collection,
    Events,
    cleared_from,
    extended,
    grouped,
    offsets_of,
    owners_of,
    spans_of,
)
from trackreco.finding.automaton import find_tracks
from trackreco.finding.plan import make_plan, obstacle
from trackreco.finding.settings import FindSettings
from trackreco.finding.truth import true_tracks
from trackreco.fitting.truth import Truth
from trackreco.jit import Array

BATCH = 50_000  # hits that the automaton takes at once, in whole events


def check(geometry: Geometry, settings: FindSettings) -> None:
    if settings.method == "truth":
        return
    if reason := geometry.derived(obstacle):
        raise InputError(f"the cellular automaton cannot take '{geometry.name}': {reason}")
    if (settings.min_hits or 0) > (stations := len(geometry.derived(make_plan, settings).areas)):
        raise InputError(
            f"min_hits is {settings.min_hits}, and '{geometry.name}' has only {stations} stations"
        )


def find(events: Events, geometry: Geometry, settings: FindSettings) -> Events:
    check(geometry, settings)
    rows = Collection(events, "hit")
    hits = read_hits(rows, geometry, settings.alignment_error)
    if settings.method == "truth":
        event, counts, members = true_tracks(Truth(events, geometry), hits, settings.min_hits or 0)
        too_dense = np.zeros(len(events), bool)
    else:
        event, counts, members, too_dense = _in_batches(hits, rows.offsets, geometry, settings)
    offsets, hit_offsets = grouped(event, len(events)), offsets_of(counts)
    index = (np.arange(len(event)) - offsets[event]).astype(np.int32)
    return extended(
        cleared_from(events, "track"),
        {"find_status": too_dense.astype(np.int32)},
        track=(
            offsets,
            {"status": np.zeros(len(event), np.int32), "nhits": counts.astype(np.int32)},
        ),
        trackhit=(
            hit_offsets[offsets],
            {"track": index[owners_of(hit_offsets)], "hit": rows.local(members)},
        ),
    )


def _in_batches(
    hits: Hits, offsets: Array, geometry: Geometry, settings: FindSettings
) -> list[Array]:
    plan, parts = geometry.derived(make_plan, settings), []
    for first, stop in spans_of(offsets, BATCH):
        rows = slice(offsets[first], offsets[stop])
        batch = hits._replace(**{name: getattr(hits, name)[rows] for name in Hits._fields[:-1]})
        event, members, too_dense = find_tracks(
            geometry, plan, batch, offsets[first : stop + 1] - rows.start
        )
        parts.append(
            (
                event + first,
                (members >= 0).sum(axis=1),
                members[members >= 0] + rows.start,
                too_dense,
            )
        )
    return [np.concatenate(column) for column in zip(*parts)]
