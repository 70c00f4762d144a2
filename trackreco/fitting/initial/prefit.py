"""Fits a shallow curve through a track's hits, to place them along their strips and find outliers.

The curve is given in a frame whose third axis runs from the first hit to the last. At a depth d
along that axis, it is displaced across it by

    a + b d + (q/p) S(d)

where S is the field's double integral, the `offset_per_qop`. That is linear in the five parameters
a, b and q/p, which have the order of track parameters. Material is ignored, and all hits have the
same weight. The fit is repeated, because S depends on where the hits are along their strips. The
constants here are empirical.
"""

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, SLOPES, STATE_DIMENSION, U, V, W
from trackreco.event_model.track_states import TrackState
from trackreco.fitting.initial.field_integrals import chord_between
from trackreco.fitting.initial.triplet_curvature import UNIT_QOP, Chord
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.evaluation import field_at
from trackreco.geometry.surfaces.planes import to_global, to_local
from trackreco.kalman import diffuse_filter
from trackreco.kalman.diffuse_filter import DiffuseState
from trackreco.numerics.algebra import (
    cross,
    curvilinear_axes,
    difference,
    dot,
    norm,
    normalise,
    vector,
)
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import curvature_vector

ITERATIONS = 4  # Of a prefit that only places the hits.
ROBUST_ITERATIONS = 10  # Of one that also looks for outliers.
HIT_WEIGHT = 100.0  # [1/mm²]
# 1/σ² of a prior at 0 for a, b and q/p. It only keeps the equations solvable.
PRIOR_WEIGHTS = np.array([1e-8, 1e-8, 1e-2, 1e-2, 1e-2])
STRAIGHT_QOP = 0.0  # [e/GeV] With it, the field is sampled along a chord and not along an arc.
MIN_RESIDUAL_SCALE = 1e-3  # [mm] It keeps the robust weights defined if the curve fits exactly.
OUTLIER_MEDIANS = 8.0  # An outlier's residual is more than so many times the median,
OUTLIER_FRACTION = 0.01  # and more than this fraction of the track's length.


@routine
def set_seed_position(detector: Detector, state: TrackState, u: float, v: float) -> None:
    """Sets a state's seed position to a point of its surface, and looks up the field there."""
    position = to_global(state.surface, u, v)
    store(state.seed.position, position)
    store(state.seed.b_field, field_at(detector.magnet, position).b_field)


@routine
def unmeasured_direction(state: TrackState, coordinate: int) -> Vector:
    """Returns the direction on a hit's surface along which its U or its V does not change."""
    (along_u, along_v), axes = load(state.hit.strip_axis), load(state.surface.axes)
    return dot((along_u, along_v, 0.0), axes) if coordinate == U else axes[U]


@routine
def strip_coordinates(state: TrackState, u: float, v: float) -> tuple[float, float]:
    """Returns how far a point of a surface is from the hit, across its strip and along it."""
    (along_u, along_v), (hit_u, hit_v) = load(state.hit.strip_axis), load(state.hit.position)
    return (u - hit_u) * along_v - (v - hit_v) * along_u, (u - hit_u) * along_u + (
        v - hit_v
    ) * along_v


@routine
def point_on_strip(state: TrackState, along: float) -> tuple[float, float]:
    """Returns the u and v that lie so far along a hit's strip, or else at its end."""
    (along_u, along_v), (hit_u, hit_v) = load(state.hit.strip_axis), load(state.hit.position)
    along = min(max(along, -state.hit.half_length), state.hit.half_length)
    return hit_u + along * along_u, hit_v + along * along_v


@formula
def _integrate_field(
    previous: TrackState, state: TrackState, chord: Chord, axis: Vector
) -> tuple[Vector, Vector]:
    """Returns a state's offset and turn per q/p, from the previous state's and the chord between.

    They are the double and the single integral of the curvature along the `axis`. Over a depth L
    in which the field goes linearly from B₀ to B₁, ∫ B = L (B₀ + B₁)/2 and ∬ B = L² (2 B₀ + B₁)/6.
    """
    length = (state.seed.position - previous.seed.position) @ axis
    turn = curvature_vector(axis, UNIT_QOP, chord.b_start + chord.b_end) * (length / 2)
    offset = curvature_vector(axis, UNIT_QOP, chord.b_start * 2 + chord.b_end) * (length**2 / 6)
    return (
        previous.seed.offset_per_qop + previous.seed.turn_per_qop * length + offset,
        previous.seed.turn_per_qop + turn,
    )


@formula
def _add_coordinate(
    equations: DiffuseState, state: TrackState, origin: Vector, axes: Matrix, unmeasured: Vector
) -> DiffuseState:
    """Adds one coordinate of a hit to the normal equations of the curve.

    It says that the track meets the line through the hit along the `unmeasured` direction. So the
    residual is the distance along the normal n to both that line and the track. With n⊥ and r⊥ the
    parts of n and of the hit's position across the frame's third axis, the measurement is

        n⊥·r⊥ = n⊥·a + d n⊥·b + (q/p) n·S(d)

    `origin` and `axes` are the curve's frame, and `axes[:W]` are the two axes across.
    """
    normal, offset = (
        normalise(cross(unmeasured, state.seed.direction)),
        state.seed.position - origin,
    )
    across, depth = axes[:W] @ normal, offset @ axes[W]
    row = vector(across, across * depth, normal @ state.seed.offset_per_qop)
    value = across @ (axes[:W] @ offset)
    return diffuse_filter.update(equations, row, value, HIT_WEIGHT * state.seed.prefit_weight)[0]


