"""Estimates the vector engine's seed from the kinks between the chords that join a track's hits.

At each inner hit, the slopes of the two chords differ by a kink. To first order in the bend,

    kink = κ·(q/p) · f,    f = slope_derivative(mean slopes, ∫ B·Λ dz),

where Λ is a triangle that is 1 at the hit and 0 at its two neighbours, and κ is
`CURVATURE_CONSTANT`. A weighted least-squares fit gives κ·q/p = Σ w f·kink / Σ w f·f. This is the
estimate of fitting/initial/triplet_curvature.py for slopes along z, which need no square roots of
their own.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, Z
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.fit_tables import ParticleHypothesis
from trackreco.fitting.fitters.vector.extrapolators import slope_derivative
from trackreco.fitting.fitters.vector.packing import StationLanes, TrackStartLanes
from trackreco.numerics.algebra import vector, where
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula

# Field integrals are kept as this many times their value, which saves a division for each chord.
FIELD_INTEGRAL_SCALE = 6


class ChordEnd(NamedTuple):
    """A chord between two hits, as seen from one of its ends."""

    slopes: Vector  # Its dx/dz and dy/dz.
    # [T mm] 6 ∫ B·Λ dz, where Λ is 1 at this end. In a linear field it is (2 B_here + B_there) Δz.
    field_integral: Vector


class SeedSums(NamedTuple):
    """What the seed has gathered from the hits so far."""

    position: Vector  # [mm] The latest hit.
    b_field: Vector  # [T] The field there, unless that is the first hit.
    previous_z: Real  # [mm] The z of the hit before it.
    last_chord: ChordEnd  # The chord that ends at the latest hit, seen from there.
    first_chord: ChordEnd  # The chord that starts at the first hit, seen from there.
    numerator: Real  # Σ w (6f)·kink
    denominator: Real  # Σ w (6f)·(6f)


@formula
def empty_sums(start: TrackStartLanes) -> SeedSums:
    """Returns the sums of tracks that have only their first hit."""
    no_chord = ChordEnd(np.zeros(2), np.zeros(3))
    return SeedSums(start.position, np.zeros(3), start.position[Z], no_chord, no_chord, 0.0, 0.0)


@formula
def add_station(sums: SeedSums, lanes: StationLanes, start: TrackStartLanes) -> SeedSums:
    """Adds the chord to this station's hit, and the kink at the hit before. Holes add nothing.

    Stations must come in order, and `start.b_field` must be set once the first hit is passed.

    A kink at the depth s from the first hit has the weight w = s (L − s) / Δ, where L is the extent
    of the track and Δ that of the two chords. Weights that fall to zero at both ends of the track
    make the errors of the hits cancel between neighbouring kinks.
    """
    *transverse, dz = lanes.position - sums.position
    kink_depth = sums.position[Z] - start.position[Z]
    # `kink_depth` is 0 for the first chord, which has no kink before it and so gets no weight.
    b_at_kink = where(kink_depth > 0, sums.b_field, start.b_field)
    slopes, both_ends = vector(*transverse) / dz, (b_at_kink + lanes.b_field) * dz
    from_kink = ChordEnd(slopes, both_ends + b_at_kink * dz)
    unit_kink = slope_derivative(  # This is 6f.
        (slopes + sums.last_chord.slopes) / 2,
        from_kink.field_integral + sums.last_chord.field_integral,
    )
    weighted = unit_kink * (
        kink_depth * (start.z_extent - kink_depth) / (lanes.position[Z] - sums.previous_z)
    )
    with_hit = SeedSums(
        lanes.position,
        lanes.b_field,
        sums.position[Z],
        ChordEnd(slopes, both_ends + lanes.b_field * dz),
        where(kink_depth > 0, sums.first_chord, from_kink),
        sums.numerator + weighted @ (slopes - sums.last_chord.slopes),
        sums.denominator + weighted @ unit_kink,
    )
    # The first hit has dz = 0, and is in the sums already.
    updated: SeedSums = where((lanes.weight[U] > 0) & (dz > 0), with_hit, sums)
    return updated


@formula
def seed_from(sums: SeedSums, hypothesis: ParticleHypothesis) -> Vector:
    """Returns (dx/dz, dy/dz, q/p) at the first hit. A stated q/p, if not 0, replaces the measured.

    The first chord's slopes exceed those of the tangent by κ·(q/p) · f, where f has the half of the
    triangle Λ that falls from the first hit to the second.
    """
    measured_qop = sums.numerator / (sums.denominator * (CURVATURE_CONSTANT / FIELD_INTEGRAL_SCALE))
    qop = where(abs(hypothesis.stated_qop) > 0, hypothesis.stated_qop, measured_qop)
    chord = sums.first_chord
    tangent_to_chord = slope_derivative(chord.slopes, chord.field_integral) * (
        qop * (CURVATURE_CONSTANT / FIELD_INTEGRAL_SCALE)
    )
    return vector(chord.slopes - tangent_to_chord, qop)
