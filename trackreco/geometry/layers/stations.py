"""Recognises a stack or a telescope, which particles cross in one direction.

A stack is a detector of nearly parallel planes, as at a fixed target. Those of its planes that lie
side by side at nearly one depth form a station. A telescope is any set of sensors, however tilted,
that stand in one line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trackreco.core.indices import W, Z
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, plane_corners
from trackreco.numerics.algebra import curvilinear_axes
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.records import RecordArray

MIN_SHARE_IN_LINE = 0.75  # The axis of a telescope crosses at least this share of its sensors.
MIN_STACK_COSINE = 0.75  # The least cosine between a plane's normal and the axis of its stack.
MAX_STATION_DEPTH = 0.02  # The planes of a station differ in z by at most this share of the stack.
MAX_STATION_OVERLAP = 0.3  # They cover at most this share of each other.
DEPTH_ROUNDING = 1e-6  # [mm] Positions along an axis that differ by less are the same.


@dataclass(frozen=True)
class Stack:
    """A stack of stations. Its own frame has z along its axis, the way that particles travel."""

    centre: FloatArray  # [mm] The origin of that frame, which is the mean centre of the sensors.
    axes: FloatArray  # Its rows are the x, y and z axes of that frame.
    planes: RecordArray[Plane]  # The detector's planes, with their centres and axes in that frame.
    station_of: IntArray  # The station of each plane. Stations count up along z.

    @cached_property
    def station_planes(self) -> list[IntArray]:
        """Returns the indices of the planes of each station."""
        return [np.flatnonzero(self.station_of == k) for k in range(self.station_of.max() + 1)]

    @cached_property
    def z(self) -> FloatArray:
        """Returns the mean z of the planes of each station, in the stack's frame."""
        return np.array([self.planes["centre"][planes, Z].mean() for planes in self.station_planes])

    @cached_property
    def coordinates(self) -> IntArray:
        """Returns how many coordinates each station measures, which is 0 if it is passive."""
        return np.array([self.planes["coordinates"][planes[0]] for planes in self.station_planes])

    @cached_property
    def ids_decrease(self) -> bool:
        """Returns whether particles meet the sensors from the highest id to the lowest."""
        ids = [
            self.planes["id"][self.station_planes[k]].min()
            for k in np.flatnonzero(self.coordinates)
        ]
        return bool((np.diff(ids) < 0).all())

    def to_local(self, points: FloatArray) -> FloatArray:
        """Converts points of shape (..., 3) from the global frame to the stack's."""
        return np.array((points - self.centre) @ self.axes.T)

    def to_global(self, points: FloatArray) -> FloatArray:
        """Converts points of shape (..., 3) from the stack's frame to the global one."""
        return np.array(points @ self.axes + self.centre)


def find_stack(
    planes: RecordArray[Plane], target: FloatArray | None, beam: FloatArray | None
) -> Stack | None:
    """Returns the stack that the planes form, or None if they form none.

    Its axis is the mean normal of the sensors. There is no stack if a plane is too steep to that,
    or if particles start among the sensors and no `beam` says which way they go. `target` is the
    target's centre.
    """
    sensors = planes[planes["coordinates"] > 0]
    if len(sensors) < 2 or (sensors["kind"] == SensorKind.ORIGIN).any():
        return None
    normals = sensors["axes"][:, W]
    axis = np.sign(normals @ normals[0]) @ normals
    axis /= np.linalg.norm(axis)
    depths = sensors["centre"] @ axis
    min_cosine = np.abs(planes["axes"][:, W] @ axis).min()
    if min_cosine < MIN_STACK_COSINE or np.ptp(depths) < DEPTH_ROUNDING:
        return None
    if beam is None and target is not None and depths.min() < target @ axis < depths.max():
        return None
    axes = curvilinear_axes(axis * _travel_sign(sensors, axis, target, beam))
    centre = sensors["centre"].mean(axis=0)
    local = planes.copy()
    local["centre"], local["axes"] = (planes["centre"] - centre) @ axes.T, planes["axes"] @ axes.T
    return Stack(centre, axes, local, _assign_stations(local))


