"""Volumes, which are filled with a material other than the detector's medium.

A volume is a convex prism. Its faces are added to the detector's planes, so a propagation ends at
each of them, and never changes its medium on the way.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from trackreco.core.indices import V, W
from trackreco.core.schema import Length, Positive, Triple, key_error
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.materials import Material, MaterialConstants, find_material
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.geometry.surfaces.planes import Plane, blank_planes, to_local
from trackreco.numerics.algebra import difference, dot, norm
from trackreco.numerics.arrays import Vector
from trackreco.numerics.formula import load
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, RecordArray, Vector3, as_records, records

WORLD = 0  # The index in `Detector.volumes` of the volume that holds everything. It has no faces.
MAX_VOLUMES = 100  # The most that a geometry file may list.
CYLINDER_SIDES = 32  # A prism with this many stands for a cylinder, within 0.3 % of its radius.
FACE_OVERLAP = 0.02  # [mm] Faces reach this far past their edges, so no track slips between two.
PAIRS_AT_ONCE = 2_000_000  # It bounds the memory for comparing all planes with each other.
# A track whose angle to a plane's normal has a smaller cosine leaves the medium sideways.
MIN_INCIDENCE_COSINE = 0.5


class Volume(Record):
    """A convex region that is filled with one material."""

    medium: MaterialConstants  # The material.
    centre: Vector3  # [mm] The centre of a sphere around it.
    radius: float  # [mm] The radius of that sphere.
    first: int  # The index of the first plane that is one of its faces, whose normals point out.
    stop: int  # The index after that of its last face.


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

    def faces(self) -> RecordArray[Plane]:
        """Returns the faces of the prism: first its sides, whose v is along it, then its ends."""
        count, length = (4, self.size[W]) if self.size else (CYLINDER_SIDES, self.length or 0)
        # A side's apothem is its distance from the axis.
        if self.size:
            apothems = np.tile(self.size[:W], 2) / 2
            half_widths = np.roll(apothems, 1)
        else:  # The polygon has the same area as the circle.
            tangent = np.tan(np.pi / count)
            apothems = np.full(count, (self.radius or 0) * np.sqrt(np.pi / count / tangent))
            half_widths = apothems * tangent
        angles = 2 * np.pi * np.arange(count) / count
        normals = np.c_[np.cos(angles), np.sin(angles), np.zeros(count)]
        lengthwise = np.tile((0, 0, 1), (count, 1))
        faces = blank_planes(count + 2)
        sides, ends = faces[:count], faces[count:]
        sides["axes"] = np.stack([np.cross(lengthwise, normals), lengthwise, normals], axis=1)
        sides["half_size"] = np.c_[half_widths, np.full(count, length / 2)]
        ends["axes"], ends["half_size"] = (
            (np.eye(3), np.diag((1, -1, -1))),
            apothems[[0, count // 4]],
        )
        faces["half_size"] += FACE_OVERLAP
        faces["axes"] = faces["axes"] @ self.axes
        distances = np.append(apothems, [length / 2] * 2)
        faces["centre"] = self.centre + faces["axes"][:, W] * distances[:, None]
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
        faces = entry.faces()
        end_half_diagonal, half_length = np.hypot(*faces["half_size"][-1]), faces["half_size"][0, V]
        radius = np.hypot(end_half_diagonal, half_length)
        first, stop = len(planes), len(planes) + len(faces)
        volumes[index] = medium.constants(), entry.centre, radius, first, stop
        planes = as_records(Plane, np.concatenate([planes, faces], dtype=planes.dtype))
    return volumes, planes


def set_medium_depths(planes: RecordArray[Plane], face_count: int) -> None:
    """Writes the `medium_depth` of each plane without material, such as a pad row in a gas.

    Such a plane does not divide the medium. The walls that do are the planes with material, and the
    faces of volumes, which are the last `face_count` planes. The depth reaches along the plane's
    normal to the nearest wall on each side. On a side without a wall, it reaches to the farthest
    plane without material.
    """
    is_face = np.arange(len(planes))[::-1] < face_count
    is_wall = (planes["thickness"] * planes["material"]["xi"] > 0) | is_face
    is_flat, radii = planes["radius"] == 0, planes["radius"]
    walls = planes[is_wall & is_flat]
    immersed = np.flatnonzero(~is_wall & is_flat & (planes["kind"] != SensorKind.ORIGIN))
    for k in np.flatnonzero(~is_wall & ~is_flat):  # Cylinders count by their radii alone.
        inner, outer = (
            radii[is_wall & ~is_flat & side] for side in (radii < radii[k], radii > radii[k])
        )
        ends = radii[~is_wall & ~is_flat]
        low, high = (
            inner.max() if len(inner) else ends.min(),
            outer.min() if len(outer) else ends.max(),
        )
        planes["medium_depth"][k] = high - low
    for chunk in np.array_split(immersed, 1 + len(immersed) * len(planes) // PAIRS_AT_ONCE):
        centres, normals = planes["centre"][chunk], planes["axes"][chunk, W]
        # The line along each plane's normal, in the frame of each wall.
        starts = np.einsum("wij,nwj->nwi", walls["axes"], centres[:, None] - walls["centre"])
        directions = np.einsum("wij,nj->nwi", walls["axes"], normals)
        with np.errstate(all="ignore"):
            paths = -starts[..., W] / directions[..., W]
            intersections = (starts + directions * paths[..., None])[..., :W]
            meets_wall = (np.abs(intersections) <= walls["half_size"]).all(axis=-1)
        heights = normals @ planes["centre"][immersed].T - (normals * centres).sum(axis=1)[:, None]
        for side in -1, 1:
            to_walls = np.where(meets_wall & (side * paths > 0), side * paths, np.inf)
            to_nearest_wall = to_walls.min(axis=1, initial=np.inf)
            to_last_plane = (side * heights).max(axis=1, initial=0)
            planes["medium_depth"][chunk] += np.where(
                to_nearest_wall < np.inf, to_nearest_wall, to_last_plane
            )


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
def medium_at(
    volumes: RecordArray[Volume], planes: RecordArray[Plane], point: Vector
) -> MaterialConstants:
    """Returns the material of the last volume that holds a point, or else that of the world."""
    # A point is inside a volume if it is in the sphere around that, and behind each of its faces.
    for index in range(len(volumes) - 1, WORLD, -1):  # From the last down, without the world.
        volume = volumes[index]
        is_inside = norm(difference(point, volume.centre)) < volume.radius
        for face in range(volume.first, volume.stop):
            is_inside = is_inside and to_local(planes[face], point)[W] < 0
        if is_inside:
            return volume.medium
    return volumes[WORLD].medium
