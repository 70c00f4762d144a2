"""Planes as kernels take them: their frame, their bounds, their material and their sensor.

A plane has the axes u and v, and the normal w = u × v. Its bounds are what a rectangle, a ring and
a convex polygon have in common. `plane_entries.py` makes planes from a geometry file. A cylinder is
a plane that is bent round its frame's w axis, as `cylinders.py` explains. A wire that is
given by its ends is a narrow plane that turns to face each track, as `lines.py` explains.
"""

from functools import reduce
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.materials import BUILT_IN_MATERIALS, MaterialConstants
from trackreco.geometry.surfaces.polygons import polygon_edges
from trackreco.numerics.algebra import maximum
from trackreco.numerics.arrays import FloatArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.records import (
    Flag,
    Int32,
    Matrix3,
    Record,
    RecordArray,
    Vector2,
    Vector3,
    records,
    stored,
)

MAX_CORNERS = 4  # The most corners that the outline of a plane may have.
NO_ID = -1  # The `id` of a passive plane that has been given none.
NO_DRIFT_TABLE = -1  # The `drift_table` of a plane that has none.
# The signs of u and v at a rectangle's corners.
CORNER_SIGNS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
INNER_RADIUS, OUTER_RADIUS = range(2)  # The elements of `Plane.ring_radii`.
EDGE_NORMAL, EDGE_DISTANCE = slice(0, 2), 2  # The parts (a, b) and c of a row of `Plane.edges`.
MIN_EDGE_COSINE = 1e-9  # An edge whose normal has less along a strip or a wire does not end it.


class LocalFrame(Protocol):
    """Anything that has a frame of its own, such as a plane, a surface or a track state."""

    @property
    def centre(self) -> Vector:
        """Returns the origin of the frame, in mm."""

    @property
    def axes(self) -> Matrix:
        """Returns the matrix whose rows are the unit vectors u, v and w."""


class Frames(NamedTuple):
    """Many frames, with a row for each."""

    centre: FloatArray  # [mm] Its origin.
    axes: FloatArray  # Its rows are the unit vectors u, v and w.


class Plane(Record):
    """One plane of the detector: a sensor, a sheet of passive material, or a face of a volume."""

    centre: Vector3  # [mm] The origin of its frame.
    axes: Matrix3  # Its rows are the unit vectors u, v and w.
    radius: float  # [mm] That of a cylinder, or 0 if it is flat.
    is_line: Flag  # Whether it is a single wire, whose half width is the radius of its cell.
    half_size: Vector2  # [mm] The half widths along u and v of the rectangle that bounds it.
    ring_centre: Vector2  # [mm] The (u, v) of the ring's centre, which is not zero for a tile.
    ring_radii: Vector2  # [mm] Only what lies between these radii exists. −∞ and ∞ set no limit.
    thickness: float  # [mm] The thickness of its material.
    material: MaterialConstants  # What it is made of.
    sigma: Vector2  # [mm] The errors of a hit's u and v.
    sigma_t: float  # [ns] The error of a hit's time, or 0 if it measures none.
    stereo: float  # [rad] The strips on the two sides of a double strip are at ± this angle to v.
    fan_focus: Vector2  # [mm] The (u, v) at which strips that fan out would meet.
    fan_radius: float  # [mm] The distance from there at which their hits' u is an arc, or 0.
    id: int  # The number by which hits and users name it, or NO_ID.
    kind: Int32  # Its `SensorKind`.
    coordinates: Int32  # How many of u and v it gives to a fit.
    # Only what has a·u + b·v ≤ c exists, for each row (a, b, c). An unused row has c = ∞.
    edges: Annotated[Matrix, stored(MAX_CORNERS, 3)]
    pitch: float  # [mm] The distance between its wires or its double-ended strips.
    depth: float  # [mm] The extent along w of a wire's cell, or of what an origin sensor sees.
    offset: float  # [mm] The u of one of its wires.
    drift_table: int  # Its index in `Detector.drift_tables`, or NO_DRIFT_TABLE.
    # An amplitude A in GeV has the variance c₀ + c₁ A + c₂ A². All are 0 if it measures none.
    # A calorimeter has c₀ = 0, and any other sensor has c₁ = c₂ = 0. So c₀ > 0 tells that a plane
    # measures the energy which a particle deposits in crossing it.
    amp_variance: Vector3
    # Whether a calorimeter's energies include all losses since the first sensor.
    energy_is_corrected: Flag
    stays_thin: Flag  # Whether it is a thin scatterer however thick it is.
    # [mm] If it has no material, the depth along w of the unbroken medium around.
    medium_depth: float
    signal_speed: float  # [mm/ns] The speed along a strip or a wire, or ∞ if that takes no time.
    time_offset: float  # [ns] Its times are late by this much.
    extra_length: float  # [mm] A double-ended strip is this much longer at its end of high v.


