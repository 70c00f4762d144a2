"""Opens any ROOT file with care, and reads its trees as flat and singly jagged branches."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import awkward as ak
import numpy as np
import uproot

from trackreco.errors import InputError, unknown
from trackreco.events import Events
from trackreco.text import open_binary

CHUNK_BYTES = 24_000_000
MOST_ROWS = 50_000_000  # hits, or rows of any other kind, in one entry
LARGE_FILE_VERSION = 1_000_000  # from here on, the header's offsets have 64 bits
TREE_CLASSES = "TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"


def is_root(stream: IO[bytes]) -> bool:
    start = stream.read(5)
    stream.seek(0)
    return start == b"root\0"


def is_root_file(path: str) -> bool:
    if not Path(path).is_file():
        return False
    with open_binary(Path(path)) as stream:
        return is_root(stream)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """uproot raises errors of any kind for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"{name}: the ROOT file is damaged or unreadable: {cause}") from None


def check_whole(stream: IO[bytes], name: str) -> None:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if size == 0:
        raise InputError(f"{name}: it is empty; did the command that should have written it fail?")
    if not is_root(stream):
        raise InputError(f"{name}: not a ROOT file; 'trackreco import' converts tables of hits")
    head = stream.read(20).ljust(20, b"\xff")
    large = struct.unpack_from(">I", head, 4)[0] >= LARGE_FILE_VERSION
    if size < (end := struct.unpack_from(">Q" if large else ">I", head, 12)[0]):
        raise InputError(f"{name}: it is cut short, at {size:,} of {end:,} bytes")


def open_root(stream: IO[bytes], name: str) -> Any:
    check_whole(stream, name)
    with blaming(name):
        return uproot.open(stream, array_cache=None, use_threads=False)


def tree_names(file: Any) -> list[str]:
    return [name for name, kind in file.classnames(cycle=False).items() if kind in TREE_CLASSES]


class Tree:
    """A TTree or an RNTuple, less its counters."""

    def __init__(self, file: Any, tree: str, source: str) -> None:
        self.source = source
        with blaming(source):
            if tree not in tree_names(file):
                raise InputError(f"{source}: {unknown('tree', tree, tree_names(file))}")
            self.tree = file[tree]
            self.entries = int(self.tree.num_entries)
            self.counters: dict[str, str] = {}
            self.names = list(self.tree.keys(recursive=False))
            self.bytes = int(file.file.fEND)
            if isinstance(self.tree, uproot.TTree):
                branches = self.tree.branches
                self.counters = {
                    b.name: b.count_branch.name for b in branches if b.count_branch is not None
                }
                self.bytes = sum(branch.uncompressed_bytes for branch in branches)
        self.names = [name for name in self.names if name not in self.counters.values()]

    def read(self, start: int, stop: int) -> Events:
        with blaming(self.source):
            wanted = set(self.names)
            arrays = self.tree.arrays(
                filter_name=lambda name: name.partition(".")[0] in wanted,
                entry_start=start,
                entry_stop=stop,
            )
        branches: dict[str, Any] = {}
        for name in arrays.fields:
            parts = {f"{name}_{part}": arrays[name][part] for part in arrays[name].fields}
            branches |= parts or {name: arrays[name]}
        return ak.Array(branches)

    def ranges(self, entries: int | None = None) -> list[tuple[int, int]]:
        """Of its chunks. An empty tree has one, so that its columns get through."""
        entries = entries or max(self.entries * CHUNK_BYTES // max(self.bytes, 1), 1)
        return [
            (start, min(start + entries, self.entries))
            for start in range(0, max(self.entries, 1), entries)
        ]

    def chunks(self, entries: int | None = None) -> Iterator[tuple[int, Events]]:
        """Each with its first entry. A basket that spans several is unpacked only once."""
        held, first, stop = None, 0, 0
        for start, end in self.ranges(entries):
            if held is None or end > stop:
                first, stop = start, max(end, self._basket_end(start))
                held = self.read(first, stop)
            yield (
                start,
                held if (start, end) == (first, stop) else held[start - first : end - first],
            )

    def _basket_end(self, entry: int) -> int:
        """The last entry after this one that every branch can give without a further basket."""
        if not isinstance(self.tree, uproot.TTree) or entry >= self.entries:
            return entry
        with blaming(self.source):
            ends = (np.array(branch.entry_offsets) for branch in self.tree.branches)
            return int(
                min((own[own > entry].min(initial=self.entries) for own in ends), default=entry)
            )

    def check_lengths(self) -> None:
        """The counters tell of an oversized event before it is unpacked."""
        for counter in sorted(set(self.counters.values())):
            with blaming(self.source):
                longest = self.tree[counter].array(library="np").max(initial=0)
            if longest > MOST_ROWS:
                cause = f"{counter} is {longest:,} in one entry, above the limit of {MOST_ROWS:,}"
                raise InputError(f"{self.source}: {cause}")
