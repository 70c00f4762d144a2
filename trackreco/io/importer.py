"""Turns hits from a table of text, or from any flat or jagged tree, into events."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Self

import awkward as ak
import numpy as np
from pydantic import model_validator

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import read_hits
from trackreco.errors import InputError, unknown
from trackreco.events import Collection, Events, collection_of, new_events, offsets_of, spans_of
from trackreco.io.reader import leaf_type
from trackreco.io.tables import plain, read_table
from trackreco.io.trees import CHUNK_BYTES, Tree, is_root, open_root, tree_names
from trackreco.jit import Array
from trackreco.schema import Model, key_error
from trackreco.units import unit_factor

WHOLE = "event", "plane", "mc"
DIMENSIONS = {
    "u": "length",
    "v": "length",
    "drift": "length",
    "sigma_u": "length",
    "sigma_v": "length",
    "t": "time",
}
TARGETS = *WHOLE, *DIMENSIONS, "amp"


class ImportSettings(Model):
    column: dict[str, str] = {}  # noqa: RUF012
    """For a column of ours, the input's. By default, that of the same name."""
    unit: dict[str, str] = {}  # noqa: RUF012
    """For a column of ours, its unit in the input. The key `length` covers all lengths."""
    tree: str | None = None
    """Needed if a ROOT file has several."""

    @model_validator(mode="after")
    def _known(self) -> Self:
        for name in self.column.keys() - TARGETS:
            raise key_error("column", unknown("column", name, TARGETS))
        for name, unit in self.unit.items():
            if name != "length" and name not in DIMENSIONS:
                raise key_error(
                    "unit", unknown("column with a unit", name, [*DIMENSIONS, "length"])
                )
            unit_factor(unit, DIMENSIONS.get(name, name))
        return self

    def factor(self, target: str, written: dict[str, str]) -> float:
        """The most specific unit wins, and an error is in the unit of its coordinate.

        `written` has the units that the input names, by our columns.
        """
        names = target, target.removeprefix("sigma_")
        units = [
            *(given.get(name) for name in names for given in (self.unit, written)),
            self.unit.get(DIMENSIONS[target]),
        ]
        return next((unit_factor(unit, DIMENSIONS[target]) for unit in units if unit), 1.0)


class _Rows(Collection):
    """Hits that know the place in the input that they came from."""

    def __init__(self, events: Events, place: Callable[[int], str]) -> None:
        super().__init__(events, "hit")
        self.place = place

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause.replace('hit_', '', 1)}")


def import_hits(
    stream: IO[bytes], source: str, geometry: Geometry, settings: ImportSettings
) -> Iterator[Events]:
    """Other columns of numbers are kept, as columns of `hit`."""
    needed = ["plane", "u", *(["v"] if (geometry.planes["coordinates"] == 2).all() else [])]
    if not is_root(stream):
        landmarks = (
            [plain(settings.column["plane"])]
            if "plane" in settings.column
            else ["plane", "hit_plane"]
        )
        table = read_table(stream, source, landmarks)
        chosen = _choose([*table.columns, *table.faults], ["event", *needed], settings, source)
        for name in filter(table.faults.__contains__, chosen.values()):
            raise InputError(table.faults[name])
        columns = _renamed(table.columns, chosen, settings, table.units, source)
        yield from _from_rows(columns, geometry, lambda row: f"{source}, line {table.lines[row]}")
        return
    file = open_root(stream, source)
    if settings.tree is None and len(tree_names(file)) != 1:
        raise InputError(
            f"{source}: choose a tree with --tree; it has {', '.join(tree_names(file)) or 'none'}"
        )
    tree = Tree(file, settings.tree or tree_names(file)[0], source)
    empty = tree.read(0, 0)
    numeric = [name for name in empty.fields if leaf_type(empty[name]) is not None]
    chosen = _choose(numeric, needed, settings, source)
    if empty[chosen["plane"]].ndim > 1:
        for start, stop in tree.ranges():
            yield _from_lists(tree, start, stop, chosen, geometry, settings)
        return
    flat, everything = (
        [name for name in numeric if empty[name].ndim == 1],
        tree.read(0, tree.entries),
    )
    chosen = _choose(flat, ["event", *needed], settings, source)
    columns = _renamed(
        {name: everything[name].to_numpy() for name in flat}, chosen, settings, {}, source
    )
    yield from _from_rows(columns, geometry, lambda row: f"{source}, entry {row}")


