"""Turns hits or tracks from a table of text, or from any flat or jagged tree, into events."""

import re
from collections.abc import Callable, Iterator
from typing import IO

import awkward as ak
import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import read_hits
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, unknown
from trackreco.events import (
    POSITION,
    Collection,
    Events,
    collection_of,
    new_events,
    offsets_of,
    spans_of,
)
from trackreco.fitting.columns import optional_branches
from trackreco.fitting.tables import NUMBERS
from trackreco.io.foreign_tracks import own_columns
from trackreco.io.global_hits import local_columns
from trackreco.io.layouts import ImportSettings, squashed
from trackreco.io.reader import leaf_type
from trackreco.io.tables import read_table
from trackreco.io.trees import CHUNK_BYTES, MOST_ROWS, Tree, is_root, open_root, tree_names
from trackreco.jit import Array

# Columns that mean something to us, and that an input's own must not pass for
RESERVED = {
    "hit": {"mchit", "u", "v"},
    "track": {
        *(
            *NUMBERS,
            "status",
            "plane",
            "q",
            "nhits",
            "engine",
            "origin",
            "origin_weight",
            "cluster",
        ),
        "collision",
        *(name.removeprefix("track_") for name in optional_branches()),
    },
}
_LIKE_EVENT = re.compile(r"i?(ev|evt|event|entry)(id|no|nr|num|number|index)?")


class _Rows(Collection):
    """Rows that know the place in the input that they came from."""

    def __init__(self, name: str, columns: dict[str, Array], place: Callable[[int], str]) -> None:
        offsets = np.array([0, len(next(iter(columns.values())))])
        super().__init__(new_events(np.zeros(1), **{name: (offsets, columns)}), name)
        self.place = place

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause.replace(f'{self.name}_', '', 1)}")


def check(geometry: Geometry, settings: ImportSettings) -> None:
    for name in settings.column.keys() - settings.layout.targets:
        raise InputError(f"column: {unknown('column', name, settings.layout.targets)}")
    if settings.tracks and settings.in_space:
        raise InputError("--global is about hits, and not about tracks")
    if settings.tracks is None:
        for key in filter(settings.model_fields_set.__contains__, ("errors", "reference")):
            raise InputError(f"'{key}' is about tracks; add --tracks cartesian or --tracks perigee")
        geometry.require_sensors()


def import_file(
    stream: IO[bytes], source: str, geometry: Geometry, settings: ImportSettings
) -> Iterator[Events]:
    """Other columns of numbers are kept, as columns of `hit` or `track`."""
    layout = settings.layout
    needed = ["plane", "u", *(["v"] if (geometry.planes["coordinates"] == 2).all() else [])]
    if geometry.has(Kind.DOUBLE_ENDED):  # they may have a strip and two times instead
        needed = ["plane"]
    if settings.in_space:
        needed = list(POSITION)
    if settings.tracks:
        needed = [*layout.measures, *(["q"] if "q" in layout.others else [])]
    if not is_root(stream):
        landmarks = settings.headings(layout.landmark)
        table = read_table(
            stream, source, layout.landmark, lambda name: squashed(name) in landmarks
        )
        chosen = _for_rows([*table.columns, *table.faults], needed, settings, source)
        for name in filter(table.faults.__contains__, chosen.values()):
            raise InputError(table.faults[name])
        columns = _renamed(table.columns, chosen, settings, table.units, source)
        yield from _from_rows(
            columns, geometry, settings, lambda row: f"{source}, line {table.lines[row]}"
        )
        return
    file = open_root(stream, source)
    if settings.tree is None and len(tree_names(file)) != 1:
        raise InputError(
            f"{source}: choose a tree with --tree; it has {', '.join(tree_names(file)) or 'none'}"
        )
    tree = Tree(file, settings.tree or tree_names(file)[0], source)
    empty = tree.read(0, 0)
    numeric = [name for name in empty.fields if leaf_type(empty[name]) is not None]
    chosen = settings.choose(numeric, needed, source)
    if empty[chosen[layout.landmark]].ndim > 1:
        tree.check_lengths()
        for start, entries in tree.chunks():
            yield _from_lists(tree, start, entries, chosen, geometry, settings)
        return
    flat, everything = (
        [name for name in numeric if empty[name].ndim == 1],
        tree.read(0, tree.entries),
    )
    chosen = _for_rows(flat, needed, settings, source)
    columns = _renamed(
        {name: everything[name].to_numpy() for name in flat}, chosen, settings, {}, source
    )
    yield from _from_rows(columns, geometry, settings, lambda row: f"{source}, entry {row}")


def _for_rows(
    names: list[str], needed: list[str], settings: ImportSettings, source: str
) -> dict[str, str]:
    """Tracks with nothing like an event number are one event."""
    is_numbered = not settings.tracks or any(
        _LIKE_EVENT.fullmatch(squashed(name)) for name in names
    )
    return settings.choose(names, ["event"] * is_numbered + needed, source)


