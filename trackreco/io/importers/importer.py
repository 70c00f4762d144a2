"""Turns hits or tracks from a text table, or from any flat or jagged tree, into events.

The input's columns are matched to the known ones, converted to the base units, and checked. A table
or a flat tree has a row for each hit or track, and its rows are sorted into events. A jagged tree
has an entry for each event already, and is converted chunk by chunk.
"""

import re
from collections.abc import Callable, Iterator
from typing import IO

import awkward as ak
import numpy as np

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.event_model.events import POSITION, Collection, Events, collection_of, new_events
from trackreco.event_model.fit_tables import STATE_COLUMNS
from trackreco.event_model.hits import read_hits
from trackreco.fitting.columns import optional_branches
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.io.importers.column_schema import ImportSettings, canonical_heading
from trackreco.io.importers.global_hits import local_columns
from trackreco.io.importers.tables import read_table
from trackreco.io.importers.track_import import track_columns
from trackreco.io.root.reader import leaf_type
from trackreco.io.root.trees import CHUNK_BYTES, MAX_ROWS, RootTree, is_root, open_root, tree_names
from trackreco.numerics.arrays import Array
from trackreco.numerics.jagged import offsets_from_counts, split_lists

# The columns that later stages read or write, for which an input's own must not be mistaken.
RESERVED = {
    "hit": {"mchit", "u", "v"},
    "track": {
        *(
            *STATE_COLUMNS,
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
# The headings that probably stand for an event number.
_LIKE_EVENT = re.compile(r"i?(ev|evt|event|entry)(id|no|nr|num|number|index)?")


class _ImportedRows(Collection):
    """Imported rows, whose errors name the line or the entry of the input that they came from."""

    def __init__(self, name: str, columns: dict[str, Array], place: Callable[[int], str]) -> None:
        offsets = np.array([0, len(next(iter(columns.values())))])
        super().__init__(new_events(np.zeros(1), **{name: (offsets, columns)}), name)
        self.place = place

    def error(self, row: int, cause: str) -> InputError:
        """Returns the error for a row, in which a column lacks the prefix of its collection."""
        return InputError(f"{self.place(row)}: {cause.replace(f'{self.name}_', '', 1)}")


def check(geometry: Geometry, settings: ImportSettings) -> None:
    """Refuses settings that contradict each other, and hits for a geometry without sensors."""
    for name in settings.column.keys() - settings.layout.targets:
        raise InputError(f"column: {unknown_name_message('column', name, settings.layout.targets)}")
    if settings.tracks and settings.in_space:
        raise InputError("--global is about hits, and not about tracks")
    if settings.tracks is None:
        for key in filter(settings.model_fields_set.__contains__, ("errors", "reference")):
            raise InputError(f"'{key}' is about tracks; add --tracks cartesian or --tracks perigee")
        geometry.require_sensors()


def import_file(
    stream: IO[bytes], source: str, geometry: Geometry, settings: ImportSettings
) -> Iterator[Events]:
    """Yields the events of one input, which messages call `source`, in chunks.

    Unknown columns of numbers are kept, as further columns of `hit` or `track`.
    """
    layout = settings.layout
    needed = ["plane", "u", *(["v"] if (geometry.planes["coordinates"] == 2).all() else [])]
    if geometry.has(SensorKind.DOUBLE_ENDED):  # Their hits may have a strip and two times instead.
        needed = ["plane"]
    if settings.in_space:
        needed = list(POSITION)
    if settings.tracks:
        needed = [*layout.measures, *(["q"] if "q" in layout.others else [])]
    if not is_root(stream):
        landmarks = settings.headings(layout.landmark)
        table = read_table(
            stream, source, layout.landmark, lambda name: canonical_heading(name) in landmarks
        )
        chosen = _choose_flat_columns([*table.columns, *table.faults], needed, settings, source)
        for name in filter(table.faults.__contains__, chosen.values()):
            raise InputError(table.faults[name])
        columns = _rename_and_scale(table.columns, chosen, settings, table.units, source)
        yield from _events_from_rows(
            columns, geometry, settings, lambda row: f"{source}, line {table.lines[row]}"
        )
        return
    file = open_root(stream, source)
    if settings.tree is None and len(tree_names(file)) != 1:
        raise InputError(
            f"{source}: choose a tree with --tree; it has {', '.join(tree_names(file)) or 'none'}"
        )
    tree = RootTree(file, settings.tree or tree_names(file)[0], source)
    empty = tree.read(0, 0)
    numeric = [name for name in empty.fields if leaf_type(empty[name]) is not None]
    chosen = settings.choose(numeric, needed, source)
    if empty[chosen[layout.landmark]].ndim > 1:
        tree.check_lengths()
        for start, entries in tree.chunks():
            yield _events_from_lists(tree, start, entries, chosen, geometry, settings)
        return
    flat = [name for name in numeric if empty[name].ndim == 1]
    everything = tree.read(0, tree.entries)
    chosen = _choose_flat_columns(flat, needed, settings, source)
    columns = _rename_and_scale(
        {name: everything[name].to_numpy() for name in flat}, chosen, settings, {}, source
    )
    yield from _events_from_rows(columns, geometry, settings, lambda row: f"{source}, entry {row}")


def _choose_flat_columns(
    names: list[str], needed: list[str], settings: ImportSettings, source: str
) -> dict[str, str]:
    """Returns the input's heading for each known column, for a table or a flat tree.

    These need a column `event`, but tracks with nothing like an event number are one event.
    """
    is_numbered = not settings.tracks or any(
        _LIKE_EVENT.fullmatch(canonical_heading(name)) for name in names
    )
    return settings.choose(names, ["event", *needed] if is_numbered else needed, source)


def _rename_and_scale(
    columns: dict[str, Array],
    chosen: dict[str, str],
    settings: ImportSettings,
    units: dict[str, str],
    source: str,
) -> dict[str, Array]:
    """Returns the columns under trackreco's names, and the known ones in the base units.

    An unknown column whose name has a meaning in trackreco gets the prefix `input_`.
    """
    layout = settings.layout
    ours = {target: columns[name] for target, name in chosen.items() if name in columns}
    heading_units = {target: units[name] for target, name in chosen.items() if name in units}
    for target in filter(ours.__contains__, (*layout.measures, *layout.errors)):
        try:
            ours[target] = ours[target].astype(float) * settings.factor(target, heading_units)
        except InputError as error:
            raise InputError(f"{source}: column '{chosen[target]}': {error}") from None
    for name in (name for name in columns if name not in chosen.values()):
        short = name.removeprefix(f"{layout.collection}_")
        is_taken = short in (*layout.targets, *RESERVED[layout.collection], *ours)
        ours[f"input_{short}" if is_taken else short] = columns[name]
    return ours


def _check_and_convert(
    columns: dict[str, Array],
    geometry: Geometry,
    settings: ImportSettings,
    place: Callable[[int], str],
) -> dict[str, Array]:
    """Checks the rows against the geometry, and returns the columns that are to be written.

    It converts tracks to curvilinear states, and global hits to local ones. `place` says where in
    the input a row is.
    """
    layout = settings.layout
    rows = _ImportedRows(layout.collection, columns, place)
    if settings.tracks:
        kept = {name: x for name, x in columns.items() if name not in layout.targets[1:]}
        columns = track_columns(rows, geometry, settings) | kept
    else:
        if settings.in_space:
            columns = columns | local_columns(rows, geometry)
            rows = _ImportedRows(layout.collection, columns, place)
        hits = read_hits(rows, geometry)
        columns = columns if "u" in columns else columns | {"u": hits.u}
    integer_columns = ("event",) if settings.tracks else ("event", "plane", "mc")
    return columns | {name: rows.integers(name) for name in integer_columns if name in rows}


def _events_from_rows(
    columns: dict[str, Array],
    geometry: Geometry,
    settings: ImportSettings,
    place: Callable[[int], str],
) -> Iterator[Events]:
    """Sorts rows into events, and yields those in chunks.

    The rows may come in any order, so they are all held in memory.
    """
    columns = _check_and_convert(columns, geometry, settings, place)
    event = columns.pop("event", np.zeros(len(columns["plane"]), np.int64))
    order = np.argsort(event, kind="stable")
    numbers, counts = np.unique(event, return_counts=True)
    if counts.max(initial=0) > MAX_ROWS:
        cause = f"its event has more than the limit of {MAX_ROWS:,} rows"
        raise InputError(f"{place(int(np.argmax(event == numbers[counts.argmax()])))}: {cause}")
    offsets = offsets_from_counts(counts)
    for first, stop in split_lists(offsets, CHUNK_BYTES // (8 * len(columns))):
        rows = order[offsets[first] : offsets[stop]]
        table = offsets[first : stop + 1] - offsets[first], {n: x[rows] for n, x in columns.items()}
        yield new_events(numbers[first:stop], **{settings.layout.collection: table})


def _events_from_lists(
    tree: RootTree,
    start: int,
    entries: Events,
    chosen: dict[str, str],
    geometry: Geometry,
    settings: ImportSettings,
) -> Events:
    """Converts a chunk of a jagged tree, whose first entry is `start`.

    Branches that share the counter of the known columns join their collection. The rest keep their
    names, with the prefix `input_` if trackreco uses that name.
    """
    first = chosen[settings.layout.landmark]
    ours = {name for target, name in chosen.items() if target != "event"}
    counter = tree.counters.get(first)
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
    offsets = offsets_from_counts(counts)
    flat = {name: ak.flatten(entries[name]).to_numpy() for name in lists}
    columns = _check_and_convert(
        _rename_and_scale(flat, chosen, settings, {}, tree.source),
        geometry,
        settings,
        lambda row: f"{tree.source}, entry {start + np.searchsorted(offsets, row, 'right') - 1}",
    )
    events = new_events(np.asarray(numbers), **{settings.layout.collection: (offsets, columns)})
    for name in entries.fields:
        if name not in (*lists, chosen.get("event")):
            is_taken = collection_of(name) or name == "event"
            events[f"input_{name}" if is_taken else name] = entries[name]
    return events
