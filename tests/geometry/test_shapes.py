"""What every shape of surface offers, in kernels and for arrays."""

import numpy as np
import pytest

from trackreco.geometry.surfaces import shapes
from trackreco.geometry.surfaces.planes import plane_corners
from trackreco.numerics.jit import kernel

from helpers import geometry

PLACE = "centre: [5, -7, 40], u: [1, 2, 0], v: [-2, 1, 3]"
PLANES = geometry(
    f"planes: [{{id: 0, sensor: pix, size: 100, {PLACE}}}]\n"
    f"cylinders: [{{id: 1, sensor: pix, radius: 30, length: 100, {PLACE}}}]\n"
    "wires: [{id: 2, sensor: straw, from: [70, -36, -390], to: [79, 6, 390]}]\n"
).planes
FLAT, CYLINDER, LINE = range(3)


@kernel
def there_and_back(planes, index, u, v, rows):
    """Writes the point (u, v), its coordinates, its frame, and the path to it from 2 mm before."""
    plane = planes[index]
    x, y, z = point = shapes.point_on(plane, u, v)
    _, axes = shapes.frame_at(plane, u)
    tx, ty, tz = normal = axes[2]
    path = shapes.path_along_tangent(plane, (x - 2 * tx, y - 2 * ty, z - 2 * tz), normal, 1.0)
    own = shapes.coordinates_near(plane, point, normal)
    for i, row in enumerate((point, own, axes[0], axes[1], normal)):
        rows[i, 0], rows[i, 1], rows[i, 2] = row
    return path


@pytest.mark.parametrize(("index", "u"), [(FLAT, 21.0), (CYLINDER, -80.0), (LINE, 0.0)])
def test_kernels_and_arrays_agree_and_invert_each_other(index, u):
    rows, indices, v = np.zeros((5, 3)), np.array([index]), 13.0
    assert there_and_back(PLANES, index, u, v, rows) == pytest.approx(2)
    points = shapes.points_on(PLANES, indices, np.array([u]), np.array([v]))
    np.testing.assert_allclose(rows[0], points[0])
    np.testing.assert_allclose(
        rows[2:], shapes.flat_frames(PLANES, indices, np.array([u])).axes[0], atol=1e-12
    )
    for found in (
        rows[1],
        shapes.coordinates_on(PLANES, indices, points)[0],
        shapes.coordinates_on_each(PLANES, points)[0, index],
    ):
        np.testing.assert_allclose(found, [u, v, 0], atol=1e-9)


@pytest.mark.parametrize("index", [FLAT, CYLINDER, LINE])
def test_an_outline_lies_within_the_bounding_box(index):
    points, corners = np.vstack(shapes.outlines(PLANES[[index]])), plane_corners(PLANES)[index]
    axes = PLANES["axes"][index].T
    assert ((points @ axes).max(axis=0) <= (corners @ axes).max(axis=0) + 1e-9).all()
    assert ((points @ axes).min(axis=0) >= (corners @ axes).min(axis=0) - 1e-9).all()
