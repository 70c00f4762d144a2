"""Finds on which side of each wire a track passed, and which hits are likely to be noise.

Annealing alone can freeze a whole chamber into its mirror image. So a combinatorial Kalman filter
follows every likely sequence of choices, LEFT, RIGHT or NOISE for each hit, and drops only those
whose cost, −2 ln L, falls far behind the best. The likelihoods of all hypotheses that reach the
last hit then give the probability of each choice. The constants here are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.event_model.track_states import LEFT, RIGHT, TrackFit, TrackState, transport_to
from trackreco.kalman import diffuse_filter
from trackreco.kalman.gain_matrix import Estimate, as_diffuse_state, predict
from trackreco.measurements.alternatives import (
    has_alternatives,
    has_distinct_alternatives,
    row_probability,
)
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import (
    Record,
    RecordArray,
    StateMatrix,
    StateVector,
    Vector3,
    records,
)

NOISE = 2  # The third choice, after LEFT and RIGHT. To take a hit that has no sides counts as LEFT.
CHOICES = 3
MAX_HYPOTHESES = 96  # How many are followed at once.
COST_WINDOW = 18.0  # [−2 ln L] How far a hypothesis may be behind the best.
NOISE_MARGIN = 5  # [−2 ln L] The window exceeds the cost of a rejected hit by at least this.
WINDOW_SHRINK = 0.85  # The factor by which a window with too many hypotheses is narrowed.
MIN_WINDOW = 1e-6  # [−2 ln L] It is narrowed no further than this.
# [−2 ln L] The most that a hit is charged for an uncertain prediction. With more, rejecting every
# hit would be cheapest.
MAX_VARIANCE_COST = 6.0


class SideHypothesis(Record):
    """One sequence of choices for the hits so far, and the track that it gives."""

    state: StateVector  # The filtered state vector.
    covariance: StateMatrix  # Its covariance.
    cost: float  # Its −2 ln L.
    next_costs: Vector3  # What that would be after each choice for the next hit.


class SideSearchWorkspace(NamedTuple):
    """The memory of the search. The first two change places at each track state."""

    hypotheses: RecordArray[SideHypothesis]  # Those before a hit.
    children: RecordArray[SideHypothesis]  # Those after it.
    parents: IntArray  # For each track state and each child there, the index of its parent.
    choices: IntArray  # Likewise, the choice that led to it.


def side_search_workspace(max_states: int) -> SideSearchWorkspace:
    """Returns a workspace for tracks with up to so many states."""
    return SideSearchWorkspace(
        records(SideHypothesis, MAX_HYPOTHESES),
        records(SideHypothesis, MAX_HYPOTHESES),
        np.zeros((max_states, MAX_HYPOTHESES), np.int32),
        np.zeros((max_states, MAX_HYPOTHESES), np.int32),
    )


@formula
def _initial_estimate(first_state: TrackState, fit: TrackFit) -> Estimate:
    """Returns the last smoothed track, with the inflated covariance of the coarse fit."""
    return Estimate(first_state.smoothed.parameters, fit.search_covariance)


@formula
def _predict_hypothesis(
    hypothesis: SideHypothesis, previous: TrackState, state: TrackState
) -> Estimate:
    """Returns a hypothesis's prediction at a state, from its track at the previous one."""
    parameters = transport_to(state, previous, hypothesis.state)
    return predict(
        hypothesis,
        parameters,
        state.reference.transport.jacobian,
        state.reference.transport.process_noise,
    )


@formula
def _update_with_cost(
    estimate: Estimate, row: Vector, value: Real, weight: Real
) -> tuple[Estimate, Real, Real]:
    """Returns the estimate after one measurement, and the two terms of that one's −2 ln L.

    They are its χ², and the ln of its residual's variance over its own variance.
    """
    filtered, innovation = diffuse_filter.update(as_diffuse_state(estimate), row, value, weight)
    updated = Estimate(filtered.state, filtered.covariance)
    return updated, filtered.chi2, np.log(weight / innovation.weight)


@routine
def _apply_choice(
    hypothesis: SideHypothesis, state: TrackState, choice: int
) -> tuple[Estimate, float]:
    """Returns a hypothesis's track after a choice for a hit, and the cost of what it measured.

    Each row counts with its `row_probability`, and NOISE gives nothing. A measurement costs its
    χ² + ln(S/V), for the variances S of its residual and V of itself. The logarithm is limited to
    MAX_VARIANCE_COST, shared among the hit's coordinates.
    """
    estimate, cost = Estimate(load(hypothesis.state), load(hypothesis.covariance)), 0.0
    for k in range(2):
        probability = row_probability(state, choice, k)
        if probability > 0 and choice != NOISE:
            row, weight = (
                load(state.measurement.rows)[k],
                probability / state.measurement.variance[k],
            )
            estimate, chi2, variance_cost = _update_with_cost(
                estimate, row, state.measurement.values[k], weight
            )
            cost += chi2 + min(variance_cost, MAX_VARIANCE_COST / state.hit.coordinates)
    return estimate, cost


