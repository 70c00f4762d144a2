"""Events as awkward arrays outside the stages, and as flat columns with offsets inside them."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import awkward as ak
import numpy as np

from trackreco.errors import InputError
from trackreco.jit import Array, kernel

Events: TypeAlias = Any  # an ak.Array with a record for each event, and a field for each branch
Table: TypeAlias = tuple[Array, Mapping[str, Array]]  # offsets, and flat columns

NONE = -1  # an index that points to nothing
COLLECTIONS = (
    *("hit", "mc", "mchit"),
    *("track", "trackhit", "state", "vertex", "vertextrack"),
    *("decay", "daughter", "decayhit", "decaycov"),
)
PARAMETERS = ("u", "v", "du", "dv", "qop")
POSITION = ("x", "y", "z")
MOMENTUM = ("px", "py", "pz")
TRUNCATED_DECAYS = "truncated_decays"
_MADE_BY = {"hit": "simulate' or 'import", "track": "fit", "trackhit": "find", "vertex": "vertex"}


def covariance_columns(names: tuple[str, ...]) -> tuple[str, ...]:
    """The lower triangle, row by row."""
    return tuple(f"cov_{a}_{b}" for i, a in enumerate(names) for b in names[: i + 1])


def covariance_terms(names: tuple[str, ...], matrices: Array) -> dict[str, Array]:
    return dict(zip(covariance_columns(names), matrices[:, *np.tril_indices(len(names))].T))


def collection_of(branch: str) -> str | None:
    prefix, separator, _ = branch.partition("_")
    return prefix if separator and prefix in COLLECTIONS else None


def offsets_of(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def owners_of(offsets: Array) -> Array:
    """For each row, the index of the list that holds it."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def grouped(owners: Array, count: int) -> Array:
    """The offsets of `count` lists, from the list of each row."""
    return offsets_of(np.bincount(owners, minlength=count))


def pairs(first: Array, second: Array | float) -> Array:
    """Keys that NumPy sorts and searches by the first number, and then by the second."""
    keys = np.empty(np.broadcast(first, second).shape, complex)
    keys.real, keys.imag = first, second
    return keys


def ranges_of(begin: Array, end: Array) -> tuple[Array, Array]:
    """The indices in these ranges, one range after another, and the range of each."""
    offsets = offsets_of(end - begin)
    owner = owners_of(offsets)
    return begin[owner] + np.arange(len(owner)) - offsets[owner], owner


