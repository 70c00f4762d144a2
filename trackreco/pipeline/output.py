"""Writes what some stages make of a source: as one file, or in parts that a later run resumes."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from trackreco.errors import InputError, unknown
from trackreco.events import COLLECTIONS, Events, without
from trackreco.io.header import Header
from trackreco.io.parts import Parts
from trackreco.io.reader import Reader
from trackreco.io.streams import STANDARD, is_pipe
from trackreco.io.writer import write_events
from trackreco.pipeline import summary
from trackreco.pipeline.cluster import on_cluster
from trackreco.pipeline.job import Job
from trackreco.pipeline.sources import Source
from trackreco.pipeline.threads import in_order

T = TypeVar("T")
Counts: TypeAlias = list[Counter[str]]  # of each step
Work: TypeAlias = Callable[[Any], tuple[Events, Counts]]


class Step(NamedTuple):
    stage: str
    header: Header  # once it has run
    settings: Any
    run: Callable[[Any], Events]


def work_of(steps: Sequence[Step], drop: tuple[str, ...]) -> Work:
    def work(events: Any) -> tuple[Events, Counts]:
        counts = []
        for step in steps:
            events = step.run(events)
            counts.append(summary.counts_of(step.stage, events, step.header.geometry))
        return without(events, _dropped(events.fields, drop)), counts

    return work


def write(job: Job, steps: Sequence[Step], source: Source, work: Work) -> str:
    """Returns the steps' summaries."""
    header, path = steps[-1].header, job.output or STANDARD
    totals = [Counter[str]() for _ in steps]

    def summed(results: Iterable[tuple[T, Counts]]) -> Iterator[T]:
        for result, counts in job.counted(source.total, results, lambda r: r[1][0]["events"]):
            for total, more in zip(totals, counts):
                total.update(more)
            yield result

    if path.endswith("/"):
        parts = _begun(job, header, source, Path(path), replace=False)
        parts.finish(len(list(summed(_in_parts(job, header, source, work, parts)))))
    elif job.scheduler:
        if path == STANDARD or is_pipe(path) or Path(path).is_dir():
            raise InputError("--scheduler needs -o FILE, or -o FOLDER/ with its slash")
        parts = _begun(job, header, source, Path(f"{path}.parts"), replace=True)
        made = summed(_in_parts(job, header, source, work, parts))
        write_events(path, header, _joined(made, header))
        parts.remove()
    else:
        write_events(path, header, summed(in_order(work, source.chunks(), job.threads)))
    lines = (summary.line(s.stage, total, s.header, s.settings) for s, total in zip(steps, totals))
    return "\n".join(lines)


def _begun(job: Job, header: Header, source: Source, folder: Path, replace: bool) -> Parts:
    run = json.dumps([header.to_json(), job.drop, source.stamp()])
    if folder.resolve() in {Path(path).resolve().parent for path in source.paths}:
        raise InputError(f"{folder}: it holds an input; name another output")
    parts = Parts(folder.absolute())
    if replaced := parts.begin(hashlib.sha256(run.encode()).hexdigest(), replace):
        job.say(f"starting afresh, since the {replaced:,} part(s) in {folder} were of another run")
    if done := parts.count():
        job.say(f"resuming, with {done:,} part(s) done in {folder}")
    return parts


def _in_parts(
    job: Job, header: Header, source: Source, work: Work, parts: Parts
) -> Iterator[tuple[Path, Counts]]:
    load = source.load

    def made(numbered: tuple[int, Any]) -> tuple[Path, Counts]:
        number, piece = numbered
        if (counts := parts.counts(number)) is None:
            events, counts = work(load(piece))
            parts.note(number, counts)
            write_events(str(parts.path(number)), header, [events])
        return parts.path(number), counts

    if job.scheduler:
        return on_cluster(
            job, made, enumerate(source.pieces()), [*source.shared(), str(parts.index)]
        )
    return in_order(made, enumerate(source.pieces()), job.threads)


def _joined(paths: Iterable[Path], header: Header) -> Iterator[Events]:
    for path in paths:
        with Reader([str(path)], header.geometry) as reader:
            yield from (events for _, events in reader.chunks())


def _dropped(branches: list[str], patterns: tuple[str, ...]) -> Iterator[str]:
    """A pattern is a branch, a collection, or has wildcards. `event` always stays."""
    others = [name for name in branches if name != "event"]
    for pattern in patterns:
        wildcard = f"{pattern}_*" if pattern in COLLECTIONS else pattern
        if not (found := [name for name in others if fnmatchcase(name, wildcard)]):
            raise InputError(f"--drop: {unknown('branch', pattern, others)}")
        yield from found
