"""Recognises a stack: near-parallel planes, grouped into stations along one axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trackreco.algebra import axes_normal_to
from trackreco.detector.planes import corners
from trackreco.detector.sensors import Kind
from trackreco.jit import Array, Record

IN_LINE = 0.75  # the share of a telescope's sensors that its axis crosses
LEAST_COSINE = 0.75  # between a plane's normal and the axis
STATION_DEPTH = 0.02  # the planes of a station differ in z by less than this share of the stack
MOST_OVERLAP = 0.3  # and cover no more than this share of each other


@dataclass(frozen=True)
class Stack:
    """Its own frame has z along the axis, in the direction in which particles travel."""

    centre: Array
    axes: Array
    planes: Array  # the detector's planes, in this frame
    station_of: Array  # for each plane

    @cached_property
    def members(self) -> list[Array]:
        """The planes of each station."""
        return [np.flatnonzero(self.station_of == k) for k in range(self.station_of.max() + 1)]

    @cached_property
    def z(self) -> Array:
        return np.array([self.planes["centre"][planes, 2].mean() for planes in self.members])

    @cached_property
    def coordinates(self) -> Array:
        """How many coordinates each station measures: 0 if it is passive."""
        return np.array([self.planes["coordinates"][planes[0]] for planes in self.members])

    @cached_property
    def ids_fall(self) -> bool:
        """Whether particles meet the sensors from the highest id to the lowest."""
        ids = [self.planes["id"][self.members[k]].min() for k in np.flatnonzero(self.coordinates)]
        return bool((np.diff(ids) < 0).all())

    def to_local(self, points: Array) -> Array:
        return np.array((points - self.centre) @ self.axes.T)

    def to_global(self, points: Array) -> Array:
        return np.array(points @ self.axes + self.centre)


def find_stack(planes: Array, target: Array | None, beam: Array | None) -> Stack | None:
    """The stack that the planes form, if they do, and particles cross it in one direction."""
    sensors = planes[planes["coordinates"] > 0]
    if len(sensors) < 2 or (sensors["kind"] == Kind.ORIGIN).any():
        return None
    normals = sensors["axes"][:, 2]
    axis = np.sign(normals @ normals[0]) @ normals
    axis /= np.linalg.norm(axis)
    depths = sensors["centre"] @ axis
    if np.abs(planes["axes"][:, 2] @ axis).min() < LEAST_COSINE or np.ptp(depths) < 1e-6:
        return None
    if beam is None and target is not None and depths.min() < target @ axis < depths.max():
        return None
    axes = axes_normal_to(axis * _direction(sensors, axis, target, beam))
    centre = sensors["centre"].mean(axis=0)
    local = planes.copy()
    local["centre"], local["axes"] = (planes["centre"] - centre) @ axes.T, planes["axes"] @ axes.T
    return Stack(centre, axes, local, _stations(local))


def find_line(planes: Array, beam: Array | None) -> Array | None:
    """The direction in which particles cross a telescope, if its sensors stand in one line."""
    sensors = planes[planes["coordinates"] > 0]
    ways = sensors["centre"].mean(axis=0) - sensors["centre"]
    axis = np.linalg.eigh(ways.T @ ways)[1][:, -1] if beam is None else beam / np.linalg.norm(beam)
    start, along = np.einsum("nij,nj->ni", sensors["axes"], ways), sensors["axes"] @ axis
    with np.errstate(all="ignore"):
        spots = (start - along * start[:, 2:] / along[:, 2:])[:, :2]
    is_crossed = (np.abs(spots) <= sensors["half"]).all(axis=1)
    if is_crossed.mean() < IN_LINE or np.ptp(ways @ axis) < 1e-6:
        return None
    return np.array(axis * _direction(sensors, axis, None, beam))


def _direction(sensors: Array, axis: Array, target: Array | None, beam: Array | None) -> float:
    """Along the beam, or away from the target, or away from the origin, or towards higher ids."""
    depths = sensors["centre"] @ axis
    if beam is not None:
        forward = beam @ axis
    elif target is not None:
        forward = depths.mean() - target @ axis
    elif depths.min() > 1e-6 or depths.max() < -1e-6:
        forward = depths.mean()
    else:
        forward = (depths - depths.mean()) @ np.argsort(np.argsort(sensors["id"]))
    return -1.0 if forward < 0 else 1.0


def _stations(planes: Array) -> Array:
    z, points = planes["centre"][:, 2], corners(planes)
    order, depth = np.argsort(z.round(6), kind="stable"), STATION_DEPTH * np.ptp(z)
    station_of, station, start = np.zeros(len(planes), np.int64), 0, 0
    for rank, plane in enumerate(order[1:], 1):
        others = order[start:rank]
        alike = planes["coordinates"][plane] == planes["coordinates"][others[0]]
        near = z[plane] - z[others[0]] <= depth
        if not (alike and near and _overlap(planes[plane], points[others]) <= MOST_OVERLAP):
            station, start = station + 1, rank
        station_of[plane] = station
    return station_of


def _overlap(plane: Record, others: Array) -> float:
    """The most that a plane and the box around another have in common, over the smaller area."""
    local = (others - plane.centre) @ plane.axes[:2].T
    low, high = local.min(axis=1), local.max(axis=1)
    shared = (np.minimum(high, plane.half) - np.maximum(low, -plane.half)).clip(0).prod(axis=1)
    return float((shared / np.minimum((high - low).prod(axis=1), 4 * plane.half.prod())).max())