def _renamed(
    columns: dict[str, Array], chosen: dict[str, str], settings: ImportSettings,
    units: dict[str, str], source: str,
) -> dict[str, Array]:  # fmt: skip
    layout = settings.layout
    ours = {target: columns[name] for target, name in chosen.items() if name in columns}
    written = {target: units[name] for target, name in chosen.items() if name in units}
    for target in filter(ours.__contains__, (*layout.measures, *layout.errors)):
        try:
            ours[target] = ours[target].astype(float) * settings.factor(target, written)
        except InputError as error:
            raise InputError(f"{source}: column '{chosen[target]}': {error}") from None
    for name in (name for name in columns if name not in chosen.values()):
        short = name.removeprefix(f"{layout.collection}_")
        is_taken = short in (*layout.targets, *RESERVED[layout.collection], *ours)
        ours[f"input_{short}" if is_taken else short] = columns[name]
    return ours


def _checked(
    columns: dict[str, Array],
    geometry: Geometry,
    settings: ImportSettings,
    place: Callable[[int], str],
) -> dict[str, Array]:
    layout = settings.layout
    rows = _Rows(layout.collection, columns, place)
    if settings.tracks:
        kept = {name: x for name, x in columns.items() if name not in layout.targets[1:]}
        columns = own_columns(rows, geometry, settings) | kept
    else:
        if settings.in_space:
            columns = columns | local_columns(rows, geometry)
            rows = _Rows(layout.collection, columns, place)
        hits = read_hits(rows, geometry)
        columns = columns if "u" in columns else columns | {"u": hits.u}
    whole = ("event",) if settings.tracks else ("event", "plane", "mc")
    return columns | {name: rows.integers(name) for name in whole if name in rows}


def _from_rows(
    columns: dict[str, Array],
    geometry: Geometry,
    settings: ImportSettings,
    place: Callable[[int], str],
) -> Iterator[Events]:
    """Rows may come in any order, so they are all held in memory."""
    columns = _checked(columns, geometry, settings, place)
    event = columns.pop("event", np.zeros(len(columns["plane"]), np.int64))
    order, (numbers, counts) = (
        np.argsort(event, kind="stable"),
        np.unique(event, return_counts=True),
    )
    if counts.max(initial=0) > MOST_ROWS:
        cause = f"its event has more than the limit of {MOST_ROWS:,} rows"
        raise InputError(f"{place(int(np.argmax(event == numbers[counts.argmax()])))}: {cause}")
    offsets = offsets_of(counts)
    for first, stop in spans_of(offsets, CHUNK_BYTES // (8 * len(columns))):
        rows = order[offsets[first] : offsets[stop]]
        table = offsets[first : stop + 1] - offsets[first], {n: x[rows] for n, x in columns.items()}
        yield new_events(numbers[first:stop], **{settings.layout.collection: table})


def _from_lists(
    tree: Tree, start: int, entries: Events, chosen: dict[str, str], geometry: Geometry,
    settings: ImportSettings,
) -> Events:  # fmt: skip
    """Branches that share the counter of our columns join them. The rest keep their names."""
    first = chosen[settings.layout.landmark]
    ours, counter = (
        {name for target, name in chosen.items() if target != "event"},
        tree.counters.get(first),
    )
    lists = [
        n for n in entries.fields if n in ours or (counter and tree.counters.get(n) == counter)
    ]
    counts = ak.to_numpy(ak.num(entries[first]))
    for name in lists:
        if entries[name].ndim != 2 or not np.array_equal(ak.num(entries[name]), counts):
            raise InputError(
                f"{tree.source}: '{name}' and '{first}' must be lists of the same length"
            )
    numbers = start + np.arange(len(entries))
    if "event" in chosen:
        numbers = entries[chosen["event"]]
        if numbers.ndim != 1 or ak.any(numbers % 1 != 0):
            raise InputError(
                f"{tree.source}: '{chosen['event']}' must be one whole number for each entry"
            )
    offsets, flat = (
        offsets_of(counts),
        {name: ak.flatten(entries[name]).to_numpy() for name in lists},
    )
    columns = _checked(
        _renamed(flat, chosen, settings, {}, tree.source),
        *(geometry, settings),
        lambda row: f"{tree.source}, entry {start + np.searchsorted(offsets, row, 'right') - 1}",
    )
    events = new_events(np.asarray(numbers), **{settings.layout.collection: (offsets, columns)})
    for name in entries.fields:
        if name not in (*lists, chosen.get("event")):
            is_taken = collection_of(name) or name == "event"
            events[f"input_{name}" if is_taken else name] = entries[name]
    return events
