"""The placement of a plane, a field or a volume: where it is, and how it is turned."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from trackreco.core.schema import MAX_MAGNITUDE, Angle, Length, StrictModel, Triple, key_error
from trackreco.numerics.arrays import FloatArray

# The largest cosine between u and v. It lets through axes that were typed with three digits.
MAX_AXES_COSINE = 2e-3


class PlacedEntry(StrictModel):
    """The keys of a geometry file that give something a frame of its own."""

    centre: Triple[Length] = (0, 0, 0)
    """The origin of the frame."""
    u: Triple[float] = (1, 0, 0)
    """The direction of the first axis, of any length."""
    v: Triple[float] = (0, 1, 0)
    """The direction of the second axis. The third is w = u × v."""
    angle: Angle = 0
    """It turns u and v about w."""

    @model_validator(mode="after")
    def _check_axes(self) -> Self:
        """Refuses axes that have no length or are not perpendicular."""
        lengths = math.hypot(*self.u), math.hypot(*self.v)
        if min(lengths) < 1 / MAX_MAGNITUDE:
            raise key_error(
                "v" if lengths[0] > lengths[1] else "u", "an axis cannot have zero length"
            )
        if abs(cosine := np.dot(self.u, self.v) / math.prod(lengths)) > MAX_AXES_COSINE:
            between = math.degrees(math.acos(np.clip(cosine, -1, 1)))
            raise key_error("v", f"u and v must be perpendicular, not at {between:.2f} deg")
        return self

    @property
    def axes(self) -> FloatArray:
        """Returns the rows u, v and w, made exactly orthonormal and turned by `angle`."""
        u, w = np.array(self.u, float), np.cross(self.u, self.v)
        u, w = u / np.linalg.norm(u), w / np.linalg.norm(w)
        return np.array([u, np.cross(w, u), w]) @ rotation_matrix(w, self.angle).T


def rotation_matrix(axis: FloatArray | tuple[float, ...], angle: float) -> FloatArray:
    """Returns the matrix that rotates vectors by the angle θ about an axis of any length.

    By Rodrigues's formula it is 1 + sin θ K + (1 − cos θ) K², where K x = (unit axis) × x.
    """
    k = np.cross(np.eye(3), np.array(axis) / np.linalg.norm(axis))
    return np.array(np.eye(3) + math.sin(angle) * k + (1 - math.cos(angle)) * k @ k)
