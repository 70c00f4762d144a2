"""Linearises a fit about its reference trajectory.

The reference is propagated from each track state to the next, which gives the transported
parameters, the Jacobian and the process noise. Each step starts anew from its state's reference
parameters, so errors of the seed do not add up along the track. The hits that are not linear in the
parameters are then linearised too.
"""

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import DU, QOP, STATE_DIMENSION, V
from trackreco.core.particles import Species
from trackreco.event_model.track_states import (
    NO_TRACK_HIT,
    REFERENCE_TIME,
    RUNNING,
    FitBatch,
    TrackFit,
    TrackState,
)
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.measurements.projection import (
    face_direction,
    linearise_hit,
)
from trackreco.numerics.algebra import add_scaled, maximum, minimum, vector, where
from trackreco.numerics.arrays import Matrix, Real, Vector, int64
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.homing import propagate_towards
from trackreco.propagation.material import interactions
from trackreco.propagation.parameters import (
    ALONG_MOMENTUM,
    BoundParameters,
    FreeParameters,
    Surface,
    along_tangent_to,
    bound_to_free,
)
from trackreco.propagation.propagator import LinearisedTransport, TransportResult
from trackreco.propagation.propagator_loop import medium_ahead

# [βγ] For a track that ranges out, the energy loss grows no further below it.
NEARLY_STOPPED = 0.11
# If it is lost in a gap even so, material sees no less than this share of the momentum with which
# it enters that gap. For a slow particle, that changes the last 4 % of its range.
MIN_MOMENTUM_SHARE = 0.4
MIN_MOMENTUM_GROWTH = 1.4  # That limit grows by this factor each time that it is lost again,
MAX_MOMENTUM_SHARE = 1.5  # up to this share.
MIN_PIVOT_RATIO = 1e-12  # Normal equations with a smaller pivot ratio count as singular.
# A line's plane is turned again if the track's du on it exceeds this. The drift distance is that of
# the tangent there, which is then right to a micrometre on a track of radius 100 mm.
MAX_FACING_SLOPE = 0.05
NO_SOURCE = 0.0, 0.0, 0.0  # Only hits that drift need to know where particles come from.


@routine
def _surface_of(state: TrackState) -> Surface:
    """Returns a copy of a state's surface."""
    return Surface(load(state.surface.centre), load(state.surface.axes), int64(state.surface.plane))


@formula
def _identity_transport(previous: TrackState) -> LinearisedTransport:
    """Returns the transport between two states of one crossing, which changes nothing."""
    size = STATE_DIMENSION
    return LinearisedTransport(
        previous.reference.parameters,
        previous.reference.w_sign,
        np.eye(size),
        np.zeros((size, size)),
    )


@formula
def free_reference(state: TrackState) -> FreeParameters:
    """Returns the position, the direction and q/p of the reference at a state."""
    return bound_to_free(
        state.surface, BoundParameters(state.reference.parameters, state.reference.w_sign)
    )


@formula
def _process_noise_with_origin(
    transport: TransportResult, origin: TrackState, qop_per_path: Real, propagation_direction: Real
) -> Matrix:
    """Returns the process noise of the transport next to an origin hit, with that hit's share.

    The true start is off the origin's surface by the hit's error σ, so the track crosses more or
    less material. That adds σ² c cᵀ, where c is the change of the parameters for each mm along w.
    Only q/p changes, by `qop_per_path` times the path √(1 + du² + dv²). Going forward, that arises
    at the start of the transport, whose Jacobian F makes it F c. Going backward, it is at the end.
    """
    _, _, du, dv, _ = origin.reference.parameters
    local_position = slopes = np.zeros(2)
    change = vector(local_position, slopes, qop_per_path * np.sqrt(1 + du**2 + dv**2))
    # A formula cannot branch: the two factors are 1 and 0 going forward, and 0 and 1 backward.
    change = (transport.jacobian @ change) * maximum(propagation_direction, 0.0) + change * maximum(
        -propagation_direction, 0.0
    )
    return transport.process_noise + np.outer(change, change) * origin.measurement.variance[V]


