"""A particle at a vertex, to first order: by how much it misses, and its momentum there."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, sandwich, unit, vector, where
from trackreco.detector.geometry import Detector
from trackreco.duals import differentiate
from trackreco.fitting.tracks import species_of
from trackreco.formula import formula, scratch, store
from trackreco.jit import Array, Record, kernel, records
from trackreco.transport.propagation import HOP
from trackreco.vertexing.lines import LINE, carry, passing, vertex_rows

LEG = np.dtype(
    [
        ("vertex", "f8", 3),
        ("values", "f8", 5),  # u and v from the vertex, and then px, py and pz
        ("covariance", "f8", (5, 5)),
        ("by_track", "f8", (5, 5)),  # ∂values/∂parameters, of the track where it starts
        ("rows", "f8", (2, 3)),  # a shift δ of the vertex takes rows·δ off u and v,
        ("turning", "f8", (3, 3)),  # and adds turning·δ to the momentum
        ("path", "f8"),
        ("sensors", "i4"),  # on the way
        ("reached", "?"),
    ],
    align=True,
)


class _Leg(NamedTuple):
    vertex: Vector
    values: Vector
    covariance: Matrix
    by_track: Matrix
    rows: Matrix
    turning: Matrix
    path: Real


@formula
def momentum_of(line: Record, parameters: Vector, charge: Real) -> Vector:
    """A neutral particle has 1/p for its q/p."""
    size = where(charge > 0, charge, 1.0) * where(line.parameters[4] < 0, -1.0, 1.0)
    return unit(vector(parameters[2:4], 1.0)) @ line.axes * (size / parameters[4])


@formula
def _leg(line: Record, hop: Record, vertex: Vector, charge: Real, path: Real) -> _Leg:
    track = passing(line, vertex)
    values, jacobian = differentiate(
        lambda p: vector(p[:2], momentum_of(line, p, charge)), track.refitted
    )
    return _Leg(
        vertex,
        values + jacobian @ (track.parameters - track.refitted),
        sandwich(jacobian, track.covariance),
        jacobian @ track.jacobian @ hop.jacobian,
        vertex_rows(line, track),
        np.outer(jacobian[2:] @ track.rate, line.axes[2]),
        path,
    )


@kernel
def _fill(detector: Detector, tracks: Array, vertices: Array, legs: Array) -> None:
    line, hop = scratch(LINE), scratch(HOP)
    for i, (track, leg) in enumerate(zip(tracks, legs)):
        vertex = vertices[i, 0], vertices[i, 1], vertices[i, 2]
        if track.good:
            hop.sensors = 0
            leg.reached, path = carry(detector, track, vertex, hop, line)
            leg.sensors = hop.sensors
            store(leg, _leg(line, hop, vertex, species_of(track).charge, path))


def legs_at(detector: Detector, tracks: Array, vertices: Array) -> Array:
    """A LEG for each FITTED track at its vertex. One not `reached` has harmless numbers."""
    legs = records(LEG, len(tracks))
    _fill(detector, np.ascontiguousarray(tracks), np.array(vertices, order="C"), legs)
    lost = ~(legs["reached"] & np.isfinite(legs["values"].sum(1) + legs["covariance"].sum((1, 2))))
    legs[lost] = records(LEG, 1)
    legs["covariance"][lost], legs["values"][lost, 4] = np.eye(5), 1.0
    return legs
