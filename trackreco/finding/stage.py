"""The finding stage: chooses a method for the geometry, and groups the hits of events into tracks.

A method takes whole events, in batches of a size that suits it. Long time slices are first cut into
windows, which it takes as events. If hits have times, the tracks are then grouped into collisions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.indices import Z
from trackreco.event_model.events import Collection, Events, with_branches, without_collections_from
from trackreco.event_model.hits import Hits, read_hits
from trackreco.event_model.proto_tracks import ProtoTracks
from trackreco.event_model.truth_matching import Truth
from trackreco.finding.composition import Finder, compose_in_stack, compose_when_busy
from trackreco.finding.iterations.ca import automaton_obstacle, make_ca_plan
from trackreco.finding.iterations.ckf import make_ckf_iterations
from trackreco.finding.iterations.general import hole_probabilities
from trackreco.finding.legs import split_into_legs
from trackreco.finding.methods import combinations
from trackreco.finding.methods.ca.finder import find_with_automaton
from trackreco.finding.methods.ckf import finder as ckf_finder
from trackreco.finding.methods.general.finder import find_with_general, general_obstacle
from trackreco.finding.methods.segments import finder as segments_finder
from trackreco.finding.methods.tpc.finder import find_with_tpc_tracker, tpc_obstacle
from trackreco.finding.methods.truth import true_tracks
from trackreco.finding.settings import FindSettings
from trackreco.finding.timing.event_building import assign_collisions
from trackreco.finding.timing.time_windows import make_time_windows
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.overlaps import count_without_overlap
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.shapes import are_flat
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import NONE, offsets_from_counts, offsets_from_parents, split_lists

MIN_BEAM_COSINE = 0.85  # Between the beam and the stack's axis, for `auto` to take the automaton.
MAX_OVERLAP = 1e-3  # The share of each other that sensors may cover, for the same.
MIN_FIELD_SHARE = 0.5  # Of the strongest field, that at a typical station, for the same.
FIELD_SAMPLES = 9  # From one station to the next.
PLANES_PER_HIT = 20  # In each event, so many planes take about the memory of one hit.


class FindingMethod(NamedTuple):
    """One way of finding tracks."""

    title: str  # What messages call it.
    obstacle: Callable[[Geometry], str | None]  # Returns why it cannot take a geometry, or None.
    find: Finder  # Returns the tracks of some hits, given the offsets of their events.
    hits_per_batch: int  # About how many hits it takes at once, in whole events.
    # Returns whether `auto` should prefer it.
    suits: Callable[[Geometry, FindSettings], bool] = lambda *_: True
    # How `auto` runs its `find` together with the general finder. If it is None, it runs alone.
    compose: Callable[[Finder, Geometry, FindSettings, Hits, IntArray], ProtoTracks] | None = None


def _has_overlaps(geometry: Geometry) -> bool:
    """Returns whether a track can cross two sensors in one station of a stack."""
    stack = geometry.stack
    assert stack is not None
    stations = [stack.planes[stack.station_planes[k]] for k in np.flatnonzero(stack.coordinates)]
    return any(count_without_overlap(planes, MAX_OVERLAP) < len(planes) for planes in stations)


def _has_magnet_between_stations(geometry: Geometry) -> bool:
    """Returns whether most stations of a stack lie outside its field, as in a spectrometer."""
    stack = geometry.stack
    assert stack is not None
    stations = [stack.station_planes[k] for k in np.flatnonzero(stack.coordinates)]
    centres = np.array([geometry.planes["centre"][planes].mean(axis=0) for planes in stations])
    strengths = np.linalg.norm(
        geometry.field(np.linspace(centres[:-1], centres[1:], FIELD_SAMPLES)), axis=-1
    )
    at_stations = np.append(strengths[0], strengths[-1, -1:])
    return bool(np.median(at_stations) < MIN_FIELD_SHARE * strengths.max(initial=0))


def _suits_automaton(geometry: Geometry, settings: FindSettings) -> bool:
    """Returns whether the cellular automaton is a good choice.

    It leaves out single-sided strips, takes one hit in each station, and takes tracks to run near
    the normal of the planes. Its triplets need the field to act all along them. Any setting of the
    combinatorial Kalman finder speaks for that method instead.
    """
    if not (stack := geometry.stack) or geometry.has(SensorKind.STRIP) or settings.wants_ckf:
        return False
    if len(geometry.thick_planes) or geometry.derived(_has_overlaps):
        return False
    if geometry.derived(_has_magnet_between_stations):
        return False
    beam = np.array(geometry.beam or stack.centre - geometry.source, float)
    return bool(beam @ stack.axes[Z] > MIN_BEAM_COSINE * np.linalg.norm(beam))


# `auto` takes the first that suits and has no obstacle.
FINDING_METHODS = {
    "segments": FindingMethod(
        "the search for segments",
        segments_finder.segments_obstacle,
        segments_finder.find_with_segments,
        hits_per_batch=4000,
        compose=compose_when_busy,
    ),
    "ca": FindingMethod(
        "the cellular automaton",
        automaton_obstacle,
        find_with_automaton,
        hits_per_batch=50_000,
        suits=_suits_automaton,
        compose=compose_in_stack,
    ),
    "tpc": FindingMethod(
        "the TPC tracker", tpc_obstacle, find_with_tpc_tracker, hits_per_batch=200_000
    ),
    "combinations": FindingMethod(
        "fitting all combinations",
        combinations.combinations_obstacle,
        combinations.find_with_combinations,
        hits_per_batch=2000,
        suits=lambda geometry, settings: geometry.has(SensorKind.ORIGIN),
    ),
    "ckf": FindingMethod(
        "the combinatorial Kalman finder",
        ckf_finder.ckf_obstacle,
        ckf_finder.find_with_ckf,
        hits_per_batch=20_000,
        suits=lambda geometry, settings: settings.wants_ckf,
    ),
    "general": FindingMethod("the general finder", general_obstacle, find_with_general, 20_000),
}


def method_for(geometry: Geometry, settings: FindSettings) -> str:
    """Returns the name of the method that is asked for, or that suits the geometry.

    Raises an InputError with the reasons if none can take it.
    """
    if settings.method in ("truth", "general"):
        return settings.method
    for name, method in FINDING_METHODS.items():
        if settings.method == name or (
            settings.method == "auto" and method.suits(geometry, settings)
        ):
            reason = geometry.derived(_plane_obstacle) or geometry.derived(method.obstacle)
            if not reason:
                return name
            if settings.method == name:
                raise InputError(f"{method.title} cannot take '{geometry.name}': {reason}")
    return "general"


def _plane_obstacle(geometry: Geometry) -> str | None:
    """Returns why only the general finder can take a detector, or None if others may."""
    if not are_flat(geometry.planes)[geometry.planes["coordinates"] > 0].all():
        return "it has measuring cylinders or single wires"
    return "it has strips that fan out" if geometry.has(SensorKind.FAN_STRIP) else None


def _composes(name: str, settings: FindSettings) -> bool:
    """Returns whether the general finder takes the hits that the method of this name leaves."""
    return settings.method == "auto" and FINDING_METHODS[name].compose is not None


def method_in_words(geometry: Geometry, settings: FindSettings) -> str:
    """Returns the title of the method that will be used, and the option that chooses it."""
    name = method_for(geometry, settings)
    title = FINDING_METHODS[name].title if name in FINDING_METHODS else "the true particles"
    rest = ", and the general finder where that falls short" if _composes(name, settings) else ""
    return f"{title} (--method {name}){rest}"


def check(geometry: Geometry, settings: FindSettings) -> None:
    """Raises an InputError if the settings cannot work with this geometry."""
    for name in settings.required:
        measures = geometry.planes["coordinates"][geometry.planes_called(name)].any()
        if not measures and settings.method != "truth":
            raise InputError(f"required: a track has no hits on '{name}', so none can be asked for")
    hole_probabilities(geometry, settings)  # It checks the names of the planes.
    method = method_for(geometry, settings)
    if method == "ckf":
        geometry.derived(
            make_ckf_iterations, settings
        )  # Making the iterations checks their settings.
    elif method == "ca":
        min_hits = settings.lowest_min_hits
        station_count = len(geometry.derived(make_ca_plan, settings).station_areas)
        if min_hits > station_count:
            raise InputError(
                f"min_hits is {min_hits}, and '{geometry.name}' has only {station_count} stations"
            )


def find(events: Events, geometry: Geometry, settings: FindSettings) -> Events:
    """Returns the events with new `track` and `trackhit` collections, and with `find_status`."""
    check(geometry, settings)
    hit_table, name = Collection(events, "hit"), method_for(geometry, settings)
    hits = read_hits(hit_table, geometry, settings.alignment_error)
    # The times of wires are drift times. They are always needed, and cannot slice an entry.
    has_wires = geometry.has(SensorKind.WIRE)
    is_timed = settings.times and geometry.planes["sigma_t"].any() and not has_wires
    hits = hits if is_timed or has_wires else hits._replace(t=np.zeros(0))
    if name == "truth":
        found = true_tracks(Truth(events, geometry), hits, settings)
    elif is_timed and (windows := make_time_windows(geometry, hits, hit_table.offsets)):
        window_hits = hits.select(windows.hit_rows)
        found = _find_in_batches(name, geometry, settings, window_hits, windows.offsets)
        found = windows.tracks_of_entries(found, len(events))
    else:
        found = _find_in_batches(name, geometry, settings, hits, hit_table.offsets)
    if name in ("ca", "ckf", "tpc", "general") or _composes(
        name, settings
    ):  # The others apply this setting themselves.
        for plane_name in settings.required:
            is_on_plane = np.isin(hits.plane[found.track_hits], geometry.planes_called(plane_name))
            found = found.select(np.bincount(found.track_of_hit, is_on_plane, len(found.event)) > 0)
    has_legs = geometry.has_field and (name == "general" or _composes(name, settings))
    if has_legs:
        found, first_legs = split_into_legs(geometry, hits, found)

    track_offsets, hit_offsets = (
        offsets_from_parents(found.event, len(events)),
        offsets_from_counts(found.hit_counts),
    )
    index_in_event = (np.arange(len(found.event)) - track_offsets[found.event]).astype(np.int32)
    columns: dict[str, IntArray] = {
        "status": np.zeros(len(index_in_event), np.int32),
        "nhits": found.hit_counts.astype(np.int32),
    }
    if has_legs:
        columns["first_leg"] = index_in_event[first_legs]
    if geometry.has(SensorKind.ORIGIN):
        columns["origin"] = hit_table.local(found.origin_hits)
    if is_timed:
        columns["collision"] = assign_collisions(geometry, hits, found)
    links = {"track": index_in_event[found.track_of_hit], "hit": hit_table.local(found.track_hits)}
    return with_branches(
        without_collections_from(events, "track"),
        {"find_status": found.too_dense.astype(np.int32)},
        track=(track_offsets, columns),
        trackhit=(hit_offsets[track_offsets], links),
    )


def _find_in_batches(
    name: str, geometry: Geometry, settings: FindSettings, hits: Hits, offsets: IntArray
) -> ProtoTracks:
    """Runs the method of this name on one batch of events after another, and joins the tracks."""
    method, batches = FINDING_METHODS[name], []
    find_batch = method.find
    if method.compose and _composes(name, settings):
        find_batch = partial(method.compose, method.find)
    overhead = np.arange(len(offsets)) * (len(geometry.planes) // PLANES_PER_HIT)
    for first, stop in split_lists(offsets + overhead, method.hits_per_batch):
        first_hit = offsets[first]
        batch_hits = hits.select(slice(first_hit, offsets[stop]))
        found = find_batch(geometry, settings, batch_hits, offsets[first : stop + 1] - first_hit)
        origins = np.where(found.origin_hits >= 0, found.origin_hits + first_hit, NONE)
        batches.append(
            ProtoTracks(
                found.event + first,
                found.hit_counts,
                found.track_hits + first_hit,
                origins,
                found.too_dense,
            )
        )
    return ProtoTracks(*(np.concatenate(column) for column in zip(*batches)))
