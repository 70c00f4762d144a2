"""All that the kernels need in order to follow tracks through the hits of some events.

A `SearchContext` holds the detector, the indexed hits and the cuts of one iteration. The routines
at the end read a hit from it, and apply the simple cuts on a hit's amplitude, residual and time.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, V
from trackreco.event_model.helix_parameters import field_frame
from trackreco.event_model.hits import Hits, position_variances
from trackreco.finding.hit_index import HitIndex
from trackreco.finding.settings import FindSettings
from trackreco.fitting.postfit.virtual_states import target_metric
from trackreco.geometry.bvh import build_bvh
from trackreco.geometry.detector import Detector, Geometry, outward_w_signs
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.gain_matrix import (
    Estimate,
    EstimateLike,
    predicted_chi2,
    update_with_position,
)
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Flag, Matrix3, Record, RecordArray, Vector3, records

EMPTY_TIME_RANGE = np.inf, -np.inf  # [ns] The earliest and the latest time of no hits.
# A cut on the χ² of a hit is higher by this if it measures two coordinates. It is empirical.
SECOND_COORDINATE_CHI2 = 2
MEASURES_V = 1.0  # The `measures_v` of a position of which both u and v are measured.
# Unless `edge_tolerance` is set, a sensor is widened by this fraction of its smaller half width.
EDGE_FRACTION = 0.1
MAX_EDGE_TOLERANCE = 3.0  # [mm] The most by which that widens it.

# These cuts are copied from the settings of the same names. One that is not set is infinite if it
# is in the first list, and zero if it is in the second.
_INFINITE_UNLESS_SET = (
    *("max_inverse_pt", "max_tan_lambda", "max_d0", "max_z0", "max_chi2_per_hit"),
    *("max_time_range", "max_residual", "share_residual"),
)
_ZERO_UNLESS_SET = (
    *("min_hits", "min_stereo", "min_axial", "max_shared", "min_seed_amp", "low_amp_ratio"),
    *("add_chi2", "drop_chi2", "share_chi2", "vertex_chi2", "seed_similarity", "min_score"),
)


class IterationCuts(Record):
    """The cuts of one iteration, and what it expects of a track.

    The fields up to `min_momentum` are settings, most of which are those of Johnson, section 2.
    """

    max_inverse_pt: float  # [1/GeV] The largest |q|/pT at the target, with z along the field.
    max_tan_lambda: float  # The largest |pz|/pT of a seed.
    max_d0: float  # [mm] The largest transverse impact parameter.
    max_z0: float  # [mm] The largest longitudinal impact parameter.
    max_chi2_per_hit: float  # The largest χ² of a track, over its number of hits.
    max_time_range: float  # [ns] The longest time from a track's earliest hit to its latest.
    max_residual: float  # [resolutions] The largest residual of a free hit that is added.
    share_residual: float  # [resolutions] The same for a hit that another track has.
    min_hits: float  # The fewest hits of a track, or 0 if that is not set.
    min_stereo: float  # The fewest stereo hits.
    min_axial: float  # The fewest axial hits.
    max_shared: float  # The most hits that a track may share with others.
    min_seed_amp: float  # [GeV] A hit with a lower amplitude is weak, and makes no seed.
    low_amp_ratio: float  # A weak hit's pull must be below this fraction of a strong hit's.
    add_chi2: float  # The largest χ² of a hit that is added to a smoothed track.
    drop_chi2: float  # The χ² above which a hit of a smoothed track is an outlier.
    share_chi2: float  # The largest χ² of a hit that another track has.
    vertex_chi2: float  # The largest χ² to the target, of a track with no degree of freedom.
    seed_similarity: float  # The relative difference within which seeds are redundant, or 0.
    min_score: float  # The lowest score of a track.
    chi2_cut: float  # The largest predicted χ² of a hit that measures one coordinate.
    min_momentum: float  # [GeV] The lowest momentum of a track, or 0.

    source: Vector3  # [mm] Where particles come from, such as the centre of the target.
    target_metric: Matrix3  # [1/mm] It weighs distances from the source by the target's size.
    # Its rows are the x, y and z of the cuts on helices, with z along the field.
    field_frame: Matrix3
    target_covariance: Matrix3  # [mm²] The covariance of where tracks start, if they have a target.
    # Whether tracks come from the source. They otherwise follow the `beam_direction`.
    points_to_target: Flag

    # The other fields say what seeds expect of a track.
    max_qop: float  # [1/GeV] The largest |q/p|.
    start_covariance: Matrix3  # [mm²] The target's covariance, widened by `max_d0` and `max_z0`.
    direction_error: float  # [rad] By how much it may point past the target, or leave the beam.
    beam_direction: Vector3  # The unit vector along which particles arrive if there is no target.
    x_over_x0: float  # The material of a typical layer, in radiation lengths.


class SearchContext(NamedTuple):
    """The detector, the hits and the cuts with which tracks are followed."""

    detector: Detector  # Its sensors are widened, so that a track at an edge still meets them.
    planes: RecordArray[Plane]  # The same planes, with their true sizes.
    outward_w_sign: FloatArray  # For each plane, the `w_sign` of a track that leaves the source.
    max_variances: FloatArray  # [mm²] For each plane, the largest variances in u and v of its hits.
    hit_index: HitIndex  # The hits.
    durations: FloatArray  # [ns] For each event, the time over which its hits are spread.
    work_left: IntArray  # For each event, how much more may be spent on it. Trying a hit costs 1.
    cuts: RecordArray[IterationCuts]  # One record.


class PositionMeasurement(NamedTuple):
    """A measured position on a plane."""

    position: Vector  # [mm] Its u and v.
    variances: Vector  # [mm²] Their variances.
    measures_v: Real  # 1 for a pixel, and 0 for a strip, whose v is ignored.


def make_iteration_cuts(
    geometry: Geometry, settings: FindSettings, iteration: int
) -> RecordArray[IterationCuts]:
    """Returns one record with the settings of an iteration, the source and the frames.

    A setting has a value for each iteration, and its last value repeats. The caller fills in the
    target's covariance, and what seeds expect.
    """
    cuts = records(IterationCuts, 1)
    for names, default in (_INFINITE_UNLESS_SET, np.inf), (_ZERO_UNLESS_SET, 0):
        for name in names:
            values = np.ravel(getattr(settings, name))
            value = values[min(iteration, len(values) - 1)]
            cuts[name] = default if value is None else value
    cuts[0].chi2_cut, cuts[0].min_momentum = settings.chi2_cut, settings.min_momentum or 0
    cuts[0].source, cuts[0].target_metric = geometry.source, target_metric(geometry)
    cuts[0].field_frame = field_frame(geometry)
    return cuts


def widen_sensors(
    geometry: Geometry, tolerance: float | None, skipped: BoolArray | None = None
) -> Detector:
    """Returns the detector with every sensor widened by `tolerance` in mm, or else by a default.

    Tracks neither meet the `skipped` planes, nor look for hits on them.
    """
    planes = geometry.detector.planes.copy()
    default = np.minimum(EDGE_FRACTION * planes["half_size"].min(axis=1), MAX_EDGE_TOLERANCE)
    margin = (default if tolerance is None else tolerance) * (planes["coordinates"] > 0)
    planes["half_size"] += margin[:, None]
    planes["ring_radii"] += margin[:, None] * (-1, 1)  # The inner shrinks, and the outer grows.
    planes["edges"][..., -1] += margin[:, None]  # An edge is a·u + b·v ≤ c, and this is c.
    if skipped is not None:
        planes["coordinates"][skipped] = 0
    return geometry.detector._replace(planes=planes, bvh=build_bvh(planes, skipped))


def max_variances(planes: RecordArray[Plane], hits: Hits) -> FloatArray:
    """Returns, for each plane, the largest variances in u and v of its hits."""
    max_errors = planes["sigma"].copy()
    for axis, errors in enumerate((hits.sigma_u, hits.sigma_v)):
        if len(errors):
            np.maximum.at(max_errors[:, axis], hits.plane, errors)
    return np.asarray(max_errors**2 + hits.alignment_variance)


def event_durations(hits: Hits, offsets: IntArray) -> FloatArray:
    """Returns, for each event, the time in ns over which its hits are spread."""
    durations, has_hits = np.zeros(len(offsets) - 1), np.diff(offsets) > 0
    if len(hits.t):
        times, first = np.where(np.isfinite(hits.t), hits.t, np.nan), offsets[:-1][has_hits]
        durations[has_hits] = np.fmax.reduceat(times, first) - np.fmin.reduceat(times, first)
    return durations


def make_search_context(
    geometry: Geometry,
    detector: Detector,
    hit_index: HitIndex,
    offsets: IntArray,
    cuts: RecordArray[IterationCuts],
) -> SearchContext:
    """Returns the context for the events with these offsets. The caller sets their `work_left`."""
    durations = event_durations(hit_index.hits, offsets)
    return SearchContext(
        detector,
        geometry.planes,
        geometry.derived(outward_w_signs),
        max_variances(geometry.planes, hit_index.hits),
        hit_index,
        durations,
        np.zeros(len(durations), np.int64),
        cuts,
    )


@routine
def measurement_of(search: SearchContext, hit: int) -> PositionMeasurement:
    """Returns what a hit measures."""
    hits = search.hit_index.hits
    measures_v = search.planes[hits.plane[hit]].coordinates - 1.0
    position = hits.u[hit], hits.v[hit]
    return PositionMeasurement(position, position_variances(hits, search.planes, hit), measures_v)


@formula
def measurement_chi2(
    prediction: EstimateLike, measurement: PositionMeasurement
) -> tuple[Real, Real]:
    """Returns the predicted χ² of a position, and det 2πS for the residual's covariance S."""
    return predicted_chi2(prediction, *measurement)


