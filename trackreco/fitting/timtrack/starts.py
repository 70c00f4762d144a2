"""The time at which the tracks of a collision left the target, from their own fits."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.events import MOMENTUM, POSITION, Collection, grouped
from trackreco.fitting.collisions import read_collisions
from trackreco.jit import Array
from trackreco.kalman.extensions import sandwiched, unit_rows

OUTLIER = 3.5  # σ
# A cell reports its earliest signal, so drift times run early. Averaging does not remove that.
DRIFT_BIAS = 0.15  # of one track's error
TIMES = "t", "slowness"


def common_starts(tracks: Collection, geometry: Geometry) -> Array:
    """For each track, the mean of the others in its collision, and its variance; or two NaN."""
    chord = tracks.matrix(POSITION) - geometry.source
    length, ahead = (
        np.linalg.norm(chord, axis=1),
        (chord * unit_rows(tracks.matrix(MOMENTUM))).sum(1),
    )
    rows = np.c_[np.ones(len(tracks)), (ahead - 4 * length) / 3]  # back along an arc
    with np.errstate(all="ignore"):
        t = (rows * tracks.matrix(TIMES)).sum(axis=1)
        variance = sandwiched(rows[:, None], tracks.covariances(TIMES))[:, 0, 0]
        is_known = np.isfinite(t) & (variance > 0) & (variance < np.inf)
        collisions = read_collisions(tracks)
        own, count = collisions.of_track, len(collisions.entry)
        mean, spread = _medians(t[is_known], own[is_known], count)[own], np.zeros(len(t))
        for _ in range(3):
            is_near = is_known & ((t - mean) ** 2 < OUTLIER**2 * (variance + spread))
            weight, shift = np.where(is_near, 1 / variance, 0), np.where(is_near, t - mean, 0)
            total, moment = (np.bincount(own, x, count)[own] for x in (weight, weight * shift))
            has_others = np.bincount(own, is_near, count)[own] > is_near
            others = mean + (moment - weight * shift) / (total - weight), 1 / (total - weight)
            mean, spread = mean + moment / total, 1 / total
        if geometry.has(Kind.WIRE):
            typical = np.bincount(own, is_near, count)[own] / total
            others = others[0], others[1] + DRIFT_BIAS**2 * typical
    return np.where(has_others, others, np.nan)


def _medians(values: Array, owners: Array, count: int) -> Array:
    offsets = grouped(owners, count)
    ordered = np.append(values[np.lexsort((values, owners))], np.nan)
    return np.array(ordered[(offsets[:-1] + offsets[1:]) // 2])
