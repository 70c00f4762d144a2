"""The settings of an alignment."""

from typing import Annotated, Literal

from pydantic import Field

from trackreco.detector.corrections import MOVES
from trackreco.schema import AnyCase, Length, Model, NotNegative, Positive, Words


class AlignSettings(Model):
    move: Annotated[
        Words[AnyCase[Literal["u", "v", "w", "ru", "rv", "rw", "t", "speed", "length"]]],
        Field(min_length=1),
    ] = ("u", "v", "rw")
    """Shifts along a plane's own axes, rotations about them, and calibration constants."""
    planes: Words[str] = ()
    """Names or ids of planes that move one by one. Without groups, all sensors by default."""
    group: Words[str] = ()
    """Names of planes that move as one body. A + joins several."""
    fix: Words[str] = ()
    """Names or ids of planes that stay."""
    start_error: NotNegative[Length] = 1.0
    """How far planes may be out of place."""
    max_error: Positive[Length] | None = None
    """A mode that the tracks measure worse than this stays as it is.

    By default 0.3 mm, or a tenth of the resolution of coarse sensors.
    """
    max_tracks: Positive[int] = 100_000
    """Events are read until there are so many."""

    @property
    def calibrates(self) -> bool:
        return not set(self.move) <= set(MOVES)