def find_telescope_axis(planes: RecordArray[Plane], beam: FloatArray | None) -> FloatArray | None:
    """Returns the unit direction in which particles cross a telescope, or None if it is not one.

    The line goes through the mean centre of the sensors. It follows the `beam`, or else the
    principal axis of their centres.
    """
    sensors = planes[planes["coordinates"] > 0]
    to_mean = sensors["centre"].mean(axis=0) - sensors["centre"]
    if beam is None:
        axis = np.linalg.eigh(to_mean.T @ to_mean)[1][:, -1]
    else:
        axis = beam / np.linalg.norm(beam)
    # The line, in the frame of each sensor.
    start, direction = np.einsum("nij,nj->ni", sensors["axes"], to_mean), sensors["axes"] @ axis
    with np.errstate(all="ignore"):
        intersections = (start - direction * start[:, W:] / direction[:, W:])[:, :W]
    is_crossed = (np.abs(intersections) <= sensors["half_size"]).all(axis=1)
    if is_crossed.mean() < MIN_SHARE_IN_LINE or np.ptp(to_mean @ axis) < DEPTH_ROUNDING:
        return None
    return np.array(axis * _travel_sign(sensors, axis, None, beam))


def _travel_sign(
    sensors: RecordArray[Plane],
    axis: FloatArray,
    target: FloatArray | None,
    beam: FloatArray | None,
) -> float:
    """Returns +1 if particles travel along the axis, and −1 if they travel against it.

    They go along the beam; or else away from the target; or else away from the origin, if that is
    outside the sensors; or else towards higher ids.
    """
    depths = sensors["centre"] @ axis
    if beam is not None:
        forward = beam @ axis
    elif target is not None:
        forward = depths.mean() - target @ axis
    elif depths.min() > DEPTH_ROUNDING or depths.max() < -DEPTH_ROUNDING:
        forward = depths.mean()
    else:  # It is the covariance of the depth with the rank of the id.
        forward = (depths - depths.mean()) @ np.argsort(np.argsort(sensors["id"]))
    return -1.0 if forward < 0 else 1.0


def _assign_stations(planes: RecordArray[Plane]) -> IntArray:
    """Returns the station of each plane, given the planes in the stack's frame.

    In the order of z, a plane joins the present station if it measures as many coordinates as that
    does, lies near it in z, and hardly overlaps its planes. Otherwise it starts the next one.
    """
    z, points = planes["centre"][:, Z], plane_corners(planes)
    order, max_depth = np.argsort(z.round(6), kind="stable"), MAX_STATION_DEPTH * np.ptp(z)
    station_of, station, first_rank = np.zeros(len(planes), np.int64), 0, 0
    for rank in range(1, len(order)):
        plane, in_station = int(order[rank]), order[first_rank:rank]
        is_alike = planes["coordinates"][plane] == planes["coordinates"][in_station[0]]
        is_near = z[plane] - z[in_station[0]] <= max_depth
        if not (
            is_alike
            and is_near
            and _max_overlap(planes[plane], points[in_station]) <= MAX_STATION_OVERLAP
        ):
            station, first_rank = station + 1, rank
        station_of[plane] = station
    return station_of


def _max_overlap(plane: Plane, other_corners: FloatArray) -> float:
    """Returns the largest overlap of a plane with any of some others, as a share of the smaller.

    Each of the others counts as the bounding box of its corners in this plane's u and v.
    """
    local = (other_corners - plane.centre) @ plane.axes[:W].T
    low, high = local.min(axis=1), local.max(axis=1)
    shared = (
        (np.minimum(high, plane.half_size) - np.maximum(low, -plane.half_size)).clip(0).prod(axis=1)
    )
    return float((shared / np.minimum((high - low).prod(axis=1), 4 * plane.half_size.prod())).max())