def spans_of(offsets: Array, rows: int) -> list[tuple[int, int]]:
    """Ranges of whole lists, each of about so many rows. There is always at least one."""
    cuts = (np.flatnonzero(np.diff(offsets[:-1] // rows)) + 1).tolist()
    return list(zip([0, *cuts], [*cuts, len(offsets) - 1]))


@kernel
def _globalise(index: Array, offsets: Array, targets: Array, optional: bool, rows: Array) -> int:
    """Returns the first row whose index is out of range, or −1."""
    for event in range(len(offsets) - 1):
        first, count = targets[event], targets[event + 1] - targets[event]
        for row in range(offsets[event], offsets[event + 1]):
            if not (-1 if optional else 0) <= index[row] < count:
                return row
            rows[row] = first + index[row] if index[row] >= 0 else -1
    return -1


class Collection:
    """The rows of one collection through all events. It is empty if the events lack it."""

    def __init__(self, events: Events, name: str) -> None:
        self.events, self.name = events, name
        self.columns = [f.partition("_")[2] for f in events.fields if collection_of(f) == name]
        self.offsets: Array = np.zeros(len(events) + 1, np.int64)
        if self.columns:
            self.offsets = self._lists(self.columns[0])[0]

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @cached_property
    def event(self) -> Array:
        """For each row, the position of its event."""
        return owners_of(self.offsets)

    def require(self, column: str) -> None:
        if column not in self:
            stage = _MADE_BY.get(self.name)
            hint = f"; run '{stage}' first" if stage else ""
            raise InputError(f"there is no branch {self.name}_{column}{hint}")

    def numbers(self, column: str) -> Array:
        """A column as float64. It may share memory with the events, so do not write to it."""
        return np.require(self._flat(column), np.float64, ["C", "W"])

    def integers(self, column: str) -> Array:
        values = self._flat(column)
        if values.dtype.kind == "f" or values.dtype == np.uint64:
            whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
            self.check(whole, column, "is not a 64-bit whole number")
        return np.require(values, np.int64, ["C", "W"])

    def matrix(self, columns: Iterable[str]) -> Array:
        return np.stack([self.numbers(column) for column in columns], axis=-1)

    def covariances(self, names: tuple[str, ...]) -> Array:
        rows, columns = np.tril_indices(len(names))
        full = np.empty((len(self), len(names), len(names)))
        full[:, rows, columns] = full[:, columns, rows] = self.matrix(covariance_columns(names))
        return full

    def links(self, column: str, target: "Collection", optional: bool = False) -> Array:
        """An index column, as rows of `target` through all events. -1 stays, if `optional`."""
        rows = np.empty(len(self), np.int64)
        wrong = _globalise(self.integers(column), self.offsets, target.offsets, optional, rows)
        if wrong >= 0:
            raise self.fault(wrong, column, f"points to no {target.name} of its event")
        return rows

    def local(self, rows: Array) -> Array:
        """The inverse of `links`: rows of this collection, as indices within their events."""
        index = np.full(len(rows), -1, np.int32)
        linked = rows[rows >= 0]
        index[rows >= 0] = linked - self.offsets[self.event[linked]]
        return index

    def check(self, good: Array, column: str, fault: str) -> None:
        """Refuses the first row that is not `good`."""
        if not good.all():
            raise self.fault(int(np.argmin(good)), column, fault)

    def fault(self, row: int, column: str, fault: str) -> InputError:
        return self.error(row, f"{self.name}_{column} = {self._flat(column)[row]} {fault}")

    def error(self, row: int, cause: str) -> InputError:
        position = int(self.event[row])
        number = self.events["event"][position] if "event" in self.events.fields else position
        return InputError(f"event {number}, {self.name} {row - self.offsets[position]}: {cause}")

    def _flat(self, column: str) -> Array:
        self.require(column)
        offsets, values = self._lists(column)
        if not np.array_equal(offsets, self.offsets):
            pair = f"{self.name}_{column} and {self.name}_{self.columns[0]}"
            entry = np.argmax(offsets != self.offsets) - 1
            raise InputError(f"{pair} differ in length in event {self.events['event'][entry]}")
        return values

    def _lists(self, column: str) -> tuple[Array, Array]:
        layout = _branch(self.events, f"{self.name}_{column}")
        if not _is_plain(layout) and (layout := layout.to_packed()).is_list:
            layout = layout.to_ListOffsetArray64(True)
        if layout.is_list:
            content, offsets = layout.content, np.require(layout.offsets.data, np.int64, ["C", "W"])
            if content.is_unknown or (content.is_numpy and content.data.ndim == 1):
                values = np.empty(0) if content.is_unknown else np.asarray(content.data)
                if values.dtype.kind in "biuf":
                    return offsets, values[: offsets[-1]]
        raise InputError(f"{self.name}_{column} must hold one list of numbers for each event")


def _branch(events: Events, name: str) -> Any:
    """Its layout. Asking awkward for it makes a new one, which is slow."""
    record = events.layout
    if (
        record.is_record
        and (layout := record.contents[record.fields.index(name)]).length == record.length
    ):
        return layout
    return record[name]


def _is_plain(layout: Any) -> bool:
    is_lists = isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy
    return bool(is_lists and layout.offsets.data[0] == 0)


def new_events(numbers: Array, **tables: Table) -> Events:
    return extended(ak.Array({"event": numbers.astype(np.int64)}), None, **tables)


def extended(events: Events, scalars: Mapping[str, Array] | None = None, **tables: Table) -> Events:
    """The events with more branches. One that is there already is replaced."""
    layouts = {field: _branch(events, field) for field in events.fields}
    layouts |= {name: ak.contents.NumpyArray(values) for name, values in (scalars or {}).items()}
    for name, (offsets, columns) in tables.items():
        index = ak.index.Index64(offsets)
        for column, values in columns.items():
            content = ak.contents.NumpyArray(np.ascontiguousarray(values))
            layouts[f"{name}_{column}"] = ak.contents.ListOffsetArray(index, content)
    return _assembled(events, layouts)


def without(events: Events, branches: Iterable[str]) -> Events:
    unwanted = set(branches)
    return _assembled(events, {f: _branch(events, f) for f in events.fields if f not in unwanted})


def cleared_from(events: Events, collection: str) -> Events:
    """The events without a collection, and without the later ones, which depend on it."""
    stale = COLLECTIONS[COLLECTIONS.index(collection) :]
    fields = [field for field in events.fields if collection_of(field) in stale]
    return without(events, [*fields, *[TRUNCATED_DECAYS] * ("decay" in stale)])


def _assembled(like: Events, layouts: dict[str, Any]) -> Events:
    record = ak.contents.RecordArray(list(layouts.values()), list(layouts), length=len(like))
    return ak.Array(record, attrs=dict(like.attrs))
