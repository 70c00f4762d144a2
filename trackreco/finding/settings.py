"""The settings of track finding."""

from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field

from trackreco.core.particles import ParticleName, particle_by_name
from trackreco.core.schema import (
    Angle,
    AnyCase,
    CommaSeparated,
    Energy,
    Fraction,
    Length,
    Momentum,
    NotNegative,
    OneOrMore,
    Positive,
    StrictModel,
    Time,
)
from trackreco.event_model.fit_tables import ParticleHypothesis
from trackreco.fitting.settings import TrackModel
from trackreco.geometry.detector import Geometry

DEFAULT_MIN_MOMENTUM = 0.05  # [GeV/c] The lowest default of `min_momentum`.
TYPICAL_MOMENTUM = 1.0  # [GeV/c] It is assumed if no momentum is measured or stated.


T = TypeVar("T")
# One value, or a list with a value for each iteration of the finder, of which the last repeats.
PerIteration = Annotated[OneOrMore[T], Field(min_length=1)]


class CombinatorialSettings(StrictModel):
    """The settings of the combinatorial Kalman finder, after section 2 of Johnson's note."""

    # Group: Settings for `ckf`
    # These follow section 2 of Johnson's note on the Kalman filter of hps-java. All but the first
    # four and the last may be a list with a value for each iteration, and the last value repeats.
    # `tpc` takes `max_hits` too, and for the hits inside its rows `edge_tolerance`, `max_residual`
    # and `max_time_range`. The note's beam position and size are the geometry's `target`. Its
    # numKalmanIteration and addResiduals are the settings `iterations` and `residuals` of `fit`.
    passes: Annotated[int, Field(ge=1, le=4)] = 4
    """Sets the number of iterations, which go from stiff to soft tracks. The last of 3 or 4 also
    looks for tracks that miss the target. Johnson calls it numPatRecIteration.
    """
    strategies: CommaSeparated[str] = ()
    """Lists the seed strategies, each of which says which hits make a seed. By default they are
    derived from the geometry.

    A strategy such as `000BBS0` has a character for each [layer](geometry.md#layers): `0` takes no
    hit, `A` the axial hit, `S` the stereo hit, and `B` both. A pixel is `A`. `000BBS0@top` takes
    only the planes that are named `top`. Johnson calls them seedStrategy, seedStrategyTop and
    seedStrategyBottom.
    """
    first_strategies: Positive[int] | None = None
    """Says how many of the strategies the first iteration uses. By default it uses all. Johnson
    calls it numStrategyIter1.
    """
    max_hits: Positive[int] | None = None
    """Skips an event that has more hits than this, and sets its `find_status` to 1. By default
    there is no limit. Johnson calls it siHitsLimit.
    """
    seed_similarity: PerIteration[NotNegative[float]] = (0,)
    """Skips a seed if a better one has the same first hit, and slopes and q/p that agree within
    this fraction. Johnson calls it seedCompThr.
    """
    min_seed_amp: PerIteration[Positive[Energy]] | None = None
    """Counts a hit with a lower `amp` than this as weak, and a weak hit makes no seed. By default
    no hit is weak. Johnson calls it minSeedEnergy.
    """
    low_amp_ratio: PerIteration[Positive[float]] = (0.25,)
    """Tries a weak hit only if its residual is less than this fraction of a strong hit's. Johnson
    calls it lowPhThresh.
    """
    max_inverse_pt: PerIteration[Positive[float]] | None = None
    """Limits 1/pt, in c/GeV, of the [`kaltest` helix](format.md#helices) at the target, whose z is
    along the field. By default there is no limit. Johnson calls it maxPtInverse.
    """
    max_tan_lambda: PerIteration[Positive[float]] | None = None
    """Limits |tan λ| of a seed, where λ is the dip angle of that helix. By default there is no
    limit. Johnson calls it maxTanLambda.
    """
    max_d0: PerIteration[Positive[Length]] | None = None
    """Limits the transverse impact parameter of that helix. By default there is no limit. If
    `max_z0` is given too, the two are also the window in which seeds must point at the target.
    Johnson calls it maxD0.
    """
    max_z0: PerIteration[Positive[Length]] | None = None
    """Limits the longitudinal impact parameter of that helix. By default there is no limit. Johnson
    calls it maxZ0.
    """
    max_time_range: PerIteration[Positive[Time]] | None = None
    """Limits the time between the earliest and the latest `t` of a track's hits. By default there
    is no limit. Johnson calls it maxTimeRange.
    """
    max_residual: PerIteration[Positive[float]] | None = None
    """Limits the residual of a hit that is added to a track, in units of the hit's resolution. By
    default there is no limit. Johnson calls it maxResidual.
    """
    add_chi2: PerIteration[Positive[float]] = (9,)
    """Limits the χ² of a hit that is added to a smoothed track, in place of one that was dropped.
    Johnson calls it maxChi2Inc.
    """
    drop_chi2: PerIteration[Positive[float]] = (18,)
    """Drops a hit from a smoothed track if its χ² against all the other hits is above this. Johnson
    calls it minChi2IncBad.
    """
    max_chi2_per_hit: PerIteration[Positive[float]] | None = None
    """Limits a track's χ² divided by its number of hits. By default there is no limit. Johnson
    calls it maxChi2.
    """
    min_stereo: PerIteration[NotNegative[int]] = (0,)
    """Sets the fewest stereo hits that a track must have. A pixel counts as both stereo and axial.
    Johnson calls it minStereo.
    """
    min_axial: PerIteration[NotNegative[int]] = (0,)
    """Sets the fewest axial hits that a track must have. Johnson's note has no such setting."""
    vertex_chi2: PerIteration[Positive[float]] = (6,)
    """Limits the χ² between the target and a track that has no coordinate to spare. Such tracks are
    allowed only if `min_hits` is given. Johnson calls it mxChi2Vtx.
    """
    min_score: PerIteration[float] | None = None
    """Sets the lowest score of a track, which is the natural logarithm of the odds that its hits
    are a track and not chance. Raise it for fewer ghosts. The default falls from 15 in the first
    iteration to 2 in the last. Johnson's note has no such setting.
    """
    max_shared: PerIteration[NotNegative[int]] = (1,)
    """Limits the number of hits that a track may share with better tracks. Johnson calls it
    maxSharedHits.
    """
    share_chi2: PerIteration[Positive[float]] = (4,)
    """Limits the χ² of a shared hit. Johnson calls it maxChi2IncShare."""
    share_residual: PerIteration[Positive[float]] | None = None
    """Limits the residual of a shared hit, in units of its resolution. By default there is no
    limit. Johnson calls it maxResidShare.
    """
    edge_tolerance: NotNegative[Length] | None = None
    """Says how far outside a sensor a track may seem to pass, and still get its hits. The default
    is 5 % of the sensor's width, but at most 3 mm. Johnson calls it edgeTolerance.
    """


