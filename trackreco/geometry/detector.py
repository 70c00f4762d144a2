"""A whole detector, made from the document that describes it.

`Geometry` is what the stages take. It joins the parts that the readers of the file's sections
make, and keeps what is derived from them. `Detector` is the part that kernels take.
"""

import json
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.indices import STATE_DIMENSION, W, Z
from trackreco.core.schema import (
    Triple,
    check_magnitudes,
)
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.alignment_constants import (
    apply_corrections,
    corrections_between,
    corrections_section,
    read_corrections,
)
from trackreco.geometry.bvh import BoundingBox, build_bvh
from trackreco.geometry.fields.entries import UniformFieldEntry, read_field
from trackreco.geometry.fields.evaluation import field_values
from trackreco.geometry.fields.kinds import Magnet
from trackreco.geometry.fields.maps import FieldMap
from trackreco.geometry.layers.stations import (
    MIN_BEAM_COSINE,
    Stack,
    find_stack,
)
from trackreco.geometry.materials import find_material, read_materials
from trackreco.geometry.medium_depths import set_medium_depths
from trackreco.geometry.particle_source import find_arrival_direction, find_source, target_errors
from trackreco.geometry.sections import TABLE_LAYOUTS, GeometrySections, data_with_tables, no_table
from trackreco.geometry.sensors.drift import DriftTable
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.plane_entries import read_planes
from trackreco.geometry.surfaces.planes import Plane, plane_corners
from trackreco.geometry.surfaces.tables import (
    FetchTable,
    SurfaceTable,
    read_tables,
    table_key,
)
from trackreco.geometry.thick_planes import (
    append_thick_volumes,
    find_thick_planes,
    without_material,
)
from trackreco.geometry.volumes import Volume, read_volumes
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.records import RecordArray, as_records, records
from trackreco.numerics.result_cache import cached_result

T = TypeVar("T")
WORLD_RADIUS_PER_DIAGONAL = 0.6  # The world is a little larger than the box around the planes.
OPEN_WORLD_RADIUS = 5000.0  # [mm] The least radius of a world in which no sensor marks the end.
# The sections on which the nominal surfaces do not depend.
_NOT_SURFACES = "name", "description", "field", "target", "corrections", "presets", "defaults"


class Detector(NamedTuple):
    """A geometry as kernels take it, so that one compilation serves every detector."""

    planes: RecordArray[Plane]  # Those of the file, and then the faces of the volumes.
    bvh: RecordArray[BoundingBox]  # The bounding volume hierarchy of the planes, without lines.
    # The world, and then the volumes of the file and of its thick planes. A particle that heads out
    # of the world is gone.
    volumes: RecordArray[Volume]
    magnet: Magnet  # The magnetic field.
    drift_tables: RecordArray[DriftTable]  # The relations between drift time and distance.


