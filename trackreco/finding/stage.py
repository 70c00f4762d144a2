"""Finds the tracks of some events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import Hits, read_hits
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError
from trackreco.events import (
    Collection,
    Events,
    cleared_from,
    extended,
    grouped,
    offsets_of,
    spans_of,
)
from trackreco.finding import combinations
from trackreco.finding.ca.finder import find_by_cells
from trackreco.finding.ca.plan import make_plan, obstacle
from trackreco.finding.ckf import finder as ckf
from trackreco.finding.ckf.passes import make_passes
from trackreco.finding.found import Found
from trackreco.finding.grouping import collisions_of
from trackreco.finding.settings import FindSettings
from trackreco.finding.slices import windows_of
from trackreco.finding.tpc import finder as tpc
from trackreco.finding.truth import true_tracks
from trackreco.finding.wires import finder as wires
from trackreco.fitting.truth import Truth
from trackreco.jit import Array

FACING = 0.85  # the cosine between the beam and the planes' normal
PLANES_PER_HIT = 20  # in each event, so many planes take about the memory of one hit


class Finder(NamedTuple):
    title: str
    obstacle: Callable[[Geometry], str | None]
    find: Callable[[Geometry, FindSettings, Hits, Array], Found]
    batch: int  # hits that it takes at once, in whole events
    suits: Callable[[Geometry, FindSettings], bool] = lambda *_: True  # so that `auto` may take it


def _suits_automaton(geometry: Geometry, settings: FindSettings) -> bool:
    """It leaves strips out, and takes tracks to run near the normal of the planes."""
    if not (stack := geometry.stack) or geometry.has(Kind.STRIP) or settings.wants_ckf:
        return False
    way = np.array(geometry.beam or stack.centre - geometry.source, float)
    return bool(way @ stack.axes[2] > FACING * np.linalg.norm(way))


# `auto` takes the first that suits and has no obstacle, or else the first that has none.
METHODS = {
    "segments": Finder("the search for segments", wires.obstacle, wires.find_in_chambers, 4000),
    "ca": Finder("the cellular automaton", obstacle, find_by_cells, 50_000, _suits_automaton),
    "tpc": Finder("the TPC tracker", tpc.obstacle, tpc.find_in_sectors, 200_000),
    "combinations": Finder(
        "fitting all combinations",
        combinations.obstacle,
        combinations.find_combinations,
        2000,
        lambda geometry, settings: geometry.has(Kind.ORIGIN),
    ),
    "ckf": Finder("the combinatorial Kalman finder", ckf.obstacle, ckf.find_by_following, 20_000),
}


def method_for(geometry: Geometry, settings: FindSettings) -> str:
    """The method that is asked for or that suits the geometry. Having none is an error."""
    if settings.method == "truth":
        return "truth"
    reasons = []
    for name in sorted(METHODS, key=lambda name: not METHODS[name].suits(geometry, settings)):
        if settings.method in (name, "auto"):
            if not (reason := geometry.derived(METHODS[name].obstacle)):
                return name
            reasons.append(f"{METHODS[name].title} cannot take '{geometry.name}': {reason}")
    raise InputError("; ".join(reasons))


def method_in_words(geometry: Geometry, settings: FindSettings) -> str:
    name = method_for(geometry, settings)
    return f"{METHODS[name].title if name in METHODS else 'the true particles'} (--method {name})"


def check(geometry: Geometry, settings: FindSettings) -> None:
    for name in settings.required:
        measures = geometry.planes["coordinates"][geometry.planes_called(name)].any()
        if not measures and settings.method != "truth":
            raise InputError(f"required: a track has no hits on '{name}', so none can be asked for")
    if (method := method_for(geometry, settings)) == "ckf":
        geometry.derived(make_passes, settings)
    if method != "ca":
        return
    fewest = settings.fewest_hits
    if fewest > (stations := len(geometry.derived(make_plan, settings).areas)):
        raise InputError(
            f"min_hits is {fewest}, and '{geometry.name}' has only {stations} stations"
        )


def find(events: Events, geometry: Geometry, settings: FindSettings) -> Events:
    check(geometry, settings)
    rows, name = Collection(events, "hit"), method_for(geometry, settings)
    hits = read_hits(rows, geometry, settings.alignment_error)
    has_wires = geometry.has(Kind.WIRE)
    is_timed = settings.times and geometry.planes["sigma_t"].any() and not has_wires
    hits = hits if is_timed or has_wires else hits._replace(t=np.zeros(0))
    if name == "truth":
        found = true_tracks(Truth(events, geometry), hits, settings)
    elif is_timed and (windows := windows_of(geometry, hits, rows.offsets)):
        found = _in_batches(
            METHODS[name], hits.only(windows.rows), windows.offsets, geometry, settings
        )
        found = windows.own_tracks(found, len(events))
    else:
        found = _in_batches(METHODS[name], hits, rows.offsets, geometry, settings)
    for plane in settings.required if name in ("ca", "ckf", "tpc") else ():
        on_it = np.isin(hits.plane[found.members], geometry.planes_called(plane))
        found = found.only(np.bincount(found.owners, on_it, len(found.event)) > 0)
    offsets, hit_offsets = grouped(found.event, len(events)), offsets_of(found.counts)
    index = (np.arange(len(found.event)) - offsets[found.event]).astype(np.int32)
    columns = {"status": np.zeros(len(index), np.int32), "nhits": found.counts.astype(np.int32)}
    if geometry.has(Kind.ORIGIN):
        columns["origin"] = rows.local(found.origins)
    if is_timed:
        columns["collision"] = collisions_of(geometry, hits, found)
    links = {"track": index[found.owners], "hit": rows.local(found.members)}
    return extended(
        cleared_from(events, "track"),
        {"find_status": found.too_dense.astype(np.int32)},
        track=(offsets, columns),
        trackhit=(hit_offsets[offsets], links),
    )


def _in_batches(
    method: Finder, hits: Hits, offsets: Array, geometry: Geometry, settings: FindSettings
) -> Found:
    parts, overhead = [], np.arange(len(offsets)) * (len(geometry.planes) // PLANES_PER_HIT)
    for first, stop in spans_of(offsets + overhead, method.batch):
        rows = slice(offsets[first], offsets[stop])
        found = method.find(
            geometry, settings, hits.only(rows), offsets[first : stop + 1] - rows.start
        )
        origins = np.where(found.origins >= 0, found.origins + rows.start, -1)
        parts.append(
            found._replace(
                event=found.event + first, members=found.members + rows.start, origins=origins
            )
        )
    return Found(*(np.concatenate(column) for column in zip(*parts)))
