"""Strips that are read out at both ends, such as those of a resistive plate chamber.

The difference of the two times gives the position v along the strip, and their sum the time t of
the crossing. These are as independent as the times themselves, so v and t keep all that the raw
readings tell. Each function takes arrays with one element for each hit, its plane among them.
"""

import numpy as np

from trackreco.core.indices import U, V
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.arrays import Array, FloatArray
from trackreco.numerics.records import RecordArray

# The branches of the times at the ends of the lowest and the highest v.
END_TIME_BRANCHES = ("t_low", "t_high")
# All that is needed here of a `Plane`.
STRIP_FIELDS = ["half_size", "pitch", "signal_speed", "extra_length"]
STRIP_ROUNDING = 1e-6  # [strips] A plane that is wider by no more than this has no further strip.


def end_times(
    planes: RecordArray[Plane], v: FloatArray, t: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns the times at which the signal of a crossing at v and t reaches the two ends.

    For the half length h, the extra length e and the signal speed c, they are

        t_low = t + (h + v) / c,    t_high = t + (h + e − v) / c.
    """
    half_length, speed = planes["half_size"][:, V], planes["signal_speed"]
    return t + (half_length + v) / speed, t + (half_length + planes["extra_length"] - v) / speed


def from_end_times(
    planes: RecordArray[Plane], t_low: FloatArray, t_high: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns the v and t of a crossing from the times at both ends. It inverts `end_times`."""
    speed, extra_length = planes["signal_speed"], planes["extra_length"]
    v = (speed * (t_low - t_high) + extra_length) / 2
    return v, (t_low + t_high) / 2 - (planes["half_size"][:, V] + extra_length / 2) / speed


def strip_count(planes: RecordArray[Plane]) -> FloatArray:
    """Returns how many strips it takes to cover each plane."""
    width_in_strips = 2 * planes["half_size"][:, U] / planes["pitch"]
    return np.array(np.maximum(np.ceil(width_in_strips - STRIP_ROUNDING), 1))


def strip_at(planes: RecordArray[Plane], u: FloatArray) -> FloatArray:
    """Returns the number of the strip nearest to u. Strips count from 0 at the lowest u."""
    strip = np.floor((u + planes["half_size"][:, U]) / planes["pitch"])
    return np.array(strip.clip(0, strip_count(planes) - 1))


def strip_centre(planes: RecordArray[Plane], strip: Array) -> FloatArray:
    """Returns the u of the middle of the strip with this number."""
    return np.array((strip + 0.5) * planes["pitch"] - planes["half_size"][:, U])
