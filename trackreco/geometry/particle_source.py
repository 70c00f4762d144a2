"""Infers what a geometry file need not say: where particles come from, and in which direction."""

import numpy as np

from trackreco.core.indices import Z
from trackreco.geometry.layers.stations import (
    DEPTH_ROUNDING,
    Stack,
    find_telescope_axis,
)
from trackreco.geometry.sections import TargetEntry
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.algebra import curvilinear_axes
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import RecordArray


def find_arrival_direction(
    planes: RecordArray[Plane], stack: Stack | None, beam: FloatArray | None
) -> FloatArray | None:
    """Returns the unit direction along a stack or a telescope, or None if the planes form none."""
    if not stack:
        return find_telescope_axis(planes, beam)
    outermost = (stack.station_planes[k] for k in np.flatnonzero(stack.coordinates)[[0, -1]])
    first, last = (planes["centre"][station].mean(axis=0) for station in outermost)
    direction = last - first if beam is None else beam
    return np.array(direction / np.linalg.norm(direction))


def find_source(
    planes: RecordArray[Plane], stack: Stack | None, direction: FloatArray
) -> FloatArray:
    """Returns the point from which particles arrive at a stack or a telescope, in this direction.

    That is the origin if it lies before the detector, and else the point half the detector's
    length before its first plane.
    """
    if stack is None:
        centres = planes["centre"][planes["radius"] == 0]
        depths = centres @ direction
        if depths.min() > DEPTH_ROUNDING:
            return np.zeros(3)
        first, last = centres[[depths.argmin(), depths.argmax()]]
        return np.array(first - (last - first) / 2)
    if stack.to_local(np.zeros(3))[Z] < stack.z[0] - DEPTH_ROUNDING:
        return np.zeros(3)
    first, last = (stack.planes["centre"][stack.station_planes[k]].mean(axis=0) for k in (0, -1))
    return stack.to_global(first - (last - first) / 2)


def target_errors(target: TargetEntry, beam_axis: FloatArray) -> FloatArray:
    """Returns three rows, which are one σ of a target along each of its principal axes.

    The covariance is that of the spot plus that of the cylinder, which has σ = radius/2 across the
    beam and length/√12 along it.
    """
    cylinder = np.array([target.radius / 2, target.radius / 2, target.length / np.sqrt(12)])
    axes = curvilinear_axes(beam_axis)
    covariance = np.diag(target.sigma) ** 2 + axes.T * cylinder**2 @ axes
    variances, principal_axes = np.linalg.eigh(covariance)
    return np.array(np.sqrt(variances.clip(0))[:, None] * principal_axes.T)
