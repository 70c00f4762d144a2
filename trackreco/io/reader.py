"""Reads the events of one or more trackreco files as one sequence."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import awkward as ak
import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import Events, collection_of, without
from trackreco.io.header import merged_header, parse_header
from trackreco.io.parts import files_in
from trackreco.io.streams import STANDARD, name_of, reading
from trackreco.io.trees import Tree, blaming, open_root, tree_names

TREE = "events"
HEADER = "trackreco"


class Piece(NamedTuple):
    """A range of the entries of a file, for another process to read."""

    name: str
    path: Path
    start: int
    stop: int

    def read(self, types: dict[str, Any]) -> tuple[str, Events]:
        with reading(str(self.path)) as stream:
            tree = Tree(open_root(stream, self.name), TREE, self.name)
            return self.name, _converted(tree.read(self.start, self.stop), types, self.name)


class Reader:
    """Checks all its files at once, before any work. Use it in a `with` block."""

    def __init__(self, paths: Sequence[str], geometry: Geometry | None = None) -> None:
        self.paths = files_in(paths) or [STANDARD]
        self._pipes: dict[str, Any] = {}
        self.entries, headers, counters = 0, [], dict[str, str]()
        self.types: dict[str, Any] = {}
        empties: list[tuple[str, Events]] = []
        with ExitStack() as self._held:
            for path in self.paths:
                with ExitStack() as stack:
                    file, tree = self._open(path, stack)
                    headers += _headers_of(file, tree.source)
                    empties.append((tree.source, _less_counters(tree.read(0, 0))))
                    self.entries += tree.entries
                    counters |= {
                        b: counter for b, counter in tree.counters.items() if not collection_of(b)
                    }
            self.header = replace(merged_header(headers, geometry), counters=counters)
            for source, empty in empties:
                self._add_types(source, empty)
            self._held = self._held.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def chunks(self, entries: int | None = None) -> Iterator[tuple[str, Events]]:
        """Each with the name of its file. There is always at least one."""
        for path in self.paths:
            with ExitStack() as stack:
                tree = self._open(path, stack)[1]
                tree.check_lengths()
                for _, events in tree.chunks(entries):
                    yield tree.source, _converted(events, self.types, tree.source)

    def pieces(self, entries: int | None = None) -> Iterator[Piece]:
        """One for each of those chunks."""
        for path in self.paths:
            with ExitStack() as stack:
                tree = self._open(path, stack)[1]
                tree.check_lengths()
            for start, stop in tree.ranges(entries):
                yield Piece(path, Path(path).absolute(), start, stop)

    def event(self, number: int | None) -> Events:
        """The first of this number, or of any, as an array of one."""
        for path in self.paths:
            with ExitStack() as stack:
                tree = self._open(path, stack)[1]
                with blaming(tree.source):
                    numbers = np.asarray(tree.tree["event"].array())
                for entry in np.flatnonzero((numbers == number) | (number is None)).tolist():
                    return _converted(tree.read(entry, entry + 1), self.types, tree.source)
        wanted = "at all" if number is None else f"of the number {number}"
        raise InputError(f"{name_of(self.paths[0])}: there is no event {wanted}")

    def _open(self, path: str, stack: ExitStack) -> tuple[Any, Tree]:
        """A file is open only while it is read, so there may be any number. A pipe stays open."""
        name = name_of(path)
        if (file := self._pipes.get(path)) is None:
            stream = stack.enter_context(reading(path))
            file = open_root(stream, name)
            if path == STANDARD or not Path(path).is_file():
                self._pipes[path] = file
                self._held.push(stack.pop_all())
        if TREE not in tree_names(file):
            found = ", ".join(tree_names(file)) or "none"
            raise InputError(
                f"{name}: it has no tree '{TREE}' (it has {found}); "
                "'trackreco import' converts others"
            )
        return file, Tree(file, TREE, name)

    def _add_types(self, source: str, empty: Events) -> None:
        if "event" not in empty.fields or empty["event"].ndim != 1:
            raise InputError(f"{source}: its tree '{TREE}' needs a scalar branch 'event'")
        if self.types and (odd := set(empty.fields) ^ set(self.types)):
            raise InputError(f"{name_of(self.paths[0])} and {source} do not both have '{min(odd)}'")
        for name in empty.fields:
            dtype = _standard_type(name) or leaf_type(empty[name])
            known = self.types.get(name)
            self.types[name] = (
                dtype if known is None or dtype is None else np.result_type(known, dtype)
            )


def _converted(events: Events, types: dict[str, Any], source: str) -> Events:
    """With just these branches, of these types."""
    for name, dtype in types.items():
        if dtype is not None and leaf_type(events[name]) != dtype:
            with np.errstate(invalid="ignore"):
                converted = ak.values_astype(events[name], dtype)
            if dtype.kind == "i" and len(
                wrong := ak.ravel(events[name][converted != events[name]])
            ):
                raise InputError(f"{source}: {name} = {wrong[0]} is not a 64-bit whole number")
            events[name] = converted
    return events[list(types)]


def _headers_of(file: Any, source: str) -> list[tuple[str, dict[str, Any]]]:
    """hadd keeps one cycle of the string for each file that it merged."""
    with blaming(source):
        keys = [key for key in file.keys(recursive=False) if key.partition(";")[0] == HEADER]
        return [(source, parse_header(str(file[key]), source)) for key in keys]


def leaf_type(branch: Any) -> np.dtype[Any] | None:
    """The type of its numbers, or None if it holds something else."""
    kind = branch.type
    while hasattr(kind, "content"):
        kind = kind.content
    return np.dtype(kind.primitive) if hasattr(kind, "primitive") and not kind.parameters else None


def _standard_type(branch: str) -> np.dtype[Any] | None:
    column = branch.partition("_")[2] if collection_of(branch) else ""
    if branch == "event" or column == "plane":
        return np.dtype(np.int64)
    return np.dtype(np.float64) if column == "t" or column.startswith("cov_") else None


def _less_counters(events: Events) -> Events:
    """Those that no branch refers to, as in an RNTuple."""
    return without(
        events, (name for name in events.fields if name[0] == "n" and collection_of(f"{name[1:]}_"))
    )
