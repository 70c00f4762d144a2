"""Restores the tables of surfaces that the header of a ROOT file embeds.

As with a field map, nothing in the header is trusted. A table is always embedded whole, so no file
that the header names is ever opened.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from trackreco.core.errors import InputError
from trackreco.geometry.surfaces.tables import (
    MAX_PLANES,
    MAX_TEXT_LENGTH,
    SurfaceTable,
    TableLayout,
)
from trackreco.io.geometry.stored_maps import StoredModel, unpack

MAX_TEXT_BYTES = 4 * MAX_TEXT_LENGTH + 1  # The longest cell in UTF-8, and the end of its line.


class StoredTable(StoredModel):
    """What a header has of a table. `SurfaceTable.stored` writes it."""

    sha256: str
    rows: Annotated[int, Field(ge=1, le=MAX_PLANES)]
    columns: list[str]
    data: str


def restore_table(entry: StoredTable, layout: TableLayout, source: str) -> SurfaceTable:
    """Unpacks a table, but never more bytes than its rows call for. Messages call it `source`."""
    damaged = InputError(f"{source}: the header is damaged: this is not the table that was stored")
    rows, has_ids = entry.rows, "id" in entry.columns
    numbers = [name for name in layout.numbers if name in entry.columns]
    texts = [name for name in layout.texts if name in entry.columns]
    ids_end, numbers_end = 8 * rows * has_ids, 8 * rows * (has_ids + len(numbers))
    data = unpack(entry.data, numbers_end + rows * len(texts) * MAX_TEXT_BYTES)
    if not numbers or data is None or len(data) < numbers_end:
        raise damaged
    cells = data[numbers_end:].decode(errors="replace").split("\n", rows * len(texts))
    if cells.pop() or len(cells) != rows * len(texts):
        raise damaged
    values = np.frombuffer(data[ids_end:numbers_end], "<f8").astype(float).reshape(-1, rows)
    table = SurfaceTable(
        np.frombuffer(data[:ids_end], "<i8").astype(np.int64) if has_ids else None,
        dict(zip(numbers, values)),
        {name: cells[k * rows : (k + 1) * rows] for k, name in enumerate(texts)},
        source,
    )
    if table.columns != entry.columns or table.checksum != entry.sha256:
        raise damaged
    return table
