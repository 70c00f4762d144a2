"""Makes many planes from one entry of a geometry file: its tiles, its layers and its repeats."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from trackreco.core.indices import U, V, W
from trackreco.core.schema import Angle, Length, OneOrMore, Positive, StrictModel, Triple, key_error
from trackreco.geometry.surfaces.placement import rotation_matrix
from trackreco.geometry.surfaces.planes import (
    EDGE_DISTANCE,
    EDGE_NORMAL,
    INNER_RADIUS,
    OUTER_RADIUS,
    Plane,
    set_outline,
)
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import RecordArray, as_records

SLIVER = 1e-9  # A last tile that is narrower than this share of the half width is rounding alone.


class TilesEntry(StrictModel):
    """The `tiles` of a plane, which cut it into columns along u, and those into lengths along v."""

    width: Positive[Length]
    """The width of each column."""
    lengths: Annotated[OneOrMore[Positive[Length]], Field(min_length=1)]
    """The lengths of the tiles from the middle outward. The last one repeats."""


class RepeatEntry(StrictModel):
    """A `repeat` of planes. Each copy is the one before it, rotated and then shifted."""

    count: Positive[int]
    """How many there are in all, with the original."""
    shift: Triple[Length] = (0, 0, 0)
    """The shift from one copy to the next, in the global frame."""
    rotate: Angle = 0
    """The angle from one copy to the next."""
    about: Triple[float] = (0, 0, 1)
    """The axis of that rotation, which goes through the origin."""
    grow: tuple[Length, Length] = (0, 0)
    """What each copy adds to the size along u and v."""

    @model_validator(mode="after")
    def _check_motion(self) -> Self:
        """Refuses an axis without length, and copies that would all coincide."""
        if not any(self.about):
            raise key_error("about", "an axis cannot have zero length")
        if self.count > 1 and not (self.rotate or any(self.shift)):
            raise key_error("count", "copies need a 'shift' or a 'rotate' to tell them apart")
        return self


class LayersEntry(StrictModel):
    """The `layers` of a plane: parallel planes of one outline, such as those of a drift chamber."""

    spacing: Positive[Length]
    """The distance between them along w."""
    angles: Annotated[tuple[Angle, ...], Field(min_length=1)]
    """For each layer, the angle by which its u and v are turned about w."""
    offsets: tuple[Length, ...] | None = None
    """For each layer, the shift of its wires along u."""

    @model_validator(mode="after")
    def _check_offsets(self) -> Self:
        """Refuses offsets that are not one for each layer."""
        if self.offsets is not None and len(self.offsets) != len(self.angles):
            raise key_error("offsets", f"expected one for each of the {len(self.angles)} angles")
        return self


def make_layers(
    prototype: RecordArray[Plane], outline: FloatArray, layers: LayersEntry
) -> RecordArray[Plane]:
    """Returns the layers of the one plane in `prototype`, spaced evenly around its centre.

    Each has its axes turned, while the `outline` stays where it is in space.
    """
    group, original = as_records(Plane, np.repeat(prototype, len(layers.angles))), prototype[0]
    for k, angle in enumerate(layers.angles):
        layer, turn = group[k : k + 1], rotation_matrix((0, 0, 1), angle)
        layer["centre"] += original.axes[W] * layers.spacing * (k - (len(group) - 1) / 2)
        layer["axes"] = turn.T @ original.axes
        set_outline(layer, outline @ turn[:W, :W])
    group["offset"] += layers.offsets or 0
    return group


def make_repeats(group: RecordArray[Plane], repeat: RepeatEntry) -> RecordArray[Plane]:
    """Returns a group of planes, followed by all its copies."""
    copies, turn = [group], rotation_matrix(repeat.about, repeat.rotate)
    for _ in range(repeat.count - 1):
        copy = copies[-1].copy()
        copy["centre"] = copy["centre"] @ turn.T + repeat.shift
        copy["axes"] = copy["axes"] @ turn.T
        copy["half_size"] += np.array(repeat.grow) / 2
        copies.append(copy)
    return as_records(Plane, np.concatenate(copies, dtype=group.dtype))


def make_tiles(prototype: RecordArray[Plane], tiles: TilesEntry) -> RecordArray[Plane]:
    """Returns the tiles of the one plane in `prototype`, with v running fastest.

    Each tile has its own centre, and keeps the ring and the edges of the whole plane as bounds.
    Tiles that lie wholly outside the ring are left out.
    """
    whole = prototype[0]
    u_cuts, v_cuts = (
        _cuts((tiles.width,), whole.half_size[U]),
        _cuts(tiles.lengths, whole.half_size[V]),
    )
    low, high = (  # They are the lowest and the highest (u, v) of each tile.
        np.stack(np.meshgrid(u_cuts[side], v_cuts[side], indexing="ij"), -1).reshape(-1, 2)
        for side in (slice(None, -1), slice(1, None))
    )
    min_radius, max_radius = np.hypot(*np.clip(0, low, high).T), np.hypot(*np.maximum(-low, high).T)
    kept = (min_radius < whole.ring_radii[OUTER_RADIUS]) & (
        max_radius > whole.ring_radii[INNER_RADIUS]
    )
    centres = (low + high)[kept] / 2
    group = as_records(Plane, np.repeat(prototype, len(centres)))
    group["centre"] += centres @ whole.axes[:W]
    group["half_size"], group["ring_centre"] = (high - low)[kept] / 2, -centres
    group["edges"][..., EDGE_DISTANCE] -= centres @ whole.edges[:, EDGE_NORMAL].T
    return group


def _cuts(lengths: tuple[float, ...], half_width: float) -> FloatArray:
    """Returns the borders of the tiles along one axis, from −`half_width` to +`half_width`."""
    outward = np.cumsum([*lengths, *[lengths[-1]] * math.ceil(half_width / lengths[-1])])
    outward = np.append(outward[outward < half_width * (1 - SLIVER)], half_width)
    return np.concatenate([-outward[::-1], [0], outward])
