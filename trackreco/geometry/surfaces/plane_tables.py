"""The columns of a table of planes, and the frames and outlines that they give."""

import numpy as np

from trackreco.core.indices import U, V
from trackreco.core.schema import MAX_MAGNITUDE
from trackreco.geometry.surfaces.placement import MAX_AXES_COSINE
from trackreco.geometry.surfaces.planes import CORNER_SIGNS, Plane
from trackreco.geometry.surfaces.polygons import polygon_edges
from trackreco.geometry.surfaces.tables import SurfaceTable, TableLayout
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import RecordArray

_CENTRE, _U, _V = ("x", "y", "z"), ("ux", "uy", "uz"), ("vx", "vy", "vz")
_RECTANGLE, _TRAPEZOID = ("size_u", "size_v"), ("width_low_v", "width_high_v", "length")
PLANE_TABLE = TableLayout(
    required=(*_CENTRE, *_U, *_V),
    shapes=(_RECTANGLE, _TRAPEZOID),
    optional=("thickness",),
    directions=(*_U, *_V),
    texts=("sensor", "name", "material"),
)


def place_rows(table: SurfaceTable, planes: RecordArray[Plane]) -> None:
    """Gives each plane the centre, the axes and the outline of its row."""
    planes["centre"], planes["axes"] = table.vectors(*_CENTRE), _axes(table)
    smallest = 1 / MAX_MAGNITUDE
    for name in (*_RECTANGLE, "length"):
        table.refuse(table.column(name) < smallest, "must be greater than 0", name)
    rectangles, trapezoids = table.vectors("size_u", *_RECTANGLE), table.vectors(*_TRAPEZOID)
    low, high, length = np.where(np.isnan(rectangles), trapezoids, rectangles).T
    is_empty = (np.minimum(low, high) < 0) | (np.maximum(low, high) < smallest)
    table.refuse(is_empty, "no width may be negative, and one must be greater than 0")
    planes["half_size"][:, U], planes["half_size"][:, V] = np.maximum(low, high) / 2, length / 2
    sizes = np.dstack([np.c_[low, low, high, high], np.tile(length[:, None], len(CORNER_SIGNS))])
    corners = CORNER_SIGNS * sizes / 2
    # Where one width is 0, two corners coincide, and the outline is a triangle.
    for rows, kept in (
        ((low != high) & (np.minimum(low, high) >= smallest), [0, 1, 2, 3]),
        (low < smallest, [1, 2, 3]),
        (high < smallest, [0, 1, 2]),
    ):
        planes["edges"][rows, : len(kept)] = polygon_edges(corners[rows][:, kept])


def _axes(table: SurfaceTable) -> FloatArray:
    """Returns the rows u, v and w of each plane, made exactly orthonormal as those of an entry."""

    def unit(vectors: FloatArray, name: str) -> FloatArray:
        """Returns the vectors divided by their lengths."""
        lengths = np.linalg.norm(vectors, axis=1)
        table.refuse(lengths < 1 / MAX_MAGNITUDE, f"the axis {name} cannot have zero length")
        return np.array(vectors / lengths[:, None])

    u, v = unit(table.vectors(*_U), "u"), unit(table.vectors(*_V), "v")
    cosines = (u * v).sum(axis=1)
    is_skewed = np.abs(cosines) > MAX_AXES_COSINE
    between = np.degrees(np.arccos(cosines[is_skewed.argmax()].clip(-1, 1)))
    table.refuse(is_skewed, f"u and v must be perpendicular, not at {between:.2f} deg")
    w = unit(np.cross(u, v), "w")
    return np.stack([u, np.cross(w, u), w], axis=1)
