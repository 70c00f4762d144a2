"""The iterations of the drift-chamber finder, and the seeds that each starts from.

They go from clean stiff tracks to soft ones, to secondaries, and to those with few hits. A seed has
no hits. It is a wide prior over the tracks that come from the source and cross one chamber of the
first superlayer. The numbers in this module are empirical.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, LOCAL_POSITION, QOP, SLOPES, W
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.one_projection import measured_parameters
from trackreco.finding.methods.segments.segment_matching import SuperlayerLinks
from trackreco.finding.methods.segments.segment_records import (
    UNLIMITED_HOLES,
    SegmentCandidate,
    SegmentCuts,
)
from trackreco.finding.settings import FindSettings
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.superlayers import chambers_behind, find_superlayers
from trackreco.geometry.surfaces.planes import Plane
from trackreco.measurements.drift_measurements import (
    INVERSE_BETA,
    SEGMENT_DIMENSION,
    SegmentEstimate,
)
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import NONE, offsets_from_counts
from trackreco.numerics.records import RecordArray, records
from trackreco.propagation.material.interactions import HIGHLAND_ENERGY

SOFTEST_MOMENTUM = 0.075  # [GeV] That of the softest track, unless `min_momentum` is set.
INVERSE_BETA_MEAN, INVERSE_BETA_ERROR = 1.6, 1.0  # The prior of 1/β.
UPSTREAM_X_OVER_X0 = 0.002  # The material that may lie before the first chamber, beside the medium.
SECONDARY_DIRECTION_ERROR = 0.08  # [rad] By how much a secondary may point past the target.
MIN_COSINE = 0.1  # A seed is never more inclined to its chamber's normal than this allows.
# A partial track's score may lag behind its share of the final minimum by this, less 1 for each of
# its degrees of freedom. Without a target, it may lag by twice this.
SCORE_MARGIN = 8.0
MIN_CHAMBER_GAIN = -3.5  # The least that a chamber after the first may add to a score.
# The fewest hits of a candidate whose layers measure two coordinates for each of its parameters.
MIN_LONG_TRACK_HITS = 4
MIN_HEIGHT = 1e-3  # [mm] The source is taken to be at least so far from a seed's plane.
# The σ of a target that is not stated, over the distance of the nearest chamber. Both are tried.
GUESSED_TARGET_WIDTHS = 0.02, 0.1
STRICT_PRESETS = 3  # So many of the first presets allow no early hole.
TARGET_COORDINATES = 2  # A target fixes so many of a track's parameters.


class _SegmentPreset(NamedTuple):
    """How loose an iteration is, in terms that suit any detector."""

    qop_fraction: float  # Its largest |q/p|, over that of the softest track.
    direction_error: float  # [rad] By how much a track may point past the target.
    chi2_factor: float  # The factor on `chi2_cut`.
    min_score_per_ndf: float  # The lowest score, for each degree of freedom of a whole track.
    quota: int  # How many candidates a hit carries on to the next superlayer.
    max_early_holes: int  # The most holes of a candidate that is too short for its hits to test it.


_SOFT_WITH_HOLE = _SegmentPreset(1.0, 0.0, 1.0, 0.55, 2, 1)
_PRESETS = (
    # qop_fraction, direction_error, chi2_factor, min_score_per_ndf, quota, max_early_holes
    _SegmentPreset(0.2, 0.0, 1.0, 2.1, 1, 0),
    _SegmentPreset(0.2, 0.0, 1.0, 1.4, 2, 0),
    _SegmentPreset(1.0, 0.0, 1.0, 1.0, 2, 0),
    _SOFT_WITH_HOLE,
    _SegmentPreset(1.0, SECONDARY_DIRECTION_ERROR, 1.5, 1.0, 2, 1),
    _SegmentPreset(1.0, 0.0, 1.5, 0.2, 3, 2),
)


class SuperlayerStep(NamedTuple):
    """What one iteration does in one superlayer."""

    links: SuperlayerLinks  # How candidates are propagated into it.
    cuts: SegmentCuts  # The cuts on its segments.
    is_required: bool  # Whether the setting `required` names all its planes.
    has_single_layers: bool  # Whether its chambers have one layer each.
    quota: int  # Candidates that a hit carries on, or 0 while they are too short to be compared.
    min_hits: int  # The fewest hits that a candidate must have after it, in all.


class SegmentIteration(NamedTuple):
    """One iteration of the drift-chamber finder."""

    seeds: RecordArray[SegmentCandidate]  # One for each chamber of its first superlayer.
    steps: list[SuperlayerStep]  # One for each superlayer, from that one outward.
    min_score: float  # The lowest score of a track.


def make_segment_iterations(geometry: Geometry, settings: FindSettings) -> list[SegmentIteration]:
    """Returns the iterations. A last one looks for tracks without hits in the first superlayer."""
    stated = geometry.target_errors if geometry.target else None
    searches: list[tuple[_SegmentPreset, FloatArray | None]] = [(p, stated) for p in _PRESETS]
    if not geometry.target and geometry.arrival_direction is None:
        searches = _searches_around_origin(geometry)
    iterations = [_make_iteration(geometry, settings, p, 0, errors) for p, errors in searches]
    steps = iterations[0].steps
    if len(steps) > 1 and not steps[0].is_required:
        iterations.append(_make_iteration(geometry, settings, _SOFT_WITH_HOLE, 1, stated))
    return iterations


def _searches_around_origin(geometry: Geometry) -> list[tuple[_SegmentPreset, FloatArray | None]]:
    """Returns the presets and target errors for chambers around the origin, without a target.

    A search that assumes no target cannot cope with a busy event. So the tracks that point near the
    origin take their hits first. The guess may be wrong, so it gets only the strict presets, which
    chance does not pass, until the clean tracks from anywhere have been found too.
    """
    centres = geometry.planes["centre"][geometry.derived(find_superlayers).middle_planes]
    distance = np.linalg.norm(centres - geometry.source, axis=1).min()
    narrow, wide = (width * distance * np.eye(3) for width in GUESSED_TARGET_WIDTHS)
    strict, loose = _PRESETS[:STRICT_PRESETS], _PRESETS[STRICT_PRESETS:]
    return [
        *((preset, errors) for preset in strict for errors in (narrow, wide)),
        *((preset, None) for preset in strict),
        *((preset, errors) for preset in loose for errors in (narrow, None)),
    ]


def _make_iteration(
    geometry: Geometry,
    settings: FindSettings,
    preset: _SegmentPreset,
    first_superlayer: int,
    target_errors: FloatArray | None,
) -> SegmentIteration:
    """Returns the iteration with this preset, whose tracks start in `first_superlayer`.

    `target_errors` are like those of a `Geometry`, or None if tracks may come from anywhere.
    """
    superlayers, has_target = geometry.derived(find_superlayers), target_errors is not None
    species, stated_qop = settings.pion_hypothesis(geometry)
    stated_qop = stated_qop or species.min_qop
    species = species._replace(min_qop=stated_qop)
    max_qop = stated_qop or preset.qop_fraction / (settings.min_momentum or SOFTEST_MOMENTUM)
    crossed = range(first_superlayer, superlayers.superlayer_count)
    # How many coordinates a track without holes has, up to and including each superlayer.
    coordinates = np.cumsum([superlayers.coordinates(geometry, k) for k in crossed])
    parameters = len(measured_parameters(geometry))
    min_score = preset.min_score_per_ndf * float(coordinates[-1] - parameters)
    required = np.concatenate([[], *map(geometry.planes_called, settings.required)])
    chi2_cut, steps = preset.chi2_factor * settings.chi2_cut, list[SuperlayerStep]()
    for superlayer, so_far in zip(crossed, coordinates):
        # Scores can be compared once the hits, with the target if there is one, test a candidate.
        if so_far >= parameters + (0 if has_target else TARGET_COORDINATES):
            margin = SCORE_MARGIN * (1 if has_target else 2) - (so_far - parameters)
            min_score_so_far = min_score * so_far / coordinates[-1] - max(margin, 0)
            min_gain = MIN_CHAMBER_GAIN if steps else -np.inf
            cuts = SegmentCuts(chi2_cut, min_score_so_far, min_gain, UNLIMITED_HOLES)
            quota = preset.quota
        else:
            cuts, quota = SegmentCuts(chi2_cut, -np.inf, -np.inf, preset.max_early_holes), 0
        offsets, successors = geometry.derived(_successors, superlayer)
        links = SuperlayerLinks(superlayers.chambers, offsets, successors, species, max_qop)
        planes = superlayers.planes_of(superlayer)
        is_required = bool(np.isin(planes, required).all())
        has_single_layers = len(planes) == len(superlayers.chambers_of[superlayer])
        min_hits = MIN_LONG_TRACK_HITS if so_far >= 2 * parameters else min(quota, 1)
        steps.append(SuperlayerStep(links, cuts, is_required, has_single_layers, quota, min_hits))
    direction_error = preset.direction_error if has_target else np.tan(settings.max_angle) / 2
    seeds = _make_seeds(geometry, first_superlayer, max_qop, direction_error, target_errors)
    return SegmentIteration(seeds, steps, min_score)


def _successors(geometry: Geometry, superlayer: int) -> tuple[IntArray, IntArray]:
    """Returns the `offsets` and the `successors` of the `SuperlayerLinks` into a superlayer.

    Only the chambers of the two superlayers before it have successors, so a track may skip one.
    """
    superlayers = geometry.derived(find_superlayers)
    successors: list[IntArray] = [np.zeros(0, np.int64)] * len(superlayers.middle_planes)
    for chamber in chain(*superlayers.chambers_of[max(superlayer - 2, 0) : superlayer]):
        successors[chamber] = chambers_behind(geometry, superlayers, chamber, superlayer)
    return offsets_from_counts(np.array([len(behind) for behind in successors])), np.concatenate(
        successors
    )


def _make_seeds(
    geometry: Geometry,
    superlayer: int,
    max_qop: float,
    direction_error: float,
    target_errors: FloatArray | None,
) -> RecordArray[SegmentCandidate]:
    """Returns a seed for each chamber of a superlayer."""
    superlayers = geometry.derived(find_superlayers)
    chambers = superlayers.chambers_of[superlayer]
    seeds = records(SegmentCandidate, len(chambers))
    seeds["chamber"], seeds["parent"] = chambers, NONE
    for seed, plane in zip(seeds, geometry.planes[superlayers.middle_planes[chambers]]):
        prior, seed.w_sign = _prior(geometry, plane, max_qop, direction_error, target_errors)
        seed.estimate.parameters, seed.estimate.covariance = prior
        seed.last_point.position = geometry.source
    return seeds


def _prior(
    geometry: Geometry,
    plane: Plane,
    max_qop: float,
    direction_error: float,
    target_errors: FloatArray | None,
) -> tuple[SegmentEstimate, float]:
    """Returns the prior of the tracks from the source that cross a plane, and their `w_sign`.

    Its covariance is Σ d dᵀ over independent variations d, each of one σ. A track may be anywhere
    on the plane, and with a target its slopes then change to keep it pointing back. Its q/p may
    differ, and the field then turns it. Its 1/β may differ, and so may its start in the target.
    """
    offset, has_target = plane.centre - geometry.source, target_errors is not None
    # `lateral` and `height` are the offset along the plane's u and v, and along its normal.
    distance, (*lateral, height) = np.linalg.norm(offset), plane.axes @ offset
    height = np.copysign(max(abs(height), MIN_COSINE * distance, MIN_HEIGHT), height)
    slopes, w_sign = np.array(lateral) / height, np.sign(height)

    by_position = np.zeros((2, SEGMENT_DIMENSION))
    by_position[:, LOCAL_POSITION] = np.diag(plane.half_size)
    by_position[:, SLOPES] = np.diag(plane.half_size / height * has_target)
    by_qop, by_beta = np.zeros((2, SEGMENT_DIMENSION))
    # The angle from chord L to track, per unit q/p, is CURVATURE_CONSTANT · L × ∫ f B df.
    # Its parts along u and v stand for the change of the slopes. The σ of q/p is max_qop/2.
    bend = (
        plane.axes[:W]
        @ np.cross(offset, _weighted_field(geometry, offset))
        * CURVATURE_CONSTANT
        * w_sign
    )
    by_qop[DU : QOP + 1] = np.append(bend, 1) * max_qop / 2 * geometry.has_field
    by_beta[INVERSE_BETA] = INVERSE_BETA_ERROR
    variations = np.vstack([by_position, by_qop, by_beta])
    # A shift δ of the start changes the slopes t by −(δ_uv − t δ_w)/height. The sign drops out.
    target_angles = (
        (np.zeros((3, 3)) if target_errors is None else target_errors) @ plane.axes.T / height
    )
    by_start = np.zeros((3, SEGMENT_DIMENSION))
    by_start[:, SLOPES] = target_angles[:, :W] - target_angles[:, W:] * slopes

    # The slopes also differ by scattering, and by what is not linear: half of the bend, and the
    # effect of the target's depth away from the plane's centre.
    x_over_x0 = UPSTREAM_X_OVER_X0 + distance * geometry.detector.volumes["medium"]["inverse_x0"][0]
    slope_variance = direction_error**2 + (HIGHLAND_ENERGY * max_qop) ** 2 * x_over_x0
    slope_variance += by_qop[SLOPES] @ by_qop[SLOPES] / 4
    slope_variance += (target_angles[:, W] @ target_angles[:, W]) * (
        plane.half_size / height / 2
    ) ** 2

    qop = 0 if geometry.has_field else max_qop
    parameters = np.array([0, 0, *slopes * has_target, qop, INVERSE_BETA_MEAN])
    covariance = variations.T @ variations + by_start.T @ by_start
    return SegmentEstimate(parameters, covariance + np.diag([0, 0, *slope_variance, 0, 0])), w_sign


def _weighted_field(geometry: Geometry, offset: FloatArray) -> FloatArray:
    """Returns ∫ f B df along a chord from the source, where f is the fraction of the way.

    That sets the angle between a track and its chord, at the chord's end. The integral is the mean
    over the midpoints of ten equal steps.
    """
    fractions = np.linspace(0.05, 0.95, 10)[:, None]
    return np.array((fractions * geometry.field(geometry.source + fractions * offset)).mean(axis=0))
