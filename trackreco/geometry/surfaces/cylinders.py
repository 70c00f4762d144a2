"""Cylinders: their tangent planes, and where a track crosses them.

A cylinder is a `Plane` with a `radius`. Its own frame has w along its axis. On it, u is the arc
from the u axis of that frame, and v runs along the axis.

Track parameters are always bound to a flat surface, which for a cylinder is a tangent plane. That
has its u along the arc, its v along the axis, and its w outward. Its origin is moved along u by the
arc of the line on which it touches, so near that line its u and v are the cylinder's own.
"""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.surfaces.planes import Frames, LocalFrame, Plane, to_local
from trackreco.numerics.algebra import add_scaled, along_parabola
from trackreco.numerics.arrays import FloatArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine

MAX_CROSSINGS = 4  # A parabola crosses a cylinder at most so often.
MAX_ADVANCES = 40  # A track that needs more to reach a cylinder only grazes it.
CROSSING_ROUNDING = 1e-7  # [mm] A crossing is found when the next advance is shorter than this.


@formula
def _tangent_plane(cylinder: Plane, u: Real, cosine: Real, sine: Real) -> tuple[Vector, Matrix]:
    """Returns the origin and the axes of the tangent plane at the arc u, given cos and sin u/R."""
    outward = cylinder.axes[U] * cosine + cylinder.axes[V] * sine
    along_arc = cylinder.axes[V] * cosine - cylinder.axes[U] * sine
    origin = cylinder.centre + outward * cylinder.radius - along_arc * u
    return origin, np.array([along_arc, cylinder.axes[W], outward])


@routine
def tangent_plane(cylinder: Plane, u: float) -> tuple[Vector, Matrix]:
    """Returns the origin and the axes of the plane that touches a cylinder at the arc u."""
    return _tangent_plane(cylinder, u, np.cos(u / cylinder.radius), np.sin(u / cylinder.radius))


@routine
def arc_at(cylinder: Plane, point: Vector) -> float:
    """Returns the u of the place on a cylinder that is nearest to a point, within ±π R."""
    local = to_local(cylinder, point)
    return float(cylinder.radius * np.arctan2(local[V], local[U]))


@formula
def touching_arc(cylinder: Plane, tangent: LocalFrame) -> Real:
    """Returns the u at which one of its tangent planes touches a cylinder."""
    return (cylinder.centre - tangent.centre) @ tangent.axes[U]


def tangent_planes(cylinders: Frames, radii: FloatArray, u: FloatArray) -> Frames:
    """Returns the `tangent_plane` of each of some cylinders, given their own frames."""
    arc, radius, own = u[:, None], radii[:, None], cylinders.axes
    cosine, sine = np.cos(arc / radius), np.sin(arc / radius)
    outward, along_arc = (
        own[:, U] * cosine + own[:, V] * sine,
        own[:, V] * cosine - own[:, U] * sine,
    )
    centres = cylinders.centre + (outward * radius - along_arc * arc)
    return Frames(centres, np.stack([along_arc, own[:, W], outward], axis=1))


def unrolled(local: FloatArray, radii: FloatArray) -> FloatArray:
    """Returns u, v and the height above the surface, for points in the frames of cylinders."""
    x, y, z = np.moveaxis(local, -1, 0)
    return np.stack([radii * np.arctan2(y, x), z, np.hypot(x, y) - radii], axis=-1)


@formula
def _radial_terms(
    cylinder: Plane, position: Vector, direction: Vector, curvature: Vector, path: Real
) -> tuple[Real, Real, Real, Real]:
    """Returns f = ρ² − R², df/ds, |t|² and |k| at a path s along the parabola x + t s + k s²/2.

    ρ is the distance from the axis, and t and k count only across the axis.
    """
    across = cylinder.axes[:W]
    bend = across @ curvature
    tangent = across @ direction + bend * path
    offset = across @ (position - cylinder.centre) + (tangent - bend * (path / 2)) * path
    excess = offset @ offset - cylinder.radius**2
    return excess, 2 * offset @ tangent, tangent @ tangent, np.sqrt(bend @ bend)


@routine
def next_crossing(
    cylinder: Plane,
    position: Vector,
    direction: Vector,
    curvature: Vector,
    first: float,
    last: float,
    starts_on_it: bool,
) -> float:
    """Returns the first path between `first` and `last` at which a parabola crosses a cylinder.

    It returns infinity if there is none, and ignores the cylinder's length. If the parabola
    `starts_on_it` at `first`, that crossing does not count.

    f = ρ² − R² is of the fourth degree in the path s. Its second derivative is 2 (|t|² + ρ·k),
    which has a bound M on the side that leads towards a root. So no root comes before the first one
    of |f| + |f|' s − M s²/2, and the search advances by that. It converges as Newton's method does.
    """
    path, side = first, 0.0
    for _ in range(MAX_ADVANCES):
        excess, slope, speed2, bend = _radial_terms(cylinder, position, direction, curvature, path)
        if side == 0:  # It is +1 outside and −1 inside.
            side, excess = (
                np.copysign(1.0, slope if starts_on_it else excess),
                excess * (not starts_on_it),
            )
        gap, opening = max(side * excess, 0.0), side * slope
        max_speed = np.sqrt(speed2) + bend * (last - path)
        max_radius = np.sqrt(max(excess, 0.0) + cylinder.radius**2) + max_speed * (last - path)
        half_bound = max_radius * bend if side > 0 else max_speed**2 + cylinder.radius * bend
        root = np.sqrt(opening**2 + 4 * half_bound * gap)
        # Each form avoids a cancellation. Without a bound, a track that moves away never returns.
        advance = (
            (opening + root) / (2 * half_bound) if opening >= 0 else 2 * gap / (root - opening)
        )
        path += advance
        if not path <= last:
            return np.inf
        if advance < CROSSING_ROUNDING:
            return np.inf if opening >= 0 else float(path)
    return np.inf


@routine
def path_to_cylinder(
    cylinder: Plane,
    position: Vector,
    direction: Vector,
    curvature: Vector,
    length: float,
    starts_on_it: bool,
) -> float:
    """Returns the signed path at which a parabola of a signed length first crosses a cylinder.

    It is infinite if the parabola does not do so within the cylinder's bounds.
    """
    sense, distance = np.copysign(1.0, length), 0.0
    ahead = add_scaled((0.0, 0.0, 0.0), direction, sense)
    for _ in range(MAX_CROSSINGS):
        distance = next_crossing(
            cylinder, position, ahead, curvature, distance, abs(length), starts_on_it
        )
        if distance == np.inf:
            break
        point = along_parabola(position, direction, curvature, sense * distance)
        if abs(to_local(cylinder, point)[W]) <= cylinder.half_size[V]:
            return float(sense * distance)
        starts_on_it = True
    return np.inf
