"""Expresses a track at a vertex, to first order, by its impact parameters and its momentum.

This is the measurement that the secondary vertex fit takes (Gorbunov, section 3.4.1), with the
Cartesian momentum in place of the slopes and q/p.
"""

from typing import Annotated

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, W, X, Y, Z
from trackreco.event_model.track_table import FittedTrack, species_of
from trackreco.geometry.detector import Detector
from trackreco.numerics.algebra import normalise, transform_covariance, vector, where
from trackreco.numerics.arrays import FloatArray, Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula, scratch, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import (
    Int32,
    Matrix3,
    Record,
    RecordArray,
    StateMatrix,
    StateVector,
    Vector3,
    as_records,
    records,
    stored,
)
from trackreco.propagation.propagator import TransportResult
from trackreco.vertexing.linearisation.linearised_track import (
    LinearisedTrack,
    position_jacobian,
    state_at_vertex,
    transport_to_point,
)

# The parts of `TrackAtVertex.values`: the two impact parameters, and then px, py and pz.
IMPACT_PART, MOMENTUM_PART = slice(0, 2), slice(2, 5)
_PZ = 4  # The index of pz there.


class _VertexMeasurement(Record):
    """The part of a `TrackAtVertex` that a formula computes."""

    vertex: Vector3  # [mm] The vertex position about which the track is linearised.
    values: StateVector  # [mm, GeV] The impact parameters u and v, and then px, py and pz.
    covariance: StateMatrix  # The covariance of the values.
    values_by_track: StateMatrix  # Their derivatives by the track's parameters where it starts.
    # H: a shift δ of the vertex takes H δ off the impact parameters.
    position_jacobian: Annotated[Matrix, stored(2, 3)]
    momentum_by_vertex: Matrix3  # [GeV/mm] The same shift adds this times δ to the momentum.
    path: float  # [mm] The path length from the start of the track, negative if backward.


class TrackAtVertex(_VertexMeasurement, aligned=True):
    """A track as a measurement of a vertex, and of its own momentum there."""

    sensors_crossed: Int32  # How many sensors lie between the vertex and the start of the track.
    is_reached: bool  # Whether the track could be transported to the vertex.


@formula
def momentum_vector(linearised: LinearisedTrack, parameters: Vector, charge: Real) -> Vector:
    """Returns the global momentum for parameters in the frame of a linearised track.

    It is p (du/dw, dv/dw, 1) / √(1 + (du/dw)² + (dv/dw)²) in that frame, with p = q / (q/p).
    `charge` is |q|, and the sign of q is that of the linearised track, whatever `parameters` say.
    A neutral particle has 1/p in the place of q/p, so for it q counts as 1.
    """
    signed_charge = where(charge > 0, charge, 1.0) * where(
        linearised.parameters[QOP] < 0, -1.0, 1.0
    )
    direction = normalise(vector(parameters[SLOPES], 1.0)) @ linearised.axes
    return direction * (signed_charge / parameters[QOP])


@formula
def _vertex_measurement(
    linearised: LinearisedTrack,
    transport: TransportResult,
    vertex: Vector,
    charge: Real,
    path: Real,
) -> _VertexMeasurement:
    """Converts a linearised track to impact parameters and a momentum.

    The conversion f is linearised about the track x₀ that is refitted through the vertex. With its
    Jacobian J there, the track x with the covariance C gives the values f(x₀) + J (x − x₀), with
    the covariance J C Jᵀ. A shift of the vertex changes the momentum only by its part along w,
    over which the field turns the track.
    """

    def convert(parameters: Vector) -> Vector:
        return vector(parameters[LOCAL_POSITION], momentum_vector(linearised, parameters, charge))

    state = state_at_vertex(linearised, vertex)
    refitted_values, jacobian = differentiate(convert, state.refitted)
    return _VertexMeasurement(
        vertex=vertex,
        values=refitted_values + jacobian @ (state.parameters - state.refitted),
        covariance=transform_covariance(jacobian, state.covariance),
        values_by_track=jacobian @ state.jacobian @ transport.jacobian,
        position_jacobian=position_jacobian(linearised, state),
        momentum_by_vertex=np.outer(
            jacobian[MOMENTUM_PART] @ state.derivative_along_w, linearised.axes[W]
        ),
        path=path,
    )


@kernel
def _fill_tracks_at_vertices(
    detector: Detector,
    tracks: RecordArray[FittedTrack],
    vertices: FloatArray,
    results: RecordArray[TrackAtVertex],
) -> None:
    """Transports each good track to its own vertex, and writes its row of `results`.

    Track i goes to the position vertices[i]. `results` must be zeroed, since the row of a bad track
    is left as it is. Where `is_reached` is false, the rest of the row means nothing.
    """
    linearised, transport = scratch(LinearisedTrack), scratch(TransportResult)
    for i, (track, result) in enumerate(zip(tracks, results)):
        vertex = vertices[i, X], vertices[i, Y], vertices[i, Z]
        if track.is_good:
            transport.sensors_crossed = 0  # A transport in one step leaves this count as it is.
            result.is_reached, path = transport_to_point(
                detector, track, vertex, transport, linearised
            )
            result.sensors_crossed = transport.sensors_crossed
            charge = species_of(track).charge
            # This writes all fields but the two above.
            store(result, _vertex_measurement(linearised, transport, vertex, charge, path))


def tracks_at_vertices(
    detector: Detector, tracks: RecordArray[FittedTrack], vertices: FloatArray
) -> RecordArray[TrackAtVertex]:
    """Returns each track at its own vertex, whose position is that row of `vertices`.

    A track that does not get there, or whose numbers are not finite, has `is_reached` false. It has
    placeholders, so that a fit of many goes through: a unit covariance, pz = 1 GeV, and else zeros.
    """
    results = records(TrackAtVertex, len(tracks))
    tracks = as_records(FittedTrack, np.ascontiguousarray(tracks))
    _fill_tracks_at_vertices(detector, tracks, np.array(vertices, order="C"), results)
    is_finite = np.isfinite(results["values"].sum(1) + results["covariance"].sum((1, 2)))
    is_lost = ~(results["is_reached"] & is_finite)
    results[is_lost] = records(TrackAtVertex, 1)
    results["covariance"][is_lost], results["values"][is_lost, _PZ] = np.eye(STATE_DIMENSION), 1.0
    return results
