"""Writes events to a ROOT file that appears only when it is complete."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import awkward as ak
import numpy as np
import uproot

from trackreco.core.errors import InputError, warn
from trackreco.event_model.events import Events, collection_of
from trackreco.io.root.branch_types import is_writable, leaf_type
from trackreco.io.root.checksums import CHECKSUMS, checksums_of
from trackreco.io.root.header import Header
from trackreco.io.root.reader import HEADER
from trackreco.io.root.streams import is_pipe, writing
from trackreco.io.root.trees import TREE

GROUP_PREFIX = "#"  # It starts the name of a group of jagged branches, and their counter follows.


class _UnclosableStream:
    """A stream that only flushes when it is closed.

    uproot closes the stream that it is given, and a nameless file would then vanish.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def close(self) -> None:
        """Flushes the stream, and leaves it open."""
        self._stream.flush()


@contextmanager
def new_root_file(stream: IO[bytes], compress: bool) -> Iterator[Any]:
    """Yields a ROOT file that uproot writes to a stream, with fast zstd compression or none."""
    file = uproot.recreate(
        _UnclosableStream(stream), compression=uproot.ZSTD(1) if compress else None
    )
    yield file
    file.close()


def write_events(path: str, header: Header, chunks: Iterable[Events]) -> None:
    """Writes chunks of events, their header and their checksums. A pipe is not compressed.

    The first chunk, which must exist, sets the branches.
    """
    with writing(path) as stream, new_root_file(stream, not is_pipe(path)) as file:
        tree, types = None, None
        for events in chunks:
            types = types or _leaf_types(events)
            _check_alike(events, types)
            branches = _group_by_counter(events, header)
            if tree is None:
                tree = file.mktree(
                    TREE,
                    {name: branch.type.content for name, branch in branches.items()},
                    counter_name=lambda group: group.removeprefix(GROUP_PREFIX),
                    field_name=lambda _, branch: branch,
                )
            if len(events):
                tree.extend(branches)
        file[HEADER] = header.to_json()
        stream.flush()
        written = uproot.open(_UnclosableStream(stream), array_cache=None, use_threads=False)
        file[CHECKSUMS] = checksums_of(written, TREE)


def _leaf_types(events: Events) -> dict[str, np.dtype[Any] | None]:
    """Returns the type of the numbers of each branch."""
    return {name: leaf_type(events[name]) for name in events.fields}


def _check_alike(events: Events, types: dict[str, np.dtype[Any] | None]) -> None:
    """Refuses a chunk that does not fit the branches of the first, which uproot would round to."""
    advice = "import each input by itself"
    if unshared := types.keys() ^ set(events.fields):
        raise InputError(f"only some of the inputs have the branch '{min(unshared)}'; {advice}")
    for name, own in _leaf_types(events).items():
        if own is not None and (first := types[name]) is not None and not np.can_cast(own, first):
            values = ak.to_numpy(ak.ravel(events[name]))
            with np.errstate(all="ignore"):
                if not np.array_equal(values.astype(first), values, equal_nan=True):
                    cause = f"'{name}' is {first} in the first input, and {own} in a later one"
                    raise InputError(f"{cause}; {advice}, and then merge them")


def _group_by_counter(events: Events, header: Header) -> dict[str, Any]:
    """Returns the branches as uproot must get them, and refuses those that it cannot write.

    Jagged branches that share a counter become one list of records, so that the counter is written
    once.
    """
    branches, groups = {}, defaultdict[str, dict[str, Any]](dict)
    for name in events.fields:
        branch = ak.to_packed(events[name])
        layout, is_text = branch.layout, branch.layout.parameter("__array__") == "string"
        jagged = layout.is_list and not layout.is_regular and not is_text
        if jagged and layout.content.is_unknown:
            branch = ak.values_astype(branch, np.float64, including_unknown=True)
        if not is_writable(branch):
            kind = branch.type.content
            raise InputError(f"the branch '{name}' is of type {kind}, which cannot be written")
        if jagged:
            counter = (
                f"n{collection_of(name)}"
                if collection_of(name)
                else header.counters.get(name, f"n{name}")
            )
            while counter in events.fields and not collection_of(name):  # It is the user's own.
                counter += "_"
            groups[counter][name] = branch.layout.to_ListOffsetArray64(True)
        else:
            branches[name] = branch
    for counter, members in groups.items():
        (first, lists), *others = members.items()
        for name, other in others:
            if not np.array_equal(other.offsets.data, lists.offsets.data):
                raise InputError(
                    f"the branches '{first}' and '{name}' share the counter {counter}, "
                    "but differ in length"
                )
        record = ak.contents.RecordArray(
            [member.content for member in members.values()], list(members)
        )
        own = branches.pop(counter, None)
        if own is not None and not ak.array_equal(
            own, np.diff(lists.offsets.data), dtype_exact=False
        ):
            warn(f"the branch '{counter}' is replaced by the counter of '{first}'")
        branches[GROUP_PREFIX + counter] = ak.Array(
            ak.contents.ListOffsetArray(lists.offsets, record)
        )
    return branches
