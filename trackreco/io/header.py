"""What travels beside the events: the format version, the geometry and the stages so far."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.io.geometries import restore_geometry

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Header:
    geometry: Geometry | None = None
    stages: tuple[dict[str, Any], ...] = ()  # each has a name, a version and its settings
    counters: Mapping[str, str] = field(default_factory=dict)  # of the user's own jagged branches
    replaced: bool = False  # whether the geometry is another than the input carried
    mixed: frozenset[str] = frozenset()  # stages whose settings differ between its parts

    def mixture(self, stage: str) -> InputError:
        return InputError(f"the inputs differ in how '{stage}' was run; run it again on them all")

    def settings_of(self, stage: str) -> dict[str, Any] | None:
        return next((done["settings"] for done in self.stages if done["name"] == stage), None)

    def to_json(self) -> str:
        geometry = self.geometry.stored() if self.geometry else None
        return json.dumps({"format": FORMAT_VERSION, "geometry": geometry, "stages": self.stages})


def parse_header(text: str, source: str) -> dict[str, Any]:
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
    """Of several files, or of those that hadd has merged into one. A given geometry wins."""
    stages = tuple(parts[0][1]["stages"]) if parts else ()
    runs = [{done["name"]: done["settings"] for done in stored["stages"]} for _, stored in parts]
    mixed = frozenset(
        name for run in runs for name in run if any(other.get(name) != run[name] for other in runs)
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
