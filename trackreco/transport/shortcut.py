"""One step from plane to plane in a constant field, blind to all that lies between."""

from typing import NamedTuple

from trackreco.algebra import Matrix, Real, Vector
from trackreco.formula import formula
from trackreco.transport.carried import after_uniform_step
from trackreco.transport.navigation import crossings
from trackreco.transport.states import (
    State,
    Surface,
    arrival,
    bending,
    departure,
    drifted,
    to_ray,
    to_state,
)
from trackreco.transport.stepper import uniform_step


class Shortcut(NamedTuple):
    parameters: Vector  # NaN if the track turns away
    sense: Real
    jacobian: Matrix
    path: Real  # negative if the goal is behind


@formula
def shortcut(start: Surface, state: State, goal: Surface, b: Vector) -> Shortcut:
    ray, normal = to_ray(start, state), goal.axes[2]
    path = crossings(goal, ray, bending(ray.direction, ray.qop, b))[0]
    end = uniform_step(ray, path, b)
    rest = (goal.centre - end.position) @ normal / (end.direction @ normal)
    end, path = drifted(end, b, rest), path + rest
    jacobian = arrival(goal, end, b) @ after_uniform_step(departure(start, state), ray, b, path)
    return Shortcut(*to_state(goal, end), jacobian, path)
