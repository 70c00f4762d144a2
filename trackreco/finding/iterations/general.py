"""The iterations of the general finder, and what they share for one detector.

They go from stiff tracks that come from the source, to soft ones, to those that start anywhere.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import W
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.one_projection import measured_parameters, unmeasured_axis
from trackreco.finding.following.context import MAX_EDGE_TOLERANCE
from trackreco.finding.following.roads import BeamLimits, RoadRules, TrackSource
from trackreco.finding.seeding.seed_fit import LIMIT_SIGMAS
from trackreco.finding.seeding.track_priors import TrackPrior
from trackreco.finding.seeding.track_source import track_source
from trackreco.finding.settings import TYPICAL_MOMENTUM, FindSettings
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensor_tree import SensorTree, build_sensor_tree
from trackreco.geometry.surfaces.cylinders import middle_points
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.formula import store
from trackreco.numerics.jagged import offsets_from_counts
from trackreco.numerics.records import Flag, Record, RecordArray, records

FIELD_SAMPLES, MAX_SAMPLED_SENSORS = 32, 200  # On the lines from the source to so many sensors.
# The numbers below are empirical.
HOLE_PROBABILITY = 0.1  # It is far above a sensor's inefficiency, to allow for its edges and gaps.
MIN_INTEGRAL_SHARE = 0.1  # A sensor with less of the largest field integral lies before the field.
STRETCHES_PER_WORLD, STRETCHES_AMONG_WIRES = 1, 16  # The world's radius over the longest stretch.


class GeneralIteration(Record):
    """One iteration of the general finder."""

    prior: TrackPrior  # What it expects of a track.
    limits: BeamLimits  # Those of the search from a single hit, until it has found a track.
    noise_scale: float  # The factor on the process noise at the start, for slow particles.
    min_score: float  # The lowest score of a track.
    min_first_score: float  # The lowest with which the first pass is followed back.
    trusts_start_time: Flag  # Whether drift times count from the event's estimated start.
    min_hits: int  # The fewest hits of a track.
    min_coordinates: int  # The fewest coordinates that those measure.
    max_qop: float  # [e/GeV] The largest |q/p| at its first hit.


class _Preset(NamedTuple):
    """How loose an iteration is, in terms that suit any detector."""

    angle_error: float | None  # [rad] By how much a track may miss the source. None is any way.
    turn: float  # [rad] The root mean square of the turn across the detector.
    max_qop_error: float  # [e/GeV] The most that this makes the root mean square of q/p.
    limits: BeamLimits
    noise_scale: float
    min_score: float


FOLLOWING_LIMITS = BeamLimits(width=10, gap=5.0, floor=-12.0, max_holes=5.5, holes_per_hit=1.0)
ANY_ANGLE_ERROR = 0.7  # [rad] The error of the angle of incidence, for a track from anywhere.
_PRESETS = (
    _Preset(0.003, 0.15, 1.0, BeamLimits(6, 6.0, -5.0, 1.5, 0.2), 1.0, 15.0),
    _Preset(0.02, 0.6, 3.0, BeamLimits(10, 6.0, -7.0, 1.5, 0.2), 1.0, 12.0),
    _Preset(0.04, 2.5, 8.0, BeamLimits(12, 7.0, -8.0, 1.5, 0.2), 3.0, 10.0),
    _Preset(0.2, 0.8, 4.0, BeamLimits(24, 8.0, -12.0, 2.5, 0.3), 1.0, 7.0),
    _Preset(None, 1.5, 5.0, BeamLimits(32, 9.0, -16.0, 3.5, 0.3), 2.0, 7.0),
    _Preset(0.1, 1.5, 5.0, BeamLimits(24, 8.0, -12.0, 2.5, 0.3), 2.0, 4.0),
)
# That of following a known track again, whose first pass meets no other hits.
_COMPLETION = _Preset(None, 1.0, 5.0, BeamLimits(8, 9.0, -40.0, 5.5, 1.0), 2.0, 0.0)


class GeneralPlan(NamedTuple):
    """All that the general finder derives from a geometry and its settings."""

    tree: SensorTree  # The boxes around the sensors.
    hole_penalties: FloatArray  # For each plane, what a crossing without a hit costs.
    lines_before: IntArray  # The running count of single wires among the tree's leaves.
    species: Species  # The particle that is assumed.
    rules: RecordArray[RoadRules]  # One record.
    source: RecordArray[TrackSource]  # One record.
    iterations: RecordArray[GeneralIteration]  # In the order in which they run.
    completion: RecordArray[GeneralIteration]  # One record, for following a known track again.
    coordinates: IntArray  # For each plane, how many coordinates its hits give to this finder.


def make_general_plan(geometry: Geometry, settings: FindSettings) -> GeneralPlan:
    """Returns the plan for a detector."""
    tree, hypothesis = geometry.derived(build_sensor_tree), settings.pion_hypothesis(geometry)
    source = track_source(geometry, tree.leaves, hypothesis.stated_qop or 1 / TYPICAL_MOMENTUM)
    max_field, field_integral = _field_along_tracks(geometry, source["position"][0], tree.leaves)
    rules = records(RoadRules, 1)
    rules["chi2_cut"], rules["max_field"] = settings.chi2_cut, max_field
    rules["edge_tolerance"] = (
        MAX_EDGE_TOLERANCE if settings.edge_tolerance is None else settings.edge_tolerance
    )
    stretches = STRETCHES_AMONG_WIRES if geometry.has_lines else STRETCHES_PER_WORLD
    rules["max_stretch"] = geometry.detector.volumes["radius"][0] / stretches
    store(rules[0].following, FOLLOWING_LIMITS)
    rules["sees_dip"] = geometry.derived(unmeasured_axis) is None
    iterations = records(GeneralIteration, len(_PRESETS) + 1)
    for number, (preset, iteration) in enumerate(zip((*_PRESETS, _COMPLETION), iterations)):
        iteration.prior.follows_source = preset.angle_error is not None
        iteration.prior.angle_error = preset.angle_error or ANY_ANGLE_ERROR
        by_turn = preset.turn / (CURVATURE_CONSTANT * field_integral) if field_integral else np.inf
        softest = 1 / (LIMIT_SIGMAS * settings.min_momentum) if settings.min_momentum else np.inf
        iteration.prior.qop_error = min(by_turn, preset.max_qop_error, softest)
        store(iteration.limits, preset.limits)
        iteration.noise_scale = preset.noise_scale
        iteration.min_score = min(settings.min_score or (preset.min_score,))
        iteration.trusts_start_time = number < 2 or settings.start_time == "zero"
    iterations["min_first_score"][-1] = -np.inf
    iterations["min_hits"] = settings.lowest_min_hits
    iterations["min_coordinates"] = len(measured_parameters(geometry)) + 1
    iterations["max_qop"] = 1 / settings.min_momentum if settings.min_momentum else np.inf
    return GeneralPlan(
        tree,
        np.full(len(geometry.planes), -np.log(HOLE_PROBABILITY)),
        offsets_from_counts(geometry.planes["is_line"][tree.leaves]),
        hypothesis.species,
        rules,
        source,
        iterations[:-1],
        iterations[-1:],
        geometry.planes["coordinates"] * np.isin(np.arange(len(geometry.planes)), tree.leaves),
    )


def _field_along_tracks(
    geometry: Geometry, source: FloatArray, sensors: IntArray
) -> tuple[float, float]:
    """Returns the strongest field on the way to the sensors, and a typical integral of it in T mm.

    That is the lower quartile over the sensors which lie within the field or behind it.
    """
    sampled = sensors[:: len(sensors) // MAX_SAMPLED_SENSORS + 1]
    chords = middle_points(geometry.planes[sampled]) - source
    fractions = np.linspace(0, 1, FIELD_SAMPLES)[:, None, None]
    strengths = np.linalg.norm(geometry.field(source + fractions * chords), axis=-1)
    integrals = strengths.mean(axis=0) * np.linalg.norm(chords, axis=1)
    strongest = max(strengths.max(initial=0), geometry.magnet.header["strength"][0])
    bent = integrals[integrals > MIN_INTEGRAL_SHARE * integrals.max(initial=0)]
    return float(strongest), float(np.quantile(bent, 0.25)) if len(bent) else 0.0


