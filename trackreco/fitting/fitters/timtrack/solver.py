"""Solves one iteration of the fit with time, for a batch of tracks.

It sums each track's normal equations K δ = a for the shift δ of the seven parameters at its first
state. It solves them together with the constraints, by Lagrange's multipliers, as in Garzón's
slides. The smoother then gives all other states, and the general engine repeats this until the
reference no longer moves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DV, LOCAL_POSITION, QOP, SLOWNESS, STATE_DIMENSION, TIME, U, V
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.event_model.fit_tables import ParticleHypothesis, TracksToFit
from trackreco.event_model.one_projection import unmeasured_axis
from trackreco.event_model.timed_states import MEASUREMENTS_PER_HIT, TIMED_DIMENSION, TimedState
from trackreco.event_model.track_states import TIMTRACK_SOLVER, FitBatch, TrackFit, solvable_fits
from trackreco.fitting.fitters.timtrack.filter_smoother import (
    TimedInnovation,
    TimedNormalEquations,
    TimedSolution,
    smooth_timed_states,
    sum_normal_equations,
)
from trackreco.fitting.fitters.timtrack.tof_mass import (
    QOP_AND_SLOWNESS,
    expected_slowness,
    mass_chi2,
)
from trackreco.geometry.detector import Geometry
from trackreco.kalman.constrained_updates import matvec
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.lagrange import solve_constrained
from trackreco.measurements.time_measurements import (
    SLOW_SIGNIFICANCE,
    fill_timed_states,
    qop_from_slowness,
)
from trackreco.numerics.arrays import BoolArray, FloatArray
from trackreco.numerics.records import RecordArray, as_records, records

# The constraints that a fit can have, in the order of its flags. The last has the same equation as
# `mass`. The solver sets it by itself where the hits do not measure the slowness.
TIMTRACK_CONSTRAINTS = "vertex", "speed", "mass", "assumed"
VERTEX_CONSTRAINT, SPEED_CONSTRAINT, MASS_CONSTRAINT, ASSUMED_MASS_CONSTRAINT = range(
    len(TIMTRACK_CONSTRAINTS)
)

# [ns/mm] The slowness of light. One whose error is no smaller than this counts as unmeasured.
LIGHT_SLOWNESS = 1 / SPEED_OF_LIGHT
MIN_DEPOSIT_SLOWNESS = 1.15 * LIGHT_SLOWNESS  # [ns/mm] Above this, deposits tell the speed.
# Without a field, the momentum follows the fitted speed, but only for so many iterations.
MAX_MOMENTUM_UPDATES = 6
# In the test of convergence, a change of that momentum by 1 % counts as a step of 0.1 σ.
MOMENTUM_CHANGE, MOMENTUM_CHANGE_IN_SIGMA = 0.01, 0.1
TIME_AND_SLOWNESS = slice(TIME, None)  # It selects those two of the seven parameters.


class ShiftConstraints(NamedTuple):
    """The constraints rows·δ = values of several fits, on the shift δ of each first state."""

    rows: FloatArray  # A square matrix for each fit. A row of zeros is no constraint.
    values: FloatArray  # A vector for each fit.


def _has_slowness_constraint(fits: RecordArray[TrackFit]) -> BoolArray:
    """Returns, for each fit, whether a constraint sets its slowness."""
    return np.array(
        fits["timing"]["constraints"][
            :, [SPEED_CONSTRAINT, MASS_CONSTRAINT, ASSUMED_MASS_CONSTRAINT]
        ].any(axis=1)
    )


@dataclass
class TimTrackSolver:
    """The solver of `--method timtrack`. The general engine calls it once in each iteration.

    In its methods, `start` holds the seven reference parameters of each fit's first state, and
    `is_coarse` marks the fits whose reference is still far off.
    """

    geometry: Geometry  # The detector.
    tracks: TracksToFit  # The tracks, whose hits give the times and the deposits.
    hypothesis: ParticleHypothesis  # The particle that they are taken to be.
    beta: float  # The v/c that the constraint `speed` sets.
    smoothing: bool  # Without it, the result is given at the last hit and not at the first.

    def __call__(self, whole_batch: FitBatch) -> None:
        """Solves those fits of a batch that can be solved, and smooths their track states."""
        chosen = solvable_fits(whole_batch)
        fits = whole_batch.fits[chosen]  # This is a copy, which is written back at the end.
        batch = FitBatch(fits, whole_batch.states, whole_batch.fit_mask)
        timed_states = self.linearise_states(batch)
        innovations = as_records(
            TimedInnovation,
            np.empty(len(timed_states) * MEASUREMENTS_PER_HIT, TimedInnovation.dtype),
        )
        equations = records(TimedNormalEquations, len(fits))
        sum_normal_equations(fits, timed_states, innovations, equations)
        start = timed_states["reference"]["parameters"][fits["first"]]
        is_coarse = (fits["iteration"]["is_coarse"] > 0) | (fits["timing"]["has_reference"] == 0)
        with np.errstate(all="ignore"):
            constraints = self._solve(fits, equations, start, is_coarse)
            self._write_results(fits, equations, start, is_coarse)
        # The time and the slowness take a degree of freedom each, unless they are constrained.
        is_constrained = constraints.rows[:, TIME_AND_SLOWNESS].any(axis=2)
        fits["timing"]["extra_ndf"] -= np.count_nonzero(~is_constrained, axis=1)
        smooth_timed_states(batch, timed_states, innovations, equations, self.smoothing)
        whole_batch.fits[chosen] = fits

    def linearise_states(self, batch: FitBatch) -> RecordArray[TimedState]:
        """Returns a `TimedState` for each track state of a batch.

        That of a vertex measures nothing, because the vertex is an exact constraint.
        """
        timed_states = as_records(TimedState, np.empty(len(batch.states), TimedState.dtype))
        detector, species, fits = self.geometry.detector, self.hypothesis.species, batch.fits
        fill_timed_states(detector, species, self.tracks, batch, timed_states)
        timed_states["measurement"]["weights"][
            fits["first"][fits["timing"]["constraints"][:, VERTEX_CONSTRAINT] > 0]
        ] = 0
        return timed_states

    def constraints(self, fits: RecordArray[TrackFit], start: FloatArray) -> ShiftConstraints:
        """Returns the linearised constraints of these fits, with one row for each parameter.

        - u and v are 0 at a vertex, which is the centre of the first state's surface.
        - v and dv stay as they are in a fit in one projection.
        - q/p stays as it is if it is stated, and so does the time if no hit measures one.
        - The slowness is 1/(βc) under `speed`. Otherwise, under `mass` or `assumed`, it is the
          slowness h(q/p) of the hypothesis, so that δS − h′ δ(q/p) = h − S.
        """
        has_vertex, has_speed, _, _ = fits["timing"]["constraints"].T > 0
        slowness, by_qop = expected_slowness(self.hypothesis.species, start[:, QOP])
        is_active = np.zeros((len(start), TIMED_DIMENSION), bool)
        is_active[:, U] = is_active[:, V] = has_vertex
        if self.geometry.derived(unmeasured_axis) is not None:
            is_active[:, V] = is_active[:, DV] = True
        is_active[:, QOP] = bool(self.hypothesis.stated_qop)
        is_active[:, TIME] = fits["timing"]["has_time"] == 0
        is_active[:, SLOWNESS] = _has_slowness_constraint(fits)
        # Multiplying by a mask zeroes the constraints that a fit does not have.
        rows, values = np.eye(TIMED_DIMENSION) * is_active[..., None], np.zeros_like(start)
        follows_mass = is_active[:, SLOWNESS] & ~has_speed
        rows[:, SLOWNESS, QOP] = -by_qop * follows_mass
        values[:, LOCAL_POSITION] = -start[:, LOCAL_POSITION] * has_vertex[:, None]
        target_slowness = np.where(has_speed, LIGHT_SLOWNESS / self.beta, slowness)
        values[:, SLOWNESS] = target_slowness - start[:, SLOWNESS]
        return ShiftConstraints(rows, values * is_active)

    def _solve(
        self,
        fits: RecordArray[TrackFit],
        equations: RecordArray[TimedNormalEquations],
        start: FloatArray,
        is_coarse: BoolArray,
    ) -> ShiftConstraints:
        """Fills the solution of each fit's equations, and returns the constraints that it obeys.

        A coarse iteration keeps the slowness loosely near that of the hypothesis, by a prior whose
        σ is the slowness of light. Later, a fit that does not measure its slowness is solved again,
        with the constraint `assumed`, which it then keeps. This also sets each fit's `has_time`.
        """
        matrix = equations["information_matrix"].copy()
        information_vector = equations["information_vector"].copy()
        expected, _ = expected_slowness(self.hypothesis.species, start[:, QOP])
        # A prior S = h ± σ adds 1/σ² to K, and (h − S)/σ² to a.
        prior_mask = np.where(is_coarse, 1.0, 0.0)
        matrix[:, SLOWNESS, SLOWNESS] += prior_mask / LIGHT_SLOWNESS**2
        information_vector[:, SLOWNESS] += (
            prior_mask * (expected - start[:, SLOWNESS]) / LIGHT_SLOWNESS**2
        )
        fits["timing"]["has_time"] = matrix[:, TIME, TIME] > 0
        solution = as_records(TimedSolution, equations["solution"])
        for _ in range(2):  # The second time, with the constraints that the first has added.
            constraints = self.constraints(fits, start)
            solution["shift"], solution["covariance"] = solve_constrained(
                matrix, information_vector, *constraints
            )
            # If K is singular, rounding leaves a huge variance of either sign.
            is_measured = np.abs(solution["covariance"][:, SLOWNESS, SLOWNESS]) < LIGHT_SLOWNESS**2
            needs_constraint = ~is_coarse & ~is_measured & ~_has_slowness_constraint(fits)
            if not needs_constraint.any():
                break
            fits["timing"]["constraints"][needs_constraint, ASSUMED_MASS_CONSTRAINT] = 1
        return constraints

    def _write_results(
        self,
        fits: RecordArray[TrackFit],
        equations: RecordArray[TimedNormalEquations],
        start: FloatArray,
        is_coarse: BoolArray,
    ) -> None:
        """Writes to `fits` what the general engine needs to judge and to continue the iteration.

        Without a field, it also changes the shift of q/p, so that the momentum follows the speed.
        """
        timed_solution = as_records(TimedSolution, equations["solution"])
        shift, covariance = timed_solution["shift"], timed_solution["covariance"]
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        solution = as_records(Solution, fits["solution"])
        _write_fit_quality(equations, solution)
        step_in_sigma = np.abs(shift) / np.sqrt(np.where(variances > 0, variances, np.inf))
        timing_step, fitted = step_in_sigma[:, TIME_AND_SLOWNESS].max(axis=1), start + shift

        has_free_slowness = ~_has_slowness_constraint(fits)
        if stated_qop := self.hypothesis.stated_qop:  # It is 0 if a field measures q/p.
            follows_speed = has_free_slowness & (
                fits["iteration"]["solutions"] < MAX_MOMENTUM_UPDATES
            )
            follows_speed &= fits["iteration"]["ranges_out"] == 0
            qop = self._qop_from_speed(np.abs(fitted[:, SLOWNESS]), variances[:, SLOWNESS])
            shift[:, QOP] = np.where(follows_speed, qop - start[:, QOP], 0)
            # This is −2 ln L of a prior on ln p, about the stated momentum and with σ = 1.
            fits["extra_cost"] = np.log(qop / stated_qop) ** 2
            change = np.abs(shift[:, QOP] / start[:, QOP])
            timing_step = np.maximum(
                timing_step, MOMENTUM_CHANGE_IN_SIGMA * change / MOMENTUM_CHANGE
            )
        else:
            chi2 = mass_chi2(
                self.hypothesis.species,
                fitted[:, QOP_AND_SLOWNESS],
                covariance[:, QOP_AND_SLOWNESS, QOP_AND_SLOWNESS],
            )
            fits["extra_cost"] = np.where(has_free_slowness, chi2, 0)
        solution["shift"], fits["solver"] = shift[:, :STATE_DIMENSION], TIMTRACK_SOLVER
        # So that no fit ends on them, a coarse iteration counts as a step of at least 1 σ, and the
        # first as an infinite one. Neither is below STEADY_TIMING_STEP in convergence.py.
        min_step = np.where(is_coarse, 1.0, 0.0)
        fits["timing"]["last_step"] = np.where(
            fits["timing"]["has_reference"], np.maximum(timing_step, min_step), np.inf
        )
        _choose_slow_tracks(fits, fitted[:, SLOWNESS], variances[:, SLOWNESS])
        fits["timing"]["has_reference"] = 1

    def _qop_from_speed(self, slowness: FloatArray, variance: FloatArray) -> FloatArray:
        """Returns the q/p that material acts on, where there is no field to measure it.

        It comes from the speed if that is significantly below light's, and is else the stated one.
        """
        is_slow = slowness - SLOW_SIGNIFICANCE * np.sqrt(variance) > LIGHT_SLOWNESS
        from_speed = qop_from_slowness(self.hypothesis.species, slowness)
        return np.where(is_slow, from_speed, self.hypothesis.stated_qop)


def _write_fit_quality(
    equations: RecordArray[TimedNormalEquations], solution: RecordArray[Solution]
) -> None:
    """Writes the χ², the covariance of the five track parameters, and their checks to `solution`.

    Constraints move δ off the free minimum, so the χ² is the whole parabola, chi2 − 2 a·δ + δ·K·δ.
    Its last term is the significance. The pivot ratio is the smallest 1/|Cᵢᵢ Kᵢᵢ| of the five, for
    the covariance C, and tells how far K is from singular.
    """
    timed_solution = as_records(TimedSolution, equations["solution"])
    shift, covariance = timed_solution["shift"], timed_solution["covariance"]
    matrix, information_vector = equations["information_matrix"], equations["information_vector"]
    significance = (shift * matvec(matrix, shift)).sum(axis=1)
    solution["chi2"] = (
        equations["chi2"] - 2 * (shift * information_vector).sum(axis=1) + significance
    )
    solution["significance"] = significance
    solution["covariance"] = covariance[:, :STATE_DIMENSION, :STATE_DIMENSION]
    inflation = np.diagonal(covariance, axis1=1, axis2=2) * np.diagonal(matrix, axis1=1, axis2=2)
    solution["pivot_ratio"] = 1 / np.abs(inflation[:, :STATE_DIMENSION]).max(axis=1)


def _choose_slow_tracks(
    fits: RecordArray[TrackFit], slowness: FloatArray, variance: FloatArray
) -> None:
    """Decides, from a fit's first solution, whether it is slow enough for its deposits to count.

    To choose deposits by their own size would bias them. So the fitted slowness decides wherever it
    is precise enough to tell MIN_DEPOSIT_SLOWNESS from that of light.
    """
    max_variance = ((MIN_DEPOSIT_SLOWNESS - LIGHT_SLOWNESS) / SLOW_SIGNIFICANCE) ** 2
    can_tell = (fits["timing"]["has_reference"] == 0) & (variance < max_variance)
    fits["timing"]["is_slow"][can_tell] = np.abs(slowness[can_tell]) > MIN_DEPOSIT_SLOWNESS
