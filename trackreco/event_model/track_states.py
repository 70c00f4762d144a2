"""The records that the general engine works on: a `TrackFit` and its range of `TrackState`s.

A track has one track state for each of its hits, in order along the track. Further states, which
have no hit, stand for a constraint or for a place at which the track's parameters are wanted. Each
state is made of parts, and each part is written by one step of the fit:

    surface, hit    when the hit is read
    seed            by the first estimate, from the hits alone
    reference       by the propagation of the reference trajectory
    measurement     by linearising the hit about that trajectory
    assignment      by the annealing filter and the search for the sides of wires
    filtered        by the Kalman filter
    smoothed        by the smoother
    timing          by a fit with time

Track parameters are u and v in mm, the slopes du/dw and dv/dw, and q/p in e/GeV. Their vectors and
matrices have those units throughout.
"""

from typing import Annotated, NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.geometry.sensors.traits import IS_DIRECT
from trackreco.kalman.diffuse_filter import Innovation, Solution
from trackreco.numerics.arrays import BoolArray, IntArray, Matrix, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import (
    STATE_SIZE,
    Flag,
    Matrix3,
    Record,
    RecordArray,
    StateMatrix,
    StateVector,
    Vector2,
    Vector3,
    stored,
)
from trackreco.propagation.propagator import TransportResult

RUNNING = -1  # The status of a fit until it has ended with a `Status`.
# The `largest_turn` of a fit whose competing hits lie far apart. No track turns so much.
SPLIT_CROSSING = 1000.0
NO_TRACK_HIT = -1  # The `track_hit` of a state that has no row in `trackhit`.
# The solver that last solved a fit. The last two leave the smoothed covariance in its states.
DIFFUSE_SOLVER, GLOBAL_SOLVER, COVARIANCE_FORM_SOLVER, TIMTRACK_SOLVER = range(4)
# A wire's two measurements: the track passed on the side of lower u, or of higher u.
LEFT, RIGHT = range(2)
REFERENCE_TIME, REFERENCE_SLOWNESS = range(2)  # The elements of `StateTiming.reference`.


class StateSurface(Record):
    """The surface on which a track state's parameters are given."""

    centre: Vector3  # [mm] The origin of u and v, in the global frame.
    axes: Matrix3  # Its rows are the unit vectors u, v and w.
    plane: int  # An index into the detector's planes, or negative if it is none of them.
    faces_track: Flag  # Whether it must be turned to face the track, as that of a line is.


class StateHit(Record):
    """The hit of a track state, as its sensor gave it.

    Several states can belong to one crossing of a plane. Their hits compete for it, except that
    hits on different wires do not. Competing hits are consecutive and form a group; a hit without
    competitors is a group of one.
    """

    kind: int  # The `SensorKind` of its sensor.
    coordinates: int  # How many it measures: 1 for u alone, and 2 for u and v.
    track_hit: int  # Its index among the hits of all tracks, or NO_TRACK_HIT.
    same_crossing: Flag  # Whether it belongs to the same crossing as the previous state.
    group_size: int  # For the first hit of a group, the number of hits in it. For the others, 0.
    position: Vector2  # [mm] The measured u and v. For a wire, u is that of the wire.
    strip_axis: Vector2  # The unit vector along its strip or wire, in u and v.
    half_length: float  # [mm] How far its strip or wire extends to either side of `position`.
    cell_width: float  # [mm] That of the cell through which it says the track passed, or else 0.
    intrinsic_variance: float  # [mm²] Of a wire's drift distance without its time, or a fan's u.
    drift: float  # [mm] A wire's calibrated drift distance, or NaN if it must come from `t`.
    t: float  # [ns] The time that a wire measured.
    energy: float  # [GeV] The kinetic energy that a calorimeter measured.
    amp_variance: Vector3  # The variance of that energy E, as the coefficients of 1, E and E².


class StateSeed(Record):
    """What the first estimate of a track needs at one of its hits."""

    position: Vector3  # [mm] The best guess of where the track passed, in the global frame.
    direction: Vector3  # The direction of the prefit's curve there.
    b_field: Vector3  # [T] The field there.
    path: float  # [mm] The summed length of the chords from the first hit.
    # [mm GeV/e] How far the field has moved the track off its first tangent, per q/p.
    offset_per_qop: Vector3
    turn_per_qop: Vector3  # [GeV/e] How much it has changed the track's direction, per q/p.
    prefit_position: Vector2  # [mm] The u and v at which the prefit's curve crosses the surface.
    prefit_residual: float  # [mm] The distance of the hit from that point.
    prefit_weight: float  # The hit's relative weight in the prefit, from 0 to 1.


