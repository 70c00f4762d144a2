"""The top level of a geometry file, and the tables that its sections name."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import model_validator

from trackreco.core.schema import (
    Length,
    NotNegative,
    StrictModel,
    Triple,
    key_error,
)
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.surfaces.plane_tables import PLANE_TABLE
from trackreco.geometry.surfaces.tables import (
    SurfaceTable,
    TableLayout,
    table_entries,
    table_key,
)
from trackreco.geometry.surfaces.wire_entries import WIRE_TABLE

# The sections whose entries may name a table.
TABLE_LAYOUTS = {"planes": PLANE_TABLE, "wires": WIRE_TABLE}


class TargetEntry(StrictModel):
    """The `target:` section. Particles start in a Gaussian spot, or evenly within a cylinder."""

    centre: Triple[Length] = (0, 0, 0)
    """The middle of the target."""
    sigma: Triple[NotNegative[Length]] = (0, 0, 0)
    """The widths of the spot along x, y and z."""
    radius: NotNegative[Length] = 0.0
    """The radius of the cylinder, whose axis is along the beam."""
    length: NotNegative[Length] = 0.0
    """The full length of the cylinder."""


class GeometrySections(StrictModel):
    """The top level of a geometry file. A section that is `Any` here is checked by its reader."""

    name: str = "unnamed"
    description: str = ""
    field: dict[str, Any] | None = None
    medium: str = "vacuum"
    target: TargetEntry | None = None
    beam: Triple[float] | None = None
    materials: dict[str, Any] | None = None
    sensors: dict[str, Any] | None = None
    planes: list[Any] | None = None
    cylinders: list[Any] | None = None
    wires: list[Any] | None = None
    volumes: list[Any] | None = None
    corrections: list[Any] | None = None
    presets: dict[str, Any] | None = None
    defaults: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _check_beam(self) -> Self:
        """Refuses a beam that has no direction."""
        if self.beam is not None and not any(self.beam):
            raise key_error("beam", "a direction cannot have zero length")
        return self


def no_table(source: YamlDocument, _layout: TableLayout) -> SurfaceTable:
    """Refuses a table, for a geometry that is made without a way to read one."""
    raise source.error("a table cannot be read here; use load_geometry", "table")


def data_with_tables(
    document: YamlDocument, tables: dict[str, SurfaceTable], value_of: Callable[[SurfaceTable], str]
) -> dict[str, Any]:
    """Returns the data of a geometry file, with a new value for each key `table`."""
    data = dict(document.data)
    for section in map(document.part, TABLE_LAYOUTS):
        if entries := list(table_entries(section)):
            data[section.keys[0]] = changed = list(section.data)
        for entry in entries:
            dropped = "table", "length_unit"  # A table that has been read is in mm.
            kept = {key: x for key, x in entry.data.items() if key.lower() not in dropped}
            table = tables[table_key(entry)]
            changed[int(entry.keys[-1])] = kept | {"table": value_of(table)}
    return data
