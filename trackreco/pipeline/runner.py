"""Runs stages from files or pipes to a file or a pipe."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypeVar

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.documents import Document
from trackreco.errors import InputError, unknown
from trackreco.events import COLLECTIONS, Events, without
from trackreco.io.geometries import built_in_geometries, load_geometry
from trackreco.io.header import Header
from trackreco.io.hepmc import read_hepmc
from trackreco.io.reader import Reader
from trackreco.io.streams import STANDARD, check_outputs, name_of, reading
from trackreco.io.trees import is_root_file
from trackreco.io.writer import write_events
from trackreco.jit import Array
from trackreco.pipeline import stages, summary
from trackreco.pipeline.threads import in_order

T = TypeVar("T")
PARTICLES_PER_CHUNK = 20_000


@dataclass(frozen=True)
class Job:
    stage: str
    inputs: tuple[str, ...] = ()
    output: str | None = None  # a ROOT file
    reports: tuple[str, ...] = ()  # its other outputs
    sources: tuple[str | None, ...] = ()  # its other inputs
    geometry: str | None = None
    config: Document | None = None
    given: tuple[Document, ...] = ()
    drop: tuple[str, ...] = ()
    threads: int = 1
    chunk_size: int | None = None
    progress: Callable[[int, int | None], None] = lambda done, total: None


class _Step(NamedTuple):
    stage: str
    header: Header  # once it has run
    settings: Any


def protect(job: Job, geometry: Geometry | None = None, *more: str | None) -> None:
    """Refuses outputs that would take the place of an input, or of each other."""
    field_map = str(geometry.field_map.path) if geometry and geometry.field_map else None
    is_built_in = job.geometry in built_in_geometries()
    inputs = *job.inputs, *job.sources, None if is_built_in else job.geometry, field_map, *more
    check_outputs([*filter(None, [job.output]), *job.reports], [STANDARD, *filter(None, inputs)])
    for path in filter(is_root_file, job.reports):
        raise InputError(f"{path}: that would overwrite a ROOT file")


def geometry_from(name: str) -> Geometry:
    """A built-in detector, a YAML file, or the geometry that a ROOT file carries."""
    if not name.endswith(".root"):
        return load_geometry(name)
    with Reader([name]) as reader:
        return _needed(reader.header, name)


def _needed(header: Header, source: str) -> Geometry:
    if header.geometry is None:
        raise InputError(f"{source} carries no geometry; give one with -g")
    return header.geometry


@contextmanager
def _opened(job: Job) -> Iterator[Reader]:
    """What can be checked without the input is checked first, since a pipe may take long."""
    for layer in job.given if job.stage in stages.NAMES else ():
        stages.model_of(job.stage).read(layer)
    geometry = geometry_from(job.geometry) if job.geometry else None
    protect(job, geometry)
    with Reader(job.inputs, geometry) as reader:
        if job.stage != "merge":
            protect(job, _needed(reader.header, name_of(reader.paths[0])))
        yield reader


def _counted(job: Job, total: int | None, results: Iterable[tuple[int, T]]) -> Iterator[T]:
    """Each result comes with its number of events."""
    job.progress(done := 0, total)
    for events, result in results:
        job.progress(done := done + events, total)
        yield result
    job.progress(done, done)


def _on_chunks(work: Callable[[Events], T], reader: Reader, job: Job) -> Iterator[T]:
    def named(chunk: tuple[str, Events]) -> tuple[int, T]:
        try:
            return len(chunk[1]), work(chunk[1])
        except InputError as error:
            raise InputError(f"{chunk[0]}: {error}") from None

    return _counted(
        job, reader.entries, in_order(named, reader.chunks(job.chunk_size), job.threads)
    )


def transform(job: Job, names: tuple[str, ...]) -> str:
    """Runs some of find, fit, vertex and decay, and returns their summaries."""
    layers = (
        stages.layers_for(names, job.given)
        if job.stage == "run"
        else dict.fromkeys(names, job.given)
    )
    with _opened(job) as reader:
        header, steps, works = reader.header, [], []
        for name in names:
            settings = stages.settings_for(name, header, job.config, layers[name])
            works.append(stages.work_of(name, header, settings))
            steps.append(_Step(name, header := stages.after(header, name, settings), settings))
        for name in header.mixed - set(stages.SOURCES):
            raise header.mixture(name)
        if not names:
            steps, works = [_Step(job.stage, header, None)], [lambda events: events]

        def work(events: Events) -> tuple[Events, list[Counter[str]]]:
            counts = []
            for step, stage in zip(steps, works):
                counts.append(
                    summary.counts_of(step.stage, events := stage(events), header.geometry)
                )
            return events, counts

        return _write(job, steps, _on_chunks(work, reader, job))


def simulate(job: Job, first: int, count: int | None) -> str:
    step = _from_nothing(job)
    (geometry, settings), stage = (
        (step.header.geometry, step.settings),
        stages.function_of("simulate"),
    )
    chunks: Iterable[tuple[Array, Any]]
    if settings.hepmc:
        protect(job, None, settings.hepmc)
        chunks = _numbered(first, read_hepmc(settings.hepmc, PARTICLES_PER_CHUNK, count))
    else:
        each = stages.function_of("simulate", "particles_per_event")(geometry, settings)
        size, count = (
            job.chunk_size or int(PARTICLES_PER_CHUNK / (each + 1)) + 1,
            100 if count is None else count,
        )
        starts = range(0, max(count, 1), size)
        chunks = ((first + np.arange(start, min(start + size, count)), None) for start in starts)
    made = in_order(
        lambda chunk: stage(chunk[0], geometry, settings, chunk[1]), chunks, job.threads
    )
    return _write_new(job, step, count, made)


def _numbered(first: int, chunks: Iterable[Any]) -> Iterator[tuple[Array, Any]]:
    for generated in chunks:
        yield np.arange(first, first := first + len(generated.offsets) - 1), generated


def import_files(job: Job) -> str:
    step, convert = _from_nothing(job), stages.function_of("import", "import_file")

    def chunks() -> Iterator[Events]:
        for path in job.inputs or [STANDARD]:
            with reading(path) as stream:
                yield from convert(stream, name_of(path), step.header.geometry, step.settings)

    return _write_new(job, step, None, chunks())


def evaluate(job: Job, pictures: bool) -> tuple[str, dict[str, Any], list[Any]]:
    """A title, the figures, and the histograms if `pictures` are wanted."""
    with _opened(job) as reader:
        settings = stages.settings_for("evaluate", reader.header, job.config, job.given)
        work = stages.work_of("evaluate", reader.header, settings, pictures=pictures)
        total = next(tallies := _on_chunks(work, reader, job))
        for tally in tallies:
            total.add(tally)
    figures = stages.function_of("evaluate", "figures")(total)
    title = f"{_needed(reader.header, '').name}: {figures['events']:,} events"
    if not pictures:
        return title, figures, []
    from trackreco.evaluation.histograms import histograms_of  # its library is slow to import

    return title, figures, histograms_of(total, figures)


def align(job: Job) -> Any:
    with _opened(job) as reader:
        settings = stages.settings_for("align", reader.header, job.config, job.given)
        chunks = (events for _, events in reader.chunks(job.chunk_size))
        job.progress(0, None)
        try:
            return stages.aligned(chunks, reader.header, settings)
        except InputError as error:
            raise InputError(f"{name_of(reader.paths[0])}: {error}") from None


def one_event(job: Job, number: int | None) -> tuple[Geometry, Events | None]:
    """The first of this number, or of any. With a geometry alone, there is none."""
    if job.geometry and not job.inputs and number is None:
        protect(job, geometry := geometry_from(job.geometry))
        return geometry, None
    with _opened(job) as reader:
        return _needed(reader.header, ""), reader.event(number)


def simulated_geometry(name: str) -> Geometry:
    """The detector that a file's events went through, misaligned as it was."""
    with Reader([name]) as reader:
        geometry, settings = (
            _needed(reader.header, name),
            stages.settings_in(reader.header, "simulate"),
        )
    if settings is None:
        raise InputError(f"{name_of(name)} was not simulated, so there is no truth")
    true: Geometry = stages.function_of("simulate", "misaligned")(geometry, settings.misalign)
    return true


