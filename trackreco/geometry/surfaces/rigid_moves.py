"""Shifts and rotations of surfaces, for an alignment. They are the same for every shape.

A move is six numbers in some frame: the shifts along its axes, and the rotations about them.
"""

import numpy as np

from trackreco.geometry.surfaces.planes import Frames, Plane
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.records import RecordArray


def own_frames(planes: RecordArray[Plane], rows: IntArray | slice = slice(None)) -> Frames:
    """Returns the frames in which some surfaces are placed, and their corrections are given."""
    return Frames(planes["centre"][rows], planes["axes"][rows])


def move_jacobians(moved: Frames, attached: Frames) -> FloatArray:
    """Returns the 6 × 6 derivatives of each frame's move by that of the one it is attached to.

    Both turn by the same rotation ω, which also shifts a frame at the offset r by ω × r.
    """
    turn = attached.axes @ moved.axes.swapaxes(1, 2)
    offsets = attached.centre - moved.centre
    lever = attached.axes @ np.cross(moved.axes, offsets[:, None]).swapaxes(1, 2)
    return np.block([[turn, lever], [np.zeros_like(turn), turn]])


def move_with(
    planes: RecordArray[Plane], rows: BoolArray, frames: Frames, moves: FloatArray
) -> None:
    """Moves some surfaces in place, each as it is attached to a frame that makes one of `moves`."""
    from scipy.spatial.transform import Rotation  # It is slow to import, and seldom needed.

    shift, turn = (np.einsum("ni,nij->nj", part, frames.axes) for part in np.hsplit(moves, 2))
    rotation, offsets = Rotation.from_rotvec(turn), planes["centre"][rows] - frames.centre
    planes["centre"][rows] = frames.centre + shift + rotation.apply(offsets)
    planes["axes"][rows] = planes["axes"][rows] @ rotation.as_matrix().swapaxes(1, 2)
