"""A detector that is not where its geometry says, or not calibrated as it says."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, field_serializer

from trackreco.detector.corrections import CONSTANTS, MOVES, moved
from trackreco.detector.geometry import Geometry
from trackreco.schema import Angle, Length, Model, NotNegative, Speed, Time, Triple, Words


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
    t: NotNegative[Time] = 0.0
    """This and the next two are calibration constants, of the sensors that have them."""
    speed: NotNegative[Speed] = 0.0
    length: NotNegative[Length] = 0.0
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
    dice = np.random.default_rng(how.seed)
    moves = np.hstack([dice.normal(size=(len(planes), n)) for n in (len(MOVES), len(CONSTANTS))])
    moves *= *how.shift, *how.rotation, how.t, how.speed, how.length
    moves[planes["coordinates"] == 0] = 0
    for name in how.fix:
        moves[geometry.planes_called(name)] = 0
    return geometry.with_planes_at(moved(planes, moves))
