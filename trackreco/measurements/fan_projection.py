"""What a strip of a fan measures: the distance from it, with an error that grows along it."""

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, STATE_DIMENSION, U, V
from trackreco.event_model.track_states import TrackState
from trackreco.geometry.surfaces.planes import Plane
from trackreco.measurements.linear_equations import Projection, set_projection
from trackreco.numerics.algebra import dot, vector
from trackreco.numerics.formula import formula, load, store
from trackreco.numerics.jit import routine

MIN_FAN_SCALE = 0.05  # However near the focus, a fan's error is this share of that at its radius.


@formula
def _strip_projection(state: TrackState) -> Projection:
    """Returns the measurements across a strip of any direction, and along it."""
    along_u, along_v = state.hit.strip_axis
    rows = np.array([vector(along_v, -along_u), state.hit.strip_axis])
    return Projection(rows @ np.eye(STATE_DIMENSION)[LOCAL_POSITION], rows @ state.hit.position)


@routine
def read_fan_strip(plane: Plane, arc: float, state: TrackState) -> None:
    """Makes a state's hit the strip of a fan that lies at this arc."""
    radius = plane.fan_radius
    sine, cosine = np.sin(arc / radius), np.cos(arc / radius)
    store(state.hit.strip_axis, (sine, cosine))
    store(
        state.hit.position,
        (plane.fan_focus[U] + radius * sine, plane.fan_focus[V] + radius * cosine),
    )
    state.hit.intrinsic_variance = state.measurement.variance[U]
    state.hit.half_length = max(radius, np.hypot(plane.half_size[U], plane.half_size[V]))
    set_projection(state, _strip_projection(state))


@routine
def linearise_fan_strip(plane: Plane, state: TrackState) -> None:
    """Sets the error of a fan's hit, which grows with the reference's distance from the focus."""
    along = (
        dot(load(state.measurement.rows)[V], state.reference.parameters)
        - state.measurement.values[V]
    )
    scale = max(1 + along / plane.fan_radius, MIN_FAN_SCALE)
    variance = state.hit.intrinsic_variance * scale**2
    extra = state.assignment.extra_variance[U]
    state.measurement.weights[U] *= (state.measurement.variance[U] + extra) / (variance + extra)
    state.measurement.variance[U] = variance
