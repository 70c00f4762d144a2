"""Fits a helix to the hits of a cylindrical chamber, to place them along their wires.

The shallow curve of `prefit.py` cannot follow a track that turns far. This one is exact in a
uniform field. With the unit vectors T and N across the field and B along it, it is

    x(s) = x₀ + T sin(κs)/κ + N (1 − cos κs)/κ + B λ s,

where s is the arc across the field. Gauss-Newton steps shift x₀ along N and B, turn T, and change λ
and κ, until the helix passes all wires as closely as it can. Drift distances are not used. The
constants here are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import STATE_DIMENSION, V
from trackreco.event_model.track_states import TrackState
from trackreco.fitting.initial.prefit import point_on_strip, strip_coordinates, unmeasured_direction
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.surfaces.planes import to_global, to_local
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.numerics.algebra import (
    add_scaled,
    cross,
    difference,
    dot,
    maximum,
    norm,
    normalise,
    sign,
    vector,
)
from trackreco.numerics.arrays import Real, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray

ITERATIONS = 8
MIN_WIRE_COSINE = 0.7  # A helix serves if the wires are so nearly along the field,
MAX_FIELD_CHANGE = 0.5  # and if that differs from hit to hit by less than this fraction.
MIN_CURVATURE = 1e-6  # [1/mm] It keeps the quotients by κ finite.
HIT_WEIGHT = 0.05  # [1/mm²] That of a uniform spread over a cell of 15 mm.
# 1/σ² of each step of the two shifts, the turn, λ and κ. It damps what the hits leave open.
STEP_WEIGHTS = np.array([1e-4, 1e-6, 1.0, 0.3, 1e4])


class Helix(NamedTuple):
    """The helix of the module's formula."""

    origin: Vector  # [mm] x₀.
    tangent: Vector  # T.
    axis: Vector  # B. The third unit vector is N = B × T.
    slope: Real  # λ.
    curvature: Real  # [1/mm] κ.


@formula
def _away_from_zero(curvature: Real) -> Real:
    """Returns a curvature whose size is at least MIN_CURVATURE."""
    return sign(curvature) * maximum(abs(curvature), MIN_CURVATURE)


@formula
def _point(helix: Helix, s: Real, cosine: Real, sine: Real) -> tuple[Vector, Vector]:
    """Returns x(s) and dx/ds, given cos κs and sin κs."""
    normal, rise = cross(helix.axis, helix.tangent), helix.axis * helix.slope
    across = (helix.tangent * sine + normal * (1 - cosine)) / helix.curvature
    return helix.origin + across + rise * s, helix.tangent * cosine + normal * sine + rise


@formula
def _add_line(
    equations: DiffuseState,
    helix: Helix,
    s: Real,
    cosine: Real,
    sine: Real,
    hit: Vector,
    line: Vector,
) -> DiffuseState:
    """Adds the condition that the helix, near s, meets the `line` through a hit."""
    point, direction = _point(helix, s, cosine, sine)
    across, kappa = normalise(cross(line, direction)), helix.curvature
    t, n = across @ helix.tangent, across @ cross(helix.axis, helix.tangent)
    by_turn = (n * sine - t * (1 - cosine)) / kappa
    by_curvature = (t * (s * cosine - sine / kappa) + n * (s * sine - (1 - cosine) / kappa)) / kappa
    row = vector(n, across @ helix.axis, by_turn, s * (across @ helix.axis), by_curvature)
    return diffuse_filter.update(equations, row, across @ (hit - point), HIT_WEIGHT)[0]


@formula
def _damping_equations() -> DiffuseState:
    """Returns the normal equations before any hit."""
    empty = diffuse_filter.start_filter(np.zeros(STATE_DIMENSION))
    return empty._replace(information_matrix=np.diag(STEP_WEIGHTS))


@formula
def _after_step(helix: Helix, step: Vector) -> Helix:
    """Returns the helix after one Gauss-Newton step."""
    sideways, along, turn, slope, curvature = step
    normal = cross(helix.axis, helix.tangent)
    return Helix(
        helix.origin + normal * sideways + helix.axis * along,
        normalise(helix.tangent + normal * turn),
        helix.axis,
        helix.slope + slope,
        _away_from_zero(helix.curvature + curvature),
    )


