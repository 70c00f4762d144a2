"""Maps in r and z, or r, φ and z, against closed forms and finite differences."""

import itertools
import json

import numpy as np
import pytest
import uproot

import trackreco
from trackreco import InputError
from trackreco.geometry.fields.evaluation import field_at
from trackreco.io.geometry.files import write_geometry
from trackreco.numerics.jit import kernel

from helpers import SENSORS, planes, sigmas_apart, true_tracks

RADII, HEIGHTS, DEGREES = np.linspace(0, 600, 13), np.linspace(-100, 1100, 7), np.arange(0, 360, 30)
SPOTS = np.random.default_rng(1).uniform([-400, -400, 0], [400, 400, 1000], (200, 3))
SPOTS[:3, :2] = [[0, 0], [1e-9, 0], [-200, 0]]


def solenoid(x, y, z):
    return np.stack([x * 1e-4, y * 1e-4, 2 - z * 2e-4], axis=-1)


def dipole(x, y, z):
    return np.stack([0 * x, 1 + z * 1e-4, 0 * x], axis=-1)


def twisted(x, y, z):
    return solenoid(x, y, z) + np.stack([-y * 1e-3, x * 1e-3, 0 * x], axis=-1)


def loaded(folder, field, header, radii=RADII, degrees=(0,), heights=HEIGHTS, keys=""):
    r, phi, z = np.array(list(itertools.product(radii, np.radians(degrees), heights))).T
    bx, by, bz = field(r * np.cos(phi), r * np.sin(phi), z).T
    columns = {"r": r, "r[cm]": r / 10, "phi": phi, "phi/deg": np.degrees(phi), "z": z}
    columns |= {"theta": np.degrees(phi), "z[mm]": z, "Bx": bx, "By": by, "Bz": bz}
    columns |= {
        "Br": bx * np.cos(phi) + by * np.sin(phi),
        "Bphi": by * np.cos(phi) - bx * np.sin(phi),
    }
    np.savetxt(folder / "map", np.transpose([columns[n] for n in header.split()]), header=header)
    text = f"field: {{kind: map, file: map, {keys}}}\nplanes:\n{planes(6)}{SENSORS}"
    (folder / "a.yaml").write_text(text)
    return trackreco.load_geometry(folder / "a.yaml")


@kernel
def gradient_at(magnet, point):
    return field_at(magnet, (point[0], point[1], point[2])).gradient


@pytest.mark.parametrize(
    ("field", "header", "grid"),
    [
        (solenoid, "r z Br Bz", {}),
        (solenoid, "Bz Br z[mm] r[cm]", {"radii": RADII + 25}),
        (twisted, "r z Br Bphi Bz", {}),
        (twisted, "r phi z Br Bphi Bz", {"degrees": DEGREES}),
        (twisted, "r theta z Bx By Bz", {"degrees": np.arange(-180, 181, 45)}),
        (twisted, "r phi/deg z Br Bphi Bz", {"degrees": [-30, 0, 30], "keys": "sectors: 6"}),
        (dipole, "r phi z Br Bphi Bz", {"degrees": DEGREES}),
    ],
)
def test_a_linear_field_is_exact_and_is_kept_in_files(tmp_path, field, header, grid):
    detector = loaded(tmp_path, field, header, **grid)
    write_geometry(detector, str(tmp_path / "b.yaml"))
    trackreco.write(trackreco.simulate("telescope", 1), tmp_path / "c.root", detector)
    for same in detector, *(trackreco.load_geometry(tmp_path / n) for n in ("b.yaml", "c.root")):
        np.testing.assert_allclose(same.field(SPOTS), field(*SPOTS.T), atol=1e-9)
    # The first release would take the grid for one in x, y and z.
    assert json.loads(uproot.open(tmp_path / "c.root")["trackreco"])["format"] == 2
    exact = np.transpose(field(*np.eye(3)) - field(*np.zeros((3, 3))))
    for point in SPOTS[:6]:
        np.testing.assert_allclose(gradient_at(detector.magnet, point), exact, atol=1e-8)
    assert not detector.field([[460, 460, 0], [0, 0, 1101]]).any()


@pytest.mark.parametrize("base", [twisted, dipole])
def test_the_gradient_of_a_placed_map_agrees_with_finite_differences(tmp_path, base):
    def field(x, y, z):
        return base(x, y, z) + np.stack([x * y, y * z, x * x], axis=-1) * 1e-7

    keys = "centre: [10, 20, 30], u: [0, 1, 0], v: [-0.8, 0, 0.6]"
    detector = loaded(tmp_path, field, "r phi z Br Bphi Bz", degrees=DEGREES, keys=keys)
    inside = SPOTS[detector.field(SPOTS).any(axis=1)][3:30]
    for point, step in itertools.product(inside, [1e-4 * np.eye(3)]):
        numerical = (detector.field(point + step) - detector.field(point - step)).T / 2e-4
        np.testing.assert_allclose(gradient_at(detector.magnet, point), numerical, atol=1e-9)


def test_a_mirror_a_hole_and_a_wedge(tmp_path):
    half = loaded(
        tmp_path,
        lambda x, y, z: np.c_[x * z, y * z, 1e6 + 0 * z] / 1e6,
        "r z Br Bz",
        heights=[0, 500, 1000],
        keys="mirror: {z: normal}",
    )
    np.testing.assert_allclose(half.field([300, 0, -500]), [-0.15, 0, 1])
    wedge = loaded(
        tmp_path, twisted, "r phi/deg z Br Bphi Bz", RADII[4:], [-20, 0, 20], keys="sectors: 1"
    )
    found = wedge.field([[300, -10, 0], [100, 0, 0], [0, 300, 0]])
    np.testing.assert_allclose(found, [twisted(300, -10, 0), [0, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("header", "grid", "cause"),
    [
        ("r theta z Br Bphi Bz", {"degrees": [0, 30, 60]}, "φ has no unit.*give angle_unit"),
        ("r phi/deg z Br Bphi Bz", {"degrees": [0, 30, 60]}, "covers 60°, and not 360°"),
        ("r z Br Bz", {"keys": "mirror: {x: normal}"}, "a mirror only in z"),
        ("r z Bz", {}, "unknown column 'br'"),
    ],
)
def test_an_incomplete_map_is_refused(tmp_path, header, grid, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, twisted, header, **grid)


def test_tracks_fit_as_in_the_same_field_on_a_cartesian_grid(tmp_path):
    polar = loaded(tmp_path, dipole, "r phi z Br Bphi Bz", degrees=DEGREES)
    corners = np.array(list(itertools.product([-600, 600], [-600, 600], [-100, 1100])))
    np.savetxt(tmp_path / "map", np.c_[corners, dipole(*corners.T)])
    cartesian = trackreco.load_geometry(tmp_path / "a.yaml")
    events = true_tracks(cartesian, 20, momentum=2)
    fits = (trackreco.fit(events, each, engine="general") for each in (polar, cartesian))
    assert np.abs(sigmas_apart(*fits)).max() < 0.01
