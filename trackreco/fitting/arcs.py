"""Chords between hits that may lie on either side of a magnet, or far round a bend."""

import numpy as np

from trackreco.algebra import (
    Real,
    Vector,
    along,
    maximum,
    norm,
)
from trackreco.detector.field_kinds import Magnet
from trackreco.detector.fields import field_at
from trackreco.fitting.kinks import Chord, Estimate, chord, with_kink
from trackreco.formula import formula
from trackreco.jit import Record, subroutine
from trackreco.transport.states import bending

LONGEST_CHORD = 1.5  # features of the field; a longer one samples it
SAMPLES = 8


@subroutine
def chord_between(magnet: Magnet, start: Record, end: Record, qop: float) -> Chord:
    """Over a magnet, its fields are those of the linear field that bends a track alike."""
    c = chord(start.point, start.b, end.point, end.b)
    if not c.length > LONGEST_CHORD * magnet.header[0].feature:
        return c
    sagitta = 0.0, 0.0, 0.0
    for _ in range(3 if qop else 1):
        b_start = b_end = 0.0, 0.0, 0.0
        for sample in range(SAMPLES):
            share = (sample + 0.5) / SAMPLES
            point = along(start.point, c.direction, share * c.length)
            b = field_at(magnet, along(point, sagitta, 4 * share * (1 - share))).b
            b_start = along(b_start, b, (4 - 6 * share) / SAMPLES)
            b_end = along(b_end, b, (6 * share - 2) / SAMPLES)
        c = Chord(c.direction, c.length, b_start, b_end)
        sagitta = _sagitta(c, qop)
    return c


def _sine(c: Chord, qop: Real) -> Vector:
    """Of the angle between a chord and its arc, pointing to the centre."""
    sine = bending(c.direction, qop, c.b_start + c.b_end) * (c.length / 4)
    return sine / maximum(norm(sine), 1.0)


def _angle_over_sine(sine2: Real) -> Real:
    """Huygens's approximation."""
    return (4 / np.sqrt((1 + np.sqrt(abs(1 - sine2))) / 2) - 1) / 3


@formula
def with_arcs(estimate: Estimate, before: Chord, after: Chord, weight: Real, qop: Real) -> Estimate:
    """Adds a kink in which angles count in place of their sines, for arcs of about this q/p."""
    turn, chords = after.direction - before.direction, []
    for c in before, after:
        scale = _angle_over_sine(_sine(c, qop) @ _sine(c, qop)) / _angle_over_sine(turn @ turn / 4)
        chords.append(c._replace(b_start=c.b_start * scale, b_end=c.b_end * scale))
    return with_kink(estimate, chords[0], chords[1], weight)


@formula
def _sagitta(c: Chord, qop: Real) -> Vector:
    sine = _sine(c, qop)
    return sine * (-c.length / 2 / (1 + np.sqrt(abs(1 - sine @ sine))))
