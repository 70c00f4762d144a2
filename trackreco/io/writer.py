"""Writes events to a ROOT file that appears only when it is complete."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import awkward as ak
import numpy as np
import uproot

from trackreco.errors import InputError
from trackreco.events import Events, collection_of
from trackreco.io.header import Header
from trackreco.io.reader import HEADER, TREE, leaf_type
from trackreco.io.streams import is_pipe, writing

GROUP = "#"  # marks a group of jagged branches, which is named after its counter


class _Unclosable:
    """uproot closes the stream that it is given, and a nameless file would vanish."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def close(self) -> None:
        self._stream.flush()


@contextmanager
def new_root_file(stream: IO[bytes], compress: bool) -> Iterator[Any]:
    file = uproot.recreate(_Unclosable(stream), compression=uproot.ZSTD(1) if compress else None)
    yield file
    file.close()


def write_events(path: str, header: Header, chunks: Iterable[Events]) -> None:
    """The first chunk, which must exist, sets the branches."""
    with writing(path) as stream, new_root_file(stream, not is_pipe(path)) as file:
        tree = None
        for events in chunks:
            branches = _grouped(events, header)
            if tree is None:
                tree = file.mktree(
                    TREE,
                    {name: branch.type.content for name, branch in branches.items()},
                    counter_name=lambda group: group.removeprefix(GROUP),
                    field_name=lambda _, branch: branch,
                )
            if len(events):
                tree.extend(branches)
        file[HEADER] = header.to_json()


def _grouped(events: Events, header: Header) -> dict[str, Any]:
    """Jagged branches that share a counter become one list of records."""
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
        branches[GROUP + counter] = ak.Array(ak.contents.ListOffsetArray(lists.offsets, record))
    return branches
