"""One step along a helix from plane to plane, which ignores all that lies between them.

It has no branches, and so also runs in SIMD lanes. It is as exact as a full propagation if the
field is uniform, the turn is small, and there is no material on the way.
"""

from typing import NamedTuple

from trackreco.core.indices import W
from trackreco.geometry.surfaces.planes import LocalFrame
from trackreco.numerics.arrays import Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.propagation.covariance_transport import jacobian_after_uniform_step
from trackreco.propagation.navigation import intersection_paths
from trackreco.propagation.parameters import (
    BoundParameters,
    bound_to_free,
    bound_to_free_jacobian,
    curvature_vector,
    free_to_bound,
    free_to_bound_jacobian,
    parabolic_step,
)
from trackreco.propagation.stepper import uniform_step


class HelixStep(NamedTuple):
    """A track after one step along a helix."""

    parameters: Vector  # The bound parameters on the goal, or NaN if the track turns away from it.
    w_sign: Real  # The sign of the momentum along the goal's normal w.
    jacobian: Matrix  # The 5 × 5 derivatives of `parameters` by those at the start.
    path: Real  # [mm] The path length, which is negative if the goal is behind the start.


@formula
def helix_step(
    start: LocalFrame, bound: BoundParameters, goal: LocalFrame, b_field: Vector
) -> HelixStep:
    """Propagates bound parameters from `start` to `goal` in one step through a constant field.

    The path is first estimated from the parabola that has the track's curvature. The helix of that
    length ends near the goal, at x with the direction t. A short parabolic step covers the rest,
    (c − x) · w / (t · w) for the goal's centre c and normal w. The Jacobian is that of one helix
    step over the sum of both paths.
    """
    free, normal = bound_to_free(start, bound), goal.axes[W]
    path, _ = intersection_paths(goal, free, curvature_vector(free.direction, free.qop, b_field))
    end = uniform_step(free, path, b_field)
    remaining = (goal.centre - end.position) @ normal / (end.direction @ normal)
    end, path = parabolic_step(end, b_field, remaining), path + remaining
    jacobian = free_to_bound_jacobian(goal, end, b_field) @ jacobian_after_uniform_step(
        bound_to_free_jacobian(start, bound), free, b_field, path
    )
    return HelixStep(*free_to_bound(goal, end), jacobian, path)