class Geometry:
    """A detector: its planes, its materials and its magnetic field. `load_geometry` makes one.

    `planes` has the corrections applied, and ends with the faces of the `volumes`. `medium` is the
    material outside those. `target` and `beam` are None unless the file gives them. The
    `thick_planes` keep their thickness here, but in `detector` only their volumes have material.
    """

    def __init__(
        self,
        document: YamlDocument,
        fetch_map: Callable[[str], FieldMap],
        fetch_table: FetchTable = no_table,
    ) -> None:
        """Reads and checks a document, and fetches the field map and the tables that it names."""
        sections = GeometrySections.read(document)
        for key in document.data:
            # A cut may be as large as one likes. The long sections are checked as they are read.
            if key.lower() not in ("presets", "defaults", "planes", "corrections"):
                check_magnitudes(document.part(key))
        materials = read_materials(document.part("materials"))
        self.document = document
        self.is_from_header = False  # Whether a ROOT file carried it, which the user has not read.
        self.name, self.description = sections.name, sections.description
        self.target, self.beam, self.medium_name = sections.target, sections.beam, sections.medium
        self.medium = find_material(materials, sections.medium, document.part("medium"))
        self.tables = read_tables(document, TABLE_LAYOUTS, fetch_table)
        # Thousands of entries take seconds to read, so what comes of them is cached.
        data = self.data_with_tables(lambda table: table.checksum)
        text = json.dumps({key: x for key, x in data.items() if key.lower() not in _NOT_SURFACES})
        beam = np.array(self.beam or (0, 0, 1), float)
        planes, self.planes_by_name, self.drift_tables = cached_result(
            "planes", text, partial(read_planes, document, materials, self.tables, beam)
        )
        if not planes["coordinates"].any() and sections.field is None:
            raise document.error("there must be a plane with a sensor, or a field", "planes")
        self._nominal_planes = planes  # They are where the file draws them, before corrections.
        section = document.part("corrections")
        text = text + json.dumps(section.data) if section.data else ""
        corrections = cached_result("corrections", text, partial(read_corrections, section, planes))
        planes = apply_corrections(planes, corrections)
        self.volumes, self.planes = read_volumes(document.part("volumes"), materials, planes)
        # A thick plane is one station of a stack, to which the faces of its volume do not belong.
        self._listed_count, self.thick_planes = len(self.planes), find_thick_planes(planes)
        self.volumes, self.planes = append_thick_volumes(
            self.thick_planes, self.volumes, self.planes
        )
        if self.medium.density > 0 or len(self.volumes):
            set_medium_depths(self.planes, len(self.planes) - len(planes), self.thick_planes)
        self.magnet, self.field_map = read_field(document.part("field"), fetch_map)
        self._derived: dict[Hashable, Any] = {}
        if self.beam and self.stack and self.beam_axis @ self.stack.axes[Z] < MIN_BEAM_COSINE:
            raise document.error("it runs along the planes, and not through them", "beam")

    def __repr__(self) -> str:
        return f"<Geometry '{self.name}' of {len(self.planes)} planes>"

    def field(self, points: ArrayLike) -> FloatArray:
        """Returns the magnetic field in tesla, at points of shape (..., 3)."""
        return field_values(self.magnet, np.asarray(points, float))

    def require_sensors(self) -> None:
        """Raises an error if no plane measures tracks."""
        if not self.planes["coordinates"].any():
            cause = "no plane has a sensor, so this geometry serves only for imported tracks"
            raise self.document.error(cause, "planes")

    @property
    def has_field(self) -> bool:
        """Returns whether there is a magnetic field anywhere."""
        return not self.magnet.is_absent

    @property
    def measurable_parameters(self) -> int:
        """Returns how many of a track's parameters can be measured. q/p needs a field."""
        return STATE_DIMENSION if self.has_field else STATE_DIMENSION - 1

    @cached_property
    def stack(self) -> Stack | None:
        """Returns the stack of stations that the planes form, or None if they form none.

        Tracks may cross a cylinder anywhere between the stations, so with one there is no stack.
        Nor is there with wires that are given by their ends.
        """
        if self.has_cylinders or self.has_lines:
            return None
        return self._stack_of(self.planes[: self._listed_count])

    def _stack_of(self, planes: RecordArray[Plane]) -> Stack | None:
        """Returns the stack that some flat planes form, if they form one."""
        target = np.array(self.target.centre, float) if self.target else None
        return find_stack(planes, target, np.array(self.beam, float) if self.beam else None)

    @cached_property
    def has_cylinders(self) -> bool:
        """Returns whether any surface is a cylinder."""
        return bool(self.planes["radius"].any())

    @cached_property
    def has_lines(self) -> bool:
        """Returns whether any wire is given by its ends."""
        return bool(self.planes["is_line"].any())

    @cached_property
    def measures_on_cylinders(self) -> bool:
        """Returns whether any cylinder has a sensor."""
        return bool(self.planes["coordinates"][self.planes["radius"] > 0].any())

    @cached_property
    def arrival_direction(self) -> FloatArray | None:
        """Returns the unit direction in which particles arrive at a stack or a telescope.

        It is None for any other detector, and if particles start in a target or an origin sensor.
        """
        if self.target or self.has(SensorKind.ORIGIN) or not self.planes["coordinates"].any():
            return None
        if self.measures_on_cylinders or self.has_lines:
            return None
        beam = np.array(self.beam, float) if self.beam else None
        return find_arrival_direction(self.planes, self.stack, beam)

    @cached_property
    def beam_axis(self) -> FloatArray:
        """Returns the unit vector along the `beam`, or else a stack or a telescope, or else z."""
        stack = self.stack
        # A beam pipe changes no beam.
        if self.has_cylinders and not (self.measures_on_cylinders or self.has_lines):
            listed = self.planes[: self._listed_count]
            stack = self._stack_of(listed[listed["radius"] == 0])
        inferred = stack.axes[Z] if stack else self.arrival_direction
        axis = np.array(self.beam or ((0, 0, 1) if inferred is None else inferred), float)
        return np.array(axis / np.linalg.norm(axis))

    @cached_property
    def source(self) -> FloatArray:
        """Returns the point from which particles come: the target's centre, or one inferred."""
        if self.arrival_direction is None:
            return np.array(self.target.centre if self.target else (0, 0, 0), float)
        return find_source(self.planes[: self._listed_count], self.stack, self.arrival_direction)

    @cached_property
    def target_errors(self) -> FloatArray:
        """Returns a square root E of the covariance EᵀE of the point at which a particle starts.

        Each of its three rows is one σ along a principal axis.
        """
        return target_errors(self.target, self.beam_axis) if self.target else np.zeros((3, 3))

    @property
    def target_covariance(self) -> FloatArray:
        """Returns the covariance in mm² of the point at which a particle starts."""
        return np.array(self.target_errors.T @ self.target_errors)

    def planes_called(self, name: str) -> IntArray:
        """Returns the indices of the planes with this name or this sensor, or with this id."""
        if name in self.planes_by_name:
            return self.planes_by_name[name]
        if name.isdecimal() and (found := np.flatnonzero(self.planes["id"] == int(name))).size:
            return found
        choices = [*self.planes_by_name, *self.planes["id"][self.planes["id"] >= 0]]
        raise InputError(
            f"in the geometry '{self.name}': {unknown_name_message('plane', name, choices)}"
        )

    def has(self, kind: SensorKind) -> bool:
        """Returns whether any plane has this kind of sensor."""
        return kind in self.sensor_kinds

    def has_trait(self, trait: BoolArray) -> bool:
        """Returns whether any sensor that gives hits to tracks has a trait of `traits.py`."""
        return any(trait[kind] for kind in self.sensor_kinds - {SensorKind.CALORIMETER})

    @cached_property
    def sensor_kinds(self) -> frozenset[SensorKind]:
        """Returns the kinds of sensor that its planes have."""
        return frozenset(map(SensorKind, np.unique(self.planes["kind"]).tolist()))

    def with_field(self, b_field: Triple[float] | None, scale: float) -> Self:
        """Returns the same detector with its field scaled, after a uniform one has replaced it.

        If `b_field` is None, the detector's own field is scaled.
        """
        other = copy(self)
        magnet = UniformFieldEntry(kind="uniform", b=b_field).magnet() if b_field else self.magnet
        other.magnet = magnet.scaled(scale)
        # What has been cached may depend on the field.
        other._derived = {}
        vars(other).pop("detector", None)
        vars(other).pop("detector_with_lines", None)
        return other

    def with_planes_at(self, planes: RecordArray[Plane]) -> "Geometry":
        """Returns the same detector, with the corrections that put its planes where these are."""
        corrections = corrections_between(self._nominal_planes, planes[: len(self._nominal_planes)])
        data = {
            key: part for key, part in self.document.data.items() if key.lower() != "corrections"
        }
        data["corrections"] = corrections_section(self._nominal_planes, corrections)
        return Geometry(
            replace(self.document, data=data),
            lambda _: cast(FieldMap, self.field_map),
            lambda entry, _: self.tables[table_key(entry)],
        )

    @cached_property
    def detector(self) -> Detector:
        """Returns the geometry as kernels take it. Its world holds all planes and the source."""
        points = np.vstack([plane_corners(self.planes).reshape(-1, 3), self.source])
        world = records(Volume, 1)
        world["medium"] = self.medium.constants()
        world["centre"] = (points.min(axis=0) + points.max(axis=0)) / 2
        world["radius"] = WORLD_RADIUS_PER_DIAGONAL * np.linalg.norm(np.ptp(points, axis=0))
        if not self.planes["coordinates"].any():
            world["radius"] = max(world["radius"][0], OPEN_WORLD_RADIUS)
        volumes = as_records(Volume, np.concatenate([world, self.volumes], dtype=world.dtype))
        planes = without_material(self.planes, self.thick_planes)
        boxes = build_bvh(planes, skipped=planes["is_line"] != 0)
        return Detector(planes, boxes, volumes, self.magnet, self.drift_tables)

    @cached_property
    def detector_with_lines(self) -> Detector:
        """Returns the `detector` in which a track also stops at each line whose cell it crosses."""
        return (
            self.detector._replace(bvh=build_bvh(self.detector.planes))
            if self.has_lines
            else self.detector
        )

    def derived(self, build: Callable[..., T], *arguments: Any) -> T:
        """Returns `build(self, *arguments)`, which is worked out once and kept for later chunks."""
        if (key := (build, *arguments)) not in self._derived:
            self._derived[key] = build(self, *arguments)
        result: T = self._derived[key]
        return result

    def stored(self) -> dict[str, Any]:
        """Returns the geometry as JSON, for the header of a ROOT file."""
        field_map = self.field_map.stored() if self.field_map else None
        if not self.tables:
            return {"yaml": self.document.data, "field_map": field_map}
        # A table is stored by itself, so it does not matter how it was given.
        data = self.data_with_tables(lambda _: "")
        tables = {key: table.stored for key, table in self.tables.items()}
        return {"yaml": data, "field_map": field_map, "tables": tables}

    def data_with_tables(self, value_of: Callable[[SurfaceTable], str]) -> dict[str, Any]:
        """Returns the data of the geometry file, with a new value for each key `table`."""
        return data_with_tables(self.document, self.tables, value_of)


def outward_w_signs(geometry: Geometry) -> FloatArray:
    """Returns, for each plane, the sign along its normal w of a particle that travels outward.

    Outward is along a stack or a telescope, or else away from the source. The sign is 0 for a plane
    that lies along that direction.
    """
    outward = geometry.stack.axes[Z] if geometry.stack else geometry.arrival_direction
    outward = geometry.planes["centre"] - geometry.source if outward is None else outward
    signs = np.sign((geometry.planes["axes"][:, W] * outward).sum(axis=1).round(6))
    return np.where(geometry.planes["radius"] > 0, 1.0, signs)  # A cylinder's normal is outward.
