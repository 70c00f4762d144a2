"""The Jacobian and the process noise that a propagation accumulates, step by step.

A step with the Jacobian F and the process noise Q_step changes them as

    J ← F J,    Q ← F Q Fᵀ + Q_step.

Cao (TREK Tracking by the Kalman Filter, 2018) sums the Q_step alone, which neglects that earlier
scattering displaces the track later on.
"""

from typing import Annotated

import numpy as np

from trackreco.core.indices import DU, LOCAL_POSITION, STATE_DIMENSION
from trackreco.core.particles import Species
from trackreco.geometry.fields.evaluation import FieldValue
from trackreco.numerics.algebra import transform_covariance, vector
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate
from trackreco.numerics.formula import formula
from trackreco.numerics.records import Record, stored
from trackreco.propagation.material import interactions
from trackreco.propagation.parameters import (
    FREE_DIMENSION,
    FREE_DIRECTION,
    FREE_POSITION,
    FREE_QOP,
    FreeParameters,
    free_from_vector,
    free_to_vector,
    parabolic_step,
)
from trackreco.propagation.stepper import RungeKuttaStep, step_jacobian, uniform_step

# The points of the two-point Gauss-Legendre quadrature from 0 to 1. Each has the weight 1/2.
GAUSS_POINTS = 0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5


class CovarianceTransport(Record):
    """What a propagation has accumulated so far, for the free parameters at its present point.

    The two kinds of process noise stay apart, because each is later scaled by a factor of its own
    that depends on the whole path: Highland's logarithm, and the factor for Landau's core.
    """

    # The derivatives of the free parameters by the bound parameters at the start.
    jacobian: Annotated[Matrix, stored(FREE_DIMENSION, STATE_DIMENSION)]
    # The process noise from multiple scattering.
    scattering: Annotated[Matrix, stored(FREE_DIMENSION, FREE_DIMENSION)]
    # The process noise from the fluctuation of the energy loss.
    straggling: Annotated[Matrix, stored(FREE_DIMENSION, FREE_DIMENSION)]


@formula
def _parabolic_step_jacobian(free: FreeParameters, b_field: Vector, length: Real) -> Matrix:
    """Returns the 7 × 7 Jacobian of `parabolic_step`."""

    def end(start: Vector) -> Vector:
        return free_to_vector(parabolic_step(free_from_vector(start), b_field, length))

    _, jacobian = differentiate(end, free_to_vector(free))
    return jacobian


@formula
def jacobian_after_parabolic_step(
    jacobian: Matrix, free: FreeParameters, b_field: Vector, length: Real
) -> Matrix:
    """Returns F J for a `parabolic_step` that starts at `free`."""
    return _parabolic_step_jacobian(free, b_field, length) @ jacobian


@formula
def jacobian_after_uniform_step(
    jacobian: Matrix, free: FreeParameters, b_field: Vector, length: Real
) -> Matrix:
    """Returns F J for a step through a uniform field in vacuum that starts at `free`.

    The columns of J for u and v must shift only the position, as they do after any number of such
    steps. They then stay as they are, since a uniform field bends a shifted track alike. So F is
    applied only to the columns from du/dw on.
    """

    def end(start: Vector) -> Vector:
        return free_to_vector(uniform_step(free_from_vector(start), length, b_field))

    _, by_slopes_and_qop = differentiate(end, free_to_vector(free), jacobian[:, DU:])
    return np.c_[jacobian[:, LOCAL_POSITION], by_slopes_and_qop]


@formula
def jacobian_after_general_step(
    jacobian: Matrix, free: FreeParameters, start_field: FieldValue, step: RungeKuttaStep
) -> Matrix:
    """Returns F J for a step through any field in vacuum that starts at `free`."""
    return step_jacobian(free, start_field, step) @ jacobian


@formula
def transport_through_medium(
    accumulated: CovarianceTransport,
    free: FreeParameters,
    start_field: FieldValue,
    step: RungeKuttaStep,
    x_over_x0: Real,
    species: Species,
    loss: interactions.EnergyLoss,
) -> CovarianceTransport:
    """Returns the Jacobian and the process noise after a step through a medium.

    `free` is the start of the step, but with the q/p of its middle, with which it was taken.
    `x_over_x0` is the step's length in radiation lengths, and `loss` is its energy loss.

    The noise N arises evenly along the step, and a part of it reaches the end by the Jacobian D(s)
    of the path s that remains. Two-point Gauss quadrature gives Q_step = Σ D(sᵢ) (N/2) D(sᵢ)ᵀ.
    D(s) is approximated by the Jacobian of a parabolic step of length s, with the direction at the
    step's end and the field in its middle.

    For scattering, N is θ₀² (I − t tᵀ) in the block of the direction t, where θ₀² is the variance
    of a projected angle without Highland's logarithm. For straggling, N is the variance of q/p.
    """
    # `step_jacobian` differentiates by the q/p of the middle. The chain rule scales that column
    # by ∂(q/p)_middle/∂(q/p)_start, which is the mean of 1 at the start and `dqop_dqop` at the end.
    jacobian = step_jacobian(free, start_field, step) @ np.diag(
        vector(np.ones(FREE_DIMENSION - 1), (1 + loss.dqop_dqop) / 2)
    )
    jacobian[FREE_QOP, FREE_QOP] = loss.dqop_dqop
    # These are N/2. Their dtype is object so that they can take the symbols that a formula runs on.
    half_scattering, half_straggling = np.zeros((2, FREE_DIMENSION, FREE_DIMENSION), dtype=object)
    transverse = np.eye(3) - np.outer(step.end.direction, step.end.direction)
    half_scattering[FREE_DIRECTION, FREE_DIRECTION] = transverse * (
        interactions.scattering_variance_per_x0(species, free.qop) * x_over_x0 / 2
    )
    half_straggling[FREE_QOP, FREE_QOP] = loss.variance / 2
    to_end = [
        _parabolic_step_jacobian(step.end, step.middle_field.b_field, step.length * share)
        for share in GAUSS_POINTS
    ]
    return CovarianceTransport(
        jacobian @ accumulated.jacobian,
        transform_covariance(jacobian, accumulated.scattering)
        + sum(transform_covariance(d, half_scattering) for d in to_end),
        transform_covariance(jacobian, accumulated.straggling)
        + sum(transform_covariance(d, half_straggling) for d in to_end),
    )


@formula
def with_loss_up_to_surface(
    accumulated: CovarianceTransport, free: FreeParameters, normal: Vector, dqop_dpath: Real
) -> CovarianceTransport:
    """Returns the Jacobian and the process noise, with the energy loss on the way to a surface.

    A track that is shifted by δx has overshot the surface by the path δs = (δx · w) / (t · w), and
    so crosses that much less of the medium. `free_to_bound_jacobian` corrects the position and the
    direction for δs, and this corrects q/p by −δs d(q/p)/ds.
    """
    correction = np.eye(FREE_DIMENSION).astype(object)
    correction[FREE_QOP, FREE_POSITION] = normal * (-dqop_dpath / (free.direction @ normal))
    return CovarianceTransport(
        correction @ accumulated.jacobian,
        transform_covariance(correction, accumulated.scattering),
        transform_covariance(correction, accumulated.straggling),
    )
