"""Runs one stage from files or pipes to a file or a pipe."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from trackreco.detector.geometry import Geometry, load_geometry
from trackreco.documents import Document
from trackreco.errors import InputError, unknown
from trackreco.events import COLLECTIONS, Events, without
from trackreco.io.header import Header
from trackreco.io.reader import Reader
from trackreco.io.streams import STANDARD, name_of, reading
from trackreco.io.writer import write_events
from trackreco.pipeline import stages, summary
from trackreco.pipeline.threads import in_order

PARTICLES_PER_CHUNK = 20_000


@dataclass(frozen=True)
class Job:
    stage: str
    inputs: tuple[str, ...] = ()
    output: str = STANDARD
    geometry: str | None = None
    config: Document | None = None
    given: tuple[Document, ...] = ()
    drop: tuple[str, ...] = ()
    threads: int = 1
    chunk_size: int | None = None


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
def _opened(job: Job) -> Iterator[tuple[Reader, Any]]:
    """What can be checked without the input is checked first, since a pipe may take long."""
    for layer in job.given:
        stages.model_of(job.stage).read(layer)
    with Reader(job.inputs, geometry_from(job.geometry) if job.geometry else None) as reader:
        _needed(reader.header, name_of(reader.paths[0]))
        yield reader, stages.settings_for(job.stage, reader.header, job.config, job.given)


def _on_chunks(work: Callable[[Events], Any], reader: Reader, job: Job) -> Iterator[Any]:
    def named(chunk: tuple[str, Events]) -> Any:
        try:
            return work(chunk[1])
        except InputError as error:
            raise InputError(f"{chunk[0]}: {error}") from None

    return in_order(named, reader.chunks(job.chunk_size), job.threads)


def transform(job: Job) -> str:
    """Runs find, fit, vertex or decay, and returns its summary."""
    with _opened(job) as (reader, settings):
        chunks = _on_chunks(stages.work_of(job.stage, reader.header, settings), reader, job)
        return _write(job, stages.after(reader.header, job.stage, settings), settings, chunks)


def simulate(job: Job, first: int, count: int) -> str:
    header, settings = _from_nothing(job)
    stage, size = (
        stages.function_of("simulate"),
        stages.function_of("simulate", "particles_per_event"),
    )
    step = job.chunk_size or int(PARTICLES_PER_CHUNK / (size(header.geometry, settings) + 1)) + 1
    numbers = (
        first + np.arange(start, min(start + step, count))
        for start in range(0, max(count, 1), step)
    )
    return _write(
        job,
        header,
        settings,
        in_order(lambda chunk: stage(chunk, header.geometry, settings), numbers, job.threads),
    )


def import_files(job: Job) -> str:
    header, settings = _from_nothing(job)

    def chunks() -> Iterator[Events]:
        for path in job.inputs or [STANDARD]:
            with reading(path) as stream:
                yield from stages.function_of("import", "import_file")(
                    stream, name_of(path), header.geometry, settings
                )

    return _write(job, header, settings, chunks())


def evaluate(job: Job) -> dict[str, Any]:
    with _opened(job) as (reader, settings):
        tallies = _on_chunks(stages.work_of("evaluate", reader.header, settings), reader, job)
        total = next(tallies)
        for tally in tallies:
            total.add(tally)
    figures: dict[str, Any] = stages.function_of("evaluate", "figures")(total)
    return figures


def align(job: Job) -> Any:
    with _opened(job) as (reader, settings):
        chunks = (events for _, events in reader.chunks(job.chunk_size))
        try:
            return stages.aligned(chunks, reader.header, settings)
        except InputError as error:
            raise InputError(f"{name_of(reader.paths[0])}: {error}") from None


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


def _from_nothing(job: Job) -> tuple[Header, Any]:
    if job.geometry is None:
        raise InputError("name a detector with -g")
    header = Header(geometry_from(job.geometry))
    settings = stages.settings_for(job.stage, header, job.config, job.given)
    return stages.after(header, job.stage, settings), settings


def _write(job: Job, header: Header, settings: Any, chunks: Iterable[Events]) -> str:
    counts = Counter[str]()

    def counted() -> Iterator[Events]:
        for events in chunks:
            counts.update(summary.counts_of(job.stage, events, _needed(header, job.output)))
            yield without(events, _dropped(events.fields, job.drop))

    write_events(job.output, header, counted())
    return summary.line(job.stage, counts, header, settings)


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
