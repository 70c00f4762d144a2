"""Events as awkward arrays outside the stages, and as flat columns with offsets inside them.

The branch `hit_u` is the column `u` of the collection `hit`, and holds a list of numbers for each
event. A `Collection` joins those lists, so that its rows run through all events. A column that
points to another collection holds an index within the event, and `Collection.links` makes that a
row. A stage hands its results back as a `Table` for each collection, through `with_branches`.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import awkward as ak
import numpy as np

from trackreco.core.errors import InputError
from trackreco.numerics.arrays import Array, BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE, parents_from_offsets
from trackreco.numerics.jit import kernel

# awkward has no type stubs, so mypy cannot check these two.
Events: TypeAlias = Any  # An ak.Array with a record for each event, and a field for each branch.
Layout: TypeAlias = Any  # An ak.contents.Content, which is how awkward stores a branch.
Table: TypeAlias = tuple[IntArray, Mapping[str, Array]]  # Each event's offset, and flat columns.

# All collections, in the order in which they are made. Each may depend on those before it.
COLLECTIONS = (
    *("hit", "mc", "mchit"),
    *("track", "trackhit", "state", "vertex", "vertextrack"),
    *("decay", "daughter", "decayhit", "decaycov"),
)
POSITION = ("x", "y", "z")  # [mm] The columns of a position in the global frame.
MOMENTUM = ("px", "py", "pz")  # [GeV] The columns of a momentum.
TRUNCATED_DECAYS = "truncated_decays"  # The branch that marks events whose decays were cut short.
# The command that makes a collection, for the message that says it is missing.
_MADE_BY = {"hit": "simulate' or 'import", "track": "fit", "trackhit": "find", "vertex": "vertex"}


def covariance_columns(names: tuple[str, ...]) -> tuple[str, ...]:
    """Returns the names of the covariance terms of these columns: the lower triangle, by rows."""
    return tuple(f"cov_{a}_{b}" for i, a in enumerate(names) for b in names[: i + 1])


def covariance_terms(names: tuple[str, ...], matrices: FloatArray) -> dict[str, FloatArray]:
    """Returns a stack of covariance matrices as the columns that `covariance_columns` names."""
    return dict(zip(covariance_columns(names), matrices[:, *np.tril_indices(len(names))].T))


def collection_of(branch: str) -> str | None:
    """Returns the collection that a branch belongs to, if there is one."""
    prefix, separator, _ = branch.partition("_")
    return prefix if separator and prefix in COLLECTIONS else None


@kernel
def _resolve_links(
    index: IntArray, offsets: IntArray, target_offsets: IntArray, optional: bool, rows: IntArray
) -> int:
    """Turns indices within events into `rows` of the target collection.

    `offsets` say where each event begins in `index` and `rows`, and `target_offsets` where it does
    in the target. An `optional` link may be NONE, and then stays so. Returns NONE if all indices
    are in range. Otherwise it stops at the first that is not, and returns its place in `index`.
    """
    lowest_index = NONE if optional else 0  # NONE is −1.
    for event in range(len(offsets) - 1):
        first, count = target_offsets[event], target_offsets[event + 1] - target_offsets[event]
        for row in range(offsets[event], offsets[event + 1]):
            if not lowest_index <= index[row] < count:
                return row
            rows[row] = first + index[row] if index[row] != NONE else NONE
    return NONE


class Collection:
    """The rows of one collection through all events. It is empty if the events lack it.

    `columns` are the names of its columns, and `offsets` say where each event's rows begin.
    """

    def __init__(self, events: Events, name: str) -> None:
        self.events, self.name = events, name
        prefix = f"{name}_"
        branches = [b for b in events.fields if b.startswith(prefix) and name in COLLECTIONS]
        self._layouts = {
            branch.removeprefix(prefix): layout
            for branch, layout in _layouts_of(events, branches).items()
            # A user's branch such as `mc_weight` has one number for each event, and is no column.
            if layout.purelist_depth > 1
        }
        self.columns = list(self._layouts)
        self.offsets: IntArray = np.zeros(len(events) + 1, np.int64)
        if self.columns:
            self.offsets = self._offsets_and_values(self.columns[0])[0]

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @cached_property
    def event(self) -> IntArray:
        """Returns the index of each row's event."""
        return np.asarray(parents_from_offsets(self.offsets))

    def require(self, column: str) -> None:
        """Refuses events that lack a column, and says which command makes it."""
        if column not in self:
            stage = _MADE_BY.get(self.name)
            hint = f"; run '{stage}' first" if stage else ""
            raise InputError(f"there is no branch {self.name}_{column}{hint}")

    def numbers(self, column: str) -> FloatArray:
        """Returns a column as float64. It may share the events' memory, so do not write to it."""
        return np.require(self._values(column), np.float64, ["C", "W"])

    def integers(self, column: str) -> IntArray:
        """Returns a column as int64, and refuses values that are not whole numbers."""
        values = self._values(column)
        if values.dtype.kind == "f" or values.dtype == np.uint64:
            is_whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
            self.check(is_whole, column, "is not a 64-bit whole number")
        return np.require(values, np.int64, ["C", "W"])

    def matrix(self, columns: Iterable[str]) -> FloatArray:
        """Returns these columns side by side."""
        return np.stack([self.numbers(column) for column in columns], axis=-1)

    def covariances(self, names: tuple[str, ...]) -> FloatArray:
        """Returns each row's full covariance matrix of the columns with these names."""
        rows, columns = np.tril_indices(len(names))
        full = np.empty((len(self), len(names), len(names)))
        full[:, rows, columns] = full[:, columns, rows] = self.matrix(covariance_columns(names))
        return full

    def links(self, column: str, target: "Collection", optional: bool = False) -> IntArray:
        """Returns a column of indices as rows of `target`. If it is `optional`, −1 stays −1."""
        rows = np.empty(len(self), np.int64)
        wrong = _resolve_links(self.integers(column), self.offsets, target.offsets, optional, rows)
        if wrong != NONE:
            raise self.fault(wrong, column, f"points to no {target.name} of its event")
        return rows

    def local(self, rows: IntArray) -> IntArray:
        """Returns rows of this collection as indices within their events, undoing `links`."""
        index = np.full(len(rows), NONE, np.int32)
        linked = rows[rows >= 0]
        index[rows >= 0] = linked - self.offsets[self.event[linked]]
        return index

    def check(self, good: BoolArray, column: str, fault: str) -> None:
        """Refuses the first row that is not `good`, with its value in `column` and the `fault`."""
        if not good.all():
            raise self.fault(int(np.argmin(good)), column, fault)

    def fault(self, row: int, column: str, fault: str) -> InputError:
        """Returns an error that quotes one value and says what is wrong with it."""
        return self.error(row, f"{self.name}_{column} = {self._values(column)[row]} {fault}")

    def error(self, row: int, cause: str) -> InputError:
        """Returns an error that names a row by its event's number and its index in that event."""
        position = int(self.event[row])
        number = self.events["event"][position] if "event" in self.events.fields else position
        return InputError(f"event {number}, {self.name} {row - self.offsets[position]}: {cause}")

    def _values(self, column: str) -> Array:
        """Returns a column in the type that it has, and checks its length in each event."""
        self.require(column)
        offsets, values = self._offsets_and_values(column)
        if not np.array_equal(offsets, self.offsets):
            pair = f"{self.name}_{column} and {self.name}_{self.columns[0]}"
            entry = np.argmax(offsets != self.offsets) - 1
            raise InputError(f"{pair} differ in length in event {self.events['event'][entry]}")
        return values

    def _offsets_and_values(self, column: str) -> tuple[IntArray, Array]:
        """Returns the offsets and the flat values of a column, without a copy if it can."""
        layout = self._layouts[column]
        if not _is_flat_with_offsets(layout) and (layout := layout.to_packed()).is_list:
            layout = layout.to_ListOffsetArray64(True)
        if layout.is_list:
            content, offsets = layout.content, np.require(layout.offsets.data, np.int64, ["C", "W"])
            if content.is_unknown or (content.is_numpy and content.data.ndim == 1):
                values = np.empty(0) if content.is_unknown else np.asarray(content.data)
                if values.dtype.kind in "biuf":
                    return offsets, values[: offsets[-1]]
        raise InputError(f"{self.name}_{column} must hold one list of numbers for each event")


