"""Chords between hits that may lie on either side of a magnet, or far round a bend.

The field at the ends of such a chord says little about the field between them. So it is sampled
along the arc, and replaced by the linear field that has the same ∫ B ds and ∫ s B ds. That one
turns and displaces a track as the true field does.
"""

import numpy as np

from trackreco.event_model.track_states import TrackState
from trackreco.fitting.initial.triplet_curvature import Chord, KinkSums, add_kink, make_chord
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.fields.kinds import Magnet
from trackreco.numerics.algebra import add_scaled, maximum, norm
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine, subroutine
from trackreco.propagation.parameters import curvature_vector

# These three are empirical.
MAX_UNSAMPLED_CHORD = 1.5  # [feature sizes of the field] Along a longer chord, it is sampled.
SAMPLES_PER_CHORD = 8
SAGITTA_ITERATIONS = 3  # The arc depends on the field, which is sampled along the arc.


@routine
def chord_between(magnet: Magnet, start: TrackState, end: TrackState, qop: float) -> Chord:
    """Returns the chord between the seed positions of two states. A long one is `_sampled`."""
    chord = make_chord(start.seed.position, start.seed.b_field, end.seed.position, end.seed.b_field)
    if chord.length > MAX_UNSAMPLED_CHORD * magnet.header[0].feature_size:
        return _sampled(magnet, start, chord, qop)
    return chord


@subroutine
def _sampled(magnet: Magnet, start: TrackState, chord: Chord, qop: float) -> Chord:
    """Returns a chord with the equivalent linear field along the arc of this q/p, or of a line.

    With f the fraction of the way, that field's ends are the means of (4 − 6 f) B and (6 f − 2) B:
    for a linear B, these give back B at f = 0 and f = 1. The means are by the midpoint rule, and
    the arc is taken as a parabola, which is off the chord by 4 f (1 − f) times the sagitta.
    """
    sagitta = 0.0, 0.0, 0.0
    for _ in range(SAGITTA_ITERATIONS if qop != 0 else 1):
        b_start = b_end = 0.0, 0.0, 0.0
        for sample in range(SAMPLES_PER_CHORD):
            fraction = (sample + 0.5) / SAMPLES_PER_CHORD
            on_chord = add_scaled(start.seed.position, chord.direction, fraction * chord.length)
            b_field = field_at(
                magnet, add_scaled(on_chord, sagitta, 4 * fraction * (1 - fraction))
            ).b_field
            b_start = add_scaled(b_start, b_field, (4 - 6 * fraction) / SAMPLES_PER_CHORD)
            b_end = add_scaled(b_end, b_field, (6 * fraction - 2) / SAMPLES_PER_CHORD)
        chord = Chord(chord.direction, chord.length, b_start, b_end)
        sagitta = _sagitta(chord, qop)
    return chord


def _arc_sine(chord: Chord, qop: Real) -> Vector:
    """Returns sin α, for the angle α between a chord and its arc, as a vector to the arc's centre.

    It is k L/2, for the length L and the curvature vector k in the mean field (b_start + b_end)/2;
    hence the 4. Its size is limited to 1, which is a half circle.
    """
    sine = curvature_vector(chord.direction, qop, chord.b_start + chord.b_end) * (chord.length / 4)
    return sine / maximum(norm(sine), 1.0)


def _angle_over_sine(sine2: Real) -> Real:
    """Returns α/sin α from sin² α, by Huygens's approximation (4/cos(α/2) − 1)/3.

    Here cos(α/2) = √((1 + cos α)/2), and `abs` guards against a sin² α that is rounded above 1.
    """
    return (4 / np.sqrt((1 + np.sqrt(abs(1 - sine2))) / 2) - 1) / 3


@formula
def add_kink_of_arcs(
    sums: KinkSums, before: Chord, after: Chord, weight: Real, qop: Real
) -> KinkSums:
    """Does what `add_kink` does, for arcs of about this q/p that may turn far.

    If the arcs meet their chords at the angles α₁ and α₂, the kink has the angle φ = α₁ + α₂, and
    |turn| = 2 sin(φ/2). `add_kink` expects sin α₁ + sin α₂ instead. With g(α) = α/sin α,

        |turn| = (g(α₁) sin α₁ + g(α₂) sin α₂) / g(φ/2)

    so the field of each chord is scaled by g(α)/g(φ/2), where sin²(φ/2) = |turn|²/4.
    """
    turn, scaled = after.direction - before.direction, []
    for chord in before, after:
        of_arc = _angle_over_sine(_arc_sine(chord, qop) @ _arc_sine(chord, qop))
        scale = of_arc / _angle_over_sine(turn @ turn / 4)
        scaled.append(chord._replace(b_start=chord.b_start * scale, b_end=chord.b_end * scale))
    return add_kink(sums, scaled[0], scaled[1], weight)


@formula
def _sagitta(chord: Chord, qop: Real) -> Vector:
    """Returns the vector from the middle of a chord to its arc, of length (L/2) tan(α/2).

    Here tan(α/2) = sin α/(1 + cos α). The minus is because the arc bulges away from its centre.
    """
    sine = _arc_sine(chord, qop)
    return sine * (-chord.length / 2 / (1 + np.sqrt(abs(1 - sine @ sine))))
