"""Detectors whose strips or wires all run one way, and so see tracks in one projection.

Nothing measures a track's position or slope along that axis. The fit holds the track in a plane
across the axis, and what depends on the two has an infinite variance. In a field along the axis,
q/p is then that of the projected momentum.
"""

import numpy as np

from trackreco.core.indices import DU, DV, PARAMETER_NAMES, QOP, U
from trackreco.event_model.hit_frames import sensor_frames
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.arrays import BoolArray, FloatArray

# [rad] Directions that differ by less are parallel. That leaves room for the rotations that an
# alignment finds, and is far below any stereo angle.
MAX_SKEW = 2e-3
MAX_CROSS_FIELD = 0.1  # The most that the field across the axis may be of that along it.
FIELD_SAMPLES = 5  # On the way from each sensor to the middle of them all.


def unmeasured_axis(geometry: Geometry) -> FloatArray | None:
    """Returns the unit vector along all strips and wires, or None if tracks are seen in space.

    It is None too in a field across them, where the unmeasured slope would bend the projection.
    """
    planes = geometry.planes
    sensors = np.flatnonzero(planes["coordinates"])
    if not len(sensors) or (planes["coordinates"] > 1).any() or geometry.has(SensorKind.ORIGIN):
        return None
    # Each sensor is looked at near both its edges, because strips may fan out.
    edges = np.outer([-0.5, 0.5], planes["half_size"][sensors, U]).ravel()
    frames = sensor_frames(geometry, np.tile(sensors, 2), edges, np.zeros(len(edges)))
    axis = frames.v_axis[0]
    if np.linalg.norm(np.cross(frames.v_axis, axis), axis=1).max() > MAX_SKEW:
        return None
    points = np.linspace(frames.position, frames.position.mean(axis=0), FIELD_SAMPLES)
    b_field = geometry.field(points.reshape(-1, 3))
    across = np.linalg.norm(np.cross(b_field, axis), axis=1).sum()
    return None if across > MAX_CROSS_FIELD * np.abs(b_field @ axis).sum() else np.array(axis)


def depends_on(directions: FloatArray, axis: FloatArray) -> BoolArray:
    """Returns whether the coordinate along each unit vector depends on that along `axis`."""
    return np.array(np.abs(directions @ axis) > MAX_SKEW)


def measured_parameters(geometry: Geometry) -> tuple[str, ...]:
    """Returns the names of the track parameters that a fit measures on a sensor."""
    names = PARAMETER_NAMES[: geometry.measurable_parameters]
    if geometry.derived(unmeasured_axis) is None:
        return names
    return tuple(name for name in names if name not in ("v", "dv"))


def as_fitted(true: FloatArray, geometry: Geometry) -> FloatArray:
    """Returns rows of true parameters on sensors, with q/p as the fit means it."""
    if geometry.derived(unmeasured_axis) is None:
        return true
    projected = true.copy()
    projected[:, QOP] *= np.sqrt(1 + true[:, DV] ** 2 / (1 + true[:, DU] ** 2))
    return projected
