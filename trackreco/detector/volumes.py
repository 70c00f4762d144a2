"""Volumes of a material other than the medium. Their faces are planes, at which flights end."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from trackreco.algebra import Vector, difference, dot, norm
from trackreco.detector.materials import MATERIAL, Material, find_material
from trackreco.detector.placement import Placed
from trackreco.detector.planes import blank_planes, to_local
from trackreco.detector.sensors import Kind
from trackreco.documents import Document
from trackreco.formula import load
from trackreco.jit import Array, Record, records, routine
from trackreco.schema import Length, Positive, Triple, key_error

MOST_VOLUMES = 100
SIDES = 32  # of the prism that stands for a cylinder; its radius is right within 0.3 %
OVERLAP = 0.02  # mm by which faces overlap, so that no track slips between two
PAIRS_AT_ONCE = 2_000_000
LEAST_COSINE = 0.5  # a track at a wider angle to the planes leaves the medium sideways

VOLUME = np.dtype(
    [
        ("medium", MATERIAL),
        ("centre", "f8", 3),
        ("radius", "f8"),  # of a sphere around it
        ("first", "i8"),  # its range of planes, whose normals point outward
        ("stop", "i8"),
    ]
)


class Volume(Placed):
    """A box, or a cylinder along w."""

    material: str
    size: Triple[Positive[Length]] | None = None
    radius: Positive[Length] | None = None
    length: Positive[Length] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if not (self.size is None) == (self.radius is not None) == (self.length is not None):
            raise key_error("size", "give either 'size', or 'radius' and 'length'")
        return self

    def faces(self) -> Array:
        count, length = (4, self.size[2]) if self.size else (SIDES, self.length or 0)
        if self.size:
            heights = np.tile(self.size[:2], 2) / 2
            widths = np.roll(heights, 1)
        else:  # of the cylinder's area
            tangent = np.tan(np.pi / SIDES)
            heights = np.full(SIDES, (self.radius or 0) * np.sqrt(np.pi / SIDES / tangent))
            widths = heights * tangent
        angles = 2 * np.pi * np.arange(count) / count
        normals = np.c_[np.cos(angles), np.sin(angles), np.zeros(count)]
        along = np.tile((0, 0, 1), (count, 1))
        faces = blank_planes(count + 2)
        sides, ends = faces[:count], faces[count:]
        sides["axes"] = np.stack([np.cross(along, normals), along, normals], axis=1)
        sides["half"] = np.c_[widths, np.full(count, length / 2)]
        ends["axes"], ends["half"] = (np.eye(3), np.diag((1, -1, -1))), heights[[0, count // 4]]
        faces["half"] += OVERLAP
        faces["axes"] = faces["axes"] @ self.axes
        distances = np.append(heights, [length / 2] * 2)
        faces["centre"] = self.centre + faces["axes"][:, 2] * distances[:, None]
        return faces


def read_volumes(
    section: Document, materials: Mapping[str, Material], planes: Array
) -> tuple[Array, Array]:
    """VOLUME records, and the planes with the volumes' faces after them."""
    if len(section.data) > MOST_VOLUMES:
        raise section.error(f"there are more than the limit of {MOST_VOLUMES} volumes")
    volumes = records(VOLUME, len(section.data))
    for index in range(len(volumes)):
        entry = section.part(index)
        volume = Volume.read(entry)
        medium = find_material(materials, volume.material, entry.part("material"))
        faces = volume.faces()
        radius = np.hypot(np.hypot(*faces["half"][-1]), faces["half"][0, 1])
        span = len(planes), len(planes) + len(faces)
        volumes[index] = medium.constants(), volume.centre, radius, *span
        planes = np.concatenate([planes, faces], dtype=planes.dtype)
    return volumes, planes


def set_stretches(planes: Array, faces: int) -> None:
    """A plane without material does not part a medium. Others do, and so do the last `faces`."""
    parts = (planes["thickness"] * planes["material"]["xi"] > 0) | (
        np.arange(len(planes))[::-1] < faces
    )
    walls, empty = planes[parts], np.flatnonzero(~parts & (planes["kind"] != Kind.ORIGIN))
    for some in np.array_split(empty, 1 + len(empty) * len(planes) // PAIRS_AT_ONCE):
        centres, normals = planes["centre"][some], planes["axes"][some, 2]
        starts = np.einsum("wij,nwj->nwi", walls["axes"], centres[:, None] - walls["centre"])
        ways = np.einsum("wij,nj->nwi", walls["axes"], normals)
        with np.errstate(all="ignore"):
            paths = -starts[..., 2] / ways[..., 2]
            met = (np.abs(starts + ways * paths[..., None])[..., :2] <= walls["half"]).all(axis=-1)
        others = normals @ planes["centre"][empty].T - (normals * centres).sum(axis=1)[:, None]
        for way in -1, 1:
            wall = np.where(met & (way * paths > 0), way * paths, np.inf).min(
                axis=1, initial=np.inf
            )
            planes["stretch"][some] += np.where(
                wall < np.inf, wall, (way * others).max(axis=1, initial=0)
            )


@routine
def whole_path(planes: Array, start: int, end: int, direction: Vector, path: float) -> float:
    """The path through all of the medium, of which this path between two planes is a part."""
    for index in start, end:
        if index >= 0 and planes[index].stretch > 0:
            cosine = abs(dot(load(planes[index].axes)[2], direction))
            path = max(path, planes[index].stretch / max(cosine, LEAST_COSINE))
    return path


@routine
def medium_at(world: Array, planes: Array, point: Vector) -> Record:
    """Of the last volume that holds a point. The first is the whole world."""
    for index in range(len(world) - 1, 0, -1):
        volume = world[index]
        inside = norm(difference(point, volume.centre)) < volume.radius
        for face in range(volume.first, volume.stop):
            inside = inside and to_local(planes[face], point)[2] < 0
        if inside:
            return volume.medium
    return world[0].medium
