"""The kinds of sensor, and the `sensors:` entries that say what a plane measures and how well."""

import math
from enum import IntEnum
from typing import Literal, Self

from pydantic import model_validator

from trackreco.core.schema import (
    Angle,
    AnyCase,
    Energy,
    Fraction,
    Length,
    NotNegative,
    OneOrTwo,
    Positive,
    StrictModel,
    Time,
    key_error,
)
from trackreco.geometry.sensors.drift import DriftEntry, SignalSpeed
from trackreco.geometry.sensors.fan_strips import FanEntry


class SensorKind(IntEnum):
    """What a plane measures. Each kind has a row in `traits.py`."""

    PASSIVE = 0  # It measures nothing.
    STRIP = 1  # It measures u.
    PIXEL = 2  # It measures u and v.
    DOUBLE_STRIP = 3  # It measures u and v, by strips at a stereo angle on its two sides.
    DOUBLE_ENDED = 4  # It measures u by the strip, and v and t by the times at the strip's ends.
    WIRE = 5  # It measures the unsigned distance between the track and a wire.
    ORIGIN = 6  # No track crosses it. It measures where one starts.
    CALORIMETER = 7  # It ends a track and measures its energy. Its hits are not among the track's.
    BEAM_SPOT = 8  # It is no sensor, but a fit with a beam constraint takes it as one.
    FAN_STRIP = 9  # It measures the angle about a focus, by strips that fan out from there.


# For each key that only some kinds take, the kinds that require it and those that may have it.
_KIND_SPECIFIC_KEYS = {
    "fan": ((), ("strip",)),
    "stereo": (("double_strip",), ()),
    "pitch": (("double_ended",), ("wire",)),
    "radius": ((), ("wire",)),
    "signal_speed": (("double_ended",), ()),
    "depth": (("origin",), ("wire",)),
    "offset": ((), ("wire",)),
    "drift": ((), ("wire",)),
    "amp_resolution": ((), ("pixel", "strip", "double_ended")),
    "energy_resolution": (("calorimeter",), ()),
    "corrected": ((), ("calorimeter",)),
}


class SlabEntry(StrictModel):
    """The keys that give the material of a whole plane, in its own entry or in its sensor's."""

    material: str | None = None
    """The name of the material."""
    thickness: NotNegative[Length] | None = None
    """Its thickness along w."""


class EnergyResolutionEntry(StrictModel):
    """The `energy_resolution` of a calorimeter: σ/E = stochastic/√E ⊕ constant, with E in GeV."""

    stochastic: Fraction = 0.0
    """The term that falls with the energy, at 1 GeV."""
    constant: Fraction = 0.0
    """The term that does not."""

    @model_validator(mode="after")
    def _check_not_zero(self) -> Self:
        """Refuses a perfect resolution."""
        if not (self.stochastic or self.constant):
            raise key_error("constant", "this or 'stochastic' must be greater than 0")
        return self