@routine
def _add_origin_process_noise(
    detector: Detector,
    species: Species,
    origin: TrackState,
    transport: TransportResult,
    propagation_direction: float,
) -> None:
    """Adds the uncertainty of the energy loss in an active target to a transport."""
    free = free_reference(origin)
    loss_rate = interactions.energy_loss_rate(
        medium_ahead(detector, free, ALONG_MOMENTUM), species, free.qop
    )
    qop_per_path = loss_rate * interactions.qop_per_energy_loss(species, free.qop)
    store(
        transport.process_noise,
        _process_noise_with_origin(transport, origin, qop_per_path, propagation_direction),
    )


@formula
def _time_of_flight(source: Vector, state: TrackState, species: Species) -> Real:
    """Returns the time from the source to a state, along an arc that ends in the track's direction.

    An arc at an angle α to its chord of length L has the length L α/sin α ≈ L + L (1 − cos α)/3.
    Here L cos α is the chord's projection on the direction, and the speed is that at the state.
    """
    free = free_reference(state)
    chord = free.position - source
    length = np.sqrt(chord @ chord)
    path = length + (length - abs(chord @ free.direction)) / 3
    return path * interactions.slowness(species, free.qop)


@formula
def _path_beyond(source: Vector, state: TrackState) -> Real:
    """Returns how far along its tangent the reference at a state has gone past the source."""
    free = free_reference(state)
    return (free.position - source) @ free.direction


@routine
def _propagate_reference(
    detector: Detector,
    species: Species,
    states: RecordArray[TrackState],
    propagation_direction: float,
) -> tuple[Status, int]:
    """Fills each state's transport and its time since the first.

    It returns the first failure, if any, and the index of the last state that was reached.
    It also writes the surface that was reached, because a goal that is a point of closest approach
    becomes a plane only when the track gets there. After a failure, the later states stay as they
    were. A state that `has_transport` is skipped, time and all: only wires need that, and fits in
    SIMD lanes have none.
    """
    states[0].reference.time = 0.0
    for k in range(1, len(states)):
        previous, state = states[k - 1], states[k]
        if state.reference.has_transport:
            continue
        if state.hit.same_crossing:
            store(state.reference.transport, _identity_transport(previous))
            state.reference.time = previous.reference.time
            continue
        bound = BoundParameters(load(previous.reference.parameters), previous.reference.w_sign)
        start, goal = _surface_of(previous), _surface_of(state)
        # Only a hit tells where the track is to arrive.
        w_sign = state.reference.w_sign if state.hit.track_hit != NO_TRACK_HIT else 0.0
        expected, transport = (
            BoundParameters(load(state.reference.parameters), w_sign),
            state.reference.transport,
        )
        status, reached = propagate_towards(
            detector, species, start, bound, goal, expected, propagation_direction, transport
        )
        if status != Status.GOOD:
            return status, k - 1
        store(state.surface, reached)
        state.reference.time = previous.reference.time + state.reference.transport.time
        earlier = previous if propagation_direction > 0 else state
        if earlier.hit.kind == SensorKind.ORIGIN:
            _add_origin_process_noise(
                detector, species, earlier, state.reference.transport, propagation_direction
            )
    return Status.GOOD, len(states) - 1


@routine
def _raise_min_momentum(fit: TrackFit, momentum: float) -> None:
    """Limits material effects further, after the loss of a reference that had this momentum.

    Towards the end of the range in a thick absorber, the process noise grows without bound. That
    lowers the χ², and so would draw the reference again and again to where it stops or curls up.
    The limit stays near `momentum`, and so changes only the last part of the track.
    """
    floor = fit.iteration.min_momentum
    raised = max(MIN_MOMENTUM_SHARE * momentum, MIN_MOMENTUM_GROWTH * floor)
    fit.iteration.min_momentum = max(floor, min(raised, MAX_MOMENTUM_SHARE * momentum))


@formula
def _species_for_material(species: Species, fit: TrackFit) -> Species:
    """Returns the species with this fit's limits on the |q/p| that material effects see.

    The lower limit raises the scattering of a track whose momentum is poorly measured. The upper
    one is for a particle near the end of its range, which the mean energy loss would stop although
    a hit shows that it went on. It is the |q|/p at which βγ = p/m is NEARLY_STOPPED, or at which
    p is the fit's `min_momentum`.
    """
    min_momentum = maximum(NEARLY_STOPPED * species.mass, fit.iteration.min_momentum)
    max_qop = where(fit.iteration.ranges_out > 0, species.charge / min_momentum, np.inf)
    return species._replace(
        min_qop=maximum(fit.iteration.min_qop, species.min_qop),
        max_qop=minimum(max_qop, species.max_qop),
    )


