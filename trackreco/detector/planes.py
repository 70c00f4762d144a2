"""Planes: their description, its expansion into repeats and tiles, and their bounds."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from trackreco.algebra import Real, Vector
from trackreco.detector.materials import MATERIAL, Material, find_material
from trackreco.detector.sensors import Kind, Sensor, Slab
from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.formula import formula
from trackreco.jit import Array, Record, records
from trackreco.schema import (
    Angle,
    Length,
    Model,
    NotNegative,
    OneOrMore,
    OneOrTwo,
    Positive,
    Triple,
    key_error,
)

MOST_PLANES = 200_000
MOST_SKEW = 2e-3  # lets through axes that were typed with three digits
NO_ID = -1

PLANE = np.dtype(
    [
        ("centre", "f8", 3),
        ("axes", "f8", (3, 3)),  # rows u, v and w
        ("half", "f8", 2),
        ("ring_centre", "f8", 2),
        ("ring", "f8", 2),  # only what lies between these radii exists
        ("thickness", "f8"),
        ("material", MATERIAL),
        ("sigma", "f8", 2),
        ("sigma_t", "f8"),  # 0 if it measures no time
        ("stereo", "f8"),
        ("id", "i8"),
        ("kind", "i4"),
        ("coordinates", "i4"),  # how many of u and v it measures
    ]
)


class Placed(Model):
    """A position, and axes u and v that may be turned by `angle` about w."""

    centre: Triple[Length] = (0, 0, 0)
    u: Triple[float] = (1, 0, 0)
    v: Triple[float] = (0, 1, 0)
    angle: Angle = 0

    @model_validator(mode="after")
    def _perpendicular(self) -> Self:
        lengths = math.hypot(*self.u), math.hypot(*self.v)
        if min(lengths) == 0:
            raise key_error("v" if lengths[0] else "u", "an axis cannot have zero length")
        if abs(cosine := np.dot(self.u, self.v) / math.prod(lengths)) > MOST_SKEW:
            between = math.degrees(math.acos(np.clip(cosine, -1, 1)))
            raise key_error("v", f"u and v must be perpendicular, not at {between:.2f} deg")
        return self

    @property
    def axes(self) -> Array:
        u, w = np.array(self.u, float), np.cross(self.u, self.v)
        u, w = u / np.linalg.norm(u), w / np.linalg.norm(w)
        return np.array([u, np.cross(w, u), w]) @ rotation(w, self.angle).T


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

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if not any(self.about):
            raise key_error("about", "an axis cannot have zero length")
        if self.count > 1 and not (self.rotate or any(self.shift)):
            raise key_error("count", "copies need a 'shift' or a 'rotate' to tell them apart")
        return self


class Plane(Placed, Slab):
    id: Annotated[int, Field(ge=0, lt=2**63 - MOST_PLANES, strict=True)] | None = None
    sensor: str | None = None
    centre: Triple[Length]
    size: OneOrTwo[Positive[Length]]
    ring: tuple[NotNegative[Length], Positive[Length]] | None = None
    tiles: Tiles | None = None
    repeat: OneOrMore[Repeat] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.sensor is not None and self.id is None:
            raise key_error("id", "a plane with a sensor needs an id")
        if self.sensor is None and self.material is None:
            raise key_error("sensor", "give a sensor or, for a passive plane, a material")
        if self.ring and self.ring[0] >= min(self.ring[1], math.hypot(*self.size) / 2):
            raise key_error("ring", "leaves nothing of the plane; write [inner, outer] radius")
        return self

    @property
    def most_copies(self) -> float:
        tiles = 1.0
        if self.tiles:
            rows = self.size[1] / self.tiles.lengths[-1] + 2 * len(self.tiles.lengths)
            tiles = (self.size[0] / self.tiles.width + 2) * rows
        return tiles * math.prod(repeat.count for repeat in self.repeat)


def rotation(axis: Array | tuple[float, ...], angle: float) -> Array:
    """Rodrigues's formula."""
    turn = np.cross(np.eye(3), np.array(axis) / np.linalg.norm(axis))
    return np.array(np.eye(3) + math.sin(angle) * turn + (1 - math.cos(angle)) * turn @ turn)


