"""Where a plane, a field or a volume is, and how it is turned."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from trackreco.jit import Array
from trackreco.schema import Angle, Length, Model, Triple, key_error

MOST_SKEW = 2e-3  # lets through axes that were typed with three digits


class Placed(Model):
    """A position, and axes u and v that may be turned by `angle` about w."""

    centre: Triple[Length] = (0, 0, 0)
    u: Triple[float] = (1, 0, 0)
    v: Triple[float] = (0, 1, 0)
    angle: Angle = 0

    @model_validator(mode="after")
    def _perpendicular(self) -> Self:
        lengths = math.hypot(*self.u), math.hypot(*self.v)
        if min(lengths) == 0:
            raise key_error("v" if lengths[0] else "u", "an axis cannot have zero length")
        if abs(cosine := np.dot(self.u, self.v) / math.prod(lengths)) > MOST_SKEW:
            between = math.degrees(math.acos(np.clip(cosine, -1, 1)))
            raise key_error("v", f"u and v must be perpendicular, not at {between:.2f} deg")
        return self

    @property
    def axes(self) -> Array:
        u, w = np.array(self.u, float), np.cross(self.u, self.v)
        u, w = u / np.linalg.norm(u), w / np.linalg.norm(w)
        return np.array([u, np.cross(w, u), w]) @ rotation(w, self.angle).T


def rotation(axis: Array | tuple[float, ...], angle: float) -> Array:
    """Rodrigues's formula."""
    turn = np.cross(np.eye(3), np.array(axis) / np.linalg.norm(axis))
    return np.array(np.eye(3) + math.sin(angle) * turn + (1 - math.cos(angle)) * turn @ turn)