class SearchIteration(StrictModel):
    """How loose one iteration of the general finder is, in terms that suit any detector."""

    pointing: Positive[Angle] | None = None
    """The error by which a track may point past the source. By default it comes from anywhere."""
    turn: Positive[Angle] = 1.0
    """The root mean square of the angle by which the field turns a track. The default is in rad."""
    momentum: Positive[Momentum] = 0.2
    """In a weak field, the root mean square of q/p is at most one over this."""
    branches: Annotated[int, Field(ge=1, le=1000)] = 24
    """How many branches the search from one hit keeps."""
    max_loss: Positive[float] = 12.0
    """By how much the score of a branch may fall below zero before it is a track."""
    max_holes: NotNegative[int] = 2
    """How many holes a branch may have in a row until then."""
    scattering: Annotated[float, Field(ge=1, le=50)] = 1.0
    """A factor on the variance of scattering, for particles that are slower than pions."""
    min_score: float = 7.0
    """The lowest score of a track."""
    particle: ParticleName = "pi"
    """The particle whose scattering and energy loss are assumed."""


def _as_pairs(value: object) -> object:
    """Returns a mapping as its pairs of key and value, which can be hashed."""
    return tuple(value.items()) if isinstance(value, dict) else value


class GeneralSettings(StrictModel):
    """The settings of the general finder."""

    # Group: Settings for `general`
    # It also takes `min_hits`, `min_momentum`, `chi2_cut`, `start_time` and `max_work`, and of the
    # settings of `ckf` it takes `max_hits`, `min_score` and `edge_tolerance`.
    dead: CommaSeparated[str] = ()
    """Gives the names or ids of planes that give no hits, so that a hole there costs a track
    nothing. By default there is none. Tracks are found without this too, but those with few hits
    less surely.
    """
    efficiency: Annotated[tuple[tuple[str, Fraction], ...], BeforeValidator(_as_pairs)] = ()
    """Gives the efficiencies of some planes by their names or ids, as in `{dut: 60 %}`. By default
    each counts as 90 %, which allows for its edges and gaps.
    """
    searches: OneOrMore[SearchIteration] = ()
    """Lists the [iterations](methods/general-finder.md#iterations), in place of the default ones.
    Each has some of the keys `pointing`, `turn`, `momentum`, `branches`, `max_loss`, `max_holes`,
    `scattering`, `min_score` and `particle`.
    """


