"""The steps of a plain Kalman filter. A belief is a state and its covariance."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector
from trackreco.formula import formula, load
from trackreco.jit import Array, routine
from trackreco.kalman import filter as kalman


class Estimate(NamedTuple):
    state: Vector
    covariance: Matrix


def as_filter(belief: Estimate) -> kalman.Filter:
    return kalman.start(belief.state)._replace(covariance=belief.covariance)


@formula
def moved(belief: Estimate, state: Vector, jacobian: Matrix, noise: Matrix) -> Estimate:
    return Estimate(*kalman.predict(as_filter(belief), state, jacobian, noise)[:2])


@formula
def loosened(belief: Estimate, factor: Real) -> Estimate:
    return Estimate(belief.state, belief.covariance * factor)


@formula
def measured(
    belief: Estimate, rows: Matrix, values: Vector, variances: Vector, both: Real
) -> tuple[Estimate, Real]:
    """The new belief and the χ². The second measurement counts if `both` is 1, and not if 0."""
    f = kalman.update(as_filter(belief), rows[0], values[0], 1 / variances[0])[0]
    f = kalman.update(f, rows[1], values[1], both / variances[1])[0]
    return Estimate(f.state, f.covariance), f.chi2


@formula
def with_position(belief: Estimate, place: Vector, variances: Vector, both: Real) -> Estimate:
    return measured(belief, np.eye(len(belief.state))[:2], place, variances, both)[0]


@formula
def mismatch(belief: Estimate, place: Vector, variances: Vector, both: Real) -> tuple[Real, Real]:
    """The χ² of a hit at this u and v, and the determinant of 2π times its covariance."""
    du, dv = place - belief.state[:2]
    uu, uv = belief.covariance[0, 0] + variances[0], belief.covariance[1, 0]
    rest, variance = dv - du * uv / uu, belief.covariance[1, 1] + variances[1] - uv**2 / uu
    size = 2 * np.pi * uu * (2 * np.pi * variance * both + (1 - both))
    return du**2 / uu + both * rest**2 / variance, size


@routine
def window(belief: Estimate, widest: Array, gate: float) -> tuple[float, float]:
    """How far in u and v a hit can be, with a χ² up to the gate and variances up to the widest."""
    covariance = load(belief.covariance)
    return (
        np.sqrt(gate * (covariance[0][0] + widest[0])),
        np.sqrt(gate * (covariance[1][1] + widest[1])),
    )
