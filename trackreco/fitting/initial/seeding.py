"""The general engine's first reference trajectory, from the hits alone.

Each hit gives a point in space; strips and wires need a prefit for that. Chords join the points,
and the kinks between the chords give q/p. For three points in a field that is their circle, as in
Cao's seed, and around a magnet it is the kick. The reference then passes through every point, in
the direction of the arc over its chord. The constants here are empirical.
"""

from trackreco.core.indices import QOP, U, V
from trackreco.event_model.track_states import TrackState, crossing_end
from trackreco.fitting.initial.field_integrals import (
    MAX_UNSAMPLED_CHORD,
    add_kink_of_arcs,
    chord_between,
)
from trackreco.fitting.initial.prefit import prefit_curve, set_seed_position
from trackreco.fitting.initial.triplet_curvature import Chord, KinkSums, add_kink, arc_direction
from trackreco.fitting.initial.wire_helix import prefit_helix, suits_helix
from trackreco.geometry.detector import Detector
from trackreco.geometry.fields.kinds import Magnet
from trackreco.geometry.surfaces.planes import to_global
from trackreco.measurements.projection import face_direction
from trackreco.numerics.algebra import add_scaled, difference, dot, norm
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import load, store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.parameters import FreeParameters, free_to_bound

# Over a short chord, the errors of the hits would set the direction. So a chord is at least
MIN_CHORD_FRACTION = 0.03  # this fraction of the track's length,
MIN_CHORD_SPREADS = 10.0  # and so many times the distance by which a point may be off the track.
MAX_SEED_QOP = 1000.0  # [e/GeV]
ARC_ITERATIONS = 3  # Each samples the field along the arcs that the last one found.
MIN_ROBUST_COORDINATES = 10  # With fewer, the prefit does not look for outliers.
ZIGZAG_COSINE = -0.7  # Chords with a lower cosine between them turn sharply back.


@routine
def _merge_crossings(states: RecordArray[TrackState]) -> float:
    """Puts the seed positions of each crossing at their mean.

    Returns how far any may be from the track, because hits compete or by the size of a wire's cell.
    """
    first, spread = 0, 0.0
    while first < len(states):
        stop, mean = crossing_end(states, first), (0.0, 0.0, 0.0)
        if stop == first + 1 and states[first].hit.cell_width == 0:
            first = stop
            continue
        for state in states[first:stop]:
            mean = add_scaled(mean, state.seed.position, 1 / (stop - first))
        for state in states[first:stop]:
            half_cell = state.hit.cell_width / 2
            spread = max(spread, half_cell, norm(difference(state.seed.position, mean)))
            store(state.seed.position, mean)
        first = stop
    return spread


@routine
def _flatten_seed_positions(states: RecordArray[TrackState]) -> None:
    """Moves the seed positions along their parallel strips or wires into one plane across them.

    That plane goes through the middle of the first.
    """
    axis = load(states[0].surface.axes)[V]
    middle = to_global(states[0].surface, states[0].hit.position[U], 0.0)
    for state in states:
        along = dot(difference(state.seed.position, middle), axis)
        store(state.seed.position, add_scaled(state.seed.position, axis, -along))


@routine
def _set_paths(states: RecordArray[TrackState]) -> float:
    """Sets each state's path from the first, and returns the longest gap between two states."""
    states[0].seed.path = longest_gap = 0.0
    for k in range(1, len(states)):
        gap = norm(difference(states[k].seed.position, states[k - 1].seed.position))
        states[k].seed.path, longest_gap = states[k - 1].seed.path + gap, max(longest_gap, gap)
    return longest_gap


@routine
def zigzags(states: RecordArray[TrackState]) -> bool:
    """Returns whether the seed positions turn sharply back, between two chords that are not short.

    A chord is short if it has less than a quarter of their mean length.
    """
    min_length = states[-1].seed.path / (4 * len(states))
    before, length_before = (0.0, 0.0, 0.0), 0.0
    for k in range(1, len(states)):
        length = states[k].seed.path - states[k - 1].seed.path
        if length > min_length:
            chord = difference(states[k].seed.position, states[k - 1].seed.position)
            if dot(before, chord) < ZIGZAG_COSINE * length_before * length:
                return True
            before, length_before = chord, length
    return False


@routine
def _next_chord(
    magnet: Magnet, states: RecordArray[TrackState], start: int, min_length: float, qop: float
) -> tuple[int, Chord]:
    """Returns the index of the state at which the chord from state `start` ends, and that chord.

    It is the next state whose path is at least `min_length` from those of both `start` and the last
    state, or else the last. `_set_paths` must have run.
    """
    end = start + 1
    while end < len(states) - 1 and (
        states[end].seed.path - states[start].seed.path < min_length
        or states[-1].seed.path - states[end].seed.path < min_length
    ):
        end += 1
    return end, chord_between(magnet, states[start], states[end], qop)