@formula
def update_with_measurement(prediction: EstimateLike, measurement: PositionMeasurement) -> Estimate:
    """Returns the filtered estimate, after the Kalman update with a position on its own plane."""
    return update_with_position(prediction, *measurement)


@routine
def is_weak(search: SearchContext, hit: int) -> bool:
    """Returns whether a hit's amplitude is below `min_seed_amp`, so that it may well be noise."""
    amplitudes, threshold = search.hit_index.hits.amp, search.cuts[0].min_seed_amp
    return bool(threshold > 0 and len(amplitudes) > 0 and amplitudes[hit] < threshold)


@routine
def is_within(search: SearchContext, hit: int, parameters: Vector, resolutions: float) -> bool:
    """Returns whether a track passes a hit within so many of the hit's errors, in u and in v."""
    if resolutions == np.inf:
        return True
    (u, v), (variance_u, variance_v), measures_v = measurement_of(search, hit)
    chi2_u = (u - parameters[U]) ** 2 / variance_u
    chi2_v = measures_v * (v - parameters[V]) ** 2 / variance_v
    return bool(max(chi2_u, chi2_v) < resolutions**2)


@routine
def time_of(search: SearchContext, hit: int) -> float:
    """Returns a hit's time in ns, or NaN if it has none."""
    times = search.hit_index.hits.t
    return float(times[hit] if len(times) and np.isfinite(times[hit]) else np.nan)


@routine
def extend_time_range(search: SearchContext, hit: int, time_range: Vector) -> Vector:
    """Returns the earliest and the latest time of some hits, once this hit is among them.

    A hit without a time changes nothing, since NaN fails both comparisons.
    """
    t, (earliest, latest) = time_of(search, hit), time_range
    return t if t < earliest else earliest, t if t > latest else latest


@routine
def is_in_time(search: SearchContext, hit: int, time_range: Vector) -> bool:
    """Returns whether a hit can join others in this range of times, by `max_time_range`."""
    earliest, latest = extend_time_range(search, hit, time_range)
    return bool(latest - earliest <= search.cuts[0].max_time_range)
