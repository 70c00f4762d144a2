"""Wire cells: how far a track is from a wire, and how a hit tells that distance."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, maximum, minimum, where
from trackreco.detector.drift import drift_distance
from trackreco.formula import formula
from trackreco.jit import Array, Record, routine


class Reading(NamedTuple):
    distance: Real
    speed: Real  # of the drift: the distance falls by this for each ns that the particle is later


@formula
def wire_distance(parameters: Vector, wire: Real) -> Real:
    """Of a straight track from the wire at u = `wire`. It is positive on the side of higher u."""
    return (parameters[0] - wire) / np.sqrt(1 + parameters[2] ** 2)


@formula
def cell_reach(plane: Record, slope: Real) -> Real:
    """A track with this du/dw crosses the cells whose wires are this near to its u."""
    return (plane.pitch + plane.depth * abs(slope)) / 2


@formula
def wire_end(plane: Record, wire: Real) -> Real:
    """The highest v of a wire, where it is read out."""
    end = plane.half[1]
    for across, along, limit in plane.edges:
        end = where(along > 1e-9, minimum(end, (limit - across * wire) / maximum(along, 1e-9)), end)
    return maximum(end, -plane.half[1])


@formula
def signal_time(plane: Record, wire: Real, v: Real) -> Real:
    return (wire_end(plane, wire) - v) / plane.signal_speed


@routine
def reading(
    relations: Array, plane: Record, wire: float, drift: float, time: float, parameters: Vector
) -> Reading:
    """A hit's own `drift` if it has one, or else from the `time` since the particle passed."""
    if not np.isnan(drift):
        return Reading(drift, 0.0)
    time -= signal_time(plane, wire, parameters[1])
    distance, speed = drift_distance(relations[plane.relation], parameters[2], time)
    return Reading(distance, speed)
