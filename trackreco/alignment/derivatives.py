"""The derivatives of a track's parameters on a plane by the corrections of that plane.

The track stays where it is in space, and the plane moves under it. The formulas are derived here.
"""

import numpy as np

from trackreco.core.indices import QOP, SLOWNESS, STATE_DIMENSION, TIME, U, V
from trackreco.event_model.track_states import TrackState
from trackreco.geometry.alignment_constants import CORRECTION_PARAMETERS, RIGID_BODY_PARAMETERS
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.wires import wire_readout_end
from trackreco.geometry.surfaces.planes import Frames, Plane
from trackreco.geometry.surfaces.rigid_moves import move_jacobians, own_frames
from trackreco.geometry.surfaces.shapes import are_flat
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray

# Places among the CORRECTION_PARAMETERS.
TIME_OFFSET, SIGNAL_SPEED, STRIP_LENGTH = map(CORRECTION_PARAMETERS.index, ("t", "speed", "length"))
# These move points along w.
OUT_OF_PLANE = [CORRECTION_PARAMETERS.index(name) for name in ("w", "ru", "rv")]


def rigid_body_derivatives(parameters: FloatArray) -> FloatArray:
    """Returns the derivatives of the five track parameters by a plane's shifts and rotations.

    The result has the shape (..., 5, 6). Its columns are the shifts along u, v and w, and then the
    rotations about them. Where a move lifts the plane by δw, the track meets it (du, dv)·δw further
    on, and the lift at the track is δw = shift_w + v·rotation_u − u·rotation_v. The other terms
    come from the new axes: a rotation ω changes the position r and the direction (du, dv, 1), as
    the plane sees them, by −ω × r and −ω × (du, dv, 1). The slopes are ratios of the latter.
    """
    u, v, du, dv = np.moveaxis(parameters[..., :QOP], -1, 0)
    zero, one = np.zeros_like(u), np.ones_like(u)
    rows = [
        [-one, zero, du, du * v, -du * u, v],
        [zero, -one, dv, dv * v, -dv * u, -u],
        [zero, zero, zero, du * dv, -1 - du**2, dv],
        [zero, zero, zero, 1 + dv**2, -du * dv, -du],
        [zero] * len(RIGID_BODY_PARAMETERS),
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


@kernel
def _fill_wire_ends(
    planes: RecordArray[Plane], plane_indices: IntArray, wire_u: FloatArray, end_v: FloatArray
) -> None:
    """Writes to `end_v[k]` the v at which the wire at `wire_u[k]` is read out.

    That wire is in the plane `plane_indices[k]`. For a plane without wires the value means nothing.
    """
    for k in range(len(end_v)):
        end_v[k] = wire_readout_end(planes[int(plane_indices[k])], wire_u[k])


def correction_derivatives(
    parameters: FloatArray, states: RecordArray[TrackState], planes: RecordArray[Plane]
) -> FloatArray:
    """Returns the derivatives of a track's parameters at each state by its plane's corrections.

    The parameters may be five or seven. Only those with time depend on the calibration constants,
    which change the t and the v that a sensor derives from its signals. The residual is measured
    less predicted, so a change of the measurement counts as the opposite change of the prediction.
    The derivatives by those constants are therefore minus those of the measured t and v.
    """
    derivatives = np.zeros((*parameters.shape, len(CORRECTION_PARAMETERS)))
    derivatives[..., :STATE_DIMENSION, : len(RIGID_BODY_PARAMETERS)] = rigid_body_derivatives(
        parameters
    )
    if parameters.shape[-1] == STATE_DIMENSION:
        return _by_own_moves(derivatives, states, planes)

    # A plane that is lifted by δw is met after a further path of w_sign √(1 + du² + dv²) δw.
    u, v, du, dv = np.moveaxis(parameters[..., :QOP], -1, 0)
    time_by_w = (
        parameters[..., SLOWNESS] * states["reference"]["w_sign"] * np.sqrt(1 + du**2 + dv**2)
    )
    lifts = np.stack([np.ones_like(u), v, -u], axis=-1)  # δw for a unit of each OUT_OF_PLANE.
    derivatives[..., TIME, OUT_OF_PLANE] = time_by_w[..., None] * lifts

    # A sensor measures t = signal time − time offset − signal_path/speed. A wire's signal travels
    # to its readout end. A double-ended strip takes the mean of two times, so half its length
    # counts, and half its extra length.
    plane = states["surface"]["plane"].clip(0)  # The caller ignores a state that is on no plane.
    speed, extra_length = planes["signal_speed"][plane], planes["extra_length"][plane]
    is_double_ended, end_v = states["hit"]["kind"] == SensorKind.DOUBLE_ENDED, np.empty(plane.size)
    _fill_wire_ends(planes, plane.ravel(), states["hit"]["position"][..., U].ravel(), end_v)
    signal_path = np.where(
        is_double_ended,
        planes["half_size"][plane, V] + extra_length / 2,
        end_v.reshape(v.shape) - v,
    )
    derivatives[..., TIME, TIME_OFFSET] = 1
    derivatives[..., TIME, SIGNAL_SPEED] = -signal_path / speed**2
    derivatives[..., TIME, STRIP_LENGTH] = 0.5 * is_double_ended / speed

    # Such a strip measures v = (speed · (t_low − t_high) + extra_length)/2, whose derivatives are
    # (v − extra_length/2)/speed and 1/2. The prediction moves opposite to that, hence the signs.
    derivatives[..., V, SIGNAL_SPEED] = -(v - extra_length / 2) / speed * is_double_ended
    derivatives[..., V, STRIP_LENGTH] = -0.5 * is_double_ended
    return _by_own_moves(derivatives, states, planes)


def _by_own_moves(
    derivatives: FloatArray, states: RecordArray[TrackState], planes: RecordArray[Plane]
) -> FloatArray:
    """Turns derivatives by the moves of each state's flat frame into those of its surface.

    Nothing changes where the two are one. The caller ignores a state that is on no plane.
    """
    is_curved = ~are_flat(planes)[states["surface"]["plane"].clip(0)]
    surfaces, rigid = states["surface"][is_curved], slice(len(RIGID_BODY_PARAMETERS))
    derivatives[is_curved, :, rigid] = derivatives[is_curved, :, rigid] @ move_jacobians(
        own_frames(planes, surfaces["plane"].clip(0)), Frames(surfaces["centre"], surfaces["axes"])
    )
    return derivatives
