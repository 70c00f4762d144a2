"""Many planes from one: its tiles, its layers and its repeats."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from trackreco.detector.placement import rotation
from trackreco.jit import Array
from trackreco.schema import Angle, Length, Model, OneOrMore, Positive, Triple, key_error


class Tiles(Model):
    """Columns of `width`, cut into `lengths` from the middle outward. The last length repeats."""

    width: Positive[Length]
    lengths: Annotated[OneOrMore[Positive[Length]], Field(min_length=1)]


class Repeat(Model):
    """Each copy is the last one, turned about an axis through the origin and then shifted."""

    count: Positive[int]
    shift: Triple[Length] = (0, 0, 0)
    rotate: Angle = 0
    about: Triple[float] = (0, 0, 1)
    grow: tuple[Length, Length] = (0, 0)
    """What each copy adds to the size."""

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if not any(self.about):
            raise key_error("about", "an axis cannot have zero length")
        if self.count > 1 and not (self.rotate or any(self.shift)):
            raise key_error("count", "copies need a 'shift' or a 'rotate' to tell them apart")
        return self


class Layers(Model):
    """Planes of one outline, `spacing` apart along w, each with its u and v turned by an angle."""

    spacing: Positive[Length]
    angles: Annotated[tuple[Angle, ...], Field(min_length=1)]
    offsets: tuple[Length, ...] | None = None
    """Of each layer's wires."""

    @model_validator(mode="after")
    def _one_each(self) -> Self:
        if self.offsets is not None and len(self.offsets) != len(self.angles):
            raise key_error("offsets", f"expected one for each of the {len(self.angles)} angles")
        return self


def edges_of(points: Array) -> Array:
    """Rows (a, b, c): a·x + b·y − c is the distance outside each side of a convex polygon."""
    sides = np.roll(points, -1, axis=0) - points
    normals = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
    normals *= np.sign(normals[0] @ (points[0] - points.mean(axis=0)))
    return np.array(np.c_[normals, (normals * points).sum(axis=1)])


def set_outline(plane: Array, points: Array) -> None:
    plane["half"] = np.abs(points).max(axis=0)
    plane["edges"][0, : len(points)] = edges_of(points)


def layered(one: Array, outline: Array, layers: Layers) -> Array:
    group, whole = np.repeat(one, len(layers.angles)), one[0]
    for k, angle in enumerate(layers.angles):
        layer, turn = group[k : k + 1], rotation((0, 0, 1), angle)
        layer["centre"] += whole.axes[2] * layers.spacing * (k - (len(group) - 1) / 2)
        layer["axes"] = turn.T @ whole.axes
        set_outline(layer, outline @ turn[:2, :2])
    group["offset"] += layers.offsets or 0
    return group


def repeated(group: Array, repeat: Repeat) -> Array:
    copies, turn = [group], rotation(repeat.about, repeat.rotate)
    for _ in range(repeat.count - 1):
        copy = copies[-1].copy()
        copy["centre"] = copy["centre"] @ turn.T + repeat.shift
        copy["axes"] = copy["axes"] @ turn.T
        copy["half"] += np.array(repeat.grow) / 2
        copies.append(copy)
    return np.concatenate(copies, dtype=group.dtype)


def tiled(one: Array, tiles: Tiles) -> Array:
    whole = one[0]
    cuts = _cuts((tiles.width,), whole.half[0]), _cuts(tiles.lengths, whole.half[1])
    low, high = (
        np.stack(np.meshgrid(cuts[0][side], cuts[1][side], indexing="ij"), -1).reshape(-1, 2)
        for side in (slice(None, -1), slice(1, None))
    )
    nearest, farthest = np.clip(0, low, high), np.maximum(-low, high)
    kept = (np.hypot(*nearest.T) < whole.ring[1]) & (np.hypot(*farthest.T) > whole.ring[0])
    middle = (low + high)[kept] / 2
    group = np.repeat(one, len(middle))
    group["centre"] += middle @ whole.axes[:2]
    group["half"], group["ring_centre"] = (high - low)[kept] / 2, -middle
    group["edges"][..., 2] -= middle @ whole.edges[:, :2].T
    return group


def _cuts(lengths: tuple[float, ...], half: float) -> Array:
    outward = np.cumsum([*lengths, *[lengths[-1]] * math.ceil(half / lengths[-1])])
    outward = np.append(outward[outward < half * (1 - 1e-9)], half)
    return np.concatenate([-outward[::-1], [0], outward])