def _from_nothing(job: Job) -> _Step:
    if job.geometry is None:
        raise InputError("name a detector with -g")
    header = Header(geometry_from(job.geometry))
    protect(job, header.geometry)
    settings = stages.settings_for(job.stage, header, job.config, job.given)
    return _Step(job.stage, stages.after(header, job.stage, settings), settings)


def _write_new(job: Job, step: _Step, total: int | None, chunks: Iterable[Events]) -> str:
    results = (
        (len(events), (events, [summary.counts_of(step.stage, events, step.header.geometry)]))
        for events in chunks
    )
    return _write(job, [step], _counted(job, total, results))


def _write(
    job: Job, steps: list[_Step], results: Iterable[tuple[Events, list[Counter[str]]]]
) -> str:
    totals = [Counter[str]() for _ in steps]

    def chunks() -> Iterator[Events]:
        for events, counts in results:
            for total, more in zip(totals, counts):
                total.update(more)
            yield without(events, _dropped(events.fields, job.drop))

    write_events(job.output or STANDARD, steps[-1].header, chunks())
    return "\n".join(
        summary.line(s.stage, total, s.header, s.settings) for s, total in zip(steps, totals)
    )


def _dropped(branches: list[str], patterns: tuple[str, ...]) -> Iterator[str]:
    """A pattern is a branch, a collection, or has wildcards. `event` always stays."""
    for pattern in patterns:
        wildcard = f"{pattern}_*" if pattern in COLLECTIONS else pattern
        if not (
            found := [name for name in branches if fnmatchcase(name, wildcard) and name != "event"]
        ):
            raise InputError(
                f"--drop: {unknown('branch', pattern, [b for b in branches if b != 'event'])}"
            )
        yield from found
