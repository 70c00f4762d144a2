"""Turns a fitted mother into an ordinary track, which bends and may have hits of its own.

A charged mother is followed backward from its decay to the primary vertex by a Kalman filter,
which takes the best hit on each sensor. The filter is a diffuse one, whose unknown is the mother's
track at the decay. So it gives the best estimator of that track, which then improves the whole
decay (Gorbunov, section 1.4.3). Gorbunov, section 3.5.4, discusses the use of such mothers.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import QOP, STATE_DIMENSION, U, V, W, X, Y, Z
from trackreco.event_model.collisions import Collisions
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.hits import Hits, global_positions, position_variances, read_hits
from trackreco.event_model.track_states import linear_transport
from trackreco.event_model.track_table import (
    FittedTrack,
    read_track_hits,
    species_of,
    start_free_parameters,
    start_surface,
)
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.sensors.traits import IS_DIRECT
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman import diffuse_filter
from trackreco.kalman.constrained_updates import (
    Estimates,
    matvec,
    transform_covariances,
    update_with_best_estimator,
)
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.kalman.gain_matrix import Estimate, predicted_chi2
from trackreco.numerics.algebra import difference, dot, invert, transform_covariance
from trackreco.numerics.arrays import FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jagged import NONE, parents_from_offsets
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import (
    Record,
    RecordArray,
    StateMatrix,
    StateVector,
    records,
    stored,
)
from trackreco.propagation.curvilinear import to_curvilinear
from trackreco.propagation.parameters import (
    CLOSEST_APPROACH,
    NO_PLANE,
    BoundParameters,
    surface_through,
)
from trackreco.propagation.propagator import (
    MAX_PLANES_CROSSED,
    TransportResult,
    propagate_to_next_surface,
)
from trackreco.vertexing.fitters.secondary_fit import (
    DecayTreeNode,
    selection_matrix,
    total_momentum,
)

MAX_MOTHER_HITS = 24  # The most hits that one mother takes.
MAX_HIT_CHI2 = 12.0  # The cut on the predicted χ² of a hit. It is empirical.
MIN_CHI2_LEAD = 4.0  # The lead in χ² that a hit needs over every competing hit. It is empirical.


class _MotherTrackFit(Record):
    """The part of a `MotherHitUpdate` that a formula computes."""

    shift: StateVector  # What the hits add to the track parameters at the decay.
    covariance: StateMatrix  # The new covariance of those parameters.
    chi2: float  # The χ² that the hits add.
    sensitivity: StateMatrix  # ∂(parameters at the earliest hit) / ∂(parameters at the decay).


class MotherHitUpdate(_MotherTrackFit):
    """What a mother's own hits tell about its track at the decay."""

    ndf: int  # The number of coordinates that the hits measure.
    # The hits as rows of `hit`, from the decay backward, padded with NONE.
    hits: Annotated[IntArray, stored(MAX_MOTHER_HITS, element=np.int64)]


class MotherTracks(NamedTuple):
    """The mothers of some decays, as tracks."""

    tracks: RecordArray[FittedTrack]  # Each starts at its decay, or else at its earliest hit.
    jacobian: FloatArray  # The derivatives of its parameters by the state vector of its decay.


class MotherHitIndex(NamedTuple):
    """The hits of some events, sorted by collision and then by plane."""

    hits: Hits  # The hits in that order.
    keys: IntArray  # For each, its collision times the number of planes, plus its plane.
    rows: IntArray  # Its row of `hit`.
    track_ends: FloatArray  # [mm] The position of the last hit of its track, or else its own.


def make_mother_hit_index(
    events: Events, geometry: Geometry, collisions: Collisions, alignment_error: float
) -> MotherHitIndex:
    """Returns the index of all hits of these events."""
    hit_table, track_hits = Collection(events, "hit"), read_track_hits(events)
    hits = read_hits(hit_table, geometry, alignment_error)
    last_of_track = track_hits.offsets[1:][parents_from_offsets(track_hits.offsets)] - 1
    track_ends = global_positions(hits, geometry.planes)
    track_ends[track_hits.hit_rows] = track_ends[track_hits.hit_rows[last_of_track]]
    collision = collisions.of_hits(hit_table.event, hits.t, track_hits)
    keys = collision * len(geometry.planes) + hits.plane
    order = np.argsort(keys, kind="stable")
    return MotherHitIndex(hits.select(order), keys[order], order, track_ends[order])