def blank_planes(count: int) -> RecordArray[Plane]:
    """Returns passive planes without material, which have yet to be given a place and a size."""
    planes = records(Plane, count)
    planes["ring_radii"], planes["edges"][..., EDGE_DISTANCE] = (-np.inf, np.inf), np.inf
    planes["id"], planes["drift_table"], planes["signal_speed"] = NO_ID, NO_DRIFT_TABLE, np.inf
    planes["material"] = BUILT_IN_MATERIALS["vacuum"].constants()
    return planes


def set_outline(plane: RecordArray[Plane], points: FloatArray) -> None:
    """Bounds the one plane of an array by the convex polygon with these corners (u, v)."""
    plane["half_size"] = np.abs(points).max(axis=0)
    plane["edges"][0, : len(points)] = polygon_edges(points)


def plane_corners(planes: RecordArray[Plane]) -> FloatArray:
    """Returns the global corners of the rectangle around each plane, with shape (planes, 4, 3).

    If any is a cylinder or a line, each has eight: those of the box around it, or its four twice.
    """
    offsets = (CORNER_SIGNS * planes["half_size"][:, None]) @ planes["axes"][:, :W]
    if (is_cylinder := planes["radius"] > 0).any():
        offsets, cylinders = np.tile(offsets, (1, 2, 1)), planes[is_cylinder]
        half_sizes = np.c_[cylinders["radius"], cylinders["radius"], cylinders["half_size"][:, V]]
        signs = np.c_[np.tile(CORNER_SIGNS, (2, 1)), np.repeat([-1, 1], len(CORNER_SIGNS))]
        offsets[is_cylinder] = (signs * half_sizes[:, None]) @ cylinders["axes"]
    if (is_line := planes["is_line"] != 0).any():
        offsets, lines = offsets[:, np.arange(8) % offsets.shape[1]], planes[is_line]
        across = lines["axes"][:, W] * lines["half_size"][:, [U]]
        offsets[is_line] += np.repeat([-1, 1], len(CORNER_SIGNS))[:, None] * across[:, None]
    return np.array(planes["centre"][:, None] + offsets)


@formula
def to_local(frame: LocalFrame, point: Vector) -> Vector:
    """Returns the coordinates (u, v, w) of a global point."""
    return frame.axes @ (point - frame.centre)


@formula
def to_global(frame: LocalFrame, u: Real, v: Real) -> Vector:
    """Returns the global position of the point (u, v) on a plane."""
    return frame.centre + frame.axes[U] * u + frame.axes[V] * v


@formula
def distance_outside_bounds(plane: Plane, u: Real, v: Real) -> Real:
    """Returns about how far the point (u, v) lies outside a plane's bounds, or less than 0 inside.

    It is the largest signed distance from any one bound, and so is too small beyond a corner.
    """
    radius = np.sqrt((u - plane.ring_centre[U]) ** 2 + (v - plane.ring_centre[V]) ** 2)
    beyond = [abs(u) - plane.half_size[U], abs(v) - plane.half_size[V]]
    beyond += [plane.ring_radii[INNER_RADIUS] - radius, radius - plane.ring_radii[OUTER_RADIUS]]
    return reduce(maximum, beyond + [a * u + b * v - c for a, b, c in plane.edges])


@formula
def contains(plane: Plane, u: Real, v: Real) -> bool:
    """Returns whether the point (u, v) lies within a plane's bounds, or on them."""
    inside: bool = distance_outside_bounds(plane, u, v) <= 0
    return inside


class MeasuresAmplitude(Protocol):
    """A plane or a track state, either of which knows the resolution of an amplitude."""

    @property
    def amp_variance(self) -> Vector:
        """Returns the coefficients of the variance as a polynomial in the amplitude."""


@formula
def amplitude_variance(sensor: MeasuresAmplitude, amp: Real) -> Real:
    """Returns the variance in GeV² with which a sensor measures this amplitude in GeV."""
    return sensor.amp_variance[0] + amp * (sensor.amp_variance[1] + amp * sensor.amp_variance[2])
