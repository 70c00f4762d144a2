"""Makes a detector that is not where its geometry says, or not calibrated as it says."""

from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field, field_serializer

from trackreco.core.schema import (
    Angle,
    CommaSeparated,
    Length,
    NotNegative,
    Speed,
    StrictModel,
    Time,
    Triple,
)
from trackreco.geometry.alignment_constants import (
    CALIBRATION_CONSTANTS,
    RIGID_BODY_PARAMETERS,
    apply_corrections,
)
from trackreco.geometry.detector import Geometry


def _in_plane(value: object) -> object:
    """Takes a single value for a shift along u and v, and passes a list through."""
    return value if isinstance(value, list | tuple) else (value, value, 0)


def _about_normal(value: object) -> object:
    """Takes a single value for a rotation about w, and passes a list through."""
    return value if isinstance(value, list | tuple) else (0, 0, value)


class Misalignment(StrictModel):
    """Each sensor moves at random, by Gaussians of these σ in its own axes."""

    shift: Annotated[Triple[NotNegative[Length]], BeforeValidator(_in_plane)] = (0, 0, 0)
    """The σ of the shifts along u, v and w. A single value is for u and v."""
    rotation: Annotated[Triple[NotNegative[Angle]], BeforeValidator(_about_normal)] = (0, 0, 0)
    """The σ of the rotations about u, v and w. A single value is for that about w."""
    t: NotNegative[Time] = 0.0
    """The σ of the time offset, for sensors that measure a time."""
    speed: NotNegative[Speed] = 0.0
    """The σ of the signal speed, for strips and wires that have one."""
    length: NotNegative[Length] = 0.0
    """The σ of the length of double-ended strips."""
    fix: CommaSeparated[str] = ()
    """The names or ids of planes that stay."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Another seed draws another misaligned detector."""

    @field_serializer("rotation")
    def _with_units(self, angles: Triple[float]) -> list[str]:
        """Writes the angles with their unit, so that they can be read back."""
        return [f"{angle!r} rad" for angle in angles]


def misalign_geometry(geometry: Geometry, sigmas: Misalignment | None) -> Geometry:
    """Returns the geometry with each sensor moved at random, or unchanged if `sigmas` is None."""
    if sigmas is None:
        return geometry
    planes = geometry.planes
    rng = np.random.default_rng(sigmas.seed)
    changes = np.hstack(
        [
            rng.normal(size=(len(planes), n))
            for n in (len(RIGID_BODY_PARAMETERS), len(CALIBRATION_CONSTANTS))
        ]
    )
    # A row of standard Gaussians for each plane is scaled by the σ of each correction.
    changes *= *sigmas.shift, *sigmas.rotation, sigmas.t, sigmas.speed, sigmas.length
    changes[planes["coordinates"] == 0] = 0  # Passive planes stay.
    for name in sigmas.fix:
        changes[geometry.planes_called(name)] = 0
    return geometry.with_planes_at(apply_corrections(planes, changes))
