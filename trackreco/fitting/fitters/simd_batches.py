"""Takes eight fits through the general engine's costly steps at once, one in each SIMD lane.

The track states stay where they are. The numbers that a step needs are gathered into
`TrackStateLanes`, of which the k-th holds the k-th state of every fit, and its results are
scattered back. A fit that is shorter than the others goes on with states of zeros, which measure
nothing.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.particles import Species
from trackreco.event_model.track_states import RUNNING, FitBatch, StateHit, TrackState
from trackreco.fitting.fitters.diffuse_kalman import (
    filter_and_smooth,
    smooth_covariances,
    smooth_projections,
)
from trackreco.geometry.detector import Detector
from trackreco.geometry.surfaces.planes import Plane
from trackreco.kalman.diffuse_filter import Solution
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.gather_scatter import gather, scatter
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import (
    CACHE_LINE,
    LaneIndices,
    Record,
    RecordArray,
    records,
    stored,
)
from trackreco.numerics.simd import FLOAT64_LANES, positive_lanes
from trackreco.propagation.helix_step import helix_step
from trackreco.propagation.material import interactions
from trackreco.propagation.material.surface_material import (
    material_slab_with_loss,
    parameters_after_slab,
    path_in_plane,
)
from trackreco.propagation.navigation import bounding_triangle, unobstructed_lanes
from trackreco.propagation.parameters import ALONG_MOMENTUM, BoundParameters, bound_to_free
from trackreco.propagation.propagator import (
    MAX_SINGLE_STEP_TURN,
    LinearisedTransport,
    helix_transport,
    single_step_reach,
)


class TrackStateLanes(
    TrackState,
    lanes=(
        *("surface.centre", "surface.axes"),
        *("reference.parameters", "reference.w_sign", "reference.transport"),
        *("measurement.rows", "measurement.values", "measurement.weights"),
        *("filtered", "smoothed"),
    ),
):
    """One track state of each of eight fits, with the fields that transport and the filter use."""

    indices: LaneIndices  # The index of each lane's state in the batch, or NONE.
    planes: LaneIndices  # The index of each lane's plane, or NONE.
    # It is not in lanes, and stays zero: each hit is a crossing of its own, and measures u and v.
    hit: StateHit
    # It fills the last cache line, so that the lanes of the next state are aligned.
    padding: Annotated[IntArray, stored(-StateHit.dtype.itemsize % CACHE_LINE, element=np.uint8)]


class PlaneMaterialLanes(Plane, lanes=("half_size", "thickness", "material")):
    """Eight planes, with the fields that make their material slabs."""


class SolutionLanes(Solution, lanes=True):
    """The solutions of eight fits."""


class TrackFitLanes(Record):
    """The one field of eight `TrackFit`s that is computed in lanes."""

    solution: SolutionLanes  # It is scattered to the fits' field of the same name.


class LaneWorkspace(NamedTuple):
    """The memory for eight fits in lanes."""

    states: RecordArray[TrackStateLanes]  # One for each state of the longest track.
    fit_lanes: RecordArray[TrackFitLanes]  # There is just one.
    fit_indices: IntArray  # The index in the batch of each lane's fit, or NONE for an idle lane.


def lane_workspace(max_states: int) -> LaneWorkspace:
    """Returns a workspace for tracks with up to so many states."""
    return LaneWorkspace(
        records(TrackStateLanes, max_states),
        records(TrackFitLanes, 1),
        np.zeros(FLOAT64_LANES, np.int32),
    )


@routine
def _set_state_indices(batch: FitBatch, workspace: LaneWorkspace) -> int:
    """Points each lane at the states of its fit, and returns the length of the longest fit."""
    longest = 0
    for index in workspace.fit_indices:
        if index != NONE:
            longest = max(longest, batch.fits[index].stop - batch.fits[index].first)
    for lane, index in enumerate(workspace.fit_indices):
        fit = batch.fits[index]  # For NONE it is the last fit, and is not used.
        for k, lanes in enumerate(workspace.states[:longest]):
            has_state = index != NONE and fit.first + k < fit.stop
            lanes.indices[lane] = fit.first + k if has_state else NONE
    return longest


@formula
def _single_step_transport(
    previous: TrackStateLanes,
    plane: PlaneMaterialLanes,
    state: TrackStateLanes,
    species: Species,
    b_field: Vector,
) -> tuple[LinearisedTransport, Matrix, Real]:
    """Transports the reference through the previous state's `plane`, and on in one helix step.

    Returns the transport, the triangle that bounds the step, and a number that is above 0 if the
    result is valid. For that the plane must be thin but have material, the particle must not stop
    in it, and the step must turn little. The number is then the step's reach in mm, and otherwise 0
    or NaN.
    """
    _, _, du, dv, qop = previous.reference.parameters
    path = path_in_plane(plane, du, dv)
    loss = interactions.thin_energy_loss(plane.material, species, qop, path)
    slab = material_slab_with_loss(plane, species, qop, path, loss)
    leaving = BoundParameters(
        parameters_after_slab(previous.reference.parameters, slab), previous.reference.w_sign
    )
    free = bound_to_free(previous.surface, leaving)
    curvature, reach = single_step_reach(
        free, state.surface, b_field, ALONG_MOMENTUM, MAX_SINGLE_STEP_TURN
    )
    is_thin = interactions.is_thin(plane.material, species, qop, path) & (
        plane.material.xi * path > 0
    )
    return (
        helix_transport(
            previous.reference.parameters,
            slab,
            helix_step(previous.surface, leaving, state.surface, b_field),
        ),
        bounding_triangle(free, curvature, reach),
        where(interactions.is_stopped(species, loss.qop), 0.0, where(is_thin, reach, 0.0)),
    )


@routine
def transport_in_lanes(
    detector: Detector, species: Species, batch: FitBatch, workspace: LaneWorkspace
) -> None:
    """Fills the transports that are one short step, in a detector that is a uniform vacuum.

    It sets `has_transport` where the step is valid and no other plane is in its way. The remaining
    transports are left to the propagator, as are all those of a fit that has its own limits on the
    q/p that material sees. The fits must run forward.
    """
    for lane, fit in enumerate(batch.fits):
        limits_qop = fit.iteration.min_qop != 0 or fit.iteration.ranges_out != 0
        workspace.fit_indices[lane] = lane if fit.status == RUNNING and not limits_qop else NONE
        for state in batch.states[fit.first : fit.stop]:
            state.reference.has_transport = False
    states = workspace.states[: _set_state_indices(batch, workspace)]
    planes: PlaneMaterialLanes = scratch(PlaneMaterialLanes)
    b_field = load(detector.magnet.header[0].b_field)
    for k, lanes in enumerate(states):
        gather(
            lanes,
            batch.states,
            lanes.indices,
            "surface.centre surface.axes reference.parameters reference.w_sign",
        )
        for lane, index in enumerate(lanes.indices):
            lanes.planes[lane] = NONE if index == NONE else batch.states[index].surface.plane
        if k == 0:
            continue
        previous = states[k - 1]
        gather(planes, detector.planes, previous.planes)
        transport, bounds, validity = _single_step_transport(
            previous, planes, lanes, species, b_field
        )
        store(lanes.reference.transport, transport)
        scatter(lanes, batch.states, lanes.indices, "reference.transport")
        # Bit number `lane` is set if that lane's step is valid, and meets no third plane.
        valid_bits = unobstructed_lanes(
            detector.bvh, bounds, positive_lanes(validity), previous.planes, lanes.planes
        )
        for lane, index in enumerate(lanes.indices):
            if index != NONE:
                batch.states[index].reference.has_transport = (valid_bits >> lane) & 1


@routine
def solve_in_lanes(batch: FitBatch, workspace: LaneWorkspace) -> int:
    """Filters and smooths the fits, and returns how many of the workspace's states that took.

    Fits that have converged are solved again, so that the lanes hold all of them in the end. Each
    fit gets its solution and its smoothed parameters, and the rest stays in the workspace. Every
    hit must measure u and v, and be a crossing of its own.
    """
    for lane, fit in enumerate(batch.fits):
        is_running_or_good = fit.status == RUNNING or fit.status == Status.GOOD.value
        workspace.fit_indices[lane] = (
            lane
            if is_running_or_good and fit.iteration.propagation_status == Status.GOOD.value
            else NONE
        )
    states = workspace.states[: _set_state_indices(batch, workspace)]
    for lanes in states:
        gather(
            lanes,
            batch.states,
            lanes.indices,
            "reference.parameters reference.transport measurement.values measurement.weights",
        )
    if len(states):
        filter_and_smooth(states, batch.fit_mask, workspace.fit_lanes[0].solution)
    scatter(workspace.fit_lanes[0], batch.fits, workspace.fit_indices)
    for lanes in states:
        scatter(lanes, batch.states, lanes.indices, "smoothed.parameters")
    return len(states)


@routine
def smooth_projections_in_lanes(
    batch: FitBatch, workspace: LaneWorkspace, states: RecordArray[TrackStateLanes]
) -> None:
    """Writes the batch's smoothed projections, from the `states` that `solve_in_lanes` took."""
    smooth_projections(states, workspace.fit_lanes[0].solution)
    for lanes in states:
        scatter(lanes, batch.states, lanes.indices, "smoothed.projection")


@routine
def smooth_covariances_in_lanes(
    batch: FitBatch, workspace: LaneWorkspace, states: RecordArray[TrackStateLanes]
) -> None:
    """Writes the batch's smoothed covariances, from the `states` that `solve_in_lanes` took."""
    for lanes in states:
        # Unlike the filter, `smooth_covariances` always reads the projection matrix.
        gather(lanes, batch.states, lanes.indices, "measurement.rows")
    smooth_covariances(states, workspace.fit_lanes[0].solution)
    for lanes in states:
        scatter(lanes, batch.states, lanes.indices, "smoothed.covariance")


@routine
def scatter_innovations(batch: FitBatch, states: RecordArray[TrackStateLanes]) -> None:
    """Writes the batch's innovations, from the `states` that `solve_in_lanes` took."""
    for lanes in states:
        scatter(
            lanes,
            batch.states,
            lanes.indices,
            "filtered.first_innovation filtered.second_innovation",
        )
