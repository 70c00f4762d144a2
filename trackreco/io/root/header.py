"""The header of a file, which holds its format version, its geometry and the stages so far."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from trackreco.core.errors import InputError
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry

FORMAT_VERSION = 1  # The format that is written, and the newest that can be read.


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
        return json.dumps({"format": FORMAT_VERSION, "geometry": geometry, "stages": self.stages})


def parse_header(text: str, source: str) -> dict[str, Any]:
    """Returns the JSON data of a stored header. It refuses a damaged one, and a newer format."""
    try:
        stored: dict[str, Any] = json.loads(text)
        newer = stored["format"] > FORMAT_VERSION
        if not newer:
            stored["stages"] = [
                {key: s[key] for key in ("name", "version", "settings")} for s in stored["stages"]
            ]
            stored["geometry"] = stored["geometry"] and {
                key: stored["geometry"][key] for key in ("yaml", "field_map")
            }
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{source}: its 'trackreco' header is damaged: {error!r}") from None
    if newer:
        raise InputError(
            f"{source}: it has format {stored['format']}, and this trackreco reads up to "
            f"{FORMAT_VERSION}; upgrade trackreco"
        )
    return stored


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
        return Header(geometry, stages, replaced=geometry.stored() != stored, mixed=mixed)
    for source, other in carried:
        if other != stored:
            where = f"the parts of {first}" if source == first else f"{first} and {source}"
            raise InputError(f"{where} have different geometries; choose one with -g")
    return Header(restore_geometry(stored, first), stages, mixed=mixed)
