"""What every surface offers, whether it is a plane, a cylinder or a line.

This is the switch between the three shapes, whose mathematics is in `planes.py`, `cylinders.py` and
`lines.py`. The first half serves kernels, and takes one surface. The second takes arrays.

A surface has its *own coordinates* u and v, in which `contains` tests its bounds. At each place it
also has a *flat frame*, to which track parameters are bound. Near that place, the u and v of the
flat frame are the surface's own. That of a line turns to face the track. Where no track is given,
it is the line's own frame.
"""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.surfaces.cylinders import (
    arc_at,
    next_crossing,
    path_to_cylinder,
    tangent_plane,
    tangent_planes,
    touching_arc,
    unrolled,
)
from trackreco.geometry.surfaces.lines import (
    facing_axes,
    offsets_from_lines,
    path_into_cell,
    path_to_line,
)
from trackreco.geometry.surfaces.planes import (
    Frames,
    LocalFrame,
    Plane,
    plane_corners,
    to_local,
)
from trackreco.geometry.surfaces.polygons import polygon_corners
from trackreco.numerics.algebra import add_scaled, difference, dot
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, Matrix, Vector
from trackreco.numerics.formula import load
from trackreco.numerics.jit import routine, subroutine
from trackreco.numerics.records import RecordArray

FAR = 1e6  # [mm] No cylinder is further away than this.
MIN_PATH_TO_LINE = 1e-3  # [mm] A closest approach that is nearer has been reached already.
CIRCLE_POINTS = 73  # The outline of a circle has so many points.
STRAIGHT = 0.0, 0.0, 0.0  # The curvature vector of a straight line.


@routine
def is_flat(plane: Plane) -> bool:
    """Returns whether a surface has one flat frame, at every place and for every track."""
    return bool(plane.radius == 0 and not plane.is_line)


@routine
def faces_track(plane: Plane) -> bool:
    """Returns whether a surface's flat frame turns with the track. Its hits then have no u."""
    return bool(plane.is_line)


@routine
def circumference(plane: Plane) -> float:
    """Returns the u after which a surface closes on itself, or 0 if it does not."""
    return float(2 * np.pi * plane.radius)


@routine
def frame_at(plane: Plane, u: float) -> tuple[Vector, Matrix]:
    """Returns the origin and the axes of the flat frame at this u."""
    if plane.radius > 0:
        return tangent_plane(plane, u)
    return load(plane.centre), load(plane.axes)


@routine
def frame_near(plane: Plane, point: Vector, direction: Vector) -> tuple[Vector, Matrix]:
    """Returns the origin and the axes of the flat frame for a track that is next to a surface."""
    if plane.is_line:
        return load(plane.centre), facing_axes(load(plane.axes)[V], direction)
    return frame_at(plane, arc_at(plane, point) if plane.radius > 0 else 0.0)


@routine
def place_of_frame(plane: Plane, frame: LocalFrame) -> float:
    """Returns the u for which `frame_at` gives this frame, or 0 if it does so for any."""
    return float(touching_arc(plane, frame) if plane.radius > 0 else 0.0)


@routine
def point_on(plane: Plane, u: float, v: float) -> Vector:
    """Returns the global position of the point (u, v). On a line it is the point of the wire."""
    centre, axes = frame_at(plane, u)
    return add_scaled(add_scaled(centre, axes[U], 0.0 if plane.is_line else u), axes[V], v)


@routine
def coordinates_near(plane: Plane, point: Vector, direction: Vector) -> Vector:
    """Returns u, v and the height above a surface, for a track at this point.

    For a line, the height is how far the track's tangent has gone past the wire.
    """
    centre, axes = frame_near(plane, point, direction)
    return dot(axes, difference(point, centre))


@routine
def path_along_tangent(plane: Plane, position: Vector, direction: Vector, sense: float) -> float:
    """Returns the signed path at which a straight line meets a surface, whatever its bounds.

    It is not finite if the line misses it. Of a cylinder, only the first crossing in this `sense`
    counts, which is +1 along the direction and −1 against it.
    """
    if plane.radius > 0:
        ahead = add_scaled(STRAIGHT, direction, sense)
        return sense * next_crossing(plane, position, ahead, STRAIGHT, 0.0, FAR, False)
    if plane.is_line:
        return float(path_to_line(plane, position, direction, STRAIGHT))
    return float(-to_local(plane, position)[W] / dot(load(plane.axes)[W], direction))


@subroutine
def path_to_curved(
    plane: Plane,
    position: Vector,
    direction: Vector,
    curvature: Vector,
    length: float,
    starts_on_it: bool,
) -> float:
    """Returns the signed path at which a parabola first meets a surface that is not flat.

    It is infinite unless that is within the surface's bounds, and within the signed `length`. If
    the parabola `starts_on_it`, that place does not count.
    """
    if plane.radius > 0:
        return path_to_cylinder(plane, position, direction, curvature, length, starts_on_it)
    path = np.inf if starts_on_it else path_into_cell(plane, position, direction, curvature)
    return path if MIN_PATH_TO_LINE < path * np.copysign(1.0, length) < abs(length) else np.inf


