"""The public functions, which run the stages on awkward arrays.

Events carry their geometry in their `attrs`, so only the first stage needs to be given one. The
docstrings of the public functions are Markdown, because docs/reference.md is made from them.
"""

import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import awkward as ak

from trackreco.core.errors import InputError
from trackreco.core.yaml_source import YamlDocument
from trackreco.event_model.events import Collection, Events
from trackreco.fitting.fitters.timtrack.state_operations import States, states_from_tracks
from trackreco.geometry.detector import Geometry
from trackreco.io.root.header import Header
from trackreco.io.root.reader import EventReader
from trackreco.io.root.trees import CHUNK_BYTES
from trackreco.io.root.writer import write_events
from trackreco.pipeline import stages
from trackreco.pipeline.job import geometry_from
from trackreco.pipeline.reference import settings_as_text
from trackreco.pipeline.sources import to_simulate

PathLike: TypeAlias = str | os.PathLike[str]
GeometryLike: TypeAlias = Geometry | PathLike
Stage = TypeVar("Stage", bound=Callable[..., object])


def _with_settings_in_help(stage: Stage) -> Stage:
    """Appends the settings of a stage to the docstring of the function of that name."""
    stage.__doc__ = f"{inspect.getdoc(stage) or ''}\n\n{settings_as_text(stage.__name__)}"
    return stage


def load_geometry(name: PathLike) -> Geometry:
    """Returns the geometry of a detector.

    Arguments:
    - `name`: the name of a built-in detector, the path of a YAML file, or that of a ROOT file whose
      geometry is wanted.

    The geometry has a `name`, and a method `field(points)` that gives the magnetic field in T at
    points in mm.

    Example:

        cbm = trackreco.load_geometry("cbm")
        cbm.field([[0, 0, 400]])
    """
    return geometry_from(os.fspath(name))


def read(*paths: PathLike) -> Events:
    """Reads all the events of trackreco's ROOT files into memory.

    Arguments:
    - `paths`: one or more ROOT files, or folders of parts.

    It returns an awkward array with a record for each event, and a field for each branch. The array
    carries the files' geometry in its `attrs`.

    Example:

        events = trackreco.read("sim.root")
    """
    with EventReader([os.fspath(path) for path in paths]) as reader:
        return _with_header(
            ak.concatenate([events for _, events in reader.chunks()]), reader.header
        )


def write(events: Events, path: PathLike, geometry: GeometryLike | None = None) -> None:
    """Writes events to a ROOT file, which appears only when it is complete.

    Arguments:
    - `events`: the events to write.
    - `path`: the file to write.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.

    Example:

        trackreco.write(fitted, "fitted.root")
    """
    header = _header_of(events, geometry)
    # Each chunk becomes a basket, which a reader must unpack whole, so chunks are kept small.
    step = len(events) * CHUNK_BYTES // max(events.nbytes, 1) + 1
    starts = range(0, max(len(events), 1), step)
    write_events(os.fspath(path), header, (events[start : start + step] for start in starts))


@_with_settings_in_help
def simulate(
    geometry: GeometryLike, n: int | None = None, *, first: int = 0, **settings: Any
) -> Events:
    """Simulates events in a detector.

    Arguments:
    - `geometry`: a geometry, or its name or path.
    - `n`: the number of events. By default it is 100, or all those of a HepMC file.
    - `first`: the number of the first event.
    - `settings`: any settings of the stage, as keyword arguments.

    It returns the events, with their hits in the `hit_*` fields, and their truth in `mc_*` and
    `mchit_*`.

    Example:

        events = trackreco.simulate("cbm", 10, preset="minbias", seed=1)
    """
    header, checked = _prepare("simulate", Header(_as_geometry(geometry)), settings)
    # With no limit on their size, all the events are one chunk.
    (chunk,) = to_simulate(checked.hepmc, first, n, sys.maxsize, sys.maxsize).chunks()
    return _with_header(stages.bind_stage("simulate", header, checked)(chunk), header)


