"""Corrections to where planes are: six numbers for each, in its axes as they were drawn."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.jit import Array
from trackreco.schema import Angle, Length, Model, Triple

MOVES = "u", "v", "w", "ru", "rv", "rw"  # shifts along the axes, and rotations about them


class Correction(Model):
    plane: Annotated[int, Field(ge=0, strict=True)]
    shift: Triple[Length] = (0, 0, 0)
    rotation: Triple[Angle] = (0, 0, 0)
    """A rotation vector, about the plane's centre."""


def read_corrections(section: Document, planes: Array) -> Array:
    """A row of MOVES for each plane."""
    moves, ids = np.zeros((len(planes), 6)), planes["id"].tolist()
    index, seen = {plane: k for k, plane in enumerate(ids) if plane >= 0}, set()
    for entry in map(section.part, range(len(section.data))):
        correction = Correction.read(entry)
        if correction.plane not in index:
            raise entry.error(unknown("plane", correction.plane, index), "plane")
        if correction.plane in seen:
            raise entry.error(f"the plane {correction.plane} has a correction already", "plane")
        moves[index[correction.plane]] = *correction.shift, *correction.rotation
        seen.add(correction.plane)
    return moves


def written_corrections(planes: Array, moves: Array) -> list[dict[str, Any]]:
    """To a picometre and a picoradian."""
    return [
        {
            "plane": int(planes["id"][k]),
            "shift": [round(float(shift), 9) + 0.0 for shift in moves[k, :3]],
            "rotation": [f"{round(1e3 * angle, 9) + 0.0:.12g} mrad" for angle in moves[k, 3:]],
        }
        for k in np.flatnonzero(moves.round(12).any(axis=1))
    ]


def moved(planes: Array, moves: Array) -> Array:
    planes, chosen = planes.copy(), moves.any(axis=1)
    if chosen.any():
        from scipy.spatial.transform import Rotation  # slow to import, and seldom needed

        axes, turns = planes["axes"][chosen], Rotation.from_rotvec(moves[chosen, 3:]).as_matrix()
        planes["centre"][chosen] += np.einsum("ni,nij->nj", moves[chosen, :3], axes)
        planes["axes"][chosen] = turns.swapaxes(1, 2) @ axes
    return planes


def moves_between(before: Array, after: Array) -> Array:
    """The inverse of `moved`."""
    from scipy.spatial.transform import Rotation

    shifts = np.einsum("nij,nj->ni", before["axes"], after["centre"] - before["centre"])
    turns = Rotation.from_matrix(before["axes"] @ after["axes"].swapaxes(1, 2)).as_rotvec()
    return np.hstack([shifts, turns])
