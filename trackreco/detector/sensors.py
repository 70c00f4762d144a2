"""Sensors: what a plane measures, and how well."""

import math
from enum import IntEnum
from typing import Literal, Self

from pydantic import model_validator

from trackreco.detector.drift import Drift, SignalSpeed
from trackreco.schema import (
    Angle,
    AnyCase,
    Energy,
    Fraction,
    Length,
    Model,
    NotNegative,
    OneOrTwo,
    Positive,
    Time,
    key_error,
)


class Kind(IntEnum):
    PASSIVE = 0
    STRIP = 1
    PIXEL = 2
    DOUBLE_STRIP = 3
    DOUBLE_ENDED = 4
    WIRE = 5
    ORIGIN = 6  # no track crosses it: it measures where one starts
    CALORIMETER = 7  # it ends a track, and its hits are not among the track's
    BEAM_SPOT = 8  # no sensor, but a fit takes it as one


# For each key that only some kinds take: those that need it, and those that may have it.
_SPECIAL_KEYS = {
    "stereo": (("double_strip",), ()),
    "pitch": (("wire", "double_ended"), ()),
    "signal_speed": (("double_ended",), ()),
    "depth": (("origin",), ("wire",)),
    "offset": ((), ("wire",)),
    "drift": ((), ("wire",)),
    "amp_resolution": ((), ("pixel", "strip", "double_ended")),
    "energy_resolution": (("calorimeter",), ()),
    "corrected": ((), ("calorimeter",)),
}


class Slab(Model):
    """The material of a whole plane."""

    material: str | None = None
    thickness: NotNegative[Length] | None = None


class EnergyResolution(Model):
    """σ/E is stochastic/√E and constant in quadrature, with E in GeV."""

    stochastic: Fraction = 0.0
    constant: Fraction = 0.0

    @model_validator(mode="after")
    def _not_perfect(self) -> Self:
        if not (self.stochastic or self.constant):
            raise key_error("constant", "this or 'stochastic' must be greater than 0")
        return self


class Sensor(Slab):
    kind: AnyCase[
        Literal["pixel", "strip", "double_strip", "double_ended", "wire", "origin", "calorimeter"]
    ]
    resolution: OneOrTwo[Positive[Length]] | None = None
    """Only double-ended strips may lack it, and then have that of their pitch."""
    stereo: Angle | None = None
    pitch: Positive[Length] | None = None
    depth: Positive[Length] | None = None
    offset: Length | None = None
    drift: Drift | None = None
    signal_speed: SignalSpeed | None = None
    time_resolution: Positive[Time] | None = None
    amp_resolution: Positive[Energy] | None = None
    energy_resolution: EnergyResolution | None = None
    corrected: bool | None = None
    """Whether a calorimeter's energies include all that was lost since the first sensor."""

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        if getattr(self, key := "time_resolution" if self.has_ends else "resolution") is None:
            raise key_error(key, "this key is required")
        across, along = self.resolution or (0.0, 0.0)
        if self.kind not in ("pixel", "calorimeter") and across != along:
            raise key_error("resolution", f"a sensor of the kind {self.kind} has one value")
        for key, (needing, taking) in _SPECIAL_KEYS.items():
            if getattr(self, key) is None and self.kind in needing:
                raise key_error(key, f"{self.kind} sensors need this key")
            if getattr(self, key) is not None and self.kind not in needing + taking:
                raise key_error(key, f"only {' and '.join(needing + taking)} sensors take this key")
        if self.stereo is not None and not 0 < self.stereo < math.pi / 2:
            raise key_error("stereo", "must lie between 0 and 90 deg")
        if self.pitch is not None and across >= self.pitch:
            raise key_error("resolution", "must be less than the pitch; does it lack its unit?")
        if self.kind == "origin" and self.material is not None:
            raise key_error("material", "no track crosses an origin sensor; list it in 'volumes'")
        if self.kind == "calorimeter" and self.material is not None:
            raise key_error("material", "a calorimeter stops every track, and needs none")
        return self

    @property
    def coordinates(self) -> int:
        """How many it gives to a fit."""
        return {"calorimeter": 0, "strip": 1, "wire": 1}.get(self.kind, 2)

    @property
    def has_ends(self) -> bool:
        return self.kind == "double_ended"

    @property
    def time_error(self) -> float:
        """Of a hit's time, which is the mean of its two ends if it has two. 0 for none."""
        return (self.time_resolution or 0.0) / math.sqrt(1 + self.has_ends)

    @property
    def errors(self) -> tuple[float, float]:
        """Of u and v. Two sides that measure u cos a ± v sin a leave them uncorrelated."""
        across, along = self.resolution or ((self.pitch or 0.0) / math.sqrt(12), 0.0)
        if self.signal_speed:
            return across, self.time_error * self.signal_speed
        if self.stereo is None:
            return across, along
        each = across / math.sqrt(2)
        return each / math.cos(self.stereo), each / math.sin(self.stereo)

    @property
    def amp_variance(self) -> tuple[float, float, float]:
        """The coefficients of a polynomial in the amplitude."""
        if energy := self.energy_resolution:
            return 0.0, energy.stochastic**2, energy.constant**2
        return (self.amp_resolution or 0.0) ** 2, 0.0, 0.0
