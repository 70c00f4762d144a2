"""Drift cells: how far a track is from a wire, and how a hit tells that distance.

Wires run along v. A wire is named by its u, which is `wire_u` here.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, U, V
from trackreco.geometry.sensors.drift import DriftTable, drift_distance
from trackreco.geometry.surfaces.planes import MIN_EDGE_COSINE, Plane
from trackreco.numerics.algebra import maximum, minimum, where
from trackreco.numerics.arrays import FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray


class DriftReading(NamedTuple):
    """The distance of a track from a wire, as a hit tells it."""

    distance: Real  # [mm] It does not tell the side, and is negative if the hit is too early.
    # [mm/ns] The drift speed: the distance falls by this for each ns that the particle is later.
    # It is 0 if the hit gives the distance itself.
    speed: Real


@formula
def wire_distance(parameters: Vector, wire_u: Real) -> Real:
    """Returns the signed distance (u − wire_u) / √(1 + (du/dw)²) of a straight track from a wire.

    It is positive if the track passes on the side of higher u.
    """
    return (parameters[U] - wire_u) / np.sqrt(1 + parameters[DU] ** 2)


def passing_distances(
    planes: RecordArray[Plane], indices: IntArray, u: FloatArray, du: FloatArray, wire_u: FloatArray
) -> FloatArray:
    """Returns the signed distances from wires of tracks whose u and du are as files have them.

    On a line, u is that distance already.
    """
    return np.where(planes["is_line"][indices], u, (u - wire_u) / np.hypot(1, du))


@formula
def cell_half_span(plane: Plane, slope: Real) -> Real:
    """Returns how near to a track's u a wire must be, for a track of this du/dw to cross its cell.

    A cell is a rectangle, one pitch wide in u and one depth deep in w. Within half the depth, the
    track moves by |du/dw| depth / 2 along u, which adds to half the pitch.
    """
    return (plane.pitch + plane.depth * abs(slope)) / 2


@formula
def wire_readout_end(plane: Plane, wire_u: Real) -> Real:
    """Returns the highest v of a wire within the plane's outline, which is where it is read out.

    Only the rectangle and the polygon count, and a ring is ignored. A wire that misses the outline
    gets the lowest v at which it meets an upper edge's line, held within ±`half_size[V]`.
    """
    end = plane.half_size[V]
    for a, b, c in plane.edges:  # The edge is the line a·u + b·v = c. An upper edge has b > 0.
        # `where` evaluates both branches, so `maximum` keeps the discarded one from dividing by 0.
        end = where(
            b > MIN_EDGE_COSINE, minimum(end, (c - a * wire_u) / maximum(b, MIN_EDGE_COSINE)), end
        )
    return maximum(end, -plane.half_size[V])


@formula
def signal_propagation_time(plane: Plane, wire_u: Real, v: Real) -> Real:
    """Returns the time in ns that a signal takes along a wire, from v to the readout."""
    return (wire_readout_end(plane, wire_u) - v) / plane.signal_speed


@routine
def drift_reading(
    drift_tables: RecordArray[DriftTable],
    plane: Plane,
    wire_u: float,
    given_distance: float,
    time: float,
    parameters: Vector,
) -> DriftReading:
    """Returns the drift distance that a hit measures, for a track with these bound parameters.

    It is the hit's own `given_distance`, unless that is NaN. Then it follows from the `time`
    between the particle's passage and the hit, less the signal's time along the wire.
    """
    if not np.isnan(given_distance):
        return DriftReading(given_distance, 0.0)
    time -= signal_propagation_time(plane, wire_u, parameters[V])
    distance, speed = drift_distance(drift_tables[plane.drift_table], parameters[DU], time)
    return DriftReading(distance, speed)
