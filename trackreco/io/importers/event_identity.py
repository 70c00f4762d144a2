"""Sorts rows into events, each of which is known by its run and its number."""

from collections.abc import Callable, Iterator

import numpy as np

from trackreco.core.errors import InputError, warn
from trackreco.event_model.events import Events, new_events, with_branches
from trackreco.io.root.trees import CHUNK_BYTES, MAX_ROWS
from trackreco.numerics.arrays import Array, IntArray
from trackreco.numerics.jagged import split_lists

# Rows are in the order of their events if those fall back no more than once in so many rows. Rows
# in a random order do so at least once in four.
MIN_ROWS_PER_RESTART = 6


def events_from_rows(
    collection: str,
    columns: dict[str, Array],
    event: IntArray,
    run: IntArray | None,
    place: Callable[[int], str],
) -> Iterator[Events]:
    """Yields the rows as events, in chunks, and in the order of their runs and numbers.

    `event` and `run` have those of each row, and `place` says where in the input a row is.
    """
    if run is None:
        _warn_of_joined_runs(event, columns["plane"], place)
    keys = [event] if run is None else [event, run]
    order = np.lexsort(keys)
    starts_event = np.arange(len(order)) == 0
    for key in keys:
        starts_event[1:] |= np.diff(key[order]) != 0
    offsets = np.append(np.flatnonzero(starts_event), len(order))
    first_rows, counts = order[starts_event], np.diff(offsets)
    if counts.max(initial=0) > MAX_ROWS:
        cause = f"its event has more than the limit of {MAX_ROWS:,} rows"
        raise InputError(f"{place(first_rows[counts.argmax()])}: {cause}")
    for first, stop in split_lists(offsets, CHUNK_BYTES // (8 * len(columns))):
        rows, leaders = order[offsets[first] : offsets[stop]], first_rows[first:stop]
        table = offsets[first : stop + 1] - offsets[first], {n: x[rows] for n, x in columns.items()}
        scalars = {} if run is None else {"run": run[leaders]}
        yield with_branches(new_events(event[leaders]), scalars, **{collection: table})


def _warn_of_joined_runs(event: IntArray, plane: IntArray, place: Callable[[int], str]) -> None:
    """Reports rows in which the event numbers start again, and come back to the same planes.

    They also start again in a table that lists one plane after another, but on a new plane.
    """
    restarts = np.flatnonzero(event[1:] < event[:-1]) + 1
    if len(restarts) == 0 or len(restarts) > max(len(event) // MIN_ROWS_PER_RESTART, 1):
        return
    order = np.lexsort([plane, event])
    stretch = np.searchsorted(restarts, order, "right")
    is_same_place = (np.diff(event[order]) == 0) & (np.diff(plane[order]) == 0)
    if len(again := order[1:][is_same_place & (np.diff(stretch) != 0)]):
        count, row = len(np.unique(event[again])), int(again.min())
        warn(
            f"{place(row)}: event {event[row]} comes again after others, as if two runs were "
            f"joined. The rows of {count:,} such event(s) are merged, for lack of a column 'run'"
        )
