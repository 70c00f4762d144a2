import numpy as np
import pytest

from trackreco.kalman import diffuse_filter as kalman
from trackreco.kalman import information_filter as information


@pytest.mark.parametrize("seed", range(5))
def test_it_ends_with_the_dense_solution_for_the_start(seed):
    random, steps = np.random.default_rng(seed), 9
    jacobians = np.eye(5) + 0.3 * random.normal(size=(steps, 5, 5))
    ways, shifts, rows = random.normal(size=(3, steps, 5))
    variances, weights = random.uniform(0.1, 2, (2, steps))
    parabola = information.no_information(5)
    for k in reversed(range(steps)):
        parabola = information.predict_across_shift(
            information.add_measurement(parabola, rows[k], weights[k]), shifts[k]
        )
        parabola = information.predict_backward(parabola, jacobians[k])
        parabola = information.add_process_noise(parabola, ways[k], variances[k])[0]
    found = kalman.solve(parabola, np.ones(5))

    # Each state is linear in the start, the kicks and 1.
    unknowns, equations = np.eye(5 + steps + 1), []
    state = unknowns[:5]
    for k in range(steps):
        state = jacobians[k] @ (state + np.outer(ways[k], unknowns[5 + k])) + np.outer(
            shifts[k], unknowns[-1]
        )
        equations += [rows[k] @ state * weights[k] ** 0.5, unknowns[5 + k] / variances[k] ** 0.5]
    design, constants = np.array(equations)[:, :-1], np.array(equations)[:, -1]
    best, chi2 = np.linalg.lstsq(design, -constants)[:2]
    np.testing.assert_allclose(found.shift, best[:5], rtol=1e-7)
    np.testing.assert_allclose(
        found.covariance, np.linalg.inv(design.T @ design)[:5, :5], rtol=1e-7
    )
    assert found.chi2 == pytest.approx(chi2[0])
