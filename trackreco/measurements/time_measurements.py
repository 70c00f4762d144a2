"""Linearises what each hit measures in a fit with time: its position, its time and its deposit.

The deposit, which is the column `amp`, is the energy that the particle leaves in the sensor. It
tells the speed by the formula of Bethe and Bloch, as in Garzón's slides. In a coarse iteration the
reference is too far off for drift times and deposits to be linear. Each then gives only a loose
guess at the time or the slowness.

The slowness S is fitted freely. It comes out negative if the times fall along the track, which says
that the particle ran the other way. A deposit depends only on |S|.
"""

import numpy as np

from trackreco.core.indices import DU, DV, QOP, SLOWNESS, STATE_DIMENSION, TIME, U, V
from trackreco.core.particles import Species
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.fit_tables import TracksToFit
from trackreco.event_model.timed_states import (
    DEPOSIT_ROW,
    TIME_ROW,
    TIMED_DIMENSION,
    TimedState,
    fill_timed_transports,
)
from trackreco.event_model.track_states import (
    NO_TRACK_HIT,
    REFERENCE_SLOWNESS,
    REFERENCE_TIME,
    FitBatch,
    TrackState,
)
from trackreco.geometry.detector import Detector
from trackreco.geometry.sensors.drift import drift_distance, drift_time
from trackreco.geometry.sensors.traits import DRIFTS
from trackreco.geometry.sensors.wires import signal_propagation_time, wire_distance
from trackreco.geometry.surfaces.planes import Plane
from trackreco.measurements.alternatives import assignment_probability
from trackreco.numerics.algebra import vector
from trackreco.numerics.arrays import FloatArray, IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.material import interactions
from trackreco.propagation.material.energy_deposit import energy_deposit
from trackreco.propagation.material.surface_material import path_in_plane

# A deposit is linearised at a slowness between these two.
MIP_SLOWNESS = 1.05 / SPEED_OF_LIGHT  # [ns/mm] About that of a minimum-ionising particle.
# [ns/mm] That of twice the speed below which Bethe's formula fails.
MAX_SLOWNESS = 1 / (2 * interactions.MIN_BETA_GAMMA * SPEED_OF_LIGHT)
SLOWNESS_STEP = 1.001  # The ratio of the two slownesses that give the derivative of a deposit.

PLATEAU_RATIO = 1.3  # A fast particle can leave this many times the deposit at MIP_SLOWNESS.
SLOW_SIGNIFICANCE = 3.0  # [σ] A track counts as slow only if the evidence is this strong.
# [σ] The most that one hit adds to that evidence. It is above the cut, so a lone deposit can pass.
# It is below √2 times the cut, so of two or more, one in Landau's tail is not enough.
MAX_DEPOSIT_EXCESS = SLOW_SIGNIFICANCE + 1
DEPOSIT_OUTLIER_CUT = 3.0  # [σ] Past this a deposit loses weight, because Landau's tail is long.

# The loose errors of a coarse iteration.
PITCH_OVER_COARSE_ERROR = 4  # The reference's distance from a wire is good to pitch/4.
COARSE_SLOWNESS_WEIGHT = 9  # (S/σ)² of a slowness S that is guessed from a deposit: σ = S/3.

TINY_PROBABILITY = 1e-9  # It avoids 0/0 for a hit that is rejected on both sides.


@formula
def _position_measurements(
    state: TrackState, drift_speed: Real, assumed_time: Real
) -> tuple[Matrix, Vector, Vector]:
    """Returns the rows, values and weights of a hit, with only those of its position switched on.

    A wire's drift distance r₀ was computed for a particle that passes at t₀ = `assumed_time`. If it
    passes at t, the distance is r(t) = r₀ − v (t − t₀), for v = `drift_speed`. So the measurements
    H x = m of the two sides become

        left:  H x − v t = m − v t₀,        right:  H x + v t = m + v t₀.

    Both rows take the mean coefficient of t, v (p_right − p_left)/(p_right + p_left), for the
    probabilities p of the sides. A hit thus tells the time only as far as one side is preferred.
    Other sensors have v = 0. The last two rows measure t and S, and have no weight yet.
    """
    (p_left, p_right), identity = state.assignment.probabilities, np.eye(TIMED_DIMENSION)
    time_coefficients = np.ones(2) * (
        drift_speed * (p_right - p_left) / (p_right + p_left + TINY_PROBABILITY)
    )
    # The rows of the identity widen H from five columns to seven.
    rows = state.measurement.rows @ identity[:STATE_DIMENSION] + np.outer(
        time_coefficients, identity[TIME]
    )
    return (
        np.vstack([rows, identity[TIME], identity[SLOWNESS]]),
        vector(state.measurement.values + time_coefficients * assumed_time, 0.0, 0.0),
        vector(state.measurement.weights, 0.0, 0.0),
    )


