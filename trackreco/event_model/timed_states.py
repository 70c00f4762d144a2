"""Track states with a time and a slowness, and the transport of those between two states.

A fit with time has seven parameters: the usual five, the time t, and the slowness S = 1/v, as in
Garzón's TimTrack. The propagator has already transported the five, and has found the time of flight
for the speed that the momentum and the mass hypothesis give. This module adds the two further rows
and columns to its result.
"""

from typing import Annotated

import numpy as np

from trackreco.core.indices import (
    LOCAL_POSITION,
    PARAMETER_NAMES,
    QOP,
    SLOWNESS,
    STATE_DIMENSION,
    TIME,
    W,
)
from trackreco.core.particles import Species
from trackreco.event_model.track_states import TrackState
from trackreco.geometry.surfaces.planes import to_global
from trackreco.numerics.algebra import norm, sign, transform_covariance, vector, where
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, StateMatrix, StateVector, stored
from trackreco.propagation.material.interactions import dslowness_dqop, kinematics, slowness

TIMED_PARAMETERS = *PARAMETER_NAMES, "t", "slowness"  # Their names in files. The last is in ns/mm.
TIMED_DIMENSION = len(TIMED_PARAMETERS)  # The number of parameters of a fit with time.

# A hit gives up to four measurements: two of its position, its time, and its deposit of energy.
MEASUREMENTS_PER_HIT = 4
TIME_ROW, DEPOSIT_ROW = 2, 3

TINY_LENGTH = 1e-9  # [mm] It avoids 0/0 in the direction of a chord that has no length.


class TimedTransport(Record, state_size=TIMED_DIMENSION):
    """The transport of all seven parameters from the previous track state."""

    parameters: StateVector  # Where the previous state's reference arrives.
    jacobian: StateMatrix  # The derivatives of that by the previous state's parameters.
    process_noise: StateMatrix  # The covariance that scattering and straggling add on the way.


class TimedReference(Record, state_size=TIMED_DIMENSION):
    """The reference trajectory at a track state, with its time and its slowness."""

    parameters: StateVector  # Its seven parameters.
    transport: TimedTransport  # The transport from the previous state.


class TimedMeasurement(Record):
    """Independent linear measurements, values ≈ rows · parameters. A weight of 0 omits one."""

    # The projection matrix H, which Garzón calls G.
    rows: Annotated[Matrix, stored(MEASUREMENTS_PER_HIT, TIMED_DIMENSION)]
    # [mm, mm, ns, GeV] The measurements. In a coarse iteration the last is a slowness, in ns/mm.
    values: Annotated[Vector, stored(MEASUREMENTS_PER_HIT)]
    # For each, its assignment probability over its variance. The guesses of a coarse iteration, and
    # a constraint on the start time, have just 1/variance.
    weights: Annotated[Vector, stored(MEASUREMENTS_PER_HIT)]


class TimedFilteredState(Record, state_size=TIMED_DIMENSION):
    """The diffuse Kalman filter after a state's measurements. δ is the shift of the start."""

    state: StateVector  # The filtered state vector, for δ = 0.
    covariance: StateMatrix  # Its covariance, for a known δ.
    sensitivity: StateMatrix  # ∂state/∂δ.


class TimedState(Record):
    """What a fit with time keeps beside each `TrackState`.

    Its parts have the same names as those of a `TrackState`, so that `linear_model` takes either.
    """

    reference: TimedReference  # The trajectory about which the fit is linearised.
    measurement: TimedMeasurement  # The hit, as linear equations in the seven parameters.
    filtered: TimedFilteredState  # The filter after its measurements.


