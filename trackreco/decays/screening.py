"""Cuts on a rough mother, much wider than the real ones, before any track is carried to it."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, axes_normal_to, invert, norm, sandwich, unit
from trackreco.decays.meetings import Members
from trackreco.decays.routes import doubt, nearest_line
from trackreco.fitting.tracks import species_of
from trackreco.formula import formula, load
from trackreco.jit import Array, Record, routine
from trackreco.vertexing.legs import momentum_of
from trackreco.vertexing.lines import passing

MASS_SLACK = 0.03, 0.01  # a share and GeV, by which a rough mass may be off
WIDER = 4.0  # times each variance
# A particle that curls or passes through makes two tracks, back to back, whose momenta cancel.
LEAST_BOOST = 0.1


class Screen(NamedTuple):
    mass: float
    window: float
    is_pair_in_flight: bool
    charge: float
    max_pointing: float
    min_significance: float
    vertices: Array
    offsets: Array  # of those that each event's mothers must come from, if there are any


class _Rough(NamedTuple):
    momentum: Vector
    energy: Real
    sizes: Real  # the sum of the daughters' momenta
    variance: Real  # of the momentum, in any direction
    bending: Real  # the most curvature that a unit charge of 1 GeV/c gets


@formula
def _with_daughter(
    mother: _Rough, route: Record, line: Record, at: Vector, mass: Real, charge: Real
) -> _Rough:
    track = passing(line, at)
    momentum, qop, errors = (
        momentum_of(line, track.parameters, charge),
        line.parameters[4],
        np.diag(track.covariance),
    )
    square, spread = (
        momentum @ momentum,
        errors[2] + errors[3] + errors[4] / qop**2 + doubt(route, line, at)[1],
    )
    return _Rough(
        mother.momentum + momentum,
        mother.energy + np.sqrt(square + mass**2),
        mother.sizes + np.sqrt(square),
        mother.variance + square * spread,
        mother.bending + route.curvature / abs(qop),
    )


@formula
def _from_vertex(mother: _Rough, charge: Real, decay: Record, vertex: Record) -> tuple[Real, Real]:
    """The χ² of its pointing, and its flight over the error of that."""
    axes, size = axes_normal_to(unit(mother.momentum)), norm(mother.momentum)
    flight: Vector = axes @ (decay.position - vertex.position)
    covariance: Matrix = sandwich(axes, decay.covariance + vertex.covariance)
    angle2 = (mother.variance + (charge * mother.bending * flight[2]) ** 2) / size**2
    across = covariance[:2, :2] + np.eye(2) * (angle2 * (flight[2] ** 2 + covariance[2, 2]))
    return flight[:2] @ invert(across * WIDER)[0] @ flight[:2], flight[2] / np.sqrt(
        covariance[2, 2]
    )


@routine
def is_promising(
    members: Members, chosen: Array, decay: Record, screen: Screen, event: int
) -> bool:
    mother, at = _Rough((0.0, 0.0, 0.0), 0.0, 0.0, 0.0, 0.0), load(decay.position)
    for i in chosen:
        line = members.lines[i, nearest_line(members.routes[i], at)]
        charge = species_of(members.tracks[i]).charge
        mother = _with_daughter(mother, members.routes[i], line, at, members.masses[i], charge)
    size = norm(mother.momentum)
    mass = np.sqrt(max(mother.energy**2 - size**2, 0.0))
    if not abs(mass - screen.mass) < screen.window + MASS_SLACK[0] * screen.mass + MASS_SLACK[1]:
        return False
    if screen.is_pair_in_flight and size < LEAST_BOOST * mother.sizes:
        return False
    vertices = screen.vertices[screen.offsets[event] : screen.offsets[event + 1]]
    for vertex in vertices:
        pointing, significance = _from_vertex(mother, screen.charge, decay, vertex)
        least = min(screen.min_significance / WIDER, screen.min_significance - 2)
        if pointing < screen.max_pointing and significance > least:
            return True
    return len(vertices) == 0
