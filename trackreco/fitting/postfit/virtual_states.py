"""Inserts a virtual state into fitted tracks: a track state at a place where they have no hit.

It measures nothing, so the smoother gives the track's parameters there and the fit stays the same.
A constraint is a virtual state that is then given a measurement.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import U, V, W
from trackreco.event_model.track_states import NO_TRACK_HIT, RUNNING, FitBatch, TrackFit, TrackState
from trackreco.fitting.trajectory.driver import GeneralEngine
from trackreco.fitting.trajectory.goals import propagate_pairs
from trackreco.fitting.trajectory.reference import free_reference
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, distance_outside_bounds
from trackreco.geometry.surfaces.shapes import coordinates_near, is_flat, path_along_tangent
from trackreco.numerics.algebra import add_scaled, difference, norm
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import offsets_from_counts, parents_from_offsets
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, as_records
from trackreco.propagation.parameters import CLOSEST_APPROACH, NO_PLANE
from trackreco.propagation.propagator import TransportResult

# A plane's penalty is about how far the track passes outside its bounds. The lowest is chosen.
OWN_PLANE_PENALTY = -1.0  # [mm] For a plane on which the track has a state already.
UNSIGHTED_PENALTY = 1e9  # [mm] For a plane that no tangent of the track meets.
PATH_PENALTY = 1e-6  # For each mm of path, so that the nearest of equally good planes is chosen.
MIN_SPOT_SIZE = 1.0  # [mm] Below this size, the shape of a target does not count.


def target_metric(geometry: Geometry) -> FloatArray:
    """Returns the `spot_metric` of the target."""
    return spot_metric(geometry.target_errors)


def spot_metric(errors: FloatArray) -> FloatArray:
    """Returns the matrix M for which |M r| is a distance r from a spot, in units of its size.

    So a long spot acts nearly as a line. The rows of `errors` are its three independent σ.
    """
    covariance = errors.T @ errors + MIN_SPOT_SIZE**2 * np.eye(3)
    return np.array(np.linalg.cholesky(np.linalg.inv(covariance)).T)


@routine
def _intersect_tangent(plane: Plane, state: TrackState, sense: float) -> tuple[float, float]:
    """Returns a state's `path_along_tangent` to a plane, and how far outside its bounds that ends.

    The path is positive along the momentum, and the distance is 0 within the bounds.
    """
    position, direction, _ = free_reference(state)
    path = path_along_tangent(plane, position, direction, sense)
    u, v, _ = coordinates_near(plane, add_scaled(position, direction, path), direction)
    return path, max(distance_outside_bounds(plane, u, v), 0.0)


@routine
def _signed_distance(plane: Plane, state: TrackState) -> float:
    """Returns the height of the reference at a state above a plane."""
    position, direction, _ = free_reference(state)
    return float(coordinates_near(plane, position, direction)[W])


@routine
def _best_insertion(
    plane: Plane, states: RecordArray[TrackState], propagation_direction: float
) -> tuple[int, float]:
    """Returns how many states come before a plane along the track, and the plane's penalty.

    Each place k is tried, from before the first state to after the last, by the tangent at the
    state before it (for k = 0, at the first). Between two states, the track crosses the plane if
    they lie on opposite sides of it. A plane that it crosses nowhere goes after the last state, or
    if it is not flat, beyond the nearer end. Of such planes the nearest has the least penalty.
    """
    # The tangent of a slow track may miss a beam pipe, which the track itself came through.
    is_first_nearer = abs(_signed_distance(plane, states[0])) < abs(
        _signed_distance(plane, states[-1])
    )
    index = 0 if is_first_nearer and not is_flat(plane) else len(states)
    least_penalty = UNSIGHTED_PENALTY + norm(difference(plane.centre, states[-1].surface.centre))
    for k in range(len(states) + 1):
        sense = propagation_direction if k > 0 else -propagation_direction
        path, distance_outside = _intersect_tangent(plane, states[max(k - 1, 0)], sense)
        if 0 < k < len(states):
            crosses = (
                _signed_distance(plane, states[k - 1]) * _signed_distance(plane, states[k]) < 0
            )
        else:  # The plane must lie behind the first state, or ahead of the last.
            is_ahead, is_after_last = path * propagation_direction > 0, k == len(states)
            crosses = is_ahead == is_after_last
        if crosses and distance_outside + PATH_PENALTY * abs(path) < least_penalty:
            index, least_penalty = k, distance_outside + PATH_PENALTY * abs(path)
    return index, least_penalty


@kernel
def choose_planes(
    planes: RecordArray[Plane],
    candidates: IntArray,
    batch: FitBatch,
    goals: IntArray,
    state_indices: IntArray,
) -> None:
    """Chooses for each fit the plane that it most likely crosses, among the `candidates`.

    `candidates` and `goals` are indices of `planes`. On entry a fit's goal is the plane that it has
    just missed, which is not chosen again, or else CLOSEST_APPROACH. The choice overwrites it, and
    `state_indices` gets how many of the fit's states come before that plane. If there is no other
    candidate, both stay as they are.
    """
    for i, fit in enumerate(batch.fits):
        states, last_goal, least_penalty = batch.states[fit.first : fit.stop], goals[i], np.inf
        for plane in candidates:
            index, penalty = _best_insertion(planes[plane], states, fit.propagation_direction)
            # Going backward leaves the first of the states that are on this plane, if any are.
            for k in range(len(states) - 1, -1, -1):
                if states[k].surface.plane == plane:
                    index, penalty = k, OWN_PLANE_PENALTY
            if penalty < least_penalty and plane != last_goal:
                goals[i], state_indices[i], least_penalty = plane, index, penalty


def insert_virtual_states(
    batch: FitBatch, state_indices: IntArray, wanted: BoolArray
) -> tuple[FitBatch, IntArray]:
    """Returns a copy of a batch in which each `wanted` fit has a virtual state, and their indices.

    `state_indices` say how many of a fit's states come before the new one, while the indices that
    it returns count through the whole batch. The new state is a copy of the previous one, or else
    of the first, without its hit. Wires keep their present linearisation.
    """
    fits = batch.fits.copy()
    offsets = offsets_from_counts(fits["stop"] - fits["first"] + wanted)
    owner = parents_from_offsets(offsets)
    copied = np.arange(offsets[-1]) - offsets[owner]  # The state to copy, counted within its fit.
    # The new state and all after it come from one place earlier.
    copied -= wanted[owner] & (copied >= state_indices[owner]) & (copied > 0)
    states: RecordArray[TrackState] = batch.states[fits["first"][owner] + copied]
    new = (offsets[:-1] + state_indices)[wanted]
    fits["first"], fits["stop"], fits["is_frozen"] = offsets[:-1], offsets[1:], 1
    states["hit"]["kind"][new], states["hit"]["track_hit"][new] = SensorKind.PASSIVE, NO_TRACK_HIT
    states["surface"]["faces_track"][new] = states["hit"]["cell_width"][new] = 0
    states["hit"]["group_size"][new], states["hit"]["same_crossing"][new] = 1, 0
    states["measurement"]["weights"][new] = states["reference"]["second_order_shift"][new] = 0
    states["assignment"]["probabilities"][new] = states["assignment"]["extra_variance"][new] = 0
    return FitBatch(fits, states, batch.fit_mask), new


@kernel
def _mark_outside_bounds(
    planes: RecordArray[Plane], states: RecordArray[TrackState], is_outside: BoolArray
) -> None:
    """Writes whether the transport to each state ends outside the bounds of its plane.

    Every state must be on a plane of the detector, and its transport must have succeeded.
    """
    for i, state in enumerate(states):
        parameters = state.reference.transport.parameters
        is_outside[i] = (
            distance_outside_bounds(planes[state.surface.plane], parameters[U], parameters[V]) > 0
        )


def _propagate_to_goals(
    engine: GeneralEngine,
    batch: FitBatch,
    goals: IntArray,
    metric: FloatArray,
    point: FloatArray,
) -> RecordArray[TrackState]:
    """Propagates one state of each fit to its goal, and returns the states there.

    The batch has two equal states for each fit, of which the second is moved.
    """
    fits, ends = batch.fits, batch.states[1::2]
    fits["first"], fits["stop"] = 2 * np.arange(len(fits)), 2 * np.arange(len(fits)) + 2
    fits["status"], ends["surface"]["plane"] = RUNNING, goals
    is_plane = goals != CLOSEST_APPROACH
    ends["surface"]["axes"], ends["surface"]["centre"] = metric, point
    propagate_pairs(engine.geometry.detector, engine.hypothesis.species, batch)
    transports = as_records(TransportResult, ends["reference"]["transport"])
    ends["surface"]["plane"] = np.where(is_plane, goals, NO_PLANE)
    ends["reference"]["w_sign"] = transports["w_sign"]
    ends["reference"]["parameters"] = ends["reference"]["fallback"] = transports["parameters"]
    return ends


def insert_states_at_goals(
    engine: GeneralEngine,
    batch: FitBatch,
    state_indices: IntArray,
    wanted: BoolArray,
    goals: IntArray,
    metric: FloatArray,
    point: FloatArray | None = None,
) -> tuple[FitBatch, IntArray, BoolArray]:
    """Does what `insert_virtual_states` does, and propagates each new state to its goal.

    A goal is a plane, or the CLOSEST_APPROACH by this `metric` to a `point`, which is the target by
    default. Fits that get there are RUNNING, and the `propagation_status` of the others says why
    not. The third result says whether each fit passes outside the bounds of its plane.
    """
    geometry = engine.geometry
    extended, new = insert_virtual_states(batch, state_indices, wanted)
    steps: RecordArray[TrackFit] = extended.fits[wanted]
    # A state before the first is reached against the direction of the fit.
    steps["propagation_direction"] *= np.where(state_indices[wanted] == 0, -1, 1)
    pairs = FitBatch(
        steps, as_records(TrackState, np.repeat(extended.states[new], 2)), batch.fit_mask
    )
    goals, point = goals[wanted], geometry.source if point is None else point
    ends = _propagate_to_goals(engine, pairs, goals, metric, point)

    has_arrived = steps["iteration"]["propagation_status"] == Status.GOOD
    is_on_plane = has_arrived & (goals != CLOSEST_APPROACH)
    is_outside, misses_plane = np.zeros(np.sum(is_on_plane), bool), np.zeros(len(wanted), bool)
    _mark_outside_bounds(geometry.planes, ends[is_on_plane], is_outside)
    misses_plane[np.flatnonzero(wanted)[is_on_plane]] = is_outside
    extended.states[new] = ends
    propagation_status = steps["iteration"]["propagation_status"]
    extended.fits["iteration"]["propagation_status"][wanted] = propagation_status
    extended.fits["status"][np.flatnonzero(wanted)[has_arrived]] = RUNNING
    return extended, new, misses_plane
