"""The settings of an evaluation."""

import numpy as np

from trackreco.core.indices import STATE_DIMENSION
from trackreco.core.schema import Momentum, NotNegative, OneOrMore, Positive, StrictModel
from trackreco.geometry.detector import Geometry

AMPLE_COORDINATES = 8  # Those of four pixel stations, which suffice to find a track.


class EvaluateSettings(StrictModel):
    """The settings of `evaluate`, most of which define the particles that count as findable."""

    min_stations: Positive[int] | None = None
    """Sets how many stations a particle must cross to be findable. The default is 4, but fewer in a
    short detector, and more for strips.
    """
    stations: OneOrMore[str] = ()
    """Names the planes that count towards `min_stations`. By default, all planes that measure
    count.
    """
    required: OneOrMore[str] = ()
    """Gives names of planes, such that a findable particle crosses a plane of each name. By default
    there is none. If there are any, the default of `min_stations` is 1.
    """
    min_momentum: NotNegative[Momentum] = 0.0
    """Sets the lowest momentum of a findable particle."""
    min_pt: NotNegative[Momentum] = 0.0
    """Sets the lowest momentum across the beam of a findable particle."""
    reference_momentum: NotNegative[Momentum] = 1.0
    """Divides the findable particles into the reference set, above this momentum, and the extra
    set, below it.
    """
    residuals: bool = False
    """Gives the residuals of the hits also where the events have truth."""

    def stations_needed(self, geometry: Geometry) -> int:
        """Returns `min_stations`, or its default for this geometry.

        The default allows one hole in the detector's stations. But it asks for enough of them to
        fit a track, and for no more than give `AMPLE_COORDINATES`.
        """
        coordinates = (
            geometry.stack.coordinates if geometry.stack else geometry.planes["coordinates"]
        )
        sensors = coordinates[coordinates > 0]
        fittable, ample = (
            int(np.ceil(n / sensors.mean())) for n in (STATE_DIMENSION, AMPLE_COORDINATES)
        )
        by_default = 1 if self.required else min(ample, max(fittable, len(sensors) - 1))
        return self.min_stations or by_default
