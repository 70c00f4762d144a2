"""The header of a file, which holds its format version, its geometry and the stages so far."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field, ValidationError

from trackreco.core.errors import InputError
from trackreco.core.units import UNITS, find_unit
from trackreco.core.yaml_source import MAX_DEPTH
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry
from trackreco.io.geometry.stored_maps import StoredMap, StoredModel
from trackreco.io.geometry.stored_tables import StoredTable
from trackreco.io.root.migrations import oldest_format, with_thin_planes

FORMAT_VERSION = 2  # The newest format that can be read.


@dataclass(frozen=True)
class Header:
    """What is known about some events besides their branches. A file stores it as a JSON string."""

    geometry: Geometry | None = None  # The detector, if it is known.
    stages: tuple[dict[str, Any], ...] = ()  # The name, version and settings of each stage so far.
    # The name of the counter branch for each of the user's own jagged branches.
    counters: Mapping[str, str] = field(default_factory=dict)
    replaced: bool = False  # Whether the geometry differs from the one that the input carried.
    mixed: frozenset[str] = frozenset()  # The stages whose settings differ between the inputs.

    def mixed_settings_error(self, stage: str) -> InputError:
        """Returns the error for inputs on which a stage was run with different settings."""
        return InputError(f"the inputs differ in how '{stage}' was run; run it again on them all")

    def settings_of(self, stage: str) -> dict[str, Any] | None:
        """Returns the settings that a stage ran with, as JSON data, or None if it has not run."""
        return next((done["settings"] for done in self.stages if done["name"] == stage), None)

    def to_json(self) -> str:
        """Returns the text that a file stores, which has the geometry and the stages."""
        geometry = self.geometry.stored() if self.geometry else None
        version = oldest_format(self.geometry) if self.geometry else 1
        return json.dumps({"format": version, "geometry": geometry, "stages": self.stages})


class _StoredStage(StoredModel):
    """What a header says of one stage."""

    name: str
    version: str
    settings: dict[str, Any]


class _StoredGeometry(StoredModel):
    """The geometry in a header."""

    yaml: dict[str, Any]
    field_map: StoredMap | None
    tables: dict[str, StoredTable] = Field(default_factory=dict)


class _StoredHeader(StoredModel):
    """A whole header."""

    format: Annotated[int, Field(ge=1)]
    geometry: _StoredGeometry | None
    stages: list[_StoredStage]


def parse_header(text: str, source: str) -> dict[str, Any]:
    """Returns the JSON data of a stored header. It refuses a damaged one, and a newer format."""
    damaged = f"{source}: its 'trackreco' header is damaged"
    try:
        stored = json.loads(text)
        # An escape may stand for no character, and could then not be shown.
        json.dumps(stored, ensure_ascii=False).encode(errors="surrogateescape")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{damaged}: {error}") from None
    version = stored.get("format") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{source}: it has format {version}, and this trackreco reads up to "
            f"{FORMAT_VERSION}; upgrade trackreco"
        )
    if _is_too_deep(stored):
        raise InputError(f"{damaged}: it is nested too deeply")
    try:
        return _StoredHeader.model_validate(stored).model_dump(exclude_unset=True)
    except ValidationError as errors:
        first = errors.errors()[0]
    raise InputError(f"{damaged}: {'.'.join(map(str, first['loc'])) or 'its top'}: {first['msg']}")


def _is_too_deep(data: object) -> bool:
    """Tells whether JSON data are nested deeper than any geometry or settings could make them."""
    level = [data]
    for _ in range(2 * MAX_DEPTH):
        level = [
            inner
            for outer in level
            if isinstance(outer, dict | list)
            for inner in (outer.values() if isinstance(outer, dict) else outer)
        ]
    return bool(level)


def _are_same(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Tells whether two stored geometries are the same, however a map's file was saved."""
    maps: list[dict[str, Any]] = [
        dict(each["field_map"] or {}, file_sha256=None) for each in (one, other)
    ]
    for each in maps:  # It makes no difference whether a file names the base units.
        units = each.get("units", {}).items()
        each["units"] = {k: x for k, x in units if k not in UNITS or find_unit(x, k) != 1}
    tables = [
        {key: x["sha256"] for key, x in each.get("tables", {}).items()} for each in (one, other)
    ]
    return bool(one["yaml"] == other["yaml"]) and maps[0] == maps[1] and tables[0] == tables[1]


def merged_header(parts: list[tuple[str, dict[str, Any]]], geometry: Geometry | None) -> Header:
    """Returns the one header of several files, or of the files that hadd has merged into one.

    `parts` has the name of the file and the parsed header for each. Their geometries must agree,
    unless a `geometry` is given to replace them. The stages are those of the first part.
    """
    stages = tuple(parts[0][1]["stages"]) if parts else ()
    settings_by_part = [
        {done["name"]: done["settings"] for done in stored["stages"]} for _, stored in parts
    ]
    mixed = frozenset(
        name
        for settings in settings_by_part
        for name in settings
        if any(other.get(name) != settings[name] for other in settings_by_part)
    )
    carried = [(source, stored["geometry"]) for source, stored in parts if stored["geometry"]]
    if not carried:
        return Header(geometry, stages, mixed=mixed)
    first, stored = carried[0]
    if geometry:
        return Header(
            geometry, stages, replaced=not _are_same(geometry.stored(), stored), mixed=mixed
        )
    for source, other in carried:
        if not _are_same(other, stored):
            where = f"the parts of {first}" if source == first else f"{first} and {source}"
            raise InputError(f"{where} have different geometries; choose one with -g")
    geometry = restore_geometry(stored, first)
    is_old_simulation = parts[0][1]["format"] == 1 and "simulate" in settings_by_part[0]
    if is_old_simulation and len(geometry.thick_planes):
        geometry = restore_geometry(with_thin_planes(stored), first)
    return Header(geometry, stages, mixed=mixed)
