"""Turns hits or tracks from a text table, or from any flat or jagged tree, into events.

The input's columns are matched to the known ones, converted to the base units, and checked. A table
or a flat tree has a row for each hit or track, and its rows are sorted into events. A jagged tree
has an entry for each event already, and is converted chunk by chunk.
"""

from collections.abc import Callable, Iterator
from typing import IO

import awkward as ak
import numpy as np

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.indices import U, V
from trackreco.event_model.events import (
    COLLECTIONS,
    Collection,
    Events,
    collection_of,
    new_events,
    with_branches,
)
from trackreco.event_model.fit_tables import STATE_COLUMNS
from trackreco.event_model.hits import plane_indices, read_hits
from trackreco.fitting.columns import optional_branches
from trackreco.geometry.detector import Geometry
from trackreco.io.importers.column_matching import ColumnMatcher, ColumnUnits
from trackreco.io.importers.column_schema import IDENTIFIERS, ColumnLayout, measures_in
from trackreco.io.importers.event_identity import events_from_rows
from trackreco.io.importers.global_hits import local_columns
from trackreco.io.importers.settings import ImportSettings
from trackreco.io.importers.table_input import read_rows
from trackreco.io.importers.track_import import track_columns
from trackreco.io.root.branch_types import exact_integers, is_writable, leaf_type
from trackreco.io.root.trees import RootTree, is_root, open_root, report_left_out, tree_names
from trackreco.io.tables.headings import Heading, parse_headings
from trackreco.numerics.arrays import Array
from trackreco.numerics.decimal_scaling import rescale
from trackreco.numerics.jagged import offsets_from_counts

# The columns that later stages read or write, for which an input's own must not be mistaken.
RESERVED = {
    "hit": {"mchit", "u", "v"},
    "track": {
        *STATE_COLUMNS,
        *("status", "plane", "q", "nhits", "engine"),
        *("origin", "origin_weight", "cluster", "collision"),
        *(name.removeprefix("track_") for name in optional_branches()),
    },
}
EVENT_KEYS = "event", "run"  # The columns that belong to a whole event.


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
    for name in settings.column.keys() - settings.layout.columns:
        raise InputError(f"column: {unknown_name_message('column', name, settings.layout.columns)}")
    if settings.tracks and settings.in_space:
        raise InputError("--global is about hits, and not about tracks")
    if settings.tracks is None:
        for key in filter(settings.model_fields_set.__contains__, ("errors", "reference")):
            raise InputError(f"'{key}' is about tracks; add --tracks cartesian or --tracks perigee")
        geometry.require_sensors()


def import_file(
    stream: IO[bytes],
    source: str,
    geometry: Geometry,
    settings: ImportSettings,
    left_out: set[str] | None = None,
) -> Iterator[Events]:
    """Yields the events of one input, which messages call `source`, in chunks.

    Unknown columns of numbers are kept, as further columns of `hit` or `track`. The names of a
    tree's branches that cannot be kept are added to `left_out`.
    """
    left_out = set() if left_out is None else left_out
    matcher = ColumnMatcher(settings, geometry)
    if not is_root(stream):
        yield from _import_rows(*read_rows(stream, source, matcher), geometry, settings)
        return
    file = open_root(stream, source)
    if settings.tree is None and len(tree_names(file)) != 1:
        raise InputError(
            f"{source}: choose a tree with --tree; it has {', '.join(tree_names(file)) or 'none'}"
        )
    tree = RootTree(file, settings.tree or tree_names(file)[0], source)
    tree.keep_only(is_writable)
    empty = tree.read(0, 0)
    numeric = [name for name in empty.fields if leaf_type(empty[name]) is not None]
    chosen = _choose_branches(numeric, matcher, source, is_flat=False)
    if empty[chosen[settings.layout.landmark].text].ndim > 1:
        report_left_out(source, tree.left_out)
        left_out.update(tree.left_out)
        tree.check_lengths()
        for start, entries in tree.chunks():
            yield _import_lists(tree, start, entries, chosen, geometry, settings)
        return
    tree.keep_only(lambda branch: branch.ndim == 1 and leaf_type(branch) is not None)
    report_left_out(source, tree.left_out)
    left_out.update(tree.left_out)
    entries = tree.read(0, tree.entries)
    chosen = _choose_branches(entries.fields, matcher, source, is_flat=True)
    flat = {name: entries[name].to_numpy() for name in entries.fields}
    known, others = _known_and_others(flat, chosen, settings, source, tree.place)
    yield from _import_rows(known, others, tree.place, geometry, settings)


def _choose_branches(
    names: list[str], matcher: ColumnMatcher, source: str, is_flat: bool
) -> dict[str, Heading]:
    """Returns the heading of each known column among the branches of a tree."""
    headings = parse_headings(names, matcher.vocabulary)
    try:
        chosen = matcher.choose(headings, is_flat)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    matcher.warn_of_unused_errors(headings, chosen, source)
    return {column: headings[k]._replace(text=names[k]) for column, k in chosen.items()}


