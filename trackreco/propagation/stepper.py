"""One adaptive Runge-Kutta-Nyström step in path length, and its Jacobian.

The equation of motion is of second order in the position x and the path length s:

    d²x/ds² = k(t, x) = κ (q/p) t × B(x),    t = dx/ds,

where κ is `CURVATURE_CONSTANT`. The Runge-Kutta-Nyström method of fourth order evaluates k in
four stages, but needs the field at only three points: the start, the middle and the end. The step
is shortened until the estimates of two errors are within their tolerances. One is that of the
direction. A stiff track meets that with any step, so the other is the error of the field integral
∫ B ds, which does not depend on the momentum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.geometry.fields.evaluation import FieldValue, field_at
from trackreco.geometry.fields.kinds import FieldKind, Magnet
from trackreco.numerics.algebra import cross, norm, normalise, vector
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.autodiff import differentiate, variation
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.propagation.parameters import (
    FreeParameters,
    curvature_vector,
    free_from_vector,
    free_to_vector,
)

# [rad] It bounds the estimate of a step's error in direction. The estimate is two orders lower than
# the method, so the true error is near 1e-8 rad, or 1e-6 where the field's gradient jumps.
STEP_TOLERANCE = 3e-5
# The estimate of a step's error in ∫ B ds may be this share of the integral itself,
INTEGRAL_TOLERANCE = 5e-4
EDGE_TOLERANCE = 0.01  # [mm] and also as much as the strongest field gives over this path.
NEGLIGIBLE_RATIO = 0.1  # Of that error over its tolerance. Less does not limit the next step.
MIN_STEP = 1e-3  # [mm] A step this short is accepted whatever its error.
SAFETY_FACTOR = 0.95  # A new step is this much shorter than the error estimate would allow.
MIN_ERROR_RATIO = 1e-4  # Of error over tolerance. It lets a step grow less than tenfold at a time.
MIN_SHRINK_FACTOR = 0.1  # A rejected step shrinks to no less than this share of its length.

# At an edge of the field, the error of ∫ B ds falls only as fast as the length. So a step that is
# rejected again shrinks to this share or less.
EDGE_SHRINK_FACTOR = 0.5

AT_START, AT_MIDDLE, AT_END = range(3)  # The points of a step at which the field is needed.


class RungeKuttaStages(NamedTuple):
    """What the four stages of a step yield."""

    end: FreeParameters  # The track after the step. Its direction is not normalised.
    middle_point: Vector  # [mm] Where the second and third stages need the field.
    end_point: Vector  # [mm] Where the fourth stage needs it.
    curvature: Vector  # [1/mm] The curvature vector of the parabola that joins both ends.
    error: Vector  # [rad] The estimate of the error in direction.


class RungeKuttaStep(NamedTuple):
    """A step that has been accepted."""

    end: FreeParameters  # The track after the step.
    length: Real  # [mm] The path length, which is negative against the momentum.
    curvature: Vector  # [1/mm] The curvature vector of the parabola that joins both ends.
    middle_field: FieldValue  # The field of the second and third stages.
    end_field: FieldValue  # The field of the fourth stage, which also starts the next step.
    next_length: Real  # [mm] The unsigned length that the error suggests for the next step.


def _runge_kutta_nystrom(
    free: FreeParameters, h: Real, field: Callable[[int, Vector], Vector]
) -> RungeKuttaStages:
    """Evaluates the four stages k₁ to k₄ of a step of the signed length h, and combines them:

        k₁ = k(t, x),
        k₂ = k(t + h k₁/2, x_middle),    x_middle = x + h t/2 + h² k₁/8,
        k₃ = k(t + h k₂/2, x_middle),
        k₄ = k(t + h k₃, x_end),         x_end = x + h t + h² k₃/2,
        x' = x + h t + h² (k₁ + k₂ + k₃) / 6,    t' = t + h (k₁ + 2 k₂ + 2 k₃ + k₄) / 6.

    The error estimate is h (k₁ − k₂ − k₃ + k₄). `field(which, position)` returns B at the point
    AT_START, AT_MIDDLE or AT_END.
    """
    x, t, qop = free
    k1 = curvature_vector(t, qop, field(AT_START, x))
    middle_point = x + t * (h / 2) + k1 * (h * h / 8)
    middle_field = field(AT_MIDDLE, middle_point)
    k2 = curvature_vector(t + k1 * (h / 2), qop, middle_field)
    k3 = curvature_vector(t + k2 * (h / 2), qop, middle_field)
    end_point = x + t * h + k3 * (h * h / 2)
    k4 = curvature_vector(t + k3 * h, qop, field(AT_END, end_point))
    curvature = (k1 + k2 + k3) / 3
    end = FreeParameters(
        x + t * h + curvature * (h * h / 2), t + (k1 + (k2 + k3) * 2 + k4) * (h / 6), qop
    )
    return RungeKuttaStages(end, middle_point, end_point, curvature, (k1 - k2 - k3 + k4) * h)


@formula
def _stages(free: FreeParameters, h: Real, b_fields: Matrix) -> RungeKuttaStages:
    """Evaluates a step of length h, given B at its start, middle and end as three rows."""
    return _runge_kutta_nystrom(free, h, lambda which, _: b_fields[which])


@formula
def uniform_step(free: FreeParameters, h: Real, b_field: Vector) -> FreeParameters:
    """Returns what a Runge-Kutta-Nyström step of length h comes to in a uniform field.

    That is a helix up to the terms in h⁴. With a = κ (q/p) h, its turning angle is θ = a |B|. The
    series S and V are `sine` and `versine` below:

        S = a (1 − θ²/6) ≈ a sin θ / θ,    V = a (1/2 − θ²/24) ≈ a (1 − cos θ) / θ²,
        x' = x + h [t + V t × B + (a²/6) (t × B) × B],
        t' = t + S t × B + a V (t × B) × B.
    """
    x, t, qop = free
    a, t_cross_b = qop * (CURVATURE_CONSTANT * h), cross(t, b_field)
    t_cross_b_cross_b, angle2 = cross(t_cross_b, b_field), a * a * (b_field @ b_field)
    sine, versine = a * (1 - angle2 / 6), a * (0.5 - angle2 / 24)
    end = x + (t + t_cross_b * versine + t_cross_b_cross_b * (a * a / 6)) * h
    return FreeParameters(end, t + t_cross_b * sine + t_cross_b_cross_b * (a * versine), qop)


@formula
def step_jacobian(free: FreeParameters, start_field: FieldValue, step: RungeKuttaStep) -> Matrix:
    """Returns the 7 × 7 Jacobian of the free parameters after a step by those before it.

    It includes the field's gradient: a track that is shifted by δx sees the field B + ∇B δx.
    """
    fields = start_field, step.middle_field, step.end_field

    def field(which: int, position: Vector) -> Vector:
        return fields[which].b_field + fields[which].gradient @ variation(position)

    def end(start: Vector) -> Vector:
        return free_to_vector(_runge_kutta_nystrom(free_from_vector(start), step.length, field).end)

    _, jacobian = differentiate(end, free_to_vector(free))
    return jacobian


@formula
def _integral_error(
    start: FieldValue,
    middle: FieldValue,
    end: FieldValue,
    directions: Matrix,
    h: Real,
    strength: Real,
) -> tuple[Real, Real]:
    """Returns the squares of the error of ∫ B ds and of its tolerance, for a step of length h.

    The step integrates the field by Simpson's rule. The trapezoidal rule is of the same order once
    it is corrected by the derivatives B' along the track, and it differs from Simpson's by

        h (B_start − 2 B_middle + B_end) / 3 + h² (B'_start − B'_end) / 12.

    That is five times the error in a smooth field, and at least the error at a sharp edge. At the
    kinks of a map, its terms can cancel by chance. So a second estimate is added in quadrature,
    which is by how much Simpson's rule for B' misses the change of B:

        (h/4) (B_end − B_start − h (B'_start + 4 B'_middle + B'_end) / 6).

    The rows of `directions` are those at the start and at the end, and `strength` is the greatest
    magnitude of the field.
    """
    start_slope, end_slope = start.gradient @ directions[0], end.gradient @ directions[1]
    middle_slope = middle.gradient @ (directions[0] + directions[1]) / 2
    bulge = (start.b_field + end.b_field - middle.b_field * 2) * (1 / 3)
    change = (start_slope + middle_slope * 4 + end_slope) * (h * (1 / 6))
    error = h * vector(
        bulge + (start_slope - end_slope) * (h * (1 / 12)),
        (end.b_field - start.b_field - change) / 4,
    )
    integral2 = middle.b_field @ middle.b_field * h * h
    tolerance2 = INTEGRAL_TOLERANCE**2 * integral2 + (EDGE_TOLERANCE * strength) ** 2
    return error @ error, tolerance2


@routine
def adaptive_step(
    magnet: Magnet, free: FreeParameters, start_field: FieldValue, length: float, tolerance: float
) -> RungeKuttaStep:
    """Takes a step of this signed length, or of as much of it as the tolerance allows.

    `start_field` is the field at the track's position. `tolerance` bounds the estimate of the error
    in direction, in rad, and that of the field integral is widened in proportion. The step keeps
    q/p as it is, and normalises the direction. The length must be one that `limit_step` allows, or
    the step may pass over a part of the field.
    """
    header = magnet.header[0]
    is_uniform = header.kind == FieldKind.UNIFORM
    middle_field = end_field = start_field
    max_shrink_factor, integral_ratio = 1.0, 0.0
    while True:
        if not is_uniform:
            # Each point depends only on the fields before it, so the later ones are placeholders.
            middle_point = _stages(
                free, length, (start_field.b_field, start_field.b_field, start_field.b_field)
            ).middle_point
            middle_field = field_at(magnet, middle_point)
            end_point = _stages(
                free, length, (start_field.b_field, middle_field.b_field, middle_field.b_field)
            ).end_point
            end_field = field_at(magnet, end_point)
        stages = _stages(
            free, length, (start_field.b_field, middle_field.b_field, end_field.b_field)
        )
        error_ratio = norm(stages.error) / tolerance
        if not is_uniform:
            directions = free.direction, stages.end.direction
            error2, tolerance2 = _integral_error(
                start_field, middle_field, end_field, directions, length, header.strength
            )
            # Mostly this error is negligible, and the test spares a division and a root.
            error2, tolerance2 = error2 * STEP_TOLERANCE**2, tolerance2 * tolerance**2
            if error2 > tolerance2 * max(error_ratio, NEGLIGIBLE_RATIO) ** 2:
                error_ratio = integral_ratio = np.sqrt(error2 / tolerance2)
        # The error goes as the cube of the length, but square roots are much cheaper than a cube
        # root. So the next step scales by the ratio's power −1/4, and a retry by the power −11/32.
        fourth_root = np.sqrt(np.sqrt(max(error_ratio, MIN_ERROR_RATIO)))
        if not error_ratio > 1 or abs(length) <= MIN_STEP:  # A NaN ends the loop too.
            end = FreeParameters(stages.end.position, normalise(stages.end.direction), free.qop)
            next_length = SAFETY_FACTOR * abs(length) / fourth_root
            return RungeKuttaStep(
                end, length, stages.curvature, middle_field, end_field, next_length
            )
        # The power is 1/4 + (1/4 + 1/8)/4 = 11/32.
        near_cube_root = fourth_root * np.sqrt(np.sqrt(fourth_root * np.sqrt(fourth_root)))
        length *= min(max(SAFETY_FACTOR / near_cube_root, MIN_SHRINK_FACTOR), max_shrink_factor)
        if integral_ratio == error_ratio:
            max_shrink_factor = EDGE_SHRINK_FACTOR
