"""A whole detector, from the document that describes it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from pydantic import model_validator

from trackreco.algebra import axes_normal_to
from trackreco.detector.boxes import box_tree
from trackreco.detector.corrections import (
    moved,
    moves_between,
    read_corrections,
    written_corrections,
)
from trackreco.detector.field_kinds import Magnet, Uniform, read_field
from trackreco.detector.fields import field_values
from trackreco.detector.maps import FieldMap
from trackreco.detector.materials import find_material, read_materials
from trackreco.detector.planes import corners, read_planes
from trackreco.detector.sensors import Kind
from trackreco.detector.stack import Stack, find_line, find_stack
from trackreco.detector.volumes import VOLUME, read_volumes, set_stretches
from trackreco.documents import Document
from trackreco.errors import InputError, unknown
from trackreco.jit import Array, records
from trackreco.schema import Length, Model, NotNegative, Triple, key_error

T = TypeVar("T")
OPEN_WORLD = 5000.0  # mm; how far tracks are followed where no sensor says where it ends


class Detector(NamedTuple):
    """A geometry as kernels take it, so that one compilation serves every detector."""

    planes: Array
    boxes: Array
    world: Array  # VOLUME records. A particle that heads out of the first one's sphere is gone.
    magnet: Magnet
    relations: Array


class Target(Model):
    """Particles start in a Gaussian spot, or evenly throughout a cylinder along the beam."""

    centre: Triple[Length] = (0, 0, 0)
    sigma: Triple[NotNegative[Length]] = (0, 0, 0)
    radius: NotNegative[Length] = 0.0
    length: NotNegative[Length] = 0.0


class _Sections(Model):
    name: str = "unnamed"
    description: str = ""
    field: dict[str, Any] | None = None
    medium: str = "vacuum"
    target: Target | None = None
    beam: Triple[float] | None = None
    materials: dict[str, Any] | None = None
    sensors: dict[str, Any] | None = None
    planes: list[Any] | None = None
    volumes: list[Any] | None = None
    corrections: list[Any] | None = None
    presets: dict[str, Any] | None = None
    defaults: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if self.beam is not None and not any(self.beam):
            raise key_error("beam", "a direction cannot have zero length")
        return self


class Geometry:
    """A detector. `load_geometry` makes one."""

    def __init__(self, document: Document, fetch_map: Callable[[str], FieldMap]) -> None:
        sections = _Sections.read(document)
        materials = read_materials(document.part("materials"))
        self.document = document
        self.name, self.description = sections.name, sections.description
        self.target, self.beam, self.medium_name = sections.target, sections.beam, sections.medium
        self.medium = find_material(materials, sections.medium, document.part("medium"))
        planes, self.named, self.relations = read_planes(
            document.part("planes"), document.part("sensors"), materials
        )
        if not planes["coordinates"].any() and sections.field is None:
            raise document.error("there must be a plane with a sensor, or a field", "planes")
        self._drawn = planes
        planes = moved(planes, read_corrections(document.part("corrections"), planes))
        self.volumes, self.planes = read_volumes(document.part("volumes"), materials, planes)
        if self.medium.density > 0 or len(self.volumes):
            set_stretches(self.planes, len(self.planes) - len(planes))
        self.magnet, self.field_map = read_field(document.part("field"), fetch_map)
        self._derived: dict[Any, Any] = {}
        if self.beam and self.stack and self.beam_axis @ self.stack.axes[2] < 0.1:
            raise document.error("it runs along the planes, and not through them", "beam")

    def __repr__(self) -> str:
        return f"<Geometry '{self.name}' of {len(self.planes)} planes>"

    def field(self, points: Any) -> Array:
        """The magnetic field in tesla, at points of shape (..., 3)."""
        return field_values(self.magnet, np.asarray(points, float))

    def require_sensors(self) -> None:
        if not self.planes["coordinates"].any():
            cause = "no plane has a sensor, so this geometry serves only for imported tracks"
            raise self.document.error(cause, "planes")

    @property
    def has_field(self) -> bool:
        return not self.magnet.is_absent

    @property
    def parameters(self) -> int:
        """How many of a track's parameters can be measured."""
        return 5 if self.has_field else 4

    @cached_property
    def stack(self) -> Stack | None:
        target = np.array(self.target.centre, float) if self.target else None
        return find_stack(self.planes, target, np.array(self.beam, float) if self.beam else None)

    @cached_property
    def course(self) -> Array | None:
        """Without a target: the direction in which particles arrive, at a stack or a telescope."""
        if self.target or self.has(Kind.ORIGIN) or not self.planes["coordinates"].any():
            return None
        beam = np.array(self.beam, float) if self.beam else None
        if not (stack := self.stack):
            return find_line(self.planes, beam)
        ends = (stack.members[k] for k in np.flatnonzero(stack.coordinates)[[0, -1]])
        first, last = (self.planes["centre"][members].mean(axis=0) for members in ends)
        way = last - first if beam is None else beam
        return np.array(way / np.linalg.norm(way))

    @cached_property
    def beam_axis(self) -> Array:
        """The `beam`, or the axis of a stack or a telescope, or z."""
        own = self.stack.axes[2] if self.stack else self.course
        axis = np.array(self.beam or ((0, 0, 1) if own is None else own), float)
        return np.array(axis / np.linalg.norm(axis))

    @cached_property
    def source(self) -> Array:
        """Where particles come from: the target, or the origin, or a point before the planes."""
        if self.course is None:
            return np.array(self.target.centre if self.target else (0, 0, 0), float)
        if (stack := self.stack) is None:
            depths = self.planes["centre"] @ self.course
            first, last = self.planes["centre"][[depths.argmin(), depths.argmax()]]
            return np.array(np.zeros(3) if depths.min() > 1e-6 else first - (last - first) / 2)
        if stack.to_local(np.zeros(3))[2] < stack.z[0] - 1e-6:
            return np.zeros(3)
        first, last = (stack.planes["centre"][stack.members[k]].mean(axis=0) for k in (0, -1))
        return stack.to_global(first - (last - first) / 2)

    @cached_property
    def target_errors(self) -> Array:
        """Three rows, each one σ of an independent way in which a particle's start can differ."""
        if not (target := self.target):
            return np.zeros((3, 3))
        cylinder = np.array([target.radius / 2, target.radius / 2, target.length / np.sqrt(12)])
        axes = axes_normal_to(self.beam_axis)
        variances, ways = np.linalg.eigh(np.diag(target.sigma) ** 2 + axes.T * cylinder**2 @ axes)
        return np.array(np.sqrt(variances.clip(0))[:, None] * ways.T)

    @property
    def target_covariance(self) -> Array:
        return np.array(self.target_errors.T @ self.target_errors)

    def planes_called(self, name: str) -> Array:
        """The indices of the planes with this name or sensor, or of the plane with this id."""
        if name in self.named:
            return self.named[name]
        if name.isdecimal() and (found := np.flatnonzero(self.planes["id"] == int(name))).size:
            return found
        choices = [*self.named, *self.planes["id"][self.planes["id"] >= 0]]
        raise InputError(f"in the geometry '{self.name}': {unknown('plane', name, choices)}")

    def has(self, kind: Kind) -> bool:
        return bool((self.planes["kind"] == kind).any())

    def in_field(self, b: Triple[float] | None, scale: float) -> Self:
        """The same detector in a uniform field, if one is given, and with its field scaled."""
        other = copy(self)
        other.magnet = (Uniform(kind="uniform", b=b).magnet() if b else self.magnet).scaled(scale)
        other._derived = {}
        vars(other).pop("detector", None)
        return other

    def with_planes_at(self, planes: Array) -> "Geometry":
        """The same detector, with the corrections that put its planes where these are."""
        moves = moves_between(self._drawn, planes[: len(self._drawn)])
        data = {
            key: part for key, part in self.document.data.items() if key.lower() != "corrections"
        }
        data["corrections"] = written_corrections(self._drawn, moves)
        return Geometry(replace(self.document, data=data), lambda _: cast(FieldMap, self.field_map))

    @cached_property
    def detector(self) -> Detector:
        points = np.vstack([corners(self.planes).reshape(-1, 3), self.source])
        world = records(VOLUME, 1)
        world["medium"] = self.medium.constants()
        world["centre"] = (points.min(axis=0) + points.max(axis=0)) / 2
        world["radius"] = 0.6 * np.linalg.norm(np.ptp(points, axis=0))
        if not self.planes["coordinates"].any():
            world["radius"] = max(world["radius"][0], OPEN_WORLD)
        world = np.concatenate([world, self.volumes], dtype=world.dtype)
        return Detector(self.planes, box_tree(self.planes), world, self.magnet, self.relations)

    def derived(self, build: Callable[..., T], *arguments: Any) -> T:
        """`build(self, *arguments)`, worked out once and kept for later chunks."""
        if (key := (build, *arguments)) not in self._derived:
            self._derived[key] = build(self, *arguments)
        result: T = self._derived[key]
        return result

    def stored(self) -> dict[str, Any]:
        """The geometry as JSON, for the header of a ROOT file."""
        field_map = self.field_map.stored() if self.field_map else None
        return {"yaml": self.document.data, "field_map": field_map}
