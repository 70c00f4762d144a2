"""Each extension against a dense least-squares solution of the same problem."""

import numpy as np
import pytest

from trackreco.kalman import constrained_updates as updates


@pytest.fixture(params=range(5))
def random(request):
    return np.random.default_rng(request.param)


def positive(random, size):
    root = random.normal(size=(size, size + 2))
    return root @ root.T


def one(state, covariance, chi2=0.0):
    return updates.Estimates(state[None], covariance[None], np.array([chi2]))


def dense(design, values, covariance):
    weight = np.linalg.inv(covariance)
    errors = np.linalg.inv(design.T @ weight @ design)
    state = errors @ design.T @ weight @ values
    return one(state, errors, (values - design @ state) @ weight @ (values - design @ state))


def agree(ours, theirs):
    for a, b in zip(ours, theirs):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


def problem(random, correlated=False):
    """An estimate of four numbers, and two measurements of them."""
    joint, rows, values = positive(random, 6), random.normal(size=(2, 4)), random.normal(size=6)
    if not correlated:
        joint[4:, :4] = joint[:4, 4:] = 0
    return (
        one(values[:4], joint[:4, :4]),
        rows,
        values,
        joint,
        dense(np.vstack([np.eye(4), rows]), values, joint),
    )


def test_a_correlated_measurement(random):
    before, rows, values, joint, best = problem(random, correlated=True)
    residuals = values[4:] - rows @ values[:4]
    agree(
        updates.update_estimates(
            before, rows[None], residuals[None], joint[None, 4:, 4:], joint[None, 4:, :4]
        ),
        best,
    )


def test_an_extended_measurement(random):
    before, rows, values, joint, _ = problem(random)
    mixing, raw, variance = random.normal(size=(2, 3)), random.normal(size=3), positive(random, 3)
    joint[4:, 4:], values[4:] = mixing @ variance @ mixing.T, mixing @ raw
    ours = updates.update_with_extended_model(
        before, rows[None], mixing[None], raw[None], variance[None]
    )
    agree(ours, dense(np.vstack([np.eye(4), rows]), values, joint))


@pytest.mark.parametrize("weight", [1.0, 0.3])
def test_subtraction_undoes_a_measurement(random, weight):
    before, rows, values, joint, after = problem(random)
    residuals, variance = values[4:] - rows @ after.state[0], joint[None, 4:, 4:] * weight
    agree(
        updates.subtract_measurement(
            after, rows[None], residuals[None], variance, np.array([weight])
        ),
        before,
    )


def test_the_best_estimator_of_a_part_gives_the_whole(random):
    before, rows, _, _, after = problem(random)
    shift = rows @ (after.state - before.state)[0]
    best = one(shift, rows @ after.covariance[0] @ rows.T, after.chi2[0])
    agree(updates.update_with_best_estimator(before, rows[None], best), after)


@pytest.mark.parametrize("softness", [0.0, 0.5])
def test_a_constraint_against_lagrange(random, softness):
    before, (row, _), values, joint, _ = problem(random)
    weight = np.linalg.inv(joint[:4, :4])
    inverse = np.linalg.inv(np.block([[weight, row[:, None]], [row, -(softness**2)]]))
    state = (inverse @ np.append(weight @ values[:4], 1.0))[:4]
    after = updates.apply_constraint(before, row[None], 1 - before.state @ row, softness)
    agree(after[:2], one(state, inverse[:4, :4]))
    if softness == 0:
        agree(updates.apply_constraint(after, row[None], 1 - after.state @ row), after)
