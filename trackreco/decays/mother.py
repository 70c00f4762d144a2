"""A mother particle from its daughters: Gorbunov 3.5, with the daughters' paths exactly free.

In that limit of 3.49, a daughter measures the vertex as in the primary vertex fit, and its
momentum follows from the vertex. Summing those momenta gives 3.57, with nothing large in it.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    invert,
    maximum,
    norm,
    sandwich,
    symmetric,
    unit,
    vector,
)
from trackreco.duals import differentiate
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.kalman.filter import Solution
from trackreco.transport.states import bending
from trackreco.vertexing.lines import Passing, vertex_rows


class Momentum(NamedTuple):
    """A four-momentum, for a track that goes through a given vertex."""

    value: Vector  # px, py, pz, E
    by_vertex: Matrix
    covariance: Matrix


class Mother(NamedTuple):
    state: Vector  # x, y, z, px, py, pz, E
    covariance: Matrix
    chi2: Real


class Measured(NamedTuple):
    value: Real
    error: Real


class Origin(NamedTuple):
    length: Measured
    ctau: Measured
    chi2: Real  # of two degrees of freedom, for pointing back to the production vertex


@formula
def daughter_momentum(line: Record, track: Passing, mass: Real, charge: Real) -> Momentum:
    gain = track.covariance[2:, :2] @ invert(track.covariance[:2, :2])[0]

    def four_momentum(parameters: Vector) -> Vector:
        momentum = unit(vector(parameters[:2], 1.0)) @ line.axes * (charge / parameters[2])
        return vector(momentum, np.sqrt(momentum @ momentum + mass**2))

    value, jacobian = differentiate(
        four_momentum, track.parameters[2:] - gain @ track.parameters[:2]
    )
    by_vertex = gain @ vertex_rows(line, track) + np.outer(track.rate[2:], line.axes[2])
    covariance = track.covariance[2:, 2:] - gain @ track.covariance[:2, 2:]
    return Momentum(value, jacobian @ by_vertex, sandwich(jacobian, covariance))


@formula
def mother_of(vertex: Vector, fit: Solution, first: Momentum, second: Momentum) -> Mother:
    """`fit` is the shift of the vertex that both daughters were refitted through."""
    value, by_vertex, own = (a + b for a, b in zip(first, second))
    jacobian = np.vstack([np.eye(3), by_vertex])
    covariance = sandwich(jacobian, fit.covariance)
    covariance[3:, 3:] += own
    return Mother(
        vector(vertex, value) + jacobian @ fit.shift, symmetric(covariance), maximum(fit.chi2, 0.0)
    )


def _mass(state: Vector) -> Real:
    return np.sqrt(state[6] ** 2 - state[3:6] @ state[3:6])


@formula
def mass_of(mother: Mother) -> Measured:
    value, jacobian = differentiate(lambda state: vector(_mass(state)), mother.state)
    return Measured(value[0], np.sqrt(sandwich(jacobian, mother.covariance)[0, 0]))


@formula
def origin_of(
    mother: Mother, charge: Real, b: Vector, production: Vector, uncertainty: Matrix
) -> Origin:
    """3.5.2, for a production vertex that the daughters took no part in. s is length/momentum."""

    def miss(numbers: Vector) -> Vector:
        position, momentum, s = numbers[:3], numbers[3:6], numbers[7]
        turn = bending(momentum, charge, b)
        return (
            position
            - (momentum - (turn - bending(turn, charge, b) * (s / 3)) * (s / 2)) * s
            - production
        )

    momentum = mother.state[3:6]
    s = (mother.state[:3] - production) @ momentum / (momentum @ momentum)
    for _ in range(2):
        residual, jacobian = differentiate(miss, vector(mother.state, s))
        weight = invert(sandwich(jacobian[:, :7], mother.covariance) + uncertainty)[0]
        weighted = weight @ jacobian[:, 7]
        gain = -weighted / (jacobian[:, 7] @ weighted)
        s = s + gain @ residual
    chi2 = residual @ weight @ residual + (gain @ residual) * (weighted @ residual)

    values, by = differentiate(
        lambda x: vector(norm(x[3:6]), _mass(x)) * x[7], vector(mother.state, s)
    )
    by_state = by[:, :7] + np.outer(by[:, 7], gain @ jacobian[:, :7])
    variances = np.diag(sandwich(by_state, mother.covariance)) + by[:, 7] ** 2 * (
        gain @ uncertainty @ gain
    )
    length, ctau = map(Measured, values, np.sqrt(variances))
    return Origin(length, ctau, maximum(chi2, 0.0))
