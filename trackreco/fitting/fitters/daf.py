"""The deterministic annealing filter (Krebs, section 4.3), which rejects outliers.

Hits of one crossing compete with each other and with noise. Each gets an assignment probability,

    pᵢ = exp(−χ²ᵢ/2T) / (exp(−χ²_cut/2T) + Σⱼ exp(−χ²ⱼ/2T))        (Krebs, eqs. 4.33 to 4.35)

by which the filter multiplies its weight. Fit and probabilities are computed in turn while the
temperature T falls, so that the choice hardens only gradually.

It differs from the thesis in three ways. A hit's χ² is against the fit without it, so that it
cannot vouch for itself. The uncertainty of the assignment adds to a hit's variance, so that the
errors of the track stay true. And the annealing starts from the priors that left_right.py finds.
The constants here are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.event_model.track_states import LEFT, RIGHT, FitBatch, TrackState, is_solvable
from trackreco.fitting.fitters.diffuse_kalman import filter_and_smooth, smooth_projections
from trackreco.fitting.fitters.left_right import SideSearchWorkspace, search_sides
from trackreco.kalman.diffuse_filter import Solution
from trackreco.kalman.gain_matrix import Estimate
from trackreco.measurements.alternatives import (
    assignment_probability,
    count_alternatives,
    has_alternatives,
    set_probabilities,
)
from trackreco.measurements.linear_equations import measurement_weights
from trackreco.measurements.projection import unbiased_prediction
from trackreco.numerics.algebra import invert, vector
from trackreco.numerics.arrays import FloatArray, Real, Vector
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import RecordArray

MIN_PROBABILITY = 1e-3  # Below it, a hit or a side is rejected outright.
PRIOR_FLOOR = MIN_PROBABILITY**2  # It is added to each prior, so that their ratio is never 0/0.
# Above this probability a hit counts as certain. Otherwise a hit that the track cannot do without,
# whose prediction has a huge variance, would be lost.
CERTAIN_PROBABILITY = 0.98
ACTIVE_PROBABILITY = 0.1  # Competing hits that together have more than this still pull the track.
MAX_CHI2_PER_TEMPERATURE = 12.0  # The most that (χ² − cut)/T of the worst hit may be in a step.
MAX_EXTRA_STEPS = 12  # Steps at higher temperatures, while hits are too far off for the schedule.


class AnnealingSchedule(NamedTuple):
    """The settings of the annealing."""

    temperatures: FloatArray  # The T of each step.
    chi2_cut: float  # The χ² at which a hit is as likely to be noise as to be true.

    @property
    def anneals(self) -> bool:
        """Returns whether it can reject any hit."""
        return self.chi2_cut < np.inf


NO_ANNEALING = AnnealingSchedule(np.zeros(0), np.inf)  # A plain Kalman fit, which rejects no hits.


@formula
def _unbiased_chi2(
    state: TrackState, prediction: Estimate, is_either: Real
) -> tuple[Vector, Vector]:
    """Returns the χ² of a hit against an unbiased prediction, and that prediction's variances.

    It is rᵀ (V + H C Hᵀ)⁻¹ r for the residuals r. Each alternative has its own χ². If there is
    only one, the first element is the χ² of all that the hit measures, and the second has no use.

    `is_either` is `has_alternatives` as 1 or 0, since a formula cannot branch. Unless the hit
    measures both u and v, `is_2d` removes the correlation, so that each term is a χ² of its own.
    """
    residuals, predicted = state.measurement.values - prediction.state, prediction.covariance
    is_2d = (state.hit.coordinates - 1) * (1 - is_either)
    covariance = predicted * np.array([[1.0, is_2d], [is_2d, 1.0]]) + np.diag(
        state.measurement.variance
    )
    terms = residuals * (invert(covariance)[0] @ residuals)
    return vector(terms[0] + terms[1] * is_2d, terms[1]), abs(np.diag(predicted))


@routine
def _set_unbiased_chi2s(states: RecordArray[TrackState]) -> float:
    """Sets each hit's χ² and prediction variance, after `smooth_projections`.

    Each group of competing hits is as good as its best. Returns the χ² of the worst group that
    still pulls the track.
    """
    worst = 0.0
    for first, leader in enumerate(states):
        if leader.hit.group_size == 0:
            continue
        competing = states[first : first + leader.hit.group_size]
        prediction, best, probability = unbiased_prediction(competing), np.inf, 0.0
        for state in competing:
            is_either = 1.0 if has_alternatives(state) else 0.0
            chi2, prediction_variance = _unbiased_chi2(state, prediction, is_either)
            store(state.assignment.chi2, chi2)
            store(state.assignment.prediction_variance, prediction_variance)
            # These are the χ² of two alternatives, or twice that of the only one.
            best = min(best, chi2[0], chi2[count_alternatives(state) - 1])
            probability += assignment_probability(state)
        if probability > ACTIVE_PROBABILITY:
            worst = max(worst, best)
    return worst


@routine
def _assign_by_chi2(
    competing: RecordArray[TrackState], temperature: float, chi2_cut: float
) -> None:
    """Sets the assignment probabilities of competing hits, by the equation of this module.

    The term of each alternative is also multiplied by its prior, relative to the likelier one.
    The hit's probability is then shared between them as the priors are, unless those sum
    to no more than MIN_PROBABILITY.
    """
    lowest = chi2_cut  # It is taken out of every exponent, so that they cannot all underflow.
    for state in competing:
        lowest = min(
            lowest, state.assignment.chi2[0], state.assignment.chi2[count_alternatives(state) - 1]
        )
    # The denominator starts with the term of noise. `probabilities` first hold the numerators.
    total = np.exp((lowest - chi2_cut) / (2 * temperature))
    for state in competing:
        likeliest = max(state.assignment.priors[LEFT], state.assignment.priors[RIGHT]) + PRIOR_FLOOR
        for k in range(2):
            exists = k < count_alternatives(state)
            prior = (state.assignment.priors[k] + PRIOR_FLOOR) / likeliest if exists else 0.0
            state.assignment.probabilities[k] = (
                prior * np.exp((lowest - state.assignment.chi2[k]) / (2 * temperature))
                if prior != 0
                else 0.0
            )
            total += state.assignment.probabilities[k]
    for state in competing:
        left, right = (
            state.assignment.probabilities[LEFT] / total,
            state.assignment.probabilities[RIGHT] / total,
        )
        hit_prior = state.assignment.priors[LEFT] + state.assignment.priors[RIGHT]
        if has_alternatives(state) and hit_prior > MIN_PROBABILITY:
            scale = (left + right) / hit_prior
            left, right = (
                state.assignment.priors[LEFT] * scale,
                state.assignment.priors[RIGHT] * scale,
            )
        _set_or_reject(state, left, right)


@routine
def _assign_by_priors(competing: RecordArray[TrackState]) -> None:
    """Gives competing hits their priors as probabilities, scaled down if their sum exceeds 1."""
    total = 0.0
    for state in competing:
        total += state.assignment.priors[LEFT] + state.assignment.priors[RIGHT]
    for state in competing:
        _set_or_reject(
            state,
            state.assignment.priors[LEFT] / max(total, 1.0),
            state.assignment.priors[RIGHT] / max(total, 1.0),
        )


@routine
def _set_or_reject(state: TrackState, left: float, right: float) -> None:
    """Writes the probabilities of a hit's alternatives, as 0 unless above MIN_PROBABILITY."""
    set_probabilities(
        state, left if left > MIN_PROBABILITY else 0.0, right if right > MIN_PROBABILITY else 0.0
    )


