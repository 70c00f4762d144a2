"""The dimensions of columns, which may be products such as that of a covariance term."""

import re
from collections import Counter
from contextlib import suppress
from typing import TypeAlias

from trackreco.core.errors import InputError
from trackreco.core.units import UNITS, find_unit, unit_factor

# The dimensions that a column's is the product of, such as ("length", "1/momentum"). It is empty
# for a plain number.
Dimension: TypeAlias = tuple[str, ...]

INVERSE = "1/"  # It starts the name of the inverse of a dimension.
# Units that people use and that trackreco does not, each with the dimensions that it is a unit for.
FOREIGN_UNITS = {
    **dict.fromkeys(("inch", "inches", "mil", "mils", "ft", "feet", "km", "dm"), ("length",)),
    **dict.fromkeys(("px", "pix", "pixel", "pixels", "pitch", "pitches"), ("length",)),
    **dict.fromkeys(("tick", "ticks", "clk", "tdc", "cycles", "bx", "fs", "min"), ("time",)),
    **dict.fromkeys(("oe", "oersted", "a/m", "ka/m", "mg", "nt"), ("field",)),
    **dict.fromkeys(("si", "mks", "cgs"), ("length", "field", "time")),
}

# A unit within a product, with the slash that may stand before it and the power that may follow.
_FACTOR = re.compile(r"(/?)\s*([^\W\d_²]+|°)(?:\^|\*\*)?(-?\d|²)?")
_PER_C = re.compile(r"(?<=eV)/c\b", re.IGNORECASE)
_NUMBER_ONE = "c", "e"  # They are 1 in units such as c/GeV and e/MeV.


def base_unit(dimension: str) -> str:
    """Returns the name of a dimension's base unit."""
    return next(iter(UNITS[dimension]))


def factor_of(unit: str, dimension: Dimension) -> float:
    """Returns the size of a unit such as `um`, `1/MeV`, `mm^2` or `cm*mrad` in the base units."""
    if len(dimension) == 1 and not dimension[0].startswith(INVERSE):
        return unit_factor(unit, dimension[0])
    powers_left = Counter[str]()
    for name in dimension:
        powers_left[name.removeprefix(INVERSE)] += -1 if name.startswith(INVERSE) else 1
    text, factor = re.sub(r"[()]", "", _PER_C.sub("", unit)), 1.0
    is_understood = not _FACTOR.sub("", text).strip("1 *·.")
    for slash, name, exponent in _FACTOR.findall(text):
        power = int(exponent.replace("²", "2") or 1) * (-1 if slash else 1)
        if own := next((each for each in powers_left if find_unit(name, each)), None):
            powers_left[own] -= power
            factor *= unit_factor(name, own) ** power
        is_understood &= own is not None or name in _NUMBER_ONE
    if any(powers_left.values()) or not (is_understood and dimension):
        example = "*".join(
            INVERSE + base_unit(name.removeprefix(INVERSE)) if INVERSE in name else base_unit(name)
            for name in dimension
        )
        raise InputError(f"its unit must be one such as {example.replace('*1', '')}, not '{unit}'")
    return factor


def is_unit_of(unit: str, dimension: Dimension) -> bool:
    """Tells whether a text is a unit of this dimension."""
    with suppress(InputError):
        return bool(dimension) and factor_of(unit, dimension) > 0
    return False
