"""Says where the tracks of a detector usually come from, for the priors of the general finder.

That is the target if there is one. Otherwise it is inferred from the way in which the sensors face.
A wrong guess costs time and no tracks, since the last iterations take tracks from anywhere.
"""

import numpy as np

from trackreco.core.indices import W
from trackreco.finding.following.roads import TrackSource
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.surfaces.shapes import are_flat, middle_points
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.records import RecordArray, records

MIN_DISTANCE = 1e-9  # [mm] It keeps the direction finite for a sensor at the point itself.
# The numbers below are empirical.
# The σ of a target that is not stated, over the distance to the hit: across the beam, and along it.
UNKNOWN_TARGET_WIDTH, UNKNOWN_TARGET_LENGTH = 0.03, 0.5
MIDDLE_WEIGHT = 1e-3  # That of the detector's middle, against the normals, in placing the source.
ORIGIN_TOLERANCE = 0.1  # The origin is the source within this share of the way to the first sensor.
MIN_PARALLEL_SHARE = 0.8  # Sensors are a telescope if the mean cos² to one axis is higher.
FRONT_SHARE = 0.3  # The sensors in this share of a telescope's length say where its axis is.
MAX_MISS_PER_SPREAD = 0.8  # Arms face a point if their normals miss it by less, over their spread.
MIN_ARM_OFFSET = 0.15  # The sensors of arms are further from one line, over their half width.
MAX_ORIGIN_SLOPE = 0.3  # The origin is in front of a telescope if it is nearer to its axis.


def track_source(
    geometry: Geometry, sensors: IntArray, fixed_qop: float
) -> RecordArray[TrackSource]:
    """Returns the likeliest source for a detector with these sensors.

    If that is a beam, a second record has a target in front of the detector.
    """
    source, axis = records(TrackSource, 1), geometry.beam_axis
    source["position"], source["covariance"] = geometry.source, geometry.target_covariance
    source["down"] = (0, -1, 0) if abs(axis[1]) < abs(axis).max() else (0, 0, -1)
    source["has_field"], source["fixed_qop"], source["is_point"] = geometry.has_field, fixed_qop, 1
    if geometry.target or len(sensors) == 0:
        return source
    planes = geometry.planes[sensors]
    point, beam = _faced_point(geometry, planes), _beam_direction(geometry, planes)
    axis = axis if beam is None else beam
    source["position"] = point
    source["relative_covariance"] = UNKNOWN_TARGET_WIDTH**2 * np.eye(3)
    source["relative_covariance"] += UNKNOWN_TARGET_LENGTH**2 * np.outer(axis, axis)
    if beam is None or _are_arms_around(geometry, planes, point, beam):
        return source
    both = records(TrackSource, 2)
    both[:], both["position"] = source, [geometry.source, _point_in_front(planes, beam)]
    both[0].is_point, both[0].beam, both[0].relative_covariance = 0, beam, np.zeros((3, 3))
    return both


def _point_in_front(planes: RecordArray[Plane], beam: FloatArray) -> FloatArray:
    """Returns where a target would be in front of a telescope: at the origin, if that is there."""
    depths = planes["centre"] @ beam
    is_front = depths <= depths.min() + FRONT_SHARE * np.ptp(depths)
    front = planes["centre"][is_front].mean(axis=0)
    if depths.min() > 0 and np.linalg.norm(np.cross(front, beam)) < MAX_ORIGIN_SLOPE * depths.min():
        return np.zeros(3)
    return np.asarray(front - beam * (front @ beam - depths.min() + np.ptp(depths) / 2))


def _faced_point(geometry: Geometry, planes: RecordArray[Plane]) -> FloatArray:
    """Returns the point that is nearest to the normals of the flat sensors.

    Where they do not fix it, it is the middle of the detector. The origin is taken if it is near.
    """
    is_flat = are_flat(planes)
    normals = planes["axes"][:, W] * is_flat[:, None]
    across = np.eye(3) - (1 - MIDDLE_WEIGHT) * normals[:, :, None] * normals[:, None]
    point = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, planes["centre"]))
    nearest = np.linalg.norm(middle_points(planes) - point, axis=1).min()
    is_near = np.linalg.norm(point - geometry.source) < ORIGIN_TOLERANCE * nearest
    return geometry.source if is_near else np.asarray(point)


def _beam_direction(geometry: Geometry, planes: RecordArray[Plane]) -> FloatArray | None:
    """Returns the direction in which tracks cross a telescope of planes or wires, or else None."""
    if geometry.arrival_direction is not None or geometry.measures_on_cylinders:
        return geometry.arrival_direction
    normals = planes["axes"][:, W]
    shares, axes = np.linalg.eigh(normals.T @ normals / len(normals))
    if shares[-1] < MIN_PARALLEL_SHARE or not geometry.has_lines:
        return None
    axis, depths = axes[:, -1], planes["centre"] @ axes[:, -1]
    if geometry.beam:
        sense = axis @ geometry.beam_axis
    elif depths.min() * depths.max() > 0:  # Tracks then run away from the origin.
        sense = depths[0]
    else:
        sense = depths[planes["id"].argmax()] - depths[planes["id"].argmin()]
    return np.asarray(axis * np.copysign(1.0, sense))


def _are_arms_around(
    geometry: Geometry, planes: RecordArray[Plane], point: FloatArray, beam: FloatArray
) -> bool:
    """Returns whether the sensors face a point from several sides, and tracks cannot pass it.

    Arms before and behind the point are one spectrometer if there is a magnet between them.
    """
    offsets, normals = planes["centre"] - point, planes["axes"][:, W]
    if (offsets @ beam).min() <= 0 and (geometry.field(point).any() or not geometry.stack):
        return False
    off_axis = np.linalg.norm(np.cross(offsets - offsets.mean(axis=0), beam), axis=1).mean()
    if off_axis < MIN_ARM_OFFSET * np.median(planes["half_size"]):
        return False  # They stand in one line, however they lean.
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(MIN_DISTANCE)
    missed = np.linalg.norm(np.cross(directions, normals), axis=1).mean()
    spread = np.linalg.norm(np.cross(normals, beam), axis=1).mean()
    return bool(missed < MAX_MISS_PER_SPREAD * spread)
