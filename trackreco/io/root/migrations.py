"""Says which format a geometry needs, and brings the geometries of older files up to date."""

from typing import Any

from trackreco.geometry.detector import Geometry
from trackreco.geometry.fields.kinds import FieldKind


def oldest_format(geometry: Geometry) -> int:
    """Returns the oldest format that can hold a geometry, so that earlier releases can read it."""
    planes, field_kind = geometry.planes, geometry.magnet.header["kind"][0]
    needs_second = (
        bool(geometry.tables)
        or len(geometry.thick_planes) > 0
        or field_kind in (FieldKind.CYLINDRICAL_MAP, FieldKind.COIL)
        or any(planes[name].any() for name in ("radius", "is_line", "fan_radius", "stays_thin"))
    )
    return 2 if needs_second else 1


def with_thin_planes(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a stored geometry in which every passive plane has `thin: true`.

    Format 1 knew no thick planes. Events that were simulated then must be fitted with the thin ones
    that their particles crossed.
    """
    data = dict(stored["yaml"])
    for key in (key for key in data if key.lower() == "planes"):
        data[key] = [
            entry if "sensor" in map(str.lower, entry) else entry | {"thin": True}
            for entry in data[key]
        ]
    return stored | {"yaml": data}