@subroutine
def _set_weights(competing: RecordArray[TrackState]) -> None:
    """Sets the extra variance of competing hits, and then their weights in the filter.

    The extra variance is that of a mixture. For each measured quantity k, with the competing values
    mᵢ, their probabilities pᵢ, P = Σ pᵢ, and the variance R of the unbiased prediction, it is

        Σ pᵢ mᵢ²/P − (Σ pᵢ mᵢ/P)² + max(CERTAIN_PROBABILITY − P, 0)² R

    The factor on R is about the squared chance that none is true. The values are taken
    relative to the first hit's, so that the difference loses no precision.
    """
    is_either = has_alternatives(competing[0])
    for k in range(2):
        total = moment1 = moment2 = 0.0
        for state in competing:
            for j in range(2):
                # Alternatives measure one quantity, and u and v do not.
                if is_either or j == k:
                    probability, value = (
                        state.assignment.probabilities[j],
                        state.measurement.values[j] - competing[0].measurement.values[k],
                    )
                    total += probability
                    moment1 += probability * value
                    moment2 += probability * value**2
        spread = max(moment2 / total - (moment1 / total) ** 2, 0.0) if total > 0 else 0.0
        for state in competing:
            state.assignment.extra_variance[k] = (
                spread
                + max(CERTAIN_PROBABILITY - total, 0.0) ** 2
                * state.assignment.prediction_variance[k]
            )
    for state in competing:
        store(state.measurement.weights, measurement_weights(state))