class FindSettings(TrackModel, GeneralSettings, CombinatorialSettings):
    """The settings of `find`: the method, and the cuts that several methods share."""

    method: AnyCase[
        Literal["auto", "ca", "ckf", "tpc", "segments", "combinations", "general", "truth"]
    ] = "auto"
    """Chooses the track finder.

    - `auto` [composes](methods/general-finder.md#how-auto-composes). A fast method that suits the
      detector takes the tracks that it can, and `general` takes the hits that are left. The summary
      line and `trackreco info` tell which those are.
    - `general` [follows tracks](methods/general-finder.md) from single hits, through any sensors on
      any surfaces. It needs neither a target nor layers.
    - `segments` is for [wires](methods/drift-chambers.md), with or without other sensors. It finds
      segments in each chamber, and matches them from one chamber to the next.
    - `ca` is a [cellular automaton](methods/cellular-automaton.md), for a
      [stack](geometry.md#stacks) of stations that measure both coordinates. It does not use
      single-sided strips, so `auto` passes it over if there are any. It also does so if the planes
      lean by more than 30° to the beam, or if a setting of `ckf` is given.
    - `tpc` is for [sectors](geometry.md#sectors) of many close rows, and any pixels or strips
      inside them. It finds [tracklets](methods/tpc-tracker.md) in each sector, merges them, and
      extends them inward.
    - `combinations` fits [every combination](methods/combinations.md) of hits. It is for few hits,
      and at most six planes along a track. `auto` takes it if there is an origin sensor.
    - `ckf` is a [combinatorial Kalman finder](methods/combinatorial-kalman.md), for strips and
      pixels on planes in any arrangement. `auto` takes it, and alone, if a setting of it is given.
    - `truth` groups the hits of simulated events by `hit_mc`, and `auto` never takes it. A track is
      a particle's first leg, if that has enough hits for a fit and for `min_hits`, `min_stereo` and
      `min_axial`. Its hits are ordered by their times in `mchit`, or else by their positions.
    """
    min_hits: PerIteration[Annotated[int, Field(ge=3)]] | None = None
    """Sets the fewest hits that a track must have. For `ckf` it may be a list, with a value for
    each iteration, and Johnson calls it minHits.

    The default of `ca` is 4, or 3 for tracks from the target or with fewer than five stations, or 2
    beside a strip that two particles have hit. That
    of `tpc` is 12 % of the rows, and at least 10. The other methods ask for one coordinate more
    than a fit needs.
    """
    required: OneOrMore[str] = ()
    """Gives [names of planes](geometry.md#planes), such that a track must cross a plane of each
    name. By default there is none. `combinations` lets a track lack one of those hits.
    """
    min_momentum: Positive[Momentum] | None = None
    """Sets the momentum of the softest track that is sought.

    The default of `ca` is the momentum whose radius of curvature is three gaps between stations,
    and at least 50 MeV/c. That of `segments` is 75 MeV/c, and that of `combinations` 50 MeV/c. The
    seeds of `ckf` reach down to the momentum that turns by about a radian within a seed. `tpc` has
    no limit.
    """
    max_angle: Annotated[Angle, Field(gt=0, le=np.radians(80))] = np.radians(55)
    """Limits the angle between a track and the axis of the stack, and can be up to 80 deg.
    `segments` and `ckf` apply it only if there is no target.
    """
    chi2_cut: Positive[float] = 12.0
    """Limits the χ² of a triplet and of the link between two triplets, or of one hit in a segment
    or in `ckf`. The last iterations loosen it, and so does a hard scatter.
    """
    times: bool = True
    """Uses the times of the hits to prune the search, and to group the tracks into
    [collisions](methods/time-slices.md).
    """
    start_time: AnyCase[Literal["auto", "zero", "unknown"]] = "auto"
    """Says when events in drift chambers start. With `zero` they start at t = 0, and with `unknown`
    each event's start is taken from its drift times. `auto` takes zero unless the hits clearly say
    otherwise.
    """
    max_work: Positive[int] = 200_000_000
    """Limits the combinations of hits that one iteration may try in one event, where a whole fit
    counts as 10,000. Past this limit, or past 5 million triplets, the event keeps the tracks that
    it has so far, and its `find_status` is 1. Unless this is set, the general finder also stops
    once it has long found nothing.
    """

    @property
    def lowest_min_hits(self) -> int:
        """Returns the lowest `min_hits` of any iteration, or 0 if each method may choose."""
        return min(self.min_hits or (0,))

    @property
    def wants_ckf(self) -> bool:
        """Tells whether any setting of the combinatorial Kalman finder differs from its default."""
        fields = CombinatorialSettings.model_fields
        return any(getattr(self, key) != field.default for key, field in fields.items())

    def pion_hypothesis(self, geometry: Geometry, name: str = "pi") -> ParticleHypothesis:
        """Returns the hypothesis of the fits that compare track candidates.

        It is a pion unless another particle is named. It has a typical momentum if none is stated
        and no field measures one.
        """
        known = geometry.has_field or self.momentum
        model = self if known else TrackModel(momentum=TYPICAL_MOMENTUM)
        return model.hypothesis(particle_by_name(name), geometry)
