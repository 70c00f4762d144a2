"""Strips that are read at both ends. Each function takes a plane's record for each hit.

The sum and the difference of the two times are as independent as the times themselves, so v and t
keep all that the raw readings tell.
"""

import numpy as np

from trackreco.jit import Array

ENDS = "t_low", "t_high"  # the times at the ends of the lowest and the highest v
FIELDS = ["half", "pitch", "signal_speed", "extra_length"]


def end_times(planes: Array, v: Array, t: Array) -> tuple[Array, Array]:
    half, speed = planes["half"][:, 1], planes["signal_speed"]
    return t + (half + v) / speed, t + (half + planes["extra_length"] - v) / speed


def from_ends(planes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The inverse of `end_times`."""
    speed, extra = planes["signal_speed"], planes["extra_length"]
    v = (speed * (low - high) + extra) / 2
    return v, (low + high) / 2 - (planes["half"][:, 1] + extra / 2) / speed


def strip_count(planes: Array) -> Array:
    return np.array(np.maximum(np.ceil(2 * planes["half"][:, 0] / planes["pitch"] - 1e-6), 1))


def strip_at(planes: Array, u: Array) -> Array:
    """Strips count from 0, at the edge of the lowest u."""
    strip = np.floor((u + planes["half"][:, 0]) / planes["pitch"])
    return np.array(strip.clip(0, strip_count(planes) - 1))


def strip_centre(planes: Array, strip: Array) -> Array:
    return np.array((strip + 0.5) * planes["pitch"] - planes["half"][:, 0])
