"""The iterations of the combinatorial Kalman finder.

They go from stiff tracks that point to the target, to soft ones, to those that start anywhere.
The geometry decides whatever no setting does: the seed strategies, the softest track, and the size
of a target that is not stated.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import W
from trackreco.core.particles import Species
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.finding.following.context import IterationCuts, make_iteration_cuts
from trackreco.finding.seeding.seed_fit import LIMIT_SIGMAS
from trackreco.finding.seeding.sensor_layers import GROUPS_PER_LAYER, find_sensor_layers
from trackreco.finding.seeding.strategies import SeedStrategy, default_strategies, parse_strategies
from trackreco.finding.settings import DEFAULT_MIN_MOMENTUM, FindSettings
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.planes import plane_corners
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import RecordArray

# The numbers in this module are empirical.
UNKNOWN_TARGET_WIDTH = 0.1  # The σ of a target that is not stated, over the first layer's radius.
UNKNOWN_TARGET_LENGTH = 0.5  # Its further σ along that layer's axis, over the layer's half length.
SOFTEST_RADIUS = 0.75  # The radius of the softest track, over the length that its fit needs.
FIELD_SAMPLES = 8  # On the line from the source to each plane.


class _CkfPreset(NamedTuple):
    """How loose an iteration is, in terms that suit any detector."""

    qop_fraction: float  # Its largest |q/p|, over that of the softest track.
    direction_error: float  # [rad] By how much a track may point past the target.
    slope_fraction: float  # Without a target, its largest slope over that of `max_angle`.
    scattering_scale: float  # A factor on the variance, for particles that are slower than pions.
    min_score: float  # The lowest score of a track, unless that is set.


_TIGHT = _CkfPreset(0.12, 0.0, 0.2, 1.0, 15.0)
_MEDIUM = _CkfPreset(0.35, 0.002, 0.5, 1.0, 10.0)
_LOOSE = _CkfPreset(1.0, 0.01, 1.0, 2.0, 2.0)
_DISPLACED = _CkfPreset(0.7, 0.2, 1.0, 3.0, 2.0)
_PRESETS = {  # For each value of the setting `passes`.
    1: [_LOOSE],
    2: [_MEDIUM, _LOOSE],
    3: [_MEDIUM, _LOOSE, _DISPLACED],
    4: [_TIGHT, _MEDIUM, _LOOSE, _DISPLACED],
}


class CkfIteration(NamedTuple):
    """One iteration of the combinatorial Kalman finder."""

    cuts: RecordArray[IterationCuts]  # One record.
    species: Species  # The particle that it assumes.
    strategies: list[SeedStrategy]  # In the order in which it tries them.


def make_ckf_iterations(geometry: Geometry, settings: FindSettings) -> list[CkfIteration]:
    """Returns the iterations for a detector. A strategy that does not suit it is an error."""
    strategies = geometry.derived(default_strategies)
    if settings.strategies:
        strategies = parse_strategies(geometry, settings.strategies)
    species = settings.pion_hypothesis(geometry).species
    half_stated = settings.momentum / 2 if settings.momentum else None
    min_momentum = settings.min_momentum or half_stated or _default_min_momentum(geometry)
    iterations = []
    for number, preset in enumerate(_PRESETS[settings.passes]):
        cuts = make_iteration_cuts(geometry, settings, number)
        if settings.min_score is None:
            cuts[0].min_score = preset.min_score
        _set_expectations(geometry, settings, preset, min_momentum, cuts[0])
        tried = strategies[: settings.first_strategies] if number == 0 else strategies
        scaled = species._replace(scattering_scale=preset.scattering_scale)
        iterations.append(CkfIteration(cuts, scaled, tried))
    return iterations


def _set_expectations(
    geometry: Geometry,
    settings: FindSettings,
    preset: _CkfPreset,
    min_momentum: float,
    cuts: IterationCuts,
) -> None:
    """Writes into the cuts what seeds expect of a track's curvature, start and direction."""
    cuts.max_qop = preset.qop_fraction / min_momentum if geometry.has_field else 0.0
    if cuts.max_inverse_pt < np.inf:
        cuts.max_qop = cuts.max_inverse_pt if geometry.has_field else 0.0
    cuts.x_over_x0 = geometry.derived(find_sensor_layers).x_over_x0
    cuts.points_to_target = geometry.arrival_direction is None
    if geometry.arrival_direction is None:
        # The cuts on d0 and z0 widen the target. If both are set, they replace the error of angle.
        errors = np.array([cuts.max_d0, cuts.max_d0, cuts.max_z0]) / LIMIT_SIGMAS
        cuts.direction_error = 0.0 if np.isfinite(errors).all() else preset.direction_error
        global_errors = np.where(errors < np.inf, errors, 0)[:, None] * cuts.field_frame
        cuts.target_covariance = _target_covariance(geometry)
        cuts.start_covariance = cuts.target_covariance + global_errors.T @ global_errors
    else:
        cuts.beam_direction = geometry.arrival_direction
        cuts.direction_error = preset.slope_fraction * np.tan(settings.max_angle) / LIMIT_SIGMAS


def _target_covariance(geometry: Geometry) -> FloatArray:
    """Returns the covariance of where tracks start, or a guess from the size of the first layer.

    The guess is longest along the axis of a barrel, to which the sensors' normals are most nearly
    perpendicular.
    """
    if geometry.target:
        return geometry.target_covariance
    layers = geometry.derived(find_sensor_layers)
    innermost = geometry.planes[layers.group // GROUPS_PER_LAYER == 0]
    normals = innermost["axes"][:, W]
    points = plane_corners(innermost).reshape(-1, 3) - geometry.source
    axis = np.linalg.eigh(normals.T @ normals)[1][:, 0]  # The eigenvector of the least eigenvalue.
    width = UNKNOWN_TARGET_WIDTH * layers.nearest_path
    length = UNKNOWN_TARGET_LENGTH * np.abs(points @ axis).max()
    return np.array(width**2 * np.eye(3) + length**2 * np.outer(axis, axis))


def max_curvature_of(geometry: Geometry) -> float:
    """Returns the largest curvature in 1/mm that a track of 1 GeV has on its way to any plane."""
    fractions = np.linspace(0, 1, FIELD_SAMPLES)[:, None, None]
    points = geometry.source + fractions * (geometry.planes["centre"] - geometry.source)
    return float(CURVATURE_CONSTANT * np.linalg.norm(geometry.field(points), axis=-1).max())


def _default_min_momentum(geometry: Geometry) -> float:
    """Returns the momentum whose radius in the strongest field is SOFTEST_RADIUS times a length.

    That length is the one that a fit needs. The result is at least DEFAULT_MIN_MOMENTUM.
    """
    length = geometry.derived(find_sensor_layers).fit_length
    return float(
        max(SOFTEST_RADIUS * geometry.derived(max_curvature_of) * length, DEFAULT_MIN_MOMENTUM)
    )
