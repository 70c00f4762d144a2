"""Reads and writes geometries: built in, as YAML files, or in the header of a ROOT file."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import resources
from importlib.resources.abc import Traversable
from itertools import count
from pathlib import Path
from typing import Any

from trackreco.core.errors import InputError, unknown_name_message, warn
from trackreco.core.yaml_source import (
    MAX_CHARACTERS,
    TextBlock,
    YamlDocument,
    parse_yaml,
    read_yaml_text,
    to_yaml,
)
from trackreco.geometry.detector import Geometry
from trackreco.geometry.fields.coverage import coverage_warning
from trackreco.geometry.fields.map_entry import MapFieldEntry
from trackreco.geometry.fields.maps import FieldMap
from trackreco.geometry.surfaces.planes import plane_corners
from trackreco.geometry.surfaces.tables import FetchTable, SurfaceTable, TableLayout, table_key
from trackreco.io.geometry.field_maps import read_field_map, write_field_map
from trackreco.io.geometry.stored_maps import restore_map
from trackreco.io.geometry.stored_tables import StoredTable, restore_table
from trackreco.io.geometry.surface_tables import read_table, table_text
from trackreco.io.root.streams import STANDARD, check_outputs, is_pipe, writing
from trackreco.numerics.result_cache import cached_result


def restore_geometry(stored: dict[str, Any], source: str) -> Geometry:
    """Returns the geometry that is stored in the header of the file named `source`."""

    def fetch_table(entry: YamlDocument, layout: TableLayout) -> SurfaceTable:
        """Returns the table that the header has for an entry."""
        if (table := stored.get("tables", {}).get(key := table_key(entry))) is None:
            raise entry.error("the header is damaged: it lacks the table")
        return restore_table(StoredTable(**table), layout, f"the table of {key} in {source}")

    document = YamlDocument(stored["yaml"], f"the geometry in {source}")
    geometry = _make_geometry(document, lambda _: restore_map(stored["field_map"]), fetch_table)
    geometry.is_from_header = True
    return geometry


def _make_geometry(
    document: YamlDocument, fetch_map: Callable[[str], FieldMap], fetch_table: FetchTable
) -> Geometry:
    """Returns the geometry of a document, and warns if its field map misses the detector."""
    geometry = Geometry(document, fetch_map, fetch_table)
    sensors = geometry.planes[geometry.planes["coordinates"] > 0]
    if geometry.field_map and len(sensors):
        section = document.part("field")
        unit = MapFieldEntry.read(section).unit_size("length", geometry.field_map) or 1.0
        if cause := coverage_warning(geometry.magnet, plane_corners(sensors).reshape(-1, 3), unit):
            warn(str(section.error(cause)))
    return geometry


def built_in_geometries() -> dict[str, Traversable]:
    """Returns the YAML file of each built-in detector, by its name."""
    files = sorted(resources.files("trackreco.geometries").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".yaml"): file for file in files if file.name.endswith(".yaml")}


def load_geometry(name: str | os.PathLike[str]) -> Geometry:
    """Returns a built-in detector by its name, or the detector in a YAML file."""
    path, built_in = Path(name), built_in_geometries()
    if isinstance(name, str) and name in built_in:
        document = parse_yaml(built_in[name].read_text("utf-8"), f"built-in {name}.yaml")
    elif path.exists():
        text = read_yaml_text(path)
        document = cached_result("yaml", text, lambda: parse_yaml(text, str(path)))
        document = replace(document, source=str(path))  # The same text may have had another name.
    else:
        raise InputError(
            f"{name}: no such file, and {unknown_name_message('built-in detector', name, built_in)}"
        )
    return _make_geometry(
        document, lambda file: read_field_map(path.parent / file), partial(read_table, path.parent)
    )


def geometry_yaml(geometry: Geometry) -> str:
    """Returns a geometry as YAML that holds its tables too."""
    return _checked_yaml(geometry.data_with_tables(lambda table: TextBlock(table_text(table))))


def _checked_yaml(data: dict[str, Any]) -> str:
    """Returns the YAML of a geometry, and warns if that cannot be read again."""
    if len(text := to_yaml(data)) > MAX_CHARACTERS:
        warn(
            f"this YAML is longer than the limit of {MAX_CHARACTERS:,} characters; "
            "to use it, move its tables into files"
        )
    return text


def write_geometry(geometry: Geometry, path: str) -> None:
    """Writes a geometry as YAML.

    Its field map and its tables are written beside it, since their own files may be gone or
    somewhere else. In a pipe, the tables are within the YAML.
    """
    numbers = count(1)

    def write_table(table: SurfaceTable) -> str:
        """Writes a table, and returns the value by which the YAML has it."""
        if path == STANDARD or is_pipe(path):
            return TextBlock(table_text(table))
        table_path = Path(path).with_suffix(f".table{next(numbers)}.csv")
        check_outputs([str(table_path)], [str(x.path) for x in geometry.tables.values() if x.path])
        with writing(str(table_path)) as file:
            file.write(table_text(table).encode())
        return table_path.name

    with writing(path) as stream:
        data = geometry.data_with_tables(write_table)
        if field_map := geometry.field_map:
            if path == STANDARD or is_pipe(path):
                raise InputError("a geometry with a field map needs a file; name one with -o")
            map_path = Path(path).with_suffix(".field.txt")
            with writing(str(map_path)) as table:
                write_field_map(field_map, table)
            key = next(key for key in data if key.lower() == "field")
            data[key] = {
                k: map_path.name if k.lower() == "file" else x for k, x in data[key].items()
            }
        stream.write(_checked_yaml(data).encode())