@routine
def _start_assignment(states: RecordArray[TrackState]) -> None:
    """Sets the probabilities and weights of all hits from their priors alone."""
    for first, leader in enumerate(states):
        if leader.hit.group_size > 0:
            competing = states[first : first + leader.hit.group_size]
            _assign_by_priors(competing)
            _set_weights(competing)


@routine
def _reassign(states: RecordArray[TrackState], temperature: float, chi2_cut: float) -> None:
    """Sets the probabilities and weights of all hits from their χ², at one temperature."""
    for first, leader in enumerate(states):
        if leader.hit.group_size > 0:
            competing = states[first : first + leader.hit.group_size]
            _assign_by_chi2(competing, temperature, chi2_cut)
            _set_weights(competing)


@routine
def _anneal(
    states: RecordArray[TrackState],
    fit_mask: Vector,
    solution: Solution,
    schedule: AnnealingSchedule,
) -> None:
    """Fits and reassigns the hits in turn, at each temperature of the schedule.

    A far outlier drags the track off all its hits, so that they would all be rejected. Extra steps,
    at a temperature that suits its χ², remove it first. The `solution` and the smoothed states are
    overwritten, and are those from before the last reassignment.
    """
    step = extra_steps = 0
    while step < len(schedule.temperatures):
        filter_and_smooth(states, fit_mask, solution)
        smooth_projections(states, solution)
        worst_chi2 = _set_unbiased_chi2s(states)
        min_temperature = (worst_chi2 - schedule.chi2_cut) / MAX_CHI2_PER_TEMPERATURE
        if not min_temperature < np.inf:  # The fit has broken down, so the hits stay as they are.
            return
        if min_temperature > schedule.temperatures[step] and extra_steps < MAX_EXTRA_STEPS:
            temperature = min_temperature
            extra_steps += 1
        else:
            temperature = schedule.temperatures[step]
            step += 1
        _reassign(states, temperature, schedule.chi2_cut)


@kernel
def assign_hits(
    batch: FitBatch, schedule: AnnealingSchedule, workspace: SideSearchWorkspace
) -> None:
    """Sets the probabilities and weights of the hits, in the fits that are ready for that.

    Those are past their coarse iterations and have assignments left. They must be linearised, and
    still hold their last smoothed parameters, from which the search for sides starts.
    """
    for fit in batch.fits:
        if not is_solvable(fit) or fit.iteration.is_coarse or fit.iteration.assignments_left == 0:
            continue
        states = batch.states[fit.first : fit.stop]
        chi2_cut = schedule.chi2_cut if fit.anneals else np.inf
        for state in states:
            # Unless the search says otherwise, a hit is true. One without sides counts as LEFT.
            store(state.assignment.priors, (1.0, 0.0))
            store(state.assignment.prediction_variance, (0.0, 0.0))
        if fit.has_alternatives or fit.anneals:
            search_sides(states, fit, chi2_cut, workspace)
        _start_assignment(states)
        if fit.anneals:
            _anneal(states, batch.fit_mask, fit.solution, schedule)