def mothers_as_tracks(
    geometry: Geometry, node: DecayTreeNode, decays: Estimates, reference: FloatArray | None = None
) -> MotherTracks:
    """Returns each mother as a track on the curvilinear plane through its decay vertex.

    If a `reference` state vector is given, the plane and the linearisation come from that.
    """
    state = decays.state if reference is None else reference[:, : decays.state.shape[1]]
    vertex, (momentum, momentum_jacobian) = state[:, node.vertex], total_momentum(node, state)
    charge = np.full(len(state), node.particle.charge)
    qop, by_vertex_and_momentum = to_curvilinear(geometry, vertex, momentum, charge)
    jacobian = by_vertex_and_momentum @ np.hstack(
        [selection_matrix(node.vertex, state), momentum_jacobian]
    )
    tracks = records(FittedTrack, len(state))
    # At `state` the track has u = v = 0, no slopes, and this q/p. The rest is first order about it.
    tracks["parameters"] = matvec(jacobian, decays.state - state)
    tracks["w_sign"] = 1  # It runs along the normal of its plane.
    tracks["parameters"][:, QOP] += qop
    tracks["covariance"], tracks["is_good"] = (
        transform_covariances(jacobian, decays.covariance),
        np.isfinite(qop),
    )
    tracks["plane"], tracks["centre"], tracks["normal"] = NO_PLANE, vertex, momentum
    tracks["species"] = node.particle.species
    return MotherTracks(tracks, jacobian)


@formula
def _filter_at_decay(track: FittedTrack) -> DiffuseState:
    """Returns a filter that starts at the decay, with the information from the daughters.

    Its unknown δ is the shift of the track's parameters, which the daughters constrain by δᵀ C⁻¹ δ.
    """
    information_matrix = invert(track.covariance)[0]
    return diffuse_filter.start_filter(track.parameters)._replace(
        information_matrix=information_matrix
    )


@formula
def _predict_to_plane(
    fit: DiffuseState, transport: TransportResult, reference: Vector
) -> DiffuseState:
    """Returns the filter after a transport, which was linearised about `reference`."""
    parameters = linear_transport(transport, reference, fit.state)
    return diffuse_filter.predict(fit, parameters, transport.jacobian, transport.process_noise)


@formula
def _solve_filter(fit: DiffuseState) -> tuple[_MotherTrackFit, Estimate]:
    """Returns the best track at the decay, and the best track on the filter's present plane.

    At the decay it is the shift δ, with the covariance S⁻¹. On the plane it is x + A δ, with the
    covariance C + A S⁻¹ Aᵀ. The symbols are those of `DiffuseState`.
    """
    is_fitted = np.ones(STATE_DIMENSION)
    solution = diffuse_filter.solve(fit, is_fitted)
    covariance = fit.covariance + transform_covariance(fit.sensitivity, solution.covariance)
    at_decay = _MotherTrackFit(solution.shift, solution.covariance, solution.chi2, fit.sensitivity)
    return at_decay, Estimate(fit.state + fit.sensitivity @ solution.shift, covariance)


@formula
def _update_with_hit(
    fit: DiffuseState, position: Vector, variance: Vector, measures_v: Real
) -> DiffuseState:
    """Returns the filter after a hit at this u and v.

    `measures_v` is 1, or 0 for a strip. Its v then has a weight of 0, which the filter skips.
    """
    projection = np.eye(STATE_DIMENSION)
    fit = diffuse_filter.update(fit, projection[U], position[U], 1 / variance[U])[0]
    return diffuse_filter.update(fit, projection[V], position[V], measures_v / variance[V])[0]


@routine
def _best_hit(
    planes: RecordArray[Plane],
    hit_index: MotherHitIndex,
    key: int,
    mother: FittedTrack,
    predicted: Estimate,
) -> int:
    """Returns the index in `hit_index` of the hit that is clearly the mother's, or NONE.

    `key` stands for one plane in one collision. A hit competes only if its `track_ends` lies before
    the decay, along the mother's direction there. The best one must have a χ² to the prediction
    below MAX_HIT_CHI2, and lead the second best by more than MIN_CHI2_LEAD.
    """
    best, best_chi2, second_chi2, hits = NONE, np.inf, np.inf, hit_index.hits
    decay = start_free_parameters(planes, mother)
    for hit in range(np.searchsorted(hit_index.keys, key), len(hit_index.keys)):
        if hit_index.keys[hit] != key:
            break
        # A sensor has 1 coordinate or 2, so `measures_v` is 0 or 1.
        end, measures_v = hit_index.track_ends[hit], planes[hits.plane[hit]].coordinates - 1.0
        if dot(difference(decay.position, (end[X], end[Y], end[Z])), decay.direction) > 0:
            position = hits.u[hit], hits.v[hit]
            chi2 = predicted_chi2(
                predicted, position, position_variances(hits, planes, hit), measures_v
            )[0]
            # Whichever of this hit and the best so far loses may be the second best.
            second_chi2 = min(second_chi2, max(best_chi2, chi2))
            if chi2 < best_chi2:
                best, best_chi2 = hit, chi2
    return best if best_chi2 < MAX_HIT_CHI2 and second_chi2 > best_chi2 + MIN_CHI2_LEAD else NONE