def read_planes(section: Document, sensors: Document, materials: Mapping[str, Material]) -> Array:
    """The planes of a `planes:` section, in its order, with repeats and tiles spelt out."""
    known = {name: Sensor.read(sensors.part(name)) for name in sensors.data}
    for name, sensor in known.items():
        find_material(materials, sensor.material or "vacuum", sensors.part(name).part("material"))
    groups, taken, total = [records(PLANE, 0)], set[int](), 0
    for index in range(len(section.data)):
        entry = section.part(index)
        plane = Plane.read(entry)
        if total + plane.most_copies > MOST_PLANES:
            raise entry.error(f"this makes more than the limit of {MOST_PLANES:,} planes")
        if plane.sensor is not None and plane.sensor not in known:
            raise entry.error(unknown("sensor", plane.sensor, known), "sensor")
        group = _expanded(plane, _single(plane, known.get(plane.sensor or ""), materials, entry))
        if plane.id is not None:
            group["id"] = plane.id + np.arange(len(group))
            if clash := taken.intersection(ids := group["id"].tolist()):
                raise entry.error(f"the id {min(clash)} belongs to an earlier plane", "id")
            taken.update(ids)
        groups.append(group)
        total += len(group)
    return np.concatenate(groups, dtype=groups[0].dtype)


def _single(
    plane: Plane, sensor: Sensor | None, materials: Mapping[str, Material], entry: Document
) -> Array:
    slabs = [slab for slab in (plane, sensor) if slab]
    material = next((slab.material for slab in slabs if slab.material is not None), None)
    thickness = next((slab.thickness for slab in slabs if slab.thickness is not None), None)
    if (material is None) != (thickness is None):
        raise entry.error("material and thickness go together, in the plane or in its sensor")
    one = records(PLANE, 1)
    one["centre"], one["axes"], one["half"] = plane.centre, plane.axes, np.array(plane.size) / 2
    one["ring"], one["thickness"], one["id"] = plane.ring or (0, np.inf), thickness or 0, NO_ID
    substance = find_material(materials, material or "vacuum", entry.part("material"))
    one["material"] = substance.constants()
    if sensor:
        one["kind"], one["coordinates"] = Kind[sensor.kind.upper()], sensor.coordinates
        one["sigma"], one["stereo"] = sensor.errors, sensor.stereo or 0
        one["sigma_t"] = sensor.time_resolution or 0
    return one


def _expanded(plane: Plane, one: Array) -> Array:
    group = _tiled(one, plane.tiles) if plane.tiles else one
    for repeat in plane.repeat:
        copies, turn = [group], rotation(repeat.about, repeat.rotate)
        for _ in range(repeat.count - 1):
            copy = copies[-1].copy()
            copy["centre"] = copy["centre"] @ turn.T + repeat.shift
            copy["axes"] = copy["axes"] @ turn.T
            copies.append(copy)
        group = np.concatenate(copies, dtype=one.dtype)
    return group


def _tiled(one: Array, tiles: Tiles) -> Array:
    whole = one[0]
    edges = _edges((tiles.width,), whole.half[0]), _edges(tiles.lengths, whole.half[1])
    low, high = (
        np.stack(np.meshgrid(edges[0][side], edges[1][side], indexing="ij"), -1).reshape(-1, 2)
        for side in (slice(None, -1), slice(1, None))
    )
    nearest, farthest = np.clip(0, low, high), np.maximum(-low, high)
    kept = (np.hypot(*nearest.T) < whole.ring[1]) & (np.hypot(*farthest.T) > whole.ring[0])
    middle = (low + high)[kept] / 2
    group = np.repeat(one, len(middle))
    group["centre"] += middle @ whole.axes[:2]
    group["half"], group["ring_centre"] = (high - low)[kept] / 2, -middle
    return group


def _edges(lengths: tuple[float, ...], half: float) -> Array:
    outward = np.cumsum([*lengths, *[lengths[-1]] * math.ceil(half / lengths[-1])])
    outward = np.append(outward[outward < half * (1 - 1e-9)], half)
    return np.concatenate([-outward[::-1], [0], outward])


def corners(planes: Array) -> Array:
    """The four corners of each plane, with shape (planes, 4, 3)."""
    signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    offsets = (signs * planes["half"][:, None]) @ planes["axes"][:, :2]
    return np.array(planes["centre"][:, None] + offsets)


@formula
def to_local(plane: Record, point: Vector) -> Vector:
    return plane.axes @ (point - plane.centre)


@formula
def to_global(plane: Record, u: Real, v: Real) -> Vector:
    return plane.centre + plane.axes[0] * u + plane.axes[1] * v


@formula
def contains(plane: Record, u: Real, v: Real) -> bool:
    radius2 = (u - plane.ring_centre[0]) ** 2 + (v - plane.ring_centre[1]) ** 2
    in_ring = (radius2 >= plane.ring[0] ** 2) & (radius2 <= plane.ring[1] ** 2)
    inside: bool = (abs(u) <= plane.half[0]) & (abs(v) <= plane.half[1]) & in_ring
    return inside
