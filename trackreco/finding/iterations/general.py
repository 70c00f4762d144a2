"""The iterations of the general finder, and what they share for one detector.

They go from stiff tracks that come from the source, to soft ones, to those that start anywhere.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.one_projection import measured_parameters, unmeasured_axis
from trackreco.finding.following.context import MAX_EDGE_TOLERANCE
from trackreco.finding.following.roads import BeamLimits, RoadRules, TrackSource
from trackreco.finding.seeding.seed_fit import LIMIT_SIGMAS
from trackreco.finding.seeding.track_priors import TrackPrior
from trackreco.finding.seeding.track_source import track_source
from trackreco.finding.settings import TYPICAL_MOMENTUM, FindSettings, SearchIteration
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensor_tree import SensorTree, build_sensor_tree
from trackreco.geometry.surfaces.shapes import face_tracks, middle_points
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.formula import store
from trackreco.numerics.jagged import offsets_from_counts
from trackreco.numerics.records import Flag, Record, RecordArray, records

FIELD_SAMPLES, MAX_SAMPLED_SENSORS = 32, 200  # On the lines from the source to so many sensors.
# The numbers below are empirical.
HOLE_PROBABILITY = 0.1  # It is far above a sensor's inefficiency, to allow for its edges and gaps.
MIN_HOLE_PROBABILITY = 0.01  # No sensor is trusted more, whatever its stated efficiency.
MIN_INTEGRAL_SHARE = 0.1  # A sensor with less of the largest field integral lies before the field.
STRETCHES_PER_WORLD, STRETCHES_AMONG_WIRES = 1, 16  # The world's radius over the longest stretch.


class GeneralIteration(Record):
    """One iteration of the general finder."""

    prior: TrackPrior  # What it expects of a track.
    limits: BeamLimits  # Those of the search from a single hit, until it has found a track.
    noise_scale: float  # The factor on the process noise at the start, for slow particles.
    min_score: float  # The lowest score of a track.
    min_first_score: float  # The lowest with which the first pass is followed back.
    lets_wait: Flag  # Whether a doubtful track waits for the looser iterations.
    min_hits: int  # The fewest hits of a track.
    min_coordinates: int  # The fewest coordinates that those measure.
    max_qop: float  # [e/GeV] The largest |q/p| at its first hit.


def _search(pointing: float | None, turn: float, *values: float | str) -> SearchIteration:
    """Returns an iteration from its values in order, with angles in rad."""
    named = dict(zip(SearchIteration.model_fields, (pointing, turn, *values)))
    return SearchIteration.model_construct(None, **named)


DEFAULT_SEARCHES = (
    _search(0.003, 0.15, 1.0, 6, 5.0, 1, 1.0, 15.0),
    _search(0.02, 0.6, 0.33, 10, 7.0, 1, 1.0, 12.0),
    _search(0.04, 2.5, 0.125, 12, 8.0, 1, 3.0, 10.0),
    _search(0.06, 2.0, 0.25, 12, 8.0, 1, 1.0, 6.0, "proton"),
    _search(0.2, 0.8, 0.25, 24, 12.0, 2, 1.0, 7.0),
    _search(None, 1.5, 0.2, 32, 16.0, 3, 2.0, 7.0),
    _search(0.1, 1.5, 0.2, 24, 12.0, 2, 2.0, 4.0),
)
# That of following a known track again, whose first pass meets no other hits.
_COMPLETION = _search(None, 1.0, 0.2, 8, 40.0, 5, 2.0, 0.0)
FOLLOWING_LIMITS = BeamLimits(width=10, gap=5.0, floor=-12.0, max_holes=5.5, holes_per_hit=1.0)
MIN_GAP, GAP_PER_LOSS = 4.0, 0.33  # The `gap` of a search grows with its `max_loss`.
HOLES_PER_HIT = 0.1  # A young branch may gain this, times one more than `max_holes`, with each hit.
ANY_ANGLE_ERROR = 0.7  # [rad] The error of the angle of incidence, for a track from anywhere.
UNKNOWN_MOMENTUM_SCATTERING = 3.0  # Iterations that scatter more do so by this too, without a q/p.
FIRST_SCORE_MARGIN = 7.0  # The first pass may score so much less than the track has to.
TRUSTING_ITERATIONS = 2  # So many take the start of an event as it has been estimated.
MAX_TARGET_POINTING = 0.07  # [rad] Iterations up to this also try the second source.


class GeneralPlan(NamedTuple):
    """All that the general finder derives from a geometry and its settings."""

    tree: SensorTree  # The boxes around the sensors.
    hole_penalties: FloatArray  # For each plane, what a crossing without a hit costs.
    lines_before: IntArray  # The running count of single wires among the tree's leaves.
    species: list[Species]  # The particle that each iteration assumes, and then the completion.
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
    # Single wires end no stretch, and a helix step back to one needs a field that is about uniform.
    is_limited = face_tracks(geometry.planes).any() and not geometry.magnet.is_uniform
    stretches = STRETCHES_AMONG_WIRES if is_limited else STRETCHES_PER_WORLD
    rules["max_stretch"] = geometry.detector.volumes["radius"][0] / stretches
    store(rules[0].following, FOLLOWING_LIMITS)
    rules["sees_dip"] = geometry.derived(unmeasured_axis) is None
    searches = [
        (number, search, index)
        for number, search in enumerate(settings.searches or DEFAULT_SEARCHES)
        for index in range(len(source) if (search.pointing or np.inf) <= MAX_TARGET_POINTING else 1)
    ]
    searches.append((len(searches), _COMPLETION, 0))
    iterations = records(GeneralIteration, len(searches))
    for (number, search, index), iteration in zip(searches, iterations):
        _fill_iteration(search, settings, field_integral, iteration)
        iteration.prior.source = index
        if not (geometry.has_field or settings.momentum) and search.scattering > 1:
            iteration.noise_scale *= UNKNOWN_MOMENTUM_SCATTERING
        iteration.prior.trusts_start_time = (
            number < TRUSTING_ITERATIONS or settings.start_time == "zero"
        )
        iteration.lets_wait = (
            bool(search.pointing) and number < len(settings.searches or DEFAULT_SEARCHES) - 1
        )
    iterations["min_first_score"][-1] = -np.inf
    iterations["min_hits"] = settings.lowest_min_hits
    iterations["min_coordinates"] = len(measured_parameters(geometry)) + 1
    iterations["max_qop"] = 1 / settings.min_momentum if settings.min_momentum else np.inf
    return GeneralPlan(
        tree,
        -np.log(hole_probabilities(geometry, settings)),
        offsets_from_counts(face_tracks(geometry.planes)[tree.leaves]),
        [settings.pion_hypothesis(geometry, search.particle).species for _, search, _ in searches],
        rules,
        source,
        iterations[:-1],
        iterations[-1:],
        geometry.planes["coordinates"] * np.isin(np.arange(len(geometry.planes)), tree.leaves),
    )


def hole_probabilities(geometry: Geometry, settings: FindSettings) -> FloatArray:
    """Returns, for each plane, the probability that a track which crosses it has no hit there."""
    probabilities = np.full(len(geometry.planes), HOLE_PROBABILITY)
    for name, efficiency in (*settings.efficiency, *((name, 0.0) for name in settings.dead)):
        probabilities[geometry.planes_called(name)] = max(1 - efficiency, MIN_HOLE_PROBABILITY)
    return probabilities


def _fill_iteration(
    search: SearchIteration,
    settings: FindSettings,
    field_integral: float,
    iteration: GeneralIteration,
) -> None:
    """Writes what an iteration's settings come to, in a detector with this field integral."""
    by_turn = search.turn / (CURVATURE_CONSTANT * field_integral) if field_integral else np.inf
    momentum = max(search.momentum, LIMIT_SIGMAS * (settings.min_momentum or 0))
    angle_error, qop_error = search.pointing or ANY_ANGLE_ERROR, min(by_turn, 1 / momentum)
    store(iteration.prior, TrackPrior(bool(search.pointing), 0, angle_error, qop_error, True))
    gap, holes = MIN_GAP + GAP_PER_LOSS * search.max_loss, search.max_holes
    limits = BeamLimits(
        search.branches, gap, -search.max_loss, holes + 0.5, HOLES_PER_HIT * (holes + 1)
    )
    store(iteration.limits, limits)
    iteration.noise_scale = search.scattering
    iteration.min_score = min(settings.min_score or (search.min_score,))
    iteration.min_first_score = max(iteration.min_score - FIRST_SCORE_MARGIN, 0)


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
