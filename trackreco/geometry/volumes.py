"""Volumes, which are filled with a material other than the detector's medium.

A volume is a convex prism, through which another may cut a hole. Its faces are added to the
detector's planes, so a propagation ends at each of them, and never changes its medium on the way.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from trackreco.core.indices import W
from trackreco.core.schema import Length, Positive, Triple, key_error
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.materials import Material, MaterialConstants, find_material
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.geometry.surfaces.planes import (
    CORNER_SIGNS,
    EDGE_NORMAL,
    Plane,
    blank_planes,
    to_local,
)
from trackreco.geometry.surfaces.polygons import polygon_edges
from trackreco.numerics.algebra import difference, dot, norm
from trackreco.numerics.arrays import FloatArray, Vector
from trackreco.numerics.formula import load
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, Vector3, as_records, records

WORLD = 0  # The index in `Detector.volumes` of the volume that holds everything. It has no faces.
MAX_VOLUMES = 100  # The most that a geometry file may list.
CYLINDER_SIDES = 32  # A prism with this many stands for a cylinder, within 0.3 % of its radius.
FACE_OVERLAP = 0.02  # [mm] Faces reach this far past their edges, so no track slips between two.
# A track whose angle to a plane's normal has a smaller cosine leaves the medium sideways.
MIN_INCIDENCE_COSINE = 0.5


class Volume(Record):
    """A region that is filled with one material."""

    medium: MaterialConstants  # The material.
    centre: Vector3  # [mm] The centre of a sphere around it.
    radius: float  # [mm] The radius of that sphere.
    first: int  # The index of the first plane that is one of its faces, whose normals point out.
    stop: int  # The index after that of its last outer face.
    hole_stop: int  # The planes from `stop` up to this are the sides of a hole, facing out of it.


class VolumeEntry(PlacedEntry):
    """One entry of the `volumes:` section: a box, or a cylinder along w."""

    material: str
    """The name of what fills it."""
    size: Triple[Positive[Length]] | None = None
    """The full widths of a box along u, v and w."""
    radius: Positive[Length] | None = None
    """The radius of a cylinder."""
    length: Positive[Length] | None = None
    """The full length of a cylinder."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        """Refuses an entry that is not exactly one of a box and a cylinder."""
        if not (self.size is None) == (self.radius is not None) == (self.length is not None):
            raise key_error("size", "give either 'size', or 'radius' and 'length'")
        return self

    def prism(self) -> tuple[FloatArray, float]:
        """Returns the corners (u, v) of its cross-section, and its length along w."""
        if self.size:
            return CORNER_SIGNS * self.size[:W] / 2, self.size[W]
        return circle_polygon(self.radius or 0), self.length or 0


def circle_polygon(radius: float) -> FloatArray:
    """Returns the corners of the regular polygon that stands for a circle, and has its area."""
    angle = 2 * np.pi / CYLINDER_SIDES
    angles = angle * (np.arange(CYLINDER_SIDES) - 0.5)
    return np.array(np.c_[np.cos(angles), np.sin(angles)] * radius * np.sqrt(angle / np.sin(angle)))


def prism_faces(
    corners: FloatArray, length: float, centre: Triple[float] | FloatArray, axes: FloatArray
) -> RecordArray[Plane]:
    """Returns the faces of a prism: first its sides, whose v is along it, and then its two ends.

    Its cross-section is the convex polygon with these `corners` (u, v), in the frame of `centre`
    and `axes`. It reaches half of its `length` to either side along w.
    """
    count, following = len(corners), np.roll(corners, -1, axis=0)
    normals = np.c_[polygon_edges(corners)[:, EDGE_NORMAL], np.zeros(count)]
    lengthwise = np.tile((0, 0, 1), (count, 1))
    faces = blank_planes(count + 2)
    sides, ends = faces[:count], faces[count:]
    sides["centre"][:, :W] = (corners + following) / 2
    sides["axes"] = np.stack([np.cross(lengthwise, normals), lengthwise, normals], axis=1)
    sides["half_size"] = np.c_[np.hypot(*(following - corners).T), np.full(count, length)] / 2
    ends["centre"][:, :W] = (corners.min(axis=0) + corners.max(axis=0)) / 2
    ends["centre"][:, W] = length / 2, -length / 2
    ends["axes"], ends["half_size"] = (np.eye(3), np.diag((1, -1, -1))), np.ptp(corners, axis=0) / 2
    faces["half_size"] += FACE_OVERLAP
    faces["centre"], faces["axes"] = faces["centre"] @ axes + centre, faces["axes"] @ axes
    return faces


def read_volumes(
    section: YamlDocument, materials: Mapping[str, Material], planes: RecordArray[Plane]
) -> tuple[RecordArray[Volume], RecordArray[Plane]]:
    """Returns the volumes of a `volumes:` section, and the planes with their faces appended."""
    if len(section.data) > MAX_VOLUMES:
        raise section.error(f"there are more than the limit of {MAX_VOLUMES} volumes")
    volumes = records(Volume, len(section.data))
    for index in range(len(volumes)):
        source = section.part(index)
        entry = VolumeEntry.read(source)
        medium = find_material(materials, entry.material, source.part("material"))
        corners, length = entry.prism()
        faces = prism_faces(corners, length, entry.centre, entry.axes)
        radius = np.hypot(np.hypot(*corners.T).max(), length / 2)
        first, stop = len(planes), len(planes) + len(faces)
        volumes[index] = medium.constants(), entry.centre, radius, first, stop, stop
        planes = as_records(Plane, np.concatenate([planes, faces], dtype=planes.dtype))
    return volumes, planes


@routine
def whole_medium_path(
    planes: RecordArray[Plane], start_plane: int, end_plane: int, direction: Vector, path: float
) -> float:
    """Returns the path through the whole unbroken medium, of which `path` is a part.

    `path` leads from `start_plane` to `end_plane`. Either is negative for a surface that is no
    plane of the detector. If either has no material, the medium goes on beyond it. The result is
    then at least its `medium_depth` / |cos α|, for the angle α between `direction` and its normal.
    |cos α| is held at MIN_INCIDENCE_COSINE or more.
    """
    for index in start_plane, end_plane:
        if index >= 0 and planes[index].medium_depth > 0:
            cosine = abs(dot(load(planes[index].axes)[W], direction))
            if planes[index].radius > 0:  # That is its axis, and the track runs about radially.
                cosine = np.sqrt(max(1 - cosine**2, 0.0))
            path = max(path, planes[index].medium_depth / max(cosine, MIN_INCIDENCE_COSINE))
    return path


@routine
def _is_behind(planes: RecordArray[Plane], first: int, stop: int, point: Vector) -> bool:
    """Returns whether a point is behind each of the planes from `first` up to `stop`."""
    face = first
    while face < stop and to_local(planes[face], point)[W] < 0:
        face += 1
    return face == stop


@routine
def medium_at(
    volumes: RecordArray[Volume], planes: RecordArray[Plane], point: Vector
) -> MaterialConstants:
    """Returns the material of the last volume that holds a point, or else that of the world."""
    for index in range(len(volumes) - 1, WORLD, -1):  # From the last down, without the world.
        volume = volumes[index]
        is_near = norm(difference(point, volume.centre)) < volume.radius
        if is_near and _is_behind(planes, volume.first, volume.stop, point):
            has_hole = volume.hole_stop > volume.stop
            if not (has_hole and _is_behind(planes, volume.stop, volume.hole_stop, point)):
                return volume.medium
    return volumes[WORLD].medium
