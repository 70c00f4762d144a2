"""Where the chunks of a job come from: files, or the numbers of the events to simulate.

A chunk is as many events as a stage works on at once. A piece is a small description of a chunk,
from which a worker in another process can load that chunk.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from trackreco.core.errors import InputError
from trackreco.event_model.events import Events
from trackreco.io.importers.hepmc import read_hepmc
from trackreco.io.root.reader import EventReader
from trackreco.io.root.streams import STANDARD, name_of
from trackreco.numerics.arrays import IntArray
from trackreco.simulation.external_events import GeneratedEvents

T = TypeVar("T")
DEFAULT_EVENT_COUNT = 100  # So many are simulated by default.


class ChunkSource(NamedTuple):
    """The chunks of a job, both for reading in this process and as pieces for other workers."""

    total: int | None  # The number of events, if it is known.
    chunks: Callable[[], Iterable[Any]]  # It yields all the chunks, in this process.
    pieces: Callable[[], Iterable[Any]]  # It yields a piece for each chunk.
    load: Callable[[Any], Any]  # It returns the chunk of a piece.
    paths: tuple[str, ...]  # The files that the chunks come from.
    chunking: tuple[int | None, ...]  # The other numbers that the pieces depend on.

    def fingerprint(self) -> list[object]:
        """Returns a list that changes if the pieces may have, so that no stale run resumes."""
        files = [(Path(path).resolve(), Path(path).stat()) for path in self.shared_paths()]
        return [*self.chunking, *((str(path), s.st_size, s.st_mtime_ns) for path, s in files)]

    def shared_paths(self) -> list[str]:
        """Returns the absolute paths of the inputs.

        It refuses a pipe, which cannot be read again.
        """
        for path in self.paths:
            if path == STANDARD or not Path(path).is_file():
                raise InputError(f"{name_of(path)}: a run in parts needs files as its input")
        return [os.path.abspath(path) for path in self.paths]  # noqa: PTH100


def from_files(reader: EventReader, entries: int | None) -> ChunkSource:
    """Returns the source of a reader's chunks, each of which comes with the name of its file."""
    types = reader.types
    return ChunkSource(
        reader.entries,
        lambda: reader.chunks(entries),
        lambda: reader.pieces(entries),
        lambda piece: piece.read(types),
        tuple(reader.paths),
        (entries,),
    )


def with_file_in_errors(work: Callable[[Events], T]) -> Callable[[tuple[str, Events]], T]:
    """Adapts `work` to a chunk that comes with its file's name, and puts that name into errors."""

    def named(chunk: tuple[str, Events]) -> T:
        """Works on the chunk's events."""
        try:
            return work(chunk[1])
        except InputError as error:
            raise InputError(f"{chunk[0]}: {error}") from None

    return named


def to_simulate(
    hepmc: str | None, first: int, count: int | None, events: int, particles: int
) -> ChunkSource:
    """Returns the source of `count` events to simulate, which are numbered from `first`.

    A chunk is a pair of event numbers and the generator's particles. Without a `hepmc` file it has
    so many `events`, and None for the particles. With one, it has about so many `particles`.
    """
    total = DEFAULT_EVENT_COUNT if count is None else count

    def numbered() -> Iterator[tuple[IntArray, None]]:
        """Yields the chunks of events that a preset generates. There is always at least one."""
        for start in range(0, max(total, 1), events):
            yield first + np.arange(start, min(start + events, total)), None

    def generated() -> Iterator[tuple[IntArray, GeneratedEvents]]:
        """Yields the chunks of the HepMC file."""
        stop = first
        for chunk in read_hepmc(str(hepmc), particles, count):
            yield np.arange(stop, stop := stop + len(chunk.offsets) - 1), chunk

    if hepmc:
        return ChunkSource(
            count, generated, generated, lambda piece: piece, (hepmc,), (first, count)
        )
    return ChunkSource(total, numbered, numbered, lambda piece: piece, (), (first, total, events))