class StateReference(Record):
    """The reference trajectory at a track state, about which the fit is linearised.

    It need not be continuous: the transport from the previous state's reference ends near this
    state's `parameters`, but not on them.
    """

    parameters: StateVector  # Its track parameters.
    w_sign: float  # The sign of its momentum along the surface's normal w.
    # The last parameters from which propagation succeeded. Until it has, they are those of the
    # seed, with q/p = 0 unless that is stated.
    fallback: StateVector
    transport: TransportResult  # The transport from the previous state.
    has_transport: Flag  # Whether a step in SIMD lanes has filled that already.
    second_order_shift: StateVector  # The second-order correction to the transported parameters.
    time: float  # [ns] When it passes: since the first state or, with wires, since the collision.


class StateMeasurement(Record):
    """Two independent linear measurements, values ≈ rows · parameters.

    They are u and v, or the LEFT and the RIGHT side of a wire. A weight of 0 switches one off.
    """

    rows: Annotated[Matrix, stored(2, STATE_SIZE)]  # The projection matrix H.
    values: Vector2  # [mm] The measurements m. Those of a calorimeter are in e/GeV.
    weights: Vector2  # [1/mm²] Assignment probability over variance, as the filter takes them.
    variance: Vector2  # [mm²] The variances V of the measurements themselves.
    drift_distance: float  # [mm] For a wire, the drift distance that `values` were made from.


class StateAssignment(Record):
    """How likely each of a state's two measurements is to belong to the track."""

    probabilities: Vector2  # The assignment probabilities.
    extra_variance: Vector2  # [mm²] What the uncertainty of the assignment adds to the variances.
    priors: Vector2  # The probabilities before annealing, from the search for sides.
    chi2: Vector2  # Against the fit without this hit and those that compete with it.
    prediction_variance: Vector2  # [mm²] The variances of that fit's predictions.


class FilteredState(Record):
    """The diffuse Kalman filter after a state's measurements. δ is the shift of the start."""

    first_innovation: Innovation  # What the first measurement did to the filter.
    second_innovation: Innovation  # What the second did.
    state: StateVector  # The filtered state vector, for δ = 0.
    covariance: StateMatrix  # Its covariance, for a known δ.
    sensitivity: StateMatrix  # ∂state/∂δ.


class ProjectedEstimate(Record):
    """An estimate of the two quantities that a track state measures."""

    state: Vector2  # [mm] H x, for the projection matrix H and the parameters x.
    covariance: Annotated[Matrix, stored(2, 2)]  # [mm²] H C Hᵀ, for their covariance C.


class SmoothedState(Record):
    """The track at a state, as all its hits give it."""

    parameters: StateVector  # Its track parameters.
    projection: ProjectedEstimate  # Their projection. Only `smooth_projections` fills it.
    covariance: StateMatrix  # Their covariance. It is filled only where it is needed.


class StateTiming(Record):
    """What a fit with time adds to a track state."""

    reference: Vector2  # [ns, ns/mm] The time and the slowness of the reference trajectory.
    assumed_time: float  # [ns] The time of passing for which a wire's drift distance was computed.
    drift_speed: float  # [mm/ns] How much that distance falls if the track passes later.


class TrackState(Record):
    """All that the general engine knows of a track on one surface."""

    surface: StateSurface  # Where it is.
    hit: StateHit  # What the sensor gave.
    seed: StateSeed  # What the first estimate works with.
    reference: StateReference  # The trajectory about which the fit is linearised.
    measurement: StateMeasurement  # The hit, as linear equations in the track parameters.
    assignment: StateAssignment  # How likely the hit is to belong to the track.
    filtered: FilteredState  # The estimate from this hit and the earlier ones.
    smoothed: SmoothedState  # The estimate from all hits.
    timing: StateTiming  # What only a fit with time uses.


class TimedEstimate(Record, state_size=7):
    """An estimate of the five track parameters, the time and the slowness."""

    state: StateVector  # The time is in ns, and the slowness in ns/mm.
    covariance: StateMatrix  # Their covariance.


class FitIteration(Record):
    """How far the iteration of a fit has come."""

    # The `Status` of the last propagation of the reference. It is GOOD if that succeeded.
    propagation_status: int
    attempts: int  # How many iterations there have been, with those whose propagation failed.
    has_solution: Flag  # Whether any of them gave a solution.
    solutions: int  # How many did. The count starts again when the coarse iterations end.
    is_coarse: Flag  # Whether the reference is still too far off for the hits to be assigned.
    assignments_left: int  # In how many more iterations the hits may be assigned.
    ranges_out: Flag  # Whether the mean energy loss has stopped the reference before its last hit.
    min_momentum: float  # [GeV] If it ranges out, material sees no lower momentum.
    # How often scattering has been raised because q/p is poorly measured.
    scattering_inflations: int
    min_qop: float  # [e/GeV] The track scatters as if |q/p| were at least this.


