"""The stages as functions on awkward arrays. Settings are keyword arguments.

Events carry their geometry in their `attrs`, so only the first stage needs to be given one.
"""

import os
import sys
from dataclasses import replace
from typing import Any, TypeAlias

import awkward as ak

from trackreco.detector.geometry import Geometry
from trackreco.documents import Document
from trackreco.errors import InputError
from trackreco.events import Collection, Events
from trackreco.fitting.timtrack.algebra import States, states_of
from trackreco.io.header import Header
from trackreco.io.reader import Reader
from trackreco.io.trees import CHUNK_BYTES
from trackreco.io.writer import write_events
from trackreco.pipeline import stages
from trackreco.pipeline.job import geometry_from
from trackreco.pipeline.sources import to_simulate

PathLike: TypeAlias = str | os.PathLike[str]
GeometryLike: TypeAlias = Geometry | PathLike


def load_geometry(name: PathLike) -> Geometry:
    """A built-in detector by name, a YAML file, or the geometry that a ROOT file carries."""
    return geometry_from(os.fspath(name))


def read(*paths: PathLike) -> Events:
    """All the events of one or more ROOT files, or folders of parts."""
    with Reader([os.fspath(path) for path in paths]) as reader:
        return _carrying(ak.concatenate([events for _, events in reader.chunks()]), reader.header)


def write(events: Events, path: PathLike, geometry: GeometryLike | None = None) -> None:
    """Writes a ROOT file, which appears only when it is complete."""
    header = _header(events, geometry)
    step = len(events) * CHUNK_BYTES // max(events.nbytes, 1) + 1  # a reader unpacks a whole basket
    starts = range(0, max(len(events), 1), step)
    write_events(os.fspath(path), header, (events[start : start + step] for start in starts))


def simulate(
    geometry: GeometryLike, n: int | None = None, *, first: int = 0, **settings: Any
) -> Events:
    """`n` events, numbered from `first`. By default 100, or all of a HepMC file."""
    header, chosen = _prepared("simulate", Header(_loaded(geometry)), settings)
    (wanted,) = to_simulate(chosen.hepmc, first, n, sys.maxsize, sys.maxsize).chunks()
    return _carrying(stages.work_of("simulate", header, chosen)(wanted), header)


def find(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Groups hits into tracks."""
    return _run("find", events, geometry, settings)


def fit(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Fits the tracks."""
    return _run("fit", events, geometry, settings)


def vertex(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Finds and fits each event's primary vertices."""
    return _run("vertex", events, geometry, settings)


def decay(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Finds decays, as in `decay(events, decay="K0S -> pi+ pi-")`."""
    return _run("decay", events, geometry, settings)


def evaluate(
    events: Events, geometry: GeometryLike | None = None, **settings: Any
) -> dict[str, Any]:
    """The figures that `trackreco evaluate --json` writes."""
    header, chosen = _prepared("evaluate", _header(events, geometry), settings)
    tally = stages.work_of("evaluate", header, chosen)(events)
    figures: dict[str, Any] = stages.function_of("evaluate", "figures")(tally)
    return figures


def align(
    events: Events, geometry: GeometryLike | None = None, **settings: Any
) -> tuple[Geometry, dict[str, Any]]:
    """The aligned geometry, and the figures that `trackreco align --json` writes."""
    header, chosen = _prepared("align", _header(events, geometry), settings)
    aligned, figures = stages.aligned([events], header, chosen)
    return aligned, figures


def states(events: Events, geometry: GeometryLike | None = None) -> States:
    """The fitted tracks of all events, as states that can be transported, compared and merged."""
    return states_of(Collection(events, "track"), _geometry_of(_header(events, geometry)))


def _loaded(geometry: GeometryLike) -> Geometry:
    return geometry if isinstance(geometry, Geometry) else load_geometry(geometry)


def _header(events: Events, geometry: GeometryLike | None) -> Header:
    if not isinstance(events, ak.Array) or events.ndim != 1 or "event" not in events.fields:
        raise InputError("events must be an awkward array of records with the field 'event'")
    header: Header = events.attrs.get("trackreco", Header())
    return header if geometry is None else replace(header, geometry=_loaded(geometry))


def _geometry_of(header: Header) -> Geometry:
    if header.geometry is None:
        raise InputError("these events carry no geometry; pass one")
    return header.geometry


def _prepared(stage: str, header: Header, settings: dict[str, Any]) -> tuple[Header, Any]:
    _geometry_of(header)  # which refuses events that carry none
    chosen = stages.settings_for(stage, header, None, [Document(settings, f"{stage}()")])
    return stages.after(header, stage, chosen), chosen


def _run(
    stage: str, events: Events, geometry: GeometryLike | None, settings: dict[str, Any]
) -> Events:
    header, chosen = _prepared(stage, _header(events, geometry), settings)
    return _carrying(stages.work_of(stage, header, chosen)(events), header)


def _carrying(events: Events, header: Header) -> Events:
    return ak.Array(events.layout, attrs={**events.attrs, "trackreco": header})
