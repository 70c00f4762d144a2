"""Sensors: what a plane measures, and how well."""

import math
from enum import IntEnum
from typing import Literal, Self

from pydantic import model_validator

from trackreco.schema import (
    Angle,
    AnyCase,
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


class Slab(Model):
    """The material of a whole plane."""

    material: str | None = None
    thickness: NotNegative[Length] | None = None


class Sensor(Slab):
    kind: AnyCase[Literal["pixel", "strip", "double_strip"]]
    resolution: OneOrTwo[Positive[Length]]
    stereo: Angle | None = None
    time_resolution: Positive[Time] | None = None

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        if self.kind != "pixel" and self.resolution[0] != self.resolution[1]:
            raise key_error("resolution", f"a {self.kind} sensor has one value, across its strips")
        if (self.kind == "double_strip") != (self.stereo is not None):
            raise key_error("stereo", "double_strip sensors need this key, and no others take it")
        if self.stereo is not None and not 0 < self.stereo < math.pi / 2:
            raise key_error("stereo", "must lie between 0 and 90 deg")
        return self

    @property
    def coordinates(self) -> int:
        return 1 if self.kind == "strip" else 2

    @property
    def errors(self) -> tuple[float, float]:
        """Of u and v. Two sides that measure u cos a ± v sin a leave them uncorrelated."""
        if self.stereo is None:
            return self.resolution
        each = self.resolution[0] / math.sqrt(2)
        return each / math.cos(self.stereo), each / math.sin(self.stereo)
