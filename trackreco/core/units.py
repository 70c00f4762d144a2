"""Units and physical constants. The base units are mm, ns, GeV, T, rad and e."""

import math
import re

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
    "field": {"T": 1.0, "mT": 1e-3, "kG": 0.1, "G": 1e-4},
    "angle": {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180},
    "speed": {"mm/ns": 1.0, "um/ns": 1e-3, "cm/ns": 10.0, "cm/us": 1e-2, "m/s": 1e-6},
    "density": {"g/cm3": 1.0, "mg/cm3": 1e-3, "g/l": 1e-3, "kg/m3": 1e-3},
    "fraction": {"%": 0.01},
}
# Units that may be spelt out.
_UNIT_OF_WORD = {
    **{"metre": "m", "meter": "m", "micron": "um", "microns": "um"},
    **{"tesla": "T", "gauss": "G", "kgauss": "kG", "degree": "deg", "degrees": "deg"},
}
# Typographic signs, and how the tables above write them.
_TO_ASCII = str.maketrans({"µ": "u", "μ": "u", "Μ": "u", "°": "deg", "³": "3", "−": "-", "^": None})
# This matches a comma that must be a decimal one, since it can part neither thousands nor a list.
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))\s+[^\d,]|[-+]?0,0\d+$")
# This matches a number, and then any unit.
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*)?")


def unit_factor(unit: str, dimension: str) -> float:
    """Returns the size of a `unit` in the base unit. Its case is free, but meV is not MeV."""
    units, name = UNITS[dimension], unit.translate(_TO_ASCII)
    any_case = {known.lower(): x for known, x in units.items() if not name.startswith("meV")}
    factor = units.get(_UNIT_OF_WORD.get(name.lower(), name), any_case.get(name.lower()))
    if factor is None:
        raise InputError(unknown_name_message(f"unit of {dimension}", unit, UNITS[dimension]))
    return factor


def parse_quantity(value: object, dimension: str) -> float:
    """Returns a number, or a text such as `300 um`, in the base unit of its dimension.

    A bare number is in the base unit already. Only an angle other than zero must state its unit.
    """
    text = str(value).translate(_TO_ASCII).strip()
    if _DECIMAL_COMMA.match(text):
        text = text.replace(",", ".", 1)
    elif re.match(r"[-+]?\d+,\d", text):
        raise InputError(f"the comma in {value!r} is ambiguous: write a decimal point, or a [list]")
    match = _QUANTITY.fullmatch(text)
    if match is None or not math.isfinite(number := float(match[1])):
        raise InputError(f"expected a finite number, with or without a unit, not {value!r}")
    if match[2]:
        return number * unit_factor(match[2], dimension)
    if dimension == "angle" and number != 0:
        raise InputError(f"an angle needs a unit: write '{value} deg' or '{value} rad'")
    return number