@formula
def _prior_equations() -> DiffuseState:
    """Returns the normal equations before any hit. Without process noise, the filter sums them."""
    empty = diffuse_filter.start_filter(np.zeros(STATE_DIMENSION))
    return empty._replace(information_matrix=np.diag(PRIOR_WEIGHTS))


@formula
def _intersect_curve(
    state: TrackState, origin: Vector, axes: Matrix, curve: Vector
) -> tuple[Vector, Vector]:
    """Returns the u and v at which the curve crosses a state's surface, and its direction there.

    `curve` holds a, b and q/p. It is evaluated at the depth of the state's seed position, and
    followed from there along its tangent to the surface.
    """
    depth = (state.seed.position - origin) @ axes[W]
    on_line = origin + vector(curve[LOCAL_POSITION] + curve[SLOPES] * depth, depth) @ axes
    point = on_line + state.seed.offset_per_qop * curve[QOP]
    direction = normalise(vector(curve[SLOPES], 1.0) @ axes + state.seed.turn_per_qop * curve[QOP])
    local, local_direction = to_local(state.surface, point), state.surface.axes @ direction
    return local[:W] - local_direction[:W] * (local[W] / local_direction[W]), direction


@routine
def _median_residual(states: RecordArray[TrackState]) -> float:
    """Returns the median of the hits' residuals: one with at most half of them on either side.

    It counts and does not sort, since kernels cannot allocate.
    """
    for state in states:
        lower = higher = 0
        for other in states:
            lower += 1 if other.seed.prefit_residual < state.seed.prefit_residual else 0
            higher += 1 if other.seed.prefit_residual > state.seed.prefit_residual else 0
        if max(lower, higher) <= len(states) // 2:
            return float(state.seed.prefit_residual)
    return np.inf


@routine
def _fit_curve(
    detector: Detector, states: RecordArray[TrackState], fit_mask: Vector, is_first_iteration: bool
) -> None:
    """Fits the curve once, sets each hit's residual, and moves strip hits along to the curve.

    It starts from the seed positions, and from the directions and weights that the last iteration
    left. Wires count as strips.
    """
    origin = load(states[0].seed.position)
    axes = curvilinear_axes(normalise(difference(states[-1].seed.position, origin)))
    equations = _prior_equations()
    for k, state in enumerate(states):
        offset_per_qop = turn_per_qop = 0.0, 0.0, 0.0
        if k > 0:
            chord = chord_between(detector.magnet, states[k - 1], state, STRAIGHT_QOP)
            offset_per_qop, turn_per_qop = _integrate_field(states[k - 1], state, chord, axes[W])
        store(state.seed.offset_per_qop, offset_per_qop)
        store(state.seed.turn_per_qop, turn_per_qop)
        if is_first_iteration:
            store(state.seed.direction, axes[W])
            state.seed.prefit_weight = 1.0
        for coordinate in range(state.hit.coordinates):
            line = unmeasured_direction(state, coordinate)
            equations = _add_coordinate(equations, state, origin, axes, line)
    curve = diffuse_filter.solve(equations, fit_mask).shift
    for state in states:
        (u, v), direction = _intersect_curve(state, origin, axes, curve)
        store(state.seed.direction, direction)
        store(state.seed.prefit_position, (u, v))
        across, along = strip_coordinates(state, u, v)
        # The factor on the second residual is 1 if the hit measures v, and else 0.
        state.seed.prefit_residual = np.hypot(across, along * (state.hit.coordinates - 1))
        if state.hit.coordinates == 1 and np.isfinite(along):
            u, v = point_on_strip(state, along)
            set_seed_position(detector, state, u, v)


@routine
def prefit_curve(
    detector: Detector, states: RecordArray[TrackState], fit_mask: Vector, is_robust: bool
) -> None:
    """Improves the states' seed positions by the curve.

    If it `is_robust`, hits get Cauchy weights on the scale of the median residual. An outlier's
    seed position is then put on the curve, and its hit has no weight until the hits are assigned.
    """
    for iteration in range(ROBUST_ITERATIONS if is_robust else ITERATIONS):
        _fit_curve(detector, states, fit_mask, iteration == 0)
        if is_robust:
            scale = _median_residual(states) + MIN_RESIDUAL_SCALE
            for state in states:
                state.seed.prefit_weight = 1 / (1 + (state.seed.prefit_residual / scale) ** 2)
    if is_robust:
        length = norm(difference(states[-1].seed.position, states[0].seed.position))
        limit = max(OUTLIER_MEDIANS * _median_residual(states), OUTLIER_FRACTION * length)
        for state in states:
            if state.seed.prefit_residual > limit:
                set_seed_position(
                    detector, state, state.seed.prefit_position[U], state.seed.prefit_position[V]
                )
                store(state.measurement.weights, (0.0, 0.0))