def _choose(
    names: Iterable[str], needed: list[str], settings: ImportSettings, source: str
) -> dict[str, str]:
    """For each of our columns that the input has, its name there."""
    names = list(names)
    available, chosen = {plain(name): name for name in names}, {}
    for target in TARGETS:
        given = settings.column.get(target)
        spellings = [plain(given)] if given else [target, f"hit_{target}"]
        found = (
            given
            if given in names
            else next((available[s] for s in spellings if s in available), None)
        )
        if found and (given or plain(found) not in map(plain, settings.column.values())):
            chosen[target] = found
        elif given or target in needed:
            hint = "" if given else f". Name it with --column {target}=NAME"
            raise InputError(f"{source}: {unknown('column', given or target, names)}{hint}")
    return chosen


def _renamed(
    columns: dict[str, Array],
    chosen: dict[str, str],
    settings: ImportSettings,
    units: dict[str, str],
    source: str,
) -> dict[str, Array]:
    ours = {target: columns[name] for target, name in chosen.items() if name in columns}
    written = {target: units[name] for target, name in chosen.items() if name in units}
    for target in filter(ours.__contains__, DIMENSIONS):
        try:
            ours[target] = ours[target].astype(float) * settings.factor(target, written)
        except InputError as error:
            raise InputError(f"{source}: column '{chosen[target]}': {error}") from None
    for name in (name for name in columns if name not in chosen.values()):
        short = name.removeprefix("hit_")
        ours[f"input_{short}" if short in (*TARGETS, "mchit", *ours) else short] = columns[name]
    return ours


def _checked(
    columns: dict[str, Array], geometry: Geometry, place: Callable[[int], str]
) -> dict[str, Array]:
    offsets = np.array([0, len(columns["u"])])
    rows = _Rows(new_events(np.zeros(1), hit=(offsets, columns)), place)
    read_hits(rows, geometry)
    return columns | {name: rows.integers(name) for name in WHOLE if name in columns}


def _from_rows(
    columns: dict[str, Array], geometry: Geometry, place: Callable[[int], str]
) -> Iterator[Events]:
    """Rows may come in any order, so they are all held in memory."""
    columns = _checked(columns, geometry, place)
    event = columns.pop("event")
    order, (numbers, counts) = (
        np.argsort(event, kind="stable"),
        np.unique(event, return_counts=True),
    )
    offsets = offsets_of(counts)
    for first, stop in spans_of(offsets, CHUNK_BYTES // (8 * len(columns))):
        rows = order[offsets[first] : offsets[stop]]
        hits = (
            offsets[first : stop + 1] - offsets[first],
            {name: values[rows] for name, values in columns.items()},
        )
        yield new_events(numbers[first:stop], hit=hits)


def _from_lists(
    tree: Tree,
    start: int,
    stop: int,
    chosen: dict[str, str],
    geometry: Geometry,
    settings: ImportSettings,
) -> Events:
    """Branches that share the hits' counter become columns of `hit`. The rest keep their names."""
    entries, counter = tree.read(start, stop), tree.counters.get(chosen["plane"])
    ours = {name for target, name in chosen.items() if target != "event"}
    lists = [
        name
        for name in entries.fields
        if name in ours or (counter and tree.counters.get(name) == counter)
    ]
    counts = ak.to_numpy(ak.num(entries[chosen["plane"]]))
    for name in lists:
        if entries[name].ndim != 2 or not np.array_equal(ak.num(entries[name]), counts):
            raise InputError(
                f"{tree.source}: '{name}' and '{chosen['plane']}' must be lists of the same length"
            )
    numbers = np.arange(start, stop)
    if "event" in chosen:
        numbers = entries[chosen["event"]]
        if numbers.ndim != 1 or ak.any(numbers % 1 != 0):
            raise InputError(
                f"{tree.source}: '{chosen['event']}' must be one whole number for each entry"
            )
    offsets = offsets_of(counts)
    columns = _renamed(
        {name: ak.flatten(entries[name]).to_numpy() for name in lists},
        chosen,
        settings,
        {},
        tree.source,
    )
    columns = _checked(
        columns,
        geometry,
        lambda row: f"{tree.source}, entry {start + np.searchsorted(offsets, row, 'right') - 1}",
    )
    events = new_events(np.asarray(numbers), hit=(offsets, columns))
    for name in entries.fields:
        if name not in (*lists, chosen.get("event")):
            events[f"input_{name}" if collection_of(name) or name == "event" else name] = entries[
                name
            ]
    return events
