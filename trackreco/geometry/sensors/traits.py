"""What the stages need to know of each kind of sensor, as one table.

A stage asks for a trait, and not for a kind. Each column is an array that a `SensorKind` indexes,
in a kernel as in NumPy: `DRIFTS[plane.kind]`, or `DRIFTS[planes["kind"]]`.
"""

from typing import NamedTuple

import numpy as np

from trackreco.geometry.sensors.kinds import SensorKind


class _Traits(NamedTuple):
    """One row of the table. The defaults are those of a sensor that measures u, or u and v."""

    is_direct: bool = True  # Whether its measurements are the u and the v of its surface.
    is_nonlinear: bool = False  # Whether they or their errors depend on the reference trajectory.
    # Whether a hit can be true in two ways that exclude each other, as on either side of a wire.
    has_alternatives: bool = False
    drifts: bool = False  # Whether a hit's time tells a distance, and not when the particle passed.


_TRAITS = {
    SensorKind.PASSIVE: _Traits(),
    SensorKind.STRIP: _Traits(),
    SensorKind.PIXEL: _Traits(),
    SensorKind.DOUBLE_STRIP: _Traits(),
    SensorKind.DOUBLE_ENDED: _Traits(),
    SensorKind.WIRE: _Traits(
        is_direct=False, is_nonlinear=True, has_alternatives=True, drifts=True
    ),
    SensorKind.ORIGIN: _Traits(is_direct=False),
    SensorKind.CALORIMETER: _Traits(is_direct=False, is_nonlinear=True),
    SensorKind.BEAM_SPOT: _Traits(is_direct=False),
    SensorKind.FAN_STRIP: _Traits(is_direct=False, is_nonlinear=True),
}
IS_DIRECT, IS_NONLINEAR, HAS_ALTERNATIVES, DRIFTS = (
    np.array(column) for column in zip(*(_TRAITS[kind] for kind in sorted(SensorKind)))
)
