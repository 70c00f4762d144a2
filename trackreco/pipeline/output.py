"""Runs stages on the chunks of a source, and writes the events as one file or in parts.

A part is one chunk in a file of its own, and a run that is repeated skips the parts that are done.
A cluster always writes parts. If one file is wanted, they are joined as they arrive.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.event_model.events import COLLECTIONS, Events, without_branches
from trackreco.io.root.header import Header
from trackreco.io.root.partitioned_dataset import PartitionedDataset
from trackreco.io.root.reader import EventReader
from trackreco.io.root.streams import STANDARD, is_pipe
from trackreco.io.root.writer import write_events
from trackreco.numerics.source_digests import package_digest
from trackreco.pipeline import summary
from trackreco.pipeline.cluster import map_on_cluster
from trackreco.pipeline.job import Job
from trackreco.pipeline.sources import ChunkSource
from trackreco.pipeline.threads import map_in_order

T = TypeVar("T")
Counts: TypeAlias = list[Counter[str]]  # What each step has counted for its summary.
Work: TypeAlias = Callable[[Any], tuple[Events, Counts]]


class Step(NamedTuple):
    """One stage of a job, ready to run."""

    stage: str  # The name of the stage.
    header: Header  # The header once it has run.
    settings: Any  # An instance of the stage's class of settings, or None for `merge`.
    run: Callable[[Any], Events]  # The stage, as a function of a chunk.


def chain_steps(
    steps: Sequence[Step], drop: tuple[str, ...], left_out: Collection[str] = ()
) -> Work:
    """Returns the function that runs all the steps on a chunk, and then drops branches.

    `drop` may also name the branches of the input that are `left_out` anyway.
    """

    def work(events: Any) -> tuple[Events, Counts]:
        """Returns the chunk's final events, and what each step counted for its summary."""
        counts = []
        for step in steps:
            events = step.run(events)
            counts.append(summary.counts_of(step.stage, events, step.header.geometry))
        return without_branches(
            events, _branches_to_drop([*events.fields, *left_out], drop)
        ), counts

    return work


def write(job: Job, steps: Sequence[Step], source: ChunkSource, work: Work) -> str:
    """Runs `work` on every chunk, writes the events, and returns each step's summary line."""
    header, path = steps[-1].header, job.output or STANDARD
    totals = [Counter[str]() for _ in steps]

    def add_to_totals(results: Iterable[tuple[T, Counts]]) -> Iterator[T]:
        """Yields the results without their counts, which it adds to the totals."""
        for result, counts in job.with_progress(source.total, results, _event_count):
            for total, more in zip(totals, counts):
                total.update(more)
            yield result

    if path.endswith("/"):
        parts = _begin_parts(job, header, source, Path(path), replace=False)
        parts.finish(len(list(add_to_totals(_make_parts(job, header, source, work, parts)))))
    elif job.scheduler:
        if path == STANDARD or is_pipe(path) or Path(path).is_dir():
            raise InputError("--scheduler needs -o FILE, or -o FOLDER/ with its slash")
        parts = _begin_parts(job, header, source, Path(f"{path}.parts"), replace=True)
        part_paths = add_to_totals(_make_parts(job, header, source, work, parts))
        write_events(path, header, _read_parts(part_paths, header))
        parts.remove()
    else:
        write_events(path, header, add_to_totals(map_in_order(work, source.chunks(), job.threads)))
    lines = (
        summary.summary_line(s.stage, total, s.header, s.settings)
        for s, total in zip(steps, totals)
    )
    return "\n".join(lines)


def _event_count(result: tuple[object, Counts]) -> int:
    """Returns the number of events in a chunk, as its first step counted them."""
    _, counts = result
    return counts[0]["events"]


def _begin_parts(
    job: Job, header: Header, source: ChunkSource, folder: Path, replace: bool
) -> PartitionedDataset:
    """Prepares a folder for the parts of this run, and tells the user if the run resumes.

    With `replace`, the parts of another run are removed. Otherwise they are an error.
    """
    run = json.dumps([package_digest(), header.to_json(), job.drop, source.fingerprint()])
    if folder.resolve() in {Path(path).resolve().parent for path in source.paths}:
        raise InputError(f"{folder}: it holds an input; name another output")
    parts = PartitionedDataset(folder.absolute())
    if replaced := parts.begin(hashlib.sha256(run.encode()).hexdigest(), replace):
        job.say(f"starting afresh, since the {replaced:,} part(s) in {folder} were of another run")
    if done := parts.count():
        job.say(f"resuming, with {done:,} part(s) done in {folder}")
    return parts


def _make_parts(
    job: Job, header: Header, source: ChunkSource, work: Work, parts: PartitionedDataset
) -> Iterator[tuple[Path, Counts]]:
    """Makes the parts, by threads or on a cluster, and yields the path and counts of each."""
    load = source.load

    def make_part(numbered: tuple[int, Any]) -> tuple[Path, Counts]:
        """Makes one part, unless an earlier run has done so."""
        number, piece = numbered
        if (counts := parts.counts(number)) is None:
            events, counts = work(load(piece))
            parts.store_counts(number, counts)
            write_events(str(parts.path(number)), header, [events])
        return parts.path(number), counts

    if job.scheduler:
        return map_on_cluster(
            job, make_part, enumerate(source.pieces()), [*source.shared_paths(), str(parts.index)]
        )
    return map_in_order(make_part, enumerate(source.pieces()), job.threads)


def _read_parts(paths: Iterable[Path], header: Header) -> Iterator[Events]:
    """Yields the events of the parts, in their order."""
    for path in paths:
        with EventReader([str(path)], header.geometry) as reader:
            yield from (events for _, events in reader.chunks())


def _branches_to_drop(branches: list[str], patterns: tuple[str, ...]) -> Iterator[str]:
    """Yields the branches that the patterns of --drop match.

    A pattern is a branch, a collection, or has wildcards. The branch `event` always stays.
    """
    others = [name for name in branches if name != "event"]
    for pattern in patterns:
        wildcard = f"{pattern}_*" if pattern in COLLECTIONS else pattern
        if not (found := [name for name in others if fnmatchcase(name, wildcard)]):
            raise InputError(f"--drop: {unknown_name_message('branch', pattern, others)}")
        yield from found
