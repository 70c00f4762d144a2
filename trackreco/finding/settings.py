"""The settings of track finding."""

from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import Field

from trackreco.detector.geometry import Geometry
from trackreco.fitting.settings import TrackModel
from trackreco.fitting.tables import Hypothesis
from trackreco.particles import by_name
from trackreco.schema import (
    Angle,
    AnyCase,
    Energy,
    Length,
    Model,
    Momentum,
    NotNegative,
    OneOrMore,
    Positive,
    Time,
    Words,
)

LEAST_MOMENTUM = 0.05
TYPICAL_MOMENTUM = 1.0  # if none is measured or stated


T = TypeVar("T")
ByPass = Annotated[OneOrMore[T], Field(min_length=1)]  # one value for each; the last repeats


class CombinatorialSettings(Model):
    """Those of section 2 of Johnson's note. A limit that is None does not apply."""

    passes: Annotated[int, Field(ge=1, le=4)] = 4
    strategies: Words[str] = ()
    """Such as 000BBS0: for each layer, whether a seed takes its axial or stereo hit, or both."""
    first_strategies: Positive[int] | None = None
    """How many of them the first pass takes."""
    max_hits: Positive[int] | None = None
    """In an event. One with more is flagged and skipped."""
    seed_similarity: ByPass[NotNegative[float]] = (0,)
    """A seed is skipped if a better one has its first hit, and its parameters within this share."""
    min_seed_amp: ByPass[Positive[Energy]] | None = None
    """A hit with a lower amplitude is weak, and makes no seed."""
    low_amp_ratio: ByPass[Positive[float]] = (0.25,)
    """A weak hit is tried only if its residual is less than this share of a strong one's."""
    max_inverse_pt: ByPass[Positive[float]] | None = None
    """This and the next three are about the helix at the target, with z along the field."""
    max_tan_lambda: ByPass[Positive[float]] | None = None
    max_d0: ByPass[Positive[Length]] | None = None
    max_z0: ByPass[Positive[Length]] | None = None
    max_time_range: ByPass[Positive[Time]] | None = None
    max_residual: ByPass[Positive[float]] | None = None
    """Of a hit that is added, in units of its resolution."""
    add_chi2: ByPass[Positive[float]] = (9,)
    """The most, for a hit that is added to a smoothed track."""
    drop_chi2: ByPass[Positive[float]] = (18,)
    """The least, for a hit that is dropped from it."""
    max_chi2_per_hit: ByPass[Positive[float]] | None = None
    min_stereo: ByPass[NotNegative[int]] = (0,)
    min_axial: ByPass[NotNegative[int]] = (0,)
    vertex_chi2: ByPass[Positive[float]] = (6,)
    """The most, between the target and a track that has no coordinate to spare."""
    min_score: ByPass[float] | None = None
    """The ln of the odds that the hits are a track and not chance."""
    max_shared: ByPass[NotNegative[int]] = (1,)
    share_chi2: ByPass[Positive[float]] = (4,)
    share_residual: ByPass[Positive[float]] | None = None
    edge_tolerance: NotNegative[Length] | None = None
    """How far outside a sensor a track may seem to pass, and still get its hits."""


class FindSettings(TrackModel, CombinatorialSettings):
    method: AnyCase[Literal["auto", "ca", "ckf", "tpc", "segments", "combinations", "truth"]] = (
        "auto"
    )
    """`ca` is the cellular automaton, and `ckf` the combinatorial Kalman finder.

    `truth` groups hits by `hit_mc`.
    """
    min_hits: ByPass[Annotated[int, Field(ge=3)]] | None = None
    """The shortest track."""
    required: OneOrMore[str] = ()
    """Names of planes. A track must cross one of each."""
    min_momentum: Positive[Momentum] | None = None
    """The softest track. By default, that whose radius is three gaps between stations."""
    max_angle: Annotated[Angle, Field(gt=0, le=np.radians(80))] = np.radians(55)
    """Between a track and the axis of the stack."""
    chi2_cut: Positive[float] = 12.0
    """For a triplet, and for the link between two. The last passes loosen it by themselves."""
    times: bool = True
    """Whether the times of hits prune the search, and group the tracks into collisions."""
    start_time: AnyCase[Literal["auto", "zero", "unknown"]] = "auto"
    """Of events in drift chambers. `auto` takes zero unless their hits clearly say otherwise."""
    max_work: Positive[int] = 200_000_000
    """Combinations of hits that one pass may try in one event. Past it, the event is flagged."""

    @property
    def fewest_hits(self) -> int:
        """0 if each method may choose."""
        return min(self.min_hits or (0,))

    @property
    def wants_ckf(self) -> bool:
        fields = CombinatorialSettings.model_fields
        return any(getattr(self, key) != field.default for key, field in fields.items())

    def assumed(self, geometry: Geometry) -> Hypothesis:
        """For fits that compare candidates: a pion, of a typical momentum if none is known."""
        known = geometry.has_field or self.momentum
        model = self if known else TrackModel(momentum=TYPICAL_MOMENTUM)
        return model.hypothesis(by_name("pi"), geometry)