@routine
def _add_time_measurement(
    detector: Detector, t: float, state: TrackState, is_coarse: bool, timed: TimedState
) -> None:
    """Sets the TIME_ROW of `timed` to what a hit's time `t` says of when the particle passed.

    A wire's time is part of its position measurement. It counts here only in a coarse iteration,
    and not if the hit gives its drift distance instead. The particle then passed at `t`, less the
    drift from the reference and the signal's way along the wire. The error is the time to drift a
    quarter of the pitch, and the weight lacks the assignment probability.
    """
    plane, reference = detector.planes[state.surface.plane], load(state.reference.parameters)
    if not DRIFTS[state.hit.kind] and plane.sigma_t > 0:
        timed.measurement.values[TIME_ROW], timed.measurement.weights[TIME_ROW] = (
            t,
            assignment_probability(state) / plane.sigma_t**2,
        )
    elif DRIFTS[state.hit.kind] and is_coarse and np.isnan(state.hit.drift):
        drift_table, wire_u = detector.drift_tables[plane.drift_table], state.hit.position[U]
        t_drift = drift_time(drift_table, reference[DU], abs(wire_distance(reference, wire_u)))
        _, drift_speed = drift_distance(drift_table, reference[DU], t_drift)
        timed.measurement.values[TIME_ROW] = (
            t - t_drift - signal_propagation_time(plane, wire_u, reference[V])
        )
        timed.measurement.weights[TIME_ROW] = (
            PITCH_OVER_COARSE_ERROR * drift_speed / plane.pitch
        ) ** 2


@formula
def qop_from_slowness(species: Species, slowness: Real) -> Real:
    """Returns |q/p| = (q/m) √((c S)² − 1), for a slowness S above that of light."""
    return species.charge / species.mass * np.sqrt((slowness * SPEED_OF_LIGHT) ** 2 - 1)


@routine
def _measures_deposit(plane: Plane) -> bool:
    """Returns whether a plane's `amp` is a deposit, which it is if the plane has a constant noise.

    The variance of that is c₀ = `amp_variance[0]`. A calorimeter has c₀ = 0, and its `amp` is the
    particle's whole kinetic energy.
    """
    return bool(plane.amp_variance[0] > 0)


@subroutine
def _expected_deposit(
    plane: Plane, species: Species, state: TrackState, slowness: float
) -> tuple[float, float]:
    """Returns the median deposit at this slowness, and its variance: Landau's core plus noise."""
    path = path_in_plane(plane, state.reference.parameters[DU], state.reference.parameters[DV])
    expected = energy_deposit(plane.material, species, qop_from_slowness(species, slowness), path)
    return expected.median, expected.core_variance + plane.amp_variance[0]


@routine
def _add_coarse_deposit_measurement(
    plane: Plane, species: Species, amp: float, state: TrackState, timed: TimedState
) -> None:
    """Sets the DEPOSIT_ROW of `timed` to a guess at the slowness, from the deposit `amp`.

    A deposit goes about as S², so S = MIP_SLOWNESS √(amp / deposit at MIP_SLOWNESS), but no less
    than MIP_SLOWNESS. The row stays the one that measures S. The weight is 1/σ² for σ = S/3, and
    lacks the assignment probability.
    """
    mip_deposit, _ = _expected_deposit(plane, species, state, MIP_SLOWNESS)
    guess = MIP_SLOWNESS * np.sqrt(max(amp / mip_deposit, 1))
    timed.measurement.values[DEPOSIT_ROW], timed.measurement.weights[DEPOSIT_ROW] = (
        guess,
        COARSE_SLOWNESS_WEIGHT / guess**2,
    )