def are_flat(planes: RecordArray[Plane]) -> BoolArray:
    """Returns `is_flat` for each surface."""
    return np.asarray((planes["radius"] == 0) & (planes["is_line"] == 0))


def face_tracks(planes: RecordArray[Plane]) -> BoolArray:
    """Returns `faces_track` for each surface."""
    return np.asarray(planes["is_line"] != 0)


def within_one_turn(planes: RecordArray[Plane], indices: IntArray, u: FloatArray) -> FloatArray:
    """Returns these u on the surfaces with these indices, with those on cylinders within ±π R."""
    around = 2 * np.pi * planes["radius"][indices]
    return np.asarray(u - around * np.rint(u / np.where(around > 0, around, np.inf)))


def flat_frames(planes: RecordArray[Plane], indices: IntArray, u: FloatArray) -> Frames:
    """Returns `frame_at` for these u on the surfaces with these indices."""
    centres, axes, radii = (planes[name][indices] for name in ("centre", "axes", "radius"))
    if (rows := np.flatnonzero(radii)).size:
        own = Frames(centres[rows], axes[rows])
        centres[rows], axes[rows] = tangent_planes(own, radii[rows], u[rows])
    return Frames(centres, axes)


def points_on(
    planes: RecordArray[Plane], indices: IntArray, u: FloatArray, v: FloatArray
) -> FloatArray:
    """Returns `point_on` for these u and v on the surfaces with these indices."""
    u = np.where(planes["is_line"][indices], 0.0, u)
    centres, axes = flat_frames(planes, indices, u)
    return np.array(centres + u[:, None] * axes[:, U] + v[:, None] * axes[:, V])


def middle_points(planes: RecordArray[Plane]) -> FloatArray:
    """Returns the point u = v = 0 of each surface. Unlike a cylinder's centre, it lies on it."""
    return np.array(planes["centre"] + planes["axes"][:, U] * planes["radius"][:, None])


def track_points(planes: RecordArray[Plane], indices: IntArray, tracks: FloatArray) -> FloatArray:
    """Returns the global positions of tracks, from rows of their u, v, du and dir as in files."""
    u, v, du, w_signs = tracks.T
    points = points_on(planes, indices, u, v)
    if (rows := np.flatnonzero(planes["is_line"][indices])).size:
        points[rows] += offsets_from_lines(planes[indices[rows]], u[rows], du[rows], w_signs[rows])
    return points


def coordinates_on(planes: RecordArray[Plane], indices: IntArray, points: FloatArray) -> FloatArray:
    """Returns a row of u, v and the height, for each point and the surface of its index."""
    local = np.einsum("nij,nj->ni", planes["axes"][indices], points - planes["centre"][indices])
    return _own_coordinates(local, planes["radius"][indices])


def coordinates_on_each(planes: RecordArray[Plane], points: FloatArray) -> FloatArray:
    """Returns `coordinates_on` for all pairs, with the shape (points, planes, 3)."""
    local = (points @ planes["axes"].reshape(-1, 3).T).reshape(-1, len(planes), 3)
    local -= np.einsum("nij,nj->ni", planes["axes"], planes["centre"])
    return _own_coordinates(local, planes["radius"])


def _own_coordinates(local: FloatArray, radii: FloatArray) -> FloatArray:
    """Converts points in the frames of surfaces, which are along the last axis but one."""
    if (rows := np.flatnonzero(radii)).size:
        local[..., rows, :] = unrolled(local[..., rows, :], radii[rows])
    return local


def outlines(planes: RecordArray[Plane]) -> list[FloatArray]:
    """Returns lines that show some surfaces.

    They are one around each plane and each line's cell, and for a cylinder the circles at its ends
    and four lines along it.
    """
    if len(planes) == 0:
        return []
    lines = list(plane_corners(planes)[:, [0, 1, 2, 3, 0]])
    polygons = np.flatnonzero(np.isfinite(planes["edges"][:, 2, -1]))  # They have three edges.
    for k, plane in zip(polygons, planes[polygons]):
        corners = polygon_corners(plane.edges[np.isfinite(plane.edges[:, -1])])
        lines[k] = plane.centre + np.vstack([corners, corners[:1]]) @ plane.axes[:W]
    lines = [line for line, radius in zip(lines, planes["radius"]) if radius == 0]
    for k in np.flatnonzero(planes["radius"]):
        half_arc, half_length = planes["half_size"][k]
        circle, ends = (
            np.linspace(-half_arc, half_arc, CIRCLE_POINTS),
            np.array([-1, 1]) * half_length,
        )
        local = [(circle, np.full_like(circle, end)) for end in ends]
        local += [(np.full(2, u), ends) for u in half_arc * np.array([-0.5, 0, 0.5, 1])]
        lines += [points_on(planes, np.full(len(u), k), u, v) for u, v in local]
    return lines
