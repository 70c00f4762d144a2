"""Recognises a stack or a telescope, which particles cross in one direction.

A stack is a detector of nearly parallel planes, as at a fixed target. Those of its planes that lie
side by side at nearly one depth form a station. A telescope is any set of sensors, however tilted,
that stand in one line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trackreco.core.indices import W, Z
from trackreco.geometry.layers.overlaps import count_without_overlap
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.algebra import curvilinear_axes
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.records import RecordArray

MIN_SHARE_IN_LINE = 0.75  # The axis of a telescope crosses at least this share of its sensors.
MIN_STACK_COSINE = 0.75  # The least cosine between a plane's normal and the axis of its stack.
MIN_BEAM_COSINE = 0.1  # The least cosine between the beam and the axis of a stack.
MAX_ARM_COSINE = 0.995  # Planes that lean less to that axis are parallel, and are no two arms.
MAX_STATION_DEPTH = 0.02  # The planes of a station differ in z by at most this share of the stack.
MAX_STATION_OVERLAP = 0.3  # They cover at most this share of each other.
DEPTH_ROUNDING = 1e-6  # [mm] Positions along an axis that differ by less are the same.
TRIAL_GROWTH = 8  # Each try at a station takes so many times the planes of the one before.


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
        order = np.argsort(self.station_of, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.station_of))[:-1])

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
    # Two arms far to either side of the beam look like one stack across it.
    is_across = beam is not None and abs(beam @ axis) < MIN_BEAM_COSINE * np.linalg.norm(beam)
    if is_across and min_cosine < MAX_ARM_COSINE:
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
    z, coordinates = planes["centre"][:, Z], planes["coordinates"]
    order, max_depth = np.argsort(z.round(6), kind="stable"), MAX_STATION_DEPTH * np.ptp(z)
    sizes, start = list[int](), 0
    while start < len(order):
        # Ever more planes are tried, so that the time goes as the size of the station.
        size = tried = 1
        while size == tried:
            tried *= TRIAL_GROWTH
            trial = order[start : start + tried]
            fits = (coordinates[trial] == coordinates[trial[0]]) & (
                z[trial] - z[trial[0]] <= max_depth
            )
            size = len(trial) if fits.all() else int(fits.argmin())
            if size > 1:
                size = count_without_overlap(planes[trial[:size]], MAX_STATION_OVERLAP)
        sizes.append(size)
        start += size
    station_of = np.zeros(len(planes), np.int64)
    station_of[order] = np.repeat(np.arange(len(sizes)), sizes)
    return station_of