@routine
def _turn_to_reference(state: TrackState) -> None:
    """Turns the surface of a state on a line to face its reference, and restates what is on it."""
    free, w_sign = free_reference(state), state.reference.w_sign
    fallback = bound_to_free(state.surface, BoundParameters(load(state.reference.fallback), w_sign))
    smoothed = bound_to_free(
        state.surface, BoundParameters(load(state.smoothed.parameters), w_sign)
    )
    face_direction(state, free.direction)
    parameters, state.reference.w_sign = along_tangent_to(state.surface, free)
    store(state.reference.parameters, parameters)
    store(state.reference.fallback, along_tangent_to(state.surface, fallback).parameters)
    store(state.smoothed.parameters, along_tangent_to(state.surface, smoothed).parameters)


@routine
def _set_passing_times(
    species: Species, source: Vector, fit: TrackFit, states: RecordArray[TrackState]
) -> None:
    """Sets when the track passes each state, counted from the collision.

    A fit with time has fitted them. For any other, the particle leaves the `source` at time 0.
    One that comes in through a chamber of lines, as a cosmic ray does, passes it at that time.
    """
    earliest = states[0 if fit.propagation_direction > 0 else -1]
    time_offset = _time_of_flight(source, earliest, species) - earliest.reference.time
    latest = states[-1 if fit.propagation_direction > 0 else 0]
    if earliest.surface.faces_track and _path_beyond(source, earliest) < 0 < _path_beyond(
        source, latest
    ):
        slowness = interactions.slowness(species, earliest.reference.parameters[QOP])
        time_offset = _path_beyond(source, earliest) * slowness - earliest.reference.time
    for state in states:
        state.reference.time = (
            state.timing.reference[REFERENCE_TIME]
            if fit.timing.has_reference
            else state.reference.time + time_offset
        )


@routine
def _linearise_hits(
    detector: Detector,
    species: Species,
    source: Vector,
    fit: TrackFit,
    states: RecordArray[TrackState],
) -> None:
    """Linearises the hits about the reference. Those that drift wait until it has its times."""
    has_arrived = fit.iteration.propagation_status == Status.GOOD.value
    has_times = fit.drifts != 0 and fit.is_frozen == 0 and has_arrived
    if has_times:
        _set_passing_times(species, source, fit, states)
    length = abs(states[-1].seed.path - states[0].seed.path)
    for state in states:
        if has_times or not DRIFTS[state.hit.kind]:
            linearise_hit(detector, species, state, fit.iteration.is_coarse != 0, length)


@subroutine  # It then rounds alike in the fused kernel and in the driver's.
def linearise_fit(
    detector: Detector,
    species: Species,
    source: Vector,
    fit: TrackFit,
    states: RecordArray[TrackState],
) -> None:
    """Fills the transports and the measurements of one fit, and sets its `propagation_status`.

    `source` is the point, in mm, from which the time of flight to the wires is counted.
    """
    if fit.is_nonlinear and not fit.is_frozen:
        for state in states:
            if state.surface.faces_track and abs(state.reference.parameters[DU]) > MAX_FACING_SLOPE:
                _turn_to_reference(state)
    status, last = _propagate_reference(
        detector, _species_for_material(species, fit), states, fit.propagation_direction
    )
    fit.iteration.propagation_status = status.value
    if status != Status.GOOD and fit.iteration.ranges_out:
        _raise_min_momentum(fit, species.charge / abs(free_reference(states[last]).qop))
    if fit.has_second_order:
        for state in states:
            if not state.hit.same_crossing:
                transported = state.reference.transport.parameters
                store(transported, add_scaled(transported, state.reference.second_order_shift, 1.0))
    if fit.is_nonlinear:
        _linearise_hits(detector, species, source, fit, states)


@kernel
def linearise(detector: Detector, species: Species, source: Vector, batch: FitBatch) -> None:
    """Runs `linearise_fit` on the RUNNING fits of a batch. Particles come from the `source`."""
    for fit in batch.fits:
        if fit.status == RUNNING:
            linearise_fit(detector, species, source, fit, batch.states[fit.first : fit.stop])
