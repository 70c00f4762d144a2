"""Lines: wires that are given by their end points, such as straws and the cells of a chamber.

A line is a `Plane` that `is_line`. Its v runs along the wire, from its middle, and its half width
along u is the radius of its cell. Its own w is the way in which tracks usually pass it.

Track parameters are always bound to a flat surface. For a line that is the *facing plane*, which
holds the wire and is turned about it towards the track. On it, u is the track's signed distance.
"""

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.surfaces.planes import LocalFrame, Plane, contains, to_local
from trackreco.numerics.algebra import (
    add_scaled,
    along_parabola,
    cross,
    curvilinear_axes,
    normalise,
)
from trackreco.numerics.arrays import FloatArray, Matrix, Real, Vector
from trackreco.numerics.formula import formula
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray

MIN_AXIAL_COSINE = 0.7  # A wire that is more nearly along the beam than this is passed radially.
NEWTON_STEPS = 2  # Towards a parabola's closest approach to a wire.
MIN_AXIS_DISTANCE = 1e-3  # [mm] A wire that is nearer to the beam axis lies on it.


def line_axes(middles: FloatArray, directions: FloatArray, beam: FloatArray) -> FloatArray:
    """Returns the rows u, v and w of wires with these middles and unit directions.

    For a wire that runs along the beam, w points away from the beam axis through the origin. For
    any other, it points along the beam. Either way it is made normal to the wire.
    """
    radial = middles - np.outer(middles @ beam, beam)
    radial[np.linalg.norm(radial, axis=1) < MIN_AXIS_DISTANCE] = curvilinear_axes(beam)[U]
    is_axial = np.abs(directions @ beam) > MIN_AXIAL_COSINE
    u = np.cross(directions, np.where(is_axial[:, None], radial, beam))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    return np.stack([u, directions, np.cross(u, directions)], axis=1)


@formula
def facing_axes(wire: Vector, direction: Vector) -> Matrix:
    """Returns the axes of the plane that holds a wire of this unit direction, and faces a track."""
    u = normalise(cross(wire, direction))
    return np.array([u, wire, cross(u, wire)])


@formula
def path_to_line(line: LocalFrame, position: Vector, direction: Vector, curvature: Vector) -> Real:
    """Returns Newton's estimate of the signed path to a track's closest approach to a wire.

    It is −x·t / (t·t + x·k), for the parts across the wire of the track's offset x, its direction t
    and its curvature vector k.
    """
    across = line.axes[[U, W]]
    offset, tangent = across @ (position - line.centre), across @ direction
    return -(offset @ tangent) / (tangent @ tangent + offset @ (across @ curvature))


@routine
def path_into_cell(line: Plane, position: Vector, direction: Vector, curvature: Vector) -> float:
    """Returns the signed path to a parabola's closest approach to a wire, or inf if it misses."""
    path = path_to_line(line, position, direction, (0.0, 0.0, 0.0))
    for _ in range(NEWTON_STEPS):
        point = along_parabola(position, direction, curvature, path)
        path += path_to_line(line, point, add_scaled(direction, curvature, path), curvature)
    u, v, w = to_local(line, along_parabola(position, direction, curvature, path))
    return float(path if contains(line, np.hypot(u, w), v) else np.inf)


def offsets_from_lines(
    lines: RecordArray[Plane], distances: FloatArray, du: FloatArray, w_signs: FloatArray
) -> FloatArray:
    """Returns the vectors from wires to the nearest points of tracks, from their u, du and dir."""
    axes, size = lines["axes"], distances * w_signs / np.hypot(1, du)
    return np.array((axes[:, U] - axes[:, W] * du[:, None]) * size[:, None])


def orient_lines(lines: RecordArray[Plane], beam: FloatArray) -> None:
    """Sets the u and the w of lines that have their centre and their v."""
    lines["axes"] = line_axes(lines["centre"], lines["axes"][:, V], beam / np.linalg.norm(beam))
