"""Writes events to a ROOT file that appears only when it is complete."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import awkward as ak
import numpy as np
import uproot

from trackreco.core.errors import InputError
from trackreco.event_model.events import Events, collection_of
from trackreco.io.root.header import Header
from trackreco.io.root.reader import HEADER, TREE, leaf_type
from trackreco.io.root.streams import is_pipe, writing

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
    """Writes chunks of events and their header. A pipe is not compressed.

    The first chunk, which must exist, sets the branches.
    """
    with writing(path) as stream, new_root_file(stream, not is_pipe(path)) as file:
        tree = None
        for events in chunks:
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
        kind = str(branch.type.content)
        if not is_text and (
            leaf_type(branch) is None
            or kind.count("var") > jagged
            or "?" in kind
            or "option" in kind
        ):
            raise InputError(
                f"the branch '{name}' is of type {kind}, which cannot be written; use --drop {name}"
            )
        if jagged:
            counter = (
                f"n{collection_of(name)}"
                if collection_of(name)
                else header.counters.get(name, f"n{name}")
            )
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
        branches.pop(counter, None)
        branches[GROUP_PREFIX + counter] = ak.Array(
            ak.contents.ListOffsetArray(lists.offsets, record)
        )
    return branches
