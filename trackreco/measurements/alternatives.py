"""The alternatives of a hit: the ways in which it can be true, and their probabilities.

A track state has two rows of measurements. For most hits they hold together, as a pixel's u and v
do, and the hit has one alternative. A hit on a wire has two, LEFT and RIGHT, which exclude each
other and have a row each. Fitters ask here, and so need not know the kind of sensor.

Whatever is stored for each alternative, such as its prior, has the only one in the element LEFT.
"""

from trackreco.core.indices import U
from trackreco.event_model.track_states import LEFT, RIGHT, TrackState
from trackreco.geometry.sensors.traits import HAS_ALTERNATIVES
from trackreco.numerics.formula import store
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray

MIN_SEPARATION = 1.0  # [σ] Alternatives that are nearer to each other are not told apart.


@routine
def has_alternatives(state: TrackState) -> bool:
    """Returns whether a hit's two rows exclude each other. They then measure the same quantity."""
    return bool(HAS_ALTERNATIVES[state.hit.kind])


@routine
def count_alternatives(state: TrackState) -> int:
    """Returns in how many ways a hit can be true."""
    return 2 if has_alternatives(state) else 1


@routine
def has_distinct_alternatives(state: TrackState) -> bool:
    """Returns whether a linearised hit has alternatives that lie far enough apart to choose one."""
    if not has_alternatives(state):
        return False
    separation = state.measurement.values[RIGHT] - state.measurement.values[LEFT]
    return bool(separation**2 > MIN_SEPARATION**2 * state.measurement.variance[LEFT])


@routine
def row_probability(state: TrackState, alternative: int, row: int) -> float:
    """Returns the share of its weight that a row has, if this alternative of the hit is chosen.

    Alternatives that are not distinct count as one, in which each has half its weight.
    """
    if not has_alternatives(state):
        return 1.0 if row < state.hit.coordinates else 0.0
    if has_distinct_alternatives(state):
        return 1.0 if row == alternative else 0.0
    return 0.5


@routine
def assignment_probability(state: TrackState) -> float:
    """Returns the probability that a state's hit belongs to the track, in any of its ways."""
    probabilities = state.assignment.probabilities
    return float(probabilities[LEFT] + (probabilities[RIGHT] if has_alternatives(state) else 0.0))


@routine
def set_probabilities(state: TrackState, left: float, right: float) -> None:
    """Gives a hit's rows the probabilities of its alternatives. With just one, that is `left`."""
    second = right if has_alternatives(state) else left * (state.hit.coordinates - 1)
    store(state.assignment.probabilities, (left, second))


@routine
def _share_channel(one: TrackState, other: TrackState) -> bool:
    """Returns whether at most one of two hits of a crossing can be true.

    That is always so, unless they are of different cells, of which a track may cross several.
    """
    return bool(one.hit.cell_width == 0 or one.hit.position[U] == other.hit.position[U])


@routine
def group_competing_hits(states: RecordArray[TrackState]) -> bool:
    """Sets each state's `group_size`, and returns whether any hits compete.

    Hits compete if they are of one crossing and `_share_channel`. Such hits must be
    consecutive, `same_crossing` must be set, and there must be at least one state.
    """
    leader, any_compete = states[0], False
    for state in states:
        if state.hit.same_crossing and _share_channel(state, leader):
            any_compete = True
        else:
            leader = state
        state.hit.group_size = 0  # If it is the leader, the next line counts it.
        leader.hit.group_size += 1
    return any_compete
