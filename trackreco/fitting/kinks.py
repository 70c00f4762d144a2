"""How a track turns between its hits. Seeds and the finder's triplets both come from this."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, maximum, norm, unit
from trackreco.formula import formula
from trackreco.transport.states import bending


class Chord(NamedTuple):
    direction: Vector
    length: Real
    b_start: Vector
    b_end: Vector


class Kink(NamedTuple):
    """Where two chords meet: turn = bend · q/p, apart from scattering and errors."""

    turn: Vector
    bend: Vector
    direction: Vector


class Estimate(NamedTuple):
    """q/p is turn/bend."""

    turn: Real
    bend: Real


@formula
def chord(start: Vector, b_start: Vector, end: Vector, b_end: Vector) -> Chord:
    length = norm(end - start)
    return Chord((end - start) / length, length, b_start, b_end)


@formula
def kink(before: Chord, after: Chord) -> Kink:
    """Exact for equal chords of a circle. The field may vary linearly along each chord."""
    direction = unit(before.direction + after.direction)
    integral = (before.b_start + before.b_end * 2) * (before.length / 6) + (
        after.b_start * 2 + after.b_end
    ) * (after.length / 6)
    return Kink(after.direction - before.direction, bending(direction, 1.0, integral), direction)


@formula
def with_kink(estimate: Estimate, before: Chord, after: Chord, weight: Real) -> Estimate:
    """Weights that fall to zero at both ends of the track make the errors of hits cancel."""
    k = kink(before, after)
    probe = k.bend * (weight / (before.length + after.length))
    return Estimate(estimate.turn + probe @ k.turn, estimate.bend + probe @ k.bend)


@formula
def tangent(c: Chord, qop: Real, distance: Real) -> Vector:
    """The direction of the arc over a chord, at a distance from its start."""
    share = (1 + distance / c.length) / 3
    b = c.b_start + (c.b_end - c.b_start) * share
    sine = bending(c.direction, qop, b) * (distance - c.length / 2)
    return unit(c.direction * np.sqrt(maximum(1 - sine @ sine, 0.01)) + sine)
