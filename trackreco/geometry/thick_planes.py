"""Passive planes that are too thick to be thin scatterers, and the volumes that replace them.

A thin scatterer bends and slows a track in one place, and does not displace it. That is fast, and
is right for a foil. For kernels, a thick plane's material is instead in a volume of the plane's
outline and thickness. The plane stays as the middle of that volume, with its id and its name.
"""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import (
    CORNER_SIGNS,
    EDGE_DISTANCE,
    EDGE_NORMAL,
    INNER_RADIUS,
    OUTER_RADIUS,
    Plane,
)
from trackreco.geometry.surfaces.polygons import clip_polygon, polygon_edges
from trackreco.geometry.volumes import Volume, circle_polygon, prism_faces
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.records import RecordArray, as_records, records

# [rad] One radiation length scatters a soft track, with βp = 0.3 GeV, by this angle.
SOFT_SCATTERING_ANGLE = 0.0136 / 0.3
# A displacement of this share of an error widens that by 5 %.
MAX_THIN_DISPLACEMENT = 1 / 3
# [GeV] A plane with this ξ takes about 5 MeV from a fast particle, as 26 mm of water do.
MAX_THIN_XI = 2.2e-4
MAX_SHARED = 0.25  # A plane with more of itself inside others is a layer of those.
# The points at which a plane is tested for lying in another, as shares of its half sizes.
_PROBES = np.stack(np.meshgrid(*[np.linspace(-0.8, 0.8, 5)] * 3), axis=-1).reshape(-1, 3)


def find_thick_planes(planes: RecordArray[Plane]) -> IntArray:
    """Returns the indices of the passive planes whose material must be a volume.

    Those are the planes that slow a track much, or displace it by as much as the sensors could
    notice. A thickness t that scatters by the angle θ displaces it by θ t/√12 more than a kink in
    its middle does.
    """
    passive = (planes["kind"] == SensorKind.PASSIVE) & (planes["stays_thin"] == 0)
    passive &= planes["radius"] == 0  # A cylinder is always thin.
    sensors = planes[planes["coordinates"] > 0]
    resolutions = np.where(sensors["sigma"] > 0, sensors["sigma"], np.inf).min(axis=1)
    # The sensors notice a displacement if they locate a track to better than this.
    needed = _soft_angle(planes) * planes["thickness"] / np.sqrt(12) / MAX_THIN_DISPLACEMENT
    is_thick = passive & (planes["thickness"] * planes["material"]["xi"] > MAX_THIN_XI)
    for i in np.flatnonzero(passive & ~is_thick & (needed > resolutions.min(initial=np.inf))):
        is_thick[i] = needed[i] > _best_precision(planes[i], sensors, resolutions)
    thick = np.flatnonzero(is_thick)
    thick = thick[np.array([len(_outline(planes[i])) > 0 for i in thick], bool)]
    return np.array(thick[_lie_apart(planes[thick])])


def _soft_angle(planes: RecordArray[Plane]) -> FloatArray:
    """Returns the angle in rad by which each plane scatters a soft track."""
    x_over_x0 = planes["thickness"] * planes["material"]["inverse_x0"]
    return np.array(SOFT_SCATTERING_ANGLE * np.sqrt(x_over_x0))


def _best_precision(plane: Plane, sensors: RecordArray[Plane], resolutions: FloatArray) -> float:
    """Returns a lower bound in mm on the error with which sensors locate a soft track in a plane.

    Each has its resolution, and what its own scattering comes to over its distance from the plane.
    """
    normal = plane.axes[W]
    reach = (sensors["half_size"] * np.abs(sensors["axes"][:, :W] @ normal)).sum(axis=1)
    reach += sensors["radius"]
    distances = np.abs((sensors["centre"] - plane.centre) @ normal) - reach - plane.thickness / 2
    return float(np.hypot(resolutions, _soft_angle(sensors) * distances.clip(0)).min())