class SensorEntry(SlabEntry):
    """One entry of the `sensors:` section, which any number of planes may share."""

    kind: AnyCase[
        Literal["pixel", "strip", "double_strip", "double_ended", "wire", "origin", "calorimeter"]
    ]
    """What it measures."""
    resolution: OneOrTwo[Positive[Length]] | None = None
    """The error of what it measures. Only double-ended strips may lack it, and have pitch/√12."""
    stereo: Angle | None = None
    """The strips on the two sides of a double strip are at ± this angle to v."""
    fan: FanEntry | None = None
    """It makes strips fan out from a focus, where they would otherwise run along v."""
    pitch: Positive[Length] | None = None
    """The distance between wires or double-ended strips."""
    radius: Positive[Length] | None = None
    """In place of that, for an entry of `wires:`, the largest drift distance."""
    depth: Positive[Length] | None = None
    """The extent along w of what an origin sensor sees, or of a cell: by default the pitch."""
    offset: Length | None = None
    """The u of one of the wires."""
    drift: DriftEntry | None = None
    """The relation between drift time and distance, for wires whose hits are times."""
    signal_speed: SignalSpeed | None = None
    """The speed of the signal along a double-ended strip."""
    time_resolution: Positive[Time] | None = None
    """The error of a hit's time, or of the time at one end of a double-ended strip."""
    amp_resolution: Positive[Energy] | None = None
    """The error of the energy that is deposited in it, if it measures that."""
    energy_resolution: EnergyResolutionEntry | None = None
    """The relative error of a calorimeter's energies."""
    corrected: bool | None = None
    """Whether a calorimeter's energies include all that was lost since the first sensor."""

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        """Refuses keys that are missing, out of range, or wrong for this kind of sensor."""
        key = "time_resolution" if self.is_double_ended else "resolution"
        if getattr(self, key) is None:
            raise key_error(key, "this key is required")
        sigma_u, sigma_v = self.resolution or (0.0, 0.0)
        if self.kind not in ("pixel", "calorimeter") and sigma_u != sigma_v:
            raise key_error("resolution", f"a sensor of the kind {self.kind} has one value")
        for key, (required_by, optional_for) in _KIND_SPECIFIC_KEYS.items():
            if getattr(self, key) is None and self.kind in required_by:
                raise key_error(key, f"{self.kind} sensors need this key")
            if getattr(self, key) is not None and self.kind not in required_by + optional_for:
                kinds = " and ".join(required_by + optional_for)
                raise key_error(key, f"only {kinds} sensors take this key")
        if self.kind == "wire" and (self.pitch is None) == (self.radius is None):
            raise key_error("pitch", "wire sensors need this key for planes, or 'radius' for wires")
        if self.radius is not None:
            self._check_single_wire(self.radius, sigma_u)
        if self.stereo is not None and not 0 < self.stereo < math.pi / 2:
            raise key_error("stereo", "must lie between 0 and 90 deg")
        if self.pitch is not None and sigma_u >= self.pitch:
            raise key_error("resolution", "must be less than the pitch; does it lack its unit?")
        if self.kind == "origin" and self.material is not None:
            raise key_error("material", "no track crosses an origin sensor; list it in 'volumes'")
        if self.kind == "calorimeter" and self.material is not None:
            raise key_error("material", "a calorimeter stops every track, and needs none")
        return self

    def _check_single_wire(self, radius: float, resolution: float) -> None:
        """Refuses what makes no sense for a wire that is given by its ends."""
        for key in "depth", "offset":
            if getattr(self, key) is not None:
                raise key_error(key, "only a plane of wires, which has a 'pitch', takes this key")
        if self.drift and len(self.drift.angles) > 1:
            raise key_error("drift", "a round cell has one relation for all angles")
        if resolution >= radius:
            raise key_error("resolution", "must be less than the radius; does it lack its unit?")

    @property
    def sensor_kind(self) -> SensorKind:
        """Returns its kind as kernels know it."""
        return SensorKind.FAN_STRIP if self.fan else SensorKind[self.kind.upper()]

    @property
    def cell_width(self) -> float:
        """Returns the pitch, or the diameter of a single wire's cell, or else 0."""
        return self.pitch or 2 * (self.radius or 0.0)

    @property
    def coordinates(self) -> int:
        """Returns how many of u and v it gives to a fit."""
        return {"calorimeter": 0, "strip": 1, "wire": 1}.get(self.kind, 2)

    @property
    def is_double_ended(self) -> bool:
        """Returns whether it has strips that are read out at both ends."""
        return self.kind == "double_ended"

    @property
    def time_error(self) -> float:
        """Returns the error of a hit's time, or 0 for none. Two ends make it √2 smaller."""
        return (self.time_resolution or 0.0) / math.sqrt(1 + self.is_double_ended)

    @property
    def errors(self) -> tuple[float, float]:
        """Returns the errors of a hit's u and v, which are uncorrelated.

        The two sides of a double strip measure u cos α ± v sin α, each with the error σ. That gives
        σ / (√2 cos α) for u and σ / (√2 sin α) for v. A double-ended strip has v from its times.
        """
        sigma_u, sigma_v = self.resolution or ((self.pitch or 0.0) / math.sqrt(12), 0.0)
        if self.signal_speed:
            return sigma_u, self.time_error * self.signal_speed
        if self.stereo is None:
            return sigma_u, sigma_v
        sigma_of_mean = sigma_u / math.sqrt(2)
        return sigma_of_mean / math.cos(self.stereo), sigma_of_mean / math.sin(self.stereo)

    @property
    def amp_variance(self) -> tuple[float, float, float]:
        """Returns (c₀, c₁, c₂), for which an amplitude A has the variance c₀ + c₁ A + c₂ A²."""
        if energy := self.energy_resolution:
            return 0.0, energy.stochastic**2, energy.constant**2
        return (self.amp_resolution or 0.0) ** 2, 0.0, 0.0