def _layouts_of(events: Events, branches: list[str]) -> dict[str, Layout]:
    """Returns the layouts of some branches. Asking awkward for one makes it anew, which is slow."""
    record = events.layout
    stored = dict(zip(record.fields, record.contents)) if record.is_record else {}
    length = record.length
    return {
        branch: stored[branch] if stored and stored[branch].length == length else record[branch]
        for branch in branches
    }


def _is_flat_with_offsets(layout: Layout) -> bool:
    """Returns whether a layout is already one array of numbers, with offsets that start at 0."""
    is_lists = isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy
    return bool(is_lists and layout.offsets.data[0] == 0)


def new_events(numbers: Array, **tables: Table) -> Events:
    """Returns events that have these event numbers, and a collection for each table."""
    return with_branches(ak.Array({"event": numbers.astype(np.int64)}), None, **tables)


def with_branches(
    events: Events, scalars: Mapping[str, Array] | None = None, **tables: Table
) -> Events:
    """Returns the events with more branches, which replace any of the same name.

    `scalars` have one number for each event. Each table adds columns to the collection of its name.
    """
    layouts = _layouts_of(events, events.fields)
    layouts |= {name: ak.contents.NumpyArray(values) for name, values in (scalars or {}).items()}
    for name, (offsets, columns) in tables.items():
        index = ak.index.Index64(offsets)
        for column, values in columns.items():
            content = ak.contents.NumpyArray(np.ascontiguousarray(values))
            layouts[f"{name}_{column}"] = ak.contents.ListOffsetArray(index, content)
    return _events_from(events, layouts)


def without_branches(events: Events, branches: Iterable[str]) -> Events:
    """Returns the events without these branches, which they need not have."""
    unwanted = set(branches)
    if events.layout.is_record and unwanted.isdisjoint(events.fields):
        return ak.Array(events.layout, attrs=dict(events.attrs))  # A new record is slow to make.
    kept = [field for field in events.fields if field not in unwanted]
    return _events_from(events, _layouts_of(events, kept))


def without_collections_from(events: Events, collection: str) -> Events:
    """Returns the events without a collection, and without the later ones, which depend on it."""
    stale = COLLECTIONS[COLLECTIONS.index(collection) :]
    branches = [field for field in events.fields if collection_of(field) in stale]
    if "decay" in stale:
        branches.append(TRUNCATED_DECAYS)
    return without_branches(events, branches)


def _events_from(like: Events, layouts: dict[str, Layout]) -> Events:
    """Returns events with these branches, and with the length and the attributes of `like`."""
    record = ak.contents.RecordArray(list(layouts.values()), list(layouts), length=len(like))
    return ak.Array(record, attrs=dict(like.attrs))