class FitTiming(Record):
    """What a fit with time adds to a `TrackFit`."""

    has_reference: Flag  # Whether the states have the time and the slowness of their reference.
    # [σ] The larger of the last solution's changes of those two. Without a field, the change of the
    # momentum that follows the speed counts too. It is at least 1 in a coarse iteration, and inf
    # after the first solution, which had no reference to start from.
    last_step: float
    extra_ndf: float  # The degrees of freedom that times, deposits and constraints add.
    has_time: Flag  # Whether any hit measures a time.
    # [ns, 1/ns²] A given time at the first state, and its weight, which is 0 if none is given.
    start_constraint: Vector2
    is_slow: Flag  # Whether the track is so slow that its energy deposits tell its speed.
    # For each of TIMTRACK_CONSTRAINTS (vertex, speed, mass, assumed mass), 1 if it is applied.
    constraints: Annotated[IntArray, stored(4, element=np.int64)]
    reported: TimedEstimate  # The result, at the first hit or, without smoothing, at the last.


class TrackFit(Record):
    """The fit of one track by the general engine."""

    track: int  # Its index among the tracks to fit.
    first: int  # The index of its first track state in the batch.
    stop: int  # The index after that of its last one.
    # +1 if the states are in order along the momentum, and −1 if against it.
    propagation_direction: float
    status: int  # RUNNING, or the `Status` that it ended with.
    anneals: Flag  # Whether hits may be rejected as outliers.
    has_alternatives: Flag  # Whether any hit has alternatives, between which the fit must choose.
    is_nonlinear: Flag  # Whether any hit must be linearised again in each iteration.
    drifts: Flag  # Whether any hit depends on when the track passes.
    # Whether such hits keep their linearisation, and its surfaces no longer turn to face it.
    is_frozen: Flag
    has_second_order: Flag  # Whether its transports get the second-order correction.
    search_covariance: StateMatrix  # The covariance from which the search for sides starts.
    # The coordinates of the segment points that replace its wires, or else 0.
    segment_coordinates: int
    extra_cost: float  # What adds to its −2 ln L, beside the terms of its measurements.
    # [rad] The most that a good fit turns between two hits, or inf if it reverses at a hit.
    largest_turn: float
    solver: int  # The solver that gave the `solution`.
    solution: Solution  # The shift of the first state's parameters, their covariance, and the χ².
    iteration: FitIteration  # How far the fit has come.
    timing: FitTiming  # What only a fit with time uses.


class FitBatch(NamedTuple):
    """The fits that the general engine works on at once."""

    fits: RecordArray[TrackFit]  # One for each track.
    states: RecordArray[TrackState]  # The track states of all of them.
    fit_mask: Vector  # 1 for each track parameter that is fitted, and 0 for one that is fixed.


@routine
def is_solvable(fit: TrackFit) -> bool:
    """Returns whether a fit is running, and its reference has reached all its states."""
    return bool(fit.status == RUNNING and fit.iteration.propagation_status == Status.GOOD)


def solvable_fits(batch: FitBatch) -> BoolArray:
    """Returns `is_solvable` for all fits of a batch."""
    return np.array(
        (batch.fits["status"] == RUNNING)
        & (batch.fits["iteration"]["propagation_status"] == Status.GOOD)
    )


@routine
def has_general_projection(state: TrackState) -> bool:
    """Returns whether a state measures something other than u and v."""
    return not IS_DIRECT[state.hit.kind]


@routine
def crossing_end(states: RecordArray[TrackState], first: int) -> int:
    """Returns the index after the last state of the crossing that begins at `first`."""
    stop = first + 1
    while stop < len(states) and states[stop].hit.same_crossing:
        stop += 1
    return stop


def linear_transport(transport: TransportResult, reference: Vector, parameters: Vector) -> Vector:
    """Returns the parameters x after a transport f, to first order about the reference r.

    That is f(r) + F (x − r), where F is the Jacobian of f at r.
    """
    return transport.parameters + transport.jacobian @ (parameters - reference)


@formula
def transport_to(state: TrackState, previous: TrackState, parameters: Vector) -> Vector:
    """Transports parameters from the previous state to this one, by `linear_transport`."""
    return linear_transport(state.reference.transport, previous.reference.parameters, parameters)
