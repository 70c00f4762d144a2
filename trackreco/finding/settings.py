"""The settings of track finding."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from trackreco.detector.geometry import Geometry
from trackreco.fitting.settings import TrackModel
from trackreco.fitting.tables import Hypothesis
from trackreco.particles import by_name
from trackreco.schema import Angle, AnyCase, Momentum, OneOrMore, Positive

LEAST_MOMENTUM = 0.05
TYPICAL_MOMENTUM = 1.0  # if none is measured or stated


class FindSettings(TrackModel):
    method: AnyCase[Literal["auto", "ca", "segments", "combinations", "truth"]] = "auto"
    """`ca` is the cellular automaton. `truth` groups hits by `hit_mc`."""
    min_hits: Annotated[int, Field(ge=3)] | None = None
    """The shortest track. By default 4, or 3 from the target or with fewer than five stations."""
    required: OneOrMore[str] = ()
    """Names of planes. A track must cross one of each."""
    min_momentum: Positive[Momentum] | None = None
    """The softest track. By default, that whose radius is three gaps between stations."""
    max_angle: Annotated[Angle, Field(gt=0, le=np.radians(80))] = np.radians(55)
    """Between a track and the axis of the stack."""
    chi2_cut: Positive[float] = 12.0
    """For a triplet, and for the link between two. The last passes loosen it by themselves."""
    max_work: Positive[int] = 200_000_000
    """Combinations of hits that one pass may try in one event. Past it, the event is flagged."""

    def assumed(self, geometry: Geometry) -> Hypothesis:
        """For fits that compare candidates: a pion, of a typical momentum if none is known."""
        known = geometry.has_field or self.momentum
        model = self if known else TrackModel(momentum=TYPICAL_MOMENTUM)
        return model.hypothesis(by_name("pi"), geometry)
