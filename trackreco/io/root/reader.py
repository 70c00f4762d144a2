"""Reads the events of one or more trackreco files as one sequence."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import awkward as ak
import numpy as np

from trackreco.core.errors import InputError
from trackreco.event_model.events import Events, collection_of, without_branches
from trackreco.geometry.detector import Geometry
from trackreco.io.root.branch_types import exact_integers, is_writable, leaf_type
from trackreco.io.root.checksums import read_string
from trackreco.io.root.header import merged_header, parse_header
from trackreco.io.root.partitioned_dataset import files_in
from trackreco.io.root.streams import STANDARD, name_of, reading
from trackreco.io.root.trees import (
    TREE,
    RootTree,
    open_root,
    report_left_out,
    reporting_damage,
    tree_names,
)

HEADER = "trackreco"  # The name of the string that holds the header.

# The type of each branch's numbers, or None for a branch that holds something else.
BranchTypes: TypeAlias = dict[str, np.dtype[Any] | None]


class FilePiece(NamedTuple):
    """A range of the entries of a file, for another process to read."""

    name: str  # The file as the user named it, for messages.
    path: Path  # Its absolute path.
    start: int  # The first entry.
    stop: int  # The entry after the last.

    def read(self, types: BranchTypes) -> tuple[str, Events]:
        """Returns the file's name and the events, with their branches converted to these types."""
        with reading(str(self.path)) as stream:
            tree = RootTree(open_root(stream, self.name), TREE, self.name)
            return self.name, _convert_types(tree.read(self.start, self.stop), types, self.name)


class EventReader:
    """Reads several files as one sequence of events. Use it in a `with` block.

    It checks all the files when it is made, before any work is done. It then has their merged
    `header`, their total number of `entries`, and the `types` that each branch is converted to.
    `left_out` names the branches that cannot be read, or that cannot be written if the events are
    read `to_write` them.
    """

    def __init__(
        self, paths: Sequence[str], geometry: Geometry | None = None, to_write: bool = False
    ) -> None:
        self.left_out = set[str]()
        self.paths = files_in(paths) or [STANDARD]
        self._pipes: dict[str, Any] = {}
        self.entries, headers, counters = 0, [], dict[str, str]()
        self.types: BranchTypes = {}
        empties: list[tuple[str, Events]] = []
        with ExitStack() as self._open_pipes:
            for path in self.paths:
                with ExitStack() as stack:
                    file, tree = self._open(path, stack)
                    headers += _headers_of(file, tree.source)
                    if to_write:
                        tree.keep_only(is_writable)
                    report_left_out(tree.source, tree.left_out)
                    self.left_out.update(tree.left_out)
                    empties.append((tree.source, _without_counters(tree.read(0, 0))))
                    self.entries += tree.entries
                    counters |= {
                        b: counter for b, counter in tree.counters.items() if not collection_of(b)
                    }
            self.header = replace(merged_header(headers, geometry), counters=counters)
            for source, empty in empties:
                self._add_types(source, empty)
            self._open_pipes = self._open_pipes.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open_pipes.close()

    def chunks(self, entries: int | None = None) -> Iterator[tuple[str, Events]]:
        """Yields the name of the file and the events, for each chunk of so many entries.

        There is always at least one chunk. By default, its size in bytes sets its entries.
        """
        for path in self.paths:
            with ExitStack() as stack:
                _, tree = self._open(path, stack)
                tree.check_lengths()
                for _, events in tree.chunks(entries):
                    yield tree.source, _convert_types(events, self.types, tree.source)

    def pieces(self, entries: int | None = None) -> Iterator[FilePiece]:
        """Yields a piece for each of the `chunks`, without reading its events."""
        for path in self.paths:
            with ExitStack() as stack:
                _, tree = self._open(path, stack)
                tree.check_lengths()
            for start, stop in tree.ranges(entries):
                yield FilePiece(path, Path(path).absolute(), start, stop)

    def event(self, number: int | None, run: int | None = None) -> Events:
        """Returns the first event that has this number and run, as an array of one.

        None stands for any number, or any run.
        """
        wanted = {"event": number} | ({} if run is None else {"run": run})
        if run is not None and self.types.get("run") is None:
            raise InputError(f"{name_of(self.paths[0])}: there is no branch 'run'")
        for path in self.paths:
            with ExitStack() as stack:
                _, tree = self._open(path, stack)
                is_wanted = np.ones(tree.entries, bool)
                with reporting_damage(tree.source):
                    for name, value in wanted.items():
                        is_wanted &= (np.asarray(tree.tree[name].array()) == value) | (
                            value is None
                        )
                for entry in np.flatnonzero(is_wanted).tolist():
                    return _convert_types(tree.read(entry, entry + 1), self.types, tree.source)
        which = "at all" if number is None else f"of the number {number}"
        which += "" if run is None else f" in run {run}"
        raise InputError(f"{name_of(self.paths[0])}: there is no event {which}")

    def _open(self, path: str, stack: ExitStack) -> tuple[Any, RootTree]:
        """Opens a file until `stack` closes, and returns it with its tree of events.

        A file is open only while it is read, so there may be any number of them. A pipe cannot be
        opened again, and so stays open as long as the reader.
        """
        name = name_of(path)
        if (file := self._pipes.get(path)) is None:
            stream = stack.enter_context(reading(path))
            file = open_root(stream, name)
            if path == STANDARD or not Path(path).is_file():
                self._pipes[path] = file
                self._open_pipes.push(stack.pop_all())
        if TREE not in tree_names(file):
            found = ", ".join(tree_names(file)) or "none"
            raise InputError(
                f"{name}: it has no tree '{TREE}' (it has {found}); "
                "'trackreco import' converts others"
            )
        return file, RootTree(file, TREE, name)

    def _add_types(self, source: str, empty: Events) -> None:
        """Checks that a file has the same branches as the others, and widens `types` to suit it.

        `empty` is the file's tree, read with no entries.
        """
        if "event" not in empty.fields or not _is_one_number(empty["event"]):
            raise InputError(f"{source}: its tree '{TREE}' needs a scalar branch 'event'")
        if self.types and (unshared := set(empty.fields) ^ set(self.types)):
            raise InputError(
                f"{name_of(self.paths[0])} and {source} do not both have '{min(unshared)}'"
            )
        for name in empty.fields:
            dtype = _standard_type(name) or leaf_type(empty[name])
            known = self.types.get(name)
            self.types[name] = (
                dtype if known is None or dtype is None else np.result_type(known, dtype)
            )