@routine
def _across(axis: Vector, offset: Vector) -> Vector:
    """Returns the part of a vector that is normal to a unit vector."""
    return add_scaled(offset, axis, -dot(offset, axis))


@routine
def _first_helix(states: RecordArray[TrackState], axis: Vector) -> Helix:
    """Returns a circle through the seed positions.

    It is parallel to the chord from the first hit to the farthest, at the hit that lies most nearly
    abreast of that chord's middle. In its frame it is y = κ (x² + y²)/2, which is linear in κ.
    """
    first, chord = load(states[0].seed.position), (0.0, 0.0, 0.0)
    for state in states:
        offset = _across(axis, difference(state.seed.position, first))
        chord = offset if norm(offset) > norm(chord) else chord
    tangent, origin, least = normalise(chord), first, np.inf
    for state in states:
        along = abs(dot(difference(state.seed.position, first), tangent) - norm(chord) / 2)
        if along < least:
            origin, least = load(state.seed.position), along
    moment = total = 0.0
    for state in states:
        offset = _across(axis, difference(state.seed.position, origin))
        moment += 2 * dot(offset, cross(axis, tangent)) * dot(offset, offset)
        total += dot(offset, offset) ** 2
    return Helix(origin, tangent, axis, 0.0, _away_from_zero(moment / total))


@routine
def _set_arcs(states: RecordArray[TrackState], helix: Helix) -> None:
    """Sets each `seed.path` to the s of its seed position, within half a turn of the last."""
    kappa, normal, phase = helix.curvature, cross(helix.axis, helix.tangent), 0.0
    for state in states:
        offset = difference(state.seed.position, helix.origin)
        own = np.arctan2(kappa * dot(offset, helix.tangent), 1 - kappa * dot(offset, normal))
        phase = own + 2 * np.pi * np.rint((phase - own) / (2 * np.pi))
        state.seed.path = phase / kappa


@routine
def _slide_to(state: TrackState, point: Vector) -> None:
    """Moves the seed position of a wire or a strip along it, to abreast of a point."""
    if state.hit.coordinates == 1:
        u, v, _ = to_local(state.surface, point)
        u, v = point_on_strip(state, strip_coordinates(state, u, v)[V])
        store(state.seed.position, to_global(state.surface, u, v))


@routine
def suits_helix(states: RecordArray[TrackState]) -> bool:
    """Returns whether the field at the seed positions is about uniform, and along all lines."""
    b_field = load(states[0].seed.b_field)
    for state in states:
        along = abs(dot(b_field, load(state.surface.axes)[V]))
        if state.surface.faces_track and not along > MIN_WIRE_COSINE * norm(b_field):
            return False
        if not norm(difference(state.seed.b_field, b_field)) < MAX_FIELD_CHANGE * norm(b_field):
            return False
    return True


@subroutine
def prefit_helix(detector: Detector, states: RecordArray[TrackState]) -> None:
    """Puts the seed position of each line on the helix, and that of each strip abreast of it."""
    helix = _first_helix(states, normalise(states[0].seed.b_field))
    for iteration in range(ITERATIONS + 1):
        _set_arcs(states, helix)
        equations = _damping_equations()
        for state in states:
            s = state.seed.path
            cosine, sine = np.cos(helix.curvature * s), np.sin(helix.curvature * s)
            point = _point(helix, s, cosine, sine)[0]
            _slide_to(state, point)
            for coordinate in range(state.hit.coordinates):
                hit, line = load(state.seed.position), unmeasured_direction(state, coordinate)
                equations = _add_line(equations, helix, s, cosine, sine, hit, line)
            if iteration == ITERATIONS and state.surface.faces_track and np.isfinite(norm(point)):
                store(state.seed.position, point)
                store(state.seed.b_field, field_at(detector.magnet, point).b_field)
        helix = _after_step(helix, diffuse_filter.solve(equations, (1.0, 1.0, 1.0, 1.0, 1.0)).shift)
