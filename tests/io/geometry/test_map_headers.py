"""Headers of field maps as people and programs write them. Each is understood or refused."""

import itertools

import numpy as np
import pytest

import trackreco
from trackreco import InputError, InputWarning

from helpers import SENSORS, planes

pytestmark = pytest.mark.filterwarnings("error::trackreco.InputWarning")

POINTS = np.array(list(itertools.product([-400.0, 400], [-300.0, 0, 300], [0.0, 1200])))
FIELD = np.c_[POINTS[:, 1] / 3000, 1 + POINTS[:, 2] / 6000, POINTS[:, 0] / 2000]
MM_T, CM_KG, M_T = (1, 1), (10, 0.1), (1000, 1)


def loaded(folder, head, units=MM_T, order="012345", keys="", foot="", delimiter=" "):
    table = np.c_[POINTS / units[0], FIELD / units[1]][:, list(map(int, order))]
    rows = "".join(delimiter.join(f"{x:.12g}" for x in row) + "\n" for row in table)
    (folder / "map.txt").write_text(f"{head}\n{rows}{foot}")
    text = f"field: {{kind: map, file: map.txt, {keys}}}\nplanes:\n{planes(5, z=300)}{SENSORS}"
    (folder / "a.yaml").write_text(text)
    return trackreco.load_geometry(folder / "a.yaml")


@pytest.mark.parametrize(
    ("head", "units", "more"),
    [
        ("x y z Bx By Bz\ncm cm cm kG kG kG", CM_KG, {}),
        ("# [cm] [cm] [cm] [kG] [kG] [kG]", CM_KG, {}),
        ("x,y,z,Bx,By,Bz\n(cm),(cm),(cm),(kGauss),(kGauss),(kGauss)", CM_KG, {"delimiter": ","}),
        ("x/cm y/cm z/cm Bx/kG By/kG Bz/kG", CM_KG, {}),
        ("x / cm  y / cm  z / cm  Bx / kG  By / kG  Bz / kG\n" + "-" * 50, CM_KG, {}),
        ("x_cm y_cm z_cm B_x_kG B_y_kG B_z_kG", CM_KG, {}),
        ("x cm y cm z cm Bx kG By kG Bz kG", CM_KG, {}),
        ("x in cm;y in cm;z in cm;Bx in kG;By in kG;Bz in kG", CM_KG, {"delimiter": ";"}),
        ("x y z [cm] Bx By Bz [kG]", CM_KG, {}),
        ("x y z bx by bz  # cm, kG", CM_KG, {}),
        ("x/G y/G z/G".replace("/G", "/mm") + " Bx/G By/G Bz/G", (1, 1e-4), {}),
        ("x/F:y/F:z/F:Bx/D:By/D:Bz/D", MM_T, {"delimiter": ","}),
        ("// Units: centimeters, kilogauss", CM_KG, {}),
        ("! x, y, z in cm; Bx, By, Bz in kG", CM_KG, {}),
        ("# all lengths are in m\n# the field is in tesla", M_T, {}),
        (
            "% Model: dipole.mph\n% Dimension: 3\n% Nodes: 12\n% Length unit: m\n"
            "% Description: Magnetic flux density, x-component\n"
            "% x  y  z  mf.Bx (T) @ I=5  mf.By (T) @ I=5  mf.Bz (T) @ I=5",
            M_T,
            {},
        ),
        ("% Length unit,m\n% x,y,z,mf.Bx (T),mf.By (T),mf.Bz (T)", M_T, {"delimiter": ","}),
        ("# Columns: Bz By Bx z y x", MM_T, {"order": "543210"}),
        ("posZ posY posX fieldZ fieldY fieldX", MM_T, {"order": "210543"}),
        ("# 1: z [m]\n# 2: y [m]\n# 3: x [m]\n# 4: Bx\n# 5: By\n# 6: Bz", M_T, {"order": "210345"}),
        ("z y x bx by bz\n# x y z bx by bz", MM_T, {"order": "210345"}),
        ("Map of x y z and bx by bz\nz y x bx by bz", MM_T, {"order": "210345"}),
        ("# Measured by G. Smith at 9 a.m., 1.2 T\n# z runs fastest, then y, then x", MM_T, {}),
        ("# converted from cm and kG", MM_T, {"keys": "length_unit: mm, field_unit: T"}),
        ("x[mm] y[mm] z[mm] Bx[T] By[T] Bz[T]\n# converted from cm and kG", MM_T, {}),
    ],
)
def test_a_header_is_understood(tmp_path, head, units, more):
    clean = loaded(tmp_path, "").magnet
    found = loaded(tmp_path, head, units, **more).magnet
    np.testing.assert_array_equal(found.knots, clean.knots)
    np.testing.assert_array_equal(found.table, clean.table)