@_with_settings_in_help
def find(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Groups the hits of each event into tracks.

    Arguments:
    - `events`: events with hits. They are left as they were.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.
    - `settings`: any settings of the stage, as keyword arguments.

    It returns new events, in which `trackhit_track` and `trackhit_hit` list the hits of each track.

    Example:

        found = trackreco.find(events, min_hits=5)
    """
    return _run("find", events, geometry, settings)


@_with_settings_in_help
def fit(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Fits the parameters of each track, and their covariance.

    Arguments:
    - `events`: events with hits and found tracks. They are left as they were.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.
    - `settings`: any settings of the stage, as keyword arguments.

    It returns new events, with the results in the `track_*` fields. A fit that fails raises no
    error, and has a `track_status` other than `Status.GOOD`.

    Example:

        fitted = trackreco.fit(found, method="daf", at="target")
    """
    return _run("fit", events, geometry, settings)


@_with_settings_in_help
def vertex(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Finds and fits the primary vertices of each event.

    Arguments:
    - `events`: events with fitted tracks. They are left as they were.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.
    - `settings`: any settings of the stage, as keyword arguments.

    It returns new events, with the vertices in the `vertex_*` fields, and their tracks in
    `vertextrack_*`.

    Example:

        vertices = trackreco.vertex(fitted, refit=True)
    """
    return _run("vertex", events, geometry, settings)


@_with_settings_in_help
def decay(events: Events, geometry: GeometryLike | None = None, **settings: Any) -> Events:
    """Finds and fits decays among the fitted tracks.

    Arguments:
    - `events`: events with fitted tracks, and usually vertices. They are left as they were.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.
    - `settings`: any settings of the stage, as keyword arguments. `decay` names the decay.

    It returns new events, with the candidates in the `decay_*` fields, and their daughters in
    `daughter_*`.

    Example:

        decays = trackreco.decay(vertices, decay="K0S -> pi+ pi-")
    """
    return _run("decay", events, geometry, settings)


@_with_settings_in_help
def evaluate(
    events: Events, geometry: GeometryLike | None = None, **settings: Any
) -> dict[str, Any]:
    """Measures efficiencies, resolutions, pulls and mass peaks, or without truth χ² and residuals.

    Arguments:
    - `events`: events after any stage.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.
    - `settings`: any settings of the stage, as keyword arguments.

    It returns the figures that `trackreco evaluate --json` writes, as nested dictionaries.

    Example:

        efficiency = trackreco.evaluate(fitted)["finding"]["efficiency"]
    """
    header, checked = _prepare("evaluate", _header_of(events, geometry), settings)
    tally = stages.bind_stage("evaluate", header, checked)(events)
    return stages.figures_of(tally)


@_with_settings_in_help
def align(
    events: Events, geometry: GeometryLike | None = None, **settings: Any
) -> tuple[Geometry, dict[str, Any]]:
    """Finds where the planes really are, and their calibration constants.

    Arguments:
    - `events`: events with hits and fitted tracks.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.
    - `settings`: any settings of the stage, as keyword arguments.

    It returns the aligned geometry, and the figures that `trackreco align --json` writes.

    Example:

        aligned, figures = trackreco.align(fitted, fix=[0, 5])
        refitted = trackreco.fit(fitted, aligned)
    """
    header, checked = _prepare("align", _header_of(events, geometry), settings)
    return stages.align_chunks([events], header, checked)


def states(events: Events, geometry: GeometryLike | None = None) -> States:
    """Returns the fitted tracks as states that can be transported, compared and merged.

    Arguments:
    - `events`: events with fitted tracks.
    - `geometry`: a geometry, or its name or path. By default, the one that the events carry.

    The result has a row for each track, through all events, and is indexed as an array is. It has
    the arrays `parameters`, `covariance`, `plane`, `dir` and `pdg`, and the methods
    `transported(plane)`, `distance(other)` and `merged(other)`.

    Example:

        on_plane_3 = trackreco.states(fitted).transported(3)
    """
    return states_from_tracks(
        Collection(events, "track"), _geometry_of(_header_of(events, geometry))
    )


def _as_geometry(geometry: GeometryLike) -> Geometry:
    """Returns a geometry as it is, or loads it by its name or path."""
    return geometry if isinstance(geometry, Geometry) else load_geometry(geometry)


def _header_of(events: Events, geometry: GeometryLike | None) -> Header:
    """Returns the header that the events carry. A given `geometry` replaces theirs."""
    if not isinstance(events, ak.Array) or events.ndim != 1 or "event" not in events.fields:
        raise InputError("events must be an awkward array of records with the field 'event'")
    header: Header = events.attrs.get("trackreco", Header())
    return header if geometry is None else replace(header, geometry=_as_geometry(geometry))


def _geometry_of(header: Header) -> Geometry:
    """Returns the header's geometry, and refuses a header that has none."""
    if header.geometry is None:
        raise InputError("these events carry no geometry; pass one")
    return header.geometry


def _prepare(stage: str, header: Header, settings: dict[str, Any]) -> tuple[Header, Any]:
    """Checks a stage's keyword arguments, and returns the header of its output and its settings."""
    _geometry_of(header)  # This refuses events that carry none.
    checked = stages.checked_settings(stage, header, None, [YamlDocument(settings, f"{stage}()")])
    return stages.header_after(header, stage, checked), checked


def _run(
    stage: str, events: Events, geometry: GeometryLike | None, settings: dict[str, Any]
) -> Events:
    """Runs one of the stages that turn events into events."""
    header, checked = _prepare(stage, _header_of(events, geometry), settings)
    return _with_header(stages.bind_stage(stage, header, checked)(events), header)


def _with_header(events: Events, header: Header) -> Events:
    """Returns the events with this header in their `attrs`."""
    return ak.Array(events.layout, attrs={**events.attrs, "trackreco": header})
