"""Opens any ROOT file with care, and reads its trees as flat and singly jagged branches."""

import os
import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import awkward as ak
import numpy as np
import uproot

from trackreco.core.encoding import open_binary
from trackreco.core.errors import InputError, unknown_name_message, warn
from trackreco.event_model.events import Events
from trackreco.io.root.branch_types import Branch
from trackreco.io.root.checksums import StoredChecksums

CHUNK_BYTES = 24_000_000  # [bytes] The uncompressed size of a chunk, unless --chunk-size is given.
MAX_ROWS = 50_000_000  # The limit on the hits, or rows of any other kind, in one entry.
LARGE_FILE_VERSION = 1_000_000  # From this version on, the offsets in a file's header have 64 bits.
VERSION_OFFSET, END_OFFSET = 4, 12  # [bytes] Where that header has fVersion and fEND.
TREE = "events"  # The name of the tree in a file of ours.
TREE_CLASSES = "TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"


def is_root(stream: IO[bytes]) -> bool:
    """Tells whether a stream starts as a ROOT file does, and rewinds it."""
    start = stream.read(5)
    stream.seek(0)
    return start == b"root\0"


def is_root_file(path: str) -> bool:
    """Tells whether a path is a regular file that starts as a ROOT file does."""
    if not Path(path).is_file():
        return False
    with open_binary(Path(path)) as stream:
        return is_root(stream)


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Reports any error within as damage to the named file, for which uproot raises all kinds."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"{name}: the ROOT file is damaged or unreadable: {cause}") from None