def _convert_types(events: Events, types: BranchTypes, source: str) -> Events:
    """Returns just the branches in `types`, each converted to its type.

    It refuses a value that an integer type cannot hold.
    """
    for name, dtype in types.items():
        if name == "event" and leaf_type(events[name]) != dtype:
            events[name] = exact_integers(events[name].to_numpy(), name, lambda _: source)
        elif dtype is not None and leaf_type(events[name]) != dtype:
            with np.errstate(invalid="ignore"):
                converted = ak.values_astype(events[name], dtype)
            if dtype.kind == "i" and len(
                wrong := ak.ravel(events[name][converted != events[name]])
            ):
                raise InputError(f"{source}: {name} = {wrong[0]} is not a 64-bit whole number")
            events[name] = converted
    return events[list(types)]


def _headers_of(file: Any, source: str) -> list[tuple[str, dict[str, Any]]]:
    """Returns a file's parsed headers, each with the name of the file.

    There may be several, because hadd keeps one cycle of the string for each file that it merged.
    """
    with reporting_damage(source):
        keys = [key for key in file.keys(recursive=False) if key.partition(";")[0] == HEADER]
        return [(source, parse_header(read_string(file, key, source), source)) for key in keys]


def _is_one_number(branch: Any) -> bool:
    """Tells whether a branch has one number for each entry."""
    return branch.ndim == 1 and leaf_type(branch) is not None and is_writable(branch)


def _standard_type(branch: str) -> np.dtype[Any] | None:
    """Returns the type that a branch must have whatever a file holds, or None if any will do."""
    column = branch.partition("_")[2] if collection_of(branch) else ""
    if branch == "event" or column == "plane":
        return np.dtype(np.int64)
    return np.dtype(np.float64) if column == "t" or column.startswith("cov_") else None


def _without_counters(events: Events) -> Events:
    """Removes the counters of collections that no branch refers to, as in an RNTuple.

    A branch such as `ntrack` is the user's own if the file has no such collection.
    """
    present = filter(None, map(collection_of, events.fields))
    return without_branches(events, (f"n{collection}" for collection in present))