@formula
def _add_time_and_slowness(
    previous: TrackState, state: TrackState, species: Species, propagation_direction: Real
) -> TimedTransport:
    """Returns the transport of seven parameters from `previous` to `state`. It is derived here.

    Let h(q/p) be the slowness under the mass hypothesis, and let primes mark the end. The track's
    slowness S is free, but in material its excess over h grows as a small change of h itself would:

        S' = h' + g (S − h),    with the `growth` g = ∂h'/∂h, which is taken as 1 for an electron.

    Along the momentum, the material counts as coming before the flight. So with the time of flight
    T under the hypothesis, and the signed path s,

        along the momentum:  s = T/h',    t' = t + s S' = t + T + s (S − h) g,
        against it:          s = T/h,     t' = t + s S  = t + T + s (S − h).

    The seven parameters at the end depend on the five there, by a 7 × 5 matrix E, and directly on
    the seven at the start, by a 7 × 7 matrix D. For the Jacobian F and the process noise Q of the
    five, those of the seven are [E F, 0] + D and E Q Eᵀ.
    """
    transport, identity, (start_time, start_slowness) = (
        state.reference.transport,
        np.eye(TIMED_DIMENSION),
        previous.timing.reference,
    )
    start_qop, end_qop = previous.reference.parameters[QOP], transport.parameters[QOP]
    h_start, h_end = slowness(species, start_qop), slowness(species, end_qop)
    dh_start, dh_end = dslowness_dqop(species, start_qop), dslowness_dqop(species, end_qop)
    growth = where(species.radiates > 0, 1.0, dh_end * transport.jacobian[QOP, QOP] / dh_start)
    is_along_momentum = propagation_direction > 0
    excess_in_flight = (start_slowness - h_start) * where(is_along_momentum, growth, 1.0)
    path = transport.time / where(is_along_momentum, h_end, h_start)

    # The time changes with the path, by S ds. The path s = ±(L + e) is the chord L, and an excess e
    # that goes as (q/p)². So ∂s/∂(end point) = ±chord/L, the start point has the opposite
    # derivative, and ∂s/∂(q/p) = 2 (s ∓ L)/(q/p).
    end_point = to_global(state.surface, *transport.parameters[LOCAL_POSITION])
    chord = end_point - to_global(previous.surface, *previous.reference.parameters[LOCAL_POSITION])
    chord_length = norm(chord) + TINY_LENGTH
    time_by_end_point = chord * (start_slowness * sign(path) / chord_length)
    inverse_qop = sign(start_qop) * kinematics(species, start_qop).momentum / species.charge
    time_by_qop = 2 * start_slowness * (path - sign(path) * chord_length) * inverse_qop

    # `by_end` is E and `by_start` is D. The last two rows of each are those of t' and S'.
    by_end = np.vstack(
        [
            np.eye(STATE_DIMENSION),
            vector(state.surface.axes[:W] @ time_by_end_point, np.zeros(3)),
            identity[QOP, :STATE_DIMENSION] * dh_end,
        ]
    )
    by_start = np.zeros((TIMED_DIMENSION, TIMED_DIMENSION), dtype=object)  # It will hold symbols.
    # This is the derivative of g (S − h), for a fixed g. Its term in q/p cancels that of h' in E F.
    # For an electron, whose g is 1, that term is −∂h'/∂(q/p) too, and not the exact −∂h/∂(q/p).
    by_start[SLOWNESS] = identity[SLOWNESS] * growth - identity[QOP] * (
        dh_end * transport.jacobian[QOP, QOP]
    )
    # By u, v, du, dv, q/p, t and S, for a fixed slowness in flight.
    by_start[TIME] = vector(
        -previous.surface.axes[:W] @ time_by_end_point, 0.0, 0.0, time_by_qop, 1.0, 0.0
    )
    # The slowness in flight, which is S' or S, adds s times its own derivatives.
    by_end[TIME] += by_end[SLOWNESS] * where(is_along_momentum, path, 0.0)
    by_start[TIME] += where(is_along_momentum, by_start[SLOWNESS], identity[SLOWNESS]) * path

    end_time = start_time + transport.time + path * excess_in_flight
    end_slowness = h_end + (start_slowness - h_start) * growth
    return TimedTransport(
        vector(transport.parameters, end_time, end_slowness),
        by_end @ transport.jacobian @ identity[:STATE_DIMENSION] + by_start,
        transform_covariance(by_end, transport.process_noise),
    )


@formula
def _identity_transport(previous: TimedState) -> TimedTransport:
    """Returns the transport that leaves the parameters where they are."""
    no_noise = np.zeros((TIMED_DIMENSION, TIMED_DIMENSION))
    return TimedTransport(previous.reference.parameters, np.eye(TIMED_DIMENSION), no_noise)


@routine
def fill_timed_transports(
    species: Species,
    propagation_direction: float,
    states: RecordArray[TrackState],
    timed_states: RecordArray[TimedState],
) -> None:
    """Writes the reference and the transport of each of one track's `timed_states`.

    Those are indexed as its `states` are, which must be linearised, and must have the time and the
    slowness of their reference.
    """
    for k, state in enumerate(states):
        store(
            timed_states[k].reference.parameters,
            (load(state.reference.parameters), load(state.timing.reference)),
        )
        if k == 0 or state.hit.same_crossing:
            # The first state has no previous one, and stands in for it.
            store(
                timed_states[k].reference.transport,
                _identity_transport(timed_states[max(k - 1, 0)]),
            )
        else:
            transport = _add_time_and_slowness(states[k - 1], state, species, propagation_direction)
            store(timed_states[k].reference.transport, transport)