@kernel
def _follow_mothers(
    detector: Detector,
    hit_index: MotherHitIndex,
    collisions: IntArray,
    primary_positions: FloatArray,
    mothers: RecordArray[FittedTrack],
    at_earliest_hit: RecordArray[FittedTrack],
    updates: RecordArray[MotherHitUpdate],
) -> None:
    """Filters each mother backward from its decay to its primary vertex, and picks up its hits.

    The last five arguments have a row for each mother, and `collisions` holds the index of its
    collision. After each hit it writes the mother's rows of `updates` and of `at_earliest_hit`, so
    a mother without hits keeps both as they are. `updates` must start as zeros, with its `hits` all
    NONE, and `at_earliest_hit` as a copy of `mothers`.

    All transports are linearised about `reference`, the mother's track as its daughters give it,
    which the hits do not change.
    """
    propagation_direction = -1.0
    transport, planes, hits = scratch(TransportResult), detector.planes, hit_index.hits
    for i, (mother, update) in enumerate(zip(mothers, updates)):
        surface = start_surface(planes, mother)
        reference = BoundParameters(load(mother.parameters), mother.w_sign)
        primary = primary_positions[i, X], primary_positions[i, Y], primary_positions[i, Z]
        fit, hit_count = _filter_at_decay(mother), 0
        goal = surface_through(primary, surface.axes[W], CLOSEST_APPROACH)
        if not (mother.is_good and dot(difference(surface.centre, primary), surface.axes[W]) > 0):
            continue  # There is no track, or its decay lies behind the primary vertex.
        for _ in range(MAX_PLANES_CROSSED):
            status, surface = propagate_to_next_surface(
                detector,
                species_of(mother),
                surface,
                reference,
                goal,
                propagation_direction,
                transport,
            )
            is_at_goal = surface.plane < 0  # Only the planes of the detector have an index.
            if status != Status.GOOD or is_at_goal or hit_count == MAX_MOTHER_HITS:
                break
            fit = _predict_to_plane(fit, transport, reference.parameters)
            reference = BoundParameters(load(transport.parameters), transport.w_sign)
            plane, key = planes[surface.plane], collisions[i] * len(planes) + surface.plane
            if plane.coordinates == 0 or not IS_DIRECT[plane.kind]:
                continue  # It measures neither u nor v.
            _, predicted = _solve_filter(fit)
            hit = _best_hit(planes, hit_index, key, mother, predicted)
            if hit == NONE:
                continue
            # The plane has 1 coordinate or 2, so `measures_v` is 0 or 1.
            position, measures_v = (hits.u[hit], hits.v[hit]), plane.coordinates - 1.0
            fit = _update_with_hit(fit, position, position_variances(hits, planes, hit), measures_v)
            at_decay, at_hit = _solve_filter(fit)
            store(update, at_decay)  # This writes all fields but `hits` and `ndf`.
            update.hits[hit_count] = hit_index.rows[hit]
            update.ndf += plane.coordinates
            hit_count += 1
            earliest = at_earliest_hit[i]
            store(earliest.parameters, at_hit.state)
            store(earliest.covariance, at_hit.covariance)
            earliest.plane, earliest.w_sign = surface.plane, reference.w_sign


def add_mother_hits(
    geometry: Geometry,
    decays: Estimates,
    mothers: MotherTracks,
    hit_index: MotherHitIndex,
    event: IntArray,
    primary_positions: FloatArray,
) -> tuple[Estimates, MotherTracks, RecordArray[MotherHitUpdate]]:
    """Returns the decays improved by their mothers' hits, the mothers, and what their hits are.

    A mother that has hits then starts at the earliest of them.
    """
    tracks, jacobian = mothers.tracks.copy(), mothers.jacobian.copy()
    updates = records(MotherHitUpdate, len(event))
    updates["hits"] = NONE
    _follow_mothers(
        geometry.detector, hit_index, event, primary_positions, mothers.tracks, tracks, updates
    )
    rows = np.flatnonzero(updates["ndf"] > 0)
    best = Estimates(updates["shift"][rows], updates["covariance"][rows], updates["chi2"][rows])
    improved = update_with_best_estimator(decays.only(rows), jacobian[rows], best)
    jacobian[rows] = updates["sensitivity"][rows] @ jacobian[rows]
    return decays.replacing(rows, improved), MotherTracks(tracks, jacobian), updates
