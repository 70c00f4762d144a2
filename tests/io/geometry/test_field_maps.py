import gzip
import itertools

import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import trackreco
from trackreco import InputError
from trackreco.geometry.fields.entries import clamped_spline
from trackreco.io.geometry import field_maps
from trackreco.io.geometry.files import restore_geometry, write_geometry

from helpers import reference_data

POINTS = np.array(list(itertools.product([-20.0, 0, 20], [-10.0, 0, 10], [0.0, 35])))


def dipole(points):
    x, y, z = np.transpose(points) / 100
    return np.c_[x * y, 1 + z - x**2 - y**2, y * (1 + z)]


TABLE = np.c_[POINTS, dipole(POINTS)]


def rows(table, separator=" "):
    return "".join(separator.join(f"{x:.9g}" for x in row) + "\n" for row in table)


def opera(columns, last="0", counts="3 3 2 2"):
    return (
        f"\n {counts}\n"
        + "".join(f" {k + 1} {name}\n" for k, name in enumerate(columns.split(",")))
        + f" {last}\n"
    )


def loaded(folder, content, keys=""):
    if content is not None:
        (folder / "map").write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "a.yaml").write_text(f"field: {{kind: map, file: map, {keys}}}")
    return trackreco.load_geometry(folder / "a.yaml")


IN_CGS = TABLE * [0.1, 0.1, 0.1, 1e4, 1e4, 1e4]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (
            "Map of 2024, run 7\n\nx;y;z;Bx;By;Bz\n"
            + rows(TABLE, ";").replace(".", ",")
            + ";;;;;\n",
            "",
        ),
        (
            "n,Bz [G],By [G],Bx [G],Z [cm],Y [cm],X [cm]\n"
            + rows(np.c_[IN_CGS, POINTS[:, 0]][:, ::-1], ","),
            "",
        ),
        (
            "# x(µm) y(µm) z(µm) B_x(Tesla) B_y(Tesla) B_z(Tesla)\n"
            + rows(TABLE * [1e3, 1e3, 1e3, 1, 1, 1]),
            "",
        ),
        (
            opera("X [CM],Y [CM],Z [CM],BX [GAUSS],BY [GAUSS],BZ [GAUSS]") + rows(IN_CGS),
            "length_unit: cm",
        ),
        (opera("X,Y,Z,BX,BY,BZ", "0 [CGS]") + rows(IN_CGS), ""),
        ("x,y,z,bx,by,bz,note\n" + rows(TABLE, ",").replace("\n", ",checked\n"), ""),
        (
            opera("X [LENGU],Y [LENGU],Z [LENGU],BX [FLUXU],BY [FLUXU],BZ [FLUXU]") + rows(IN_CGS),
            "length_unit: cm, field_unit: G",
        ),
        (rows(TABLE[(POINTS[:, :2] >= 0).all(axis=1)]), "mirror: {x: tangential, y: normal}"),
        (rows(TABLE + np.eye(6)[0] * np.arange(18)[:, None] * 2e-8), ""),
    ],
)
def test_a_map_gives_its_field_in_any_form_and_keeps_it_when_stored(tmp_path, content, keys):
    detector = loaded(tmp_path, content, keys)
    write_geometry(detector, str(tmp_path / "b.yaml"))
    for same in (
        detector,
        restore_geometry(detector.stored(), ""),
        trackreco.load_geometry(tmp_path / "b.yaml"),
    ):
        np.testing.assert_allclose(same.field(POINTS * 0.9999999), dipole(POINTS), atol=1e-6)


def test_a_tree_is_a_map(tmp_path):
    with uproot.recreate(tmp_path / "map") as file:
        file.mktree("field", dict.fromkeys(["Bx", "By", "Bz", "X", "Y", "Z"], "f8")).extend(
            dict(zip(["X", "Y", "Z", "Bx", "By", "Bz"], IN_CGS.T))
        )
    np.testing.assert_allclose(
        loaded(tmp_path, None, "length_unit: cm, field_unit: G").field(POINTS), dipole(POINTS)
    )