@routine
def _add_deposit_measurement(
    plane: Plane, species: Species, amp: float, state: TrackState, timed: TimedState
) -> None:
    """Sets the DEPOSIT_ROW of `timed` to the linearised measurement of the deposit `amp`.

    The expected deposit Q is expanded about the reference's slopes du₀ and dv₀, and about S₀, which
    is the reference's |S| held between MIP_SLOWNESS and MAX_SLOWNESS:

        amp = Q + ∂Q/∂S (|S| − S₀) + f du₀ (du − du₀) + f dv₀ (dv − dv₀).

    ∂Q/∂S is a finite difference. Q is taken to be proportional to the path, which gives the
    `slope_factor` f = Q/(1 + du₀² + dv₀²). |S| is ±S, with the reference's sign. The constant terms
    go into the value, which is amp − Q + S₀ ∂Q/∂S + f (du₀² + dv₀²).

    An outlier's variance is raised until its residual is only DEPOSIT_OUTLIER_CUT σ.
    """
    slowness = min(max(abs(state.timing.reference[REFERENCE_SLOWNESS]), MIP_SLOWNESS), MAX_SLOWNESS)
    expected, variance = _expected_deposit(plane, species, state, slowness)
    expected_if_slower, _ = _expected_deposit(plane, species, state, slowness * SLOWNESS_STEP)
    by_slowness = (expected_if_slower - expected) / (slowness * (SLOWNESS_STEP - 1))
    du, dv = state.reference.parameters[DU], state.reference.parameters[DV]
    slope_factor = expected / (1 + du**2 + dv**2)
    timed.measurement.rows[DEPOSIT_ROW, DU], timed.measurement.rows[DEPOSIT_ROW, DV] = (
        slope_factor * du,
        slope_factor * dv,
    )
    slowness_sign = np.copysign(1.0, state.timing.reference[REFERENCE_SLOWNESS])
    timed.measurement.rows[DEPOSIT_ROW, SLOWNESS] = slowness_sign * by_slowness
    timed.measurement.values[DEPOSIT_ROW] = (
        amp - expected + by_slowness * slowness + slope_factor * (du**2 + dv**2)
    )
    timed.measurement.weights[DEPOSIT_ROW] = assignment_probability(state) / max(
        variance, ((amp - expected) / DEPOSIT_OUTLIER_CUT) ** 2
    )


@routine
def _hit_value(column: FloatArray, hit_rows: IntArray, state: TrackState) -> float:
    """Returns a column's value for the state's hit. An empty column is one that the hits lack.

    It is NaN if there is no such column or no hit, or if the value is not finite.
    """
    value = (
        column[hit_rows[state.hit.track_hit]]
        if len(column) and state.hit.track_hit != NO_TRACK_HIT
        else np.nan
    )
    return float(value if np.isfinite(value) else np.nan)


@routine
def _deposits_show_slow(
    planes: RecordArray[Plane],
    species: Species,
    tracks: TracksToFit,
    states: RecordArray[TrackState],
) -> bool:
    """Returns whether a track's deposits are significantly above any that a fast particle leaves.

    Those of a fast particle hardly depend on its speed. Each hit's excess over them is in units of
    its σ, so the sum of n has the error √n. The cap on each limits the effect of Landau's tail.
    """
    total_excess, count = 0.0, 0
    for state in states:
        amp = _hit_value(tracks.hits.amp, tracks.hit_rows, state)
        if not np.isnan(amp) and _measures_deposit(planes[state.surface.plane]):
            mip_deposit, variance = _expected_deposit(
                planes[state.surface.plane], species, state, MIP_SLOWNESS
            )
            excess = (amp - PLATEAU_RATIO * mip_deposit) / np.sqrt(variance)
            total_excess, count = total_excess + min(excess, MAX_DEPOSIT_EXCESS), count + 1
    return bool(total_excess > SLOW_SIGNIFICANCE * np.sqrt(count))


