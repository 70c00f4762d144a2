"""Cuts on the mass and the pointing of a rough mother, before any track is transported.

The mother is summed from the nearest sample of each daughter. The cuts are much wider than the
final ones, so they only save time.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import DU, DV, QOP, W
from trackreco.decays.combinatorics.track_samples import SampledTrack, extrapolation_variances
from trackreco.decays.combinatorics.vertex_prefit import EventDaughters, PrefitVertex, sample_near
from trackreco.decays.tree_fit.production_vertices import VertexPosition
from trackreco.event_model.track_table import species_of
from trackreco.numerics.algebra import (
    curvilinear_axes,
    invert,
    norm,
    normalise,
    transform_covariance,
)
from trackreco.numerics.arrays import IntArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula, load
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.vertexing.linearisation.linearised_track import LinearisedTrack, state_at_vertex
from trackreco.vertexing.linearisation.track_at_vertex import momentum_vector

# The values below are empirical.
RELATIVE_MASS_MARGIN = 0.03  # A rough mass may be off by this fraction of the mother's mass,
MASS_MARGIN = 0.01  # [GeV] and by this much more.
POINTING_INFLATION = 4.0  # The factor on the covariance in the χ² of the pointing.
# The cut on the decay length significance is divided by the first or lowered by the second,
# whichever makes it looser.
SIGNIFICANCE_DIVISOR, SIGNIFICANCE_MARGIN = 4.0, 2.0
# A particle that curls or passes through makes two tracks, back to back, whose momenta cancel.
# So the mother of a displaced pair needs at least this fraction of the sum of their momenta.
MIN_MOMENTUM_FRACTION = 0.1


class PreselectionCuts(NamedTuple):
    """The final cuts on a mother, which the preselection widens."""

    mass: float  # [GeV] The known mass of the mother.
    mass_window: float  # [GeV] How far to either side of that its mass may be.
    is_displaced_pair: bool  # Whether it has two daughters, and is not short-lived.
    charge: float  # [e] The size of its charge.
    max_pointing_chi2: float  # The cut on the χ² between the mother and a primary vertex.
    min_significance: float  # The cut on its decay length over the error of that.
    primary_vertices: RecordArray[VertexPosition]  # It must come from one of those of its event.
    vertex_offsets: IntArray  # Where each event's vertices start. With none, it need not point.


class _RoughMother(NamedTuple):
    """Sums over the daughters of a combination."""

    momentum: Vector  # [GeV] The sum of their momenta.
    energy: Real  # [GeV] The sum of their energies.
    scalar_momentum: Real  # [GeV] The sum of the sizes of their momenta.
    momentum_variance: Real  # [GeV²] A bound on the variance of the momentum, in any direction.
    curvature_per_qop: Real  # [GeV/mm] A bound on the curvature of a track with a q/p of 1.


@formula
def _add_daughter(
    mother: _RoughMother,
    sampled: SampledTrack,
    sample: LinearisedTrack,
    vertex: Vector,
    mass: Real,
    charge: Real,
) -> _RoughMother:
    """Returns the sums with one more daughter, whose sample is moved to the decay vertex.

    The bound on the variance of its momentum is p² times the sum of the variances of both slopes,
    the relative variance of q/p, and the variance of direction from the extrapolation.
    """
    state = state_at_vertex(sample, vertex)
    momentum, qop = momentum_vector(sample, state.parameters, charge), sample.parameters[QOP]
    covariance, p_squared = state.covariance, momentum @ momentum
    relative_variance = covariance[DU, DU] + covariance[DV, DV] + covariance[QOP, QOP] / qop**2
    _, direction_variance = extrapolation_variances(sampled, sample, vertex)
    relative_variance += direction_variance
    return _RoughMother(
        mother.momentum + momentum,
        mother.energy + np.sqrt(p_squared + mass**2),
        mother.scalar_momentum + np.sqrt(p_squared),
        mother.momentum_variance + p_squared * relative_variance,
        mother.curvature_per_qop + sampled.curvature / abs(qop),
    )


@formula
def _rough_pointing(
    mother: _RoughMother, charge: Real, decay: PrefitVertex, primary: VertexPosition
) -> tuple[Real, Real]:
    """Returns the χ² of a mother to a primary vertex, and its decay length significance.

    The mother is taken to fly straight, along w. The angle by which it may bend counts as an
    error of its direction: over the flight L along w, the field changes its momentum by at most
    the kick |q| L `curvature_per_qop`. The variance of its direction is then

        σ² = (`momentum_variance` + kick²) / p²,

    which adds σ² (L² + var L) to the variances of the flight's u and v. The χ² is that of these two
    against zero, with their covariance multiplied by POINTING_INFLATION.
    """
    axes, p = curvilinear_axes(normalise(mother.momentum)), norm(mother.momentum)
    flight: Vector = axes @ (decay.position - primary.position)
    covariance: Matrix = transform_covariance(axes, decay.covariance + primary.covariance)
    momentum_kick = charge * mother.curvature_per_qop * flight[W]
    angle_variance = (mother.momentum_variance + momentum_kick**2) / p**2
    offset_variance = angle_variance * (flight[W] ** 2 + covariance[W, W])
    transverse_covariance = covariance[:W, :W] + np.eye(2) * offset_variance
    chi2 = flight[:W] @ invert(transverse_covariance * POINTING_INFLATION)[0] @ flight[:W]
    return chi2, flight[W] / np.sqrt(covariance[W, W])


@routine
def passes_preselection(
    daughters: EventDaughters,
    combination: IntArray,
    decay: PrefitVertex,
    cuts: PreselectionCuts,
    event: int,
) -> bool:
    """Returns whether a combination that meets roughly at `decay` may pass the final cuts.

    Its mass must be in the widened window, a displaced pair must not be back to back, and it must
    point to one of its event's primary vertices and lie far enough from that, if there are any.
    """
    # All sums start at zero.
    mother, position = _RoughMother((0.0, 0.0, 0.0), 0.0, 0.0, 0.0, 0.0), load(decay.position)
    for i in combination:
        sample, charge = sample_near(daughters, i, position), species_of(daughters.tracks[i]).charge
        mother = _add_daughter(
            mother, daughters.sampled[i], sample, position, daughters.masses[i], charge
        )
    p = norm(mother.momentum)
    mass = np.sqrt(max(mother.energy**2 - p**2, 0.0))
    mass_window = cuts.mass_window + RELATIVE_MASS_MARGIN * cuts.mass + MASS_MARGIN
    if not abs(mass - cuts.mass) < mass_window:
        return False
    if cuts.is_displaced_pair and p < MIN_MOMENTUM_FRACTION * mother.scalar_momentum:
        return False
    primaries = cuts.primary_vertices[cuts.vertex_offsets[event] : cuts.vertex_offsets[event + 1]]
    min_significance = min(
        cuts.min_significance / SIGNIFICANCE_DIVISOR, cuts.min_significance - SIGNIFICANCE_MARGIN
    )
    for primary in primaries:
        pointing_chi2, significance = _rough_pointing(mother, cuts.charge, decay, primary)
        if pointing_chi2 < cuts.max_pointing_chi2 and significance > min_significance:
            return True
    return len(primaries) == 0