@given(
    order=st.permutations(range(18)),
    separator=st.sampled_from([" ", "\t", ";", ", ", "   "]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\n\n", "\r"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_map_reads_the_same_however_it_was_saved(
    tmp_path_factory, order, separator, mark, encoding, end, pack
):
    body = rows(TABLE[order], separator).replace(".", "." if "," in separator else mark)
    (path := tmp_path_factory.mktemp("map") / "map").write_bytes(
        pack(f"Dipôle\n{body}".replace("\n", end).encode(encoding))
    )
    np.testing.assert_allclose(field_maps.read_field_map(path).values, TABLE[:, 3:], atol=1e-9)


@given(st.integers(0, 400), st.text("0123456789.,;-ex #\n[]BX", max_size=6), st.integers(0, 12))
def test_a_damaged_map_is_read_or_refused_and_never_crashes(tmp_path_factory, place, noise, cut):
    text = opera("X,Y,Z,BX,BY,BZ", "0 [METRE]") + rows(TABLE)
    (path := tmp_path_factory.mktemp("map") / "map").write_text(
        text[:place] + noise + text[place + cut :]
    )
    try:
        assert field_maps.read_field_map(path).values.shape == (18, 3)
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (opera("X,Y,Z,BX,BY,BZ") + rows(TABLE), "", "names no unit of length"),
        (
            opera("X,Y,Z,BX,BY,BZ", "0 [CGS]") + rows(IN_CGS),
            "length_unit: m",
            "says cm, and length_unit says m",
        ),
        (
            opera("X,Y,Z,BX,BY,BZ", "0 [MM]") + rows(TABLE[:12]),
            "",
            "announces 18 points, and it has 12",
        ),
        (opera("X,Y,Z,BX,BY,BZ", "0 [MM]", "900 900 900") + rows(TABLE), "", "more than the limit"),
        (opera("X,Y,Z,HX,HY,HZ", "0 [MM]") + rows(TABLE), "", "'HX' is the field strength H"),
        (rows(IN_CGS), "", "is its unit G"),
        (rows(TABLE).replace("-20 ", "(20) "), "", r"line 1: x: '\(20\)' is not a number"),
        (rows(TABLE), "mirror: {y: normal}", "both signs of y"),
        (rows(TABLE[POINTS[:, 1] >= 0]), "mirror: {y: tangential}", "mostly normal"),
        (rows(TABLE, ";").replace(".", ",", 1), "", "both decimal points and commas"),
    ],
)
def test_an_ambiguous_or_wrong_map_is_refused(tmp_path, content, keys, cause):
    with pytest.raises(InputError, match=f"a.yaml.*{cause}"):
        loaded(tmp_path, content, keys)


def test_an_oversized_map_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(field_maps, "MAX_MAP_POINTS", 10)
    with pytest.raises(InputError, match="more than the limit of 10"):
        loaded(tmp_path, rows(TABLE) + "no number\n" * 200_000)


def test_maps_of_magnet_programs_load_as_they_are(tmp_path):
    folder = reference_data("field-maps")
    dipole = loaded(tmp_path, (folder / "HPS_b18d36_unfolded.dat.gz").read_bytes())
    z = np.linspace(-1500, 1500, 601)
    along = dipole.field(np.outer(z, [0, 0, 1]))[:, 1]
    assert along[300] == pytest.approx(-0.5006, abs=1e-6)
    assert np.trapezoid(along, z / 1000) == pytest.approx(-0.581, abs=5e-4)
    table = np.loadtxt(folder / "PurgMag3D.TABLE", skiprows=10)
    purging = loaded(tmp_path, (folder / "PurgMag3D.TABLE").read_bytes())
    np.testing.assert_allclose(purging.field(1000 * table[:, :3]), table[:, 3:6], atol=1e-9)


@pytest.mark.parametrize("count", [2, 3, 9])
def test_a_profile_is_the_spline_of_scipy(count):
    knots, b = np.cumsum(np.random.default_rng(count).uniform(1, 9, (2, count)), axis=1)
    expected = CubicSpline(knots, 2 * b, bc_type="clamped").c[::-1].T
    np.testing.assert_allclose(clamped_spline(tuple(zip(knots, b)), 2)[1], expected, atol=1e-12)