def check_complete(stream: IO[bytes], name: str) -> None:
    """Refuses a stream that is empty, is no ROOT file, or is shorter than its header says."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if size == 0:
        raise InputError(f"{name}: it is empty; did the command that should have written it fail?")
    if not is_root(stream):
        raise InputError(f"{name}: not a ROOT file; 'trackreco import' converts tables of hits")
    head = stream.read(20).ljust(20, b"\xff")
    large = struct.unpack_from(">I", head, VERSION_OFFSET)[0] >= LARGE_FILE_VERSION
    if size < (end := struct.unpack_from(">Q" if large else ">I", head, END_OFFSET)[0]):
        raise InputError(f"{name}: it is cut short, at {size:,} of {end:,} bytes")


def open_root(stream: IO[bytes], name: str) -> Any:
    """Checks a ROOT file, and returns it as uproot opens it."""
    check_complete(stream, name)
    with reporting_damage(name):
        return uproot.open(stream, array_cache=None, use_threads=False)


def tree_names(file: Any) -> list[str]:
    """Returns the names of the TTrees and RNTuples in a file."""
    return [name for name, kind in file.classnames(cycle=False).items() if kind in TREE_CLASSES]


def report_left_out(source: str, left_out: dict[str, str]) -> None:
    """Says in one line which branches of a file are left out, given the type of each."""
    if left_out:
        listed = ", ".join(f"{name} ({kind:.40})" for name, kind in left_out.items())
        warn(f"{source}: left out the branch(es) that cannot be read or carried: {listed}")


class RootTree:
    """A TTree or an RNTuple, without its counters, which hold the lengths of jagged branches.

    `source` names the file in messages, and `names` are the branches that are read. `counters`
    gives the counter of each jagged branch. `bytes` is the uncompressed size of a TTree, or the
    size of an RNTuple's file. `left_out` has the type of each branch that is not read, because
    uproot cannot or because `keep_only` has rejected it.
    """

    def __init__(self, file: Any, tree: str, source: str) -> None:
        self.source = source
        with reporting_damage(source):
            if tree not in tree_names(file):
                raise InputError(
                    f"{source}: {unknown_name_message('tree', tree, tree_names(file))}"
                )
            self._checksums = StoredChecksums(file, source)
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
        self.left_out = {
            f"{name} again": "of the same name" for name, n in Counter(self.names).items() if n > 1
        }
        self._plain = {name for name in self.names if self._is_plain(name)}
        for name in self.names:
            if name not in self._plain and not self._is_readable(name):
                self.left_out[name] = self.tree[name].typename
        self.names = [name for name in dict.fromkeys(self.names) if name not in self.left_out]

    def place(self, entry: int) -> str:
        """Says where an entry is, for a message."""
        return f"{self.source}, entry {entry}"

    def read(self, start: int, stop: int) -> Events:
        """Returns a range of entries. The field b of a record a becomes the branch `a_b`."""
        with reporting_damage(self.source):
            self._checksums.check_entries(self.tree, start, stop)
            branches = self._read(self.names, start, stop)
        if not (kept := {n: branch for n, branch in branches.items() if n not in self.left_out}):
            raise InputError(f"{self.source}: its tree has no branch of numbers that can be read")
        return ak.Array(kept)

    def check_whole(self) -> None:
        """Checks the checksums of all entries, without unpacking them."""
        with reporting_damage(self.source):
            self._checksums.check_entries(self.tree, 0, self.entries)

    def keep_only(self, is_wanted: Callable[[Branch], bool]) -> None:
        """Leaves out the branches that a test rejects, which gets each of them with no entries."""
        empty = self.read(0, 0)
        self.left_out |= {
            name: str(empty[name].type.content)
            for name in empty.fields
            if not is_wanted(empty[name])
        }
        self.names = [name for name in self.names if name not in self.left_out]

    def _read(self, names: Sequence[str], start: int, stop: int) -> dict[str, Branch]:
        """Returns a range of the entries of some branches, with their records taken apart.

        A field never takes the name of another branch. It is left out if it would.
        """
        plain = {id(self.tree[name]) for name in names if name in self._plain}
        together = plain and self.tree.arrays(
            filter_branch=lambda branch: id(branch) in plain,
            entry_start=start,
            entry_stop=stop,
            how=dict,
        )
        branches: dict[str, Branch] = {}
        for name in names:
            if name in self._plain:
                array = together[name]  # type: ignore[index]
            else:
                array = self.tree[name].array(entry_start=start, entry_stop=stop)
            # uproot adds fields with an @ to objects, and ROOT may put the shape into a name.
            parts = {
                f"{name.rstrip('.')}_{field.removeprefix(name).lstrip('.')}": array[field]
                for field in array.fields
                if "@" not in field
            }
            for flat, part in (parts if array.fields else {name: array}).items():
                flat = re.sub(r"\[\w*\]", "", flat)
                if flat != name and (flat in branches or flat in self.names):
                    self.left_out.setdefault(f"{flat} of {name}", "of the same name")
                else:
                    branches[flat] = part
        return branches

    def _is_plain(self, name: str) -> bool:
        """Tells whether a branch is one of a TTree that holds numbers or a text, and no object."""
        if not isinstance(self.tree, uproot.TTree):
            return False
        with suppress(Exception):  # For a type that it does not know, uproot raises all kinds.
            kind = self.tree[name].interpretation
            return isinstance(getattr(kind, "content", kind), uproot.AsDtype | uproot.AsStrings)
        return False

    def _is_readable(self, name: str) -> bool:
        """Tells whether uproot can read the first entry of a branch."""
        try:
            self._read([name], 0, 0)
            return bool(self._read([name], 0, min(self.entries, 1)))
        except MemoryError:
            raise
        except Exception:
            return False

    def ranges(self, entries: int | None = None) -> list[tuple[int, int]]:
        """Returns the start and the stop of each chunk, of so many entries or of `CHUNK_BYTES`.

        An empty tree has one chunk, so that its columns get through.
        """
        entries = entries or max(self.entries * CHUNK_BYTES // max(self.bytes, 1), 1)
        return [
            (start, min(start + entries, self.entries))
            for start in range(0, max(self.entries, 1), entries)
        ]

    def chunks(self, entries: int | None = None) -> Iterator[tuple[int, Events]]:
        """Yields the number of the first entry and the events, for each chunk.

        A basket that spans several chunks is unpacked only once.
        """
        unpacked, first, stop = None, 0, 0
        for start, end in self.ranges(entries):
            if unpacked is None or end > stop:
                first, stop = start, max(end, self._basket_end(start))
                unpacked = self.read(first, stop)
            yield (
                start,
                unpacked
                if (start, end) == (first, stop)
                else unpacked[start - first : end - first],
            )

    def _basket_end(self, entry: int) -> int:
        """Returns the entry at which the first of the baskets that hold this entry ends."""
        if not isinstance(self.tree, uproot.TTree) or entry >= self.entries:
            return entry
        with reporting_damage(self.source):
            ends = (np.array(branch.entry_offsets) for branch in self.tree.branches)
            return int(
                min((own[own > entry].min(initial=self.entries) for own in ends), default=entry)
            )

    def check_lengths(self) -> None:
        """Refuses an oversized event by its counters, before the event is unpacked."""
        for counter in sorted(set(self.counters.values()) - self.left_out.keys()):
            with reporting_damage(self.source):
                longest = self.tree[counter].array(library="np").max(initial=0)
            if longest > MAX_ROWS:
                cause = f"{counter} is {longest:,} in one entry, above the limit of {MAX_ROWS:,}"
                raise InputError(f"{self.source}: {cause}")