@routine
def _qop_from_kinks(
    magnet: Magnet, states: RecordArray[TrackState], min_length: float, qop_guess: float
) -> float:
    """Returns the q/p that best explains the kinks, or 0 if no field acts at any.

    A kink at the path s, on a track of length L, has the weight s (L − s). The result is limited to
    ±MAX_SEED_QOP. A `qop_guess` other than 0 gives the arcs along which the field is taken.
    """
    sums = KinkSums(0.0, 0.0)
    k, before = _next_chord(magnet, states, 0, min_length, qop_guess)
    while k < len(states) - 1:
        weight = states[k].seed.path * (states[-1].seed.path - states[k].seed.path)
        k, after = _next_chord(magnet, states, k, min_length, qop_guess)
        if qop_guess != 0:
            sums = add_kink_of_arcs(sums, before, after, weight, qop_guess)
        else:
            sums = add_kink(sums, before, after, weight)
        before = after
    if not sums.expected > 0:
        return 0.0
    return float(min(max(sums.measured / sums.expected, -MAX_SEED_QOP), MAX_SEED_QOP))


@routine
def _set_reference_along_arcs(
    magnet: Magnet, states: RecordArray[TrackState], min_length: float, qop: float
) -> None:
    """Gives each state a reference at its seed position, along the arc over its chord."""
    start = 0
    end, chord = _next_chord(magnet, states, start, min_length, qop)
    for k in range(len(states)):
        if k == end and k < len(states) - 1:
            start = k
            end, chord = _next_chord(magnet, states, start, min_length, qop)
        state = states[k]
        distance = dot(
            difference(state.seed.position, states[start].seed.position), chord.direction
        )
        free = FreeParameters(load(state.seed.position), arc_direction(chord, qop, distance), qop)
        face_direction(state, free.direction)
        parameters, state.reference.w_sign = free_to_bound(state.surface, free)
        store(state.reference.parameters, parameters)
        # All states of a crossing share one reference.
        if state.hit.same_crossing:
            store(state.surface.axes, load(states[k - 1].surface.axes))
            store(state.reference.parameters, load(states[k - 1].reference.parameters))
            state.reference.w_sign = states[k - 1].reference.w_sign


@routine
def seed_reference(
    detector: Detector,
    states: RecordArray[TrackState],
    stated_qop: float,
    qop_factor: float,
    fit_mask: Vector,
    is_robust: bool,
) -> None:
    """Sets the reference parameters of each state, from the surfaces and the hits.

    If `stated_qop` is 0, q/p is what the hits suggest, times `qop_factor`. A seed that `is_robust`
    allows for hits that are far off the track, and sets their measurement weights to 0. The states
    must be in order along the momentum.
    """
    coordinates, has_free_normals = 0, False
    for state in states:
        set_seed_position(detector, state, state.hit.position[U], state.hit.position[V])
        coordinates += state.hit.coordinates
        has_free_normals |= state.surface.faces_track != 0
    is_robust = is_robust and coordinates >= MIN_ROBUST_COORDINATES
    # A hit that is a point in space has two coordinates.
    has_strips_or_wires = coordinates < 2 * len(states)
    if has_free_normals and suits_helix(states):
        prefit_helix(detector, states)
    elif is_robust or has_strips_or_wires:
        for state in states:
            face_direction(state, difference(states[-1].seed.position, states[0].seed.position))
        # The prefit has a frame of its own, in which only q/p can be held.
        prefit_curve(detector, states, (1.0, 1.0, 1.0, 1.0, fit_mask[QOP]), is_robust)
    if fit_mask[V] == 0:
        _flatten_seed_positions(states)
    spread = _merge_crossings(states)
    longest_gap = _set_paths(states)
    min_length = max(MIN_CHORD_FRACTION * states[-1].seed.path, MIN_CHORD_SPREADS * spread)
    qop = stated_qop
    if stated_qop == 0:
        spans_magnet = longest_gap > MAX_UNSAMPLED_CHORD * detector.magnet.header[0].feature_size
        for _ in range(ARC_ITERATIONS if spans_magnet else 1):
            qop = _qop_from_kinks(detector.magnet, states, min_length, qop)
        qop *= qop_factor
    _set_reference_along_arcs(detector.magnet, states, min_length, qop)