def _known_and_others(
    branches: dict[str, Array],
    chosen: dict[str, Heading],
    settings: ImportSettings,
    source: str,
    place: Callable[[int], str],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Returns those of a tree's columns that are known, in the base units, and the others."""
    units = ColumnUnits(chosen, settings, source)
    known = {name: branches[h.text] for name, h in chosen.items() if h.text in branches}
    for name, values in known.items():
        if name in IDENTIFIERS:
            known[name] = exact_integers(values, name, place)
        elif measures_in(name) and (name != "amp" or units.factor(name) != 1):
            known[name] = rescale(values.astype(float), units.factor(name))
    used = {heading.text for name, heading in chosen.items() if name != "run"}
    return known, {name: values for name, values in branches.items() if name not in used}


def _with_others(
    known: dict[str, Array], others: dict[str, Array], layout: ColumnLayout
) -> dict[str, Array]:
    """Returns all the columns. Another whose name has a meaning here gets the prefix `input_`."""
    columns, taken = dict(known), {*layout.columns, *RESERVED[layout.collection]} - {"run"}
    for name, values in others.items():
        short = name.removeprefix(f"{layout.collection}_")
        columns[f"input_{short}" if short in taken or short in columns else short] = values
    return columns


def _check_and_convert(
    known: dict[str, Array],
    others: dict[str, Array],
    geometry: Geometry,
    settings: ImportSettings,
    place: Callable[[int], str],
) -> dict[str, Array]:
    """Checks the rows against the geometry, and returns the columns that are to be written.

    Tracks become curvilinear states, and hits in space go onto their planes. `place` says where in
    the input a row is.
    """
    layout = settings.layout
    known = {name: known[name] for name in layout.columns if name in known.keys() - EVENT_KEYS}
    rows = _ImportedRows(layout.collection, known, place)
    if settings.tracks:
        return track_columns(rows, geometry, settings) | _with_others({}, others, layout)
    if settings.in_space:
        known |= local_columns(rows, geometry)
        rows = _ImportedRows(layout.collection, known, place)
    known |= _hit_errors(rows, geometry)
    hits = read_hits(_ImportedRows(layout.collection, known, place), geometry)
    known = {name: values for name, values in known.items() if not name.startswith("var_")}
    return _with_others(known, others, layout) | ({} if "u" in known else {"u": hits.u})


def _hit_errors(rows: Collection, geometry: Geometry) -> dict[str, Array]:
    """Returns `sigma_u` and `sigma_v`, as far as the rows have errors or variances.

    A hit whose cell has no value gets the resolution of its sensor.
    """
    errors = {}
    for axis, index in ("u", U), ("v", V):
        name, variance = f"sigma_{axis}", f"var_{axis}"
        if name not in rows and variance not in rows:
            continue
        planes = plane_indices(rows, geometry)
        is_measured = geometry.planes["coordinates"][planes] > index
        sigma = rows.numbers(name) if name in rows else np.full(len(rows), np.nan)
        if variance in rows:
            values = rows.numbers(variance)
            rows.check(~(is_measured & (values <= 0)), variance, "must be greater than 0")
            root = np.sqrt(values.clip(0))
            agrees = ~(np.abs(sigma - root) > 0.01 * root)
            rows.check(agrees, variance, f"is not the square of {name}")
            sigma = np.where(np.isnan(sigma), root, sigma)
        default = geometry.planes["sigma"][planes, index]
        errors[name] = np.where(np.isnan(sigma) & is_measured, default, sigma)
    return errors


def _import_rows(
    known: dict[str, Array],
    others: dict[str, Array],
    place: Callable[[int], str],
    geometry: Geometry,
    settings: ImportSettings,
) -> Iterator[Events]:
    """Converts rows that may come in any order, and so are all held in memory."""
    columns = _check_and_convert(known, others, geometry, settings, place)
    event = known.get("event", np.zeros(len(columns["plane"]), np.int64))
    return events_from_rows(settings.layout.collection, columns, event, known.get("run"), place)


def _import_lists(
    tree: RootTree,
    start: int,
    entries: Events,
    chosen: dict[str, Heading],
    geometry: Geometry,
    settings: ImportSettings,
) -> Events:
    """Converts a chunk of a jagged tree, whose first entry is `start`.

    Branches that share the counter of the known columns join their collection. The rest keep their
    names, with the prefix `input_` if trackreco uses that name.
    """
    first = chosen[settings.layout.landmark].text
    ours = {heading.text for name, heading in chosen.items() if name not in EVENT_KEYS}
    counter = tree.counters.get(first)
    lists = [
        name
        for name in entries.fields
        if name in ours
        or (counter and tree.counters.get(name) == counter and entries[name].ndim == 2)
    ]
    counts = ak.to_numpy(ak.num(entries[first]))
    for name in lists:
        if entries[name].ndim != 2 or not np.array_equal(ak.num(entries[name]), counts):
            raise InputError(
                f"{tree.source}: '{name}' and '{first}' must be lists of the same length"
            )
    offsets = offsets_from_counts(counts)

    def place(row: int) -> str:
        """Says where in the file a row is."""
        return tree.place(start + int(np.searchsorted(offsets, row, "right")) - 1)

    numbers: Array = start + np.arange(len(entries))
    if event := chosen.get("event"):
        if entries[event.text].ndim != 1:
            raise InputError(f"{tree.source}: '{event.text}' must be one number for each entry")
        numbers = entries[event.text].to_numpy()
        numbers = exact_integers(numbers, event.text, lambda entry: tree.place(start + entry))
    flat = {name: ak.flatten(entries[name]).to_numpy() for name in lists}
    known, others = _known_and_others(flat, chosen, settings, tree.source, place)
    table = offsets, _check_and_convert(known, others, geometry, settings, place)
    events = new_events(numbers, **{settings.layout.collection: table})
    used = {*lists, event and event.text}
    if (run := chosen.get("run")) and entries[run.text].ndim == 1:
        events = with_branches(events, {"run": entries[run.text].to_numpy()})
        used |= {run.text} & {"run"}  # Under any other name, it is kept as well.
    for name in (name for name in entries.fields if name not in used):
        is_counter = name.startswith("n") and name[1:] in COLLECTIONS
        is_taken = collection_of(name) or is_counter or name in events.fields
        events[f"input_{name}" if is_taken else name] = entries[name]
    return events
