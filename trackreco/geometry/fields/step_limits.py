"""How long a step may be, so that it passes over no part of a field.

A step knows the field at its start, middle and end, and no estimate of its error can notice what
lies between them. So those points must be no farther apart than the field's features. On an uneven
grid that distance changes from place to place.
"""

from collections.abc import Sequence

import numpy as np

from trackreco.core.indices import U, V, W
from trackreco.geometry.fields.evaluation import distance_outside_field, find_interval
from trackreco.geometry.fields.kinds import FieldHeader, FieldKind, Magnet
from trackreco.geometry.surfaces.planes import to_local
from trackreco.numerics.algebra import add_scaled
from trackreco.numerics.arrays import FloatArray, Vector
from trackreco.numerics.jit import routine, subroutine

# A step that crosses a cell starts and ends this share of its width outside it. If the field rises
# only there, Simpson's rule then has the right integral of both the field and its gradient.
CELL_MARGIN = 0.25
MIN_EVEN_SHARE = 0.7  # An axis is uneven if a cell has less than this share of the usual width.
# A track is not straight in the grid, so a shortened step is checked again, up to this many times,
AIMING_ITERATIONS = 30
AIMED_SHARE = 0.999  # until it keeps this share of its length.
MIN_SHARE_TO_AXIS = 0.05  # A track that passes the axis sooner in a step is there already.
MIN_LIMIT = 1e-3  # [mm] A narrower cell holds too little field to shorten a step further.


def usual_width(knots: FloatArray) -> float:
    """Returns the width of the cell in which the median point of an axis lies, by width.

    The median of the cells themselves would be tiny for a map that has pairs of knots at its edges.
    """
    widths = np.sort(np.diff(knots))
    return float(widths[np.searchsorted(np.cumsum(widths), widths.sum() / 2)])


def uneven_axes(knots: Sequence[FloatArray]) -> list[bool]:
    """Tells for each axis of a grid whether it has cells that are narrower than is usual on it."""
    return [bool(np.diff(lines).min() < MIN_EVEN_SHARE * usual_width(lines)) for lines in knots]


@routine
def _share_allowed(knots: FloatArray, first: int, count: int, start: float, end: float) -> float:
    """Returns the share of a step that the cells of one axis allow, which is at most 1.

    The axis has `count` knots from `first` on, and the step goes from `start` to `end` along it.
    Each cell on the way lets it either stop short of that cell, or be just long enough to cross it.
    """
    allowed = travel = abs(end - start)
    if not 0 < travel < np.inf:
        return 1.0
    i, increment = find_interval(knots, first, count, start), 1 if end > start else -1
    while first <= i < first + count - 1:
        width = knots[i + 1] - knots[i]
        distance = knots[i] - start if end > start else start - knots[i + 1]
        if distance >= allowed:
            break
        if distance > -width:  # Otherwise the step starts beyond the grid, and leads away from it.
            crossing = (1 + 2 * CELL_MARGIN) * width
            allowed = min(allowed, max(distance - CELL_MARGIN * width, crossing))
        i += increment
    return allowed / travel


@routine
def _grid_coordinates(header: FieldHeader, position: Vector) -> Vector:
    """Returns a global position as u, v and w, or for a cylindrical map as r, φ and w."""
    u, v, w = to_local(header, position)
    if header.kind == FieldKind.CYLINDRICAL_MAP:
        return np.sqrt(u * u + v * v), np.arctan2(v, u), w
    return u, v, w


@routine
def _share_allowed_by_grid(magnet: Magnet, start: Vector, end: Vector) -> float:
    """Returns the share of a step between two points of a grid that all its uneven axes allow."""
    header, knots = magnet.header[0], magnet.knots
    share, first = 1.0, 0
    for axis in range(3):
        count, a, b = header.knot_counts[axis], start[axis], end[axis]
        if header.is_uneven[axis]:
            if axis == V and header.kind == FieldKind.CYLINDRICAL_MAP:
                # φ goes the short way round, and may pass from one end of its axis to the other.
                change = (b - a + np.pi) % (2 * np.pi) - np.pi
                a = knots[first] + (a - knots[first]) % (2 * np.pi)
                b, turn = a + change, np.copysign(2 * np.pi, change)
                share = min(share, _share_allowed(knots, first, count, a - turn, b - turn))
            share = min(share, _share_allowed(knots, first, count, a, b))
        first += count
    return share


@subroutine
def _limit_by_cells(
    magnet: Magnet, position: Vector, direction: Vector, curvature: Vector, length: float
) -> float:
    """Shortens a step along a parabola, until it passes over no cell of an uneven grid."""
    header = magnet.header[0]
    if header.kind == FieldKind.CYLINDRICAL_MAP:
        # The ends of a step tell which radii it meets only if it does not pass the axis.
        u, v, _ = to_local(header, position)
        ahead = to_local(header, add_scaled(position, direction, length))
        du, dv = ahead[U] - u, ahead[V] - v
        to_axis = -(u * du + v * dv) / (du * du + dv * dv)
        if MIN_SHARE_TO_AXIS < to_axis < 1:
            length *= to_axis
    start = _grid_coordinates(header, position)
    for _ in range(AIMING_ITERATIONS):
        end = add_scaled(position, add_scaled(direction, curvature, length / 2), length)
        share = _share_allowed_by_grid(magnet, start, _grid_coordinates(header, end))
        length *= share
        if share > AIMED_SHARE:
            break
    return length


@routine
def limit_step(
    magnet: Magnet, position: Vector, direction: Vector, curvature: Vector, length: float
) -> float:
    """Returns as much of a step's signed length as the features of the field allow.

    The track starts at `position`, with this unit direction and this curvature vector.
    """
    header = magnet.header[0]
    if header.kind == FieldKind.UNIFORM:
        return length
    max_length = max(header.max_step, distance_outside_field(header, to_local(header, position)))
    length = min(max(length, -max_length), max_length)
    is_uneven = header.is_uneven[U] or header.is_uneven[V] or header.is_uneven[W]
    if is_uneven and abs(length) > MIN_LIMIT:
        limited = _limit_by_cells(magnet, position, direction, curvature, length)
        return float(np.copysign(max(abs(limited), MIN_LIMIT), length))
    return length