def _lie_apart(planes: RecordArray[Plane]) -> BoolArray:
    """Tells which of some thick planes share little space with thicker ones.

    The materials of planes add up, as in a sandwich whose layers are all given one centre. But of
    two volumes only one would hold, and so the thinner plane must stay a thin scatterer.
    """
    half_sizes = np.c_[planes["half_size"], planes["thickness"] / 2]
    reach = np.einsum("ni,nij->nj", half_sizes, np.abs(planes["axes"]))  # Along x, y and z.
    centres, is_kept = planes["centre"], np.zeros(len(planes), bool)
    for i in np.argsort(-planes["thickness"], kind="stable"):
        near = np.flatnonzero(is_kept & (np.abs(centres - centres[i]) < reach + reach[i]).all(1))
        points = centres[i] + (_PROBES * half_sizes[i]) @ planes["axes"][i]
        points = points[_holds(planes[i], points)]
        shared = sum(_holds(planes[k], points).sum() for k in near)
        is_kept[i] = shared <= MAX_SHARED * len(points)
    return is_kept


def _holds(plane: Plane, points: FloatArray) -> BoolArray:
    """Tells for each global point whether it is inside a plane's material."""
    local = (points - plane.centre) @ plane.axes.T
    radius = np.linalg.norm(local[:, :W] - plane.ring_centre, axis=1)
    is_inside = (np.abs(local) < [*plane.half_size, plane.thickness / 2]).all(axis=1)
    is_inside &= (plane.ring_radii[INNER_RADIUS] < radius) & (
        radius < plane.ring_radii[OUTER_RADIUS]
    )
    within_edges = local[:, :W] @ plane.edges[:, EDGE_NORMAL].T < plane.edges[:, EDGE_DISTANCE]
    return np.array(is_inside & within_edges.all(axis=1))


def _outline(plane: Plane) -> FloatArray:
    """Returns the corners (u, v) of a plane's outer bounds, with a polygon in place of a circle."""
    corners, edges = CORNER_SIGNS * plane.half_size, plane.edges
    if (radius := plane.ring_radii[OUTER_RADIUS]) < np.inf:
        edges = np.vstack([edges, polygon_edges(plane.ring_centre + circle_polygon(radius))])
    return clip_polygon(corners, edges[edges[:, EDGE_DISTANCE] < np.inf])


def append_thick_volumes(
    thick: IntArray, volumes: RecordArray[Volume], planes: RecordArray[Plane]
) -> tuple[RecordArray[Volume], RecordArray[Plane]]:
    """Returns the volumes and the planes, followed by those that fill the `thick` planes."""
    if len(thick) == 0:
        return volumes, planes
    added, groups, first = records(Volume, len(thick)), [planes], len(planes)
    for row, plane in enumerate(planes[thick]):
        placement = plane.thickness, plane.centre, plane.axes
        groups.append(prism_faces(_outline(plane), *placement))
        stop = hole_stop = first + len(groups[-1])
        inner = plane.ring_radii[INNER_RADIUS]
        if inner > np.hypot(*(np.abs(plane.ring_centre) - plane.half_size).clip(0)):
            sides = prism_faces(plane.ring_centre + circle_polygon(inner), *placement)[:-2]
            groups.append(sides)
            hole_stop += len(sides)
        radius = np.linalg.norm([plane.half_size[U], plane.half_size[V], plane.thickness / 2])
        added[row] = plane.material, plane.centre, radius, first, stop, hole_stop
        first = hole_stop
    return (
        as_records(Volume, np.concatenate([volumes, added], dtype=added.dtype)),
        as_records(Plane, np.concatenate(groups, dtype=planes.dtype)),
    )


def without_material(planes: RecordArray[Plane], thick: IntArray) -> RecordArray[Plane]:
    """Returns the planes as kernels take them, for which the `thick` ones have no thickness."""
    if len(thick) == 0:
        return planes
    emptied = planes.copy()
    emptied["thickness"][thick] = 0
    return emptied
