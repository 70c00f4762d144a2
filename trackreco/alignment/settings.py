"""The settings of an alignment."""

from typing import Annotated, Literal

from pydantic import Field

from trackreco.core.schema import (
    AnyCase,
    CommaSeparated,
    Length,
    NotNegative,
    Positive,
    StrictModel,
)
from trackreco.geometry.alignment_constants import RIGID_BODY_PARAMETERS


class AlignSettings(StrictModel):
    """The settings of `align`: which planes move, in which ways, and how far."""

    move: Annotated[
        CommaSeparated[AnyCase[Literal["u", "v", "w", "ru", "rv", "rw", "t", "speed", "length"]]],
        Field(min_length=1),
    ] = ("u", "v", "rw")
    """Names the corrections to determine for each plane or group.

    - `u`, `v` and `w` are shifts along a plane's own axes.
    - `ru`, `rv` and `rw` are rotations about those axes, through the plane's centre.
    - `t`, `speed` and `length` are [calibration constants](methods/alignment.md).
    """
    planes: CommaSeparated[str] = ()
    """Gives the [names or ids](geometry.md#planes) of the planes that move one by one. By default
    all sensors do, unless there are groups.
    """
    group: CommaSeparated[str] = ()
    """Gives a name whose planes move as one rigid body, in the axes of its first plane. `a+b` joins
    several names or ids into one body. There may be several groups, and by default there is none.
    """
    fix: CommaSeparated[str] = ()
    """Gives the names or ids of the planes that stay where they are, and with them their groups. By
    default there is none.
    """
    start_error: NotNegative[Length] = 1.0
    """Says how far the planes may be out of place before the alignment."""
    max_error: Positive[Length] | None = None
    """Leaves a mode of the alignment as it is if the tracks measure it with a larger error than
    this. The default is 0.3 mm, or a tenth of the resolution of coarse sensors.

    A rotation counts by how far it moves the body at half its reach, or at 100 mm. A calibration
    constant counts as that default if it delays hits by their time resolution, or changes a speed
    by 5 %.
    """
    max_tracks: Positive[int] = 100_000
    """Limits the tracks that are used, all of which are held in memory. Chunks of events are read
    until there are this many tracks.
    """

    @property
    def calibrates(self) -> bool:
        """Tells whether a calibration constant is among the corrections to determine."""
        return not set(self.move) <= set(RIGID_BODY_PARAMETERS)