@pytest.mark.parametrize(
    ("head", "more", "cause"),
    [
        ("# converted from cm", {}, "line 1: 'converted from cm' suggests another unit of length"),
        ("Dipole of 2019, field in gauss", {}, "line 1: .* another unit of field than T"),
        ("# field in units of 0.1 T", {}, "line 1: .* another unit of field"),
        ("# B in 10^-4 T", {}, "line 1: .* another unit of field"),
        ("# Units: cgs", {}, "line 1: .* another unit of length"),
        ("# lengths in inches", {}, "line 1: .* another unit of length"),
        ("# scale factor 0.001", {}, "line 1: .* another unit"),
        ("", {"foot": "# all fields in kG\n"}, "line 14: .* another unit of field"),
        ("# lengths in cm", {"keys": "length_unit: mm"}, "says cm, and length_unit says mm"),
        ("x y z Hx Hy Hz", {}, "line 1: 'Hx' is the field strength H"),
        ("% x y z mf.Hx (A/m) mf.Hy (A/m) mf.Hz (A/m)", {}, "line 1: .* is the field strength H"),
        ("x y z Bx[A/m] By[A/m] Bz[A/m]", {}, "'bx' is in A/m, so it is H"),
        ("x y z Bx By Bz\nmm mm mm T T furlong", {}, "unknown unit of field 'furlong'"),
        ("x y z Bx By Bz\na b c d e f", {}, "line 2: .* is neither a row of numbers, nor known"),
        ("x[cm] y z Bx By Bz\nmm mm mm T T T", {}, "line 2: 'x' is in mm here, and in cm above"),
        ("radius azimuth height radial azimuthal axial", {}, "line 1: a map has x, y, z"),
        ("# X1 X2 X3 B1 B2 B3", {}, "line 1: a map has x, y, z"),
        ("# Bx, By and Bz, measured at the points x, y, z", {}, "line 1: .* may name the columns"),
        ("# x y z bx by bz\n# z y x bx by bz", {}, "line 2: this or line 1 could be the header"),
        (
            "# x y z bx by bz",
            {"foot": "# z y x bx by bz\n"},
            "line 14: this is a header, and differs",
        ),
        ("% Nodes: 13", {}, "announces 13 points, and it has 12"),
        ("r phi z Br Bphi Bz", {}, "line 2: r is negative"),
    ],
)
def test_a_header_that_is_not_understood_is_refused(tmp_path, head, more, cause):
    with pytest.raises(InputError, match=f"a.yaml.*{cause}"):
        loaded(tmp_path, head, **more)


def test_a_quantity_in_another_unit_is_pointed_out_unless_the_unit_is_given(tmp_path):
    with pytest.warns(
        InputWarning, match="line 1: .*another unit of length than mm, which is taken"
    ):
        loaded(tmp_path, "# a dipole of 1.2 m")
    loaded(tmp_path, "# a dipole of 1.2 m", keys="length_unit: mm")


@pytest.mark.parametrize(
    ("units", "keys", "advice"),
    [
        (M_T, "", "if its lengths were in m "),
        ((10, 1), "", "if its lengths were in cm "),
        (MM_T, "centre: [0, 0, 1e7]", "check its length_unit and its centre"),
    ],
)
def test_a_map_that_misses_the_detector_is_reported(tmp_path, units, keys, advice):
    with pytest.warns(InputWarning, match=f"a.yaml.*covers none of the detector.*{advice}"):
        loaded(tmp_path, "", units, keys=keys)
