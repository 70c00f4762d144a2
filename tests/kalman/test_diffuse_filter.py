"""The filter and the smoother, against dense generalised least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from trackreco.fitting.studies.update_forms import UPDATE_FORMS
from trackreco.kalman import diffuse_filter as kalman
from trackreco.kalman import smoother

SIZE, STEPS = 3, 7


class System:
    """A random linear system with one measurement at each step."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.jacobians = np.eye(SIZE) + 0.3 * random.normal(size=(STEPS, SIZE, SIZE))
        roots = 0.3 * random.normal(size=(STEPS, SIZE, 2))
        self.jacobians[0], roots[0] = np.eye(SIZE), 0
        self.noises = roots @ roots.transpose(0, 2, 1)
        self.rows, self.values = random.normal(size=(STEPS, SIZE)), random.normal(size=STEPS)
        self.variances = random.uniform(0.1, 1, STEPS)

    def filtered(self, f):
        history = []
        for k in range(STEPS):
            f = kalman.predict(f, self.jacobians[k] @ f.state, self.jacobians[k], self.noises[k])
            f, step = kalman.update(f, self.rows[k], self.values[k], 1 / self.variances[k])
            history.append((f, step))
        return history, kalman.solve(f, np.ones(SIZE))

    def dense(self, used=slice(None), prior=np.inf):
        """The best estimate of all states at once, its covariance, and χ²."""
        reach = np.eye(SIZE * STEPS).reshape(STEPS, SIZE, -1)
        for k in range(1, STEPS):
            reach[k] += self.jacobians[k] @ reach[k - 1]
        reach = reach.reshape(SIZE * STEPS, -1)
        start, wander = reach[:, :SIZE], reach @ block_diag(*self.noises) @ reach.T
        rows, values = block_diag(*self.rows)[used], self.values[used]
        weight = np.linalg.inv(rows @ wander @ rows.T + np.diag(self.variances[used]))
        design = rows @ start
        covariance = np.linalg.inv(design.T @ weight @ design + np.eye(SIZE) / prior)
        best = covariance @ design.T @ weight @ values
        residual, gain = values - design @ best, wander @ rows.T @ weight
        lever = start - gain @ design
        spread = wander - gain @ rows @ wander + lever @ covariance @ lever.T
        blocks = [spread[i : i + SIZE, i : i + SIZE] for i in range(0, len(spread), SIZE)]
        return (
            (start @ best + gain @ residual).reshape(STEPS, SIZE),
            blocks,
            residual @ weight @ residual + best @ best / prior,
        )


def close(one, other):
    np.testing.assert_allclose(np.array(one, float), other, rtol=1e-6, atol=1e-7)


@given(st.integers(0, 10_000))
def test_filter_and_smoother_equal_dense_least_squares(seed):
    system = System(seed)
    history, solution = system.filtered(kalman.start_filter(np.array([3.0, -2, 1])))
    states, covariances, chi2 = system.dense()
    assert solution.chi2 == pytest.approx(chi2, abs=1e-7)
    close(solution.covariance, covariances[0])
    force, stiffness = np.zeros(SIZE), smoother.zero_adjoint_covariance(np.zeros(SIZE))
    for k, (f, step) in reversed(list(enumerate(history))):
        close(smoother.smoothed_state(f, force, solution.shift), states[k])
        close(smoother.smoothed_covariance(f, stiffness, solution), covariances[k])
        force = smoother.adjoint_before_update(force, system.rows[k], step, solution.shift)
        force = smoother.adjoint_before_prediction(force, system.jacobians[k])
        stiffness = smoother.adjoint_covariance_before_update(stiffness, system.rows[k], step)
        stiffness = smoother.adjoint_covariance_before_prediction(stiffness, system.jacobians[k])


@pytest.mark.parametrize("k", range(STEPS))
def test_a_measurement_is_removed_from_a_smoothed_fit_without_a_refit(k):
    system = System(5)
    states, covariances, _ = system.dense()
    state, covariance = smoother.remove_measurement(
        states[k], covariances[k], system.rows[k], system.values[k], 1 / system.variances[k]
    )
    states, covariances, _ = system.dense(np.arange(STEPS) != k)
    close(state, states[k])
    close(covariance, covariances[k])


@pytest.mark.parametrize("form", UPDATE_FORMS)
@given(st.integers(0, 10_000))
def test_each_classic_form_equals_dense_least_squares(form, seed):
    system, total = System(seed), 0.0
    f = UPDATE_FORMS[form].start(np.zeros(SIZE), np.full(SIZE, 100.0))
    for k, scale in enumerate(system.variances**-0.5):
        f = f.predicted(system.jacobians[k] @ f.state, system.jacobians[k], system.noises[k])
        rows = np.array([system.rows[k] * scale * 0.6, system.rows[k] * scale * 0.8])
        f, chi2 = f.updated(rows, system.values[k] * scale * np.array([0.6, 0.8]))
        total += chi2
    states, covariances, chi2 = system.dense(prior=100)
    for found, wanted in (f.state, states[-1]), (f.covariance, covariances[-1]), (total, chi2):
        close(found, wanted)


@pytest.mark.parametrize("form", ["square-root", "ud"])
def test_the_factored_forms_survive_what_the_conventional_one_cannot(form):
    """Bierman's example: two measurements that differ by less than the root of the precision."""
    rows, variances = np.array([[1, 1e-9], [1, 1.0]]), np.full(2, 1e18)
    exact = np.linalg.inv(rows.T @ rows + np.diag(1 / variances))
    found = (
        UPDATE_FORMS[form].start(np.zeros(2), variances).updated(rows, np.zeros(2))[0].covariance
    )
    plain = UPDATE_FORMS["sequential"].start(np.zeros(2), variances).updated(rows, np.zeros(2))[0]
    np.testing.assert_allclose(np.array(found, float), exact, rtol=1e-5)
    assert not np.allclose(plain.covariance, exact, rtol=0.1)


@pytest.mark.parametrize("scale", [1, 100])
def test_neither_the_seed_nor_a_starting_covariance_counts_as_data(scale):
    system, seed = System(6), np.full(SIZE, 1.0 * scale)
    _, solution = system.filtered(
        kalman.start_filter(seed)._replace(covariance=scale * np.eye(SIZE))
    )
    states, covariances, chi2 = system.dense()
    close(seed + solution.shift, states[0])
    close(solution.chi2, chi2)
    close(solution.covariance - scale * np.eye(SIZE), covariances[0])
