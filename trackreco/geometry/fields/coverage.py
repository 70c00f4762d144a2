"""Compares the region of a field map with that of a detector."""

import numpy as np

from trackreco.core.indices import U, V
from trackreco.geometry.fields.kinds import FieldKind, Magnet
from trackreco.numerics.arrays import BoolArray, FloatArray

EDGE_ROUNDING = 1e-6  # [mm] A point this close to a map is inside it.
# A map that reaches across less than this share of the detector covers none of it. A map in metres
# that is read in mm reaches across about a tenth of this.
MIN_SHARE = 0.01
_USUAL_UNITS = {"mm": 1.0, "cm": 10.0, "m": 1000.0}


def _in_map_frame(magnet: Magnet, points: FloatArray) -> FloatArray:
    """Returns global points in the frame of a map."""
    header = magnet.header[0]
    return np.array((points - header.centre) @ np.transpose(header.axes))


def is_outside_map(magnet: Magnet, points: FloatArray) -> BoolArray:
    """Tells for each global point whether it is beyond the box or the cylinder of a map."""
    header, local = magnet.header[0], _in_map_frame(magnet, points)
    beyond = np.maximum(header.low - local, local - header.high).max(axis=1)
    if header.kind == FieldKind.CYLINDRICAL_MAP:
        beyond = np.maximum(beyond, np.hypot(local[:, U], local[:, V]) - header.high[U])
    return np.array(beyond > EDGE_ROUNDING)


def coverage_warning(magnet: Magnet, corners: FloatArray, unit: float) -> str | None:
    """Returns a warning if a map covers none of the box around the `corners` of the sensors.

    `unit` is the size in mm of the unit that the map was read in. The warning suggests the one in
    which the map would best match the detector.
    """
    local = _in_map_frame(magnet, corners)
    detector = np.array([local.min(axis=0), local.max(axis=0)])
    box = np.array([magnet.header["low"][0], magnet.header["high"][0]])
    if _overlap(box, detector) > MIN_SHARE * _diagonal(detector):
        return None
    match = {
        name: _overlap(scaled, detector) / max(_diagonal(scaled), _diagonal(detector))
        for name, scaled in ((name, box * size / unit) for name, size in _USUAL_UNITS.items())
    }
    best = max(match, key=match.__getitem__)
    advice = "check its length_unit and its centre"
    if match[best] > MIN_SHARE:
        advice = f"it would if its lengths were in {best} (length_unit: {best})"
    low, high = (", ".join(f"{x:g}" for x in corner) for corner in box)
    return f"the map, from ({low}) to ({high}) mm, covers none of the detector; {advice}"


def _diagonal(box: FloatArray) -> float:
    """Returns the distance between the lowest and the highest corner of a box."""
    return float(np.hypot.reduce(box[1] - box[0]))


def _overlap(one: FloatArray, other: FloatArray) -> float:
    """Returns the diagonal of what two boxes have in common, or 0 if they do not meet."""
    common = np.array([np.maximum(one[0], other[0]), np.minimum(one[1], other[1])])
    return _diagonal(common) if (common[1] >= common[0]).all() else 0.0
