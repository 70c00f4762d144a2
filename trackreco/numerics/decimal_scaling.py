"""Converts numbers between units, so that the result is as if it had been typed in the new one."""

import math

import numpy as np

from trackreco.numerics.arrays import FloatArray

DIGITS = 15  # Any decimal number of so many digits survives the trip through a double.
_POWERS = np.array([float(10**k) for k in range(23)])  # The powers of ten that a double holds.


def rescale(values: FloatArray, factor: float) -> FloatArray:
    """Returns the values times a factor. For a power of ten, it just moves the decimal point.

    In binary, 123.4 × 0.001 is not the double nearest to 0.1234. So each value is written as a
    whole number over a power of ten, and that one division is rounded correctly. A value that is no
    short decimal number is simply multiplied.
    """
    shift = round(math.log10(factor))
    with np.errstate(all="ignore"):
        if factor == 1 or not math.isclose(factor, 10.0**shift):
            return values * factor
        places = np.nan_to_num(DIGITS - 1 - np.floor(np.log10(np.abs(values))))
        lowest, highest = max(shift, 0), len(_POWERS) - 1 + min(shift, 0)
        if lowest > highest:
            return values * factor
        places = places.clip(lowest, highest).astype(int)
        whole = np.rint(values * _POWERS[places])
        is_short = whole / _POWERS[places] == values
        return np.where(is_short, whole / _POWERS[places - shift], values * factor)
