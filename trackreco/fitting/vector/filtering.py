"""The vector engine's filter, which goes back along the reference track to its first hit."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, maximum, sandwich, sign, vector, where
from trackreco.detector.planes import to_local
from trackreco.duals import differentiate
from trackreco.fitting.tables import (
    Hypothesis,
    engine_numbers,
    free_parameters,
    is_determined,
    knows_momentum,
)
from trackreco.fitting.vector.walk import ALLOWED, EPSILON
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.kalman import filter as kalman
from trackreco.kalman import information
from trackreco.kalman.information import Parabola
from trackreco.transport.states import State

LEAST_MARGIN = 1e-4
# The filter runs again if its seed was off by more than these.
SETTLED_QOP = 0.02
SETTLED_SIGNIFICANCE = 1e4


class Filter(NamedTuple):
    later: Parabola
    loosest: Real  # the largest factor that a kick has taken off, and with it off the precision


class Outcome(NamedTuple):
    seed: Vector  # for the next pass: unchanged if the lane has settled
    settled: Real
    doubt: Real
    numbers: Vector


@formula
def begin_filter(like: Record) -> Filter:
    return Filter(information.flat(5), 0.0)


@formula
def with_hit(f: Filter, slot: Record, step: Record) -> Filter:
    """The state is at the hit's z. A track that misses the hit meets a tilted plane at another."""
    later, (tu, tv, tw) = f.later, slot.axes @ vector(step.plane.slopes, 1.0)
    for axis, slope, weight in zip(slot.axes, (tu / tw, tv / tw), slot.weight):
        row = vector(axis[:2] - slot.axes[2, :2] * slope, 0.0, 0.0, 0.0)
        later = information.measured(later, row, weight)
    return f._replace(later=later)


@formula
def before_correction(f: Filter, step: Record) -> Filter:
    shift = -vector(step.miss, step.miss * step.gain, 0.0)
    return f._replace(later=information.before_shift(f.later, shift))


@formula
def before_gap(f: Filter, step: Record) -> Filter:
    jacobian = np.eye(5).astype(object)
    jacobian[:2, 2:4] = (np.eye(2) + step.rate / 2) * step.length
    jacobian[2:4, 2:4] += step.rate + step.rate @ step.rate / 2
    jacobian[:4, 4] = step.by_qop
    return f._replace(later=information.before_step(f.later, jacobian))


def _before_slab(f: Filter, slab: Record, lever: Real, turn: Vector) -> Filter:
    """The noise of the slopes (Krebs 6.60) is that of two independent kicks."""
    (tx, ty), (later, loosest) = slab.slopes, f
    secant2, stretch = 1 + tx**2 + ty**2, 1 + tx**2
    angle = slab.scattering * secant2
    for slopes, variance in (
        (vector(1.0, tx * ty / stretch), angle * stretch),
        (
            vector(0.0, 1.0),
            angle * secant2 / stretch,
        ),
    ):
        later, factor = information.before_kick(
            later, vector(slopes * lever, slopes, 0.0), variance
        )
        loosest = maximum(loosest, factor)
    later = information.before_kick(later, vector(turn * (lever / 2), turn, 1.0), slab.straggling)[
        0
    ]
    return Filter(information.before_step(later, np.diag(vector(np.ones(4), slab.growth))), loosest)


@formula
def before_plane(f: Filter, step: Record) -> Filter:
    return _before_slab(f, step.plane, 0.0, np.zeros(2))


@formula
def before_half_gap(f: Filter, half: Record) -> Filter:
    return _before_slab(f, half, half.lever, half.turn)


@formula
def conclude(
    f: Filter, doubt: Real, seed: Vector, head: Record, hypothesis: Hypothesis, field_error: Real
) -> Outcome:
    """Solves for the start, and restates it in the axes of the first hit's plane."""
    fit = kalman.solve(f.later, free_parameters(hypothesis))
    start = vector(head.point[:2], seed) + fit.shift

    def on_plane(state: Vector) -> Vector:
        u, v, w = to_local(head, vector(state[:2], head.point[2]))
        tu, tv, tw = head.axes @ vector(state[2:4], 1.0)
        return vector(u - w * tu / tw, v - w * tv / tw, tu / tw, tv / tw, state[4])

    parameters, jacobian = differentiate(on_plane, start)
    state = State(parameters, sign(head.axes[2] @ vector(start[2:4], 1.0)))
    covariance = sandwich(jacobian, fit.covariance)
    close = (abs(fit.shift[4]) <= SETTLED_QOP * abs(start[4])) & (
        fit.significance < SETTLED_SIGNIFICANCE
    )
    sound = is_determined(fit, LEAST_MARGIN) & (fit.chi2 > -1)
    sound &= knows_momentum(hypothesis.species, start[4], fit.covariance[4, 4])
    sound &= (field_error * start[4]) ** 2 <= (2 * ALLOWED) ** 2 * fit.covariance[4, 4]
    return Outcome(
        where(close, seed, start[2:]),
        where(close, 1.0, 0.0),
        where(sound, maximum(doubt, EPSILON * f.loosest / ALLOWED**2), 2.0),
        engine_numbers(state, covariance, fit.chi2),
    )
