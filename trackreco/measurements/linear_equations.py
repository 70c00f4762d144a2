"""The two linear measurements m ≈ H x that every track state has, and their weights."""

from typing import NamedTuple

from trackreco.event_model.track_states import TrackState
from trackreco.numerics.arrays import Matrix, Vector
from trackreco.numerics.formula import formula, store
from trackreco.numerics.jit import routine


class Projection(NamedTuple):
    """The first two fields of a `StateMeasurement`."""

    rows: Matrix  # The projection matrix H.
    values: Vector  # The measurements m.


@routine
def set_projection(state: TrackState, projection: Projection) -> None:
    """Writes the rows and the values of a state's measurements."""
    store(state.measurement.rows, projection.rows)
    store(state.measurement.values, projection.values)


@formula
def measurement_weights(state: TrackState) -> Vector:
    """Returns the weights p/(V + E): assignment probability over variance plus extra variance."""
    return state.assignment.probabilities / (
        state.measurement.variance + state.assignment.extra_variance
    )
