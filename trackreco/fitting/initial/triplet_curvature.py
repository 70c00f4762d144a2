"""How a track turns between its hits. The fit's seeds and the finder's triplets both use this.

A track's direction t changes along its path as dt/ds = κ (q/p) t × B, with κ = CURVATURE_CONSTANT.
So the chords from one hit to a second and on to a third meet in a kink, proportional to q/p:

    t₂ − t₁ = (q/p) κ t × ∫ w(s) B(s) ds

The weight w rises linearly from 0 at the outer hits to 1 at the middle one. This is derived here,
by integrating the equation of motion twice for a small turn.
"""

from typing import NamedTuple

import numpy as np

from trackreco.numerics.algebra import maximum, norm, normalise
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula
from trackreco.propagation.parameters import curvature_vector

MIN_COSINE2 = 0.01  # The least cos² of the angle between an arc and its chord.
UNIT_QOP = 1.0  # [e/GeV] With it, `curvature_vector` gives the curvature for each unit of q/p.


class Chord(NamedTuple):
    """The straight line between two points of a track. The field varies linearly along it."""

    direction: Vector  # A unit vector.
    length: Real  # [mm]
    b_start: Vector  # [T] The field at its start.
    b_end: Vector  # [T] The field at its end.


class Kink(NamedTuple):
    """Where two chords meet. Apart from scattering and errors, turn = turn_per_qop · q/p."""

    turn: Vector  # The direction of the second chord, less that of the first.
    turn_per_qop: Vector  # [GeV/e] What the field would make that, for each unit of q/p.
    direction: Vector  # The unit vector half way between the two chords.


class KinkSums(NamedTuple):
    """Weighted sums over the kinks of a track. Their ratio is the least-squares estimate of q/p."""

    measured: Real  # Σ weight · turn_per_qop · turn
    expected: Real  # Σ weight · turn_per_qop²


@formula
def make_chord(start: Vector, b_start: Vector, end: Vector, b_end: Vector) -> Chord:
    """Returns the chord between two points, given the field at each."""
    length = norm(end - start)
    return Chord((end - start) / length, length, b_start, b_end)


@formula
def kink_between(before: Chord, after: Chord) -> Kink:
    """Returns the kink between two consecutive chords. It is exact for equal chords of a circle.

    The field is linear along each, so a chord of length L adds L (B_outer + 2 B_middle)/6 to
    ∫ w B ds. B_middle is the field at the hit that the chords share, and B_outer at the other end.
    """
    direction = normalise(before.direction + after.direction)
    field_integral = (before.b_start + before.b_end * 2) * (before.length / 6) + (
        after.b_start * 2 + after.b_end
    ) * (after.length / 6)
    turn = after.direction - before.direction
    return Kink(turn, curvature_vector(direction, UNIT_QOP, field_integral), direction)


@formula
def add_kink(sums: KinkSums, before: Chord, after: Chord, weight: Real) -> KinkSums:
    """Adds the kink between two chords to the sums, with `weight` over their summed length.

    Weights that fall to zero at both ends of the track make the errors of the hits cancel.
    """
    kink = kink_between(before, after)
    weighted = kink.turn_per_qop * (weight / (before.length + after.length))
    return KinkSums(
        sums.measured + weighted @ kink.turn, sums.expected + weighted @ kink.turn_per_qop
    )


@formula
def arc_direction(chord: Chord, qop: Real, distance: Real) -> Vector:
    """Returns the direction of the arc over a chord of length L, at a distance s from its start.

    The arc is parallel to the chord half way along, so the direction's part across the chord is
    k (s − L/2), for the curvature vector k. In a linear field, the field that gives k is the one a
    third of the way along for s = 0, and two thirds for s = L. In between it is interpolated.
    """
    fraction = (1 + distance / chord.length) / 3
    b_field = chord.b_start + (chord.b_end - chord.b_start) * fraction
    sine = curvature_vector(chord.direction, qop, b_field) * (distance - chord.length / 2)
    return normalise(chord.direction * np.sqrt(maximum(1 - sine @ sine, MIN_COSINE2)) + sine)
