"""The vector engine's seed, from the kinks between a track's hits.

It is the estimate of `kinks.py` for slopes along z, which need no square roots of their own.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, vector, where
from trackreco.fitting.tables import Hypothesis
from trackreco.fitting.vector.extrapolators import slope_change
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.units import CURVATURE


class Arm(NamedTuple):
    """A chord between two hits, as one of its ends sees it."""

    slopes: Vector
    field: Vector  # its integral, weighted towards that end, times 6


class Sweep(NamedTuple):
    point: Vector  # the last hit
    b: Vector
    before: Real  # the z of the hit before it
    last: Arm
    first: Arm
    turn: Real  # q/p is turn/bend
    bend: Real


@formula
def begin_sweep(head: Record) -> Sweep:
    nothing = Arm(np.zeros(2), np.zeros(3))
    return Sweep(head.point, np.zeros(3), head.point[2], nothing, nothing, 0.0, 0.0)


@formula
def sweep_over(sweep: Sweep, slot: Record, head: Record) -> Sweep:
    """Weights that fall to zero at both ends of the track make the errors of hits cancel."""
    (*across, h), gone = slot.point - sweep.point, sweep.point[2] - head.point[2]
    b = where(gone > 0, sweep.b, head.b)
    slopes, both = vector(*across) / h, (b + slot.b) * h
    onward = Arm(slopes, both + b * h)
    bend = slope_change((slopes + sweep.last.slopes) / 2, onward.field + sweep.last.field)
    probe = bend * (gone * (head.depth - gone) / (slot.point[2] - sweep.before))
    swept = Sweep(
        slot.point,
        slot.b,
        sweep.point[2],
        Arm(slopes, both + slot.b * h),
        where(gone > 0, sweep.first, onward),
        sweep.turn + probe @ (slopes - sweep.last.slopes),
        sweep.bend + probe @ bend,
    )
    kept: Sweep = where((slot.weight[0] > 0) & (h > 0), swept, sweep)
    return kept


@formula
def seed_of(sweep: Sweep, hypothesis: Hypothesis) -> Vector:
    measured = sweep.turn / (sweep.bend * (CURVATURE / 6))
    qop = where(abs(hypothesis.stated_qop) > 0, hypothesis.stated_qop, measured)
    slopes = sweep.first.slopes - slope_change(*sweep.first) * (qop * (CURVATURE / 6))
    return vector(slopes, qop)
