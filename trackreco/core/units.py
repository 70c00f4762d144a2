"""Units and physical constants. The base units are mm, ns, GeV, T, rad and e."""

import math
import re
from functools import lru_cache

from trackreco.core.errors import InputError, unknown_name_message

SPEED_OF_LIGHT = 299.792458  # [mm/ns]
# [GeV/(T mm)] Across a field B, a track has the curvature 1/R = CURVATURE_CONSTANT · B · q/p.
CURVATURE_CONSTANT = SPEED_OF_LIGHT * 1e-6
ELECTRON_MASS = 0.51099895e-3  # [GeV]

_ENERGY = {"GeV": 1.0, "eV": 1e-9, "keV": 1e-6, "MeV": 1e-3, "TeV": 1e3}
# For each dimension, the size of each of its units in the base unit. That of density is g/cm³.
UNITS = {
    "length": {"mm": 1.0, "nm": 1e-6, "um": 1e-3, "cm": 10.0, "m": 1e3},
    "time": {"ns": 1.0, "ps": 1e-3, "us": 1e3, "ms": 1e6, "s": 1e9},
    "energy": _ENERGY,
    "momentum": _ENERGY | {f"{name}/c": factor for name, factor in _ENERGY.items()},
    "field": {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "kG": 0.1, "G": 1e-4},
    "angle": {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180},
    "speed": {"mm/ns": 1.0, "um/ns": 1e-3, "cm/ns": 10.0, "cm/us": 1e-2, "m/s": 1e-6},
    "density": {"g/cm3": 1.0, "mg/cm3": 1e-3, "g/l": 1e-3, "kg/m3": 1e-3},
    "fraction": {"%": 0.01},
}
# Other spellings of units, in lower case. A word may also end in s, and have "er" for "re".
_UNIT_OF_WORD = {
    **{"metre": "m", "centimetre": "cm", "millimetre": "mm", "micrometre": "um", "micron": "um"},
    **{"nanometre": "nm", "mum": "um"},
    **{"tesla": "T", "millitesla": "mT", "mtesla": "mT", "wb/m2": "T", "vs/m2": "T", "v.s/m2": "T"},
    **{"gauss": "G", "gs": "G", "kilogauss": "kG", "kgauss": "kG", "kgs": "kG"},
    **{"microtesla": "uT", "degree": "deg", "radian": "rad", "milliradian": "mrad"},
    **{"second": "s", "millisecond": "ms", "microsecond": "us", "nanosecond": "ns"},
    **{"picosecond": "ps", "sec": "s", "msec": "ms", "usec": "us", "nsec": "ns", "psec": "ps"},
}
# Typographic signs, and how the tables above write them.
_TO_ASCII = str.maketrans(
    {"µ": "u", "μ": "u", "Μ": "u", "°": "deg", "²": "2", "³": "3", "−": "-", "^": None}
)
# This matches a comma that must be a decimal one, since it can part neither thousands nor a list.
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))\s+[^\d,]|[-+]?0,0\d+$")
# This matches a number, and then any unit. Fortran writes the exponent with a D.
_QUANTITY = re.compile(
    r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)\s*([^\d\s.,'’_+-].*)?", re.ASCII
)


@lru_cache(1024)
def find_unit(unit: str, dimension: str) -> float | None:
    """Returns the size of a `unit` in the base unit, or None if the dimension has no such unit.

    Its case is free, but meV is not MeV.
    """
    units, name = UNITS[dimension], unit.translate(_TO_ASCII).strip()
    word = name.lower().replace("meter", "metre")
    name = _UNIT_OF_WORD.get(word) or _UNIT_OF_WORD.get(word.removesuffix("s"), name)
    any_case = {known.lower(): x for known, x in units.items() if not name.startswith("meV")}
    return units.get(name, any_case.get(name.lower()))


def unit_factor(unit: str, dimension: str) -> float:
    """Returns the size of a `unit` in the base unit, and refuses one that the dimension lacks."""
    if (factor := find_unit(unit, dimension)) is None:
        raise InputError(unknown_name_message(f"unit of {dimension}", unit, UNITS[dimension]))
    return factor


def dimension_of(unit: str) -> str | None:
    """Returns the first dimension that has this unit, or None."""
    return next((dimension for dimension in UNITS if find_unit(unit, dimension)), None)


def split_quantity(text: str) -> tuple[str, str] | None:
    """Returns the number in a text such as `1.5D+02 um`, as Python writes it, and its unit or "".

    It returns None for any other text. This is the one rule for numbers in every kind of file.
    """
    match = _QUANTITY.fullmatch(text.translate(_TO_ASCII).strip())
    return match and (match[1].lower().replace("d", "e"), match[2] or "")


def parse_quantity(value: object, dimension: str | None) -> float:
    """Returns a number, or a text such as `300 um`, in the base unit of its dimension.

    A bare number is in the base unit already. Only an angle other than zero must state its unit.
    If the `dimension` is None, the unit may be of any.
    """
    text = str(value).translate(_TO_ASCII).strip()
    if _DECIMAL_COMMA.match(text):
        text = text.replace(",", ".", 1)
    elif re.match(r"[-+]?\d+,\d", text):
        raise InputError(f"the comma in {value!r} is ambiguous: write a decimal point, or a [list]")
    digits, unit = split_quantity(text) or ("nan", "")
    number = float(digits)
    if unit:
        number *= unit_factor(unit, dimension or dimension_of(unit) or "length")
    if not math.isfinite(number):
        raise InputError(f"expected a finite number, with or without a unit, not {value!r:.80}")
    if dimension == "angle" and number != 0 and not unit:
        raise InputError(f"an angle needs a unit: write '{value} deg' or '{value} rad'")
    return number
