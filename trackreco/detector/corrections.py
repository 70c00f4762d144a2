"""Corrections to planes: six moves in its axes as they were drawn, and three constants."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from trackreco.detector.planes import NO_RELATION
from trackreco.detector.sensors import Kind
from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.jit import Array
from trackreco.schema import Angle, Length, Model, Speed, Time, Triple

MOVES = "u", "v", "w", "ru", "rv", "rw"  # shifts along the axes, and rotations about them
CONSTANTS = {"t": "time_offset", "speed": "signal_speed", "length": "extra_length"}
CHANGES = *MOVES, *CONSTANTS


class Correction(Model):
    plane: Annotated[int, Field(ge=0, strict=True)]
    shift: Triple[Length] = (0, 0, 0)
    rotation: Triple[Angle] = (0, 0, 0)
    """A rotation vector, about the plane's centre."""
    t: Time = 0.0
    """By which its times are late."""
    speed: Speed = 0.0
    """It adds to the signal speed."""
    length: Length = 0.0
    """It adds to double-ended strips, at their end of high v."""


def have_constants(planes: Array) -> Array:
    """For each plane and each of CONSTANTS, whether its hits depend on it."""
    is_timed = (planes["sigma_t"] > 0) | (planes["relation"] != NO_RELATION)
    has_ends = planes["kind"] == Kind.DOUBLE_ENDED
    return np.column_stack([is_timed, planes["signal_speed"] < np.inf, has_ends])


def read_corrections(section: Document, planes: Array) -> Array:
    """A row of CHANGES for each plane."""
    moves, ids = np.zeros((len(planes), len(CHANGES))), planes["id"].tolist()
    index, seen = {plane: k for k, plane in enumerate(ids) if plane >= 0}, set()
    for entry in map(section.part, range(len(section.data))):
        correction = Correction.read(entry)
        if correction.plane not in index:
            raise entry.error(unknown("plane", correction.plane, index), "plane")
        if correction.plane in seen:
            raise entry.error(f"the plane {correction.plane} has a correction already", "plane")
        k, constants = index[correction.plane], [getattr(correction, name) for name in CONSTANTS]
        moves[k] = *correction.shift, *correction.rotation, *constants
        for name, value, applies in zip(CONSTANTS, constants, have_constants(planes[k : k + 1])[0]):
            if value and not applies:
                raise entry.error("the hits of this plane do not depend on it", name)
        if planes["signal_speed"][k] + correction.speed <= 0:
            raise entry.error("it leaves the signal no speed", "speed")
        seen.add(correction.plane)
    return moves


def written_corrections(planes: Array, moves: Array) -> list[dict[str, Any]]:
    """To a picometre and a picoradian."""
    return [
        {
            "plane": int(planes["id"][k]),
            "shift": [round(float(shift), 9) + 0.0 for shift in moves[k, :3]],
            "rotation": [f"{round(1e3 * angle, 9) + 0.0:.12g} mrad" for angle in moves[k, 3:6]],
            **{name: round(float(x), 9) for name, x in zip(CONSTANTS, moves[k, 6:]) if x},
        }
        for k in np.flatnonzero(moves.round(12).any(axis=1))
    ]


def calibrated(planes: Array, constants: Array) -> Array:
    """A copy, with a row of CONSTANTS added to each plane that has them."""
    planes = planes.copy()
    for field, changes in zip(CONSTANTS.values(), (constants * have_constants(planes)).T):
        planes[field] += changes
    has_ends = planes["kind"] == Kind.DOUBLE_ENDED
    planes["sigma"][has_ends, 1] = planes["sigma_t"][has_ends] * planes["signal_speed"][has_ends]
    return planes


def moved(planes: Array, moves: Array) -> Array:
    planes, chosen = calibrated(planes, moves[:, 6:]), moves[:, :6].any(axis=1)
    if chosen.any():
        from scipy.spatial.transform import Rotation  # slow to import, and seldom needed

        axes, turns = planes["axes"][chosen], Rotation.from_rotvec(moves[chosen, 3:6]).as_matrix()
        planes["centre"][chosen] += np.einsum("ni,nij->nj", moves[chosen, :3], axes)
        planes["axes"][chosen] = turns.swapaxes(1, 2) @ axes
    return planes


def moves_between(before: Array, after: Array) -> Array:
    """The inverse of `moved`."""
    from scipy.spatial.transform import Rotation

    shifts = np.einsum("nij,nj->ni", before["axes"], after["centre"] - before["centre"])
    turns = Rotation.from_matrix(before["axes"] @ after["axes"].swapaxes(1, 2)).as_rotvec()
    constants = [
        np.nan_to_num(after[key]) - np.nan_to_num(before[key]) for key in CONSTANTS.values()
    ]
    return np.column_stack([shifts, turns, *constants])
