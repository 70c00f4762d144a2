"""A fitted track's parameters on other planes, or at the target.

The place becomes a virtual state. The smoother then gives the parameters and their covariance
there, whether it lies before, between or after the hits.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import InputError, Status
from trackreco.core.indices import U, V
from trackreco.event_model.fit_tables import (
    STATE_COLUMNS,
    engine_column_values,
    position_and_momentum,
)
from trackreco.event_model.one_projection import unmeasured_axis
from trackreco.event_model.track_states import (
    NO_TRACK_HIT,
    FitBatch,
    TrackFit,
    TrackState,
    crossing_end,
)
from trackreco.fitting.fitters.diffuse_kalman import filter_and_smooth, smooth_covariances
from trackreco.fitting.postfit.virtual_states import (
    choose_planes,
    insert_states_at_goals,
    target_metric,
)
from trackreco.fitting.trajectory.driver import GeneralEngine
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import to_global
from trackreco.kalman.gain_matrix import Estimate
from trackreco.measurements.projection import unbiased_parameters
from trackreco.numerics.algebra import curvilinear_axes, transform_covariance, vector
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray
from trackreco.propagation.own_coordinates import in_own_coordinates, own_to_free
from trackreco.propagation.parameters import (
    CLOSEST_APPROACH,
    NO_PLANE,
    BoundParameters,
    FreeParameters,
    Surface,
    bound_to_free,
    bound_to_free_jacobian,
    free_to_bound_jacobian,
)

TARGET = "target"  # The name of that place in the setting `at`, unless a plane has the name.
# A track that curves may miss the plane that it first heads for, and meet its neighbour.
MAX_PLANES_TRIED = 2
CURVILINEAR_W_SIGN = 1.0  # The normal w of a curvilinear surface is along the momentum.
NO_CHI2 = 0.0  # What the column "chi2" holds for an extrapolated state.


class ExtrapolatedStates(NamedTuple):
    """The states of all tracks at one place."""

    status: IntArray  # For each track, whether it got there, as a `Status`.
    plane: IntArray  # The index of the plane, or NO_PLANE for a curvilinear state.
    numbers: FloatArray  # A row for each of STATE_COLUMNS, and a column for each track.


def planes_at(geometry: Geometry, place: str) -> IntArray:
    """Returns the planes that a place of the setting `at` names. The target has none."""
    if place == TARGET and place not in geometry.planes_by_name:
        return np.zeros(0, np.int64)
    planes = geometry.planes_called(place)
    if (geometry.planes["kind"][planes] == SensorKind.ORIGIN).any():
        raise InputError(f"at: no track crosses '{place}'; a track's start is at 'target'")
    return planes


def unreached_states(count: int) -> ExtrapolatedStates:
    """Returns a table for so many tracks, none of which has reached the place."""
    status = np.full(count, Status.UNREACHABLE, np.int32)
    return ExtrapolatedStates(
        status, np.full(count, NO_PLANE), np.full((len(STATE_COLUMNS), count), np.nan)
    )


@formula
def _as_curvilinear(
    state: TrackState, estimate: Estimate, b_field: Vector
) -> tuple[Surface, Estimate]:
    """Returns the curvilinear surface at a track's position, and the estimate on that surface.

    `estimate` is given on the state's surface, and `b_field` is the field at its position. The
    covariance goes through the free parameters, by the Jacobian ∂curvilinear/∂free · ∂free/∂bound.
    """
    bound = BoundParameters(estimate.state, state.reference.w_sign)
    free = bound_to_free(state.surface, bound)
    surface = Surface(free.position, curvilinear_axes(free.direction), NO_PLANE)
    jacobian = free_to_bound_jacobian(surface, free, b_field) @ bound_to_free_jacobian(
        state.surface, bound
    )
    # The track passes through the new surface's centre, along its normal.
    local_position = slopes = np.zeros(2)
    parameters = vector(local_position, slopes, free.qop)
    return surface, Estimate(parameters, transform_covariance(jacobian, estimate.covariance))


@formula
def _state_column_values(
    free: FreeParameters, estimate: Estimate, w_sign: Real, abs_charge: Real
) -> Vector:
    """Returns the values of STATE_COLUMNS. `abs_charge` is |q| in e, which turns q/p into p."""
    bound = BoundParameters(estimate.state, w_sign)
    return vector(
        engine_column_values(bound, estimate.covariance, NO_CHI2),
        position_and_momentum(free, abs_charge),
    )


@kernel
def _write_smoothed_states(
    detector: Detector,
    batch: FitBatch,
    state_indices: IntArray,
    unbiased: bool,
    abs_charge: float,
    table: ExtrapolatedStates,
) -> None:
    """Smooths each linearised fit, and writes one of its states into its track's column of `table`.

    `state_indices` says which state, for each fit, counting from the fit's first. On a plane, it
    must be the first state of its crossing, and with `unbiased` the hits of that crossing are taken
    out of the estimate. A state on no plane of the detector is made curvilinear. A fit whose
    propagation failed gets only its status. `abs_charge` is the particle's |q| in e.
    """
    for fit, index in zip(batch.fits, state_indices):
        if fit.iteration.propagation_status != Status.GOOD.value:
            table.status[fit.track] = fit.iteration.propagation_status
            continue
        states = batch.states[fit.first : fit.stop]
        filter_and_smooth(states, batch.fit_mask, fit.solution)
        smooth_covariances(states, fit.solution)
        state = states[index]
        estimate = Estimate(load(state.smoothed.parameters), load(state.smoothed.covariance))
        point = to_global(state.surface, estimate.state[U], estimate.state[V])
        b_field, plane = field_at(detector.magnet, point).b_field, state.surface.plane
        if plane == NO_PLANE:
            surface, estimate = _as_curvilinear(state, estimate, b_field)
            w_sign = CURVILINEAR_W_SIGN
            free = bound_to_free(surface, BoundParameters(estimate.state, w_sign))
        else:
            stop = crossing_end(states, index)
            estimate = unbiased_parameters(states[index:stop]) if unbiased else estimate
            estimate, w_sign = in_own_coordinates(
                detector.planes[plane], state.surface, estimate, state.reference.w_sign, b_field
            )
            free = own_to_free(detector.planes, plane, BoundParameters(estimate.state, w_sign))
        values = _state_column_values(free, estimate, w_sign, abs_charge)
        table.status[fit.track] = Status.GOOD.value
        table.plane[fit.track] = state.surface.plane
        for row, value in enumerate(values):
            table.numbers[row, fit.track] = value


def _by_fit_mask(geometry: Geometry, batch: FitBatch) -> list[tuple[BoolArray | slice, FitBatch]]:
    """Returns the parts of a batch whose fits hold the same parameters, and which fits each has.

    A fit in one projection holds v and dv of its first state. If that is now a virtual state whose
    u is nearer to the unmeasured axis than its v, the fit must hold u and du instead.
    """
    if (axis := geometry.derived(unmeasured_axis)) is None:
        return [(slice(None), batch)]
    along = np.abs(batch.states["surface"]["axes"][batch.fits["first"]] @ axis)
    holds_u, (u, v, du, dv, qop) = along[:, U] > along[:, V], batch.fit_mask
    return [
        (chosen, FitBatch(batch.fits[chosen], batch.states, fit_mask))
        for chosen, fit_mask in ((~holds_u, batch.fit_mask), (holds_u, (v, u, dv, du, qop)))
    ]


def extrapolate(
    engine: GeneralEngine,
    fitted: FitBatch,
    planes: IntArray,
    table: ExtrapolatedStates,
    unbiased: bool = False,
    metric: FloatArray | None = None,
) -> None:
    """Writes each good track's state on one of the `planes`, or at the target if there are none.

    A track that has an origin hit or a constraint at the target has its state there already. Any
    other is taken at its closest approach by the `metric`, which is the target's own by default.
    """
    geometry, states = engine.geometry, fitted.states
    fits: RecordArray[TrackFit] = fitted.fits[fitted.fits["status"] == Status.GOOD]
    goals, abs_charge = np.full(len(fits), CLOSEST_APPROACH), engine.hypothesis.species.charge
    metric = target_metric(geometry) if metric is None else metric
    tries = min(MAX_PLANES_TRIED, len(planes)) if len(planes) else 1
    for _ in range(tries):  # Each takes the fits that passed outside the last plane's bounds.
        if len(fits) == 0:
            return
        batch, lengths = FitBatch(fits, states, fitted.fit_mask), fits["stop"] - fits["first"]
        if len(planes):
            # The state on the chosen plane may exist already. An index can be one past the last.
            state_indices = np.zeros(len(fits), np.int64)
            choose_planes(geometry.planes, planes, batch, goals, state_indices)
            has_state = (
                states["surface"]["plane"][fits["first"] + np.minimum(state_indices, lengths - 1)]
                == goals
            )
        else:
            # The target comes before the earliest state, which is the last of a backward fit.
            earliest = np.where(fits["propagation_direction"] > 0, 0, lengths - 1)
            has_state = states["hit"]["track_hit"][fits["first"] + earliest] == NO_TRACK_HIT
            state_indices = np.where(
                has_state | (fits["propagation_direction"] > 0), earliest, lengths
            )
        extended, _, misses_plane = insert_states_at_goals(
            engine, batch, state_indices, ~has_state, goals, metric
        )
        engine.linearise(extended)
        extended.fits["iteration"]["propagation_status"][misses_plane] = Status.UNREACHABLE
        for chosen, part in _by_fit_mask(geometry, extended):
            _write_smoothed_states(
                geometry.detector, part, state_indices[chosen], unbiased, abs_charge, table
            )
        fits, goals = fits[misses_plane], goals[misses_plane]
