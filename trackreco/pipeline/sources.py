"""Where the chunks of a job come from: files, or the numbers of events to simulate."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from trackreco.errors import InputError
from trackreco.events import Events
from trackreco.io.hepmc import read_hepmc
from trackreco.io.reader import Reader
from trackreco.io.streams import STANDARD, name_of
from trackreco.jit import Array

T = TypeVar("T")
EVENTS = 100  # that are simulated by default


class Source(NamedTuple):
    """A piece is small to send, and tells a worker anywhere which chunk to `load`."""

    total: int | None  # events
    chunks: Callable[[], Iterable[Any]]  # all of them, in one process
    pieces: Callable[[], Iterable[Any]]
    load: Callable[[Any], Any]
    paths: tuple[str, ...]
    choice: tuple[Any, ...]  # what else the pieces depend on

    def stamp(self) -> list[Any]:
        """It changes if the pieces may have."""
        files = [(Path(path).resolve(), Path(path).stat()) for path in self.shared()]
        return [*self.choice, *((str(path), s.st_size, s.st_mtime_ns) for path, s in files)]

    def shared(self) -> list[str]:
        """The paths, if they can be read again and elsewhere."""
        for path in self.paths:
            if path == STANDARD or not Path(path).is_file():
                raise InputError(f"{name_of(path)}: a run in parts needs files as its input")
        return [os.path.abspath(path) for path in self.paths]  # noqa: PTH100


def from_files(reader: Reader, entries: int | None) -> Source:
    """Each chunk comes with the name of its file."""
    types = reader.types
    return Source(
        reader.entries,
        lambda: reader.chunks(entries),
        lambda: reader.pieces(entries),
        lambda piece: piece.read(types),
        tuple(reader.paths),
        (entries,),
    )


def naming_file(work: Callable[[Events], T]) -> Callable[[tuple[str, Events]], T]:
    """For such a chunk."""

    def named(chunk: tuple[str, Events]) -> T:
        try:
            return work(chunk[1])
        except InputError as error:
            raise InputError(f"{chunk[0]}: {error}") from None

    return named


def to_simulate(
    hepmc: str | None, first: int, count: int | None, events: int, particles: int
) -> Source:
    """Each chunk has the numbers of so many `events`, or of a generator's with its `particles`."""
    total = EVENTS if count is None else count

    def numbered() -> Iterator[tuple[Array, Any]]:
        for start in range(0, max(total, 1), events):
            yield first + np.arange(start, min(start + events, total)), None

    def generated() -> Iterator[tuple[Array, Any]]:
        stop = first
        for chunk in read_hepmc(str(hepmc), particles, count):
            yield np.arange(stop, stop := stop + len(chunk.offsets) - 1), chunk

    if hepmc:
        return Source(count, generated, generated, lambda piece: piece, (hepmc,), (first, count))
    return Source(total, numbered, numbered, lambda piece: piece, (), (first, total, events))