@routine
def _cost_limit(hypotheses: RecordArray[SideHypothesis], chi2_cut: float) -> float:
    """Returns the highest cost that is followed, which is the best of `next_costs` plus a window.

    The window is narrowed until at most MAX_HYPOTHESES choices lie in it, or down to MIN_WINDOW.
    """
    best = np.inf
    for hypothesis in hypotheses:
        costs = hypothesis.next_costs
        best = min(best, costs[LEFT], costs[RIGHT], costs[NOISE])
    window = max(COST_WINDOW, chi2_cut + NOISE_MARGIN if chi2_cut < np.inf else 0.0)
    while window > MIN_WINDOW:
        count = 0
        for hypothesis in hypotheses:
            for cost in hypothesis.next_costs:
                count += 1 if cost <= best + window else 0
        if count <= MAX_HYPOTHESES:
            break
        window *= WINDOW_SHRINK
    return best + window


@routine
def _set_next_costs(hypothesis: SideHypothesis, state: TrackState, chi2_cut: float) -> None:
    """Writes what a hypothesis would cost after each choice for a hit. NOISE costs the cut."""
    left = _apply_choice(hypothesis, state, LEFT)[1]
    right = (
        _apply_choice(hypothesis, state, RIGHT)[1] if has_distinct_alternatives(state) else np.inf
    )
    cost = hypothesis.cost
    store(hypothesis.next_costs, (cost + left, cost + right, cost + chi2_cut))


@subroutine
def search_sides(
    states: RecordArray[TrackState], fit: TrackFit, chi2_cut: float, workspace: SideSearchWorkspace
) -> None:
    """Sets the priors of each hit's two sides. They sum to the probability that it is true.

    The fit must be linearised, and have its last smoothed parameters and its `search_covariance`.
    A `chi2_cut` of inf allows no NOISE. Each hit is chosen by itself, even if it competes with
    others. If no hypothesis keeps a finite cost, all priors are 0.
    """
    hypotheses, children, count = workspace.hypotheses, workspace.children, 1
    # Storing an `Estimate` in a hypothesis writes only its state and its covariance.
    store(hypotheses[0], _initial_estimate(states[0], fit))
    hypotheses[0].cost = 0.0
    for k, state in enumerate(states):
        for hypothesis in hypotheses[:count]:
            if k > 0 and not state.hit.same_crossing:
                store(hypothesis, _predict_hypothesis(hypothesis, states[k - 1], state))
            _set_next_costs(hypothesis, state, chi2_cut)
        limit, child = _cost_limit(hypotheses[:count], chi2_cut), 0
        for parent in range(count):
            for choice in range(CHOICES):
                cost = hypotheses[parent].next_costs[choice]
                # The limit is inf if no choice is possible, and ties can leave too many below it.
                if cost <= limit < np.inf and child < MAX_HYPOTHESES:
                    store(children[child], _apply_choice(hypotheses[parent], state, choice)[0])
                    children[child].cost = cost
                    workspace.parents[k, child], workspace.choices[k, child] = parent, choice
                    child += 1
        hypotheses, children, count = children, hypotheses, child
    _set_priors(states, hypotheses[:count], workspace)


@routine
def _set_priors(
    states: RecordArray[TrackState],
    survivors: RecordArray[SideHypothesis],
    workspace: SideSearchWorkspace,
) -> None:
    """Traces each survivor back, and adds its probability to the sides that it chose.

    That probability is exp(−cost/2), normalised over the survivors. The best cost is taken out of
    each exponent, so that they cannot all underflow.
    """
    for state in states:
        store(state.assignment.priors, (0.0, 0.0))
    best, total = np.inf, 0.0
    for hypothesis in survivors:
        best = min(best, hypothesis.cost)
    for hypothesis in survivors:
        total += np.exp((best - hypothesis.cost) / 2)
    for survivor, hypothesis in enumerate(survivors):
        probability, index = np.exp((best - hypothesis.cost) / 2) / total, survivor
        for k in range(len(states) - 1, -1, -1):
            # `index` is that of its ancestor after state k, and becomes that of the one before.
            index, choice = workspace.parents[k, index], workspace.choices[k, index]
            if choice != NOISE:
                states[k].assignment.priors[choice] += probability
    for state in states:
        # Such a hit was taken as LEFT, and its two sides share that equally.
        if has_alternatives(state) and not has_distinct_alternatives(state):
            store(
                state.assignment.priors,
                (state.assignment.priors[LEFT] / 2, state.assignment.priors[LEFT] / 2),
            )
