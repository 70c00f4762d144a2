"""A detector that is not where its geometry says."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, field_serializer

from trackreco.detector.corrections import moved
from trackreco.detector.geometry import Geometry
from trackreco.schema import Angle, Length, Model, NotNegative, Triple, Words


def _in_plane(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value, 0)


def _about_normal(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (0, 0, value)


class Misalignment(Model):
    """Each sensor moves at random, by Gaussians of these σ in its own axes."""

    shift: Annotated[Triple[NotNegative[Length]], BeforeValidator(_in_plane)] = (0, 0, 0)
    """One value is for u and v."""
    rotation: Annotated[Triple[NotNegative[Angle]], BeforeValidator(_about_normal)] = (0, 0, 0)
    """One value is about w."""
    fix: Words[str] = ()
    """Names or ids of planes that stay."""
    seed: Annotated[int, Field(ge=0)] = 0

    @field_serializer("rotation")
    def _with_units(self, angles: Triple[float]) -> list[str]:
        return [f"{angle!r} rad" for angle in angles]


def misaligned(geometry: Geometry, how: Misalignment | None) -> Geometry:
    if how is None:
        return geometry
    planes = geometry.planes
    moves = np.random.default_rng(how.seed).normal(size=(len(planes), 6)) * (
        *how.shift,
        *how.rotation,
    )
    moves[planes["coordinates"] == 0] = 0
    for name in how.fix:
        moves[geometry.planes_called(name)] = 0
    return geometry.with_planes_at(moved(planes, moves))
