"""Estimates when the tracks of a collision left the target, from their own fits with time.

Each track is followed back to the target, which gives its own start time. Those of one collision
are averaged with their weights, starting from the median and leaving outliers out. A track is then
given the mean of the others, so that its own hits do not count twice.
"""

import numpy as np

from trackreco.event_model.collisions import read_collisions
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.kalman.constrained_updates import transform_covariances
from trackreco.numerics.arrays import Array, FloatArray, IntArray, unit_vectors
from trackreco.numerics.jagged import offsets_from_parents

OUTLIER_CUT = 3.5  # [σ] A track whose start is further from the mean is left out of it.
OUTLIER_ITERATIONS = 3  # So many times the outliers are chosen and the mean is taken.
# A cell reports its earliest signal, so drift times run early. Averaging does not remove that, and
# so this fraction of one track's error is added in quadrature to the error of the mean.
DRIFT_BIAS = 0.15
TIME_COLUMNS = "t", "slowness"  # The columns of `track` that the start time depends on.


def common_start_times(tracks: Collection, geometry: Geometry) -> FloatArray:
    """Returns, for each track, the mean start time of the others in its collision.

    The first row holds that time in ns, and the second its variance. Both are NaN for a track that
    has no others, or none but outliers.
    """
    collisions = read_collisions(tracks)
    collision, collision_count = collisions.of_track, len(collisions.entry)

    def collision_sum(values: Array) -> FloatArray:
        """Returns, for each track, the sum of the values over all tracks of its collision."""
        return np.asarray(np.bincount(collision, values, collision_count)[collision], float)

    with np.errstate(all="ignore"):
        t0, variance = _own_start_times(tracks, geometry)
        is_known = np.isfinite(t0) & (variance > 0) & (variance < np.inf)
        mean = _medians(t0[is_known], collision[is_known], collision_count)[collision]
        mean_variance: FloatArray = np.zeros(len(t0))
        for _ in range(OUTLIER_ITERATIONS):
            is_inlier = is_known & ((t0 - mean) ** 2 < OUTLIER_CUT**2 * (variance + mean_variance))
            weight = np.where(is_inlier, 1 / variance, 0)
            residual = np.where(is_inlier, t0 - mean, 0)
            total_weight, weighted_sum = collision_sum(weight), collision_sum(weight * residual)
            others_mean = mean + (weighted_sum - weight * residual) / (total_weight - weight)
            others_variance = 1 / (total_weight - weight)
            mean, mean_variance = mean + weighted_sum / total_weight, 1 / total_weight
        inlier_count = collision_sum(is_inlier)
        if geometry.has_trait(DRIFTS):
            typical_variance = inlier_count / total_weight
            others_variance = others_variance + DRIFT_BIAS**2 * typical_variance
    has_others = inlier_count > np.where(is_inlier, 1, 0)
    return np.where(has_others, (others_mean, others_variance), np.nan)


def _own_start_times(tracks: Collection, geometry: Geometry) -> tuple[FloatArray, FloatArray]:
    """Returns t − s·S for each track and its variance, for the slowness S and the path s to it.

    The path from the target is an arc. If its chord has the length L, and the angle α to the track,
    then s ≈ L (1 + α²/6) ≈ (4 L − L cos α)/3.
    """
    chord = tracks.matrix(POSITION) - geometry.source
    chord_length = np.linalg.norm(chord, axis=1)
    along_track = (chord * unit_vectors(tracks.matrix(MOMENTUM))).sum(1)
    minus_path = (along_track - 4 * chord_length) / 3  # `along_track` is L cos α.
    jacobian = np.c_[np.ones(len(tracks)), minus_path]  # The derivatives by t and S.
    t0 = (jacobian * tracks.matrix(TIME_COLUMNS)).sum(axis=1)
    return t0, transform_covariances(jacobian[:, None], tracks.covariances(TIME_COLUMNS))[:, 0, 0]


def _medians(values: FloatArray, groups: IntArray, group_count: int) -> FloatArray:
    """Returns the upper median of each group. That of an empty group means nothing."""
    offsets = offsets_from_parents(groups, group_count)
    # The NaN gives empty groups at the end something to point to.
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    return np.array(ordered[(offsets[:-1] + offsets[1:]) // 2])
