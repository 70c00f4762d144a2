import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import trackreco
from trackreco import InputError, load_geometry
from trackreco.geometry.fields import maps

from helpers import telescope

KNOTS = [-30, -10, 0, 40], [-5, 5], [0, 1, 2, 50, 100]
POINTS = np.array(list(itertools.product(*KNOTS)), float)
VALUES = np.random.default_rng(0).normal(size=(len(POINTS), 3))


def mapped(tmp_path, rows=None, more=""):
    rows = np.random.default_rng(1).permutation(np.c_[POINTS, VALUES]) if rows is None else rows
    np.savetxt(tmp_path / "field.txt", rows, header="x y z bx by bz")
    return telescope(head=f"field: {{kind: map, file: {tmp_path / 'field.txt'}, {more}}}\n")


def test_cbm_has_the_stated_field_on_its_axis():
    points = [[0, 0, z] for z in (100, 200, 300, 400, 600, 800, 1000)]
    expected = [[0, by, 0] for by in (-0.72, -0.86, -0.98, -1.05, -1.05, -0.86, -0.56)]
    np.testing.assert_allclose(load_geometry("cbm").field(points), expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["dipole, width: 500", "solenoid"])
def test_analytic_fields_have_three_components_and_no_divergence(kind):
    placed = "centre: [5, 0, 9], u: [1, 1, 0], v: [0, 0, 1]"
    detector = telescope(
        head=f"field: {{kind: {kind}, {placed}, profile: [[-900, 0], [0, 1], [900, 0]]}}\n"
    )
    points = np.random.default_rng(3).uniform(-300, 300, (100, 3))
    slopes = [
        (detector.field(points + 1e-3 * e) - detector.field(points - 1e-3 * e)) @ e / 2e-3
        for e in np.eye(3)
    ]
    assert np.abs(np.sum(slopes, axis=0)).max() < 1e-11
    assert np.abs(slopes).max(axis=1).min() > 1e-5


def test_a_map_is_exact_at_its_nodes_and_faces_and_zero_outside(tmp_path):
    detector = mapped(tmp_path)
    np.testing.assert_allclose(detector.field(POINTS), VALUES, atol=1e-14)
    inside = np.random.default_rng(4).uniform([-30, -5, 0], [40, 5, 100], (200, 3))
    inside[:20, 2] = 100
    expected = RegularGridInterpolator(KNOTS, VALUES.reshape(4, 2, 5, 3))(inside)
    np.testing.assert_allclose(detector.field(inside), expected, atol=1e-13)
    outside = [[0, 0, 100 + 1e-6], [-30.001, 0, 1], [0, np.nan, 1], [np.inf, 0, 1]]
    assert not detector.field(outside).any()


def test_a_map_takes_units_and_a_placement(tmp_path):
    detector = mapped(
        tmp_path,
        more="length_unit: cm, field_unit: kG, scale: -2, centre: [0, 0, 7], angle: 90 deg",
    )
    turned = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(
        detector.field(10 * POINTS @ turned + [0, 0, 7]), -0.2 * VALUES @ turned, atol=1e-12
    )


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (np.c_[POINTS, VALUES][1:], r"lacks \(-30, -5, 0\)"),
        (np.c_[POINTS, VALUES][[*range(40), 2]], "line 42: this grid point is also on line 4"),
        (np.c_[POINTS, VALUES][:, :5], "line 2: 5 cells, where the header has 6"),
        (np.c_[POINTS, VALUES * np.nan], "line 2: bx is not a finite number"),
        (np.c_[POINTS, VALUES][:10], "two values of x"),
    ],
)
def test_a_faulty_map_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=f"field.txt.*{cause}"):
        mapped(tmp_path, rows)


def test_a_small_map_travels_in_the_file(tmp_path):
    trackreco.write(trackreco.simulate(mapped(tmp_path), 1), tmp_path / "a.root")
    (tmp_path / "field.txt").unlink()
    np.testing.assert_allclose(load_geometry(tmp_path / "a.root").field(POINTS), VALUES, atol=1e-14)


def test_a_large_map_is_found_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "MAX_EMBEDDED_POINTS", 10)
    monkeypatch.chdir(tmp_path)
    events = trackreco.simulate(mapped(Path()), 1)
    monkeypatch.chdir("..")
    trackreco.write(events, tmp_path / "a.root")
    np.testing.assert_allclose(load_geometry(tmp_path / "a.root").field(POINTS), VALUES, atol=1e-14)


def test_a_large_map_is_checked_by_its_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "MAX_EMBEDDED_POINTS", 10)
    trackreco.write(trackreco.simulate(mapped(tmp_path), 1), tmp_path / "a.root")
    np.testing.assert_allclose(load_geometry(tmp_path / "a.root").field(POINTS), VALUES, atol=1e-14)
    mapped(tmp_path, np.c_[POINTS, 2 * VALUES])
    with pytest.raises(InputError, match="has changed"):
        load_geometry(tmp_path / "a.root")
