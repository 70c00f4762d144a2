"""How a track's state on a plane seems to change, if the plane's CHANGES are made."""

import numpy as np

from trackreco.detector.corrections import CHANGES
from trackreco.detector.sensors import Kind
from trackreco.detector.wires import wire_end
from trackreco.fitting.timtrack.hops import SLOWNESS, TIME
from trackreco.jit import Array, kernel

OFFSET, SPEED, LENGTH = map(CHANGES.index, ("t", "speed", "length"))


def by_moves(states: Array) -> Array:
    """For the five parameters and the six MOVES, with shape (..., 5, 6)."""
    u, v, du, dv = np.moveaxis(states[..., :4], -1, 0)
    none, one = np.zeros_like(u), np.ones_like(u)
    rows = [
        [-one, none, du, du * v, -du * u, v],
        [none, -one, dv, dv * v, -dv * u, -u],
        [none, none, none, du * dv, -1 - du**2, dv],
        [none, none, none, 1 + dv**2, -du * dv, -du],
        [none] * 6,
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


@kernel
def _wire_ends(planes: Array, index: Array, wires: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = wire_end(planes[index[k]], wires[k])


def by_changes(states: Array, nodes: Array, planes: Array) -> Array:
    """For states with or without time. Only those with it tell of the constants."""
    result = np.zeros((*states.shape, len(CHANGES)))
    result[..., :5, :6] = by_moves(states)
    if states.shape[-1] <= TIME:
        return result
    (u, v, du, dv), index = np.moveaxis(states[..., :4], -1, 0), nodes["plane"].clip(0)
    delay = states[..., SLOWNESS] * nodes["sense"] * np.sqrt(1 + du**2 + dv**2)  # for each mm of w
    result[..., TIME, 2:5] = delay[..., None] * np.stack([np.ones_like(u), v, -u], axis=-1)
    speed, extra = planes["signal_speed"][index], planes["extra_length"][index]
    has_ends, ends = nodes["kind"] == Kind.DOUBLE_ENDED, np.empty(index.size)
    _wire_ends(planes, index.ravel(), nodes["measured"][..., 0].ravel(), ends)
    travel = np.where(has_ends, planes["half"][index, 1] + extra / 2, ends.reshape(v.shape) - v)
    result[..., TIME, OFFSET], result[..., TIME, SPEED] = 1, -travel / speed**2
    result[..., 1, SPEED] = -(v - extra / 2) / speed * has_ends
    result[..., 1, LENGTH], result[..., TIME, LENGTH] = -0.5 * has_ends, 0.5 * has_ends / speed
    return result
