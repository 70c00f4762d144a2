"""Planes: their description, and their bounds."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from trackreco.algebra import Real, Vector, maximum
from trackreco.detector.copies import Layers, Repeat, Tiles, layered, repeated, set_outline, tiled
from trackreco.detector.drift import RELATION
from trackreco.detector.materials import BUILT_IN, MATERIAL, Material, find_material
from trackreco.detector.placement import Placed
from trackreco.detector.sensors import Kind, Sensor, Slab
from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.formula import formula
from trackreco.jit import Array, Record, records
from trackreco.schema import (
    Length,
    NotNegative,
    OneOrMore,
    OneOrTwo,
    Positive,
    Triple,
    key_error,
)

MOST_PLANES = 200_000
MOST_CORNERS = 4
NO_ID = NO_RELATION = -1
SIGNS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])  # of the corners of a rectangle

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
        ("coordinates", "i4"),  # how many of u and v it gives to a fit
        ("edges", "f8", (MOST_CORNERS, 3)),  # and only where a·u + b·v ≤ c, for each (a, b, c)
        ("pitch", "f8"),
        ("depth", "f8"),  # along w, of a wire's cell or of what an origin sensor sees
        ("offset", "f8"),  # the u of one of its wires
        ("relation", "i8"),  # between drift time and distance
        ("amp_variance", "f8", 3),  # a polynomial in the amplitude, or zeros if it measures none
        ("corrected", "i8"),
        ("stretch", "f8"),  # along w, of the unbroken medium around a plane that has no material
        ("signal_speed", "f8"),  # along a strip or a wire; infinite if that takes no time
        ("time_offset", "f8"),  # by which its times are late
        ("extra_length", "f8"),  # of a double-ended strip, at its end of high v
    ]
)


class Planes(NamedTuple):
    planes: Array
    named: dict[str, Array]  # for each name of a plane or sensor, the indices of its planes
    relations: Array


class Plane(Placed, Slab):
    id: Annotated[int, Field(ge=0, lt=2**63 - MOST_PLANES, strict=True)] | None = None
    name: str | None = None
    sensor: str | None = None
    centre: Triple[Length]
    size: OneOrTwo[Positive[Length]] | None = None
    corners: (
        Annotated[tuple[tuple[Length, Length], ...], Field(min_length=3, max_length=MOST_CORNERS)]
        | None
    ) = None
    ring: tuple[NotNegative[Length], Positive[Length]] | None = None
    tiles: Tiles | None = None
    layers: Layers | None = None
    repeat: OneOrMore[Repeat] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.size is None) == (self.corners is None):
            raise key_error("size", "give either this key or 'corners'")
        if not is_convex(self.outline):
            raise key_error("corners", "must go round a convex shape, in order")
        if self.sensor is not None and self.id is None:
            raise key_error("id", "a plane with a sensor needs an id")
        if self.sensor is None and self.material is None and self.name is None:
            raise key_error("sensor", "give a sensor or, for a passive plane, a material or a name")
        if self.ring and self.ring[0] >= min(self.ring[1], np.hypot(*self.outline.T).max()):
            raise key_error("ring", "leaves nothing of the plane; write [inner, outer] radius")
        if self.tiles and self.layers:
            raise key_error("layers", "a plane has either tiles or layers")
        if any(any(r.grow) for r in self.repeat) and (self.corners or self.tiles or self.layers):
            raise key_error("repeat", "only a plain rectangle can 'grow'")
        shrinking = sum(np.minimum(r.grow, 0) * (r.count - 1) for r in self.repeat)
        if self.size and (np.array(self.size) + shrinking <= 0).any():
            raise key_error("repeat", "'grow' leaves nothing of the last copy")
        return self

    @property
    def outline(self) -> Array:
        return np.array(self.corners or SIGNS * np.array(self.size) / 2, float)

    @property
    def most_copies(self) -> float:
        parts = float(len(self.layers.angles) if self.layers else 1)
        if self.tiles:
            size = 2 * np.abs(self.outline).max(axis=0)
            rows = size[1] / self.tiles.lengths[-1] + 2 * len(self.tiles.lengths)
            parts = (size[0] / self.tiles.width + 2) * rows
        return parts * math.prod(repeat.count for repeat in self.repeat)


def is_convex(points: Array) -> bool:
    """Whether a polygon turns one way at each corner, and once in all."""
    sides = (np.roll(points, -1, axis=0) - points) @ (1, 1j)
    turns = np.angle(np.roll(sides, -1) * sides.conj())
    return bool(abs(np.sign(turns).sum()) == len(turns) and abs(turns.sum()) < 7)


def blank_planes(count: int) -> Array:
    """Passive planes of no material, that are yet to be placed."""
    planes = records(PLANE, count)
    planes["ring"], planes["edges"][..., 2] = (-np.inf, np.inf), np.inf
    planes["id"], planes["relation"], planes["signal_speed"] = NO_ID, NO_RELATION, np.inf
    planes["material"] = BUILT_IN["vacuum"].constants()
    return planes


def read_planes(section: Document, sensors: Document, materials: Mapping[str, Material]) -> Planes:
    """The planes of a `planes:` section, in its order, with all their copies spelt out."""
    known = {name: Sensor.read(sensors.part(name)) for name in sensors.data}
    for name, sensor in known.items():
        find_material(materials, sensor.material or "vacuum", sensors.part(name).part("material"))
    relations = {name: sensor.drift.relation() for name, sensor in known.items() if sensor.drift}
    groups, named, taken, total = [blank_planes(0)], dict[str, list[int]](), set[int](), 0
    for index in range(len(section.data)):
        entry = section.part(index)
        plane = Plane.read(entry)
        if total + plane.most_copies > MOST_PLANES:
            raise entry.error(f"this makes more than the limit of {MOST_PLANES:,} planes")
        if plane.sensor is not None and plane.sensor not in known:
            raise entry.error(unknown("sensor", plane.sensor, known), "sensor")
        group = _expanded(plane, _single(plane, known.get(plane.sensor or ""), materials, entry))
        if plane.sensor in relations:
            group["relation"] = list(relations).index(plane.sensor)
        if plane.id is not None:
            group["id"] = plane.id + np.arange(len(group))
            if clash := taken.intersection(ids := group["id"].tolist()):
                raise entry.error(f"the id {min(clash)} belongs to an earlier plane", "id")
            taken.update(ids)
        for name in dict.fromkeys(filter(None, (plane.sensor, plane.name))):
            named.setdefault(name, []).extend(range(total, total + len(group)))
        groups.append(group)
        total += len(group)
    empty = records(RELATION, 0)
    return Planes(
        np.concatenate(groups, dtype=groups[0].dtype),
        {name: np.array(indices) for name, indices in named.items()},
        np.concatenate([empty, *relations.values()], dtype=empty.dtype),
    )


def _single(
    plane: Plane, sensor: Sensor | None, materials: Mapping[str, Material], entry: Document
) -> Array:
    slabs = [slab for slab in (plane, sensor) if slab]
    material = next((slab.material for slab in slabs if slab.material is not None), None)
    thickness = next((slab.thickness for slab in slabs if slab.thickness is not None), None)
    if (material is None) != (thickness is None):
        raise entry.error("material and thickness go together, in the plane or in its sensor")
    if plane.layers and plane.layers.offsets and not (sensor and sensor.kind == "wire"):
        raise entry.error("only layers of wires have offsets", "layers", "offsets")
    one = blank_planes(1)
    one["centre"], one["axes"], one["half"] = plane.centre, plane.axes, plane.outline.max(axis=0)
    if plane.corners:
        set_outline(one, plane.outline)
    if plane.ring:
        one["ring"] = plane.ring[0] or -np.inf, plane.ring[1]
    one["thickness"] = thickness or 0
    substance = find_material(materials, material or "vacuum", entry.part("material"))
    one["material"] = substance.constants()
    if sensor:
        one["kind"], one["coordinates"] = Kind[sensor.kind.upper()], sensor.coordinates
        one["sigma"], one["stereo"] = sensor.errors, sensor.stereo or 0
        one["sigma_t"], one["offset"] = sensor.time_error, sensor.offset or 0
        one["signal_speed"] = (sensor.drift or sensor).signal_speed or np.inf
        one["pitch"], one["depth"] = sensor.pitch or 0, sensor.depth or sensor.pitch or 0
        one["amp_variance"], one["corrected"] = sensor.amp_variance, bool(sensor.corrected)
        if sensor.amp_resolution and not (thickness or 0) * substance.density > 0:
            raise entry.error("a sensor with an amp_resolution needs a material and a thickness")
    return one


def _expanded(plane: Plane, group: Array) -> Array:
    if plane.tiles:
        group = tiled(group, plane.tiles)
    if plane.layers:
        group = layered(group, plane.outline, plane.layers)
    for repeat in plane.repeat:
        group = repeated(group, repeat)
    return group


def corners(planes: Array) -> Array:
    """Those of the rectangle around each plane, with shape (planes, 4, 3)."""
    offsets = (SIGNS * planes["half"][:, None]) @ planes["axes"][:, :2]
    return np.array(planes["centre"][:, None] + offsets)


@formula
def to_local(plane: Record, point: Vector) -> Vector:
    return plane.axes @ (point - plane.centre)


@formula
def to_global(plane: Record, u: Real, v: Real) -> Vector:
    return plane.centre + plane.axes[0] * u + plane.axes[1] * v


@formula
def outside(plane: Record, u: Real, v: Real) -> Real:
    """About how far a point lies outside a plane's bounds. Inside, it is less than 0."""
    radius = np.sqrt((u - plane.ring_centre[0]) ** 2 + (v - plane.ring_centre[1]) ** 2)
    beyond = [abs(u) - plane.half[0], abs(v) - plane.half[1]]
    beyond += [plane.ring[0] - radius, radius - plane.ring[1]]
    return reduce(maximum, beyond + [a * u + b * v - c for a, b, c in plane.edges])


@formula
def contains(plane: Record, u: Real, v: Real) -> bool:
    inside: bool = outside(plane, u, v) <= 0
    return inside


@formula
def amp_variance(plane: Record, amp: Real) -> Real:
    return plane.amp_variance[0] + amp * (plane.amp_variance[1] + amp * plane.amp_variance[2])
