"""The settings of an evaluation."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.schema import Model, Momentum, NotNegative, OneOrMore, Positive


class EvaluateSettings(Model):
    min_stations: Positive[int] | None = None
    """That a findable particle crosses. By default, as many as the shortest track to be found."""
    stations: OneOrMore[str] = ()
    """Names of the planes that count as such. By default, all that measure."""
    required: OneOrMore[str] = ()
    """Names of planes. A findable particle crosses one of each."""
    min_momentum: NotNegative[Momentum] = 0.0
    """Of a findable particle."""
    min_pt: NotNegative[Momentum] = 0.0
    """Likewise, across the beam."""
    reference_momentum: NotNegative[Momentum] = 1.0
    """Parts the reference set from the extra set."""
    residuals: bool = False
    """Whether to give residuals also where there is truth."""

    def stations_needed(self, geometry: Geometry) -> int:
        coordinates = (
            geometry.stack.coordinates if geometry.stack else geometry.planes["coordinates"]
        )
        sensors = coordinates[coordinates > 0]
        fittable, ample = (int(np.ceil(n / sensors.mean())) for n in (5, 8))
        by_default = 1 if self.required else min(ample, max(fittable, len(sensors) - 1))
        return self.min_stations or by_default