@routine
def _seed_timing(species: Species, tracks: TracksToFit, states: RecordArray[TrackState]) -> None:
    """Gives one track's reference a time and a slowness at each state.

    The speed is that of the mass hypothesis. The times of flight from the first state are then all
    shifted, so that the last hit which has a time agrees. A wire's drift time is neglected in that.
    """
    start_time, time_of_flight = 0.0, 0.0
    for k, state in enumerate(states):
        time_of_flight += (
            state.reference.transport.time if k > 0 and not state.hit.same_crossing else 0.0
        )
        store(
            state.timing.reference,
            (time_of_flight, interactions.slowness(species, state.reference.parameters[QOP])),
        )
        t = _hit_value(tracks.hits.t, tracks.hit_rows, state)
        if not np.isnan(t):
            start_time = t - time_of_flight
    for state in states:
        state.timing.reference[REFERENCE_TIME] += start_time


@routine
def _add_position_measurements(state: TrackState, timed: TimedState) -> None:
    """Sets all the measurements of `timed`, with only those of the position switched on."""
    drifts = DRIFTS[state.hit.kind]
    rows, values, weights = _position_measurements(
        state,
        state.timing.drift_speed if drifts else 0.0,
        state.timing.assumed_time if drifts else 0.0,
    )
    store(timed.measurement.rows, rows)
    store(timed.measurement.values, values)
    store(timed.measurement.weights, weights)


@kernel
def fill_timed_states(
    detector: Detector,
    species: Species,
    tracks: TracksToFit,
    batch: FitBatch,
    timed_states: RecordArray[TimedState],
) -> None:
    """Writes the reference, transport and measurements of each state of a batch to `timed_states`.

    That is indexed as `batch.states` is, and those must be linearised. A fit that has no timing yet
    is seeded, gets its flag `is_slow`, and counts as coarse. Only a slow track's deposits are used.
    It is timtrack/solver.py that sets `has_reference`, after the first solution. It may then also
    revise `is_slow`, from the fitted slowness.

    Each fit's `extra_ndf` becomes the sum of the assignment probabilities of its measured times and
    deposits, plus 1 if its start time is constrained.
    """
    # A deposit depends on the true speed and the true loss. So this species has neither the fit's
    # limits on q/p nor its scale factors on scattering and energy loss.
    true_species = Species(species.mass, species.charge, species.radiates)
    for fit in batch.fits:
        states = batch.states[fit.first : fit.stop]
        is_coarse = fit.iteration.is_coarse != 0 or not fit.timing.has_reference
        if not fit.timing.has_reference:
            _seed_timing(species, tracks, states)
            fit.timing.is_slow = _deposits_show_slow(detector.planes, true_species, tracks, states)
        fit.timing.extra_ndf = 0.0
        fill_timed_transports(
            species, fit.propagation_direction, states, timed_states[fit.first : fit.stop]
        )
        for k in range(fit.first, fit.stop):
            state, timed = batch.states[k], timed_states[k]
            _add_position_measurements(state, timed)
            t = _hit_value(tracks.hits.t, tracks.hit_rows, state)
            if not np.isnan(t):
                _add_time_measurement(detector, t, state, is_coarse, timed)
            amp = _hit_value(tracks.hits.amp, tracks.hit_rows, state)
            if fit.timing.is_slow and not np.isnan(amp):
                plane = detector.planes[state.surface.plane]
                if _measures_deposit(plane) and is_coarse:
                    _add_coarse_deposit_measurement(plane, true_species, amp, state, timed)
                elif _measures_deposit(plane):
                    _add_deposit_measurement(plane, true_species, amp, state, timed)
            has_time, has_deposit = (
                timed.measurement.weights[TIME_ROW] > 0,
                timed.measurement.weights[DEPOSIT_ROW] > 0,
            )
            extra_rows = (1.0 if has_time else 0.0) + (1.0 if has_deposit else 0.0)
            fit.timing.extra_ndf += assignment_probability(state) * extra_rows
        start_time, start_weight = load(fit.timing.start_constraint)
        if start_weight > 0:
            # The constraint `start` measures the first state's time. That row is unused, because
            # `constrain_start_time` makes the fit begin with a state that has no `track_hit`.
            at_start = timed_states[fit.first]
            at_start.measurement.values[TIME_ROW], at_start.measurement.weights[TIME_ROW] = (
                start_time,
                start_weight,
            )
            fit.timing.extra_ndf += 1
